"""Trends of series that were mapped, and so have errors of their own; and significance over a whole map."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from argomle.series.trend import TooShort, design_for


def spread(errors: np.ndarray) -> np.ndarray:
    """Over the members, on the last axis. Their errors' mean is known to be 0."""
    return np.sqrt(np.mean(np.square(errors), axis=-1))


class Regression:
    """Least squares on a level, a trend and annual harmonics, for series at `years` whose gaps differ."""

    def __init__(self, years: np.ndarray, harmonics: int) -> None:
        self.years, self.harmonics = years, harmonics
        self._solved: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def _solve(self, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The design and its pseudo-inverse, at the times that are present. Both are NaN if those are too few."""
        if (key := present.tobytes()) not in self._solved:
            try:
                design = design_for(self.years, present, "harmonic", self.harmonics)[present]
                self._solved[key] = design, np.linalg.pinv(design)
            except TooShort:
                self._solved[key] = np.full((present.sum(), 2), np.nan), np.full((2, present.sum()), np.nan)
        return self._solved[key]

    def trend_weights(self, present: np.ndarray) -> np.ndarray:
        """What turns the values that are present into their trend per decade."""
        return 10 * self._solve(present)[1][1]

    def trend_spread(self, members: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Of series (…, time, member) about 0, per decade."""
        return spread(self.trend_weights(present) @ members[..., present, :])

    def anomalies(self, values: np.ndarray, present: np.ndarray) -> np.ndarray:
        """`values` (time, …) less their level and seasonal cycle. The trend stays in."""
        (design, inverse), found = self._solve(present), np.full(values.shape, np.nan)
        found[present] = values[present] - np.delete(design, 1, axis=1) @ (
            np.delete(inverse, 1, axis=0) @ values[present]
        )
        return found

    def cautious_error(self, errors: np.ndarray) -> float:
        """The trend's error, if standard `errors` (time,) were wholly shared within a year, and not between years."""
        present = np.isfinite(errors)
        if not present.any():
            return np.nan
        years = (self.years[present] - self.years[present][0] + 1e-2).astype(int)
        return float(np.linalg.norm(np.bincount(years, self.trend_weights(present) * errors[present])))


class Significance(NamedTuple):
    standard_error: np.ndarray
    half_width: np.ndarray  # of the 95% interval
    p_value: np.ndarray


def _student(trend: Any, error: Any, freedom: Any) -> Significance:
    p_value = 2 * special.stdtr(freedom, -np.abs(trend) / error)
    return Significance(np.asarray(error), error * special.stdtrit(freedom, 0.975), p_value)


class Simulated(NamedTuple):
    """What an ensemble says of a trend: two standard deviations, and their degrees of freedom."""

    mapping: Any  # of the error that mapping gives it
    chance: Any = 0.0  # of the trends in maps of an ocean that has none
    freedom: Any = 1e9


def with_mapping_error(trend: Any, error: Any, freedom: Any, simulated: Simulated) -> Significance:
    """Judge a trend, given the `error` that its series' own scatter implies, and that error's degrees of `freedom`.

    The mapping error is added, with Satterthwaite's degrees of freedom. What chance gives is a floor: where floats are
    few the map is smooth, and its scatter says little about the ocean's.
    """
    total = np.hypot(error, simulated.mapping)
    share = np.square(error / total)
    judged = _student(trend, total, 1 / (share**2 / freedom + (1 - share) ** 2 / simulated.freedom))
    return Significance(*map(np.maximum, judged, _student(trend, simulated.chance + 1e-9 * total, simulated.freedom)))


def discoveries(p_values: np.ndarray, rate: float) -> np.ndarray:
    """1 for the tests that Benjamini and Hochberg's rule accepts at this false discovery rate, else 0. NaN stays."""
    from scipy.stats import false_discovery_control

    found, tested = np.full(p_values.shape, np.nan), np.isfinite(p_values)
    if tested.any():
        found[tested] = false_discovery_control(p_values[tested]) <= rate
    return found
