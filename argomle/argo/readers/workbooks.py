"""Excel workbooks: each sheet is written out as text, and read as any other table is."""

import csv
import datetime as dt
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from argomle.argo.readers.reading import Unreadable, extra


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
            except Exception as error:
                if getattr(error, "errno", None):
                    raise
                raise Unreadable(f"sheet {sheet.title!r} is damaged ({error}). Save it again, or as CSV") from None
            if filled:
                yield sheet.title, copy


def _write(sheet: Any, path: Path) -> bool:
    """Rows are padded to the widest, since a sheet leaves out its empty cells."""
    sheet.reset_dimensions()  # some programs state a wrong size, and the rest would be lost
    width = 0
    with tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace", dir=path.parent) as ragged:
        for row in sheet.iter_rows(values_only=True):
            line = "\t".join(map(_text, row)).rstrip("\t")
            width = max(width, line.count("\t") + bool(line))
            ragged.write(line + "\n")
        ragged.seek(0)
        with path.open("w", newline="", encoding="utf-8") as file:
            rows = (line[:-1].split("\t") for line in ragged)
            csv.writer(file, delimiter="\t").writerows(row + [""] * (width - len(row)) for row in rows)
    return width > 0


def _text(cell: Any) -> str:
    if isinstance(cell, dt.timedelta):  # a time of day in the format [h]:mm
        cell = (dt.datetime.min + abs(cell)).time()
    if isinstance(cell, dt.date | dt.time):
        return cell.isoformat()
    return "" if cell is None else " ".join(str(cell).split())
