"""Comparing observations.nc with the inputs, and bringing it up to date without discarding work unasked."""

import dataclasses
import functools
import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

import netCDF4

from argomle.cluster import stop
from argomle.cluster.backend import Serial
from argomle.config import Config, load_config
from argomle.errors import InputError
from argomle.field.levels import Level
from argomle.files import atomic
from argomle.model.channel import level_name
from argomle.model.stored import CLIMATOLOGY, climatology_at
from argomle.products.extend import copy_with
from argomle.products.gridfile import read_keys
from argomle.products.observations import Observations
from argomle.runner.checkpoints import Workspace
from argomle.runner.recipes import AS_RELEASED, Recipe, differences
from argomle.runner.session import Session
from argomle.stages import PRODUCTS
from argomle.stages.freshness import Inputs, OtherSettings, inputs_to_compare, inputs_to_read
from argomle.stages.given_model import has_no_data, require_same_units, write_no_observations
from argomle.stages.groups import FitGroup
from argomle.stages.levels import (
    BATHYMETRY,
    COVARIATES,
    DATA,
    FITTED,
    MEAN_FILE,
    OBSERVATIONS,
    SIGNS,
    Signs,
    read_sample,
)
from argomle.stages.observations import CHOICE, IngestedObservations, input_settings
from argomle.stages.transforms import (
    DEFAULTS,
    default_transforms,
    has_other_transform,
    require_known_variables,
)
from argomle.stages.update_plan import UPDATE, UPDATE_FOLDER, UpdateWorkspace

_STAGED = Path("work", "observations.nc")  # read, and not yet allowed to replace the one in use
READ_BEFORE = Path("work", "read")


def as_stored(config: Config) -> IngestedObservations:
    """The observations as they stand, provided that the settings are theirs. The input files are not looked at."""
    observations = as_ingested(config)
    if UPDATE in observations.record:
        return keeping_fit(observations)
    _refuse_other_settings(observations, _conflicts(observations, [])[1])
    return observations


def as_ingested(config: Config) -> IngestedObservations:
    """The same, whatever has been fitted."""
    output = config.resolve(config.output)
    observations = IngestedObservations.read(config, output / OBSERVATIONS)
    if observations is None:
        raise InputError(f"{output} holds no observations yet. Run `argomle run` first.")
    _refuse_other_settings(observations, observations.unmet())
    return observations


def _refuse_other_settings(observations: IngestedObservations, changes: list[str]) -> None:
    if changes:
        raise OtherSettings(
            f"{observations.workspace.folder} was made with other settings: {'; '.join(changes)}. "
            "Use those settings, or bring it up to date with `argomle run`."
        )


def keeping_fit(observations: IngestedObservations) -> IngestedObservations:
    """The same observations under the model in the folder's own climatology.nc, as an update maps them."""
    given = observations.workspace.config
    path = Path(given.output, CLIMATOLOGY)
    keys = read_keys(given.resolve(str(path)))
    if keys is None:
        raise InputError(
            f"{given.resolve(str(path))} is missing or damaged. Restore it, or fit anew: `argomle run --overwrite`."
        )
    noise = ["model.noise=auto"] * (given.model.noise == "auto")
    try:
        config = load_config(observations.config, [f"fitted={json.dumps(str(path))}", *noise])
    except InputError as error:
        raise OtherSettings(str(error)) from None
    return dataclasses.replace(observations, config=config, workspace=UpdateWorkspace(config), kept_fit=keys)


def stored(config: Config, session: Session | None = None) -> IngestedObservations:
    """The observations, provided that they are up to date, for the commands that go on from a fit.

    Inputs that have to be read again are read by the `session`'s workers, and what is read is kept for `run`.
    """
    observations = as_stored(config)
    session = session or Session(config, Serial())
    inputs = _inputs_in_doubt(observations)
    if inputs is None:
        return observations
    again = read_changed_inputs(observations, inputs, session)
    if changes := _changes(observations, again, inputs):
        raise InputError(
            f"{session.output} is out of date: {'; '.join(changes)}. `argomle update` takes that in and keeps the fit, "
            "and `argomle run --overwrite` fits anew. Or put the inputs back as they were."
        )
    return observations


def read_changed_inputs(observations: IngestedObservations, inputs: Inputs, session: Session) -> IngestedObservations:
    """In a file under work/, which does not yet replace the one in use."""
    return _staged(observations, inputs) or _read_again(observations, inputs, session)


def input_changes(observations: IngestedObservations) -> list[str]:
    """Why `stored` would refuse them, or may. It leaves the output folder alone, and reads only small inputs."""
    config = observations.config
    try:
        inputs = _inputs_in_doubt(observations)
        if inputs is None:
            return []
        if again := _staged(observations, inputs):
            return _changes(observations, again, inputs)
        if not inputs.are_quick_to_read:
            changes = inputs.changes(config.resolve(config.output)) or ["the input files have changed"]
            return [*changes, "that is by size and date, and the next command compares the contents"]
        with tempfile.TemporaryDirectory(prefix="argomle-") as scratch:
            session = Session(config, Serial(), in_memory=True)
            return _changes(observations, _read_again(observations, inputs, session, Path(scratch)), inputs)
    except InputError as error:
        return [str(error).removesuffix(".")]


