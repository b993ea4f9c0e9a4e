"""What each window holds, and the tiles that follow from it."""

from typing import NamedTuple

import numpy as np

from argomle.config import Config
from argomle.field.calendar import year_block
from argomle.field.grid import Grid, Tile
from argomle.field.seaways import Seaways
from argomle.field.windows import Places, Window
from argomle.gp.effort import expected_seconds
from argomle.mapping.cellwise.neighbourhood import Neighbourhood, widest_km, window_of
from argomle.mapping.sample import Sample, Variables

# A tile should take a `_TILES`th of its level's time, but neither so little that writing it tells, nor so much that a
# killed job loses a lot. Every fourth block is cut finer, to fill the gaps at the end of a run.
_SIDE = 16
_TILES = 400
_SHORTEST = 0.7
_LONGEST = 60.0
_FINER = 4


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


def _count_by_year(config: Config, sample: Sample, window: Window, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    years = year_block(sample.days, config.input.months)
    sizes = np.zeros((len(lat), max(1, len(np.unique(years)))), dtype=np.int32)
    for column, year in enumerate(np.unique(years)) if len(lat) else ():
        sizes[:, column] = Places(sample.lat[years == year], sample.lon[years == year]).count(window, lat, lon)
    return sizes


def _sizes(config: Config, sample: Sample, lat: np.ndarray, lon: np.ndarray, sea: Seaways | None) -> np.ndarray:
    """(cell, year). Where a window grows or meets land this is an estimate, and the fit counts again.

    It is exact in the cells that it leaves with too few observations, since those are never fitted.
    """
    sizes = _count_by_year(config, sample, window_of(config), lat, lon)
    settings = config.window
    if settings.grow_to:
        enough = max(settings.grow_to, settings.min_obs)
        short = sizes.sum(axis=1) < enough
        widest = _count_by_year(config, sample, Window(widest_km(config)), lat[short], lon[short])
        sizes[short] = np.ceil(widest * np.minimum(1, enough / np.maximum(widest.sum(axis=1, keepdims=True), 1)))
    few = np.flatnonzero((sizes.sum(axis=1) < settings.min_obs) & sizes.any(axis=1))
    if sea is not None and len(few):
        neighbourhood = Neighbourhood(config, "", sample, sea=sea)
        year = np.unique(year_block(sample.days, config.input.months), return_inverse=True)[1]
        for cell in few:
            sizes[cell] = np.bincount(year[neighbourhood.window(lat[cell], lon[cell])], minlength=sizes.shape[1])
    return sizes


def seconds_to_fit(config: Config, sizes: np.ndarray) -> np.ndarray:
    """On a typical core, from the sizes of each window's years (the last axis). Stored tiles depend on this."""
    if not config.model.prior:
        return expected_seconds(sizes) * (3 if config.mean.joint else 1)
    return 4e-3 + (sizes * (2e-5 + np.minimum(sizes, 1500) * (8e-8 + 2e-10 * np.minimum(sizes, 1500)))).sum(axis=-1)


def count_windows(
    config: Config, grid: Grid, sample: Sample, closed: np.ndarray, sea: Seaways | None = None
) -> WindowCounts:
    """`closed` is LAND or SHALLOW in the cells that are not to be fitted."""
    land = closed > 0
    lat, lon = (axis[~land] for axis in grid.centres())
    sizes = _sizes(config, sample, lat, lon, sea)

    def on_grid(values: np.ndarray, dtype: type = np.int32) -> np.ndarray:
        result: np.ndarray = np.zeros(land.shape, dtype)
        result[~land] = values
        return result

    counts = (on_grid(values) for values in (sizes.sum(axis=1), np.count_nonzero(sizes, axis=1), sizes.max(axis=1)))
    return WindowCounts(closed.astype(np.int8), *counts, on_grid(seconds_to_fit(config, sizes), np.float64))  # type: ignore[call-arg]


def cut(grid: Grid, cost: np.ndarray) -> dict[Tile, float]:
    """Tiles with their costs. They depend on one level's data alone: not on the ranks, nor on other levels.

    Stored tiles are found by their names, so a change to this rule would make finished runs start again.
    """
    usual = float(np.clip(cost.sum() / _TILES, _SHORTEST, _LONGEST))
    tiles = {}
    for number, block in enumerate(grid.blocks(_SIDE), 1):
        most = max(_SHORTEST, usual / (1 if number % _FINER else _FINER))
        pending = [block]
        while pending:
            tile = pending.pop()
            seconds = float(cost[tile.cells].sum())
            if seconds > most and np.count_nonzero(cost[tile.cells]) > 1:
                pending += tile.halves()
            elif seconds:
                tiles[tile] = seconds
    return tiles
