"""Matrices that are 0 but for a small square on the diagonal for each group of rows.

Groups of about the same size are padded to one size and stacked, so that NumPy does them all in one call.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Squares = list[np.ndarray]  # for each stack, (group, row, row), with 0 in the padding


class _Stack(NamedTuple):
    rows: np.ndarray  # (group, row). The padding repeats a group's first row
    columns: np.ndarray  # the same, counted from the start of the group's block
    is_real: np.ndarray  # (group, row, row): false in the padding
    real: np.ndarray  # the flat places in `rows` that are no padding …
    real_rows: np.ndarray  # … and the rows at them


class Groups:
    """Runs of rows that begin at `starts`. Every one of the `blocks` begins a group."""

    def __init__(self, starts: np.ndarray, blocks: Sequence[slice]) -> None:
        self.size = blocks[-1].stop
        sizes = np.diff(starts, append=self.size)
        block_starts = np.array([block.start for block in blocks])
        offsets = block_starts[np.searchsorted(block_starts, starts, "right") - 1]
        classes = np.ceil(np.log2(np.maximum(sizes, 4)))
        self._stacks = []
        for members in (classes == one for one in np.unique(classes)):
            steps = np.arange(sizes[members].max())
            is_row = steps < sizes[members, None]
            rows = starts[members, None] + steps * is_row
            is_real = is_row[:, :, None] & is_row[:, None]
            self._stacks.append(
                _Stack(rows, rows - offsets[members, None], is_real, np.flatnonzero(is_row), rows[is_row])
            )

    def cut_from(self, blocks: np.ndarray) -> Squares:
        """Of a block-diagonal matrix, whose blocks stand one below the other."""
        return [blocks[stack.rows[:, :, None], stack.columns[:, None]] * stack.is_real for stack in self._stacks]

    def of_product(self, left: np.ndarray, right: np.ndarray) -> Squares:
        """Of left·rightᵀ."""
        return [left[stack.rows] @ right[stack.rows].swapaxes(1, 2) * stack.is_real for stack in self._stacks]

    def scaled(self, squares: Squares, factors: np.ndarray) -> Squares:
        """Each column times its factor."""
        return [square * factors[stack.rows][:, None] for square, stack in zip(squares, self._stacks, strict=True)]

    def inverses(self, squares: Squares) -> Squares:
        """Raises LinAlgError if one is singular."""
        padded = (
            square + ~stack.is_real * np.eye(square.shape[1], dtype=bool)
            for square, stack in zip(squares, self._stacks, strict=True)
        )
        return [np.linalg.inv(square) * stack.is_real for square, stack in zip(padded, self._stacks, strict=True)]

    def diagonal(self, squares: Squares) -> np.ndarray:
        diagonal = np.empty(self.size)
        for square, stack in zip(squares, self._stacks, strict=True):
            diagonal[stack.real_rows] = np.einsum("gii->gi", square).ravel()[stack.real]
        return diagonal

    def times(self, squares: Squares, values: np.ndarray) -> np.ndarray:
        """The matrix times (row, column) values."""
        product = np.empty(values.shape, squares[0].dtype)
        for square, stack in zip(squares, self._stacks, strict=True):
            product[stack.real_rows] = (square @ values[stack.rows]).reshape(stack.rows.size, -1)[stack.real]
        return product
