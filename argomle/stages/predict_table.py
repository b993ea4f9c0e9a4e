"""`argomle predict`: a table of points in, and the same table with predictions out."""

from pathlib import Path
from typing import Any

import pandas as pd

from argomle.argo.places import read_places
from argomle.errors import InputError
from argomle.field.levels import Layer
from argomle.files import atomic
from argomle.products import units
from argomle.products.maps_file import OUTSIDE_DATA
from argomle.products.table_file import write_table
from argomle.runner.session import Session
from argomle.stages.outside_data import describe_outside
from argomle.stages.point_levels import named_layers
from argomle.stages.predict import COLUMNS, Points, Predict, check_coverage

_TEXT = {".csv": ",", ".txt": ",", ".tsv": "\t"}


class PredictTable(Predict):
    """`table` is a file, a DataFrame or a Dataset. Without `out`, the result is kept in `table` alone."""

    def __init__(self, session: Session, table: Any, out: Path | None, coverage: float) -> None:
        check_coverage(coverage)
        if out:
            _check_out(out, table)
        places = read_places(table, session.config.input)
        self.source = str(table) if isinstance(table, Path) else "the table"
        layers = [Layer(*layer) for layer in session.config.input.layers or ()]
        try:
            named = named_layers(places.table, layers) if layers else None
        except InputError as error:
            raise InputError(f"{self.source}: {error}") from None
        super().__init__(session, Points(places.lat, places.lon, places.days, places.pres, named), coverage)
        self.table = places.table
        self.out = out
        self.names = {output: [f"{output.name}_{column}" for column in COLUMNS] for output in self.outputs}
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
            for output, columns in self.result().items()
            for name, column in zip(self.names[output], columns, strict=True)
        }
        self.table = pd.concat([self.table, pd.DataFrame(added | self.flags, index=self.table.index)], axis=1)
        if self.out:
            with atomic(self.out) as partial:
                _write(self.table, partial, self.out, self._units())
        if self.session.shard.of == 1:  # another shard may be about to merge too
            self.discard()

    def _units(self) -> dict[str, dict[str, str]]:
        """Of the columns that are added."""
        return {
            name: (units.difference if column == "error" else units.on_scale)(
                self.observations.sources[output.variable]
            )
            for output, names in self.names.items()
            for name, column in zip(names, COLUMNS, strict=True)
        }

    def summary(self) -> list[str]:
        lines = []
        total = len(self.table)
        for variable in self.observations.verticals:
            values = [names[0] for output, names in self.names.items() if output.variable == variable]
            done = int(self.table[values].notna().any(axis=1).sum())
            why = "; the rest have no fit at their place, level or season, or lack a time or position" * (done < total)
            lines.append(f"{variable}: predicted {done:,} of {total:,} rows{why}.")
            if several := int((self.layers_holding(variable) > 1).sum()):
                lines.append(
                    f"  {several:,} rows lie in several layers, so {values[0]} is empty there. Each layer has its own "
                    f"columns, as {values[1]}. A column `layer`, with cells such as 0-700, names one."
                )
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


def _write(table: pd.DataFrame, partial: Path, out: Path, attributes: dict[str, dict[str, str]]) -> None:
    if (kind := _kind(out)) in _TEXT:
        packed = {"method": "gzip", "compresslevel": 1, "mtime": 0} if out.suffix.lower() == ".gz" else None
        table.to_csv(partial, sep=_TEXT[kind], index=False, compression=packed)
    elif kind == ".parquet":
        table.to_parquet(partial, index=False)
    else:
        write_table(partial, table, attributes)
