"""The fit of a single window, from arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from argomle import gp
from argomle.arguments import as_days, as_numbers
from argomle.errors import InputError
from argomle.field import calendar
from argomle.field.windows import Places, Window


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
    """Fit the anomalies round one place by exact maximum likelihood, with calendar years as independent blocks.

    Rows in which a value is missing or masked are left out.

    Parameters
    ----------
    lat, lon : (n,) arrays
        Degrees north and east.
    time : (n,) array
        Dates, ISO 8601 text, or days since 1950-01-01 UTC. Decimal years are refused.
    anomalies : (n,) array
        The values less their mean, in any units.
    centre : (lat, lon)
    radius_km : float
        Of the window.
    metric : "km" or "degrees"
        The unit of the ranges in space. The time range is in days.
    model : gp.Model
        By default the exponential kernel with a nugget.
    floats : (n,) array
        Ids, for the noise models that follow a float. A row without one is a float of its own.
    errors : float or (n,) array
        Standard deviations, for noise "known".
    method : str
        As `optimizer.method`.

    Examples
    --------
    >>> import argomle
    >>> rows = argomle.simulate_profiles(floats=6, lat=(18, 24), lon=(-44, -38)).query("pres == 300")
    >>> fit = argomle.fit_window(rows.lat, rows.lon, rows.time, rows.temp - rows.temp.mean(), centre=(21, -41))
    >>> list(fit.parameters)
    ['phi', 'theta_lat', 'theta_lon', 'theta_t', 'sigma']
    """
    values, model = as_numbers(anomalies, "anomalies").ravel(), model or gp.Model()
    if metric not in ("km", "degrees"):
        raise InputError(f"metric should be 'km' or 'degrees', not {metric!r}.")
    if as_numbers(centre, "centre").shape != (2,) or not abs(centre[0]) <= 90 or not np.isfinite(centre[1]):
        raise InputError(f"centre should be (lat, lon) in degrees, not {centre}.")

    def column(given: Any, name: str) -> Any:
        if np.shape(given) != values.shape:
            raise InputError(
                f"`{name}` should have one entry for each of the {len(values)} values, not shape {np.shape(given)}."
            )
        return given

    lat, lon = as_numbers(column(lat, "lat"), "lat"), as_numbers(column(lon, "lon"), "lon")
    days, usable = as_days(column(time, "time")), np.isfinite(lat + lon + values)
    if errors is not None and np.ndim(errors):
        errors = as_numbers(column(errors, "errors"), "errors")
        usable &= np.isfinite(errors) | (model.noise != "known")
    if (np.abs(lat) > 90).any():
        raise InputError(f"lat holds {lat[np.abs(lat) > 90][0]:g}, beyond 90°. Mask fill values, or swap lat and lon.")
    rows = np.flatnonzero(usable & np.isfinite(days))
    places = Places(lat[rows], lon[rows])
    inside = places.select(Window(radius_km), *centre)
    if not len(inside):
        raise InputError(f"no observation lies within {radius_km:g} km of {centre}. The centre is (lat, lon).")
    rows = rows[inside]
    coordinates = np.column_stack([*places.offsets(inside, *centre, metric), days[rows]])
    blocks = calendar.year_block(days[rows]) if model.time else calendar.month_number(days[rows])
    floats = None if floats is None else np.ma.asarray(column(floats, "floats"))[rows]
    errors = errors[rows] if isinstance(errors, np.ndarray) and errors.ndim else errors
    return gp.fit(gp.Likelihood(coordinates, values[rows], blocks, model, floats=floats, errors=errors), method=method)
