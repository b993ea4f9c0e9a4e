"""A regular longitude-latitude grid, and rectangles of its cells."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from argomle.errors import InputError
from argomle.field.sphere import wrap

MAX_CELLS = 30_000_000  # the globe at 0.05° has 26 million


class Tile(NamedTuple):
    row: int
    column: int
    height: int
    width: int

    @property
    def name(self) -> str:
        return f"{self.row:04d}-{self.column:04d}-{self.height}x{self.width}"

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def cells(self) -> tuple[slice, slice]:
        return slice(self.row, self.row + self.height), slice(self.column, self.column + self.width)

    def walk(self) -> Iterator[tuple[int, int]]:
        """Every cell, counted from the tile's corner, each next to the one before."""
        for i in range(self.height):
            for j in range(self.width)[:: -1 if i % 2 else 1]:
                yield i, j

    def halves(self) -> tuple["Tile", "Tile"]:
        if self.height > self.width:
            cut = self.height // 2
            return self._replace(height=cut), self._replace(row=self.row + cut, height=self.height - cut)
        cut = self.width // 2
        return self._replace(width=cut), self._replace(column=self.column + cut, width=self.width - cut)


@dataclass(frozen=True)
class Grid:
    """Longitudes rise from `west`, past 180 if need be."""

    south: float
    west: float
    step: float
    n_lat: int
    n_lon: int

    @classmethod
    def covering(
        cls,
        lat: Sequence[float] | None,
        lon: Sequence[float] | None,
        step: float,
        extent: Sequence[float] = (-90, 90, -180, 180),
    ) -> "Grid":
        """The grid between given edges. Edges left out enclose `extent`, on the lattice that starts at 90°S, 180°W."""

        def enclose(low: float, high: float, origin: float) -> tuple[float, float]:
            first, last = math.floor((low - origin) / step), math.floor((high - origin) / step)
            return origin + first * step, origin + (last + 1) * step

        south, north = lat or enclose(min(extent[0], 90 - step / 2), extent[1], -90)
        west, east = lon or enclose(extent[2], extent[3], -180)
        if lon is None and east - west > 330:
            west, east = -180, 180
        n_lat = max(1, min(math.ceil((north - south) / step - 1e-6), math.floor((90 - south) / step + 0.5)))
        span = east - west if east > west else (east - west) % 360 or 360
        n_lon = max(1, min(math.ceil(span / step - 1e-6), math.floor(360 / step + 1e-6)))
        if n_lat * n_lon > MAX_CELLS:
            raise InputError(
                f"grid: {n_lat:,} × {n_lon:,} cells is over the limit of {MAX_CELLS:,}. "
                "Raise grid.step, or narrow grid.lat and grid.lon."
            )
        if south + step / 2 > 90:
            raise InputError(f"grid.step: {step:g}° puts the first centre beyond the pole. Use a smaller step.")
        return cls(float(south), float(west), float(step), n_lat, n_lon)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_lat, self.n_lon

    @property
    def whole(self) -> Tile:
        return Tile(0, 0, *self.shape)

    @property
    def lat(self) -> np.ndarray:
        return np.round(self.south + self.step * (np.arange(self.n_lat) + 0.5), 9)

    @property
    def lon(self) -> np.ndarray:
        return np.round(self.west + self.step * (np.arange(self.n_lon) + 0.5), 9)

    def centres(self, tile: Tile | None = None) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = (tile or self.whole).cells
        lat, lon = np.meshgrid(self.lat[rows], self.lon[columns], indexing="ij")
        return lat, lon

    def locate(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row and column of each point, or of the edge cell that faces it, and whether it is inside the grid."""
        half = self.n_lon * self.step / 2
        y, x = (lat - self.south) / self.step, (wrap(lon - self.west - half) + half) / self.step
        inside = (y >= 0) & (y <= self.n_lat) & (x >= 0) & (x <= self.n_lon)
        return np.clip(y, 0, self.n_lat - 1).astype(int), np.clip(x, 0, self.n_lon - 1).astype(int), inside

    def blocks(self, side: int) -> list[Tile]:
        """The grid cut evenly into tiles of at most side × side cells."""
        rows, columns = (np.array_split(np.arange(n), -(-n // side)) for n in self.shape)
        return [Tile(int(r[0]), int(c[0]), len(r), len(c)) for r in rows for c in columns]

    def __str__(self) -> str:
        north, east = self.south + self.n_lat * self.step, self.west + self.n_lon * self.step
        return f"lat {self.south:.9g} to {north:.9g}, lon {self.west:.9g} to {east:.9g}, step {self.step:.9g}"
