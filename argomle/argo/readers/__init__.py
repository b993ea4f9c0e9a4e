"""Readers of every form of input. A file is recognised by its content, never by its name."""

import bz2
import contextlib
import functools
import gzip
import lzma
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import IO, Any

from argomle.argo.discover import ZARR_MARKS, may_be_data
from argomle.argo.profiles import Profiles
from argomle.argo.readers.arrays import NETCDF, Arrays, XarrayArrays, open_netcdf, open_zarr
from argomle.argo.readers.gdac import GdacFile
from argomle.argo.readers.reading import NotProfiles, Reading, Unreadable, Unsettled
from argomle.argo.readers.table import NoData, Table

Opener = Callable[[], IO[bytes]]
# A file's tables, each with its name if there are several. Each can be read until the next is asked for.
Parts = Generator[tuple[str, Table | GdacFile], None, None]

_START = 2**16
_ZIP = b"PK\x03\x04"
_BINARY = (*NETCDF, b"PAR1", b"MATLAB ", _ZIP)
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError)
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or one with a password. Save it as .xlsx or CSV",
    b"BUFR": "BUFR, which argomle does not read. Argo's own NetCDF files hold the same profiles: see `argomle fetch`",
    b"\x0e\x03\x13\x01": "HDF4, which argomle does not read. Convert it with `h4tonccf_nc4`",
}

# The table readers are imported where they are used: pandas and Arrow take longer to load than many files to read.


def read_file(path: Path, reading: Reading) -> Iterator[Profiles]:
    """The profiles of a file, some at a time."""
    return _profiles(open_file(path, reading), reading)


def read_object(data: Any, reading: Reading) -> Iterator[Profiles]:
    """The profiles of a pandas DataFrame or an xarray Dataset."""
    return _profiles(open_object(data, reading), reading)


def _profiles(parts: Parts, reading: Reading) -> Iterator[Profiles]:
    failures, found = list[Exception](), False
    with contextlib.closing(parts):
        for name, part in parts:
            try:
                if isinstance(part, GdacFile):
                    yield from part.profiles()
                else:
                    from argomle.argo.readers.rows import read_table

                    yield from read_table(part, reading, name)
                found = True
            except NoData as error:  # a sheet of notes, or a cruise report among the casts
                failures.append(Unreadable(f"{name}: {error}") if name else error)
                reading.notes.setdefault("a part with no time, position or values is passed over", name)
            except (Unreadable, Unsettled) as error:
                raise type(error)(f"{name}: {error}") if name else error from None
            except Exception as error:
                parts.throw(error)  # what opened the part knows what a library's error says about it
    if not found:
        raise failures[0] if failures else Unreadable("it is empty")


def open_object(data: Any, reading: Reading) -> Parts:
    from argomle.argo.readers.frames import frame_table

    yield "", _of_arrays(XarrayArrays(data), reading) if hasattr(data, "data_vars") else frame_table(data)


def open_file(path: Path, reading: Reading, zipped: bool = False) -> Parts:
    if path.is_dir() and any((path / mark).exists() for mark in ZARR_MARKS):
        with open_zarr(path) as arrays:
            yield "", _of_arrays(arrays, reading)
        return
    try:
        with path.open("rb") as file:
            start = file.read(_START)
    except OSError as error:
        raise Unreadable(f"{error.strerror}. Check the file and its permissions") from None
    unpack = next((opener for magic, opener in _PACKED.items() if start.startswith(magic)), None)
    try:
        if unpack:
            yield from _unpacked(lambda: unpack(path), reading, zipped, packed_once=True)
        else:
            yield from _open(path, start, lambda: path.open("rb"), reading)
    except _DAMAGE as error:
        if getattr(error, "errno", None) or not (unpack or start.startswith(_ZIP)):
            raise
        raise Unreadable(f"a truncated or damaged archive ({error}). Copy or download it again") from None


def _unpacked(unpack: Opener, reading: Reading, zipped: bool = False, packed_once: bool = False) -> Parts:
    with unpack() as file:
        start = file.read(_START)
    packed = not packed_once and start.startswith(tuple(_PACKED))
    with contextlib.ExitStack() as stack:
        path = Path()
        if packed or start.startswith(_BINARY):  # these libraries need a real file
            path = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=reading.request.scratch))) / "unpacked"
            with unpack() as file, path.open("wb") as copy:
                shutil.copyfileobj(file, copy)
        yield from open_file(path, reading, zipped) if packed else _open(path, start, unpack, reading, zipped)


def _members(path: Path, reading: Reading, zipped: bool) -> Parts:
    """The sheets of a workbook, or the files of any other zip archive."""
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if "[Content_Types].xml" in names:
            from argomle.argo.readers.workbooks import sheets

            with tempfile.TemporaryDirectory(dir=reading.request.scratch) as scratch:
                for name, copy in sheets(path, Path(scratch)):
                    for _, part in open_file(copy, reading):
                        yield f"sheet {name!r}", part
            return
        if "mimetype" in names:
            raise Unreadable("an OpenDocument file. Save its table as .xlsx or CSV")
        if zipped or any(Path(name).name in ZARR_MARKS for name in names):
            raise Unreadable("a zip archive that holds another, or a Zarr store. Unpack it first")
        for name in sorted(name for name in names if len(names) == 1 or may_be_data(Path(name).name)):
            try:
                archive.open(name).close()
                for sheet, part in _unpacked(functools.partial(archive.open, name), reading, zipped=True):
                    yield f"{name * (len(names) > 1)} {sheet}".strip(), part
            except NotProfiles:
                if len(names) == 1:
                    raise
            except (RuntimeError, NotImplementedError) as error:
                raise Unreadable(f"{name} cannot be unpacked ({error}). Unpack it first") from None
            except Unreadable as error:
                raise Unreadable(f"{name}: {error}") from None


def _open(path: Path, start: bytes, open_bytes: Opener, reading: Reading, zipped: bool = False) -> Parts:
    if not start:
        raise Unreadable("it is empty")
    if start.startswith(NETCDF):
        with open_netcdf(path, start) as arrays:
            yield "", _of_arrays(arrays, reading)
        return
    if start.startswith(_ZIP):
        yield from _members(path, reading, zipped)
        return
    if start[257:262] == b"ustar":
        raise Unreadable("a tar archive. Unpack it first, with `tar xf`")
    if advice := next((advice for magic, advice in _NOT_READ.items() if start.startswith(magic)), None):
        raise Unreadable(advice)
    from argomle.argo.readers import argovis, frames, matlab, text

    def open_text() -> IO[str]:
        return text.decoded(open_bytes(), start)

    if start.startswith(b"PAR1"):
        yield "", frames.parquet_table(path)
    elif start.startswith(b"MATLAB "):
        yield "", matlab.matlab_table(path, reading)
    else:
        yield "", argovis.json_table(open_text) if argovis.is_json(open_text) else text.text_table(open_text, reading)


def _of_arrays(arrays: Arrays, reading: Reading) -> Table | GdacFile:
    gdac = GdacFile(arrays, reading)
    if gdac.recognised():
        return gdac
    from argomle.argo.readers.points import points_table

    return points_table(arrays, reading)
