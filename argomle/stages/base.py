"""What the stages that work on the fitted channels have in common."""

import abc
import itertools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from argomle.errors import InputError
from argomle.field.grid import Tile
from argomle.field.levels import Level
from argomle.files import atomic
from argomle.model.channel import Channel
from argomle.products.fields import Fields
from argomle.products.gridfile import Extra, Field, create_grid_file, grid_dataset, level_pieces, load_dataset
from argomle.products.observations import stored_name
from argomle.products.pieces import Piece
from argomle.products.provenance import provenance
from argomle.products.tables import append_tables, joined_tables
from argomle.products.tile import Variables
from argomle.runner.checkpoints import Result, Store
from argomle.runner.merging import fill
from argomle.runner.session import Session
from argomle.runner.stage import Stage
from argomle.runner.tasks import Task
from argomle.stages.groups import EVERY_TIME, FitGroup, Use
from argomle.stages.observations import IngestedObservations
from argomle.stages.up_to_date import stored

if TYPE_CHECKING:
    import xarray


def finished_fit(session: Session) -> IngestedObservations:
    """The observations of a finished fit, with what it has lost made anew."""
    with session.exclusive_lock():
        observations = stored(session.config, session)
        observations.estimator.restore(session, observations.groups)
        if observations.kept_fit:  # an update makes only what its own months need
            observations.estimator.fit(session, observations.groups, share=False)
    if missing := missing_tiles(session, observations.groups):
        raise InputError(f"{session.output}: {missing}. Run `argomle run` first.")
    return observations


def missing_tiles(session: Session, groups: Sequence[FitGroup]) -> str | None:
    """What keeps the fit from being whole, in words."""
    finished = {group.work: tiles for group, tiles in session.each("", _finished_tiles, groups)}
    for group in groups:
        if finished[group.work] is None:
            return f"the fit of {group.label} has not begun"
    tiles = [is_whole for of_group in finished.values() for is_whole in of_group or ()]
    return None if all(tiles) else f"{tiles.count(False):,} of {len(tiles):,} tiles are missing or damaged"


def _finished_tiles(group: FitGroup) -> list[bool] | None:
    return group.finished_tiles()


class LevelStage(Stage):
    """A stage with work for each group of channels. By default it goes on from the finished fit in `output`."""

    title: ClassVar[str]

    def __init__(self, session: Session, observations: IngestedObservations | None = None) -> None:
        super().__init__(session)
        self.observations = observations or finished_fit(session)
        self.config = self.observations.config
        self.estimator = self.observations.estimator
        self.groups = self.observations.groups
        self.channels = self.observations.channels
        self.group_of = self.observations.group_of

    def attributes(self) -> dict[str, Any]:
        """The product's global attributes."""
        variables = [stored_name(name) for name in self.config.input.variables]
        recorded = {"argomle_variables": variables, "argomle_keys": self.keys() or self.observations.fit_keys}
        configuration = self.observations.config.as_dict()
        return provenance(self.title, configuration) | {name: json.dumps(value) for name, value in recorded.items()}

    def prepare(self, groups: Sequence[FitGroup], use: Use) -> None:
        with self.session.exclusive_lock():
            self.estimator.prepare(self.session, groups, use)


class GridStage(LevelStage):
    """A stage whose product is fields on the grid. It is written one channel at a time."""

    def axes(self) -> dict[str, np.ndarray]:
        """The dimensions that some fields have before the level's."""
        return {}

    def extras(self) -> list[Extra]:
        """The outputs that are not on a variable's levels."""
        return []

    def tables(self) -> Iterator[Variables]:
        """The outputs that are not on the grid, in parts."""
        return iter(())

    @abc.abstractmethod
    def describe(self, channel: Channel) -> list[Field]:
        """The fields of its variable."""

    @abc.abstractmethod
    def fields(self, channel: Channel) -> Fields:
        """One channel's fields, from its group's tiles."""

    def _contents(self) -> tuple[dict[str, list[Level]], dict[str, list[Field]]]:
        """Each variable's levels and fields, by its name in the product."""
        one_of_each = {channel.prefix: channel for channel in self.channels}
        levels = {name: self.observations.verticals[channel.variable] for name, channel in one_of_each.items()}
        return levels, {name: self.describe(channel) for name, channel in one_of_each.items()}

    def periods(self) -> list[slice]:
        """Of the leading dimension: a channel is written in these parts, to bound the memory."""
        return [EVERY_TIME]

    def fields_in(self, channel: Channel, period: slice) -> Fields:
        """A stage that has several `periods` gives its `fields` for one."""
        return self.fields(channel)

    def _pieces(self, part: tuple[Channel, slice]) -> Iterator[Piece]:
        channel, period = part
        number = self.observations.verticals[channel.variable].index(channel.level)
        grid = self.observations.grid
        fields = self.fields_in(channel, period)
        return level_pieces(grid, channel.prefix, self.describe(channel), channel.level, number, fields, period.start)

    def write(self) -> None:
        levels, described = self._contents()
        with atomic(self.path) as path:
            grid = self.observations.grid
            create_grid_file(path, grid, levels, self.axes(), described, self.attributes(), self.extras())
            fill(self.session, self.product, path, self._pieces, list(itertools.product(self.channels, self.periods())))
            append_tables(path, self.tables)

    def result(self) -> "xarray.Dataset":
        """The product, in memory."""
        levels, described = self._contents()
        channels = {(channel.prefix, channel.level): channel for channel in self.channels}

        def load(name: str, level: Level) -> Fields:
            return self.fields(channels[name, level])

        grid = self.observations.grid
        dataset = grid_dataset(grid, levels, self.axes(), described, load, self.attributes(), self.extras())
        dataset.update(joined_tables(self.tables()))
        return load_dataset(dataset)


def tile_tasks(
    group: FitGroup,
    use: Use,
    store: Store,
    costs: Mapping[Tile, float],
    function: Callable[..., Result | list[Result]],
    arguments: Callable[[Tile], tuple[Any, ...]],
) -> list[Task]:
    """For each tile, a task that calls `function` with its `Conditioned` and its `arguments`."""
    return [
        Task(store, tile.name, function, arguments(tile), cost, load)
        for (tile, cost), load in zip(costs.items(), group.loaders(costs, use, store), strict=True)
    ]
