"""Profiles for a notebook: read and checked from any input, or simulated."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas
    import xarray


def read_profiles(
    source: Any, variables: str | Sequence[str] = "temp", levels: Any = None, **settings: Any
) -> "xarray.Dataset":
    """Read profiles, apply the quality control, and bring them to pressure levels.

    Returns a Dataset like observations.nc: `time`, `lat`, `lon`, `float_id`, `cycle`, and each variable on
    (profile, pres), sorted by latitude. Its attribute `argomle_ingest` counts what was dropped, as JSON.

    Parameters
    ----------
    source : paths or globs, a DataFrame or a Dataset
        In any form that `argomle ingest` reads.
    variables : str or strings
    levels : numbers
        In dbar. By default the data's own if they are few, and otherwise 10, 300 and 1500.
    **settings
        Other keys of the configuration's `input` section, such as `policy`, `years` or `layers`.

    Examples
    --------
    >>> import argomle
    >>> table = argomle.simulate_profiles(floats=2, years=(2016, 2016))
    >>> argomle.read_profiles(table, ["temp", "psal"], levels=[15, 250]).psal.dims
    ('profile', 'pres')
    """
    import xarray

    from argomle.cluster.backend import Serial
    from argomle.config import load_config
    from argomle.runner.session import Session
    from argomle.stages.in_memory import ingested

    config = load_config({"input": {**settings, "paths": [], "variables": variables, "levels": levels}, "output": "."})
    with ingested(Session(config, Serial()), source) as found:
        return xarray.load_dataset(found.path, decode_timedelta=False)


def simulate_profiles(
    floats: int = 30,
    years: tuple[int, int] = (2013, 2018),
    lat: tuple[float, float] = (10.0, 34.0),
    lon: tuple[float, float] = (-56.0, -28.0),
    seed: int = 0,
) -> "pandas.DataFrame":
    """Floats that drift through a simulated ocean, the one of `argomle simulate`.

    Returns a row for each sample: `float_id`, `cycle`, `time`, `lat`, `lon`, `pres` (dbar), `temp` (°C) and `psal`.

    Parameters
    ----------
    floats : int
        How many are in the water at a time. Each profiles every ten days.
    years : (first, last)
    lat, lon : (south, north) and (west, east)
        In degrees. The floats know no coasts.
    seed : int

    Examples
    --------
    >>> import argomle
    >>> argomle.simulate_profiles(floats=2, years=(2016, 2016)).columns.tolist()
    ['float_id', 'cycle', 'time', 'lat', 'lon', 'pres', 'temp', 'psal']
    """
    import pandas

    from argomle.argo.simulate import PRESSURES, Scenario, drift
    from argomle.errors import InputError
    from argomle.field.calendar import to_times

    if any(np.shape(pair) != (2,) for pair in (years, lat, lon)):
        raise InputError("years, lat and lon should each be a pair, the lower first.")
    if floats < 1:
        raise InputError(f"floats should be 1 or more, not {floats}.")
    tables = []
    for life in drift(Scenario(floats, years, lat, lon, seed)):
        cycle = np.repeat(np.arange(len(life.days)), len(PRESSURES))
        head = {"float_id": life.number, "cycle": cycle + 1, "time": to_times(life.days)[cycle].astype("M8[ns]")}
        place = {"lat": life.lat[cycle], "lon": life.lon[cycle], "pres": np.tile(PRESSURES, len(life.days))}
        tables.append(pandas.DataFrame(head | place | {"temp": life.temp.ravel(), "psal": life.psal.ravel()}))
    return pandas.concat(tables, ignore_index=True)
