"""The size of the errors near a place, and the shape of their tails, both from floats that are left out."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import minimize

# The errors near a place are averaged with Gaussian weights of these widths, in window radii, plus a floor.
_NORTH = 0.4
_EAST = 0.8
_FLOOR = 0.03
_BLENDED = 0.27  # window radii: how far the blending of the nodes spreads each one's estimate
_BELL_STEP = 0.6  # between the bells that stand in for those weights, in their widths
_BELL_MARGIN = 2.0
USUAL_FREEDOM = 8.0  # where errors are few, the tail stays near this
USUAL_SCALE = (1 - 2 / USUAL_FREEDOM) ** 0.5
_PRIOR_SPREADS = np.array([0.2, 1.0])  # of the logarithms of the scale and the degrees of freedom
_BINS = np.geomspace(1e-2, 1e3, 400)


def nearness(north: np.ndarray, east: np.ndarray, radius_km: float, blur: float = 0.0) -> np.ndarray:
    squares = np.square(north / radius_km) / (_NORTH**2 + blur**2) + np.square(east / radius_km) / (_EAST**2 + blur**2)
    return np.exp(-0.5 * squares) + _FLOOR


def _bells(offsets: np.ndarray) -> np.ndarray:
    """(row, bell), such that the product of two rows is a Gaussian of their distance, to a part in 100,000."""
    centres = np.arange(offsets.min() - _BELL_MARGIN, offsets.max() + _BELL_MARGIN + _BELL_STEP, _BELL_STEP)
    return np.exp(-np.square(offsets[:, None] - centres)) * (2 / np.pi) ** 0.25 * _BELL_STEP**0.5


def standardised(
    points: np.ndarray, groups: np.ndarray, errors: np.ndarray, observed: np.ndarray, radius_km: float
) -> np.ndarray:
    """Left-out `errors` (row, channel) over the size that the other floats near each row give them; or else NaN.

    The weights are `nearness`, blurred, as a product of two thin matrices.
    """
    north = _bells(points[0] / (radius_km * np.hypot(_NORTH, _BLENDED)))
    east = _bells(points[1] / (radius_km * np.hypot(_EAST, _BLENDED)))
    bells = (north[:, :, None] * east[:, None]).reshape(len(north), -1)
    roots = np.column_stack([bells, np.full(len(bells), _FLOOR**0.5)])
    values = np.hstack([np.square(errors * observed), observed])
    of_all = roots.T @ values
    sums = np.empty(values.shape)
    for group in np.unique(groups):
        rows = groups == group
        sums[rows] = roots[rows] @ (of_all - roots[rows].T @ values[rows])
    squares, counts = np.hsplit(sums, 2)
    known = observed & (counts > _FLOOR / 2) & (squares > 1e-9)
    return np.where(known, errors * np.sqrt(np.abs(counts) / np.where(known, squares, 1)), np.nan)


class Tails(NamedTuple):
    scale: float = USUAL_SCALE
    freedom: float = USUAL_FREEDOM


def fit_tails(errors: np.ndarray, weights: np.ndarray) -> Tails:
    """Student's t by maximum likelihood. The `weights` add up to about the number of independent errors."""
    counts = np.bincount(np.searchsorted(_BINS, np.abs(errors)), weights, len(_BINS) + 1)
    sizes = np.sqrt(np.r_[_BINS[0] / 4, _BINS] * np.r_[_BINS, _BINS[-1]])
    usual = np.log(Tails())

    def cost(logs: np.ndarray) -> float:
        scale, freedom = np.exp(logs)
        constant = special.betaln(freedom / 2, 0.5) + 0.5 * logs[1] + logs[0]
        costs = constant + (freedom + 1) / 2 * np.log1p(np.square(sizes / scale) / freedom)
        return float(counts @ costs + 0.5 * np.square((logs - usual) / _PRIOR_SPREADS).sum()) / (counts.sum() + 1)

    bounds = [(-3, 3), (np.log(2.2), np.log(200))]
    best = minimize(cost, usual, method="L-BFGS-B", jac="3-point", bounds=bounds, options={"ftol": 1e-13, "gtol": 1e-7})
    return Tails(*np.exp(best.x))


def t_quantile(freedom: np.ndarray, probability: float) -> np.ndarray:
    """Of Student's t. It is slow to work out, and its logarithm is smooth in 1 over the degrees of freedom."""
    tails = np.linspace(1e-3, 0.5, 500)
    return np.exp(np.interp(1 / freedom, tails, np.log(special.stdtrit(1 / tails, probability))))
