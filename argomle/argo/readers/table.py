"""From any table with a row for each sample to profiles."""

import difflib
import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from argomle.argo.levels import pressure_at_depth
from argomle.argo.profiles import BLANK, PRES, TABLE, Profiles, new_head, wrap_longitude
from argomle.argo.qc import among
from argomle.argo.readers import cells
from argomle.argo.readers.gdac import is_secondary
from argomle.argo.readers.names import Names, split_units
from argomle.argo.readers.reading import Reading, Unreadable, Unsettled
from argomle.argo.readers.regroup import regroup
from argomle.argo.readers.timing import TimeColumns

ROWS_AT_A_TIME = 250_000
Chunk = Mapping[str, Any]  # column name -> a NumPy or Arrow array

_HEAD_ROLES = ("float_id", "cycle", "direction", "data_mode", "position_qc", "time_qc", "sampling_scheme")
_HEMISPHERES = {"north_south": ("lat", "S"), "east_west": ("lon", "W")}
_ENDINGS = ("", "_qc", "_adjusted", "_adjusted_qc", "_data_mode")
_DECIBARS = {"pa": 1e-4, "pascal": 1e-4, "hpa": 0.01, "mbar": 0.01, "kpa": 0.1, "bar": 10.0, "mpa": 100.0}
_METRES = ("m", "meter", "meters", "metre", "metres")


@dataclass
class Table:
    columns: list[str]
    chunks: Callable[[list[str]], Iterator[Chunk]]  # these columns, from the top, some rows at a time
    units: dict[str, str] = field(default_factory=dict)
    calendars: dict[str, str] = field(default_factory=dict)

    def units_of(self, column: str) -> str:
        return self.units.get(column) or split_units(column)[1]


def read_table(table: Table, reading: Reading) -> Iterator[Profiles]:
    layout = _Layout(table, reading)
    parts = (layout.profiles(chunk) for chunk in table.chunks(layout.needed))
    yield from regroup(parts, reading.request.scratch) if PRES in layout.quantities else parts
    if not layout.rows:
        raise Unreadable("it has column names but no rows of data")


def position_columns(names: Names) -> tuple[str, str]:
    lat, lon = names.role("lat"), names.role("lon")
    if not lat or not lon:
        raise missing_column("lon" if lat else "lat", names)
    return lat, lon


def missing_column(role: str, names: Names) -> Unreadable:
    shown = ", ".join(repr(name[:40]) for name in names.columns[:20]) + (", ..." if len(names.columns) > 20 else "")
    guess = difflib.get_close_matches(role, [name[:40] for name in names.columns[:1000]], 1)
    meaning = {"lat": "latitude", "lon": "longitude"}.get(role, role)
    return Unreadable(
        f"no {meaning} among its columns ({shown or 'none'}). "
        f"If it is there, name it with input.columns: {{{role}: {guess[0] if guess else 'NAME'}}}"
    )


