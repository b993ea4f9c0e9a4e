"""What a model of a series provides, and the two that have a closed form."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from argomle.errors import InputError
from argomle.series.checks import Values, rising, vector


class Model:
    """Predictions from parameters. Arrays have an axis of outputs after that of times only if there are several."""

    names: tuple[str, ...]
    outputs = 1

    def predict(self, parameters: Values, times: ArrayLike) -> np.ndarray:
        """The outputs at rising `times` (n,): shape (n,), or (n, outputs). `parameters` follow `names`, or map them."""
        return self.jacobian(parameters, times)[0]

    def jacobian(self, parameters: Values, times: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, and their derivatives with the parameters along the last axis."""
        raise NotImplementedError

    def second_derivatives(self, parameters: Values, times: ArrayLike) -> np.ndarray:
        """The outputs' second derivatives, with the parameters along the last two axes."""
        p = vector("parameters", parameters, self.names)
        return differences(lambda at: self.jacobian(at, times)[1], p, 1e-5 * np.where(p == 0, 1, np.abs(p)))

    def start(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A first guess from a series with no missing values."""
        raise InputError(f"start: this model has no first guess. Give a value for each of {', '.join(self.names)}.")

    def reach(self, p: np.ndarray) -> np.ndarray:
        """How far each parameter may move in one step of a fit, whatever the data say."""
        return np.full(len(p), math.inf)


def differences(function: Callable[[np.ndarray], ArrayLike], x: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Central differences, along a new last axis."""
    slopes = [np.subtract(function(x + move), function(x - move)) / (2 * move.sum()) for move in np.diag(steps)]
    return np.stack(slopes, axis=-1)


def waves(cycles: np.ndarray, harmonics: int) -> np.ndarray:
    """Columns cos 2πx, sin 2πx, cos 4πx, … of x = `cycles`."""
    return np.exp(2j * np.pi * np.outer(cycles, np.arange(1, harmonics + 1))).view(float)


def least_squares(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(design, axis=0)
    norms[norms < 1e-9] = math.inf
    return np.linalg.lstsq(design / norms, values, rcond=1e-10)[0] / norms


def best_decay(design: np.ndarray, elapsed: np.ndarray, values: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """Least squares on `design` and exp(−elapsed/tau) at the best of `taus`: the coefficients, then tau."""
    best, least = np.empty(0), math.inf
    for tau in taus:
        columns = np.column_stack([design, np.exp(-elapsed / tau)])
        coefficients = least_squares(columns, values)
        if (misfit := float(np.linalg.norm(values - columns @ coefficients))) < least:
            best, least = np.append(coefficients, tau), misfit
    return best


class Harmonic(Model):
    """level + trend·t + Σ cosK·cos(2πKt/period) + sinK·sin(2πKt/period), with t counted from `t0`.

    `names` lists the parameters. They are in the values' units, and `trend` is per unit of time.

    Parameters
    ----------
    harmonics : int
        How many waves, each with a `cosK` and a `sinK`; 0 gives a straight line.
    period : float
        Of the first wave, in the units of the times: 1 for an annual cycle with times in years.
    t0 : float
        The time at which `level` holds and the cosines peak.

    Examples
    --------
    >>> from argomle import series
    >>> model = series.Harmonic(1, t0=2004)
    >>> model.names
    ('level', 'trend', 'cos1', 'sin1')
    >>> model.predict([15, 0.02, 2, 0], [2004, 2004.5, 2014]).round(2).tolist()
    [17.0, 13.01, 17.2]
    """

    def __init__(self, harmonics: int = 2, period: float = 1.0, t0: float = 0.0) -> None:
        if not isinstance(harmonics, int | np.integer) or harmonics < 0:
            raise InputError(f"harmonics is {harmonics}. Give a whole number, 0 or more.")
        if not 0 < period < math.inf or not math.isfinite(t0):
            raise InputError(f"period is {period} and t0 is {t0}. Give finite numbers, the period above 0.")
        self.harmonics, self.period, self.t0 = harmonics, period, t0
        self.names = ("level", "trend", *(f"{wave}{k + 1}" for k in range(harmonics) for wave in ("cos", "sin")))

    def _design(self, elapsed: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(elapsed)), elapsed, waves(elapsed / self.period, self.harmonics)])

    def jacobian(self, parameters: Values, times: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        design = self._design(rising(times) - self.t0)
        return design @ vector("parameters", parameters, self.names), design

    def start(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        return least_squares(self._design(times - self.t0), values)


class Relaxation(Harmonic):
    """dT/dt = −(T − T_eq)/`tau` with T = `initial` at `t0`, where T_eq is the `Harmonic` of the other parameters.

    `tau` is in the units of the times. A series determines it only if it starts visibly out of equilibrium.

    Parameters
    ----------
    harmonics : int
        How many waves, each with a `cosK` and a `sinK`; 0 gives a straight line.
    period : float
        Of the first wave, in the units of the times: 1 for an annual cycle with times in years.
    t0 : float
        The time of `initial`. No time may come before it.

    Examples
    --------
    >>> from argomle import series
    >>> cooling = {"level": 15, "trend": 0, "initial": 20, "tau": 0.5}
    >>> series.Relaxation(0, t0=2004).predict(cooling, [2004, 2004.5, 2014]).round(2).tolist()
    [20.0, 16.84, 15.0]
    """

    def __init__(self, harmonics: int = 2, period: float = 1.0, t0: float = 0.0) -> None:
        super().__init__(harmonics, period, t0)
        self.names = (*self.names, "initial", "tau")

    def _response(self, tau: float) -> tuple[np.ndarray, np.ndarray]:
        """The matrix from T_eq's coefficients to those of T once it has forgotten its start, and its derivative.

        With D the matrix that differentiates a `Harmonic` in time, T + tau·D·T = T_eq.
        """
        rate = np.zeros((2 * self.harmonics + 2,) * 2)
        rate[0, 1] = 1
        for k in range(1, self.harmonics + 1):
            rate[2 * k, 2 * k + 1] = 2 * np.pi * k / self.period
            rate[2 * k + 1, 2 * k] = -2 * np.pi * k / self.period
        response = np.linalg.inv(np.eye(len(rate)) + tau * rate)
        return response, -response @ rate @ response

    def _elapsed(self, times: ArrayLike) -> np.ndarray:
        elapsed = rising(times) - self.t0
        if elapsed[0] < 0:
            raise InputError(f"Relaxation: the times begin before t0 = {self.t0}. Set t0 to the first time.")
        return elapsed

    def jacobian(self, parameters: Values, times: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        p, elapsed = vector("parameters", parameters, self.names), self._elapsed(times)
        forcing, initial, tau = p[:-2], p[-2], p[-1]
        if not 0 < tau < math.inf:
            return np.full(len(elapsed), np.nan), np.full((len(elapsed), len(p)), np.nan)
        (response, response_by_tau), decay = self._response(tau), np.exp(-elapsed / tau)
        at_start = self._design(np.zeros(1))[0]
        design = self._design(elapsed) - np.outer(decay, at_start)
        transient = (initial - at_start @ response @ forcing) * decay
        by_tau = design @ response_by_tau @ forcing + transient * elapsed / tau**2
        return design @ response @ forcing + initial * decay, np.column_stack([design @ response, decay, by_tau])

    def start(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        elapsed = self._elapsed(times)
        if elapsed[0] >= elapsed[-1] - elapsed[0]:
            raise InputError(f"Relaxation: the times begin long after t0 = {self.t0}. Set t0 to the first time.")
        taus = np.geomspace(elapsed[1] / 2, elapsed[-1] / 2, 16)
        *settled, amplitude, tau = best_decay(self._design(elapsed), elapsed, values, taus)
        initial = self._design(np.zeros(1))[0] @ settled + amplitude
        return np.append(np.linalg.solve(self._response(tau)[0], settled), [initial, tau])

    def reach(self, p: np.ndarray) -> np.ndarray:
        return np.append(super().reach(p[:-1]), p[-1] / 2)
