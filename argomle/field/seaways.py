"""How far it is by sea from one place to many.

Whatever is in sight of the centre lies at its great-circle distance. The rest is reached over a graph of waypoints.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from argomle.field import sea_graph
from argomle.field.sea_mask import (
    COLUMNS,
    ISLET,
    MARGIN_KM,
    NODE_KM,
    OPEN,
    PER_DEGREE,
    POND,
    ROWS,
    UNKNOWN,
    SeaFloor,
    nearest_open,
    node_of,
    place_of,
)
from argomle.field.sea_sight import horizon_of, polar, ranges
from argomle.field.sphere import EARTH_RADIUS_KM, KM_PER_DEGREE, frame, unit_vectors

_TO_WAYPOINT_KM = 80.0  # no node is further from its waypoint
_STORED = {
    "corner": ("i4", ("two",)),
    "kind": ("i1", ("row", "column")),
    "step": ("i1", ("two", "row", "column")),
    "coast": ("f8", ("side", "two", "three")),
    "waypoints": ("i4", ("waypoint",)),
    "leg_starts": ("i4", ("waypoint_and_end",)),
    "leg_ends": ("i4", ("leg",)),
    "leg_km": ("f4", ("leg",)),
}


@dataclass(frozen=True, eq=False)
class Seaways:
    """The open water at one pressure, and the lengths of paths through it. Make one with `Seaways.build`.

    Examples
    --------
    A wall along 1°E, from 3°S to 3°N, stands between the centre and the second place.

    >>> floor = SeaFloor.around(np.zeros(1), np.zeros(1), 1000, is_land=lambda y, x: (abs(x - 1) < 0.2) & (abs(y) < 3))
    >>> sea = Seaways.build(floor)
    >>> sea.distances(0, 0, np.array([0.0, 0.0]), np.array([-2.0, 2.0]), 500).round(1).tolist()
    [222.4, inf]
    >>> sea.is_closed(np.array([0.0, 0.0]), np.array([0.0, 1.0])).tolist()
    [False, True]
    """

    corner: np.ndarray  # the lattice row and column of kind[0, 0]
    kind: np.ndarray  # (rows, columns) int8, as in sea_mask
    step: np.ndarray  # (2, rows, columns) int8: from an open node to its waypoint, from a closed one to open water
    coast: np.ndarray  # (sides, 2, 3), from sea_graph.coast
    waypoints: np.ndarray  # their flat indices in the whole lattice, rising
    leg_starts: np.ndarray  # the graph of waypoints, in compressed rows
    leg_ends: np.ndarray
    leg_km: np.ndarray

    @classmethod
    def build(cls, floor: SeaFloor, pressure: float = 0.0) -> "Seaways":
        """The ways through the water that reaches down to `pressure` dbar."""
        kind = floor.kinds(pressure)
        afloat = kind >= ISLET
        coast = sea_graph.coast(afloat, floor.first_row)
        owner, nodes = sea_graph.waypoints(afloat, floor.first_row)
        graph = sea_graph.legs(afloat, floor.first_row, owner, nodes, coast)
        target = np.where(afloat, owner, nearest_open(kind, floor.first_row))
        north = target // COLUMNS - np.arange(len(kind), dtype=np.int32)[:, None]
        east = (target - np.arange(COLUMNS, dtype=np.int32) + COLUMNS // 2) % COLUMNS - COLUMNS // 2
        step = np.array([north.astype(np.int8), east.astype(np.int8)]) * (target >= 0)
        nodes += floor.first_row * COLUMNS
        return cls(np.array([floor.first_row, 0]), kind, step, coast, nodes, graph.indptr, graph.indices, graph.data)

    def to_variables(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Each array with the names of its dimensions, as a checkpoint takes them."""
        return {name: (dims, getattr(self, name).astype(dtype, copy=False)) for name, (dtype, dims) in _STORED.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Seaways":
        """From the arrays of a checkpoint, which leaves out those that are empty."""
        empty = {name: np.zeros((0, 2, 3)[: len(dims)], dtype) for name, (dtype, dims) in _STORED.items()}
        return cls(**{name: arrays.get(name, empty[name]) for name in _STORED})

    def near(self, lat: np.ndarray, lon: np.ndarray, km: float) -> "Seaways":
        """A small copy that gives the same paths of up to `km` from these places, such as the cells of one tile."""
        places = unit_vectors(np.ravel(lat), np.ravel(lon))
        first = np.argmax(places @ places.sum(axis=0))
        middle, middle_lat, middle_lon = places[first], float(np.ravel(lat)[first]), float(np.ravel(lon)[first])
        km += _km(places, middle).max() + MARGIN_KM
        degrees = km / KM_PER_DEGREE + 1
        rows = np.arange(len(self.kind))
        rows = rows[np.abs(place_of(rows + self.corner[0], rows)[0] - middle_lat) <= degrees]
        west, width = int(self.corner[1]), self.kind.shape[1]
        if abs(middle_lat) + degrees < 90 and width == COLUMNS:
            half = math.degrees(math.asin(math.sin(math.radians(degrees)) / math.cos(math.radians(middle_lat))))
            west, width = math.floor((middle_lon - half + 180) * PER_DEGREE), math.ceil(2 * half * PER_DEGREE)
        columns = (west - self.corner[1] + np.arange(width)) % COLUMNS
        kept = self._waypoints_within(middle, km)
        graph = sparse.csr_array((self.leg_km, self.leg_ends, self.leg_starts), shape=(len(self.waypoints),) * 2)
        graph = graph[kept][:, kept]
        return Seaways(
            np.array([self.corner[0] + rows[0], west % COLUMNS]),
            self.kind[rows[:, None], columns],
            np.ascontiguousarray(self.step[:, rows[:, None], columns]),
            self._coast_within(middle, km),
            self.waypoints[kept],
            graph.indptr,
            graph.indices,
            graph.data,
        )

    def is_closed(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Whether each place, in degrees, has only land or too shallow water at the four nodes around it."""
        lat, lon, half = np.asarray(lat, float), np.asarray(lon, float), 0.499 / PER_DEGREE
        around = [self._look_up(*node_of(lat + i, lon + j))[0] for i in (-half, half) for j in (-half, half)]
        return np.asarray(~np.isin(around, (OPEN, POND)).any(axis=0))

    def is_stranded(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Whether each place is too far from open water to join it, so that no path leads there."""
        kind, north, east = self._look_up(*node_of(np.asarray(lat, float), np.asarray(lon, float)))
        return (kind < ISLET) & (north == 0) & (east == 0)

    def is_open_within(self, lat0: float, lon0: float, km: float) -> bool:
        """Whether nothing within `km` of a place is in the way, so that all distances are great-circle ones."""
        afloat = self._look_up(*node_of(np.array([lat0]), np.array([lon0])))[0][0] >= ISLET
        return bool(afloat) and not len(self._coast_within(frame(lat0, lon0)[2], km))

    def distances(
        self,
        lat0: float,
        lon0: float,
        lat: np.ndarray,
        lon: np.ndarray,
        limit_km: float,
        vectors: np.ndarray | None = None,
    ) -> np.ndarray:
        """The length of the shortest path by sea from a centre to each of n places.

        Parameters
        ----------
        lat0, lon0 : the centre, in degrees.
        lat, lon : (n,) degrees, in any convention of longitude.
        limit_km : the longest path of interest.
        vectors : (n, 3) `unit_vectors(lat, lon)`, which saves time if they are at hand.

        Returns
        -------
        (n,) km, and inf beyond the limit. It is the great-circle distance where the straight path is open, and never
        less. A place on a closed node takes the detour of the open water that it joins.
        """
        lat, lon = np.asarray(lat, float), np.asarray(lon, float)
        vectors = unit_vectors(lat, lon) if vectors is None else vectors
        km = _km(vectors, frame(lat0, lon0)[2])
        inside = np.flatnonzero(km <= limit_km)
        if len(inside) and not self.is_open_within(lat0, lon0, km[inside].max()):
            spare = limit_km - km[inside]
            km[inside] += self._detours(lat0, lon0, lat[inside], lon[inside], vectors.take(inside, axis=0), spare)
        km[km > limit_km] = np.inf
        return km

    def _detours(
        self, lat0: float, lon0: float, lat: np.ndarray, lon: np.ndarray, vectors: np.ndarray, spare: np.ndarray
    ) -> np.ndarray:
        """The km by which each path is longer than the great circle. It may be inf where that is more than `spare`."""
        row, column, moved, waypoint = self._join(np.append(lat, lat0), np.append(lon, lon0))
        if waypoint[-1] < 0:
            return np.full(len(lat), np.inf)
        # The centres of cells often lie on the very edge of a square, from where a coast would have no direction.
        node_lat, node_lon = place_of(row[-1], column[-1])
        off = np.clip([lat0 - node_lat, (lon0 - node_lon + 180) % 360 - 180], -0.499 / PER_DEGREE, 0.499 / PER_DEGREE)
        axes = frame(*(np.array([node_lat, node_lon]) + off * ~moved[-1]))
        home, waypoint, moved = waypoint[-1], waypoint[:-1], np.flatnonzero(moved[:-1])
        vectors[moved] = unit_vectors(*place_of(row[moved], column[moved]))

        straight, bearing = polar(vectors, axes)
        reach = (straight + spare).max() + _TO_WAYPOINT_KM
        horizon = horizon_of(self._coast_within(axes[2], reach), axes)
        detour = np.where(waypoint < 0, np.inf, 0.0)
        hidden = np.flatnonzero((straight > horizon[bearing]) & (waypoint >= 0))
        if len(hidden):
            reach = (straight + spare)[hidden].max() + _TO_WAYPOINT_KM
            path = self._paths(axes, horizon, reach, home, waypoint[hidden], vectors[hidden])
            detour[hidden] = np.where(path > straight[hidden] + 1e-3, path - straight[hidden], 0)
        return detour

    def _paths(
        self, axes: np.ndarray, horizon: np.ndarray, km: float, home: int, waypoint: np.ndarray, vectors: np.ndarray
    ) -> np.ndarray:
        """The km to places out of sight, given their waypoints and the centre's, `home`; 0 if theirs is in sight."""
        kept = self._waypoints_within(axes[2], km)
        nodes, places, count = self.waypoints[kept], self._vectors.take(kept, axis=0), len(kept)
        straight, bearing = polar(places, axes)
        seen = (straight <= horizon[bearing]) | (nodes == home)
        own = np.minimum(np.searchsorted(nodes, waypoint), count - 1)
        path = np.where(seen[own] & (nodes[own] == waypoint), 0, np.inf)
        if not path.any():
            return path

        # A path runs straight to the edge of what is seen, so only the waypoints there and beyond need their legs.
        centre, outside = count, count + 1
        number = np.full(len(self.waypoints), outside, np.int32)
        number[kept] = np.arange(count)
        needed = np.append(~seen, [False, False])
        needed[number.take(self.leg_ends.take(self._legs_from(kept[~seen])))] = True
        needed = needed[:count]
        legs, first = self._legs_from(kept[needed]), np.flatnonzero(needed & seen).astype(np.int32)
        counts = (self.leg_starts[kept + 1] - self.leg_starts[kept]) * needed
        graph = sparse.csr_array(
            (
                np.concatenate([self.leg_km.take(legs), straight[first] + 1e-9]),
                np.concatenate([number.take(self.leg_ends.take(legs)), first]),
                np.cumsum(np.concatenate([[0], counts, [len(first), 0]]), dtype=np.int32),
            ),
            shape=(count + 2, count + 2),
        )
        length, before = dijkstra(graph, indices=centre, limit=km, return_predecessors=True)
        reached = np.flatnonzero((nodes[own] == waypoint) & ~seen[own] & (before[own] >= 0))
        # The last leg goes to the place itself, and not to its waypoint.
        turn = before[own[reached]]
        path[reached] = length[turn] + _km(vectors.take(reached, axis=0), places.take(turn, axis=0))
        return path

    def _legs_from(self, waypoints: np.ndarray) -> np.ndarray:
        starts = self.leg_starts[waypoints]
        return ranges(starts, self.leg_starts[waypoints + 1] - starts)

    def _look_up(self, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kind of each node, and its step north and east."""
        height, width = self.kind.shape
        row, column = row - self.corner[0], (column - self.corner[1]) % COLUMNS
        held = (row >= 0) & (row < height) & (column < width)
        flat = (row * width + column) * held
        north, east = self.step.reshape(2, -1).take(flat, axis=1) * held
        return np.where(held, self.kind.take(flat), UNKNOWN), north, east

    def _join(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The row and column of each place's open node, whether that is not its own, and its waypoint or −1."""
        row, column = node_of(lat, lon)
        kind, north, east = self._look_up(row, column)
        if (moved := kind < ISLET).any():
            row, column = row + north * moved, (column + east * moved) % COLUMNS
            kind[moved], north[moved], east[moved] = self._look_up(row[moved], column[moved])
        return row, column, moved, np.where(kind < ISLET, -1, (row + north) * COLUMNS + (column + east) % COLUMNS)

    def _coast_within(self, centre: np.ndarray, km: float) -> np.ndarray:
        first, last = np.searchsorted(self._coast_rows, _rows_within(centre, km + NODE_KM))
        band = self.coast[first:last]
        return band.compress(band[:, 0] @ centre >= _cosine(km + NODE_KM), axis=0)

    def _waypoints_within(self, centre: np.ndarray, km: float) -> np.ndarray:
        first, last = np.searchsorted(self.waypoints, _rows_within(centre, km) * COLUMNS)
        return first + np.flatnonzero(self._vectors[first:last] @ centre >= _cosine(km))

    @cached_property
    def _coast_rows(self) -> np.ndarray:
        return np.rint((np.degrees(np.arcsin(self.coast[:, 0, 2])) + 90) * PER_DEGREE).astype(np.int32)

    @cached_property
    def _vectors(self) -> np.ndarray:
        return sea_graph.node_vectors(self.waypoints)


def _cosine(km: float) -> float:
    return math.cos(min(km / EARTH_RADIUS_KM, math.pi))


def _rows_within(centre: np.ndarray, km: float) -> np.ndarray:
    """The first lattice row within `km` of a unit vector, and one past the last, with a row to spare."""
    row, rows = (math.degrees(math.asin(centre[2])) + 90) * PER_DEGREE, min(km / NODE_KM, ROWS)
    return np.array([row - rows - 2, row + rows + 2], np.int32)


def _km(vectors: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Great-circle distances between unit vectors."""
    steps = vectors - others
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(np.sqrt(np.einsum("ij,ij->i", steps, steps)) / 2, 1))
