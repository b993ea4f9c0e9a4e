"""What is learnt from floats left out: above all, Student-t intervals for a new measurement."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from argomle.mapping.drift import SHARES

_USUAL_FREEDOM, _USUAL_WEIGHT = 8.0, 1.0  # where errors are few, the tail stays near this
_SCALE_SPREAD, _LOCALITY_SPREAD = 0.2, 0.3
_CLEARLY, _WORTHWHILE = 2.0, 1e-3  # standard errors; and log score


class Intervals(NamedTuple):
    """An error over its predicted standard deviation is `scale` times Student's t with `freedom` degrees of freedom."""

    scale: float
    freedom: float
    locality: float = 0.0  # variances are multiplied by `CellModel.local_variance` to this power
    ocean_share: float = 0.0  # of the floats' errors: see `drift`

    def log_density(self, z: np.ndarray) -> np.ndarray:
        nu = self.freedom
        constant = -special.betaln(nu / 2, 0.5) - 0.5 * np.log(nu) - np.log(self.scale)
        return constant - (nu + 1) / 2 * np.log1p((z / self.scale) ** 2 / nu)

    def score(self, residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Rows of the residual, minus the log density, and the cumulative probability."""
        z = residual / np.sqrt(variance)
        log_score = 0.5 * np.log(variance) - self.log_density(z)
        return np.array([residual, log_score, special.stdtr(self.freedom, z / self.scale)])

    def half_width(self, variance: np.ndarray, coverage: float) -> np.ndarray:
        return self.scale * special.stdtrit(self.freedom, (1 + coverage) / 2) * np.sqrt(variance)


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


def calibrate(residuals: np.ndarray, variances: np.ndarray, local: np.ndarray) -> Intervals:
    """From the errors of floats left out, and their predicted variances: (share, error) for each of `drift.SHARES`.

    `local` is the local variance at each. A share is taken only if it is clearly better than none.
    """
    z, local = residuals / np.sqrt(variances), np.log(local)
    found = [_fitted(own, local)._replace(ocean_share=share) for own, share in zip(z, SHARES, strict=False)]
    costs = np.array([_costs(*pair, local) for pair in zip(found, z, strict=True)]) + 0.5 * np.log(variances)
    gains = costs[0] - costs - _WORTHWHILE * (np.arange(len(costs)) > 0)[:, None]
    return found[int(np.argmax(gains.sum(axis=1) - _CLEARLY * np.sqrt(np.square(gains).sum(axis=1))))]
