"""Bringing profiles to pressure levels."""

import numpy as np

from argomle.argo.curves import JointCurve, curve_at
from argomle.argo.profiles import differs

ON_LEVEL = 2e-7  # relative: a level such as 10.1 dbar has no exact single-precision form


def widest_gaps(levels: np.ndarray, fixed: float | None) -> np.ndarray:
    """The widest gap between samples, in dbar, that may be bridged at each level."""
    return np.minimum(200.0, 25.0 + levels / 4) if fixed is None else np.full(len(levels), fixed)


def pressure_at_depth(metres: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Decibars in a standard ocean (Saunders 1981, J. Phys. Oceanogr. 11:573)."""
    c = 1 - (5.92 + 5.25 * np.sin(np.radians(lat)) ** 2) * 1e-3
    with np.errstate(invalid="ignore"):
        return (c - np.sqrt(c * c - 8.84e-6 * metres)) / 4.42e-6


def in_order(owner: np.ndarray, pres: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each profile's samples by rising pressure, with the first of equal pressures."""
    if not ((pres[1:] <= pres[:-1]) & (owner[1:] == owner[:-1])).any():
        return owner, pres, values
    order = np.argsort(owner + 1j * pres, kind="stable")  # complex numbers sort by real part, then imaginary
    order = order[differs([owner[order], pres[order]])]
    return owner[order], pres[order], values[order]


def to_levels(
    owner: np.ndarray,
    pres: np.ndarray,
    values: np.ndarray,
    count: int,
    levels: np.ndarray,
    gaps: np.ndarray,
    method: str = "linear",
    surface: float | None = None,
    joint: JointCurve | None = None,
) -> np.ndarray:
    """The (level, profile) values of `count` profiles, or NaN, from good samples ordered by `owner`.

    A first sample at `surface` dbar or less stands for the levels above it.
    """
    if not len(pres):
        return np.full((len(levels), count), np.nan)
    owner, pres, values = in_order(owner, pres, values)
    bounds = np.searchsorted(owner, np.arange(count + 1))
    level = levels[:, None]
    deeper = first_at_or_below(pres, bounds, level * (1 - ON_LEVEL))
    has_deeper, has_shallower = deeper < bounds[1:], deeper > bounds[:-1]
    above, below = np.maximum(deeper - 1, 0), np.minimum(deeper, len(pres) - 1)
    p0, p1, v0, v1 = (array[index].astype(float) for array in (pres, values) for index in (above, below))
    on_level = has_deeper & (p1 <= level * (1 + ON_LEVEL))
    if surface:
        on_level |= has_deeper & ~has_shallower & (p1 <= surface * (1 + ON_LEVEL))
    bridged = has_deeper & has_shallower & ~on_level & ((p1 - p0).round(3) <= gaps[:, None])
    with np.errstate(all="ignore"):
        result = np.where(on_level, v1, np.where(bridged, v0 + (v1 - v0) * ((level - p0) / (p1 - p0)), np.nan))
    if method != "linear":
        result[bridged] = curve_at(owner, pres, values, above[bridged], levels[np.nonzero(bridged)[0]], joint)
    result[np.isinf(result)] = np.nan
    return result


def neighbours(
    owner: np.ndarray, pres: np.ndarray, rows: np.ndarray, count: int, levels: np.ndarray, reach: int = 1
) -> np.ndarray:
    """Those of `rows` that interpolation to the levels looks at: `reach` on each side of each level."""
    if not len(rows):
        return rows
    owner, pres, rows = in_order(owner, pres, rows)
    deeper = first_at_or_below(pres, np.searchsorted(owner, np.arange(count + 1)), levels[:, None] * (1 - ON_LEVEL))
    is_needed = np.zeros(len(rows), bool)
    for shift in range(-reach, reach):
        is_needed[np.clip(deeper + shift, 0, len(rows) - 1)] = True
    return rows[is_needed]


def first_at_or_below(pres: np.ndarray, bounds: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Bisect every profile for every level at once."""
    low = np.repeat(bounds[None, :-1], len(level), axis=0)
    for bit in reversed(range(int(np.diff(bounds).max()).bit_length())):
        probe = low + (1 << bit)
        low = np.where((probe <= bounds[1:]) & (pres.take(probe - 1, mode="clip") < level), probe, low)
    return low
