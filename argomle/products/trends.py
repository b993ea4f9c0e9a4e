"""Reading series from maps.nc, and writing trends.nc."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np

from argomle.errors import InputError
from argomle.field.calendar import YEAR
from argomle.files import atomic
from argomle.products import units
from argomle.products.provenance import TIME_UNITS, check_format, provenance

NO_FLAG = -1


class Status(IntEnum):
    OK = 0
    NO_SCATTER = 1
    NOT_CONVERGED = 2
    TOO_SHORT = 3
    NO_DATA = 4
    FAILED = 5


class Stored(NamedTuple):
    dimensions: tuple[str, ...]
    values: np.ndarray
    attributes: dict[str, Any]


@dataclass(frozen=True)
class Layout:
    """All of maps.nc but its fields: the coordinates with their bounds, and each variable's attributes."""

    coordinates: dict[str, Stored]
    variables: dict[str, dict[str, Any]]
    keys: dict[str, str]  # the attribute that names the fit behind the maps
    configuration: dict[str, Any]  # with which they were made

    @property
    def years(self) -> np.ndarray:
        return 1950 + self.coordinates["time"].values / YEAR

    @property
    def levels(self) -> list[float | None]:
        return self.coordinates["pres"].values.tolist() if "pres" in self.coordinates else [None]

    @property
    def areas(self) -> np.ndarray:
        """Of each cell, on the unit sphere."""
        lat, lon = (np.radians(self.coordinates[name].values.astype(float)) for name in ("lat_bnds", "lon_bnds"))
        return np.abs(np.outer(np.diff(np.sin(lat)), np.diff(lon)))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[netCDF4.Dataset]:
    if not path.is_file():
        raise InputError(f"{path} does not exist. Make it with `argomle map`.")
    try:
        with netCDF4.Dataset(path) as file:
            yield file
    except (OSError, RuntimeError, LookupError, AttributeError, json.JSONDecodeError) as error:
        raise InputError(f"{path} cannot be read as maps ({error}). Make it again with `argomle map`.") from None


def _attributes(variable: netCDF4.Variable) -> dict[str, Any]:
    return {name: variable.getncattr(name) for name in variable.ncattrs() if name != "_FillValue"}


def read_layout(path: Path) -> Layout:
    with _opened(path) as file:
        check_format(path, int(getattr(file, "argomle_format", 0)))
        axes = [name for name in ("time", "pres", "lat", "lon") if name != "pres" or name in file.dimensions]
        bounds = ["lat_bnds", "lon_bnds", *(file[name].bounds for name in axes if "bounds" in file[name].ncattrs())]
        names = json.loads(file.argomle_variables)
        if file["time"].units != TIME_UNITS or not (np.diff(file["time"][:]) > 0).all():
            raise LookupError(f"time should rise, in {TIME_UNITS}")
        if not names or any(list(file[name].dimensions) != axes for name in names):
            raise LookupError(f"expected variables on {', '.join(axes)}")
        coordinates = {
            name: Stored(file[name].dimensions, np.asarray(file[name][:]), _attributes(file[name]))
            for name in axes + bounds
        }
        keys = {"argomle_keys": file.argomle_keys} if "argomle_keys" in file.ncattrs() else {}
        configuration = json.loads(file.argomle_config)
        return Layout(coordinates, {name: _attributes(file[name]) for name in names}, keys, configuration)


def read_band(path: Path, variable: str, level: int, rows: slice) -> np.ndarray:
    """A series for each cell of some rows of latitude, with NaN for no value."""
    with _opened(path) as file:
        field = file[variable]
        band = np.ma.filled((field[:, level, rows] if field.ndim == 4 else field[:, rows]).astype(float), np.nan)
    return np.where(np.isfinite(band), band, np.nan).reshape(len(band), -1).T


def _describe(field: str, source: Mapping[str, Any], name: str, step_days: float) -> dict[str, Any]:
    """The attributes of one result of a fit."""
    what, difference, rate = source.get("long_name", name), units.difference(source), units.per_decade(source)
    flags = {
        "flag_values": np.arange(len(Status), dtype="i1"),
        "flag_meanings": " ".join(s.name.lower() for s in Status),
    }
    step = {"units": "1", "step_days": step_days}
    descriptions: dict[str, tuple[str, dict[str, Any]]] = {
        "trend": (f"trend of {what} per decade", rate),
        "trend_se": (f"standard error of the trend of {what} per decade", rate | {"comment": "without mapping error"}),
        "trend_ci95": (f"half-width of the 95% interval of the trend of {what} per decade", rate),
        "significant": (
            f"whether the 95% interval of the trend of {what} excludes zero",
            {"flag_values": np.arange(2, dtype="i1"), "flag_meanings": "not_significant significant"},
        ),
        "status": (f"outcome of the fit of the trend of {what}", flags),
        "noise_sigma": (f"scale of the residuals of {what}", difference),
        "noise_rho": (f"autoregressive coefficient of the residuals of {what} over one step", step),
        "noise_phi": (f"moving-average coefficient of the residuals of {what} over one step", step),
        "noise_nu": (f"degrees of freedom of the residuals of {what}", {"units": "1"}),
        "tau": (f"relaxation time of {what}, where the series determines it", {"units": "day"}),
        "series": (what, units.on_scale(source)),
        "fit": (f"trend model of {what}", units.on_scale(source)),
    }
    long_name, attributes = descriptions[field.removeprefix("regional_")]
    prefix = "area-weighted regional mean: " if field.startswith("regional_") else ""
    return {"long_name": prefix + long_name, **attributes}


def write_trends(
    path: Path,
    layout: Layout,
    results: Mapping[str, Mapping[str, np.ndarray]],
    step_days: float,
    configuration: Mapping[str, Any],
) -> None:
    """`results[variable][field]` is on (pres, lat, lon), (time, pres) or (pres), even where the maps have no pres."""
    with atomic(path) as partial, netCDF4.Dataset(partial, "w") as file:
        file.setncatts(provenance("Trends of the mapped fields", configuration) | layout.keys)
        file.argomle_variables = json.dumps(list(results))
        for name, (dimensions, values, attributes) in layout.coordinates.items():
            for dimension, length in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, length)
            stored = file.createVariable(name, values.dtype, dimensions)
            stored.setncatts(attributes)
            stored[:] = values
        for name, fields in results.items():
            for field, values in fields.items():
                axes = {1: ("pres",), 2: ("time", "pres"), 3: ("pres", "lat", "lon")}[values.ndim]
                dimensions = tuple(axis for axis in axes if axis in file.dimensions)
                kind, fill = ("i1", NO_FLAG) if field.endswith(("status", "significant")) else ("f8", np.nan)
                stored = file.createVariable(
                    f"{name}_{field}",
                    kind,
                    dimensions,
                    zlib=bool(dimensions),
                    fill_value=False if field.endswith("status") else fill,
                )
                stored.setncatts(_describe(field, layout.variables[name], name, step_days))
                stored[...] = np.where(np.isnan(values), fill, values).reshape(stored.shape).astype(kind)
