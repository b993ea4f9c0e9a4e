"""A variable on a grid of latitudes and longitudes in a user's NetCDF file, whatever its axes are called.

Mean files, covariates, bathymetry and region masks are all read through this.
"""

import contextlib
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import netCDF4
import numpy as np

from argomle.argo.levels import pressure_at_depth
from argomle.argo.readers.arrays import netcdf_fault
from argomle.errors import InputError
from argomle.field.levels import Layer, Level

METRES = r"m|met(er|re)s?"
# Numbers that stand for "no value" in files that do not say so.
FILLS = np.array([-999, 99999, -9999, -99999, -999.9, -999.99, -9999.9, -1e10, 1e20, -1e20], np.float32)
# The names and the units by which each axis is known.
_AXES = {
    "lat": (r"(nav_)?lat(itude)?s?|y", r"deg(rees?)?[_ ]?n(orth)?"),
    "lon": (r"(nav_)?lon(g|gitude)?s?|x", r"deg(rees?)?[_ ]?e(ast)?"),
    "pres": (r"pres(sure)?|[pz]?lev(el)?s?|depth\w?|z", r"dbars?|decibars?|db"),
    "time": (r"time|months?|t", r".* since .*"),
}
_MIDDLE_LATITUDE = np.array(35.0)  # depth becomes pressure within 0.4% at any other
_MIXED_DBAR = 10.0  # a file's top level stands for the water above it, if it is no deeper than this
_LIBRARY = threading.RLock()  # the NetCDF library is not safe in threads

Weights = list[tuple[int, float]]


def text(variable: Any, attribute: str) -> str:
    """An attribute in lower case, or "" if there is none."""
    return str(getattr(variable, attribute, "")).strip().lower()


def role_of(name: str, variable: Any) -> str | None:
    """Which axis a variable labels: "lat", "lon", "pres" or "time"."""
    by_units = (role for role, (_, units) in _AXES.items() if re.fullmatch(units, text(variable, "units")))
    by_name = (role for role, (names, _) in _AXES.items() if re.fullmatch(names, name.lower()))
    vertical = text(variable, "axis") == "z" or text(variable, "positive")
    return next(by_units, None) or next(by_name, None) or ("pres" if vertical else None)


@contextlib.contextmanager
def open_gridded(path: Path, key: str) -> Iterator["GriddedFile"]:
    """Open the file that the configuration's `key` names. A fault in reading it becomes an InputError."""
    try:
        if not (fault := netcdf_fault(path)):
            with _LIBRARY, netCDF4.Dataset(path) as dataset:
                yield GriddedFile(path, key, dataset)
    except (OSError, RuntimeError) as error:
        fault = getattr(error, "strerror", None) or str(error)
    if fault:
        raise InputError(f"{key}: cannot read {path}: {fault}. Give a whole NetCDF file, not gzipped.")


