"""Which temperature and salinity were mapped, and how they become Conservative Temperature and Absolute Salinity."""

from collections.abc import Collection
from typing import NamedTuple

import gsw
import numpy as np

TEMPERATURES = ("temp", "ct")
SALINITIES = ("psal", "sa")
_SOUTHERN_LIMIT = -86.0  # of gsw's atlas of salinity anomalies


class SalinityScale(NamedTuple):
    """At one place and pressure, Absolute Salinity is linear in the salinity that was mapped."""

    offset: np.ndarray
    slope: np.ndarray

    def absolute(self, salinity: np.ndarray) -> np.ndarray:
        return self.offset + self.slope * np.maximum(salinity, 0.0)


class Pair(NamedTuple):
    """The names of a temperature, in °C, and of a salinity."""

    temperature: str = "temp"
    salinity: str = "psal"

    @classmethod
    def among(cls, variables: Collection[str]) -> "Pair | None":
        """None unless the variables hold both a temperature and a salinity."""
        temperature = first_among(TEMPERATURES, variables)
        salinity = first_among(SALINITIES, variables)
        return cls(temperature, salinity) if temperature and salinity else None

    def salinity_scale(self, pres: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> SalinityScale:
        """Looking a place up in gsw's atlas is slow, so it is done once for any number of salinities."""
        shape = np.broadcast_shapes(pres.shape, lat.shape, lon.shape)
        if self.salinity == "sa":
            return SalinityScale(np.zeros(shape), np.ones(shape))
        lat = np.maximum(lat, _SOUTHERN_LIMIT)
        offset = np.nan_to_num(gsw.SA_from_SP_Baltic(0.0, lon % 360, lat))  # rivers bring salt; elsewhere it is 0
        slope = (gsw.SA_from_SP(35.0, pres, lon, lat) - offset) / 35.0
        return SalinityScale(np.broadcast_to(offset, shape), slope)

    def conservative(self, temperature: np.ndarray, sa: np.ndarray, pres: np.ndarray) -> np.ndarray:
        return temperature if self.temperature == "ct" else gsw.CT_from_t(sa, temperature, pres)


def first_among(names: tuple[str, ...], variables: Collection[str]) -> str | None:
    return next((name for name in names if name in variables), None)
