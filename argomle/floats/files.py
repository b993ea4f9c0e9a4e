"""Writing floats.csv, and suspect-floats.txt in the format of Argo's grey list, which `input.exclude` reads."""

import csv
import io
from pathlib import Path

import numpy as np

from argomle.argo.derived import DERIVED, LAYER_MEAN
from argomle.argo.readers.names import usual_name
from argomle.field.calendar import to_times
from argomle.files import write_text
from argomle.floats.check import FloatCheck, FloatSeries

TABLE = "floats.csv"
SUSPECTS = "suspect-floats.txt"
_HEAD = ("PLATFORM_CODE", "PARAMETER_NAME", "START_DATE", "END_DATE", "QUALITY_CODE", "COMMENT", "DAC")
_SENSORS = {"sa": "PSAL", "ct": "TEMP"}
_PROBABLY_BAD = 3
_BAD = 4


def write_table(path: Path, check: FloatCheck) -> None:
    write_text(path, check.table().to_csv(index=False, float_format="%.6g", lineterminator="\n"))


def write_suspects(path: Path, check: FloatCheck) -> None:
    """Each suspect is listed from its `since` on, with no end."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_HEAD)
    for series in check.suspects:
        start = str(to_times(series.since).astype("datetime64[D]")).replace("-", "")
        code = _BAD if series.has_gross_errors else _PROBABLY_BAD
        writer.writerow([series.float_id, _sensor(series.variable), start, "", code, _reason(series), ""])
    write_text(path, text.getvalue())


def _sensor(variable: str) -> str:
    """The measured variable to leave out. One that comes from several sensors takes PRES, which stands for them all."""
    variable = variable.removesuffix(LAYER_MEAN) or variable
    if variable in DERIVED:
        return _SENSORS.get(variable, "PRES")
    return (usual_name(variable) or variable).upper()


def _reason(series: FloatSeries) -> str:
    departure = series.departure
    reasons = ["gross errors"] if series.has_gross_errors else []
    if np.isfinite(departure.offset):
        reasons.append(f"offset {departure.offset:+.2g}")
    if np.isfinite(departure.drift):
        reasons.append(f"drift {departure.drift:+.2g} a year")
    return f"{series.variable}: {' and '.join(reasons)}"
