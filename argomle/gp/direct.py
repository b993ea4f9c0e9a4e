"""Evaluating a likelihood from compiled code, so that the descent of a small window never returns to Python.

The engine's entries are called by their addresses. So they are compiled only once, and give the same numbers to Python.
"""

import math
from typing import NamedTuple

import numpy as np

from argomle.gp.compiler import call, compiled, inlined

SINGLE, DOUBLE = range(2)  # rows of `entries`, and the first entries of `facts`: what is added to each one's nll
COUNT, AHEAD, HELD, NLL = range(2, 6)  # the number of points; the least to compute; how much is held for z, and its nll
NOTHING = -2.0  # is held


class Direct(NamedTuple):
    """The arrays that a window's entries share. Each reads `z`, and fills `gradient` and `information`."""

    entries: np.ndarray  # (2, 2): each precision's `Bound.addresses`, or zeros until it is packed
    facts: np.ndarray
    rounding: np.ndarray  # single precision's, as in `simd.arrays`
    z: np.ndarray
    gradient: np.ndarray
    information: np.ndarray

    @classmethod
    def blank(cls, parameters: int, of_mean: int = 0, points: int = 0) -> "Direct":
        size = parameters + of_mean
        facts = np.array([0.0, 0.0, points, 0.0, NOTHING, 0.0])
        results = np.zeros(size), np.zeros((size, size))
        return cls(np.zeros((2, 2), np.int64), facts, np.zeros(3), np.zeros(parameters), *results)


@inlined
def is_precise(nll: float, strain: float, most: float, misfit: float, count: float) -> bool:
    """Whether single precision has kept enough digits, given the entries of `rounding`."""
    excess = misfit / count if misfit > count else 1.0
    return nll < math.inf and strain * (excess * excess) <= most


@compiled
def evaluate(direct: Direct, z: np.ndarray, want: int) -> bool:
    """Leave the evaluation at z in `direct`. False if that takes a precision which is not packed."""
    entries, facts, rounding = direct.entries, direct.facts, direct.rounding
    if entries[SINGLE, 0] == 0 and entries[DOUBLE, 0] == 0:
        return False
    is_held = facts[HELD] >= want
    for i in range(len(z)):
        is_held &= direct.z[i] == z[i]
        direct.z[i] = z[i]
    if is_held:
        return True
    facts[HELD] = NOTHING
    for precision in range(2):
        if entries[precision, 0] != 0:
            facts[NLL] = call(entries[precision, 0], want, entries[precision, 1]) + facts[precision]
            if precision == DOUBLE or is_precise(facts[NLL], rounding[0], rounding[1], rounding[2], facts[COUNT]):
                facts[HELD] = want
                return True
    return False
