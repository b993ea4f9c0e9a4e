"""A GDAC's profile index: which files a region and a period need."""

import gzip
import itertools
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from argomle.argo import times
from argomle.argo.qc import in_period, in_region
from argomle.config.inputs import Input
from argomle.field.sphere import EARTH_RADIUS_KM

CORE_INDEX = "ar_index_global_prof.txt"
SYNTHETIC_INDEX = "argo_synthetic-profile_index.txt"
MAX_LINE = 2**16
_COLUMNS = ("file", "date", "latitude", "longitude", "date_update")
_PART = r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}"
_PROFILE_PATH = re.compile(rf"({_PART}/({_PART}))/(?:{_PART}/)?{_PART}\.nc")


class BadIndex(Exception):
    """What was served is not a profile index."""


@dataclass(frozen=True)
class Region:
    """A grid's edges, None for no limit, and the reach of a window beyond them."""

    lat: tuple[float, float] | None
    lon: tuple[float, float] | None
    radius_km: float
    box_deg: float | None

    def reaches(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        reach = self.box_deg or np.degrees(self.radius_km / EARTH_RADIUS_KM)
        south, north = self.lat or (-90, 90)
        inside = (lat >= south - reach) & (lat <= north + reach)
        if self.lon is None:
            return inside
        margin = np.full(len(lat), reach)
        if not self.box_deg:  # a circle spans more longitude towards a pole, and all of it once it holds the pole
            ratio = np.sin(np.radians(reach)) / np.cos(np.radians(lat))
            margin = np.where(np.abs(lat) + reach < 90, np.degrees(np.arcsin(ratio.clip(-1, 1))), 180.0)
        west, east = self.lon
        width = (east - west) % 360 or 360
        return inside & ((lon - west + margin) % 360 <= width + 2 * margin)


@dataclass
class Selection:
    files: dict[str, float] = field(default_factory=dict)  # path under dac/ -> its last change, in Unix seconds
    rows: int = 0
    profiles: int = 0
    unplaced: int = 0  # rows with no position or date
    malformed: int = 0
    refused: list[str] = field(default_factory=list)


def select(index: Path, region: Region, settings: Input, whole_floats: str | None, into: Selection) -> None:
    """Add what `index` lists for the region and period. `whole_floats` is the ending of a float's one file."""
    changed: dict[str, float] = {}
    wanted: set[str] = set()
    for rows in _rows(index, into):
        date, lat, lon, update = (np.array([_number(row[place]) for row in rows]) for place in range(1, 5))
        time = times.from_digits(date)
        seconds = np.nan_to_num((times.from_digits(update) - 7305) * 86400).round().clip(0)
        placed = (np.abs(lat) <= 90) & (np.abs(lon) <= 360) & ~np.isnan(time)
        time, lat, lon = (np.where(placed, column, 0.0) for column in (time, lat, lon))
        needed = placed & region.reaches(lat, lon) & in_region(lat, lon, settings) & in_period(time, settings)
        into.rows += len(rows)
        into.unplaced += int((~placed).sum())
        # A float's one file changes with any of its profiles, in the region or not.
        for row in range(len(rows)) if whole_floats else np.flatnonzero(needed):
            name = rows[row][0]
            if not (match := _PROFILE_PATH.fullmatch(name)):
                into.refused += [name] * bool(needed[row])
                continue
            name = f"{match[1]}/{match[2]}{whole_floats}" if whole_floats else name
            changed[name] = max(changed.get(name, 0.0), float(seconds[row]))
            if needed[row]:
                wanted.add(name)
                into.profiles += 1
    into.files |= {name: changed[name] for name in sorted(wanted)}


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def _lines(index: Path) -> Iterator[str]:
    with index.open("rb") as file:
        opener = gzip.open if file.read(2) == b"\x1f\x8b" else open
    try:
        with opener(index, "rt", encoding="utf-8-sig", errors="replace") as file:
            while line := file.readline(MAX_LINE):
                if len(line) == MAX_LINE:
                    raise BadIndex(f"it has a line of over {MAX_LINE:,} characters")
                if line.strip() and not line.startswith("#"):
                    yield line
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise BadIndex(f"its compressed stream is damaged ({error})") from None


def _rows(index: Path, into: Selection) -> Iterator[list[list[str]]]:
    """The cells of `_COLUMNS`, many rows at a time."""
    lines = _lines(index)
    names = [name.strip().lower() for name in next(lines, "").split(",")]
    if not set(_COLUMNS) <= set(names):
        raise BadIndex(f"it lacks the columns {', '.join(_COLUMNS)}")
    places = [names.index(name) for name in _COLUMNS]
    while block := list(itertools.islice(lines, 100_000)):
        split = (line.split(",") for line in block)
        rows = [[cells[place].strip() for place in places] for cells in split if len(cells) > max(places)]
        if not block[-1].endswith("\n") and block[-1].count(",") >= max(places) and len(rows[-1][-1]) < 14:
            rows.pop()  # cut within its last cell
        into.malformed += len(block) - len(rows)
        if rows:
            yield rows
