"""One step of bounded BFGS in a trust region, compiled so that small windows do not wait on Python.

The caller evaluates the function and hands in the result, so any objective can be used.

A parameter that may run off to zero or infinity (a nugget, a range) has a *side*, +1 or −1, and a *breakpoint* b.
Steps are taken in x = ½·side·log(exp(2·side·z) + exp(2·side·b)): the logarithm z itself on one side of b, and
linear in sigma² or 1/theta² on the other. There the likelihood is nearly quadratic, so a bound is reached, or left, in
one step, where in z the gradient would fade away.
"""

import math
from typing import NamedTuple

import numpy as np

from argomle.gp.compiler import compiled

GO, MOVED, CONVERGED, STUCK = range(4)  # what `advance` reports
# Rows of `state`. The caller puts the gradient at TRIAL in TRIAL_GRADIENT, and the value there in TRIAL_VALUE.
LOWER, UPPER, SIDE, BREAKPOINT, TRIAL, TRIAL_GRADIENT, BEST, GRADIENT, X = range(9)
_SLOPE, _STEP, _STRETCH, _CHANGE, _PUSHED, _HELD, _LEAST, _MOST = range(9, 17)
_LOWEST_X, _HIGHEST_X = 17, 18
ROWS = 19
VALUE, GAIN, RADIUS, MAX_STEP, TOLERANCE, TRIAL_VALUE = range(6)  # entries of `scalars`
MODEL, FRESH, _SYSTEM = range(3)  # of `matrices`


class Descent(NamedTuple):
    state: np.ndarray  # (ROWS, n)
    scalars: np.ndarray
    matrices: np.ndarray  # (3, n, n + 1); only the scratch for Newton's equations uses the last column


@compiled
def _soften(z: float, side: float, b: float) -> float:
    return z if side == 0 else b + 0.5 * side * math.log1p(math.exp(2 * side * (z - b)))


@compiled
def _stretch(z: float, side: float, b: float) -> float:
    """dz/dx."""
    return 1.0 if side == 0 else 1.0 + math.exp(-2 * side * (z - b))


@compiled
def _box_step(matrices: np.ndarray, state: np.ndarray, radius: float) -> float:
    """Minimise the quadratic model within the bounds and ±radius, by active sets. Returns the gain that it predicts."""
    n, curvature, system = state.shape[1], matrices[MODEL], matrices[_SYSTEM]
    step, held = state[_STEP], state[_HELD]
    for i in range(n):
        state[_LEAST, i] = min(0.0, max(-radius, state[_LOWEST_X, i] - state[X, i]))
        state[_MOST, i] = max(0.0, min(radius, state[_HIGHEST_X, i] - state[X, i]))
        step[i] = held[i] = 0.0
    for _ in range(6 * n):
        for i in range(n):  # Newton's equations for the coordinates that are not held
            system[i, n] = 0.0 if held[i] else -state[_SLOPE, i]
            for j in range(n):
                system[i, j] = 0.0 if held[i] or held[j] else curvature[i, j]
                system[i, n] -= 0.0 if held[i] else curvature[i, j] * step[j]
            system[i, i] = 1.0 if held[i] else system[i, i] * (1 + 1e-12) + 1e-12
        for i in range(n):
            inverse = 1.0 / max(system[i, i], 1e-13 * (1 + curvature[i, i]) if not held[i] else 1.0)
            for j in range(i + 1, n + 1):
                system[i, j] *= inverse
            for other in range(n):
                for j in range(i + 1, n + 1 if other != i else 0):
                    system[other, j] -= system[other, i] * system[i, j]
        reach, blocker = 1.0, -1
        for i in range(n):
            move = system[i, n]
            room = state[_MOST if move > 0 else _LEAST, i] - step[i]
            if abs(move) * reach > abs(room):
                reach, blocker = abs(room / move), i
        for i in range(n):
            step[i] += reach * system[i, n]
        if blocker >= 0:
            held[blocker] = math.copysign(1.0, system[blocker, n])
            continue
        strongest, release = 1e-12, -1
        for i in range(n):
            pull = state[_SLOPE, i]
            for j in range(n):
                pull += curvature[i, j] * step[j]
            if pull * held[i] > strongest:
                strongest, release = pull * held[i], i
        if release < 0:
            break
        held[release] = 0.0
    gain = 0.0
    for i in range(n):
        gain -= state[_SLOPE, i] * step[i]
        for j in range(n):
            gain -= 0.5 * step[i] * curvature[i, j] * step[j]
    return gain


