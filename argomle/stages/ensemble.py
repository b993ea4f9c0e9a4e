"""The ensemble of a run's maps, tile by tile, for the stages `integrate` and `trends`.

A tile keeps only what those need of its members: sums over the regions, and the error of each cell's trend. Both
come in two *kinds*: of the maps' errors, and of the maps of the drawn ocean, whose trends are those of chance alone.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from argomle.cluster import stop
from argomle.config import Config
from argomle.field.calendar import YEAR
from argomle.field.grid import Grid, Tile
from argomle.field.levels import Level
from argomle.mapping.conditioned import Conditioned, DrawnErrors
from argomle.mapping.integrals import cell_areas
from argomle.mapping.scales import Drawn, Scale
from argomle.model.channel import Channel
from argomle.products.maps_file import Layout, read_field
from argomle.products.tile import Variables
from argomle.runner.checkpoints import Result, Store
from argomle.runner.merging import paste_tiles
from argomle.runner.recipes import Recipe, digest, version_of
from argomle.runner.tasks import Task
from argomle.series.mapped import Regression
from argomle.stages.base import LevelStage
from argomle.stages.groups import FitGroup, Load, Use
from argomle.stages.outside_data import Growth, growth_on_grid, is_outside, outside_times
from argomle.stages.own_units import scale_of
from argomle.stages.rescaling import Rescaling, rescaling_task
from argomle.stages.stable import Stabiliser
from argomle.stages.user_files import read_covariates_at_cells
from argomle.stages.water import sea_shares

SAMPLE_MEMBERS = 4  # are kept at one time, to be looked at
_TILE_DEGREES = 32  # wider tiles share more of their observations, but are fewer
_SIDES = (3, 16)
_LEAST_FREEDOM = 5  # a cell's fit may say less than this, but its neighbours' fits are used too
_MOST_KEPT = 20_000_000  # values in a tile that keeps its members


class ReadMap(Protocol):
    def __call__(self, channel: Channel, suffix: str = "") -> np.ndarray:
        """A channel's mapped field, or with "_error" its standard error: (time, lat, lon)."""


class Loaded(NamedTuple):
    conditioned: Conditioned
    present: np.ndarray  # (channel, time, row, column): where the map has a value
    rescalings: list[Rescaling | None]  # by channel


def map_reader(path: Path, layout: Layout) -> ReadMap:
    return partial(_read_map, path, {name: layout.levels(name) for name in layout.variables})


def _read_map(path: Path, levels: Mapping[str, list[Level]], channel: Channel, suffix: str = "") -> np.ndarray:
    return read_field(path, channel.prefix + suffix, levels[channel.prefix].index(channel.level))


def years_of(days: np.ndarray) -> np.ndarray:
    return 1950 + days / YEAR


def sample_time(days: np.ndarray) -> int:
    return len(days) // 2


