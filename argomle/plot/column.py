"""The figures that span the water column."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from argomle.arguments import as_numbers
from argomle.config.derive import read_line
from argomle.errors import InputError
from argomle.plot.docstrings import documented
from argomle.products.report import of_column
from argomle.products.report.choosing import choose_level, choose_time, choose_variable, missing, opened, shown
from argomle.products.report.reading import Product
from argomle.products.report.sources import Sources
from argomle.products.report.volume import Volume
from argomle.seawater.pair import Pair


@contextlib.contextmanager
def _opened(source: Any) -> Iterator[Sources]:
    """These figures need only values and axes, so a Dataset may have lost argomle's attributes."""
    if isinstance(source, xr.Dataset) and ("transport" in source or {"lat", "lon"} <= set(source.dims)):
        if "time" not in source.coords:
            raise InputError("the Dataset has no time. Give maps or derived quantities, at one time or more.")
        if not all(source.sizes.values()):
            raise InputError(f"the Dataset is empty: its sizes are {dict(source.sizes)}.")
        yield Sources(products={"derived" if "transport" in source else "maps": Product(source)})
    else:
        with opened([source]) as sources:
            yield sources


def _volumes(sources: Sources) -> dict[str, Volume]:
    """What was mapped comes first."""
    if not {"maps", "derived"} & sources.products.keys():
        raise missing(sources, "maps")
    volumes: dict[str, Volume] = {}
    for kind in ("maps", "derived"):
        for name, volume in Volume.all_in(sources.products[kind]).items() if kind in sources.products else ():
            volumes.setdefault(name, volume)
    if not volumes:
        raise InputError("this figure needs a variable on pressure levels. Map one with input.levels.")
    return volumes


def _volume(sources: Sources, variable: str | None) -> Volume:
    volumes = _volumes(sources)
    volume = volumes[choose_variable(list(volumes), variable)]
    volume.need_levels()
    return volume


def _time(volume: Volume, asked: Any) -> int:
    return volume.middle_time() if asked is None else choose_time(volume.days, asked)


def _pair(volumes: Mapping[str, Volume]) -> Pair:
    pair = Pair.among(volumes)
    if pair is None:
        raise InputError(
            f"this figure needs temperature and salinity, and was given {', '.join(volumes)}. "
            "Map both, with input.variables: [temp, psal]."
        )
    return pair


@documented
def section(source: Any, variable: str | None = None, *, lat: Any = None, lon: Any = None, time: Any = None) -> Figure:
    """Draw a vertical section, above its standard error.

    Parameters
    ----------
    source : Dataset or folder
        Maps, or what `derive` makes of them.
    variable : str
        Any that is on pressure levels, such as "psal", "sigma0" or "u". By default, the first.
    lat, lon : numbers or lists
        The corners of the line. One `lon` alone is that meridian across the grid, and one `lat` that parallel.
        By default, the meridian with the most values.
    {time}

    Examples
    --------
    {column}
    >>> figure = argomle.plot.section(maps, "psal", lon=-45)
    >>> figure.axes[0].get_title("left")
    'Section along 45°W on 2016-03-16'
    >>> figure.savefig("section.pdf")
    """
    with _opened(source) as sources:
        volume = _volume(sources, variable)
        index = _time(volume, time)
        grid = volume.product.grid
        if max(grid.shape) == 1:
            raise InputError("the grid has one cell, and a section needs more. `argomle.plot.depth_time` draws one.")
        if lat is None and lon is None:
            line = of_column.longest_meridian(volume, index)
        else:
            if (np.size(lat) > 1 and lon is None) or (np.size(lon) > 1 and lat is None):
                raise InputError("a line with corners needs both lat and lon, as lat=[-30, -10], lon=80.")
            lat = grid.lat[[0, -1]] if lat is None else as_numbers(lat, "lat")
            lon = np.linspace(grid.lon[0], grid.lon[-1], 4) if lon is None else as_numbers(lon, "lon")
            try:
                line = read_line({"lat": lat.tolist(), "lon": lon.tolist()})
            except ValueError as error:
                raise InputError(f"the section: {error}.") from None
        return shown(of_column.section(volume, line, index), "no cell along that line has a value")


