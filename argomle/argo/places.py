"""The times and places of a table's rows, one for one, for predicting at them."""

import contextlib
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from argomle.argo.readers import open_file, open_object
from argomle.argo.readers.gdac import GdacFile
from argomle.argo.readers.placing import Placing
from argomle.argo.readers.points import points_table
from argomle.argo.readers.reading import NotProfiles, Reading, Request, Unreadable, Unsettled
from argomle.argo.readers.table import Chunk, NoData, Table
from argomle.argo.times import EARLIEST, LATEST
from argomle.config.inputs import Input
from argomle.errors import InputError


class Places(NamedTuple):
    """Each array has a value for every row of `table`, NaN where the row has none."""

    table: pd.DataFrame  # every column as it was given; those of a text file stay text
    lat: np.ndarray
    lon: np.ndarray  # in [-180, 180)
    days: np.ndarray  # since 1950
    pres: np.ndarray | None  # dbar; None if the table has no pressure or depth


def read_places(source: Path | Any, settings: Input) -> Places:
    """Read a file, a DataFrame or a Dataset as ingest would, but with no quality control and no regrouping.

    Entries of `settings.columns` that the table has no use for are ignored. Of a workbook, the first sheet with
    positions is read. Raises InputError for a cell that cannot be read.
    """
    is_file = isinstance(source, str | Path)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            reading = Reading(Request(settings, {}, Path(scratch)), verbatim=True)
            failure = Unreadable("it is empty")
            with contextlib.closing(
                open_file(Path(source), reading) if is_file else open_object(source, reading)
            ) as parts:
                for _, part in parts:
                    try:
                        found = _read(
                            points_table(part.arrays, reading) if isinstance(part, GdacFile) else part, reading
                        )
                    except NoData as error:
                        failure = error
                    else:
                        return (
                            found._replace(table=source.copy(deep=False)) if isinstance(source, pd.DataFrame) else found
                        )
            raise failure
    except (Unreadable, Unsettled, NotProfiles) as error:
        reason = f"a {error} file, and not a table of places" if isinstance(error, NotProfiles) else error
        raise InputError(f"{source if is_file else 'the table given'}: {reason}.") from None


def _read(table: Table, reading: Reading) -> Places:
    layout, frames, parts = Placing(table, reading), [], []
    for chunk in table.chunks(table.columns):
        layout.settle_decimal(chunk, [])
        found = layout.place(chunk)
        lon = layout.numbers(chunk, layout.lon)
        layout.report(chunk, "a latitude", layout.lat, np.abs(found["lat"]) > 90, 0)
        layout.report(chunk, "a longitude", layout.lon, np.isnan(found["lon"]) & ~np.isnan(lon), 0)
        early_or_late = (found["time"] < EARLIEST) | (found["time"] >= LATEST)
        layout.report(chunk, "a date from 1800 to 2200", layout.time.columns[0], early_or_late, 0)
        parts.append([found["lat"], found["lon"], found["time"], _pressures(layout, chunk, found["lat"])])
        frames.append(pd.DataFrame({name: _series(chunk[name]) for name in table.columns}))
        layout.top += len(lon)
    if not layout.top:
        raise Unreadable("it has column names but no rows of data")
    lat, lon, days, pres = map(np.concatenate, zip(*parts, strict=True))
    return Places(pd.concat(frames, ignore_index=True), lat, lon, days, pres if layout.verticals else None)


def _pressures(layout: Placing, chunk: Chunk, lat: np.ndarray) -> np.ndarray:
    pres = np.full(len(lat), np.nan)
    for name, family in layout.verticals.items():
        for column in filter(None, (family.get("_adjusted"), family.get(""))):
            pres = np.where(np.isnan(pres), layout.in_decibars(name, layout.numbers(chunk, column), lat), pres)
    return pres


def _series(column: Any) -> Any:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        has_gaps = pa.types.is_integer(column.type) and column.null_count  # as doubles, long ids would be rounded
        return column.to_pandas(types_mapper=pd.ArrowDtype if has_gaps else None)
    return np.char.decode(column, errors="replace") if column.dtype.kind == "S" else column
