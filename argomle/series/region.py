"""The weighted mean of many series whose gaps differ."""

from typing import NamedTuple

import numpy as np


class Sums(NamedTuple):
    """The normal equations of value = an offset for each series + a signal for each time. Those of parts add up."""

    matrix: np.ndarray
    anomaly: np.ndarray
    cover: np.ndarray  # the weight that has a value at each time
    share: np.ndarray  # how much each time counts in the series' own means
    mean: float
    weight: float


def sums(values: np.ndarray, weights: np.ndarray) -> Sums:
    """`values` has a row for each series, with at least one value and NaN for the rest."""
    present = ~np.isnan(values)
    filled, share = np.where(present, values, 0.0), present / present.sum(axis=1, keepdims=True)
    means, cover = (filled * share).sum(axis=1), weights @ present
    matrix = np.diag(cover) - (present.T * weights) @ share
    anomaly = weights @ (filled - means[:, None] * present)
    return Sums(matrix, anomaly, cover, weights @ share, weights @ means, weights.sum())


def weighted_mean(parts: list[Sums]) -> np.ndarray:
    """The mean at each time as if every series were there; NaN unless over half the weight is.

    Two times that both have over half share a series, so the difference between them is always determined.
    """
    total = Sums._make(sum(terms) for terms in zip(*parts, strict=True))
    if not total.weight:
        return np.full(len(total.cover), np.nan)
    signal = np.linalg.lstsq(total.matrix, total.anomaly, rcond=1e-11)[0]
    offset = (total.mean - total.share @ signal) / total.weight
    return np.where(total.cover > 0.500001 * total.weight, signal + offset, np.nan)
