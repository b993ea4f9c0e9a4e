"""What each window of a slab holds, and the tiles that follow from it."""

from typing import NamedTuple

import numpy as np

from argomle.cluster import stop
from argomle.field.calendar import year_block
from argomle.field.grid import Grid, Tile
from argomle.field.windows import Places
from argomle.gp.effort import expected_seconds
from argomle.products.tile import Variables
from argomle.stages.sample import Sample
from argomle.stages.slab import Slab

SURVEY = "survey"
# A tile should take a `_TILES`th of its slab's time, but neither so little that writing it tells, nor so much that a
# killed job loses a lot. Every fourth block is cut finer, to fill the gaps at the end of a run.
_SIDE, _TILES, _SHORTEST, _LONGEST, _FINER = 16, 400, 0.7, 60.0, 4


class Survey(NamedTuple):
    """Arrays on the grid. `largest` is the fullest year's count, and `cost` is in seconds on a typical core."""

    land: np.ndarray
    n_obs: np.ndarray
    n_years: np.ndarray
    largest: np.ndarray
    cost: np.ndarray

    def variables(self) -> Variables:
        return {name: (("lat", "lon"), values) for name, values in self._asdict().items()}

    def enough(self, slab: Slab) -> np.ndarray:
        """The cells that are to be fitted."""
        return self.n_obs >= slab.config.window.min_obs

    def tiles(self, slab: Slab) -> dict[Tile, float]:
        return cut(slab.grid, np.where(self.enough(slab), self.cost, 0))


def take_survey(slab: Slab, sample: Sample, land: np.ndarray) -> Survey:
    lat, lon = (axis[~land] for axis in slab.grid.centres())
    years = year_block(sample.days, slab.config.input.months)
    sizes = np.zeros((len(lat), max(1, len(np.unique(years)))), dtype=np.int32)
    for column, year in enumerate(np.unique(years)):
        stop.check()
        sizes[:, column] = Places(sample.lat[years == year], sample.lon[years == year]).count(slab.window, lat, lon)

    def on_grid(values: np.ndarray, dtype: type = np.int32) -> np.ndarray:
        result: np.ndarray = np.zeros(land.shape, dtype)
        result[~land] = values
        return result

    counts = (on_grid(values) for values in (sizes.sum(axis=1), np.count_nonzero(sizes, axis=1), sizes.max(axis=1)))
    return Survey(land.astype(np.int8), *counts, on_grid(expected_seconds(sizes), np.float64))  # type: ignore[call-arg]


def read_survey(slab: Slab) -> Survey | None:
    found = slab.mean.find(SURVEY)
    return found and Survey(**found.arrays)


def cut(grid: Grid, cost: np.ndarray) -> dict[Tile, float]:
    """Tiles with their costs. They depend on one slab's data alone: not on the ranks, nor on other slabs.

    Stored tiles are found by their names, so a change to this rule would make finished runs start again.
    """
    usual, tiles = float(np.clip(cost.sum() / _TILES, _SHORTEST, _LONGEST)), {}
    for number, block in enumerate(grid.blocks(_SIDE), 1):
        most, pending = max(_SHORTEST, usual / (1 if number % _FINER else _FINER)), [block]
        while pending:
            tile = pending.pop()
            seconds = float(cost[tile.cells].sum())
            if seconds > most and np.count_nonzero(cost[tile.cells]) > 1:
                pending += tile.halves()
            elif seconds:
                tiles[tile] = seconds
    return tiles
