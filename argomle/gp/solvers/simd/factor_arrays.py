"""The arrays that the loops in `pairs` and `factoring` work on. Unless it is said, they have the working precision."""

from typing import NamedTuple

import numpy as np

ROW, SIZE, START, FACTOR_AT = range(4)  # columns of `table`: a block's first row, in the layout and once it is padded
VARIANCE, LINEAR, SQUARE, CUBIC, ALONG_FLOATS = range(3, 8)  # columns of `terms`, after 1 over each of its ranges
OF_FLOAT, OF_GROUP = range(2)  # rows of `first`
WHITEN, UNWHITEN, SOLVE, WHITEN_TARGETS = range(4)  # what `factoring.substitute` does


class Blocks(NamedTuple):
    """K = L·D·Lᵀ, block by block. Each is padded to whole panels of eight points."""

    points: np.ndarray  # (4, padded)
    table: np.ndarray  # whole numbers
    first: np.ndarray  # (2, panels): the first tile's row with which a panel shares a float, or a group
    terms: np.ndarray  # double
    white: np.ndarray  # (1,), double: the variance of the white noise
    factors: np.ndarray  # upper triangles of Lᵀ
    roots: np.ndarray  # (1, padded): 1 over √D, and 0 in the padding
    column: np.ndarray  # (largest, 8), scratch
    distances: np.ndarray  # the same


class Sides(NamedTuple):
    given: np.ndarray  # (n, padded columns) of values, or (4, padded columns) of targets
    result: np.ndarray  # (n, padded columns)


class Inverse(NamedTuple):
    stacked: np.ndarray  # (n, largest): the blocks of K⁻¹, one below the other
    triangle: np.ndarray  # scratch, for L⁻¹


class Adjoint(NamedTuple):
    """In each block: aᵀ·b + ½(left·rightᵀ + right·leftᵀ), which has to be symmetric."""

    a: np.ndarray  # (n, largest)
    b: np.ndarray
    left: np.ndarray  # (n, columns)
    right: np.ndarray
    panels: np.ndarray  # (2, …, 8), scratch
    sums: np.ndarray  # (terms, 6), double: as `pairs.contract_panel` has them
