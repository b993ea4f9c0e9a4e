"""The times of a gridded field's maps."""

import re
from typing import Any, NamedTuple

import cftime
import numpy as np

from argomle.field.calendar import mid_month, month_number, month_start, to_days
from argomle.gridded.file import GriddedField, text

_FIRST_YEAR = 1800  # maps dated before this stand for every year


class Times(NamedTuple):
    """The middle of each map's period in days since 1950, and whether the maps repeat every year."""

    days: np.ndarray
    climatology: bool


def calendar_months(field: GriddedField) -> np.ndarray:
    """The calendar month, 0 to 11, of each map of a field that covers all twelve; [0] if it has only one map."""
    if (count := field.count("time")) == 1:
        return np.zeros(1, dtype=int)
    axis, values = _time_axis(field)
    if (dated := _dated_months(field, axis, values)) is not None:
        months = np.floor(dated).astype(int) % 12
    else:
        months = np.argsort(np.argsort(values)) if count == 12 else np.zeros(1, dtype=int)
    if len(set(months)) < 12:
        field.file.refuse(f"has {count} times that do not cover the twelve months", "Give an annual or monthly mean")
    return months


def map_times(field: GriddedField) -> Times | None:
    """When each map holds; None for a single map that has no date."""
    axis, values = _time_axis(field)
    climatology = bool(text(axis, "climatology"))
    months = _dated_months(field, axis, values)
    edges = None if months is None or climatology else field.file.bounds(axis)
    if edges is not None and (ends := _dated_months(field, axis, edges.ravel())) is not None:
        # CDO bounds each month of a climatology by the first and the last year that went into it.
        climatology = bool((np.abs(ends[1::2] - ends[::2]) > 12.5).all() and np.ptp(ends[::2]) < 12)
        months = months if climatology else _dated_months(field, axis, edges.mean(axis=1))
    if months is None and len(values) == 1:
        return _coverage(field)
    if months is None:
        if len(values) != 12:
            field.file.refuse(
                f"has {len(values)} times without dates",
                "Give the time axis units such as `days since 1950-01-01`, or give twelve months",
            )
        return Times(mid_month(12 * 2001 + np.argsort(np.argsort(values))), True)
    if climatology := climatology or months.max() < 12 * _FIRST_YEAR:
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
        dates = [one for one in file.dataset.variables.values() if one.size == 1 and " since " in text(one, "units")]
        axis = max(dates, key=lambda one: one.name.lower() == "time", default=None)
        if axis is not None and np.ma.is_masked(axis[:]):
            axis = None
    if axis is None or axis.dtype is str:
        return axis, np.arange(field.count("time"))
    return axis, np.ravel(file.numbers(axis, dimension or axis.name))


def _dated_months(field: GriddedField, axis: Any, values: np.ndarray) -> np.ndarray | None:
    """12·year + month − 1, with the part of the month that has passed, which means the same in every calendar."""
    units = text(axis, "units")
    if start := re.match(r"months? since +(\d+)-(\d+)", units):
        return values + 1e-6 + 12 * int(start[1]) + int(start[2]) - 1
    if " since " not in units:
        return None
    # Climatologies are often dated in year 0, which the standard calendar lacks.
    calendar = text(axis, "calendar") or "standard"
    if re.search(" since +0+-", units) and calendar in ("standard", "gregorian"):
        calendar = "proleptic_gregorian"
    try:
        dates = np.ravel(cftime.num2date(values, axis.units, calendar))
    except (ValueError, OverflowError) as error:
        field.file.refuse(
            f"has times that cannot be read ({error})",
            "Give them as `days since 1950-01-01`, or number the months from 1 to 12",
        )
    parts = [(d.year, d.month, d.day, d.hour, d.minute, d.second, d.daysinmonth) for d in dates]
    year, month, day, hour, minute, second, length = np.array(parts).T
    return 12 * year + month - 1 + (day - 1 + hour / 24 + minute / 1440 + second / 86400) / length


def _coverage(field: GriddedField) -> Times | None:
    """Some satellite files have their date only in the global attributes."""
    ends = [text(field.file.dataset, f"time_coverage_{end}").upper() for end in ("start", "end")]
    if not all(re.match(r"\d{4}-\d\d-\d\d", end) for end in ends):
        return None
    try:
        return Times(to_days([end[:19].removesuffix("Z") for end in ends]).mean(keepdims=True), False)
    except ValueError:
        return None
