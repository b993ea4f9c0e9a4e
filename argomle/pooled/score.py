"""What the pooled estimator minimises: minus the log density of each float's values, given the other floats.

Each channel has its own variance s in each window, which is estimated there and so is no parameter of the search.
With w the weight of a value, R its error and v·s the variance of that,

    score = Σ w [ ½ log(v·s) + ½ R²/(v·s) ]
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from argomle import gp
from argomle.gp.layout import Layout
from argomle.gp.left_out import LeftOutSystem

_STEP = 0.02  # of the differences behind the curvature and the standard errors: wide enough for single precision


class ScoredWindow(NamedTuple):
    layout: Layout
    mean: gp.MeanTerms
    groups: np.ndarray  # (row,)
    channels: np.ndarray
    values: np.ndarray  # (row, channel), of about size 1
    weights: np.ndarray  # (row, channel); 0 where the value is no measurement


class _Errors(NamedTuple):
    residuals: np.ndarray  # R
    variances: np.ndarray  # v·s
    log_scale: float  # the weighted mean of log s

    @property
    def scores(self) -> np.ndarray:
        return 0.5 * (np.log(self.variances) + np.square(self.residuals) / self.variances)


def _errors(window: ScoredWindow, system: LeftOutSystem, residuals: np.ndarray | None = None) -> _Errors:
    residuals = system.residuals(window.values) if residuals is None else residuals
    totals = window.weights.sum(axis=0)
    squares = np.square(residuals) / system.variances[:, None]
    scales = np.maximum((window.weights * squares).sum(axis=0) / totals, 1e-30)
    return _Errors(residuals, np.outer(system.variances, scales), np.log(scales) @ totals / totals.sum())


class Uncertainty(NamedTuple):
    information: np.ndarray  # (k, k): the expected curvature of the score
    scatter: np.ndarray  # (k, k): the covariance of its gradient, from the scatter between floats
    by_scale: np.ndarray  # (k,): ∂log s/∂z
    groups: int


class FloatScore:
    """The score of some windows as a function of z, the logarithms of the parameters."""

    def __init__(self, model: gp.Model, windows: Sequence[ScoredWindow], single: bool = False) -> None:
        self.model = model
        self.windows = windows
        self.single = single

    def _system(
        self, window: ScoredWindow, z: np.ndarray, like: LeftOutSystem | None = None, for_gradient: bool = False
    ) -> LeftOutSystem:
        return LeftOutSystem(window.layout, self.model, window.mean, z, like, self.single, for_gradient)

    def value_and_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        value = 0.0
        gradient = np.zeros(len(z))
        for window in self.windows:
            system = self._system(window, z, for_gradient=True)
            projected = system.projected(window.values)
            errors = _errors(window, system, system.by_group(projected))
            value += float(np.vdot(window.weights, errors.scores))
            by_residual = window.weights * errors.residuals / errors.variances
            by_variance = 0.5 * (window.weights - by_residual * errors.residuals).sum(axis=1) / system.variances
            gradient += system.gradient(window.values, projected, by_residual, by_variance)
        return value, gradient

    def left_out(self, z: np.ndarray) -> Iterator[np.ndarray]:
        """For each window, the errors over their standard deviations."""
        for window in self.windows:
            errors = _errors(window, self._system(window, z))
            yield errors.residuals / np.sqrt(errors.variances)

    def uncertainty(self, z: np.ndarray, rows: float = np.inf) -> Uncertainty:
        """It is measured in the first windows, until they hold so many `rows`, and scaled up."""
        sizes = np.cumsum([len(window.groups) for window in self.windows])
        windows = self.windows[: int(np.searchsorted(sizes, rows)) + 1]
        scale = sum(one.weights.sum() for one in self.windows) / sum(one.weights.sum() for one in windows)
        information = np.zeros((len(z), len(z)))
        by_scale = np.zeros(len(z))
        by_row = []
        for window in windows:
            system = self._system(window, z)
            errors = _errors(window, system)
            moved = [_errors(window, self._system(window, z + step, system)) for step in _STEP * np.eye(len(z))]
            root = np.sqrt(window.weights)
            shifts = np.array([one.residuals - errors.residuals for one in moved]) / np.sqrt(errors.variances)
            widenings = np.array([one.variances / errors.variances - 1 for one in moved])
            for changes, share in ((shifts, 1.0), (widenings, 0.5)):
                flat = (changes * root).reshape(len(z), -1) / _STEP
                information += share * flat @ flat.T
            scores = errors.scores
            by_row.append(np.array([((one.scores - scores) * window.weights).sum(axis=1) for one in moved]).T / _STEP)
            by_scale += np.array([one.log_scale - errors.log_scale for one in moved]) / _STEP / len(windows)
        labels, group = np.unique(np.concatenate([window.groups for window in windows]), return_inverse=True)
        by_group = np.zeros((len(labels), len(z)))
        np.add.at(by_group, group, np.vstack(by_row))
        by_group -= by_group.mean(axis=0)
        return Uncertainty(scale * information, scale * by_group.T @ by_group, by_scale, len(labels))
