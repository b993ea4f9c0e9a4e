"""Random fields on the sphere and in time, whose ranges vary from place to place.

A correlation function is written as a sum of Gaussians of several widths. Each Gaussian is white noise on a global
lattice, averaged with a bell that has the ranges of the place. So a value depends on its place, time and member alone,
and needs nothing of any other: processes agree without talking.

The lattices are nested. As a bell widens by a factor of two along an axis, every second node fades out, so every
value costs the same, and places with different ranges still share their noise.

A node's noise is a row of one small table, chosen by a hash of the node, so all the members come from one sparse
product. The rows that nodes happen to share change a variance by about 2%, up or down.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

_ROW_BITS = 13  # the table has 4,096 rows, and their negatives
_WIDTHS = 2.0 ** np.arange(2, -5, -1)  # of the Gaussians, in ranges. Anything narrower counts as white.
_SPACING = 1.35  # the widest step between nodes, in a bell's standard deviations
# Where a bell is cut off, and by how much it is widened to make up for that. A rough field hides a nearer edge.
_SMOOTH = (3.0, 1.0)
_ROUGH = (2.35, 1.05)
_FINEST = 360 / 2**30  # degrees or days. Every lattice then closes round the globe.
_WIDEST_DEGREES = 55.0  # of longitude, or a bell would meet itself
_POINTS_AT_ONCE = 128


@cache
def gaussian_mixture(correlation: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Widths, and shares of the variance, of Gaussians that add up to `correlation`. Width 0 is white noise."""
    from scipy.optimize import nnls

    distances = np.geomspace(0.06, 12, 200)
    shares = nnls(np.exp(-0.5 * np.square(distances[:, None] / _WIDTHS)), correlation(distances))[0].round(4)
    shares = np.append(shares, max(1 - shares.sum(), 0))
    kept = shares > 5e-4
    return np.append(_WIDTHS, 0)[kept], shares[kept] / shares[kept].sum()


def _mix(x: np.ndarray) -> np.ndarray:
    """SplitMix64's scrambling."""
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> np.uint64(31)


class _Nodes(NamedTuple):
    """Along one axis, (bell, node). Squares are of the distance in the bell's standard deviations."""

    weights: np.ndarray
    squares: np.ndarray
    hashes: np.ndarray


def _nodes(x: np.ndarray, widths: np.ndarray, axis: int, reach: float, keys: np.ndarray) -> _Nodes:
    """A bell of width 0 has one node, the point's own; and one of infinite width has one that all points share."""
    endless = np.isinf(widths)
    single = endless | (widths == 0)
    x = np.where(endless, 0, x)
    widest = _WIDEST_DEGREES if axis == 1 else np.inf
    widths = np.clip(np.where(single, 0, widths), _FINEST / _SPACING, widest)[:, None]
    octave = np.maximum(np.log2(widths * (_SPACING / _FINEST)), 0)
    level = octave.astype(np.int64)
    step = np.ldexp(_FINEST, level)
    x = x[:, None]
    first = np.where(single[:, None], np.rint(x / step), np.ceil((x - reach * widths) / step)).astype(np.int64)
    number = first + np.arange(1 if single.all() else math.ceil(4 * reach / _SPACING))
    squares = np.square((number * step - x) / widths, dtype=np.float32)
    squares[single, 0] = 0
    squares[single, 1:] = np.inf
    fading = np.cos(np.pi / 2 * (octave - level)).astype(np.float32)
    node = number << level & (2**30 - 1) if axis == 1 else number << level
    hashes = _mix((4 * node + axis).view(np.uint64) + keys[:, None]).astype(np.uint32)
    return _Nodes(np.exp(-0.5 * squares) * np.where(number & 1, fading, np.float32(1)), squares, hashes)


class RandomFields:
    """Independent fields of variance 1, one for each `name` that is asked for, in each of some `members`.

    The table mixes independent streams by the `loadings`, whose squares add up to 1. So two of these that draw a field
    with the same ranges correlate by the dot product of their loadings.
    """

    def __init__(self, seed: int, members: range, loadings: Sequence[float] = (1.0,)) -> None:
        shape = len(loadings), 2 ** (_ROW_BITS - 1)
        mixture = np.array(loadings, np.float32)
        streams = (np.random.default_rng([seed, member]).standard_normal(shape, "f4") for member in members)
        table = np.column_stack([mixture @ of_member for of_member in streams])
        self.seed = seed
        self.table = np.vstack([table, -table])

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
        return self._sum(name, *gaussian_mixture(correlation), where, ranges, labels)

    def white(self, name: int, where: np.ndarray, labels: np.ndarray | None = None) -> np.ndarray:
        """(n, members), independent between points that differ in place, time or label."""
        return self._sum(name, np.zeros(4), np.full(4, 0.25), where, 0 * where, labels)  # one row each would repeat

    def _sum(
        self,
        name: int,
        widths: np.ndarray,
        shares: np.ndarray,
        where: np.ndarray,
        ranges: np.ndarray,
        labels: np.ndarray | None,
    ) -> np.ndarray:
        field = np.empty((len(where), self.table.shape[1]), np.float32)
        parts = len(widths)
        names = _mix(((self.seed << 24) + (name << 8) + np.arange(1, parts + 1)).astype(np.uint64))
        labels = (np.zeros(len(where)) if labels is None else labels).astype(np.int64).view(np.uint64)
        reach, widening = _SMOOTH if widths[-1] else _ROUGH
        step = _POINTS_AT_ONCE * (1 if widths[0] else 32)
        widths = widths * widening / math.sqrt(2)
        for first in range(0, len(where), step):
            rows = slice(first, first + step)
            endless = np.isinf(ranges[rows, None])
            bells = np.where(endless, np.inf, np.where(endless, 0, ranges[rows, None]) * widths[:, None])
            place = np.repeat(where[rows], parts, axis=0)
            keys = _mix(labels[rows, None] + names).ravel()
            place[:, 1] %= 360
            north, east, time = (_nodes(place[:, i], bells[..., i].ravel(), i, reach, keys) for i in range(3))
            field[rows] = self._bells(north, east, time, reach, shares) @ self.table
        return field

    def _bells(self, north: _Nodes, east: _Nodes, time: _Nodes, reach: float, shares: np.ndarray) -> csr_array:
        """For each point, its weights on the table's rows. Each point has a bell for each of the `shares`."""
        left = np.float32(reach**2) - north.squares[:, :, None] - east.squares[:, None]
        bell, i, j = np.nonzero(left >= 0)
        inside = np.flatnonzero(time.squares[bell] <= left[bell, i, j][:, None])
        weights = (time.weights[bell] * (north.weights[bell, i] * east.weights[bell, j])[:, None]).take(inside)
        column = (north.hashes[bell, i] ^ east.hashes[bell, j]) * np.uint32(0x85EBCA6B)
        hashes = (time.hashes[bell] ^ column[:, None]).take(inside) * np.uint32(0x9E3779B1)
        edges = inside.searchsorted(bell.searchsorted(np.arange(len(left) + 1)) * time.squares.shape[1])
        scale = np.sqrt(np.resize(shares, len(left)) / np.add.reduceat(weights * weights, edges[:-1]))
        weights *= np.repeat(scale.astype(np.float32), np.diff(edges))
        rows = (hashes >> np.uint32(32 - _ROW_BITS)).view(np.int32)
        starts = edges[:: len(shares)].astype(np.int32)
        return csr_array((weights, rows, starts), shape=(len(starts) - 1, len(self.table)))
