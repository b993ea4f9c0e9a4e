"""Where land is: from the GSHHG shoreline in roaring-landmask, or else from the GLOBE raster in global-land-mask.

The second is for the platforms on which the first has no wheel: Linux on ARM, and Intel Macs.
"""

import importlib.util
import zipfile
from pathlib import Path

import numpy as np

from argomle.errors import ArgomleError
from argomle.field.sphere import wrap

_ROWS_AT_ONCE = 240


def is_land(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Loading the mask takes over a second and up to 430 MB, so ask once, for all points together."""
    mask = _gshhg if importlib.util.find_spec("roaring_landmask") else _globe
    # The rasters have no row for the poles themselves.
    return mask(np.clip(lat, -89.99, 89.99).ravel(), wrap(lon).ravel()).reshape(np.shape(lat))


def _gshhg(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Cells of 1/240°."""
    from roaring_landmask import LandmaskProvider, RoaringMask

    return np.asarray(RoaringMask.new(LandmaskProvider.Gshhg).contains_many(lon, lat), dtype=bool)


def _globe(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Cells of 1/120°, from 90°N and 180°W. Importing the package would take 930 MB, so its file is read in bands."""
    package = importlib.util.find_spec("global_land_mask")
    if package is None or package.origin is None:
        raise ArgomleError("no land mask is installed: `pip install global-land-mask`.")
    land = np.zeros(len(lat), bool)
    path = Path(package.origin).with_name("globe_combined_mask_compressed.npz")
    with zipfile.ZipFile(path) as archive, archive.open("mask.npy") as file:
        np.lib.format.read_magic(file)
        (height, width), _, _ = np.lib.format.read_array_header_1_0(file)
        row, column = ((90 - lat) * (height / 180)).astype(int), ((lon + 180) * (width / 360)).astype(int) % width
        order = np.argsort(row)
        ends = np.searchsorted(row[order], np.arange(_ROWS_AT_ONCE, row.max(initial=0) + 1, _ROWS_AT_ONCE))
        for points in np.split(order, ends):
            sea = np.frombuffer(file.read(_ROWS_AT_ONCE * width), bool).reshape(-1, width)
            land[points] = ~sea[row[points] % _ROWS_AT_ONCE, column[points]]
    return land