class GriddedFile:
    """An open file. `names` maps the name of each field in lower case to its own."""

    def __init__(self, path: Path, key: str, dataset: netCDF4.Dataset) -> None:
        self.path, self.key, self.dataset = path, key, dataset
        self.names = {name.lower(): name for name, field in dataset.variables.items() if field.ndim >= 2}

    def refuse(self, problem: str, mend: str) -> NoReturn:
        raise InputError(f"{self.key}: {self.path} {problem}. {mend}.")

    def field(self, name: str) -> "GriddedField":
        """The field of that name, in whatever case."""
        if name.lower() not in self.names:
            choice = ", ".join(list(self.names.values())[:30])
            self.refuse(f"has no field `{name}`", f"Name one of {choice}" if choice else "Give a gridded NetCDF file")
        return GriddedField(self, self.dataset[name if name in self.dataset.variables else self.names[name.lower()]])

    def coordinate(self, dimension: str) -> Any:
        """The variable that labels a dimension, whatever its name, or None."""
        along = [variable for variable in self.dataset.variables.values() if variable.dimensions == (dimension,)]
        known = [variable for variable in along if variable.name == dimension or role_of(variable.name, variable)]
        return max(known, key=lambda variable: variable.name == dimension, default=None)

    def role(self, dimension: str) -> str | None:
        variable = self.coordinate(dimension)
        return (variable is not None and role_of(variable.name, variable)) or role_of(dimension, None)

    def numbers(self, variable: Any, name: str) -> np.ndarray:
        """The values of a coordinate, which must all be there."""
        numeric = variable is not None and np.dtype(variable.dtype).kind in "iuf"
        if not numeric or not np.isfinite(values := np.ma.filled(variable[:].astype(float), np.nan)).all():
            self.refuse(f"lacks coordinate values for `{name}`", "Give a grid with a list of numbers on each axis")
        return values

    def axis(self, dimension: str) -> np.ndarray:
        return self.numbers(self.coordinate(dimension), dimension)

    def bounds(self, coordinate: Any) -> np.ndarray | None:
        """The (n, 2) edges of a coordinate's cells, if the file has them."""
        edges = self.dataset.variables.get(str(getattr(coordinate, "bounds", "")))
        if edges is None or edges.size != 2 * coordinate.size:
            return None
        values = np.ma.filled(edges[:].astype(float), np.nan).reshape(-1, 2)
        return values if np.isfinite(values).all() else None


