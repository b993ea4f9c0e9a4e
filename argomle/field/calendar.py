"""Times, as days since 1950-01-01 UTC, and the years and months that they fall in."""

from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

EPOCH = np.datetime64("1950-01-01", "us")
YEAR = 365.2425
_DAY = np.timedelta64(1, "D")


def to_days(times: ArrayLike) -> np.ndarray:
    return (np.asarray(times, dtype="datetime64[us]") - EPOCH) / _DAY


def to_times(days: ArrayLike) -> np.ndarray:
    return EPOCH + np.round(np.asarray(days) * 86_400_000).astype("timedelta64[ms]")


def month_number(days: ArrayLike) -> np.ndarray:
    """12·year + month − 1."""
    return to_times(days).astype("datetime64[M]").astype(np.int64) + 12 * 1970


def month_start(number: ArrayLike) -> np.ndarray:
    return to_days((np.asarray(number) - 12 * 1970).astype("datetime64[M]"))


def mid_month(number: np.ndarray) -> np.ndarray:
    return (month_start(number) + month_start(number + 1)) / 2


def first_month(months: Collection[int] | None) -> int:
    """The month with which a block begins: January, unless the season runs across New Year."""
    if not months or len(set(months)) == 12 or not {1, 12} <= set(months):
        return 1
    return max(set(range(1, 13)) - set(months)) + 1


def year_block(days: ArrayLike, months: Collection[int] | None = None) -> np.ndarray:
    """The year in which each time's block begins."""
    return (month_number(days) - first_month(months) + 1) // 12


def phase(days: ArrayLike) -> np.ndarray:
    """The fraction of the year that has passed."""
    return np.asarray(days) / YEAR % 1.0
