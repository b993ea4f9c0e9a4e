"""What is said of each cell of the grid, whatever the estimator; and which cell answers for a place."""

import numpy as np
from scipy.spatial import KDTree

from argomle.field.grid import Grid
from argomle.field.sphere import chord, unit_vectors

# Why a cell is closed. An open one has 0.
LAND = 1
SHALLOW = 2
# Where a cell's parameters come from. With NONE it is not mapped.
OWN, BORROWED, NONE, REGIONAL = range(4)


def nearest_cells(grid: Grid, usable: np.ndarray, lat: np.ndarray, lon: np.ndarray, km: float) -> np.ndarray:
    """For each place inside the grid, the number of the nearest `usable` cell within `km`; otherwise −1."""
    numbers = np.flatnonzero(usable)
    tree = KDTree(unit_vectors(*(axis.ravel()[numbers] for axis in grid.centres())))
    _, nearest = tree.query(unit_vectors(lat, lon), distance_upper_bound=chord(km))
    _, _, inside = grid.locate(lat, lon)
    return np.where(inside, np.append(numbers, -1)[nearest], -1).astype(np.int32)
