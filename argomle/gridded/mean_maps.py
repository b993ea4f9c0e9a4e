"""Which maps make up a mean: the files that hold its field, and the calendar month of each map."""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from argomle.errors import InputError
from argomle.field.calendar import month_number
from argomle.gridded.field import GriddedField
from argomle.gridded.file import members, open_gridded, text
from argomle.gridded.times import Periods, coverage, periods_of

KEY = "mean.path"
# The World Ocean Atlas numbers the year 00, the months 01 to 12, and the seasons 13 to 16.
_ATLAS_NAME = re.compile(r"woa.*_[a-z](\d\d)_", re.IGNORECASE)


class Source(NamedTuple):
    """A file, the field's name in it, and the calendar month (0 to 11) of each of its maps; [0] for an annual mean."""

    path: Path
    name: str
    months: np.ndarray


class MeanMaps(NamedTuple):
    sources: list[Source]
    annual: Source | None = None  # stands in below the deepest level of the months
    moved: bool = False  # whether time bounds put some map in another month than its date does
    all_year: bool = False  # whether it is one map, and of less than a year for all that the file says


def mean_files(path: Path) -> list[Path]:
    """A folder's own .nc files if it has any, and otherwise all that `members` finds."""
    return (sorted(path.glob("[!.]*.nc")) if path.is_dir() else []) or members(path, KEY)


def stamps_of(path: Path) -> tuple[tuple[Path, int, int], ...]:
    """Each file with its size and date."""
    try:
        states = {member: member.stat() for member in mean_files(path)}
    except OSError as error:
        raise InputError(f"{KEY}: cannot read {path}: {error.strerror}. Give a NetCDF climatology.") from None
    return tuple((member, state.st_size, state.st_mtime_ns) for member, state in states.items())


@lru_cache(maxsize=16)
def find_maps(
    stamps: tuple[tuple[Path, int, int], ...], names: tuple[str, ...], standard_names: tuple[str, ...]
) -> MeanMaps | list[str]:
    """Of the field that has the first of these names, or else of these standard names. Failing that, all the fields."""
    fields: list[str] = []
    named: list[_Holder] = []
    standard: list[_Holder] = []
    for path, *_ in stamps:
        with open_gridded(path, KEY) as file:
            fields += file.names.values()
            if name := next((name for name in names if name.lower() in file.names), None):
                named.append(_Holder.of(GriddedField(file, name)))
                continue
            alike = [one for one in file.names.values() if text(file.dataset[one], "standard_name") in standard_names]
            if len(alike) == 1:
                standard.append(_Holder.of(GriddedField(file, alike[0])))
    holders = named or standard
    if not holders:
        return list(dict.fromkeys(fields))
    return _of_one(holders[0]) if len(holders) == 1 else _of_several(holders)


def calendar_months(field: GriddedField) -> MeanMaps:
    """Of one field in one file."""
    return _of_one(_Holder.of(field))


class _Holder(NamedTuple):
    path: Path
    name: str
    periods: Periods

    @classmethod
    def of(cls, field: GriddedField) -> "_Holder":
        try:
            periods = periods_of(field)
        except InputError:
            if field.count("time") > 1:
                raise
            periods = Periods(None, None, None, False, np.zeros(1))  # an annual mean needs no date
        if periods.middles is None and len(periods.numbers) == 1 and (covered := coverage(field)):
            middle = month_number(covered.days) + 0.5
            periods = periods._replace(middles=middle, dates=middle)
        return cls(field.file.path, field.name, periods)

    @property
    def atlas_number(self) -> int | None:
        match = _ATLAS_NAME.match(self.path.name)
        return int(match[1]) if match and len(self.periods.numbers) == 1 else None

    def source(self, months: Sequence[int] | np.ndarray) -> Source:
        return Source(self.path, self.name, np.asarray(months))


def _month(months: np.ndarray) -> np.ndarray:
    return np.floor(months).astype(int) % 12


def _of_one(holder: _Holder) -> MeanMaps:
    periods = holder.periods
    count = len(periods.numbers)
    if count == 1:
        of_a_part = periods.middles is not None if periods.lengths is None else periods.lengths[0] < 11
        all_year = of_a_part if holder.atlas_number is None else holder.atlas_number > 0
        return MeanMaps([holder.source([0])], all_year=bool(all_year))
    if periods.middles is None or periods.dates is None:
        months = dated = np.argsort(np.argsort(periods.numbers)) if count == 12 else np.zeros(1, int)
    else:
        months, dated = _month(periods.middles), _month(periods.dates)
    if len(set(months)) < 12:
        raise InputError(
            f"{KEY}: {holder.path} has {count} times that do not cover the twelve months. "
            "Give an annual or monthly mean."
        )
    return MeanMaps([holder.source(months)], moved=bool((months != dated).any()))


def _of_several(holders: list[_Holder]) -> MeanMaps:
    annual = None
    numbers = [holder.atlas_number for holder in holders]
    if None not in numbers and len(set(numbers)) == len(numbers):
        by_number = dict(zip(numbers, holders, strict=True))
        annual = by_number[0].source([0]) if 0 in by_number else None
        monthly = [by_number[month + 1].source([month]) for month in range(12) if month + 1 in by_number]
        return _of_twelve(monthly, holders, annual) if monthly or not annual else MeanMaps([annual])
    middles = [holder.periods.middles for holder in holders]
    dated = [one for one in middles if one is not None]
    if len(dated) == len(holders):
        times = np.concatenate(dated)
        if len(np.unique(times.round(4))) == len(times):
            return _of_twelve([h.source(_month(own)) for h, own in zip(holders, dated, strict=True)], holders)
    if all(len(holder.periods.numbers) == 1 for holder in holders) and (months := _numbered_months(holders)):
        return MeanMaps([holder.source([month - 1]) for holder, month in zip(holders, months, strict=True)])
    first, second = holders[:2]
    raise InputError(
        f"{KEY}: {first.path.name} and {second.path.name} in {first.path.parent} both hold `{first.name}`, and the "
        "files are not dated as different months. Name one file, or a pattern that matches the twelve months."
    )


def _of_twelve(sources: list[Source], holders: list[_Holder], annual: Source | None = None) -> MeanMaps:
    held = {int(month) for source in sources for month in source.months}
    if lacking := [str(month + 1) for month in range(12) if month not in held]:
        raise InputError(
            f"{KEY}: the {len(holders)} files of `{holders[0].name}` in {holders[0].path.parent} lack "
            f"month{'s' * (len(lacking) > 1)} {', '.join(lacking)}. Give all twelve months, or one annual mean."
        )
    return MeanMaps(sources, annual)


def _numbered_months(holders: list[_Holder]) -> list[int] | None:
    """1 to 12, each once, from the files' time axes or else from the same place in their names."""
    on_axes = [float(holder.periods.numbers[0]) for holder in holders]
    in_names = zip(*([int(digits) for digits in re.findall(r"\d+", h.path.stem)] for h in holders), strict=False)
    for numbers in (on_axes, *in_names):
        if sorted(numbers) == list(range(1, 13)):
            return [int(number) for number in numbers]
    return None
