"""The wide prior under which a region is fitted. It decides only what the data leave open."""

import numpy as np

from argomle.pooled.settings import DRIFT, Settings

# In km and days. Variances have no unit, since each channel's own is estimated apart.
_CENTRES = {
    "phi": 1.5,
    "theta_lat": 70.0,
    "theta_lon": 70.0,
    "theta_t": 35.0,
    "phi_large": 1.0,
    "theta_lat_large": 500.0,
    "theta_lon_large": 1200.0,
    "theta_t_large": 100.0,
    "sigma_ar": 0.5,
    "tau": 80.0,
    "sigma": 0.4,
    "drift": 1.0,  # whose logarithm, 0, is the drift itself
    "roughness": 1.0,  # even odds
    "phi_curvature": 0.3,
    "phi_season": 0.1,
    "phi_standing": 3.0,
    "theta_lat_standing": 500.0,
    "theta_lon_standing": 1200.0,
}
_SPREAD = 1.5  # of a variance's or a range's logarithm, and twice that of a standard deviation's
_STRETCH_SPREAD = 0.4  # of the logarithm of the small scale's east range over its north range
_DRIFT_SPREAD = 5.0  # km a day, or 6 cm a second
_BOUNDS = 4.0  # spreads
_ORDER_STIFFNESS = 100.0  # of the penalty on a small range that is longer than its large one


class WidePrior:
    def __init__(self, settings: Settings) -> None:
        names = [parameter.name for parameter in settings.free]
        self.centre = np.log([_CENTRES[name] for name in names])
        self.spread = np.array([_SPREAD / (1 + (parameter.kind == "deviation")) for parameter in settings.free])
        self.spread[names.index(DRIFT.name)] = _DRIFT_SPREAD
        self.lower = self.centre - _BOUNDS * self.spread
        self.upper = self.centre + _BOUNDS * self.spread
        unit = np.eye(len(names))
        ordered = [name for name in ("theta_lat", "theta_lon") if {name, f"{name}_large"} <= set(names)]
        differences = [unit[names.index(name)] - unit[names.index(f"{name}_large")] for name in ordered]
        self._small_less_large = np.reshape(differences, (-1, len(names)))

        self.precision = np.diag(self.spread**-2)
        if {"theta_lat", "theta_lon"} <= set(names):
            stretch = unit[names.index("theta_lon")] - unit[names.index("theta_lat")]
            self.precision += np.outer(stretch, stretch) / _STRETCH_SPREAD**2

    def value_and_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        pull = self.precision @ (z - self.centre)
        disorder = np.maximum(self._small_less_large @ z, 0)
        value = 0.5 * (pull @ (z - self.centre) + _ORDER_STIFFNESS * disorder @ disorder)
        return float(value), pull + _ORDER_STIFFNESS * disorder @ self._small_less_large
