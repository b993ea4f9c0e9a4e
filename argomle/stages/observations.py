"""What observations.nc holds and was made from, and bringing it up to date without discarding work unasked."""

import dataclasses
import functools
import gzip
import json
import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from argomle.cluster import stop
from argomle.config import Config, load_config
from argomle.errors import InputError
from argomle.field.grid import Grid
from argomle.field.levels import Layer, Level, axis_of
from argomle.files import atomic, refuse_if_locked
from argomle.products.observations import Observations
from argomle.runner.checkpoints import Workspace
from argomle.runner.recipes import Recipe, differences, digest, settings_of, version_of
from argomle.runner.session import Session
from argomle.stages import PRODUCTS
from argomle.stages.levels import (
    BATHYMETRY,
    COVARIATES,
    DATA,
    MEAN_FILE,
    OBSERVATIONS,
    VariableLevel,
    error_column,
    level_name,
    read_sample,
)
from argomle.stages.user_files import open_user_files, with_user_files

_STAGED = Path("work", "observations.nc")  # read, and not yet allowed to replace the one in use
_STAMPS = Path("work", "inputs.json.gz")
_CHOICE = ("input.variables", "input.levels", "input.layers")


def _settings(config: Config) -> Recipe:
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

    def __post_init__(self) -> None:
        if self.config.model.noise == "auto":
            noise = "arma11" if self.counts["floats"] else "gaussian"
            object.__setattr__(self, "config", load_config(self.config, [f"model.noise={noise}"]))

    @classmethod
    def read(cls, config: Config, path: Path) -> "IngestedObservations | None":
        """None if the file is absent or damaged."""
        try:
            with netCDF4.Dataset(path) as file:
                record = json.loads(file.argomle_record)
        except (OSError, AttributeError, RuntimeError, ValueError) as error:
            refuse_if_locked(path, error)
            return None
        with Observations(path) as found:
            held = {name: found.levels_of(name) for name in found.variables}
            sources = {name: found.attributes(name) for name in found.variables}
            return cls(config, Workspace(config), path, record, held, found.extent, found.counts, sources)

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
    def levels(self) -> list[VariableLevel]:
        config, levels, files = self.config, [], open_user_files(self.config)
        for variable, verticals in self.verticals.items():
            units = self.sources[variable].get("units") or self.sources[variable].get("source_units")
            for vertical in verticals:
                data, first, last = self.record["slabs"][level_name(variable, vertical)]
                own = variable, vertical, data, (first + last) / 2, digest(self.record["slabs"]), units
                levels.append(with_user_files(VariableLevel(config, self.workspace, self.grid, *own), files))
        return levels

    @property
    def fit_keys(self) -> dict[str, str]:
        return {level.name: level.fit.key for level in self.levels}

    @property
    def span(self) -> tuple[float, float]:
        """The first and last day with an observation."""
        spans = [self.record["slabs"][level.name][1:] for level in self.levels]
        spans = [span for span in spans if any(span)] or spans
        return min(first for first, _ in spans), max(last for _, last in spans)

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

    def unmet(self) -> list[str]:
        """How the configuration asks for other observations than these."""
        found = differences(self.record["settings"], _settings(self.config))
        names = {level_name(name, vertical) for name, verticals in self.verticals.items() for vertical in verticals}
        held = names <= self.record["slabs"].keys()
        return [text for name, text in found.items() if not (held and name in _CHOICE)]


def stored(config: Config) -> IngestedObservations:
    """The observations as they stand, for the commands that go on from a fit."""
    output = config.resolve(config.output)
    observations = IngestedObservations.read(config, output / OBSERVATIONS)
    if observations is None:
        raise InputError(f"{output} holds no observations yet. Run `argomle run` first.")
    if changes := observations.unmet() or _conflicts(observations, [])[1]:
        raise InputError(
            f"{output} was made with other settings: {'; '.join(changes)}. "
            "Use those settings, or bring it up to date with `argomle run`."
        )
    return observations


def current(session: Session, data: Any = None, commit: bool = True) -> IngestedObservations:
    """Read the inputs unless that has been done. Without `commit`, the observations in use stay as they are."""
    from argomle.stages.ingest import input_stamp

    config, output = session.config, session.output
    old = IngestedObservations.read(config, output / OBSERVATIONS)
    wanted = {"settings": _settings(config), "paths": config.input.paths}
    try:
        stamps = input_stamp(config, data)
    except InputError:
        if not old or any(old.record[key] != value for key, value in wanted.items()):
            raise
        session.reporter.say(f"The input files are not there any more, so {OBSERVATIONS} is used as it is.")
        stamps, wanted["files"] = {}, old.record["files"]
    readers = version_of("ingest")
    wanted.setdefault("files", digest([stamps, readers] if readers else stamps))

    def fresh(observations: IngestedObservations | None) -> bool:
        return observations is not None and all(
            observations.record[key] == wanted[key] for key in ("settings", "files")
        )

    new = old if fresh(old) else IngestedObservations.read(config, output / _STAGED)
    if new is None or not fresh(new):
        new = read_inputs(session, data, wanted)
    check_usable(new)
    if not commit:
        return new
    causes = [*differences(old.record["settings"], new.record["settings"]).items()] if old else []
    reasons = [text for name, text in causes if name not in _CHOICE]
    discard_stale_results(session, new, reasons + (_changed_files(output, stamps) if new is not old else []))
    if new is not old:
        with atomic(output / _STAMPS) as partial:
            partial.write_bytes(gzip.compress(json.dumps(stamps).encode(), 1))
        new.path.replace(output / OBSERVATIONS)
    return dataclasses.replace(new, path=output / OBSERVATIONS)


