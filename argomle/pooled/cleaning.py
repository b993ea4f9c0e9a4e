"""Setting gross errors aside, and filling a profile's gaps, so that all the channels of a sheet have the same rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from argomle.field import calendar
from argomle.field.one_sided import one_sided
from argomle.field.sphere import KM_PER_DEGREE
from argomle.gp.left_out import LeftOutSystem
from argomle.pooled.settings import Settings
from argomle.pooled.windows import Sheet

_ROUNDS = 4
_ROWS_FOR_QUANTILES = 1000
_RIDGE = 0.003  # added to the correlations between channels
_NEARLY_WHOLE = 0.06  # the share of its channels that a profile may lack, and still show how they go together
# An outlier is kept if 30% of its nearest neighbours from other floats, in place and season, are as unusual.
_WITNESSES = 12
_WITNESS_QUANTILE = 0.7
_WITNESS_KM = 200.0
_WITNESS_DAYS = 30.0
_REFILLS = 2  # times that a gap is filled again, from the other floats and the errors of its own profile


class Cleaned(NamedTuple):
    anomalies: np.ndarray  # (row, channel), without gaps
    observed: np.ndarray  # where they are measurements
    gross: np.ndarray  # where a measurement has been set aside
    spared: np.ndarray  # where one is far out, but kept as part of a season or place that is all on one side
    system: LeftOutSystem | None = None  # that judged them


def _quantiles(values: np.ndarray, *shares: float) -> list[np.ndarray]:
    """Of each column, leaving NaN out."""
    ordered = np.sort(values[:: -(-len(values) // _ROWS_FOR_QUANTILES)], axis=0)
    last = np.maximum(np.isfinite(ordered).sum(axis=0) - 1, 0)
    return [ordered[np.rint(share * last).astype(int), np.arange(ordered.shape[1])] for share in shares]


def robust_deviation(errors: np.ndarray) -> np.ndarray:
    """The 90th percentile allows for eddies' heavy tails. The median holds if a tenth of the rows are bad."""
    median, ninetieth = _quantiles(np.abs(errors), 0.5, 0.9)
    return np.where(median > 0, np.minimum(ninetieth / 1.645, 2 * median / 0.6745), ninetieth / 1.645)


