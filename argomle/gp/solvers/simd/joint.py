"""The compiled likelihood with a mean inside it. `solvers.plain` states the formulas.

A first pass factorises the blocks and sums BᵀK⁻¹B. A is then factorised, as A = L_A·D_A·L_Aᵀ. The second pass is the
gradient without a mean, after one update of low rank to ∂nll/∂K.

The values ride along as the last column of B, so the last pivot of A is yᵀK⁻¹y − bᵀA⁻¹b, the last row of L_A⁻¹ is
(−β̂, 1), and the last row of L_A⁻¹Vᵀ is α. A is always summed and factorised in double precision.
"""

import math

import numpy as np

from argomle.gp.compiler import compiled
from argomle.gp.sample import NOISE
from argomle.gp.solvers import INFORMATION, SOLVED, VALUE
from argomle.gp.solvers.simd.arrays import FACTOR_AT, KEPT_AT, MISFIT, STRAIN, A, Deriving, Factoring, G, H, Mean, S
from argomle.gp.solvers.simd.covariance import covary
from argomle.gp.solvers.simd.engine import add_gradient, add_gram, add_information, begin, extent, factorise
from argomle.gp.solvers.simd.lanes import item, load, store, subtract_product, widen
from argomle.gp.solvers.simd.panels import clear, invert, lower_at, sandwich, solve, solve_back, upper_at


