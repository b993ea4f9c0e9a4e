"""What the stages that work on the fitted levels have in common."""

import abc
import contextlib
import json
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from argomle.errors import InputError
from argomle.field.calendar import month_number
from argomle.field.grid import Tile
from argomle.field.levels import Level
from argomle.mapping.fit import Fields
from argomle.mapping.parameters import Cell, Learnt, choose_parameters
from argomle.products.gridfile import Field, grid_dataset, load_dataset, write_dataset
from argomle.products.observations import stored_name
from argomle.products.provenance import provenance
from argomle.runner.checkpoints import Result, Store
from argomle.runner.merging import shown_progress
from argomle.runner.session import Session
from argomle.runner.stage import Stage
from argomle.runner.tasks import Task
from argomle.stages.fit import missing_tiles, read_fits
from argomle.stages.levels import COUNTS, VariableLevel
from argomle.stages.mean import ensure_means
from argomle.stages.observations import IngestedObservations, stored
from argomle.stages.prior import ensure_learnt, read_learnt

if TYPE_CHECKING:
    import xarray

PARAMETERS = "parameters"


def finished_fit(session: Session) -> IngestedObservations:
    """The observations of a finished fit, with its anomalies made anew if they have been lost."""
    with session.exclusive_lock():
        observations = stored(session.config)
        if any(level.fit.folder.exists() for level in observations.levels):
            ensure_means(session, observations, observations.levels)
    if missing := missing_tiles(observations.levels):
        raise InputError(f"{session.output}: {missing}. Run `argomle run` first.")
    return observations


class LevelStage(Stage):
    """A stage with work for each variable and level. By default it goes on from the finished fit in `output`."""

    title: ClassVar[str]

    def __init__(self, session: Session, observations: IngestedObservations | None = None) -> None:
        super().__init__(session)
        self.observations = observations or finished_fit(session)
        self.config, self.levels = self.observations.config, self.observations.levels

    def attributes(self) -> dict[str, Any]:
        """The product's global attributes."""
        variables = [stored_name(name) for name in self.config.input.variables]
        recorded = {"argomle_variables": variables, "argomle_keys": self.keys() or self.observations.fit_keys}
        configuration = self.observations.config.as_dict()
        return provenance(self.title, configuration) | {name: json.dumps(value) for name, value in recorded.items()}

    def ensure_parameters(self, levels: list[VariableLevel]) -> None:
        with self.session.exclusive_lock():
            ensure_learnt(self.session, levels)
            tasks = [Task(level.derived(PARAMETERS), PARAMETERS, _parameters, (level,)) for level in levels]
            self.session.run("gathering the parameters", "", tasks)


class GridStage(LevelStage):
    """A stage whose product is fields on the grid."""

    def axes(self) -> dict[str, np.ndarray]:
        """The dimensions that some fields have before the level's."""
        return {}

    @abc.abstractmethod
    def describe(self, source: Mapping[str, Any]) -> list[Field]:
        """The fields of a variable, given its attributes."""

    @abc.abstractmethod
    def fields(self, level: VariableLevel) -> Fields:
        """One level's fields, from its tiles."""

    @contextlib.contextmanager
    def _dataset(self) -> Iterator["xarray.Dataset"]:
        observations, variables = self.observations, self.config.input.variables
        levels = {(stored_name(level.variable), level.vertical): level for level in self.levels}
        verticals = {stored_name(name): observations.verticals[name] for name in variables}
        described = {stored_name(name): self.describe(observations.sources[name]) for name in variables}
        with shown_progress(self.session.reporter, self.product, len(levels)) as next_level:

            def load(name: str, vertical: Level) -> Fields:
                next_level()
                return self.fields(levels[name, vertical])

            yield grid_dataset(observations.grid, verticals, self.axes(), described, load, self.attributes())

    def write(self) -> None:
        with self._dataset() as dataset:
            write_dataset(self.path, dataset)

    def result(self) -> "xarray.Dataset":
        """The product, in memory."""
        with self._dataset() as dataset:
            return load_dataset(dataset)


def _parameters(level: VariableLevel) -> Result:
    fields = read_fits(level)[0]
    values, source = choose_parameters(level.config, level.grid, fields, level.sea())
    found = {"values": (("parameter", "lat", "lon"), values), "source": (("lat", "lon"), source)}
    return Result(found | ({"curve": (("part", "lat", "lon"), fields["_curve"])} if level.config.mean.joint else {}))


def read_parameters(level: VariableLevel) -> tuple[Learnt, np.ndarray]:
    """What each cell predicts with, and where its parameters come from."""
    arrays = level.derived(PARAMETERS).read(PARAMETERS).arrays
    return read_learnt(level)._replace(values=arrays["values"]), arrays["source"]


def months_without_data(level: VariableLevel, days: np.ndarray) -> np.ndarray:
    """Which times fall in a season that the observations never sample, so that a joint mean is not known there."""
    return int(level.mean.read(COUNTS).attributes["months"]) >> month_number(days) % 12 & 1 == 0


def tile_tasks(
    level: VariableLevel,
    store: Store,
    function: Callable[..., Result],
    *arguments: Any,
    load: Callable[[VariableLevel, Tile], Any] = VariableLevel.neighbourhood,
) -> list[Task]:
    """For each tile of the fit, a task: function(load(level, tile), level, tile, its `Learnt`, *arguments)."""
    learnt = read_parameters(level)[0]
    return [
        Task(store, tile.name, function, (level, tile, learnt.of(tile), *arguments), cost, partial(load, level, tile))
        for tile, cost in level.tiles().items()
    ]


def usable_cells(level: VariableLevel, tile: Tile, learnt: Learnt) -> Iterator[Cell]:
    return learnt.cells(level.config, level.grid, tile)
