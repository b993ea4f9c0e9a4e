"""Stations along a line, and the geostrophic transport across it as a weighted sum of columns."""

from dataclasses import dataclass
from typing import NamedTuple

import gsw
import numpy as np

from argomle.config.derive import Line
from argomle.errors import InputError
from argomle.field.grid import Grid, Tile
from argomle.field.levels import Layer
from argomle.field.sphere import EARTH_RADIUS_KM, unit_vectors, wrap
from argomle.seawater import vertical
from argomle.seawater.patch import EQUATORIAL_BAND, circles_the_globe
from argomle.seawater.water import Water

SVERDRUP = 1e6  # m3 s-1
SIGN = "positive to the left of the way from the first point to the last: northward across a line drawn eastward"
_STATIONS_PER_CELL = 4


class Stations(NamedTuple):
    """Longitudes run on without a jump."""

    lat: np.ndarray
    lon: np.ndarray

    @classmethod
    def along(cls, line: Line, spacing: float) -> "Stations":
        """At most `spacing` degrees apart. Each leg is straight in latitude and longitude, the shorter way round."""
        lat, lon = np.transpose(line.corners)
        lon = np.unwrap(lon, period=360)
        counts = np.ceil(np.maximum(np.abs(np.diff(lat)), np.abs(np.diff(lon))) / spacing - 1e-9).astype(int)
        shares = np.concatenate([*(leg + np.arange(n) / max(n, 1) for leg, n in enumerate(counts)), [len(counts)]])
        corners = np.arange(len(lat))
        return cls(np.interp(shares, corners, lat), np.interp(shares, corners, lon))

    @property
    def km(self) -> np.ndarray:
        """From the first."""
        chords = np.linalg.norm(np.diff(unit_vectors(self.lat, self.lon), axis=0), axis=1)
        return np.r_[0.0, np.cumsum(2 * EARTH_RADIUS_KM * np.arcsin(chords / 2))]

    def place(self, station: int) -> str:
        return f"lat {self.lat[station]:.4g}, lon {wrap(self.lon[station]):.5g}"


@dataclass(frozen=True, eq=False)
class Transport:
    """Σ over cells and levels of weight × dynamic height, in Sv. So the parts that tiles hold add up to it."""

    name: str
    layer: Layer
    rows: np.ndarray
    columns: np.ndarray
    cell_weights: np.ndarray
    level_weights: np.ndarray

    @classmethod
    def through(cls, name: str, line: Line, layer: Layer, pres: np.ndarray, grid: Grid, sea: np.ndarray) -> "Transport":
        """`sea` (lat, lon) marks the cells that are mapped throughout the layer and down to the reference.

        Between two stations the transport is the difference of ∫ dynamic height dz, over the Coriolis parameter.
        """
        stations = Stations.along(line, grid.step / _STATIONS_PER_CELL)
        _check_the_way(name, stations, grid)
        cells, shares = _bilinear(stations, grid)
        shares = shares * sea.ravel()[cells]
        row, column, _ = grid.locate(stations.lat, stations.lon)
        on_a_shore = shares.sum(axis=1) >= 0.5  # such as a mapped cell's very edge, which `locate` gives to the next
        _check_for_land(name, stations, ~sea[row, column] & ~on_a_shore)
        shares /= shares.sum(axis=1, keepdims=True)

        between = (stations.lat[1:] + stations.lat[:-1]) / 2
        per_difference = gsw.grav(0, 0) / gsw.grav(between, 0) / gsw.f(between) / SVERDRUP
        station_weights = np.r_[0, per_difference] - np.r_[per_difference, 0]
        used, index = np.unique(cells[shares > 0], return_inverse=True)
        cell_weights = np.bincount(index, (shares * station_weights[:, None])[shares > 0])
        metres_per_dbar = gsw.z_from_p(pres, 0) - gsw.z_from_p(pres + 1, 0)
        level_weights = vertical.layer_weights(pres, layer) * metres_per_dbar
        rows, columns = np.divmod(used, grid.n_lon)
        return cls(name, layer, rows, columns, cell_weights, level_weights)

    def _in(self, tile: Tile) -> np.ndarray:
        in_rows = (tile.row <= self.rows) & (self.rows < tile.row + tile.height)
        return in_rows & (tile.column <= self.columns) & (self.columns < tile.column + tile.width)

    def touches(self, tile: Tile) -> bool:
        return bool(self._in(tile).any())

    def part(self, water: Water) -> np.ndarray:
        """What the tile's own cells add, with the water's leading dimensions. NaN if one of them has no value."""
        tile = water.patch.tile
        inside = self._in(tile)
        if not inside.any():
            return np.zeros(water.temperature.shape[: vertical.LEVEL])
        height = water.patch.without_rim(water.dynamic_height)
        at_cells = height[..., self.rows[None, inside] - tile.row, self.columns[None, inside] - tile.column]
        return vertical.weighted_sum(at_cells, self.level_weights)[..., 0, :] @ self.cell_weights[inside]


def _bilinear(stations: Stations, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The four cells round each station, as flat indices, and their shares. Beyond the last centre, the edge's."""
    half_width = grid.n_lon * grid.step / 2
    y = (stations.lat - grid.south) / grid.step - 0.5
    x = (wrap(stations.lon - grid.west - half_width) + half_width) / grid.step - 0.5
    south, north_share = np.divmod(np.round(y, 9), 1)
    west, east_share = np.divmod(np.round(x, 9), 1)
    rows = np.clip(south.astype(int)[:, None] + [0, 0, 1, 1], 0, grid.n_lat - 1)
    columns = west.astype(int)[:, None] + [0, 1, 0, 1]
    columns = columns % grid.n_lon if circles_the_globe(grid) else np.clip(columns, 0, grid.n_lon - 1)
    by_row = np.column_stack([1 - north_share, north_share]).repeat(2, axis=1)
    by_column = np.tile(np.column_stack([1 - east_share, east_share]), 2)
    return rows * grid.n_lon + columns, by_row * by_column


def _check_the_way(name: str, stations: Stations, grid: Grid) -> None:
    inside = grid.locate(stations.lat, stations.lon)[2]
    if not inside.all():
        raise InputError(
            f"derive.sections: `{name}` is outside the grid ({grid}) at {stations.place(int(inside.argmin()))}. "
            "Shorten the section, or widen grid.lat and grid.lon."
        )
    if stations.lat.min() < EQUATORIAL_BAND and stations.lat.max() > -EQUATORIAL_BAND:
        raise InputError(
            f"derive.sections: `{name}` comes within {EQUATORIAL_BAND:g}° of the equator, at "
            f"{stations.place(int(np.abs(stations.lat).argmin()))}, where geostrophy gives no velocity. "
            f"Keep it poleward of {EQUATORIAL_BAND:g}°, on one side."
        )


def _check_for_land(name: str, stations: Stations, is_dry: np.ndarray) -> None:
    if not is_dry.any():
        return
    problem = (
        f"derive.sections: `{name}` runs over land, or over water that is not mapped down to the reference pressure, "
        f"at {stations.place(int(is_dry.argmax()))}."
    )
    wet = np.flatnonzero(~is_dry)
    longest = max(np.split(wet, np.flatnonzero(np.diff(wet) > 1) + 1), key=len)
    if len(longest) <= _STATIONS_PER_CELL:
        raise InputError(f"{problem} Move it to where the maps have values.")
    raise InputError(
        f"{problem} Its longest stretch in mapped water is from {stations.place(longest[0])} to "
        f"{stations.place(longest[-1])}. Shorten it, split it, or choose a shallower derive.reference_pres."
    )
