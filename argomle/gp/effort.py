"""How much work a window is given and how long it should take, from the sizes of its blocks (the last axis)."""

import numpy as np

from argomle.gp.solvers.vecchia import GROUP, NEIGHBOURS

LARGE = 600  # observations from which a window seldom has a second optimum
_EFFORT = 1e7  # work of one evaluation × starts, for the smallest windows
_RATE = 4e10  # units of work in a second, on a typical core


def _block_work(size: np.ndarray | int) -> np.ndarray | float:
    """In flops of the factorisation: the kernel weighs in when the block is small."""
    return size * (3e3 + size * (60.0 + size))


def count_starts(sizes: np.ndarray) -> np.ndarray:
    """More starts where they are cheap and needed."""
    work = 2e5 + np.sum(_block_work(sizes), axis=-1)
    return np.where(sizes.sum(axis=-1) >= LARGE, 1, np.clip(_EFFORT // work, 3, 10)).astype(int)


def expected_seconds(sizes: np.ndarray, vecchia_above: float = 1500) -> np.ndarray:
    """A default fit on a typical core. Only the proportions between windows need be right."""
    pieces = sizes / GROUP * (_block_work(GROUP + NEIGHBOURS) + _block_work(NEIGHBOURS))
    work = 4e5 + np.where(sizes > vecchia_above, pieces, _block_work(sizes)).sum(axis=-1)
    starts, n = count_starts(sizes), sizes.sum(axis=-1)
    evaluations = np.where(starts > 1, 9.0 * starts, 4 + 3000 / np.maximum(n, LARGE))
    return 8e-4 + evaluations * work / _RATE
