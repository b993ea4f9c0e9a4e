"""Readers of every form of input. A file is recognised by its content, never by its name."""

import bz2
import contextlib
import gzip
import lzma
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from argomle.argo.profiles import Profiles
from argomle.argo.readers.arrays import NETCDF, Arrays, XarrayArrays, open_netcdf
from argomle.argo.readers.gdac import GdacFile
from argomle.argo.readers.reading import Reading, Unreadable

_START = 2**16
_BINARY = (*NETCDF, b"PAR1", b"MATLAB ")

# The table readers are imported where they are used: pandas and Arrow take longer to load than many files to read.


def read_file(path: Path, reading: Reading) -> Iterator[Profiles]:
    """The profiles of a file, some at a time."""
    try:
        with path.open("rb") as file:
            start = file.read(_START)
    except OSError as error:
        raise Unreadable(f"{error.strerror}. Check the file and its permissions") from None
    unpack = _unpacker(path, start)
    if unpack is None:
        yield from _read(path, start, lambda: path.open("rb"), reading)
        return
    try:
        with unpack() as file:
            start = file.read(_START)
        with contextlib.ExitStack() as stack:
            if start.startswith(_BINARY):  # these libraries need a real file
                path = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=reading.request.scratch))) / "unpacked"
                with unpack() as file, path.open("wb") as copy:
                    shutil.copyfileobj(file, copy)
            yield from _read(path, start, unpack, reading)
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise Unreadable(f"a truncated or damaged archive ({error}). Copy or download it again") from None


def read_object(data: Any, reading: Reading) -> Iterator[Profiles]:
    """The profiles of a pandas DataFrame or an xarray Dataset."""
    from argomle.argo.readers.frames import frame_table
    from argomle.argo.readers.table import read_table

    if hasattr(data, "data_vars"):
        return _read_arrays(XarrayArrays(data), reading)
    return read_table(frame_table(data), reading)


def _unpacker(path: Path, start: bytes) -> Callable[[], Any] | None:
    for magic, opener in ((b"\x1f\x8b", gzip.open), (b"BZh", bz2.open), (b"\xfd7zXZ\0", lzma.open)):
        if start.startswith(magic):
            return lambda: opener(path)
    return (lambda: _only_member(path)) if start.startswith(b"PK\x03\x04") else None


def _only_member(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise Unreadable("a spreadsheet or another office document. Save its table as CSV")
        try:
            if len(names) == 1:
                return archive.open(names[0])
        except (RuntimeError, NotImplementedError):
            pass
        raise Unreadable("a zip archive that is not one plain file. Unpack it first")


def _read(path: Path, start: bytes, open_bytes: Callable[[], IO[bytes]], reading: Reading) -> Iterator[Profiles]:
    if not start:
        raise Unreadable("it is empty")
    if start.startswith(NETCDF):
        with open_netcdf(path, start) as arrays:
            yield from _read_arrays(arrays, reading)
        return
    from argomle.argo.readers import argovis, frames, matlab, table, text

    def open_text() -> IO[str]:
        return text.decoded(open_bytes(), start)

    if start.startswith(b"PAR1"):
        found = frames.parquet_table(path)
    elif start.startswith(b"MATLAB "):
        found = matlab.matlab_table(path, reading)
    elif argovis.is_json(open_text):
        found = argovis.json_table(open_text)
    else:
        found = text.text_table(open_text, reading)
    yield from table.read_table(found, reading)


def _read_arrays(arrays: Arrays, reading: Reading) -> Iterator[Profiles]:
    gdac = GdacFile(arrays, reading)
    if gdac.recognised():
        return gdac.profiles()
    from argomle.argo.readers.points import points_table
    from argomle.argo.readers.table import read_table

    return read_table(points_table(arrays, reading), reading)
