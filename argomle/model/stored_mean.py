"""The mean that a `CellwiseModel` keeps for each cell, as a field with an error: what `mean.method: stored` uses."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from argomle.config import Config
from argomle.field import calendar, seasons
from argomle.field.grid import Grid
from argomle.field.mean import FEWEST, WIDEST
from argomle.field.seasons import SeasonalMean
from argomle.field.sphere import KM_PER_DEGREE, wrap
from argomle.gp.kernels import KERNELS, Parameter
from argomle.gp.model import NOISES

_PLACES_AT_ONCE = 100_000
_CYCLE_DAYS = 10.0  # between a float's profiles
# A regression with tricube weights is as uncertain as a plain average over this share of its disc: for a term that is
# the same throughout, and for the value at the centre of a quadratic.
_SHARE_FOR_A_TERM = 0.54
_SHARE_FOR_THE_CENTRE = 0.16


class MeanError(NamedTuple):
    """The standard error of one cell's mean."""

    monthly: np.ndarray  # (12,)
    trend: float  # per decade
    curve: SeasonalMean

    @classmethod
    def of(cls, errors: np.ndarray, curve: np.ndarray) -> "MeanError":
        """From a cell's rows of `MeanCurves`."""
        return cls(errors[:12], float(errors[12]), SeasonalMean.from_array(curve))

    def variance(self, days: np.ndarray) -> np.ndarray:
        elapsed = np.clip(days, self.curve.first, self.curve.last) - self.curve.epoch
        return self.monthly[calendar.month_number(days) % 12] ** 2 + (self.trend * elapsed / seasons.DECADE) ** 2


def sum_of_curves(first: np.ndarray, joint: np.ndarray) -> np.ndarray:
    """One `SeasonalMean` from a gridded climatology and the joint mean of what that left."""
    given = SeasonalMean.from_array(first)
    left = SeasonalMean.from_array(joint)
    cycle = given.cycle + left.monthly() - left.level
    whole = dataclasses.replace(left, level=given.level + left.level, cycle=cycle, months=given.months)
    return dataclasses.replace(whole, form=seasons.MONTHLY).to_array()


