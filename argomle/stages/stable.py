"""`map.stable`: the columns that `map` and `predict` give are mended inside each tile's task."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from argomle.errors import InputError
from argomle.field.grid import Tile
from argomle.field.levels import axis_of
from argomle.mapping.conditioned import Conditioned, Mapped, Points, Predicted
from argomle.model.channel import Channel
from argomle.products.gridfile import Extra
from argomle.seawater.pair import Pair
from argomle.seawater.stability import Columns, stabilise, unstable
from argomle.stages.groups import FitGroup
from argomle.stages.observations import IngestedObservations

if TYPE_CHECKING:
    import xarray

STABILISED = Extra(
    "stabilised",
    ("time", "lat", "lon"),
    "i1",
    {
        "long_name": "whether the column was changed to make it stable",
        "flag_values": np.array([0, 1], "i1"),
        "flag_meanings": "as_mapped stabilised",
    },
)
_TAPER_OFFSET_DBAR = 40.0
_TAPER_RANGE = 0.5  # in log(pressure + that offset)
_CELLS_AT_ONCE = 32  # whose correlations are asked for
_MOST_COUNTED = 5_000_000  # levels × cells × times


class WaterColumn(NamedTuple):
    """The temperature and salinity that a run maps on pressure levels."""

    pair: Pair
    pres: np.ndarray
    channels: list[Channel]  # temperature at every level, and then salinity

    @classmethod
    def of(cls, observations: IngestedObservations) -> "WaterColumn | None":
        on_levels = {name: levels for name, levels in observations.verticals.items() if axis_of(levels[0]) == "pres"}
        pair = Pair.among(on_levels)
        if pair is None:
            return None
        channels = [channel for name in pair for channel in observations.channels if channel.variable == name]
        return cls(pair, np.array(on_levels[pair.temperature], float), channels)

    def taper(self) -> np.ndarray:
        """(channel, channel): what the errors' correlation is multiplied by, so that a change stays near its cause.

        An inversion mostly comes of two levels that were mapped from different profiles. It says little of the others.
        """
        depth = np.tile(np.log(self.pres + _TAPER_OFFSET_DBAR), 2)
        return np.exp(-np.abs(depth[:, None] - depth) / _TAPER_RANGE)

    def columns(self, values: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> Columns:
        """From (column, channel)."""
        temperature, salinity = np.hsplit(values, 2)
        return Columns(temperature, salinity, self.pres, lat, lon, self.pair)


@dataclass(frozen=True)
class Stabiliser:
    column: WaterColumn
    group: FitGroup  # which holds the column, and perhaps more

    @classmethod
    def of(cls, observations: IngestedObservations) -> "Stabiliser | None":
        """None if `map.stable` is off. By default it is on where the whole column was fitted together."""
        wanted = observations.config.map.stable
        column = WaterColumn.of(observations)
        if column is None and wanted:
            raise InputError(
                "map.stable needs temperature and salinity on pressure levels, and input.variables has "
                f"{', '.join(observations.verticals)}. Map [temp, psal] at some input.levels, or remove map.stable."
            )
        if column is None:
            return None
        if any(observations.group_of[each].inputs_of(each).is_logarithmic for each in column.channels):
            if wanted:
                raise InputError(
                    "map.stable needs temperature and salinity fitted as they are, without model.transform."
                )
            return None
        if wanted is None:
            wanted = len({observations.group_of[channel].work for channel in column.channels}) == 1
        return cls(column, observations.estimator.group_holding(column.channels)) if wanted else None

    def in_place_of(self, groups: Sequence[FitGroup]) -> list[FitGroup]:
        """The groups that map every channel once: its own, and those of the other variables."""
        return [self.group, *(group for group in groups if group.channels[0] not in self.group.channels)]

    def map(self, conditioned: Conditioned, tile: Tile, days: np.ndarray) -> tuple[Mapped, np.ndarray]:
        """The stable maps, and the columns (time, row, column) that were changed."""
        mapped = conditioned.map(tile, days, self.group.covariates_at)
        shape = mapped.value.shape
        grid = self.group.grid
        cells = np.arange(grid.n_lat * grid.n_lon).reshape(grid.shape)[tile.cells]
        lat, lon, cell = (np.tile(axis.ravel(), len(days)) for axis in (*grid.centres(tile), cells))
        places = Points(lat, lon, np.repeat(days, cells.size), cell)
        by_column = -1, shape[-1]
        change = self._change(conditioned, mapped.value.reshape(by_column), mapped.error.reshape(by_column), places)
        change = change.reshape(shape)
        return mapped._replace(value=mapped.value + change, anomaly=mapped.anomaly + change), np.asarray(
            change.any(axis=-1)
        )

    def predict(self, conditioned: Conditioned, points: Points, coverage: float) -> Predicted:
        """Each interval moves with its prediction."""
        plain = conditioned.predict(points, coverage, self.group.covariates_at)
        change = self._change(conditioned, plain.predicted, plain.error, points)
        return plain._replace(
            predicted=plain.predicted + change, lower=plain.lower + change, upper=plain.upper + change
        )

    def _change(self, conditioned: Conditioned, values: np.ndarray, errors: np.ndarray, places: Points) -> np.ndarray:
        """What to add to `values` (place, channel). A place takes the correlation at its cell's centre."""
        numbers = {channel: number for number, channel in enumerate(self.group.channels)}
        channels = np.array([numbers[channel] for channel in self.column.channels])
        columns = self.column.columns(values[:, channels], places.lat, places.lon)
        to_mend = np.flatnonzero(unstable(columns))
        cells, cell_of = np.unique(places.cell[to_mend], return_inverse=True)
        grid = self.group.grid
        change = np.zeros(values.shape)
        for first in range(0, len(cells), _CELLS_AT_ONCE):
            row, column = np.divmod(cells[first : first + _CELLS_AT_ONCE], grid.n_lon)
            correlations = conditioned.error_correlation(grid.lat[row], grid.lon[column])
            in_these = (first <= cell_of) & (cell_of < first + _CELLS_AT_ONCE)
            rows = to_mend[in_these]
            entries = np.ix_(rows, channels)
            mended = stabilise(
                columns.take(rows),
                errors[entries],
                correlations[:, channels[:, None], channels] * self.column.taper(),
                cell_of[in_these] - first,
            )
            change[entries] = np.nan_to_num(np.hstack([mended.temperature, mended.salinity]) - values[entries])
        return change


