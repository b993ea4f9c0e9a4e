"""Writing a CF product on (…, pres, lat, lon) with xarray and dask, one variable and level in memory at a time."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from argomle.field.grid import Grid
from argomle.files import atomic
from argomle.products.provenance import COORDINATES, check_format

_AXES: dict[str, dict[str, Any]] = {
    "lat": COORDINATES["lat"] | {"axis": "Y"},
    "lon": COORDINATES["lon"] | {"axis": "X"},
    "pres": COORDINATES["pres"],
    "time": COORDINATES["time"] | {"axis": "T"},
    "month": {"long_name": "month of the year"},
}
_PLAIN = {"_FillValue": None}


class Field(NamedTuple):
    """One output of each variable. Its name is the variable's plus `suffix`."""

    suffix: str
    dtype: str
    attributes: dict[str, Any]
    leading: str | None = None  # a dimension before pres


def write_grid_file(
    path: Path,
    grid: Grid,
    levels: Sequence[float] | None,
    leading: Mapping[str, np.ndarray],
    fields: Mapping[str, Sequence[Field]],
    load: Callable[[str, float | None], Mapping[str, np.ndarray]],
    attributes: Mapping[str, Any],
) -> None:
    """`load(variable, level)` gives that slab's arrays by suffix."""
    import dask
    import dask.array
    import xarray as xr

    axes = {
        **leading,
        **({} if levels is None else {"pres": np.array(levels, float)}),
        "lat": grid.lat,
        "lon": grid.lon,
    }
    data = xr.Dataset(coords={name: (name, values, _AXES[name]) for name, values in axes.items()}, attrs=attributes)
    encoding: dict[str, dict[str, Any]] = {name: dict(_PLAIN) for name in (*axes, "lat_bnds", "lon_bnds")}
    for name, limit in (("lat", 90), ("lon", np.inf)):
        edges = np.round(axes[name][:, None] + [-grid.step / 2, grid.step / 2], 9)
        data[f"{name}_bnds"] = (name, "bnds"), np.clip(edges, -limit, limit)
        data[name].attrs["bounds"] = f"{name}_bnds"
    for variable, own in fields.items():
        slabs = [dask.delayed(load)(variable, level) for level in ([None] if levels is None else levels)]
        for field in own:
            lead = (field.leading,) if field.leading else ()
            shape = (*(len(axes[name]) for name in lead), *grid.shape)
            parts = [dask.array.from_delayed(s[field.suffix].astype(field.dtype), shape, field.dtype) for s in slabs]
            array = parts[0] if levels is None else dask.array.stack(parts, axis=-3)
            dims = (*lead, *(() if levels is None else ("pres",)), "lat", "lon")
            data[variable + field.suffix] = dims, array, field.attributes
            chunks = (*[1] * (len(dims) - 2), *(min(size, 1024) for size in grid.shape))
            encoding[variable + field.suffix] = {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": chunks}
    with atomic(path) as partial, dask.config.set(scheduler="synchronous"):
        # CDO reads a fourth dimension only if it is time or unlimited.
        data.to_netcdf(partial, engine="netcdf4", encoding=encoding, unlimited_dims=list(leading))


def read_keys(path: Path) -> dict[str, str] | None:
    """The keys of the checkpoints from which a product was made, by slab; None if there is no readable product."""
    import netCDF4

    try:
        with netCDF4.Dataset(path) as file:
            found, keys = int(file.argomle_format), json.loads(file.argomle_keys)
    except (OSError, AttributeError, RuntimeError):
        return None
    check_format(path, found)
    return dict(keys)
