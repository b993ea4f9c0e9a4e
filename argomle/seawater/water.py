"""The mapped water of one patch. What several quantities share is computed once, when it is first needed."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import gsw
import numpy as np
from scipy.integrate import cumulative_trapezoid

from argomle.field.levels import Layer
from argomle.seawater import vertical
from argomle.seawater.pair import Pair, SalinityScale
from argomle.seawater.patch import Patch

STANDARD_SALINITY = 35.16504  # g kg-1: stands in where no salinity was mapped


@dataclass(frozen=True)
class Column:
    """What was mapped, and the vertical coordinates of what is derived from it."""

    temperature: str
    salinity: str | None
    mapped_pres: tuple[float, ...]  # in the order of the maps
    reference_pres: float
    layers: tuple[Layer, ...]
    isotherms: tuple[float, ...]
    densities: tuple[float, ...]

    @property
    def pres(self) -> np.ndarray:
        """Rising, as everything derived has it."""
        return np.sort(self.mapped_pres)

    @cached_property
    def layer_weights(self) -> list[np.ndarray]:
        return [vertical.layer_weights(self.pres, layer) for layer in self.layers]

    @cached_property
    def height_weights(self) -> np.ndarray:
        """(level, level): the trapezoidal rule from each level to the reference, in dbar."""
        pres = self.pres
        from_top = cumulative_trapezoid(np.eye(len(pres)), pres, axis=0, initial=0)
        from_top[:, 0] += pres[0]
        return vertical.layer_weights(pres, Layer(0.0, self.reference_pres)) - from_top


@lru_cache(maxsize=1)
def _salinity_scale(pair: Pair, pres: tuple[float, ...], patch: Patch) -> SalinityScale:
    return pair.salinity_scale(np.sort(pres)[:, None, None], patch.lat, patch.lon)


class Water:
    """`fields` has the mapped temperature and salinity by name, each (..., level, lat, lon) on the patch."""

    def __init__(self, column: Column, patch: Patch, fields: Mapping[str, np.ndarray]) -> None:
        self.column = column
        self.patch = patch
        self.pres = column.pres[:, None, None]
        self.lat = patch.lat
        self._fields = fields
        self._pair = Pair(column.temperature, column.salinity or "sa")

    def shifted(self, name: str, amount: float) -> "Water":
        """The same water, with `amount` added to one of the mapped variables."""
        return Water(self.column, self.patch, {**self._fields, name: self._fields[name] + amount})

    def _mapped(self, name: str) -> np.ndarray:
        return np.asarray(self._by_rising_pres(name), float)

    def _by_rising_pres(self, name: str) -> np.ndarray:
        field = self._fields[name]
        expected = len(self.pres), len(self.patch.rows), len(self.patch.columns)
        if field.shape[-3:] != expected:
            raise ValueError(f"{name} is {field.shape}, and the patch with its rim is {expected}")
        return field.take(np.argsort(self.column.mapped_pres), axis=vertical.LEVEL)

    @cached_property
    def temperature(self) -> np.ndarray:
        """As it was mapped: in situ or Conservative."""
        return self._mapped(self.column.temperature)

    @cached_property
    def sa(self) -> np.ndarray:
        if self.column.salinity is None:
            return np.full(self.temperature.shape, STANDARD_SALINITY)
        scale = _salinity_scale(self._pair, self.column.mapped_pres, self.patch)
        return scale.absolute(self._mapped(self.column.salinity))

    @cached_property
    def ct(self) -> np.ndarray:
        return self._pair.conservative(self.temperature, self.sa, self.pres)

    @cached_property
    def sigma0(self) -> np.ndarray:
        return gsw.sigma0(self.sa, self.ct)

    @cached_property
    def volume_anomaly(self) -> np.ndarray:
        return gsw.specvol_anom_standard(self.sa, self.ct, self.pres)

    @cached_property
    def n2(self) -> np.ndarray:
        return gsw.Nsquared(self.sa, self.ct, self.pres, self.lat, axis=self.sa.ndim + vertical.LEVEL)[0]

    @cached_property
    def dynamic_height(self) -> np.ndarray:
        return vertical.dynamic_height(self.sa, self.ct, self.column.pres, self.column.reference_pres)

    @cached_property
    def _density_surfaces(self) -> list[vertical.Crossing]:
        return [vertical.Crossing(self.sigma0, density) for density in self.column.densities]

    def on_density_surfaces(self, field: np.ndarray) -> np.ndarray:
        return np.concatenate([surface.of(field) for surface in self._density_surfaces], axis=vertical.LEVEL)

    def over_layers(self, field: np.ndarray) -> np.ndarray:
        """∫ field dp, in dbar, with an axis for the layer in place of the level."""
        return np.stack([vertical.weighted_sum(field, each) for each in self.column.layer_weights], axis=vertical.LEVEL)
