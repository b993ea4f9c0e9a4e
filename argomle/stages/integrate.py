"""The stage `integrate`: each region's series and trend, with errors from the ensemble, into integrals.nc."""

import dataclasses
import itertools
import json
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from argomle.config import Config
from argomle.config.regions import ALL
from argomle.errors import InputError
from argomle.field.grid import Grid
from argomle.field.levels import Layer, describe_level
from argomle.gridded.mask import read_mask
from argomle.mapping.integrals import (
    RegionalSeries,
    in_box,
    regional_series,
    statistics,
    sum_of_layers,
)
from argomle.model.cells import NONE
from argomle.model.channel import Channel
from argomle.products.gridfile import read_keys, write_dataset
from argomle.products.integrals import Results, in_heat_units, integrals_dataset, joules_per_unit
from argomle.products.maps_file import read_layout
from argomle.products.observations import stored_name
from argomle.runner.session import Session
from argomle.stages import sizes
from argomle.stages.base import LevelStage
from argomle.stages.derived_series import DerivedSeries, settings_to_integrate
from argomle.stages.ensemble import Ensemble, ReadMap, map_reader, sample_time, years_of
from argomle.stages.groups import Use
from argomle.stages.maps import Map
from argomle.stages.members import ENSEMBLE, SAMPLE, Members
from argomle.stages.outside_data import describe_outside, is_outside
from argomle.stages.water import notes_on_depth

if TYPE_CHECKING:
    import xarray

_ADDITIVE = ("heat_content", "steric_height")  # over layers, as is anything in J m-2
_MOST_LINES = 24


class ChannelSeries(NamedTuple):
    regions: list[RegionalSeries]
    mapped: np.ndarray  # (lat, lon): the cells that have a value at any time
    sample: np.ndarray  # (member, lat, lon): its part of the sample of members


def region_masks(config: Config, grid: Grid) -> dict[str, np.ndarray]:
    """Each region's cells: those whose centres lie in it."""
    lat, lon = grid.centres()
    masks = {ALL: np.ones(grid.shape, bool)}
    for name, region in config.regions.items():
        masks[name] = in_box(lat, lon, region.lat, region.lon)
        if region.path and region.variable:
            masks[name] &= read_mask(config.resolve(region.path), region.variable, lat, lon, f"regions.{name}")
        if not masks[name].any():
            raise InputError(
                f"regions.{name} is empty: it holds no cell's centre of the grid ({grid}). "
                "Move or widen it, or leave it out."
            )
    return masks


def current_maps(maps: Map) -> tuple[np.ndarray, ReadMap]:
    """The times of maps.nc and a reader of it, provided that it follows from today's fit and settings."""
    layout = read_layout(maps.path)
    wanted = maps.keys()
    for channel in maps.channels:
        key = layout.keys.get(channel.name, "")
        if not key:
            why = f"it lacks {channel.label}"
        elif key.split()[0] != maps.group_of[channel].key:
            why = f"{channel.label} has been fitted anew since"
        elif key != wanted[channel.name] and (maps.config.map.times or np.array_equal(layout.days, maps.days)):
            same_times = np.array_equal(layout.days, maps.days)
            why = "it was made otherwise, as with another map.stable" if same_times else "map.times has changed"
        else:
            continue
        raise InputError(f"{maps.path} is stale: {why}. Run `argomle map` again.")
    return layout.days, map_reader(maps.path, layout)


