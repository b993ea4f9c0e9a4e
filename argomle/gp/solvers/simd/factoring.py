"""The compiled steps of `matrices.Factors`."""

import math

import numpy as np

from argomle.gp.compiler import compiled, inlined
from argomle.gp.solvers.simd.factor_arrays import (
    FACTOR_AT,
    OF_FLOAT,
    OF_GROUP,
    ROW,
    SIZE,
    SOLVE,
    START,
    UNWHITEN,
    WHITEN_TARGETS,
    Adjoint,
    Blocks,
    Inverse,
    Sides,
)
from argomle.gp.solvers.simd.lanes import item, lane, load, store, subtract_product, zeros
from argomle.gp.solvers.simd.pairs import contract_panel, covary_with_eight
from argomle.gp.solvers.simd.panels import clear, invert, lower_at, solve, solve_back, upper_at


@inlined
def _extent(blocks: Blocks, block: int) -> tuple[int, int, int, int]:
    """Its first row, its size, its start among the padded points, and its panels."""
    size = item(blocks.table, block, SIZE)
    return item(blocks.table, block, ROW), size, item(blocks.table, block, START), (size + 7) // 8


@compiled
def factorise(_: int, blocks: Blocks) -> float:
    """Returns Σ (a point's variance / what the points before it leave of that)², or infinity if K is singular."""
    column = blocks.column
    roots = blocks.roots
    white = blocks.white[0]
    strain = 0.0
    for block in range(len(blocks.table)):
        _row, size, start, panels = _extent(blocks, block)
        factor = blocks.factors[item(blocks.table, block, FACTOR_AT) :]
        for panel in range(panels):
            at = upper_at(panel)
            top = 8 * panel
            same_float = item(blocks.first, OF_FLOAT, start // 8 + panel)
            covary_with_eight(blocks, start, top + 8, blocks.points, start + top, same_float)
            variance = item(column, top, 0) + white
            solve(factor, column, 0, 0, panel)
            for i in range(top):
                root = item(roots, 0, start + i)
                store(factor, at + i, 0, load(column, i, 0) * (root * root))
            subtract_product(column, top, factor, at, column, 0, top)
            for i in range(top, top + 8):
                remainder = load(column, i, 0)
                for above in range(top, i):
                    remainder -= item(factor, at + above, i - top) * load(column, above, 0)
                precision = 0.0
                if i < size:
                    pivot = lane(remainder, i - top) + white
                    if not pivot > 0:
                        return np.inf
                    precision = 1.0 / pivot
                roots[0, start + i] = math.sqrt(precision)
                store(column, i, 0, remainder)
                store(factor, at + i, 0, remainder * precision)
                strain += (variance * precision) * (variance * precision)
    return strain


@compiled
def substitute(step: int, blocks: Blocks, sides: Sides) -> float:
    """With M = L⁻¹/√D: M, Mᵀ or MᵀM times the values; or M times the covariances with the targets."""
    column = blocks.column
    for block in range(len(blocks.table)):
        row, size, start, panels = _extent(blocks, block)
        factor = blocks.factors[item(blocks.table, block, FACTOR_AT) :]
        for at in range(0, sides.given.shape[1], 8):
            clear(column, size, 8 * panels - size)
            if step == WHITEN_TARGETS:
                covary_with_eight(blocks, start, size, sides.given, at, size)
            else:
                for i in range(size):
                    store(column, i, 0, load(sides.given, row + i, at))
            if step != UNWHITEN:
                solve(factor, column, 0, 0, panels)
            for i in range(8 * panels):
                root = item(blocks.roots, 0, start + i)
                store(column, i, 0, load(column, i, 0) * (root * root if step == SOLVE else root))
            if step == UNWHITEN or step == SOLVE:  # noqa: SIM109 (the compiler has no sets)
                solve_back(factor, column, panels)
            for i in range(size):
                store(sides.result, row + i, at, load(column, i, 0))
    return 0.0


@compiled
def invert_blocks(whole: int, blocks: Blocks, inverse: Inverse) -> float:
    """Unless the `whole` is wanted, only the tiles are filled that hold two points of one group."""
    tile = blocks.column
    triangle = inverse.triangle
    stacked = inverse.stacked
    for block in range(len(blocks.table)):
        row, size, start, panels = _extent(blocks, block)
        invert(blocks.factors[item(blocks.table, block, FACTOR_AT) :], triangle, panels)
        for panel in range(panels):
            at = lower_at(panel, panels)
            for i in range(8 * panel, 8 * panels):
                store(triangle, at + i, 0, load(triangle, at + i, 0) * item(blocks.roots, 0, start + i))
        for panel in range(panels):
            top = 8 * panel
            below = lower_at(panel, panels) + top
            for other in range(0 if whole else item(blocks.first, OF_GROUP, start // 8 + panel) // 8, panel + 1):
                clear(tile, 0, 8)
                subtract_product(tile, 0, triangle, below, triangle, lower_at(other, panels) + top, 8 * panels - top)
                for i in range(8 if top + 8 <= size else size - top):
                    store(stacked, row + top + i, 8 * other, zeros(tile) - load(tile, i, 0))
                if other < panel:
                    for i in range(8):
                        for j in range(8):
                            stacked[row + 8 * other + i, top + j] = -item(tile, j, i)
    return 0.0


@compiled
def _pack_adjoint(adjoint: Adjoint, row: int, size: int, panels: int, depth: int) -> None:
    """Two sets of panels, `depth` rows long, whose product is minus a block's adjoint."""
    first = adjoint.panels[0]
    second = adjoint.panels[1]
    columns = adjoint.left.shape[1]
    for panel in range(panels):
        at = panel * depth
        top = 8 * panel
        for i in range(size):
            store(first, at + i, 0, zeros(first) - load(adjoint.a, row + i, top))
            store(second, at + i, 0, load(adjoint.b, row + i, top))
        clear(first, at + size, depth - size)
        clear(second, at + size, depth - size)
        for j in range(8 if top + 8 <= size else size - top):
            for k in range(columns):
                left = item(adjoint.left, row + top + j, k)
                right = item(adjoint.right, row + top + j, k)
                first[at + size + k, j] = -0.5 * left
                second[at + size + k, j] = right
                first[at + size + columns + k, j] = -0.5 * right
                second[at + size + columns + k, j] = left


@compiled
def contract(_: int, blocks: Blocks, adjoint: Adjoint) -> float:
    """Fill `sums` from the upper half of the adjoint, whose trace is returned. `a` and `b` are 0 in the padding."""
    column = blocks.column
    trace = 0.0
    for block in range(len(blocks.table)):
        row, size, start, panels = _extent(blocks, block)
        depth = (size + 2 * adjoint.left.shape[1] + 7) // 8 * 8
        _pack_adjoint(adjoint, row, size, panels, depth)
        for panel in range(panels):
            top = 8 * panel
            clear(column, 0, top + 8)
            for other in range(panel + 1):
                subtract_product(
                    column, 8 * other, adjoint.panels[0], other * depth, adjoint.panels[1], panel * depth, depth
                )
            for i in range(top, top + 8):
                trace += item(column, i, i - top)
                store(column, i, 0, load(column, i, 0) * 0.5)  # a diagonal tile holds both halves of the matrix
            contract_panel(blocks, start, top, item(blocks.first, OF_FLOAT, start // 8 + panel), adjoint.sums)
    return trace
