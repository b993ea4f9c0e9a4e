"""Whether each host has cores and memory for its processes, and a place for compiled code."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

from argomle.cluster.doctor.findings import OK, WARNING, Finding, Plan, Ranks, counted, named
from argomle.cluster.launch import uses_mpi
from argomle.cluster.local import usable_cores
from argomle.cluster.memory import host_memory

ENOUGH_MEMORY = 1e9  # bytes for each process
IDLE_RATIO = 4  # cores for each rank; at two, the others may be hardware threads


def check(ranks: Ranks, plan: Plan, find_cache: Callable[[], Path | None]) -> Iterator[Finding]:
    on_ranks = ranks.is_mpi and uses_mpi(plan.backend, plan.workers)
    if on_ranks:
        allowed: dict[str, set[int]] = defaultdict(set)
        for host, own in zip(ranks.hosts, ranks.share(_allowed_cores()), strict=True):
            allowed[host] |= own
        sizes = {host: (ranks.hosts.count(host), len(cores)) for host, cores in allowed.items()}
    else:
        workers = 1 if plan.scheduler or plan.backend == "mpi" else plan.workers or usable_cores()
        sizes = {ranks.hosts[0]: (workers, usable_cores())}
    fewer = "Start fewer ranks on a node (job.cores_per_node)" if on_ranks else "Lower run.workers"
    if ranks.is_mpi and not on_ranks:
        fewer = "Lower run.workers, or stop the launcher from binding the rank (--bind-to none, srun -c)"
    cores = _cores(sizes, "rank" if on_ranks else "process", fewer)
    yield _with_idle_cores(cores, sizes, plan.workers) if on_ranks and cores.verdict == OK else cores
    yield _memory({host: total / sizes[host][0] for host, total in ranks.by_host(host_memory()).items()}, fewer)
    cache = find_cache() if ranks.first_on_host else None
    yield _cache(ranks.by_host((cache, {path.suffix for path in cache.glob("*")} if cache else set())))


def _allowed_cores() -> set[int]:
    return set(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


def _cores(sizes: dict[str, tuple[int, int]], unit: str, fewer: str) -> Finding:
    alike = defaultdict(list)
    for host, size in sizes.items():
        alike[size].append(host)
    text = "; ".join(
        f"{named(hosts)}: {counted(count, unit)} on {counted(cores, 'core')}" + " each" * (len(hosts) > 1)
        for (count, cores), hosts in alike.items()
    )
    if any(count > cores for count, cores in alike):
        return Finding(
            WARNING, "cores", text, f"{fewer}, or ask for more cores: processes that share one gain nothing."
        )
    return Finding(OK, "cores", text)


def _with_idle_cores(cores: Finding, sizes: dict[str, tuple[int, int]], workers: int | None) -> Finding:
    """A rank computes on one core, whatever run.workers says."""
    total = sum(count for count, _ in sizes.values())
    mend = "Start a rank for each core (job.cores_per_node)."
    if workers and workers > total:
        text = f"{cores.text}; run.workers is {workers}, but a rank computes on one core"
        return Finding(WARNING, "cores", text, f"{mend} On one host, use run.backend auto with no launcher.")
    if any(usable >= IDLE_RATIO * count for count, usable in sizes.values()):
        mend += " Or set run.workers, which a launcher's only rank obeys." * (total == 1)
        return Finding(WARNING, "cores", f"{cores.text}, so most cores are idle", mend)
    return cores


def _memory(shares: dict[str, float], fewer: str) -> Finding:
    host = min(shares, key=shares.__getitem__)
    text = f"{shares[host] / 1e9:.1f} GB for each process" + f" on {host}, which has least" * (len(shares) > 1)
    if shares[host] < ENOUGH_MEMORY:
        mend = f"{fewer}, or raise job.memory_gb: a process may need {ENOUGH_MEMORY / 1e9:.0f} GB or more."
        return Finding(WARNING, "memory", text, mend)
    return Finding(OK, "memory", text)


def _cache(caches: dict[str, tuple[Path | None, set[str]]]) -> Finding:
    """Each host has its folder, and the kinds of file there: machine code, or the log of a failure."""
    topic = "compile cache"
    if without := [host for host, (folder, _) in caches.items() if folder is None]:
        text = f"there is no place for it on {named(without)}, so every process compiles at every start"
        return Finding(WARNING, topic, text, "Set NUMBA_CACHE_DIR to a folder of your own that you can write to.")
    folder = next(iter(caches.values()))[0]
    empty = [host for host, (_, kinds) in caches.items() if ".o" not in kinds]
    if failed := [host for host in empty if ".log" in caches[host][1]]:
        text = f"compiling has failed on {named(failed)}, so fits take several times longer"
        return Finding(WARNING, topic, text, f"Try another version of numba. The cause is in {caches[failed[0]][0]}.")
    if empty:
        return Finding(OK, topic, f"{folder}; empty on {named(empty)}, where the first fit will compile")
    return Finding(OK, topic, str(folder))
