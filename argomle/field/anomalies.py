"""Taking the mean off observations, and setting gross outliers aside."""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from argomle.field.mean import LocalMean, evaluate
from argomle.field.sphere import KM_PER_DEGREE
from argomle.field.windows import Places

_ROUNDING = 1e-12  # a residual below this share of the value is zero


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
        residuals, gross = np.full(len(lat), np.nan), np.zeros(len(lat), dtype=bool)
        if not len(lat):
            return residuals, gross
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
                    gross[own] = np.abs(residuals[own]) > surface.limit
        residuals[np.abs(residuals) <= _ROUNDING * np.abs(values)] = 0
        return residuals, gross & (residuals != 0)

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


def lattice_spacing(radius_km: float) -> float:
    """One degree, or for small windows a whole fraction of it."""
    return 1 / math.ceil(4 * KM_PER_DEGREE / radius_km - 1e-9)
