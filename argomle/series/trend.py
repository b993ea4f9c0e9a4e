"""The trend of one series, with a standard error and an interval that allow for what the noise leaves unknown."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from argomle.errors import InputError
from argomle.gp.optimize import covariance
from argomle.series.autocorrelated import AR1, ARMA11, whole_lags
from argomle.series.checks import Values, numbers, rising
from argomle.series.fitting import Search, fit
from argomle.series.likelihood import Likelihood
from argomle.series.models import Harmonic, Model, best_decay, least_squares, waves
from argomle.series.noise import Cauchy, Gaussian, Noise, StudentT, spread

MODELS = ("harmonic", "relaxation")
MIN_SPAN = 1.9  # years from first to last: 24 months
MIN_SPARE = 8  # values beyond the model's parameters
SAME_SEASON = 8 / 365  # years


class TooShort(InputError):
    """The record cannot support a trend."""


@dataclass(frozen=True)
class Trend:
    """`trend` ± `half_width` is the 95% interval, per year. `fitted` is the model at every time, gaps too.

    `parameters` holds the noise's, and the relaxation time `tau` in years. It is empty, and the errors are NaN, when
    the series has no scatter about the model. `freedom` is the degrees of freedom of the standard error.
    """

    trend: float
    standard_error: float
    half_width: float
    parameters: dict[str, float]
    fitted: np.ndarray
    converged: bool
    freedom: float = math.nan


class _Regression(Model):
    """Fixed columns, and with `elapsed` a decaying transient: the curves of `Relaxation`, but easier to search."""

    def __init__(self, design: np.ndarray, elapsed: np.ndarray | None) -> None:
        self.design, self.elapsed = design, elapsed
        self.names = ("level", "trend", *(f"season{i}" for i in range(design.shape[1] - 2)))
        self.names += () if elapsed is None else ("amplitude", "log_tau")

    def jacobian(self, parameters: Values, times: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        p = np.asarray(parameters)
        if self.elapsed is None:
            return self.design @ p, self.design
        age = self.elapsed / math.exp(p[-1])
        jacobian = np.column_stack([self.design, np.exp(-age), p[-2] * age * np.exp(-age)])
        return jacobian[:, :-1] @ p[:-1], jacobian


def sampling_step(years: np.ndarray) -> float:
    """The time to which `rho` refers: whole months for a record of months, else the median spacing."""
    months = whole_lags(years, 1 / 12)
    return float(np.median(np.diff(years)) if months is None else np.gcd.reduce(months.astype(int)) / 12)


def named_noise(name: str, step: float) -> Noise:
    noises = {
        "ar1": AR1(step, exact=True),
        "arma11": ARMA11(step),
        "gaussian": Gaussian(),
        "student-t": StudentT(),
        "cauchy": Cauchy(),
    }
    if not isinstance(name, str) or name not in noises:
        raise InputError(f"noise is {name!r}. Choose from {', '.join(noises)}.")
    return noises[name]


def _count_seasons(years: np.ndarray, enough: int) -> int:
    """How many different times of year were sampled, counting up to `enough`."""
    phase = np.sort(years % 1)
    first = np.argmax(np.diff(phase, prepend=phase[-1] - 1))
    phase, count, i = np.append(phase[first:], phase[:first] + 1), 0, 0
    while i < len(phase) and count < enough:
        count, i = count + 1, int(phase.searchsorted(phase[i] + SAME_SEASON))
    return count


def _seasonal_columns(years: np.ndarray, present: np.ndarray, harmonics: int) -> np.ndarray:
    """Those annual waves, lowest first, that the sampled times of year tell from a constant and from each other."""
    columns = waves(years, harmonics)
    room = _count_seasons(years[present], 2 * harmonics + 1) - 1
    left = columns[present] - columns[present].mean(axis=0)
    kept: list[int] = []
    for cosine in range(0, 2 * harmonics, 2):
        for i in sorted((cosine, cosine + 1), key=lambda i: -left[:, i] @ left[:, i]):
            if len(kept) < room and (squares := left[:, i] @ left[:, i]) > 1e-4 * len(left):
                kept.append(i)
                left -= np.outer(left[:, i], left[:, i] @ left / squares)
    return columns[:, kept]


def design_for(years: np.ndarray, present: np.ndarray, model: str, harmonics: int) -> np.ndarray:
    """Level, trend and seasons at all `years`. Raises TooShort unless the times that are `present` can support them."""
    seen = years[present]
    span = seen[-1] - seen[0] if len(seen) else 0.0
    if span < MIN_SPAN:
        raise TooShort(f"The record spans {span:.1f} years, too short for a trend. Give two years or more.")
    design = np.column_stack([np.ones(len(years)), years - seen.mean(), _seasonal_columns(years, present, harmonics)])
    if len(seen) < (needed := design.shape[1] + 2 * (model == "relaxation") + MIN_SPARE):
        raise TooShort(f"The record has {len(seen)} times, too short for this model's trend. Give {needed} or more.")
    return design


def _rounding(values: np.ndarray) -> float:
    """The relative scatter that storage alone explains: more if the values have been through single precision."""
    with np.errstate(over="ignore"):
        return 2e-7 if (values.astype(np.float32) == values).all() else 1e-13


def fit_trend(
    years: ArrayLike, values: ArrayLike, *, model: str = "harmonic", noise: str = "ar1", harmonics: int = 2
) -> Trend:
    """Fit a trend and annual harmonics to one series, with an interval that allows for autocorrelation.

    Parameters
    ----------
    years : array of shape (n,)
        Rising times in years, such as 2004.5. They must span two years.
    values : array of shape (n,)
        NaN, or masked, where there is no value.
    model : {"harmonic", "relaxation"}
        The second adds a transient that decays from the first time.
    noise : {"ar1", "arma11", "gaussian", "student-t", "cauchy"}
        The last three take the values to be independent.
    harmonics : int
        How many annual waves. Those that the sampled seasons cannot separate are dropped.

    Returns
    -------
    Trend
        `trend`, its `standard_error` and the `half_width` of its 95% interval, in the values' units per year; the
        noise's `parameters`; the (n,) `fitted` curve; and `converged`.

    Examples
    --------
    >>> import numpy as np
    >>> from argomle import series
    >>> years = 2004 + np.arange(240) / 12
    >>> temp = 0.02 * years + np.cos(2 * np.pi * years) + np.random.default_rng(0).normal(0, 0.1, 240)
    >>> found = series.fit_trend(years, temp)
    >>> print(f"{found.trend:.3f} ± {found.half_width:.3f} a year")
    0.018 ± 0.002 a year
    """
    t, y = rising(years), numbers("values", values)
    if y.shape != t.shape or np.isinf(y).any():
        raise InputError(f"values: give one number for each of the {len(t)} times, NaN where it is missing.")
    if model not in MODELS:
        raise InputError(f"model is {model!r}. Choose from {', '.join(MODELS)}.")
    present = ~np.isnan(y)
    design = design_for(t, present, model, Harmonic(harmonics).harmonics)
    seen, step = t[present], sampling_step(t)
    scatter = named_noise(noise, step)

    # What least squares leaves, over its size, is a series of order 1 whatever the units and the mean.
    size = np.abs(y[present]).max() or 1.0
    first = least_squares(design[present], (y[present] - y[present][0]) / size)
    first[0] += y[present][0] / size
    left = y / size - design @ first
    if np.abs(left[present]).max() < _rounding(y[present]):
        return Trend(float(size * first[1]), math.nan, math.nan, {}, size * design @ first, True)
    unit = spread(left[present])
    left, first, unit = left / unit, size * first, size * unit

    start, lower, upper, elapsed = np.zeros(len(first)), {}, {}, None
    if model == "relaxation":
        elapsed = np.maximum(t - seen[0], 0)
        # Slower than this, a transient is a second trend; faster, it touches the first value only.
        fastest, slowest = sorted([(seen[1] - seen[0]) / 2, (seen[-1] - seen[0]) / 5])
        taus = np.geomspace(fastest, slowest, 8)
        start = best_decay(design[present], elapsed[present], left[present], taus)
        start[-1], lower["log_tau"], upper["log_tau"] = np.log([start[-1], taus[0], taus[-1]])
    curve = _Regression(design, elapsed)
    likelihood = Likelihood(curve, t, left, scatter)
    best = fit(likelihood, start, lower, upper, tolerance=1e-4)
    p, k = np.array(list(best.parameters.values())), len(curve.names)
    p, variance, freedom = _restrict(likelihood, p, np.isfinite(np.diagonal(best.covariance))[:k])

    parameters = dict(zip(likelihood.names[k:], p[k:].tolist(), strict=True))
    parameters["sigma"] *= float(unit)
    if elapsed is not None:
        parameters["tau"] = math.exp(p[k - 1]) if best.standard_errors["log_tau"] < 1 else math.nan
    error = float(unit * math.sqrt(variance))
    fitted = design @ first + unit * curve.predict(p[:k], t)
    half_width = error * float(special.stdtrit(freedom, 0.975))
    return Trend(float(first[1] + unit * p[1]), error, half_width, parameters, fitted, best.converged, freedom)


def _restrict(likelihood: Likelihood, p: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Better noise parameters, the trend's variance under them, and that variance's degrees of freedom.

    Maximum likelihood underrates sigma and rho, because the fitted curve absorbs some of the noise. A few scoring steps
    on the restricted likelihood, nll + ½ log det(the model's information), remove most of that. The degrees of
    freedom are Satterthwaite's: 2 / Var(log variance).
    """
    search, k, n = Search(likelihood, p, np.full(len(p), math.inf)), len(free), likelihood.n_values
    noise = likelihood.outputs[0].noise.parameters
    limits = [search.coordinates(np.append(p[:k], side)) for side in zip(*(each[2:] for each in noise), strict=True)]
    own = np.ix_(*[np.flatnonzero(free)] * 2)

    x = np.zeros(len(p))
    for _ in range(8):
        whole = search.information(x)
        inverse = covariance(whole[own])
        slopes = np.array([(search.information(x + 1e-6 * move) - whole)[own] / 1e-6 for move in np.eye(len(p))[k:]])
        gradient = search.value_and_gradient(x)[1][k:] + (slopes * inverse).sum((1, 2)) / 2
        # The identity keeps the step short along a direction that the data do not determine.
        uncertainty = np.linalg.inv(whole[k:, k:] * (n - k) / n + np.eye(len(noise)))
        move = np.clip(-uncertainty @ gradient, -0.5, 0.5)
        x = np.clip(x + np.append(np.zeros(k), move), *limits)
        if np.abs(move).max() < 0.05:
            break
    variance = covariance(search.information(x)[own])[1, 1] * search.unit[1] ** 2
    log_variance_slope = slopes @ inverse[1] @ inverse[1] / inverse[1, 1]
    freedom = 2 / (log_variance_slope @ uncertainty @ log_variance_slope)
    return search.parameters(x)[0], variance, min(max(freedom, 1.0), n - k)
