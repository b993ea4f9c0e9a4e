"""Noise that is independent from one sample to the next."""

import math
from typing import NamedTuple

import numpy as np
from scipy import integrate, special

from argomle.errors import InputError

LOG_2PI = math.log(2 * math.pi)


class Parameter(NamedTuple):
    """A noise parameter: the coordinate in which it is searched (`log`, `atanh` or `linear`), and its bounds there."""

    name: str
    link: str = "log"
    lower: float = 0.0
    upper: float = math.inf


class Terms(NamedTuple):
    """A negative log-likelihood, and its derivatives in the predictions and in the noise parameters."""

    value: float
    by_predicted: np.ndarray
    by_noise: np.ndarray


class Noise:
    """How one output scatters about its prediction. `residual` is observed less predicted; `p` is `parameters`."""

    parameters: tuple[Parameter, ...] = ()

    def at(self, times: np.ndarray) -> "Noise":
        """This noise for a series observed at `times`."""
        return self

    def start(self, residual: np.ndarray, predicted: np.ndarray) -> list[float]:
        """A first guess at the parameters."""
        return []

    def allows(self, p: np.ndarray) -> bool:
        return all(
            x > 0 if parameter.link == "log" else abs(x) < 1 if parameter.link == "atanh" else True
            for parameter, x in zip(self.parameters, p.tolist(), strict=True)
        )

    def terms(self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray) -> Terms:
        raise NotImplementedError

    def information(
        self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray, jacobian: np.ndarray
    ) -> np.ndarray:
        """The Fisher information: the model's parameters (the columns of `jacobian`), then the noise's."""
        raise NotImplementedError


def blocks(model: np.ndarray, noise: np.ndarray | list[list[float]]) -> np.ndarray:
    """A block-diagonal matrix."""
    k = len(model)
    whole = np.zeros((k + len(noise), k + len(noise)))
    whole[:k, :k], whole[k:, k:] = model, noise
    return whole


def spread(residual: np.ndarray) -> float:
    """The root mean square, or 1 in place of 0."""
    return math.sqrt(residual @ residual / len(residual)) or 1.0


def _half_width(residual: np.ndarray) -> float:
    return float(np.median(np.abs(residual))) or spread(residual)


class SquareLoss(Noise):
    """The sum of squared residuals in place of a likelihood, in the values' units squared.

    It has no parameters. A fit takes the noise's variance from that sum.

    Examples
    --------
    >>> from argomle import series
    >>> line = series.Harmonic(0)
    >>> likelihood = series.Likelihood(line, [0, 1, 2, 3], [1.1, 1.9, 3.2, 3.9], series.SquareLoss())
    >>> likelihood.names
    ('level', 'trend')
    >>> round(likelihood.value([1, 1]), 3)
    0.07
    """

    def terms(self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray) -> Terms:
        return Terms(residual @ residual, -2 * residual, np.empty(0))

    def information(
        self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray, jacobian: np.ndarray
    ) -> np.ndarray:
        return 2 * jacobian.T @ jacobian


class Gaussian(Noise):
    """Independent normal noise.

    Parameters
    ----------
    sigma : float, optional
        The standard deviation, in the values' units. Left out, it is a parameter for the fit to find.

    Examples
    --------
    >>> from argomle import series
    >>> line = series.Harmonic(0)
    >>> likelihood = series.Likelihood(line, [0, 1, 2, 3], [1.1, 1.9, 3.2, 3.9], series.Gaussian())
    >>> likelihood.names
    ('level', 'trend', 'sigma')
    >>> round(likelihood.value([1, 1, 0.2]), 3)
    -1.887
    """

    def __init__(self, sigma: float | None = None) -> None:
        if sigma is not None and (np.ndim(sigma) or not 0 < sigma < math.inf):
            raise InputError(f"Gaussian: sigma is {sigma}. Give one positive number, and one noise for each output.")
        self.sigma = sigma
        self.parameters = () if sigma else (Parameter("sigma"),)

    def start(self, residual: np.ndarray, predicted: np.ndarray) -> list[float]:
        return [] if self.sigma else [spread(residual)]

    def terms(self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray) -> Terms:
        sigma = self.sigma or p[0]
        n, z = len(residual), residual / sigma
        by_sigma = np.full(len(p), (n - z @ z) / sigma)
        return Terms(n * (LOG_2PI / 2 + math.log(sigma)) + z @ z / 2, -z / sigma, by_sigma)

    def information(
        self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray, jacobian: np.ndarray
    ) -> np.ndarray:
        return blocks(jacobian.T @ jacobian, 2 * len(residual) * np.eye(len(p))) / (self.sigma or p[0]) ** 2


