"""The compiled `solvers.Factors`. This packs the arrays, and the loops are in `factoring`."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from argomle.gp.compiler import Bound
from argomle.gp.layout import Layout, widened
from argomle.gp.model import Model
from argomle.gp.sample import FLOAT
from argomle.gp.solvers import Texture
from argomle.gp.solvers.simd.arrays import PER_FLOAT, RATE, aligned, padded, triangle
from argomle.gp.solvers.simd.factor_arrays import (
    ALONG_FLOATS,
    CUBIC,
    LINEAR,
    SOLVE,
    UNWHITEN,
    VARIANCE,
    WHITEN,
    WHITEN_TARGETS,
    Adjoint,
    Blocks,
    Inverse,
    Sides,
)

# Single precision is trusted while a point's variance is at most so many times what the others leave of it, as a root
# mean square. A left-out error is then right to about 1e-4 of its size.
_MOST_STRAIN = 100.0
_LOOPS = "solvers.simd.factoring"


class _Packing(NamedTuple):
    """What no parameter changes."""

    points: np.ndarray  # (4, padded). Days count from the middle of their block, and floats from 0
    middles: np.ndarray  # of the blocks, in days
    table: np.ndarray
    first: np.ndarray
    factor_rows: int
    largest: int  # block, padded


_packings: WeakKeyDictionary[Layout, _Packing] = WeakKeyDictionary()


def _pack(layout: Layout) -> _Packing:
    rows = np.array([block.start for block in layout.blocks])
    sizes = np.diff(rows, append=layout.points.shape[1])
    wide = -(-sizes // 8) * 8
    starts = np.cumsum(wide) - wide
    triangles = wide * (wide // 8 + 1) // 2
    block = np.repeat(np.arange(len(rows)), wide)
    source = np.minimum(np.arange(len(block)) - starts[block], sizes[block] - 1) + rows[block]  # padded with the last
    days = layout.points[2]
    middles = (np.minimum.reduceat(days, rows) + np.maximum.reduceat(days, rows)) / 2
    points = layout.points[:, source]
    points[2] -= middles[block]
    _, first_of_float, which_float = np.unique(block + 1j * points[FLOAT], return_index=True, return_inverse=True)
    points[FLOAT] = which_float
    first_of_group = layout.group_starts[np.searchsorted(layout.group_starts, source, "right") - 1]
    first = np.array([first_of_float[which_float] - starts[block], first_of_group - rows[block]])
    table = np.column_stack([rows, sizes, starts, np.cumsum(triangles) - triangles])
    first_tiles = first.reshape(2, -1, 8).min(axis=2) // 8 * 8
    return _Packing(points, middles, table, first_tiles, int(triangles.sum()), int(wide.max()))


def _terms(model: Model, slots: np.ndarray, roughness: float) -> np.ndarray:
    polynomials = model._polynomials
    assert polynomials is not None
    by_term = np.exp(slots[:-2]).reshape(-1, 4)
    terms = np.empty((len(by_term), ALONG_FLOATS + 1))
    terms[:, :VARIANCE] = polynomials[:, [RATE]] / by_term[:, 1:]
    terms[:, VARIANCE] = by_term[:, 0]
    terms[:, LINEAR:] = polynomials[:, RATE + 1 : PER_FLOAT + 1]
    terms[0, LINEAR : CUBIC + 1] *= 1 - roughness
    return terms


class Factors:
    def __init__(self, model: Model, slots: np.ndarray, texture: Texture, layout: Layout, single: bool) -> None:
        if layout not in _packings:
            _packings[layout] = _pack(layout)
        self._packing = _packings[layout]
        self._texture = texture
        self._size = layout.points.shape[1]
        terms = _terms(model, slots, texture.roughness)
        white = np.exp(slots[-2:-1])
        if single and self._factorise(np.float32, terms, white) <= self._size * _MOST_STRAIN**2:
            return
        if not np.isfinite(self._factorise(np.float64, terms, white)):
            raise np.linalg.LinAlgError("the covariance matrix is singular")

    def _factorise(self, dtype: type, terms: np.ndarray, white: np.ndarray) -> float:
        packing = self._packing
        self.dtype = dtype
        scratch = aligned(dtype, packing.factor_rows + 2 * packing.largest, 8)
        column, distances = scratch[packing.factor_rows :].reshape(2, -1, 8)
        points = self._standing_still(packing.points)
        roots: np.ndarray = np.empty((1, points.shape[1]), dtype)
        self._blocks = Blocks(points, packing.table, packing.first, terms, white, scratch, roots, column, distances)
        return Bound(f"{_LOOPS}.factorise", self._blocks)()

    def _standing_still(self, points: np.ndarray) -> np.ndarray:
        still: np.ndarray = np.array(points, self.dtype, order="C")
        still[1] = points[1] - self._texture.drift * points[2]
        return still

    def _substitute(self, step: int, given: np.ndarray) -> np.ndarray:
        result: np.ndarray = np.empty((self._size, padded(given.shape[1])), self.dtype)
        Bound(f"{_LOOPS}.substitute", self._blocks, Sides(widened(given, self.dtype), result))(step)
        return result[:, : given.shape[1]]

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return self._substitute(WHITEN, values)

    def unwhiten(self, values: np.ndarray) -> np.ndarray:
        return self._substitute(UNWHITEN, values)

    def solve(self, values: np.ndarray) -> np.ndarray:
        return self._substitute(SOLVE, values)

    def whiten_targets(self, targets: np.ndarray) -> np.ndarray:
        (middle,) = self._packing.middles
        return self._substitute(WHITEN_TARGETS, self._standing_still(targets - [[0], [0], [middle], [0]]))

    def inverses(self, whole: bool) -> np.ndarray:
        largest = self._packing.largest
        stacked: np.ndarray = (np.zeros if whole else np.empty)((self._size, largest), self.dtype)
        inverse = Inverse(stacked, aligned(self.dtype, triangle(largest), 8))
        Bound(f"{_LOOPS}.invert_blocks", self._blocks, inverse)(whole)
        return stacked

    def contract(self, a: np.ndarray, b: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        largest = self._packing.largest
        terms = self._blocks.terms
        panels = aligned(self.dtype, 2, largest // 8 * padded(largest + 2 * left.shape[1]), 8)
        sums = np.zeros((len(terms), 6))
        adjoint = Adjoint._make([*(np.ascontiguousarray(one, self.dtype) for one in (a, b, left, right)), panels, sums])
        trace = Bound(f"{_LOOPS}.contract", self._blocks, adjoint)()
        sums *= 2 * terms[:, [VARIANCE]]
        by_drift = sums[:, 4] @ (terms[:, 1] / terms[:, 2])
        by_roughness = (sums[0, 5] - sums[0, 0]) / (1 - self._texture.roughness)
        return np.r_[sums[:, :4].ravel(), self._blocks.white[0] * trace, by_drift, by_roughness]