def _inputs_in_doubt(observations: IngestedObservations) -> Inputs | None:
    inputs = inputs_to_compare(observations.config, observations.record)
    return None if inputs is None or inputs.are_those_of(observations.record) else inputs


def _staged(observations: IngestedObservations, inputs: Inputs) -> IngestedObservations | None:
    """What these inputs gave, if an earlier command has read them."""
    staged = IngestedObservations.read(observations.config, observations.workspace.folder / _STAGED)
    return staged if staged and _made_from(staged, observations.record["settings"], inputs.key) else None


def _made_from(observations: IngestedObservations, settings: Recipe, files: str) -> bool:
    return bool(observations.record["settings"] == settings and observations.record["files"] == files)


def _read_again(
    observations: IngestedObservations, inputs: Inputs, session: Session, folder: Path | None = None
) -> IngestedObservations:
    """With the variables and levels that were read before, of which the configuration may ask for only some."""
    settings = observations.record["settings"]
    choice = {name.removeprefix("input."): settings.get(name, AS_RELEASED.get(name)) for name in CHOICE}
    section = session.config.input
    section = type(section).model_validate(section.model_dump() | choice)
    session = dataclasses.replace(session, config=session.config.model_copy(update={"input": section}))
    return read_inputs(
        session, None, {"settings": settings, "paths": section.paths, "files": inputs.key}, folder, same_levels=True
    )


def _changes(old: IngestedObservations, new: IngestedObservations, inputs: Inputs) -> list[str]:
    if new.record["slabs"] == old.record["slabs"] and (old.config.fitted or str(new.grid) == str(old.grid)):
        return []
    return inputs.changes(old.workspace.folder) or ["the input files give other observations"]


def current(session: Session, data: Any = None, commit: bool = True) -> IngestedObservations:
    """Read the inputs unless that has been done. Without `commit`, the observations in use stay as they are."""
    config = session.config
    output = session.output
    if config.fitted and climatology_at(config.resolve(config.fitted)).resolve() == (output / CLIMATOLOGY).resolve():
        raise InputError(f"fitted: {config.fitted} is where this run would write. Choose another `output`.")
    old = IngestedObservations.read(config, output / OBSERVATIONS)
    wanted: dict[str, Any] = {"settings": input_settings(config), "paths": config.input.paths}
    may_stand_in = old and all(old.record[key] == value for key, value in wanted.items())
    inputs = inputs_to_read(config, old.record if old and may_stand_in else None, data)
    if inputs:
        wanted["files"] = inputs.key
    elif old:
        session.reporter.say(f"The input files are not there any more, so {OBSERVATIONS} is used as it is.")
        wanted["files"] = old.record["files"]

    def fresh(observations: IngestedObservations | None) -> bool:
        return observations is not None and _made_from(observations, wanted["settings"], wanted["files"])

    is_updated = old is not None and UPDATE in old.record
    if is_updated and commit and not session.overwrite:
        raise InputError(
            f"{output} has been extended by `argomle update`, which is the way to take in new files. A new fit would "
            "change every published value: for that, give --overwrite, or choose another `output`."
        )
    new = old if fresh(old) else IngestedObservations.read(config, output / _STAGED)
    if new is None or not fresh(new):
        new = read_inputs(session, data, wanted)
    check_usable(new)
    if not commit:
        return new
    causes = [*differences(old.record["settings"], new.record["settings"]).items()] if old else []
    reasons = [text for name, text in causes if name not in CHOICE]
    discard_stale_results(session, new, reasons + (inputs.changes(output) if inputs and new is not old else []))
    if is_updated:
        _forget_updates(output)
    if inputs and new is not old:
        inputs.save(output)
        new.path.replace(output / OBSERVATIONS)
    elif is_updated:
        new = dataclasses.replace(new, record={key: value for key, value in new.record.items() if key != UPDATE})
        copy_with(new.path, new.path, {UPDATE: None})
    return dataclasses.replace(new, path=output / OBSERVATIONS)


def _forget_updates(output: Path) -> None:
    for name in PRODUCTS:
        (output / name).unlink(missing_ok=True)
    shutil.rmtree(output / UPDATE_FOLDER, ignore_errors=True)


def check_usable(observations: IngestedObservations) -> None:
    model = observations.config.model
    if observations.config.fitted:
        with observations.workspace.fitted() as stored:
            require_same_units(stored, observations.channels)
        return
    require_known_variables(observations.config, observations.held)
    if model.build().needs_floats and not observations.counts["floats"]:
        raise InputError(
            f"model.noise `{model.noise}` follows each float, and the input has no float ids. "
            "Name their column with input.columns: {float_id: ...}, or choose another noise."
        )


