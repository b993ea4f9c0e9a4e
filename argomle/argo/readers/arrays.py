"""One view of named arrays, over a NetCDF file or an xarray Dataset."""

import contextlib
import fcntl
import math
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from argomle.argo.readers.reading import Unreadable, Unsettled, extra

NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")
_ITEM_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


class Arrays:
    """A netCDF4 Dataset, with its own masking off: that hides good pressures just below zero."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset
        self.variables = dataset.variables

    def dims(self, name: str) -> tuple[str, ...]:
        return self.variables[name].dimensions

    def size(self, dim: str) -> int:
        return len(self.dataset.dimensions[dim])

    def attrs(self, name: str | None = None) -> dict[str, Any]:
        return (self.dataset if name is None else self.variables[name]).__dict__

    def attr(self, name: str, *keys: str) -> list[Any]:
        """Just these attributes, None where absent: quicker than all of them."""
        variable = self.variables[name]
        present = variable.ncattrs()
        return [variable.getncattr(key) if key in present else None for key in keys]

    def raw(self, name: str, rows: slice = slice(None)) -> np.ndarray:
        variable = self.variables[name]
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        return np.asarray(variable[rows] if variable.ndim else variable[...])

    def read(self, name: str, rows: slice = slice(None)) -> np.ndarray:
        """Numbers unpacked and with NaN for fill values; anything else as it is."""
        data = self.raw(name, rows)
        if data.dtype.kind not in "iuf":
            return data
        fill, missing, scale, offset = self.attr(name, "_FillValue", "missing_value", "scale_factor", "add_offset")
        absent = data == (netCDF4.default_fillvals.get(data.dtype.str[1:]) if fill is None else fill)
        if missing is not None and not isinstance(missing, str):
            absent |= np.isin(data, missing)
        if scale is not None or offset is not None:
            data = data * float(1 if scale is None else scale) + float(0 if offset is None else offset)
        return np.where(absent, np.nan, data) if absent.any() else data


class XarrayArrays(Arrays):
    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset
        self.variables = {str(name): variable for name, variable in dataset.variables.items()}

    def dims(self, name: str) -> tuple[str, ...]:
        return self.variables[name].dims

    def size(self, dim: str) -> int:
        return self.dataset.sizes[dim]

    def attrs(self, name: str | None = None) -> dict[str, Any]:
        return (self.dataset if name is None else self.variables[name]).attrs

    def attr(self, name: str, *keys: str) -> list[Any]:
        return [self.attrs(name).get(key) for key in keys]

    def raw(self, name: str, rows: slice = slice(None)) -> np.ndarray:
        variable = self.variables[name]
        return np.asarray((variable[rows] if variable.ndim else variable).values)


def joined(characters: np.ndarray) -> np.ndarray:
    """An array of characters as strings along its last axis."""
    if not characters.shape[-1]:
        return np.zeros(characters.shape[:-1], "S1")
    return np.ascontiguousarray(characters).view(f"S{characters.shape[-1]}")[..., 0]


@contextlib.contextmanager
def open_netcdf(path: Path, start: bytes) -> Iterator[Arrays]:
    """Open a file that begins with `start`, refusing one cut short: the library would read its lost part as zeros."""
    _check_length(path, start)
    try:
        with netCDF4.Dataset(path) as dataset:
            yield Arrays(dataset)
    except (OSError, RuntimeError, AttributeError, UnicodeError) as error:
        ours = str(getattr(error, "filename", None)) == str(path)
        if not (ours or "NetCDF" in str(error) or isinstance(error, UnicodeError)):
            raise
        if not start.startswith(b"CDF") and _is_locked(path):
            raise Unsettled(
                "another program has it open for writing, and has locked it. Close it there, or set "
                "HDF5_USE_FILE_LOCKING=FALSE before Python starts"
            ) from None
        reason = getattr(error, "strerror", None) or error
        raise Unreadable(f"a damaged or truncated NetCDF file ({reason}). Copy or download it again") from None


def _is_locked(path: Path) -> bool:
    with path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False


class _ZarrArrays(XarrayArrays):
    def raw(self, name: str, rows: slice = slice(None)) -> np.ndarray:
        try:
            data = super().raw(name, rows)
        except Exception as error:  # whatever the damage leads to
            raise Unreadable(f"a Zarr store whose {name} is damaged ({error}). Copy or write it again") from None
        return data.astype(object) if data.dtype.kind == "T" else data


@contextlib.contextmanager
def open_zarr(path: Path) -> Iterator[Arrays]:
    extra("zarr", "a Zarr store")
    import xarray

    try:
        with warnings.catch_warnings(action="ignore"):
            dataset = xarray.open_zarr(path, decode_cf=False, chunks=None)
    except Exception as error:
        raise Unreadable(f"a Zarr store that xarray cannot open ({error}). Write it with Dataset.to_zarr") from None
    with dataset:
        yield _ZarrArrays(dataset)


def netcdf_fault(path: Path) -> str | None:
    """Why a file is not whole NetCDF, from its header alone. Safe in threads, which the library is not."""
    with path.open("rb") as file:
        start = file.read(2**16)
    if not start.startswith(NETCDF) or len(start) < 64:
        return "not a NetCDF file"
    try:
        _check_length(path, start)
    except Unreadable as error:
        return str(error).partition(". ")[0]
    return None


def _hdf5_length(header: bytes) -> int:
    """The end-of-file address in the superblock."""
    width, base = (header[13], 24 + 4 * header[8]) if header[8] < 2 else (header[9], 12)
    return int.from_bytes(header[base + 2 * width : base + 3 * width], "little")


def _check_length(path: Path, start: bytes) -> None:
    size = path.stat().st_size
    try:
        try:
            needed = _classic_length(start) if start.startswith(b"CDF") else _hdf5_length(start)
        except struct.error:  # a header longer than usual
            with path.open("rb") as file:
                needed = _classic_length(file.read(64 * 2**20))
    except (struct.error, LookupError, OverflowError):
        raise Unreadable("truncated or damaged within its NetCDF header. Copy or download it again") from None
    if size < needed:
        raise Unreadable(f"truncated: it has {size:,} of {needed:,} bytes. Copy or download it again")


def _classic_length(header: bytes) -> int:
    """Where the data of a NetCDF-3 file end, by the format's specification."""
    count = struct.Struct(">Q" if header[3] == 5 else ">I")
    typed = struct.Struct(">IQ" if header[3] == 5 else ">II")
    offset = struct.Struct(">I" if header[3] == 1 else ">Q")
    width, number = count.size, count.unpack_from

    def past_name(at: int) -> int:
        return at + width + (number(header, at)[0] + 3 & ~3)

    def past_attributes(at: int) -> int:
        attributes = typed.unpack_from(header, at)[1]
        at += typed.size
        for _ in range(attributes):
            at += width + (number(header, at)[0] + 3 & ~3)
            kind, items = typed.unpack_from(header, at)
            at += typed.size + (items * _ITEM_SIZES[kind] + 3 & ~3)
        return at

    records = number(header, 4)[0]
    at, lengths = 4 + width + typed.size, []
    for _ in range(typed.unpack_from(header, 4 + width)[1]):
        at = past_name(at) + width
        lengths.append(number(header, at - width)[0])
    at = past_attributes(at)
    variables = typed.unpack_from(header, at)[1]
    at += typed.size
    end, in_records = 0, []
    for _ in range(variables):
        at = past_name(at)
        shape = [lengths[number(header, at + width * (axis + 1))[0]] for axis in range(number(header, at)[0])]
        at = past_attributes(at + width * (len(shape) + 1))
        size = _ITEM_SIZES[typed.unpack_from(header, at)[0]] * math.prod(filter(None, shape))
        begin = offset.unpack_from(header, at + typed.size)[0]
        at += typed.size + offset.size
        if shape and not shape[0]:
            in_records.append((begin, size))
        else:
            end = max(end, begin + size)
    if in_records and 0 < records < 256**width - 1:
        stride = sum(size + 3 & ~3 for _, size in in_records) if len(in_records) > 1 else in_records[0][1]
        end = max(end, *(begin + size + (records - 1) * stride for begin, size in in_records))
    return end
