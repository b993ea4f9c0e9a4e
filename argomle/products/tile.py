"""A checkpoint: a small NetCDF-3 file that carries its own checksum and the key of the settings that made it.

It is written by SciPy, which unlike the NetCDF library may be used from any thread.
"""

import bisect
import contextlib
import hashlib
import io
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from scipy.io import netcdf_file

from argomle.files import atomic
from argomle.products.provenance import check_format

_BLANK = b"0" * 64
_SEAL = re.compile(rb"sha256:([0-9a-f]{64}) key:([0-9a-f]{32})")
_HEADER = 4096  # the seal is the first attribute, after the dimensions

Variables = Mapping[str, tuple[tuple[str, ...], np.ndarray]]


class Checkpoint(NamedTuple):
    arrays: dict[str, np.ndarray]
    attributes: dict[str, Any]


def write_tile(path: Path, key: str, variables: Variables, attributes: Mapping[str, Any]) -> None:
    with atomic(path) as partial:
        with netcdf_file(partial, "w", version=2) as file:
            for name, value in {"argomle_seal": f"sha256:{_BLANK.decode()} key:{key}", **attributes}.items():
                setattr(file, name, value)
            for name, (dims, values) in variables.items():
                if not values.size:  # a dimension of length 0 would be read as the unlimited one
                    continue
                for dim, size in zip(dims, values.shape, strict=True):
                    if dim not in file.dimensions:
                        file.createDimension(dim, size)
                file.createVariable(name, values.dtype, dims)[:] = values
        with partial.open("rb+") as written:
            place = written.read(_HEADER).index(_BLANK)
            written.seek(0)
            checksum = _checksum(written, place)
            written.seek(place)
            written.write(checksum)


def _checksum(file: IO[bytes], place: int) -> bytes:
    """Of a file that is read from its start, as if its own checksum, which is at `place`, were blank."""
    head = file.read(place + len(_BLANK))
    digest = hashlib.sha256(head[:place] + _BLANK)
    while block := file.read(2**20):
        digest.update(block)
    return digest.hexdigest().encode()


def _verified_key(file: IO[bytes]) -> str | None:
    seal = _SEAL.search(file.read(_HEADER))
    file.seek(0)
    return seal[2].decode() if seal and _checksum(file, seal.start(1)) == seal[1] else None


def key_of(path: Path) -> str | None:
    """The key of a checkpoint that is whole; None if it is absent or damaged."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return _verified_key(file)
    return None


def claimed_key(path: Path) -> str | None:
    """The key at the head of a checkpoint, whose checksum is not looked at."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        if seal := _SEAL.search(file.read(_HEADER)):
            return seal[2].decode()
    return None


def read_tile(path: Path, key: str | None = None) -> Checkpoint | None:
    """None if the file is absent or damaged, or has another key than the one given."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    found = _verified_key(io.BytesIO(data))
    if found is None or key not in (None, found):
        return None
    with netcdf_file(io.BytesIO(data)) as file:
        attributes = _attributes(path, file)
        return Checkpoint({name: _native(v.data) for name, v in file.variables.items()}, attributes)


def read_rows(path: Path, low: float, high: float) -> tuple[dict[str, np.ndarray], int]:
    """The rows with `low <= lat <= high` of a large checkpoint sorted by `lat`, and the first one's number.

    The checksum is not looked at: the driver has done that once, for all tasks.
    """
    with netcdf_file(path, mmap=True) as file:
        if "lat" not in file.variables:
            return {}, 0
        first = bisect.bisect_left(file.variables["lat"].data, low)
        rows = slice(first, bisect.bisect_right(file.variables["lat"].data, high))
        return {name: _native(file.variables[name].data[rows]) for name in file.variables}, first


def read_slice(path: Path, index: int | tuple[int | slice, ...]) -> Checkpoint:
    """The same `index` of every array. The rest is not read, so the checksum is not looked at."""
    with netcdf_file(path, mmap=True) as file:
        attributes = _attributes(path, file)
        return Checkpoint({name: _native(file.variables[name].data[index]) for name in file.variables}, attributes)


def read_some(path: Path, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Those of the arrays that it has. The rest is not read, so the checksum is not looked at."""
    with netcdf_file(path, mmap=True) as file:
        return {name: _native(file.variables[name].data) for name in names if name in file.variables}


def _attributes(path: Path, file: netcdf_file) -> dict[str, Any]:
    attributes = {name: v.decode() if isinstance(v, bytes) else v for name, v in file._attributes.items()}
    check_format(path, int(attributes["argomle_format"]))
    return attributes


def _native(array: np.ndarray) -> np.ndarray:
    return np.array(array, dtype=array.dtype.newbyteorder("="))