def check_usable(observations: IngestedObservations) -> None:
    model = observations.config.model
    if model.build().needs_floats and not observations.counts["floats"]:
        raise InputError(
            f"model.noise `{model.noise}` follows each float, and the input has no float ids. "
            "Name their column with input.columns: {float_id: ...}, or choose another noise."
        )


def read_inputs(session: Session, data: Any, wanted: dict[str, Any] | None = None) -> IngestedObservations:
    """Ingest into a file under work/. `wanted` is the record of what it is made from."""
    from argomle.stages.ingest import ingest

    config, path = session.config, session.output / _STAGED
    wanted = wanted or {"settings": _settings(config)}
    errors = wanted["settings"].get("model.sigma", {})
    with session.counting("ingest", "files") as progress:
        report = ingest(config, session.backend, path, session.output / "work" / "spool", progress, data, errors)
    session.reporter.say(*report.lines())
    with Observations(path) as file:
        held = [(variable, vertical) for variable in file.variables for vertical in file.levels_of(variable)]
    found = dict(session.each("", functools.partial(_describe_level, path, errors), held))
    levels = {level_name(*level): found[level] for level in held}
    with atomic(path) as partial:
        path.replace(partial)
        with netCDF4.Dataset(partial, "a") as file:
            file.argomle_record = json.dumps(wanted | {"slabs": levels})
    session.note_progress("ingest")
    observations = IngestedObservations.read(config, path)
    assert observations is not None
    return observations


def _describe_level(path: Path, errors: dict[str, str], level: tuple[str, Level]) -> list[Any]:
    """The digest of its observations, and their first and last day."""
    with Observations(path) as file:
        sample = read_sample(file, *level, errors.get(level[0]))
    return [sample.digest(), *((sample.days.min(), sample.days.max()) if sample.size else (0.0, 0.0))]


def _changed_files(output: Path, stamps: dict[str, str]) -> list[str]:
    try:
        before = json.loads(gzip.decompress((output / _STAMPS).read_bytes()))
    except (OSError, EOFError, ValueError):
        return []
    names = sorted(name for name in before.keys() | stamps.keys() if before.get(name) != stamps.get(name))
    how = {(True, True): "has changed", (True, False): "is gone", (False, True): "is new"}
    listed = [f"input {name} {how[name in before, name in stamps]}" for name in names[:5]]
    return listed + [f"{len(names) - 5:,} more input files differ"] * (len(names) > 5)


def _conflicts(observations: IngestedObservations, input_changes: list[str]) -> tuple[list[VariableLevel], list[str]]:
    """The levels whose finished tiles follow another recipe, and what has changed."""
    levels, changes = [], []
    for level in observations.levels:
        stop.check()
        if (other := level.fit.other_recipe()) is not None:
            levels.append(level)
            named = {
                DATA: input_changes or ["the observations have changed, or are now read differently"],
                MEAN_FILE: [f"mean.path ({observations.config.mean.path}) has changed, or is now read differently"],
                BATHYMETRY: ["grid.bathymetry is not the file that was used"],
                COVARIATES: ["mean.covariates are not the fields that were used"],
            }
            for name, text in differences(other, level.fit.recipe).items():
                changes += named.get(name, [text])
    return levels, list(dict.fromkeys(changes))


def discard_stale_results(session: Session, observations: IngestedObservations, input_changes: list[str]) -> None:
    """Refuse a change that would discard finished tiles or, if allowed, discard what depends on it."""
    levels, changes = _conflicts(observations, input_changes)
    if not levels:
        return
    which = ", ".join(level.label for level in levels[:3]) + f" and {len(levels) - 3} more" * (len(levels) > 3)
    if not session.overwrite:
        raise InputError(
            f"{session.output} holds finished tiles of {which}, made otherwise:\n"
            + "".join(f"  {change}\n" for change in changes)
            + "Nothing was discarded. Give --overwrite to redo what depends on this, or choose another `output`."
        )
    session.reporter.say(f"Redoing {which}: {'; '.join(changes)}.")
    for name in PRODUCTS:
        (session.output / name).unlink(missing_ok=True)
    for level in levels:
        for folder in (session.output / level.work).glob("*"):
            if folder != level.mean.folder:
                shutil.rmtree(folder, ignore_errors=True)
        level.fit.clear()
