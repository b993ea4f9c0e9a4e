"""A user's gridded field, such as altimetric sea level, read a map at a time wherever its values are wanted."""

import dataclasses
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from argomle.argo.units import UnitsError, conversion
from argomle.errors import InputError
from argomle.field.calendar import YEAR, to_times
from argomle.field.gridded import bracket
from argomle.field.levels import Level
from argomle.gridded.axes import ONLY_LEVEL, LevelNotHeld, Vertical, Weights, covers, extent, on_axis
from argomle.gridded.field import GriddedField, Habits
from argomle.gridded.file import members, open_gridded
from argomle.gridded.times import Times, centred, map_times
from argomle.products.fingerprint import fingerprint

_KEY = "mean.covariates"
_BRIDGED_STEPS = 2.5  # one missing map is bridged, and two are not


class Layout(NamedTuple):
    """What the first file says of them all. Of `lat` and `lon` it keeps two nodes at each end."""

    lat: list[float]
    lon: list[float]
    vertical: Vertical | None  # None if it has one level
    has_time: bool
    has_flags: bool
    habits: Habits

    @classmethod
    def of(cls, field: GriddedField) -> "Layout":
        lat, lon = (axis[[0, 1, -2, -1]].tolist() for axis in (field.lat, field.lon))
        vertical = field.vertical if field.count("pres") > 1 else None
        return cls(lat, lon, vertical, "time" in field.roles, bool(field.flags), field.habits())


