"""How one float departs from the ocean: from its first profile on, or by a drift or a jump that begins later."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

from argomle.field.calendar import YEAR
from argomle.floats.persistence import Persistence, Track, robust_variance

FEWEST_PROFILES = 3  # for a drift, and for a verdict: one or two may be spikes
_MOST_PROFILES = 500  # a longer track is thinned, which loses little, since its profiles are close
_ONSETS = 12  # times at which a fault is tried to begin
_LATER_ONSET = 6.0  # the chi-square by which a later onset must beat the line, to pay for having been searched for
_PLAUSIBLE = 4.0  # onsets within this chi-square of the best are its 95% interval
_FEWEST_FLOATS = 20  # from which to learn how floats differ
_CAUTIOUS_FREEDOM = 4.0


class Fits(NamedTuple):
    """Of one shape for each onset, by least squares on whitened values."""

    size: np.ndarray
    error: np.ndarray
    misfit: np.ndarray  # chi-square


class Shapes(NamedTuple):
    """Every shape fitted to one track. The errors are those of a float with the usual scatter."""

    days: np.ndarray
    offset: float  # of the line, at the track's mean time
    offset_error: float
    slope: float  # a year
    slope_error: float
    misfit: float  # of the line
    onsets: np.ndarray  # days
    ramps: Fits
    jumps: Fits

    @property
    def freedom(self) -> int:
        return max(len(self.days) - 2, 0)

    @property
    def least_misfit(self) -> float:
        return float(np.min([self.misfit, *self.ramps.misfit, *self.jumps.misfit]))


class Departure(NamedTuple):
    offset: float  # the float less the ocean, over its whole track
    offset_se: float
    drift: float  # a year; since its onset, if it began late
    drift_se: float
    since: float  # the earliest day on which a fault may have begun
    p_value: float  # of a sound float's showing as much; NaN if it has too few profiles
    fitted: np.ndarray  # the shape that fits best, at the track's times


def fit_shapes(track: Track, persistence: Persistence) -> Shapes:
    """By generalised least squares."""
    days = track.days
    kept = slice(None, None, -(-len(days) // _MOST_PROFILES))
    thinned = Track(days[kept], track.value[kept], track.error[kept])
    root = linalg.cholesky(persistence.covariance(thinned), lower=True)

    def whiten(columns: np.ndarray) -> np.ndarray:
        return np.asarray(linalg.solve_triangular(root, columns[kept], lower=True))

    values = whiten(track.value)
    has_slope = len(days) >= FEWEST_PROFILES and np.ptp(thinned.days) > 0
    line = whiten(np.vander((days - days.mean()) / YEAR, 1 + has_slope, increasing=True))
    covariance = np.linalg.inv(line.T @ line)
    estimates = covariance @ line.T @ values
    errors = np.sqrt(np.diag(covariance))

    onsets = np.unique(thinned.days[FEWEST_PROFILES - 1 : -FEWEST_PROFILES])
    onsets = onsets[onsets < thinned.days[-1]]
    onsets = onsets[np.linspace(0, len(onsets) - 1, min(len(onsets), _ONSETS)).round().astype(int)]
    years_after = np.maximum(days[:, None] - onsets, 0) / YEAR
    return Shapes(
        days=days,
        offset=estimates[0],
        offset_error=errors[0],
        slope=estimates[1] if has_slope else np.nan,
        slope_error=errors[1] if has_slope else np.nan,
        misfit=float(np.sum((values - line @ estimates) ** 2)),
        onsets=onsets,
        ramps=_fit_each(whiten(years_after), values),
        jumps=_fit_each(whiten(np.sign(years_after)), values),
    )


def _fit_each(columns: np.ndarray, values: np.ndarray) -> Fits:
    precision = (columns**2).sum(axis=0)
    size = values @ columns / precision
    return Fits(size, precision**-0.5, ((values[:, None] - columns * size) ** 2).sum(axis=0))


class Population(NamedTuple):
    """How sound floats differ from what their persistence alone would give."""

    scatter: float  # their usual misfit for each degree of freedom
    freedom: float  # how many degrees of freedom that is worth, beside one float's own
    offset_inflation: float = 1.0  # of the errors
    drift_inflation: float = 1.0

    def scale_of(self, shapes: Shapes) -> float:
        """The factor on one float's errors, from its own scatter and the usual one."""
        pooled = self.freedom * self.scatter + shapes.least_misfit * (shapes.freedom > 0)
        return float(np.sqrt(pooled / (self.freedom + shapes.freedom)))


