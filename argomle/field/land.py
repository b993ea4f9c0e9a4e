"""Where land is, from the GSHHG shoreline that ships inside roaring-landmask."""

import numpy as np

from argomle.field.sphere import wrap


def is_land(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Loading the mask takes over a second and 430 MB, so ask once, for all points together."""
    from roaring_landmask import LandmaskProvider, RoaringMask

    # The raster has cells of 1/240°, and no row for the poles themselves.
    found = RoaringMask.new(LandmaskProvider.Gshhg).contains_many(
        wrap(lon).ravel(), np.clip(lat, -89.99, 89.99).ravel()
    )
    return np.asarray(found, dtype=bool).reshape(np.shape(lat))
