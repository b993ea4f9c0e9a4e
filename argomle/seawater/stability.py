"""Finding columns that have heavy water over light, or water below freezing, and the least change that mends them.

A *step* is the density of a level less that of the mapped level above it, both brought to the pressure midway.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import gsw
import numpy as np

from argomle.seawater.least_change import Constraints, Correlations, positive_definite, shortest_step
from argomle.seawater.pair import Pair, SalinityScale

TOLERANCE = 1e-5  # kg m-3, and K below freezing: single precision alone can make this much
MARGIN = 2e-5  # what a mended step is given, so that it is still positive in single precision
_NEAR_FREEZING = 0.01  # K: within this, gsw's polynomial for the freezing point is not exact enough
_AIR_FREE = 0.0  # such water freezes first
_SMALLEST_ERROR = 1e-6
_PLAIN_ERRORS = 1.0, 0.25  # of temperature and salinity: they change density about equally
_SETTLED = 0.1  # standard errors: a step that moved by less needs no new linearisation
_FURTHEST = 15.0  # K, or units of salinity: a larger change is not trusted
_MOST_LINEARISATIONS = 20
_BATCH = 2048  # columns at a time, which bounds the memory


@dataclass(frozen=True)
class Columns:
    """`temperature` and `salinity` are (column, level), with NaN where a level is not mapped. `pair` names them."""

    temperature: np.ndarray
    salinity: np.ndarray
    pres: np.ndarray  # (level,), in dbar, in any order
    lat: np.ndarray  # (column,)
    lon: np.ndarray
    pair: Pair = field(default_factory=Pair)

    def take(self, columns: np.ndarray | slice) -> "Columns":
        return replace(
            self,
            temperature=self.temperature[columns],
            salinity=self.salinity[columns],
            lat=self.lat[columns],
            lon=self.lon[columns],
        )

    def salinity_scale(self) -> SalinityScale:
        return self.pair.salinity_scale(self.pres, self.lat[:, None], self.lon[:, None])


class Stabilised(NamedTuple):
    temperature: np.ndarray
    salinity: np.ndarray
    changed: np.ndarray  # (column,); the others have exactly the values that they had


def density_steps(columns: Columns) -> np.ndarray:
    """(column, level): the step from each level to the next mapped one below, in kg m⁻³. Negative is unstable."""
    return _Water(columns, columns.salinity_scale()).steps()


def unstable(columns: Columns, tolerance: float = TOLERANCE) -> np.ndarray:
    """(column,): whether any step is an inversion of more than `tolerance`, or any level is that far below freezing."""
    verdict = np.zeros(len(columns.lat), bool)
    for start in range(0, len(verdict), _BATCH):
        part = slice(start, start + _BATCH)
        batch = columns.take(part)
        verdict[part] = (_Water(batch, batch.salinity_scale()).margins() < -tolerance).any(axis=1)
    return verdict


def stabilise(
    columns: Columns, errors: np.ndarray, correlation: np.ndarray, which: np.ndarray | None = None
) -> Stabilised:
    """The stable columns that are nearest to these, as measured by Σ = diag(error) · correlation · diag(error).

    `errors` is (column, 2 · levels): the standard errors of temperature at every level, then those of salinity.
    `correlation` is in the same order, and serves all the columns; or it is a stack of such matrices, and `which`
    numbers each column's. A column's result does not depend on the others.
    """
    values = np.hstack([columns.temperature, columns.salinity]).astype(float)
    if errors.shape != values.shape or correlation.shape[-2:] != (values.shape[1],) * 2:
        raise ValueError(f"errors {errors.shape} and correlation {correlation.shape} do not fit values {values.shape}")
    changed = unstable(columns)
    to_mend = np.flatnonzero(changed)
    correlations = Correlations.shared(correlation, len(values)) if which is None else Correlations(correlation, which)
    if len(to_mend):
        correlations = correlations._replace(matrices=np.array([*map(positive_definite, correlations.matrices)]))
    for start in range(0, len(to_mend), _BATCH):
        batch = to_mend[start : start + _BATCH]
        scale = _usable_errors(errors[batch], values[batch])
        mended, settled = _nearest_stable(columns.take(batch), scale, correlations.of(batch), _FURTHEST)
        if not settled.all():
            # Errors that leave a level almost no freedom can ask for so large a change that linearising fails.
            again = batch[~settled]
            scale = np.repeat(_PLAIN_ERRORS, len(columns.pres)) * np.isfinite(values[again])
            independent = Correlations.shared(np.eye(values.shape[1]), len(again))
            mended[~settled], settled[~settled] = _nearest_stable(columns.take(again), scale, independent)
        values[batch[settled]] = mended[settled]
        changed[batch] = settled  # values that no sea has, for which TEOS-10 gives no answer, stay as they are
    temperature, salinity = np.hsplit(values, 2)
    return Stabilised(temperature, salinity, changed)


def _usable_errors(errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A value without an error is as free as the freest of its kind in the column. An unmapped one cannot move."""
    by_kind = np.where(np.isfinite(errors), errors, np.nan).astype(float).reshape(len(errors), 2, -1)
    largest = np.nan_to_num(np.fmax.reduce(by_kind, axis=2, keepdims=True), nan=1.0)
    filled = np.where(np.isnan(by_kind), largest, by_kind).reshape(errors.shape)
    return np.where(np.isfinite(values), np.maximum(filled, _SMALLEST_ERROR), 0.0)


