"""Reading maps.nc, for the stages that go on from it."""

import contextlib
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np

from argomle.errors import InputError
from argomle.field.calendar import YEAR
from argomle.field.levels import Layer, Level
from argomle.products.provenance import TIME_UNITS, check_format

_VERTICAL = ("pres", "layer")
OUTSIDE_DATA = "outside_data"  # ends the name of a variable's flag, which is written only if it is set somewhere
OUTSIDE_DATA_ATTRIBUTES = {
    "long_name": "whether the time is before the first month with observations, or after the last",
    "flag_values": np.arange(2, dtype="i1"),
    "flag_meanings": "within outside",
}
_MOST_IN_DOUBLE = 50_000_000  # values
_READ_AT_ONCE = 5_000_000


class Stored(NamedTuple):
    dimensions: tuple[str, ...]
    values: np.ndarray
    attributes: dict[str, Any]


@dataclass(frozen=True)
class Layout:
    """All of maps.nc but its fields: the coordinates with their bounds, and each variable's attributes."""

    coordinates: dict[str, Stored]
    variables: dict[str, dict[str, Any]]
    vertical: dict[str, tuple[str, ...]]  # of each variable: ("pres",), ("layer",) or ()
    with_error: frozenset[str]  # the variables that have a standard error
    keys: dict[str, str]  # by level: the keys of the fit and of the map's own tiles
    configuration: dict[str, Any]  # with which they were made
    outside_data: dict[str, np.ndarray]  # of each variable, on (time,)

    @property
    def days(self) -> np.ndarray:
        return self.coordinates["time"].values.astype(float)

    @property
    def years(self) -> np.ndarray:
        return 1950 + self.days / YEAR

    def levels(self, variable: str) -> list[Level]:
        if self.vertical[variable] == ("layer",):
            return [Layer(*edges) for edges in self.coordinates["layer_bnds"].values.tolist()]
        return self.coordinates["pres"].values.tolist() if self.vertical[variable] else [None]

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
        axes = ["time", *(name for name in _VERTICAL if name in file.dimensions), "lat", "lon"]
        bounds = ["lat_bnds", "lon_bnds", *(file[name].bounds for name in axes if "bounds" in file[name].ncattrs())]
        names = json.loads(file.argomle_variables)
        if file["time"].units != TIME_UNITS or not (np.diff(file["time"][:]) > 0).all():
            raise LookupError(f"time should rise, in {TIME_UNITS}")
        vertical = {name: tuple(axis for axis in _VERTICAL if axis in file[name].dimensions)[:1] for name in names}
        if not names or any(file[name].dimensions != ("time", *vertical[name], "lat", "lon") for name in names):
            raise LookupError("expected variables on time, pres or layer, lat and lon")
        coordinates = {
            name: Stored(file[name].dimensions, np.asarray(file[name][:]), _attributes(file[name]))
            for name in axes + bounds + ["layer_bnds"] * ("layer" in axes)
        }
        variables = {name: _attributes(file[name]) for name in names}
        with_error = frozenset(name for name in names if f"{name}_error" in file.variables)
        keys = json.loads(getattr(file, "argomle_keys", "{}"))
        outside = {name: _outside_data(file, name) for name in names}
        return Layout(coordinates, variables, vertical, with_error, keys, json.loads(file.argomle_config), outside)


def _outside_data(file: netCDF4.Dataset, variable: str) -> np.ndarray:
    flag = file.variables.get(f"{variable}_{OUTSIDE_DATA}")
    return np.zeros(len(file["time"]), bool) if flag is None else np.asarray(flag[:]) > 0


def read_within_data(path: Path, name: str, level: int, rows: slice = slice(None)) -> np.ndarray:
    """As `read_field`, with NaN at the times that are outside the variable's data."""
    values = read_field(path, name, level, rows)
    with _opened(path) as file:
        values[_outside_data(file, name)] = np.nan
    return values


def read_field(path: Path, name: str, level: int, rows: slice = slice(None)) -> np.ndarray:
    """(time, lat, lon) at one level, on some rows of latitude, with NaN for no value.

    A very large one stays in the file's single precision.
    """
    with _opened(path) as file:
        field = file[name]
        times, *_, height, width = field.shape
        shape = times, len(range(height)[rows]), width
        values = np.empty(shape, float if math.prod(shape) <= _MOST_IN_DOUBLE else field.dtype)
        step = max(_READ_AT_ONCE // max(shape[1] * width, 1), 1)
        for period in (slice(first, first + step) for first in range(0, times, step)):
            part = np.ma.filled(field[period, level, rows] if field.ndim == 4 else field[period, rows], np.nan)
            values[period] = np.where(np.isinf(part), np.nan, part)
    return values
