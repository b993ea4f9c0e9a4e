"""The parameters with which each cell predicts, and which cell answers for a place."""

import numpy as np
from scipy.spatial import KDTree

from argomle.config import Config
from argomle.field.borrow import borrow
from argomle.field.grid import Grid
from argomle.field.sphere import chord, unit_vectors
from argomle.gp.status import Status
from argomle.mapping.fit import Fields
from argomle.mapping.neighbourhood import window_of

OWN, BORROWED, NONE = range(3)  # where a cell's parameters come from


def parameter_names(config: Config) -> list[str]:
    return [parameter.name for parameter in config.model.build().parameters]


def choose_parameters(config: Config, grid: Grid, fields: Fields) -> tuple[np.ndarray, np.ndarray]:
    """The values (parameter, lat, lon) and their source. A cell whose fit is unsound borrows from its neighbours."""
    status, fitted = fields["_status"], np.array([fields[f"_{name}"] for name in parameter_names(config)])
    sound, unsound = status <= Status.WEAKLY_IDENTIFIED, np.isin(status, (Status.NOT_CONVERGED, Status.FAILED))
    values = borrow(*grid.centres(), fitted, sound, unsound, window_of(config).reach_km)
    return values, np.where(sound, OWN, np.where(np.isfinite(values[0]), BORROWED, NONE)).astype(np.int8)


def nearest_cells(grid: Grid, usable: np.ndarray, lat: np.ndarray, lon: np.ndarray, km: float) -> np.ndarray:
    """For each place inside the grid, the number of the nearest `usable` cell within `km`; otherwise −1."""
    numbers, centres = np.flatnonzero(usable), grid.centres()
    tree = KDTree(unit_vectors(*(axis.ravel()[numbers] for axis in centres)))
    found = tree.query(unit_vectors(lat, lon), distance_upper_bound=chord(km))[1]
    return np.where(grid.locate(lat, lon)[2], np.append(numbers, -1)[found], -1).astype(np.int32)
