"""How much of each cell is water, at a pressure or over a layer."""

import math
from collections.abc import Callable

import numpy as np

from argomle.field import land
from argomle.field.grid import Grid
from argomle.field.levels import Layer, Level
from argomle.field.sea_mask import COLUMNS, PER_DEGREE, node_of, place_of

_FEWEST_ACROSS = 4  # points on a cell's side, …
_MOST_POINTS = 8_000_000  # … unless the grid would have more than these


class SeaShares:
    """From points about 0.1° apart in every cell. `bathymetry` is as for `SeaFloor.around`."""

    def __init__(
        self, grid: Grid, mask_land: bool, bathymetry: Callable[[int, np.ndarray], np.ndarray] | None = None
    ) -> None:
        self.grid = grid
        affordable = max(1, math.isqrt(_MOST_POINTS // math.prod(grid.shape)))
        self.across = max(round(grid.step * PER_DEGREE), min(_FEWEST_ACROSS, affordable))
        offsets = ((np.arange(self.across) + 0.5) / self.across - 0.5) * grid.step
        lat = np.clip((grid.lat[:, None] + offsets).ravel(), -90, 90)
        lon = (grid.lon[:, None] + offsets).ravel()
        self.weights = np.cos(np.radians(lat)).reshape(grid.n_lat, self.across)
        rows, columns = node_of(lat, lon)
        if grid.step * PER_DEGREE >= _FEWEST_ACROSS:  # the shoreline is quickest to look up on the lattice
            lat, lon = place_of(rows, columns)
        is_sea = np.ones((len(lat), len(lon)), bool)
        if mask_land:
            is_sea = ~land.is_land(*np.meshgrid(lat, lon, indexing="ij"))
        self.floor = np.where(is_sea, np.float32(np.inf), np.float32(-1))  # dbar
        if bathymetry and is_sea.any():
            nodes = np.ix_(rows - rows[0], columns)
            wanted = np.zeros((rows[-1] - rows[0] + 1, COLUMNS), bool)
            wanted[nodes] = is_sea
            depth = bathymetry(int(rows[0]), wanted)[0][nodes]
            self.floor = np.where(is_sea & np.isfinite(depth), np.maximum(depth, 0), self.floor)

    def at(self, level: Level) -> np.ndarray:
        """(lat, lon), from 0 to 1. Where the sea floor lies within a layer, the part above it counts."""
        if isinstance(level, Layer):
            water = np.clip((self.floor - level.top) / (level.bottom - level.top), 0, 1)
        else:
            water = np.where(self.floor >= (level or 0), np.float32(1), np.float32(0))
        by_row = water.reshape(self.grid.n_lat, self.across, self.grid.n_lon, self.across).mean(axis=3, dtype=float)
        return 1 - np.einsum("ik,ikj->ij", self.weights / self.weights.sum(axis=1, keepdims=True), 1 - by_row).round(9)
