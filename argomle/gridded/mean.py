"""Reading a user's gridded climatology, those of Roemmich-Gilson and the World Ocean Atlas included."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from argomle.argo.readers.names import usual_name
from argomle.argo.temperatures import IN_SITU, Kind, converted, kind_of
from argomle.argo.units import UnitsError, cf_units, conversion, convert, convertible
from argomle.errors import InputError
from argomle.field.gridded import GriddedMean
from argomle.field.levels import Layer, Level, deepest
from argomle.gridded.field import MAX_NODES, GriddedField, Habits
from argomle.gridded.file import open_gridded
from argomle.gridded.mean_maps import KEY, MeanMaps, Source, calendar_months, find_maps, stamps_of
from argomle.gridded.validity import FILLS

_ALIASES = (
    ("temp", "temperature", "argo_temperature", "t_an", "sea_water_temperature", "thetao", "t", "votemper"),
    ("psal", "salinity", "argo_salinity", "s_an", "sea_water_salinity", "so", "salt", "sal", "s", "vosaline"),
)
_STANDARD_NAMES = {
    "temp": tuple(f"sea_water_{kind}temperature" for kind in ("", "potential_", "conservative_")),
    "psal": ("sea_water_salinity", "sea_water_practical_salinity"),
    "sa": ("sea_water_absolute_salinity",),
}
_KINDS_BY_NAME: dict[str, Kind] = {"thetao": "potential", "votemper": "potential"}
_KINDS_BY_NAME |= {"bigthetao": "Conservative", "ct": "Conservative"}
_SEASONS = [f"_{how}_{what}" for how in ("annual", "seasonal", "monthly") for what in ("anomaly", "anom", "cycle")]
_ENDINGS = ("_monthly_mean", "", "_mean", "_clim")
_LAYER_MEAN = "_layer_mean"
_CELSIUS = "degree_Celsius"
_NOTES = {
    "range": "has a valid range that does not fit its units or its values, and the range is not applied",
    "flags": "has values that its flags call bad, and they are left out",
    "zeros": "has zeros that stand for land or the sea floor, and they are left out",
}


def read_mean(
    path: Path, variable: str, level: Level, name: str | None = None, *, units: str | None = None
) -> GriddedMean:
    """The climatology of `variable` at `level`.

    Parameters
    ----------
    path : a NetCDF file, or a folder or a pattern with a file for each variable, for each month, or both.
    variable : the name that the data have, such as "temp".
    level : a pressure in dbar, a `Layer`, or None for data that have no pressure.
    name : the field's name in the file, where that is not recognised.
    units : those of the data. The mean is converted to them, and it is an InputError if it cannot be.

    Examples
    --------
    >>> read_mean(Path("RG_ArgoClim_Temperature_2019.nc"), "temp", 300, units="degC").values.shape  # doctest: +SKIP
    (12, 145, 361)
    """
    return MeanReader(path, variable, level, name, units).read()


def corrections(
    path: Path, variable: str, level: Level, name: str | None = None, *, units: str | None = None
) -> list[str]:
    """What `read_mean` does to these files that some release did not, each as a word.

    Results that were stored without one of these are wrong, and the others are still right. It reads one map.
    """
    return MeanReader(path, variable, level, name, units).corrections()


class MeanReader:
    """Its arguments are those of `read_mean`."""

    def __init__(self, path: Path, variable: str, level: Level, name: str | None, units: str | None) -> None:
        self.path = path
        self.level = level
        self.units = units
        self.stem = variable.removesuffix(_LAYER_MEAN) if isinstance(level, Layer) else variable
        self.averaged = self.stem != variable
        maps = self._find(variable, self.stem, name)
        if not isinstance(maps, MeanMaps):
            listed = ", ".join(maps[:30])
            mend = f"Set mean.variable to one of {listed}" if maps else "Give a gridded NetCDF climatology"
            raise InputError(f"{KEY}: {path} has no field for `{name or variable}`. {mend}.")
        self.maps = maps

    def _find(self, variable: str, stem: str, name: str | None = None) -> MeanMaps | list[str]:
        if name:
            return find_maps(stamps_of(self.path), (name,), ())
        aliases = next((names for names in _ALIASES if stem in names), ())
        names = tuple(one + end for one in (variable, stem, *aliases) for end in _ENDINGS)
        return find_maps(stamps_of(self.path), names, _STANDARD_NAMES.get(aliases[0] if aliases else stem, ()))

    def read(self) -> GriddedMean:
        sources = self._sources()
        average = None
        for source in sources:
            with _opened(source) as field:
                if average is None:
                    average = _Average(field, 1 + max(int(one.months.max()) for one in sources))
                    units = self.units or field.units
                    kinds = self._kinds(field)
                self._add(average, field, source.months, field.units, units, is_anomaly=False)
                if len(sources) == 1 and (seasons := _seasons_beside(field)):
                    cycle = _Average(field, 12)
                    months = calendar_months(seasons).sources[0].months
                    self._add(cycle, seasons, months, seasons.units or field.units, units, is_anomaly=True)
                    average.cycle = cycle.values()
        assert average is not None
        mean = GriddedMean(average.lat, average.lon, average.values())
        where = f"{KEY}: {sources[0].path if len(sources) == 1 else self.path}"
        if not np.isfinite(mean.values).any():
            raise InputError(
                f"{where} has no value of {sources[0].name} at this level. Change input.levels or mean.variable."
            )
        if cf_units(self.units or "") == _CELSIUS and not -50 < (typical := np.nanmean(mean.values)) < 100:
            raise InputError(
                f"{where} gives {sources[0].name} of about {typical:.3g} °C. "
                "Correct its `units` attribute (`K` if it is in kelvin) or its `_FillValue`."
            )
        return self._in_kind(mean, *kinds, units) if kinds else mean

    def corrections(self) -> list[str]:
        with _opened(self._sources()[0]) as field:
            seasons = _seasons_beside(field)
            made = {"seasons": seasons is not None and seasons.name.lower() != _record_name(field)}
            made |= {"units": False, "fills": False}
            for one in filter(None, (field, seasons)):
                layers = one.layers(self.level, self.averaged)
                one.read(0, layers)
                now, before = (sum(one.stored(0, k, fills=fills) for k, _ in layers) for fills in (FILLS, FILLS[:2]))
                made["fills"] |= bool((np.isnan(now) != np.isnan(before)).any())
                made["units"] |= _conversion(one, one.units or field.units, self.units, one is seasons) != (1, 0)
            made["bounds"] = self.maps.moved or (seasons is not None and calendar_months(seasons).moved)
            made["range"] = "range" in field.mended
            made["flags"] = bool(field.flags)
            made["zeros"] = "zeros" in field.mended
            made["temperature"] = self._kinds(field) is not None
        return [what for what, done in made.items() if done]

    def notes(self) -> list[str]:
        """For the user, from its first map."""
        sources = self._sources()
        with _opened(sources[0]) as field:
            field.read(0, field.layers(self.level, self.averaged))
            notes = [note for cause, note in _NOTES.items() if cause in field.mended]
            if self.maps.all_year and not _seasons_beside(field):
                notes.append("is one map, which is used all year. If it is a month's, give the folder of all twelve")
            if sources is not self.maps.sources:
                notes.append("is used below the deepest level of the monthly files")
            if kinds := self._kinds(field):
                notes.append("is {} temperature, and is converted to {} temperature".format(*kinds))
            elif self._named_kinds(field) and not kind_of(field.labels):
                notes.append("is taken as it is, although its name is that of another kind of temperature")
        return [f"{field.name} in {sources[0].path if len(sources) == 1 else self.path} {note}" for note in notes]

    def _sources(self) -> list[Source]:
        """The World Ocean Atlas's months end at 1,500 m, and its annual mean does not."""
        if self.maps.annual and self.level is not None:
            with _opened(self.maps.sources[0]) as field:
                if "pres" in field.roles and deepest(self.level) > max(field.vertical.pres) + 1e-3:
                    return [self.maps.annual]
        return self.maps.sources

    def _add(
        self, average: "_Average", field: GriddedField, months: np.ndarray, given: str, wanted: str, is_anomaly: bool
    ) -> None:
        """A map at a time: a time series can be far larger than memory."""
        if not average.is_on_grid_of(field):
            field.file.refuse(f"has {field.name} on another grid than {average.origin}", "Put them on one")
        factor, offset = _conversion(field, given, wanted, is_anomaly)
        layers = field.layers(self.level, self.averaged)
        for step, month in enumerate(months):
            average.add(month, field.read(step, layers), factor, offset)

    # Potential, Conservative and in-situ temperature.

    def _named_kinds(self, field: GriddedField) -> tuple[Kind, Kind] | None:
        """The field's and the data's, if they are known to differ."""
        name = field.name.lower()
        given = kind_of(field.labels) or _KINDS_BY_NAME.get(name) or kind_of([name])
        wanted = _KINDS_BY_NAME.get(self.stem) or kind_of([self.stem])
        if usual_name(self.stem) == "temp" and not wanted:
            wanted = IN_SITU
        return (given, wanted) if given and wanted and given != wanted and self.level is not None else None

    def _kinds(self, field: GriddedField) -> tuple[Kind, Kind] | None:
        """The conversion to make. A mere name is not enough to refuse a file for."""
        kinds = self._named_kinds(field)
        if not kinds or self._salinity_name():
            return kinds
        if not kind_of(field.labels):
            return None
        field.file.refuse(
            f"holds {kinds[0]} temperature in {field.name}, the data are {kinds[1]} temperature, and there is no "
            "salinity to convert it with" + ". Its valid range does not fit its units either" * field.wrong_range,
            f"Give a mean of {kinds[1]} temperature, or put the salinity in this file, or beside it in a folder that "
            "mean.path names",
        )

    def _salinity_name(self) -> str | None:
        return next((name for name in ("psal", "sa") if isinstance(self._find(name, name), MeanMaps)), None)

    def _in_kind(self, mean: GriddedMean, given: Kind, wanted: Kind, units: str) -> GriddedMean:
        """An error of 1 in salinity moves the result by 0.003 K at most, so its annual mean at the node is enough."""
        name = f"{self._salinity_name()}{_LAYER_MEAN * isinstance(self.level, Layer)}"
        salinity = read_mean(self.path, name, self.level)
        annual = GriddedMean(salinity.lat, salinity.lon, _annual(salinity.values)[None])
        lat, lon = (axis.ravel() for axis in np.meshgrid(mean.lat, mean.lon, indexing="ij"))
        at_nodes = annual.at(lat, lon, np.zeros(len(lat))).reshape(mean.values.shape[1:])
        typical = np.nanmedian(annual.values)
        if not 2 < typical < 45:
            raise InputError(
                f"{KEY}: {self.path} has a salinity of about {typical:.3g}, with which its {given} temperature cannot "
                "be converted. Give practical salinity, or g/kg."
            )
        units = units if convertible(units, _CELSIUS) else _CELSIUS
        celsius = convert(mean.values, units, _CELSIUS)
        pres = np.mean(np.array(self.level, float))
        celsius = converted(celsius, given, wanted, np.where(at_nodes > 0, at_nodes, typical), pres)
        return GriddedMean(mean.lat, mean.lon, convert(celsius, _CELSIUS, units))


