"""The local mean: weighted least squares on a quadratic in position, an annual cycle and a trend."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from argomle.field import calendar, seasons
from argomle.field.one_sided import one_sided
from argomle.field.seasons import SeasonalMean
from argomle.field.seaways import Seaways
from argomle.field.sphere import EARTH_RADIUS_KM, chord, frame
from argomle.field.windows import Places, Window

# One float's profiles share an eddy, so a mean of a few hundred of them would take up much of the anomaly.
FEWEST = 3000  # a window is widened until it holds this many …
WIDEST = 2.0  # … or is this many times as wide
_PHASE_BINS = 73
_NEAR_CENTRE = 0.55  # radii: a surface serves no observation that is further from its centre
_OBSERVATIONS_PER_TERM = 5
_DAMPING = (1e-8, 1e-3, 1e-2, 0.1, 1.0, 30.0)


@dataclass(frozen=True)
class MeanSettings:
    radius_km: float = 500.0
    harmonics: int = 6
    trend: bool = True
    screen_sd: float | None = 8.0  # None: keep gross outliers
    constant: bool = False  # only a level, as when a given mean has been taken off already
    epoch: float = 0.0  # the time at which the mean is stated


class Surface(NamedTuple):
    """The mean about one place. A residual beyond `limit` is a gross outlier.

    Where the screen has had to spare some, the mean is fitted with them, and residuals are judged by `without_spared`.
    """

    lat: float
    lon: float
    radius_km: float
    slopes: np.ndarray
    seasonal: SeasonalMean
    limit: float
    spared: np.ndarray | None = None  # rows of their latitudes, longitudes, days and residuals from `without_spared`
    without_spared: "Surface | None" = None


def _quadratic(north: np.ndarray, east: np.ndarray) -> list[np.ndarray]:
    return [north, east, north * north, east * east, north * east]


def _robust_limit(residuals: np.ndarray, sd: float | None) -> float:
    """`sd` robust standard deviations. The 90th percentile, unlike the median, allows for eddies' heavy tails."""
    if sd is None or len(residuals) < 10:
        return math.inf
    rank = int(0.9 * (len(residuals) - 1))
    return sd * np.partition(np.abs(residuals), rank)[rank] / 1.645 or math.inf


