"""Maximum likelihood for a series, by the package's optimisers."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from argomle.errors import InputError
from argomle.gp import optimize
from argomle.series.checks import Values, named
from argomle.series.likelihood import Likelihood
from argomle.series.noise import SquareLoss, spread
from argomle.series.ode import ODE

ROUNDS = 12


@dataclass(frozen=True)
class Fit:
    """The optimum. A parameter that was fixed, or ended on a bound, has NaN for its error and covariances."""

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    covariance: np.ndarray
    value: float
    n_eval: int
    converged: bool


class Search:
    """A likelihood in coordinates where a step of 1 is large but sane, whatever the units; they are 0 at `origin`.

    A model's parameter has the unit that moves the predictions by the values' own spread. A noise parameter goes
    through its link.
    """

    def __init__(self, likelihood: Likelihood, origin: np.ndarray, width: np.ndarray) -> None:
        self.likelihood, k = likelihood, len(likelihood.model.names)
        links = np.array(["linear"] * k + [p.link for output in likelihood.outputs for p in output.noise.parameters])
        self._log, self._atanh = links == "log", links == "atanh"
        predicted, jacobian = likelihood.linearise(origin)
        effect, squares, size = np.zeros(k), 0.0, 0.0
        for column, rows, values, _, _ in likelihood.outputs:
            residual, centred = values - predicted[rows, column], values - values.mean()
            squares, size = squares + residual @ residual, size + centred @ centred
            effect += np.mean((jacobian[rows, column] / max(spread(residual), np.std(values))) ** 2, axis=0)
        unit = np.minimum(np.maximum(effect, 1e-300) ** -0.5, likelihood.model.reach(origin[:k]))
        unit = np.minimum(unit, np.where(width[:k] > 0, width[:k] / 4, math.inf))
        self.unit = np.append(np.where(unit < 1e149, unit, 1.0), np.ones(len(origin) - k))
        self.origin = self._linked(origin)
        # The tolerance is in log-likelihood, so scaling is undone, and a sum of squares is put over twice its variance.
        self.weight = 1 / likelihood.weight
        if likelihood.square_loss:
            self.weight *= likelihood.n_values / 2 / (max(squares, 1e-10 * size) or 1.0)

    def _linked(self, p: np.ndarray) -> np.ndarray:
        linked = p.copy()
        with np.errstate(divide="ignore"):
            linked[self._log], linked[self._atanh] = np.log(p[self._log]), np.arctanh(p[self._atanh])
        return linked

    def coordinates(self, p: np.ndarray) -> np.ndarray:
        return (self._linked(p) - self.origin) / self.unit

    def parameters(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters at `x`, and their derivatives in it."""
        p = self.origin + self.unit * x
        p[self._log], p[self._atanh] = np.exp(p[self._log]), np.tanh(p[self._atanh])
        slope = np.where(self._log, p, self.unit)
        slope[self._atanh] = 1 - p[self._atanh] ** 2
        return p, slope

    def value(self, x: np.ndarray) -> float:
        return self.weight * self.likelihood.value(self.parameters(x)[0])

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        p, slope = self.parameters(x)
        value, gradient = self.likelihood.value_and_gradient(p)
        return self.weight * value, self.weight * slope * gradient

    def information(self, x: np.ndarray) -> np.ndarray:
        p, slope = self.parameters(x)
        return self.weight * self.likelihood.information(p) * slope * slope[:, None]

    fisher = information

    def hessian(self, x: np.ndarray) -> np.ndarray:
        p, slope = self.parameters(x)
        bend = self.value_and_gradient(x)[1] * (self._log - 2 * p * self._atanh)
        return self.weight * self.likelihood.hessian(p) * slope * slope[:, None] + np.diag(bend)


def _bounds(likelihood: Likelihood, lower: Values | None, upper: Values | None) -> tuple[np.ndarray, np.ndarray]:
    names, k = likelihood.names, len(likelihood.model.names)
    noise = [parameter for output in likelihood.outputs for parameter in output.noise.parameters]
    least, most = named("lower", lower, names), named("upper", upper, names)
    low, high = np.array([(-math.inf, math.inf)] * k + [(p.lower, p.upper) for p in noise]).T
    for i, name in enumerate(names):
        link = noise[i - k].link if i >= k else "linear"
        floor, ceiling = {"log": (0, math.inf), "atanh": (low[i], high[i]), "linear": (-math.inf, math.inf)}[link]
        low[i], high[i] = max(least.get(name, low[i]), floor), min(most.get(name, high[i]), ceiling)
        if low[i] > high[i]:
            raise InputError(f"bounds: {name} must be from {low[i]} to {high[i]}, which is empty. Give lower <= upper.")
    return low, high


