"""A CF product on (…, pres or layer, lat, lon), made one variable and level at a time."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from argomle.field.grid import Grid
from argomle.field.levels import Level, axis_of
from argomle.files import atomic, refuse_if_locked
from argomle.products import conventions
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


class Extra(NamedTuple):
    """An output of the whole product and not of one variable, as provisional(time) or stabilised(time, lat, lon).

    Its dimensions are any of the product's. Values that are not known beforehand go into the file by `extra_piece`.
    """

    name: str
    dims: tuple[str, ...]
    dtype: str
    attributes: dict[str, Any]
    values: np.ndarray | None = None


class _Axis(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray
    attributes: dict[str, Any]


# xarray is told to take these for coordinates, so that arithmetic on a whole Dataset leaves them alone.
BOUNDS_AS_COORDINATES = ("time_bnds", "pres_bnds")


def _vertical_axes(levels: Iterable[Sequence[Level]]) -> dict[str, Sequence[Any]]:
    return {axis: vertical for vertical in levels if (axis := axis_of(vertical[0]))}


def _coordinates(
    grid: Grid, levels: Mapping[str, Sequence[Level]], leading: Mapping[str, np.ndarray]
) -> dict[str, _Axis]:
    """The axes, and then their bounds."""
    vertical = {axis: np.array(values, float) for axis, values in _vertical_axes(levels.values()).items()}
    bounds = {
        name: np.clip(np.round(centres[:, None] + [-grid.step / 2, grid.step / 2], 9), -limit, limit)
        for name, centres, limit in (("lat", grid.lat, 90), ("lon", grid.lon, np.inf))
    }
    if "layer" in vertical:
        bounds["layer"] = vertical["layer"]
        vertical["layer"] = vertical["layer"].mean(axis=1)
    if "pres" in vertical:
        bounds["pres"] = conventions.pressure_bounds(vertical["pres"])
    if "time" in leading:
        bounds["time"] = conventions.time_bounds(leading["time"])
    axes = {
        name: _Axis((name,), values, _AXES[name] | ({"bounds": f"{name}_bnds"} if name in bounds else {}))
        for name, values in {**leading, **vertical, "lat": grid.lat, "lon": grid.lon}.items()
    }
    return axes | {f"{name}_bnds": _Axis((name, "bnds"), edges, {}) for name, edges in bounds.items()}


def _dims(field: Field, level: Level) -> tuple[str, ...]:
    return (*filter(None, [field.leading, axis_of(level)]), "lat", "lon")


def _chunk(grid: Grid, dims: Sequence[str]) -> tuple[int, ...]:
    """One map, or one square of a very large one."""
    sizes = dict(zip(("lat", "lon"), grid.shape, strict=True))
    return tuple(min(sizes.get(dim, 1), 1024) for dim in dims)


def grid_dataset(
    grid: Grid,
    levels: Mapping[str, Sequence[Level]],
    leading: Mapping[str, np.ndarray],
    fields: Mapping[str, Sequence[Field]],
    load: Callable[[str, Level], Mapping[str, np.ndarray]],
    attributes: Mapping[str, Any],
    extras: Sequence[Extra] = (),
) -> "xarray.Dataset":
    """A product in memory. `load(variable, level)` gives that level's arrays by suffix. `extras` have their values."""
    import xarray as xr

    data = xr.Dataset(attrs=attributes)
    for name, axis in _coordinates(grid, levels, leading).items():
        data[name] = tuple(axis)
    data = data.set_coords([name for name in BOUNDS_AS_COORDINATES if name in data])

    def add(name: str, dims: tuple[str, ...], values: np.ndarray, described: dict[str, Any]) -> None:
        data[name] = xr.Variable(dims, values, described, COMPRESSED | {"chunksizes": _chunk(grid, dims)})

    for variable, outputs in fields.items():
        loaded = [
            list(level_pieces(grid, variable, outputs, level, 0, load(variable, level))) for level in levels[variable]
        ]
        for field, pieces in zip(outputs, zip(*loaded, strict=True), strict=True):
            dims = _dims(field, levels[variable][0])
            values = np.concatenate([piece.values for piece in pieces], axis=max(len(dims) - 3, 0))
            add(variable + field.suffix, dims, values, field.attributes)
    for extra in extras:
        add(extra.name, extra.dims, np.asarray(extra.values, extra.dtype), extra.attributes)
    data.encoding["unlimited_dims"] = set(leading)
    return conventions.with_conventions(data)


