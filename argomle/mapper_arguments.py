"""The arguments of `Mapper`'s methods, as the configuration and the stages take them."""

import datetime as dt
import json
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from argomle.argo.derived import LAYER_MEAN, definition
from argomle.arguments import as_days, as_numbers
from argomle.config import Config, load_config
from argomle.errors import InputError
from argomle.stages.predict import Points


def with_changes(config: Config, changes: dict[str, Any]) -> Config:
    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else str(value)

    return load_config(config, [f"{key}={json.dumps(value, default=plain)}" for key, value in changes.items()])


def key_for_level(level: Any, variables: list[str]) -> str:
    """Whether `level` gives pressures or layers."""
    over_layers = any((derived := definition(name)) and derived.axis == "layer" for name in variables)
    if not over_layers and isinstance(level, tuple) and len(level) == 2:
        raise InputError(
            f"level={level} looks like a layer, and {variables[0]} is mapped at pressures. "
            f"Give a list of pressures, or fit {variables[0]}{LAYER_MEAN}."
        )
    return "input.layers" if over_layers and np.ndim(level) else "input.levels"


def as_moments(times: Any) -> list[str]:
    """Text, as the configuration takes it."""
    single = isinstance(times, str | dt.date | np.datetime64 | pd.Period) or not np.iterable(times)
    return [str(getattr(time, "values", time)) for time in ([times] if single else times)]


def as_points(lat: ArrayLike, lon: ArrayLike, time: Any, pres: ArrayLike | None) -> Points:
    columns = {"lat": as_numbers(lat, "lat"), "lon": as_numbers(lon, "lon"), "time": as_days(time)}
    columns |= {} if pres is None else {"pres": as_numbers(pres, "pres")}
    try:
        flat = [np.ravel(column) for column in np.broadcast_arrays(*columns.values())]
    except ValueError:
        shapes = ", ".join(f"{name} {column.shape}" for name, column in columns.items())
        raise InputError(f"give one value, or one for each point; the shapes are {shapes}.") from None
    if not len(flat[0]):
        raise InputError("there are no points to predict at.")
    if (np.abs(flat[0]) > 90).any():
        raise InputError(f"lat holds {flat[0][np.abs(flat[0]) > 90][0]:g}, beyond 90°. Are lat and lon swapped?")
    return Points(*flat)
