"""Reading profiles without an output folder."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from argomle.config import Config
from argomle.mapping.sample import Sample, positions_in
from argomle.model.stored import StoredClimatology
from argomle.products.observations import Observations
from argomle.runner.checkpoints import MemoryWorkspace, Result
from argomle.runner.session import Session
from argomle.stages.levels import OBSERVED, ChannelInputs, error_column, read_sample
from argomle.stages.observations import IngestedObservations
from argomle.stages.up_to_date import check_usable, read_inputs


def with_paths(config: Config, data: Any) -> tuple[Config, Any]:
    """If `data` names files, a configuration that reads them, and None."""
    paths = [data] if isinstance(data, str | os.PathLike) else data
    if not isinstance(paths, list | tuple) or not all(isinstance(path, str | os.PathLike) for path in paths):
        return config, data
    named = config.input.model_copy(update={"paths": [os.fspath(path) for path in paths]})
    return config.model_copy(update={"input": named}), None


@contextlib.contextmanager
def ingested(session: Session, data: Any, workspace: MemoryWorkspace | None = None) -> Iterator[IngestedObservations]:
    """The readers sort large inputs on disk, so they get a temporary folder, which goes when the block ends."""
    config, data = with_paths(session.config, data)
    with tempfile.TemporaryDirectory(prefix="argomle-") as folder:
        scratch = config.model_copy(update={"output": folder})
        yield read_inputs(
            Session(scratch, session.backend, session.reporter, in_memory=True), data, workspace=workspace
        )


def observations_in_memory(
    session: Session, data: Any, climatology: StoredClimatology | None = None
) -> IngestedObservations:
    """`climatology` takes the place of the file that `fitted` names."""
    config = session.config
    workspace = MemoryWorkspace(config)
    workspace.climatology = climatology
    with ingested(session, data, workspace) as on_disk:
        return held_in(workspace, on_disk)


def held_in(workspace: MemoryWorkspace, on_disk: IngestedObservations) -> IngestedObservations:
    config = workspace.config
    with Observations(on_disk.path) as file:
        observations = on_disk.under(config, workspace)
        check_usable(observations)
        for level in observations.levels:
            sample = read_sample(file, level.variable, level.vertical, error_column(config, level.variable))
            keep_sample(level, sample)
    return observations


def keep_sample(level: ChannelInputs, sample: Sample) -> None:
    level.inputs.write(OBSERVED, Result(sample.variables() | {"profile": (("row",), sample.profile)}))


def add_profile_ids(workspace: MemoryWorkspace) -> None:
    """Number the profiles, in order of latitude, of a workspace that an earlier release has pickled without ids."""
    columns = [held[OBSERVED].arrays for held in workspace.held.values() if OBSERVED in held]
    columns = [arrays for arrays in columns if arrays and "profile" not in arrays]
    if not columns:
        return
    fingerprints = [Sample.of(arrays).fingerprints() for arrays in columns]
    distinct, first = np.unique(np.concatenate(fingerprints), return_index=True)
    lat = np.concatenate([arrays["lat"] for arrays in columns])[first]
    by_latitude = distinct[np.argsort(lat, kind="stable")]
    for arrays, of_channel in zip(columns, fingerprints, strict=True):
        arrays["profile"] = positions_in(by_latitude, of_channel)