def learn_population(floats: Sequence[Shapes]) -> Population:
    """The floats' variances are taken to be a scaled inverse chi-square, matched by the moments of their logarithms.

    The errors are then widened, and never narrowed, until the bulk of the floats lies within them as it should.
    """
    floats = [shapes for shapes in floats if shapes.freedom >= FEWEST_PROFILES and shapes.least_misfit > 0]
    if len(floats) < _FEWEST_FLOATS:
        return Population(1.0, _CAUTIOUS_FREEDOM)
    half = np.array([shapes.freedom / 2 for shapes in floats])
    logs = np.log([shapes.least_misfit / 2 for shapes in floats]) - special.digamma(half)
    excess = robust_variance(logs - np.median(logs)) - np.median(special.polygamma(1, half))
    freedom = max(1 + 2 / max(excess, 0.02), _CAUTIOUS_FREEDOM)  # the trigamma of f / 2 is about 2 / (f - 1)
    scatter = np.exp(np.median(logs) + special.digamma(freedom / 2) - np.log(freedom / 2))
    population = Population(float(scatter), float(freedom))

    scales = np.array([population.scale_of(shapes) for shapes in floats])
    offsets = np.array([shapes.offset / shapes.offset_error for shapes in floats]) / scales
    slopes = np.nan_to_num([shapes.slope / shapes.slope_error for shapes in floats]) / scales
    return population._replace(
        offset_inflation=max(robust_variance(offsets), 1) ** 0.5,
        drift_inflation=max(robust_variance(slopes), 1) ** 0.5,
    )


def judge(shapes: Shapes, population: Population) -> Departure:
    """Half of the chance of a false alarm goes to the offset, and the rest is shared among the shapes that change."""
    scale = population.scale_of(shapes)
    offset_se = shapes.offset_error * scale * population.offset_inflation
    drift_scale = scale * population.drift_inflation
    freedom = population.freedom + shapes.freedom

    later = np.abs([shapes.ramps.size / shapes.ramps.error, shapes.jumps.size / shapes.jumps.error]).ravel()
    changes = [*later / max(drift_scale, scale * population.offset_inflation)]
    changes.append(np.nan_to_num(abs(shapes.slope) / shapes.slope_error) / drift_scale)
    of_offset, of_change = 2 * stats.t.sf([abs(shapes.offset) / offset_se, max(changes)], freedom)
    p_value = min(2 * of_offset, 2 * len(changes) * of_change, 1.0)

    line = Departure(
        offset=shapes.offset,
        offset_se=offset_se,
        drift=shapes.slope,
        drift_se=shapes.slope_error * drift_scale,
        since=shapes.days[0],
        p_value=p_value if len(shapes.days) >= FEWEST_PROFILES else np.nan,
        fitted=shapes.offset + np.nan_to_num(shapes.slope) * (shapes.days - shapes.days.mean()) / YEAR,
    )
    if (shapes.misfit - shapes.least_misfit) / drift_scale**2 <= _LATER_ONSET:
        return line
    return _with_later_onset(line, shapes, drift_scale)


def _with_later_onset(line: Departure, shapes: Shapes, scale: float) -> Departure:
    is_ramp = shapes.ramps.misfit.min() <= shapes.jumps.misfit.min()
    fits = shapes.ramps if is_ramp else shapes.jumps
    excess = (fits.misfit - fits.misfit.min()) / scale**2
    best = excess.argmin()
    years_after = np.maximum(shapes.days - shapes.onsets[best], 0) / YEAR
    earliest = np.flatnonzero(excess <= _PLAUSIBLE)[0]
    since = np.append(shapes.days[0], shapes.onsets)[earliest]  # the onset tried before it: the truth may lie between
    if not is_ramp:
        return line._replace(since=since, fitted=fits.size[best] * np.sign(years_after))
    likelihood = np.exp(-excess / 2)
    drift = np.average(fits.size, weights=likelihood)
    variance = np.average((fits.error * scale) ** 2 + (fits.size - drift) ** 2, weights=likelihood)
    if len(fits.size) > 1:  # the onset is known no better than the spacing of those that were tried
        variance += np.gradient(fits.size)[best] ** 2 / 12
    return line._replace(drift=drift, drift_se=np.sqrt(variance), since=since, fitted=fits.size[best] * years_after)
