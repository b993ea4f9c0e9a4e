"""The compiled engine, as a solver. This file packs the arrays and calls the loops; `solvers` says what each name does.

The other files here but `arrays` are read only by the compiler.
"""

import math

import numpy as np

from argomle.gp import mixture
from argomle.gp.compiler import Bound
from argomle.gp.model import Model
from argomle.gp.sample import NOISE, Y
from argomle.gp.solvers import INFORMATION, SOLVED, VALUE, ColumnPrior, Evaluation, Regression, Window
from argomle.gp.solvers.simd import arrays

# Single precision is trusted while √strain, times yᵀK⁻¹y / n if that is above 1, stays below this. On simulated windows
# the nll's error was at most about 3e-6 times that measure. Windows of real data have 10 to 250.
_MOST_LOSS = 500.0


def _one_block(model: Model, slots: np.ndarray, points: np.ndarray, observed: int) -> arrays.Factoring:
    size, table = points.shape[1], None if math.isnan(slots[-1]) else np.empty((5, mixture.NODES))
    packed = np.empty((6, arrays.padded(size)), points.dtype)
    packed[:, :size], packed[:, size:] = points, points[:, :1]
    blocks = np.array([[0, size, observed, 1, 0, 0]], dtype=np.int64)
    assert model._polynomials is not None
    return arrays.factoring(packed, blocks, model._polynomials, np.array(slots), table)


def _run(entry: Bound, option: int) -> None:
    if not math.isfinite(entry(option)):
        raise np.linalg.LinAlgError("the covariance matrix is singular")


def _apply_inverse(
    model: Model, slots: np.ndarray, points: np.ndarray, right: np.ndarray, to_targets: bool, single: bool
) -> tuple[np.ndarray, np.ndarray]:
    """K⁻¹ times `right` (n, m), or times the covariances with the targets `right` (m, 3); and what those explain."""
    n, m, unit, dtype = points.shape[1], right.shape[not to_targets], 1.0, np.float32 if single else np.float64
    own, scaled, middle = points, slots, np.zeros(3)
    if single:  # as in `_AtPrecision`
        own, scaled, unit, weight = points.copy(), np.array(slots), math.exp(slots[0]), points[NOISE].max() or 1.0
        middle = (points[:3].min(axis=1) + points[:3].max(axis=1)) / 2
        own[:3] -= middle[:, None]
        own[Y], own[NOISE] = 0.0, own[NOISE] / weight
        scaled[:-1:4] -= slots[0]
        scaled[-2] += math.log(weight)
    block = _one_block(model, scaled, own.astype(dtype, copy=False), n)
    sides = arrays.RightSides(*(np.zeros((rows, arrays.padded(m)), dtype) for rows in (arrays.padded(n), 4)))
    if to_targets:
        sides.targets[:3, :m] = (right - middle).T
    else:
        sides.columns[:n, :m] = right
    block.rounding[arrays.MOST_STRAIN] = _MOST_LOSS**2 if single else np.inf
    if not math.isfinite(Bound("solvers.simd.solving.apply_inverse", block, sides)(to_targets)):
        if single:
            return _apply_inverse(model, slots, points, right, to_targets, False)
        raise np.linalg.LinAlgError("the covariance matrix is singular")
    solved, explained = (part.astype(float, copy=False) for part in (sides.columns[:n, :m], sides.targets[3, :m]))
    return solved if to_targets else solved / unit, explained * unit


def solve(model: Model, slots: np.ndarray, window: Window, right: np.ndarray) -> np.ndarray:
    found = np.zeros(right.shape)
    for rows, sign in zip(window.pieces, window.signs, strict=True):
        points = window.points.take(rows, axis=1)
        found[rows] += sign * _apply_inverse(model, slots, points, right[rows], False, window.single)[0]
    return found


