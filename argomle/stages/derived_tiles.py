"""Derived quantities and their errors, tile by tile, for the stages `derive` and `integrate`.

maps.nc is stored a level at a time, and a tile needs whole columns. So each level is first cut into the tiles' patches.
"""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from argomle.cluster import stop
from argomle.config.derive import Derive
from argomle.errors import InputError
from argomle.field.calendar import YEAR
from argomle.field.grid import Tile
from argomle.field.levels import Level, axis_of
from argomle.mapping.conditioned import Conditioned
from argomle.mapping.integrals import cell_areas
from argomle.model.cells import NONE
from argomle.model.channel import Channel
from argomle.products.tile import Variables
from argomle.runner.checkpoints import Result, Store
from argomle.runner.merging import paste_tiles
from argomle.runner.recipes import digest, version_of
from argomle.runner.tasks import Task
from argomle.seawater.derivation import Derivation
from argomle.seawater.nearby import FEWEST_LEVELS
from argomle.seawater.patch import Patch
from argomle.seawater.sections import Transport
from argomle.seawater.spread import Block, Spread, whole_members
from argomle.stages import sizes
from argomle.stages.base import LevelStage
from argomle.stages.ensemble import ReadMap, members_recipe, survey_tasks, usual_side
from argomle.stages.groups import FitGroup, Load, Use
from argomle.stages.observations import IngestedObservations
from argomle.stages.outside_data import Growth, growth_of, is_outside
from argomle.stages.user_files import read_covariates_at_cells
from argomle.stages.water import sea_shares

_MOST_DRAWN = 100_000_000  # values of a patch's members, in case its channels are drawn one after another
_MOST_DERIVED = 15_000_000  # values of a tile's quantities
_SECONDS_DRAWING = 1e-6  # roughly, for one level of one member's column
_SECONDS_EACH = 1.2e-7  # for one level of one member's column; on few levels, the full formulas take six times that


def derivation_of(settings: Derive, observations: IngestedObservations) -> Derivation:
    """Raises an InputError for what the run cannot give."""
    on_levels = {name: levels for name, levels in observations.verticals.items() if axis_of(levels[0]) == "pres"}
    pres = np.array(next(iter(on_levels.values()), []), float).tolist()
    return Derivation.of(settings, on_levels or observations.verticals, pres, observations.grid)


