"""The compiled likelihood: value, gradient and average information, block by block.

Observations are absorbed one after another, which is the factorisation K = L·D·Lᵀ. Observation i meets a predicted
variance s and a residual r, and leaves g and h: r/s and 1/s for Gaussian noise, or `student.absorb` for Student-t.
The gradient is that sweep in reverse. It yields one matrix, ∂nll/∂K, which for Gaussian noise is ½(K⁻¹ − ααᵀ); one
pass contracts it with all the kernel's derivatives.

Padding and prediction targets get g = h = 0, and so affect nothing. Where `table` is None, the branches for Student-t
noise are not compiled.
"""

import math

import numpy as np

from argomle.gp import mixture
from argomle.gp.compiler import compiled, inlined
from argomle.gp.sample import NOISE, Y
from argomle.gp.solvers import INFORMATION, VALUE
from argomle.gp.solvers.simd import student
from argomle.gp.solvers.simd.arrays import (
    MISFIT,
    MOST_STRAIN,
    OBSERVED,
    SIGN,
    SIZE,
    START,
    STRAIN,
    A,
    B,
    Deriving,
    Factoring,
    G,
    H,
    R,
    S,
)
from argomle.gp.solvers.simd.covariance import contract, covary, push
from argomle.gp.solvers.simd.lanes import item, lane, load, store, subtract_product, zeros
from argomle.gp.solvers.simd.panels import apply_transpose, clear, invert, sandwich, solve, upper_at


@inlined
def extent(blocks: np.ndarray, block: int) -> tuple[int, int, float]:
    """A block's start, its number of panels, and its sign."""
    return item(blocks, block, START), (item(blocks, block, SIZE) + 7) // 8, 1.0 * item(blocks, block, SIGN)


@inlined
def white_variance(slots: np.ndarray) -> float:
    return math.exp(slots[len(slots) - 2])


