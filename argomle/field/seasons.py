"""The mean at a place as a function of time: a level, an annual cycle and a trend."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from argomle.field.calendar import YEAR, month_number, phase

HARMONICS, SEASON, MONTHLY = 0, 1, 2  # the annual cycle is harmonics, a polynomial over a season, or twelve values
DECADE = 10 * YEAR
_MONTH_DAYS = np.array([31, 28.2425, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
MID_MONTHS = (np.cumsum(_MONTH_DAYS) - _MONTH_DAYS / 2) / YEAR  # as fractions of the year
STORED_ROWS = 21  # of `SeasonalMean.to_array`


def harmonics(phases: np.ndarray) -> np.ndarray:
    """Cosine and sine of the first six annual harmonics, (n, 12)."""
    turns = np.cumprod(np.repeat(np.exp(2j * np.pi * phases)[:, None], 6, axis=1), axis=1)
    return turns.view(float)


def between_months(phases: np.ndarray) -> np.ndarray:
    """The weights (n, 12) that interpolate linearly between the middles of the months."""
    return np.column_stack([np.interp(phases, MID_MONTHS, unit, period=1) for unit in np.eye(12)])


@dataclass
class SeasonalMean:
    """Each field is a number for one place, or an array for many. Times are in days since 1950."""

    level: Any = 0.0  # the mean at `epoch`
    trend: Any = np.nan  # per decade; NaN if there is none
    epoch: Any = 0.0
    first: Any = 0.0  # the trend holds from here …
    last: Any = 0.0  # … to here
    form: Any = HARMONICS
    season_start: Any = 0.0  # as a fraction of the year
    season_length: Any = 0.0  # in years
    months: Any = 0  # a bit for each month in which the mean may be used
    cycle: Any = None  # (12, …): the coefficients of `cycle_basis`

    def to_array(self) -> np.ndarray:
        """(STORED_ROWS, …), as checkpoints hold it."""
        *single, cycle = vars(self).values()
        return np.array(np.broadcast_arrays(*single, *cycle), dtype=float)

    @classmethod
    def from_array(cls, rows: np.ndarray) -> "SeasonalMean":
        return cls(*rows[:-12], cycle=rows[-12:])  # type: ignore[misc]

    def cycle_basis(self, phases: np.ndarray, count: int = 12) -> np.ndarray:
        """The first `count` functions of which one place's annual cycle is a sum."""
        if self.form == HARMONICS:
            return harmonics(phases)[:, :count]
        return between_months(phases) if self.form == MONTHLY else self._legendre(phases).T[:, :count]

    def at(self, days: np.ndarray) -> np.ndarray:
        """One place's mean at `days`, in whatever month."""
        basis = self.cycle_basis(phase(days))
        return self.level + basis @ self.cycle[: basis.shape[1]] + self._drift(days)

    def each_at(self, days: np.ndarray) -> np.ndarray:
        """For an array of places, each one's mean on its own day; NaN in a month that its data do not cover."""
        phases = phase(days)
        bases = {HARMONICS: harmonics(phases).T, MONTHLY: between_months(phases).T}
        with np.errstate(all="ignore"):  # the places without a season
            bases[SEASON] = self._legendre(phases)
        cycles = [(basis * self.cycle[: len(basis)]).sum(axis=0) for basis in bases.values()]
        cycle = np.select([self.form == form for form in bases], cycles, np.nan)
        covered = np.nan_to_num(self.months).astype(int) >> month_number(days) % 12 & 1
        return np.where(covered, self.level + cycle + self._drift(days), np.nan)

    def series(self, days: np.ndarray) -> np.ndarray:
        """(days, …) for an array of places, NaN in months that the data do not cover."""
        values = self._seasonal(phase(days), month_number(days) % 12)
        return values + self._drift(days.reshape(-1, *[1] * self.level.ndim))

    def monthly(self) -> np.ndarray:
        """(12, …) for an array of places: the mean in the middle of each month that the data cover."""
        return self._seasonal(MID_MONTHS, np.arange(12))

    def _legendre(self, phases: np.ndarray) -> np.ndarray:
        """Four polynomials that average to zero over the season. Outside it they keep their end values."""
        half = self.season_length / 2
        x = np.minimum(np.maximum(((phases - self.season_start - half + 0.5) % 1 - 0.5) / half, -1), 1)
        square = x * x
        return np.array([x, 1.5 * square - 0.5, x * (2.5 * square - 1.5), square * (4.375 * square - 3.75) + 0.375])

    def _seasonal(self, phases: np.ndarray, months: np.ndarray) -> np.ndarray:
        values = np.full((len(phases), *self.level.shape), np.nan)
        for form in (HARMONICS, SEASON, MONTHLY):
            if (which := self.form == form).any():
                own = SeasonalMean(*(field[..., which] for field in vars(self).values()))
                if form == SEASON:
                    cycle = (own._legendre(phases[:, None]) * own.cycle[:4, None]).sum(axis=0)
                else:
                    cycle = SeasonalMean(form=form).cycle_basis(phases) @ own.cycle
                values[:, which] = np.where(own.months.astype(int) >> months[:, None] & 1, own.level + cycle, np.nan)
        return values

    def _drift(self, days: np.ndarray) -> np.ndarray:
        """Beyond the data the trend stops."""
        elapsed = np.minimum(np.maximum(days, self.first), self.last) - self.epoch
        return np.where(np.isfinite(self.trend), self.trend * elapsed / DECADE, 0)
