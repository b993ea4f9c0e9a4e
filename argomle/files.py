"""Writing a file so that it is either whole or absent."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from argomle.errors import ArgomleError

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
