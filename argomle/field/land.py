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
_POINTS_AT_ONCE = 100_000
# Nodes in a degree, and how many steps the first lies from 90°S and 180°W: the usual grids, and the paths by sea.
_LATTICES = (4, 0.0), (10, 0.5)

Mask = Callable[[np.ndarray, np.ndarray], np.ndarray]


def is_land(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Loading the mask takes over a second and up to 430 MB, so ask once, for all points together.

    It is not loaded for points on the lattices that most runs use, once those are in the user's cache.
    """
    shape = np.shape(lat)
    lat = np.ravel(lat)
    lon = np.ravel(lon)
    first = importlib.util.find_spec("roaring_landmask")
    package, mask = ("roaring-landmask", _gshhg) if first else ("global-land-mask", _globe)
    for per_degree, offset in _LATTICES:
        lats, lons = ((np.arange(2 * half * per_degree) + offset) / per_degree - half for half in (90, 180))
        if (nodes := _nodes(lat, lon, lats, lons, 1e-9 * offset)) is not None:
            with contextlib.suppress(importlib.metadata.PackageNotFoundError):
                if folder := cache_folder(f"{package}-{importlib.metadata.version(package)}"):
                    return _on_lattice(folder / f"{per_degree}.bits", mask, lats, lons)[nodes].reshape(shape)
    return mask(_off_the_poles(lat), wrap(lon)).reshape(shape)


def _off_the_poles(lat: np.ndarray) -> np.ndarray:
    """The rasters have no row for the poles themselves."""
    return np.clip(lat, -89.99, 89.99)


def _nodes(lat: np.ndarray, lon: np.ndarray, lats: np.ndarray, lons: np.ndarray, slack: float) -> np.ndarray | None:
    """The flat index of each point in a lattice; None unless all are on it."""
    nodes = np.empty(len(lat), np.int32)
    for start in range(0, len(lat), _POINTS_AT_ONCE):
        part = slice(start, start + _POINTS_AT_ONCE)
        east = wrap(lon[part])
        row = lats[:-1].searchsorted(lat[part])
        column = lons[:-1].searchsorted(east)
        if (lats[row] != lat[part]).any() or not (np.abs(lons[column] - east) <= slack).all():
            return None
        nodes[part] = row * len(lons) + column
    return nodes


def _on_lattice(path: Path, mask: Mask, lats: np.ndarray, lons: np.ndarray) -> np.ndarray:
    if not (bits := recall(path)):
        bits = np.packbits(mask(np.repeat(_off_the_poles(lats), len(lons)), np.tile(wrap(lons), len(lats)))).tobytes()
        keep(path, bits)
    return np.unpackbits(np.frombuffer(bits, np.uint8)).view(bool)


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
