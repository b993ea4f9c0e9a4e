"""observations.nc: the profiles at the levels, sorted by latitude so that a band of them is one slice."""

import bisect
import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import netCDF4
import numpy as np

from argomle.argo.units import cf_units, convertible
from argomle.errors import InputError
from argomle.field.levels import Layer, Level, axis_of, describe_level
from argomle.products.provenance import COORDINATES, check_format

CHUNK = 32_768
_RESERVED = {"time", "lat", "lon", "pres", "month", "profile", "float_id", "float_code", "cycle", "direction"}
_KNOWN = {
    "temp": {"long_name": "sea water temperature", "units": "degree_Celsius"},
    "psal": {"long_name": "practical salinity", "units": "1"},
    "doxy": {"long_name": "dissolved oxygen"},
}
_KNOWN |= {"temperature": _KNOWN["temp"], "salinity": _KNOWN["psal"]}
_STANDARD_NAMES = {
    "sea water temperature": "sea_water_temperature",
    "practical salinity": "sea_water_practical_salinity",
}
_COORDINATES: dict[str, dict[str, str]] = {
    **COORDINATES,
    "float_id": {"long_name": "float identifier", "comment": "-1 or empty where the input has none"},
    "float_code": {"long_name": "a number for each float identifier", "comment": "-1 where the input has none"},
    "cycle": {"long_name": "cycle number", "comment": "-1 where the input has none"},
    "direction": {"long_name": "profile direction", "comment": "A ascending, D descending, empty where unknown"},
}


def stored_name(variable: str) -> str:
    """The name that a variable has in NetCDF files: its own in lower case, wherever that is allowed and free."""
    name = variable.strip().lower()
    if re.fullmatch(r"[a-z][a-z0-9_]{0,99}", name):
        return f"{name}_value" if re.sub("(_value)*$", "", name) in _RESERVED else name
    words = "_".join(re.findall(r"[a-z0-9]+", name))[:60]
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:6]
    return "_".join(filter(None, ("" if words[:1].isalpha() else "v", words, digest)))


def describe(variable: str, units: str) -> dict[str, str]:
    """A variable's attributes, from its name and the units that the input gave."""
    attributes = {"long_name": variable, **_KNOWN.get(variable, {})}
    if "units" in attributes and convertible(units or attributes["units"], attributes["units"]):
        attributes["standard_name"] = _STANDARD_NAMES[attributes["long_name"]]
    if units:
        attributes.pop("units", None)
        attributes |= {"units": known} if (known := cf_units(units)) else {"source_units": units}
    return attributes


def write_observations(
    path: Path,
    attributes: Mapping[str, Any],
    coordinates: Iterable[tuple[str, np.ndarray]],
    levels: Mapping[str, list[Level]],
    variables: Mapping[str, Mapping[str, str]],
    blocks: Iterable[tuple[str, int, np.ndarray]],
) -> None:
    """`levels` are each variable's own. `blocks` gives a variable, the index of a first level, and
    (level, profile) values from there on.
    """
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(dict(attributes))
        for name, values in coordinates:
            if "profile" not in file.dimensions:
                file.createDimension("profile", len(values))
                chunk = min(CHUNK, len(values)) or 1
            _write_coordinate(file, name, values, chunk)
        dims = {name: ("profile", *_write_axis(file, own)) for name, own in levels.items()}
        for name, described in variables.items():
            chunks = (chunk, 1)[: len(dims[name])]
            stored = file.createVariable(stored_name(name), "f8", dims[name], fill_value=np.nan, chunksizes=chunks)
            stored.setncatts({**described, "coordinates": "time lat lon"})
            stored.set_var_chunk_cache(2**20)
        for name, first, block in blocks:
            for level, values in enumerate(block, first):
                file[stored_name(name)][(slice(None), level)[: len(dims[name])]] = values