@dataclass(frozen=True, eq=False)
class Covariate:
    """An index of the maps in some NetCDF files. It holds no open file, so it can be sent to workers.

    Attributes
    ----------
    variable, long_name, units : as the first file has them. `units` is "" if it does not say.
    digest : depends on the variable and the files' contents, and not on their names, places or dates.
    days : (maps,) rising days since 1950; for a `climatology`, days since New Year. None if it does not change.

    Examples
    --------
    >>> sea_level = Covariate.open(Path("altimetry/*.nc"), "sla")  # doctest: +SKIP
    >>> sea_level.at(np.array([35.0]), np.array([-60.0]), to_days(["2016-02-15"]))  # doctest: +SKIP
    array([0.21])
    """

    path: Path
    variable: str
    long_name: str
    units: str
    digest: str
    days: np.ndarray | None
    climatology: bool
    files: tuple[str, ...]
    maps: np.ndarray  # (maps, 2): the number of each one's file, and its step in that file
    layout: Layout
    level: Level = None

    @classmethod
    def open(cls, path: Path, variable: str) -> "Covariate":
        """Index `variable` in a file, in the NetCDF files in and under a folder, or in those that match a pattern."""
        entries, layout = _entries(path, variable)
        first = entries[0]
        maps = np.array([(k, step) for k, entry in enumerate(entries) for step in range(entry.length)])
        days, climatology = None, False
        if len(maps) > 1:
            days, climatology = _days(entries)
            order = np.argsort(days, kind="stable")
            days, maps = days[order], maps[order]
            if len(twice := np.flatnonzero(np.diff(days) < 1e-4)):
                one, other = (entries[k].path for k in maps[twice[0] : twice[0] + 2, 0])
                raise InputError(
                    f"{_KEY}: {one if one == other else f'{one} and {other}'} give {variable} twice for "
                    f"{_date(days[twice[0]])[5 * climatology :]}. Keep one map for each time."
                )
        in_order = [entries[k].path for k in dict.fromkeys(maps[:, 0].tolist())]
        # What an earlier release misread gets another digest, so that what was made from it then is stale.
        read_anew = " read anew" * (layout.has_flags or any(layout.habits))
        digest = hashlib.sha256(f"{first.name} {fingerprint(in_order)}{read_anew}".encode()).hexdigest()[:32]
        files = tuple(str(entry.path) for entry in entries)
        return cls(path, first.name, first.long_name, first.units, digest, days, climatology, files, maps, layout)

    def at_level(self, level: Level) -> "Covariate":
        """The same field at a pressure, or averaged over a layer. One that has a single level serves them all."""
        if self.layout.vertical:
            try:
                self.layout.vertical.weights(level, self.variable)
            except LevelNotHeld as error:
                raise InputError("{}: {} {}. {}.".format(_KEY, self.files[0], *error.args)) from None
        return dataclasses.replace(self, level=level)

    def require_cover(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> list[str]:
        """Raise an InputError if it reaches none of the grid's cells, or none of the data's times.

        `lat` and `lon` are the cells' centres in degrees, and `days` the observations' times in days since 1950.
        Returns notes for the user on what it reaches only in part.
        """
        what = f"{self.variable} in {self.path}"
        notes = []
        if self.layout.habits.wrong_range:
            notes.append(f"{what} has a valid range that does not fit its units or its values, and it is not applied")
        if self.layout.habits.zero_fills:
            notes.append(f"{what} has zeros that stand for land or the sea floor, and they count as no value")
        axes = np.array(self.layout.lat), np.array(self.layout.lon)
        spans = extent(*axes)
        inside = covers(*axes, lat, lon)
        if inside.size and not inside.any():
            raise InputError(
                f"{_KEY}: {what} does not cover the grid: it spans {spans}, and the grid {extent(lat, lon)}. "
                "Give a field of this region, or leave it out."
            )
        if not inside.all():
            notes.append(f"{what} spans {spans}, which leaves {(~inside).sum():,} of {inside.size:,} cells without it")
        if self.days is None and self.layout.has_time:
            notes.append(f"{what} has a single map, which is used at all times")
        if self.days is None or not np.size(days):
            return notes
        spans = " to ".join(_date(day)[5 * self.climatology :] for day in self.days[[0, -1]])
        inside = np.logical_or(*self._in_time(np.ravel(days))[2])
        if not inside.any():
            raise InputError(
                f"{_KEY}: {what} does not cover the data's time: its maps are of {spans}, and the data of "
                f"{_date(np.min(days))} to {_date(np.max(days))}. Give maps of that time, or leave it out. If it is a "
                "climatology, give its time axis the attribute `climatology`, or number its months from 1 to 12."
            )
        if not inside.all():
            notes.append(
                f"{what} has maps of {spans}, and none at the time of {(~inside).sum():,} of {inside.size:,} profiles"
            )
        return notes

    def at(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> np.ndarray:
        """The values, bilinear in position and linear in time, and NaN where there is none.

        `lat` and `lon` (degrees) and `days` (since 1950) broadcast against each other. Each map that is needed is read
        once in a call, and only around the places, so ask for all places and times together.
        """
        lat, lon, days = np.broadcast_arrays(*(np.asarray(x, float) for x in (lat, lon, days)))
        return self.at_levels(lat.ravel(), lon.ravel(), days.ravel(), [self.level]).reshape(lat.shape)

    def at_levels(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray, levels: Sequence[Level]) -> np.ndarray:
        """(place, level), with each file opened once. A value does not depend on what else is asked for with it."""
        maps, weights, used, alone = self._in_time(days)
        used &= np.isfinite(lat + lon)
        wanted = np.flatnonzero(used)
        wanted = wanted[np.argsort(maps.flat[wanted], kind="stable")]
        numbers, starts = np.unique(maps.flat[wanted], return_index=True)
        values = np.full((maps.size, len(levels)), np.nan)
        requests = zip(self.maps[numbers].tolist(), np.split(wanted, starts)[1:], strict=True)
        layers_of: dict[str, list[Weights]] = {}
        for number, in_file in groupby(requests, key=lambda request: request[0][0]):
            with open_gridded(Path(self.files[number]), _KEY) as file:
                field = GriddedField(file, self.variable, self.layout.habits)
                axis = repr(field.vertical) if field.count("pres") > 1 else ""
                if axis not in layers_of:
                    layers_of[axis] = [field.layers(level) if axis else ONLY_LEVEL for level in levels]
                factor, offset = _conversion(field, self.units)
                for (_, step), slots in in_file:
                    points = slots % len(lat)
                    values[slots] = _sample(field, step, layers_of[axis], lat[points], lon[points]) * factor + offset
        pairs = values.reshape(2, len(lat), len(levels))
        both = (weights[..., None] * pairs).sum(axis=0)
        single = np.where(alone[..., None], pairs, np.nan)
        return np.where(np.isnan(both), np.fmax(*single), both)

    def _in_time(self, days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For the maps before and after each time, (2, n): number, weight, whether it is used, whether it can be alone.

        A map alone reaches a little over half the usual step, or a whole step if that is a day or less: a daily mean is
        often dated at its start.
        """
        if self.days is None:
            first = np.array([[True], [False]]).repeat(len(days), axis=1)
            return np.zeros(first.shape, int), first * 1.0, first.copy(), first
        times, numbers, step = self.days, np.arange(len(self.days)), float(np.median(np.diff(self.days)))
        if self.climatology:
            days, numbers = days % YEAR, np.r_[numbers[-1], numbers, 0]
            times = np.r_[times[-1] - YEAR, times, times[0] + YEAR]
        after = np.clip(np.searchsorted(times, days), 1, len(times) - 1)
        pair = np.array([after - 1, after])
        away, gap = np.abs(days - times[pair]), times[after] - times[after - 1]
        bridged = (gap <= _BRIDGED_STEPS * step) & (days >= times[0]) & (days <= times[-1])
        alone = away <= max(0.55 * step, min(step, 1.0))
        used = np.where(bridged, away < gap, alone)
        return numbers[pair], np.where(bridged, 1 - away / gap, np.nan), used, alone & used


def _sample(field: GriddedField, step: int, levels: list[Weights], lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """(place, level) of one time, from the smallest box that holds the places. Land gives its weight to the sea."""
    row, up = bracket(field.lat, lat)
    column, right = bracket(field.lon, on_axis(field.lon, lon))
    rows = slice(row.min(), row.max() + 2)
    columns = slice(column.min(), column.max() + 2)
    north = np.array([[0], [0], [1], [1]])
    east = np.array([[0], [1], [0], [1]])
    shares = np.where(north, up, 1 - up) * np.where(east, right, 1 - right)
    at_corners = row - rows.start + north, column - columns.start + east
    needed = sorted({layer for layers in levels for layer, _ in layers})
    corners = {layer: field.read(step, [(layer, 1.0)], rows, columns)[at_corners] for layer in needed}
    sampled = np.full((len(lat), len(levels)), np.nan)
    for number, layers in enumerate(levels):
        values = sum(weight * corners[layer] for layer, weight in layers)
        weights = shares * np.isfinite(values)
        mass = sum(weights)
        np.divide(sum(weights * np.nan_to_num(values)), mass, out=sampled[:, number], where=mass > 0)
    return sampled


class _Entry(NamedTuple):
    path: Path
    name: str
    long_name: str
    units: str
    length: int
    times: Times | None


def _entries(path: Path, variable: str) -> tuple[list[_Entry], Layout]:
    """What each file holds. Among several, those that lack the variable are passed over."""
    paths = members(path, _KEY)
    entries: list[_Entry] = []
    for number, member in enumerate(paths, 1):
        with open_gridded(member, _KEY) as file:
            if variable.lower() not in file.names and (entries or number < len(paths)):
                continue
            field = GriddedField(file, variable)
            if not entries:
                layout = Layout.of(field)
            _conversion(field, entries[0].units if entries else field.units)
            long_name, count = str(getattr(field.variable, "long_name", "") or field.name), field.count("time")
            times = map_times(field) if count > 1 or len(paths) > 1 else None
            entries.append(_Entry(member.absolute(), field.name, long_name, field.units, count, times))
    return entries, layout


def _days(entries: list[_Entry]) -> Times:
    """The times of all the files' maps, one file after another."""
    dated: list[Times] = []
    for entry in entries:
        if entry.times is None or (dated and entry.times.climatology != dated[0].climatology):
            raise InputError(
                f"{_KEY}: {entry.path} is one of several files of {entry.name}, and "
                f"{'is not dated as the first is' if entry.times else 'has no date'}. "
                "Give each a time axis with dates, or name one file."
            )
        dated.append(entry.times)
    days = centred(np.concatenate([times.days for times in dated]))
    return Times(days % YEAR if dated[0].climatology else days, dated[0].climatology)


def _conversion(field: GriddedField, units: str) -> tuple[float, float]:
    try:
        return conversion(field.units, units)
    except UnitsError as error:
        field.file.refuse(
            f"has {field.name} in {field.units!r}, and the first file has it in {units!r}: {error}",
            "Give every file the same units",
        )


def _date(days: float) -> str:
    return str(to_times(days).astype("datetime64[D]"))
