"""Dates and times written as text."""

import datetime as dt
import re
import warnings
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from argomle.argo import times
from argomle.argo.readers.reading import Unsettled
from argomle.field.calendar import EPOCH, to_days

_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(Z|[-+]\d\d:?\d\d)?)?"
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)(?!\d)\.?(.*)")
_DAY_FIRST = re.compile(r"(\d\d?)(?:st|nd|rd|th)?\.?[-/ ]?(?:of )?([^\W\d]{3,})\.?,?[-/ ]?(\d{4}|\d\d)(?![\d])(.*)")
_MONTH_FIRST = re.compile(r"([^\W\d]{3,})\.?[-/ ](\d\d?)(?:st|nd|rd|th)?,?[-/ ](\d{4}|\d\d(?!:))(?!\d)(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/ ]([^\W\d]{3,})[-/ ](\d\d?)(?!\d)(.*)")
_YEAR_LAST = re.compile(r"([^\W\d]{3,}) (\d\d?)( \d\d?:\d\d.*) (\d{4})")  # as C's ctime
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)((?:[t _].*)?)|(\d{4})年(\d\d?)月(\d\d?)日(.*)")
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:[t_:, ]+(?:at )?(?:(\d\d?)(?:[:.h](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?)?|(\d\d)(\d\d)(\d\d(?:\.\d+)?)?))?"
    r" ?(?:([ap])\.?m\.?)? ?\(?([a-z]{1,5})?\)? ?(?:([-+])(\d\d?):?(\d\d)?)?(?: ?[(\[][\w/ +-]*[)\]]| [a-z]{3,4})?"
)
_MONTH_NAMES = (
    "january janvier januar enero", "february février februar febrero", "march mars märz mrz marzo",
    "april avril abril", "may mai mayo", "june juin juni junio", "july juillet juli julio", "august août agosto",
    "september septembre septiembre", "october octobre oktober octubre", "november novembre noviembre",
    "december décembre dezember diciembre",
)  # fmt: skip
# Hours ahead of UTC. Abbreviations with several meanings, such as IST, BST and CST, are left out on purpose.
_ZONES = {
    "z": 0, "utc": 0, "ut": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9,
    "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8,
    "pdt": -7, "hst": -10,
}  # fmt: skip


def is_clock(cell: str) -> bool:
    """A time of day with no date."""
    return bool(re.fullmatch(r"\d\d?[:h]\d\d(:\d\d([.,]\d+)?)? ?[a-z. ]{0,8}([-+][\d:]+)?", cell.lower()))


def settle_order(cells: Iterable[str]) -> str:
    """The order of day and month that dates such as 25/04/2016 prove."""
    firsts, lasts, example, dotted = set(), set(), "", False
    for cell in cells:
        match = _NUMERIC.fullmatch(_tidy(cell))
        if not match or len(match[1]) > 2:
            continue
        first, second, last = int(match[1]), int(match[3]), int(match[4])
        if first <= 12 < second <= 31:
            return "mdy"
        if second <= 12 < first <= 31 and len(match[4]) == 4:
            return "dmy"
        firsts.add(first)
        lasts.add(last)
        dotted = match[2] == "."
        example = example or (cell if first != second or len(match[4]) < 4 else "")
    # 25/04/16 could begin with its year, but years vary less than days.
    if not example or dotted or (12 < max(firsts) <= 31 and len(firsts) > 2 * len(lasts)):
        return "dmy"
    raise Unsettled(
        f"dates such as {example!r} do not show which number is the day and which the month. "
        "Set input.date_order to dmy, mdy or ymd"
    )


