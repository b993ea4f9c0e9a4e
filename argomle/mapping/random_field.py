"""Random fields on the sphere and in time, whose ranges vary from place to place.

A correlation function is written as a sum of Gaussians of several widths. Each Gaussian is white noise on a global
lattice, averaged with a bell that has the ranges of the place. So a value depends on its place, time and member alone,
and needs nothing of any other: processes agree without talking.

The lattices are nested. As a bell widens by a factor of two along an axis, every second node fades out, so every
value costs the same, and places with different ranges still share their noise.

A field can travel east. Its bells then lean: at each time of the lattice, they lie where the water was then.

A node's noise is a row of one small table, chosen by a hash of the node, so all the members come from one sparse
product. The rows that nodes happen to share change a variance by about 2%, up or down.

This file states the method in NumPy. The same sums are compiled in `gp/solvers/simd/bells.py`.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from argomle.gp.compiler import Bound, Unavailable
from argomle.gp.solvers.simd.arrays import aligned
from argomle.gp.solvers.simd.bell_arrays import (
    EAST,
    FINEST,
    MOST_NODES,
    NORTH,
    ROW_BITS,
    ROWS,
    SLICE,
    SPACING,
    TIME,
    WIDEST_DEGREES,
    Bells,
    Summing,
)

_WIDTHS = 2.0 ** np.arange(2, -5, -1)  # of the Gaussians, in ranges. Anything narrower counts as white.
# Where a bell is cut off, and by how much it is widened to make up for that. A rough field hides a nearer edge.
_SMOOTH = (3.0, 1.0)
_ROUGH = (2.35, 1.05)
_POINTS_AT_ONCE = 128
_ENTRIES_AT_ONCE = 2**16


class Mixture(NamedTuple):
    """Gaussians that add up to a correlation function. Width 0 is white noise."""

    widths: np.ndarray
    shares: np.ndarray  # of the variance: (part,), or (point, part)
    is_smooth: bool

    def blended(self, other: "Mixture", share: np.ndarray) -> "Mixture":
        """With a `share` (point,) of the other."""
        widths = np.union1d(self.widths, other.widths)[::-1]
        own_shares, other_shares = (one.shares @ (one.widths[:, None] == widths) for one in (self, other))
        shares = np.outer(1 - share, own_shares) + np.outer(share, other_shares)
        return Mixture(widths, shares, self.is_smooth or other.is_smooth)


@cache
def gaussian_mixture(correlation: Callable[[np.ndarray], np.ndarray]) -> Mixture:
    from scipy.optimize import nnls

    distances = np.geomspace(0.06, 12, 200)
    shares = nnls(np.exp(-0.5 * np.square(distances[:, None] / _WIDTHS)), correlation(distances))[0].round(4)
    shares = np.append(shares, max(1 - shares.sum(), 0))
    kept = shares > 5e-4
    return Mixture(np.append(_WIDTHS, 0)[kept], shares[kept] / shares[kept].sum(), not kept[-1])


def _mix(x: np.ndarray) -> np.ndarray:
    """SplitMix64's scrambling."""
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> np.uint64(31)


class _Nodes(NamedTuple):
    """Along one axis, (bell, node). Squares are of the distance in the bell's standard deviations."""

    distances: np.ndarray  # from the point, in its units
    weights: np.ndarray
    squares: np.ndarray
    hashes: np.ndarray


def _nodes(x: np.ndarray, widths: np.ndarray, axis: int, reach: float, keys: np.ndarray) -> _Nodes:
    """A bell of width 0 has one node, the point's own; and one of infinite width has one that all points share."""
    endless = np.isinf(widths)
    single = endless | (widths == 0)
    x = np.where(endless, 0, x)
    widest = WIDEST_DEGREES if axis == EAST else np.inf
    widths = np.clip(np.where(single, 0, widths), FINEST / SPACING, widest)[:, None]
    octave = np.maximum(np.log2(widths * (SPACING / FINEST)), 0)
    level = octave.astype(np.int64)
    step = np.ldexp(FINEST, level)
    x = x[:, None]
    first = np.where(single[:, None], np.rint(x / step), np.ceil((x - reach * widths) / step)).astype(np.int64)
    number = first + np.arange(1 if single.all() else MOST_NODES)
    squares = np.square((number * step - x) / widths, dtype=np.float32)
    squares[single, 0] = 0
    squares[single, 1:] = np.inf
    fading = np.cos(np.pi / 2 * (octave - level)).astype(np.float32)
    node = number << level & (2**30 - 1) if axis == EAST else number << level
    hashes = _mix((4 * node + axis).view(np.uint64) + keys[:, None]).astype(np.uint32)
    weights = np.exp(-0.5 * squares) * np.where(number & 1, fading, np.float32(1))
    return _Nodes(np.where(single[:, None], 0, number * step - x), weights, squares, hashes)


