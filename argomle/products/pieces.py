"""Filling the variables of a NetCDF-4 file piece by piece.

One process can write the pieces as they come. Or many compress them, which is nearly all the work, and one copies
their chunks into the file. The variables must be shuffled and deflated, as `COMPRESSED` sets them.
"""

import itertools
import uuid
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from argomle.errors import ArgomleError
from argomle.files import PARTIAL_SUFFIX, atomic

PACKED_SUFFIX = f".packed{PARTIAL_SUFFIX}"
COMPRESSED: dict[str, Any] = {"zlib": True, "complevel": 1, "shuffle": True}


class Piece(NamedTuple):
    """`values` have the variable's type and number of dimensions, and `start` is where they begin in it."""

    variable: str
    start: tuple[int, ...]
    values: np.ndarray
    chunk: tuple[int, ...]  # the variable's
    fill: Any = None  # the variable's fill value, if that stands for NaN

    def stored(self) -> np.ndarray:
        """The values as the file holds them."""
        return self.values if self.fill is None else np.where(np.isnan(self.values), self.fill, self.values)


class Part(NamedTuple):
    """A whole chunk, compressed; or part of one, as it is."""

    variable: str
    start: tuple[int, ...]
    shape: tuple[int, ...]
    length: int  # bytes
    checksum: int


class Packed(NamedTuple):
    path: Path  # a temporary file with the parts, one after another
    parts: list[Part]


def _slices(start: Iterable[int], shape: Iterable[int]) -> tuple[slice, ...]:
    return tuple(slice(first, first + size) for first, size in zip(start, shape, strict=True))


def write_pieces(path: Path, pieces: Iterable[Piece]) -> None:
    import netCDF4

    with netCDF4.Dataset(path, "a") as file:
        for piece in pieces:
            file[piece.variable].set_auto_maskandscale(False)
            file[piece.variable].set_var_chunk_cache(size=2**20)  # each variable would otherwise hold on to 64 MB
            file[piece.variable][_slices(piece.start, piece.values.shape)] = piece.stored()


def pack(folder: Path, pieces: Iterable[Piece]) -> Packed:
    packed = Packed(folder / f".{uuid.uuid4().hex}{PACKED_SUFFIX}", [])
    with atomic(packed.path) as partial, partial.open("wb") as file:
        for piece in pieces:
            values = piece.stored()
            edges = (
                itertools.pairwise([0, *range(-first % step or step, size, step), size])
                for first, size, step in zip(piece.start, values.shape, piece.chunk, strict=True)
            )
            for spans in itertools.product(*edges):
                block = np.ascontiguousarray(values[tuple(slice(*span) for span in spans)])
                data = block.tobytes()
                if block.shape == piece.chunk:
                    data = zlib.compress(block.view(np.uint8).reshape(-1, block.itemsize).T.tobytes(), 1)
                corner = tuple(first + span[0] for first, span in zip(piece.start, spans, strict=True))
                packed.parts.append(Part(piece.variable, corner, block.shape, file.write(data), zlib.crc32(data)))
    return packed


def copy_packed(path: Path, packs: Iterable[Packed]) -> None:
    """Each temporary file is removed once it is in `path`."""
    import h5py

    try:
        with h5py.File(path, "r+") as file:
            for packed in packs:
                variables = {name: file[name] for name in {part.variable for part in packed.parts}}
                for name, variable in variables.items():
                    ends = [np.add(part.start, part.shape) for part in packed.parts if part.variable == name]
                    if (needed := tuple(np.max([variable.shape, *ends], axis=0))) != variable.shape:
                        variable.resize(needed)
                with packed.path.open("rb") as source:
                    for part in packed.parts:
                        if zlib.crc32(data := source.read(part.length)) != part.checksum:
                            raise ArgomleError(f"{packed.path} was damaged on its way. Run the command again.")
                        _put(variables[part.variable], part, data)
                packed.path.unlink()
    except RuntimeError as error:  # as h5py reports a full disk on closing
        raise OSError(str(error)) from error


def _put(variable: Any, part: Part, data: bytes) -> None:
    if part.shape == variable.chunks:
        variable.id.write_direct_chunk(part.start, data)
    else:
        variable[_slices(part.start, part.shape)] = np.frombuffer(data, variable.dtype).reshape(part.shape)