def _nearest_stable(
    columns: Columns, errors: np.ndarray, correlations: Correlations, furthest: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Linearise, take the shortest step from the first values, and repeat. Returns the values and which settled."""
    first = np.hstack([columns.temperature, columns.salinity]).astype(float)
    values = first.copy()
    scale = columns.salinity_scale()
    water = _Water(columns, scale)
    conversion = water.conversion()  # it hardly changes, and is the dearest part
    margins = water.margins()
    active = margins < 0
    step = np.zeros(first.shape)  # in units of the errors
    settled = np.zeros(len(first), bool)
    moving = np.arange(len(first))
    slopes = water.slopes(conversion)
    for _ in range(_MOST_LINEARISATIONS):
        scaled = slopes.coefficient * errors[moving[:, None, None], slopes.unknown]
        constraints = Constraints(slopes.unknown, scaled)
        at_first = np.where(np.isfinite(margins), margins - MARGIN - constraints.times(step[moving]), np.inf)
        guess = active[moving] & np.isfinite(margins)
        last_step = step[moving]
        step[moving], active[moving] = shortest_step(constraints, at_first, correlations.of(moving), guess)
        values[moving] = first[moving] + errors[moving] * step[moving]

        temperature, salinity = np.hsplit(values[moving], 2)
        moved = replace(columns.take(moving), temperature=temperature, salinity=salinity)
        water = _Water(moved, SalinityScale(scale.offset[moving], scale.slope[moving]))
        was_known = np.isfinite(margins)
        margins = water.margins()
        is_lost = (was_known & ~np.isfinite(margins)).any(axis=1)
        is_lost |= (np.abs(errors[moving] * step[moving]) > furthest).any(axis=1)
        missed = margins - MARGIN
        is_off = (np.where(active[moving], np.abs(missed), -missed) > TOLERANCE).any(axis=1)
        is_off |= (np.abs(step[moving] - last_step) > _SETTLED).any(axis=1)
        settled[moving] = ~is_off & ~is_lost
        goes_on = is_off & ~is_lost
        if not goes_on.any():
            break
        slopes = water.slopes(conversion.of(moving)).of(goes_on)
        margins = margins[goes_on]
        moving = moving[goes_on]
    return values, settled


class _Conversion(NamedTuple):
    """The derivatives of CT and SA with respect to the mapped pair, as (column, level)."""

    ct_by_temperature: np.ndarray
    ct_by_salinity: np.ndarray
    sa_by_salinity: np.ndarray

    def of(self, columns: np.ndarray) -> "_Conversion":
        return _Conversion(*(derivative[columns] for derivative in self))


class _Water:
    """Columns as CT and SA, with each level's partner in its step."""

    def __init__(self, columns: Columns, scale: SalinityScale) -> None:
        self.columns = columns
        self.scale = scale
        self.pres = np.asarray(columns.pres, float)
        with np.errstate(all="ignore"):
            self.sa = scale.absolute(columns.salinity)
            self.ct = columns.pair.conservative(columns.temperature.astype(float), self.sa, self.pres)
        self.below, self.has_step = _next_below(np.isfinite(self.sa) & np.isfinite(self.ct), self.pres)
        self.midway = (self.pres + self.pres[self.below]) / 2
        self.sa_below = self._at_level_below(self.sa)
        self.ct_below = self._at_level_below(self.ct)

    def _at_level_below(self, values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, self.below, axis=1)

    def steps(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            steps = gsw.rho(self.sa_below, self.ct_below, self.midway) - gsw.rho(self.sa, self.ct, self.midway)
        return np.where(self.has_step, steps, np.nan)

    def above_freezing(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            warmth = self.ct - gsw.CT_freezing_poly(self.sa, self.pres, _AIR_FREE)
            column, level = np.nonzero(warmth < _NEAR_FREEZING)
            freezing = gsw.CT_freezing(self.sa[column, level], self.pres[level], _AIR_FREE)
        warmth[column, level] = self.ct[column, level] - freezing
        return warmth

    def margins(self) -> np.ndarray:
        """(column, 2 · levels): all that must not be negative. The steps come first."""
        return np.hstack([self.steps(), self.above_freezing()])

    def conversion(self) -> _Conversion:
        slope = self.scale.slope
        if self.columns.pair.temperature == "ct":
            return _Conversion(np.ones(slope.shape), np.zeros(slope.shape), slope)
        with np.errstate(all="ignore"):
            by_sa, by_t, _ = gsw.CT_first_derivatives_wrt_t_exact(self.sa, self.columns.temperature, self.pres)
        return _Conversion(by_t, by_sa * slope, slope)

    def slopes(self, conversion: _Conversion) -> Constraints:
        """The derivatives of `margins`. Each has four terms: temperature and salinity at a level, and below it."""
        count, levels = self.sa.shape
        conversion_below = _Conversion(*map(self._at_level_below, conversion))
        with np.errstate(all="ignore"):
            upper_by_sa, upper_by_ct, _ = gsw.rho_first_derivatives(self.sa, self.ct, self.midway)
            lower_by_sa, lower_by_ct, _ = gsw.rho_first_derivatives(self.sa_below, self.ct_below, self.midway)
            freezing_by_sa, _ = gsw.CT_freezing_first_derivatives_poly(self.sa, self.pres, _AIR_FREE)
        coefficient = np.zeros((count, 2, levels, 4))
        coefficient[:, 0, :, :2] = -_by_pair(upper_by_ct, upper_by_sa, conversion)
        coefficient[:, 0, :, 2:] = _by_pair(lower_by_ct, lower_by_sa, conversion_below)
        coefficient[:, 1, :, :2] = _by_pair(1.0, -freezing_by_sa, conversion)
        coefficient[~np.isfinite(coefficient)] = 0.0
        level = np.broadcast_to(np.arange(levels), self.below.shape)
        unknown = np.stack([level, level + levels, self.below, self.below + levels], axis=-1)
        return Constraints(np.tile(unknown, (1, 2, 1)), coefficient.reshape(count, 2 * levels, 4))


def _by_pair(by_ct: np.ndarray | float, by_sa: np.ndarray, conversion: _Conversion) -> np.ndarray:
    """The chain rule: derivatives with respect to the mapped temperature and salinity, along a last axis."""
    by_temperature = by_ct * conversion.ct_by_temperature
    by_salinity = by_ct * conversion.ct_by_salinity + by_sa * conversion.sa_by_salinity
    return np.stack([by_temperature, by_salinity], axis=-1)


def _next_below(mapped: np.ndarray, pres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each level, the next mapped one below it, and whether the two make a step."""
    order = np.argsort(pres)
    none = len(pres)
    ranks = np.where(mapped[:, order], np.arange(none), none)
    next_rank = np.full(mapped.shape, none)
    next_rank[:, order[:-1]] = np.minimum.accumulate(ranks[:, :0:-1], axis=1)[:, ::-1]
    return order[np.minimum(next_rank, none - 1)], mapped & (next_rank < none)
