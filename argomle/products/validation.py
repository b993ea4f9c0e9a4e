"""validation.json, its table, and the per-observation results in validation.nc."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from argomle.field.levels import Layer, Level, axis_of
from argomle.files import write_text
from argomle.products.pieces import COMPRESSED, Piece
from argomle.products.provenance import TIME_UNITS

MODELS = ("fitted", "reference", "mean")
SCHEMES = ("loo", "lofo", "holdout", "folds")
SCORES = {
    "residual": "anomaly less its prediction",
    "log_score": "minus the log of the predictive density",
    "pit": "predictive probability of a lower value",
}
_COLUMNS: dict[str, tuple[str, dict[str, Any]]] = {
    "variable": ("i2", {"long_name": "place of the variable in argomle_variables"}),
    "pres": ("f8", {"long_name": "pressure", "units": "dbar"}),
    "layer_top": ("f8", {"long_name": "pressure at the top of the layer", "units": "dbar"}),
    "layer_bottom": ("f8", {"long_name": "pressure at the bottom of the layer", "units": "dbar"}),
    "scheme": (
        "i1",
        {"long_name": "scheme", "flag_values": np.arange(len(SCHEMES), dtype="i1"), "flag_meanings": " ".join(SCHEMES)},
    ),
    "time": ("f8", {"standard_name": "time", "units": TIME_UNITS, "units_metadata": "leap_seconds: none"}),
    "lat": ("f8", {"standard_name": "latitude", "units": "degrees_north"}),
    "lon": ("f8", {"standard_name": "longitude", "units": "degrees_east"}),
    "float_id": ("f8", {"long_name": "float identifier, or a number that stands for it; -1 if there is none"}),
    "anomaly": ("f8", {"long_name": "anomaly, in the variable's units"}),
}
_COLUMNS |= {
    f"{model}_{score}": ("f8", {"long_name": f"{model}: {text}"}) for model in MODELS for score, text in SCORES.items()
}
_CHUNK = (32768,)

Row = dict[str, Any]


def summarise(variable: str, level: Level, scheme: str, scores: np.ndarray) -> list[Row]:
    """A row for each model, from `scores` (model, score, observation)."""
    where = {"pres": None, "layer": list(level)} if isinstance(level, Layer) else {"pres": level}
    return [
        {"variable": variable, **where, "scheme": scheme, "model": model, "n": len(residual)}
        | {"rmse": float(np.sqrt(np.mean(residual**2))), "median_abs_error": float(np.median(np.abs(residual)))}
        | {"log_score": float(log_score.mean())}
        | {f"coverage_{level}": float(np.mean(np.abs(pit - 0.5) <= level / 200)) for level in (68, 95, 99)}
        for model, (residual, log_score, pit) in zip(MODELS, scores, strict=True)
    ]


def write_rows(path: Path, rows: list[Row]) -> None:
    write_text(path, json.dumps(rows, indent=1) + "\n")


def table(rows: list[Row]) -> list[str]:
    cells = [["variable", "pres", "scheme", "model", "n", "RMSE", "median |e|", "log score", "68%", "95%", "99%"]]
    for row in rows:
        where = "–".join(f"{pres:g}" for pres in row.get("layer", [row["pres"]]) if pres is not None)
        cells.append([row["variable"], where, row["scheme"], row["model"]])
        cells[-1] += [
            f"{row['n']:,}",
            f"{row['rmse']:.4g}",
            f"{row['median_abs_error']:.4g}",
            f"{row['log_score']:.3f}",
        ]
        cells[-1] += [f"{row[f'coverage_{level}']:.1%}" for level in (68, 95, 99)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(f"{text:{'<' if i < 4 else '>'}{widths[i]}}" for i, text in enumerate(line)) for line in cells]


def create_results(path: Path, levels: Sequence[Level], attributes: Mapping[str, Any]) -> list[str]:
    """validation.nc, which has a row for each observation in each scheme, with no rows yet. Returns its columns."""
    absent = {"pres", "layer"} - {axis_of(level) for level in levels}
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(dict(attributes))
        file.createDimension("row", None)
        for name, (dtype, described) in _COLUMNS.items():
            if name.partition("_")[0] not in absent:
                file.createVariable(name, dtype, ("row",), chunksizes=_CHUNK, **COMPRESSED).setncatts(described)
        return list(file.variables)


def result_pieces(
    first: int, variable: int, level: Level, scheme: str, columns: Mapping[str, Any], scores: np.ndarray
) -> Iterator[Piece]:
    """The rows of one level and scheme, from row `first` on."""
    pres, (top, bottom) = (None, level) if isinstance(level, Layer) else (level, (np.nan, np.nan))
    where = {"pres": np.nan if pres is None else pres, "layer_top": top, "layer_bottom": bottom}
    columns = {**columns, **where, "variable": variable, "scheme": SCHEMES.index(scheme)}
    names = [f"{model}_{score}" for model in MODELS for score in SCORES]
    for name, values in {**columns, **dict(zip(names, scores.reshape(len(names), -1), strict=True))}.items():
        yield Piece(name, (first,), np.broadcast_to(np.asarray(values, _COLUMNS[name][0]), scores.shape[-1]), _CHUNK)
