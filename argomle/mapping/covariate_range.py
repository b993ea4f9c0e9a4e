"""A window says nothing of a covariate that is constant in it, nor of values far from those that it has seen."""

import numpy as np

_ROUNDING = 1e-6  # of its size: single precision, and interpolation between equal values
_BEYOND = 1.0  # how far outside its observed range a covariate is used, in widths of that range


def varies(observed: np.ndarray) -> np.ndarray:
    """For each covariate, from its values at some observations: (n,) or (n, k), with no NaN."""
    return np.asarray(np.ptp(observed, axis=0) > _ROUNDING * np.abs(observed).max(axis=0))


def within_reach(wanted: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Which of the covariates (m, k) at some targets may be used, given those (n, k) at the observations."""
    low = observed.min(axis=0)
    high = observed.max(axis=0)
    margin = _BEYOND * (high - low)
    return np.asarray((wanted >= low - margin) & (wanted <= high + margin))
