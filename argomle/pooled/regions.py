"""The covariance of each band in one region, from a sample of its windows."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from argomle.field.sphere import KM_PER_DEGREE, chord, wrap
from argomle.gp.optimize import covariance, minimize
from argomle.pooled.fitted import Regions
from argomle.pooled.lattice import REGIONS
from argomle.pooled.mean import FreshSheet
from argomle.pooled.prior import WidePrior
from argomle.pooled.scales import Tails, fit_tails, standardised
from argomle.pooled.score import FloatScore, ScoredWindow, Uncertainty
from argomle.pooled.settings import Settings
from argomle.pooled.windows import LocalWindow, Surroundings

NORTH_KM = REGIONS.north_km / 2  # how far from a region's centre its windows' centres lie, at most
EAST_KM = REGIONS.east_km / 2
ROWS = 6000  # are sampled in a region
_ROWS_IN_WINDOW = 1000
_MOST_WINDOWS = 60
_ROWS_IN_BLOCK = 250  # half the time of whole years, for the same skill
_APART = 1.5  # window radii between the centres
_ROWS_FOR_CURVATURE = 500  # are enough to start the search
_ROWS_FOR_ERRORS = 1000  # are enough to tell the scatter between floats
_LEAST_SHARE = 0.3  # of a band, for a channel to be scored in it
_TOLERANCE = 0.5  # of a full sample's score: what one standard error of a parameter changes. It goes with the rows
_MOST_EVALUATIONS = 40


class _BandFit(NamedTuple):
    """The fields of `Regions`."""

    z: np.ndarray
    log_se: np.ndarray
    prior_share: np.ndarray
    at_bound: np.ndarray
    n_obs: float
    n_eval: float
    converged: float
    interval_scale: np.ndarray
    interval_tail: np.ndarray


def _centres(surroundings: Surroundings, point: int) -> np.ndarray:
    """The profiles on which a region's windows may be centred, in an order that favours the middle but spreads out."""
    table = surroundings.table
    lat, lon = REGIONS.position(point)
    north = (table.lat - lat) * KM_PER_DEGREE
    east = wrap(table.lon - lon) * KM_PER_DEGREE * np.cos(np.radians(table.lat))
    distance = np.hypot(north / NORTH_KM, east / EAST_KM)
    rows = np.flatnonzero((distance <= 1) & surroundings.usable.any(axis=1))
    chance = (table.days[rows] * 1009 + table.lat[rows] * 7919) % 1  # its own, so other profiles change nothing
    return rows[np.argsort(chance * (1.1 + distance[rows]), kind="stable")]


def _spread_windows(surroundings: Surroundings, point: int) -> Iterator[LocalWindow]:
    table = surroundings.table
    vectors = surroundings.places.vectors
    centres = _centres(surroundings, point)
    while len(centres):
        window = surroundings.window(float(table.lat[centres[0]]), float(table.lon[centres[0]]))
        if len(window.rows) >= surroundings.settings.min_obs:
            yield window
        apart = np.linalg.norm(vectors[centres] - vectors[centres[0]], axis=1)
        centres = centres[apart > chord(_APART * window.radius_km)]


def sample_windows(surroundings: Surroundings, point: int) -> list[LocalWindow]:
    """A window with a long record gives a few of its years, and the next window other ones. Where the windows are too
    few to fill the sample, each gives more.
    """
    windows = list(itertools.islice(_spread_windows(surroundings, point), _MOST_WINDOWS))
    each = max(_ROWS_IN_WINDOW, ROWS / max(len(windows), 1))
    sample = []
    for turn, window in enumerate(windows):
        blocks = surroundings.blocks(window.rows)
        stride = max(round(len(window.rows) / each), 1)
        sample.append(window._replace(rows=np.sort(np.concatenate(blocks[turn % stride :: stride]))))
        if sum(len(one.rows) for one in sample) >= ROWS:
            break
    return sample


def _scored_windows(settings: Settings, samples: list[FreshSheet], band: np.ndarray) -> list[ScoredWindow]:
    """A profile counts once in all, however many channels it has and however many windows it lies in."""
    band = np.where(band >= _LEAST_SHARE * band.max(), band, 0)
    windows = []
    rows = []
    for sample in samples:
        sheet = sample.sheet
        cleaned = sample.cleaned
        values = cleaned.anomalies - cleaned.anomalies.mean(axis=0) * settings.has_mean
        size = np.sqrt(np.square(values).mean(axis=0))
        varies = size > 1e-12 * np.abs(sample.centre)
        used = (band[sheet.channels] > 0) & varies & (cleaned.observed.sum(axis=0) >= settings.min_obs)
        if used.any():
            channels = sheet.channels[used]
            weights = cleaned.observed[:, used] * band[channels]
            values = values[:, used] / size[used]
            windows.append(ScoredWindow(sheet.layout, sample.terms, sheet.groups, channels, values, weights))
            rows.append(sheet.rows)
    if not windows:
        return []
    share = len(np.unique(np.concatenate(rows))) / sum(window.weights.sum() for window in windows)
    return [window._replace(weights=share * window.weights) for window in windows]


