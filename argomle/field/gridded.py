"""A mean field given on a grid of its own, annual or monthly."""

from dataclasses import dataclass

import numpy as np

from argomle.field.calendar import month_number, phase
from argomle.field.seasons import MONTHLY, SeasonalMean, between_months


def bracket(axis: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The node below each x and the weight of the one above; NaN over half a spacing beyond the ends."""
    below = np.clip(np.searchsorted(axis, x) - 1, 0, len(axis) - 2)
    weight = (x - axis[below]) / (axis[below + 1] - axis[below])
    return below, np.where(np.abs(weight - 0.5) <= 1 + 1e-6, np.clip(weight, 0, 1), np.nan)


def _padded(months: np.ndarray) -> np.ndarray:
    """A month with no value takes a neighbour's, so that the neighbour can be used to its end."""
    for shift in (1, -1):
        months = np.where(np.isnan(months), np.roll(months, shift, axis=0), months)
    return months


@dataclass(frozen=True)
class GriddedMean:
    """`values` is (1 or 12, lat, lon), on rising axes. A global `lon` ends with its first node plus 360."""

    lat: np.ndarray
    lon: np.ndarray
    values: np.ndarray

    def _bilinear(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Corners without a value, as on land, give their weight to the others."""
        middle = (self.lon[0] + self.lon[-1]) / 2
        (i, up), (j, right) = bracket(self.lat, lat), bracket(self.lon, (lon - middle + 180) % 360 + middle - 180)
        total, mass = np.zeros((2, len(self.values), len(lat)))
        for di, dj in np.ndindex(2, 2):
            corner = self.values[:, i + di, j + dj]
            weight = (up if di else 1 - up) * (right if dj else 1 - right) * np.isfinite(corner)
            total += weight * np.nan_to_num(corner)
            mass += weight
        return np.divide(total, mass, out=np.full_like(total, np.nan), where=mass > 0)

    def at(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> np.ndarray:
        """Linear in time between the middles of months. NaN where the grid has no value in that month."""
        months = self._bilinear(lat, lon)
        if len(months) == 1:
            return months[0]
        values = (between_months(phase(days)).T * np.nan_to_num(_padded(months))).sum(axis=0)
        return np.where(np.isnan(months[month_number(days) % 12, np.arange(len(lat))]), np.nan, values)

    def seasonal(self, lat: np.ndarray, lon: np.ndarray) -> SeasonalMean:
        """At each place, with a level of NaN where the grid has no value."""
        months = np.broadcast_to(self._bilinear(lat, lon), (12, len(lat)))
        known = ~np.isnan(months)
        with np.errstate(invalid="ignore"):
            level = np.nansum(months, axis=0) / known.sum(axis=0)
        cycle = np.nan_to_num(_padded(months) - level)
        given = SeasonalMean(level, form=MONTHLY, months=2 ** np.arange(12) @ known, cycle=cycle)
        return SeasonalMean.from_array(given.to_array())  # with every field an array
