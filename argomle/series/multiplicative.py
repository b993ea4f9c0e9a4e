"""Noise whose size follows the prediction."""

import math

import numpy as np

from argomle.series.noise import LOG_2PI, Noise, Parameter, Terms, blocks, spread


class Multiplicative(Noise):
    """Independent normal noise with standard deviation `sigma`·f^`eta`, where f > 0 is the prediction.

    A fit finds `eta` (no units) and `sigma`, which for `eta` = 1 is the relative error.

    Examples
    --------
    >>> from argomle import series
    >>> line = series.Harmonic(0)
    >>> likelihood = series.Likelihood(line, [0, 1, 2, 3], [1.1, 1.9, 3.2, 3.9], series.Multiplicative())
    >>> likelihood.names
    ('level', 'trend', 'eta', 'sigma')
    >>> round(likelihood.value([1, 1, 1, 0.1]), 3)
    -1.478
    """

    parameters: tuple[Parameter, ...] = (Parameter("eta", "linear", -math.inf), Parameter("sigma"))

    def start(self, residual: np.ndarray, predicted: np.ndarray) -> list[float]:
        return [0.0, spread(residual)]

    def _deviation(self, f: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The standard deviation, and its derivatives in f and in the parameters."""
        eta, sigma = p
        safe = np.where(f == 0, 1.0, f)  # where f is 0, the deviation stays 0 as eta changes
        sd = sigma * np.where(f < 0, np.nan, f) ** eta
        return sd, eta * sd / safe, np.column_stack([sd * np.log(safe), sd / sigma])

    def terms(self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray) -> Terms:
        sd, sd_by_f, sd_by_noise = self._deviation(predicted, p)
        z = residual / sd
        by_sd = (1 - z * z) / sd
        value = (len(z) * LOG_2PI + z @ z) / 2 + np.log(sd).sum()
        return Terms(value, by_sd * sd_by_f - z / sd, by_sd @ sd_by_noise)

    def information(
        self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray, jacobian: np.ndarray
    ) -> np.ndarray:
        sd, sd_by_f, sd_by_noise = self._deviation(predicted, p)
        mean = jacobian / sd[:, None]
        width = np.hstack([sd_by_f[:, None] * jacobian, sd_by_noise]) / sd[:, None]
        return blocks(mean.T @ mean, np.zeros((len(p), len(p)))) + 2 * width.T @ width


class ConstantAndMultiplicative(Multiplicative):
    """Independent normal noise with standard deviation `sigma_base` + `sigma_rel`·f^`eta`, for a prediction f >= 0.

    A fit finds `sigma_base` (the values' units), `eta` (no units) and `sigma_rel`.

    Examples
    --------
    >>> from argomle import series
    >>> line = series.Harmonic(0)
    >>> likelihood = series.Likelihood(line, [0, 1, 2, 3], [1.1, 1.9, 3.2, 3.9], series.ConstantAndMultiplicative())
    >>> likelihood.names
    ('level', 'trend', 'sigma_base', 'eta', 'sigma_rel')
    >>> round(likelihood.value([1, 1, 0.1, 1, 0.05]), 3)
    -1.698
    """

    parameters = (Parameter("sigma_base"), Parameter("eta", "linear", -math.inf), Parameter("sigma_rel"))

    def start(self, residual: np.ndarray, predicted: np.ndarray) -> list[float]:
        return [spread(residual) / 2, 1.0, spread(residual) / (2 * spread(predicted))]

    def _deviation(self, f: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sd, by_f, by_noise = super()._deviation(f, p[1:])
        return p[0] + sd, by_f, np.column_stack([np.ones(len(f)), by_noise])
