"""The share of the maps' error that whole basins have in common.

A window cannot tell a quick, basin-wide change from noise, so no local covariance holds it. It is a small part of a
cell's error, but does not average away over a region. It shows when floats are left out: the errors in predicting them
are then alike, in one month, at places too far apart to share a window.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtri

from argomle.field import calendar
from argomle.field.sphere import EARTH_RADIUS_KM, unit_vectors
from argomle.mapping.cellwise.neighbourhood import Neighbourhood
from argomle.mapping.cellwise.validate import PIT, Trial
from argomle.mapping.conditioned import LEAVE_FLOAT_OUT
from argomle.model.cellwise import Cell

WIDTHS = np.array([3.0, 8.0])  # of two Gaussian correlations, in window radii
DAYS = 15.0  # and of theirs in time
_WITHIN_A_MONTH = 0.77  # that correlation, averaged over the pairs of days in a month
_APART = 2.0 * 1.3 ** np.arange(10)  # edges of the classes of distance, in window radii
_EVIDENCE = 9.0  # the chi-square by which a shared error has to beat none
_LARGEST = 4.0  # standard deviations, to which a wild measurement is cut down


class MonthlyErrors(NamedTuple):
    """A row for each place and month: the sum of its standardised errors, and their count."""

    lat: np.ndarray
    lon: np.ndarray
    month: np.ndarray
    total: np.ndarray
    size: np.ndarray


def kilometres_apart(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    vectors = unit_vectors(lat, lon)
    return EARTH_RADIUS_KM * np.arccos(np.clip(vectors @ vectors.T, -1, 1))


def can_be_measured(lat: np.ndarray, lon: np.ndarray, radius_km: float) -> bool:
    return bool((kilometres_apart(lat, lon) > _APART[1] * radius_km).any())


def standardised_errors(neighbourhood: Neighbourhood, cell: Cell, scored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of the observations `scored`, and the normal scores of their errors without their own floats."""
    trial = Trial(neighbourhood, cell.lat, cell.lon, scored, [LEAVE_FLOAT_OUT])
    errors = np.clip(ndtri(trial.fitted(cell)[0, PIT]), -_LARGEST, _LARGEST)
    known = np.isfinite(errors)
    return trial.scored[known], errors[known]


def monthly_errors(neighbourhood: Neighbourhood, cell: Cell, scored: np.ndarray) -> np.ndarray:
    """The columns of `MonthlyErrors` as rows, from predicting each of the observations `scored` without its float."""
    places, errors = standardised_errors(neighbourhood, cell, scored)
    months, month = np.unique(calendar.month_number(neighbourhood.sample.days[places]), return_inverse=True)
    return np.array(np.broadcast_arrays(cell.lat, cell.lon, months, np.bincount(month, errors), np.bincount(month)))


def shared_error(errors: MonthlyErrors, radius_km: float) -> np.ndarray:
    """For each of `WIDTHS`, its share of the variance of a new measurement's error; zeros without good evidence."""
    places, place = np.unique(np.column_stack(errors[:2]), axis=0, return_inverse=True)
    months, month = np.unique(errors.month, return_inverse=True)
    totals, sizes = np.zeros((2, len(months), len(places)))
    totals[month, place.ravel()] = errors.total
    sizes[month, place.ravel()] = errors.size
    radii = np.triu(kilometres_apart(*places.T)) / radius_km
    classes = np.digitize(radii, _APART).ravel()
    pairs = sizes.T @ sizes

    def by_class(values: np.ndarray) -> np.ndarray:
        return np.bincount(classes, values.ravel(), len(_APART) + 1)[1:-1]

    chance = np.sqrt(by_class(np.square(totals).T @ np.square(totals)))  # the products' scatter, if nothing is shared
    if not (known := chance > 0).any():
        return np.zeros(len(WIDTHS))
    products = by_class(totals.T @ totals)[known] / chance[known]
    expected = np.array([by_class(pairs * np.exp(-0.5 * (radii / width) ** 2))[known] for width in WIDTHS])
    shares, left = nnls((expected / chance[known]).T, products)
    return shares / _WITHIN_A_MONTH * (products @ products - left**2 > _EVIDENCE)
