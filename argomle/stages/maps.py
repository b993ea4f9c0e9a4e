"""The stage `map`: the field and its error in every cell, into maps.nc."""

import dataclasses
from collections import Counter

import numpy as np

from argomle.config import Config
from argomle.errors import InputError
from argomle.field import calendar
from argomle.field.grid import Tile
from argomle.mapping.conditioned import Conditioned
from argomle.mapping.scales import NonNegative
from argomle.model.channel import Channel
from argomle.products.fields import Fields, map_fields
from argomle.products.gridfile import Extra, Field
from argomle.products.maps_file import OUTSIDE_DATA, OUTSIDE_DATA_ATTRIBUTES, read_field
from argomle.products.observations import stored_name
from argomle.runner.checkpoints import Result
from argomle.runner.merging import paste_tiles
from argomle.runner.recipes import Recipe, digest
from argomle.runner.session import Session
from argomle.runner.tasks import Task
from argomle.stages import own_units, sizes
from argomle.stages.base import GridStage, tile_tasks
from argomle.stages.fresh_products import note_on_replacing_maps
from argomle.stages.groups import EVERY_TIME, FitGroup, Use
from argomle.stages.observations import IngestedObservations
from argomle.stages.outside_data import describe_outside, growth_on_grid, outside_times
from argomle.stages.stable import STABILISED, Stabiliser, WaterColumn, describe_stability
from argomle.stages.update_plan import UpdatePlan
from argomle.stages.user_files import read_covariates_at_cells
from argomle.stages.water import notes_on_depth

_MOST_VALUES = 10_000_000  # of a field, that are written at once: 144 months of the globe at 1°


def map_times(config: Config, span: tuple[float, float]) -> np.ndarray:
    if config.map.times:
        return np.unique(calendar.to_days(np.array(config.map.times)))
    first, last = calendar.month_number(span)
    months = np.arange(first, last + 1)
    return calendar.mid_month(months[np.isin(months % 12 + 1, config.input.months or range(1, 13))])


