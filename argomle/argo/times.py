"""Times as Argo counts them, in days since 1950, from numbers on other scales."""

import functools
import re
import warnings
from typing import Any

import cftime
import numpy as np

from argomle.field.calendar import month_number, month_start, to_days

EARLIEST, LATEST = -54786.0, 91676.0  # 1800 and 2201: a time outside is a fill value, a mistake or a model's

_PER_DAY = {
    name: count
    for count, names in {
        1 / 7: "week",
        1.0: "day d",
        24.0: "hour hr h",
        1440.0: "minute min",
        86400.0: "second sec s",
        86400e3: "millisecond msec ms",
        86400e6: "microsecond usec us",
        86400e9: "nanosecond nsec ns",
    }.items()
    for name in names.split()
}
# Units in a day, and the count on 1 January 1950.
_SCALES = {
    "juld": (1.0, 0.0),
    "datenum": (1.0, 712224.0),
    "excel": (1.0, 18264.0),
    "julian": (1.0, 2433282.5),
    "unix": (86400.0, -631152000.0),
}
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "julian")
_OTHER_SPELLINGS = {"no_leap": "noleap", "365_days": "noleap", "thirty_day_months": "360_day", "360_days": "360_day"}
_SHORTEST_MONTH = 28
_SINCE = re.compile(
    r"\s*([a-z]+)\s+since\s+(-?\d{1,4})-(\d\d?)-(\d\d?)(?:[t ]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:z|utc|gmt)?\s*(?:([-+]?)(\d\d?):?(\d\d)?)?\s*"
)


def calendar_months(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The UTC year and month (1 to 12) of each time."""
    months = (np.datetime64("1950-01-01") + np.floor(time).astype("timedelta64[D]")).astype("datetime64[M]").astype(int)
    return 1970 + months // 12, months % 12 + 1


def from_parts(year: np.ndarray, month: np.ndarray | float, day: np.ndarray | float) -> np.ndarray:
    """NaN where there is no such date. `day` may have a fraction."""
    valid = (year >= 1) & (year <= 9999) & (year % 1 == 0) & (month >= 1) & (month <= 12) & (month % 1 == 0)
    first = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(int).astype("datetime64[M]")
    time = to_days(first) + day - 1
    return np.where(valid & (day >= 1) & (time < to_days(first + 1)), time, np.nan)


def from_digits(number: np.ndarray) -> np.ndarray:
    """From YYYYMMDD, YYYYMMDDHHMM or YYYYMMDDHHMMSS, NaN for any other number."""
    with np.errstate(invalid="ignore", over="ignore"):
        full = np.where(number % 1 == 0, number * np.select([number < 1e8, number < 1e12], [1e6, 1e2], 1), np.nan)
        hour, minute, second = full // 1e4 % 100, full // 100 % 100, full % 100
        time = from_parts(full // 1e10, full // 1e8 % 100, full // 1e6 % 100)
        valid = (hour < 24) & (minute < 60) & (second <= 60) & (time >= EARLIEST) & (time < LATEST)
    return np.where(valid, time + (hour * 3600 + minute * 60 + second) / 86400, np.nan)


@functools.cache
def scale_of(units: str, calendar: str = "standard") -> tuple[float, float] | None:
    """Units in a day and the count at the start of 1950, for a named scale or CF units; None for other text."""
    if units in _SCALES:
        return _SCALES[units]
    match = _SINCE.fullmatch(units.lower())
    per_day = match and _PER_DAY.get(match[1], _PER_DAY.get(match[1].removesuffix("s")))
    if not match or not per_day or calendar not in _REAL_CALENDARS:
        return None
    year, month, day, hour, minute, second = (float(part or 0) for part in match.groups()[1:7])
    if year == 0 or (calendar == "julian" and year >= 1900):
        calendar = "proleptic_gregorian"  # MATLAB's year 0; and "julian" is often written for "a count of days"
    try:
        with warnings.catch_warnings(action="ignore"):  # CF frowns on years before 1
            origin = cftime.datetime(int(year), int(month), int(day), calendar=calendar, has_year_zero=year != -4713)
            days = cftime.datetime(1950, 1, 1).toordinal() - origin.toordinal()
    except ValueError:
        return None
    offset = (int(match[9] or 0) * 3600 + int(match[10] or 0) * 60) * (-1 if match[8] == "-" else 1)
    seconds = days * 86400 - (hour * 3600 + minute * 60 + second) + offset
    return per_day, seconds * per_day / 86400


def from_numbers(numbers: np.ndarray, units: str, calendar: str = "standard") -> np.ndarray | None:
    """None where the units are not understood."""
    if units == "decimal_year":
        start, end = (from_parts(np.floor(numbers) + ahead, 1, 1) for ahead in (0, 1))
        return start + (end - start) * (numbers % 1)
    if calendar not in _REAL_CALENDARS and units not in _SCALES:
        return _from_model_calendar(numbers, units, calendar)
    scale = scale_of(units, calendar)
    return (numbers - scale[1]) / scale[0] if scale else None


def _from_model_calendar(numbers: np.ndarray, units: str, calendar: str) -> np.ndarray | None:
    distinct, index = np.unique(numbers, return_inverse=True)
    known, time = np.isfinite(distinct), np.full(len(distinct), np.nan)
    try:
        dates = cftime.num2date(
            distinct[known], re.sub(r"(?<=\d)[tz]", " ", units), _OTHER_SPELLINGS.get(calendar, calendar)
        )
    except (ValueError, OverflowError):
        return None
    time[known] = from_model_dates(dates)
    return time[index]


def holds_model_dates(column: Any) -> bool:
    """As xarray decodes the times of a model's calendar."""
    is_objects = isinstance(column, np.ndarray) and column.dtype == object
    return is_objects and any(isinstance(item, cftime.datetime) for item in column[:1000])


def from_model_dates(dates: np.ndarray) -> np.ndarray:
    """The real dates of the same names as these cftime dates; NaN for anything else."""
    parts = {
        at: (12 * at.year + at.month - 1, at.day + (at.hour + at.minute / 60 + at.second / 3600) / 24, at.daysinmonth)
        for at in set(dates)
        if isinstance(at, cftime.datetime)
    }
    month, day, length = np.reshape([parts.get(at, (0, np.nan, 0)) for at in dates], (-1, 3)).T
    return _in_real_month(month.astype(int), day, length)


def _in_real_month(month: np.ndarray, day: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Where a month of `length` days is longer than the real one, its last days share what there is of the end."""
    start = month_start(month)
    real = month_start(month + 1) - start
    squeezed = (length > real) & (day > _SHORTEST_MONTH)
    share = (real - _SHORTEST_MONTH + 1) / np.maximum(length - _SHORTEST_MONTH + 1, 1)
    return start + np.where(squeezed, _SHORTEST_MONTH + (day - _SHORTEST_MONTH) * share, day) - 1


def is_a_date(time: np.ndarray) -> np.ndarray:
    """In the years 0 to 9999, which leaves out fill values."""
    return (time >= month_start(0)) & (time < month_start(12 * 10_000))


def years_later(time: np.ndarray, years: int) -> np.ndarray:
    """The dates of the same names, so many years on."""
    dated = is_a_date(time)
    month = month_number(np.floor(np.where(dated, time, 0)))
    day = time - month_start(month) + 1
    length = month_start(month + 1) - month_start(month)
    return np.where(dated, _in_real_month(month + 12 * years, day, length), np.nan)