class _Average:
    """Of the maps of each month, on the grid of a field. `cycle` is added to it."""

    def __init__(self, field: GriddedField, months: int) -> None:
        if field.size > MAX_NODES:
            field.file.refuse(
                f"has over the limit of {MAX_NODES:,} nodes on a level", "Coarsen it or cut out your region"
            )
        self.lat = field.lat
        self.lon = field.lon
        self.origin = f"{field.name} in {field.file.path.name}"
        self.cycle: np.ndarray | None = None
        self._total = np.zeros((months, len(self.lat), len(self.lon)))
        self._count = np.zeros(self._total.shape, np.float32)

    def is_on_grid_of(self, field: GriddedField) -> bool:
        pairs = ((self.lat, field.lat), (self.lon, field.lon))
        return all(ours.shape == its.shape and np.allclose(ours, its, rtol=0, atol=1e-3) for ours, its in pairs)

    def add(self, month: int, values: np.ndarray, factor: float, offset: float) -> None:
        self._total[month] += np.nan_to_num(values * factor + offset)
        self._count[month] += ~np.isnan(values)

    def values(self) -> np.ndarray:
        self._total /= np.where(self._count, self._count, np.nan)
        return self._total if self.cycle is None else self._total + self.cycle


@contextlib.contextmanager
def _opened(source: Source) -> Iterator[GriddedField]:
    with open_gridded(source.path, KEY) as file:
        yield GriddedField(file, source.name)