@documented
def depth_time(
    source: Any,
    variable: str | None = None,
    *,
    lat: float | None = None,
    lon: float | None = None,
    anomaly: bool = False,
) -> Figure:
    """Draw one cell's column through time, above its standard error.

    Parameters
    ----------
    source : Dataset or folder
        Maps, or what `derive` makes of them.
    variable : str
        Any that is on pressure levels. By default, the first.
    lat, lon : float
        A place in the cell. By default, a cell in the middle of the mapped water.
    anomaly : bool
        Draw the departure from the mean field or, for a derived quantity, from each level's mean over the times.

    Examples
    --------
    {column}
    >>> figure = argomle.plot.depth_time(maps, "temp", lat=21, lon=-45, anomaly=True)
    """
    with _opened(source) as sources:
        volume = _volume(sources, variable)
        grid = volume.product.grid
        if lat is None and lon is None:
            row, column = of_column.central_cell(volume)
        else:
            place = [as_numbers(np.nan if value is None else value, "lat and lon") for value in (lat, lon)]
            if any(value.size != 1 or np.isnan(value).any() for value in place):
                raise InputError("give one lat and one lon, or neither.")
            rows, columns, inside = grid.locate(*place)
            if not inside:
                raise InputError(f"lat {lat}, lon {lon} is outside the grid ({grid}).")
            row = rows.item()
            column = columns.item()
        return shown(of_column.depth_time(volume, row, column, anomaly), "that cell has no value")


@documented
def ts_diagram(source: Any, observations: xr.Dataset | None = None, *, time: Any = None) -> Figure:
    """Draw Conservative Temperature against Absolute Salinity, for one map and for the floats of its season.

    Parameters
    ----------
    source : Dataset or folder
        Maps of temperature and salinity.
    observations : Dataset
        What `argomle.read_profiles` returns. A folder has its own.
    {time}

    Examples
    --------
    {column}
    >>> floats = argomle.read_profiles(table, ["temp", "psal"], levels=[10, 300, 1000])
    >>> figure = argomle.plot.ts_diagram(maps, floats)
    """
    with _opened(source) as sources:
        volumes = _volumes(sources)
        pair = _pair(volumes)
        floats = sources.products.get("observations")
        if observations is not None:
            is_dataset = isinstance(observations, xr.Dataset)
            if not is_dataset or not {"profile", "pres"} <= set(observations.dims) or not Pair.among(observations):  # type: ignore[arg-type]
                raise InputError('observations should be what `argomle.read_profiles(..., ["temp", "psal"])` returns.')
            floats = Product(observations)
        index = _time(volumes[pair.temperature], time)
        return shown(of_column.ts_diagram(volumes, pair, floats, index), "no cell has temperature and salinity")


@documented
def currents(source: Any, level: float | None = None, *, time: Any = None) -> Figure:
    """Draw geostrophic currents as arrows over dynamic height, beside the standard error of the velocity.

    Parameters
    ----------
    source : Dataset or folder
        What `derive` makes, with `dynamic_height`, `u` and `v`. Maps of temperature and salinity will do too: then
        the currents are relative to the deepest level, and have no error.
    level : float
        In dbar. By default, the shallowest.
    {time}

    Examples
    --------
    {column}
    >>> figure = argomle.plot.currents(maps, 10)
    >>> figure.savefig("currents.png", dpi=300)
    """
    with _opened(source) as sources:
        volumes = _volumes(sources)
        is_stored = {"dynamic_height", "u", "v"} <= volumes.keys()
        volume = volumes["u" if is_stored else _pair(volumes).temperature]
        levels = volume.pres.tolist()
        which = levels.index(choose_level(levels, level))
        index = _time(volume, time)
        if is_stored:
            flow = of_column.stored_flow(volumes, which, index)
        else:
            volume.need_levels()
            flow = of_column.computed_flow(volumes, _pair(volumes), which, index, None)
        why = "a velocity needs mapped cells on all four sides, down to the reference and away from the equator"
        return shown(of_column.currents(volume, flow, which, index), why)


@documented
def transport(source: Any, section: str | None = None) -> Figure:
    """Chart the transport through sections against time, with its 95% band.

    Parameters
    ----------
    source : Dataset or folder
        What `derive` makes with `derive.sections`: `transport` and `transport_error` on (section, time).
    section : str
        By default, the first six.

    Examples
    --------
    >>> import argomle, pandas, xarray
    >>> axes = {"section": ["east"], "time": pandas.to_datetime(["2016-01-15", "2016-02-15"])}
    >>> values = {"transport": (list(axes), [[20.0, 24.0]]), "transport_error": (list(axes), [[3.0, 2.0]])}
    >>> argomle.plot.transport(xarray.Dataset(values, axes)).axes[0].get_title("left")
    "east: mean 22 Sv, with each map's 95% band"
    """
    with _opened(source) as sources:
        derived = sources.products.get("derived")
        names = of_column.section_names(derived) if derived else []
        if not derived or not names:
            raise InputError("there is no transport to draw. Set derive.sections, and give what `derive` makes.")
        if section is not None and section not in names:
            raise InputError(f"there is no section {section!r}. Choose from {', '.join(names)}.")
        chosen = names[: of_column.MOST_SECTIONS] if section is None else [section]
        return shown(of_column.transports(derived, chosen), "the section has no transport at any time")
