"""Writing trends.nc."""

import json
from collections.abc import Mapping
from enum import IntEnum
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from argomle.files import atomic
from argomle.products import units
from argomle.products.conventions import FILL, linked_to_errors
from argomle.products.gridfile import name_bounds_as_coordinates
from argomle.products.maps_file import Layout
from argomle.products.provenance import provenance

NO_FLAG = -1


class Status(IntEnum):
    OK = 0
    NO_SCATTER = 1
    NOT_CONVERGED = 2
    TOO_SHORT = 3
    NO_DATA = 4
    FAILED = 5


def _describe(field: str, source: Mapping[str, Any], name: str, step_days: float, method: str) -> dict[str, Any]:
    """The attributes of one result of a fit."""
    what, difference, rate = source.get("long_name", name), units.difference(source), units.per_decade(source)
    flags = {
        "flag_values": np.arange(len(Status), dtype="i1"),
        "flag_meanings": " ".join(s.name.lower() for s in Status),
    }
    verdict = {"flag_values": np.arange(2, dtype="i1"), "flag_meanings": "not_significant significant"}
    step = {"units": "1", "step_days": step_days}
    descriptions: dict[str, tuple[str, dict[str, Any]]] = {
        "trend": (f"trend of {what} per decade", rate),
        "trend_se": (f"standard error of the trend of {what} per decade", rate | {"comment": method}),
        "trend_mapping_se": (f"part of the standard error of the trend of {what} that comes from mapping", rate),
        "p_value": (f"two-sided p-value of the trend of {what}", {"units": "1"}),
        "trend_ci95": (f"half-width of the 95% interval of the trend of {what} per decade", rate),
        "significant": (f"whether the 95% interval of the trend of {what} excludes zero", verdict),
        "significant_fdr": (f"whether the trend of {what} is significant at the map's false discovery rate", verdict),
        "status": (f"outcome of the fit of the trend of {what}", flags),
        "noise_sigma": (f"scale of the residuals of {what}", difference),
        "noise_rho": (f"autoregressive coefficient of the residuals of {what} over one step", step),
        "noise_phi": (f"moving-average coefficient of the residuals of {what} over one step", step),
        "noise_nu": (f"degrees of freedom of the residuals of {what}", {"units": "1"}),
        "tau": (f"relaxation time of {what}, where the series determines it", {"units": "day"}),
        "series": (what, units.on_scale(source)),
        "fit": (f"trend model of {what}", units.on_scale(source)),
    }
    long_name, attributes = descriptions[field.removeprefix("regional_")]
    prefix = "area-weighted regional mean: " if field.startswith("regional_") else ""
    return {"long_name": prefix + long_name, **attributes}


def write_trends(
    path: Path,
    layout: Layout,
    results: Mapping[str, Mapping[str, np.ndarray]],
    step_days: float,
    configuration: Mapping[str, Any],
    methods: Mapping[str, str],
) -> None:
    """`results[variable][field]` is on (level, lat, lon), (time, level) or (level), even where the maps have no levels.

    `methods[variable]` says how its mapping error was found.
    """
    with atomic(path) as partial, netCDF4.Dataset(partial, "w") as file:
        file.setncatts(provenance("Trends of the mapped fields", configuration))
        if layout.keys:
            file.argomle_keys = json.dumps(layout.keys)
        file.argomle_variables = json.dumps(list(results))
        for name, (dimensions, values, attributes) in layout.coordinates.items():
            for dimension, length in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, length)
            stored = file.createVariable(name, values.dtype, dimensions)
            stored.setncatts(attributes)
            stored[:] = values
        name_bounds_as_coordinates(file)
        described = {
            f"{name}_{field}": _describe(field, layout.variables[name], name, step_days, methods[name])
            for name, fields in results.items()
            for field in fields
        }
        linked = linked_to_errors(described)
        for name, fields in results.items():
            for field, values in fields.items():
                level = layout.vertical[name]
                dimensions = {1: level, 2: ("time", *level), 3: (*level, "lat", "lon")}[values.ndim]
                is_flag = field.endswith(("status", "significant", "fdr"))
                kind = "i1" if is_flag else "f8"
                fill = NO_FLAG if is_flag else FILL
                stored = file.createVariable(
                    f"{name}_{field}",
                    kind,
                    dimensions,
                    zlib=bool(dimensions),
                    fill_value=False if field.endswith("status") else fill,
                )
                stored.setncatts(linked[stored.name])
                stored[...] = np.where(np.isnan(values), fill, values).reshape(stored.shape).astype(kind)
