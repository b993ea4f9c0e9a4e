"""Summing up a stretch of each profile: its integral over a layer, and the depth of its mixed layer."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from argomle.argo.curves import JointCurve, curve_at
from argomle.argo.levels import ON_LEVEL, first_at_or_below, to_levels, widest_gaps

SURFACE = 10.0  # dbar: a first sample no deeper than this stands for the water above it
_NARROW_DBAR = 3.0  # between samples as close as this, all curves have the same integral


class LeftOut(enum.IntEnum):
    """Why a profile has no value over a layer, or no mixed layer."""

    NO_GOOD_SAMPLES = 0
    DOES_NOT_SPAN_IT = 1
    GAP_TOO_WIDE = 2
    HAS_A_VALUE = 3


class Samples(NamedTuple):
    """The good samples of some profiles, each profile's by rising pressure."""

    owner: np.ndarray  # the profile of each sample
    pres: np.ndarray
    values: np.ndarray
    bounds: np.ndarray  # where each profile starts, and where the last ends
    joint: JointCurve | None = None  # the curve between them, under `sa_ct_interp`

    def at(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.pres.take(index, mode="clip"), self.values.take(index, mode="clip")

    def verdict(self, first: np.ndarray, last: np.ndarray, spans: np.ndarray, limit: float | None) -> np.ndarray:
        """For stretches from sample `first` to sample `last`. A gap may be as wide as is bridged at its lower end."""
        steps = np.diff(self.pres) - 5e-4  # single precision must not widen a gap
        wide = np.flatnonzero(steps > widest_gaps(np.zeros(1), limit))
        wide = wide[steps[wide] > widest_gaps(self.pres[wide + 1], limit)]
        gap = np.searchsorted(wide, first) < np.searchsorted(wide, last)
        found = np.where(spans, np.where(gap, LeftOut.GAP_TOO_WIDE, LeftOut.HAS_A_VALUE), LeftOut.DOES_NOT_SPAN_IT)
        return np.where(np.diff(self.bounds) > 0, found, LeftOut.NO_GOOD_SAMPLES)


def integrate(
    samples: Samples, layers: Sequence[tuple[float, float]], gap: float | None, method: str = "linear"
) -> tuple[np.ndarray, np.ndarray]:
    """The (layer, profile) integrals over pressure in dbar, NaN for a profile that is left out, and the verdicts."""
    _, pres, values, bounds, _ = samples
    starts, ends, (top, bottom) = bounds[:-1], bounds[1:], np.array(layers).T[:, :, None]
    first = np.maximum(first_at_or_below(pres, bounds, top * (1 + ON_LEVEL) + 1e-9) - 1, starts)
    last = first_at_or_below(pres, bounds, bottom * (1 - ON_LEVEL))
    spans = (samples.at(starts)[0] <= np.maximum(top * (1 + ON_LEVEL), SURFACE)) & (last < ends)
    verdict = samples.verdict(first, last, spans, gap)
    whole = verdict == LeftOut.HAS_A_VALUE

    def part(index: np.ndarray, edge: np.ndarray) -> np.ndarray:
        """From a sample down to an edge, which lies before the next sample or above the profile's first."""
        (p0, v0), (p1, v1) = samples.at(index), samples.at(index + 1)
        with np.errstate(all="ignore"):
            return (edge - p0) * (v0 + np.where(edge > p0 * (1 + ON_LEVEL), (v1 - v0) * (edge - p0) / (p1 - p0) / 2, 0))

    # Each stretch is summed by itself, so that a value does not depend on the other profiles of its file.
    steps = np.append(np.diff(pres) * (values[1:] + values[:-1]) / 2, 0.0)
    before_last = np.maximum(last - 1, first)
    total = np.full(whole.shape, np.nan)
    for layer, kept in enumerate(whole):
        stretches = np.column_stack([first[layer, kept], before_last[layer, kept]])
        total[layer, kept] = np.where(
            stretches[:, 1] > stretches[:, 0], np.add.reduceat(steps, stretches.ravel())[::2], 0
        )
    total += part(before_last, bottom) - part(first, top)
    if method != "linear":
        for layer, edges in enumerate(layers):
            total[layer] += _bulge(samples, *edges)
    return total, verdict


def _bulge(samples: Samples, top: float, bottom: float) -> np.ndarray:
    """What each profile's curve holds in a layer beyond its straight lines, by Gauss's rule on each stretch."""
    owner, pres, values, bounds, joint = samples
    stretches = np.flatnonzero((owner[1:] == owner[:-1]) & (pres[1:] > top) & (pres[:-1] < bottom))
    is_joint = (pres[stretches + 1] - pres[stretches] > _NARROW_DBAR) & (joint is not None)
    bulge = np.zeros(len(bounds) - 1)
    # Two points are exact for a cubic. The joint curve is a mean of cubics in the sample's number, not in pressure.
    for upper, points, curve in ((stretches[~is_joint], 2, None), (stretches[is_joint], 6, joint)):
        nodes, weights = np.polynomial.legendre.leggauss(points)
        start = np.maximum(pres[upper], top)
        half = (np.minimum(pres[upper + 1], bottom) - start) / 2
        at = start + half * (1 + nodes[:, None])
        slope = (values[upper + 1] - values[upper]) / (pres[upper + 1] - pres[upper])
        line = values[upper] + slope * (at - pres[upper])
        excess = curve_at(owner, pres, values, upper, at, curve) - line
        bulge += np.bincount(owner[upper], half * sum(weights[:, None] * excess), minlength=len(bulge))
    return bulge


def first_rise(samples: Samples, reference: float, rise: float, gap: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The pressure at which each profile first exceeds its value at `reference` dbar by `rise`, and the verdicts."""
    owner, pres, values, bounds, _ = samples
    at = np.array([reference])
    start = to_levels(owner, pres, values, len(bounds) - 1, at, np.array([np.inf]))[0]
    if reference < SURFACE:
        start = np.where((samples.at(bounds[:-1])[0] > reference), samples.at(bounds[:-1])[1], start)
    over = np.append(np.flatnonzero((pres > reference) & (values >= start[owner] + rise)), len(pres))
    last = over[np.searchsorted(over, bounds[:-1])]
    first = np.maximum(first_at_or_below(pres, bounds, at[:, None] * (1 + ON_LEVEL) + 1e-9)[0] - 1, bounds[:-1])
    spans = (last < bounds[1:]) & (samples.at(bounds[:-1])[0] <= max(reference, SURFACE))
    verdict = samples.verdict(first, last, spans, gap)
    (p0, v0), (p1, v1) = samples.at(last - 1), samples.at(last)
    with np.errstate(all="ignore"):
        found = p0 + (p1 - p0) * (start + rise - v0) / (v1 - v0)
    return np.where(verdict == LeftOut.HAS_A_VALUE, found, np.nan), verdict
