"""The error that mapping gives a trend: from the ensemble if the fit is at hand, and otherwise from maps.nc alone."""

import dataclasses
from pathlib import Path

import numpy as np

from argomle.config.regions import ALL
from argomle.errors import InputError
from argomle.model.channel import Channel
from argomle.products.maps_file import Layout, read_field, read_within_data
from argomle.runner.session import Session
from argomle.series.mapped import Regression, Simulated
from argomle.stages import sizes
from argomle.stages.ensemble import Ensemble, map_reader
from argomle.stages.levels import OBSERVATIONS
from argomle.stages.maps import Map


class MappingErrors:
    """Of the trends of the maps at `path`. A level is given by its variable and its number there."""

    def __init__(self, session: Session, path: Path, layout: Layout) -> None:
        self.path = path
        self.layout = layout
        self.members = session.config.ensemble.members
        self.regression = Regression(layout.years, session.config.trends.harmonics)
        self.ensemble: Ensemble | None = None
        self.channels: dict[tuple[str, int], Channel] = {}  # those whose fit is at hand
        self.why = "the fit behind the maps is not in this folder"
        if not (session.output / OBSERVATIONS).exists():
            return
        self.why = "the maps were made from another fit, or with other settings, than this configuration's"
        try:
            maps = Map(dataclasses.replace(session, overwrite=False))
        except InputError:
            return
        groups = [
            group
            for group in maps.groups
            if all(layout.keys.get(channel.name, "").startswith(group.key) for channel in group.channels)
        ]
        for channel in (channel for group in groups for channel in group.channels):
            self.channels[channel.prefix, layout.levels(channel.prefix).index(channel.level)] = channel
        if groups:
            whole = {ALL: np.ones(layout.areas.shape, bool)}
            self.ensemble = Ensemble(maps, groups, layout.days, map_reader(path, layout), whole)
            sizes.check_ensemble(session, self.ensemble, with_series=False)

    def work(self) -> bool:
        return self.ensemble.work() if self.ensemble else True

    def areas(self, variable: str, number: int) -> np.ndarray:
        """The cells' weights in a regional mean: by the sea's share, where the fit is at hand."""
        if self.ensemble and (channel := self.channels.get((variable, number))):
            return np.asarray(self.layout.areas * self.ensemble.shares[channel.level])
        return self.layout.areas

    def of(self, variable: str, number: int, present: np.ndarray) -> tuple[Simulated, Simulated]:
        """Per decade: for the cells, and for a regional mean that is `present` at these times."""
        if self.ensemble and (channel := self.channels.get((variable, number))):
            cells = self.ensemble.trend_errors(channel)
            freedom = self.ensemble.freedom(channel)
            regional = self.regression.trend_spread(self.ensemble.regional_errors(channel)[0], present)
            usual = np.median(freedom[known]) if (known := np.isfinite(cells[0])).any() else np.nan
            return Simulated(cells[0], cells[1], freedom), Simulated(regional[0], regional[1], usual)
        if variable not in self.layout.with_error:
            return Simulated(0.0), Simulated(0.0)
        errors = read_field(self.path, f"{variable}_error", number)
        errors[np.isnan(read_within_data(self.path, variable, number))] = np.nan
        cells = np.apply_along_axis(self.regression.cautious_error, 0, errors)
        known = np.isfinite(cells)
        whole = np.average(cells[known], weights=self.layout.areas[known]) if known.any() else np.nan
        return Simulated(cells), Simulated(whole)

    def _is_simulated(self, variable: str) -> bool:
        return all((variable, number) in self.channels for number in range(len(self.layout.levels(variable))))

    def method(self, variable: str) -> str:
        if self._is_simulated(variable):
            return f"with the mapping error, from an ensemble of {self.members} members"
        if variable in self.layout.with_error:
            return "with a cautious mapping error: errors shared within each year and, for the region, by all cells"
        return "without mapping error"

    def notes(self) -> list[str]:
        """What to tell the user where the ensemble could not be used."""
        lacking = [variable for variable in self.layout.variables if not self._is_simulated(variable)]
        if not lacking:
            return []
        if set(lacking) & self.layout.with_error:
            how = "is taken from the maps' own errors, cautiously, and is probably too large, above all for the region"
        else:
            how = "is left out, so trends may be called significant that are not"
        return [
            f"The mapping error of {', '.join(lacking)} {how}: {self.why}. `argomle run` and `argomle map` mend that."
        ]