class Map(GridStage):
    product = "maps.nc"
    title = "Mapped fields with standard errors"

    def __init__(
        self, session: Session, observations: IngestedObservations | None = None, days: np.ndarray | None = None
    ) -> None:
        super().__init__(session, observations)
        plan = UpdatePlan.of(self.observations.record) if self.observations.kept_fit and days is None else None
        self.replaces_published = plan is not None and self.path.exists()
        if plan and plan.times_asked == self.config.as_dict()["map"]["times"]:
            days = plan.days_of_product
        self.days = map_times(self.config, self.observations.span) if days is None else days
        self.stabiliser = Stabiliser.of(self.observations)
        self.mapping = self.stabiliser.in_place_of(self.groups) if self.stabiliser else self.groups
        self.mapped_by = {channel: group for group in self.mapping for channel in group.channels}
        self.stores = {group.work: group.derived("map", self._settings(group)) for group in self.mapping}
        for work, store in self.stores.items():
            self.discard_other_variants("map-*", work, [store.folder])

    def _settings(self, group: FitGroup) -> Recipe:
        is_stable = self.stabiliser and group is self.stabiliser.group
        return {"times": digest(self.days.tolist())} | ({"stable": True} if is_stable else {})

    def keys(self) -> dict[str, str]:
        grown = " grown" * bool(outside_times(self.observations, self.days))  # the released errors did not grow
        return {
            channel.name: f"{self.group_of[channel].key} {self.stores[self.mapped_by[channel].work].key}{grown}"
            for channel in self.channels
        }

    def _tasks(self, group: FitGroup) -> list[Task]:
        store = self.stores[group.work]
        stabiliser = self.stabiliser
        if not stabiliser or group is not stabiliser.group:
            return tile_tasks(group, Use.MAP, store, group.tiles(), _map_tile, lambda tile: (group, tile, self.days))
        tasks = tile_tasks(
            group, Use.MAP, store, group.tiles(), _stable_tile, lambda tile: (stabiliser, tile, self.days)
        )
        return [dataclasses.replace(task, name=(*task.names, f"{task.name}-{STABILISED.name}")) for task in tasks]

    def work(self) -> bool:
        if self.replaces_published and not self.session.overwrite:
            raise InputError(
                f"{self.path} is being extended by `argomle update`, and this would replace its final months. "
                "Run `argomle update`; or, if they are to be replaced, give --overwrite."
            )
        self.prepare(self.mapping, Use.MAP)
        sizes.check_maps(self.session, self.mapping, len(self.days), self.stores)
        read_covariates_at_cells(self.session, self.observations.levels[0], self.days)
        tasks = [task for group in self.mapping for task in self._tasks(group)]
        return self.session.run("map", "tiles", tasks, share=True, uses_engine=True)

    def axes(self) -> dict[str, np.ndarray]:
        return {"time": self.days}

    def extras(self) -> list[Extra]:
        flags = [
            Extra(f"{stored_name(variable)}_{OUTSIDE_DATA}", ("time",), "i1", OUTSIDE_DATA_ATTRIBUTES, outside)
            for variable, outside in outside_times(self.observations, self.days).items()
        ]
        if self.stabiliser:
            group = self.stabiliser.group
            store = self.stores[group.work]
            changed = np.zeros((len(self.days), *group.grid.shape), np.int8)
            paste_tiles(lambda tile: store.read(f"{tile}-{STABILISED.name}"), group.tiles(), {"changed": changed})
            flags.append(STABILISED._replace(values=changed))
        return flags

    def describe(self, channel: Channel) -> list[Field]:
        return own_units.with_comment(map_fields(channel.source), self.group_of[channel].inputs_of(channel))

    def values(self, channel: Channel, suffix: str = "") -> np.ndarray:
        """The mapped field or another of its `fields`, (time, lat, lon), from the tiles."""
        return self.fields(channel)[suffix]

    def periods(self) -> list[slice]:
        grid = self.observations.grid
        times = max(_MOST_VALUES // (grid.n_lat * grid.n_lon), 1)
        periods = [slice(first, first + times) for first in range(0, len(self.days), times)]
        return periods if len(periods) > 1 else [EVERY_TIME]

    def fields(self, channel: Channel) -> Fields:
        return self.fields_in(channel, EVERY_TIME)

    def fields_in(self, channel: Channel, period: slice) -> Fields:
        group = self.mapped_by[channel]
        growth = growth_on_grid(self.observations, channel, self.days[period])
        mapped = own_units.read_map(group, self.stores[group.work], channel, self.days, period)
        error = mapped.error
        if growth:
            error = np.hypot(error, growth.added_deviation(error))
        return {
            "": mapped.value,
            "_anomaly": mapped.anomaly,
            "_error": error,
            "_borrowed": group.sources(channel),
        }

    def write(self) -> None:
        notes = note_on_replacing_maps(self.path, self.days)
        super().write()
        if notes:
            self.session.reporter.say(*notes)

    def _stored(self, channel: Channel) -> np.ndarray:
        return read_field(self.path, channel.prefix, self.observations.verticals[channel.variable].index(channel.level))

    def _notes_on_zeros(self) -> list[str]:
        zeros = Counter[str]()
        for inputs in self.observations.levels:
            if type(own_units.scale_of(inputs)) is NonNegative:
                zeros[inputs.variable] += int((self._stored(inputs.channel) == 0).sum())
        return [own_units.note_on_zeros(variable, count) for variable, count in zeros.items() if count]

    def summary(self) -> list[str]:
        first, last = calendar.to_times(self.days[[0, -1]]).astype("datetime64[D]")
        when = f"for {first}" if len(self.days) == 1 else f"at {len(self.days):,} times, {first} to {last},"
        consequence = "They are flagged, their errors grow with time, and trends and integrals leave them out."
        notes = describe_outside(self.observations, self.days, "times", consequence)
        if WaterColumn.of(self.observations):
            import xarray as xr

            with xr.open_dataset(self.path, decode_times=False, decode_timedelta=False, cache=False) as maps:
                notes += describe_stability(self.observations, maps)
        notes += self._notes_on_zeros() + notes_on_depth(self.observations.levels, self._stored)
        return [*notes, f"Maps {when} are in {self.path}"]


def _map_tile(conditioned: Conditioned, group: FitGroup, tile: Tile, days: np.ndarray) -> Result:
    return group.map_tile(conditioned, tile, days)


def _stable_tile(conditioned: Conditioned, stabiliser: Stabiliser, tile: Tile, days: np.ndarray) -> list[Result]:
    mapped, changed = stabiliser.map(conditioned, tile, days)
    return [stabiliser.group.packed_map(mapped), Result({"changed": (("time", "lat", "lon"), changed.astype(np.int8))})]