def _start(likelihood: Likelihood, start: Values | None, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """What the caller gave, and guesses for the rest."""
    names, model = likelihood.names, likelihood.model
    given = named("start", start, names)
    for i, name in enumerate(names):
        if name in given and not (low[i] <= given[name] <= high[i] and math.isfinite(given[name])):
            raise InputError(f"start: {name} is {given[name]}. Give a finite value from {low[i]} to {high[i]}.")
    p = np.zeros(len(names))

    def settle(part: slice, guesses: np.ndarray | list[float]) -> None:
        p[part] = np.clip([given.get(*pair) for pair in zip(names[part], guesses, strict=True)], low[part], high[part])

    own, first = slice(len(model.names)), likelihood.outputs[0]
    settle(own, p[own] if set(given) >= set(model.names) else model.start(likelihood.times[first.rows], first.values))
    predicted, jacobian = likelihood.linearise(p)
    defined = np.isfinite(predicted).all() and np.isfinite(jacobian).all()
    for column, rows, values, noise, own in likelihood.outputs if defined else ():
        settle(own, noise.start(values - predicted[rows, column], predicted[rows, column]))
    if not defined or likelihood.value(p) == math.inf:
        point = dict(zip(names if defined else model.names, p.tolist(), strict=False))
        raise InputError(f"start: the model or its noise is undefined at {point}. Give another start.")
    return p


def _after_least_squares(likelihood: Likelihood, p: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The least-squares optimum if it is a better start than `p`.

    Far from the data, a flexible noise explains the misfit itself and holds the model in a poor local optimum.
    """
    k = len(likelihood.model.names)
    squares = Likelihood(
        likelihood.model, likelihood.times, likelihood.values, SquareLoss(), gradient=likelihood.gradient
    )
    with contextlib.suppress(InputError):  # the noise may be undefined there
        near = _start(likelihood, fit(squares, p[:k], low[:k], high[:k], tolerance=1e-3).parameters, low, high)
        return min(p, near, key=likelihood.value)
    return p


def fit(
    likelihood: Likelihood,
    start: Values | None = None,
    lower: Values | None = None,
    upper: Values | None = None,
    *,
    method: str = "bfgs",
    tolerance: float = 1e-6,
    covariance: str = "information",
) -> Fit:
    """Find the parameters that minimise a `Likelihood`, locally, with their standard errors.

    Parameters
    ----------
    likelihood : Likelihood
    start, lower, upper : mapping or sequence, optional
        Values for some parameters by name, or for the first few in order. Equal bounds fix a parameter. Only an ODE's
        own parameters need a start.
    method : str
        Any value of the configuration's `optimizer.method`.
    tolerance : float
        Stop when less than this is left to gain in log-likelihood.
    covariance : {"information", "hessian"}
        The matrix whose inverse gives the errors.

    Returns
    -------
    Fit
        `parameters` and `standard_errors` by name, in the parameters' own units; their (k, k) `covariance`; the
        likelihood's `value`; `n_eval` and `converged`. A parameter that is fixed or on a bound has NaN for its error.

    Examples
    --------
    >>> from argomle import series
    >>> likelihood = series.Likelihood(series.Harmonic(0), [0, 1, 2, 3], [1.1, 1.9, 3.2, 3.9], series.Gaussian(0.2))
    >>> best = series.fit(likelihood)
    >>> print(f"{best.parameters['trend']:.2f} ± {best.standard_errors['trend']:.2f}")
    0.97 ± 0.09
    """
    if covariance not in ("information", "hessian"):
        raise InputError(f"covariance is {covariance!r}. Choose information or hessian.")
    if not 0 < tolerance < math.inf:
        raise InputError(f"tolerance is {tolerance}. Give a positive number.")
    low, high = _bounds(likelihood, lower, upper)
    if likelihood.n_values <= (low < high).sum():
        raise InputError(f"values: {likelihood.n_values} are too few for {(low < high).sum()} parameters. Give more.")
    p, n_eval, converged = _start(likelihood, start, low, high), 0, False
    of_noise = set(likelihood.names) - set(likelihood.model.names)
    if isinstance(likelihood.model, ODE) and of_noise and of_noise.isdisjoint(named("start", start, likelihood.names)):
        p = _after_least_squares(likelihood, p, low, high)
    # Units and curvature from far away can mislead, so an optimum counts once a fresh search stays at it.
    for _ in range(ROUNDS):
        search = Search(likelihood, p, high - low)
        least, most = search.coordinates(low), search.coordinates(high)
        best = optimize.minimize(search, np.zeros(len(p)), least, most, method, tolerance)
        n_eval += best.n_eval
        p = np.where(best.x <= least, low, np.where(best.x >= most, high, search.parameters(best.x)[0]))
        if not best.x.any() or (best.converged and best.x @ search.information(best.x) @ best.x < 1e-2):
            converged = best.converged
            break
    free, value = (low < p) & (p < high), likelihood.value(p)
    curvature = likelihood.information(p) if covariance == "information" else likelihood.hessian(p)
    matrix = optimize.covariance(curvature / likelihood.weight, free)
    if likelihood.square_loss:
        matrix *= 2 * value / likelihood.weight / (likelihood.n_values - free.sum())
    estimates, errors = (dict(zip(likelihood.names, x.tolist(), strict=True)) for x in (p, np.diagonal(matrix) ** 0.5))
    return Fit(estimates, errors, matrix, value, n_eval, converged)
