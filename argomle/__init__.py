"""Local space-time Gaussian-process covariances and maps from Argo floats.

The names in `__all__`, here and in `gp`, `plot` and `series`, are public and keep working in later releases.
"""

import os
from typing import TYPE_CHECKING

from argomle.errors import ArgomleError, InputError, Stopped
from argomle.lazy import exports

if TYPE_CHECKING:
    from argomle.api import check_floats, derive, ingest, integrate, predict, report, run, trends, update, validate
    from argomle.api import map as map
    from argomle.config import load_config
    from argomle.mapper import Mapper
    from argomle.one_window import fit_window
    from argomle.profiles import read_profiles, simulate_profiles

__version__ = "0.2.0"
# `map` is public too. It is left out here so that `from argomle import *` does not hide Python's own.
__all__ = ["ArgomleError", "InputError", "Mapper", "Stopped", "fit_window", "load_config", "read_profiles"]
__all__ += [
    "check_floats",
    "derive",
    "ingest",
    "integrate",
    "predict",
    "report",
    "run",
    "simulate_profiles",
    "trends",
    "update",
    "validate",
]
__getattr__, __dir__ = exports(
    __name__,
    api=[
        "check_floats",
        "derive",
        "ingest",
        "integrate",
        "map",
        "predict",
        "report",
        "run",
        "trends",
        "update",
        "validate",
    ],
    config=["load_config"],
    mapper=["Mapper"],
    one_window=["fit_window"],
    profiles=["read_profiles", "simulate_profiles"],
    gp=[],
    plot=[],
    series=[],
)

# Shared file systems often refuse HDF5's locks, and the variable counts only before netCDF4 is imported.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
