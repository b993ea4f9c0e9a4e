"""The stage `integrate`: each region's series and trend, with errors from the ensemble, into integrals.nc."""

import dataclasses
import itertools
import json
from typing import TYPE_CHECKING, Any

import numpy as np

from argomle.config import Config
from argomle.config.regions import ALL
from argomle.errors import InputError
from argomle.field.grid import Grid
from argomle.field.levels import Layer, describe_level
from argomle.mapping.integrals import (
    RegionalSeries,
    cell_areas,
    in_box,
    layer_correlations,
    regional_series,
    statistics,
    sum_of_layers,
)
from argomle.products.gridfile import read_keys, write_dataset
from argomle.products.integrals import Results, in_heat_units, integrals_dataset, joules_per_unit
from argomle.products.maps_file import read_layout
from argomle.products.mask_file import read_mask
from argomle.products.observations import stored_name
from argomle.runner.session import Session
from argomle.stages.base import LevelStage, read_parameters
from argomle.stages.ensemble import Ensemble, ReadMap, map_reader, sample_time, years_of
from argomle.stages.levels import VariableLevel
from argomle.stages.maps import Map
from argomle.stages.members import ENSEMBLE, SAMPLE, Members

if TYPE_CHECKING:
    import xarray

_ADDITIVE = ("heat_content", "steric_height")  # over layers, as is anything in J m-2
_MOST_LINES, _MOST_IN_MEMORY = 24, 500_000_000
_CLASSIC = (
    "The classic estimator's covariance is too small where floats are few, and so are these errors. "
    "`estimator: joint` mends that."
)


def region_masks(config: Config, grid: Grid) -> dict[str, np.ndarray]:
    """Each region's cells: those whose centres lie in it."""
    (lat, lon), masks = grid.centres(), {ALL: np.ones(grid.shape, bool)}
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
    layout, wanted = read_layout(maps.path), maps.keys()
    for level in maps.levels:
        found = layout.keys.get(level.name, "")
        if not found:
            why = f"it lacks {level.label}"
        elif found.split()[0] != level.fit.key:
            why = f"{level.label} has been fitted anew since"
        elif found != wanted[level.name] and (maps.config.map.times or np.array_equal(layout.days, maps.days)):
            why = "map.times has changed" if not np.array_equal(layout.days, maps.days) else "it was made otherwise"
        else:
            continue
        raise InputError(f"{maps.path} is stale: {why}. Run `argomle map` again.")
    return layout.days, map_reader(maps.path, layout)