class _Posterior:
    """The score plus the prior, as the optimiser takes it."""

    def __init__(self, score: FloatScore, prior: WidePrior, surroundings: Surroundings) -> None:
        self.score = score
        self.prior = prior
        self.interrupt = surroundings.interrupt

    def value(self, z: np.ndarray) -> float:
        return self.value_and_gradient(z)[0]

    def value_and_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        self.interrupt()
        try:
            value, gradient = self.score.value_and_gradient(z)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros(len(z))
        penalty, pull = self.prior.value_and_gradient(z)
        return value + penalty, gradient + pull

    def information(self, z: np.ndarray) -> np.ndarray:
        return self.score.uncertainty(z, _ROWS_FOR_CURVATURE).information + self.prior.precision


def _standard_errors(settings: Settings, doubt: Uncertainty, prior: WidePrior) -> tuple[np.ndarray, np.ndarray]:
    """Of each parameter's logarithm, from the scatter between floats; and the prior's share in it.

    A channel's variance makes up for any change that all amplitudes share, so theirs are errors of the product.
    """
    inverse = covariance(doubt.information + prior.precision)
    sandwich = inverse @ (doubt.scatter * doubt.groups / max(doubt.groups - 1, 1) + prior.precision) @ inverse
    powers = np.array([{"variance": 1.0, "deviation": 0.5}.get(parameter.kind, 0.0) for parameter in settings.free])
    change = np.eye(len(powers)) + np.outer(powers, doubt.by_scale)

    def variances(matrix: np.ndarray) -> np.ndarray:
        return np.einsum("ij,jk,ik->i", change, matrix, change)

    return np.sqrt(variances(sandwich)), np.minimum(variances(inverse) / variances(covariance(prior.precision)), 1)


def _tails(settings: Settings, score: FloatScore, z: np.ndarray) -> list[Tails]:
    """For each variable."""
    errors = []
    weights = []
    variables = []
    for window, left_out in zip(score.windows, score.left_out(z), strict=True):
        observed = window.weights > 0
        sizes = standardised(window.layout.points, window.groups, left_out, observed, settings.window.reach_km)
        known = np.isfinite(sizes)
        errors.append(sizes[known])
        weights.append(window.weights[known])
        variables.append(np.broadcast_to(settings.variables[window.channels], known.shape)[known])
    error, weight, variable = map(np.concatenate, (errors, weights, variables))
    return [fit_tails(error[variable == one], weight[variable == one]) for one in range(settings.variables.max() + 1)]


class _Start(NamedTuple):
    """Where a search begins. Without a `curvature`, that is measured there."""

    z: np.ndarray
    curvature: np.ndarray | None = None


def _fit_band(
    surroundings: Surroundings, windows: list[ScoredWindow], prior: WidePrior, start: _Start
) -> tuple[_BandFit, _Start]:
    """With where the next band may begin."""
    settings = surroundings.settings
    score = FloatScore(settings.model, windows, settings.single)
    posterior = _Posterior(score, prior, surroundings)
    n_obs = sum(window.weights.sum() for window in windows)
    limits: dict[str, Any] = {
        "tolerance": _TOLERANCE * np.clip(n_obs / ROWS, 0.2, 1),
        "max_evaluations": _MOST_EVALUATIONS,
        "curvature": start.curvature,
    }
    best = minimize(posterior, start.z, prior.lower, prior.upper, "bfgs", **limits)
    doubt = score.uncertainty(best.x, _ROWS_FOR_ERRORS)
    log_se, prior_share = _standard_errors(settings, doubt, prior)
    scale, freedom = np.transpose(_tails(settings, score, best.x))
    # The parameters suit these floats better than they will suit others. Takeuchi's criterion says by how much.
    scale *= np.exp(np.vdot(covariance(doubt.information + prior.precision), doubt.scatter) / n_obs)
    at_bound = 1.0 * ((best.x <= prior.lower) | (best.x >= prior.upper))
    fit = _BandFit(best.x, log_se, prior_share, at_bound, n_obs, best.n_eval, best.converged, scale, 1 / freedom)
    return fit, _Start(best.x, doubt.information + prior.precision)


def _unfitted(settings: Settings, prior: WidePrior) -> _BandFit:
    each = np.ones(settings.variables.max() + 1)
    usual = Tails()
    ones = np.ones(len(prior.centre))
    return _BandFit(prior.centre, prior.spread, ones, 0 * ones, 0, 0, 1, usual.scale * each, each / usual.freedom)


def fit_region(surroundings: Surroundings, point: int) -> Regions:
    """With one row. A band without data has the prior's centre."""
    settings = surroundings.settings
    prior = WidePrior(settings)
    samples = [
        FreshSheet(settings, sheet, window.radius_km, prior.centre)
        for window in sample_windows(surroundings, point)
        for sheet in surroundings.sheets(window, most=_ROWS_IN_BLOCK)
    ]
    fits = []
    starts: dict[int, _Start] = {}  # by variable: a band begins where the one above it ended
    for band in settings.bands:
        windows = _scored_windows(settings, samples, band) if band.any() else []
        if not windows:
            fits.append(_unfitted(settings, prior))
            continue
        variable = int(settings.variables[band > 0].min())
        fit, starts[variable] = _fit_band(surroundings, windows, prior, starts.get(variable, _Start(prior.centre)))
        fits.append(fit)
    return Regions(np.array([float(point)]), *(np.array([field], float) for field in zip(*fits, strict=True)))
