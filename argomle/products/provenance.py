"""What every NetCDF file records about its own making, and how it describes its coordinates."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from argomle import __version__
from argomle.errors import InputError

FORMAT = 2
# A file is in format 2 if its run uses one of these, and otherwise in format 1, which earlier releases read too.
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


def provenance(title: str, configuration: Mapping[str, Any]) -> dict[str, Any]:
    """Global attributes. They hold no clock time, so that equal runs write equal files."""
    is_new = any(configuration.get(section, {}).get(key) for section, keys in _NEW_IN_FORMAT_2.items() for key in keys)
    return {
        "Conventions": "CF-1.11",
        "title": title,
        "source": f"argomle {__version__}",
        "history": f"written by argomle {__version__}",
        "argomle_format": np.int32(FORMAT if is_new else 1),
        "argomle_version": __version__,
        "argomle_config": json.dumps(configuration, sort_keys=True),
    }


def check_format(path: Path, found: int) -> None:
    if found > FORMAT:
        raise InputError(f"{path} is in format {found}, and this argomle reads up to {FORMAT}. Upgrade argomle.")
