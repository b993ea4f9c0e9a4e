"""What being up to date means for those who use maps.nc or a fit in memory. `freshness` has the rule for the inputs."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from argomle.config import Config, load_config
from argomle.errors import InputError
from argomle.field.calendar import to_times
from argomle.products.lineage import read_origin
from argomle.products.maps_file import Layout
from argomle.runner.recipes import settings_of
from argomle.runner.session import Session
from argomle.stages.freshness import OtherSettings
from argomle.stages.levels import OBSERVATIONS
from argomle.stages.observations import IngestedObservations
from argomle.stages.up_to_date import stored

_SECTIONS_OF_A_FIT = ("input", "grid", "window", "mean", "model")


def refuse_stale_maps(session: Session, layout: Layout) -> None:
    """Maps that have no run beside them are taken as they are, as are any when the configuration describes no run."""
    from argomle.stages.integrate import current_maps
    from argomle.stages.maps import Map

    if not layout.keys or not IngestedObservations.read(session.config, session.output / OBSERVATIONS):
        return
    try:
        with session.exclusive_lock():
            observations = stored(session.config, session)
    except OtherSettings:
        if _describes_a_run(session.config):
            raise
        return
    current_maps(Map(dataclasses.replace(session, overwrite=False), observations))


def _describes_a_run(config: Config) -> bool:
    bare = load_config({"input": {"paths": []}, "output": "unused"})
    return any(settings_of(config, section) != settings_of(bare, section) for section in _SECTIONS_OF_A_FIT)


def note_on_replacing_maps(path: Path, days: np.ndarray) -> list[str]:
    """What to say before maps at `days` are written to `path`: nothing, unless times that it holds will be lost."""
    origin = read_origin(path)
    if origin is None or np.isin(origin.days, days).all():
        return []
    return [
        f"Note: {path} held maps {_when(origin.days)}, and is replaced by maps {_when(days)}. "
        "`argomle map` with the earlier map.times brings them back."
    ]


def _when(days: np.ndarray) -> str:
    first, last = to_times(days[[0, -1]]).astype("datetime64[D]")
    return f"for {first}" if len(days) == 1 else f"at {len(days):,} times, {first} to {last}"


def refuse_changed_user_files(observations: IngestedObservations, fit_keys: Mapping[str, str]) -> None:
    """For a fit in memory, whose levels had `fit_keys` when it was made. Only its gridded files can have changed."""
    if observations.fit_keys == fit_keys:
        return
    config = observations.config
    files = [f"mean.covariates ({covariate.path})" for covariate in config.mean.covariates]
    if config.grid.bathymetry:
        files.append(f"grid.bathymetry ({config.grid.bathymetry})")
    if config.mean.method == "file":
        files.append(f"mean.path ({config.mean.path})")
    if files:
        raise InputError(
            f"{' or '.join(files)} has changed since this Mapper was fitted. Put it back, or call `fit` again."
        )