def describe_stability(observations: IngestedObservations, maps: "xarray.Dataset") -> list[str]:
    """How many columns were mended or, if none could be, how many are unstable. A long record is sampled."""
    column = WaterColumn.of(observations)
    if column is None:
        return []
    lat, lon = (axis.ravel() for axis in observations.grid.centres())
    times = maps.sizes["time"]
    count = int(np.clip(_MOST_COUNTED // (len(column.pres) * len(lat)), 1, times))
    mapped = 0
    affected = 0
    for time in ((np.arange(count) + 0.5) * times / count).astype(int).tolist():
        temperature, salinity = (maps[name][time].values.reshape(len(column.pres), -1).T for name in column.pair)
        has_values = np.isfinite(temperature + salinity).any(axis=1)
        mapped += int(has_values.sum())
        if STABILISED.name in maps:
            affected += int(maps[STABILISED.name][time].sum())
        else:
            columns = Columns(temperature, salinity, column.pres, lat, lon, column.pair)
            affected += int(unstable(columns.take(has_values)).sum())
    of_all = f"of {mapped:,} columns" + f" at {count:,} of the times" * (count < times)
    if not affected:
        return [f"None {of_all} is unstable."]
    share = f"{affected:,} {of_all} ({100 * affected / mapped:.3g}%)"
    if STABILISED.name in maps:
        return [f"{share} were changed to make them stable. `stabilised` marks them."]
    return [
        f"Note: {share} are unstable: they have heavy water over light, or water below freezing. "
        "`map.stable: true` mends them."
    ]
