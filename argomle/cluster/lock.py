"""Locks on a file that die with their holder."""

import contextlib
import errno
import fcntl
import os
import random
import socket
import time
from collections.abc import Iterator
from pathlib import Path

from argomle.cluster import lease, stop
from argomle.errors import InputError

RETRY_SECONDS = 2.0  # outlasts the moment for which `is_held` takes the lock
FAULT_PAUSES = (0.02, 0.1, 0.3, 0.6)  # seconds between tries, while the lock service fails
_BUSY = (errno.EAGAIN, errno.EACCES)
_UNSUPPORTED = (errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, errno.EBADF)
_descriptors: set[int] = set()


@contextlib.contextmanager
def hold(path: Path, shared: bool = False, wait: bool = False) -> Iterator[None]:
    """Hold the lock file `path`, alone or with other `shared` holders. If it is taken, refuse, or else `wait`."""
    path = Path(path)
    refuse_at = time.monotonic() + RETRY_SECONDS
    with contextlib.ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = stack.enter_context(_opened(path, os.O_RDWR | os.O_CREAT))
            while not _take(path, descriptor, shared, stack):
                if wait:
                    stop.check()
                elif time.monotonic() > refuse_at:
                    raise InputError(
                        f"{path.parent} is in use by another argomle run{_holder(descriptor)}. "
                        "Wait for it to end, stop it, or choose another output."
                    )
                time.sleep(random.uniform(0.02, 0.2 if time.monotonic() < refuse_at else 1.0))
        except OSError as error:
            raise InputError(
                f"cannot create {path}: {error.strerror}. Choose an output folder that you can write to."
            ) from None
        with contextlib.suppress(OSError):  # the name is a courtesy, and the disk may be full
            os.pwrite(descriptor, f"{socket.gethostname()} {os.getpid()}".ljust(127).encode() + b"\n", 0)
        yield


def is_held(path: Path) -> bool:
    """Whether any process holds the lock. It creates nothing, and works in a folder that cannot be written to."""
    path = Path(path)
    try:
        # NFS gives an exclusive lock only on a file that is open for writing.
        with _opened(path, os.O_RDWR if os.access(path, os.W_OK) else os.O_RDONLY) as descriptor:
            for _ in range(5):  # another process may be asking the same question
                taken = _flock(descriptor, shared=False)
                if taken is None:
                    return lease.is_held(path) or _flock(descriptor, shared=True) is False
                if taken:
                    return lease.is_held(path, flock_is_free=True)
                time.sleep(random.uniform(0.002, 0.02))
            return True
    except OSError:
        return False


@contextlib.contextmanager
def flocked(path: Path, shared: bool = False) -> Iterator[bool | None]:
    """Try flock alone on an existing file, for the block. Yields whether it was taken; None where it does not work."""
    with contextlib.ExitStack() as stack:
        try:
            taken = _flock(stack.enter_context(_opened(path, os.O_RDWR)), shared)
        except OSError:
            taken = None
        yield taken


def _take(path: Path, descriptor: int, shared: bool, stack: contextlib.ExitStack) -> bool:
    flocked = _flock(descriptor, shared)
    if flocked is False:
        return False
    try:
        if lease.take(path, shared, bool(flocked), stack):
            return True
    except OSError:  # no room for a marker, or no right to make one
        if not flocked:
            raise
        if not lease.is_held(path, flock_is_free=True):
            return True
    if flocked:
        with contextlib.suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_UN)
    return False


def _flock(descriptor: int, shared: bool) -> bool | None:
    """Whether the lock was taken, or None where flock does not work. A fault such as ENOLCK may pass."""
    for pause in (0, *FAULT_PAUSES):
        time.sleep(pause)
        try:
            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in _BUSY:
                return False
            if error.errno in _UNSUPPORTED:
                break
        else:
            return True
    return None


def _holder(descriptor: int) -> str:
    """The last process to have taken the lock, unless it is known to have ended."""
    host, _, pid = os.pread(descriptor, 128, 0).decode(errors="replace").strip().rpartition(" ")
    return f" (process {pid} on {host})" if pid.isdecimal() and not lease.has_ended(host, int(pid)) else ""


@contextlib.contextmanager
def _opened(path: Path, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags, 0o666)
    _descriptors.add(descriptor)
    try:
        yield descriptor
    finally:
        if descriptor in _descriptors:
            _descriptors.remove(descriptor)
            os.close(descriptor)


def _close_in_child() -> None:
    """A forked child would keep the lock alive after its parent was killed."""
    while _descriptors:
        os.close(_descriptors.pop())


os.register_at_fork(after_in_child=_close_in_child)
