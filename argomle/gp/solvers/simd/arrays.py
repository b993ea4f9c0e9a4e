"""The arrays that the compiled loops work on. They allocate nothing themselves.

Each block is padded to a multiple of eight points, a *panel*. `panels` describes how triangles are stored. Arrays that
are not marked as double have the working precision.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from argomle.gp.compiler import address_of
from argomle.gp.direct import Direct
from argomle.gp.sample import FLOAT

START, SIZE, OBSERVED, SIGN, FACTOR_AT, KEPT_AT = range(6)  # columns of `blocks`
RATE, PER_FLOAT = 0, 4  # columns of `terms`; between them lie the coefficients of s, s² and s³
R, S, G, H, A, B = range(6)  # rows of `sweep`
# Entries of `rounding`: Σ (a point's variance / its predicted variance)², the most that this may be, and yᵀK⁻¹y.
STRAIN, MOST_STRAIN, MISFIT = range(3)
# Single precision is trusted while √strain, times yᵀK⁻¹y / n if that is above 1, stays below this. On simulated windows
# the nll's error was at most about 3e-6 times that measure. Windows of real data have 10 to 250.
MOST_LOSS = 500.0
_WORTH_SKIPPING = 128  # points in a block below which finding the zeros between floats costs more than it saves
_MOST_KEPT = 200e6  # bytes of factors that a joint likelihood keeps between its two passes, rather than redo them


class Factoring(NamedTuple):
    """What it takes to factorise the blocks."""

    points: np.ndarray  # (6, padded), as `sample.as_points`, block after block
    blocks: np.ndarray  # a row for each
    first: np.ndarray  # (terms, panels): the row of its block above which a term is zero
    terms: np.ndarray  # double
    slots: np.ndarray  # double
    rounding: np.ndarray  # double: what says whether too many digits were lost
    factors: np.ndarray  # upper triangles of Lᵀ, each at its block's FACTOR_AT
    kernel: np.ndarray  # upper triangles: each term's covariance and slope
    u: np.ndarray  # (terms, 3, largest): the coordinates in units of the ranges
    sweep: np.ndarray  # (6, largest)
    column: np.ndarray  # (largest, 8), scratch
    table: np.ndarray | None  # double: the mixture, for Student-t noise


class Deriving(NamedTuple):
    """What else a likelihood takes. The first six are double."""

    z: np.ndarray
    loading: np.ndarray
    offset: np.ndarray
    by_slot: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    inverse: np.ndarray  # a lower triangle, M
    alpha: np.ndarray  # (1, largest)
    pushed: np.ndarray  # (slots − 1, largest): Kᵢα
    whitened: np.ndarray  # panels of L⁻¹Kᵢα, a lane for each parameter


class Mean(NamedTuple):
    """What else a mean takes. Its columns are padded to whole panels, and the last of them holds the values."""

    basis: np.ndarray  # (padded, columns)
    solved: np.ndarray  # K⁻¹ times that, block by block
    kept: np.ndarray  # panels of D⁻¹L⁻¹B, each block's at its KEPT_AT
    weights: np.ndarray  # (padded,) h
    across: np.ndarray  # Vᵀ, a panel for each eight points
    scaled: np.ndarray  # (columns, 8), scratch
    factor: np.ndarray  # of A
    scale: np.ndarray  # double from here on. √λ; 1 in the flat columns, and for the values
    jacobian: np.ndarray  # (columns, the mean's parameters)
    wide: np.ndarray  # (2, …, 8): one block's L⁻¹B, without and with its weights
    gram: np.ndarray  # upper triangle of Σ BᵀK⁻¹B, and then lower triangle of the inverse of A's factor
    through: np.ndarray  # panels of Σ VᵀKᵢα, a lane for each parameter


class RightSides(NamedTuple):
    columns: np.ndarray  # (padded, m): K⁻¹ times the field's covariances with the targets
    targets: np.ndarray  # (4, m): north, east, days, and the variance that is explained there


class Residuals(NamedTuple):
    table: np.ndarray
    r: np.ndarray
    s: np.ndarray
    out: np.ndarray


def padded(size: int) -> int:
    return -(-size // 8) * 8


def triangle(size: int) -> int:
    """Rows of eight in an upper or lower triangle."""
    return padded(size) * (padded(size) // 8 + 1) // 2


def inverse_factor(factors: np.ndarray, first: int, last: int) -> np.ndarray:
    """Rows and columns `first` … `last`−1 of L⁻¹, in double precision, from Lᵀ in an upper array."""
    from scipy.linalg import lapack

    index = np.arange(first, last)
    places = (4 * (index // 8) * (index // 8 + 1) + np.minimum(index[:, None], index)) * 8 + index % 8
    return np.tril(lapack.dtrtri(factors.take(places).T, lower=True, unitdiag=True)[0], -1) + np.eye(len(index))


def _carve(dtype: np.dtype, *shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Empty arrays that each begin on a cache line."""
    sizes = [math.prod(shape) for shape in shapes]
    spare = np.empty(sum(sizes) + 16 * (len(sizes) + 1), dtype)
    at, found = -address_of(spare) % 64 // spare.itemsize, []
    for size, shape in zip(sizes, shapes, strict=True):
        found.append(spare[at : at + size].reshape(shape))
        at += -(-size // 16) * 16
    return found


def aligned(dtype: type, *shape: int) -> np.ndarray:
    return _carve(np.dtype(dtype), shape)[0]


def lay_out(pieces: Sequence[np.ndarray], signs: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """`blocks`, and the index of the point that goes in each place. Padding repeats a block's first point."""
    table, source, start = [], [], 0
    for index, sign in zip(pieces, signs, strict=True):
        table.append((start, len(index), len(index), sign, 0, 0))
        source += [index, index[:1].repeat(-len(index) % 8)]
        start += padded(len(index))
    return np.array(table, dtype=np.int64), np.concatenate(source)


def keep_if_room(blocks: np.ndarray, columns: int, itemsize: int) -> None:
    """Give each block its own place in `factors` and `kept`, unless that would take too much memory."""
    rows = np.array([(triangle(size), padded(size) * columns // 8) for size in blocks[:, SIZE].tolist()])
    if rows.sum() * 8 * itemsize <= _MOST_KEPT:
        blocks[1:, FACTOR_AT:] = np.cumsum(rows[:-1], axis=0)


def factoring(
    points: np.ndarray, blocks: np.ndarray, terms: np.ndarray, slots: np.ndarray, table: np.ndarray | None = None
) -> Factoring:
    most, first = padded(int(blocks[:, SIZE].max())), np.zeros((len(terms), points.shape[1] // 8), dtype=np.int64)
    if terms[-1, PER_FLOAT] and most > _WORTH_SKIPPING:
        first[terms[:, PER_FLOAT] != 0] = _first_of_floats(points[FLOAT], blocks)
    rows = max(triangle(most), int(blocks[-1, FACTOR_AT]) + triangle(int(blocks[-1, SIZE])))
    shapes = (rows, 8), (2 * len(terms), triangle(most), 8), (len(terms), 3, most), (6, most), (most, 8)
    factors, kernel, u, sweep, column = _carve(points.dtype, *shapes)
    rounding = np.array([0, np.inf, 0])
    return Factoring(points, blocks, first, terms, slots, rounding, factors, kernel, u, sweep, column, table)


def _first_of_floats(floats: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """For each panel, the first tile of its block with which it shares a float."""
    block = np.repeat(np.arange(len(blocks)), -(-blocks[:, SIZE] // 8) * 8)
    _, seen, which = np.unique(floats.astype(np.int64) * len(blocks) + block, return_index=True, return_inverse=True)
    start = blocks[block, START]
    place = np.arange(len(floats)) - start
    return np.where(place < blocks[block, SIZE], seen[which] - start, place).reshape(-1, 8).min(axis=1) // 8 * 8


def deriving(blocks: Factoring, loading: np.ndarray, offset: np.ndarray, shared: Direct | None = None) -> Deriving:
    """z and the results are those of `shared`, if it is given."""
    (slots, count), most = loading.shape, len(blocks.column)
    shapes = (triangle(most), 8), (1, most), (slots - 1, most), (padded(count) // 8 * most, 8)
    shared = shared or Direct.blank(count)
    results = np.zeros(slots), shared.gradient, shared.information
    return Deriving(shared.z, loading, offset, *results, *_carve(blocks.points.dtype, *shapes))


def mean(blocks: Factoring, basis: np.ndarray, n_flat: int, count: int, of_mean: int) -> tuple[Mean, Factoring]:
    """Also what factorises A, as if it were one more block: Σ BᵀK⁻¹B is its covariance, and Λ⁻¹ its white noise."""
    (size, columns), most, last = basis.shape, len(blocks.column), blocks.blocks[-1].tolist()
    one = most * columns // 8
    kept = max(one, last[KEPT_AT] + padded(last[SIZE]) * columns // 8)
    own = _carve(basis.dtype, (kept, 8), (size,), (one, 8), (columns, 8), (triangle(columns), 8))
    wide = _carve(np.dtype(float), (2, one, 8), (triangle(columns), 8), (padded(count + of_mean) // 8 * columns, 8))
    points = np.zeros((6, columns))
    points[-1, n_flat:-1] = 1.0
    table = np.array([[0, columns, columns - 1, 1, 0, 0]], dtype=np.int64)
    fields = [basis, np.empty_like(basis), *own, np.ones(columns), np.zeros((columns, of_mean)), *wide]
    return Mean(*fields), factoring(points, table, np.zeros((1, 5)), np.zeros(6))
