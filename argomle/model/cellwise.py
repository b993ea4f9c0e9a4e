"""The model that `classic` and `joint` make: one channel, with its own parameters in every cell."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from argomle.config import Config
from argomle.field.borrow import borrow
from argomle.field.grid import Grid, Tile
from argomle.field.seaways import Seaways
from argomle.field.windows import Window
from argomle.gp.status import Status
from argomle.model.cells import BORROWED, NONE, OWN, REGIONAL
from argomle.model.channel import Channel
from argomle.model.drift import counted_as_ocean
from argomle.model.fitted import FittedModel
from argomle.model.intervals import Intervals
from argomle.model.prior import RelativePrior
from argomle.model.stored_mean import MeanError
from argomle.model.terms import all_parameters, free_parameters

if TYPE_CHECKING:
    import xarray

EVERY_MONTH = 2**12 - 1


class Cell(NamedTuple):
    """A cell that has parameters to predict with."""

    place: tuple[int, int]  # counted from its tile's corner
    number: int  # counted through the whole grid
    lat: float
    lon: float
    parameters: dict[str, float]
    prior: RelativePrior | None = None
    intervals: Intervals | None = None
    mean_error: MeanError | None = None  # of a stored mean
    scales_errors: bool = False  # by the variance nearby, whatever the treatment of the mean


class Learnt(NamedTuple):
    """What is learnt from all the observations before any cell is fitted. What the settings do without is None."""

    centres: np.ndarray | None = None  # of the prior, (free parameter, row, column)
    spread: np.ndarray | None = None  # (free parameter,)
    tightness: float = 1.0
    intervals: Intervals | None = None

    def for_predicting(self, config: Config, fitted: Mapping[str, Any]) -> dict[str, Any]:
        share = self.intervals.ocean_share if self.intervals else 0.0
        return counted_as_ocean(config.model.build(), fitted, share)

    def of(self, tile: Tile) -> "Learnt":
        return self if self.centres is None else self._replace(centres=self.centres[:, *tile.cells])

    def prior(self, config: Config, place: tuple[int, int]) -> RelativePrior | None:
        if self.centres is None or self.spread is None:
            return None
        return RelativePrior(free_parameters(config), self.centres[:, *place], self.spread, self.tightness)


class MeanCurves(NamedTuple):
    """Each is a `SeasonalMean` as an array (part, row, column), or None if the settings have no such mean."""

    first: np.ndarray | None = None  # what is taken off the observations before the covariance is fitted
    joint: np.ndarray | None = None  # what is fitted together with the covariance
    error: np.ndarray | None = None  # under mean.method stored, of `first`: in each month, and then of its trend

    def error_at(self, place: tuple[int, int]) -> MeanError | None:
        if self.first is None or self.error is None:
            return None
        return MeanError.of(self.error[:, *place], self.first[:, *place])

    def of(self, tile: Tile) -> "MeanCurves":
        return MeanCurves(*(None if curve is None else curve[:, *tile.cells] for curve in self))


@dataclass(frozen=True, eq=False)
class CellwiseModel(FittedModel):
    """Of `settings`, only the sections `window`, `mean`, `model` and `optimizer` count, and `input.months`.

    The arrays cover the whole grid, or only the tile `part`.
    """

    settings: Config
    channel: Channel
    grid: Grid
    parameters: np.ndarray  # those that the maps use, (parameter, row, column); NaN in a cell that is not mapped
    source: np.ndarray  # OWN, BORROWED, NONE or REGIONAL
    learnt: Learnt = dataclasses.field(default_factory=Learnt)
    epoch: float = 0.0  # the day for which the mean is stated
    months: int = EVERY_MONTH  # a bit for each month that can be mapped
    mean: MeanCurves | None = None  # None: it is not at hand, and only what is kriged can be had
    part: Tile | None = None
    scales_errors: bool = False  # see `Cell`

    @property
    def channels(self) -> tuple[Channel, ...]:
        return (self.channel,)

    def to_dataset(self) -> "xarray.Dataset":
        from argomle.model.cellwise_file import to_dataset

        return to_dataset(self)

    @classmethod
    def from_dataset(cls, dataset: "xarray.Dataset", channels: Sequence[Channel] | None = None) -> Self:
        from argomle.model.cellwise_file import read_model

        return cls(**read_model(dataset, channels))

    def _within(self, tile: Tile) -> Tile:
        """A tile of the grid, counted from the corner of the arrays."""
        corner = self.part or self.grid.whole
        return tile._replace(row=tile.row - corner.row, column=tile.column - corner.column)

    def of(self, tile: Tile) -> "CellwiseModel":
        """Only what a tile needs, which is small enough to send to another process."""
        within = self._within(tile)
        return dataclasses.replace(
            self,
            parameters=self.parameters[:, *within.cells],
            source=self.source[within.cells],
            learnt=self.learnt.of(within),
            mean=self.mean.of(within) if self.mean else None,
            part=tile,
        )

    def cells(self, tile: Tile | None = None) -> Iterator[Cell]:
        """Those that are mapped, of a tile or of all that the arrays cover."""
        model = self.of(tile) if tile else self
        tile = model.part or self.grid.whole
        lat, lon = self.grid.centres(tile)
        names = [parameter.name for parameter in all_parameters(self.settings)]
        for row, column in tile.walk():
            values = model.parameters[:, row, column]
            if np.isfinite(values[0]):
                yield Cell(
                    place=(row, column),
                    number=(tile.row + row) * self.grid.n_lon + tile.column + column,
                    lat=lat[row, column],
                    lon=lon[row, column],
                    parameters=dict(zip(names, values.tolist(), strict=True)),
                    prior=model.learnt.prior(self.settings, (row, column)),
                    intervals=self.learnt.intervals,
                    mean_error=model.mean.error_at((row, column)) if model.mean else None,
                    scales_errors=self.scales_errors,
                )


def choose_parameters(
    config: Config, grid: Grid, fields: Mapping[str, np.ndarray], learnt: Learnt, sea: Seaways | None
) -> tuple[np.ndarray, np.ndarray]:
    """From the fit's `fields`, the parameters to map with and their source. An unsound cell borrows its neighbours'."""
    by_name = {parameter.name: fields[f"_{parameter.name}"] for parameter in all_parameters(config)}
    fitted = np.array(list(learnt.for_predicting(config, by_name).values()))
    status = fields["_status"]
    regional = status == Status.FROM_REGION
    sound = (status <= Status.WEAKLY_IDENTIFIED) | regional
    unsound = status == Status.NOT_CONVERGED
    if not config.mean.joint:  # a joint mean fails with its fit
        unsound |= status == Status.FAILED
    reach_km = Window(config.window.radius_km, config.window.box_deg).reach_km
    parameters = borrow(*grid.centres(), fitted, sound, unsound, reach_km, sea)
    source = np.select([regional, sound, np.isfinite(parameters[0])], [REGIONAL, OWN, BORROWED], NONE)
    return parameters, source.astype(np.int8)
