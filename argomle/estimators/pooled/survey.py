"""Which nodes and regions a grid needs, how they are shared out, and about what each costs."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from argomle.field.grid import Grid, Tile
from argomle.field.sphere import KM_PER_DEGREE, wrap
from argomle.field.windows import Places, Window
from argomle.pooled import regions
from argomle.pooled.lattice import ASIDE, REGIONS, Lattice, node_lattice
from argomle.pooled.settings import Settings
from argomle.products.tile import Variables

_PATCH = 4  # spacings: the side of the patches in which nodes are fitted and kept
# Wider tiles share more of their nodes' work, but are fewer. Many channels are work for a cluster: at the least width
# the globe has about three tiles for each of 128 ranks.
_TILE_DEGREES = (12, 36)
_DEGREES_OF_ONE_CHANNEL = 130
_TILE_VALUES = 40_000  # cells × channels
_SIDES = (3, 32)
_MOST_COUNTED = 50_000  # profiles
_BEYOND_KM = 300.0  # how far a region's windows reach past its edge, on the whole


def points_about(lattice: Lattice, grid: Grid, tile: Tile, cells: np.ndarray, margin: int = 0) -> np.ndarray:
    """The points that have a say anywhere in some `cells` of a tile, or within `margin` cells of them."""
    cells = maximum_filter(np.pad(cells, margin), 2 * margin + 1)
    in_cell = math.ceil(2 * grid.step * KM_PER_DEGREE / lattice.north_km)
    rows, columns = np.nonzero(cells)
    points = [np.empty(0, np.int64)]
    for north in np.linspace(0, 1, in_cell + 1):
        lat = np.clip(grid.south + (tile.row - margin + rows + north) * grid.step, -90, 90)
        lon = grid.west + (tile.column - margin + columns + np.linspace(0, 1, in_cell + 1)[:, None]) * grid.step
        corners, weights = lattice.corners(np.tile(lat, len(lon)), lon.ravel())
        points.append(np.unique(corners[weights > 0]))
    return np.unique(np.concatenate(points))


def patch_of(lattice: Lattice, points: np.ndarray) -> np.ndarray:
    lat, lon = lattice.position(points)
    degrees = _PATCH * lattice.north_km / KM_PER_DEGREE
    row = (lat + 90 + 1e-6) // degrees
    width = degrees / np.maximum(np.cos(np.radians((row + 0.5) * degrees - 90)), 0.1)
    return (row * 10_000 + (lon + 180) // width).astype(np.int64)


def tile_side(grid: Grid, channels: int) -> int:
    degrees = np.clip(_DEGREES_OF_ONE_CHANNEL / math.sqrt(channels), *_TILE_DEGREES)
    return int(np.clip(min(degrees // grid.step, math.isqrt(_TILE_VALUES // channels)), *_SIDES))


def node_seconds(settings: Settings, n_obs: np.ndarray) -> np.ndarray:
    """To fit a node, on a typical core."""
    return (0.004 + 2e-5 * n_obs) * (1 + len(settings.bands)) + (2e-4 + 7e-7 * n_obs) * settings.n_channels


def region_rows(points: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """About how many of the profiles at some places each region samples, which its time follows."""
    stride = len(lat) // _MOST_COUNTED + 1
    lat = lat[::stride]
    lon = lon[::stride]
    km_east = KM_PER_DEGREE * np.cos(np.radians(lat))
    rows = []
    for centre_lat, centre_lon in zip(*REGIONS.position(points), strict=True):
        north = (lat - centre_lat) * KM_PER_DEGREE
        east = wrap(lon - centre_lon) * km_east
        inside = np.hypot(north / regions.NORTH_KM, east / regions.EAST_KM) <= 1
        reached = np.hypot(north / (regions.NORTH_KM + _BEYOND_KM), east / (regions.EAST_KM + _BEYOND_KM)) <= 1
        rows.append(min(stride * reached.sum() * inside.any(), regions.ROWS))
    return np.array(rows)


class Survey(NamedTuple):
    """`points` are those of the lattice of nodes that are to be fitted, with about `n_obs` profiles in each window."""

    points: np.ndarray
    n_obs: np.ndarray

    @classmethod
    def of(cls, settings: Settings, grid: Grid, is_open: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> "Survey":
        """For the cells that are open, and profiles at some places."""
        lattice = node_lattice(settings.window.reach_km)
        points = points_about(lattice, grid, grid.whole, maximum_filter(is_open, 3))  # as far as `predict` goes
        if not len(lat) or not len(points):
            return cls(points[:0], np.empty(0))
        places = Places(lat, lon)
        where = lattice.position(points)
        n_obs = places.count(Window(settings.window.reach_km), *where)
        widest = n_obs.copy()  # it matters only where a window has too few
        sparse = n_obs < max(settings.min_obs, settings.grow_to or 0)
        widest[sparse] = places.count(Window(settings.widest_km + lattice.north_km), where[0][sparse], where[1][sparse])
        enough = widest >= settings.min_obs
        return cls(points[enough], np.maximum(n_obs, np.minimum(widest, settings.grow_to or 0))[enough])

    def variables(self) -> Variables:
        return {name: (("point",), values.astype(float)) for name, values in self._asdict().items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Survey":
        return cls(arrays.get("points", np.empty(0)).astype(np.int64), arrays.get("n_obs", np.empty(0)))

    def patches(self, settings: Settings) -> dict[int, "Survey"]:
        patch = patch_of(node_lattice(settings.window.reach_km), self.points)
        return {one: Survey(self.points[patch == one], self.n_obs[patch == one]) for one in np.unique(patch).tolist()}

    def regions(self, settings: Settings) -> list[int]:
        """Those that have a say wherever one of these nodes may stand."""
        lattice = node_lattice(settings.window.reach_km)
        lat, lon = lattice.position(self.points)
        north = ASIDE * lattice.north_km / KM_PER_DEGREE
        east = np.minimum(north / np.maximum(np.cos(np.radians(lat)), 1e-3), 180)
        points = [np.empty(0, np.int64)]
        for up, right in np.ndindex(3, 3):
            corners, weights = REGIONS.corners(np.clip(lat + (up - 1) * north, -90, 90), lon + (right - 1) * east)
            points.append(corners[weights > 0])
        return [*np.unique(np.concatenate(points)).tolist()]
