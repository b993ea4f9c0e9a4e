"""What derived.nc holds."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from argomle.products import conventions, units
from argomle.products.gridfile import Extra, extra_piece, grid_dataset
from argomle.products.pieces import COMPRESSED, Piece
from argomle.seawater.derivation import Coordinate, Derivation
from argomle.seawater.quantities import QUANTITIES

if TYPE_CHECKING:
    import xarray

DERIVED_TITLE = "Quantities derived from the maps of temperature and salinity, with errors from an ensemble"


def outputs(derivation: Derivation, name: str) -> tuple[Extra, Extra]:
    """Of a quantity: itself, and its error."""
    dims = ("time", QUANTITIES[name].axis, "lat", "lon")
    value, error = _described(derivation, name)
    return Extra(name, dims, "f8", value), Extra(f"{name}_error", dims, "f4", error)


def _described(derivation: Derivation, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    source = derivation.attributes(name)
    error = {"long_name": f"{source['long_name']}: standard error"} | units.difference(source)
    linked = conventions.linked_to_errors({name: source | units.on_scale(source), f"{name}_error": error})
    return linked[name], linked[f"{name}_error"]


def with_axis(data: "xarray.Dataset", name: str, axis: Coordinate) -> "xarray.Dataset":
    attributes = units.on_scale(axis.attributes) | axis.attributes
    if axis.bounds is None:
        return data.assign_coords({name: (name, axis.values, attributes)})
    data = data.assign_coords({name: (name, axis.values, attributes | {"bounds": f"{name}_bnds"})})
    return data.assign_coords({f"{name}_bnds": ((name, "bnds"), axis.bounds)})


def frame(
    derivation: Derivation,
    days: np.ndarray,
    transport: tuple[np.ndarray, np.ndarray],
    attributes: Mapping[str, Any],
    extras: Sequence[Extra] = (),
) -> "xarray.Dataset":
    """All but the quantities on the grid. `transport` has the values and their errors, as (section, time)."""
    axes = derivation.coordinates()
    levels = {"pres": axes.pop("pres").values.tolist()} if "pres" in axes else {}
    data = grid_dataset(derivation.grid, levels, {"time": days}, {}, lambda *_: {}, attributes, extras)
    for name, axis in axes.items():
        data = with_axis(data, name, axis)
    if derivation.lines:
        data.coords["section"] = (
            "section",
            np.array(list(derivation.lines), object),
            {"long_name": "name of the section"},
        )
        described = _described(derivation, "transport")
        for name, values, of_it in zip(("transport", "transport_error"), transport, described, strict=True):
            data[name] = ("section", "time"), values, of_it
    data.encoding["unlimited_dims"] = {"time"}
    return data


def add_quantities(path: Path, derivation: Derivation) -> None:
    """To a file that holds the `frame`. They are yet to be filled with `pieces`."""
    import netCDF4

    with netCDF4.Dataset(path, "a") as file:
        for output in (output for name in derivation.names for output in outputs(derivation, name)):
            empty = extra_piece(derivation.grid, output, np.empty(0))
            stored = file.createVariable(
                output.name, output.dtype, output.dims, fill_value=empty.fill, chunksizes=empty.chunk, **COMPRESSED
            )
            stored.setncatts(output.attributes)


def pieces(derivation: Derivation, name: str, index: int, fields: Sequence[np.ndarray]) -> Iterator[Piece]:
    """At one place on the quantity's axis, from its values and errors as (time, lat, lon)."""
    for output, field in zip(outputs(derivation, name), fields, strict=True):
        yield extra_piece(derivation.grid, output, field[:, None], **{output.dims[1]: index})