@compiled
def factorise(arrays: Factoring, block: int, factor: np.ndarray, table: np.ndarray | None) -> float:
    """Fill `factor` and `sweep` from `kernel`, absorbing the block's observed points, and return their nll.

    It is not finite if K is singular, or too nearly so for the working precision.
    """
    points, sweep, column, covariance = arrays.points, arrays.sweep, arrays.column, arrays.kernel[0]
    (start, panels, sign), observed = extent(arrays.blocks, block), item(arrays.blocks, block, OBSERVED)
    nll, strain, misfit, white = 0.0, 0.0, 0.0, white_variance(arrays.slots)
    for panel in range(panels):
        at, top = upper_at(panel), 8 * panel
        for i in range(top + 8):
            store(column, i, 0, load(covariance, at + i, 0))
        for t in range(1, len(arrays.terms)):
            other = arrays.kernel[2 * t]
            for i in range(item(arrays.first, t, start // 8 + panel), top + 8):
                store(column, i, 0, load(column, i, 0) + load(other, at + i, 0))
        variance = item(column, top, 0)
        solve(factor, column, 0, 0, panel)
        mean = zeros(column)
        for i in range(top):
            c = load(column, i, 0)
            store(factor, at + i, 0, c * item(sweep, H, i))
            mean += c * item(sweep, G, i)
        subtract_product(column, top, factor, at, column, 0, top)
        unit = product = 1.0  # a panel's variances share two logarithms: of the first, and of the product in its units
        for i in range(top, top + 8):
            c = load(column, i, 0)
            for above in range(top, i):
                c -= item(factor, at + above, i - top) * load(column, above, 0)
            r, s = 1.0 * item(points, Y, start + i) - lane(mean, i - top), 1.0 * lane(c, i - top)
            g = h = 0.0
            if i < observed:
                if table is not None:
                    log_density, g, h = student.absorb(table, r, s)
                    nll -= log_density
                else:
                    s += white * item(points, NOISE, start + i)
                    h = 1.0 / s
                    g = r * h
                    nll += 0.5 * r * g
                    unit = h if i == top else unit
                    product *= s * unit if s > 0 else np.nan
                    if not 1e-100 < product < 1e100:
                        nll += 0.5 * math.log(product)
                        product = 1.0
            sweep[R, i], sweep[S, i], sweep[G, i], sweep[H, i] = r, s, g, h
            store(column, i, 0, c)
            store(factor, at + i, 0, c * h)
            mean += c * g
            strain += (variance * h) * (variance * h)
            misfit += r * g
        if table is None and top < observed:
            nll += 0.5 * (min(observed - top, 8) * math.log(2 * math.pi / unit) + math.log(product))
    arrays.rounding[STRAIN] += strain
    arrays.rounding[MISFIT] += sign * misfit
    return np.inf if arrays.rounding[STRAIN] > arrays.rounding[MOST_STRAIN] else nll


@compiled
def begin(arrays: Factoring, more: Deriving) -> None:
    """Set slots = loading·z + offset, and clear the results."""
    arrays.rounding[STRAIN] = arrays.rounding[MISFIT] = 0.0
    for slot in range(len(arrays.slots)):
        value = more.offset[slot]
        for p in range(len(more.z)):
            value += item(more.loading, slot, p) * more.z[p]
        arrays.slots[slot] = value
    for p in range(len(more.gradient)):
        more.gradient[p] = 0.0
        for q in range(len(more.gradient)):
            more.information[p, q] = 0.0


@compiled
def add_gram(
    x: np.ndarray, count: int, factor: np.ndarray, panels: int, h: np.ndarray, sign: float, out: np.ndarray
) -> None:
    """Add ½ XᵀK⁻¹X for the `count` columns in the panels `x`, and leave L⁻¹X there."""
    size, groups = 8 * panels, (count + 7) // 8
    for group in range(groups):
        solve(factor, x, group * size, 0, panels)
    for group in range(groups):
        for p in range(count):
            row = zeros(x)
            for i in range(size):
                weight = item(x, p // 8 * size + i, p % 8) * (h[i] if h[i] > 0 else 0.0)
                row += load(x, group * size + i, 0) * weight
            for q in range(8 * group, count if count < 8 * group + 8 else 8 * group + 8):
                out[p, q] += 0.5 * sign * lane(row, q % 8)


@compiled
def add_information(arrays: Factoring, more: Deriving, block: int, factor: np.ndarray, h: np.ndarray) -> None:
    """Add ½ (Kᵢα)ᵀ K⁻¹ (Kⱼα), given `alpha`."""
    (start, panels, sign), pushed, whitened = extent(arrays.blocks, block), more.pushed, more.whitened
    size, count, white = 8 * panels, len(more.z), white_variance(arrays.slots)
    push(arrays, start, panels, more.alpha, pushed)
    for i in range(size):
        pushed[len(pushed) - 1, i] = white * item(arrays.points, NOISE, start + i) * item(more.alpha, 0, i)
    clear(whitened, 0, (count + 7) // 8 * size)
    for p in range(count):
        for slot in range(len(pushed)):
            weight = item(more.loading, slot, p)
            if weight != 0:
                for i in range(size):
                    whitened[p // 8 * size + i, p % 8] += weight * item(pushed, slot, i)
    add_gram(whitened, count, factor, panels, h, sign, more.information)


@compiled
def add_gradient(arrays: Factoring, more: Deriving, block: int, adjoint: np.ndarray, table: np.ndarray | None) -> None:
    """Add the block's part, given ∂nll/∂K."""
    (start, panels, sign), by_slot = extent(arrays.blocks, block), more.by_slot
    contract(arrays, start, panels, adjoint, by_slot)
    if table is None:
        trace, white = 0.0, white_variance(arrays.slots)
        for i in range(item(arrays.blocks, block, OBSERVED)):
            trace += white * item(arrays.points, NOISE, start + i) * item(adjoint, upper_at(i // 8) + i, i % 8)
        by_slot[len(by_slot) - 2] = trace
    for p in range(len(more.z)):
        for slot in range(len(by_slot)):
            more.gradient[p] += sign * item(more.loading, slot, p) * by_slot[slot]


@inlined
def _evaluate(want: int, arrays: Factoring, more: Deriving, table: np.ndarray | None) -> float:
    begin(arrays, more)
    nll, sweep, factor, inverse, last = 0.0, arrays.sweep, arrays.factors, more.inverse, len(arrays.slots) - 1
    if table is not None:
        mixture.fill(table, white_variance(arrays.slots), math.exp(arrays.slots[last]))
    for block in range(len(arrays.blocks)):
        start, panels, sign = extent(arrays.blocks, block)
        covary(arrays, start, panels)
        nll += sign * factorise(arrays, block, factor, table)
        if not math.isfinite(nll):
            return np.inf
        if want == VALUE:
            continue
        invert(factor, inverse, panels)
        for i in range(0, 8 * panels, 8):
            store(sweep, B, i, load(sweep, G, i) * -1.0)
        for i in range(8 * panels):
            sweep[A, i] = 0.5 * (item(sweep, H, i) - item(sweep, G, i) * item(sweep, G, i))
        if table is not None:
            observed = item(arrays.blocks, block, OBSERVED)
            more.by_slot[last - 1], more.by_slot[last] = student.reverse(table, inverse, observed, panels, sweep)
        if want == INFORMATION:
            apply_transpose(inverse, panels, sweep[G], more.alpha)
            add_information(arrays, more, block, factor, sweep[H])
        sandwich(inverse, panels, sweep[A], sweep[B], sweep[G], factor, arrays.column)  # Lᵀ has served its turn
        add_gradient(arrays, more, block, factor, table)
    return nll


@compiled
def evaluate(want: int, arrays: Factoring, more: Deriving) -> float:
    """The nll at `z`, or infinity where K is singular. Fills `gradient` and `information`, as far as wanted."""
    return _evaluate(want, arrays, more, arrays.table)
