"""The stage `predict`: kriging at the places and times of a table's rows."""

import hashlib
from functools import partial
from typing import NamedTuple

import numpy as np

from argomle.errors import InputError
from argomle.field.grid import Tile
from argomle.field.land import is_land
from argomle.field.levels import Layer
from argomle.field.seaways import Seaways
from argomle.field.sphere import KM_PER_DEGREE
from argomle.mapping.counts import LAND
from argomle.mapping.mean import mean_halo_km
from argomle.mapping.neighbourhood import Neighbourhood
from argomle.mapping.parameters import NONE, Learnt, nearest_cells
from argomle.mapping.sample import Sample
from argomle.runner.checkpoints import Result
from argomle.runner.merging import join_rows
from argomle.runner.session import Session
from argomle.runner.tasks import Task
from argomle.stages.base import LevelStage, months_without_data, read_parameters, usable_cells
from argomle.stages.levels import VariableLevel
from argomle.stages.observations import IngestedObservations

COLUMNS = ("predicted", "error", "lower", "upper")
_SECONDS_PER_POINT = 2e-5


class Points(NamedTuple):
    """NaN marks what is missing. `pres` is None where the table has no pressure."""

    lat: np.ndarray
    lon: np.ndarray
    days: np.ndarray
    pres: np.ndarray | None = None

    def digest(self) -> str:
        found = hashlib.sha256()
        for column in self:
            found.update(b"" if column is None else np.ascontiguousarray(column, "<f8").data)
        return found.hexdigest()[:32]


def check_coverage(coverage: float) -> None:
    if isinstance(coverage, bool) or not isinstance(coverage, int | float) or not 0 < coverage < 1:
        raise InputError(f"coverage should be a probability between 0 and 1, such as 0.95, not {coverage!r}.")