def _write_axis(file: netCDF4.Dataset, levels: list[Level]) -> tuple[str, ...]:
    """The dimension of these levels, if they have one. A layer is known by its middle, and has bounds."""
    axis = axis_of(levels[0])
    if axis and axis not in file.dimensions:
        file.createDimension(axis, len(levels))
        pressures = np.array(levels, float).reshape(len(levels), -1)
        stored = file.createVariable(axis, "f8", (axis,))
        stored.setncatts(_COORDINATES["pres"])
        stored[:] = pressures.mean(axis=1)
        if axis == "layer":
            stored.setncatts({"long_name": "pressure at the middle of the layer", "bounds": "layer_bnds"})
            file.createDimension("bnds", 2)
            file.createVariable("layer_bnds", "f8", (axis, "bnds"))[:] = pressures
    return (axis,) if axis else ()


def _write_coordinate(file: netCDF4.Dataset, name: str, values: np.ndarray, chunk: int) -> None:
    if values.dtype.kind == "S":  # characters: far smaller and quicker than NetCDF-4 strings
        length = file.createDimension(f"{name}_length", values.dtype.itemsize)
        stored = file.createVariable(name, "S1", ("profile", length.name), zlib=True, complevel=1)
        stored[:] = values.view("S1").reshape(len(values), values.dtype.itemsize)
        stored.setncattr("_Encoding", "utf-8")
    else:
        stored = file.createVariable(name, values.dtype, ("profile",), chunksizes=(chunk,))
        stored[:] = values
    stored.setncatts(_COORDINATES[name])


class Observations:
    """Reads observations.nc a variable, a level and a band of rows at a time."""

    def __init__(self, path: Path | str) -> None:
        mend = "Run `argomle ingest` to write it."
        self._uncached: set[str] = set()
        try:
            self._file = file = netCDF4.Dataset(path)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. {mend}") from None
        try:
            file.set_auto_maskandscale(False)
            check_format(Path(path), int(file.getncattr("argomle_format")))
            self.levels: list[float] | None = file["pres"][:].tolist() if "pres" in file.variables else None
            layers = file["layer_bnds"][:].tolist() if "layer" in file.dimensions else None
            self.layers: list[Layer] | None = layers and [Layer(*pair) for pair in layers]
            self.variables: list[str] = json.loads(file.getncattr("argomle_variables"))
            self.extent: tuple[float, ...] = tuple(file.getncattr("argomle_extent").tolist())
            self.counts: dict[str, Any] = json.loads(file.getncattr("argomle_ingest"))
        except (AttributeError, LookupError, ValueError) as error:
            file.close()
            if isinstance(error, InputError):
                raise
            raise InputError(f"{path} is not a file of observations from argomle. {mend}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __len__(self) -> int:
        return len(self._file.dimensions["profile"])

    def close(self) -> None:
        self._file.close()

    def attributes(self, variable: str) -> dict[str, Any]:
        """`long_name`, and `units` and `standard_name` where they are known."""
        stored = self._file[stored_name(variable)]
        return {key: stored.getncattr(key) for key in stored.ncattrs() if key not in ("_FillValue", "coordinates")}

    def levels_of(self, variable: str) -> list[Level]:
        """A variable's own pressures or layers, or `[None]` if it has one value in each profile."""
        axis = self._file[stored_name(variable)].dimensions[-1]
        return list((self.levels if axis == "pres" else self.layers if axis == "layer" else None) or [None])

    def coordinate(self, name: str, rows: slice = slice(None)) -> np.ndarray:
        return self._file[name][rows]

    def band(self, south: float, north: float) -> slice:
        """The rows from the latitude `south` up to `north`, found without reading them all."""
        lat = self._file["lat"]
        return slice(*(bisect.bisect_left(range(len(self)), edge, key=lat.__getitem__) for edge in (south, north)))

    def values(self, variable: str, level: Level, rows: slice = slice(None)) -> np.ndarray:
        """At one of `levels_of(variable)`; NaN where a profile has no value."""
        stored, levels = self._file[stored_name(variable)], self.levels_of(variable)
        if variable not in self._uncached:  # each chunk is read once, so the library's cache would only copy it
            stored.set_var_chunk_cache(0)
            self._uncached.add(variable)
        if levels == [None]:
            return stored[rows]
        if level not in levels:
            raise InputError(
                f"the observations have no {describe_level(variable, level)}; they have "
                f"{', '.join(describe_level(variable, own) for own in levels[:10])}. Check input.levels and layers."
            )
        return stored[rows, levels.index(level)]
