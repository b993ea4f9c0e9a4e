"""The members' own maps: a few to look at, and on request all of them, written one tile at a time."""

from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from argomle.cluster import stop
from argomle.products.integrals import ensemble_dataset
from argomle.products.observations import stored_name
from argomle.stages.ensemble import Ensemble, sample_time

if TYPE_CHECKING:
    import xarray

ENSEMBLE, SAMPLE = "ensemble.nc", "ensemble_sample.nc"


class Members:
    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble, self.observations = ensemble, ensemble.stage.observations
        self.levels = {level.name: level for level in ensemble.levels}

    def _dataset(self, title: str, days: np.ndarray, fields: dict[str, Any], stack: Any) -> "xarray.Dataset":
        """`fields` holds (member, time, lat, lon) by the level's name."""
        observations, names = self.observations, {stored_name(name): name for name in self.observations.verticals}
        stacked = {
            stored: stack([fields[name] for name, level in self.levels.items() if level.variable == variable], axis=2)
            for stored, variable in names.items()
        }
        levels = {stored: observations.verticals[variable] for stored, variable in names.items()}
        sources = {stored: observations.sources[variable] for stored, variable in names.items()}
        attributes = self.ensemble.stage.attributes() | {"title": title}
        return ensemble_dataset(observations.grid, levels, sources, days, stacked, attributes)

    def sample(self, members: dict[str, np.ndarray]) -> "xarray.Dataset":
        """`members` holds (member, lat, lon) at `sample_time`, by the level's name."""
        ensemble, when = self.ensemble, sample_time(self.ensemble.days)
        fields = {name: own[:, None] for name, own in members.items()}
        return self._dataset("A few members of the ensemble, at one time", ensemble.days[[when]], fields, np.stack)

    def whole(self) -> "xarray.Dataset":
        """Its values are yet to be loaded."""
        import dask
        import dask.array

        ensemble, shape = self.ensemble, (self.ensemble.members, len(self.ensemble.days))

        @lru_cache(maxsize=1)
        def mapped(name: str) -> np.ndarray:
            return ensemble.read(self.levels[name])

        def members(name: str, number: int) -> np.ndarray:
            stop.check()
            tile = ensemble.blocks[number]
            field = mapped(name)[:, *tile.cells]
            if np.isnan(field).all():
                return np.full((*shape, *tile.shape), np.nan)
            return field + ensemble.kept_errors(self.levels[name], tile)

        def tiled(name: str) -> Any:
            rows: dict[int, list[Any]] = {}
            for number, tile in enumerate(ensemble.blocks):
                later = dask.delayed(members)(name, number, dask_key_name=f"members-{name}-{number:07d}")
                rows.setdefault(tile.row, []).append(dask.array.from_delayed(later, (*shape, *tile.shape), float))
            return dask.array.block(list(rows.values()))

        fields = {name: tiled(name) for name in self.levels}
        return self._dataset(
            "An ensemble of fields that agree with the observations", ensemble.days, fields, dask.array.stack
        )