class GriddedField:
    """One variable of an open file.

    Attributes
    ----------
    lat, lon : rising degrees. `lon` has no jump, and if it goes round the globe it ends with its first node plus 360.
    roles : the dimension that is "lat", "lon", and where there is one "pres" and "time".
    """

    def __init__(self, file: GriddedFile, variable: Any) -> None:
        self.file, self.variable, self.name = file, variable, str(variable.name)
        self.units = str(getattr(variable, "units", "")).strip()
        self.roles = roles = {file.role(dimension): dimension for dimension in variable.dimensions}
        sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
        odd = [name for name, size in sizes.items() if size != 1 and name != roles.get(file.role(name) or "")]
        if odd or not variable.size or np.dtype(variable.dtype).kind not in "iuf" or not {"lat", "lon"} <= roles.keys():
            file.refuse(f"holds {self.name} on {sizes}", "Give numbers on latitude, longitude, pressure and time")
        self.lat, self._rows = np.unique(file.axis(roles["lat"]), return_index=True)
        given = file.axis(roles["lon"])
        lon, columns = np.unique(given.round(4) % 360, return_index=True)
        if min(len(self.lat), len(lon)) < 2 or np.abs(self.lat).max() > 90.001 or np.abs(given).max() > 1080:
            file.refuse("is not a grid of latitudes and longitudes", "Give two or more of each, in degrees")
        gaps = np.diff(lon, append=lon[0] + 360)
        around = gaps.max() < 1.5 * np.sort(gaps)[-2]
        order = np.arange(len(lon) + 1) if around else np.arange(len(lon)) + gaps.argmax() + 1
        turns, order = np.divmod(order, len(lon))
        self.lon, self._columns = lon[order] + 360 * turns, columns[order]

    def count(self, role: str) -> int:
        """The length of the "pres" or "time" axis: 1 if there is none."""
        return len(self.file.dataset.dimensions[self.roles[role]]) if role in self.roles else 1

    def read(
        self,
        step: int = 0,
        layers: Weights | None = None,
        rows: slice | np.ndarray = slice(None),
        columns: slice | np.ndarray = slice(None),
        fills: np.ndarray = FILLS,
    ) -> np.ndarray:
        """The map (rows of `lat`, columns of `lon`) at one time, summed over `layers`. NaN where it has no value."""
        rows, columns = self._rows[rows], self._columns[columns]
        lat, lon = self.roles["lat"], self.roles["lon"]
        order = self.variable.dimensions
        parts = []
        for run in np.split(columns, np.flatnonzero(np.abs(np.diff(columns)) > 100) + 1):  # either side of a seam
            total: Any = 0.0
            for layer, weight in layers or [(0, 1.0)]:
                pick: dict[str | None, Any] = {self.roles.get("time"): step, self.roles.get("pres"): layer}
                pick |= {lat: slice(rows.min(), rows.max() + 1), lon: slice(run.min(), run.max() + 1)}
                data = np.ma.filled(self.variable[tuple(pick.get(name, 0) for name in order)].astype(float), np.nan)
                data[np.abs(data) > 1e30] = np.nan
                data[np.isin(data.astype(np.float32), fills)] = np.nan
                total += weight * (data if order.index(lat) < order.index(lon) else data.T)
            parts.append(np.take(np.take(total, rows - rows.min(), axis=0), run - run.min(), axis=1))
        return np.hstack(parts)

    def layers(self, level: Level, average: bool = True) -> Weights:
        """The file's levels that make up `level`, with their weights.

        A layer is the file's own layer with those bounds or else, if `average`, the mean of the levels over it.
        """
        dimension, refuse = self.roles.get("pres"), self.file.refuse
        if dimension is None or (level is None and self.count("pres") == 1):
            return [(0, 1.0)]
        if level is None:
            refuse("has several levels, and the data have no pressure", "Give a file with the one level")
        pres, variable = np.abs(self.file.axis(dimension)), self.file.coordinate(dimension)
        units = text(variable, "units") or ("m" if "depth" in variable.name.lower() else "dbar")
        if re.fullmatch(METRES, units):
            pres = pressure_at_depth(pres, _MIDDLE_LATITUDE)
        elif not re.fullmatch(_AXES["pres"][1], units):
            refuse(f"has levels in {units!r}", "Give them in dbar or m")
        order = np.argsort(pres)
        if isinstance(level, Layer):
            edges = self.file.bounds(variable)
            if edges is not None and (same := np.isclose(np.sort(np.abs(edges)), level).all(axis=1)).any():
                return [(int(same.argmax()), 1.0)]
            asked, key = f"{level.top:g} to {level.bottom:g}", "input.layers"
            if not average:
                refuse(
                    f"has {self.name} on levels, and no layer with bounds of {asked} dbar",
                    "Give a field of the whole layer, without a vertical axis",
                )
            top, bottom = max(level.top, min(pres.min(), _MIXED_DBAR)), level.bottom
            knots = np.unique(np.clip(np.r_[level, pres], *level))
            shares = np.convolve(np.diff(knots), [0.5, 0.5]) / (level.bottom - level.top)  # the trapezoid rule
        else:
            asked, key, top, bottom = f"{level:g}", "input.levels", level, level
            knots, shares = np.array([level]), np.ones(1)
        if top < 0.98 * pres.min() - 1e-3 or bottom > pres.max() + 1e-3:
            refuse(f"spans {pres.min():g} to {pres.max():g} dbar, not {asked}", f"Change {key}")
        weights = [shares @ np.interp(knots, pres[order], order == index) for index in range(len(pres))]
        return [(index, float(weight)) for index, weight in enumerate(weights) if weight > 1e-6]


def nearest_node(axis: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of the nearest node of a rising axis, and whether x is within half a spacing of the axis."""
    inside = (x >= 1.5 * axis[0] - 0.5 * axis[1] - 1e-4) & (x <= 1.5 * axis[-1] - 0.5 * axis[-2] + 1e-4)
    return np.searchsorted((axis[1:] + axis[:-1]) / 2, x), inside


def on_axis(axis: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Longitudes in the convention of a field's `lon`."""
    middle = (axis[0] + axis[-1]) / 2
    return (lon - middle + 180) % 360 + middle - 180


def covers(lat_axis: np.ndarray, lon_axis: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Whether each place is on a field's grid."""
    return nearest_node(lat_axis, lat)[1] & nearest_node(lon_axis, on_axis(lon_axis, lon))[1]


def extent(lat: np.ndarray, lon: np.ndarray) -> str:
    """Words for the range of some latitudes and longitudes."""
    west, east = np.min(lon), np.max(lon)
    turn = 360 * (west >= 180)
    return f"lat {np.min(lat):.5g} to {np.max(lat):.5g}, lon {west - turn:.5g} to {east - turn:.5g}"
