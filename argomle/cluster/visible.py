"""Waiting for a file that another host has written.

A network file system remembers for up to a minute that a file did not exist, or which file had its name.
"""

import contextlib
import os
import time
from collections.abc import Callable
from pathlib import Path

from argomle.cluster import stop
from argomle.cluster.backend import Backend

PATIENCE = 75.0  # seconds; NFS trusts what it knows of a folder for 60 by default
FIRST_PAUSE, LONGEST_PAUSE = 0.01, 1.0


def wait_for_file(path: Path, backend: Backend, is_there: Callable[[], bool] | None = None) -> bool:
    """Whether a file that one of the backend's tasks has just written can be seen from here.

    `is_there` tells, and by default asks only whether `path` exists. The tasks of the local backend run on this host,
    so for them there is no wait.
    """
    return appears(path, 0.0 if backend.name == "local" else PATIENCE, is_there)


def appears(path: Path, seconds: float, is_there: Callable[[], bool] | None = None) -> bool:
    """Whether `is_there()` comes true within `seconds`, while this host is made to look at `path`'s folder afresh."""
    is_there = is_there or path.exists
    deadline, pause = time.monotonic() + seconds, FIRST_PAUSE
    while not is_there():
        if time.monotonic() >= deadline:
            return False
        stop.check()
        time.sleep(pause)
        pause = min(2 * pause, LONGEST_PAUSE)
        _refresh(path)
    return True


def _refresh(path: Path) -> None:
    """Opening a folder makes NFS ask the server whether it has changed. The file's folders may be new as well."""
    for folder in reversed(path.absolute().parents[:4]):
        with contextlib.suppress(OSError), os.scandir(folder) as entries:
            next(entries, None)
