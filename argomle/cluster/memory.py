"""How much memory each process of a run can count on."""

import contextlib
import os
from pathlib import Path

from argomle.cluster.backend import Backend


def memory_per_process(backend: Backend) -> float:
    """Bytes: this machine's memory, or its control group's, shared among as many processes as may run on it."""
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total / (backend.size if backend.name == "local" else min(backend.size, os.cpu_count() or 1))
