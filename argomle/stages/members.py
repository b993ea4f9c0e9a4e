"""The members' own maps: a few to look at, and on request all of them, written one tile at a time."""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from argomle.cluster import stop
from argomle.field.grid import Tile
from argomle.model.channel import Channel
from argomle.products.integrals import ensemble_dataset
from argomle.products.observations import stored_name
from argomle.stages.ensemble import Ensemble, sample_time

if TYPE_CHECKING:
    import xarray

ENSEMBLE = "ensemble.nc"
SAMPLE = "ensemble_sample.nc"


class Members:
    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble = ensemble
        self.observations = ensemble.stage.observations

    def _dataset(self, title: str, days: np.ndarray, fields: Mapping[Channel, Any], stack: Any) -> "xarray.Dataset":
        """`fields` holds (member, time, lat, lon) for each channel."""
        observations = self.observations
        stacked = {}
        levels = {}
        sources = {}
        for variable, verticals in observations.verticals.items():
            name = stored_name(variable)
            stacked[name] = stack([fields[Channel(variable, level)] for level in verticals], axis=2)
            levels[name] = verticals
            sources[name] = observations.sources[variable]
        attributes = self.ensemble.stage.attributes() | {"title": title}
        return ensemble_dataset(observations.grid, levels, sources, days, stacked, attributes)

    def sample(self, members: Mapping[Channel, np.ndarray]) -> "xarray.Dataset":
        """`members` holds (member, lat, lon) at `sample_time`."""
        days = self.ensemble.days[[sample_time(self.ensemble.days)]]
        fields = {channel: field[:, None] for channel, field in members.items()}
        return self._dataset("A few members of the ensemble, at one time", days, fields, np.stack)

    def whole(self) -> "xarray.Dataset":
        """Its values are yet to be loaded."""
        import dask
        import dask.array

        ensemble = self.ensemble
        shape = ensemble.members, len(ensemble.days)
        mapped = lru_cache(maxsize=1)(ensemble.read)

        def members(channel: Channel, tile: Tile) -> np.ndarray:
            stop.check()
            field = mapped(channel)[:, *tile.cells]
            if np.isnan(field).all():
                return np.full((*shape, *tile.shape), np.nan)
            return ensemble.scales[channel].bounded(field + ensemble.kept_errors(channel, tile))

        def tiled(channel: Channel) -> Any:
            rows: dict[int, list[Any]] = {}
            for number, tile in enumerate(ensemble.blocks(self.observations.group_of[channel])):
                key = f"members-{channel.name}-{number:07d}"
                later = dask.delayed(partial(members, channel, tile))(dask_key_name=key)
                rows.setdefault(tile.row, []).append(dask.array.from_delayed(later, (*shape, *tile.shape), float))
            return dask.array.block(list(rows.values()))

        fields = {channel: tiled(channel) for channel in self.observations.channels}
        title = "An ensemble of fields that agree with the observations"
        return self._dataset(title, ensemble.days, fields, dask.array.stack)
