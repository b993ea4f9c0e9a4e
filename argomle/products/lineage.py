"""Which products of a folder no longer follow from those that they were made from."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np

_FROM_MAPS = ("trends", "derived", "integrals", "ensemble_sample", "ensemble")
_FROM_FIT = ("maps", "validation", "floats", *_FROM_MAPS)


class Origin(NamedTuple):
    """What a product records of its making."""

    keys: dict[str, list[str]]  # by level: the fit's key, then the product's own
    days: np.ndarray


def read_origin(path: Path) -> Origin | None:
    """None if the product is absent or damaged."""
    try:
        with netCDF4.Dataset(path) as file:
            keys = json.loads(getattr(file, "argomle_keys", "{}"))
            has_axis = "time" in file.variables and "row" not in file["time"].dimensions
            days = np.ravel(file["time"][...]) if has_axis else np.empty(0)
    except (OSError, RuntimeError, ValueError):
        return None
    return Origin({level: key.removeprefix("part of ").split() for level, key in keys.items()}, np.asarray(days))


def read_config(path: Path) -> dict[str, Any]:
    """The configuration that a product records. Empty if it is absent or damaged."""
    try:
        with netCDF4.Dataset(path) as file:
            return dict(json.loads(getattr(file, "argomle_config", "{}")))
    except (OSError, RuntimeError, ValueError):
        return {}


def outdated_products(folder: Path) -> dict[str, str]:
    """Why each is out of date, by its file's name without .nc."""
    fit = read_origin(folder / "climatology.nc")
    origins = {name: read_origin(folder / f"{name}.nc") for name in _FROM_FIT}
    maps = origins["maps"]
    reasons = {}
    for name, origin in origins.items():
        if origin is None:
            continue
        if fit and not _agree(origin, fit, parts=1):
            reasons[name] = "it comes from another fit than climatology.nc"
        elif maps and name in _FROM_MAPS and "maps" not in reasons and not _follows_from_maps(name, origin, maps):
            reasons[name] = "it comes from other maps than those in maps.nc"
    return reasons


def _agree(one: Origin, other: Origin, parts: int) -> bool:
    """Whether the first parts of the keys are the same, at the levels that both have."""
    shared = one.keys.keys() & other.keys.keys()
    if parts == 1:  # an update adds the key of its observations to that of the fit
        return all(one.keys[level][0].partition("+")[0] == other.keys[level][0].partition("+")[0] for level in shared)
    return all(one.keys[level][:parts] == other.keys[level][:parts] for level in shared)


def _follows_from_maps(name: str, origin: Origin, maps: Origin) -> bool:
    if name == "ensemble_sample":  # which holds one of the times
        return _agree(origin, maps, parts=1) and bool(np.isin(origin.days, maps.days).all())
    return _agree(origin, maps, parts=2 if name in ("trends", "derived") else 1) and np.array_equal(
        origin.days, maps.days
    )
