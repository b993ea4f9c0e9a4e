"""Reading a user's gridded climatology, the Roemmich-Gilson layout included."""

import re
import warnings
from pathlib import Path
from typing import Any, NoReturn

import netCDF4
import numpy as np

from argomle.errors import InputError
from argomle.field.gridded import GriddedMean

_ALIASES = {
    "temp": ("temp", "temperature", "argo_temperature", "t_an", "thetao", "sea_water_temperature", "t"),
    "psal": ("psal", "salinity", "argo_salinity", "s_an", "so", "salt", "sea_water_salinity", "sal", "s"),
}
_AXES = {
    "lat": (r"(nav_)?lat(itude)?s?|y", r"degrees?_?n(orth)?"),
    "lon": (r"(nav_)?lon(g|gitude)?s?|x", r"degrees?_?e(ast)?"),
    "pres": (r"pres(sure)?|lev(el)?s?|depth|z|plev", r"dbars?|decibars?"),
    "time": (r"time|months?|t", r".* since .*"),
}
_METRES_TO_DBAR = (1.0065, 2.3e-6)  # p = a·z + b·z², within 0.3% at any latitude


def read_mean(path: Path, variable: str, level: float | None, name: str | None = None) -> GriddedMean:
    """The climatology of `variable` at `level`. `name` is its name in the file, where that is not recognised."""
    try:
        with netCDF4.Dataset(path) as file:
            return _Reader(path, file, level).read(variable, name)
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"mean.path: cannot read {path}: {reason}. Give a gridded NetCDF climatology.") from None


