"""Local space-time Gaussian-process covariances and maps from Argo floats.

The names in `__all__`, here and in `argomle.gp` and `argomle.series`, are public and keep working in later releases.
"""

import os
from typing import TYPE_CHECKING

from argomle.errors import ArgomleError, InputError, Stopped
from argomle.lazy import exports

if TYPE_CHECKING:
    from argomle.api import fit_window, run
    from argomle.config import load_config

__version__ = "0.1.0"
__all__ = ["ArgomleError", "InputError", "Stopped", "fit_window", "load_config", "run"]
__getattr__, __dir__ = exports(__name__, api=["fit_window", "run"], config=["load_config"], gp=[], series=[])

# Shared file systems often refuse HDF5's locks, and the variable counts only before netCDF4 is imported.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