def variances(config: Config, parameters: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """In each cell, that of the field, and what a new float's measurement adds to it."""
    of_field = [term.amplitude for term in KERNELS[config.model.kernel]]
    noise = NOISES[config.model.noise]
    of_noise = [*(term.amplitude for term in noise.terms), *filter(None, [noise.white])]

    def total(amplitudes: list[Parameter]) -> np.ndarray:
        powers = {amplitude.name: 2 if amplitude.kind == "deviation" else 1 for amplitude in amplitudes}
        return np.asarray(sum(parameters[name] ** power for name, power in powers.items()))

    return total(of_field), total(of_noise)


def local_mean_error(
    config: Config, grid: Grid, parameters: Mapping[str, np.ndarray], curve: np.ndarray, n_obs: np.ndarray
) -> np.ndarray:
    """(13, lat, lon): about the errors of the classic mean in each month, and of its trend. Its fit gives none.

    An average of anomalies has their variance over the number of independent patches in its area and years, plus what
    comes of sampling those patches with so few profiles. That counts twice: the covariance was fitted to what the mean
    had left, and so lacks as much variance as the mean's error has.
    """
    mean = SeasonalMean.from_array(curve)
    field, noise = variances(config, parameters)
    patch_km2 = 2 * np.pi * parameters["theta_lat"] * parameters["theta_lon"]
    if config.model.metric == "degrees":
        patch_km2 = patch_km2 * KM_PER_DEGREE**2 * np.cos(np.radians(grid.centres()[0]))
    patch_days = 2 * parameters["theta_t"] if config.model.time else np.full(grid.shape, calendar.YEAR / 12)
    season = np.where(mean.form == seasons.SEASON, mean.season_length, 1)
    days = np.maximum(mean.last - mean.first, 1)
    widening = np.clip(np.sqrt(FEWEST / np.maximum(n_obs, 1)), 1, WIDEST)

    def variance_of_average(share: float) -> np.ndarray:
        area_km2 = share * np.pi * (widening * config.window.radius_km) ** 2
        profiles = np.maximum(share * widening**2 * n_obs, 1)
        patches = (1 + area_km2 / patch_km2) * (1 + season * days / patch_days)
        return field / patches + (field * np.maximum(patch_days / _CYCLE_DAYS, 1) + noise) / profiles

    each_term = variance_of_average(_SHARE_FOR_A_TERM)
    variance = variance_of_average(_SHARE_FOR_THE_CENTRE) + each_term * np.count_nonzero(mean.cycle, axis=0)
    monthly = np.sqrt(2 * np.minimum(variance, field))
    trend = np.where(np.isfinite(mean.trend), np.sqrt(12 * np.minimum(each_term, field)) * seasons.DECADE / days, 0)
    return np.array([*[monthly] * 12, trend])


class StoredMean:
    """The cells' curves (part, lat, lon), joined into a field that reaches half a cell beyond their outer edges."""

    def __init__(self, grid: Grid, curves: np.ndarray) -> None:
        self.grid = grid
        self.curves = curves
        self.wraps = grid.n_lon * grid.step > 360 - 1e-6
        level = SeasonalMean.from_array(curves).level
        self.northward = _slope(level.T, wraps=False).T
        self.eastward = _slope(level, self.wraps)

    def at(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> np.ndarray:
        """NaN where no cell about a place has a mean in that month."""
        parts = [slice(first, first + _PLACES_AT_ONCE) for first in range(0, len(lat), _PLACES_AT_ONCE)]
        return np.concatenate([np.empty(0), *(self._at(lat[part], lon[part], days[part]) for part in parts)])

    def near_cell(
        self, centre: tuple[float, float], step: float, lat: np.ndarray, lon: np.ndarray, days: np.ndarray
    ) -> np.ndarray:
        """As a `MeanField` is asked for it."""
        return self.at(lat, lon, days)

    def _at(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> np.ndarray:
        """Bilinear, with each corner carried half way along its slope, which makes that exact for a quadratic.

        Where a corner is missing, as at a coast, the others are carried the whole way.
        """
        grid = self.grid
        half = (grid.n_lon - 1) * grid.step / 2
        y = (lat - grid.lat[0]) / grid.step
        x = (wrap(lon - grid.lon[0] - half) + half) / grid.step
        values, rises, mass = np.zeros((3, len(lat)))
        for up, right in np.ndindex(2, 2):
            row = np.floor(y).astype(int) + up
            column = np.floor(x).astype(int) + right
            north = y - row
            east = x - column
            column = column % grid.n_lon if self.wraps else column
            inside = (row >= 0) & (row < grid.n_lat) & (column >= 0) & (column < grid.n_lon)
            cell = np.where(inside, row, 0), np.where(inside, column, 0)
            value = SeasonalMean.from_array(self.curves[:, *cell]).each_at(days)
            weight = (1 - np.abs(north)) * (1 - np.abs(east)) * (inside & np.isfinite(value))
            values += weight * np.nan_to_num(value)
            rises += weight * (self.northward[cell] * north + self.eastward[cell] * east)
            mass += weight
        total = values + rises * np.where(mass > 1 - 1e-9, 0.5, 1.0)
        return np.divide(total, mass, out=np.full(len(lat), np.nan), where=mass > 1e-9)


def _slope(level: np.ndarray, wraps: bool) -> np.ndarray:
    """For each cell along the last axis: from both its neighbours, or the one that it has; otherwise 0."""
    padded = (
        np.pad(level, ((0, 0), (1, 1)), "wrap") if wraps else np.pad(level, ((0, 0), (1, 1)), constant_values=np.nan)
    )
    steps = np.diff(padded)
    sides = np.array([steps[:, :-1], steps[:, 1:]])
    return np.asarray(np.nansum(sides, axis=0) / np.maximum(np.isfinite(sides).sum(axis=0), 1))
