"""A `VariableLevel`, as the stages see it."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from argomle.config.fitted import STORED
from argomle.estimators.cellwise.climatology import climatology_fields, describe_climatology
from argomle.estimators.cellwise.fit import read_fits, variance_doubt
from argomle.estimators.cellwise.given import given_tiles, joint_mean_tasks
from argomle.estimators.cellwise.large_scales import read_large_scales
from argomle.estimators.cellwise.level import COUNTS, GIVEN, VariableLevel
from argomle.estimators.cellwise.parameters import read_model, read_months, read_owners, read_sources
from argomle.estimators.cellwise.prior import read_learnt
from argomle.field.grid import Tile
from argomle.field.sphere import KM_PER_DEGREE
from argomle.gp.status import Status
from argomle.mapping.cellwise.conditioned import CellwiseConditioned, Kriged, with_mean
from argomle.mapping.cellwise.ensemble_ocean import SmoothParameters, smooth_parameters
from argomle.mapping.cellwise.mean import FirstMean, mean_halo_km
from argomle.mapping.cellwise.neighbourhood import Neighbourhood
from argomle.mapping.cellwise.treatment import treatment_of
from argomle.mapping.conditioned import Conditioned, Mapped
from argomle.mapping.sample import Sample
from argomle.model.cellwise import CellwiseModel
from argomle.model.cellwise_file import model_facts
from argomle.model.channel import Channel
from argomle.model.fitted import Variances
from argomle.model.stored_mean import StoredMean, variances
from argomle.model.terms import all_parameters
from argomle.products.fields import Fields
from argomle.products.gridfile import Field
from argomle.products.tile import Variables
from argomle.runner.checkpoints import Result, Store
from argomle.runner.merging import paste_tiles
from argomle.stages.groups import EVERY_TIME, SURVEY, FitGroup, LeftOut, Load, Progress, Use

LOADINGS = "loadings"  # in a survey


class CellwiseGroup(FitGroup):
    """It has one channel, and keeps its checkpoints as format 1 lays them out."""

    @cached_property
    def level(self) -> VariableLevel:
        return VariableLevel.of(self.inputs[0])

    @property
    def work(self) -> Path:
        return self.level.work

    @property
    def fit(self) -> Store:
        return self.level.fit

    def discard(self, keep: Iterable[Path] = ()) -> None:
        """The mean has a recipe of its own, and may still serve."""
        super().discard([*keep, self.level.mean.folder])

    def finished_tiles(self) -> list[bool] | None:
        return [self.fit.has(tile.name) for tile in self.tiles()] if self.level.mean.has(COUNTS) else None

    def progress(self) -> Progress | None:
        if not self.level.mean.has(COUNTS):
            return None
        wanted = self.level.counts().enough(self.config)
        counts: dict[str, Any] = Progress()._asdict()
        for tile, cost in self.tiles().items():
            finished = self.fit.find(tile.name)
            counts["tiles_done" if finished else "tiles_left"] += 1
            counts["cells_done" if finished else "cells_left"] += int(wanted[tile.cells].sum())
            if finished:
                status = finished.arrays[f"{self.level.channel.prefix}_status"]
                counts["cells_failed"] += int(np.sum(status == Status.FAILED))
                counts["cells_not_converged"] += int(np.sum(status == Status.NOT_CONVERGED))
            else:
                counts["cost_left"] += cost
        return Progress(**counts)

    def describe(self, channel: Channel) -> list[Field]:
        return describe_climatology(self.level)

    def climatology(self, channel: Channel, unfinished: bool = False) -> Fields:
        return climatology_fields(self.level, unfinished)

    def facts(self, channel: Channel) -> dict[str, Any]:
        return model_facts(channel, read_learnt(self.level), self.level.epoch, read_months(self.level))

    def left_out(self, channel: Channel) -> LeftOut | None:
        counted = self.level.mean.find(COUNTS)
        return LeftOut(*(int(counted.attributes.get(name, 0)) for name in LeftOut._fields)) if counted else None

    def failures(self, channel: Channel) -> Counter[str]:
        _, failures = read_fits(self.level, partial=True)
        return failures

    def model(self) -> CellwiseModel:
        return read_model(self.level)

    def closed_cells(self, channel: Channel) -> np.ndarray:
        return self.level.counts().land

    def sources(self, channel: Channel) -> np.ndarray:
        return read_sources(self.level)

    def variances(self, channel: Channel) -> Variances:
        names = [parameter.name for parameter in all_parameters(self.config)]
        parameters = read_model(self.level, with_mean=False).parameters
        return Variances(*variances(self.config, dict(zip(names, parameters, strict=True))))

    def variance_doubt(self, channel: Channel) -> np.ndarray:
        fits, _ = read_fits(self.level)
        return variance_doubt(fits)

    def tiles(self) -> dict[Tile, float]:
        return self.level.tiles()

    def load(self, tile: Tile) -> CellwiseConditioned:
        """For `map` and `predict`. `loaders` gives what the other uses need."""
        return _load_for_points(self.level, self.model().of(tile), tile)

    def loaders(self, tiles: Iterable[Tile], use: Use, store: Store) -> list[Load]:
        model = read_model(self.level, with_mean=False)  # which only the merge needs
        by_use = {Use.PREDICT: _load_for_points, Use.SCORES: _load_for_scores}
        load = partial(_load_for_errors, store) if use == Use.ERRORS else by_use.get(use, _load)
        return [partial(load, self.level, model.of(tile), tile) for tile in tiles]

    def survey(self, channel: Channel) -> Variables:
        logs = smooth_parameters(self.config, self.grid, read_model(self.level, with_mean=False).parameters)
        return {"logs": (("parameter", "row", "column"), logs)}

    @property
    def scores_baselines(self) -> bool:
        return self.level.has_classic_anomalies

    def scores_store(self) -> Store:
        return self.derived("validate")

    def profile_ids(self, numbers: np.ndarray) -> np.ndarray:
        """Its tiles number the profiles by their rows among the anomalies, which other channels do not move."""
        return self.level.anomalies().profile[numbers]

    def map_tile(self, conditioned: Conditioned, tile: Tile, days: np.ndarray) -> Result:
        """Only what is kriged is kept. The mean is added on reading."""
        assert isinstance(conditioned, CellwiseConditioned)
        kriged = conditioned.krige(tile, days, self.covariates_at)
        dims = ("time", "lat", "lon")
        return Result({"anomaly": (dims, kriged.value), "error": (dims, kriged.error)})

    def read_map(self, store: Store, channel: Channel, days: np.ndarray, period: slice = EVERY_TIME) -> Mapped:
        kriged = Kriged(*np.full((2, len(days[period]), *self.grid.shape), np.nan))
        paste_tiles(self.reader(store, channel, period), self.tiles(), {"anomaly": kriged.value, "error": kriged.error})
        return with_mean(self.model(), kriged, days[period])


class GivenGroup(CellwiseGroup):
    """Under `fitted`. Its tiles are those of the cells that have parameters and a mean."""

    def finished_tiles(self) -> list[bool] | None:
        if not (self.fit.has(GIVEN) and self.level.mean.has(COUNTS)):
            return None
        return [True, *(task.is_done() for task in joint_mean_tasks(self.level).values())]

    def progress(self) -> Progress | None:
        return FitGroup.progress(self)

    def closed_cells(self, channel: Channel) -> np.ndarray:
        return self.fit.read(GIVEN).arrays["closed"]

    def variance_doubt(self, channel: Channel) -> np.ndarray:
        return self.fit.read(GIVEN).arrays["doubt"]

    def tiles(self) -> dict[Tile, float]:
        return given_tiles(self.level)


def _load(level: VariableLevel, model: CellwiseModel, tile: Tile) -> CellwiseConditioned:
    return CellwiseConditioned(model, level.neighbourhood(tile))


def _load_for_points(level: VariableLevel, model: CellwiseModel, tile: Tile) -> CellwiseConditioned:
    near = *level.grid.centres(tile), mean_halo_km(level.config) + 2 * level.grid.step * KM_PER_DEGREE
    measured = level.observed_near(*near) if treatment_of(level.config).keeps_local_mean else Sample.of({})
    sea = level.sea_near(*near)
    first_mean: Callable[[], FirstMean] = partial(level.mean_field, measured, sea)
    if level.config.mean.method == STORED:
        first_mean = partial(StoredMean, level.grid, level.fit.read(GIVEN).arrays["curve"])
    return dataclasses.replace(_load(level, model, tile), first_mean=first_mean, sea=sea)


def _load_for_scores(level: VariableLevel, model: CellwiseModel, tile: Tile) -> CellwiseConditioned:
    neighbourhood = level.neighbourhood(tile)
    owners = read_owners(level, neighbourhood)
    return CellwiseConditioned(model, neighbourhood, owners=owners, with_baselines=level.has_classic_anomalies)


def _load_for_errors(store: Store, level: VariableLevel, model: CellwiseModel, tile: Tile) -> CellwiseConditioned:
    survey = store.read(SURVEY).arrays
    loadings = tuple(survey.get(LOADINGS, np.ones(1)).tolist())
    shared = tuple(read_large_scales(level).tolist())
    smooth = SmoothParameters(level.config, level.grid, survey["logs"], shared, loadings)
    wider = None
    if treatment_of(level.config).keeps_local_mean:
        near = *level.grid.centres(tile), mean_halo_km(level.config)
        wider = Neighbourhood(level.config, level.variable, level.observed_near(*near), sea=level.sea_near(*near))
    return dataclasses.replace(_load(level, model, tile), smooth=smooth, wider=wider)
