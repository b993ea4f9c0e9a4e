"""A tile of the grid with a rim of one cell, which centred differences need."""

from dataclasses import dataclass

import gsw
import numpy as np

from argomle.field.grid import Grid, Tile
from argomle.field.sphere import KM_PER_DEGREE

EQUATORIAL_BAND = 5.0  # degrees either side, in which geostrophy is not trusted


def circles_the_globe(grid: Grid) -> bool:
    return abs(grid.n_lon * grid.step - 360) < 1e-6


@dataclass(frozen=True)
class Patch:
    """The rim stops at the grid's edges, except that it goes on round a grid that circles the globe."""

    grid: Grid
    tile: Tile

    @property
    def rows(self) -> np.ndarray:
        """Of the grid."""
        return np.arange(max(self.tile.row - 1, 0), min(self.tile.row + self.tile.height + 1, self.grid.n_lat))

    @property
    def columns(self) -> np.ndarray:
        """Of the grid. Round the globe they do not rise throughout, and one may come twice."""
        first = self.tile.column - 1
        end = self.tile.column + self.tile.width + 1
        if circles_the_globe(self.grid):
            return np.arange(first, end) % self.grid.n_lon
        return np.arange(max(first, 0), min(end, self.grid.n_lon))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def rectangles(self) -> dict[tuple[int, int], Tile]:
        """Tiles of the grid that make up the patch, by their corners in it. The narrowest come first."""
        rows = self.rows
        columns = self.columns
        runs = np.split(np.arange(len(columns)), np.flatnonzero(np.diff(columns) != 1) + 1)
        return {
            (0, int(run[0])): Tile(int(rows[0]), int(columns[run[0]]), len(rows), len(run))
            for run in sorted(runs, key=len)
        }

    @property
    def lat(self) -> np.ndarray:
        """(lat, 1), so that it broadcasts."""
        return self.grid.lat[self.rows, None]

    @property
    def lon(self) -> np.ndarray:
        return self.grid.lon[self.columns]

    def cut(self, field: np.ndarray) -> np.ndarray:
        """The patch, from (..., lat, lon) on the whole grid."""
        return field[..., self.rows[:, None], self.columns]

    def without_rim(self, field: np.ndarray) -> np.ndarray:
        """The tile, from (..., lat, lon) on the patch."""
        south = int(self.tile.row > 0)
        west = int(self.tile.column > 0 or circles_the_globe(self.grid))
        return field[..., south : south + self.tile.height, west : west + self.tile.width]

    @property
    def coriolis(self) -> np.ndarray:
        """In s⁻¹, and NaN near the equator."""
        return np.where(np.abs(self.lat) < EQUATORIAL_BAND, np.nan, gsw.f(self.lat))

    def northward_gradient(self, field: np.ndarray) -> np.ndarray:
        """For each metre. NaN unless the cell and both its neighbours have values."""
        gradient = np.full(field.shape, np.nan)
        gradient[..., 1:-1, :] = (field[..., 2:, :] - field[..., :-2, :]) / (2 * self._metres)
        return np.where(np.isnan(field), np.nan, gradient)

    def eastward_gradient(self, field: np.ndarray) -> np.ndarray:
        gradient = np.full(field.shape, np.nan)
        gradient[..., 1:-1] = (field[..., 2:] - field[..., :-2]) / (2 * self._metres * np.cos(np.radians(self.lat)))
        return np.where(np.isnan(field), np.nan, gradient)

    @property
    def _metres(self) -> float:
        return 1000 * KM_PER_DEGREE * self.grid.step