@compiled
def _whiten(arrays: Factoring, mean: Mean, block: int, factor: np.ndarray) -> float:
    """Factorise a block, fill its `weights`, `kept` and `wide`, and return ½ log det 2πK."""
    (start, panels, sign), kept_at = extent(arrays.blocks, block), item(arrays.blocks, block, KEPT_AT)
    size, kept, plain, weighted = 8 * panels, mean.kept, mean.wide[0], mean.wide[1]
    nll = factorise(arrays, block, factor, None)
    for i in range(size):
        mean.weights[start + i] = item(arrays.sweep, H, i)
    for group in range(len(mean.scale) // 8):
        at = group * size
        for i in range(size):
            store(kept, kept_at + at + i, 0, load(mean.basis, start + i, 8 * group))
        solve(factor, kept, kept_at + at, 0, panels)
        for i in range(size):
            w, h = load(kept, kept_at + at + i, 0), item(arrays.sweep, H, i)
            store(plain, at + i, 0, w)
            store(weighted, at + i, 0, widen(w) * (-sign * h))
            store(kept, kept_at + at + i, 0, w * h)
    return nll


@compiled
def _finish_solving(arrays: Factoring, mean: Mean, block: int) -> None:
    """Fill the block's rows of `solved`, given `kept`."""
    (start, panels, _), kept_at = extent(arrays.blocks, block), item(arrays.blocks, block, KEPT_AT)
    for group in range(len(mean.scale) // 8):
        for i in range(8 * panels):
            store(arrays.column, i, 0, load(mean.kept, kept_at + 8 * panels * group + i, 0))
        solve_back(arrays.factors[item(arrays.blocks, block, FACTOR_AT) :], arrays.column, panels)
        for i in range(8 * panels):
            store(mean.solved, start + i, 8 * group, load(arrays.column, i, 0))


@compiled
def _factorise_mean(mean: Mean, system: Factoring) -> float:
    """Factorise A from `gram`, and return ½ log det ΛA + ½ (yᵀK⁻¹y − bᵀA⁻¹b)."""
    columns, a, scale = len(mean.scale), system.kernel[0], system.u[0]
    for j in range(columns):
        scale[0, j] = mean.scale[j]
    for group in range(columns // 8):
        at = upper_at(group)
        for i in range(8 * group + 8):
            store(a, at + i, 0, load(mean.gram, at + i, 0) * load(scale, 0, 8 * group) * mean.scale[i])
    nll = factorise(system, 0, system.factors, None) - 0.5 * (columns - 1) * math.log(2 * math.pi)
    for row in range(len(mean.factor)):
        store(mean.factor, row, 0, load(system.factors, row, 0))
    return nll + 0.5 * item(system.sweep, S, columns - 1)


@compiled
def _carry_back(mean: Mean, more: Deriving, kept_at: int, panels: int) -> None:
    """Fill `across` with L_A⁻¹Vᵀ and `alpha` with its last row, given M."""
    size, columns, across = 8 * panels, len(mean.scale), mean.across
    clear(across, 0, panels * columns)
    for panel in range(panels):
        at, top, lower = panel * columns, 8 * panel, lower_at(panel, panels)
        for group in range(columns // 8):
            rows = kept_at + group * size + top
            subtract_product(across, at + 8 * group, mean.kept, rows, more.inverse, lower + top, size - top)
        for j in range(columns):
            store(across, at + j, 0, load(across, at + j, 0) * -mean.scale[j])
        solve(mean.factor, across, at, 0, columns // 8)
        store(more.alpha, 0, top, load(across, at + columns - 1, 0))


@compiled
def _subtract_mean(mean: Mean, pivots: np.ndarray, panels: int, adjoint: np.ndarray) -> None:
    """Take ½ (V A⁻¹ Vᵀ + ααᵀ) from `adjoint`."""
    columns = len(mean.scale)
    for panel in range(panels):
        for j in range(columns):
            weight = 0.5 * pivots[j] if j < columns - 1 else 0.5
            store(mean.scaled, j, 0, load(mean.across, panel * columns + j, 0) * weight)
        for other in range(panel + 1):
            tile = upper_at(panel) + 8 * other
            subtract_product(adjoint, tile, mean.across, other * columns, mean.scaled, 0, columns)


@compiled
def _add_through(mean: Mean, more: Deriving, kept_at: int, size: int, sign: float) -> None:
    """Add VᵀKᵢα, given L⁻¹Kᵢα."""
    columns = len(mean.scale)
    for lanes in range((len(more.z) + 7) // 8):
        clear(mean.scaled, 0, columns)
        for group in range(columns // 8):
            rows = kept_at + group * size
            subtract_product(mean.scaled, 8 * group, mean.kept, rows, more.whitened, lanes * size, size)
        for j in range(columns):
            row = lanes * columns + j
            part = widen(load(mean.scaled, j, 0)) * (sign * mean.scale[j])
            store(mean.through, row, 0, load(mean.through, row, 0) - part)


@compiled
def _add_own_parameters(mean: Mean, system: Factoring, more: Deriving) -> None:
    """The gradient in the parameters of Λ, and their rows of `through` and of the information."""
    columns, count, inverse = len(mean.scale), len(more.z), mean.gram
    invert(system.factors, inverse, columns // 8)
    for j in range(columns - 1):
        at, variance = lower_at(j // 8, columns // 8), 0.0
        for i in range(j, columns - 1):
            variance += item(system.sweep, H, i) * item(inverse, at + i, j % 8) * item(inverse, at + i, j % 8)
        beta, shrunk = -item(inverse, at + columns - 1, j % 8), item(system.points, NOISE, j)
        for p in range(count, len(more.gradient)):
            slope = item(mean.jacobian, j, p - count)
            more.gradient[p] += 0.5 * slope * (shrunk - variance - beta * beta)
            mean.through[p // 8 * columns + j, p % 8] = -slope * beta
            for q in range(count, len(more.gradient)):
                more.information[p, q] += 0.5 * slope * item(mean.jacobian, j, q - count) * beta * beta


@compiled
def evaluate(want: int, arrays: Factoring, more: Deriving, mean: Mean, system: Factoring) -> float:
    """As `engine.evaluate`. The gradient and the information are in `z`, and then in the parameters of Λ."""
    begin(arrays, more)
    nll, groups, blocks, sweep = 0.0, len(mean.scale) // 8, arrays.blocks, arrays.sweep
    clear(mean.gram, 0, len(mean.gram))
    for block in range(len(blocks)):
        start, panels, sign = extent(blocks, block)
        covary(arrays, start, panels)
        nll += sign * _whiten(arrays, mean, block, arrays.factors[item(blocks, block, FACTOR_AT) :])
        if not math.isfinite(nll):
            return np.inf
        if want == SOLVED:
            _finish_solving(arrays, mean, block)
        size, plain, weighted = 8 * panels, mean.wide[0], mean.wide[1]
        for group in range(groups):
            for other in range(group + 1):
                tile = upper_at(group) + 8 * other
                subtract_product(mean.gram, tile, plain, other * size, weighted, group * size, size)
    nll += _factorise_mean(mean, system)
    arrays.rounding[MISFIT] = item(system.sweep, S, 8 * groups - 1)
    if want <= VALUE or not math.isfinite(nll):
        return nll if math.isfinite(nll) else np.inf

    clear(mean.through, 0, len(mean.through))
    last, strain = len(blocks) - 1, arrays.rounding[STRAIN]
    for block in range(last, -1, -1):  # the last block is still at hand
        (start, panels, sign), kept_at = extent(blocks, block), item(blocks, block, KEPT_AT)
        factor = arrays.factors[item(blocks, block, FACTOR_AT) :]
        if block < last:
            covary(arrays, start, panels)
            if item(blocks, last, FACTOR_AT) == 0:  # there was no room to keep the factors
                _whiten(arrays, mean, block, factor)
                arrays.rounding[STRAIN] = strain
        invert(factor, more.inverse, panels)
        _carry_back(mean, more, kept_at, panels)
        if want == INFORMATION:
            add_information(arrays, more, block, factor, mean.weights[start:])
            _add_through(mean, more, kept_at, 8 * panels, sign)
        for i in range(8 * panels):
            sweep[A, i], sweep[G, i] = 0.5 * mean.weights[start + i], 0.0
        sandwich(more.inverse, panels, sweep[A], sweep[G], sweep[G], factor, arrays.column)
        _subtract_mean(mean, system.sweep[H], panels, factor)
        add_gradient(arrays, more, block, factor, None)
    _add_own_parameters(mean, system, more)
    add_gram(mean.through, len(more.gradient), system.factors, groups, system.sweep[H], -1.0, more.information)
    return nll
