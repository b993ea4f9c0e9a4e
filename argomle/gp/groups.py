"""Matrices that are 0 but for a small square on the diagonal for each group of rows.

Such *squares* are kept as an array in which each row has the entries of its own group, and then zeros. Values have a
multiple of eight columns, and the squares' precision. The loops here are compiled in `solvers/simd/squares.py`.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from argomle.gp.compiler import Bound, Unavailable

CUT, OF_PRODUCT, TIMES, INVERT = range(4)  # the compiled steps
Plain = Callable[[slice, int], np.ndarray]  # one group's result, from its rows and its first column in its block


class Squaring(NamedTuple):
    edges: np.ndarray  # of the groups
    first_columns: np.ndarray  # of each in its block
    left: np.ndarray
    right: np.ndarray
    result: np.ndarray


class Groups:
    """Runs of rows that begin at `starts`. Every one of the `blocks` begins a group."""

    def __init__(self, starts: np.ndarray, blocks: Sequence[slice]) -> None:
        self.size = blocks[-1].stop
        self._edges = np.append(starts, self.size)
        sizes = np.diff(self._edges)
        block_starts = np.array([block.start for block in blocks])
        self._first_columns = starts - block_starts[np.searchsorted(block_starts, starts, "right") - 1]
        self._width = -(-int(sizes.max()) // 8) * 8
        self._own_starts = np.repeat(starts, sizes)

    def _each(self, step: int, left: np.ndarray, right: np.ndarray, width: int, plain: Plain) -> np.ndarray:
        result = np.zeros((self.size, width), left.dtype)
        operands = np.ascontiguousarray(left), np.ascontiguousarray(right)
        try:
            run = Bound(
                "solvers.simd.squares.each_group", Squaring(self._edges, self._first_columns, *operands, result)
            )
        except Unavailable:
            for edges, first_column in zip(pairwise(self._edges), self._first_columns, strict=True):
                of_group = plain(slice(*edges), first_column)
                result[slice(*edges), : of_group.shape[1]] = of_group
            return result
        if run(step):
            raise np.linalg.LinAlgError("the covariance matrix is singular")
        return result

    def cut_from(self, blocks: np.ndarray) -> np.ndarray:
        """Of a block-diagonal matrix, whose blocks stand one below the other."""
        return self._each(CUT, blocks, blocks, self._width, lambda rows, first: _square(blocks[:, first:], rows))

    def of_product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Of left·rightᵀ."""
        return self._each(OF_PRODUCT, left, right, self._width, lambda rows, _: left[rows] @ right[rows].T)

    def inverses(self, squares: np.ndarray) -> np.ndarray:
        """Raises LinAlgError if one is singular."""
        return self._each(INVERT, squares, squares, self._width, lambda rows, _: np.linalg.inv(_square(squares, rows)))

    def times(self, squares: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The matrix times (row, column) values."""
        return self._each(
            TIMES, squares, values, values.shape[1], lambda rows, _: _square(squares, rows) @ values[rows]
        )

    def scaled(self, squares: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Each column times its factor."""
        extended = np.concatenate([factors, np.zeros(self._width)], dtype=squares.dtype)
        return squares * np.lib.stride_tricks.sliding_window_view(extended, self._width)[self._own_starts]

    def among(self, squares: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The matrix at some rows, and the same columns."""
        starts = self._own_starts[rows]
        return np.where(starts[:, None] == starts, squares[rows[:, None], rows - starts], 0)

    def diagonal(self, squares: np.ndarray) -> np.ndarray:
        rows = np.arange(self.size)
        return squares[rows, rows - self._own_starts].astype(float)


def _square(squares: np.ndarray, rows: slice) -> np.ndarray:
    return squares[rows, : rows.stop - rows.start]
