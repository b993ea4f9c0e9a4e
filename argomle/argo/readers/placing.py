"""Where and when each row of a table is: its position, its time and its pressure."""

import functools
from typing import Any

import numpy as np

from argomle.argo.derived import definition
from argomle.argo.levels import pressure_at_depth
from argomle.argo.profiles import wrap_longitude
from argomle.argo.qc import among
from argomle.argo.readers import cells
from argomle.argo.readers.archives import recognise
from argomle.argo.readers.names import Names
from argomle.argo.readers.reading import DEPTH_NOTE, Reading, Unreadable, Unsettled
from argomle.argo.readers.table import Chunk, Table, missing_column, position_columns
from argomle.argo.readers.timing import TimeColumns
from argomle.argo.units import conversion, convertible

Family = dict[str, str]  # a quantity's raw column under "", and those that go with it under "_adjusted" and so on

_HEMISPHERES = {"north_south": ("lat", "S"), "east_west": ("lon", "W")}


def main_column(family: Family) -> str:
    return family.get("") or family["_adjusted"]


class Placing:
    """The columns that place the rows of one table, and how its cells are to be read."""

    def __init__(self, table: Table, reading: Reading) -> None:
        self.table, self.reading, self.settings = table, reading, reading.settings
        self.archive = recognise(table.columns, table.hints)
        self.names = names = Names(table.columns, reading, self.archive.columns, table.attrs)
        self.lat, self.lon = position_columns(names)
        self.time = TimeColumns(names, table, reading)
        if not self.time.columns:
            raise missing_column("time", names)
        self.hemispheres = {column: use for role, use in _HEMISPHERES.items() if (column := names.role(role))}
        self.verticals = self._find_verticals()  # pressure, then the depth that stands in where that is missing
        self._scales = {name: self._scale(name, main_column(family)) for name, family in self.verticals.items()}
        self.needed = [self.lat, self.lon, *self.time.columns, *self.hemispheres]
        self.needed += [column for family in self.verticals.values() for column in family.values()]
        self.decimal: str | None = self.settings.decimal
        self.top = 0  # rows before this chunk

    def family(self, name: str) -> Family:
        found = {end: column for end in ("", "_adjusted", "_data_mode") if (column := self.names.quantity(name, end))}
        return found if "" in found or "_adjusted" in found else {}

    def _find_verticals(self) -> dict[str, Family]:
        if self.settings.columns.get("pres", "") is None:
            return {}
        # A rarer name counts only where a vertical is expected: a table of surface values may note its depth too.
        computes = any(definition(name) and not self.family(name) for name in self.settings.variables)
        expected = bool(self.archive.foreign or self.settings.levels or computes)
        found = {"pres": family} if (family := self.family("pres")) else {}
        if found and not self.archive.foreign:
            return found
        variables = [self.names.quantity(name) for name in self.reading.request.stored]
        for role in ("depth", "level", *["other_pres", "other_depth"] * expected):
            if (column := self.names.role(role)) and column not in variables and not (found and role != "depth"):
                name = "pres" if role == "other_pres" else column.strip().lower()
                return found | {name: {**self.family(column.strip().lower()), "": column}}
        return found

    def _scale(self, name: str, column: str) -> tuple[float, bool]:
        """The factor to decibars or to metres, and whether it is to metres."""
        units, setting = self.table.units_of(column), self.settings.depth_units
        known = {"mpa": "MPa", "db": "dbar"}.get("db" if units.lower().startswith(("db", "decibar")) else units.lower())
        if convertible(known or units, "dbar"):
            return conversion(known or units, "dbar")[0], False
        if convertible(units.lower(), "m"):
            return conversion(units.lower(), "m")[0], setting != "dbar"
        is_depth = name != "pres" or (bool(self.names.given("pres")) and "dep" in column.lower())
        if setting and (is_depth or units):
            return 1.0, setting == "m"
        if not units and (name == "pres" or self.archive.foreign):
            return 1.0, is_depth and self.archive.foreign
        problem = f"is in {units!r}, which is not understood" if units else "may be depth in metres"
        raise Unsettled(
            f"column {column!r} {problem}, and levels are pressures in dbar. Set input.depth_units to m (to convert "
            "it) or dbar (to take it as it is), or ignore it with input.columns: {pres: null}"
        )

    def in_decibars(self, name: str, values: np.ndarray, lat: np.ndarray) -> np.ndarray:
        factor, metres = self._scales[name]
        if metres and len(self.verticals) == 1:
            self.reading.notes[DEPTH_NOTE] = repr(main_column(self.verticals[name]))
        lat = np.array(45.0) if self.reading.request.standard_depths else lat
        return pressure_at_depth(np.abs(values) * factor, lat) if metres else values * factor

    def settle_decimal(self, chunk: Chunk, measured: list[Family]) -> None:
        for column in (self.lat, self.lon, *map(main_column, (*measured, *self.verticals.values()))):
            self.decimal = self.decimal or cells.decimal_mark(chunk[column], column in (self.lat, self.lon))

    def place(self, chunk: Chunk) -> dict[str, np.ndarray]:
        """`lat`, `lon` and `time`, NaN where a row has none."""
        found = {
            "lat": self.numbers(chunk, self.lat) * self._sign(self.lat, "s", "south"),
            "lon": self.numbers(chunk, self.lon) * self._sign(self.lon, "w", "west"),
        }
        for column, (name, negative) in self.hemispheres.items():
            found[name] = np.where(among(cells.letters(chunk[column]), negative), -np.abs(found[name]), found[name])
        time = self.time.read(chunk, self.decimal, functools.partial(self.report, chunk, "a date"))
        return found | {"lon": wrap_longitude(found["lon"]), "time": time}

    def _sign(self, column: str, *negative: str) -> float:
        """-1 for a column headed `longitude (°W)`."""
        units = self.table.units_of(column).lower()
        if units in ("rad", "radian", "radians"):
            return 180 / np.pi
        if convertible(units, "m"):
            raise Unreadable(f"column {column!r} is in {units}. Give latitude and longitude in degrees")
        for word in ("degrees", "degree", "deg", "°", "_", " "):
            units = units.replace(word, "")
        return -1 if units in negative else 1

    def numbers(self, chunk: Chunk, column: str) -> np.ndarray:
        values, odd = cells.numbers(chunk[column], column, self.decimal, column in (self.lat, self.lon))
        self.report(chunk, "a number", column, odd, int((~np.isnan(values)).sum()))
        values[cells.is_missing(values, self.settings.missing)] = np.nan
        return values

    def example(self, column: Any, rows: np.ndarray) -> str:
        """The first of these cells, and where it is."""
        row = int(rows.argmax())
        return f"{cells.distinct(column[row : row + 1])[0][0][:60]!r} in data row {self.top + row + 1:,}"

    def report(self, chunk: Chunk, kind: str, column: str, odd: np.ndarray, sound: int) -> None:
        """A few odd cells count as missing, with a caveat. A column mostly of them is the wrong column."""
        if not odd.any():
            return
        example = self.example(chunk[column], odd)
        if self.reading.verbatim or (odd.sum() > sound and not self.top):
            raise Unreadable(
                f"column {column!r} holds {example}, which is not {kind}. "
                "Mend the column, or choose another with input.columns or input.variables"
            )
        self.reading.notes.setdefault(f"cells of column {column!r} that are not {kind} count as missing", example)
