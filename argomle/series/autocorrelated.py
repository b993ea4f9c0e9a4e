"""Noise that remembers: AR(1) and ARMA(1,1) at the true lags between samples, in time linear in their number."""

import copy
import math

import numpy as np
from scipy.linalg import lapack

from argomle.errors import InputError
from argomle.series.noise import LOG_2PI, Noise, Parameter, Terms, blocks, spread

LIMIT = 0.999  # how near a fit may take a correlation to ±1
JITTER = 0.15  # in steps: calendar months stray from an even spacing by up to 0.12


def whole_lags(times: np.ndarray, step: float) -> np.ndarray | None:
    """The whole number of steps between neighbouring times, or None where they are not on an even grid."""
    position = (times - times[0]) / step
    lags = np.diff(np.rint(position))
    return lags if np.ptp(position - np.rint(position)) <= JITTER and (lags >= 1).all() else None


def _difference(x: np.ndarray, carry: np.ndarray) -> np.ndarray:
    """A·x: each row less `carry` times the one before."""
    result = x.copy()
    result[1:] -= (carry * x[:-1].T).T
    return result


def _difference_transposed(x: np.ndarray, carry: np.ndarray) -> np.ndarray:
    return _difference(x[::-1], carry[::-1])[::-1]


class _Lagged(Noise):
    lags: np.ndarray
    even: bool

    def __init__(self, step: float | None) -> None:
        if step is not None and not 0 < step < math.inf:
            raise InputError(f"{type(self).__name__}: step is {step}. Give the positive time to which rho refers.")
        self.step = step

    def at(self, times: np.ndarray) -> "_Lagged":
        if len(times) < 3:
            raise InputError(f"{type(self).__name__}: an output has {len(times)} values. Give three or more.")
        bound = copy.copy(self)
        step = self.step or np.diff(times).min()
        lags = whole_lags(times, step)
        bound.even = lags is not None
        bound.lags = np.diff(times) / step if lags is None else lags
        if not bound.even:  # a negative rho has no fractional powers
            bound.parameters = (self.parameters[0]._replace(lower=1e-6), *self.parameters[1:])
        return bound

    def _power(self, rho: float, less: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """rho^(lag − less) and its derivative."""
        k = self.lags - less
        return rho**k, k * rho ** np.where(k == 0, 0, k - 1)

    def _first_rho(self, residual: np.ndarray) -> float:
        near = self.lags <= 1.5 * self.lags.min()
        product = residual[1:][near] @ residual[:-1][near] / (near.sum() * spread(residual) ** 2)
        if self.even and self.lags.min() == 1:
            return min(max(product, -0.9), 0.95)
        return min(min(max(product, 0.1), 0.95) ** (1 / self.lags.min()), LIMIT)


class AR1(_Lagged):
    """Normal noise with standard deviation `sigma`, and correlation `rho`^k between samples k steps apart.

    A fit finds `rho` (no units) and `sigma` (the values' units). Gaps and uneven times keep their true lags.

    Parameters
    ----------
    step : float, optional
        The time to which `rho` refers, in the units of the series' times. Default: the shortest spacing. For calendar
        months, give the mean month.
    exact : bool
        Count the first sample too. Otherwise the likelihood is conditional on it.

    Examples
    --------
    >>> from argomle import series
    >>> line = series.Harmonic(0)
    >>> likelihood = series.Likelihood(line, [0, 1, 2, 3], [1.1, 1.9, 3.2, 3.9], series.AR1())
    >>> likelihood.names
    ('level', 'trend', 'rho', 'sigma')
    >>> round(likelihood.value([1, 1, 0.5, 0.2]), 3)
    -0.42
    """

    parameters: tuple[Parameter, ...] = (Parameter("rho", "atanh", -LIMIT, LIMIT), Parameter("sigma"))

    def __init__(self, step: float | None = None, *, exact: bool = False) -> None:
        super().__init__(step)
        self.exact = exact

    def start(self, residual: np.ndarray, predicted: np.ndarray) -> list[float]:
        return [self._first_rho(residual), spread(residual)]

    def terms(self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray) -> Terms:
        rho, sigma = p
        carry, by_rho = self._power(rho)
        share, e = 1 - carry**2, residual / sigma
        innovation = _difference(e, carry)
        pull = innovation * np.concatenate([[float(self.exact)], 1 / share])
        n, squares, later = len(carry) + self.exact, pull @ innovation, pull[1:]
        value = n * (LOG_2PI / 2 + math.log(sigma)) + (np.log(share).sum() + squares) / 2
        by_carry = carry * (later**2 - 1 / share) - later * e[:-1]
        by_noise = np.array([by_carry @ by_rho, (n - squares) / sigma])
        return Terms(value, -_difference_transposed(pull, carry) / sigma, by_noise)

    def information(
        self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray, jacobian: np.ndarray
    ) -> np.ndarray:
        rho, sigma = p
        carry, by_rho = self._power(rho)
        share = 1 - carry**2
        white = _difference(jacobian, carry) * np.concatenate([[float(self.exact)], share**-0.5])[:, None] / sigma
        ratio = by_rho / share
        cross = -2 * (carry @ ratio) / sigma
        noise = [[(1 + carry**2) @ ratio**2, cross], [cross, 2 * (len(carry) + self.exact) / sigma**2]]
        return blocks(white.T @ white, noise)


class ARMA11(_Lagged):
    """e[i] = `rho`·e[i−1] + v[i] + `phi`·v[i−1] with white v, where e has standard deviation `sigma`.

    A fit finds `rho` and `phi` (no units) and `sigma` (the values' units). The samples lie whole steps apart, and some
    may be missing. The likelihood is exact, since w[i] = e[i] − rho^lag·e[i−1] has a tridiagonal covariance T.

    Parameters
    ----------
    step : float, optional
        The time to which `rho` refers, in the units of the series' times. Default: the shortest spacing. For calendar
        months, give the mean month.
    truncated : bool
        Use the formula of PINTS instead, which is right to first order in `phi` and allows no gaps.

    Examples
    --------
    >>> from argomle import series
    >>> line = series.Harmonic(0)
    >>> likelihood = series.Likelihood(line, [0, 1, 2, 3], [1.1, 1.9, 3.2, 3.9], series.ARMA11())
    >>> likelihood.names
    ('level', 'trend', 'rho', 'phi', 'sigma')
    >>> round(likelihood.value([1, 1, 0.5, 0.3, 0.2]), 3)
    1.057
    """

    parameters: tuple[Parameter, ...] = (
        *AR1.parameters[:1],
        Parameter("phi", "atanh", -0.99, 0.99),
        Parameter("sigma"),
    )

    def __init__(self, step: float | None = None, *, truncated: bool = False) -> None:
        super().__init__(step)
        self.truncated = truncated

    def at(self, times: np.ndarray) -> _Lagged:
        bound = super().at(times)
        if not bound.even:
            raise InputError("ARMA11: the times are not whole steps apart. Give `step`, or use AR1, which allows any.")
        if self.truncated and (bound.lags != 1).any():
            raise InputError("ARMA11: the truncated likelihood cannot bridge a gap. Leave out `truncated`.")
        return bound

    def start(self, residual: np.ndarray, predicted: np.ndarray) -> list[float]:
        return [self._first_rho(residual), 0.0, spread(residual)]

    def _bands(self, rho: float, phi: float) -> tuple[np.ndarray, np.ndarray]:
        """Rows carry, T[i, i] and T[i, i−1] from the second sample on, for sigma 1; and by rho and by phi."""
        total = 1 + 2 * rho * phi + phi**2
        first = rho + phi * (1 - rho**2) / total  # the correlation at one step
        first_by_rho = 1 - 2 * phi * first / total
        first_by_phi = (1 - rho**2) * (1 - phi**2) / total**2
        (carry, carry_by_rho), (decay, decay_by_rho) = self._power(rho), self._power(rho, 1)
        near = first * decay
        d_carry = np.array([carry_by_rho, np.zeros_like(carry)])
        d_near = np.array([first_by_rho * decay + first * decay_by_rho, first_by_phi * decay])
        bands = np.array([carry, 1 + carry**2 - 2 * carry * near, near - carry])
        return bands, np.array([d_carry, 2 * (carry - near) * d_carry - 2 * carry * d_near, d_near - d_carry])

    def terms(self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray) -> Terms:
        if self.truncated:
            return _truncated_terms(residual, *p)
        rho, phi, sigma = p
        (carry, diagonal, beside), (d_carry, d_diagonal, d_beside) = self._bands(rho, phi)
        diagonal, e = np.concatenate([[1.0], diagonal]), residual / sigma
        pivots, multipliers, _ = lapack.dpttrf(diagonal, beside)
        w = _difference(e, carry)
        z = lapack.dpttrs(pivots, multipliers, w)[0]
        # The pivots of elimination from both ends give the diagonal of T's inverse.
        inverse = 1 / (pivots + lapack.dpttrf(diagonal[::-1], beside[::-1])[0][::-1] - diagonal)[1:]
        by_shape = (
            d_diagonal @ (inverse - z[1:] ** 2) / 2
            - d_beside @ (multipliers * inverse + z[1:] * z[:-1])
            - d_carry @ (z[1:] * e[:-1])
        )
        value = len(e) * (LOG_2PI / 2 + math.log(sigma)) + (np.log(pivots).sum() + z @ w) / 2
        return Terms(value, -_difference_transposed(z, carry) / sigma, np.append(by_shape, (len(e) - z @ w) / sigma))

    def information(
        self, residual: np.ndarray, predicted: np.ndarray, p: np.ndarray, jacobian: np.ndarray
    ) -> np.ndarray:
        """The noise's block is the average information ½ (Kᵢα)ᵀK⁻¹(Kⱼα), whose expectation is Fisher's."""
        rho, phi, sigma = p
        (carry, diagonal, beside), derivatives = self._bands(rho, phi)
        diagonal, e = np.concatenate([[1.0], diagonal]), residual / sigma
        factors = lapack.dpttrf(diagonal, beside)[:2]
        w = _difference(e, carry)
        z = lapack.dpttrs(*factors, w)[0]
        columns = []  # A·Kᵢα, where K = A⁻¹TA⁻ᵀ
        for d_carry, d_diagonal, d_beside in derivatives.swapaxes(0, 1):
            back = lapack.dtbtrs([np.append(0, -carry), np.ones(len(e))], np.append(d_carry * z[1:], 0))[0]
            change = _tridiagonal(np.append(0, d_diagonal), d_beside, z) + _tridiagonal(diagonal, beside, back)
            columns.append(change + np.append(0, d_carry * e[:-1]))
        noise = np.column_stack([*columns, 2 * w / sigma])
        model = _difference(jacobian, carry) / sigma
        return blocks(model.T @ lapack.dpttrs(*factors, model)[0], noise.T @ lapack.dpttrs(*factors, noise)[0] / 2)


def _tridiagonal(diagonal: np.ndarray, beside: np.ndarray, x: np.ndarray) -> np.ndarray:
    return diagonal * x + np.append(0, beside * x[:-1]) + np.append(beside * x[1:], 0)


def _truncated_terms(e: np.ndarray, rho: float, phi: float, sigma: float) -> Terms:
    """Takes e[i] − (rho + phi)·e[i−1] + rho·phi·e[i−2] for the white noise, which is right to first order in phi."""
    total = 1 + 2 * rho * phi + phi**2
    sd = sigma * math.sqrt((1 - rho**2) / total)
    weights = np.array([1, -rho - phi, rho * phi])
    z = np.convolve(e, weights, "valid") / sd
    by_log_sd = len(z) - z @ z
    by_rho = z @ (phi * e[:-2] - e[1:-1]) / sd - by_log_sd * (rho / (1 - rho**2) + phi / total)
    by_phi = z @ (rho * e[:-2] - e[1:-1]) / sd - by_log_sd * (rho + phi) / total
    value = len(z) * (LOG_2PI / 2 + math.log(sd)) + z @ z / 2
    return Terms(value, -np.convolve(z, weights[::-1]) / sd, np.array([by_rho, by_phi, by_log_sd / sigma]))
