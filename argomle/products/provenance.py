"""What every NetCDF file records about its own making, and how it describes its coordinates."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from argomle import __version__
from argomle.errors import InputError

FORMAT = 3
# A file has the lowest format that holds it, so that earlier releases read what they can. These need format 2.
_NEW_IN_FORMAT_2 = {
    "input": ("layers",),
    "grid": ("bathymetry",),
    "window": ("grow_to", "by_sea"),
    "mean": ("joint",),
    "model": ("prior", "calibrate"),
    "validate": ("folds",),
}
TIME_UNITS = "days since 1950-01-01 00:00:00"
COORDINATES = {
    "time": {"standard_name": "time", "long_name": "time", "units": TIME_UNITS}
    | {"calendar": "standard", "units_metadata": "leap_seconds: none"},
    "lat": {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"},
    "pres": {"standard_name": "sea_water_pressure", "long_name": "pressure", "units": "dbar"}
    | {"positive": "down", "axis": "Z"},
}


def _format_for(configuration: Mapping[str, Any]) -> int:
    transforms = configuration.get("model", {}).get("transform") or {}
    if configuration.get("estimator") == "pooled" or configuration.get("fitted") or "log" in transforms.values():
        return 3
    uses = (configuration.get(section, {}).get(key) for section, keys in _NEW_IN_FORMAT_2.items() for key in keys)
    return 2 if any(uses) else 1


def provenance(title: str, configuration: Mapping[str, Any]) -> dict[str, Any]:
    """Global attributes. They hold no clock time, so that equal runs write equal files."""
    return {
        "Conventions": "CF-1.11",
        "title": title,
        "source": f"argomle {__version__}",
        "history": f"written by argomle {__version__}",
        "argomle_format": np.int32(_format_for(configuration)),
        "argomle_version": __version__,
        "argomle_config": json.dumps(configuration, sort_keys=True),
    }


def check_format(path: Path, found: int) -> None:
    if found > FORMAT:
        raise InputError(f"{path} is in format {found}, and this argomle reads up to {FORMAT}. Upgrade argomle.")
