"""Reading a climatology, whichever estimator made it."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from argomle.errors import InputError
from argomle.field.grid import Grid
from argomle.field.levels import Layer, Level, axis_of
from argomle.files import refuse_if_locked
from argomle.model.channel import Channel
from argomle.model.fitted import MODEL_FACTS
from argomle.products.observations import stored_name
from argomle.products.provenance import check_format

if TYPE_CHECKING:
    import xarray

OF_LOG = "_of_log"  # ends the names of a logarithm's means, which stand beside those in the variable's units
CLIMATOLOGY = "climatology.nc"
USE = "argomle_use"  # a global attribute of a copy that was made under `fitted`: the configuration of that run
SPANS = "argomle_spans"  # a global attribute: by variable, as JSON, the first and last day of the data that were fitted


def climatology_at(path: Path) -> Path:
    """An output folder stands for its climatology."""
    return path / CLIMATOLOGY if path.is_dir() else path


@contextlib.contextmanager
def open_climatology(path: Path) -> Iterator["StoredClimatology"]:
    """Its fields are read when they are asked for."""
    import xarray

    path = climatology_at(path)
    if not path.exists():
        raise InputError(f"{path}: no such file. Give the climatology.nc of a finished run.")
    try:
        dataset = xarray.open_dataset(path, engine="netcdf4", decode_timedelta=False, cache=False)
    except (OSError, ValueError) as error:
        refuse_if_locked(path, error)
        raise InputError(
            f"{path} is not a climatology of argomle: it is not NetCDF, or is cut short. "
            "Give the climatology.nc of a run."
        ) from None
    with dataset:
        yield StoredClimatology(dataset)


class StoredClimatology:
    """Anything that is not a finished climatology of argomle gets an InputError."""

    def __init__(self, dataset: "xarray.Dataset", name: str = "the dataset") -> None:
        self.dataset = dataset
        self.name = dataset.encoding.get("source", name)
        attributes = dataset.attrs
        is_model = MODEL_FACTS in attributes or "argomle_screen" in attributes
        if not is_model or "argomle_config" not in attributes:
            raise InputError(f"{self.name} is not a climatology of argomle. Give the climatology.nc of a run.")
        check_format(self.name, int(attributes["argomle_format"]))
        if any(key.startswith("part of") for key in json.loads(attributes.get("argomle_keys", "{}")).values()):
            raise InputError(f"{self.name} was merged from an unfinished fit. Finish it with `argomle run`.")
        self.configuration: dict[str, Any] = json.loads(attributes["argomle_config"])
        self.use: dict[str, Any] = json.loads(attributes.get(USE, "{}"))
        self.spans: dict[str, list[float]] = json.loads(attributes.get(SPANS, "{}"))
        self._facts: dict[str, dict[str, Any]] = json.loads(attributes.get(MODEL_FACTS, "{}"))

    def facts(self, channel: Channel) -> dict[str, Any]:
        """What its model has that is not on the grid. Earlier releases stored none."""
        return self._facts.get(channel.name, {})

    def grid(self, step: float) -> Grid:
        """Its own, or the part that has been cut out of it."""
        if not all(name in self.dataset.dims for name in ("lat", "lon")):
            raise InputError(f"{self.name} lacks the dimension lat or lon. Keep both when you cut a part out of it.")
        lat = self.dataset["lat"].to_numpy()
        lon = self.dataset["lon"].to_numpy()
        south, west = (round(float(centres[0]) - step / 2, 9) for centres in (lat, lon))
        grid = Grid(south, west, step, len(lat), len(lon))
        if not (np.allclose(grid.lat, lat) and np.allclose(grid.lon, lon)):
            raise InputError(
                f"{self.name}: its cells are not every {step:g}°, as those of its run were. Use the original."
            )
        return grid

    def _levels(self, axis: str | None) -> list[Level]:
        if axis == "layer":
            return [Layer(*bounds) for bounds in self.dataset["layer_bnds"].to_numpy().tolist()]
        return self.dataset["pres"].to_numpy().tolist() if axis else [None]

    def _source_as_released(self, variable: str) -> dict[str, Any]:
        """The mean has the variable's units."""
        mean = self.dataset.get(f"{stored_name(variable)}_mean")
        attributes = {} if mean is None else mean.attrs
        return {"long_name": variable} | ({"units": attributes["units"]} if "units" in attributes else {})

    def channels(self, wanted: Sequence[Channel] | None = None) -> list[Channel]:
        """All that it holds, or those that are `wanted`; with their variables' attributes."""
        held = []
        for variable in self.configuration["input"]["variables"]:
            names = [stored_name(variable) + suffix for suffix in ("_status", "_borrowed")]
            if fields := [self.dataset[name] for name in names if name in self.dataset]:
                axis = next((axis for axis in ("pres", "layer") if axis in fields[0].dims), None)
                for level in self._levels(axis):
                    source = self.facts(Channel(variable, level)).get("source")
                    held.append(Channel(variable, level, source or self._source_as_released(variable)))
        for channel in wanted or ():
            if channel not in held:
                labels = ", ".join(other.label for other in held[:6])
                raise InputError(f"{self.name} has no {channel.label}. Choose from what it has ({labels}).")
        return held if wanted is None else [held[held.index(channel)] for channel in wanted]

    def field(self, channel: Channel, suffix: str, own_units: bool = False) -> np.ndarray:
        """(…, lat, lon), at the channel's level, and on the scale on which it was fitted unless in its `own_units`."""
        name = channel.prefix + suffix
        if not own_units and name + OF_LOG in self.dataset:
            name += OF_LOG
        if name not in self.dataset:
            raise InputError(f"{self.name} lacks {name}. Use the file as argomle wrote it.")
        field = self.dataset[name]
        if axis := axis_of(channel.level):
            field = field.isel({axis: self._levels(axis).index(channel.level)})
        return field.transpose(..., "lat", "lon").to_numpy()
