"""What observations.nc holds and was made from."""

import dataclasses
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from argomle.config import Config, load_config
from argomle.config.fitted import STORED
from argomle.estimators import load_estimator
from argomle.estimators.base import Estimator
from argomle.field.grid import Grid
from argomle.field.levels import Layer, Level, axis_of
from argomle.files import refuse_if_locked
from argomle.model.channel import Channel, level_name
from argomle.products.observations import Observations
from argomle.runner.checkpoints import Workspace
from argomle.runner.recipes import Recipe, differences, digest, settings_of
from argomle.stages.given_model import middle_year
from argomle.stages.groups import FitGroup
from argomle.stages.levels import (
    SIGNS,
    ChannelInputs,
    Signs,
    error_column,
)
from argomle.stages.transforms import (
    MARK,
    implied_transforms,
    is_logarithmic,
)
from argomle.stages.update_plan import UPDATE
from argomle.stages.user_files import open_user_files, with_user_files

CHOICE = ("input.variables", "input.levels", "input.layers")


def input_settings(config: Config) -> Recipe:
    columns = {name: column for name in config.input.variables if (column := error_column(config, name))}
    return settings_of(config, "input", but=("paths",)) | ({"model.sigma": columns} if columns else {})


@dataclass(frozen=True)
class IngestedObservations:
    """`record` says what they were made from. It is kept inside the file itself, so that one rename replaces both."""

    config: Config
    workspace: Workspace
    path: Path
    record: dict[str, Any]
    held: dict[str, list[Level]]  # the levels of each variable
    extent: tuple[float, ...]
    counts: dict[str, Any]
    sources: dict[str, dict[str, Any]]  # each variable's attributes
    kept_fit: dict[str, str] | None = None  # after an update: by channel, the key of the fit whose model is kept
    continues_record: bool = False  # as in `ChannelInputs`

    def __post_init__(self) -> None:
        if self.config.model.noise == "auto":
            noise = "arma11" if self.counts["floats"] else "gaussian"
            object.__setattr__(self, "config", load_config(self.config, [f"model.noise={noise}"]))
        if implied := implied_transforms(self.config, self.record):
            overrides = [f"model.transform.{variable}={kind}" for variable, kind in implied.items()]
            object.__setattr__(self, "config", load_config(self.config, overrides))

    @classmethod
    def read(cls, config: Config, path: Path) -> "IngestedObservations | None":
        """None if the file is absent or damaged."""
        try:
            with netCDF4.Dataset(path) as file:
                record = json.loads(file.argomle_record)
                if UPDATE in file.ncattrs():
                    record[UPDATE] = json.loads(file.getncattr(UPDATE))
        except (OSError, AttributeError, RuntimeError, ValueError) as error:
            refuse_if_locked(path, error)
            return None
        with Observations(path) as profiles:
            held = {name: profiles.levels_of(name) for name in profiles.variables}
            sources = {name: profiles.attributes(name) for name in profiles.variables}
            return cls(config, Workspace(config), path, record, held, profiles.extent, profiles.counts, sources)

    @cached_property
    def grid(self) -> Grid:
        return Grid.covering(self.config.grid.lat, self.config.grid.lon, self.config.grid.step, self.extent)

    @cached_property
    def verticals(self) -> dict[str, list[Level]]:
        """The levels that the configuration asks for, of each variable."""
        settings = self.config.input
        layers = [Layer(*layer) for layer in settings.layers or ()]
        asked: dict[str | None, Any] = {"pres": settings.levels, "layer": layers, None: None}
        held = {name: self.held.get(name, [None]) for name in settings.variables}
        return {name: asked[axis_of(levels[0])] or levels for name, levels in held.items()}

    @cached_property
    def levels(self) -> list[ChannelInputs]:
        """Of each channel that the configuration asks for."""
        work = None if self.workspace.in_memory else self.workspace.folder / "work"
        files = open_user_files(self.config, work, [channel.level for channel in self.channels])
        extent = digest(self.record["slabs"])
        levels = []
        for channel in self.channels:
            data, first, last = self.record["slabs"][channel.name]
            signs = self.record.get(SIGNS, {}).get(channel.name)
            inputs = ChannelInputs(
                self.config,
                self.workspace,
                self.grid,
                channel.variable,
                channel.level,
                MARK * is_logarithmic(self.config, channel.variable) + data,
                epoch=(first + last) / 2,
                extent=extent,
                units=channel.units,
                source=channel.source,
                kept_fit=(self.kept_fit or {}).get(channel.name, ""),
                continues_record=self.continues_record,
                recorded_signs=signs and Signs(*signs),
            )
            levels.append(with_user_files(inputs, files))
        return levels

    @cached_property
    def channels(self) -> list[Channel]:
        return [Channel(name, level, self.sources[name]) for name, levels in self.verticals.items() for level in levels]

    @property
    def estimator(self) -> Estimator[Any]:
        return load_estimator(self.config.estimator)(self)

    @cached_property
    def groups(self) -> list[FitGroup]:
        return self.estimator.groups()

    @cached_property
    def group_of(self) -> dict[Channel, FitGroup]:
        return {channel: group for group in self.groups for channel in group.channels}

    @property
    def fit_keys(self) -> dict[str, str]:
        return {channel.name: self.group_of[channel].key for channel in self.channels}

    @property
    def span(self) -> tuple[float, float]:
        """The first and last day with an observation."""
        if not self.spans and self.span_of_stored_mean:
            return middle_year(self.span_of_stored_mean)
        days = [day for span in self.spans.values() for day in span] or [0.0]
        return min(days), max(days)

    @property
    def spans(self) -> dict[str, list[float]]:
        """The same for each variable that has an observation."""
        days: dict[str, list[float]] = {}
        for channel in self.channels:
            if any(span := self.record["slabs"][channel.name][1:]):
                days.setdefault(channel.variable, []).extend(span)
        return {variable: [min(of_variable), max(of_variable)] for variable, of_variable in days.items()}

    @cached_property
    def span_of_stored_mean(self) -> dict[str, list[float]]:
        """The `spans` of the data to which it was fitted. Empty under any other mean."""
        if self.config.mean.method != STORED:
            return {}
        with self.workspace.fitted() as stored:
            return stored.spans

    def under(self, config: Config, workspace: Workspace | None = None) -> "IngestedObservations":
        """The same observations, with other settings for what comes after them."""
        return dataclasses.replace(self, config=config, workspace=workspace or self.workspace)

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The latitude and longitude of every profile."""
        if self.workspace.in_memory:
            lat, lon = np.hstack([level.observed()[:2] for level in self.levels])
            return lat, lon
        with Observations(self.path) as file:
            return file.coordinate("lat"), file.coordinate("lon")

    @cached_property
    def profiles_in_cells(self) -> np.ndarray:
        """(lat, lon): how many each cell holds. In memory, where each channel has its own, it is their mean."""
        row, column, inside = self.grid.locate(*self.positions())
        counts = np.bincount((row * self.grid.n_lon + column)[inside], minlength=self.grid.n_lat * self.grid.n_lon)
        return counts.reshape(self.grid.shape) / (len(self.channels) if self.workspace.in_memory else 1)

    def unmet(self) -> list[str]:
        """How the configuration asks for other observations than these."""
        changed = differences(self.record["settings"], input_settings(self.config))
        names = {level_name(name, vertical) for name, verticals in self.verticals.items() for vertical in verticals}
        held = names <= self.record["slabs"].keys()
        return [text for name, text in changed.items() if not (held and name in CHOICE)]
