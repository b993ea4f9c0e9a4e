"""The mean at one place as a function of time, held in a vector so that a grid of them is one array."""

import numpy as np

from argomle.field.calendar import YEAR, month_number, phase

HARMONICS, SEASON, MONTHLY = 0, 1, 2  # forms of the annual cycle
# LEVEL is the mean at time EPOCH. TREND is per decade, NaN if there is none, and holds from FIRST to LAST. A season
# begins at phase START and lasts LENGTH years. MONTHS has a bit for each month in which the curve may be used.
LEVEL, TREND, EPOCH, FIRST, LAST, FORM, START, LENGTH, MONTHS, CYCLE = range(10)
SIZE = CYCLE + 12
DECADE = 10 * YEAR
_MONTH_DAYS = np.array([31, 28.2425, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
MID_MONTHS = (np.cumsum(_MONTH_DAYS) - _MONTH_DAYS / 2) / YEAR  # as phases


def harmonics(phases: np.ndarray) -> np.ndarray:
    """Cosine and sine of the first six annual harmonics, (n, 12)."""
    turns = np.cumprod(np.repeat(np.exp(2j * np.pi * phases)[:, None], 6, axis=1), axis=1)
    return turns.view(float)


def cycle_basis(curve: np.ndarray, phases: np.ndarray, count: int = 12) -> np.ndarray:
    """The first `count` functions of which the curve's annual cycle is a sum."""
    if curve[FORM] == HARMONICS:
        return harmonics(phases)[:, :count]
    if curve[FORM] == MONTHLY:
        return np.column_stack([np.interp(phases, MID_MONTHS, unit, period=1) for unit in np.eye(12)])
    return _legendre(curve, phases).T[:, :count]


def _legendre(curve: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Four polynomials that average to zero over the season. Outside it they keep their end values."""
    x = ((phases - curve[START] - curve[LENGTH] / 2 + 0.5) % 1 - 0.5) / (curve[LENGTH] / 2)
    x = np.minimum(np.maximum(x, -1), 1)
    square = x * x
    return np.array([x, 1.5 * square - 0.5, x * (2.5 * square - 1.5), square * (4.375 * square - 3.75) + 0.375])


def _seasonal(curves: np.ndarray, phases: np.ndarray, months: np.ndarray) -> np.ndarray:
    values = np.full((len(phases), *curves.shape[1:]), np.nan)
    for form in (HARMONICS, SEASON, MONTHLY):
        if (which := curves[FORM] == form).any():
            own = curves[:, which]
            if form == SEASON:
                cycle = (_legendre(own, phases[:, None]) * own[CYCLE : CYCLE + 4, None]).sum(axis=0)
            else:
                cycle = cycle_basis(own[:, 0], phases) @ own[CYCLE:]
            values[:, which] = np.where(own[MONTHS].astype(int) >> months[:, None] & 1, own[LEVEL] + cycle, np.nan)
    return values


def monthly(curves: np.ndarray) -> np.ndarray:
    """(12, …) from curves (SIZE, …): the mean in the middle of each month, NaN where the data do not cover it."""
    return _seasonal(curves, MID_MONTHS, np.arange(12))


def _drift(curves: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Beyond the data the trend stops."""
    elapsed = np.minimum(np.maximum(days, curves[FIRST]), curves[LAST]) - curves[EPOCH]
    return np.where(np.isfinite(curves[TREND]), curves[TREND] * elapsed / DECADE, 0)


def series(curves: np.ndarray, days: np.ndarray) -> np.ndarray:
    """(days, …) from curves (SIZE, …), NaN in months that the data do not cover."""
    values = _seasonal(curves, phase(days), month_number(days) % 12)
    return values + _drift(curves, days.reshape(-1, *[1] * (curves.ndim - 1)))


def at(curve: np.ndarray, days: np.ndarray) -> np.ndarray:
    """One curve at `days`, in whatever month."""
    basis = cycle_basis(curve, phase(days))
    return curve[LEVEL] + basis @ curve[CYCLE : CYCLE + basis.shape[1]] + _drift(curve, days)
