"""From pieces of a NetCDF-4 variable to its chunks, shuffled and deflated as HDF5 would store them."""

import itertools
import math
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

_ZLIB_HEADER = b"\x78\x01"
_LAST_BLOCK = b"\x01\x00\x00\xff\xff"  # stored, and empty
_LONGEST_STORED = 2**16 - 1
_NOISE = 0.04  # the share of bytes that equal the one before, under which deflating gains next to nothing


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

    def place(self, origin: Iterable[int] = itertools.repeat(0)) -> tuple[slice, ...]:
        """Where the values go in the variable, or in a part of it that begins at `origin`."""
        spans = zip(self.start, origin, self.values.shape, strict=False)
        return tuple(slice(first - zero, first - zero + size) for first, zero, size in spans)


class Chunk(NamedTuple):
    variable: str
    start: tuple[int, ...]
    data: bytes


def deflated(block: np.ndarray) -> bytes:
    """The low bytes of measured numbers are noise. zlib spends most of its time on those, so they go in as they are."""
    planes = np.ascontiguousarray(block.reshape(-1).view(np.uint8).reshape(-1, block.itemsize).T)
    parts: list[Any] = [_ZLIB_HEADER]
    for plane in planes:
        if np.count_nonzero(plane[1:] == plane[:-1]) < _NOISE * len(plane):
            for first in range(0, len(plane), _LONGEST_STORED):
                stored = plane[first : first + _LONGEST_STORED]
                parts += [struct.pack("<BHH", 0, len(stored), len(stored) ^ 0xFFFF), stored.data]
        else:
            stream = zlib.compressobj(1, wbits=-15, strategy=zlib.Z_RLE)
            parts += [stream.compress(plane.data), stream.flush(zlib.Z_SYNC_FLUSH)]
    return b"".join([*parts, _LAST_BLOCK, struct.pack(">I", zlib.adler32(planes.data))])


class Chunker:
    """Cuts pieces into chunks, and holds the parts of a chunk until it has them all. No two pieces may overlap."""

    def __init__(self) -> None:
        self._held: dict[tuple[str, tuple[int, ...]], list[Piece]] = {}
        self.ends: dict[str, tuple[int, ...]] = {}  # how far each variable reaches

    def reach(self, variable: str, end: Iterable[int]) -> None:
        end = tuple(end)
        self.ends[variable] = tuple(map(max, end, self.ends.get(variable, end)))

    def whole_chunks(self, piece: Piece) -> Iterator[Chunk]:
        """Those that this piece fills or completes."""
        values = piece.stored()
        self.reach(piece.variable, (span.stop for span in piece.place()))
        edges = (
            itertools.pairwise([0, *range(-first % step or step, size, step), size])
            for first, size, step in zip(piece.start, values.shape, piece.chunk, strict=True)
        )
        for spans in itertools.product(*edges):
            block = values[tuple(slice(*span) for span in spans)]
            start = tuple(first + span[0] for first, span in zip(piece.start, spans, strict=True))
            if block.shape == piece.chunk:
                yield Chunk(piece.variable, start, deflated(np.ascontiguousarray(block)))
            elif chunk := self._joined(Piece(piece.variable, start, block.copy(), piece.chunk)):
                yield chunk

    def _joined(self, new: Piece) -> Chunk | None:
        corner = tuple(first - first % step for first, step in zip(new.start, new.chunk, strict=True))
        parts = self._held.setdefault((new.variable, corner), [])
        parts.append(new)
        if sum(part.values.size for part in parts) < math.prod(new.chunk):
            return None
        block = np.empty(new.chunk, new.values.dtype)
        for part in self._held.pop((new.variable, corner)):
            block[part.place(corner)] = part.values
        return Chunk(new.variable, corner, deflated(block))

    def rest(self) -> list[Piece]:
        """The parts of the chunks that are not whole."""
        return [part for parts in self._held.values() for part in parts]