class Integrate(LevelStage):
    """By default it goes on from maps.nc. A Mapper gives it `maps` whose tiles are in memory."""

    product, title = "integrals.nc", "Regional means, totals and trends, with errors from an ensemble"

    def __init__(self, session: Session, maps: Map | None = None) -> None:
        super().__init__(session, maps.observations if maps else None)
        self.masks = region_masks(self.config, self.observations.grid)
        if maps:
            if self.config.ensemble.keep:
                _refuse_oversized(
                    self.config.ensemble.members * len(maps.days) * len(self.levels) * self.masks[ALL].size
                )
            self.days, self.read = maps.days, lambda level: maps.fields(level)[""]
        else:
            self.days, self.read = current_maps(Map(dataclasses.replace(session, overwrite=False), self.observations))
        self.ensemble = Ensemble(self, self.levels, self.days, self.read, self.masks, self.config.ensemble.keep)
        for level in self.levels:
            self.discard_other_variants("ensemble-*", level.work, [self.ensemble.stores[level.name].folder])
        self.lines: list[str] = []

    def attributes(self) -> dict[str, Any]:
        return super().attributes() | {"argomle_keys": json.dumps(self.ensemble.keys())}

    def work(self) -> bool:
        self.ensure_parameters(self.levels)
        fitted = np.any([np.isfinite(read_parameters(level)[0].values[0]) for level in self.levels], axis=0)  # type: ignore[index]
        for name, mask in self.masks.items():
            if not (fitted & mask).any():
                raise InputError(
                    f"{'the grid' if name == ALL else f'regions.{name}'} is empty: none of its {mask.sum():,} cells is "
                    "mapped. They are land, or have too few observations. Move or widen it, or leave it out."
                )
        return self.ensemble.work()

    def _series(self, level: VariableLevel) -> tuple[list[RegionalSeries], np.ndarray, np.ndarray]:
        """Each region's; the cells that this level maps; and its part of the sample of members."""
        field, errors, freedom = self.read(level), self.ensemble.regional_errors(level), self.ensemble.freedom(level)
        sea = cell_areas(level.grid) * (level.counts().land == 0)
        series = [
            regional_series(field, sea * mask, own, freedom)
            for mask, own in zip(self.masks.values(), errors, strict=True)
        ]
        sample = field[sample_time(self.days)] + self.ensemble.sample_errors(level)
        return series, np.asarray(np.isfinite(field).any(axis=0)), sample

    def _results(self, variable: str, series: list[list[RegionalSeries]]) -> list[Results]:
        """A variable's own, given its `series` [level][region], and those of the sum of its layers."""
        source, levels = self.observations.sources[variable], [own for own in self.levels if own.variable == variable]
        verticals, joules = [level.vertical for level in levels], joules_per_unit(source)

        def of(one: RegionalSeries) -> dict[str, Any]:
            found = statistics(one, years_of(self.days), self.config.trends)
            return found | (in_heat_units(found, joules) if joules else {})

        results = [Results(stored_name(variable), source, verticals, [[*map(of, level)] for level in series])]
        layers = [layer for layer in verticals if isinstance(layer, Layer)]
        if len(layers) < 2 or not (joules or variable in _ADDITIVE):
            return results
        if any(upper.bottom > lower.top for upper, lower in itertools.pairwise(sorted(layers))):
            self.lines.append(f"The layers overlap, so {variable} is not summed over them.")
            return results
        found = layer_correlations(levels[0].grid, self.ensemble.masks, [level.anomalies() for level in levels])
        sums = [of(sum_of_layers(own, between)) for own, between in zip(zip(*series, strict=True), found, strict=True)]
        names, between = ", ".join(f"{top:g}–{bottom:g}" for top, bottom in layers), np.diagonal(found[0], 1)
        comment = (
            f"The sum over {names} dbar takes the layers' errors to be as correlated as the same profiles' anomalies "
            f"in each region: in all, {', '.join(f'{one:.2f}' for one in between)} from one layer to the next."
        )
        self.lines.append(f"{variable}: {comment}")
        summed = {**source, "long_name": f"{source['long_name']}, summed over the layers"}
        return [*results, Results(f"{stored_name(variable)}_sum", summed, [None], [sums], comment)]

    def result(self) -> "xarray.Dataset":
        """The product, in memory, with its times as days."""
        grid, self.results, self.lines = self.observations.grid, list[Results](), []
        found = {level.name: own for level, own in self.session.each("integrating", self._series, self.levels)}
        for variable, levels in itertools.groupby(self.levels, lambda level: level.variable):
            self.results += self._results(variable, [found[level.name][0] for level in levels])
        mapped = np.any([own[1] for own in found.values()], axis=0)
        self.sample = {name: own[2] for name, own in found.items()}
        areas = {name: float(cell_areas(grid)[mask & mapped].sum()) for name, mask in self.masks.items()}
        return integrals_dataset(grid, areas, self.days, self.results, self.attributes())

    def write(self) -> None:
        members, whole = Members(self.ensemble), self.session.output / ENSEMBLE
        product, is_current = self.result(), read_keys(whole) == self.ensemble.keys()
        write_dataset(self.session.output / SAMPLE, members.sample(self.sample))
        write_dataset(self.path, product)
        if self.config.ensemble.keep:
            if not is_current:
                write_dataset(whole, members.whole())
            self.lines.append(f"The members are in {whole}")
        elif whole.exists() and not is_current:
            self.lines.append(f"{whole} is left from other settings. Delete it, or set ensemble.keep to write it anew.")

    def summary(self) -> list[str]:
        lines = [
            f"{_label(results, number)}, {region}: {_in_words(found, results.source)}"
            for results in self.results
            for number, level in enumerate(results.statistics)
            for region, found in zip(self.masks, level, strict=True)
        ]
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES - 1 :] = [f"and {len(lines) - _MOST_LINES + 1:,} more"]
        classic = [_CLASSIC] * (not self.config.mean.joint and self.config.mean.method == "local")
        where = f"The series, with standard errors from {self.ensemble.members:,} members, are in {self.path}"
        return [*lines, *self.lines, *classic, where]


def _refuse_oversized(values: int) -> None:
    if values > _MOST_IN_MEMORY:
        raise InputError(
            f"this ensemble would take {values * 12 / 1e9:,.0f} GB of memory. Ask for fewer times or members, or let "
            "`argomle integrate` write it with ensemble.keep."
        )


def _label(results: Results, number: int) -> str:
    return describe_level(results.prefix, results.levels[number])


def _in_words(found: Any, source: Any) -> str:
    if np.isnan(found["mean"]).all():
        return "nothing is mapped" if not found["area"] else "under half of its cells are mapped at any one time"
    shares, units = found["mapped_share"][np.isfinite(found["mean"])], f" {source.get('units', '1')}"
    share = "–".join(dict.fromkeys(f"{100 * one:.0f}" for one in (shares.min(), shares.max())))
    total, units = ("total_zj", " ZJ") if "total_zj" in found else ("mean", "" if units == " 1" else units)
    words = f"{share}% mapped; {total.removesuffix('_zj')} {np.nanmean(found[total]):.5g}{units}"
    words += f", ± {np.nanmedian(found[f'{total}_error']):.2g} at one time"
    if np.isnan(found["trend"]):
        return f"{words}; too short for a trend"
    trend, units = ("trend_w_m2", "W m-2") if "trend_w_m2" in found else ("trend", "per decade")
    return f"{words}; trend {found[trend]:+.3g} ± {found[f'{trend}_se']:.2g} {units}"
