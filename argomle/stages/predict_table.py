"""`argomle predict`: a table of points in, and the same table with predictions out."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from argomle.argo.places import read_places
from argomle.errors import InputError
from argomle.files import atomic
from argomle.products.maps_file import OUTSIDE_DATA
from argomle.runner.session import Session
from argomle.stages.outside_data import describe_outside
from argomle.stages.predict import COLUMNS, Points, Predict, check_coverage

_TEXT = {".csv": ",", ".txt": ",", ".tsv": "\t"}


class PredictTable(Predict):
    """`table` is a file, a DataFrame or a Dataset. Without `out`, the result is kept in `table` alone."""

    def __init__(self, session: Session, table: Any, out: Path | None, coverage: float) -> None:
        check_coverage(coverage)
        if out:
            _check_out(out, table)
        places = read_places(table, session.config.input)
        super().__init__(session, Points(places.lat, places.lon, places.days, places.pres), coverage)
        self.table = places.table
        self.out = out
        self.source = str(table) if isinstance(table, Path) else "the table"
        self.names = {name: [f"{name}_{column}" for column in COLUMNS] for name in self.config.input.variables}
        self.flags = {f"{name}_{OUTSIDE_DATA}": outside for name, outside in self.outside_data().items()}
        if taken := [name for names in (*self.names.values(), self.flags) for name in names if name in self.table]:
            raise InputError(f"{self.source} has a column {taken[0]!r} already. Rename or remove it.")

    def work(self) -> bool:
        try:
            return super().work()
        except InputError as error:
            raise InputError(f"{self.source}: {error}") from None

    def write(self) -> None:
        added = {
            name: column
            for variable, columns in self.result().items()
            for name, column in zip(self.names[variable], columns, strict=True)
        }
        self.table = pd.concat([self.table, pd.DataFrame(added | self.flags, index=self.table.index)], axis=1)
        if self.out:
            with atomic(self.out) as partial:
                _write(self.table, partial, self.out)
        if self.session.shard.of == 1:  # another shard may be about to merge too
            self.discard()

    def summary(self) -> list[str]:
        lines = []
        total = len(self.table)
        for variable, names in self.names.items():
            done = int(self.table[names[0]].notna().sum())
            why = "; the rest have no fit at their place, level or season, or lack a time or position" * (done < total)
            lines.append(f"{variable}: predicted {done:,} of {total:,} rows{why}.")
        consequence = "They are flagged, and their errors grow with time."
        lines += describe_outside(self.observations, self.points.days, "rows", consequence)
        return lines + [f"The table is in {self.out}"] * bool(self.out)


def _kind(out: Path) -> str:
    return Path(out.name.lower().removesuffix(".gz")).suffix


def _check_out(out: Path, table: Any) -> None:
    plain = _kind(out) in (".parquet", ".nc") and out.suffix.lower() != ".gz"
    if out.is_dir() or not (plain or _kind(out) in _TEXT):
        raise InputError(f"{out}: name a file to write that ends in .csv, .tsv, .csv.gz, .parquet or .nc.")
    if isinstance(table, Path) and out.exists() and table.exists() and out.samefile(table):
        raise InputError(f"{out} is the table of points itself. Name another file to write.")


def _write(table: pd.DataFrame, partial: Path, out: Path) -> None:
    if (kind := _kind(out)) in _TEXT:
        packed = {"method": "gzip", "compresslevel": 1, "mtime": 0} if out.suffix.lower() == ".gz" else None
        table.to_csv(partial, sep=_TEXT[kind], index=False, compression=packed)
    elif kind == ".parquet":
        table.to_parquet(partial, index=False)
    else:
        import xarray as xr

        columns = {str(name).strip().replace("/", "_") or "unnamed": _typed(column) for name, column in table.items()}
        xr.Dataset({name: ("row", values) for name, values in columns.items()}).to_netcdf(partial, engine="netcdf4")


def _typed(column: pd.Series) -> np.ndarray:
    """Numbers and times as such, and the rest as text."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiubM":
        return column.to_numpy()
    text = column.astype(object).where(column.notna(), "").astype(str)
    try:
        return np.array(text.replace("", "nan"), dtype=float)
    except ValueError:
        return text.to_numpy(object)
