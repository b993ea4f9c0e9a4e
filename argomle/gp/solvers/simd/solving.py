"""K⁻¹ times the field's covariances with targets, eight targets at a time."""

import math

import numpy as np

from argomle.gp.compiler import compiled
from argomle.gp.solvers.simd.arrays import PER_FLOAT, RATE, Factoring, H, RightSides
from argomle.gp.solvers.simd.covariance import covary, polynomial
from argomle.gp.solvers.simd.engine import extent, factorise
from argomle.gp.solvers.simd.lanes import decay, item, load, sqrt, store, zeros
from argomle.gp.solvers.simd.panels import clear, solve, solve_back


@compiled
def _covary_with(arrays: Factoring, size: int, targets: np.ndarray, at: int) -> None:
    """Fill `column` with the field's covariances between the block and eight targets."""
    terms, slots, column = arrays.terms, arrays.slots, arrays.column
    clear(column, 0, size)
    for t in range(len(terms)):
        if item(terms, t, PER_FLOAT):
            continue
        u, rate, variance = arrays.u[t], item(terms, t, RATE), math.exp(slots[4 * t])
        north = load(targets, 0, at) * (rate * math.exp(-slots[4 * t + 1]))
        east = load(targets, 1, at) * (rate * math.exp(-slots[4 * t + 2]))
        days = load(targets, 2, at) * (rate * math.exp(-slots[4 * t + 3]))
        c1, c2, c3 = item(terms, t, 1), item(terms, t, 2), item(terms, t, 3)
        for i in range(size):
            dy, dx, dt = north - item(u, 0, i), east - item(u, 1, i), days - item(u, 2, i)
            s = sqrt(dy * dy + dx * dx + dt * dt)
            store(column, i, 0, load(column, i, 0) + decay(s) * variance * polynomial(s, c1, c2, c3))


@compiled
def weigh(_: int, arrays: Factoring, right: RightSides) -> float:
    """Fill `right` for the first block in `arrays`. What is returned is not finite if K is singular."""
    (start, panels, _sign), column, factor = extent(arrays.blocks, 0), arrays.column, arrays.factors
    covary(arrays, start, panels)
    nll = factorise(arrays, 0, factor, None)
    for at in range(0, right.columns.shape[1], 8):
        _covary_with(arrays, 8 * panels, right.targets, at)
        solve(factor, column, 0, 0, panels)
        explained = zeros(column)
        for i in range(8 * panels):
            weighted = load(column, i, 0) * item(arrays.sweep, H, i)
            explained += weighted * load(column, i, 0)
            store(column, i, 0, weighted)
        store(right.targets, 3, at, explained)
        solve_back(factor, column, panels)
        for i in range(8 * panels):
            store(right.columns, i, at, load(column, i, 0))
    return nll
