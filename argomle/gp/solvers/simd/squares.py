"""The compiled loops of `gp.groups`. Each does one group of `size` rows from `start`, into a result that is 0."""

from argomle.gp.compiler import compiled
from argomle.gp.groups import CUT, OF_PRODUCT, TIMES, Squaring
from argomle.gp.solvers.simd.lanes import item, load, store, total, zeros


@compiled
def _cut(arrays: Squaring, start: int, size: int, first_column: int) -> None:
    for row in range(start, start + size):
        for column in range(size):
            arrays.result[row, column] = item(arrays.left, row, first_column + column)


@compiled
def _of_product(arrays: Squaring, start: int, size: int) -> None:
    for row in range(start, start + size):
        for column in range(size):
            products = zeros(arrays.left)
            for at in range(0, arrays.left.shape[1], 8):
                products += load(arrays.left, row, at) * load(arrays.right, start + column, at)
            arrays.result[row, column] = total(products)


@compiled
def _times(arrays: Squaring, start: int, size: int) -> None:
    """Four rows at once, so that the sums overlap. The last row stands in for those beyond it."""
    last = start + size - 1
    for row in range(start, start + size, 4):
        second = min(row + 1, last)
        third = min(row + 2, last)
        fourth = min(row + 3, last)
        for at in range(0, arrays.right.shape[1], 8):
            a = b = c = d = zeros(arrays.left)
            for column in range(size):
                values = load(arrays.right, start + column, at)
                a += values * item(arrays.left, row, column)
                b += values * item(arrays.left, second, column)
                c += values * item(arrays.left, third, column)
                d += values * item(arrays.left, fourth, column)
            store(arrays.result, row, at, a)
            store(arrays.result, second, at, b)
            store(arrays.result, third, at, c)
            store(arrays.result, fourth, at, d)


@compiled
def _invert(arrays: Squaring, start: int, size: int) -> bool:
    """By Gauss and Jordan's elimination, in place. Returns whether the square was positive definite."""
    result = arrays.result
    _cut(arrays, start, size, 0)
    for column in range(size):
        pivot_row = start + column
        pivot = item(result, pivot_row, column)
        if not pivot > 0:
            return False
        for at in range(0, size, 8):
            store(result, pivot_row, at, load(result, pivot_row, at) * (1.0 / pivot))
        for row in range(start, start + size):
            if row != pivot_row:
                multiple = item(result, row, column)
                for at in range(0, size, 8):
                    store(result, row, at, load(result, row, at) - load(result, pivot_row, at) * multiple)
                result[row, column] = -multiple / pivot
        result[pivot_row, column] = 1.0 / pivot
    return True


@compiled
def each_group(step: int, arrays: Squaring) -> float:
    """Returns 1 if a square cannot be inverted, and else 0."""
    for group in range(len(arrays.first_columns)):
        start = arrays.edges[group]
        size = arrays.edges[group + 1] - start
        if step == CUT:
            _cut(arrays, start, size, arrays.first_columns[group])
        elif step == OF_PRODUCT:
            _of_product(arrays, start, size)
        elif step == TIMES:
            _times(arrays, start, size)
        elif not _invert(arrays, start, size):
            return 1.0
    return 0.0
