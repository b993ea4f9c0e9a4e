"""The stage `map`: local kriging with each cell's own parameters, into maps.nc."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from argomle.config import Config
from argomle.errors import InputError
from argomle.field import calendar
from argomle.field.grid import Tile
from argomle.field.seasons import SeasonalMean
from argomle.mapping.fit import Fields
from argomle.mapping.neighbourhood import Neighbourhood
from argomle.mapping.parameters import Learnt
from argomle.mapping.predict import CellPredictor, Targets, Times
from argomle.products.fields import map_fields
from argomle.products.gridfile import Field
from argomle.runner.checkpoints import Result
from argomle.runner.merging import paste_tiles
from argomle.runner.recipes import digest
from argomle.runner.session import Session
from argomle.stages.base import PARAMETERS, GridStage, months_without_data, read_parameters, tile_tasks, usable_cells
from argomle.stages.levels import MEANS, VariableLevel
from argomle.stages.observations import IngestedObservations

_MOST_VALUES = 500_000_000  # times × cells


def map_times(config: Config, span: tuple[float, float]) -> np.ndarray:
    if config.map.times:
        return np.unique(calendar.to_days(np.array(config.map.times)))
    first, last = calendar.month_number(span)
    months = np.arange(first, last + 1)
    return calendar.mid_month(months[np.isin(months % 12 + 1, config.input.months or range(1, 13))])


class Map(GridStage):
    product, title = "maps.nc", "Mapped fields with standard errors"

    def __init__(self, session: Session, observations: IngestedObservations | None = None) -> None:
        super().__init__(session, observations)
        self.days = days = map_times(self.config, self.observations.span)
        if len(days) * math.prod(self.observations.grid.shape) > _MOST_VALUES:
            raise InputError(
                f"{len(days):,} times on this grid are over {_MOST_VALUES:,} values a level. Set map.times."
            )
        self.stores = {level.name: level.derived("map", {"times": digest(days.tolist())}) for level in self.levels}
        for level in self.levels:
            self.discard_other_variants("map-*", level.work, [self.stores[level.name].folder])

    def keys(self) -> dict[str, str]:
        return {level.name: f"{level.fit.key} {self.stores[level.name].key}" for level in self.levels}

    def work(self) -> bool:
        self.ensure_parameters(self.levels)
        tasks = [t for level in self.levels for t in tile_tasks(level, self.stores[level.name], map_tile, self.days)]
        return self.session.run("map", "tiles", tasks, share=True, uses_engine=True)

    def axes(self) -> dict[str, np.ndarray]:
        return {"time": self.days}

    def describe(self, source: Mapping[str, Any]) -> list[Field]:
        return map_fields(source)

    def fields(self, level: VariableLevel) -> Fields:
        anomaly, error = np.full((2, len(self.days), *level.grid.shape), np.nan)
        paste_tiles(self.stores[level.name], level.tiles(), {"anomaly": anomaly, "error": error})
        means = level.mean.read(MEANS).arrays
        mean = SeasonalMean.from_array(means["curve"]).series(self.days) if means else 0.0
        if not self.config.mean.joint:
            field = anomaly + mean
        else:  # the tiles hold all but the user's climatology
            unknown = months_without_data(level, self.days)
            anomaly[unknown] = error[unknown] = np.nan
            field = anomaly + mean if level.files.mean else anomaly.copy()
            anomaly -= SeasonalMean.from_array(level.derived(PARAMETERS).read(PARAMETERS).arrays["curve"]).series(
                self.days
            )
        return {"": field, "_anomaly": anomaly, "_error": error, "_borrowed": read_parameters(level)[1]}

    def summary(self) -> list[str]:
        first, last = calendar.to_times(self.days[[0, -1]]).astype("datetime64[D]")
        when = f"for {first}" if len(self.days) == 1 else f"at {len(self.days):,} times, {first} to {last},"
        return [f"Maps {when} are in {self.path}"]


def covariates_of_tile(level: VariableLevel, tile: Tile, days: np.ndarray) -> np.ndarray:
    """(row, column, time, covariate), at the cells' centres."""
    lat, lon = (np.repeat(axis.ravel(), len(days)) for axis in level.grid.centres(tile))
    found = level.covariates_at(lat, lon, np.tile(days, math.prod(tile.shape)))
    return found.reshape(*tile.shape, len(days), found.shape[1])


def map_tile(around: Neighbourhood, level: VariableLevel, tile: Tile, learnt: Learnt, days: np.ndarray) -> Result:
    found, times = np.full((2, len(days), *tile.shape), np.nan), Times(around, days)
    covariates = covariates_of_tile(level, tile, days)
    for cell in usable_cells(level, tile, learnt):
        found[:, :, *cell.place] = CellPredictor(around, cell).predict(
            Targets(times, covariates=covariates[cell.place])
        )[:2]
    dims = ("time", "lat", "lon")
    return Result({"anomaly": (dims, found[0]), "error": (dims, found[1])})
