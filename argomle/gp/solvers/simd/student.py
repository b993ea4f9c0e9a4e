"""`mixture.absorb` in compiled form, with its derivatives, and the reverse sweep for Student-t noise."""

import math

import numpy as np

from argomle.gp.compiler import compiled
from argomle.gp.mixture import LOG_WEIGHT, NODES, PRECISION, SHARE, VARIANCE, WEIGHT_SLOPE
from argomle.gp.solvers.simd.arrays import A, B, G, H, R, Residuals, S
from argomle.gp.solvers.simd.lanes import decay, item, load, sqrt, store, total, zeros
from argomle.gp.solvers.simd.panels import lower_at


@compiled
def weigh(table: np.ndarray, r: float, s: float) -> tuple[float, float, float]:
    """For a residual r about a field of variance s: its log density, and E[p], E[p²] of the precision p given r."""
    for node in range(0, NODES, 8):
        p = 1.0 / (load(table, VARIANCE, node) + s)
        store(table, PRECISION, node, p)
        store(table, SHARE, node, load(table, LOG_WEIGHT, node) - p * (0.5 * r * r))
    peak = -np.inf
    for node in range(NODES):
        peak = max(peak, table[SHARE, node])
    mass = first = second = zeros(table)
    for node in range(0, NODES, 8):
        p = load(table, PRECISION, node)
        share = decay(peak - load(table, SHARE, node)) * sqrt(p)
        store(table, SHARE, node, share)
        mass += share
        first += share * p
        second += share * p * p
    scale = 1.0 / total(mass)
    for node in range(0, NODES, 8):
        store(table, SHARE, node, load(table, SHARE, node) * scale)
    return peak - math.log(scale * math.sqrt(2 * math.pi)), total(first) * scale, total(second) * scale


@compiled
def absorb(table: np.ndarray, r: float, s: float) -> tuple[float, float, float]:
    """The log density of r, g and h."""
    log_density, first, second = weigh(table, r, s)
    h = first - r * r * (second - first * first)
    return log_density, r * first, h if abs(h) > 1e-12 * first else 1e-12 * first  # the gradient divides by h


@compiled
def absorb_reverse(table: np.ndarray, r: float, s: float, on_g: float, on_h: float) -> tuple[float, ...]:
    """Derivatives of −log density + on_g·g + on_h·h in r, s, log sigma² and log ν."""
    _, first, second = weigh(table, r, s)
    on_first, on_second = on_g * r + on_h * (1 + 2 * r * r * first), -on_h * r * r
    by_r = by_s = by_variance = by_nu = zeros(table)
    for node in range(0, NODES, 8):
        p, share = load(table, PRECISION, node), load(table, SHARE, node)
        on_log_share = share * ((p - first) * on_first + (p * p - second) * on_second - 1.0)
        on_variance = p * (on_log_share * (p * (r * r) - 1.0) * 0.5 - share * p * (p * (2 * on_second) + on_first))
        by_r -= on_log_share * p * r
        by_s += on_variance
        by_variance += on_variance * load(table, VARIANCE, node)
        by_nu += on_log_share * load(table, WEIGHT_SLOPE, node)
    direct = on_g * first - 2 * on_h * r * (second - first * first)
    return total(by_r) + direct, total(by_s), total(by_variance), total(by_nu)


@compiled
def reverse(
    table: np.ndarray, inverse: np.ndarray, observed: int, panels: int, sweep: np.ndarray
) -> tuple[float, float]:
    """Set a and b, the derivatives of nll in each predicted variance and mean; return those in log sigma², log ν.

    Observation j acts on later ones as a Gaussian one of variance 1/h − s would, through column j of M.
    """
    by_variance = by_nu = 0.0
    for j in range(observed - 1, -1, -1):
        at = lower_at(j // 8, panels)
        on_variance = on_mean = weight = 0.0
        for i in range(j + 1, observed):
            m, b = item(inverse, at + i, j % 8), item(sweep, B, i)
            on_variance += m * (item(sweep, A, i) * m + b * weight)
            on_mean += b * m
            weight += item(sweep, G, i) * m
        g, h = sweep[G, j], sweep[H, j]
        local = absorb_reverse(table, sweep[R, j], sweep[S, j], -on_mean / h, -on_variance / (h * h))
        sweep[A, j], sweep[B, j] = local[1] - on_variance - g * on_mean, -local[0] - on_mean
        by_variance += local[2]
        by_nu += local[3]
    return by_variance, by_nu


@compiled
def absorb_each(option: int, residuals: Residuals) -> float:
    table, r, s, out = residuals.table, residuals.r, residuals.s, residuals.out
    for i in range(len(r)):
        out[0, i], out[1, i], out[2, i] = absorb(table, r[i], s[i])
    return 0.0
