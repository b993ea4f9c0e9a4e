"""Typed tables: Parquet files and pandas DataFrames."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from argomle.argo.readers.reading import Unreadable
from argomle.argo.readers.table import ROWS_AT_A_TIME, Chunk, Table, slices


@contextlib.contextmanager
def _parquet(path: Path) -> Iterator[pyarrow.parquet.ParquetFile]:
    try:
        with pyarrow.parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            yield file
    except (pa.ArrowException, OSError, UnicodeError) as error:
        reason = str(error).partition("\n")[0]
        raise Unreadable(f"a truncated or damaged Parquet file ({reason}). Copy or write it again") from None


def parquet_table(path: Path) -> Table:
    with _parquet(path) as file:
        schema = file.schema_arrow
    units = {field.name: (field.metadata or {}).get(b"units", b"").decode(errors="replace") for field in schema}

    def chunks(columns: list[str]) -> Iterator[Chunk]:
        with _parquet(path) as file:
            for batch in file.iter_batches(ROWS_AT_A_TIME, columns=columns, use_threads=False):
                yield {column: _plain(column, batch.column(column)) for column in columns}

    return Table(schema.names, chunks, units)


def _plain(name: str, column: pa.Array) -> pa.Array:
    if pa.types.is_nested(column.type):
        raise Unreadable(f"column {name!r} holds lists. Write the table with one row for each sample")
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def frame_table(frame: pd.DataFrame) -> Table:
    series = [(str(name), frame.iloc[:, place]) for place, name in enumerate(frame.columns)]
    for place, name in enumerate(frame.index.names):
        if name not in frame.columns and (name is not None or isinstance(frame.index, pd.DatetimeIndex)):
            label = "timestamp" if name is None else str(name)
            series.append((label, frame.index.get_level_values(place).to_series()))
    by_name = dict(series)

    def chunks(columns: list[str]) -> Iterator[Chunk]:
        for rows in slices(len(frame)):
            yield {column: _array(by_name[column].iloc[rows]) for column in columns}

    return Table([name for name, _ in series], chunks)


def _array(series: pd.Series) -> Any:
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        return pa.array(series)
    if pd.api.types.is_numeric_dtype(series.dtype) and not isinstance(series.dtype, np.dtype):
        return series.to_numpy(float, na_value=np.nan)
    return series.to_numpy()
