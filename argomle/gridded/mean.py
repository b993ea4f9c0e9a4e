"""Reading a user's gridded climatology, the Roemmich-Gilson layouts included."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from argomle.argo.units import UnitsError, cf_units, conversion
from argomle.errors import InputError
from argomle.field.gridded import GriddedMean
from argomle.field.levels import Layer, Level
from argomle.gridded.file import FILLS, GriddedField, GriddedFile, Weights, open_gridded
from argomle.gridded.times import calendar_months

MAX_NODES = 10_000_000  # the globe at 1/12° has 9.3 million
_KEY = "mean.path"
_ALIASES = (
    ("temp", "temperature", "argo_temperature", "t_an", "sea_water_temperature", "thetao", "t"),
    ("psal", "salinity", "argo_salinity", "s_an", "sea_water_salinity", "so", "salt", "sal", "s"),
)
_SEASONS = [f"_{how}_{what}" for how in ("annual", "seasonal", "monthly") for what in ("anomaly", "anom", "cycle")]
_LAYER_MEAN = "_layer_mean"


def read_mean(
    path: Path, variable: str, level: Level, name: str | None = None, *, units: str | None = None
) -> GriddedMean:
    """The climatology of `variable` at `level`.

    Parameters
    ----------
    path : a NetCDF file, or a folder with a file for each variable.
    variable : the name that the data have, such as "temp".
    level : a pressure in dbar, a `Layer`, or None for data that have no pressure.
    name : the field's name in the file, where that is not recognised.
    units : those of the data. The mean is converted to them, and it is an InputError if it cannot be.

    Examples
    --------
    >>> read_mean(Path("RG_ArgoClim_Temperature_2019.nc"), "temp", 300, units="degC").values.shape  # doctest: +SKIP
    (12, 145, 361)
    """
    with _open_mean(path, variable, level, name, units) as mean:
        return mean.read()


def corrections(
    path: Path, variable: str, level: Level, name: str | None = None, *, units: str | None = None
) -> list[str]:
    """What `read_mean` does to this file that argomle 0.1.0 did not: any of "seasons", "units" and "fills".

    Results that were stored without one of these are wrong, and the others are still right. It reads one map.
    """
    with _open_mean(path, variable, level, name, units) as mean:
        seasons = mean.seasons is not None and mean.seasons.name.lower() != mean.record
        made = {"seasons": seasons, "units": False, "fills": False}
        for field in filter(None, (mean.field, mean.seasons)):
            now, before = (field.read(0, mean.layers(field), fills=fills) for fills in (FILLS, FILLS[:2]))
            made["fills"] |= bool((np.isnan(now) != np.isnan(before)).any())
            made["units"] |= mean.conversion(field) != (1, 0)
    return [what for what, done in made.items() if done]


@contextlib.contextmanager
def _open_mean(path: Path, variable: str, level: Level, name: str | None, units: str | None) -> Iterator["_Mean"]:
    stem = variable.removesuffix(_LAYER_MEAN) if isinstance(level, Layer) else variable
    stems = [variable, stem, *next((names for names in _ALIASES if stem in names), ())]
    usual = [stem + end for stem in stems for end in ("_monthly_mean", "", "_mean", "_clim")]
    fields: list[str] = []
    holders: dict[Path, str] = {}
    for member in sorted(path.glob("[!.]*.nc")) if path.is_dir() else [path]:
        with open_gridded(member, _KEY) as file:
            fields += file.names.values()
            if found := next((key for key in ([name] if name else usual) if key.lower() in file.names), None):
                holders[member] = found.lower()
    if len(holders) > 1:
        raise InputError(
            f"{_KEY}: {' and '.join(member.name for member in list(holders)[:2])} in {path} both hold "
            f"`{name or variable}`. Name one file; if each is a month, join them along time first."
        )
    if not holders:
        mend = (
            f"Set mean.variable to one of {', '.join(fields[:30])}" if fields else "Give a gridded NetCDF climatology"
        )
        raise InputError(f"{_KEY}: {path} has no field for `{name or variable}`. {mend}.")
    member, key = holders.popitem()
    with open_gridded(member, _KEY) as file:
        yield _Mean(file, key, level, units, averaged=stem != variable)


class _Mean:
    """A field and, if that is an annual mean with its anomalies beside it, those as its `seasons`."""

    def __init__(self, file: GriddedFile, key: str, level: Level, units: str | None, averaged: bool) -> None:
        self.file, self.level, self.units, self.averaged = file, level, units, averaged
        self.field = field = file.field(key)
        if len(field.lat) * len(field.lon) > MAX_NODES:
            file.refuse(f"has over the limit of {MAX_NODES:,} nodes on a level", "Coarsen it or cut out your region")
        stem = key.removesuffix("_mean")
        self.record = stem + "_anomaly" if key != stem else ""  # a series of monthly anomalies from the mean
        beside = (file.field(name) for name in (self.record, *(stem + end for end in _SEASONS)) if name in file.names)
        self.seasons = (
            next((one for one in beside if one.count("time") > 1), None) if field.count("time") == 1 else None
        )
        if (seasons := self.seasons) and (len(seasons.lat), len(seasons.lon)) != (len(field.lat), len(field.lon)):
            file.refuse(f"has {field.name} and its seasons, {seasons.name}, on different grids", "Put them on one")

    def layers(self, field: GriddedField) -> Weights:
        return field.layers(self.level, self.averaged)

    def conversion(self, field: GriddedField) -> tuple[float, float]:
        """The factor and the offset to the units of the data. A file that states none is taken to have theirs."""
        own, wanted = field.units or self.field.units, self.units
        if not own or not wanted:
            return 1, 0
        try:
            factor, offset = conversion(own, wanted)
        except UnitsError as error:
            self.file.refuse(
                f"has {field.name} in {own!r}, and the data are in {wanted!r}: {error}",
                "Give a mean in the units of the data, or correct its `units` attribute",
            )
        return factor, offset if field is self.field else 0

    def read(self) -> GriddedMean:
        values = self.averages(self.field)
        if self.seasons:
            values = values + self.averages(self.seasons)
        if not np.isfinite(values).any():
            self.file.refuse(f"has no value of {self.field.name} at this level", "Change input.levels or mean.variable")
        if cf_units(self.units or "") == "degree_Celsius" and not -50 < (typical := np.nanmean(values)) < 100:
            self.file.refuse(
                f"gives {self.field.name} of about {typical:.3g} °C",
                "Correct its `units` attribute (`K` if it is in kelvin) or its `_FillValue`",
            )
        return GriddedMean(self.field.lat, self.field.lon, values)

    def averages(self, field: GriddedField) -> np.ndarray:
        """(1 or 12, lat, lon) at our level, read a map at a time: a time series can be far larger than memory."""
        (factor, offset), months, layers = self.conversion(field), calendar_months(field), self.layers(field)
        total = np.zeros((months.max() + 1, len(field.lat), len(field.lon)))
        count = np.zeros(total.shape, np.float32)
        for step, month in enumerate(months):
            values = field.read(step, layers)
            total[month] += np.nan_to_num(values)
            count[month] += ~np.isnan(values)
        total /= np.where(count, count, np.nan)
        total *= factor
        total += offset
        return total
