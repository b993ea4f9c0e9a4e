"""Which nodes of a fixed 0.1° lattice are open water at a given pressure."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from argomle.field import land
from argomle.field.sphere import KM_PER_DEGREE, chord, unit_vectors

# Rows count north from 90°S and columns east from 180°W. A node stands for the 0.1° square of which it is the middle.
PER_DEGREE = 10
ROWS, COLUMNS = 180 * PER_DEGREE, 360 * PER_DEGREE
NODE_KM = KM_PER_DEGREE / PER_DEGREE
SMALL_KM = 200.0  # an island or a pond no longer and no wider than this
MARGIN_KM = 800.0  # how far beyond a path the mask can still bear on its length

# A path may cross OPEN and ISLET nodes. A cell may be mapped on OPEN and POND nodes.
# An ISLET is a small island or seamount, or the shallow bank of a channel that is narrower than the lattice.
UNKNOWN, LAND, SHOAL, POND, ISLET, OPEN = range(6)

_BOX = 2 * PER_DEGREE  # regions are made of boxes with this many nodes on a side
_BOX_DIAGONAL_KM = 1.42 * _BOX * NODE_KM
_UNSURVEYED, _DRY, _BOTTOMLESS = -2, -1, np.iinfo(np.int16).max
_STEPS_OVER_SHOALS, _STEPS_OVER_LAND = 20, 10


def node_of(lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of the node nearest to each place, given in degrees."""
    row = np.minimum(((lat + 90) * PER_DEGREE).astype(np.intp), ROWS - 1)
    return row, np.floor((lon + 180) * PER_DEGREE).astype(np.intp) % COLUMNS


