"""A member's water, to first order about the map's. It is many times cheaper than TEOS-10's formulas.

Only the equation of state is linearised. Surfaces, and any other quantity, are still found in each member itself.
"""

from functools import cached_property
from typing import NamedTuple

import gsw
import numpy as np

from argomle.argo.derived import PASCALS_PER_DBAR
from argomle.seawater.water import Water

FEWEST_LEVELS = 20  # with fewer, a change of dynamic height is not the trapezoidal sum of its levels' changes
_STEP = 1e-3  # K, or units of salinity
_ENDS_OF_STEPS = np.s_[..., :-1, :, :], np.s_[..., 1:, :, :]


class Slopes(NamedTuple):
    by_temperature: np.ndarray
    by_salinity: np.ndarray


class Tangent:
    """The derivatives of the map's `water` with respect to what was mapped, each found when it is first needed."""

    def __init__(self, water: Water) -> None:
        self.water = water
        self._warmer = water.shifted(water.column.temperature, _STEP)
        self._saltier = water.shifted(water.column.salinity, _STEP) if water.column.salinity else water
        self._slopes: dict[str, Slopes] = {}

    def of(self, name: str) -> Slopes:
        """Of one of the water's properties that depends on its own level alone."""
        if name not in self._slopes:
            changes = (getattr(other, name) - getattr(self.water, name) for other in (self._warmer, self._saltier))
            self._slopes[name] = Slopes(*((change / _STEP).astype(np.float32) for change in changes))
        return self._slopes[name]

    @cached_property
    def of_n2(self) -> list[Slopes]:
        """Of N², with respect to CT and SA at the upper level of its step, and then at the lower."""
        water = self.water
        midway = (water.pres[1:] + water.pres[:-1]) / 2
        scale = gsw.grav(water.lat, midway) ** 2 / (PASCALS_PER_DBAR * np.diff(water.pres, axis=0))
        slopes = []
        for levels, sign in zip(_ENDS_OF_STEPS, (-1, 1), strict=True):
            by_sa, by_ct, _ = gsw.rho_first_derivatives(water.sa[levels], water.ct[levels], midway)
            slopes.append(Slopes(*((sign * scale * slope).astype(np.float32) for slope in (by_ct, by_sa))))
        return slopes


class NearbyWater(Water):
    """`departures` has the members' temperature and any salinity less the map's, as a `Water` takes its fields."""

    def __init__(self, tangent: Tangent, departures: dict[str, np.ndarray]) -> None:
        super().__init__(tangent.water.column, tangent.water.patch, departures)
        self._tangent = tangent
        self._map = tangent.water
        self._warming = self._by_rising_pres(self.column.temperature)
        self._salting = self._by_rising_pres(self.column.salinity) if self.column.salinity else np.float32(0)
        self._changes: dict[str, np.ndarray] = {}

    def _change(self, name: str) -> np.ndarray:
        if name not in self._changes:
            slopes = self._tangent.of(name)
            self._changes[name] = slopes.by_temperature * self._warming + slopes.by_salinity * self._salting
        return self._changes[name]

    @cached_property
    def temperature(self) -> np.ndarray:
        return self._map.temperature + self._warming

    @cached_property
    def sa(self) -> np.ndarray:
        return self._map.sa + self._change("sa")

    @cached_property
    def ct(self) -> np.ndarray:
        return self._map.ct + self._change("ct")

    @cached_property
    def sigma0(self) -> np.ndarray:
        return self._map.sigma0 + self._change("sigma0")

    @cached_property
    def volume_anomaly(self) -> np.ndarray:
        return self._map.volume_anomaly + self._change("volume_anomaly")

    @cached_property
    def n2(self) -> np.ndarray:
        upper, lower = (
            slopes.by_temperature * self._change("ct")[levels] + slopes.by_salinity * self._change("sa")[levels]
            for levels, slopes in zip(_ENDS_OF_STEPS, self._tangent.of_n2, strict=True)
        )
        return self._map.n2 + (upper + lower)

    @cached_property
    def dynamic_height(self) -> np.ndarray:
        change = self._change("volume_anomaly")
        by_column = np.where(np.isnan(change), 0, change).reshape(*change.shape[:-2], -1)
        weights = (PASCALS_PER_DBAR * self.column.height_weights).astype(np.float32)
        return self._map.dynamic_height + (weights @ by_column).reshape(change.shape)
