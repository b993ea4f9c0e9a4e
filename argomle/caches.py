"""Where things that are slow to make, and the same for every run, are kept: compiled code, and the land mask."""

import contextlib
import getpass
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path


def cache_folder(name: str) -> Path | None:
    """A writable folder outside the install, which may be read-only."""
    roots: list[Callable[[], Path]] = [
        lambda: Path(os.environ["NUMBA_CACHE_DIR"]) / "argomle",
        lambda: Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "argomle",
        lambda: Path(tempfile.gettempdir()) / f"argomle-{getpass.getuser()}",
    ]
    for root in roots:
        with contextlib.suppress(KeyError, OSError, RuntimeError):
            root().mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code that we will run, so it has to be the user's own.
            if root().stat().st_uid == os.getuid() and os.access(root(), os.W_OK):
                (root() / name).mkdir(exist_ok=True)
                return root() / name
    return None


def recall(path: Path) -> bytes:
    """What was kept, or nothing if the file is missing, damaged or still being written."""
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    return b""


def keep(path: Path, data: bytes) -> None:
    with contextlib.suppress(OSError):  # a full disk only costs the next run its time
        path.write_bytes(hashlib.sha256(data).digest() + data)
