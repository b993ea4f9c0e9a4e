"""Triangular linear algebra on matrices stored as panels of eight columns.

For the few hundred observations in a year, LAPACK spends more time repacking its operands than multiplying them.
Here they are stored packed, and every O(n³) step is `subtract_product` on 8×8 tiles. With K = L·D·Lᵀ and M = L⁻¹:

- an *upper* array holds rows 0 … 8J+7 of each panel J, so K or Lᵀ; row k is at `upper_at(J) + k`;
- a *lower* array holds rows 8J … of each panel J, so M; row k is at `lower_at(J, panels) + k`.
"""

import numpy as np

from argomle.gp.compiler import compiled, inlined
from argomle.gp.solvers.simd.lanes import item, load, store, substitute, subtract_product, zeros


@inlined
def upper_at(panel: int) -> int:
    return 4 * panel * (panel + 1)


@inlined
def lower_at(panel: int, panels: int) -> int:
    return 8 * panel * panels - upper_at(panel)


@compiled
def solve(factor: np.ndarray, x: np.ndarray, at: int, first: int, last: int) -> None:
    """Replace tiles `first` … `last`−1 of the panel at `x[at:]`, which is zero above them, by L⁻¹ times it."""
    for tile in range(first, last):
        top, panel = at + 8 * tile, upper_at(tile)
        subtract_product(x, top, factor, panel + 8 * first, x, at + 8 * first, 8 * (tile - first))
        substitute(factor, panel + 8 * tile, x, top)


@compiled
def solve_back(factor: np.ndarray, x: np.ndarray, panels: int) -> None:
    """Replace the panel `x` by L⁻ᵀ times it."""
    for panel in range(panels - 1, -1, -1):
        at, top = upper_at(panel), 8 * panel
        for row in range(top + 6, top - 1, -1):
            value = load(x, row, 0)
            for below in range(row + 1, top + 8):
                value -= item(factor, at + row, below - top) * load(x, below, 0)
            store(x, row, 0, value)
        # Named one by one, the solved rows stay in registers.
        a, b, c, d = load(x, top, 0), load(x, top + 1, 0), load(x, top + 2, 0), load(x, top + 3, 0)
        e, f, g, h = load(x, top + 4, 0), load(x, top + 5, 0), load(x, top + 6, 0), load(x, top + 7, 0)
        for row in range(top):
            k, value = at + row, load(x, row, 0)
            value = value - a * item(factor, k, 0) - b * item(factor, k, 1) - c * item(factor, k, 2)
            value = value - d * item(factor, k, 3) - e * item(factor, k, 4) - f * item(factor, k, 5)
            store(x, row, 0, value - g * item(factor, k, 6) - h * item(factor, k, 7))


@inlined
def clear(x: np.ndarray, at: int, count: int) -> None:
    for row in range(at, at + count):
        store(x, row, 0, 0.0)


@compiled
def invert(factor: np.ndarray, inverse: np.ndarray, panels: int) -> None:
    """Fill the lower array `inverse` with M."""
    for panel in range(panels):
        at = lower_at(panel, panels)
        clear(inverse, at + 8 * panel, 8 * (panels - panel))
        for column in range(8):
            inverse[at + 8 * panel + column, column] = 1.0
        solve(factor, inverse, at, panel, panels)


@compiled
def sandwich(
    inverse: np.ndarray,
    panels: int,
    a: np.ndarray,
    b: np.ndarray,
    g: np.ndarray,
    out: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Fill the upper array `out` with Mᵀ·S·M, where S_ii = a_i and S_ij = S_ji = ½·b_i·g_j for i > j."""
    size = 8 * panels
    for panel in range(panels):
        at, top = lower_at(panel, panels), 8 * panel
        before = after = zeros(inverse)
        for row in range(top, size):
            m = load(inverse, at + row, 0)
            store(scratch, row, 0, m * -a[row] - before * (0.5 * b[row]))
            before += m * g[row]
        for row in range(size - 1, top - 1, -1):
            store(scratch, row, 0, load(scratch, row, 0) - after * (0.5 * g[row]))
            after += load(inverse, at + row, 0) * b[row]
        for other in range(panel, panels):
            tile, start = upper_at(other) + top, 8 * other
            clear(out, tile, 8)
            subtract_product(out, tile, scratch, start, inverse, lower_at(other, panels) + start, size - start)


@compiled
def apply_transpose(inverse: np.ndarray, panels: int, g: np.ndarray, out: np.ndarray) -> None:
    """`out[0]` = Mᵀ·g."""
    for panel in range(panels):
        at, running = lower_at(panel, panels), zeros(inverse)
        for row in range(8 * panel, 8 * panels):
            running += load(inverse, at + row, 0) * g[row]
        store(out, 0, 8 * panel, running)
