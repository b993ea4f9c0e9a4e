"""A fit in memory, to and from a file: a climatology.nc that also has the observations, in a group of its own."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import xarray as xr

from argomle.config import Config
from argomle.config.load import load_config_for
from argomle.errors import InputError
from argomle.field.levels import Layer
from argomle.files import atomic
from argomle.mapping.sample import Sample
from argomle.mapping.table import ProfileTable
from argomle.model.stored import StoredClimatology, open_climatology
from argomle.products.conventions import with_conventions
from argomle.runner.checkpoints import MemoryWorkspace
from argomle.stages.in_memory import held_in, keep_sample
from argomle.stages.levels import OBSERVATIONS, OBSERVED
from argomle.stages.observations import IngestedObservations

_GROUP = "observations"
_FACTS = "argomle_mapper"  # an attribute of the group, as JSON
_OF_THIS_MACHINE = ("run", "job", "fetch")


class Loaded(NamedTuple):
    """What a path holds. Of a climatology alone, `settings` has at most the fit's gridded files."""

    climatology: StoredClimatology  # in memory
    settings: dict[str, Any]
    table: ProfileTable | None = None  # of a saved mapper, with the `facts` of its observations
    facts: dict[str, Any] | None = None
    observations_path: Path | None = None  # of an output folder


def save(path: Path, observations: IngestedObservations, climatology: xr.Dataset) -> None:
    samples = [Sample.of(level.inputs.read(OBSERVED).arrays) for level in observations.levels]
    columns = ProfileTable.joined(samples)._asdict()
    del columns["withheld"]
    facts = {name: getattr(observations, name) for name in ("record", "held", "extent", "counts", "sources")}
    facts["configuration"] = _with_whole_paths(observations.config.as_dict(), observations.config.folder)
    facts["channels"] = [channel.name for channel in observations.channels]
    with atomic(path) as partial:
        with_conventions(climatology).to_netcdf(partial, engine="netcdf4")
        with netCDF4.Dataset(partial, "a") as file:
            group = file.createGroup(_GROUP)
            group.setncattr(_FACTS, json.dumps(facts))
            group.createDimension("row", len(columns["lat"]))
            group.createDimension("channel", len(samples))
            for name, values in columns.items():
                dims = ("row", "channel")[: values.ndim]
                group.createVariable(name, values.dtype, dims, zlib=True, complevel=1, fill_value=False)[:] = values


def load(path: Path) -> Loaded:
    """From a saved mapper, a climatology.nc or an output folder."""
    with open_climatology(path) as stored:
        climatology = StoredClimatology(stored.dataset.load())
    if path.is_dir() and (path / OBSERVATIONS).exists():
        return _load_folder(path, climatology)
    if not path.is_dir():
        with netCDF4.Dataset(path) as file:
            if _GROUP in file.groups:
                group = file[_GROUP]
                group.set_auto_mask(False)
                facts = json.loads(group.getncattr(_FACTS))
                columns = {name: values[:] for name, values in group.variables.items()}
                table = ProfileTable(**columns, withheld=np.zeros(len(columns["lat"]), bool))
                return Loaded(climatology, _portable(facts["configuration"]), table, facts)
    return Loaded(climatology, {})


def _load_folder(folder: Path, climatology: StoredClimatology) -> Loaded:
    configuration = climatology.use or climatology.configuration
    output = Path(configuration["output"])
    depth = len(output.parts)
    folder = folder.absolute()
    home = folder.parents[depth - 1] if not output.is_absolute() and 0 < depth <= len(folder.parents) else folder
    settings = _portable(_with_whole_paths(configuration, home))
    return Loaded(climatology, settings, observations_path=folder / OBSERVATIONS)


def _portable(configuration: dict[str, Any]) -> dict[str, Any]:
    """For a `Mapper`, wherever it runs."""
    settings = {name: value for name, value in configuration.items() if name not in (*_OF_THIS_MACHINE, "fitted")}
    settings["input"] = settings["input"] | {"paths": [], "exclude": None}
    return settings


def _with_whole_paths(configuration: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The gridded files are not saved, and have to be found from any folder."""
    settings = json.loads(json.dumps(configuration))
    mean = settings["mean"]
    holders = [mean, *mean.get("covariates", ()), *settings.get("regions", {}).values()]
    for holder, key in [(settings["grid"], "bathymetry"), *((holder, "path") for holder in holders)]:
        if holder.get(key):
            holder[key] = str((folder / Path(holder[key]).expanduser()).absolute())
    return settings


def configuration_of(loaded: Loaded, sections: dict[str, Any]) -> Config:
    """`sections` change single keys of what was loaded."""
    settings = dict(loaded.settings)
    for name, given in sections.items():
        both = isinstance(given, dict) and isinstance(settings.get(name), dict)
        settings[name] = settings[name] | given if both else given
    return load_config_for(loaded.climatology, settings | {"output": "unused"})


def settings_of_fit(loaded: Loaded, config: Config) -> dict[str, Any]:
    """Those under which a loaded mapper's `fit` would fit anew."""
    settings = _portable(loaded.climatology.configuration) | {"run": config.run.model_dump()}
    del settings["output"]
    return settings


def observations_of(loaded: Loaded, config: Config) -> IngestedObservations | None:
    """In memory. None if the path holds none."""
    workspace = MemoryWorkspace(config)
    workspace.climatology = loaded.climatology
    if loaded.observations_path:
        on_disk = IngestedObservations.read(config, loaded.observations_path)
        if on_disk is None:
            raise InputError(f"{loaded.observations_path} is damaged. Load the climatology.nc beside it instead.")
        return held_in(workspace, on_disk)
    if loaded.table is None or loaded.facts is None:
        return None
    facts = loaded.facts
    held = {
        variable: [Layer(*level) if isinstance(level, list) else level for level in levels]
        for variable, levels in facts["held"].items()
    }
    observations = IngestedObservations(
        config,
        workspace,
        Path(OBSERVATIONS),
        facts["record"],
        held,
        tuple(facts["extent"]),
        facts["counts"],
        facts["sources"],
    )
    for level in observations.levels:
        keep_sample(level, loaded.table.sample(facts["channels"].index(level.name)))
    return observations


def settings_for_other_data(config: Config, mean: str | None) -> dict[str, Any]:
    """Without the cuts that chose the fit's own profiles. `mean` takes the place of mean.method."""
    settings = _with_whole_paths(config.as_dict(), config.folder)
    settings["input"] |= dict.fromkeys(("years", "times", "lat", "lon"))
    if mean or not config.mean.covariates:  # whose part of the mean is always estimated
        settings["mean"]["method"] = mean
    return settings
