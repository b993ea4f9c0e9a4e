"""Refusing, before any work, a product that cannot fit in memory or on the disk."""

import contextlib
import os
import resource
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from argomle.cluster.memory import host_memory
from argomle.errors import InputError
from argomle.runner.session import Session

_LARGEST_ARRAY = 2**31  # bytes, in NetCDF's classic format


class Needs(NamedTuple):
    """In bytes, and on the low side: what fits must never be refused."""

    memory: float = 0.0  # the most that one process holds at once
    stored: float = 0.0  # the product and its checkpoints: on disk, or in memory for a `Mapper`
    largest_array: float = 0.0  # in one checkpoint


def require_room(session: Session, what: str, needs: Needs, mend: str, checkpoints: Iterable[Path] = ()) -> None:
    """`what` names the product with its sizes. `checkpoints` are folders that may hold some of it already."""
    memory = needs.memory + needs.stored * session.in_memory
    if memory > (limit := memory_limit()):
        raise InputError(f"{what} would take {_size(memory)} of memory, and there is {_size(limit)}. {mend}")
    if session.in_memory:
        return
    if needs.largest_array >= _LARGEST_ARRAY:
        raise InputError(
            f"{what} would take {_size(needs.largest_array)} in one array of a checkpoint, which holds at most "
            f"{_size(_LARGEST_ARRAY)}. {mend}"
        )
    free = free_disk(session.output)
    if needs.stored > free and (left := needs.stored - sum(map(_held, checkpoints))) > free:
        raise InputError(
            f"{what} would take {_size(left)} of disk in {session.output}, where {_size(free)} is free. {mend} "
            "Or choose another `output`."
        )


def memory_limit() -> int:
    """The host's or the job's, or what `ulimit` leaves to a process."""
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min([host_memory(), *(limit for limit in limits if limit != resource.RLIM_INFINITY)])


def free_disk(folder: Path) -> float:
    """Infinite where the file system does not say."""
    for existing in (folder, *folder.absolute().parents):
        with contextlib.suppress(OSError):
            usage = shutil.disk_usage(existing)
            return usage.free if usage.total else float("inf")
    return float("inf")


def _held(folder: Path) -> int:
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        return sum(entry.stat().st_size for entry in entries)
    return 0


def _size(count: float) -> str:
    unit, size = next(((unit, size) for unit, size in (("TB", 1e12), ("GB", 1e9)) if count >= size), ("MB", 1e6))
    return f"{count / size:,.1f} {unit}"
