"""monthly_mean.nc: the climatology's twelve months, with dates and with the maps' own names, as CDO needs them."""

import json
from pathlib import Path

import netCDF4
import numpy as np

from argomle.field import calendar
from argomle.files import atomic
from argomle.products.conventions import fill_value, time_bounds
from argomle.products.pieces import COMPRESSED
from argomle.products.provenance import COORDINATES

MONTHLY_MEAN = "monthly_mean.nc"
_ENDING = "_monthly_mean"
_YEAR = 1950
_AXES = ("pres", "layer", "lat", "lon")


def write_monthly_mean(climatology: Path) -> None:
    """Write it beside a climatology.nc, a level at a time. If that has no mean, remove what an earlier one left."""
    path = climatology.with_name(MONTHLY_MEAN)
    with netCDF4.Dataset(climatology) as source:
        names = [name for name in json.loads(source.argomle_variables) if name + _ENDING in source.variables]
        if not names:
            path.unlink(missing_ok=True)
            return
        with atomic(path) as partial, netCDF4.Dataset(partial, "w") as file:
            file.setncatts(source.__dict__ | {"title": "The mean in the middle of each month"})
            _write_axes(source, file)
            for name in names:
                _copy_months(source[name + _ENDING], file, name)


def _write_axes(source: netCDF4.Dataset, file: netCDF4.Dataset) -> None:
    days = calendar.mid_month(12 * _YEAR + np.arange(12))
    described = {"axis": "T", "bounds": "time_bnds", "comment": f"The year {_YEAR} stands for every year."}
    file.createDimension("time", None)
    file.createDimension("bnds", 2)
    file.createVariable("time", "f8", ("time",)).setncatts(COORDINATES["time"] | described)
    file["time"][:] = days
    file.createVariable("time_bnds", "f8", ("time", "bnds"))[:] = time_bounds(days)
    file.coordinates = f"time_bnds {getattr(source, 'coordinates', '')}".strip()
    for axis in _AXES:
        if axis in source.dimensions:
            file.createDimension(axis, source.dimensions[axis].size)
        for name in (axis, f"{axis}_bnds"):
            if name in source.variables:
                file.createVariable(name, source[name].dtype, source[name].dimensions).setncatts(source[name].__dict__)
                file[name][:] = source[name][:]


def _copy_months(months: netCDF4.Variable, file: netCDF4.Dataset, name: str) -> None:
    dims = ("time", *months.dimensions[1:])
    fill = fill_value(months.dtype)
    chunks = months.chunking()
    chunksizes = chunks if isinstance(chunks, list) else None
    copy = file.createVariable(name, months.dtype, dims, fill_value=fill, chunksizes=chunksizes, **COMPRESSED)
    left_out = ("_FillValue", "ancillary_variables")
    copy.setncatts({key: value for key, value in months.__dict__.items() if key not in left_out})
    for variable in (months, copy):
        variable.set_var_chunk_cache(size=2**20)
    for level in np.ndindex(months.shape[1:-2]):
        copy[:, *level] = months[:, *level]
