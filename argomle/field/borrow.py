"""Filling a cell from its neighbours."""

import numpy as np
from scipy.spatial import KDTree

from argomle.field.sphere import chord, unit_vectors

NEIGHBOURS = 8


def borrow(
    lat: np.ndarray, lon: np.ndarray, values: np.ndarray, sound: np.ndarray, wanted: np.ndarray, km: float
) -> np.ndarray:
    """`values` (k, …) where `sound`; where `wanted`, the median of the nearest sound cells within `km`; else NaN."""
    result = np.where(sound, values, np.nan)
    if sound.any() and wanted.any():
        tree = KDTree(unit_vectors(lat[sound], lon[sound]))
        distances, nearest = tree.query(
            unit_vectors(lat[wanted], lon[wanted]), NEIGHBOURS, distance_upper_bound=chord(km)
        )
        reached, lenders = (
            np.isfinite(distances[:, 0]),
            np.pad(values[:, sound], ((0, 0), (0, 1)), constant_values=np.nan),
        )
        borrowed = np.full((len(values), len(reached)), np.nan)
        borrowed[:, reached] = np.nanmedian(lenders[:, nearest[reached]], axis=-1)
        result[:, wanted] = borrowed
    return result