class _Reader:
    def __init__(self, path: Path, file: netCDF4.Dataset, level: float | None) -> None:
        self.path, self.file, self.level = path, file, level
        self.names = {name.lower(): name for name, field in file.variables.items() if field.ndim >= 2}
        stored = sum(field.size * field.dtype.itemsize for field in file.variables.values() if field.dtype is not str)
        if file.data_model.startswith("NETCDF3") and path.stat().st_size < stored:
            self.refuse("is cut short", "Copy or download it again")

    def refuse(self, problem: str, mend: str) -> NoReturn:
        raise InputError(f"mean.path: {self.path} {problem}. {mend}.")

    def read(self, variable: str, name: str | None) -> GriddedMean:
        stems = next((names for names in _ALIASES.values() if variable in names), ())
        usual = [stem + end for stem in (variable, *stems) for end in ("_monthly_mean", "", "_mean", "_clim")]
        found = next((key for key in ([name.lower()] if name else usual) if key in self.names), None)
        if found is None:
            self.refuse(
                f"has no field for `{name or variable}`", f"Set mean.variable to one of {list(self.names.values())}"
            )
        lat, lon, values = self.field(self.file[self.names[found]])
        anomaly = self.names.get(found.removesuffix("_mean") + "_anomaly")
        if len(values) == 1 and found.endswith("_mean") and anomaly:
            values = values + self.field(self.file[anomaly])[2]
        return GriddedMean(lat, lon, values)

    def role(self, dimension: str) -> str | None:
        units = str(getattr(self.file.variables.get(dimension), "units", "")).lower()
        by_units = (role for role, (_, pattern) in _AXES.items() if re.fullmatch(pattern, units))
        by_name = (role for role, (pattern, _) in _AXES.items() if re.fullmatch(pattern, dimension.lower()))
        return next(by_units, None) or next(by_name, None)

    def axis(self, dimension: str) -> np.ndarray:
        if dimension not in self.file.variables:
            self.refuse(f"has no coordinate values for `{dimension}`", "Give a regular longitude-latitude grid")
        return np.ma.filled(self.file[dimension][:].astype(float), np.nan)

    def field(self, field: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        roles = {self.role(dimension): dimension for dimension in field.dimensions}
        odd = [name for name, n in zip(field.dimensions, field.shape, strict=True) if n > 1 and not self.role(name)]
        if odd or not {"lat", "lon"} <= roles.keys():
            self.refuse(f"holds {field.name} on {field.dimensions}", "Use latitude, longitude, pressure and month")
        months = self.months(roles.get("time"))
        layers = []
        for index, weight in self.layers(roles.get("pres")):
            pick = {roles.get("pres"): index} | {
                roles[role]: slice(None) for role in ("time", "lat", "lon") if role in roles
            }
            data = np.ma.filled(field[tuple(pick.get(name, 0) for name in field.dimensions)].astype(float), np.nan)
            left = [name for name in field.dimensions if isinstance(pick.get(name), slice)]
            data = data.transpose([left.index(roles[role]) for role in ("time", "lat", "lon") if role in roles])
            layers.append(weight * np.where((data == -999) | (data == 99999), np.nan, data))
        values = np.sum(layers, axis=0).reshape(len(months), *layers[0].shape[-2:])
        if len(months) > 1:
            with warnings.catch_warnings(action="ignore"):  # land is NaN in every month
                values = np.array([np.nanmean(values[months == month], axis=0) for month in range(12)])
        lat, rows = np.unique(self.axis(roles["lat"]), return_index=True)
        lon, columns = np.unique(self.axis(roles["lon"]) % 360, return_index=True)
        if min(len(lat), len(lon)) < 2 or not np.isfinite([*lat, *lon]).all():
            self.refuse("has fewer than two latitudes or longitudes", "Give a grid that covers the data")
        gaps = np.diff(lon, append=lon[0] + 360)
        around = gaps.max() < 1.5 * np.median(gaps)
        order = np.arange(len(lon) + 1) if around else np.arange(len(lon)) + gaps.argmax() + 1
        turns, order = np.divmod(order, len(lon))
        return lat, lon[order] + 360 * turns, values[:, rows][:, :, columns[order]]

    def layers(self, dimension: str | None) -> list[tuple[int, float]]:
        """The file's levels on either side of ours, with their weights."""
        if dimension is None or (self.level is None and len(self.file.dimensions[dimension]) == 1):
            return [(0, 1.0)]
        if self.level is None:
            self.refuse("has several levels, and the data have no pressure", "Give a file with the one level")
        pres = np.abs(self.axis(dimension))
        if re.fullmatch(r"m|met(er|re)s?", str(getattr(self.file[dimension], "units", "")).lower()):
            pres = pres * (_METRES_TO_DBAR[0] + _METRES_TO_DBAR[1] * pres)
        if not 0.98 * pres.min() - 1e-3 <= self.level <= pres.max() + 1e-3:
            self.refuse(f"spans {pres.min():g} to {pres.max():g} dbar, not {self.level:g}", "Change input.levels")
        order = np.argsort(pres)
        weights = [np.interp(self.level, pres[order], order == index) for index in range(len(pres))]
        return [(index, float(weight)) for index, weight in enumerate(weights) if weight > 1e-9]

    def months(self, dimension: str | None) -> np.ndarray:
        """The calendar month, 0 to 11, of each time."""
        if dimension is None or len(self.file.dimensions[dimension]) == 1:
            return np.zeros(1, dtype=int)
        axis = self.file.variables.get(dimension)
        times = self.axis(dimension) if axis is not None else np.arange(len(self.file.dimensions[dimension]))
        units = str(getattr(axis, "units", ""))
        if start := re.match(r"months? since +\d+-(\d+)", units, re.IGNORECASE):
            months = (np.floor(times + 1e-6).astype(int) + int(start[1]) - 1) % 12
        elif " since " in units:
            try:
                dates = netCDF4.num2date(times, units, getattr(axis, "calendar", "standard"), has_year_zero=True)
            except ValueError as error:
                self.refuse(f"has time units that cannot be read ({error})", "Number the months from 1 to 12")
            months = np.array([date.month - 1 for date in np.ravel(np.asarray(dates))])
        else:
            months = np.argsort(np.argsort(times)) if len(times) == 12 else np.zeros(1, dtype=int)
        if len(set(months)) < 12:
            self.refuse(f"has {len(times)} times that do not cover the twelve months", "Give an annual or monthly mean")
        return months