def read_inputs(
    session: Session,
    data: Any,
    wanted: dict[str, Any] | None = None,
    folder: Path | None = None,
    workspace: Workspace | None = None,
    same_levels: bool = False,
) -> IngestedObservations:
    """Ingest into a file under work/ in `folder`, or else in `output`. `wanted` records what it is made from."""
    from argomle.stages.ingest import ingest

    config = session.config
    path = (folder or session.output) / _STAGED
    wanted = wanted or {"settings": input_settings(config)}
    errors = wanted["settings"].get("model.sigma", {})
    if has_no_data(config) and data is None:
        with (workspace or Workspace(config)).fitted() as stored:
            write_no_observations(config, stored, path)
        session.reporter.say("input.paths is empty, so there are no observations: the maps will be the mean.")
    else:
        kept = None if session.in_memory else session.output / READ_BEFORE
        with session.counting("ingest", "files") as progress:
            backend = session.timed("ingest")
            report = ingest(config, backend, path, path.with_name("spool"), progress, data, errors, kept, same_levels)
        session.reporter.say(*report.lines())
    with Observations(path) as file:
        held = [(variable, vertical) for variable in file.variables for vertical in file.levels_of(variable)]
        defaults = default_transforms(file, _earlier_defaults(session))
    described = dict(session.each("", functools.partial(_describe_level, path, errors), held))
    levels = {level_name(*level): described[level][0] for level in held}
    signs = {level_name(*level): described[level][1] for level in held}
    record = wanted | {"slabs": levels, SIGNS: signs} | ({DEFAULTS: defaults} if defaults else {})
    with atomic(path) as partial:
        path.replace(partial)
        with netCDF4.Dataset(partial, "a") as file:
            file.argomle_record = json.dumps(record)
    session.note_progress("ingest")
    observations = IngestedObservations.read(config, path)
    assert observations is not None
    return observations


def _earlier_defaults(session: Session) -> dict[str, str]:
    """The transforms that the output folder's variables have had by default. Under earlier releases they had none."""
    earlier = IngestedObservations.read(session.config, session.output / OBSERVATIONS)
    return dict.fromkeys(earlier.held, "none") | earlier.record.get(DEFAULTS, {}) if earlier else {}


def _describe_level(path: Path, errors: dict[str, str], level: tuple[str, Level]) -> tuple[list[Any], Signs]:
    """The digest of its observations with their first and last day, and their signs."""
    with Observations(path) as file:
        sample = read_sample(file, *level, errors.get(level[0]))
        signs = Signs.of(file.values(*level))
    return [sample.digest(), *((sample.days.min(), sample.days.max()) if sample.size else (0.0, 0.0))], signs


def _conflicts(observations: IngestedObservations, causes: list[str]) -> tuple[list[FitGroup], list[str]]:
    """The groups whose finished tiles follow another recipe, and what has changed."""
    groups, changes = [], []
    for group in observations.groups:
        stop.check()
        if (other := group.fit.other_recipe()) is not None:
            groups.append(group)
            named = {
                DATA: causes or ["the observations have changed, or are now read differently"],
                MEAN_FILE: [f"mean.path ({observations.config.mean.path}) has changed, or is now read differently"],
                FITTED: ["`fitted` is not the model that was used"],
                BATHYMETRY: ["grid.bathymetry is not the file that was used"],
                COVARIATES: ["mean.covariates are not the fields that were used"],
            }
            if has_other_transform(other, group.fit.recipe):
                named[DATA] = [*causes, "model.transform has changed"]
            for name, text in differences(other, group.fit.recipe).items():
                changes += named.get(name, [text])
    return groups, list(dict.fromkeys(changes))


def discard_stale_results(session: Session, observations: IngestedObservations, causes: list[str]) -> None:
    """Refuse a change that would discard finished tiles or, if allowed, discard what depends on it."""
    groups, changes = _conflicts(observations, causes)
    if not groups:
        return
    if observations.config.fitted and all(FITTED in (group.fit.other_recipe() or ()) for group in groups):
        for group in groups:  # no fit is lost, and each product's keys tell that it is out of date
            group.discard()
        return
    which = ", ".join(group.label for group in groups[:3]) + f" and {len(groups) - 3} more" * (len(groups) > 3)
    if not session.overwrite:
        raise InputError(
            f"{session.output} holds finished tiles of {which}, made otherwise:\n"
            + "".join(f"  {change}\n" for change in changes)
            + "Nothing was discarded. Give --overwrite to redo what depends on this, or choose another `output`."
        )
    session.reporter.say(f"Redoing {which}: {'; '.join(changes)}.")
    for name in PRODUCTS:
        (session.output / name).unlink(missing_ok=True)
    for group in groups:
        group.discard()