class _Layout:
    """Which column of one table holds what, and how its cells are to be read."""

    def __init__(self, table: Table, reading: Reading) -> None:
        self.table, self.reading, self.settings = table, reading, reading.settings
        self.names = names = Names(table.columns, reading)
        self.lat, self.lon = position_columns(names)
        self.time = TimeColumns(names, table.units_of, table.calendars, table.chunks, reading)
        if not self.time.columns:
            raise missing_column("time", names)
        self.head = {role: column for role in (*_HEAD_ROLES, *_HEMISPHERES) if (column := names.role(role))}
        self.quantities: dict[str, dict[str, str]] = {}
        for name in reading.request.wanted:
            if found := self._family(name):
                self.quantities[name] = found
                reading.units[name] = table.units_of(found.get("") or found["_adjusted"])
        self.pres_error = names.quantity("pres", "_adjusted_error")
        self.in_metres, self.to_dbar = False, 1.0
        self._find_pressure()
        used = [self.lat, self.lon, *self.time.columns, *self.head.values(), self.pres_error]
        used += [column for family in self.quantities.values() for column in family.values()]
        self.needed = [column for column in dict.fromkeys(used) if column]
        if not all(name in self.quantities for name in reading.request.stored):
            reading.offered = [name.strip().lower() for name in table.columns if name not in self.needed][:100]
        flag, variable = names.role("some_flag"), self.settings.variables[0]
        if flag and flag not in self.needed and not names.quantity(variable, "_qc"):
            mend = f"input.columns: {{{variable}_qc: {flag}}}"
            reading.notes[f"column {flag!r} is not used; if it holds Argo flags, set {mend}"] = ""
        nowhere = new_head(1, TABLE)
        nowhere[["time", "lat", "lon"]] = np.nan
        self.last: np.ndarray | None = nowhere  # the row above the next chunk, if rows are filled down
        self.decimal: str | None = self.settings.decimal
        self.rows = self.top = 0

    def _family(self, name: str) -> dict[str, str]:
        """A quantity's raw and adjusted columns, their flags and its data mode, by ending."""
        found = {ending: column for ending in _ENDINGS if (column := self.names.quantity(name, ending))}
        return found if "" in found or "_adjusted" in found else {}

    def _find_pressure(self) -> None:
        settings, family, is_depth = self.settings, self._family("pres"), False
        if not family and settings.columns.get("pres", "") is not None:
            variables = [found.get("") for found in self.quantities.values()]
            for role in ("depth", "level"):
                if (column := self.names.role(role)) and column not in variables:
                    family, is_depth = self._family(column.strip().lower()), True
                    break
        if not family:
            return
        column = family.get("") or family["_adjusted"]
        units = self.table.units_of(column).lower()
        self.to_dbar = _DECIBARS.get(units, 1.0)
        stated = units in _DECIBARS or units.startswith(("db", "decibar"))
        named_depth = bool(self.names.given("pres")) and "depth" in column.lower()
        if not stated and (is_depth or units in _METRES or (named_depth and settings.depth_units)):
            if settings.depth_units is None:
                raise Unsettled(
                    f"column {column!r} may be depth in metres, and levels are pressures in dbar. Set "
                    "input.depth_units to m (to convert it) or dbar (to take it as it is), or ignore it with "
                    "input.columns: {pres: null}"
                )
            self.in_metres = settings.depth_units == "m"
        self.quantities[PRES] = family

    def profiles(self, chunk: Chunk) -> Profiles:
        """Each run of rows that agree on their profile becomes one; `regroup` joins the runs."""
        self.decimal = self.decimal or self._decimal_mark(chunk)
        head = self._head(chunk)
        if family := self.quantities.get(PRES):
            head = self._filled_down(head, chunk[family.get("") or family["_adjusted"]])
        rows = Profiles(head, np.ones(len(head), int))
        if self.pres_error:
            head["pres_error"] = np.nan_to_num(self.numbers(chunk, self.pres_error).clip(0, 1e9))
        for name, family in self.quantities.items():
            rows.values[name], flags = self._quantity(chunk, name, family, head["mode"])
            if flags is not None:
                rows.flags[name] = flags
        if PRES in rows.values:
            pres = rows.values[PRES]
            rows.values[PRES] = pressure_at_depth(np.abs(pres), head["lat"]) if self.in_metres else pres * self.to_dbar
        self.top += len(head)
        empty = np.isnan([head["time"], head["lat"], head["lon"], *rows.values.values()]).all(axis=0)
        if empty.any():
            rows = rows.take(np.flatnonzero(~empty))
        self.rows += len(rows.head)
        return rows

    def _filled_down(self, head: np.ndarray, pres: Any) -> np.ndarray:
        """Where many samples have no time, position or cycle, they go on from the row above, as under merged cells."""
        if self.last is None:
            return head
        both = np.concatenate([self.last, head])
        follows = np.isnan(both["time"]) & np.isnan(both["lat"]) & np.isnan(both["lon"]) & (both["cycle"] < 0)
        if not self.top and len(head):
            sampled = follows[1:][~np.isnan(cells.numbers(pres, "pressure", self.decimal or ".")[0])]
            if 3 * sampled.sum() <= len(sampled):  # a line of totals, or a profile that lacks them
                self.last = None
                return head
        above = np.maximum.accumulate(np.where(follows, 0, np.arange(len(both))))
        follows &= (both["float_code"] < 0) | (both["float_code"] == both["float_code"][above])
        both[follows] = both[above[follows]]
        self.last = both[-1:].copy()
        return both[1:]

    def _decimal_mark(self, chunk: Chunk) -> str | None:
        measured = [family.get("") or family["_adjusted"] for family in self.quantities.values()]
        for column in (self.lat, self.lon, *measured):
            if mark := cells.decimal_mark(chunk[column], column in (self.lat, self.lon)):
                return mark
        return None

    def _head(self, chunk: Chunk) -> np.ndarray:
        head = new_head(len(chunk[self.lat]), TABLE)
        head["lat"] = self.numbers(chunk, self.lat) * self._sign(self.lat, "s", "south")
        head["lon"] = self.numbers(chunk, self.lon) * self._sign(self.lon, "w", "west")
        for role, (name, negative) in _HEMISPHERES.items():
            if role in self.head:
                flipped = among(cells.letters(chunk[self.head[role]]), negative)
                head[name] = np.where(flipped, -np.abs(head[name]), head[name])
        head["lon"] = wrap_longitude(head["lon"])
        head["time"] = self.time.read(chunk, self.decimal, functools.partial(self._report, chunk, "a date"))
        fields = {"direction": "direction", "mode": "data_mode", "position_flag": "position_qc", "time_flag": "time_qc"}
        for name, role in fields.items():
            if role in self.head:
                head[name] = cells.letters(chunk[self.head[role]])
        head["direction"][~among(head["direction"], "AD")] = BLANK
        head["mode"][~among(head["mode"], "RAD")] = BLANK
        if "data_mode" not in self.head and (column := self.quantities.get(PRES, {}).get("_data_mode")):
            head["mode"] = cells.letters(chunk[column])
        meanings: dict[str, tuple[str, Callable[[str], int]]] = {
            "float_id": ("float_code", self._float_code),
            "cycle": ("cycle", _cycle),
            "sampling_scheme": ("secondary", is_secondary),
        }
        for role, (name, meaning) in meanings.items():
            if role in self.head:
                texts, index = cells.distinct(chunk[self.head[role]])
                head[name] = np.array([meaning(cell) for cell in texts], head.dtype[name])[index]
        head["numbered"] = (head["float_code"] >= 0) & (head["cycle"] >= 0)
        return head

    def _float_code(self, cell: str) -> int:
        return -1 if cell in ("-1", "-999", "-9999") else self.reading.code(cells.whole_number(cell))

    def _sign(self, column: str, *negative: str) -> int:
        """-1 for a column headed `longitude (°W)`."""
        units = self.table.units_of(column).lower()
        for word in ("degrees", "degree", "deg", "°", "_", " "):
            units = units.replace(word, "")
        return -1 if units in negative else 1

    def _quantity(
        self, chunk: Chunk, name: str, family: dict[str, str], mode: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        @functools.cache
        def read(adjusted: bool) -> tuple[np.ndarray, np.ndarray | None]:
            ending = "_adjusted" if "" not in family or (adjusted and "_adjusted" in family) else ""
            flags = family.get(ending + "_qc") or family.get("_qc") or family.get("_adjusted_qc")
            return self.numbers(chunk, family[ending]), cells.letters(chunk[flags]) if flags else None

        if "_data_mode" in family:
            mode = cells.letters(chunk[family["_data_mode"]])
        choice = mode
        if "" in family and "_adjusted" in family and (mode == BLANK).any():
            self.reading.notes["no data mode, so adjusted values are used in the rows that have them"] = ""
            values, flags = read(True)
            adjusted = np.isfinite(values)
            if flags is not None and "_adjusted_qc" in family:
                adjusted |= ~among(flags, " 09")
            choice = np.where((mode == BLANK) & adjusted, np.uint8(ord("A")), mode)
        values, flags = self.reading.by_mode(choice, read)
        return values if name == PRES else self.reading.in_allowed_modes(values, mode), flags

    def numbers(self, chunk: Chunk, column: str) -> np.ndarray:
        values, odd = cells.numbers(chunk[column], column, self.decimal, column in (self.lat, self.lon))
        self._report(chunk, "a number", column, odd, int((~np.isnan(values)).sum()))
        values[cells.is_missing(values, self.settings.missing)] = np.nan
        return values

    def _report(self, chunk: Chunk, kind: str, column: str, odd: np.ndarray, sound: int) -> None:
        """A few odd cells count as missing, with a caveat. A column mostly of them is the wrong column."""
        if not odd.any():
            return
        row = int(odd.argmax())
        cell = cells.distinct(chunk[column][row : row + 1])[0][0]
        example = f"{cell[:60]!r} in data row {self.top + row + 1:,}"
        if odd.sum() > sound and not self.top:
            raise Unreadable(
                f"column {column!r} holds {example}, which is not {kind}. "
                "Mend the column, or choose another with input.columns or input.variables"
            )
        self.reading.notes.setdefault(f"cells of column {column!r} that are not {kind} count as missing", example)


def _cycle(cell: str) -> int:
    cell = cells.whole_number(cell)
    return int(cell) if cell.isascii() and cell.isdigit() and len(cell) < 10 and cell != "99999" else -1


def slices(count: int, step: int = ROWS_AT_A_TIME) -> Iterator[slice]:
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
