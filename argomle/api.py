"""The Python interface: a whole run, or one window."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from argomle import gp
from argomle.config import Config, load_config
from argomle.errors import InputError
from argomle.field import calendar
from argomle.field.windows import Places, Window
from argomle.gp.sample import column

if TYPE_CHECKING:
    import xarray


def run(
    config: str | os.PathLike[str] | Mapping[str, Any] | Config,
    overrides: Iterable[str] = (),
    *,
    data: Any = None,
    overwrite: bool = False,
    progress: bool = False,
) -> "xarray.Dataset":
    """Do what `argomle run` does, and return the climatology, loaded into memory.

    `config` is a YAML file or a mapping, and `overrides` are `section.key=value` strings. `data`, a pandas DataFrame
    or an xarray Dataset, takes the place of `input.paths`. Under MPI every rank calls this, and gets the result.
    """
    import xarray

    from argomle.cli.reporters import reporter
    from argomle.runner.session import open_session
    from argomle.stages import commands
    from argomle.stages.merge import CLIMATOLOGY

    settings = load_config(config, [*overrides, *(["input.paths=[]"] if data is not None else [])])
    with open_session(settings, reporter() if progress else None, overwrite) as session:
        if session:
            commands.run(session, data)
    return xarray.load_dataset(settings.resolve(settings.output) / CLIMATOLOGY, decode_timedelta=False)


def fit_window(
    lat: ArrayLike,
    lon: ArrayLike,
    time: ArrayLike,
    anomalies: ArrayLike,
    centre: tuple[float, float],
    *,
    radius_km: float = 500.0,
    metric: str = "km",
    model: gp.Model | None = None,
    floats: ArrayLike | None = None,
    errors: ArrayLike | None = None,
    method: str = "bfgs",
) -> "gp.Fit":
    """Fit the anomalies within `radius_km` of `centre` (lat, lon), with calendar years as independent blocks.

    `time` holds dates, or days since 1950-01-01 UTC. Rows with a missing value are left out.
    """
    values, model = np.asarray(anomalies, dtype=float).ravel(), model or gp.Model()
    if metric not in ("km", "degrees"):
        raise InputError(f"metric should be 'km' or 'degrees', not {metric!r}.")
    lat, lon = (column(v, len(values), name).astype(float) for name, v in (("lat", lat), ("lon", lon)))
    days = _days(column(time, len(values), "time"))
    rows = np.flatnonzero(np.isfinite(lat + lon + days + values))
    places = Places(lat[rows], lon[rows])
    inside = places.select(Window(radius_km), *centre)
    if not len(inside):
        raise InputError(f"no observation lies within {radius_km:g} km of {centre}. The centre is (lat, lon).")
    rows = rows[inside]
    coordinates = np.column_stack([*places.offsets(inside, *centre, metric), days[rows]])
    blocks = calendar.year_block(days[rows]) if model.time else calendar.month_number(days[rows])
    floats = None if floats is None else column(floats, len(values), "floats")[rows]
    errors = errors if errors is None or np.ndim(errors) == 0 else column(errors, len(values), "errors")[rows]
    return gp.fit(gp.Likelihood(coordinates, values[rows], blocks, model, floats=floats, errors=errors), method=method)


def _days(time: np.ndarray) -> np.ndarray:
    if time.dtype.kind in "fiu":
        return time.astype(float)
    import pandas as pd

    try:
        return calendar.to_days(pd.to_datetime(time, utc=True, format="ISO8601").tz_convert(None))
    except (ValueError, TypeError):
        raise InputError("time should hold dates, ISO 8601 text, or days since 1950-01-01.") from None
