"""Fixed lattices on the globe, and smooth weights between their points. They depend on no data and no grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from argomle.field.seaways import Seaways
from argomle.field.sphere import KM_PER_DEGREE, project, unit_vectors

_ROW = 2**20  # a point's number is its row times this, plus its column
ASIDE = 0.4  # how far from its point a node may stand, in spacings along each axis
_CANDIDATES = np.linspace(-ASIDE, ASIDE, 5)


def smooth_step(x: np.ndarray) -> np.ndarray:
    """From 0 at x ≤ 0 to 1 at x ≥ 1, level at both ends."""
    x = np.clip(x, 0, 1)
    return x * x * (3 - 2 * x)


class Shares(NamedTuple):
    """The places in which one point of a lattice has a say, and its weight at each."""

    point: int
    places: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Lattice:
    """Rows of latitude, each with as many points as fit round the globe. One row lies on the equator."""

    north_km: float
    east_km: float

    @property
    def _rows_to_pole(self) -> int:
        return max(1, round(90 * KM_PER_DEGREE / self.north_km))

    def _latitude(self, row: np.ndarray) -> np.ndarray:
        return 90 * (row / self._rows_to_pole - 1)

    def _columns(self, row: np.ndarray) -> np.ndarray:
        round_km = 360 * KM_PER_DEGREE * np.cos(np.radians(self._latitude(row)))
        return np.maximum(np.rint(round_km / self.east_km), 1).astype(np.int64)

    def position(self, point: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        row, column = np.divmod(point, _ROW)
        return self._latitude(row), 360 * column / self._columns(row) - 180

    def corners(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The four points about each place and their weights, both (place, 4). The weights have no kinks."""
        north = (np.asarray(lat) / 90 + 1) * self._rows_to_pole
        lower = np.minimum(north.astype(np.int64), 2 * self._rows_to_pole - 1)
        upper_weight = smooth_step(north - lower)
        points = []
        weights = []
        for row, row_weight in ((lower, 1 - upper_weight), (lower + 1, upper_weight)):
            count = self._columns(row)
            east = (np.asarray(lon) + 180) % 360 / 360 * count
            western = east.astype(np.int64)
            eastern_weight = np.where(count > 1, smooth_step(east - western), 0)
            points += [row * _ROW + western % count, row * _ROW + (western + 1) % count]
            weights += [row_weight * (1 - eastern_weight), row_weight * eastern_weight]
        return np.stack(points, axis=-1), np.stack(weights, axis=-1)

    def nearest(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """The point that has most weight at each place."""
        points, weights = self.corners(lat, lon)
        return points[np.arange(len(points)), weights.argmax(axis=1)]

    def shares(self, lat: np.ndarray, lon: np.ndarray) -> list[Shares]:
        """The same by point, in rising order."""
        points, weights = (array.ravel() for array in self.corners(lat, lon))
        order = np.flatnonzero(weights > 0)
        order = order[np.argsort(points[order], kind="stable")]
        runs = np.split(order, np.flatnonzero(np.diff(points[order])) + 1)
        return [Shares(int(points[run[0]]), run // 4, weights[run]) for run in runs if len(run)]

    def anchors(self, point: int, seas: Sequence[Seaways]) -> list[tuple[float, float]]:
        """Where the nodes of a point stand: in each body of water near it, such as on both sides of an isthmus.

        `seas` go from shallow to deep, and deep water is preferred.
        """
        lat, lon = map(float, self.position(point))
        if not seas or seas[-1].is_open_within(lat, lon, self.north_km):
            return [(lat, lon)]
        north, east = (axis.ravel() for axis in np.meshgrid(_CANDIDATES, _CANDIDATES))
        places_lat = np.clip(lat + north * 90 / self._rows_to_pole, -90, 90)
        places_lon = lon + east * 360 / self._columns(np.asarray(point // _ROW))
        closed = np.array([sea.is_closed(places_lat, places_lon) for sea in seas])
        left = np.lexsort((np.hypot(north, east), closed.sum(axis=0)))
        left = left[~closed[0, left] & ~seas[0].is_stranded(places_lat[left], places_lon[left])]
        anchors = []
        while len(left):
            anchors.append((float(places_lat[left[0]]), float(places_lon[left[0]])))
            left = left[1:]
            left = left[self.reach(*anchors[-1], places_lat[left], places_lon[left], seas[0]) < 0.5]
        return anchors

    def reach(self, lat0: float, lon0: float, lat: np.ndarray, lon: np.ndarray, sea: Seaways) -> np.ndarray:
        """1 where the way from a node is straight, falling to 0 where the detour by sea is two spacings."""
        straight = np.hypot(*project(unit_vectors(lat, lon), lat0, lon0))
        longest_detour = 2 * self.north_km
        by_sea = sea.distances(lat0, lon0, lat, lon, straight.max(initial=0) + longest_detour)
        return smooth_step(1 - (by_sea - straight) / longest_detour)


_NODE_SPACING = 2 / 3  # window radii
_WIDEST_SPACING_KM = 1000.0


def node_lattice(radius_km: float) -> Lattice:
    spacing = min(_NODE_SPACING * radius_km, _WIDEST_SPACING_KM)
    return Lattice(spacing, spacing)


REGIONS = Lattice(12 * KM_PER_DEGREE, 24 * KM_PER_DEGREE)  # the ocean's regimes reach further east and west
