"""Reading a product, from its file or from memory, one variable and level at a time."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from argomle.errors import InputError
from argomle.field.calendar import to_days
from argomle.field.grid import Grid
from argomle.field.levels import Layer, Level, axis_of
from argomle.products.provenance import check_format
from argomle.products.report.parts import units_of

_CACHED_BYTES = 2**21  # of each variable that is read. By default it is up to 64 MB, and a report reads dozens
SILENT = 0.9  # the prior's share above which the data have said next to nothing


class Product:
    """A product as xarray holds it. A user may have selected a part of it."""

    def __init__(self, data: xr.Dataset) -> None:
        self.data = data.sortby("lat") if "lat" in data.dims and data.lat[0] > data.lat[-1] else data

    @classmethod
    def open(cls, path: Path) -> "Product":
        """Values are read only as they are asked for."""
        options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
        usual = netCDF4.get_chunk_cache()
        netCDF4.set_chunk_cache(_CACHED_BYTES)
        try:
            data = xr.open_dataset(path, engine="netcdf4", drop_variables=["direction", "float_id"], **options)
        finally:
            netCDF4.set_chunk_cache(*usual)
        try:
            check_format(path, int(data.attrs["argomle_format"]))
        except Exception:
            data.close()
            raise
        return cls(data)

    def close(self) -> None:
        self.data.close()

    def recorded(self, name: str) -> Any:
        """One of the JSON attributes; empty if the product lacks it."""
        return json.loads(self.data.attrs.get(f"argomle_{name}", "{}"))

    @property
    def is_pooled(self) -> bool:
        return bool(self.recorded("config").get("estimator") == "pooled")

    def axis(self, name: str) -> np.ndarray:
        """Times are in days since 1950."""
        values = np.atleast_1d(self.data[name].values)
        return to_days(values) if values.dtype.kind == "M" else values.astype(float)

    @cached_property
    def grid(self) -> Grid:
        lat, lon = self.axis("lat"), self.axis("lon")
        steps = np.concatenate([np.diff(lon), np.diff(lat)])
        if "lon_bnds" in self.data:
            edges = self.axis("lon_bnds")
            steps = np.append((edges[-1, 1] - edges[0, 0]) / len(edges), steps)
        if not len(steps) or steps[0] <= 0 or not np.allclose(steps, steps[0], rtol=1e-4):
            raise InputError("lat and lon should rise in equal steps, as argomle makes them. Select a whole rectangle.")
        return Grid(lat[0] - steps[0] / 2, lon[0] - steps[0] / 2, steps[0], len(lat), len(lon))

    def names(self, variable: str) -> list[str]:
        """The arrays of one variable, but not those of another whose name begins with its own."""
        longer = [other for other in self.recorded("variables") if other.startswith(f"{variable}_")]
        return [
            name
            for name in map(str, self.data.data_vars)
            if f"{name}_".startswith(f"{variable}_") and not any(f"{name}_".startswith(f"{v}_") for v in longer)
        ]

    def levels(self, variable: str) -> list[Level]:
        """A variable's pressures or layers in the order that they are stored, or `[None]` if it has neither."""
        axes = {name for array in self.names(variable) for name in self.data[array].dims} & {"pres", "layer"}
        if not axes:  # after .sel(pres=300), only the names of the fit's levels tell: mld, temp-300, heat-15-300
            dashes = {name.count("-") for name in self.recorded("keys") if name.partition("-")[0] == variable}
            axes = {axis for n, axis in enumerate(("pres", "layer"), 1) if n in dashes and axis in self.data.coords}
        if "layer" in axes and "layer_bnds" in self.data:
            return [Layer(*pair) for pair in self.axis("layer_bnds").reshape(-1, 2).tolist()]
        if "layer" in axes:
            raise InputError("the Dataset has lost layer_bnds, which gives the top and the bottom of each layer.")
        return self.axis("pres").tolist() if "pres" in axes else [None]

    def at_all_levels(self, variable: str) -> list["Fields"]:
        """From the surface down."""
        levels = sorted(self.levels(variable), key=middle) if self.names(variable) else []
        return [Fields(self, variable, level) for level in levels]

    def at(self, variable: str, level: Level) -> "Fields | None":
        return next((fields for fields in self.at_all_levels(variable) if fields.level == level), None)


def middle(level: Level) -> float:
    """The pressure at which a level is drawn."""
    return float(np.mean(level or 0))


@dataclass(frozen=True)
class Fields:
    """The fields of one variable at one level of a product. They are named without the variable: `phi`, `status`."""

    product: Product
    variable: str
    level: Level

    def _name(self, field: str) -> str:
        return f"{self.variable}_{field}" if field else self.variable

    def _array(self, field: str) -> xr.Variable:
        if field not in self:
            raise InputError(f"{self._name(field)} is missing. Give the whole Dataset, as argomle made it.")
        return self.product.data.variables[self._name(field)]

    def __contains__(self, field: str) -> bool:
        return self._name(field) in self.product.data.variables

    @property
    def names(self) -> list[str]:
        return [name[len(self.variable) + 1 :] for name in self.product.names(self.variable)]

    @cached_property
    def _place(self) -> dict[str, int]:
        axis = axis_of(self.level)
        return {axis: self.product.levels(self.variable).index(self.level)} if axis else {}

    def read(self, field: str, **index: int) -> np.ndarray:
        """A copy, with NaN where there is no value."""
        array = self._array(field).isel(self._place | index, missing_dims="ignore")
        return np.array(array.transpose(..., "lat", "lon", missing_dims="ignore").values, float)

    def attributes(self, field: str) -> dict[str, Any]:
        return self._array(field).attrs

    def units(self, field: str) -> str:
        return units_of(self.attributes(field))

    def description(self, field: str) -> str:
        return str(self.attributes(field).get("long_name", field)).rpartition(": ")[2]

    def flags(self, field: str) -> dict[str, int]:
        """The code of each meaning."""
        attributes = self.attributes(field)
        return dict(zip(attributes["flag_meanings"].split(), np.ravel(attributes["flag_values"]).tolist(), strict=True))

    def has_status(self, *meanings: str) -> np.ndarray:
        return np.isin(self.read("status"), [code for name, code in self.flags("status").items() if name in meanings])

    @property
    def parameters(self) -> list[str]:
        """The model's, in its order."""
        return [name for name in self.attributes("at_bound")["flag_meanings"].split() if f"{name}_log_se" in self]

    @property
    def anomaly_parameters(self) -> list[str]:
        """Without those that say how far the terms of a joint mean may vary."""
        return [name for name in self.parameters if not name.endswith(("_curvature", "_season", "_standing"))]

    @cached_property
    def fitted(self) -> np.ndarray:
        """The cells that have parameters."""
        return np.isfinite(self.read(self.parameters[0]))

    def doubtful(self, *parameters: str) -> np.ndarray:
        """Where the fit did not converge, or one of these is at a bound, uncertain, or nearly all the prior's."""
        found, bits = self.has_status("not_converged"), np.nan_to_num(self.read("at_bound")).astype(int)
        order = self.attributes("at_bound")["flag_meanings"].split()
        for name in parameters:
            found |= (bits >> order.index(name) & 1 > 0) | ~(self.read(f"{name}_log_se") <= 1)
            if f"{name}_prior_share" in self:
                found |= (self.read(f"{name}_prior_share") > SILENT) & (self.read(f"{name}_log_se") > 0)
        return found & self.fitted