def usual_side(config: Config, grid: Grid, maps: int, keep: bool) -> int:
    """Of the tiles, for so many `maps`: times by channels. It decides how work is shared, and changes no member."""
    side = int(np.clip(_TILE_DEGREES // grid.step, *_SIDES))
    if keep:
        side = max(1, min(side, math.isqrt(_MOST_KEPT // (maps * config.ensemble.members))))
    return side


def members_recipe(stage: LevelStage, days: np.ndarray) -> Recipe:
    """What the drawn errors depend on, beside their group's fit."""
    recipe = stage.config.ensemble.model_dump(exclude={"keep"}) | {"times": digest(days.tolist())}
    recipe |= version_of("map") | stage.estimator.recipe_of_ties()
    if outside := outside_times(stage.observations, days):
        recipe["outside the data"] = digest({name: flags.tolist() for name, flags in outside.items()})
    return recipe


def survey_tasks(
    stage: LevelStage, groups: Sequence[FitGroup], stores: Mapping[Path, Store], read: ReadMap
) -> list[Task]:
    """What has to be in a group's store before its `loaders` can draw errors."""
    ties = stage.estimator.ties_between_groups()
    return [
        Task(stores[group.work], group.survey_name(channel), _survey, (read, group, channel, ties.get(channel, {})))
        for group in groups
        for channel in group.channels
    ]


class Ensemble:
    """The errors of the maps at `days`. `regions` are masks on the grid. With `keep`, tiles hold every member."""

    def __init__(
        self,
        stage: LevelStage,
        groups: Sequence[FitGroup],
        days: np.ndarray,
        read: ReadMap,
        regions: Mapping[str, np.ndarray],
        keep: bool = False,
    ) -> None:
        config = stage.config
        self.stage = stage
        self.groups = groups
        self.days = days
        self.read = read
        self.keep = keep
        self.grid = stage.observations.grid
        self.masks = np.array(list(regions.values()))
        self.members = config.ensemble.members
        self._drawn = members_recipe(stage, days)
        settings = self._drawn | {"keep": keep, "harmonics": config.trends.harmonics}
        settings["regions"] = hashlib.sha256(self.masks.data).hexdigest()[:32]
        self.scales = {inputs.channel: scale_of(inputs) for group in groups for inputs in group.inputs}
        self.shares = sea_shares(groups[0].inputs[0], [channel.level for channel in self.scales])
        self.stores = {
            group.work: group.derived("ensemble", settings | self._rescaled(group) | self._weighted(group))
            for group in groups
        }
        self._tiles: dict[Path, dict[Tile, float]] = {}
        self._growths: dict[Channel, Growth | None] = {}

    def _rescaled(self, group: FitGroup) -> dict[str, str]:
        """For recipes: the names of the scales of those channels that have one."""
        return {channel.name: self.scales[channel].name for channel in group.channels if self.scales[channel].name}

    def _weighted(self, group: FitGroup) -> dict[str, bool]:
        """For recipes. Earlier releases counted every cell whole."""
        is_partly_dry = any((self.shares[channel.level] < 1).any() for channel in group.channels)
        return {"by the sea's share": True} if is_partly_dry else {}

    def sea_areas(self, channel: Channel) -> np.ndarray:
        """(lat, lon), in m²."""
        return np.asarray(cell_areas(self.grid) * self.shares[channel.level])

    def keys(self) -> dict[str, str]:
        """What the members depend on."""
        stable = {"stable": True} if Stabiliser.of(self.stage.observations) else {}
        keys: dict[str, str] = {}
        for group in self.groups:
            drawn = digest(self._drawn | version_of("ensemble") | stable | self._rescaled(group))
            keys |= {channel.name: f"{group.key} {drawn}" for channel in group.channels}
        return keys

    def work(self) -> bool:
        session = self.stage.session
        self.stage.prepare(self.groups, Use.ERRORS)
        read_covariates_at_cells(session, self.stage.observations.levels[0], self.days)
        surveys = survey_tasks(self.stage, self.groups, self.stores, self.read)
        surveys += [
            rescaling_task(self.stores[self.stage.group_of[channel].work], channel, self.read, self._growth(channel))
            for channel, scale in self.scales.items()
            if scale.name
        ]
        with session.exclusive_lock():
            session.run("reading the maps", "", surveys)
        tasks = [task for group in self.groups for task in self._tasks(group)]
        return session.run("ensemble", "tiles", tasks, share=True, uses_engine=True)

    def blocks(self, group: FitGroup) -> list[Tile]:
        """The whole grid, cut into tiles."""
        maps = len(self.days) * len(group.channels)
        return self.grid.blocks(usual_side(self.stage.config, self.grid, maps, self.keep))

    def tiles(self, group: FitGroup) -> dict[Tile, float]:
        """Those that hold a mapped cell, with their costs."""
        if group.work not in self._tiles:
            mapped = np.zeros(self.grid.shape, bool)
            for channel in group.channels:
                mapped |= _packed_presence(group, self.stores[group.work], channel).any(axis=0)
            seconds = np.where(mapped, (2 + len(self.days) / 12) * (0.5 + self.members / 200) * 4e-3, 0)
            costs = {tile: float(seconds[tile.cells].sum()) for tile in self.blocks(group)}
            self._tiles[group.work] = {tile: cost for tile, cost in costs.items() if cost}
        return self._tiles[group.work]

    def _tasks(self, group: FitGroup) -> list[Task]:
        store = self.stores[group.work]
        costs = self.tiles(group)
        outside = [is_outside(self.stage.observations, channel.variable, self.days) for channel in group.channels]
        scales = [self.scales[channel] for channel in group.channels]
        tasks = []
        for (tile, cost), load in zip(costs.items(), group.loaders(costs, Use.ERRORS, store), strict=True):
            shares = np.array([self.shares[channel.level][tile.cells] for channel in group.channels])
            arguments = group, tile, self.days, self.masks[:, *tile.cells], shares, self.keep, outside
            with_presence = partial(_load_tile, load, group, tile, store, len(self.days), scales)
            tasks.append(Task(store, tile.name, _ensemble_tile, arguments, cost, with_presence))
        return tasks

    def _arrays(self, channel: Channel, tile: Tile) -> dict[str, np.ndarray]:
        group = self.stage.group_of[channel]
        checkpoint = group.reader(self.stores[group.work], channel)(tile.name)
        assert checkpoint is not None
        return checkpoint.arrays

    def regional_errors(self, channel: Channel) -> np.ndarray:
        """(region, kind, time, member), of each region's mean over the cells that are mapped at the time."""
        sums = np.zeros((len(self.masks), 2, len(self.days), self.members))
        cover = np.zeros((len(self.masks), len(self.days)))
        for tile in self.tiles(self.stage.group_of[channel]):
            stop.check()
            arrays = self._arrays(channel, tile)
            touched = self.masks[:, *tile.cells].any(axis=(1, 2))
            sums[touched] += arrays["sums"]
            cover[touched] += arrays["cover"]
        return sums / np.where(cover > 0, cover, np.nan)[:, None, :, None]

    def _pasted(self, channel: Channel, name: str, leading: int) -> np.ndarray:
        group = self.stage.group_of[channel]
        field = np.full((leading, *self.grid.shape), np.nan)
        paste_tiles(group.reader(self.stores[group.work], channel), self.tiles(group), {name: field})
        return field

    def trend_errors(self, channel: Channel) -> np.ndarray:
        """(kind, lat, lon): the standard deviation of each cell's trend, per decade."""
        return self._pasted(channel, "trend_error", 2)

    def freedom(self, channel: Channel) -> np.ndarray:
        """(lat, lon): the degrees of freedom of a trend's simulated variance.

        That variance goes with phi times the time range, so it is no better known than they are.
        """
        doubt = self.stage.group_of[channel].variance_doubt(channel)
        return 1 / (1 / self.members + np.fmin(doubt / 2, 1 / _LEAST_FREEDOM))

    def sample_errors(self, channel: Channel) -> np.ndarray:
        """(member, lat, lon) of the first few members, at `sample_time`."""
        errors = self._pasted(channel, "sample", min(SAMPLE_MEMBERS, self.members))
        if growth := self._growth(channel):
            growth = growth._replace(decades=growth.decades[sample_time(self.days)])
            return growth.of_members(errors, self.stage.config.ensemble.seed)
        return errors

    def kept_errors(self, channel: Channel, tile: Tile) -> np.ndarray:
        """(member, time, row, column), if the tiles `keep` them."""
        arrays = self._arrays(channel, tile)
        errors = arrays["members"] * arrays["unit"]
        if growth := self._growth(channel):
            return growth._replace(trend=growth.trend[tile.cells]).of_members(errors, self.stage.config.ensemble.seed)
        return errors

    def _growth(self, channel: Channel) -> Growth | None:
        if channel not in self._growths:
            self._growths[channel] = growth_on_grid(self.stage.observations, channel, self.days)
        return self._growths[channel]


def _survey(read: ReadMap, group: FitGroup, channel: Channel, ties: Variables) -> Result:
    """What the tiles need of a whole channel: where the map has values, a bit for each time; and its `survey`."""
    present = np.packbits(np.isfinite(read(channel)), axis=0)
    variables = {"present": (("eight_times", "lat", "lon"), present.view(np.int8))}
    return Result({**variables, **ties, **(group.survey(channel) if present.any() else {})})


def _packed_presence(group: FitGroup, store: Store, channel: Channel) -> np.ndarray:
    return store.read(group.survey_name(channel)).arrays["present"].view(np.uint8)


def _load_tile(load: Load, group: FitGroup, tile: Tile, store: Store, times: int, scales: Sequence[Scale]) -> Loaded:
    packed = np.array([_packed_presence(group, store, channel)[:, *tile.cells].copy() for channel in group.channels])
    rescalings = [
        Rescaling.read(scale, store, channel, tile) for scale, channel in zip(scales, group.channels, strict=True)
    ]
    return Loaded(load(), np.unpackbits(packed, axis=1, count=times) > 0, rescalings)


class _Tally:
    """What a tile keeps of one channel. `areas` is (region, row, column), and `present` (time, row, column).

    The times that are `outside` the data have no part in a trend.
    """

    def __init__(
        self,
        areas: np.ndarray,
        present: np.ndarray,
        outside: np.ndarray,
        regression: Regression,
        members: int,
        keep: bool,
    ) -> None:
        self.areas = areas
        self.present = present
        self.outside = outside
        self.regression = regression
        self.members = members
        times, *shape = present.shape
        self.sums = np.zeros((len(areas), 2, times, members))
        self.squares = np.full((2, *shape), np.nan)
        self.squares[:, present.any(axis=0)] = 0
        self.sample = np.full((min(SAMPLE_MEMBERS, members), *shape), np.nan)
        self.kept = np.full((members * keep, times, *shape), np.nan, np.float32)
        self.unit = 0.0  # a power of two near the errors' size, so that single precision holds them in any units
        self._weights: dict[bytes, np.ndarray] = {}  # of the trend, by the times that are mapped

    def add(self, drawn: DrawnErrors, channel: int, sampled_time: int, rescaling: Rescaling | None) -> None:
        members = slice(drawn.members.start, drawn.members.stop)
        for number, place in enumerate(zip(drawn.rows, drawn.columns, strict=True)):
            mapped = self.present[:, *place]
            if not mapped.any():
                continue
            of_cell = Drawn(drawn.errors[number, ..., channel], drawn.of_chance[number, ..., channel])
            if rescaling:
                of_cell = rescaling.of(of_cell, place)
            errors = of_cell.errors
            kinds = np.where(mapped[:, None], of_cell, 0)
            for region in np.flatnonzero(self.areas[:, *place]):
                self.sums[region, ..., members] += self.areas[region, *place] * kinds
            counted = mapped & ~self.outside
            self.squares[:, *place] += np.square(self._trend_weights(counted) @ kinds[:, counted]).sum(axis=1)
            self.sample[members, *place] = errors[sampled_time, : len(self.sample[members])]
            if len(self.kept):
                self.unit = self.unit or _power_of_two_near(errors)
                self.kept[members, :, *place] = errors.T / (self.unit or 1.0)

    def _trend_weights(self, mapped: np.ndarray) -> np.ndarray:
        if (key := mapped.tobytes()) not in self._weights:
            self._weights[key] = self.regression.trend_weights(mapped)
        return self._weights[key]

    def variables(self) -> Variables:
        return {
            "sums": (("region", "kind", "time", "member"), self.sums),
            "cover": (("region", "time"), np.tensordot(self.areas, self.present, ((1, 2), (1, 2)))),
            "trend_error": (("kind", "lat", "lon"), np.sqrt(self.squares / self.members)),
            "sample": (("few", "lat", "lon"), self.sample),
            "members": (("member", "time", "lat", "lon"), self.kept),
            "unit": (("one",), np.array([self.unit or 1.0])),
        }


def _power_of_two_near(errors: np.ndarray) -> float:
    """0 if they are all missing."""
    largest = np.nanmax(np.abs(errors), initial=0)
    return 2.0 ** round(math.log2(largest)) if 0 < largest < np.inf else 0.0


def try_tile(group: FitGroup, conditioned: Conditioned, days: np.ndarray) -> None:
    """For `plan`: the work of a tile that is the group's whole grid, with every cell mapped."""
    channels = len(group.channels)
    present = np.ones((channels, len(days), *group.grid.shape), bool)
    loaded = Loaded(conditioned, present, [None] * channels)
    outside = [np.zeros(len(days), bool)] * channels
    _ensemble_tile(loaded, group, group.grid.whole, days, present[:1, 0], present[:, 0], False, outside)


def _ensemble_tile(
    loaded: Loaded,
    group: FitGroup,
    tile: Tile,
    days: np.ndarray,
    masks: np.ndarray,
    shares: np.ndarray,
    keep: bool,
    outside: Sequence[np.ndarray],
) -> Result:
    config = group.config
    areas = (masks * cell_areas(group.grid)[tile.cells])[masks.any(axis=(1, 2))]
    regression = Regression(years_of(days), config.trends.harmonics)
    tallies = [
        _Tally(areas * share, present, times, regression, config.ensemble.members, keep)
        for share, present, times in zip(shares, loaded.present, outside, strict=True)
    ]
    wanted = np.asarray(loaded.present.any(axis=(0, 1)))
    for drawn in loaded.conditioned.draw_errors(tile, days, wanted, group.covariates_at):
        for channel, tally in enumerate(tallies):
            tally.add(drawn, channel, sample_time(days), loaded.rescalings[channel])
    return group.packed([tally.variables() for tally in tallies])
