"""What stands in for a lock on a file system without flock: a marker file for each holder, kept fresh.

A process puts down its marker and then looks for others, so of two rivals at least one sees the other and backs off.
"""

import contextlib
import os
import socket
import threading
import time
import uuid
from pathlib import Path

RENEW_SECONDS = 10.0
EXPIRY_SECONDS = 90.0


def take(path: Path, shared: bool, stack: contextlib.ExitStack) -> bool:
    """Try once to take the lease, and if it is taken, leave its release on `stack`."""
    mode = "shared" if shared else "alone"
    mine = _folder(path) / f"{mode} {uuid.uuid4().hex[:8]} {os.getpid()} {socket.gethostname()}"
    mine.parent.mkdir(exist_ok=True)
    mine.touch()
    now = mine.stat().st_mtime  # the file server's clock, which stamps the other markers too
    for other in _live(path, now):
        if other != mine and not (shared and other.name.startswith("shared")):
            mine.unlink()
            return False
    released = threading.Event()

    def renew() -> None:
        while not released.wait(RENEW_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(mine)

    threading.Thread(target=renew, daemon=True).start()
    stack.callback(mine.unlink, missing_ok=True)
    stack.callback(released.set)
    return True


def is_held(path: Path) -> bool:
    return bool(_live(path, time.time()))


def has_ended(host: str, pid: int) -> bool:
    """Whether a process is known to be gone, which can be known only on its own host."""
    if host == socket.gethostname():
        try:
            os.kill(pid, 0)
        except (ProcessLookupError, OverflowError):
            return True
        except PermissionError:
            pass
    return False


def _folder(path: Path) -> Path:
    return path.with_name(path.name + ".holders")


def _live(path: Path, now: float) -> list[Path]:
    markers = []
    for marker in _folder(path).glob("*"):
        with contextlib.suppress(FileNotFoundError, ValueError):  # released meanwhile, or not a marker
            _, _, pid, host = marker.name.split(" ", 3)
            if now - marker.stat().st_mtime < EXPIRY_SECONDS and not has_ended(host, int(pid)):
                markers.append(marker)
    return markers
