"""What each cell predicts with, and which cell answers for a place."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from argomle.config import Config
from argomle.field.borrow import borrow
from argomle.field.grid import Grid, Tile
from argomle.field.seaways import Seaways
from argomle.field.sphere import chord, unit_vectors
from argomle.gp.status import Status
from argomle.mapping.drift import counted_as_ocean
from argomle.mapping.intervals import Intervals
from argomle.mapping.neighbourhood import window_of
from argomle.mapping.prior import RelativePrior
from argomle.mapping.terms import all_parameters, free_parameters

OWN, BORROWED, NONE, REGIONAL = range(4)  # where a cell's parameters come from


class Cell(NamedTuple):
    """A cell that has parameters to predict with."""

    place: tuple[int, int]  # counted from its tile's corner
    number: int  # counted through the whole grid
    lat: float
    lon: float
    parameters: dict[str, float]
    prior: RelativePrior | None = None
    intervals: Intervals | None = None


class Learnt(NamedTuple):
    """What has been learnt for the cells of a grid, or of a tile. Whatever the configuration does without is None."""

    centres: np.ndarray | None = None  # of the prior, (free parameter, row, column)
    spread: np.ndarray | None = None  # (free parameter,)
    tightness: float = 1.0
    intervals: Intervals | None = None
    values: np.ndarray | None = None  # the parameters to predict with, (parameter, row, column)

    def for_predicting(self, config: Config, fitted: Mapping[str, Any]) -> dict[str, Any]:
        return counted_as_ocean(config.model.build(), fitted, self.intervals.ocean_share if self.intervals else 0.0)

    def of(self, tile: Tile) -> "Learnt":
        centres, values = (None if whole is None else whole[:, *tile.cells] for whole in (self.centres, self.values))
        return self._replace(centres=centres, values=values)

    def prior(self, config: Config, place: tuple[int, int]) -> RelativePrior | None:
        if self.centres is None or self.spread is None:
            return None
        return RelativePrior(free_parameters(config), self.centres[:, *place], self.spread, self.tightness)

    def cells(self, config: Config, grid: Grid, tile: Tile) -> Iterator[Cell]:
        """Those of the tile that have parameters."""
        assert self.values is not None
        (lat, lon), names = grid.centres(tile), [parameter.name for parameter in all_parameters(config)]
        for i, j in tile.walk():
            if np.isfinite(self.values[0, i, j]):
                number, prior = (tile.row + i) * grid.n_lon + tile.column + j, self.prior(config, (i, j))
                parameters = dict(zip(names, self.values[:, i, j].tolist(), strict=True))
                yield Cell((i, j), number, lat[i, j], lon[i, j], parameters, prior, self.intervals)


def choose_parameters(
    config: Config, grid: Grid, fields: Mapping[str, np.ndarray], learnt: Learnt, sea: Seaways | None
) -> tuple[np.ndarray, np.ndarray]:
    """The values (parameter, lat, lon) and their source. A cell whose fit is unsound borrows from its neighbours."""
    named = {parameter.name: fields[f"_{parameter.name}"] for parameter in all_parameters(config)}
    status, fitted = fields["_status"], np.array(list(learnt.for_predicting(config, named).values()))
    regional = status == Status.FROM_REGION
    sound, unsound = (status <= Status.WEAKLY_IDENTIFIED) | regional, status == Status.NOT_CONVERGED
    unsound |= (status == Status.FAILED) & (not config.mean.joint)  # a joint mean fails with its fit
    values = borrow(*grid.centres(), fitted, sound, unsound, window_of(config).reach_km, sea)
    return values, np.select([regional, sound, np.isfinite(values[0])], [REGIONAL, OWN, BORROWED], NONE).astype(np.int8)


def nearest_cells(grid: Grid, usable: np.ndarray, lat: np.ndarray, lon: np.ndarray, km: float) -> np.ndarray:
    """For each place inside the grid, the number of the nearest `usable` cell within `km`; otherwise −1."""
    numbers, centres = np.flatnonzero(usable), grid.centres()
    tree = KDTree(unit_vectors(*(axis.ravel()[numbers] for axis in centres)))
    found = tree.query(unit_vectors(lat, lon), distance_upper_bound=chord(km))[1]
    return np.where(grid.locate(lat, lon)[2], np.append(numbers, -1)[found], -1).astype(np.int32)
