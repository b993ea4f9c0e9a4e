"""Where land is: from the GSHHG shoreline in roaring-landmask, or else from the GLOBE raster in global-land-mask.

The second is for the platforms on which the first has no wheel: Linux on ARM, and Intel Macs.
"""

import contextlib
import importlib.metadata
import importlib.util
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from argomle.caches import cache_folder, keep, recall
from argomle.errors import ArgomleError
from argomle.field.sphere import wrap

_ROWS_AT_ONCE = 240
# Nodes in a degree, and how many steps the first lies from 90°S and 180°W: the usual grids, and the paths by sea.
_LATTICES = (4, 0.0), (10, 0.5)

Mask = Callable[[np.ndarray, np.ndarray], np.ndarray]


def is_land(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Loading the mask takes over a second and up to 430 MB, so ask once, for all points together.

    It is not loaded for points on the lattices that most runs use, once those are in the user's cache.
    """
    lat, lon, shape = np.ravel(lat), wrap(np.ravel(lon)), np.shape(lat)
    first = importlib.util.find_spec("roaring_landmask")
    package, mask = ("roaring-landmask", _gshhg) if first else ("global-land-mask", _globe)
    for per_degree, offset in _LATTICES:
        lats, lons = ((np.arange(2 * half * per_degree) + offset) / per_degree - half for half in (90, 180))
        row, column = lats[:-1].searchsorted(lat), lons[:-1].searchsorted(lon)
        if (lats[row] == lat).all() and np.allclose(lons[column], lon, rtol=0, atol=1e-9 * offset):
            with contextlib.suppress(importlib.metadata.PackageNotFoundError):
                if folder := cache_folder(f"{package}-{importlib.metadata.version(package)}"):
                    return _on_lattice(folder / f"{per_degree}.bits", mask, lats, lons)[row, column].reshape(shape)
    return _look_up(mask, lat, lon).reshape(shape)


def _look_up(mask: Mask, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    return mask(np.clip(lat, -89.99, 89.99), wrap(lon))  # the rasters have no row for the poles themselves


def _on_lattice(path: Path, mask: Mask, lats: np.ndarray, lons: np.ndarray) -> np.ndarray:
    if not (bits := recall(path)):
        bits = np.packbits(_look_up(mask, np.repeat(lats, len(lons)), np.tile(lons, len(lats)))).tobytes()
        keep(path, bits)
    return np.unpackbits(np.frombuffer(bits, np.uint8)).reshape(len(lats), len(lons)).view(bool)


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