def parse(cells: list[str], zone: str, order: Callable[[], str]) -> np.ndarray:
    """Days since 1950, NaN where a cell is not a date. `order` is asked only if a date needs it."""
    series = pd.Series(cells, dtype="str")
    result, naive = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    iso = series.str.fullmatch(_ISO).to_numpy(bool)
    if iso.any():
        moments = pd.to_datetime(series[iso], format="ISO8601", utc=True, errors="coerce")
        result[iso] = to_days(moments.dt.tz_localize(None).to_numpy())
        if zone != "UTC":
            naive[iso] = ~series[iso].str.contains(r":.*[-+Z]").to_numpy(bool)
    for row in np.flatnonzero(np.isnan(result)):
        if 0 < len(cells[row]) < 100:
            result[row], naive[row] = _one(_tidy(cells[row]), order)
    if zone != "UTC":
        result[naive] = from_zone(result[naive], zone)
    return result


def from_zone(local: np.ndarray, zone: str) -> np.ndarray:
    """UTC from the clock times of a zone. An hour that occurs twice is taken as standard time."""
    local = np.where((local >= times.EARLIEST) & (local < times.LATEST), local, np.nan)
    moments = pd.DatetimeIndex(EPOCH + np.round(local * 86400e6).astype("timedelta64[us]"))
    with warnings.catch_warnings(action="ignore"):
        moments = moments.tz_localize(zone, ambiguous=np.zeros(len(local), bool), nonexistent="shift_forward")
    return to_days(moments.tz_convert(None).to_numpy())


def _tidy(cell: str) -> str:
    cell = " ".join(cell.lower().replace("−", "-").split())
    return cell[weekday.end() :] if (weekday := _WEEKDAY.match(cell)) else cell


def _month(name: str) -> int:
    found = [n for n, names in enumerate(_MONTH_NAMES, 1) if any(full.startswith(name) for full in names.split())]
    return found[0] if len(found) == 1 else 0


def _date(cell: str, order: Callable[[], str]) -> tuple[str, int, str, str] | None:
    """Year, month, day, and whatever follows them."""
    if match := _NUMERIC.fullmatch(cell):
        first, _, second, last, rest = match.groups()
        way = "ymd" if len(first) > 2 else order()
        year, month, day = {"ymd": (first, second, last), "dmy": (last, second, first), "mdy": (last, first, second)}[
            way
        ]
        return year, int(month), day, rest
    if match := _COMPACT.fullmatch(cell):
        year, month, day, rest = match.groups()[:4] if match[1] else match.groups()[4:]
        return year, int(month), day, rest
    for pattern, places in ((_DAY_FIRST, "3214"), (_MONTH_FIRST, "3124"), (_YEAR_FIRST, "1234"), (_YEAR_LAST, "4123")):
        if match := pattern.fullmatch(cell):
            year, month, day, rest = (match[int(place)] for place in places)
            return year, _month(month), day, rest
    return None


def _one(cell: str, order: Callable[[], str]) -> tuple[float, bool]:
    """The time, and whether it was written without a zone."""
    date = _date(cell, order)
    clock = date and _CLOCK.fullmatch(date[3])
    if not date or not clock:
        return np.nan, False
    year = int(date[0]) + (0 if len(date[0]) > 2 else 2000 if int(date[0]) < 70 else 1900)
    hour, minute, second = (float((clock[n] or clock[n + 3] or "0").replace(",", ".")) for n in (1, 2, 3))
    half, name, sign, hours, minutes = clock.groups()[6:]
    if half and hour <= 12:
        hour = hour % 12 + 12 * (half == "p")
    if name and name not in _ZONES and not sign:
        raise Unsettled(
            f"the time zone in {cell!r} is not known, or has several meanings. "
            "Write it as an offset such as +05:30, or remove it and set input.time_zone"
        )
    ahead = int(sign + "1") * (int(hours) + int(minutes or 0) / 60) if sign else _ZONES.get(name, 0)
    try:
        days = (dt.date(year, date[1], int(date[2])) - dt.date(1950, 1, 1)).days
    except ValueError:
        return np.nan, False
    if hour > 24 or minute > 59 or second > 61 or abs(ahead) > 14:
        return np.nan, False
    return (days * 86400 + (hour - ahead) * 3600 + minute * 60 + second) / 86400, not (name or sign)
