"""A block's covariance, term by term, and its derivatives. No derivative is ever formed as a matrix.

A term is variance·P(s)·exp(−s) at s = |Δu|. Its derivative in a log range is slope·Δu² along that axis.
"""

import math
from typing import Any

import numpy as np

from argomle.gp.compiler import compiled, inlined
from argomle.gp.sample import FLOAT
from argomle.gp.solvers.simd.arrays import PER_FLOAT, RATE, Factoring
from argomle.gp.solvers.simd.lanes import decay, item, load, load_two, same, sqrt, store, tiny, total, zeros
from argomle.gp.solvers.simd.panels import upper_at


@inlined
def polynomial(s: Any, c1: float, c2: float, c3: float) -> Any:
    return ((s * c3 + c2) * s + c1) * s + 1.0


@compiled
def covary(arrays: Factoring, start: int, panels: int) -> None:
    """Fill `u` and `kernel` for the block at `start`."""
    points, terms, slots, first = arrays.points, arrays.terms, arrays.slots, arrays.first
    for t in range(len(terms)):
        u, covariance, slope = arrays.u[t], arrays.kernel[2 * t], arrays.kernel[2 * t + 1]
        for axis in range(3):
            scale = item(terms, t, RATE) * math.exp(-slots[4 * t + 1 + axis])
            for i in range(0, 8 * panels, 8):
                store(u, axis, i, load(points, axis, start + i) * scale)
        c1, c2, c3, per_float = item(terms, t, 1), item(terms, t, 2), item(terms, t, 3), item(terms, t, PER_FLOAT) != 0
        variance, smooth = math.exp(slots[4 * t]), c1 != 0 or c2 != 0 or c3 != 0
        for panel in range(panels):
            at, top, begin = upper_at(panel), 8 * panel, item(first, t, start // 8 + panel)
            north, east, days = load(u, 0, top), load(u, 1, top), load(u, 2, top)
            # Two short loops overlap their iterations better than one long chain of dependent steps.
            for i in range(begin, top + 8):
                dy, dx, dt = north - item(u, 0, i), east - item(u, 1, i), days - item(u, 2, i)
                store(slope, at + i, 0, sqrt(dy * dy + tiny(u) + dx * dx + dt * dt))
            if not (per_float or smooth):  # the usual term, whose loop is quicker without the branches
                for i in range(begin, top + 8, 2):
                    s = load_two(slope, at + i)
                    value = decay(s) * variance
                    store(covariance, at + i, 0, value)
                    store(slope, at + i, 0, value / s)
                continue
            for i in range(begin, top + 8):
                s = load(slope, at + i, 0)
                value = fall = decay(s) * variance
                if per_float:
                    value = fall = value * same(load(points, FLOAT, start + top), item(points, FLOAT, start + i))
                if smooth:
                    fall *= ((s * c3 + (c2 - 3 * c3)) * s + (c1 - 2 * c2)) * s + (1 - c1)
                    value *= polynomial(s, c1, c2, c3)
                store(covariance, at + i, 0, value)
                store(slope, at + i, 0, fall / s)


@compiled
def contract(arrays: Factoring, start: int, panels: int, adjoint: np.ndarray, out: np.ndarray) -> None:
    """Each term's four slots of the gradient: Σ ∂nll/∂K · ∂K/∂slot."""
    for t in range(len(arrays.terms)):
        u, covariance, slope = arrays.u[t], arrays.kernel[2 * t], arrays.kernel[2 * t + 1]
        by_variance = by_north = by_east = by_days = zeros(u)
        for panel in range(panels):
            at, top = upper_at(panel), 8 * panel
            north, east, days = load(u, 0, top), load(u, 1, top), load(u, 2, top)
            for i in range(item(arrays.first, t, start // 8 + panel), top + 8):
                q = load(adjoint, at + i, 0)
                if i >= top:  # a diagonal tile holds both halves of the matrix
                    q *= 0.5
                by_variance += q * load(covariance, at + i, 0)
                q *= load(slope, at + i, 0)
                dy, dx, dt = north - item(u, 0, i), east - item(u, 1, i), days - item(u, 2, i)
                by_north += q * dy * dy
                by_east += q * dx * dx
                by_days += q * dt * dt
        out[4 * t], out[4 * t + 1] = 2 * total(by_variance), 2 * total(by_north)
        out[4 * t + 2], out[4 * t + 3] = 2 * total(by_east), 2 * total(by_days)


@compiled
def push(arrays: Factoring, start: int, panels: int, alpha: np.ndarray, out: np.ndarray) -> None:
    """Fill a row of `out` with ∂K/∂slot · α for each slot of each term."""
    rows = arrays.column
    for slot in range(4 * len(arrays.terms)):
        t, axis = slot // 4, slot % 4 - 1
        u, matrix = arrays.u[t], arrays.kernel[2 * t + (axis >= 0)]
        for panel in range(panels):
            at, top = upper_at(panel), 8 * panel
            place, across, down = load(u, axis if axis >= 0 else 0, top), load(alpha, 0, top), zeros(u)
            for i in range(item(arrays.first, t, start // 8 + panel), top + 8):
                value = load(matrix, at + i, 0)
                if axis >= 0:
                    step = place - item(u, axis, i)
                    value *= step * step
                down += value * item(alpha, 0, i)
                store(rows, i, 0, load(rows, i, 0) + value * across if i < top else zeros(u))
            store(out, slot, top, down)
        for i in range(8 * panels):
            out[slot, i] += total(load(rows, i, 0))
