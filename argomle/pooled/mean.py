"""The mean of one window, as columns of a regression."""

from typing import NamedTuple

import numpy as np

from argomle import gp
from argomle.field import calendar, seasons
from argomle.gp.left_out import Covariance, LeftOutSystem
from argomle.mapping.joint_mean import HARMONICS, WAVES, WAVES_BOX
from argomle.model.terms import CURVATURE, SEASONAL, STANDING
from argomle.pooled.cleaning import clean, medians
from argomle.pooled.settings import Settings
from argomle.pooled.windows import Sheet

_TREND_YEARS = 2
TREND = 3  # its column, after the constant and the two slopes
_FURTHEST = 8.0  # standard deviations from its mean in a window, beyond which a covariate is not used
_CONSTANT_BELOW = 1e-6  # of its size: a covariate that varies less than this in a window is not used there


class MeanColumns(NamedTuple):
    """The columns of B, from left to right. A column that the window cannot determine is 0.

    Flat:    a constant, two slopes, the trend, the covariates
    Shrunk:  curvature; the annual cycle, and the slopes in space of its first harmonic; the waves of the standing field
    """

    radius_km: float
    first: float  # the days of the first and last observation, beyond which the trend stops
    last: float
    has_trend: bool
    usual_covariates: np.ndarray
    covariate_scales: np.ndarray  # 1 over their standard deviations

    @classmethod
    def of(cls, settings: Settings, sheet: Sheet, radius_km: float) -> "MeanColumns":
        days = sheet.days
        has_trend = bool(settings.trend and np.ptp(days) > _TREND_YEARS * calendar.YEAR and days.std() > 180)
        usual = sheet.covariates.mean(axis=0)
        spread = sheet.covariates.std(axis=0)
        scales = np.divide(1, spread, out=np.zeros(len(spread)), where=spread > _CONSTANT_BELOW * np.abs(usual))
        return cls(radius_km, float(days.min()), float(days.max()), has_trend, usual, scales)

    @property
    def covariate_columns(self) -> slice:
        return slice(TREND + 1, TREND + 1 + len(self.usual_covariates))

    def can_use(self, covariates: np.ndarray) -> np.ndarray:
        """For each target: whether its covariates (m, k) are there, and none is far from its values in the window."""
        return np.asarray((np.abs(covariates - self.usual_covariates) * self.covariate_scales <= _FURTHEST).all(axis=1))

    def _waves(self) -> gp.SineBasis:
        return gp.SineBasis(WAVES_BOX * self.radius_km, WAVES)

    def at(self, settings: Settings, points: np.ndarray, covariates: np.ndarray, seasonal: bool = True) -> np.ndarray:
        """(m, p), at `points` of north, east and days. Without `seasonal`, the annual cycle is 0."""
        north, east, days = points[:3]
        if not settings.has_mean:
            return np.empty((len(days), 0))
        y = north / self.radius_km
        x = east / self.radius_km
        decades = (np.clip(days, self.first, self.last) - (self.first + self.last) / 2) / seasons.DECADE
        anomalies = (covariates - self.usual_covariates) * self.covariate_scales
        columns = [np.ones(len(days)), y, x, self.has_trend * decades, anomalies.T, y * y, x * x, x * y]
        cycle = seasonal * seasons.harmonics(calendar.phase(days))[:, : 2 * min(settings.harmonics, HARMONICS)].T
        columns += [cycle, cycle[:2] * y, cycle[:2] * x]
        if settings.standing_field:
            columns.append(self._waves().at(north, east).T)
        return np.ascontiguousarray(np.vstack(columns).T)

    def terms(self, settings: Settings, sheet: Sheet) -> gp.MeanTerms:
        basis = self.at(settings, sheet.layout.points, sheet.covariates)
        if not settings.has_mean:
            return gp.MeanTerms(basis, [])
        groups = [gp.MeanGroup.flat(TREND + 1 + len(self.usual_covariates)), gp.MeanGroup.shrunk(3, CURVATURE)]
        if settings.harmonics:
            orders = 1.0 + np.arange(2 * min(settings.harmonics, HARMONICS)) // 2
            groups.append(gp.MeanGroup.shrunk(len(orders) + 4, SEASONAL, np.r_[orders**-4, np.ones(4)]))
        if settings.standing_field:
            groups.append(gp.MeanGroup.standing_field(self._waves(), *STANDING))
        return gp.MeanTerms(basis, groups)


def column_count(settings: Settings) -> int:
    unused = np.zeros(settings.n_covariates)
    return MeanColumns(1.0, 0.0, 0.0, False, unused, unused).at(settings, np.zeros((3, 1)), unused[None]).shape[1]


class FreshSheet:
    """A sheet whose mean is yet to be fitted, cleaned under the parameters `z`."""

    def __init__(self, settings: Settings, sheet: Sheet, radius_km: float, z: np.ndarray) -> None:
        self.settings = settings
        self.sheet = sheet
        self.columns = MeanColumns.of(settings, sheet, radius_km)
        self.terms = self.columns.terms(settings, sheet)
        self.centre = medians(sheet.values) * settings.has_mean
        self._last_system: LeftOutSystem | None = None
        cleaned = clean(settings, sheet, sheet.values - self.centre, lambda: self.system(z))
        self.cleaned = cleaned._replace(system=None)  # a crowded window has room for one system at a time

    def system(self, z: np.ndarray) -> LeftOutSystem:
        settings = self.settings
        layout = self.sheet.layout
        if self._last_system and not self._last_system.covariance.equals(Covariance.of(settings.model, z)):
            self._last_system = None
        self._last_system = LeftOutSystem(layout, settings.model, self.terms, z, self._last_system, settings.single)
        return self._last_system