@compiled
def _update(curvature: np.ndarray, step: np.ndarray, change: np.ndarray, pushed: np.ndarray) -> None:
    """The BFGS update, with Powell's damping to keep the matrix positive definite."""
    n, expected, found = len(step), 0.0, 0.0
    for i in range(n):
        pushed[i] = 0.0
        for j in range(n):
            pushed[i] += curvature[i, j] * step[j]
        expected += step[i] * pushed[i]
        found += step[i] * change[i]
    if not expected > 1e-300 or not math.isfinite(found):
        return
    mix = 1.0 if found >= 0.2 * expected else 0.8 * expected / (expected - found)
    for i in range(n):
        change[i] = mix * change[i] + (1 - mix) * pushed[i]
    found = mix * found + (1 - mix) * expected
    for i in range(n):
        for j in range(n):
            curvature[i, j] += change[i] * change[j] / found - pushed[i] * pushed[j] / expected


@compiled
def advance(renew: int, descent: Descent) -> int:
    """Take the value and gradient at the trial point, and overwrite that with the next point to try.

    With `renew`, the FRESH matrix is a curvature there, which replaces the BFGS matrix if the point is accepted.
    """
    state, scalars, matrices = descent.state, descent.scalars, descent.matrices
    z, gradient, value, curvature = state[TRIAL], state[TRIAL_GRADIENT], scalars[TRIAL_VALUE], matrices[MODEL]
    n, first, step = len(z), scalars[VALUE] == np.inf, state[_STEP]
    slope, length, finite = state[_CHANGE], 0.0, math.isfinite(value)
    for i in range(n):
        state[_STRETCH, i] = _stretch(z[i], state[SIDE, i], state[BREAKPOINT, i])
        slope[i] = gradient[i] * state[_STRETCH, i]
        finite &= math.isfinite(slope[i])
        length = max(length, abs(step[i]))
        if first:
            state[_LOWEST_X, i] = _soften(state[LOWER, i], state[SIDE, i], state[BREAKPOINT, i])
            state[_HIGHEST_X, i] = _soften(state[UPPER, i], state[SIDE, i], state[BREAKPOINT, i])
    if first and not finite:
        return STUCK
    fall = scalars[VALUE] - value if finite else -np.inf
    if not first:
        if fall < 0.25 * scalars[GAIN]:
            scalars[RADIUS] = length * (0.5 if fall > -scalars[GAIN] else 0.25)
        elif fall > 0.6 * scalars[GAIN]:
            scalars[RADIUS] = min(scalars[MAX_STEP], max(scalars[RADIUS], 2.5 * length))
        by_values, by_slopes = -2 * fall, 0.0  # the curvature along the step, equal for a quadratic
        for i in range(n):
            slope[i] -= state[_SLOPE, i]
            by_values -= 2 * state[_SLOPE, i] * step[i]
            by_slopes += slope[i] * step[i]
        # A far worse point, or a cliff at a bound, says little about the curvature here.
        if fall > -20 * scalars[GAIN] and by_slopes < 3 * abs(by_values):
            _update(curvature, step, slope, state[_PUSHED])
    if fall > 0:
        scalars[VALUE] = value
        for i in range(n):
            state[BEST, i], state[GRADIENT, i] = z[i], gradient[i]
            state[X, i] = _soften(z[i], state[SIDE, i], state[BREAKPOINT, i])
            state[_SLOPE, i] = gradient[i] * state[_STRETCH, i]
            for j in range(n if renew else 0):
                curvature[i, j] = matrices[FRESH, i, j] * state[_STRETCH, i] * state[_STRETCH, j]
    scalars[GAIN] = _box_step(matrices, state, scalars[MAX_STEP])
    if abs(scalars[GAIN]) < scalars[TOLERANCE]:
        return CONVERGED
    if scalars[RADIUS] < scalars[MAX_STEP]:
        scalars[GAIN] = _box_step(matrices, state, scalars[RADIUS])
    if not scalars[GAIN] > 1e-4 * scalars[TOLERANCE]:  # only tiny steps are trusted, and they gain nothing
        return STUCK
    for i in range(n):
        side, b, x = state[SIDE, i], state[BREAKPOINT, i], state[X, i] + step[i]
        if x <= state[_LOWEST_X, i] + 1e-14:
            z[i] = state[LOWER, i]
        elif x >= state[_HIGHEST_X, i] - 1e-14:
            z[i] = state[UPPER, i]
        else:
            z[i] = x if side == 0 else b + 0.5 * side * math.log(math.expm1(2 * side * (x - b)))
    return MOVED if fall > 0 else GO
