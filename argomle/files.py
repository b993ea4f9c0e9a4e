"""Writing a file so that it is either whole or absent."""

import contextlib
import fcntl
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from argomle.errors import ArgomleError, InputError

PARTIAL_SUFFIX = ".part"


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it into place once the block has written it."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:
        # netCDF4 reports a full disk as RuntimeError("NetCDF: HDF error").
        if isinstance(error, RuntimeError) and not str(error).startswith(("NetCDF", "No space", "File too large")):
            raise
        reason = getattr(error, "strerror", None) or error
        raise ArgomleError(
            f"cannot write {path}: {reason}. Check free disk space, quota and permissions, then run again."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def refuse_if_locked(path: Path, error: BaseException) -> None:
    """A file that could not be opened may be whole, and only held by another program or closed to this user."""
    if isinstance(error, PermissionError):
        raise InputError(f"{path}: permission denied. Let this user read it, then run again.") from None
    if isinstance(error, OSError) and os.environ.get("HDF5_USE_FILE_LOCKING", "").upper() not in ("FALSE", "0"):
        with contextlib.suppress(OSError), path.open("rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"{path} is locked by another program. Close it there, then run again.") from None