class Predict(LevelStage):
    """Its subclass `PredictTable` reads the points from a file, and writes one."""

    def __init__(
        self, session: Session, points: Points, coverage: float, observations: IngestedObservations | None = None
    ) -> None:
        super().__init__(session, observations)
        self.points, self.coverage = points, coverage
        settings = {"points": points.digest(), "coverage": coverage}
        self.stores = {level.name: level.derived("predict", settings) for level in self.levels}
        self._tiles: dict[str, list[Tile]] = {}

    def rows_at(self, level: VariableLevel) -> np.ndarray:
        """Which points are at a level. A pressure on the boundary of two layers is in the deeper one."""
        pres, vertical, all_levels = self.points.pres, level.vertical, self.observations.verticals[level.variable]
        if pres is None and len(all_levels) > 1:
            raise InputError(f"the run has {len(all_levels)} levels of {level.variable}, so the points need a `pres`.")
        if pres is None or vertical is None:
            return np.ones(len(self.points.lat), bool)
        if not isinstance(vertical, Layer):
            return np.abs(pres - vertical) <= 1e-6 * vertical
        rows = np.zeros(len(pres), bool)
        for layer in sorted(own for own in all_levels if isinstance(own, Layer)):
            rows[(layer.top <= pres) & (pres <= layer.bottom)] = layer == vertical
        return rows

    def _owners(self, level: VariableLevel, rows: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """The number of each point's cell, or −1. A point at sea in a cell that counts as land takes the next one."""
        grid, lat, lon = level.grid, self.points.lat[rows], self.points.lon[rows]
        row, column, inside = grid.locate(lat, lon)
        owners = np.where(inside & usable[row, column], row * grid.n_lon + column, -1)
        coastal = np.flatnonzero(inside & (level.counts().land[row, column] == LAND))
        owners[coastal] = nearest_cells(grid, usable, lat[coastal], lon[coastal], 1.5 * grid.step * KM_PER_DEGREE)
        if len(coastal := coastal[owners[coastal] >= 0]):
            owners[coastal[is_land(lat[coastal], lon[coastal])]] = -1
        return owners

    def _tasks(self, level: VariableLevel) -> list[Task]:
        (lat, lon, days, _), (learnt, source), tiles = self.points, read_parameters(level), level.tiles()
        rows = np.flatnonzero(self.rows_at(level) & np.isfinite(lat + lon + days))
        rows = rows[~months_without_data(level, days[rows])] if self.config.mean.joint else rows
        owners, tile_of = self._owners(level, rows, source != NONE), np.full(level.grid.shape, -1)
        for number, tile in enumerate(tiles):
            tile_of[tile.cells] = number
        in_tile = np.append(tile_of, -1)[owners]
        order = np.lexsort((owners, in_tile))
        edges, tasks = np.searchsorted(in_tile[order], np.arange(len(tiles) + 1)), []
        self._tiles[level.name] = []
        for number, (tile, cost) in enumerate(tiles.items()):
            if len(part := order[edges[number] : edges[number + 1]]):
                own = rows[part]
                points = Points(lat[own], lon[own], days[own])
                arguments = level, tile, learnt.of(tile), points, own, owners[part], self.coverage
                seconds, load = cost / 10 + _SECONDS_PER_POINT * len(own), partial(_load_tile, level, tile)
                tasks.append(Task(self.stores[level.name], tile.name, _predict_tile, arguments, seconds, load))
                self._tiles[level.name].append(tile)
        return tasks

    def work(self) -> bool:
        if not any(self.rows_at(level).any() for level in self.levels):
            held = ", ".join(level.label for level in self.levels[:6])
            raise InputError(f"no point's `pres` is at a level of the run ({held}). Give those pressures.")
        self.ensure_parameters(self.levels)
        tasks = [task for level in self.levels for task in self._tasks(level)]
        return self.session.run("predict", "tiles", tasks, share=True, uses_engine=True)

    def result(self) -> dict[str, np.ndarray]:
        """For each variable, an array (COLUMNS, point), with NaN where there is no prediction."""
        shape = len(COLUMNS), len(self.points.lat)
        columns = {variable: np.full(shape, np.nan) for variable in self.config.input.variables}
        for level in self.levels:
            if found := join_rows(self.stores[level.name], self._tiles[level.name]):
                columns[level.variable][:, found["row"]] = found["values"]
        return columns

    def discard(self) -> None:
        """Points are seldom asked for twice, so their checkpoints go once they have served."""
        for store in self.stores.values():
            store.clear()

    def write(self) -> None:
        raise NotImplementedError

    def summary(self) -> list[str]:
        return []


def _load_tile(level: VariableLevel, tile: Tile) -> tuple[Neighbourhood, Sample, Seaways | None]:
    """The anomalies about a tile, and the measurements from which the mean at its points is fitted."""
    halo = mean_halo_km(level.config) + 2 * level.grid.step * KM_PER_DEGREE
    centres, local = level.grid.centres(tile), level.config.mean.method == "local" and not level.config.mean.joint
    sample = level.observed_near(*centres, halo) if local else Sample.of({})
    return level.neighbourhood(tile), sample, level.sea_near(*centres, halo)


def _predict_tile(
    loaded: tuple[Neighbourhood, Sample, Seaways | None],
    level: VariableLevel,
    tile: Tile,
    learnt: Learnt,
    points: Points,
    rows: np.ndarray,
    owners: np.ndarray,
    coverage: float,
) -> Result:
    """`owners` rises."""
    from argomle.mapping.predict import CellPredictor, Targets, Times

    (around, sample, sea), found = loaded, np.full((len(COLUMNS), len(rows)), np.nan)
    mean, covariates = level.mean_field(sample, sea), level.covariates_at(*points[:3])
    for cell in usable_cells(level, tile, learnt):
        own = np.arange(*np.searchsorted(owners, [cell.number, cell.number + 1]))
        if sea is not None and len(own):  # a cell does not speak for the far side of an isthmus
            limit = level.reach_km + 2 * level.grid.step * KM_PER_DEGREE
            own = own[np.isfinite(sea.distances(cell.lat, cell.lon, points.lat[own], points.lon[own], limit))]
        if len(own):
            lat, lon, days, predictor = points.lat[own], points.lon[own], points.days[own], CellPredictor(around, cell)
            anomaly, error, noise = predictor.predict(Targets(Times(around, days), lat, lon, covariates[own]))
            predicted = anomaly + mean.near_cell((cell.lat, cell.lon), level.grid.step, lat, lon, days)
            half = predictor.half_width(error, noise, coverage)
            found[:, own] = predicted, np.where(np.isnan(predicted), np.nan, error), predicted - half, predicted + half
    return Result({"row": (("row",), rows.astype(np.int32)), "values": (("column", "row"), found)})
