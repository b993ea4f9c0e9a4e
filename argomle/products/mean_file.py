"""Reading a user's gridded climatology, the Roemmich-Gilson layout included."""

import re
from pathlib import Path
from typing import Any, NoReturn

import netCDF4
import numpy as np

from argomle.argo.levels import pressure_at_depth
from argomle.argo.readers.arrays import netcdf_fault
from argomle.errors import InputError
from argomle.field.gridded import GriddedMean

MAX_NODES = 10_000_000  # the globe at 1/12° has 9.3 million
_ALIASES = (
    ("temp", "temperature", "argo_temperature", "t_an", "sea_water_temperature", "thetao", "t"),
    ("psal", "salinity", "argo_salinity", "s_an", "sea_water_salinity", "so", "salt", "sal", "s"),
)
_METRES = r"m|met(er|re)s?"
# The names and the units by which each axis is known.
_AXES = {
    "lat": (r"(nav_)?lat(itude)?s?|y", r"deg(rees?)?[_ ]?n(orth)?"),
    "lon": (r"(nav_)?lon(g|gitude)?s?|x", r"deg(rees?)?[_ ]?e(ast)?"),
    "pres": (r"pres(sure)?|[pz]?lev(el)?s?|depth\w?|z", r"dbars?|decibars?|db"),
    "time": (r"time|months?|t", r".* since .*"),
}
_MIDDLE_LATITUDE = np.array(35.0)  # depth becomes pressure within 0.4% at any other


def read_mean(path: Path, variable: str, level: float | None, name: str | None = None) -> GriddedMean:
    """The climatology of `variable` at `level`. `name` is its name in the file, where that is not recognised.

    `path` may be a folder, with a file for each variable.
    """
    fields: list[str] = []
    means: dict[str, GriddedMean] = {}
    for file in sorted(path.glob("[!.]*.nc")) if path.is_dir() else [path]:
        try:
            if not (fault := netcdf_fault(file)):
                with netCDF4.Dataset(file) as dataset:
                    reader = _Reader(file, dataset, level)
                    if found := reader.find(variable, name):
                        means[file.name] = reader.read(found)
                    fields += reader.names.values()
        except (OSError, RuntimeError) as error:
            fault = getattr(error, "strerror", None) or str(error)
        if fault:
            raise InputError(f"mean.path: cannot read {file}: {fault}. Give a whole NetCDF file, not gzipped.")
        if len(means) > 1:
            raise InputError(
                f"mean.path: {' and '.join(means)} in {path} both hold `{name or variable}`. "
                "Name one file; if each is a month, join them along time first."
            )
    if means:
        return means.popitem()[1]
    raise InputError(
        f"mean.path: {path} has no field for `{name or variable}`. "
        + (f"Set mean.variable to one of {', '.join(fields[:30])}." if fields else "Give a gridded NetCDF climatology.")
    )


def _text(variable: Any, attribute: str) -> str:
    return str(getattr(variable, attribute, "")).strip().lower()


def _role(name: str, variable: Any) -> str | None:
    by_units = (role for role, (_, units) in _AXES.items() if re.fullmatch(units, _text(variable, "units")))
    by_name = (role for role, (names, _) in _AXES.items() if re.fullmatch(names, name.lower()))
    vertical = _text(variable, "axis") == "z" or _text(variable, "positive")
    return next(by_units, None) or next(by_name, None) or ("pres" if vertical else None)