class IntegratedGaussian(Noise):
    """Independent normal noise whose standard deviation is integrated out, so that a fit need not find it.

    Parameters
    ----------
    lower, upper : float
        The ends of the uniform prior on the standard deviation, in the values' units; 0 <= lower < upper.

    Examples
    --------
    >>> from argomle import series
    >>> line = series.Harmonic(0)
    >>> likelihood = series.Likelihood(line, [0, 1, 2, 3], [1.1, 1.9, 3.2, 3.9], series.IntegratedGaussian(0.1, 1))
    >>> likelihood.names
    ('level', 'trend')
    >>> round(likelihood.value([1, 1]), 3)
    -0.564
    """

    def __init__(self, lower: float, upper: float) -> None:
        if np.ndim(lower) or np.ndim(upper) or not 0 <= lower < upper < math.inf:
            raise InputError(f"IntegratedGaussian: the prior is {lower} to {upper}. Give numbers, 0 <= lower < upper.")
        self.lower, self.upper = lower, upper

    def at(self, times: np.ndarray) -> Noise:
        if len(times) < 2:
            raise InputError("IntegratedGaussian: an output has one value. Give two or more.")
        return self

    def _integrate(self, residual: np.ndarray) -> tuple[float, float]:
        """The negative log-likelihood, and the posterior mean of 1/sigma²."""
        n, squares = len(residual), max(residual @ residual, 1e-200 * self.upper**2)
        shape = (n - 1) / 2
        low, high = squares / (2 * self.upper**2), squares / (2 * self.lower**2) if self.lower else math.inf
        log_mass = _log_gamma_between(shape, low, high)
        at_low, at_high = (np.exp(shape * np.log(x) - x - log_mass) if x < math.inf else 0.0 for x in (low, high))
        constant = n / 2 * math.log(math.pi) + math.log(math.sqrt(8) * (self.upper - self.lower))
        return constant + shape * math.log(squares) - log_mass, 2 * (shape + at_low - at_high) / squares

    def terms(self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray) -> Terms:
        value, precision = self._integrate(residual)
        return Terms(value, -precision * residual, np.empty(0))

    def information(
        self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray, jacobian: np.ndarray
    ) -> np.ndarray:
        return self._integrate(residual)[1] * jacobian.T @ jacobian


def _log_gamma_between(shape: float, low: float, high: float) -> float:
    """log ∫ x^(shape−1) exp(−x) dx from `low` to `high`, however far into a tail they lie."""
    if high < shape:
        mass = special.gammainc(shape, high) - special.gammainc(shape, low)
    else:
        mass = special.gammaincc(shape, low) - special.gammaincc(shape, high)
    if mass > 1e-280:
        return math.log(mass) + math.lgamma(shape)
    # The integrand falls steeply from one end: integrate it in log x, relative to its value there.
    end = high if high < shape else low
    reach = min(np.log(high / low), 60 / abs(shape - end))
    sign = -1 if high < shape else 1
    area = integrate.fixed_quad(lambda u: np.exp(sign * shape * u - end * np.expm1(sign * u)), 0, reach, n=60)[0]
    return shape * np.log(end) - end + np.log(area)


class StudentT(Noise):
    """Independent noise with Student's t distribution, which resists outliers.

    A fit finds the degrees of freedom `nu` (0.5 to 1,000) and the scale `sigma` (the values' units).

    Examples
    --------
    >>> from argomle import series
    >>> line = series.Harmonic(0)
    >>> likelihood = series.Likelihood(line, [0, 1, 2, 3], [1.1, 1.9, 3.2, 3.9], series.StudentT())
    >>> likelihood.names
    ('level', 'trend', 'nu', 'sigma')
    >>> round(likelihood.value([1, 1, 4, 0.2]), 3)
    -1.502
    """

    parameters: tuple[Parameter, ...] = (Parameter("nu", lower=0.5, upper=1000.0), Parameter("sigma"))

    def start(self, residual: np.ndarray, predicted: np.ndarray) -> list[float]:
        return [5.0, 1.4 * _half_width(residual)]

    def terms(self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray) -> Terms:
        (nu, sigma), n = p, len(residual)
        z = residual / sigma
        logs, pull = np.log1p(z * z / nu).sum(), (nu + 1) * z / (nu + z * z)
        value = n * (math.log(sigma) + math.log(nu) / 2 + special.betaln(nu / 2, 0.5)) + (nu + 1) / 2 * logs
        by_nu = (n * (special.digamma(nu / 2) - special.digamma((nu + 1) / 2)) + logs + (n - pull @ z) / nu) / 2
        return Terms(value, -pull / sigma, np.array([by_nu, (n - pull @ z) / sigma]))

    def information(
        self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray, jacobian: np.ndarray
    ) -> np.ndarray:
        nu, sigma = p
        trigammas = special.zeta(2, nu / 2) - special.zeta(2, (nu + 1) / 2)
        nu_nu = trigammas / 4 - (nu + 5) / (2 * nu * (nu + 1) * (nu + 3))
        nu_sigma = -2 / ((nu + 1) * (nu + 3) * sigma)
        noise = np.array([[nu_nu, nu_sigma], [nu_sigma, 2 * nu / ((nu + 3) * sigma**2)]])
        return blocks((nu + 1) / ((nu + 3) * sigma**2) * jacobian.T @ jacobian, len(residual) * noise)


class Cauchy(Noise):
    """Independent Cauchy noise: Student's t with one degree of freedom, for data with wild outliers.

    A fit finds `sigma`, the half-width at half height, in the values' units.

    Examples
    --------
    >>> from argomle import series
    >>> line = series.Harmonic(0)
    >>> likelihood = series.Likelihood(line, [0, 1, 2, 3], [1.1, 1.9, 3.2, 3.9], series.Cauchy())
    >>> likelihood.names
    ('level', 'trend', 'sigma')
    >>> round(likelihood.value([1, 1, 0.2]), 3)
    -0.496
    """

    parameters: tuple[Parameter, ...] = (Parameter("sigma"),)

    def start(self, residual: np.ndarray, predicted: np.ndarray) -> list[float]:
        return [_half_width(residual)]

    def terms(self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray) -> Terms:
        value, by_predicted, by_noise = StudentT().terms(residual, predicted, np.array([1.0, p[0]]))
        return Terms(value, by_predicted, by_noise[1:])

    def information(
        self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray, jacobian: np.ndarray
    ) -> np.ndarray:
        return blocks(jacobian.T @ jacobian, [[len(residual)]]) / (2 * p[0] ** 2)
