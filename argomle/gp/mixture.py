"""Student-t noise as a mixture of Gaussians, and what one such observation says about the field.

t-noise is N(0, sigma²/λ) with λ ~ Gamma(ν/2, ν/2). The trapezoid rule in log λ turns that into a finite mixture, so
Gaussian plus t is a finite mixture too. A *table* holds the mixture, and scratch rows for one observation.
"""

import math

import numpy as np

from argomle.gp.compiler import compiled, inner
from argomle.gp.lanes import decay, load, spread, sqrt, store, total

NODES = 56
_ABOVE_ONE = 9  # nodes with λ > 1; the rest reach far down, to explain outliers
VARIANCE, LOG_WEIGHT, _WEIGHT_SLOPE, _PRECISION, _SHARE = range(5)


@compiled
def tabulate(variance: float, nu: float) -> np.ndarray:
    """The mixture for squared scale `variance` and `nu` ≥ 1 degrees of freedom."""
    table = np.zeros((5, NODES))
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
        table[_WEIGHT_SLOPE, node] = table[LOG_WEIGHT, node] - mean_slope / mass
        table[LOG_WEIGHT, node] -= math.log(mass)
    return table


@inner
def weigh(table: np.ndarray, r: float, s: float) -> tuple[float, float, float]:
    """For a residual r about a field of variance s: its log density, and E[p], E[p²] of the precision p given r."""
    for node in range(0, NODES, 8):
        p = 1.0 / (load(table, VARIANCE, node) + s)
        store(table, _PRECISION, node, p)
        store(table, _SHARE, node, load(table, LOG_WEIGHT, node) - p * (0.5 * r * r))
    peak = -np.inf
    for node in range(NODES):
        peak = max(peak, table[_SHARE, node])
    mass = first = second = spread(0.0)
    for node in range(0, NODES, 8):
        p = load(table, _PRECISION, node)
        share = decay(peak - load(table, _SHARE, node)) * sqrt(p)
        store(table, _SHARE, node, share)
        mass += share
        first += share * p
        second += share * p * p
    scale = 1.0 / total(mass)
    for node in range(0, NODES, 8):
        store(table, _SHARE, node, load(table, _SHARE, node) * scale)
    return peak - math.log(scale * math.sqrt(2 * math.pi)), total(first) * scale, total(second) * scale


@inner
def absorb(table: np.ndarray, r: float, s: float) -> tuple[float, float, float]:
    """The log density of r, and minus its first and second derivatives in r, g and h.

    A covariate c of the field there moves its mean by c·g and its variance by −c²·h. For an outlier h is negative.
    """
    log_density, first, second = weigh(table, r, s)
    h = first - r * r * (second - first * first)
    return log_density, r * first, h if abs(h) > 1e-12 * first else 1e-12 * first  # the gradient divides by h


@inner
def absorb_reverse(table: np.ndarray, r: float, s: float, on_g: float, on_h: float) -> tuple[float, ...]:
    """Derivatives of −log density + on_g·g + on_h·h in r, s, log sigma² and log ν."""
    _, first, second = weigh(table, r, s)
    on_first, on_second = on_g * r + on_h * (1 + 2 * r * r * first), -on_h * r * r
    by_r = by_s = by_variance = by_nu = spread(0.0)
    for node in range(0, NODES, 8):
        p, share = load(table, _PRECISION, node), load(table, _SHARE, node)
        on_log_share = share * ((p - first) * on_first + (p * p - second) * on_second - 1.0)
        on_variance = p * (on_log_share * (p * (r * r) - 1.0) * 0.5 - share * p * (p * (2 * on_second) + on_first))
        by_r -= on_log_share * p * r
        by_s += on_variance
        by_variance += on_variance * load(table, VARIANCE, node)
        by_nu += on_log_share * load(table, _WEIGHT_SLOPE, node)
    direct = on_g * first - 2 * on_h * r * (second - first * first)
    return total(by_r) + direct, total(by_s), total(by_variance), total(by_nu)


@compiled
def absorb_each(table: np.ndarray, r: np.ndarray, s: np.ndarray) -> np.ndarray:
    """`absorb` over arrays: rows of log density, g and h."""
    out = np.empty((3, len(r)))
    for i in range(len(r)):
        out[0, i], out[1, i], out[2, i] = absorb(table, r[i], s[i])
    return out
