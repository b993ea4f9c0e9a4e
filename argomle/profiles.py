"""Profiles for a notebook: read and checked from any input, or simulated."""

from collections.abc import Mapping, Sequence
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
    *,
    layered: bool = False,
    salinity_drift: Mapping[int, float | Mapping[str, float]] | None = None,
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
    layered : bool
        Give the ocean a mixed layer, water masses, and density surfaces that heave. Otherwise temperature and salinity
        only fade with depth. The tracks, and the temperature at 10 dbar, are the same either way.
    salinity_drift : {float_id: change in a year}
        Floats whose salinity goes wrong. In place of the number, give any of `per_year`, `offset` and `from_cycle`,
        as `{9000001: {"offset": 0.05, "from_cycle": 20}}`. Floats count from 9000000.

    Examples
    --------
    >>> import argomle
    >>> argomle.simulate_profiles(floats=2, years=(2016, 2016)).columns.tolist()
    ['float_id', 'cycle', 'time', 'lat', 'lon', 'pres', 'temp', 'psal']
    """
    import pandas

    from argomle.argo.simulate import PRESSURES, SalinityDrift, Scenario, drift
    from argomle.errors import InputError
    from argomle.field.calendar import to_times

    if any(np.shape(pair) != (2,) for pair in (years, lat, lon)):
        raise InputError("years, lat and lon should each be a pair, the lower first.")
    if floats < 1:
        raise InputError(f"floats should be 1 or more, not {floats}.")
    drifts = []
    for float_id, given in (salinity_drift or {}).items():
        try:
            fault = SalinityDrift(float_id, **(given if isinstance(given, Mapping) else {"per_year": given}))  # type: ignore[arg-type]
            drifts.append(
                SalinityDrift(int(float_id), float(fault.per_year), float(fault.offset), int(fault.from_cycle))
            )
        except (TypeError, ValueError):
            raise InputError(
                f"salinity_drift of {float_id!r} is {given!r}. Give a float's number, and its change in a year or any "
                "of per_year, offset and from_cycle."
            ) from None
    tables = []
    for life in drift(Scenario(floats, years, lat, lon, seed, layered, tuple(drifts))):
        cycle = np.repeat(np.arange(len(life.days)), len(PRESSURES))
        head = {"float_id": life.number, "cycle": cycle + 1, "time": to_times(life.days)[cycle].astype("M8[ns]")}
        place = {"lat": life.lat[cycle], "lon": life.lon[cycle], "pres": np.tile(PRESSURES, len(life.days))}
        tables.append(pandas.DataFrame(head | place | {"temp": life.temp.ravel(), "psal": life.psal.ravel()}))
    return pandas.concat(tables, ignore_index=True)
