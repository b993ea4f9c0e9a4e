"""The covariances between two sets of points as an ordinary matrix, for work that LAPACK goes on with."""

import math

from argomle.gp.compiler import compiled, inlined
from argomle.gp.sample import FLOAT
from argomle.gp.solvers.simd.arrays import PER_FLOAT, RATE, Pairs
from argomle.gp.solvers.simd.covariance import polynomial
from argomle.gp.solvers.simd.lanes import decay, item, load, same, sqrt, store, tiny, total, zeros


@inlined
def _scale(pairs: Pairs, term: int, axis: int) -> float:
    return item(pairs.terms, term, RATE) * math.exp(-pairs.slots[4 * term + 1 + axis])


@compiled
def _fill(pairs: Pairs, term: int) -> None:
    """Add one term to `matrix`."""
    rows = pairs.rows
    columns = pairs.columns
    scratch = pairs.scratch
    north_scale = _scale(pairs, term, 0)
    east_scale = _scale(pairs, term, 1)
    days_scale = _scale(pairs, term, 2)
    shear = pairs.drift[0] * east_scale / days_scale
    c1 = item(pairs.terms, term, 1)
    c2 = item(pairs.terms, term, 2)
    c3 = item(pairs.terms, term, 3)
    variance = math.exp(pairs.slots[4 * term])
    per_float = item(pairs.terms, term, PER_FLOAT) != 0
    for i in range(rows.shape[1]):
        first = item(pairs.reach, 1 if per_float else 0, i)
        # Two short loops overlap their iterations better than one long chain of dependent steps.
        for j in range(first, item(pairs.reach, 2, i), 8):
            north = (load(columns, 0, j) - item(rows, 0, i)) * north_scale
            days = (load(columns, 2, j) - item(rows, 2, i)) * days_scale
            east = (load(columns, 1, j) - item(rows, 1, i)) * east_scale - days * shear
            store(scratch, 0, j, sqrt(north * north + east * east + days * days))
        for j in range(first, item(pairs.reach, 2, i), 8):
            distance = load(scratch, 0, j)
            value = decay(distance) * variance * polynomial(distance, c1, c2, c3)
            if per_float:
                value *= same(load(columns, FLOAT, j), item(rows, FLOAT, i))
            store(pairs.matrix, i, j, load(pairs.matrix, i, j) + value)


@compiled
def _contract(pairs: Pairs, term: int) -> None:
    """One term's four entries of `by_slot`. The last two are the drift's, and the first term's if it were all rough."""
    rows = pairs.rows
    columns = pairs.columns
    scratch = pairs.scratch
    north_scale = _scale(pairs, term, 0)
    east_scale = _scale(pairs, term, 1)
    days_scale = _scale(pairs, term, 2)
    shear = pairs.drift[0] * east_scale / days_scale
    c1 = item(pairs.terms, term, 1)
    c2 = item(pairs.terms, term, 2)
    c3 = item(pairs.terms, term, 3)
    per_float = item(pairs.terms, term, PER_FLOAT) != 0
    by_variance = by_north = by_east = by_days = by_drift = by_exponential = zeros(rows)
    for i in range(rows.shape[1]):
        first = item(pairs.reach, 1 if per_float else 0, i)
        for j in range(first, item(pairs.reach, 2, i), 8):
            north = (load(columns, 0, j) - item(rows, 0, i)) * north_scale
            days = (load(columns, 2, j) - item(rows, 2, i)) * days_scale
            east = (load(columns, 1, j) - item(rows, 1, i)) * east_scale - days * shear
            store(scratch, 0, j, sqrt(north * north + tiny(rows) + east * east + days * days))
            store(scratch, 1, j, north * north)
            store(scratch, 2, j, east)
            store(scratch, 3, j, days)
        for j in range(first, item(pairs.reach, 2, i), 8):
            s = load(scratch, 0, j)
            weight = decay(s) * load(pairs.matrix, i, j)
            if per_float:
                weight *= same(load(columns, FLOAT, j), item(rows, FLOAT, i))
            by_exponential += weight
            by_variance += weight * polynomial(s, c1, c2, c3)
            slope = weight * (((s * c3 + (c2 - 3 * c3)) * s + (c1 - 2 * c2)) * s + (1 - c1)) / s
            by_north += slope * load(scratch, 1, j)
            east = load(scratch, 2, j)
            days = load(scratch, 3, j)
            by_east += slope * east * east
            by_days += slope * days * days
            by_drift += slope * east * days
    variance = math.exp(pairs.slots[4 * term])
    pairs.by_slot[4 * term] = variance * total(by_variance)
    pairs.by_slot[4 * term + 1] = variance * total(by_north)
    pairs.by_slot[4 * term + 2] = variance * total(by_east)
    pairs.by_slot[4 * term + 3] = variance * total(by_days)
    if term == 0:
        pairs.by_slot[len(pairs.by_slot) - 1] = variance * total(by_exponential)
    if not per_float:
        pairs.by_slot[len(pairs.by_slot) - 2] += variance * total(by_drift) * east_scale / days_scale


@compiled
def each_term(contract: int, pairs: Pairs) -> float:
    """Add the covariances to `matrix` or, with `contract`, sum `matrix` times their derivatives into `by_slot`."""
    for term in range(len(pairs.terms)):
        if contract:
            _contract(pairs, term)
        else:
            _fill(pairs, term)
    return 0.0
