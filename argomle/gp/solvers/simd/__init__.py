"""The compiled engine, as a solver. `solvers` says what each name does.

This file, `blocks` and `matrices` pack the `arrays` and call the loops. The other files are read only by the compiler.
"""

import math

import numpy as np

from argomle.gp import mixture
from argomle.gp.compiler import Bound
from argomle.gp.direct import DOUBLE, HELD, NLL, NOTHING, SINGLE, Direct, is_precise
from argomle.gp.model import Model
from argomle.gp.sample import NOISE, Y
from argomle.gp.solvers import INFORMATION, SOLVED, VALUE, ColumnPrior, Evaluation, Regression, Window
from argomle.gp.solvers.simd import arrays
from argomle.gp.solvers.simd.blocks import absorb, invert_last, krige, sweep
from argomle.gp.solvers.simd.matrices import Factors

__all__ = ["Evaluator", "Factors", "absorb", "invert_last", "krige", "sweep"]


class _AtPrecision:
    """A window packed in one precision.

    For single, each block's coordinates are centred, and the values and the mean's columns are brought to about 1.
    """

    def __init__(self, model: Model, window: Window, dtype: type, shared: Direct) -> None:
        blocks, source = arrays.lay_out(window.pieces, window.signs)
        points, (loading, offset) = window.points.take(source, axis=1), model._to_slots
        self._window, self._unit, self._shift = window, 1.0, 0.0
        if dtype is np.float32:
            starts, (y, noise) = blocks[:, arrays.START], window.points[Y:]
            middles = np.minimum.reduceat(points[:3], starts, 1) + np.maximum.reduceat(points[:3], starts, 1)
            points[:3] -= (middles / 2).repeat([arrays.padded(len(piece)) for piece in window.pieces], axis=1)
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
            shared.rounding[arrays.MOST_STRAIN] = arrays.MOST_LOSS**2
            self.blocks = self.blocks._replace(rounding=shared.rounding)
        self._more = arrays.deriving(self.blocks, loading, offset, shared)
        if window.basis is None:
            self._call = Bound("solvers.simd.engine.evaluate", self.blocks, self._more)
            precision = SINGLE if dtype is np.float32 else DOUBLE
            shared.entries[precision] = self._call.addresses
            shared.facts[precision] = self._shift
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
        inverse = arrays.inverse_factor(self._system.factors, 0, size)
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
        self._shared = Direct.blank(len(model.free), window.of_mean, window.points.shape[1])
        self.direct = self._shared if window.basis is None else None
        self._single = self._packed(np.float32) if window.single and not model.heavy_tailed else None
        self._double = None if self._single else self._packed(np.float64)
        self._last: tuple[_AtPrecision, np.ndarray] | None = None  # which holds a sound evaluation, and where

    def _packed(self, dtype: type) -> _AtPrecision:
        return _AtPrecision(self._model, self._window, dtype, self._shared)

    def __call__(self, z: np.ndarray, want: int, columns: ColumnPrior | None = None) -> Evaluation:
        shared = self._shared
        if shared.facts.item(HELD) >= want and shared.z.tobytes() == z.tobytes():  # where a compiled descent ended
            return shared.facts.item(NLL), shared.gradient.copy(), shared.information.copy()
        shared.facts[HELD] = NOTHING
        if own := self._single:
            found = own(z, want, columns)
            strain, most, misfit = shared.rounding.tolist()
        if not own or not is_precise(found[0], strain, most, misfit, self._window.points.shape[1]):
            own = self._double = self._double or self._packed(np.float64)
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
