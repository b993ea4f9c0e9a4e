"""Local space-time Gaussian-process covariances and maps from Argo floats."""

import os

__version__ = "0.1.0"

# Shared file systems often refuse HDF5's locks, and the variable counts only before netCDF4 is imported.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
