"""observations.nc: the profiles at the levels, sorted by latitude so that a band of them is one slice."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import netCDF4
import numpy as np

from argomle.errors import InputError
from argomle.field.levels import Level
from argomle.products.provenance import COORDINATES, check_format

CHUNK = 32_768
_RESERVED = {"time", "lat", "lon", "pres", "month", "profile", "float_id", "float_code", "cycle", "direction"}
_KNOWN = {
    "temp": {"long_name": "sea water temperature", "units": "degree_Celsius"},
    "psal": {"long_name": "practical salinity", "units": "1"},
    "doxy": {"long_name": "dissolved oxygen"},
}
_KNOWN |= {"temperature": _KNOWN["temp"], "salinity": _KNOWN["psal"]}
# Spellings of units, as CF has them.
_UNITS = {
    r"(deg(ree)?s?[ _.]?|°|º)?c(elsius)?|its-90": "degree_Celsius",
    r"psu|pss(-?78)?|1e-3|0\.001|1": "1",
    r"(micro|[uµμ])mole?s?(/| per )kg|umol kg-1": "umol kg-1",
    r"decibars?|dbars?|db": "dbar",
    r"(deg(ree)?s?[ _.]?|°)f(ahrenheit)?": "degree_Fahrenheit",
    r"k|kelvin": "K",
}
_SYMBOL = r"[GMkmun]?(m|g|s|J|W|K|Pa|mol|l|L|S)(\^?-?\d)?"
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


def cf_units(units: str) -> str | None:
    """Units as CF spells them, or None where they are not known to be valid."""
    for pattern, name in _UNITS.items():
        if re.fullmatch(pattern, units.strip().lower()):
            return name
    return units if re.fullmatch(rf"{_SYMBOL}([ ./]{_SYMBOL})*", units) else None


def describe(variable: str, units: str) -> dict[str, str]:
    """A variable's attributes, from its name and the units that the input gave."""
    attributes = {"long_name": variable, **_KNOWN.get(variable, {})}
    if units:
        attributes.pop("units", None)
        attributes |= {"units": known} if (known := cf_units(units)) else {"source_units": units}
    return attributes


def write_observations(
    path: Path,
    attributes: Mapping[str, Any],
    coordinates: Iterable[tuple[str, np.ndarray]],
    levels: list[float] | None,
    variables: Mapping[str, Mapping[str, str]],
    blocks: Iterable[tuple[str, int, np.ndarray]],
) -> None:
    """`blocks` gives a variable, the index of a first level, and (level, profile) values from there on."""
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(dict(attributes))
        for name, values in coordinates:
            if "profile" not in file.dimensions:
                file.createDimension("profile", len(values))
                chunk = min(CHUNK, len(values))
            _write_coordinate(file, name, values, chunk)
        if levels is not None:
            file.createDimension("pres", len(levels))
            pres = file.createVariable("pres", "f8", ("pres",))
            pres.setncatts(_COORDINATES["pres"])
            pres[:] = levels
        dims = ("profile",) if levels is None else ("profile", "pres")
        for name, described in variables.items():
            chunks = (chunk, 1)[: len(dims)]
            stored = file.createVariable(stored_name(name), "f8", dims, fill_value=np.nan, chunksizes=chunks)
            stored.setncatts({**described, "coordinates": "time lat lon"})
            stored.set_var_chunk_cache(2**20)
        for name, first, block in blocks:
            for level, values in enumerate(block, first):
                file[stored_name(name)][(slice(None), level)[: len(dims)]] = values


def _write_coordinate(file: netCDF4.Dataset, name: str, values: np.ndarray, chunk: int) -> None:
    if values.dtype.kind == "S":  # characters: far smaller and quicker than NetCDF-4 strings
        length = file.createDimension(f"{name}_length", values.dtype.itemsize)
        stored = file.createVariable(name, "S1", ("profile", length.name), zlib=True, complevel=1)
        stored[:] = values.view("S1").reshape(len(values), -1)
        stored.setncattr("_Encoding", "utf-8")
    else:
        stored = file.createVariable(name, values.dtype, ("profile",), chunksizes=(chunk,))
        stored[:] = values
    stored.setncatts(_COORDINATES[name])


class Observations:
    """Reads observations.nc a variable, a level and a band of rows at a time."""

    def __init__(self, path: Path | str) -> None:
        mend = "Run `argomle ingest` to write it."
        try:
            self._file = file = netCDF4.Dataset(path)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. {mend}") from None
        try:
            file.set_auto_maskandscale(False)
            check_format(Path(path), int(file.getncattr("argomle_format")))
            self.levels: list[float] | None = file["pres"][:].tolist() if "pres" in file.variables else None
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
        """`long_name`, and `units` where they are known."""
        stored = self._file[stored_name(variable)]
        return {key: stored.getncattr(key) for key in stored.ncattrs() if key not in ("_FillValue", "coordinates")}

    def levels_of(self, variable: str) -> list[Level]:
        return [None] if self.levels is None else list(self.levels)

    def coordinate(self, name: str, rows: slice = slice(None)) -> np.ndarray:
        return self._file[name][rows]

    def values(self, variable: str, level: float | None, rows: slice = slice(None)) -> np.ndarray:
        stored = self._file[stored_name(variable)]
        if self.levels is None:
            return stored[rows]
        if level is None or level not in self.levels:
            raise InputError(f"the observations have no level {level}; they have {self.levels}. Check input.levels.")
        return stored[rows, self.levels.index(level)]