def _annual(months: np.ndarray) -> np.ndarray:
    count = np.isfinite(months).sum(axis=0)
    return np.nansum(months, axis=0) / np.where(count, count, np.nan)


def _record_name(field: GriddedField) -> str:
    """Of a series of monthly anomalies from the mean, as Roemmich and Gilson's."""
    name = field.name.lower()
    return name.removesuffix("_mean") + "_anomaly" if name.endswith("_mean") else ""


def _seasons_beside(field: GriddedField) -> GriddedField | None:
    """The anomalies that go with an annual mean."""
    if field.count("time") > 1:
        return None
    stem = field.name.lower().removesuffix("_mean")
    names = [name for name in (_record_name(field), *(stem + end for end in _SEASONS)) if name in field.file.names]
    beside = (GriddedField(field.file, name, Habits()) for name in names)
    return next((one for one in beside if one.count("time") > 1), None)


def _conversion(field: GriddedField, given: str, wanted: str | None, is_anomaly: bool) -> tuple[float, float]:
    """The factor and the offset to the units of the data. A file that states none is taken to have theirs."""
    if not given or not wanted:
        return 1, 0
    try:
        factor, offset = conversion(given, wanted)
    except UnitsError as error:
        field.file.refuse(
            f"has {field.name} in {given!r}, and the data are in {wanted!r}: {error}",
            "Give a mean in the units of the data, or correct its `units` attribute",
        )
    return factor, 0 if is_anomaly else offset
