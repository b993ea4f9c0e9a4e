"""Whether every host can write to the output folder, sees what another writes there, and respects its locks."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from argomle.cluster import lock, visible
from argomle.cluster.doctor.findings import FAULT, OK, WARNING, Finding, Ranks, named
from argomle.files import PARTIAL_SUFFIX

WAIT_SECONDS = 5.0  # for a file to be seen from another host
ENOUGH_SPACE = 1e9  # bytes
_SHARE_IT = "Put `output` on a file system that every node mounts and can write to, such as scratch."


def check(ranks: Ranks, output: Path) -> Iterator[Finding]:
    """The files that are tried go into the nearest folder that exists, and are removed."""
    nearest = next(path for path in (output, *output.absolute().parents) if os.path.lexists(path))
    folder, stem = ranks.share((nearest, f".doctor-{uuid.uuid4().hex[:8]}"))[0]
    # NFS cannot remember the absence of a file that nobody has asked for. It can for the second of these.
    new, awaited = (folder / f"{stem}-{name}{PARTIAL_SUFFIX}" for name in ("new", "awaited"))
    with contextlib.ExitStack() as stack:
        ranks.share(os.path.lexists(awaited))
        problem = ranks.share(_write(stack, new, awaited) if ranks.number == 0 else "")[0]
        if problem:
            yield Finding(FAULT, "output", problem, "Choose an `output` folder that you can write to, with room.")
            return
        own = folder / f"{stem}-{ranks.number}{PARTIAL_SUFFIX}"
        if ranks.first_on_host and not visible.appears(new, WAIT_SECONDS, lambda: os.path.lexists(new)):
            problem = f"what {ranks.hosts[0]} writes in {folder} cannot be seen"
        elif ranks.first_on_host:
            problem = _write(stack, own)
        if problems := {host: text for host, text in ranks.by_host(problem).items() if text}:
            yield Finding(FAULT, "output", f"on {named(problems)}: {next(iter(problems.values()))}", _SHARE_IT)
            return
        yield _space(output, ranks.share(shutil.disk_usage(folder).free if ranks.number == 0 else 0)[0])
        if len(set(ranks.hosts)) > 1:
            yield _visibility(ranks.by_host(not ranks.first_on_host or visible.appears(awaited, WAIT_SECONDS)))
        yield _locks(ranks, new)


def _write(stack: contextlib.ExitStack, *paths: Path) -> str:
    """What goes wrong in writing the files, if anything."""
    for path in paths:
        try:
            with path.open("wb") as file:
                stack.callback(path.unlink, missing_ok=True)
                file.write(b"argomle doctor\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            return f"cannot write in {path.parent}: {error.strerror}"
    return ""


def _space(output: Path, free: int) -> Finding:
    text = f"{output}: {free / 1e9:,.1f} GB free, quotas aside"
    if free < ENOUGH_SPACE:
        return Finding(WARNING, "output", text, "Make room, or choose another `output`.")
    return Finding(OK, "output", text)


def _visibility(prompt: dict[str, bool]) -> Finding:
    if late := [host for host, seen in prompt.items() if not seen]:
        text = f"a new file is still unseen on {named(late)} after {WAIT_SECONDS:.0f} s"
        mend = f"A run waits up to {visible.PATIENCE:.0f} s for one. To spare it that, put `output` on Lustre or GPFS."
        return Finding(WARNING, "visibility", text, mend)
    return Finding(OK, "visibility", "every host sees a new file promptly")


def _locks(ranks: Ranks, path: Path) -> Finding:
    """Rank 0 takes a flock, and then each host tries to take it too."""
    with contextlib.ExitStack() as stack:
        works = ranks.share(ranks.number == 0 and stack.enter_context(lock.flocked(path)))[0]
        rivals = ranks.by_host(stack.enter_context(lock.flocked(path, shared=True)) if ranks.first_on_host else False)
    if not works or None in rivals.values():
        hosts = [host for host, taken in rivals.items() if taken is None] or ranks.hosts[:1]
        text = f"flock does not work on {named(hosts)}, so marker files stand in for it"
        mend = "After a killed job, wait 90 s before the next; or choose a file system that has flock."
        return Finding(WARNING, "locks", text, mend)
    if unaware := [host for host, taken in rivals.items() if taken and host != ranks.hosts[0]]:
        text = f"a lock held on {ranks.hosts[0]} does not stop {named(unaware)}, as with Lustre's `localflock`"
        return Finding(WARNING, "locks", text, "Run one job at a time in this folder, with MPI and not job.shards.")
    return Finding(OK, "locks", "flock works" + (", between hosts too" if len(rivals) > 1 else " on this host"))