class Integrate(LevelStage):
    """By default it goes on from maps.nc. A Mapper gives it `maps` whose tiles are in memory."""

    product = "integrals.nc"
    title = "Regional means, totals and trends, with errors from an ensemble"

    def __init__(self, session: Session, maps: Map | None = None) -> None:
        super().__init__(session, maps.observations if maps else None)
        self.masks = region_masks(self.config, self.observations.grid)
        if maps:
            self.days = maps.days
            self.read: ReadMap = maps.values
            map_keys = maps.keys()
        else:
            self.days, self.read = current_maps(Map(dataclasses.replace(session, overwrite=False), self.observations))
            map_keys = read_layout(session.output / Map.product).keys
        self.ensemble = Ensemble(self, self.groups, self.days, self.read, self.masks, self.config.ensemble.keep)
        sizes.check_ensemble(session, self.ensemble, with_series=True)
        for work, store in self.ensemble.stores.items():
            self.discard_other_variants("ensemble-*", work, [store.folder])
        settings = settings_to_integrate(self)
        self.derived = DerivedSeries(self, settings, self.days, self.read, map_keys, self.masks) if settings else None
        self.lines: list[str] = []

    def attributes(self) -> dict[str, Any]:
        return super().attributes() | {"argomle_keys": json.dumps(self.ensemble.keys())}

    def work(self) -> bool:
        self.prepare(self.groups, Use.MAP)
        fitted = np.any([self.group_of[channel].sources(channel) != NONE for channel in self.channels], axis=0)
        for name, mask in self.masks.items():
            if not (fitted & mask).any():
                raise InputError(
                    f"{'the grid' if name == ALL else f'regions.{name}'} is empty: none of its {mask.sum():,} cells is "
                    "mapped. They are land, or have too few observations. Move or widen it, or leave it out."
                )
        is_done = self.ensemble.work()
        return (self.derived is None or self.derived.tiles.work()) and is_done

    def _series(self, channel: Channel) -> ChannelSeries:
        freedom = self.ensemble.freedom(channel)  # first, since this and the field are both large on a fine grid
        sample_errors = self.ensemble.sample_errors(channel)
        field = self.read(channel)
        sample = self.ensemble.scales[channel].bounded(field[sample_time(self.days)] + sample_errors)
        field[is_outside(self.observations, channel.variable, self.days)] = np.nan
        sea = self.ensemble.sea_areas(channel)
        regions = [
            regional_series(field, sea * mask, errors, freedom)
            for mask, errors in zip(self.masks.values(), self.ensemble.regional_errors(channel), strict=True)
        ]
        return ChannelSeries(regions, np.asarray(np.isfinite(field).any(axis=0)), sample)

    def _results(self, channels: list[Channel], series: list[list[RegionalSeries]]) -> list[Results]:
        """Those of one variable's channels, given their `series` [channel][region]; and of the sum of its layers."""
        variable = channels[0].variable
        source = self.observations.sources[variable]
        levels = [channel.level for channel in channels]
        joules = joules_per_unit(source)

        def of(one: RegionalSeries) -> dict[str, Any]:
            stated = statistics(one, years_of(self.days), self.config.trends)
            return stated | (in_heat_units(stated, joules) if joules else {})

        results = [Results(stored_name(variable), source, levels, [[*map(of, regions)] for regions in series])]
        layers = [layer for layer in levels if isinstance(layer, Layer)]
        if len(layers) < 2 or not (joules or variable in _ADDITIVE):
            return results
        if any(upper.bottom > lower.top for upper, lower in itertools.pairwise(sorted(layers))):
            self.lines.append(f"The layers overlap, so {variable} is not summed over them.")
            return results
        sums = [of(sum_of_layers(of_layers)) for of_layers in zip(*series, strict=True)]
        spans = ", ".join(f"{top:g}–{bottom:g}" for top, bottom in layers)
        comment = f"The sum over {spans} dbar has the error of the members' own sums."
        summed = {**source, "long_name": f"{source['long_name']}, summed over the layers"}
        return [*results, Results(f"{stored_name(variable)}_sum", summed, [None], [sums], comment)]

    def result(self) -> "xarray.Dataset":
        """The product, in memory, with its times as days."""
        grid = self.observations.grid
        self.results: list[Results] = []
        self.lines = []
        series = dict(self.session.each("integrating", self._series, self.channels))
        for variable in self.observations.verticals:
            channels = [channel for channel in self.channels if channel.variable == variable]
            self.results += self._results(channels, [series[channel].regions for channel in channels])
        mapped = np.max([self.ensemble.sea_areas(channel) * series[channel].mapped for channel in series], axis=0)
        self.sample = {channel: of_channel.sample for channel, of_channel in series.items()}
        areas = {name: float(mapped[mask].sum()) for name, mask in self.masks.items()}
        product = integrals_dataset(grid, areas, self.days, self.results, self.attributes())
        if warnings := notes_on_depth(self.observations.levels, self.read):
            self.lines += warnings
            product.attrs["comment"] = " ".join(warnings)
        if self.derived is None:
            return product
        self.lines.append(f"Derived, and integrated too: {', '.join(self.derived.derivation.names)}.")
        return self.derived.added_to(product)

    def write(self) -> None:
        members = Members(self.ensemble)
        whole = self.session.output / ENSEMBLE
        product = self.result()
        is_current = read_keys(whole) == self.ensemble.keys()
        write_dataset(self.session.output / SAMPLE, members.sample(self.sample))
        write_dataset(self.path, product)
        if self.derived:
            self.derived.tiles.remove_patches()
        if self.config.ensemble.keep:
            if not is_current:
                write_dataset(whole, members.whole())
            self.lines.append(f"The members are in {whole}")
        elif whole.exists() and not is_current:
            self.lines.append(f"{whole} is left from other settings. Delete it, or set ensemble.keep to write it anew.")

    def summary(self) -> list[str]:
        lines = [
            f"{_label(results, number)}, {region}: {_in_words(stated, results.source)}"
            for results in self.results
            for number, level in enumerate(results.statistics)
            for region, stated in zip(self.masks, level, strict=True)
        ]
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES - 1 :] = [f"and {len(lines) - _MOST_LINES + 1:,} more"]
        lines += describe_outside(self.observations, self.days, "times", "They are left out.")
        where = f"The series, with standard errors from {self.ensemble.members:,} members, are in {self.path}"
        return [*lines, *self.lines, *self.estimator.warnings("integrate"), where]


def _label(results: Results, number: int) -> str:
    return describe_level(results.prefix, results.levels[number])


def _in_words(stated: Any, source: Any) -> str:
    if np.isnan(stated["mean"]).all():
        return "nothing is mapped" if not stated["area"] else "under half of its cells are mapped at any one time"
    shares = stated["mapped_share"][np.isfinite(stated["mean"])]
    units = f" {source.get('units', '1')}"
    share = "–".join(dict.fromkeys(f"{100 * one:.0f}" for one in (shares.min(), shares.max())))
    total, units = ("total_zj", " ZJ") if "total_zj" in stated else ("mean", "" if units == " 1" else units)
    words = f"{share}% mapped; {total.removesuffix('_zj')} {np.nanmean(stated[total]):.5g}{units}"
    words += f", ± {np.nanmedian(stated[f'{total}_error']):.2g} at one time"
    if np.isnan(stated["trend"]):
        return f"{words}; too short for a trend"
    trend, units = ("trend_w_m2", "W m-2") if "trend_w_m2" in stated else ("trend", "per decade")
    return f"{words}; trend {stated[trend]:+.3g} ± {stated[f'{trend}_se']:.2g} {units}"
