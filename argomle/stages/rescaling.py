"""Putting the errors that an ensemble draws into a variable's own units, for which a tile needs its part of the map."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from argomle.field.grid import Tile
from argomle.mapping.scales import Drawn, Scale
from argomle.model.channel import Channel
from argomle.runner.checkpoints import Result, Store
from argomle.runner.tasks import Task
from argomle.stages.outside_data import Growth

if TYPE_CHECKING:
    from argomle.stages.ensemble import ReadMap


class Rescaling(NamedTuple):
    """`value` and `error` are a tile's map, (row, column, time)."""

    scale: Scale
    value: np.ndarray
    error: np.ndarray

    @classmethod
    def read(cls, scale: Scale, store: Store, channel: Channel, tile: Tile) -> "Rescaling | None":
        """None for a channel whose errors are right as they are drawn."""
        if not scale.name:
            return None
        rows, columns = tile.cells
        band, _ = store.read_rows(_name(channel), rows.start, rows.stop - 1)
        return cls(scale, band["value"][:, columns], band["error"][:, columns])

    def of(self, drawn: Drawn, place: tuple[int, int]) -> Drawn:
        return self.scale.drawn(drawn, self.value[place][:, None], self.error[place][:, None])


def rescaling_task(store: Store, channel: Channel, read: "ReadMap", growth: Growth | None) -> Task:
    """It comes before `Rescaling.read`."""
    return Task(store, _name(channel), _map_by_rows, (read, channel, growth))


def _name(channel: Channel) -> str:
    return f"map-{channel.name}"


def _map_by_rows(read: "ReadMap", channel: Channel, growth: Growth | None) -> Result:
    """Laid out so that a tile reads only its own rows, which are numbered in `lat`."""
    error = read(channel, "_error")
    fields = {"value": read(channel), "error": growth.undone(error) if growth else error}
    variables = {name: (("row", "lon", "time"), np.moveaxis(field, 0, -1)) for name, field in fields.items()}
    return Result({"lat": (("row",), np.arange(float(error.shape[1]))), **variables})
