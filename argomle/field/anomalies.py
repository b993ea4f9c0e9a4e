"""Taking the mean off observations, and setting gross outliers aside."""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from argomle.field.mean import LocalMean, Surface, evaluate
from argomle.field.one_sided import resembles
from argomle.field.sphere import KM_PER_DEGREE
from argomle.field.windows import Places

_ROUNDING = 1e-12  # a residual below this share of the value is zero


class Screened(NamedTuple):
    residuals: np.ndarray  # NaN where there is no mean
    gross: np.ndarray  # to be set aside
    spared: np.ndarray  # as far out, but kept


class Anomalies:
    """Each observation is referred to the mean fitted about the nearest node of a fixed global lattice.

    So an anomaly does not depend on the grid, and the usual 1° grid shares its fits with the lattice.
    """

    def __init__(self, mean: LocalMean, spacing: float | None = None) -> None:
        self.surface = cache(mean.fit)
        self.spacing, self.sea = spacing or lattice_spacing(mean.settings.radius_km), mean.sea

    def of(
        self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, NaN where there is no mean, and which of them are gross outliers."""
        screened = self.screened(lat, lon, days, values)
        return screened.residuals, screened.gross

    def screened(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray, values: np.ndarray) -> Screened:
        residuals = np.full(len(lat), np.nan)
        far_out = np.zeros(len(lat), bool)
        spared = np.zeros(len(lat), bool)
        if not len(lat):
            return Screened(residuals, far_out, spared)
        places, columns = Places(lat, lon), round(360 / self.spacing)
        rows = np.minimum((lat + 90) // self.spacing, columns // 2 - 1)
        nodes = (rows * columns + (lon + 180) % 360 // self.spacing).astype(np.int64)
        order = np.argsort(nodes, kind="stable")
        order = order if self.sea is None else order[~self.sea.is_stranded(lat[order], lon[order])]
        for index in np.split(order, np.flatnonzero(np.diff(nodes[order])) + 1) if len(order) else ():
            row, column = divmod(int(nodes[index[0]]), columns)
            node = (row + 0.5) * self.spacing - 90, (column + 0.5) * self.spacing - 180
            for centre, own in self._by_sea(places, index, node):
                if (surface := self.surface(*centre)) is not None:
                    residuals[own] = values[own] - evaluate(surface, places, own, days[own])
                    far_out[own] = np.abs(residuals[own]) > surface.limit
                    if surface.without_spared:
                        far_out[own], spared[own] = _judged_without_spared(surface, places, own, days[own], values[own])
        residuals[np.abs(residuals) <= _ROUNDING * np.abs(values)] = 0
        return Screened(residuals, far_out & ~spared & (residuals != 0), spared)

    def _by_sea(
        self, places: Places, index: np.ndarray, centre: tuple[float, float]
    ) -> Iterator[tuple[tuple[float, float], np.ndarray]]:
        """A node with its places. Those that land cuts off from it get a fit about one of themselves instead."""
        limit = 2 * self.spacing * KM_PER_DEGREE
        for tried in range(len(index) + 1):
            if self.sea is None or self.sea.is_open_within(*centre, limit / 2):
                yield centre, index
                return
            reached = np.isfinite(places.distances(index, *centre, limit, self.sea))
            if reached.any():
                yield centre, index[reached]
            reached[0] |= tried > 0  # a place that does not reach itself is far inland
            if not len(index := index[~reached]):
                return
            centre = float(places.lat[index[0]]), float(places.lon[index[0]])


def _judged_without_spared(
    surface: Surface, places: Places, index: np.ndarray, days: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which of the `values` at `places[index]` are far out, and which of those are spared."""
    assert surface.without_spared is not None
    assert surface.spared is not None
    residuals = values - evaluate(surface.without_spared, places, index, days)
    far_out = np.abs(residuals) > surface.limit
    judged = np.array([places.lat[index], places.lon[index], days, residuals])
    return far_out, far_out & resembles(judged, surface.spared)


def lattice_spacing(radius_km: float) -> float:
    """One degree, or for small windows a whole fraction of it."""
    return 1 / math.ceil(4 * KM_PER_DEGREE / radius_km - 1e-9)
