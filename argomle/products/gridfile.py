"""A CF product on (…, pres or layer, lat, lon), made with dask one variable and level in memory at a time."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from argomle.field.grid import Grid
from argomle.field.levels import Level, axis_of
from argomle.files import atomic, refuse_if_locked
from argomle.products.provenance import COORDINATES, check_format

if TYPE_CHECKING:
    import xarray

_AXES: dict[str, dict[str, Any]] = {
    "lat": COORDINATES["lat"] | {"axis": "Y"},
    "lon": COORDINATES["lon"] | {"axis": "X"},
    "pres": COORDINATES["pres"],
    "layer": COORDINATES["pres"] | {"long_name": "pressure at the middle of the layer"},
    "time": COORDINATES["time"] | {"axis": "T"},
    "month": {"long_name": "month of the year"},
}


class Field(NamedTuple):
    """One output of each variable. Its name is the variable's plus `suffix`."""

    suffix: str
    dtype: str
    attributes: dict[str, Any]
    leading: str | None = None  # a dimension before pres


def _vertical_axes(levels: Iterable[Sequence[Level]]) -> dict[str, Sequence[Any]]:
    return {axis: own for own in levels if (axis := axis_of(own[0]))}


def grid_dataset(
    grid: Grid,
    levels: Mapping[str, Sequence[Level]],
    leading: Mapping[str, np.ndarray],
    fields: Mapping[str, Sequence[Field]],
    load: Callable[[str, Level], Mapping[str, np.ndarray]],
    attributes: Mapping[str, Any],
) -> "xarray.Dataset":
    """A product whose values are yet to be loaded: `load(variable, level)` gives that level's arrays by suffix."""
    import dask
    import dask.array
    import xarray as xr

    vertical = {axis: np.array(own, float) for axis, own in _vertical_axes(levels.values()).items()}
    bounds = {
        name: np.clip(np.round(centres[:, None] + [-grid.step / 2, grid.step / 2], 9), -limit, limit)
        for name, centres, limit in (("lat", grid.lat, 90), ("lon", grid.lon, np.inf))
    }
    if "layer" in vertical:
        bounds["layer"], vertical["layer"] = vertical["layer"], vertical["layer"].mean(axis=1)
    axes = {**leading, **vertical, "lat": grid.lat, "lon": grid.lon}
    data = xr.Dataset(coords={name: (name, values, _AXES[name]) for name, values in axes.items()}, attrs=attributes)
    for name, edges in bounds.items():
        data[f"{name}_bnds"] = (name, "bnds"), edges
        data[name].attrs["bounds"] = f"{name}_bnds"
    for plain in data.variables.values():
        plain.encoding = {"_FillValue": None}
    for variable, own in fields.items():
        loaded, axis = [dask.delayed(load)(variable, level) for level in levels[variable]], axis_of(levels[variable][0])
        for field in own:
            lead = (field.leading,) if field.leading else ()
            shape = (*(len(axes[name]) for name in lead), *grid.shape)
            parts = [dask.array.from_delayed(s[field.suffix].astype(field.dtype), shape, field.dtype) for s in loaded]
            array = dask.array.stack(parts, axis=-3) if axis else parts[0]
            dims = (*lead, *filter(None, [axis]), "lat", "lon")
            chunks = (*[1] * (len(dims) - 2), *(min(size, 1024) for size in grid.shape))
            encoding = {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": chunks}
            data[variable + field.suffix] = xr.Variable(dims, array, field.attributes, encoding)
    data.encoding["unlimited_dims"] = set(leading)  # CDO reads a fourth dimension only if it is time or unlimited
    return data


def write_dataset(path: Path, data: "xarray.Dataset") -> None:
    import dask

    with atomic(path) as partial, dask.config.set(scheduler="synchronous"):
        data.to_netcdf(partial, engine="netcdf4")


def load_dataset(data: "xarray.Dataset") -> "xarray.Dataset":
    """In memory, as xarray would read it from its file."""
    import xarray as xr

    return xr.decode_cf(data.compute(scheduler="synchronous"), decode_timedelta=False).load()


def write_grid_file(
    path: Path,
    grid: Grid,
    levels: Sequence[Level] | None,
    leading: Mapping[str, np.ndarray],
    fields: Mapping[str, Sequence[Field]],
    load: Callable[[str, Level], Mapping[str, np.ndarray]],
    attributes: Mapping[str, Any],
) -> None:
    """Write a product whose variables all have the same levels."""
    write_dataset(path, grid_dataset(grid, dict.fromkeys(fields, levels or [None]), leading, fields, load, attributes))


def read_keys(path: Path) -> dict[str, str] | None:
    """The keys of the checkpoints from which a product was made; None if there is no readable product."""
    import netCDF4

    try:
        with netCDF4.Dataset(path) as file:
            found, keys = int(file.argomle_format), json.loads(file.argomle_keys)
    except (OSError, AttributeError, RuntimeError) as error:
        refuse_if_locked(path, error)
        return None
    check_format(path, found)
    return dict(keys)
