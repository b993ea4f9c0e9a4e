"""Finding the time of each row of a table, in one column or spread over several."""

import contextlib
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from argomle.argo import times
from argomle.argo.readers import cells, dates
from argomle.argo.readers.names import Names
from argomle.argo.readers.reading import Reading, Unsettled
from argomle.argo.readers.spelling import bare_key
from argomle.argo.readers.table import Table
from argomle.config.inputs import TIME_SCALES
from argomle.field.calendar import to_days

Report = Callable[[str, np.ndarray, int], None]  # a column, its rows that make no sense, and how many do

_SCALE_BY_NAME = {
    "datenum": "datenum",
    "matlabdatenum": "datenum",
    "matlabtime": "datenum",
    "unixtime": "unix",
    "decimalyear": "decimal_year",
}
# "Julian day" is said of three scales, whose counts for the years of Argo lie far apart.
_JULIAN = {"juld": (10_000, 40_000), "datenum": (700_000, 760_000), "julian": (2_400_000, 2_500_000)}
_PARTS = ("year", "month", "day", "day_of_year", "hour", "minute", "second")


class TimeColumns:
    def __init__(self, names: Names, table: Table, reading: Reading) -> None:
        self.units_of, self.attrs, self.chunks = table.units_of, table.attrs, table.chunks
        self.reading, self.settings = reading, reading.settings
        self.main, self.date, self.clock = names.role("time"), names.role("date"), names.role("clock")
        if names.given("time") and not (
            names.given("date") or names.given("clock") or ("clock" in names.own and self.main == self.date)
        ):
            self.date = self.date if self.main != self.date and self.main == self.clock else None
        if self.date == self.clock or not (self.date and self.clock):
            self.date = self.clock = None
        self.parts: dict[str, str] = {}
        if not names.given("time") and names.role("year"):
            parts = {role: column for role in _PARTS if (column := names.role(role))}
            if parts.keys() & {"day", "day_of_year"}:
                self.parts = parts
        beside_date = self.main and not self.clock and not self.parts and self.main == names.role("date")
        self.hour = names.role("hour") if beside_date else None
        columns = (self.main, self.date, self.clock, self.hour, *self.parts.values())
        self.columns = [column for column in columns if column]
        self._order: str | None = self.settings.date_order
        self._first_day: int | None = None
        self._way: str | None = None

    def read(self, chunk: Mapping[str, Any], decimal: str | None, report: Report) -> np.ndarray:
        """Days since 1950."""
        self._way = self._way or self._choose(chunk, decimal)
        if self._way == "parts":
            return self._from_parts(chunk, decimal, report)
        if self._way == "date and clock" and self.date and self.clock:
            return self._from_column(chunk, self.date, decimal, report, self.clock)
        time = self._from_column(chunk, str(self.main), decimal, report)
        if self.hour and not np.nansum(time % 1):
            hours = cells.numbers(chunk[self.hour], self.hour, decimal)[0]
            time += np.where((hours >= 0) & (hours <= 24), hours, 0) / 24
        return time

    def _choose(self, chunk: Mapping[str, Any], decimal: str | None) -> str:
        if not self.main:
            return "parts"
        if self.clock and _holds_clock(chunk[self.clock], digits=not self._scale_in_units(self.clock)):
            return "date and clock"
        if self.parts and (self.main == self.parts.get("day_of_year") or _holds_clock(chunk[self.main], digits=False)):
            numbers = cells.numbers(chunk[self.main], self.main, decimal)[0]
            return "column" if (numbers > 367).any() else "parts"
        return "column"

    def _from_column(
        self, chunk: Mapping[str, Any], column: str, decimal: str | None, report: Report, clock: str | None = None
    ) -> np.ndarray:
        data, zone = chunk[column] if clock else _as_timestamps(chunk[column]), self._zone(clock or column)
        if isinstance(data, pa.Array | pa.ChunkedArray) and pa.types.is_timestamp(data.type):
            zone, data = "UTC" if data.type.tz else zone, data.to_numpy(zero_copy_only=False)
        if isinstance(data, np.ndarray) and data.dtype.kind == "M":
            time = to_days(data)
        elif times.holds_model_dates(data):
            time = times.from_model_dates(data)
        elif _holds_numbers(data, decimal):
            numbers, odd = cells.numbers(data, column, decimal)
            report(column, odd, int((~np.isnan(numbers)).sum()))
            numbers[cells.is_missing(numbers, self.settings.missing)] = np.nan
            time = self._from_numbers(numbers, column)
            zone = "UTC" if self._scale_in_units(column) else zone
        else:
            return self._from_text(chunk, column, clock, report)
        if clock:
            time = np.floor(time) + _clock_days(chunk[clock])
        return time if zone == "UTC" else dates.from_zone(time, zone)

    def _from_text(self, chunk: Mapping[str, Any], column: str, clock: str | None, report: Report) -> np.ndarray:
        texts, index = cells.distinct(chunk[column])
        if clock:
            clocks, which = cells.distinct(chunk[clock])
            pairs, index = np.unique(index.astype(np.int64) * len(clocks) + which, return_inverse=True)
            days = [re.sub(r"[T ]00:00(:00)?Z?$", "", cell) for cell in texts]
            texts = [
                f"{days[pair // len(clocks)]} {_with_colons(clocks[pair % len(clocks)])}".strip() for pair in pairs
            ]
        fills = {f"{fill:g}" for fill in self.settings.missing}
        texts = ["" if cell.removesuffix(".0") in fills else cell for cell in texts]
        time = dates.parse(texts, self._zone(clock or column), functools.partial(self._date_order, column))
        odd = np.isnan(time) & np.array([bool(cell) for cell in texts], bool)
        report(column, odd[index], int((~np.isnan(time[index])).sum()))
        return time[index]

    def _zone(self, column: str) -> str:
        """A column's heading may state its zone, as `time (UTC+2)`."""
        match = re.fullmatch(r"(?:utc|gmt) ?(?:([-+])(\d|0\d|1[0-4]):?([0-5]\d)?)?", self.units_of(column).lower())
        if not match:
            return self.settings.time_zone
        return f"{match[1]}{int(match[2]):02}:{match[3] or '00'}" if match[1] else "UTC"

    def _date_order(self, column: str) -> str:
        if self._order is None:
            hint = re.sub(r"(.)\1+", r"\1", re.sub(r"[^a-z]", "", self.units_of(column).lower()))[:3]
            hint = "mdy" if bare_key(column) == "mondayyr" else hint
            everything = (cell for chunk in self.chunks([column]) for cell in cells.distinct(chunk[column])[0])
            self._order = hint if hint in ("dmy", "mdy", "ymd") else dates.settle_order(everything)
        return self._order

    def _scale_in_units(self, column: str) -> str | None:
        units = self.units_of(column).lower()
        if re.fullmatch(r"years since 0000-01-01.*", units):  # Ocean Data View's name for it
            return "decimal_year"
        if bare_key(column) == "chronologicaljuliandate":  # SeaDataNet's, which starts at midnight
            return "days since -4713-01-01"
        if " since " in units or units in TIME_SCALES:
            return units
        return "datenum" if "datenum" in units or "matlab" in units else None

    def _from_numbers(self, numbers: np.ndarray, column: str) -> np.ndarray:
        known = numbers[~np.isnan(numbers)]
        if not len(known):
            return numbers
        typical = float(np.sort(known)[len(known) // 2])
        name = bare_key(column)
        stated = self._scale_in_units(column)
        attrs = self.attrs.get(column, {})
        calendar = str(attrs.get("calendar") or attrs.get("calendar_type") or "standard").strip().lower()
        if stated and (time := times.from_numbers(numbers, stated, calendar)) is not None:
            return time
        scale = self.settings.time_units or (None if stated else _SCALE_BY_NAME.get(name))
        if not scale and not stated and name.startswith(("jul", "jday")):
            scale = next((scale for scale, (low, high) in _JULIAN.items() if low <= typical <= high), None)
            scale = scale or ("juld" if name == "juld" else None)
        if scale and (time := times.from_numbers(numbers, scale, calendar)) is not None:
            return time
        if not scale and not stated:
            time = times.from_digits(numbers)
            if np.count_nonzero(~np.isnan(time)) > 0.9 * len(known):
                return time
        what = (
            f"in {scale or stated!r} (calendar {calendar}), which is not understood"
            if scale or stated
            else "with no units"
        )
        raise Unsettled(
            f"column {column!r} gives times as numbers such as {typical:.12g} {what}. Set input.time_units to "
            f'juld (days since 1950), datenum (MATLAB), unix, excel, julian, decimal_year or "days since 2000-01-01"'
        )

    def _from_parts(self, chunk: Mapping[str, Any], decimal: str | None, report: Report) -> np.ndarray:
        parts = {}
        for role, column in self.parts.items():
            parts[role], odd = cells.numbers(chunk[column], column, decimal)
            report(column, odd, len(odd) - int(odd.sum()))
            parts[role][~(np.abs(parts[role]) < 9000) | (parts[role] < 0)] = np.nan
        if "month" in parts and "day" in parts:
            time = times.from_parts(parts["year"], parts["month"], parts["day"])
        else:
            day = parts["day_of_year" if "day_of_year" in parts else "day"]
            if self._first_day is None:
                known = day[~np.isnan(day)]
                from_one = (known >= 1).all() and ("day_of_year" in parts or (known % 1 == 0).all())
                self._first_day = int(from_one)
                self.reading.notes[f"days are counted within the year, with 1 January as day {self._first_day}"] = ""
            time = times.from_parts(parts["year"], 1, 1) + np.where(day < 367, day, np.nan) - self._first_day
        if self.main and self.main not in self.parts.values():
            time = np.floor(time) + _clock_days(chunk[self.main])
        else:
            for role, per_day in (("hour", 24), ("minute", 1440), ("second", 86400)):
                time = time + np.nan_to_num(parts.get(role, 0.0)) / per_day
        return time if self.settings.time_zone == "UTC" else dates.from_zone(time, self.settings.time_zone)


def _as_timestamps(column: Any) -> Any:
    """The quick way for text that is ISO 8601 throughout. Any other column comes back as it is."""
    if isinstance(column, pa.Array) and pa.types.is_string(column.type):
        for kind in (pa.timestamp("us", "UTC"), pa.timestamp("us")):
            with contextlib.suppress(pa.ArrowInvalid):
                column[:100].cast(kind)  # failing on a whole column is slow
                return column.cast(kind)
    return column


def _sample(column: Any) -> list[str]:
    return [cell for cell in cells.distinct(column[:1000])[0] if cell] or [
        cell for cell in cells.distinct(column)[0] if cell
    ]


def _holds_numbers(column: Any, decimal: str | None) -> bool:
    if cells.is_numeric(column):
        return True
    sample = _sample(column)
    count = sum(
        bool(re.fullmatch(r"[-+]?\d[\d\s,.']{0,30}([eE][-+]?\d+)?", cell)) and not _dotted_date(cell) for cell in sample
    )
    return count > len(sample) / 2


def _dotted_date(cell: str) -> bool:
    return bool(re.match(r"\d{1,4}\. ?\d\d?\. ?\d|\d{8} \d", cell))


def _with_colons(cell: str) -> str:
    """803 and 080301 as times of day, and -999 as none."""
    if re.fullmatch(r"-9{2,}(\.0*)?", cell):
        return ""
    if not re.fullmatch(r"\d{1,6}", cell):
        return cell
    digits = cell.zfill(4 if len(cell) <= 4 else 6)
    return ":".join(digits[start : start + 2] for start in range(0, len(digits), 2))


def _holds_clock(column: Any, digits: bool) -> bool:
    sample = list(filter(_with_colons, _sample(column)))
    return sum(dates.is_clock(_with_colons(cell) if digits else cell) for cell in sample) >= len(sample) / 2


def _clock_days(column: Any) -> np.ndarray:
    texts, index = cells.distinct(column)
    return dates.parse([f"1950-01-01 {_with_colons(cell)}".strip() for cell in texts], "UTC", lambda: "ymd")[index]
