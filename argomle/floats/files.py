"""floats.csv, floats.nc, and suspect-floats.txt in the format of the grey list, which `input.exclude` reads."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from argomle.argo.derived import DERIVED, LAYER_MEAN
from argomle.argo.readers.names import usual_name
from argomle.field.calendar import to_times
from argomle.files import atomic, write_text
from argomle.floats.check import FloatCheck, FloatSeries
from argomle.products import units
from argomle.products.provenance import COORDINATES

SERIES = "floats.nc"
TABLE = "floats.csv"
SUSPECTS = "suspect-floats.txt"
_HEAD = ("PLATFORM_CODE", "PARAMETER_NAME", "START_DATE", "END_DATE", "QUALITY_CODE", "COMMENT", "DAC")
_SENSORS = {"sa": "PSAL", "ct": "TEMP"}
_PROBABLY_BAD = 3
_BAD = 4


def write_table(path: Path, check: FloatCheck) -> None:
    write_text(path, check.table().to_csv(index=False, float_format="%.6g", lineterminator="\n"))


def read_table(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, dtype={"float_id": str, "variable": str}, keep_default_na=False, na_values=[""])
    if table.float_id.str.fullmatch(r"[1-9]\d{0,17}|0").all():
        table["float_id"] = table.float_id.astype(int)
    return table.astype({"since": "datetime64[s]"})


def write_series(
    path: Path, check: FloatCheck, sources: Mapping[str, Mapping[str, Any]], attributes: Mapping[str, Any]
) -> None:
    """A contiguous ragged array: a `series` for each row of floats.csv, and a `row` for each of its profiles."""
    table = check.table()

    def joined(field: str, described: Mapping[str, Any]) -> tuple[str, np.ndarray, Mapping[str, Any]]:
        return "row", np.concatenate([getattr(series, field) for series in check.series]), described

    counted = {"long_name": "number of profiles in the series", "sample_dimension": "row"}
    of_series = {
        "float_id": (table.float_id.to_numpy(str), {"long_name": "float identifier"}),
        "variable_name": (table.variable.to_numpy(str), {"long_name": "the variable that is checked"}),
        "variable_units": (
            np.array([units.difference(sources[name]).get("units", "") for name in table.variable]),
            {"long_name": "units of the series' offsets"},
        ),
        "finding": (np.array([reason(series) for series in check.series]), {"long_name": "the finding in words"}),
        "suspect": (table.suspect.to_numpy("i1"), {"long_name": "whether the float is suspect in that variable"}),
        "row_size": (np.array([len(series.days) for series in check.series], "i4"), counted),
    }
    data = xr.Dataset({name: ("series", *parts) for name, parts in of_series.items()}, attrs=attributes)
    data["offset"] = joined("offsets", {"long_name": "the profile less the ocean, at the deep levels"})
    data["offset_error"] = joined("errors", {"long_name": "standard deviation of a sound float's offset"})
    data["offset_fit"] = joined("fitted", {"long_name": "the line, late drift or jump that fits the offsets best"})
    data.coords["time"] = joined("days", COORDINATES["time"])
    data.coords["lat"] = joined("lat", COORDINATES["lat"])
    data.coords["lon"] = joined("lon", COORDINATES["lon"])
    with atomic(path) as partial:
        data.to_netcdf(partial, engine="netcdf4")


def write_suspects(path: Path, check: FloatCheck, append: bool = False) -> None:
    """Each suspect is listed from its `since` on, with no end.

    A list that is in use has to be appended to: the floats that it excludes are not found again.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if not append:
        writer.writerow(_HEAD)
    for series in check.suspects:
        start = str(to_times(series.since).astype("datetime64[D]")).replace("-", "")
        code = _BAD if series.has_gross_errors else _PROBABLY_BAD
        writer.writerow(
            [series.float_id, _sensor(series.variable), start, "", code, f"{series.variable}: {reason(series)}", ""]
        )
    if not append:
        write_text(path, text.getvalue())
    elif check.suspects:
        with atomic(path) as partial:
            partial.write_bytes(path.read_bytes().rstrip() + b"\n" + text.getvalue().encode())


def _sensor(variable: str) -> str:
    """The measured variable to leave out. One that comes from several sensors takes PRES, which stands for them all."""
    variable = variable.removesuffix(LAYER_MEAN) or variable
    if variable in DERIVED:
        return _SENSORS.get(variable, "PRES")
    return (usual_name(variable) or variable).upper()


def reason(series: FloatSeries) -> str:
    departure = series.departure
    reasons = ["gross errors"] if series.has_gross_errors else []
    if np.isfinite(departure.offset):
        reasons.append(f"offset {departure.offset:+.2g}")
    if np.isfinite(departure.drift):
        reasons.append(f"drift {departure.drift:+.2g} a year")
    return " and ".join(reasons)
