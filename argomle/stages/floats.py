"""The stage `floats`: each float's offset and drift against all the others, into floats.csv and suspect-floats.txt."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from argomle.errors import InputError
from argomle.field.levels import Layer
from argomle.floats import files
from argomle.floats.check import FloatCheck, FloatId, check_floats
from argomle.floats.departures import FEWEST_PROFILES
from argomle.floats.offsets import channels_to_check
from argomle.mapping.table import ProfileTable
from argomle.model.channel import Channel
from argomle.products.observations import Observations
from argomle.runner.session import Session
from argomle.stages.base import LevelStage
from argomle.stages.floats_residuals import NEW, STORE, FloatResiduals
from argomle.stages.groups import Use
from argomle.stages.in_memory import ingested
from argomle.stages.levels import read_table
from argomle.stages.observations import IngestedObservations

_MOST_LINES = 12
_NAME_THE_COLUMN = "Name their column with input.columns: {float_id: ...}."


class NamedTable(NamedTuple):
    table: ProfileTable
    names: Mapping[float, FloatId]  # by the numbers in `table.floats`


def _read(observations: IngestedObservations, channels: Sequence[Channel], path: Path | None = None) -> ProfileTable:
    inputs = {level.channel: level for level in observations.levels}
    return read_table([inputs[channel] for channel in channels], path=path)


def _names(table: ProfileTable, path: Path) -> dict[float, FloatId]:
    numbers, first = np.unique(table.floats, return_index=True)
    with Observations(path) as file:
        names = file.coordinate("float_id")[table.profile[first]]
    return dict(zip(numbers.tolist(), names.tolist(), strict=True))


def read_new_floats(session: Session, observations: IngestedObservations, data: Any) -> NamedTable:
    """`data` at the levels of `observations`, whatever times and floats those were cut to."""
    config = observations.config
    levels = [level for vertical in observations.verticals.values() for level in vertical]
    pressures = sorted({level for level in levels if level is not None and not isinstance(level, Layer)})
    changes = {"years": None, "times": None, "exclude": None, "levels": pressures or config.input.levels}
    config = config.model_copy(update={"input": config.input.model_copy(update=changes)})
    with ingested(dataclasses.replace(session, config=config), data) as new:
        for variable in observations.verticals:
            fitted, given = (each.sources[variable].get("units") for each in (observations, new))
            if fitted and given and fitted != given:
                raise InputError(f"the table has {variable} in {given}, and the fit has it in {fitted}. Convert it.")
        if not new.counts["floats"]:
            raise InputError(f"the table has no float ids, so its floats cannot be checked. {_NAME_THE_COLUMN}")
        table = _read(new, channels_to_check(observations.channels), new.path)
        table = table.take(table.floats >= 0)
        return NamedTable(table._replace(profile=np.full(table.size, NEW)), _names(table, new.path))


class Floats(LevelStage):
    """With `new`, only its floats are reported. They take the place of those observations that have the same ids."""

    product = files.TABLE
    title = "Each float's offsets from the other floats"

    def __init__(
        self, session: Session, observations: IngestedObservations | None = None, new: NamedTable | None = None
    ) -> None:
        super().__init__(session, observations)
        if not new and not self.observations.counts["floats"]:
            raise InputError(f"the input has no float ids, so its floats cannot be checked. {_NAME_THE_COLUMN}")
        channels = channels_to_check(self.channels)
        table = _read(self.observations, channels)
        if new:
            others = table.take(~np.isin(table.floats, new.table.floats))
            table = ProfileTable(*map(np.concatenate, zip(others, new.table, strict=True)))
        self.names = new.names if new else _names(table, self.observations.path)
        self.residuals = FloatResiduals(self, channels, table)
        self.lines: list[str] = []

    def work(self) -> bool:
        """Shards share the first round. The later ones depend on all of it, so they are left to `result`."""
        self.prepare(self.residuals.groups, Use.SCORES)
        self.prepare(self.residuals.groups, Use.PREDICT)
        return self.residuals.score(np.empty(0), share=True)

    def result(self) -> FloatCheck:
        residuals = self.residuals
        check = check_floats(residuals.profiles, residuals.channels, residuals.without, self.config.floats.fdr)
        check = check.named(self.names)
        if not check.series:
            raise InputError(
                "no profile with a float id lies in a mapped cell, at a level and in a season of the fit, "
                "so there is nothing to check."
            )
        return check

    def discard(self) -> None:
        for store in self.residuals.stores:
            store.clear()

    def write(self) -> None:
        check = self.result()
        output = self.session.output
        suspects = output / files.SUSPECTS
        exclude = self.config.input.exclude
        is_in_use = exclude is not None and suspects.exists() and self.config.resolve(exclude).samefile(suspects)
        files.write_series(output / files.SERIES, check, self.observations.sources, self.attributes())
        files.write_suspects(suspects, check, append=is_in_use)
        files.write_table(self.path, check)
        for group in self.groups:
            self.discard_other_variants(f"{STORE}-*", group.work, [store.folder for store in self.residuals.stores])
        self.lines = _in_words(check, self.config.floats.fdr)
        if check.suspects and is_in_use:
            self.lines.append(
                f"They are added to {suspects}, which input.exclude names. Run `argomle run --overwrite`."
            )
        elif check.suspects:
            self.lines.append(f"Nothing has been excluded. To leave them out, set input.exclude to {suspects}")

    def summary(self) -> list[str]:
        return [*self.lines, f"The table is in {self.path}"]


def _in_words(check: FloatCheck, fdr: float) -> list[str]:
    lines = []
    for variable, rows in check.table().groupby("variable", sort=False):
        line = f"{variable}: {rows.suspect.sum():,} of {len(rows):,} floats are suspect"
        line += f", at a false discovery rate of {100 * fdr:g}%"
        if too_few := int(((rows.n < FEWEST_PROFILES) & ~rows.suspect).sum()):
            line += f"; {too_few:,} have too few deep profiles to tell"
        lines.append(line)
    suspects = [f"  {series.float_id}, {series.variable}: {files.reason(series)}" for series in check.suspects]
    if len(suspects) > _MOST_LINES:
        suspects[_MOST_LINES - 1 :] = [f"  and {len(suspects) - _MOST_LINES + 1:,} more"]
    return lines + suspects
