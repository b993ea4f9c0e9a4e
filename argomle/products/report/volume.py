"""Reading a field that spans levels, from maps or from what is derived from them."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from argomle.errors import InputError
from argomle.field.calendar import to_times
from argomle.products.report.parts import capital, units_of
from argomle.products.report.reading import Product

_AXES = ("pres", "pres_mid")


@dataclass(frozen=True)
class Volume:
    """A field on (time, pressure, lat, lon). A user may have selected one time or one level."""

    product: Product
    name: str

    @classmethod
    def all_in(cls, product: Product) -> dict[str, "Volume"]:
        """The mapped or derived variables that are on pressure levels, without their errors and the like."""
        data = product.data
        listed = list(product.recorded("variables"))
        names = [name for name in listed if name in data] or [str(name) for name in data.data_vars]
        return {
            name: cls(product, name)
            for name in names
            if {"lat", "lon"} <= set(data[name].dims)
            and set(data[name].dims) <= {"time", "lat", "lon", *_AXES}
            and any(axis in data[name].coords for axis in _AXES)
            and not name.endswith("_error")
        }

    @property
    def _array(self) -> xr.DataArray:
        return self.product.data[self.name]

    @property
    def _axis(self) -> str:
        return next(axis for axis in (*self._array.dims, *_AXES) if axis in _AXES and axis in self._array.coords)

    @property
    def pres(self) -> np.ndarray:
        """Rising."""
        return np.sort(self.product.axis(self._axis))

    @property
    def days(self) -> np.ndarray:
        return self.product.axis("time")

    @property
    def label(self) -> str:
        name = str(self._array.attrs.get("long_name", self.name)).partition(": ")[0]
        return capital(name) if " " in name else name

    def date(self, time: int) -> str:
        return str(to_times(self.days[time]).astype("datetime64[D]"))

    def has(self, field: str) -> bool:
        return f"{self.name}_{field}" in self.product.data

    def units(self, field: str = "") -> str:
        return units_of(self.product.data[f"{self.name}_{field}" if field else self.name].attrs)

    def read(
        self,
        field: str = "",
        *,
        time: int | slice = slice(None),
        level: int | slice = slice(None),
        lat: int | slice = slice(None),
        lon: int | slice = slice(None),
    ) -> np.ndarray:
        """The values, or a `field` such as "error", on (time, level, lat, lon) less the axes given as one index."""
        array = self.product.data[f"{self.name}_{field}" if field else self.name]
        array = array.expand_dims([axis for axis in ("time", self._axis) if axis not in array.dims])
        levels = np.argsort(self.product.axis(self._axis))[level]
        chosen = array.isel({"time": time, self._axis: levels, "lat": lat, "lon": lon})
        return np.array(chosen.transpose("time", self._axis, "lat", "lon", missing_dims="ignore").values, float)

    def need_levels(self) -> None:
        if len(self.pres) < 2:
            raise InputError(
                f"this figure needs {self.name} at two levels or more, and has only {self.pres[0]:g} dbar."
            )

    def middle_time(self) -> int:
        """Of the times near the middle, the nearest that has values."""
        count = len(self.days)
        from_middle = np.argsort(np.abs(np.arange(count) - count // 2), kind="stable")[:12].tolist()
        return next((time for time in from_middle if np.isfinite(self.read(time=time, level=0)).any()), count // 2)

    def depth_in_levels(self, time: int) -> np.ndarray:
        """(lat, lon): how many levels have a value."""
        return np.isfinite(self.read(time=time)).sum(axis=0)
