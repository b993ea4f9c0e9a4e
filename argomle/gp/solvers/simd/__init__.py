"""The compiled engine, as a solver. This file packs the arrays and calls the loops; `solvers` says what each name does.

The other files here but `arrays` are read only by the compiler.
"""

import math

import numpy as np

from argomle.gp import mixture
from argomle.gp.compiler import Bound
from argomle.gp.model import Model
from argomle.gp.sample import NOISE, Y
from argomle.gp.solvers import INFORMATION, VALUE, ColumnPrior, Evaluation, Window
from argomle.gp.solvers.simd import arrays

# Single precision is trusted while √strain, times yᵀK⁻¹y / n if that is above 1, stays below this. On simulated windows
# the nll's error was at most about 3e-6 times that measure. Windows of real data have 10 to 250.
_MOST_LOSS = 500.0


def _one_block(model: Model, slots: np.ndarray, points: np.ndarray, observed: int) -> arrays.Factoring:
    size, table = points.shape[1], None if math.isnan(slots[-1]) else np.empty((5, mixture.NODES))
    packed = np.empty((6, arrays.padded(size)))
    packed[:, :size], packed[:, size:] = points, points[:, :1]
    blocks = np.array([[0, size, observed, 1, 0, 0]], dtype=np.int64)
    assert model._polynomials is not None
    return arrays.factoring(packed, blocks, model._polynomials, np.array(slots), table)


def _run(entry: Bound, option: int) -> None:
    if not math.isfinite(entry(option)):
        raise np.linalg.LinAlgError("the covariance matrix is singular")


def solve(model: Model, slots: np.ndarray, window: Window, right: np.ndarray) -> np.ndarray:
    (blocks, source), m = arrays.lay_out(window.pieces, window.signs), right.shape[1]
    assert model._polynomials is not None
    packed = arrays.factoring(window.points.take(source, axis=1), blocks.copy(), model._polynomials, np.array(slots))
    sides = arrays.RightSides(np.zeros((len(packed.column), arrays.padded(m))), np.empty((4, arrays.padded(m))))
    entry, found = Bound("solvers.simd.solving.apply_inverse", packed, sides), np.zeros(right.shape)
    for rows, sign, block in zip(window.pieces, window.signs, blocks, strict=True):
        packed.blocks[0], sides.columns[: len(rows), :m] = block, right[rows]  # the entry does the first block
        _run(entry, False)
        found[rows] += sign * sides.columns[: len(rows), :m]
    return found


def krige(model: Model, slots: np.ndarray, points: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n, m = points.shape[1], len(targets)
    sides = arrays.RightSides(np.empty((arrays.padded(n), arrays.padded(m))), np.zeros((4, arrays.padded(m))))
    sides.targets[:3, :m] = targets.T
    _run(Bound("solvers.simd.solving.apply_inverse", _one_block(model, slots, points, n), sides), True)
    variance = sum(math.exp(slots[4 * t]) for t, term in enumerate(model._terms) if not term.per_float)
    return sides.columns[:n, :m], np.maximum(variance - sides.targets[3, :m], 0)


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
        self._unit, self._shift = 1.0, 0.0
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
            self._lengths = self._lengths[self._shrunk] / self._unit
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
            self._mean, system = arrays.mean(self.blocks, basis, window.n_flat, len(model.free), window.of_mean)
            self._call = Bound("solvers.simd.joint.evaluate", self.blocks, self._more, self._mean, system)

    def __call__(self, z: np.ndarray, want: int, columns: ColumnPrior | None) -> Evaluation:
        more = self._more
        more.z[:] = z
        if columns:
            self._mean.scale[self._shrunk] = columns.deviations * self._lengths
            self._mean.jacobian[self._shrunk] = columns.jacobian
        value = self._call(want) + self._shift
        return value, more.gradient.copy(), more.information.copy() if want == INFORMATION else more.information


class Evaluator:
    """Where the window allows single precision, an evaluation that loses too many digits is done again in double."""

    def __init__(self, model: Model, window: Window) -> None:
        self._model, self._window = model, window
        self._single = _AtPrecision(model, window, np.float32) if window.single and not model.heavy_tailed else None
        self._double = None if self._single else _AtPrecision(model, window, np.float64)

    def __call__(self, z: np.ndarray, want: int, columns: ColumnPrior | None = None) -> Evaluation:
        if self._single:
            found = self._single(z, want, columns)
            strain, most, misfit = self._single.blocks.rounding.tolist()
            if found[0] < math.inf and strain * max(1.0, misfit / self._window.points.shape[1]) ** 2 <= most:
                return found
        self._double = self._double or _AtPrecision(self._model, self._window, np.float64)
        return self._double(z, want, columns)
