"""How a sound float's residuals are correlated along its track, estimated from all the floats together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.stats import norm

TIME_SCALES = np.array([20.0, 80.0, 320.0, 1280.0])  # days: from an eddy to most of a float's life
_LAG_EDGES = np.array([15, 25, 45, 80, 140, 250, 450, 800])  # days
_STEPS = np.unique(np.round(1.4 ** np.arange(17)).astype(int))  # between the profiles of a pair
_FEWEST_PAIRS = 30


class Track(NamedTuple):
    """One float's offsets in order of time, and the errors that the model gives them."""

    days: np.ndarray
    value: np.ndarray
    error: np.ndarray


class Persistence(NamedTuple):
    """The variances of the parts of value / error: one that is new in each profile, and one for each of TIME_SCALES."""

    white: float
    lasting: np.ndarray

    def covariance(self, track: Track) -> np.ndarray:
        lag = np.abs(track.days[:, None] - track.days)
        scaled = self.white * np.eye(len(lag))
        for variance, days in zip(self.lasting, TIME_SCALES, strict=True):
            if variance:
                scaled += variance * np.exp(-lag / days)
        return np.asarray(scaled * np.outer(track.error, track.error))


CAUTIOUS = Persistence(0.25, np.array([0.0, 0.25, 0.25, 0.25]))  # where there are too few floats to learn from


def robust_variance(values: np.ndarray) -> float:
    """About zero, from the median size, so that the faulty floats among them count for little."""
    return float((np.median(np.abs(values)) / norm.ppf(0.75)) ** 2)


def estimate_persistence(tracks: Sequence[Track]) -> Persistence:
    """Fit the covariances of pairs of one float's profiles, in bins of the time between them."""
    if sum(max(len(track.days) - 1, 0) for track in tracks) < 3 * _FEWEST_PAIRS:
        return CAUTIOUS
    days = np.concatenate([track.days for track in tracks])
    scaled = np.concatenate([track.value / track.error for track in tracks])
    floats = np.repeat(np.arange(len(tracks)), [len(track.days) for track in tracks])
    starts = [np.flatnonzero(floats[step:] == floats[:-step]) for step in _STEPS]
    first = np.concatenate(starts)
    second = np.concatenate([start + step for start, step in zip(starts, _STEPS, strict=True)])
    lag = days[second] - days[first]
    bins = np.searchsorted(_LAG_EDGES, lag)

    total = robust_variance(scaled)
    shapes = []
    covariances = []
    weights = []
    for number in np.flatnonzero(np.bincount(bins) >= _FEWEST_PAIRS):
        pairs = bins == number
        sums = robust_variance(scaled[first[pairs]] + scaled[second[pairs]])
        differences = robust_variance(scaled[first[pairs]] - scaled[second[pairs]])
        if sums + differences > 0:
            covariances.append(total * (sums - differences) / (sums + differences))
            shapes.append(np.exp(-lag[pairs, None] / TIME_SCALES).mean(axis=0))
            weights.append(np.sqrt(pairs.sum()))
    if not total or not covariances:
        return CAUTIOUS
    lasting = nnls(np.array(shapes) * np.array(weights)[:, None], np.multiply(covariances, weights))[0]
    return Persistence(max(total - lasting.sum(), 0.05 * total), lasting)  # two profiles of one day still differ
