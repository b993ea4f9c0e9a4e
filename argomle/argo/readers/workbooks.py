"""Excel workbooks: each sheet is written out as text, and read as any other table is."""

import csv
import datetime as dt
import json
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from argomle.argo.readers.reading import Unreadable, extra
from argomle.cluster import stop
from argomle.errors import Stopped

MAX_ROWS = 2**20  # Excel's own limit
MAX_EMPTY_CELLS = 20_000_000  # beyond a hundred for each that is filled


def sheets(path: Path, scratch: Path) -> Iterator[tuple[str, Path]]:
    """The name of each visible sheet that holds anything, with a file of its cells that lasts until the next."""
    openpyxl, copy = extra("openpyxl", "an Excel workbook"), scratch / "sheet.txt"
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        except Exception as error:  # whatever the damage leads to
            raise Unreadable(
                f"a damaged workbook, or another office document ({error}). Save its table as CSV"
            ) from None
        for sheet in visible:
            try:
                filled = _write(sheet, copy)
            except (Unreadable, Stopped):
                raise
            except Exception as error:
                if getattr(error, "errno", None):
                    raise
                raise Unreadable(f"sheet {sheet.title!r} is damaged ({error}). Save it again, or as CSV") from None
            if filled:
                yield sheet.title, copy


def _write(sheet: Any, path: Path) -> bool:
    """Empty columns are left out, and empty rows are empty lines, so a stray cell far away costs next to nothing."""
    sheet.reset_dimensions()  # some programs state a wrong size, and the rest would be lost
    used_columns: set[int] = set()
    filled = rows = scanned = 0
    with tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace", dir=path.parent) as sparse:
        for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
            if not number % 1000:
                stop.check()
            texts = {place: text for place, cell in enumerate(row) if cell is not None and (text := _text(cell))}
            sparse.write(json.dumps([*texts.items()], ensure_ascii=False) + "\n" if texts else "\n")
            used_columns.update(texts)
            filled += len(texts)
            rows += bool(texts)
            scanned += len(row)
            if number > MAX_ROWS or max(scanned, rows * len(used_columns)) > MAX_EMPTY_CELLS + 100 * filled:
                raise Unreadable(
                    f"sheet {sheet.title!r} has stray cells far from its table, by row {number:,}. "
                    "Delete the rows and columns beyond the table, or copy it to a new workbook"
                )
        sparse.seek(0)
        columns = sorted(used_columns)
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, delimiter="\t")
            for line in sparse:
                if line == "\n":
                    file.write(line)
                    continue
                stop.check()
                texts = dict(json.loads(line))
                writer.writerow([texts.get(place, "") for place in columns])
    return filled > 0


def _text(cell: Any) -> str:
    if isinstance(cell, dt.timedelta):  # a time of day in the format [h]:mm
        cell = (dt.datetime.min + abs(cell)).time()
    if isinstance(cell, dt.date | dt.time):
        return cell.isoformat()
    return "" if cell is None else " ".join(str(cell).split())
