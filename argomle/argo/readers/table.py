"""A table with a row for each sample, which is what every format but Argo's own is turned into."""

import difflib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from argomle.argo.readers.names import Names
from argomle.argo.readers.reading import Unreadable
from argomle.argo.readers.spelling import split_units

ROWS_AT_A_TIME = 250_000
Chunk = Mapping[str, Any]  # column name -> a NumPy or Arrow array

_NO_UNITS = ("none", "n/a", "na", "-", "nan", "unknown", "no unit", "no units")


@dataclass
class Table:
    columns: list[str]
    chunks: Callable[[list[str]], Iterator[Chunk]]  # these columns, from the top, some rows at a time
    units: dict[str, str] = field(default_factory=dict)
    attrs: dict[str, dict[str, Any]] = field(default_factory=dict)  # CF's; `flags` lists the columns that judge one
    hints: set[str] = field(default_factory=set)  # at the archive that wrote it
    passed_over: set[int] = field(default_factory=set)  # lines among the rows that are neither rows nor comments
    long: bool = False  # each row holds one variable

    def units_of(self, column: str) -> str:
        units = (self.units.get(column) or split_units(column)[1]).strip()
        return "" if units.lower() in _NO_UNITS else units

    def with_constants(self, constants: Mapping[str, str]) -> "Table":
        """With further columns, for what the file says once of all its rows."""
        constants = {name: value for name, value in constants.items() if name not in self.columns}

        def chunks(columns: list[str]) -> Iterator[Chunk]:
            own = [column for column in columns if column not in constants] or self.columns[:1]
            for chunk in self.chunks(own):
                count = len(chunk[own[0]])
                yield {
                    name: chunk[name] if name in chunk else np.full(count, constants[name], object) for name in columns
                }

        return replace(self, columns=[*self.columns, *constants], chunks=chunks) if constants else self


def position_columns(names: Names) -> tuple[str, str]:
    lat, lon = names.role("lat"), names.role("lon")
    if not lat or not lon:
        raise missing_column("lon" if lat else "lat", names)
    return lat, lon


class NoData(Unreadable):
    """A table that lacks a time, a position or values: in a workbook, most likely a sheet of notes."""


def missing_column(role: str, names: Names) -> NoData:
    shown = ", ".join(repr(name[:40]) for name in names.columns[:20]) + (", ..." if len(names.columns) > 20 else "")
    guess = difflib.get_close_matches(role, [name[:40] for name in names.columns[:1000]], 1)
    meaning = {"lat": "latitude", "lon": "longitude"}.get(role, role)
    return NoData(
        f"no {meaning} among its columns ({shown or 'none'}). If it is there, name it with input.columns: "
        f"{{{role}: {guess[0] if guess else 'NAME'}}}; if not, add such a column"
    )


def slices(count: int, step: int = ROWS_AT_A_TIME) -> Iterator[slice]:
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
