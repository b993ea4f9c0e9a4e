"""What `mapping.random_field` and its compiled loops, in `bells`, have in common."""

from typing import NamedTuple

import numpy as np

ROW_BITS = 13  # the table has 4,096 rows, and their negatives
ROWS = 2 ** (ROW_BITS - 1)
SLICE = 32  # members: so much of the table stays in the processor's cache
SPACING = 1.35  # the widest step between nodes, in a bell's standard deviations
FINEST = 360 / 2**30  # degrees or days. Every lattice then closes round the globe.
WIDEST_DEGREES = 55.0  # of longitude, or a bell would meet itself
MOST_NODES = 9  # of a bell, along one axis
NORTH, EAST, TIME = range(3)


class Bells(NamedTuple):
    """Each point has one for each part of a mixture."""

    where: np.ndarray  # (point, 3)
    speeds: np.ndarray  # (point,): degrees east a day
    widths: np.ndarray  # (point, part, 3)
    shares: np.ndarray  # (point, part), of the variance
    keys: np.ndarray  # (point, part): which noise
    reach: np.ndarray  # (1,), in standard deviations


class Summing(NamedTuple):
    table: np.ndarray  # (slices × ROWS, SLICE)
    field: np.ndarray  # (point, slices × SLICE): the result
    # The rest is scratch.
    squares: np.ndarray  # (3, MOST_NODES): along each axis
    fadings: np.ndarray
    hashes: np.ndarray
    weights: np.ndarray  # (2, entry): of the nodes of some points; and their fadings, with the signs of their rows
    rows: np.ndarray  # (entry,), in the table
    ends: np.ndarray  # (point,): of each one's entries