def _regressed(anomalies: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The anomalies, with each gap filled by regression on the row's other channels."""
    known = np.where(observed, anomalies, 0)
    spread = np.sqrt(np.square(known).sum(axis=0) / np.maximum(observed.sum(axis=0), 1))
    known /= np.where(spread > 0, spread, 1)
    lacking = 1 - observed.mean(axis=1)
    whole = known[lacking <= max(_NEARLY_WHOLE, np.median(lacking))]
    precision = np.linalg.inv(whole.T @ whole / len(whole) + _RIDGE * np.eye(len(spread)))
    gappy = np.flatnonzero(lacking > 0)
    pulls = known[gappy] @ precision
    packed = np.packbits(observed[gappy], axis=1)
    patterns = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
    for pattern in range(patterns.max(initial=-1) + 1):
        which = np.flatnonzero(patterns == pattern)
        gaps = np.flatnonzero(~observed[gappy[which[0]]])
        filled = np.linalg.solve(precision[gaps[:, None], gaps], pulls[which[:, None], gaps].T)
        known[gappy[which, None], gaps] = -filled.T
    return np.where(observed, anomalies, known * spread)


def _filled(anomalies: np.ndarray, observed: np.ndarray, system: LeftOutSystem | None) -> np.ndarray:
    if observed.all():
        return anomalies
    centre = np.where(observed, anomalies, 0).sum(axis=0) / np.maximum(observed.sum(axis=0), 1)
    values = centre + _regressed(anomalies - centre, observed)
    if system is None:
        return values
    for _ in range(_REFILLS):
        deviation = np.sqrt(system.variances)[:, None]
        residuals = system.residuals(values)
        values = values - residuals + deviation * _regressed(residuals / deviation, observed)
    return values


def _witnessed(sheet: Sheet, errors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(row, channel): how large the errors of other floats are near each of these rows, in place and season."""
    north, east, days = sheet.layout.points[:3]
    sizes = np.zeros((len(rows), errors.shape[1]))
    for number, row in enumerate(rows):
        season = np.abs((days - days[row] + calendar.YEAR / 2) % calendar.YEAR - calendar.YEAR / 2)
        apart = np.hypot(np.hypot(north - north[row], east - east[row]) / _WITNESS_KM, season / _WITNESS_DAYS)
        others = np.flatnonzero(sheet.groups != sheet.groups[row])
        nearest = others[np.argsort(apart[others], kind="stable")[:_WITNESSES]]
        sizes[number] = _quantiles(np.abs(errors[nearest]), _WITNESS_QUANTILE)[0]
    return np.nan_to_num(sizes)


def _one_sided(sheet: Sheet, errors: np.ndarray, far_out: np.ndarray) -> np.ndarray:
    """(row, channel): what is `far_out` but has to be kept. The window is taken to lie on the equator."""
    spared = np.zeros_like(far_out)
    north, east, days, floats = sheet.layout.points.astype(float)
    groups = np.logical_or.reduceat(far_out, sheet.layout.group_starts).sum(axis=0)
    for channel in np.flatnonzero(groups > 2):
        judged = errors[:, channel], far_out[:, channel]
        spared[:, channel] = one_sided(north / KM_PER_DEGREE, east / KM_PER_DEGREE, days, *judged, floats)
    return spared


def medians(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(_quantiles(values, 0.5)[0])


def clean(
    settings: Settings,
    sheet: Sheet,
    anomalies: np.ndarray,
    system_of: Callable[[], LeftOutSystem],
    usual_spread: np.ndarray | None = None,
) -> Cleaned:
    """A value is gross if the other floats miss it by `screen_sd` robust deviations. `anomalies` are the sheet's
    values less a first mean, and `system_of` gives what predicts them. Profiles that are too few to judge each other
    are judged by the `usual_spread` of the anomalies, where that is known.

    A gross error spoils its neighbours' predictions too. So the worst are set aside first, and the rest judged again.
    """
    measured = np.isfinite(anomalies)
    gross = np.zeros_like(measured)
    spared = np.zeros_like(measured)
    if len(sheet.rows) < settings.min_obs or (measured.all() and not settings.screen_sd):
        if settings.screen_sd and usual_spread is not None:
            gross = (np.abs(anomalies) > settings.screen_sd * usual_spread) & (usual_spread > 0)
            measured &= ~gross
        return Cleaned(_filled(anomalies, measured, None), measured, gross, spared)
    system = system_of()
    if not settings.screen_sd:
        return Cleaned(_filled(anomalies, measured, system), measured, gross, spared, system)

    deviation = np.sqrt(system.variances)[:, None]
    spread = robust_deviation(anomalies)
    gross = (np.abs(anomalies) > settings.screen_sd * spread) & (spread > 0)
    values = _filled(anomalies, measured & ~gross, system)
    for _ in range(_ROUNDS):
        errors = (anomalies - values + system.residuals(values)) / deviation
        usual = robust_deviation(np.where(gross, np.nan, errors))
        far_out = (np.abs(errors) > settings.screen_sd * usual) & (usual > 0)
        rows = np.flatnonzero(far_out.any(axis=1))
        is_one_sided = _one_sided(sheet, errors, far_out)
        spared |= is_one_sided  # once they are back among the data, they may no longer look far out
        far_out[rows] &= np.abs(errors[rows]) > settings.screen_sd * _witnessed(sheet, errors, rows)
        sizes = np.where(far_out & ~is_one_sided, np.abs(errors), 0)
        verdict = (sizes > 0) & (gross | (sizes >= 0.5 * np.where(gross, 0, sizes).max(axis=0)))
        if np.array_equal(verdict, gross):
            break
        gross = verdict
        values = _filled(anomalies, measured & ~gross, system)
    return Cleaned(values, measured & ~gross, gross, spared & ~gross, system)