def _plain_sums(bells: Bells, table: np.ndarray) -> np.ndarray:
    """(point, member), from a `table` (row, member)."""
    from scipy.sparse import csr_array

    points, parts = bells.shares.shape
    (reach,) = bells.reach
    where = np.repeat(bells.where, parts, axis=0)
    widths = bells.widths.reshape(-1, 3)
    keys = bells.keys.ravel()
    north = _nodes(where[:, NORTH], widths[:, NORTH], NORTH, reach, keys)
    time = _nodes(where[:, TIME], widths[:, TIME], TIME, reach, keys)
    bell, k = np.nonzero(time.squares <= reach**2)
    carried = where[bell, EAST] + bells.speeds[bell // parts] * time.distances[bell, k]
    east = _nodes(carried, widths[bell, EAST], EAST, reach, keys[bell])
    left = np.float32(reach**2) - north.squares[bell, :, None] - east.squares[:, None]
    sheet, i, j = np.nonzero(time.squares[bell, k, None, None] <= left)
    bell = bell[sheet]
    k = k[sheet]
    weights = time.weights[bell, k] * north.weights[bell, i] * east.weights[sheet, j]
    weights *= np.sqrt(bells.shares.ravel() / np.bincount(bell, weights * weights))[bell]
    column = (north.hashes[bell, i] ^ east.hashes[sheet, j]) * np.uint32(0x85EBCA6B)
    rows = (time.hashes[bell, k] ^ column) * np.uint32(0x9E3779B1) >> np.uint32(32 - ROW_BITS)
    weights[rows >= ROWS] *= -1
    return csr_array((weights, (bell // parts, rows % ROWS)), shape=(points, ROWS)) @ table


def _compiled_sums(bells: Bells, slices: np.ndarray) -> np.ndarray:
    """The same, from the table in `slices`, and with their padding."""
    points = len(bells.where)
    summing = Summing(
        table=slices.reshape(-1, SLICE),
        field=np.empty((points, len(slices) * SLICE), np.float32),
        squares=np.empty((3, MOST_NODES), np.float32),
        fadings=np.empty((3, MOST_NODES), np.float32),
        hashes=np.empty((3, MOST_NODES), np.uint64),
        weights=np.empty((2, _ENTRIES_AT_ONCE), np.float32),
        rows=np.empty(_ENTRIES_AT_ONCE, np.int32),
        ends=np.empty(points, np.int64),
    )
    Bound("solvers.simd.bells.sum_bells", bells, summing)()
    return summing.field


class RandomFields:
    """Independent fields of variance 1, one for each `name` that is asked for, in each of some `members`.

    The table mixes independent streams by the `loadings`, whose squares add up to 1. So two of these that draw a field
    with the same ranges correlate by the dot product of their loadings.
    """

    def __init__(self, seed: int, members: range, loadings: Sequence[float] = (1.0,)) -> None:
        shape = len(loadings), ROWS
        mixture = np.array(loadings, np.float32)
        streams = (np.random.default_rng([seed, member]).standard_normal(shape, "f4") for member in members)
        self.seed = seed
        self._members = len(members)
        self._slices = aligned(np.float32, -(-len(members) // SLICE), ROWS, SLICE)
        self._slices[:] = 0
        for number, of_member in enumerate(streams):
            self._slices[number // SLICE, :, number % SLICE] = mixture @ of_member

    def correlated(
        self,
        name: int,
        correlation: Callable[[np.ndarray], np.ndarray],
        where: np.ndarray,
        ranges: np.ndarray,
        labels: np.ndarray | None = None,
    ) -> np.ndarray:
        """(n, members) at `where`, (n, 3) of latitude, longitude and days, with `ranges` (n, 3) in the same units.

        Along an axis of infinite range the field is constant, and along one of range 0 it is white. Points whose
        `labels` (n,) differ are independent.
        """
        return self.of_mixture(name, gaussian_mixture(correlation), where, ranges, labels)

    def white(self, name: int, where: np.ndarray, labels: np.ndarray | None = None) -> np.ndarray:
        """(n, members), independent between points that differ in place, time or label."""
        four_rows = Mixture(np.zeros(4), np.full(4, 0.25), False)  # one row each would repeat
        return self.of_mixture(name, four_rows, where, 0 * where, labels)

    def of_mixture(
        self,
        name: int,
        mixture: Mixture,
        where: np.ndarray,
        ranges: np.ndarray,
        labels: np.ndarray | None = None,
        speeds: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """As `correlated`. The field travels east at `speeds` (n,), in degrees a day."""
        count = len(where)
        parts = len(mixture.widths)
        names = _mix(((self.seed << 24) + (name << 8) + np.arange(1, parts + 1)).astype(np.uint64))
        labels = (np.zeros(count) if labels is None else labels).astype(np.int64).view(np.uint64)
        reach, widening = _SMOOTH if mixture.is_smooth else _ROUGH
        endless = np.isinf(ranges[:, None])
        widths = np.where(endless, 0, ranges[:, None]) * (mixture.widths * widening / math.sqrt(2))[:, None]
        where = np.array(where, float, order="C")
        where[:, EAST] %= 360
        bells = Bells(
            where,
            np.zeros(count) + speeds,
            np.ascontiguousarray(np.where(endless, np.inf, widths)),
            np.zeros((count, parts)) + mixture.shares,
            _mix(labels[:, None] + names),
            np.array([reach]),
        )
        try:
            return _compiled_sums(bells, self._slices)[:, : self._members]
        except Unavailable:
            table = np.hstack([*self._slices])[:, : self._members]
        field = np.empty((count, self._members), np.float32)
        for first in range(0, count, _POINTS_AT_ONCE):
            rows = slice(first, first + _POINTS_AT_ONCE)
            field[rows] = _plain_sums(Bells._make([*(array[rows] for array in bells[:-1]), bells.reach]), table)
        return field