def create_grid_file(
    path: Path,
    grid: Grid,
    levels: Mapping[str, Sequence[Level]],
    leading: Mapping[str, np.ndarray],
    fields: Mapping[str, Sequence[Field]],
    attributes: Mapping[str, Any],
    extras: Sequence[Extra] = (),
) -> None:
    """The same product as a file, whose fields are yet to be filled with `level_pieces`."""
    import netCDF4

    outputs = [
        Extra(variable + field.suffix, _dims(field, levels[variable][0]), field.dtype, field.attributes)
        for variable in fields
        for field in fields[variable]
    ]
    outputs += extras
    linked = conventions.linked_to_errors({output.name: output.attributes for output in outputs})
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(dict(attributes))
        for name, axis in _coordinates(grid, levels, leading).items():
            for dim, size in zip(axis.dims, axis.values.shape, strict=True):
                if dim not in file.dimensions:  # CDO reads a fourth dimension only if it is time or unlimited
                    file.createDimension(dim, None if dim in leading else size)
            file.createVariable(name, axis.values.dtype, axis.dims).setncatts(axis.attributes)
            file[name][:] = axis.values
        name_bounds_as_coordinates(file)
        for output in outputs:
            storage: dict[str, Any] = COMPRESSED | {"chunksizes": _chunk(grid, output.dims)}
            fill = conventions.fill_value(output.dtype)
            stored = file.createVariable(output.name, output.dtype, output.dims, fill_value=fill, **storage)
            stored.setncatts(linked[output.name])
            if output.values is not None:
                stored[:] = extra_piece(grid, output, output.values).stored()


def name_bounds_as_coordinates(file: Any) -> None:
    """In a file that netCDF4 has open."""
    if names := [name for name in BOUNDS_AS_COORDINATES if name in file.variables]:
        file.coordinates = " ".join(names)


def level_pieces(
    grid: Grid,
    variable: str,
    fields: Sequence[Field],
    level: Level,
    number: int,
    arrays: Mapping[str, np.ndarray],
    first: int = 0,
) -> Iterator[Piece]:
    """Of the level that is the variable's `number`th, from its `arrays` by suffix.

    They may begin at the index `first` of their leading dimension. The fields that have none go with index 0.
    """
    for field in fields:
        if first and not field.leading:
            continue
        dims = _dims(field, level)
        values = arrays[field.suffix].astype(field.dtype)
        if axis_of(level):
            values = values[..., None, :, :]
        start = tuple({axis_of(level): number, field.leading: first}.get(dim, 0) for dim in dims)
        yield Piece(variable + field.suffix, start, values, _chunk(grid, dims), conventions.fill_value(field.dtype))


def extra_piece(grid: Grid, extra: Extra, values: np.ndarray, **first: int) -> Piece:
    """All of an `Extra`, or the part that begins at an index of some dimensions, as `time=12`."""
    start = tuple(first.get(dim, 0) for dim in extra.dims)
    fill = conventions.fill_value(extra.dtype)
    return Piece(extra.name, start, np.asarray(values, extra.dtype), _chunk(grid, extra.dims), fill)


def write_dataset(path: Path, data: "xarray.Dataset") -> None:
    """Any product, so that CDO and NCO read it."""
    import dask

    data = conventions.with_conventions(conventions.with_copies_for_cdo(data))
    with atomic(path) as partial, dask.config.set(scheduler="synchronous"):
        data.to_netcdf(partial, engine="netcdf4")


def load_dataset(data: "xarray.Dataset") -> "xarray.Dataset":
    """In memory, as xarray would read it from its file."""
    import xarray as xr

    data = conventions.with_conventions(data.compute(scheduler="synchronous"))
    return xr.decode_cf(data, decode_timedelta=False).load()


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
