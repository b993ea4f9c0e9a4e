"""The covariances between a block's points and eight others, and their derivatives.

The points' east has had the drift taken off, so the kernel is that of a field which stands still.
"""

from typing import Any

import numpy as np

from argomle.gp.compiler import compiled, inlined
from argomle.gp.sample import FLOAT
from argomle.gp.solvers.simd.covariance import polynomial
from argomle.gp.solvers.simd.factor_arrays import ALONG_FLOATS, CUBIC, LINEAR, SQUARE, VARIANCE, Blocks
from argomle.gp.solvers.simd.lanes import decay, item, load, same, sqrt, store, tiny, total, zeros
from argomle.gp.solvers.simd.panels import clear


@inlined
def _apart(blocks: Blocks, term: int, axis: int, point: int, others: Any) -> Any:
    """Along one axis, in the term's ranges."""
    return (others - item(blocks.points, axis, point)) * item(blocks.terms, term, axis)


@compiled
def covary_with_eight(blocks: Blocks, start: int, count: int, others: np.ndarray, at: int, same_float: int) -> None:
    """Fill `column` for `count` points from `start`, and the `others` from `at`.

    The first `same_float` of those points share no float with the others.
    """
    terms = blocks.terms
    column = blocks.column
    distances = blocks.distances
    others_north = load(others, 0, at)
    others_east = load(others, 1, at)
    others_days = load(others, 2, at)
    others_float = load(others, FLOAT, at)
    clear(column, 0, count)
    for term in range(len(terms)):
        variance = item(terms, term, VARIANCE)
        c1 = item(terms, term, LINEAR)
        c2 = item(terms, term, SQUARE)
        c3 = item(terms, term, CUBIC)
        along_floats = item(terms, term, ALONG_FLOATS) != 0
        first = same_float if along_floats else 0
        # Two short loops overlap their iterations better than one long chain of dependent steps.
        for i in range(first, count):
            north = _apart(blocks, term, 0, start + i, others_north)
            east = _apart(blocks, term, 1, start + i, others_east)
            days = _apart(blocks, term, 2, start + i, others_days)
            store(distances, i, 0, sqrt(north * north + east * east + days * days))
        for i in range(first, count):
            distance = load(distances, i, 0)
            value = decay(distance) * variance * polynomial(distance, c1, c2, c3)
            if along_floats:
                value *= same(others_float, item(blocks.points, FLOAT, start + i))
            store(column, i, 0, load(column, i, 0) + value)


@compiled
def contract_panel(blocks: Blocks, start: int, top: int, same_float: int, sums: np.ndarray) -> None:
    """Add to `sums` the entries of `column` times the derivatives, down to the end of the panel at row `top`.

    For each term, over its variance: by the logarithms of that and of its three ranges, then what the drift needs,
    and the first again as if the term were a plain exponential.
    """
    terms = blocks.terms
    points = blocks.points
    distances = blocks.distances
    others_north = load(points, 0, start + top)
    others_east = load(points, 1, start + top)
    others_days = load(points, 2, start + top)
    others_float = load(points, FLOAT, start + top)
    for term in range(len(terms)):
        c1 = item(terms, term, LINEAR)
        c2 = item(terms, term, SQUARE)
        c3 = item(terms, term, CUBIC)
        along_floats = item(terms, term, ALONG_FLOATS) != 0
        first = same_float if along_floats else 0
        by_variance = by_north = by_east = by_days = by_drift = by_exponential = zeros(points)
        for i in range(first, top + 8):
            north = _apart(blocks, term, 0, start + i, others_north)
            east = _apart(blocks, term, 1, start + i, others_east)
            days = _apart(blocks, term, 2, start + i, others_days)
            store(distances, i, 0, sqrt(north * north + tiny(points) + east * east + days * days))
        for i in range(first, top + 8):
            s = load(distances, i, 0)
            weight = decay(s) * load(blocks.column, i, 0)
            if along_floats:
                weight *= same(others_float, item(points, FLOAT, start + i))
            by_exponential += weight
            by_variance += weight * polynomial(s, c1, c2, c3)
            store(distances, i, 0, weight * (((s * c3 + (c2 - 3 * c3)) * s + (c1 - 2 * c2)) * s + (1 - c1)) / s)
        for i in range(first, top + 8):
            slope = load(distances, i, 0)
            north = _apart(blocks, term, 0, start + i, others_north)
            east = _apart(blocks, term, 1, start + i, others_east)
            days = _apart(blocks, term, 2, start + i, others_days)
            by_north += slope * north * north
            by_east += slope * east * east
            by_days += slope * days * days
            by_drift += slope * east * days
        sums[term, 0] += total(by_variance)
        sums[term, 1] += total(by_north)
        sums[term, 2] += total(by_east)
        sums[term, 3] += total(by_days)
        sums[term, 4] += total(by_drift)
        sums[term, 5] += total(by_exponential)
