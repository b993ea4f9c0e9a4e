"""The compiled engine, as a solver: this file packs the arrays that its loops take."""

import numpy as np

from argomle.gp import engine
from argomle.gp.model import Model
from argomle.gp.sample import pack
from argomle.gp.solvers import VALUE, ColumnPrior, Evaluation, Window, plain
from argomle.gp.solvers.plain import krige, solve

__all__ = ["Evaluator", "krige", "solve", "sweep"]
_NO_PREDICTION = np.empty((2, 0))


def sweep(model: Model, slots: np.ndarray, points: np.ndarray, observed: int) -> np.ndarray:
    """(2, n): each point's residual and variance, given those of the first `observed` points that come before it."""
    size = points.shape[1]
    packed, blocks = pack(points, [np.arange(size)], [1])
    blocks[0, 2] = observed
    out, none, work = np.empty((2, packed.shape[1])), np.empty(0), engine.workspace(size, len(model._terms))
    arrays = (packed, blocks, model._polynomials, np.empty((len(slots), 0)), slots, work)
    if not np.isfinite(engine.evaluate(none, VALUE, *arrays, none, np.empty((0, 0)), out)):
        raise np.linalg.LinAlgError("the covariance matrix is singular")
    return out[:, :size]


class Evaluator:
    """As `plain.Evaluator`."""

    def __init__(self, model: Model, window: Window) -> None:
        work = engine.workspace(max(map(len, window.pieces)), len(model._terms))
        self._arguments = (*pack(*window[:3]), model._polynomials, *model._to_slots, work)
        self._plain = plain.Evaluator(model, window)

    def __call__(self, z: np.ndarray, want: int, columns: ColumnPrior | None = None) -> Evaluation:
        if columns:
            return self._plain(z, want, columns)
        gradient, information = np.empty(len(z)), np.empty((len(z), len(z)))
        return engine.evaluate(z, want, *self._arguments, gradient, information, _NO_PREDICTION), gradient, information
