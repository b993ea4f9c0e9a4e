"""A user's gridded field, such as altimetric sea level, read a map at a time wherever its values are wanted."""

import dataclasses
import hashlib
import re
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from argomle.argo.units import UnitsError, conversion
from argomle.errors import InputError
from argomle.field.calendar import YEAR, to_times
from argomle.field.gridded import GriddedMean
from argomle.field.levels import Level
from argomle.gridded.file import GriddedField, Weights, covers, extent, on_axis, open_gridded
from argomle.gridded.times import Times, centred, map_times
from argomle.products.fingerprint import fingerprint

_KEY = "mean.covariates"
_SUFFIXES = (".nc", ".nc4", ".cdf")
_BRIDGED_STEPS = 2.5  # one missing map is bridged, and two are not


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
    level: Level = None

    @classmethod
    def open(cls, path: Path, variable: str) -> "Covariate":
        """Index `variable` in a file, in the NetCDF files in and under a folder, or in those that match a pattern."""
        found = _entries(path, variable)
        first = found[0]
        maps = np.array([(k, step) for k, entry in enumerate(found) for step in range(entry.length)])
        days, climatology = None, False
        if len(maps) > 1:
            days, climatology = _days(found)
            order = np.argsort(days, kind="stable")
            days, maps = days[order], maps[order]
            if len(twice := np.flatnonzero(np.diff(days) < 1e-4)):
                one, other = (found[k].path for k in maps[twice[0] : twice[0] + 2, 0])
                raise InputError(
                    f"{_KEY}: {one if one == other else f'{one} and {other}'} give {variable} twice for "
                    f"{_date(days[twice[0]])[5 * climatology :]}. Keep one map for each time."
                )
        in_order = [found[k].path for k in dict.fromkeys(maps[:, 0].tolist())]
        digest = hashlib.sha256(f"{first.name} {fingerprint(in_order)}".encode()).hexdigest()[:32]
        files = tuple(str(entry.path) for entry in found)
        return cls(path, first.name, first.long_name, first.units, digest, days, climatology, files, maps)

    def at_level(self, level: Level) -> "Covariate":
        """The same field at a pressure, or averaged over a layer. One that has a single level serves them all."""
        covariate = dataclasses.replace(self, level=level)
        with open_gridded(Path(self.files[0]), _KEY) as file:
            covariate._layers(file.field(self.variable))
        return covariate

    def require_cover(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> list[str]:
        """Raise an InputError if it reaches none of the grid's cells, or none of the data's times.

        `lat` and `lon` are the cells' centres in degrees, and `days` the observations' times in days since 1950.
        Returns notes for the user on what it reaches only in part.
        """
        with open_gridded(Path(self.files[0]), _KEY) as file:
            field = file.field(self.variable)
        what, notes = f"{self.variable} in {self.path}", []
        spans, inside = extent(field.lat, field.lon), covers(field.lat, field.lon, lat, lon)
        if inside.size and not inside.any():
            raise InputError(
                f"{_KEY}: {what} does not cover the grid: it spans {spans}, and the grid {extent(lat, lon)}. "
                "Give a field of this region, or leave it out."
            )
        if not inside.all():
            notes.append(f"{what} spans {spans}, which leaves {(~inside).sum():,} of {inside.size:,} cells without it")
        if self.days is None and "time" in field.roles:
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
        shape, (lat, lon, days) = lat.shape, (x.ravel() for x in (lat, lon, days))
        maps, weights, used, alone = self._in_time(days)
        used &= np.isfinite(lat + lon)
        wanted = np.flatnonzero(used)
        wanted = wanted[np.argsort(maps.flat[wanted], kind="stable")]
        numbers, starts = np.unique(maps.flat[wanted], return_index=True)
        values = np.full(maps.shape, np.nan)
        requests = zip(self.maps[numbers].tolist(), np.split(wanted, starts)[1:], strict=True)
        for number, in_file in groupby(requests, key=lambda request: request[0][0]):
            with open_gridded(Path(self.files[number]), _KEY) as file:
                field = file.field(self.variable)
                layers, (factor, offset) = self._layers(field), _conversion(field, self.units)
                for (_, step), slots in in_file:
                    points = slots % len(lat)
                    values.flat[slots] = _sample(field, step, layers, lat[points], lon[points]) * factor + offset
        both, single = (weights * values).sum(axis=0), np.where(alone, values, np.nan)
        return np.where(np.isnan(both), np.fmax(*single), both).reshape(shape)

    def _layers(self, field: GriddedField) -> Weights:
        return field.layers(self.level) if field.count("pres") > 1 else [(0, 1.0)]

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


def _sample(field: GriddedField, step: int, layers: Weights, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """One map at some places, from the smallest box of it that holds them."""
    rows, columns = (
        slice(min(max(first - 1, 0), len(axis) - 2), max(last + 1, 2))
        for axis, x in ((field.lat, lat), (field.lon, on_axis(field.lon, lon)))
        for first, last in [np.searchsorted(axis, [x.min(), x.max()])]
    )
    box = GriddedMean(field.lat[rows], field.lon[columns], field.read(step, layers, rows, columns)[None])
    return box.at(lat, lon, np.zeros(len(lat)))


class _Entry(NamedTuple):
    path: Path
    name: str
    long_name: str
    units: str
    length: int
    times: Times | None


def _entries(path: Path, variable: str) -> list[_Entry]:
    """What each file holds. Among several, those that lack the variable are passed over."""
    if path.is_dir():
        paths = [one for one in path.rglob("[!.]*") if one.suffix.lower() in _SUFFIXES]
    elif path.exists() or not set("*?[") & set(str(path)):
        paths = [path]
    else:
        folder = next(parent for parent in path.parents if parent.is_dir())  # whose own name is no pattern
        matches = folder.glob(re.sub(r"\*{2,}(?![/\\])|(?<=[^/\\])\*{2,}", "*", str(path.relative_to(folder))))
        paths = [one for one in matches if one.is_file() and not one.name.startswith(".")]
    if not paths:
        raise InputError(f"{_KEY}: {path} has no NetCDF file. Give a file, a folder or a pattern such as ssh/*.nc.")
    entries: list[_Entry] = []
    for number, member in enumerate(sorted(paths), 1):
        with open_gridded(member, _KEY) as file:
            if variable.lower() not in file.names and (entries or number < len(paths)):
                continue
            field = file.field(variable)
            _conversion(field, entries[0].units if entries else field.units)
            long_name, count = str(getattr(field.variable, "long_name", "") or field.name), field.count("time")
            times = map_times(field) if count > 1 or len(paths) > 1 else None
            entries.append(_Entry(member.absolute(), field.name, long_name, field.units, count, times))
    return entries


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
