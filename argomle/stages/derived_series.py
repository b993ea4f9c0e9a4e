"""The derived quantities that `integrate` takes: their regional series, added to integrals.nc."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from argomle.config.derive import Derive
from argomle.mapping.integrals import cell_areas, regional_series, statistics
from argomle.products.derived_file import with_axis
from argomle.products.integrals import Results, add_statistics, in_heat_units, joules_per_unit
from argomle.products.lineage import read_config
from argomle.seawater.quantities import QUANTITIES
from argomle.stages.base import LevelStage
from argomle.stages.derived_tiles import DerivedTiles, derivation_of
from argomle.stages.ensemble import ReadMap, years_of

if TYPE_CHECKING:
    import xarray

_ON_LEVELS = ("pres", "pres_mid")


def settings_to_integrate(stage: LevelStage) -> Derive | None:
    """The configuration's `derive` or, if it has none, that of the folder's derived.nc. None if that leaves nothing.

    Quantities on pressure levels are taken only if they are named. A mapped variable keeps its name for itself.
    """
    settings = stage.config.derive
    if settings == Derive():
        recorded = {} if stage.session.in_memory else read_config(stage.session.output / "derived.nc")
        if recorded.get("input", {}).get("levels", ()) != stage.config.input.levels:
            return None
        if recorded["input"]["variables"] != stage.config.input.variables:
            return None
        settings = Derive.model_validate(recorded["derive"])
    if settings.variables == []:
        return None
    settings = settings.model_copy(update={"sections": {}})
    quantities = derivation_of(settings, stage.observations).quantities
    names = [each.name for each in quantities if settings.variables or each.axis not in _ON_LEVELS]
    names = [name for name in names if name not in stage.config.input.variables]
    return settings.model_copy(update={"variables": names}) if names else None


class DerivedSeries:
    def __init__(
        self,
        stage: LevelStage,
        settings: Derive,
        days: np.ndarray,
        read: ReadMap,
        map_keys: Mapping[str, str],
        regions: Mapping[str, np.ndarray],
    ) -> None:
        self.stage = stage
        self.tiles = DerivedTiles(stage, settings, days, read, map_keys, regions)
        self.derivation = self.tiles.derivation

    def _statistics(self, place: tuple[str, int]) -> list[dict[str, Any]]:
        """For each region, of a quantity in one of its rows."""
        name, row = place
        tiles = self.tiles
        values, _ = tiles.fields(row)
        values[tiles.outside] = np.nan
        sea = cell_areas(tiles.grid) * tiles.shares[row]
        freedom = np.full(tiles.grid.shape, float(tiles.members))
        joules = joules_per_unit(self.derivation.attributes(name))
        regions = []
        for mask, errors in zip(tiles.masks, tiles.regional_errors(row, values), strict=True):
            series = regional_series(values, sea * mask, errors, freedom)
            stated = statistics(series, years_of(tiles.days), self.stage.config.trends)
            regions.append(stated | (in_heat_units(stated, joules) if joules else {}))
        return regions

    def added_to(self, data: "xarray.Dataset") -> "xarray.Dataset":
        """An axis that the mapped variables use with other values gets `derived_` before its name."""
        rows = self.derivation.rows()
        places = [(name, row) for name in rows for row in rows[name]]
        stated = dict(self.stage.session.each("integrating what is derived", self._statistics, places))
        axes = self.derivation.coordinates()
        for name in rows:
            axis = str(QUANTITIES[name].axis)
            coordinate = axes[axis]
            by_level = [stated[name, row] for row in rows[name]]
            if axis == "pres":  # the maps' own levels, in their order
                by_level = [by_level[rank] for rank in np.searchsorted(coordinate.values, data["pres"].values)]
            elif axis not in data.dims:
                data = with_axis(data, axis, coordinate)
            elif axis == "layer" and not np.array_equal(data["layer_bnds"].values, np.asarray(coordinate.bounds)):
                axis = "derived_layer"
                data = with_axis(data, axis, coordinate)
            add_statistics(data, Results(name, self.derivation.attributes(name), [], by_level), axis)
        return data.assign_attrs(argomle_derived=json.dumps(list(rows)))
