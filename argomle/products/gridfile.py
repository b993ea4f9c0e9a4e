"""A CF product on (…, pres or layer, lat, lon), made one variable and level at a time."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from argomle.field.grid import Grid
from argomle.field.levels import Level, axis_of
from argomle.files import atomic, refuse_if_locked
from argomle.products.pieces import COMPRESSED, Piece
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


def _coordinates(
    grid: Grid, levels: Mapping[str, Sequence[Level]], leading: Mapping[str, np.ndarray]
) -> dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]:
    """The axes and their bounds, each with its dimensions and attributes."""
    vertical = {axis: np.array(own, float) for axis, own in _vertical_axes(levels.values()).items()}
    bounds = {
        name: np.clip(np.round(centres[:, None] + [-grid.step / 2, grid.step / 2], 9), -limit, limit)
        for name, centres, limit in (("lat", grid.lat, 90), ("lon", grid.lon, np.inf))
    }
    if "layer" in vertical:
        bounds["layer"], vertical["layer"] = vertical["layer"], vertical["layer"].mean(axis=1)
    return {
        name: ((name,), values, _AXES[name] | ({"bounds": f"{name}_bnds"} if name in bounds else {}))
        for name, values in {**leading, **vertical, "lat": grid.lat, "lon": grid.lon}.items()
    } | {f"{name}_bnds": ((name, "bnds"), edges, {}) for name, edges in bounds.items()}


def _layout(grid: Grid, field: Field, level: Level) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """A field's dimensions, and the shape of its chunks."""
    dims = (*filter(None, [field.leading, axis_of(level)]), "lat", "lon")
    return dims, (*[1] * (len(dims) - 2), *(min(size, 1024) for size in grid.shape))


def grid_dataset(
    grid: Grid,
    levels: Mapping[str, Sequence[Level]],
    leading: Mapping[str, np.ndarray],
    fields: Mapping[str, Sequence[Field]],
    load: Callable[[str, Level], Mapping[str, np.ndarray]],
    attributes: Mapping[str, Any],
) -> "xarray.Dataset":
    """A product in memory. `load(variable, level)` gives that level's arrays by suffix."""
    import xarray as xr

    coordinates = _coordinates(grid, levels, leading)
    data = xr.Dataset(coords={name: own for name, own in coordinates.items() if own[0] == (name,)}, attrs=attributes)
    data.update({name: own for name, own in coordinates.items() if name not in data.coords})
    for plain in data.variables.values():
        plain.encoding = {"_FillValue": None}
    for variable, own in fields.items():
        loaded = [
            list(level_pieces(grid, variable, own, level, 0, load(variable, level))) for level in levels[variable]
        ]
        for field, pieces in zip(own, zip(*loaded, strict=True), strict=True):
            dims, chunk = _layout(grid, field, levels[variable][0])
            values = np.concatenate([piece.values for piece in pieces], axis=max(len(dims) - 3, 0))
            data[variable + field.suffix] = xr.Variable(
                dims, values, field.attributes, COMPRESSED | {"chunksizes": chunk}
            )
    data.encoding["unlimited_dims"] = set(leading)
    return data


def create_grid_file(
    path: Path,
    grid: Grid,
    levels: Mapping[str, Sequence[Level]],
    leading: Mapping[str, np.ndarray],
    fields: Mapping[str, Sequence[Field]],
    attributes: Mapping[str, Any],
) -> None:
    """The same product as a file, whose fields are yet to be filled with `level_pieces`."""
    import netCDF4

    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(dict(attributes))
        for name, (dims, values, described) in _coordinates(grid, levels, leading).items():
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in file.dimensions:  # CDO reads a fourth dimension only if it is time or unlimited
                    file.createDimension(dim, None if dim in leading else size)
            file.createVariable(name, values.dtype, dims).setncatts(described)
            file[name][:] = values
        for variable, own in fields.items():
            for field in own:
                dims, chunk = _layout(grid, field, levels[variable][0])
                fill = np.nan if field.dtype[0] == "f" else None
                file.createVariable(
                    variable + field.suffix, field.dtype, dims, fill_value=fill, chunksizes=chunk, **COMPRESSED
                ).setncatts(field.attributes)


def level_pieces(
    grid: Grid, variable: str, fields: Sequence[Field], level: Level, number: int, arrays: Mapping[str, np.ndarray]
) -> Iterator[Piece]:
    """Of the level that is the variable's `number`th, from its `arrays` by suffix."""
    for field in fields:
        values, (dims, chunk) = arrays[field.suffix].astype(field.dtype), _layout(grid, field, level)
        start = tuple(number if dim == axis_of(level) else 0 for dim in dims)
        yield Piece(variable + field.suffix, start, values[..., None, :, :] if axis_of(level) else values, chunk)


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