def krige(
    model: Model, slots: np.ndarray, points: np.ndarray, targets: np.ndarray, single: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    weights, explained = _apply_inverse(model, slots, points, targets, True, single)
    variance = sum(math.exp(slots[4 * t]) for t, term in enumerate(model._terms) if not term.per_float)
    return weights, np.maximum(variance - explained, 0)


def sweep(model: Model, slots: np.ndarray, points: np.ndarray, observed: int) -> np.ndarray:
    block = _one_block(model, slots, points, observed)
    more = arrays.deriving(block, np.empty((len(slots), 0)), np.array(slots))
    _run(Bound("solvers.simd.engine.evaluate", block, more), VALUE)
    return block.sweep[[arrays.R, arrays.S], : points.shape[1]]


def absorb(model: Model, table: np.ndarray, r: np.ndarray, s: np.ndarray) -> np.ndarray:
    residuals = arrays.Residuals(table, np.array(r), np.array(s), np.empty((3, len(r))))
    _run(Bound("solvers.simd.student.absorb_each", residuals), 0)
    return residuals.out


class _AtPrecision:
    """A window packed in one precision.

    For single, each block's coordinates are centred, and the values and the mean's columns are brought to about 1.
    """

    def __init__(self, model: Model, window: Window, dtype: type) -> None:
        blocks, source = arrays.lay_out(window.pieces, window.signs)
        points, (loading, offset) = window.points.take(source, axis=1), model._to_slots
        self._window, self._unit, self._shift = window, 1.0, 0.0
        if dtype is np.float32:
            starts, (y, noise) = blocks[:, arrays.START], window.points[Y:]
            middles = np.minimum.reduceat(points[:3], starts, 1) + np.maximum.reduceat(points[:3], starts, 1)
            points[:3] -= np.repeat(middles / 2, -(-blocks[:, arrays.SIZE] // 8) * 8, axis=1)
            self._unit, weight = math.sqrt(y @ y / len(y)) or 1.0, noise.max() or 1.0
            points[Y] /= self._unit
            points[NOISE] /= weight
            offset = offset.copy()
            offset[:-1:4] -= 2 * math.log(self._unit)
            offset[-2] += math.log(weight)
            self._shift = (len(y) - window.n_flat) * math.log(self._unit)
        if window.basis is not None:
            count = window.basis.shape[1]
            self._shrunk, self._lengths = slice(window.n_flat, count), np.ones(count)
            if dtype is np.float32:
                self._lengths[self._shrunk] = np.abs(window.basis[:, self._shrunk]).max(axis=0) + 1e-300
            basis: np.ndarray = np.zeros((len(source), arrays.padded(count + 1)), dtype)
            basis[:, :count], basis[:, -1], points[Y] = (window.basis / self._lengths)[source], points[Y], 0.0
            self._lengths /= self._unit
            arrays.keep_if_room(blocks, basis.shape[1], basis.itemsize)
        assert model._polynomials is not None
        table = np.empty((5, mixture.NODES)) if model.heavy_tailed else None
        self.blocks = arrays.factoring(points.astype(dtype), blocks, model._polynomials, offset.copy(), table)
        if dtype is np.float32:
            self.blocks.rounding[arrays.MOST_STRAIN] = _MOST_LOSS**2
        self._more = arrays.deriving(self.blocks, loading, offset, window.of_mean)
        if window.basis is None:
            self._call = Bound("solvers.simd.engine.evaluate", self.blocks, self._more)
        else:
            sizes = window.n_flat, len(model.free), window.of_mean
            self._mean, self._system = arrays.mean(self.blocks, basis, *sizes)
            self._call = Bound("solvers.simd.joint.evaluate", self.blocks, self._more, self._mean, self._system)

    def __call__(self, z: np.ndarray, want: int, columns: ColumnPrior | None) -> Evaluation:
        more = self._more
        more.z[:] = z
        if columns:
            self._mean.scale[self._shrunk] = columns.deviations * self._lengths[self._shrunk]
            self._mean.jacobian[self._shrunk] = columns.jacobian
        value = self._call(want) + self._shift
        return value, more.gradient.copy(), more.information.copy() if want == INFORMATION else more.information

    def regression(self, with_solved: bool) -> Regression:
        """From the factor of A that the last evaluation left. `joint` says where β̂ is found in it."""
        count, size, window, solved = len(self._lengths), len(self._mean.scale), self._window, None
        inverse = np.linalg.inv(np.tril(self._system.factors.take(arrays.places_in_upper(size)), -1) + np.eye(size))
        scale = self._mean.scale[:count] / self._lengths
        root = inverse[:count, :count] * scale * np.sqrt(self._system.sweep[arrays.H, :count, None])
        if with_solved:
            solved, factors = np.zeros((window.points.shape[1], size)), np.full(size, 1 / self._unit)
            factors[:count] *= self._lengths
            for rows, sign, start in zip(window.pieces, window.signs, self.blocks.blocks[:, arrays.START], strict=True):
                solved[rows] += self._mean.solved[start : start + len(rows)] * (sign * factors)
            solved[:, count] = solved[:, -1]
            solved = solved[:, : count + 1]
        return Regression(-inverse[-1, :count] * scale, root.T @ root, solved)


class Evaluator:
    """Where the window allows single precision, an evaluation that loses too many digits is done again in double."""

    def __init__(self, model: Model, window: Window) -> None:
        self._model, self._window = model, window
        self._single = _AtPrecision(model, window, np.float32) if window.single and not model.heavy_tailed else None
        self._double = None if self._single else _AtPrecision(model, window, np.float64)
        self._last: tuple[_AtPrecision, np.ndarray] | None = None  # which holds a sound evaluation, and where

    def __call__(self, z: np.ndarray, want: int, columns: ColumnPrior | None = None) -> Evaluation:
        if own := self._single:
            found = own(z, want, columns)
            strain, most, misfit = own.blocks.rounding.tolist()
        if not own or not (found[0] < math.inf and strain * max(1, misfit / self._window.points.shape[1]) ** 2 <= most):
            own = self._double = self._double or _AtPrecision(self._model, self._window, np.float64)
            found = own(z, want, columns)
        self._last = (own, np.r_[np.exp(z), columns.deviations]) if columns and found[0] < math.inf else None
        return found

    def regress(self, z: np.ndarray, columns: ColumnPrior, with_solved: bool) -> Regression:
        where = np.r_[np.exp(z), columns.deviations]
        if with_solved or not self._last or not np.allclose(self._last[1], where, rtol=1e-13, atol=0):
            self(z, SOLVED if with_solved else VALUE, columns)
        if not self._last:
            raise np.linalg.LinAlgError("the covariance matrix is singular")
        return self._last[0].regression(with_solved)
