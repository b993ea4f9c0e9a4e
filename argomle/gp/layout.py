"""The order of a window's observations, for the pooled estimator."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from argomle.gp.groups import Groups


@dataclass(frozen=True, eq=False)
class Layout:
    """Observations, in the order of their blocks and, within each block, of their groups."""

    points: np.ndarray  # (4, n): north, east, days and float
    blocks: Sequence[slice]
    group_starts: np.ndarray  # every block begins a group

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.group_starts, self.blocks)


def widened(values: np.ndarray, dtype: type) -> np.ndarray:
    """As compiled loops take them: in one piece, with zeros up to a multiple of eight columns."""
    rows, columns = values.shape
    if not columns % 8:
        return np.ascontiguousarray(values, dtype)
    wide = np.zeros((rows, columns + -columns % 8), dtype)
    wide[:, :columns] = values
    return wide
