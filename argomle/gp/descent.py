"""A whole descent by `bfgs`, as a compiled loop that asks for what it needs at the trial point.

Where the objective can be evaluated directly, the loop answers for itself. Otherwise it returns the request, and the
caller leaves the answer in the `Descent` and calls again.
"""

import math
from typing import NamedTuple

import numpy as np

from argomle.gp import bfgs
from argomle.gp.bfgs import BEST, FRESH, GRADIENT, LOWER, TRIAL, TRIAL_GRADIENT, UPPER, Descent
from argomle.gp.compiler import compiled, inlined
from argomle.gp.direct import AHEAD, NLL, Direct, evaluate

# Requests. SLOPE is for the value and gradient, and the next three for a FRESH matrix: to start with, after a long
# step, and to confirm the optimum. Each is also the option with which to go on, once it is answered.
BEGIN, SLOPE, FIRST_CURVATURE, NEW_CURVATURE, CONFIRMATION, DONE = range(6)
EVALUATIONS, OUTCOME, _RENEWED_AT = range(3)  # entries of `progress`
_TOLERANCE, _MAX_STEP, _LIMIT, _RENEW_ABOVE, _CONFIRM, _HAS_CURVATURE = range(6)  # of `terms`
_WITH_GRADIENT, _WITH_INFORMATION = 1, 2  # how much the engine is to compute, as in `solvers`


class Course(NamedTuple):
    terms: np.ndarray  # the caller's: tolerance, max_step, limit, renew_above, confirm, and whether FRESH is given
    progress: np.ndarray


@compiled
def _restart(descent: Descent, max_step: float, tolerance: float) -> None:
    scalars = descent.scalars
    scalars[bfgs.VALUE] = np.inf
    scalars[bfgs.GAIN] = 0.0
    scalars[bfgs.RADIUS] = scalars[bfgs.MAX_STEP] = max_step
    scalars[bfgs.TOLERANCE] = tolerance


@inlined
def _begin(descent: Descent, course: Course) -> int:
    state, terms = descent.state, course.terms
    for i in range(state.shape[1]):
        if state[TRIAL, i] < state[LOWER, i]:
            state[TRIAL, i] = state[LOWER, i]
        if state[TRIAL, i] > state[UPPER, i]:
            state[TRIAL, i] = state[UPPER, i]
        state[BEST, i] = state[TRIAL, i]
        for row in range(GRADIENT, bfgs.ROWS):
            state[row, i] = 0.0
    _restart(descent, terms[_MAX_STEP], terms[_TOLERANCE])
    course.progress[EVALUATIONS] = 0.0
    course.progress[_RENEWED_AT] = np.inf
    return SLOPE if terms[_HAS_CURVATURE] else FIRST_CURVATURE


@inlined
def _step(answered: int, descent: Descent, course: Course) -> int:
    """Take an answer at the trial point, and return the next request."""
    state, scalars, terms, progress = descent.state, descent.scalars, course.terms, course.progress
    if answered == FIRST_CURVATURE:
        return SLOPE
    if answered == SLOPE and terms[_RENEW_ABOVE] < scalars[bfgs.VALUE] - scalars[bfgs.TRIAL_VALUE] < math.inf:
        return NEW_CURVATURE
    outcome = progress[OUTCOME] = bfgs.advance(answered != SLOPE or progress[EVALUATIONS] == 0, descent)
    scalars[bfgs.TOLERANCE] = terms[_TOLERANCE]
    if answered != CONFIRMATION:
        progress[EVALUATIONS] += 1
    if progress[EVALUATIONS] >= terms[_LIMIT]:
        return DONE
    if outcome < bfgs.CONVERGED:
        return SLOPE
    best = scalars[bfgs.VALUE]
    if not (terms[_CONFIRM] and best < progress[_RENEWED_AT] - terms[_TOLERANCE]):
        return DONE
    for i in range(state.shape[1]):
        state[TRIAL, i] = state[BEST, i]
        state[TRIAL_GRADIENT, i] = state[GRADIENT, i]
    progress[_RENEWED_AT] = scalars[bfgs.TRIAL_VALUE] = best
    _restart(descent, terms[_MAX_STEP], 3 * terms[_TOLERANCE])
    return CONFIRMATION


@inlined
def _answer(request: int, descent: Descent, direct: Direct) -> bool:
    want = _WITH_GRADIENT if request == SLOPE and direct.facts[AHEAD] < _WITH_INFORMATION else _WITH_INFORMATION
    if not evaluate(direct, descent.state[TRIAL], want):
        return False
    count = len(direct.z)
    if request == SLOPE:
        descent.scalars[bfgs.TRIAL_VALUE] = direct.facts[NLL]
        for i in range(count):
            descent.state[TRIAL_GRADIENT, i] = direct.gradient[i]
    else:
        for i in range(count):
            for j in range(count):
                descent.matrices[FRESH, i, j] = direct.information[i, j]
    return True


@compiled
def proceed(answered: int, descent: Descent, course: Course, direct: Direct) -> int:
    """Go on until DONE, or a request that `direct` cannot answer. BEGIN starts from the trial point."""
    request = answered
    while True:
        request = _begin(descent, course) if request == BEGIN else _step(request, descent, course)
        if request == DONE or not _answer(request, descent, direct):
            return request
