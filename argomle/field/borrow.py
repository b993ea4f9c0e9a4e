"""Filling a cell from its neighbours."""

import numpy as np
from scipy.spatial import KDTree

from argomle.field.seaways import Seaways
from argomle.field.sphere import chord, unit_vectors

NEIGHBOURS = 8


def borrow(
    lat: np.ndarray,
    lon: np.ndarray,
    values: np.ndarray,
    sound: np.ndarray,
    wanted: np.ndarray,
    km: float,
    sea: Seaways | None = None,
) -> np.ndarray:
    """`values` (k, …) where `sound`; where `wanted`, the median of the nearest sound cells within `km`; else NaN."""
    result = np.where(sound, values, np.nan)
    if sound.any() and wanted.any():
        tree = KDTree(unit_vectors(lat[sound], lon[sound]))
        distances, nearest = tree.query(
            unit_vectors(lat[wanted], lon[wanted]), NEIGHBOURS, distance_upper_bound=chord(km)
        )
        if sea is not None:
            for row, centre in enumerate(zip(lat[wanted], lon[wanted], strict=True)):
                own = nearest[row, np.isfinite(distances[row])]
                cut_off = np.flatnonzero(np.isinf(sea.distances(*centre, lat[sound][own], lon[sound][own], km)))
                distances[row, cut_off], nearest[row, cut_off] = np.inf, sound.sum()
        reached, lenders = (
            np.isfinite(distances).any(axis=1),
            np.pad(values[:, sound], ((0, 0), (0, 1)), constant_values=np.nan),
        )
        borrowed = np.full((len(values), len(reached)), np.nan)
        borrowed[:, reached] = np.nanmedian(lenders[:, nearest[reached]], axis=-1)
        result[:, wanted] = borrowed
    return result
