"""The share of the maps' error that wide regions have in common.

A window cannot see a change that is far wider than itself, and the map misses a part of it everywhere alike. That is
little of a cell's error, but it does not average away over a region. It shows when floats are left out: their errors
are then alike at nodes that lie far apart.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from argomle.field import calendar
from argomle.mapping.cellwise.large_scales import kilometres_apart
from argomle.pooled.crossing import sheet_trials
from argomle.pooled.fitted import Node
from argomle.pooled.lattice import node_lattice
from argomle.pooled.windows import Surroundings

WIDTHS = np.array([2.5, 5.0, 10.0, np.inf])  # of exponential correlations, in window radii
_DAYS = 10 * 1.6 ** np.arange(7)  # and the ranges in time that are tried, from one cycle of a float
_LAGS = 2  # months
_APART = 2 * 1.3 ** np.arange(13)  # edges of the classes of distance, in window radii. Nearer nodes predict each other
_EVIDENCE = 12.0  # the chi-square by which a shared error has to beat none
_LARGEST = 4.0  # standard deviations, to which a wild error is cut down
_MOST_SHARED = 0.8
_MOST_NODES = 3000


class MonthlyErrors(NamedTuple):
    """A row for each band, variable, node and month. An error of 1 that all share adds `size` to `total`."""

    band: np.ndarray
    variable: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    month: np.ndarray
    total: np.ndarray
    size: np.ndarray


class SharedError(NamedTuple):
    shares: np.ndarray  # of the variance of the map's error, for each of the WIDTHS
    days: float


def monthly_errors(surroundings: Surroundings, node: Node, is_own: bool) -> np.ndarray:
    """The columns of `MonthlyErrors` as rows, from the profiles that are nearest to a node.

    Each variable is represented by the channel that has most of a band.
    """
    settings = surroundings.settings
    table = surroundings.table
    parts = [np.empty((len(MonthlyErrors._fields), 0))]
    for trial in sheet_trials(surroundings, node, is_own):
        rows = trial.sheet.rows
        is_near = node_lattice(settings.window.reach_km).nearest(table.lat[rows], table.lon[rows]) == node.point
        months, month = np.unique(calendar.month_number(trial.sheet.days[is_near]), return_inverse=True)
        for band in settings.bands_of(trial.sheet.channels):
            variables = np.unique(settings.variables[band.channels])
            best = [(settings.bands[band.number] * (settings.variables == one)).argmax() for one in variables]
            if not len(chosen := np.flatnonzero(np.isin(band.channels, best))):
                continue
            system, values, _ = trial.system(band)
            deviation = node.in_band(settings, band).deviation[chosen]
            errors = system.residuals(values[:, chosen]) / np.sqrt(system.variances)[:, None]
            errors = np.clip(errors / np.where(deviation > 0, deviation, np.inf), -_LARGEST, _LARGEST)
            of_field = np.maximum(1 - settings.variances(node.z[band.number])[1] / system.variances, 0)
            for column, place in enumerate(chosen):
                weights = (of_field * trial.cleaned.observed[:, band.columns[place]])[is_near]
                total = np.bincount(month, np.sqrt(weights) * errors[is_near, column], len(months))
                labels = band.number, settings.variables[band.channels[place]], node.lat, node.lon
                parts.append(np.array(np.broadcast_arrays(*labels, months, total, np.bincount(month, weights))))
            del system
    return np.hstack(parts)


def _between_months(days: float) -> np.ndarray:
    """For each lag, the correlation of two times that lie anywhere in their months."""
    within = np.linspace(-1, 1, 41)
    apart = (np.arange(_LAGS)[:, None] + within) * calendar.YEAR / 12
    return np.average(np.exp(-np.abs(apart) / days), axis=1, weights=1 - np.abs(within))


def _products(errors: MonthlyErrors, radius_km: float) -> np.ndarray:
    """(lag, class of distance, …) of one series, summed over pairs of nodes: the products of their errors; the variance
    that chance gives those; and what each of the WIDTHS would make of them.
    """
    places, place = np.unique(np.column_stack([errors.lat, errors.lon]), axis=0, return_inverse=True)
    month = (errors.month - errors.month.min()).astype(int)
    totals, sizes = np.zeros((2, month.max() + _LAGS, len(places)), np.float32)
    totals[month, place.ravel()] = errors.total
    sizes[month, place.ravel()] = errors.size
    kept = slice(None, None, -(-len(places) // _MOST_NODES))
    radii = kilometres_apart(*places[kept].T).ravel() / radius_km
    classes = np.digitize(radii, _APART)
    correlations = np.exp(-radii / WIDTHS[:, None], dtype=np.float32)

    def pairs(values: np.ndarray, lag: int) -> np.ndarray:
        return (values[: len(values) - lag, kept].T @ values[lag:, kept]).ravel()

    sums = []
    for lag in range(_LAGS):
        chance = pairs(np.square(totals), lag) * (1 if lag else 2)  # without a lag, each pair is met twice
        parts = pairs(totals, lag), chance, *(correlations * pairs(sizes, lag))
        sums.append([np.bincount(classes, part, len(_APART) + 1)[1:] for part in parts])
    return np.swapaxes(sums, 1, 2)


def shared_error(errors: MonthlyErrors, band: int, radius_km: float) -> SharedError:
    """Without good evidence, the shares are 0."""
    none = SharedError(np.zeros(len(WIDTHS)), float(_DAYS[0]))
    series = [
        (errors.band == band) & (errors.variable == one) for one in np.unique(errors.variable[errors.band == band])
    ]
    if not series:
        return none
    # The variables' errors are much alike, so they count as one.
    sums = np.mean([_products(MonthlyErrors(*(column[rows] for column in errors)), radius_km) for rows in series], 0)
    sums = sums[:, (sums[..., 1] > 0).all(axis=0)]
    if not sums.size:
        return none
    chance = np.sqrt(sums[..., 1])
    products = sums[..., 0] / chance
    expected = sums[..., 2:] / chance[..., None]
    shares, misfit = nnls(expected[0], products[0])
    if products[0] @ products[0] - misfit**2 < _EVIDENCE:
        return none
    # Those are the shares in a month's mean. How much lasts to the next month tells how much of an instant that keeps.
    if_lasting = expected[1] @ shares
    lasting = products[1] @ if_lasting / (if_lasting @ if_lasting)
    correlations = np.array([_between_months(days) for days in _DAYS])
    best = np.abs(correlations[:, 1] / correlations[:, 0] - lasting).argmin()
    shares /= correlations[best, 0]
    return SharedError(shares * min(1, _MOST_SHARED / shares.sum()), float(_DAYS[best]))
