"""A user's table as a NetCDF file, with every cell's meaning kept."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_WHOLE = r"-?(0|[1-9][0-9]{0,14})"  # not 007, and not more digits than a double holds
_DECIMAL = r"[-+]?((0|[1-9][0-9]{0,14})?\.[0-9]+|[0-9]\.?)([eE][-+][0-9]+)?|[0-9]\.[0-9]+[eE][0-9]+"
_PLACE = re.compile("lat|lon|pres|depth", re.IGNORECASE)
_MISSING = ("", "nan", "NaN")
_LONGEST_NAME = 200  # bytes


def write_table(path: Path, table: pd.DataFrame, attributes: Mapping[str, Mapping[str, Any]]) -> None:
    """`attributes` are those of some columns. A column whose name NetCDF refuses keeps it in `long_name`."""
    import xarray as xr

    data = xr.Dataset()
    for name, (given, column) in zip(_allowed_names(table.columns), table.items(), strict=True):
        described = {} if name == str(given) else {"long_name": str(given)}
        data[name] = "row", _typed(column), described | dict(attributes.get(str(given), {}))
    data.to_netcdf(path, engine="netcdf4")


def _allowed_names(columns: Iterable[Any]) -> list[str]:
    """A name that is allowed stays as it is, and the others give way to it."""
    given = [str(column) for column in columns]
    names: list[str] = []
    for original in given:
        stem = re.sub(r"[/\x00-\x1f\x7f]", "_", original.strip()) or "unnamed"
        if stem[0].isascii() and not (stem[0].isalnum() or stem[0] == "_"):
            stem = f"column_{stem}"
        stem = stem.encode(errors="replace")[:_LONGEST_NAME].decode(errors="ignore").strip()
        name = stem
        number = 1
        while name in names or (name != original and name in given):
            number += 1
            name = f"{stem}_{number}"
        names.append(name)
    return names


def _typed(column: pd.Series) -> np.ndarray:
    """Numbers and times as such. Text becomes numbers only if no cell loses anything by that."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiubM":
        return column.to_numpy()
    if column.dtype.kind == "f":
        return column.to_numpy(float, na_value=np.nan)
    text = column.astype(object).where(column.notna(), "").astype(str)
    cells = text.str.strip()
    is_missing = cells.isin(_MISSING)
    distinct = pd.Series(cells[~is_missing].unique(), dtype=object)
    if not len(distinct) or not distinct.str.fullmatch(f"{_WHOLE}|{_DECIMAL}").all():
        return text.to_numpy(object)
    if distinct.str.fullmatch(_WHOLE).all() and not is_missing.any():
        return np.array(cells, dtype=np.int64)
    if not _PLACE.match(str(column.name)) and _tells_apart_equal_numbers(distinct):
        return text.to_numpy(object)
    return np.array(cells.where(~is_missing, "nan"), dtype=float)


def _tells_apart_equal_numbers(distinct: pd.Series) -> bool:
    """As the stations 1.1 and 1.10 do. A number may well be written both as 2 and as 2.0."""
    fractions = distinct[distinct.str.fullmatch(r"[0-9]+\.[0-9]*[1-9][0-9]*")]
    return bool(fractions.astype(float).duplicated().any())