class LocalMean:
    """Fits the mean about any place, from one set of observations. `before_fit` may raise, to interrupt.

    With `sea`, it uses only the observations that are within reach by sea. `floats` holds their ids, for the screen.
    """

    def __init__(
        self,
        lat: np.ndarray,
        lon: np.ndarray,
        days: np.ndarray,
        values: np.ndarray,
        settings: MeanSettings,
        before_fit: Callable[[], None] = lambda: None,
        sea: Seaways | None = None,
        floats: np.ndarray | None = None,
    ) -> None:
        self.floats = np.full(len(lat), -1.0) if floats is None else floats
        self.before_fit, self.sea = before_fit, sea
        self.places, self.days, self.values, self.settings = Places(lat, lon), days, values, settings
        self.phases = calendar.phase(days)
        self.bins = (self.phases * _PHASE_BINS).astype(int) % _PHASE_BINS
        self.month_bits = 1 << calendar.month_number(days) % 12
        self.harmonics = seasons.harmonics(self.phases).T.copy()
        self.monthly_harmonics = seasons.harmonics(seasons.MID_MONTHS)

    def _neighbourhood(self, lat: float, lon: float) -> tuple[np.ndarray, float]:
        radius, up = self.settings.radius_km, frame(lat, lon)[2]
        if self.places.tree.query_ball_point(up, chord(radius), return_length=True) >= FEWEST:
            index = self.places.select(Window(radius), lat, lon, self.sea)
            if len(index) >= FEWEST:
                return index, radius
        index = self.places.select(Window(WIDEST * radius), lat, lon, self.sea)
        if len(index) <= FEWEST:
            return index, WIDEST * radius
        cosines = self.places.vectors[index] @ up
        least = np.partition(cosines, -FEWEST)[-FEWEST]
        return index[cosines >= least], max(radius, EARTH_RADIUS_KM * math.acos(max(least, -1)))

    def _cycle(self, index: np.ndarray, result: SeasonalMean, room: int) -> int:
        """Choose the form of the annual cycle from the seasons that the data cover. Returns its number of terms."""
        covered = np.flatnonzero(np.bincount(self.bins[index], minlength=_PHASE_BINS))
        gaps = np.append(covered[1:], covered[0] + _PHASE_BINS) - covered
        widest = int(gaps.argmax())
        gap, years = gaps[widest] / _PHASE_BINS, (result.last - result.first) / calendar.YEAR
        if gap < 0.2:  # each harmonic needs data in every half of its period, and the higher ones several years
            result.form, result.months = seasons.HARMONICS, 2**12 - 1
            return 2 * min(self.settings.harmonics, int(0.4 / gap), 2 + round(years) // 3, room // 2)
        result.form, result.months = seasons.SEASON, np.bitwise_or.reduce(self.month_bits[index])
        result.season_start = covered[(widest + 1) % len(covered)] / _PHASE_BINS
        result.season_length = length = 1 - gap + 1 / _PHASE_BINS
        return min(2 * self.settings.harmonics, room, sum(length > least for least in (0.12, 0.22, 0.45, 0.6)))

    def fit(self, lat: float, lon: float) -> Surface | None:
        """None where there is no observation within reach."""
        self.before_fit()
        index, radius = self._neighbourhood(lat, lon)
        if not len(index):
            return None
        north, east = (offset / radius for offset in self.places.offsets(index, lat, lon))
        square = north * north + east * east
        weights = np.maximum(1 - square * np.sqrt(square), 1e-2) ** 3
        weights /= weights.sum()
        effective, days = 1 / (weights @ weights), self.days[index]
        room = 0 if self.settings.constant else max(0, int(effective / _OBSERVATIONS_PER_TERM) - 1)

        # Terms enter by importance while there are observations enough: slopes, the cycle, the trend, curvature.
        result = SeasonalMean(cycle=np.zeros(12))
        result.first, result.last = first, last = days.min(), days.max()
        result.epoch = epoch = min(max(self.settings.epoch, first), last)
        n_space = 5 if room >= 7 else 2 if room >= 2 else 0
        trend = int(self.settings.trend and room >= 5 and last - first > 2 * calendar.YEAR and days.std() > 180)
        n_cycle = self._cycle(index, result, room - n_space - trend)
        design = np.empty((1 + n_space + n_cycle + trend, len(index)))
        cycle = slice(1 + n_space, 1 + n_space + n_cycle)
        design[0] = 1
        for row, term in enumerate(_quadratic(north, east)[:n_space], 1):
            design[row] = term
        if result.form == seasons.HARMONICS:
            design[cycle], by_month = self.harmonics[:n_cycle, index], self.monthly_harmonics[:, :n_cycle]
        else:
            basis = result.cycle_basis(np.append(seasons.MID_MONTHS, self.phases[index]), n_cycle)
            design[cycle], by_month = basis[12:].T, basis[:12]
        if trend:
            design[-1] = (days - epoch) / (last - first)
        probes = np.zeros((12, len(design)))  # the centre, in each month that will be reported
        probes[:, 0], probes[:, cycle] = 1, by_month
        probes = probes[int(result.months) >> np.arange(12) & 1 == 1]
        minor = np.zeros(len(design), dtype=bool)
        minor[3 : 1 + n_space] = minor[cycle.start + 2 : cycle.stop] = True

        values = self.values[index]
        middle = np.partition(values, len(values) // 2)[len(values) // 2]
        values = values - middle
        kept = np.abs(values) <= _robust_limit(values, self.settings.screen_sd)

        def coefficients(kept: np.ndarray) -> np.ndarray:
            return _damped_fit(design, weights * kept, values, probes, minor, min(12 + 2 * n_cycle, effective))

        def surface(beta: np.ndarray) -> Surface:
            seasonal = dataclasses.replace(result, level=middle + beta[0], cycle=np.pad(beta[cycle], (0, 12 - n_cycle)))
            seasonal.trend = beta[-1] * seasons.DECADE / (last - first) if trend else np.nan
            return Surface(lat, lon, radius, beta[1 : 1 + n_space], seasonal, limit)

        for _ in range(4):
            beta = coefficients(kept)
            residuals = values - beta @ design
            limit = max(
                _robust_limit(residuals, self.settings.screen_sd), 1e-4 * math.sqrt(weights @ (kept * values**2))
            )
            before, kept = kept, np.abs(residuals) <= limit
            if (before == kept).all():
                break

        is_served = square <= (_NEAR_CENTRE * self.settings.radius_km / radius) ** 2
        if kept[is_served].all():
            return surface(beta)
        judged = self.places.lat[index], self.places.lon[index], days, residuals
        spared = one_sided(*judged, ~kept, self.floats[index])
        if not spared[is_served].any():
            return surface(beta)
        with_spared = surface(coefficients(kept | spared))
        return with_spared._replace(spared=np.array(judged)[:, spared], without_spared=surface(beta))


def _damped_fit(
    design: np.ndarray, weights: np.ndarray, values: np.ndarray, probes: np.ndarray, minor: np.ndarray, most: float
) -> np.ndarray:
    """Ridge regression, with the least damping that keeps the variance at the probes within `most` times a mean's.

    That variance grows when the fit would extrapolate, as at a coast. The `minor` terms are damped first.
    """
    weighted = design * (weights / weights.sum())
    normal = weighted @ design.T
    for damping in _DAMPING:
        ridge = np.where(minor, damping, max(damping * damping, 1e-10))
        ridge[0] = 0
        inverse = np.linalg.inv(normal + np.diag(ridge))
        if (probes @ inverse * probes).sum(axis=1).max() <= max(most, 1.5):
            break
    return inverse @ (weighted @ values)


def evaluate(surface: Surface, places: Places, index: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The surface at `places[index]` and `days`, in whatever month."""
    values = surface.seasonal.at(days)
    north, east = (offset / surface.radius_km for offset in places.offsets(index, surface.lat, surface.lon))
    return values + surface.slopes @ np.array(_quadratic(north, east))[: len(surface.slopes)]
