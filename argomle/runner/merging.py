"""Putting tiles together, one level in memory at a time."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from argomle.cluster import stop
from argomle.cluster.visible import wait_for_file
from argomle.errors import ArgomleError
from argomle.field.grid import Tile
from argomle.products.pieces import PACKED_SUFFIX, Packed, Piece, copy_packed, pack, write_pieces
from argomle.products.tile import Checkpoint
from argomle.runner.session import Session

T = TypeVar("T")
ReadTile = Callable[[str], Checkpoint | None]  # by its name, as a store's `read`; or `find`, to pass over the missing


def paste_tiles(
    read: ReadTile, tiles: Iterable[Tile], fields: Mapping[str, np.ndarray], where: np.ndarray | None = None
) -> list[dict[str, Any]]:
    """Copy each tile's arrays into the `fields` (…, lat, lon) of the same names, and return the tiles' attributes.

    Only the cells in `where` are copied.
    """
    attributes = []
    for tile in tiles:
        stop.check()
        if checkpoint := read(tile.name):
            attributes.append(checkpoint.attributes)
            for name, values in fields.items():
                np.copyto(values[..., *tile.cells], checkpoint.arrays[name], where=where is None or where[tile.cells])
    return attributes


def join_rows(read: ReadTile, tiles: Iterable[Tile]) -> dict[str, np.ndarray]:
    """The tiles' arrays, joined along their last axis."""
    parts: dict[str, list[np.ndarray]] = {}
    for tile in tiles:
        stop.check()
        if checkpoint := read(tile.name):
            for name, values in checkpoint.arrays.items():
                parts.setdefault(name, []).append(values)
    return {name: np.concatenate(values, axis=-1) for name, values in parts.items()}


def fill(
    session: Session, product: str, path: Path, pieces_of: Callable[[T], Iterable[Piece]], levels: Sequence[T]
) -> None:
    """Fill the variables of the file at `path`, which is to become `product`, with each level's pieces."""
    if not session.spreads:
        found = session.each(f"writing {product}", pieces_of, levels)
        write_pieces(path, itertools.chain.from_iterable(pieces for _, pieces in found))
        return

    def arrived() -> Iterator[Packed]:
        for _, packed in session.each(f"writing {product}", partial(_pack, path.parent, pieces_of), levels):
            if not wait_for_file(packed.path, session.backend):
                raise ArgomleError(f"{packed.path} cannot be read. `output` must be shared by every worker.")
            yield packed

    try:
        copy_packed(path, arrived())
    except ArgomleError:
        for left in path.parent.glob(f".*{PACKED_SUFFIX}"):
            left.unlink(missing_ok=True)
        raise


def _pack(folder: Path, pieces_of: Callable[[T], Iterable[Piece]], level: T) -> Packed:
    return pack(folder, pieces_of(level))
