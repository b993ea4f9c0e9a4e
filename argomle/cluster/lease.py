"""A marker file for each holder of a lock, kept fresh. It is all that a process without flock can go by.

A process puts down its marker and then looks for others, so of two rivals at least one sees the other and backs off.
Holders that have the flock put one down too, since flock can work for one process and fail for the next.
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
_FLOCKED = "+flock"


def take(path: Path, shared: bool, flocked: bool, stack: contextlib.ExitStack) -> bool:
    """Try once to take the lease, and if it is taken, leave its release on `stack`.

    A process that is `flocked` has the flock, which has settled the matter with the others that use flock.
    """
    mode = ("shared" if shared else "alone") + _FLOCKED * flocked
    mine = _folder(path) / f"{mode} {uuid.uuid4().hex[:8]} {os.getpid()} {socket.gethostname()}"
    mine.parent.mkdir(exist_ok=True)
    mine.touch()
    now = mine.stat().st_mtime  # the file server's clock, which stamps the other markers too
    for other, alive in _markers(path, now).items():
        if other == mine or (alive and shared and other.name.startswith("shared")):
            continue
        if alive and not (flocked and _has_flock(other)):
            mine.unlink()
            return False
        with contextlib.suppress(OSError):  # its holder was killed
            other.unlink()
    released = threading.Event()

    def renew() -> None:
        while not released.wait(RENEW_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(mine)

    threading.Thread(target=renew, daemon=True).start()
    stack.callback(mine.unlink, missing_ok=True)
    stack.callback(released.set)
    return True


def is_held(path: Path, flock_is_free: bool = False) -> bool:
    markers = _markers(path, time.time())
    return any(alive and not (flock_is_free and _has_flock(marker)) for marker, alive in markers.items())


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


def _has_flock(marker: Path) -> bool:
    return marker.name.partition(" ")[0].endswith(_FLOCKED)


def _markers(path: Path, now: float) -> dict[Path, bool]:
    """Each marker, and whether its holder may be alive."""
    markers = {}
    for marker in _folder(path).glob("*"):
        with contextlib.suppress(FileNotFoundError, ValueError):  # released meanwhile, or not a marker
            _, _, pid, host = marker.name.split(" ", 3)
            markers[marker] = now - marker.stat().st_mtime < EXPIRY_SECONDS and not has_ended(host, int(pid))
    return markers