def tile_side(usual: int, derivation: Derivation, times: int, members: int) -> int:
    """In cells. It bounds a task's memory, and changes no result."""
    channels = len(derivation.inputs) * len(derivation.column.pres)
    rows = sum(map(len, derivation.rows().values()))
    by_members = math.isqrt(_MOST_DRAWN // (times * channels * members)) - 2
    return max(1, min(usual, by_members, math.isqrt(_MOST_DERIVED // (times * max(rows, 1)))))


def planned_seconds(observations: IngestedObservations, cells: int, times: int, ensemble_seconds: float) -> float:
    """For `plan`, from the mapped cells and the cost of the run's ensemble. 0 if nothing can be derived."""
    config = observations.config
    try:
        derivation = derivation_of(config.derive, observations)
    except InputError:
        if config.derive != Derive():
            raise
        return 0.0
    members = config.ensemble.members
    usual = usual_side(config, observations.grid, times, keep=False)
    side = tile_side(usual, derivation, times, members)
    with_rim = math.prod(min(side + 2, size) / min(side, size) for size in observations.grid.shape)
    levels = len(derivation.column.pres)
    drawing = ensemble_seconds * levels * len(derivation.inputs) / len(observations.channels)
    return with_rim * (
        drawing + _SECONDS_EACH * (1 if levels >= FEWEST_LEVELS else 6) * cells * levels * times * members
    )


class Source(NamedTuple):
    """Where one group's errors in one rectangle of a patch come from."""

    group: FitGroup
    tile: Tile
    corner: tuple[int, int]  # in the patch
    numbers: np.ndarray  # of each of the group's channels in the column, or −1


class Loaded(NamedTuple):
    maps: np.ndarray  # (time, channel, row, column), on the patch
    conditioned: list[Conditioned]  # for each source


@dataclass(frozen=True)
class Job:
    """What a tile's task is told."""

    derivation: Derivation
    patch: Patch
    days: np.ndarray
    sources: list[Source]
    transports: list[Transport]
    areas: np.ndarray  # (region, row, column), of the regions that the tile touches
    shares: np.ndarray  # of the sea in the tile's cells, for each of `Derivation.rows`
    members: int
    kinds: int
    growth: Growth | None  # of the errors at times outside the data, on (time, channel, row, column)


class DerivedTiles:
    """Of the maps at `days`, whose `map_keys` are by channel. With `regions`, tiles keep each member's sums."""

    def __init__(
        self,
        stage: LevelStage,
        settings: Derive,
        days: np.ndarray,
        read: ReadMap,
        map_keys: Mapping[str, str],
        regions: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.stage = stage
        self.days = days
        self.read = read
        self.grid = stage.observations.grid
        self.members = stage.config.ensemble.members
        self.derivation = derivation_of(settings, stage.observations)
        self.channels = [each for name in self.derivation.inputs for each in stage.channels if each.variable == name]
        for channel in self.channels:
            if stage.group_of[channel].inputs_of(channel).is_logarithmic:
                raise InputError(f"derive needs {channel.variable} fitted as it is. Remove it from model.transform.")
        self.groups = list({stage.group_of[each].work: stage.group_of[each] for each in self.channels}.values())
        self.masks = np.array(list((regions or {}).values()), bool).reshape(-1, *self.grid.shape)
        self.kinds = 2 if regions and np.ptp(days) > YEAR else 1  # the second serves only a trend
        outside = [is_outside(stage.observations, name, days) for name in self.derivation.inputs]
        self.outside = np.asarray(np.any(outside, axis=0))
        self.map_keys = {channel.name: map_keys[channel.name] for channel in self.channels}
        recipe = members_recipe(stage, days) | version_of("derive")
        recipe |= {"maps": digest(self.map_keys), "derive": settings.model_dump(mode="json", exclude_defaults=True)}
        recipe["the order of the sections"] = list(settings.sections)
        self.key = digest(recipe)
        self.shares: list[np.ndarray] = []  # for each row, if there are regions
        if regions:
            levels = _levels_of_rows(self.derivation)
            shares = sea_shares(self.groups[0].inputs[0], levels)
            self.shares = [shares[level] for level in levels]
            recipe["regions"] = hashlib.sha256(self.masks.data).hexdigest()[:32]
        self.name = "regional" if regions else "derive"
        self.stores = {group.work: group.derived(self.name, recipe) for group in self.groups}
        self.store = self.stores[self.groups[0].work]
        for work, store in self.stores.items():
            stage.discard_other_variants(f"{self.name}-*", work, [store.folder])

    @cached_property
    def mapped(self) -> np.ndarray:
        """(level, lat, lon): where all that the formulas take is mapped. The fit has to be prepared."""
        mapped = np.array([self.stage.group_of[channel].sources(channel) != NONE for channel in self.channels])
        return np.asarray(mapped.reshape(len(self.derivation.inputs), -1, *self.grid.shape).all(axis=0))

    @cached_property
    def transports(self) -> list[Transport]:
        return self.derivation.transports(self.mapped)

    @cached_property
    def tiles(self) -> list[Tile]:
        """Those that hold a mapped cell."""
        usual = usual_side(self.stage.config, self.grid, len(self.days), keep=False)
        side = tile_side(usual, self.derivation, len(self.days), self.members * self.kinds)
        return [tile for tile in self.grid.blocks(side) if self.mapped[:, *tile.cells].any()]

    def work(self) -> bool:
        stage = self.stage
        session = stage.session
        stage.prepare(self.groups, Use.MAP)
        sizes.check_derived(session, self)
        transports = self.transports  # a section over land is refused before any work
        stage.prepare(self.groups, Use.ERRORS)
        read_covariates_at_cells(session, stage.observations.levels[0], self.days)
        with session.exclusive_lock():
            session.run("reading the maps", "", survey_tasks(stage, self.groups, self.stores, self.read))
            tasks = self._tasks(transports)
            if not all(task.is_done() for task in tasks):
                patches = [Patch(self.grid, tile) for tile in self.tiles]
                cuts = [Task(self.store, self._cut(each), _cut, (self.read, each, patches)) for each in self.channels]
                session.run("cutting the maps into columns", "levels", cuts)
        return session.run("derive", "tiles", tasks, share=True, uses_engine=True)

    def _cut(self, channel: Channel) -> str:
        return f"patches-{digest(self.tiles)[:8]}-{channel.name}"

    def remove_patches(self) -> None:
        """They are a copy of the maps, and serve no more once every tile is done."""
        self.store.remove_parts("patches-*")

    def _tasks(self, transports: list[Transport]) -> list[Task]:
        patches = [Patch(self.grid, tile) for tile in self.tiles]
        rectangles = [
            {corner: tile for corner, tile in patch.rectangles().items() if self.mapped[:, *tile.cells].any()}
            for patch in patches
        ]
        drawn = list(dict.fromkeys(tile for of_patch in rectangles for tile in of_patch.values()))
        in_column = {channel: number for number, channel in enumerate(self.channels)}
        numbers = [np.array([in_column.get(channel, -1) for channel in group.channels]) for group in self.groups]
        loaders = [
            dict(zip(drawn, group.loaders(drawn, Use.ERRORS, self.stores[group.work]), strict=True))
            for group in self.groups
        ]
        cuts = [self._cut(channel) for channel in self.channels]
        growths = [growth_of(self.stage.observations, channel, self.days) for channel in self.channels]
        tasks = []
        for index, (patch, of_patch) in enumerate(zip(patches, rectangles, strict=True)):
            sources = []
            loads = []
            for corner, tile in of_patch.items():
                sources += [Source(group, tile, corner, its) for group, its in zip(self.groups, numbers, strict=True)]
                loads += [of_group[tile] for of_group in loaders]
            cells = patch.tile.cells
            areas = (self.masks[:, *cells] * cell_areas(self.grid)[cells])[self._touched(patch.tile)]
            shares = np.array([share[cells] for share in self.shares])
            growth = _growth_on(patch, growths, len(self.days))
            job = Job(
                self.derivation, patch, self.days, sources, transports, areas, shares, self.members, self.kinds, growth
            )
            cost = _SECONDS_DRAWING * int(patch.cut(self.mapped).sum()) * (len(self.days) + 24) * self.members
            load = partial(_load, self.store, cuts, index, patch, loads)
            names = patch.tile.name, f"{patch.tile.name}-transport"
            tasks.append(Task(self.store, names, _derive_tile, (job,), cost, load))
        return tasks

    def _touched(self, tile: Tile) -> np.ndarray:
        return np.asarray(self.masks[:, *tile.cells].any(axis=(1, 2)))

    def fields(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The values and the errors of one of `Derivation.rows`, as (time, lat, lon)."""
        value, error = np.full((2, len(self.days), *self.grid.shape), np.nan)
        paste_tiles(partial(self.store.read_slice, index=row), self.tiles, {"value": value, "error": error})
        return value, error

    def regional_errors(self, row: int, values: np.ndarray) -> np.ndarray:
        """(region, kind, time, member), of each region's mean over the cells that have `values` at the time."""
        sums = np.zeros((len(self.masks), 2, len(self.days), self.members))
        for tile in self.tiles:
            stop.check()
            sums[self._touched(tile), : self.kinds] += self.store.read_slice(tile.name, row).arrays["sums"]
        cover = np.tensordot(
            self.masks * cell_areas(self.grid) * self.shares[row], np.isfinite(values), ((1, 2), (1, 2))
        )
        return sums / np.where(cover > 0, cover, np.nan)[:, None, :, None]

    def transport(self) -> tuple[np.ndarray, np.ndarray]:
        """The values and the errors, as (section, time)."""
        value = np.zeros((len(self.transports), len(self.days)))
        errors = np.zeros((*value.shape, self.members))
        for tile in self.tiles:
            if any(transport.touches(tile) for transport in self.transports):
                arrays = self.store.read(f"{tile.name}-transport").arrays
                value += arrays["value"]
                errors += arrays["errors"]
        return value, np.sqrt(np.square(errors).mean(axis=-1))


def _levels_of_rows(derivation: Derivation) -> list[Level]:
    """Where the water of each row is. An isotherm or a density surface counts wherever there is sea."""
    axes = derivation.coordinates()
    levels: list[Level] = []
    for quantity in derivation.quantities:
        values = axes[quantity.axis].values.tolist()
        if quantity.axis == "layer":
            levels += derivation.column.layers
        else:
            levels += values if quantity.axis in ("pres", "pres_mid") else [None] * len(values)
    return levels


def _growth_on(patch: Patch, channels: Sequence[Growth | None], times: int) -> Growth | None:
    if not any(channels):
        return None
    decades = np.array([growth.decades if growth else np.zeros(times) for growth in channels])
    trend = np.array([patch.cut(growth.trend) if growth else np.zeros(patch.shape) for growth in channels])
    return Growth(decades.T[:, :, None, None], trend)


def _cut(read: ReadMap, channel: Channel, patches: Sequence[Patch]) -> Result:
    """Patches that are smaller than the largest are padded."""
    field = read(channel)
    height, width = np.max([patch.shape for patch in patches], axis=0)
    cut = np.zeros((len(patches), len(field), height, width))
    for padded, patch in zip(cut, patches, strict=True):
        padded[:, : patch.shape[0], : patch.shape[1]] = patch.cut(field)
    return Result({"maps": (("patch", "time", "row", "column"), cut)})


def _load(store: Store, cuts: Sequence[str], index: int, patch: Patch, loads: Sequence[Load]) -> Loaded:
    height, width = patch.shape
    maps = [store.read_slice(name, index).arrays["maps"][:, :height, :width] for name in cuts]
    return Loaded(np.stack(maps, axis=1), [load() for load in loads])


def _derive_tile(loaded: Loaded, job: Job) -> list[Result]:
    spread = Spread(
        job.derivation, job.patch, loaded.maps, job.transports, job.areas, job.shares, job.members, job.kinds
    )
    present = np.isfinite(loaded.maps).any(axis=0)
    wanted = []
    entries = 0
    for _, tile, corner, numbers in job.sources:
        channels = numbers[numbers >= 0]
        wanted.append(present[channels][:, *Tile(*corner, *tile.shape).cells].any(axis=0))
        entries += int(wanted[-1].sum()) * len(channels)

    def blocks() -> Iterator[Block]:
        for source, conditioned, cells in zip(job.sources, loaded.conditioned, wanted, strict=True):
            if cells.any():
                for drawn in conditioned.draw_errors(source.tile, job.days, cells, source.group.covariates_at):
                    yield Block.of(drawn, source.corner, source.numbers, job.kinds)

    for drawn in whole_members(blocks(), loaded.maps.shape, job.members, entries):
        stop.check()
        if job.growth:
            growth = job.growth._replace(decades=job.growth.decades[drawn.when])
            seed = job.sources[0].group.config.ensemble.seed
            drawn.departures[0] = growth.of_members(drawn.departures[0], seed, drawn.members.start)
        spread.add(drawn)
    dims = ("row", "time", "lat", "lon")
    fields: Variables = {
        "value": (dims, spread.values),
        "error": (dims, spread.errors().astype(np.float32)),
        "sums": (("row", "region", "kind", "time", "member"), spread.sums.astype(np.float32)),
    }
    transport = {
        "value": (("section", "time"), spread.transport),
        "errors": (("section", "time", "member"), spread.transport_errors),
    }
    return [Result(fields), Result(transport)]
