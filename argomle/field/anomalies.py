"""Taking the mean off observations, and setting gross outliers aside."""

import math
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

    def __init__(self, mean: LocalMean) -> None:
        self.surface = cache(mean.fit)
        self.spacing = lattice_spacing(mean.settings.radius_km)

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
        for index in np.split(order, np.flatnonzero(np.diff(nodes[order])) + 1):
            row, column = divmod(int(nodes[index[0]]), columns)
            surface = self.surface((row + 0.5) * self.spacing - 90, (column + 0.5) * self.spacing - 180)
            if surface is not None:
                residuals[index] = values[index] - evaluate(surface, places, index, days[index])
                gross[index] = np.abs(residuals[index]) > surface.limit
        residuals[np.abs(residuals) <= _ROUNDING * np.abs(values)] = 0
        return residuals, gross & (residuals != 0)


def lattice_spacing(radius_km: float) -> float:
    """One degree, or for small windows a whole fraction of it."""
    return 1 / math.ceil(4 * KM_PER_DEGREE / radius_km - 1e-9)
