"""Putting tiles together, one level in memory at a time."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from argomle.cluster import stop
from argomle.field.grid import Tile
from argomle.runner.checkpoints import Store
from argomle.runner.progress import Reporter
from argomle.runner.session import counting


def paste_tiles(
    store: Store,
    tiles: Iterable[Tile],
    fields: Mapping[str, np.ndarray],
    where: np.ndarray | None = None,
    partial: bool = False,
) -> list[dict[str, Any]]:
    """Copy each tile's arrays into the `fields` (…, lat, lon) of the same names, and return the tiles' attributes.

    Only the cells in `where` are copied. With `partial`, a tile that is missing is passed over.
    """
    attributes = []
    for tile in tiles:
        stop.check()
        if found := store.find(tile.name) if partial else store.read(tile.name):
            attributes.append(found.attributes)
            for name, values in fields.items():
                np.copyto(values[..., *tile.cells], found.arrays[name], where=where is None or where[tile.cells])
    return attributes


def join_rows(store: Store, tiles: Iterable[Tile]) -> dict[str, np.ndarray]:
    """The tiles' arrays, joined along their last axis."""
    parts: dict[str, list[np.ndarray]] = {}
    for tile in tiles:
        stop.check()
        for name, values in store.read(tile.name).arrays.items():
            parts.setdefault(name, []).append(values)
    return {name: np.concatenate(values, axis=-1) for name, values in parts.items()}


@contextlib.contextmanager
def shown_progress(reporter: Reporter, product: str, total: int) -> Iterator[Callable[[], None]]:
    """Yield a function to call before each of `total` levels is merged."""
    started = itertools.count()
    with counting(reporter, f"writing {product}", "levels" * (total > 1)) as progress:

        def next_level() -> None:
            stop.check()
            progress(next(started), total)

        yield next_level
        progress(total, total)
