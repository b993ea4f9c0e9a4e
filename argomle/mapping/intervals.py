"""Student-t intervals for a new measurement, with a tail and a scale that are learnt from floats left out."""

from typing import NamedTuple

import numpy as np
from scipy import special

_USUAL_FREEDOM, _USUAL_WEIGHT = 8.0, 1.0  # where errors are few, the tail stays near this
_SCALE_SPREAD = 0.2


class Intervals(NamedTuple):
    """An error over its predicted standard deviation is `scale` times Student's t with `freedom` degrees of freedom."""

    scale: float
    freedom: float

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


def calibrate(z: np.ndarray) -> Intervals:
    """By maximum likelihood, from errors over their predicted standard deviations."""
    from scipy.optimize import minimize

    usual = np.log([np.sqrt(1 - 2 / _USUAL_FREEDOM), _USUAL_FREEDOM])

    def cost(logs: np.ndarray) -> float:
        penalty = 0.5 * np.square((logs - usual) / [_SCALE_SPREAD, _USUAL_WEIGHT]).sum()
        return (penalty - Intervals(*np.exp(logs)).log_density(z).sum()) / (len(z) + 1)

    bounds = [(-5, 5), (np.log(2.5), np.log(200))]
    best = minimize(cost, usual, method="Nelder-Mead", bounds=bounds, options={"xatol": 1e-7, "fatol": 1e-13})
    return Intervals(*np.exp(best.x).tolist())
