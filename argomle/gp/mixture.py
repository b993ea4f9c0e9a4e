"""Student-t noise as a mixture of Gaussians, and what one such observation says about the field.

t-noise is N(0, sigma²/λ) with λ ~ Gamma(ν/2, ν/2). The trapezoid rule in log λ turns that into a finite mixture, so
Gaussian plus t is a finite mixture too. A *table* holds the mixture, and scratch rows for one observation.
"""

import math

import numpy as np

from argomle.gp.compiler import compiled

NODES = 56
_ABOVE_ONE = 9  # nodes with λ > 1; the rest reach far down, to explain outliers
VARIANCE, LOG_WEIGHT, WEIGHT_SLOPE, PRECISION, SHARE = range(5)  # rows of a table; the slope is in log ν


def tabulate(variance: float, nu: float) -> np.ndarray:
    """The mixture for squared scale `variance` and `nu` ≥ 1 degrees of freedom."""
    table = np.zeros((5, NODES))
    fill(table, variance, nu)
    return table


@compiled
def fill(table: np.ndarray, variance: float, nu: float) -> None:
    step = 1.0 / math.sqrt(3.5 + 0.85 * nu)
    mass = mean_slope = 0.0
    for node in range(NODES):
        x = step * (_ABOVE_ONE - node)
        exponent = 0.5 * nu * (x - math.expm1(x))
        table[VARIANCE, node] = variance * math.exp(-x)
        table[LOG_WEIGHT, node] = exponent
        mass += math.exp(exponent)
        mean_slope += math.exp(exponent) * exponent
    for node in range(NODES):
        table[WEIGHT_SLOPE, node] = table[LOG_WEIGHT, node] - mean_slope / mass
        table[LOG_WEIGHT, node] -= math.log(mass)


def absorb(table: np.ndarray, r: np.ndarray, s: np.ndarray) -> np.ndarray:
    """For residuals r about a field of variance s: rows of log density, and minus its two derivatives in r, g and h.

    Whatever has covariance c with the field there moves its mean by c·g and its variance by −c²·h. For an outlier h is
    negative.
    """
    precision = 1 / (table[VARIANCE, :, None] + s)
    exponent = table[LOG_WEIGHT, :, None] - 0.5 * precision * r * r
    peak = exponent.real.max(axis=0)
    share = np.exp(exponent - peak) * np.sqrt(precision / (2 * np.pi))
    mass, first, second = share.sum(axis=0), (share * precision).sum(axis=0), (share * precision**2).sum(axis=0)
    first, second = first / mass, second / mass
    return np.array([peak + np.log(mass), r * first, first - r * r * (second - first * first)])
