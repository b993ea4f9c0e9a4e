"""Filling the variables of a NetCDF-4 file piece by piece. They must be stored as `COMPRESSED` sets them.

One process can write the pieces as they come. Or many `pack` them, which is nearly all the work; one has HDF5 `reserve`
room for every chunk; and many `place` the chunks there. So the product's bytes do not all pass through one process.
"""

import contextlib
import io
import mmap
import os
import uuid
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from argomle.errors import ArgomleError
from argomle.files import PARTIAL_SUFFIX, atomic
from argomle.products.chunks import Chunker
from argomle.products.chunks import Piece as Piece

PACKED_SUFFIX = f".packed{PARTIAL_SUFFIX}"
COMPRESSED: dict[str, Any] = {"zlib": True, "complevel": 1, "shuffle": True}
_LONGEST_RUN = 32 * 2**20  # bytes that are copied at once


class Packed(NamedTuple):
    path: Path  # a temporary file with the whole chunks, one after another
    chunks: list[tuple[str, tuple[int, ...], int]]  # the variable, the start and the bytes of each
    checksum: int
    ends: dict[str, tuple[int, ...]]  # how far it reaches in each variable
    rest: list[Piece]  # the parts of other chunks


class Placement(NamedTuple):
    """Where a pack's bytes go in the product: runs of an offset and a length."""

    source: Path
    checksum: int
    runs: list[list[int]]


class Edge(NamedTuple):
    """Bytes of the product that share a page with another process's."""

    offset: int
    data: bytes


class _Variables:
    """Those of a file that h5py has open."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self.chunker = Chunker()
        self.by_name: dict[str, Any] = {}

    def extend(self, name: str, end: Iterable[int]) -> None:
        if name not in self.by_name:
            self.by_name[name] = self._file[name]
        variable = self.by_name[name]
        if (needed := tuple(map(max, variable.shape, end))) != variable.shape:
            variable.resize(needed)

    def write(self, piece: Piece) -> None:
        self.extend(piece.variable, (span.stop for span in piece.place()))
        for chunk in self.chunker.whole_chunks(piece):
            self.by_name[chunk.variable].id.write_direct_chunk(chunk.start, chunk.data)


@contextlib.contextmanager
def _opened(target: Path | io.FileIO) -> Iterator[_Variables]:
    import h5py

    try:
        with h5py.File(target, "r+") as file:
            variables = _Variables(file)
            yield variables
            for piece in variables.chunker.rest():
                variables.by_name[piece.variable][piece.place()] = piece.values
    except RuntimeError as error:  # as h5py reports a full disk on closing
        raise OSError(str(error)) from error


def write_pieces(path: Path, pieces: Iterable[Piece]) -> None:
    with _opened(path) as variables:
        for piece in pieces:
            variables.write(piece)


def pack(folder: Path, pieces: Iterable[Piece]) -> Packed:
    path = folder / f".{uuid.uuid4().hex}{PACKED_SUFFIX}"
    chunker = Chunker()
    chunks = []
    checksum = 0
    with atomic(path) as partial, partial.open("wb") as file:
        for piece in pieces:
            for chunk in chunker.whole_chunks(piece):
                chunks.append((chunk.variable, chunk.start, file.write(chunk.data)))
                checksum = zlib.crc32(chunk.data, checksum)
    return Packed(path, chunks, checksum, chunker.ends, chunker.rest())


class _Reserving(io.FileIO):
    """A file for HDF5 that leaves a hole wherever it is given the `blank` to write, and notes where that is."""

    blank = np.zeros(0, np.uint8)
    hole: int | None = None

    def write(self, data: Any) -> int:
        given = np.frombuffer(data, np.uint8)
        if np.may_share_memory(given, self.blank):
            self.hole = self.tell()
            return len(given)
        written = 0
        while written < len(given):  # a full disk cuts a write short, and only the next one fails
            written += super().write(given[written:].data)
        return written

    def room_for(self, variable: Any, start: tuple[int, ...], length: int) -> int:
        """The offset at which that chunk belongs."""
        if len(self.blank) < length:
            self.blank = np.zeros(2 * length, np.uint8)
        self.hole = None
        variable.id.write_direct_chunk(start, self.blank[:length])
        return variable.id.get_chunk_info_by_coord(start).byte_offset if self.hole is None else self.hole


def reserve(path: Path, packs: Iterable[Packed]) -> list[Placement]:
    """Make room in the file for the packs' whole chunks, and write the rest of them."""
    placements = []
    with _Reserving(path, "r+") as file, _opened(file) as variables:
        for packed in packs:
            for name, end in packed.ends.items():
                variables.extend(name, end)
            runs: list[list[int]] = []
            for name, start, length in packed.chunks:
                offset = file.room_for(variables.by_name[name], start, length)
                if runs and sum(runs[-1]) == offset and runs[-1][1] < _LONGEST_RUN:
                    runs[-1][1] += length
                else:
                    runs.append([offset, length])
            placements.append(Placement(packed.path, packed.checksum, runs))
            while packed.rest:  # the caller may still hold the pack
                variables.write(packed.rest.pop())
    return placements


def place(path: Path, placement: Placement) -> list[Edge]:
    """Copy a pack into its room, and remove it. Only whole pages are written, and the edges are left to the caller:
    on a network file system, two hosts that write to one page can undo each other's bytes.
    """
    edges = []
    checksum = 0
    with placement.source.open("rb") as source, os.fdopen(os.open(path, os.O_WRONLY), "wb") as product:
        for offset, length in placement.runs:
            data = source.read(length)
            checksum = zlib.crc32(data, checksum)
            first = min(-offset % mmap.PAGESIZE, length)
            last = max(length - (offset + length) % mmap.PAGESIZE, first)
            product.seek(offset + first)
            product.write(memoryview(data)[first:last])
            edges += [Edge(offset, data[:first]), Edge(offset + last, data[last:])]
        product.flush()
        os.fsync(product.fileno())
    if checksum != placement.checksum:
        raise ArgomleError(f"{placement.source} was damaged on its way. Run the command again.")
    placement.source.unlink()
    return edges


def write_edges(path: Path, edges: Iterable[Edge]) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY), "wb") as product:
        for edge in edges:
            product.seek(edge.offset)
            product.write(edge.data)
