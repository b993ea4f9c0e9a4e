"""The covariance functions of the ocean's field.

A kernel is a sum of terms, variance × correlation(d). The distance d is in units of the term's own three ranges:

    d² = (Δnorth / theta_lat)² + (Δeast / theta_lon)² + (Δdays / theta_t)²

To add one, write its correlation with NumPy's functions and give it a line in `KERNELS`. Its derivatives are found for
you, by handing it complex numbers, so it must not use `abs` or comparisons.
"""

from collections.abc import Callable
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

Correlation = Callable[[np.ndarray], np.ndarray]


def exponential(d: np.ndarray) -> np.ndarray:
    """Kuusela and Stein's choice: a field that is continuous but rough."""
    return np.exp(-d)


def matern32(d: np.ndarray) -> np.ndarray:
    """A field with a slope everywhere."""
    return (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d)


def matern52(d: np.ndarray) -> np.ndarray:
    """A field with a curvature everywhere."""
    return (1 + 5**0.5 * d + 5 / 3 * d**2) * np.exp(-(5**0.5) * d)


def gaussian(d: np.ndarray) -> np.ndarray:
    """The smoothest field, and the limit of the Matérn family."""
    return np.exp(-(d**2) / 2)


class Parameter(NamedTuple):
    """A positive number that is fitted through its logarithm.

    Parameters
    ----------
    name : what results, priors and `fixed` call it.
    kind : its units: the values' squared ("variance"), the values' ("deviation"), the coordinates' ("distance"), days
        ("duration"), or none ("freedom").
    description : its long name in the products.
    guess : where a fit without a prior starts, as a multiple of what is usual for the kind.

    Examples
    --------
    >>> from argomle import gp
    >>> gp.Parameter("season_variance", "variance", "variance of the annual cycle").name
    'season_variance'
    """

    name: str
    kind: Literal["variance", "deviation", "distance", "duration", "freedom"]
    description: str
    guess: float = 1.0


class Term(NamedTuple):
    """One part of the covariance. A range of None leaves that axis (north, east, days) out of the distance."""

    correlation: Callable[[np.ndarray], np.ndarray]
    amplitude: Parameter
    ranges: tuple[Parameter | None, Parameter | None, Parameter | None]
    per_float: bool = False  # an error shared only within a float, and no part of the ocean's field


PHI = Parameter("phi", "variance", "signal variance")
RANGES = (
    Parameter("theta_lat", "distance", "north-south range"),
    Parameter("theta_lon", "distance", "east-west range"),
    Parameter("theta_t", "duration", "time range"),
)
_LARGE_SCALE = Term(
    exponential,
    Parameter("phi_large", "variance", "large-scale signal variance", 0.5),
    (
        Parameter("theta_lat_large", "distance", "large-scale north-south range", 3),
        Parameter("theta_lon_large", "distance", "large-scale east-west range", 3),
        Parameter("theta_t_large", "duration", "large-scale time range", 3),
    ),
)

KERNELS: dict[str, tuple[Term, ...]] = {
    "exponential": (Term(exponential, PHI, RANGES),),
    "matern32": (Term(matern32, PHI, RANGES),),
    "matern52": (Term(matern52, PHI, RANGES),),
    "gaussian": (Term(gaussian, PHI, RANGES),),
    "two-scale": (Term(matern32, PHI._replace(guess=0.5), RANGES), _LARGE_SCALE),
}


class Polynomial(NamedTuple):
    """A correlation rewritten as (1 + c₁s + c₂s² + c₃s³)·exp(−s), with s = rate·d."""

    rate: float
    coefficients: tuple[float, float, float]


# The correlations that the compiled engine can do. Any other goes to the plain solver, which is slower.
POLYNOMIALS: dict[Callable[[np.ndarray], np.ndarray], Polynomial] = {
    exponential: Polynomial(1.0, (0, 0, 0)),
    matern32: Polynomial(3**0.5, (1, 0, 0)),
    matern52: Polynomial(5**0.5, (1, 1 / 3, 0)),
}


@cache
def tail_of(correlation: Correlation) -> Correlation:
    """The exponential that a correlation ends in."""
    rate = POLYNOMIALS[correlation].rate if correlation in POLYNOMIALS else 1.0
    return lambda d: np.exp(-rate * d)


def roughened(correlation: Correlation, share: float) -> Correlation:
    return lambda d: (1 - share) * correlation(d) + share * tail_of(correlation)(d)


def slope(correlation: Callable[[np.ndarray], np.ndarray], d: np.ndarray) -> np.ndarray:
    """−correlation′(d) / d, and 0 where d = 0. An imaginary step gives the derivative to the last digit."""
    return np.divide(correlation(d + 1e-30j).imag * -1e30, d, out=np.zeros_like(d), where=d > 0)
