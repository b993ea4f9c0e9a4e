"""How much memory each process of a run can count on."""

import contextlib
import ctypes
import functools
import os
from pathlib import Path

from argomle.cluster.backend import Backend

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_TRIM_THRESHOLD = -1  # as malloc.h numbers them
_MMAP_THRESHOLD = -3


def host_memory() -> int:
    """Bytes: this machine's memory, or less if a control group, such as a batch job's, sets a limit."""
    limits, files = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")], [_GROUPS / "memory.max"]
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers in ("", "memory"):  # version 2, version 1
                group, name = Path(path.lstrip("/")), "memory.limit_in_bytes" if controllers else "memory.max"
                files += [_GROUPS / controllers / level / name for level in (group, *group.parents)]
    for file in files:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


def memory_per_process(backend: Backend) -> float:
    """Bytes: this host's memory, shared among as many processes as may run on it."""
    return host_memory() / (backend.size if backend.name == "local" else min(backend.size, os.cpu_count() or 1))


@functools.cache
def keep_freed_memory() -> None:
    """Have glibc keep some freed memory for the next array. Otherwise the kernel clears new pages for every matrix,
    which takes as long as factorising it.
    """
    with contextlib.suppress(AttributeError, OSError):
        library = ctypes.CDLL(None)
        library.mallopt(_MMAP_THRESHOLD, 32 * 2**20)
        library.mallopt(_TRIM_THRESHOLD, 128 * 2**20)
