"""Student-t intervals for a new measurement, and what else is learnt from floats left out."""

from typing import NamedTuple

import numpy as np
from scipy import special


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
