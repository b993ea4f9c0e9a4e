"""Putting tiles together, one level in memory at a time."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from argomle.cluster import stop
from argomle.cluster.visible import PATIENCE, appears
from argomle.errors import ArgomleError
from argomle.field.grid import Tile
from argomle.products.pieces import (
    PACKED_SUFFIX,
    Edge,
    Packed,
    Piece,
    Placement,
    pack,
    place,
    reserve,
    write_edges,
    write_pieces,
)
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
    return {name: _joined(values) for name, values in parts.items()}


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """The list is emptied on the way, so that the rows are never held twice."""
    end = sum(part.shape[-1] for part in parts)
    whole = np.empty((*parts[0].shape[:-1], end), np.result_type(*{part.dtype for part in parts}))
    while parts:
        start = end - parts[-1].shape[-1]
        whole[..., start:end] = parts.pop()
        end = start
    return whole


def fill(
    session: Session, product: str, path: Path, pieces_of: Callable[[T], Iterable[Piece]], levels: Sequence[T]
) -> None:
    """Fill the variables of the file at `path`, which is to become `product`, with each level's pieces."""
    if not session.spreads:
        found = session.each(f"writing {product}", pieces_of, levels)
        write_pieces(path, itertools.chain.from_iterable(pieces for _, pieces in found))
        return

    patience = 0.0 if session.backend.name == "local" else PATIENCE
    try:
        packs = session.each(f"writing {product}", partial(_pack, path.parent, pieces_of), levels)
        placements = reserve(path, (packed for _, packed in packs))
        placed = session.each(f"joining {product}", partial(_place, path, patience), placements)
        write_edges(path, [edge for _, edges in placed for edge in edges])
    except ArgomleError:
        for left in path.parent.glob(f".*{PACKED_SUFFIX}"):
            left.unlink(missing_ok=True)
        raise


def _pack(folder: Path, pieces_of: Callable[[T], Iterable[Piece]], level: T) -> Packed:
    return pack(folder, pieces_of(level))


def _place(path: Path, patience: float, placement: Placement) -> list[Edge]:
    for needed in (path, placement.source):
        if not appears(needed, patience):
            raise ArgomleError(f"{needed} cannot be read. `output` must be shared by every worker.")
    try:
        return place(path, placement)
    except OSError as error:
        mend = "Check free disk space, quota and permissions, then run again."
        raise ArgomleError(f"cannot write {path}: {error.strerror}. {mend}") from None
