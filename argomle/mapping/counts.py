"""What each window holds, and the tiles that follow from it."""

from typing import NamedTuple

import numpy as np

from argomle.config import Config
from argomle.field.calendar import year_block
from argomle.field.grid import Grid, Tile
from argomle.field.windows import Places
from argomle.gp.effort import expected_seconds
from argomle.mapping.neighbourhood import window_of
from argomle.mapping.sample import Sample, Variables

# A tile should take a `_TILES`th of its level's time, but neither so little that writing it tells, nor so much that a
# killed job loses a lot. Every fourth block is cut finer, to fill the gaps at the end of a run.
_SIDE, _TILES, _SHORTEST, _LONGEST, _FINER = 16, 400, 0.7, 60.0, 4


class WindowCounts(NamedTuple):
    """Arrays on the grid. `largest` is the fullest year's count, and `cost` is in seconds on a typical core."""

    land: np.ndarray
    n_obs: np.ndarray
    n_years: np.ndarray
    largest: np.ndarray
    cost: np.ndarray

    def variables(self) -> Variables:
        return {name: (("lat", "lon"), values) for name, values in self._asdict().items()}

    def enough(self, config: Config) -> np.ndarray:
        """The cells that are to be fitted."""
        return self.n_obs >= config.window.min_obs

    def tiles(self, config: Config, grid: Grid) -> dict[Tile, float]:
        return cut(grid, np.where(self.enough(config), self.cost, 0))


def count_windows(config: Config, grid: Grid, sample: Sample, land: np.ndarray) -> WindowCounts:
    lat, lon = (axis[~land] for axis in grid.centres())
    years = year_block(sample.days, config.input.months)
    sizes = np.zeros((len(lat), max(1, len(np.unique(years)))), dtype=np.int32)
    for column, year in enumerate(np.unique(years)):
        sizes[:, column] = Places(sample.lat[years == year], sample.lon[years == year]).count(
            window_of(config), lat, lon
        )

    def on_grid(values: np.ndarray, dtype: type = np.int32) -> np.ndarray:
        result: np.ndarray = np.zeros(land.shape, dtype)
        result[~land] = values
        return result

    counts = (on_grid(values) for values in (sizes.sum(axis=1), np.count_nonzero(sizes, axis=1), sizes.max(axis=1)))
    return WindowCounts(land.astype(np.int8), *counts, on_grid(expected_seconds(sizes), np.float64))  # type: ignore[call-arg]


def cut(grid: Grid, cost: np.ndarray) -> dict[Tile, float]:
    """Tiles with their costs. They depend on one level's data alone: not on the ranks, nor on other levels.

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
