"""The mean of one window as columns of a regression, for the likelihood that fits it together with the covariance."""

import math
from functools import cached_property

import numpy as np

from argomle import gp
from argomle.config import Config
from argomle.field import calendar, seasons
from argomle.field.seasons import SeasonalMean
from argomle.model.cellwise import EVERY_MONTH
from argomle.model.terms import CURVATURE, SEASONAL, STANDING

WAVES = 62  # of the standing field
WAVES_BOX = 1.2  # their square's half-width, in window radii
HARMONICS = 3  # at most; the variance of each falls as the fourth power of its frequency
_SEASON_GAP = 0.2  # of a year: with a wider gap in the data, only the months that they cover have a mean


def covered_months(days: np.ndarray) -> int:
    """A bit for each month in which a mean can be stated."""
    phases = np.sort(calendar.phase(days))
    if len(days) and np.diff(phases, append=phases[0] + 1).max() < _SEASON_GAP:
        return EVERY_MONTH
    return int(np.bitwise_or.reduce(1 << calendar.month_number(days) % 12))


class JointMean:
    """The columns of B, from left to right.

    Flat:    a constant, two slopes, the trend, the covariates
    Shrunk:  curvature; the annual cycle, and the slopes in space of its first harmonic; the waves of the standing field

    `days` and `covariates` (n, k) are those of the window's observations. The mean is stated at the time `epoch`.
    """

    def __init__(
        self, config: Config, radius_km: float, days: np.ndarray, covariates: np.ndarray, epoch: float
    ) -> None:
        settings = config.mean
        self.radius_km = radius_km
        self.days = days
        self.first = float(days.min())
        self.last = float(days.max())
        self.epoch = min(max(epoch, self.first), self.last)
        self.has_trend = bool(settings.trend and self.last - self.first > 2 * calendar.YEAR and days.std() > 180)
        self.usual_covariates = covariates.mean(axis=0)
        self.covariate_columns = slice(3 + self.has_trend, 3 + self.has_trend + covariates.shape[1])
        self.n_cycle = 2 * min(settings.harmonics, HARMONICS)
        self.waves = gp.SineBasis(WAVES_BOX * radius_km, WAVES) if settings.standing_field else None
        self.groups = [gp.MeanGroup.flat(self.covariate_columns.stop), gp.MeanGroup.shrunk(3, CURVATURE)]
        if self.n_cycle:
            weights = np.r_[(1.0 + np.arange(self.n_cycle) // 2) ** -4, np.ones(4)]
            self.groups.append(gp.MeanGroup.shrunk(len(weights), SEASONAL, weights))
        if self.waves:
            self.groups.append(gp.MeanGroup.standing_field(self.waves, *STANDING))

    def rows(self, north: np.ndarray, east: np.ndarray, days: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """(m, p), at offsets from the centre in km. Beyond the window's first and last observation the trend stops."""
        y = north / self.radius_km
        x = east / self.radius_km
        trend = [(np.clip(days, self.first, self.last) - self.epoch) / seasons.DECADE] * self.has_trend
        cycle = seasons.harmonics(calendar.phase(days))[:, : self.n_cycle].T
        sloped = cycle[:2]
        columns = [np.ones(len(days)), y, x, *trend, (covariates - self.usual_covariates).T, y * y, x * x, x * y]
        columns += [cycle, sloped * y, sloped * x, *([self.waves.at(north, east).T] if self.waves else [])]
        return np.ascontiguousarray(np.vstack(columns).T)

    @cached_property
    def _cycle_columns(self) -> slice:
        return slice(self.covariate_columns.stop + 3, self.covariate_columns.stop + 3 + self.n_cycle)

    def at_centre(self, coefficients: np.ndarray, covariance: np.ndarray) -> dict[str, np.ndarray | float]:
        """The mean at the centre as the product states it, with standard errors, and as a `SeasonalMean` in `curve`."""
        months = covered_months(self.days)
        zeros = np.zeros(1)
        steady = self.rows(zeros, zeros, np.array([self.epoch]), self.usual_covariates[None])[0]
        steady[self._cycle_columns] = 0
        rows = np.tile(steady, (13, 1))
        covered = months >> np.arange(12) & 1 > 0
        rows[:12, self._cycle_columns] = seasons.harmonics(seasons.MID_MONTHS)[:, : self.n_cycle]
        rows[12] = steady if covered.all() else rows[:12][covered].mean(axis=0)
        stated = np.array([rows @ coefficients, np.sqrt(np.maximum((rows @ covariance * rows).sum(axis=1), 0))])
        stated[:, :12][:, ~covered] = np.nan
        trend, trend_se = (coefficients[3], math.sqrt(covariance[3, 3])) if self.has_trend else (np.nan, np.nan)
        cycle = np.pad(coefficients[self._cycle_columns], (0, 12 - self.n_cycle))
        curve = SeasonalMean(steady @ coefficients, trend, self.epoch, self.first, self.last, months=4095, cycle=cycle)
        return {
            "mean": stated[0, 12],
            "mean_se": stated[1, 12],
            "monthly_mean": stated[0, :12],
            "monthly_mean_se": stated[1, :12],
            "trend": trend,
            "trend_se": trend_se,
            "curve": curve.to_array(),
        }
