"""Curves through a profile's samples that are better than straight lines, for many profiles at once."""

from collections.abc import Callable
from typing import NamedTuple

import gsw
import numpy as np

_LEAST_SAMPLES = 4  # gsw.sa_ct_interp needs these
_LEAST_STEP_DBAR = 0.005  # it rounds pressures to 0.001 dbar, and goes wrong if two are then equal
_PROFILES_AT_ONCE = 256  # a call costs several times what a profile does
_BELOW_ALL_DBAR = 20_000.0  # pads the rows of pressures, which have to rise
_REACH = np.arange(-2, 4)  # the samples that bear on the curve after sample 0, and one to spare on each side


class Between(NamedTuple):
    """Pressures, each between two neighbouring samples of a profile."""

    profile: np.ndarray
    above: np.ndarray  # the pressure of the upper sample
    below: np.ndarray
    pres: np.ndarray


# A variable's values there, with NaN where it has nothing better than the variable's own pchip.
JointCurve = Callable[[Between], np.ndarray]


def curve_at(
    owner: np.ndarray, pres: np.ndarray, values: np.ndarray, upper: np.ndarray, at: np.ndarray, joint: JointCurve | None
) -> np.ndarray:
    """At the pressures `at`, each between the sample `upper` and the next. `at` may have a leading axis.

    Samples are in order of owner and pressure. The curve is Fritsch and Butland's shape-preserving cubic, as in
    SciPy's PchipInterpolator, unless `joint` has a value.
    """
    top, bottom, first, last = (array[upper + k].astype(float) for array in (pres, values) for k in (0, 1))
    width = bottom - top
    with np.errstate(all="ignore"):
        slope = (last - first) / width
        width_above, slope_above = _stretch(owner, pres, values, upper - 1, owner[upper])
        width_below, slope_below = _stretch(owner, pres, values, upper + 1, owner[upper])
        at_top = _tangent(width, slope, width_above, slope_above, width_below, slope_below)
        at_bottom = _tangent(width, slope, width_below, slope_below, width_above, slope_above)
        part = (at - top) / width
        bend = part * (1 - part) * ((at_top - slope) * (1 - part) - (at_bottom - slope) * part)
        cubic = first + width * (slope * part + bend)
    if joint is None:
        return cubic
    better = joint(Between(*(x.ravel() for x in np.broadcast_arrays(owner[upper], top, bottom, at)))).reshape(at.shape)
    return np.where(np.isfinite(better), better, cubic)


def _stretch(
    owner: np.ndarray, pres: np.ndarray, values: np.ndarray, upper: np.ndarray, profile: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The width and the slope from a sample to the next. The width is NaN unless both are the profile's."""
    start = np.maximum(upper, 0)
    end = np.minimum(upper + 1, len(pres) - 1)
    exists = (end > start) & (owner[start] == profile) & (owner[end] == profile)
    width = np.where(exists, pres[end].astype(float) - pres[start], np.nan)
    return width, (values[end].astype(float) - values[start]) / width


def _tangent(
    width: np.ndarray,
    slope: np.ndarray,
    near_width: np.ndarray,
    near_slope: np.ndarray,
    far_width: np.ndarray,
    far_slope: np.ndarray,
) -> np.ndarray:
    """At one end of a stretch. The `near` stretch lies beyond that end, and the `far` one beyond the other."""
    weight = 2 * near_width + width
    near_weight = near_width + 2 * width
    inner = np.where(slope * near_slope > 0, (weight + near_weight) / (weight / slope + near_weight / near_slope), 0)
    outer = ((2 * width + far_width) * slope - width * far_slope) / (width + far_width)
    overshoots = (np.sign(slope) != np.sign(far_slope)) & (np.abs(outer) > 3 * np.abs(slope))
    outer = np.where(np.sign(outer) != np.sign(slope), 0, np.where(overshoots, 3 * slope, outer))
    return np.where(np.isnan(near_width), np.where(np.isnan(far_width), slope, outer), inner)


class SaCtCurves:
    """Absolute Salinity and Conservative Temperature by gsw.sa_ct_interp (Barker and McDougall 2020).

    `owner` and `pres` are those of the samples that have both, in order. `sa_ct` gives the two at some of them.
    """

    def __init__(
        self, owner: np.ndarray, pres: np.ndarray, sa_ct: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    ) -> None:
        self._samples = owner + 1j * pres  # complex numbers sort by real part, then imaginary
        self._sa_ct = sa_ct
        self._known = np.empty(0, complex)
        self._values = np.empty((2, 0))

    def at(self, between: Between) -> np.ndarray:
        """(2, point), with NaN unless its own samples on either side are those of `between`."""
        values = np.full((2, len(between.pres)), np.nan)
        if len(self._samples) < _LEAST_SAMPLES:
            return values
        upper = np.searchsorted(self._samples, between.profile + 1j * between.above).clip(0, len(self._samples) - 2)
        same = self._samples[upper] == between.profile + 1j * between.above
        same &= self._samples[upper + 1] == between.profile + 1j * between.below
        points = (between.profile + 1j * between.pres)[same]
        if len(new := np.setdiff1d(points, self._known)):
            known = np.concatenate([self._known, new])
            order = np.argsort(known)
            self._known = known[order]
            self._values = np.hstack([self._values, self._interpolate(new)])[:, order]
        values[:, same] = self._values[:, np.searchsorted(self._known, points)]
        return values

    def _interpolate(self, points: np.ndarray) -> np.ndarray:
        """The curve is local, so only the samples near the points are needed."""
        upper = np.searchsorted(self._samples, points, "right") - 1
        near = (upper[:, None] + _REACH).clip(0, len(self._samples) - 1)
        is_needed = np.zeros(len(self._samples), bool)
        is_needed[near[self._samples.real[near] == points.real[:, None]]] = True
        rows = np.flatnonzero(is_needed)
        sa, ct = self._sa_ct(rows)
        owner = self._samples.real[rows]
        pres = self._samples.imag[rows]
        unfit = ~((sa > 0) & (sa < 50) & (ct > -3) & (ct < 45))  # no sea water: anomalies, perhaps
        unfit[1:] |= (np.diff(pres) < _LEAST_STEP_DBAR) & (np.diff(owner) == 0)
        counts = np.bincount(owner.astype(int), minlength=int(points.real[-1]) + 1)
        counts[owner[unfit].astype(int)] = 0
        profiles = np.flatnonzero(counts >= _LEAST_SAMPLES)
        values = np.full((2, len(points)), np.nan)
        for start in range(0, len(profiles), _PROFILES_AT_ONCE):
            some = profiles[start : start + _PROFILES_AT_ONCE]
            given, given_at = _as_rows(owner, some)
            wanted, wanted_at = _as_rows(points.real, some)
            table = np.full((3, len(some), given_at[1].max() + 1), np.nan)
            table[:, *given_at] = sa[given], ct[given], pres[given]
            targets = np.tile(_BELOW_ALL_DBAR + np.arange(wanted_at[1].max() + 1), (len(some), 1))
            targets[wanted_at] = points.imag[wanted]
            values[:, wanted] = np.array(gsw.sa_ct_interp(*table, targets, axis=1))[:, *wanted_at]
        return values


def _as_rows(owner: np.ndarray, profiles: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Which entries belong to some profiles, and their places in a table with a row for each. Both are in order."""
    entries = np.arange(np.searchsorted(owner, profiles[0]), np.searchsorted(owner, profiles[-1], "right"))
    entries = entries[np.isin(owner[entries], profiles)]
    row = np.searchsorted(profiles, owner[entries])
    return entries, (row, entries - np.searchsorted(owner, profiles)[row])
