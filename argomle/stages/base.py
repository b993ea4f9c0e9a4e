"""What the stages that work on the fitted levels have in common."""

import abc
import json
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from argomle.errors import InputError
from argomle.field.calendar import month_number
from argomle.field.grid import Tile
from argomle.field.levels import Level
from argomle.files import atomic
from argomle.mapping.fit import Fields
from argomle.mapping.parameters import Cell, Learnt, choose_parameters
from argomle.products.gridfile import Field, create_grid_file, grid_dataset, level_pieces, load_dataset
from argomle.products.observations import stored_name
from argomle.products.pieces import Piece
from argomle.products.provenance import provenance
from argomle.runner.checkpoints import Result, Store
from argomle.runner.merging import fill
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
    if missing := missing_tiles(session, observations.levels):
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

    def _contents(self) -> tuple[dict[str, list[Level]], dict[str, list[Field]]]:
        """Each variable's levels and fields, by its name in the product."""
        observations, variables = self.observations, self.config.input.variables
        verticals = {stored_name(name): observations.verticals[name] for name in variables}
        return verticals, {stored_name(name): self.describe(observations.sources[name]) for name in variables}

    def _pieces(self, level: VariableLevel) -> Iterator[Piece]:
        (verticals, described), name = self._contents(), stored_name(level.variable)
        place = level.vertical, verticals[name].index(level.vertical)
        return level_pieces(level.grid, name, described[name], *place, self.fields(level))

    def write(self) -> None:
        verticals, described = self._contents()
        with atomic(self.path) as path:
            create_grid_file(path, self.observations.grid, verticals, self.axes(), described, self.attributes())
            fill(self.session, self.product, path, self._pieces, self.levels)

    def result(self) -> "xarray.Dataset":
        """The product, in memory."""
        (verticals, described), grid = self._contents(), self.observations.grid
        levels = {(stored_name(level.variable), level.vertical): level for level in self.levels}
        return load_dataset(
            grid_dataset(
                grid, verticals, self.axes(), described, lambda *key: self.fields(levels[key]), self.attributes()
            )
        )


def _parameters(level: VariableLevel) -> Result:
    fields = read_fits(level)[0]
    values, source = choose_parameters(level.config, level.grid, fields, read_learnt(level), level.sea())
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
