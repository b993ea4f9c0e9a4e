"""Integrals and crossings down many columns at once. Arrays are (..., level, lat, lon), and pressures rise."""

from collections.abc import Iterator

import gsw
import numpy as np
from scipy.interpolate import PchipInterpolator

from argomle.argo.derived import PASCALS_PER_DBAR
from argomle.field.levels import Layer

LEVEL = -3  # the axis
_BATCH = 1024  # columns at a time, which then stay in the processor's cache
_THIN = 110.0  # dbar: three Gaussian nodes integrate an interval up to this, and a thicker one gets six


def layer_weights(pres: np.ndarray, layer: Layer) -> np.ndarray:
    """In dbar: they integrate a profile that is linear between its levels, and constant above the first."""
    edges = np.unique(np.clip([*pres, *layer], *layer))
    at_edges = np.array([np.interp(edges, pres, unit) for unit in np.eye(len(pres))])
    return (at_edges[:, 1:] + at_edges[:, :-1]) / 2 @ np.diff(edges)


def weighted_sum(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over levels. It is missing only where a level that counts is."""
    counted = np.flatnonzero(weights)
    return np.einsum("l,...lij->...ij", weights[counted], values.take(counted, axis=LEVEL))


class Crossing:
    """Where each column first passes from under a value to at least that value, going down, linearly."""

    def __init__(self, field: np.ndarray, value: float) -> None:
        upper = field[..., :-1, :, :]
        lower = field[..., 1:, :, :]
        passes = (upper <= value) & (lower >= value) & (lower > upper)
        self.level = passes.argmax(axis=LEVEL, keepdims=True)
        above, below = self._either_side(field)
        with np.errstate(all="ignore"):
            self.share = np.where(passes.any(axis=LEVEL, keepdims=True), (value - above) / (below - above), np.nan)

    def _either_side(self, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        field = np.broadcast_to(field, (*self.level.shape[:LEVEL], field.shape[LEVEL], *self.level.shape[-2:]))
        return np.take_along_axis(field, self.level, LEVEL), np.take_along_axis(field, self.level + 1, LEVEL)

    def of(self, field: np.ndarray) -> np.ndarray:
        """Another field there, with an axis of length 1 for the level. NaN where the value is not passed."""
        above, below = self._either_side(field)
        return above + self.share * (below - above)


def dynamic_height(sa: np.ndarray, ct: np.ndarray, pres: np.ndarray, reference: float) -> np.ndarray:
    """As `gsw.geo_strf_dyn_height`, in m² s⁻²: SA and CT are PCHIP curves through the levels that a column has.

    gsw sums each column over steps of 1 dbar. Gaussian quadrature gives the same from a tenth of the points.
    """
    by_level = np.moveaxis(sa, LEVEL, 0)
    sa = by_level.reshape(len(pres), -1)
    ct = np.moveaxis(ct, LEVEL, 0).reshape(len(pres), -1)
    height = np.full(sa.shape, np.nan)
    for levels, columns in _with_the_same_levels(np.isfinite(sa) & np.isfinite(ct)):
        if len(levels) < 2 or pres[levels[-1]] < reference:
            continue
        if pres[levels[0]] > max(reference, pres[0]):  # only the first level stands for the water above it
            continue
        for start in range(0, len(columns), _BATCH):
            cells = np.ix_(levels, columns[start : start + _BATCH])
            height[cells] = _height_of_whole_columns(np.stack([sa[cells], ct[cells]], axis=1), pres[levels], reference)
    return np.moveaxis(height.reshape(by_level.shape), 0, LEVEL)


def _with_the_same_levels(mapped: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each set of levels that occurs in the (level, column) array, with the columns that have it."""
    packed = np.ascontiguousarray(np.packbits(mapped, axis=0).T)
    _, pattern = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)
    order = np.argsort(pattern, kind="stable")
    for columns in np.split(order, np.flatnonzero(np.diff(pattern[order])) + 1):
        yield np.flatnonzero(mapped[:, columns[0]]), columns


def _height_of_whole_columns(sa_and_ct: np.ndarray, pres: np.ndarray, reference: float) -> np.ndarray:
    """From (level, 2, column) to (level, column)."""
    if reference < pres[0]:
        curves = PchipInterpolator(np.r_[reference, pres], np.concatenate([sa_and_ct[:1], sa_and_ct]))
    else:
        curves = PchipInterpolator(pres, sa_and_ct)
    edges = np.union1d(pres, [reference])
    thickness = np.diff(edges)
    from_top = np.zeros((len(edges), sa_and_ct.shape[2]))
    for count, intervals in ((3, np.flatnonzero(thickness <= _THIN)), (6, np.flatnonzero(thickness > _THIN))):
        half = thickness[intervals] / 2
        for node, weight in zip(*np.polynomial.legendre.leggauss(count), strict=True):
            at = edges[intervals] + half * (1 + node)
            water = curves(at)
            anomaly = gsw.specvol_anom_standard(water[:, 0], water[:, 1], at[:, None])
            from_top[intervals + 1] += (weight * half * PASCALS_PER_DBAR)[:, None] * anomaly
    from_top = from_top.cumsum(axis=0)
    return from_top[np.searchsorted(edges, reference)] - from_top[np.searchsorted(edges, pres)]
