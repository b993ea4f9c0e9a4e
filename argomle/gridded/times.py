"""The times of a gridded field's maps."""

import re
from typing import Any, NamedTuple

import cftime
import numpy as np

from argomle.field.calendar import mid_month, month_number, month_start, to_days
from argomle.gridded.field import GriddedField
from argomle.gridded.file import text

_FIRST_YEAR = 1800  # maps dated before this stand for every year


class Times(NamedTuple):
    """The middle of each map's period in days since 1950, and whether the maps repeat every year."""

    days: np.ndarray
    climatology: bool


class Periods(NamedTuple):
    """When a field's maps hold. Months are 12·year + month − 1, with the part of the month that has passed."""

    middles: np.ndarray | None  # None if the maps have no dates
    dates: np.ndarray | None  # as the time axis has them, whatever the bounds say
    lengths: np.ndarray | None  # in months, of each year's part of the period; None without bounds
    climatology: bool
    numbers: np.ndarray  # the values on the time axis


def periods_of(field: GriddedField) -> Periods:
    axis, values = _time_axis(field)
    climatology = bool(text(axis, "climatology"))
    dates = _dated_months(field, axis, values)
    edges = None if dates is None else field.file.bounds(axis)
    if dates is None or edges is None:
        return Periods(dates, dates, None, climatology, values)
    bounds = field.file.bounds_variable(axis)
    units = str(bounds.units) if " since " in text(bounds, "units") else None
    ends = _dated_months(field, axis, np.sort(edges).ravel(), units)
    assert ends is not None
    starts = ends[::2]
    spans = ends[1::2] - starts
    # A climatology's month is bounded by the first and the last year that went into it.
    climatology = climatology or bool((spans > 12.5).all() and np.ptp(starts) < 12)
    if not climatology:
        return Periods(_dated_months(field, axis, edges.mean(axis=1), units), dates, spans, False, values)
    lengths = 12 - (0.01 - spans) % 12 + 0.01
    is_at_end = (np.abs((dates - ends[1::2] + 6) % 12 - 6) < 0.01) & (lengths < 11)
    return Periods(np.where(is_at_end, dates - lengths / 2, dates), dates, lengths, True, values)


def map_times(field: GriddedField) -> Times | None:
    """When each map holds; None for a single map that has no date."""
    periods = periods_of(field)
    months = periods.middles
    if months is None:
        if len(periods.numbers) == 1:
            return coverage(field)
        if len(periods.numbers) != 12:
            field.file.refuse(
                f"has {len(periods.numbers)} times without dates",
                "Give the time axis units such as `days since 1950-01-01`, or give twelve months",
            )
        return Times(mid_month(12 * 2001 + np.argsort(np.argsort(periods.numbers))), True)
    if climatology := periods.climatology or bool(months.max() < 12 * _FIRST_YEAR):
        months = 12 * 2001 + months % 12
    whole = np.floor(months).astype(int)
    start, end = month_start(whole), month_start(whole + 1)
    return Times((start + (months - whole) * (end - start)).round(6), climatology)


def centred(days: np.ndarray) -> np.ndarray:
    """Monthly means are often dated the first of their month, or the last. They belong at its middle."""
    months = month_number(days)
    if len(set(months.tolist())) == len(days) and (
        (days - month_start(months) < 1).all() or (month_start(months + 1) - days <= 1).all()
    ):
        return mid_month(months)
    return days


def _time_axis(field: GriddedField) -> tuple[Any, np.ndarray]:
    """The coordinate of time and its values. A single map may have its date in a variable of its own."""
    file = field.file
    if dimension := field.roles.get("time"):
        axis = file.coordinate(dimension)
    else:
        scalars = [one for one in file.dataset.variables.values() if one.size == 1]
        dates = [one for one in scalars if " since " in text(one, "units") or one.name.lower() == "month"]
        axis = max(dates, key=lambda one: (one.name.lower() == "time", one.name.lower() != "month"), default=None)
        if axis is not None and np.ma.is_masked(axis[:]):
            axis = None
    if axis is None or axis.dtype is str:
        return axis, np.arange(field.count("time"))
    return axis, np.ravel(file.numbers(axis, dimension or axis.name))


def _dated_months(field: GriddedField, axis: Any, values: np.ndarray, units: str | None = None) -> np.ndarray | None:
    """In months, which mean the same in every calendar. `units` take the place of the axis's."""
    spelled = units or str(getattr(axis, "units", ""))
    units = spelled.strip().lower()
    if start := re.match(r"months? since +(\d+)-(\d+)", units):
        return values + 1e-6 + 12 * int(start[1]) + int(start[2]) - 1
    if " since " not in units:
        return None
    # Climatologies are often dated in year 0, which the standard calendar lacks.
    calendar = text(axis, "calendar") or "standard"
    if re.search(" since +0+-", units) and calendar in ("standard", "gregorian"):
        calendar = "proleptic_gregorian"
    try:
        dates = np.ravel(cftime.num2date(values, spelled, calendar))
    except (ValueError, OverflowError) as error:
        field.file.refuse(
            f"has times that cannot be read ({error})",
            "Give them as `days since 1950-01-01`, or number the months from 1 to 12",
        )
    parts = [(d.year, d.month, d.day, d.hour, d.minute, d.second, d.daysinmonth) for d in dates]
    year, month, day, hour, minute, second, length = np.array(parts).T
    return 12 * year + month - 1 + (day - 1 + hour / 24 + minute / 1440 + second / 86400) / length


def coverage(field: GriddedField) -> Times | None:
    """Some satellite files have their date only in the global attributes."""
    ends = [text(field.file.dataset, f"time_coverage_{end}").upper() for end in ("start", "end")]
    if not all(re.match(r"\d{4}-\d\d-\d\d", end) for end in ends):
        return None
    try:
        return Times(to_days([end[:19].removesuffix("Z") for end in ends]).mean(keepdims=True), False)
    except ValueError:
        return None
