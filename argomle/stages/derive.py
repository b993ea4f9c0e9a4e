"""The stage `derive`: density, currents, transports and the like, with errors from the members, into derived.nc."""

import dataclasses
import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from argomle.files import atomic
from argomle.products import derived_file
from argomle.products.gridfile import Extra, load_dataset, write_dataset
from argomle.products.maps_file import OUTSIDE_DATA, OUTSIDE_DATA_ATTRIBUTES, read_layout
from argomle.products.pieces import Piece
from argomle.runner.merging import fill
from argomle.runner.session import Session
from argomle.seawater.patch import EQUATORIAL_BAND
from argomle.stages.base import LevelStage
from argomle.stages.derived_tiles import DerivedTiles, derivation_of
from argomle.stages.ensemble import ReadMap
from argomle.stages.integrate import current_maps
from argomle.stages.maps import Map

if TYPE_CHECKING:
    import xarray

_MOST_LINES = 12


class Derive(LevelStage):
    """By default it goes on from maps.nc. Given `maps` that have done their work, it takes their times and tiles."""

    product = "derived.nc"
    title = derived_file.DERIVED_TITLE

    def __init__(self, session: Session, maps: Map | None = None) -> None:
        super().__init__(session, maps.observations if maps else None)
        self.derivation = derivation_of(self.config.derive, self.observations)
        if maps:
            self.days = maps.days
            read: ReadMap = maps.values
            map_keys = maps.keys()
        else:
            maps = Map(dataclasses.replace(session, overwrite=False), self.observations)
            self.days, read = current_maps(maps)
            map_keys = read_layout(maps.path).keys
        self.tiles = DerivedTiles(self, self.config.derive, self.days, read, map_keys)

    def keys(self) -> dict[str, str]:
        return {name: f"{key} {self.tiles.key}" for name, key in self.tiles.map_keys.items()}

    def attributes(self) -> dict[str, Any]:
        return super().attributes() | {"argomle_variables": json.dumps(self.derivation.names)}

    def work(self) -> bool:
        return self.tiles.work()

    def _frame(self) -> "xarray.Dataset":
        outside = self.tiles.outside
        flags = [Extra(OUTSIDE_DATA, ("time",), "i1", OUTSIDE_DATA_ATTRIBUTES, outside)] if outside.any() else []
        return derived_file.frame(self.derivation, self.days, self.tiles.transport(), self.attributes(), flags)

    def _pieces(self, place: tuple[str, int]) -> Iterator[Piece]:
        name, index = place
        fields = self.tiles.fields(self.derivation.rows()[name][index])
        return derived_file.pieces(self.derivation, name, index, fields)

    def write(self) -> None:
        places = [(name, index) for name, rows in self.derivation.rows().items() for index in range(len(rows))]
        with atomic(self.path) as path:
            write_dataset(path, self._frame())
            derived_file.add_quantities(path, self.derivation)
            fill(self.session, self.product, path, self._pieces, places)
        self.tiles.remove_patches()

    def result(self) -> "xarray.Dataset":
        """The product, in memory."""
        data = self._frame()
        for name, rows in self.derivation.rows().items():
            fields = np.stack([self.tiles.fields(row) for row in rows], axis=2)
            for output, values in zip(derived_file.outputs(self.derivation, name), fields, strict=True):
                data[output.name] = output.dims, values.astype(output.dtype), output.attributes
        return load_dataset(data)

    def summary(self) -> list[str]:
        derivation = self.derivation
        lines = self._transports_in_words() if derivation.lines else []
        if derivation.lines or any(each.relative for each in derivation.quantities):
            reference = derivation.column.reference_pres
            lines.append(f"Dynamic height, velocity and transport are relative to {reference:g} dbar.")
        is_equatorial = (np.abs(derivation.grid.lat) < EQUATORIAL_BAND).any()
        if is_equatorial and any(each.geostrophic for each in derivation.quantities):
            lines.append(f"Velocity is missing within {EQUATORIAL_BAND:g}° of the equator.")
        names = ", ".join([*derivation.names, *["transport"] * bool(derivation.lines)])
        where = f"{self.path} has {names}, with standard errors from {self.tiles.members:,} members."
        return [*lines, *self.estimator.warnings("integrate"), where]

    def _transports_in_words(self) -> list[str]:
        import xarray as xr

        with xr.open_dataset(self.path, decode_times=False, decode_timedelta=False) as product:
            values = product.transport.mean("time").values
            errors = product.transport_error.to_pandas().median(axis=1).values
        lines = [
            f"{name}: {value:+.3g} Sv to the left of the line, ± {error:.2g} at one time"
            if np.isfinite(value)
            else f"{name}: no transport, since a cell on it has no value at any of the times"
            for name, value, error in zip(self.derivation.lines, values, errors, strict=True)
        ]
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES - 1 :] = [f"and {len(lines) - _MOST_LINES + 1:,} more sections"]
        return lines