def place_of(row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The latitude and longitude of nodes, in degrees."""
    return (row + 0.5) / PER_DEGREE - 90, (column + 0.5) / PER_DEGREE - 180


def nodes_near(lat: np.ndarray, lon: np.ndarray, km: float) -> tuple[int, np.ndarray]:
    """A first row, and from there on a mask (rows, COLUMNS) that holds every node within `km` of any place."""
    taken = np.zeros((ROWS // _BOX, COLUMNS // _BOX), bool)
    row, column = node_of(np.ravel(lat), np.ravel(lon))
    taken[row // _BOX, column // _BOX] = True
    middles = unit_vectors(*place_of(*(np.indices(taken.shape) * _BOX + (_BOX - 1) / 2)))
    boxes = np.isfinite(KDTree(middles[taken]).query(middles, distance_upper_bound=chord(km + _BOX_DIAGONAL_KM))[0])
    first, last = np.flatnonzero(boxes.any(axis=1))[[0, -1]]
    return int(first) * _BOX, boxes[first : last + 1].repeat(_BOX, axis=0).repeat(_BOX, axis=1)


@dataclass(frozen=True)
class SeaFloor:
    """Land, and the pressure at the sea floor, on a band of the lattice. One serves every level of a run.

    Attributes
    ----------
    first_row : the lattice row at which the band begins.
    dbar : (rows, 3600) int16. Land is −1, what lies outside the region −2, and water of unknown depth 32767.
    deepest : the same for the deepest point near each node, which tells whether a path can pass.
    """

    first_row: int
    dbar: np.ndarray
    deepest: np.ndarray

    @classmethod
    def around(
        cls,
        lat: np.ndarray,
        lon: np.ndarray,
        km: float,
        bathymetry: Callable[[int, np.ndarray], np.ndarray] | None = None,
        is_land: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    ) -> "SeaFloor":
        """All that bears on paths of up to `km` from the given places. A larger region gives the same paths.

        Parameters
        ----------
        lat, lon : every place from which paths will start, in degrees, of any one shape.
        km : the longest path that will be asked for.
        bathymetry : given a first row and a mask of nodes, gives `dbar` and `deepest` stacked, NaN where unknown.
        is_land : stands in for the GSHHG shoreline.

        Examples
        --------
        >>> floor = SeaFloor.around(np.zeros(1), np.zeros(1), 100, is_land=lambda lat, lon: lon > 1)
        >>> floor.dbar[900 - floor.first_row, [1800, 1820, 0]].tolist()
        [32767, -1, -2]
        """
        first_row, wanted = nodes_near(lat, lon, km + MARGIN_KM)
        row, column = np.nonzero(wanted)
        dbar = np.full(wanted.shape, _UNSURVEYED, np.int16)
        dbar[wanted] = np.where((is_land or land.is_land)(*place_of(row + first_row, column)), _DRY, _BOTTOMLESS)
        if bathymetry is None:
            return cls(first_row, dbar, dbar)
        found = bathymetry(first_row, dbar > 0)
        floor = np.where((dbar > 0) & np.isfinite(found), np.clip(found, 0, _BOTTOMLESS).round(), dbar)
        return cls(first_row, *floor.astype(np.int16))

    def kinds(self, pressure: float) -> np.ndarray:
        """What each node is at `pressure` dbar: UNKNOWN, LAND, SHOAL, POND, ISLET or OPEN."""
        kind = np.full(self.dbar.shape, SHOAL, np.int8)
        kind[self.deepest >= pressure] = OPEN
        kind[self.dbar == _DRY] = LAND
        kind[self.dbar == _UNSURVEYED] = UNKNOWN
        # Land that touches at a corner is joined, and water is not: no path slips between the two.
        ponds = _small(kind == OPEN, self.first_row, corners=False)
        kind[ponds] = POND
        islets = _small(kind != OPEN, self.first_row, corners=True) & (kind != UNKNOWN)
        kind[islets] = np.where(ponds[islets], OPEN, ISLET)
        shallow = self.dbar < pressure
        kind[shallow & (kind == OPEN)] = ISLET
        kind[shallow & (kind == POND)] = SHOAL
        return kind


def _small(mask: np.ndarray, first_row: int, corners: bool) -> np.ndarray:
    """The connected pieces of `mask` that measure at most SMALL_KM each way."""
    from scipy import ndimage

    overlap = 20 * PER_DEGREE  # so that a piece on the date line is seen whole
    padded = np.pad(mask, ((0, 0), (overlap, overlap)), mode="wrap")
    labels, count = ndimage.label(padded, np.ones((3, 3)) if corners else None)
    if not count:
        return mask
    south, north, west, east = np.array(
        [(rows.start, rows.stop, columns.start, columns.stop) for rows, columns in ndimage.find_objects(labels)]
    ).T
    width = (east - west) * np.cos(np.radians((first_row + (south + north) / 2) / PER_DEGREE - 90))
    small = (np.maximum(north - south, width) * NODE_KM <= SMALL_KM) & (east - west < overlap)
    return np.r_[False, small][labels[:, overlap:-overlap]]


def nearest_open(kind: np.ndarray, first_row: int) -> np.ndarray:
    """For each node of a band, the flat index of the open node that a float there joins, or −1.

    Open water spreads over the shoals first and only then onto land, so that it never comes across an isthmus.
    """
    source = np.where(kind >= ISLET, np.arange(kind.size, dtype=np.int32).reshape(kind.shape), -1)
    _spread(source, kind >= ISLET, (kind == SHOAL) | (kind == POND), _STEPS_OVER_SHOALS)
    lagoons = _small(kind > LAND, first_row, corners=False)
    wet = (source >= 0) | ((kind > LAND) & ~lagoons)
    _spread(source, wet, ~wet & (kind != UNKNOWN), _STEPS_OVER_LAND)
    return source


def _spread(values: np.ndarray, known: np.ndarray, free: np.ndarray, steps: int) -> None:
    """Copy `values` from the `known` nodes to the `free` ones, a node at a time."""
    beside = np.roll(free, 1, axis=1) | np.roll(free, -1, axis=1)
    beside[1:] |= free[:-1]
    beside[:-1] |= free[1:]
    front, flat, left = np.flatnonzero(known & beside), values.reshape(-1), free.flatten()
    for _ in range(steps):
        column, reached = front % COLUMNS, []
        east, west = (front - column + (column + shift) % COLUMNS for shift in (1, -1))
        for to in (east, west, front + COLUMNS, front - COLUMNS):
            new = (to >= 0) & (to < left.size) & left.take(to, mode="clip")
            flat[to[new]], left[to[new]] = flat[front[new]], False
            reached.append(to[new])
        front = np.concatenate(reached)
