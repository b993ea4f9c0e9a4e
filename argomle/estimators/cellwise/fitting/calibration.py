"""Fitting the `Intervals` to the errors of floats left out."""

import math

import numpy as np

from argomle.mapping.sample import float_labels
from argomle.model.drift import SHARES
from argomle.model.intervals import Intervals

_USUAL_FREEDOM = 8.0  # where errors are few, the tail stays near this
_USUAL_WEIGHT = 1.0
_SCALE_SPREAD = 0.2
_LOCALITY_SPREAD = 0.3
_CLEARLY = 2.0  # standard errors
_WORTHWHILE = 1e-3  # of the log score


def _fitted(z: np.ndarray, local: np.ndarray) -> Intervals:
    """By maximum likelihood, from errors over their predicted deviations, and the logarithms of local variances."""
    from scipy.optimize import minimize

    usual = np.array([0.5 * np.log(1 - 2 / _USUAL_FREEDOM), np.log(_USUAL_FREEDOM), 0.0])

    def at(x: np.ndarray) -> Intervals:
        return Intervals(math.exp(x[0]), math.exp(x[1]), float(x[2]))

    def cost(x: np.ndarray) -> float:
        penalty = 0.5 * np.square((x - usual) / [_SCALE_SPREAD, _USUAL_WEIGHT, _LOCALITY_SPREAD]).sum()
        return (penalty + _costs(at(x), z, local).sum()) / (len(z) + 1)

    bounds = [(-5, 5), (np.log(2.5), np.log(200)), (0, 1.2)]
    best = minimize(cost, usual, method="L-BFGS-B", jac="3-point", bounds=bounds, options={"ftol": 1e-14, "gtol": 1e-8})
    return at(best.x)


def _costs(intervals: Intervals, z: np.ndarray, local: np.ndarray) -> np.ndarray:
    stretch = 0.5 * intervals.locality * local
    return stretch - intervals.log_density(z * np.exp(-stretch))


def calibrate(
    residuals: np.ndarray, variances: np.ndarray, local: np.ndarray, floats: np.ndarray | None = None
) -> Intervals:
    """From the errors of floats left out, and their predicted variances: (share, error) for each of `drift.SHARES`.

    `local` is the local variance at each. A share is taken only if it is clearly better than none. One float's
    errors are alike, so that is judged by the sums over `floats`, which is negative where there is no id.
    """
    z = residuals / np.sqrt(variances)
    local = np.log(local)
    fitted = [_fitted(errors, local)._replace(ocean_share=share) for errors, share in zip(z, SHARES, strict=False)]
    costs = np.array([_costs(*pair, local) for pair in zip(fitted, z, strict=True)]) + 0.5 * np.log(variances)
    gains = costs[0] - costs - _WORTHWHILE * (np.arange(len(costs)) > 0)[:, None]
    labels = float_labels(np.full(len(local), -1.0) if floats is None else floats)
    _, number = np.unique(labels, return_inverse=True)
    by_float = np.array([np.bincount(number, of_share) for of_share in gains])
    standard_errors = np.sqrt(np.square(by_float).sum(axis=1))
    totals = gains.sum(axis=1)
    return fitted[int(np.argmax(np.where(totals > _CLEARLY * standard_errors, totals, 0)))]