class _Reader:
    def __init__(self, path: Path, file: netCDF4.Dataset, level: float | None) -> None:
        self.path, self.file, self.level = path, file, level
        self.names = {name.lower(): name for name, field in file.variables.items() if field.ndim >= 2}

    def refuse(self, problem: str, mend: str) -> NoReturn:
        raise InputError(f"mean.path: {self.path} {problem}. {mend}.")

    def find(self, variable: str, name: str | None) -> str | None:
        stems = next((names for names in _ALIASES if variable in names), ())
        usual = [stem + end for stem in (variable, *stems) for end in ("_monthly_mean", "", "_mean", "_clim")]
        return next((key for key in ([name.lower()] if name else usual) if key in self.names), None)

    def read(self, key: str) -> GriddedMean:
        lat, lon, values = self.field(self.file[self.names[key]])
        anomaly = self.names.get(key.removesuffix("_mean") + "_anomaly")
        if len(values) == 1 and key.endswith("_mean") and anomaly:
            seasons = self.field(self.file[anomaly])[2]
            if seasons.shape[1:] == values.shape[1:] and len(seasons) > 1:
                values = values + seasons
        if not np.isfinite(values).any():
            self.refuse(f"has no value of {self.names[key]} at this level", "Change input.levels or mean.variable")
        return GriddedMean(lat, lon, values)

    def coordinate(self, dimension: str) -> Any:
        """The variable that labels a dimension, whatever its name, or None."""
        along = [variable for variable in self.file.variables.values() if variable.dimensions == (dimension,)]
        known = [variable for variable in along if variable.name == dimension or _role(variable.name, variable)]
        return max(known, key=lambda variable: variable.name == dimension, default=None)

    def role(self, dimension: str) -> str | None:
        variable = self.coordinate(dimension)
        return (variable is not None and _role(variable.name, variable)) or _role(dimension, None)

    def axis(self, dimension: str) -> np.ndarray:
        variable = self.coordinate(dimension)
        numeric = variable is not None and np.dtype(variable.dtype).kind in "iuf"
        if not numeric or not np.isfinite(values := np.ma.filled(variable[:].astype(float), np.nan)).all():
            self.refuse(f"lacks coordinate values for `{dimension}`", "Give a grid with a list of numbers on each axis")
        return values

    def field(self, field: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        roles = {self.role(dimension): dimension for dimension in field.dimensions}
        sizes = dict(zip(field.dimensions, field.shape, strict=True))
        odd = [name for name, size in sizes.items() if size != 1 and name != roles.get(self.role(name) or "")]
        if odd or not field.size or np.dtype(field.dtype).kind not in "iuf" or not {"lat", "lon"} <= roles.keys():
            self.refuse(f"holds {field.name} on {sizes}", "Give numbers on latitude, longitude, pressure and month")
        if sizes[roles["lat"]] * sizes[roles["lon"]] > MAX_NODES:
            self.refuse(f"has over the limit of {MAX_NODES:,} nodes on a level", "Coarsen it or cut out your region")
        lat, rows = np.unique(self.axis(roles["lat"]), return_index=True)
        lon, columns = np.unique(self.axis(roles["lon"]).round(4) % 360, return_index=True)
        if min(len(lat), len(lon)) < 2 or np.abs(lat).max() > 90:
            self.refuse("is not a grid of latitudes and longitudes", "Give two or more of each, in degrees")
        gaps = np.diff(lon, append=lon[0] + 360)
        around = gaps.max() < 1.5 * np.sort(gaps)[-2]
        order = np.arange(len(lon) + 1) if around else np.arange(len(lon)) + gaps.argmax() + 1
        turns, order = np.divmod(order, len(lon))
        return lat, lon[order] + 360 * turns, self.averages(field, roles)[:, rows[:, None], columns[order]]

    def averages(self, field: Any, roles: dict[str | None, str]) -> np.ndarray:
        """(1 or 12, lat, lon) at our level, read a map at a time: a time series can be far larger than memory."""
        months, layers = self.months(roles.get("time")), self.layers(roles.get("pres"))
        lat, lon = (field.dimensions.index(roles[role]) for role in ("lat", "lon"))
        total = np.zeros((months.max() + 1, field.shape[lat], field.shape[lon]))
        count = np.zeros(total.shape, np.float32)
        for step, month in enumerate(months):
            values = np.zeros(total.shape[1:])
            for layer, weight in layers:
                pick = {roles.get("time"): step, roles.get("pres"): layer, roles["lat"]: slice(None)}
                pick[roles["lon"]] = slice(None)
                data = np.ma.filled(field[tuple(pick.get(name, 0) for name in field.dimensions)].astype(float), np.nan)
                data[(data == -999) | (data == 99999) | (np.abs(data) > 1e30)] = np.nan
                values += weight * (data if lat < lon else data.T)
            total[month] += np.nan_to_num(values)
            count[month] += ~np.isnan(values)
        return np.divide(total, np.where(count, count, np.nan), out=total)

    def layers(self, dimension: str | None) -> list[tuple[int, float]]:
        """The file's levels on either side of ours, with their weights."""
        if dimension is None or (self.level is None and len(self.file.dimensions[dimension]) == 1):
            return [(0, 1.0)]
        if self.level is None:
            self.refuse("has several levels, and the data have no pressure", "Give a file with the one level")
        pres, variable = np.abs(self.axis(dimension)), self.coordinate(dimension)
        units = _text(variable, "units") or ("m" if "depth" in variable.name.lower() else "dbar")
        if re.fullmatch(_METRES, units):
            pres = pressure_at_depth(pres, _MIDDLE_LATITUDE)
        elif not re.fullmatch(_AXES["pres"][1], units):
            self.refuse(f"has levels in {units!r}", "Give them in dbar or m")
        if not 0.98 * pres.min() - 1e-3 <= self.level <= pres.max() + 1e-3:
            self.refuse(f"spans {pres.min():g} to {pres.max():g} dbar, not {self.level:g}", "Change input.levels")
        order = np.argsort(pres)
        weights = [np.interp(self.level, pres[order], order == index) for index in range(len(pres))]
        return [(index, float(weight)) for index, weight in enumerate(weights) if weight > 1e-6]

    def months(self, dimension: str | None) -> np.ndarray:
        """The calendar month, 0 to 11, of each time."""
        if dimension is None or (count := len(self.file.dimensions[dimension])) == 1:
            return np.zeros(1, dtype=int)
        axis = self.coordinate(dimension)
        times = np.arange(count) if axis is None or axis.dtype is str else self.axis(dimension)
        units = _text(axis, "units")
        if start := re.match(r"months? since +\d+-(\d+)", units):
            months = (np.floor(times + 1e-6).astype(int) + int(start[1]) - 1) % 12
        elif " since " in units:
            # Climatologies are often dated in year 0, which the standard calendar lacks.
            calendar = _text(axis, "calendar") or "standard"
            if re.search(" since +0+-", units) and calendar in ("standard", "gregorian"):
                calendar = "proleptic_gregorian"
            try:
                dates = netCDF4.num2date(times, axis.units, calendar)
            except (ValueError, OverflowError) as error:
                self.refuse(f"has times that cannot be read ({error})", "Number the months from 1 to 12")
            months = np.array([date.month - 1 for date in np.ravel(np.asarray(dates))])
        else:
            months = np.argsort(np.argsort(times)) if count == 12 else np.zeros(1, dtype=int)
        if len(set(months)) < 12:
            self.refuse(f"has {count} times that do not cover the twelve months", "Give an annual or monthly mean")
        return months
