"""The unit of work of every stage: a group of channels that are fitted together."""

import abc
import dataclasses
import enum
import shutil
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from argomle.config import Config
from argomle.field.grid import Grid, Tile
from argomle.mapping.conditioned import Conditioned, Mapped
from argomle.mapping.sample import Withheld
from argomle.model.channel import Channel
from argomle.model.fitted import FittedModel, Variances
from argomle.products.fields import Fields
from argomle.products.gridfile import Field
from argomle.products.tile import Variables
from argomle.runner.checkpoints import Result, Store
from argomle.runner.merging import ReadTile, paste_tiles
from argomle.runner.recipes import Recipe, digest, version_of
from argomle.stages.levels import ChannelInputs

SURVEY = "survey"  # the checkpoint that comes before an ensemble's tiles
Load = Callable[[], Conditioned]

EVERY_TIME = slice(0, None)


class Use(enum.Enum):
    """What a finished fit is wanted for."""

    CLIMATOLOGY = enum.auto()
    MAP = enum.auto()
    PREDICT = enum.auto()
    SCORES = enum.auto()
    ERRORS = enum.auto()


class Progress(NamedTuple):
    """Of a fit, for `status`."""

    tiles_done: int = 0
    tiles_left: int = 0
    cells_done: int = 0
    cells_left: int = 0
    cells_failed: int = 0
    cells_not_converged: int = 0
    cost_left: float = 0.0


class LeftOut(NamedTuple):
    """Counts of one channel's observations."""

    observations: int  # those that are used
    screened: int  # gross outliers
    without_mean: int
    spared: int = 0  # as far out as gross outliers, but kept: see `one_sided`


@dataclass(frozen=True)
class FitGroup(abc.ABC):
    """A handle on checkpoints, which is sent to workers with every task. An `Estimator` makes and fits it.

    All its `inputs` have the same settings, grid and withheld floats.

    Under `config.fitted` its fit estimates no parameter: the model is read from `workspace.fitted()`, on the driver or
    in a task's `load`, and the recipe holds `{FITTED: files.fitted}`. There may be no observations at all. With
    `mean.method` "stored" the mean is that model's too. `describe`, `climatology` and `facts` are then not asked.
    """

    inputs: tuple[ChannelInputs, ...]

    @property
    def channels(self) -> tuple[Channel, ...]:
        return tuple(inputs.channel for inputs in self.inputs)

    @property
    def config(self) -> Config:
        return self.inputs[0].config

    @property
    def grid(self) -> Grid:
        return self.inputs[0].grid

    @property
    def withheld(self) -> Withheld | None:
        return self.inputs[0].withheld

    @property
    def label(self) -> str:
        first = self.inputs[0].label
        return first if len(self.inputs) == 1 else f"{first} and {len(self.inputs) - 1:,} more"

    def inputs_of(self, channel: Channel) -> ChannelInputs:
        return self.inputs[self.channels.index(channel)]

    def covariates_at(self, channel: Channel, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> np.ndarray:
        return self.inputs_of(channel).covariates_at(lat, lon, days)

    def withholding(self, share: Withheld) -> Self:
        """The same channels, to be fitted anew without some floats."""
        return dataclasses.replace(self, inputs=tuple(inputs.withholding(share) for inputs in self.inputs))

    # Its checkpoints, and what they depend on.

    @property
    @abc.abstractmethod
    def work(self) -> Path:
        """Its own folder under work/, named from the output folder. `holdout_folder` gives that of a refit."""

    @property
    @abc.abstractmethod
    def fit(self) -> Store:
        """The fit's tiles. Its recipe holds all that the fit depends on."""

    @property
    def key(self) -> str:
        """After an update it begins with the key of the fit that is kept, by which products are known as its own."""
        return "+".join(filter(None, [self.inputs[0].kept_fit, self.fit.key]))

    def derived(self, stage: str, settings: Recipe | None = None) -> Store:
        return self.inputs[0].workspace.store(*derived_from(self.fit, self.work, stage, settings))

    def discard(self, keep: Iterable[Path] = ()) -> None:
        """Remove a stale fit, and all in its folder that is not one of `keep`."""
        for folder in set((self.inputs[0].workspace.folder / self.work).glob("*")) - set(keep):
            shutil.rmtree(folder, ignore_errors=True)
        self.fit.clear()

    @abc.abstractmethod
    def finished_tiles(self) -> list[bool] | None:
        """For each of the fit's checkpoints, whether it is whole. None if the fit has not begun."""

    def progress(self) -> Progress | None:
        finished = self.finished_tiles()
        return None if finished is None else Progress(finished.count(True), finished.count(False))

    # What the fit gives climatology.nc.

    @abc.abstractmethod
    def describe(self, channel: Channel) -> list[Field]:
        """Its fields, the same at every level of a variable. `_status` is among them."""

    @abc.abstractmethod
    def climatology(self, channel: Channel, unfinished: bool = False) -> Fields:
        """Their values. If the fit is `unfinished`, the cells that are missing are pending."""

    def facts(self, channel: Channel) -> dict[str, Any]:
        """What the finished model has that is not on the grid, for the attribute `argomle_model`."""
        return {}

    def tables(self) -> Iterable[Variables]:
        """The same for arrays, in parts that follow each other along their first dimensions."""
        return ()

    def left_out(self, channel: Channel) -> LeftOut | None:
        return None

    def failures(self, channel: Channel) -> Counter[str]:
        """How many cells failed, by the cause in words."""
        return Counter()

    # The finished fit, once the estimator has prepared it for a use.

    @abc.abstractmethod
    def model(self) -> FittedModel: ...

    @abc.abstractmethod
    def closed_cells(self, channel: Channel) -> np.ndarray:
        """(lat, lon): LAND, SHALLOW or 0."""

    @abc.abstractmethod
    def sources(self, channel: Channel) -> np.ndarray:
        """(lat, lon): OWN, BORROWED or REGIONAL where a cell is mapped, and otherwise NONE."""

    def variances(self, channel: Channel) -> Variances:
        """Only a variable that is fitted as a logarithm asks for them, to turn its median into its mean."""
        raise NotImplementedError(f"{type(self).__name__} does not state its variances.")

    @abc.abstractmethod
    def variance_doubt(self, channel: Channel) -> np.ndarray:
        """(lat, lon): the variance of log(phi × time range), which gives a trend's error its degrees of freedom."""

    @abc.abstractmethod
    def tiles(self) -> dict[Tile, float]:
        """Tiles that hold each mapped cell once, with about the seconds that each takes."""

    @abc.abstractmethod
    def load(self, tile: Tile) -> Conditioned:
        """The model with the observations that a tile needs. The ensemble has other tiles than `tiles()`."""

    def loaders(self, tiles: Iterable[Tile], use: Use, store: Store) -> list[Load]:
        """The `load` of each tile's task, which writes to `store`. Here a group may read once what all tiles need."""
        return [partial(self.load, tile) for tile in tiles]

    def survey(self, channel: Channel) -> Variables:
        """What the ensemble's tiles need of a whole channel. It is kept in their store, as `survey_name(channel)`."""
        return {}

    def survey_name(self, channel: Channel) -> str:
        return SURVEY if len(self.inputs) == 1 else f"{SURVEY}-{channel.name}"

    @property
    def scores_baselines(self) -> bool:
        """Whether `Conditioned.scores` gives those of the two baselines too."""
        return False

    def scores_store(self) -> Store:
        """Scores are kept by profile id, so they depend on the whole of observations.nc."""
        return self.derived("validate", {"profiles": self.inputs[0].extent})

    def profile_ids(self, numbers: np.ndarray) -> np.ndarray:
        """From the numbers by which its `Conditioned` knows the profiles."""
        return numbers

    # A tile's checkpoint holds every channel. With more than one, each array has the channel as its first dimension.

    def packed(self, channels: Sequence[Variables]) -> Result:
        """A checkpoint from each channel's arrays, which have the same names and shapes."""
        if len(self.inputs) == 1:
            return Result(channels[0])
        return Result(
            {
                name: (("channel", *dims), np.stack([arrays[name][1] for arrays in channels]))
                for name, (dims, _) in channels[0].items()
            }
        )

    def reader(self, store: Store, channel: Channel, period: slice = EVERY_TIME) -> ReadTile:
        """What reads one channel of such a checkpoint, and no more of it. A `period` cuts the arrays' first axis."""
        if len(self.inputs) > 1:
            return partial(store.read_slice, index=(self.channels.index(channel), period))
        return store.read if period == EVERY_TIME else partial(store.read_slice, index=(period,))

    def map_tile(self, conditioned: Conditioned, tile: Tile, days: np.ndarray) -> Result:
        return self.packed_map(conditioned.map(tile, days, self.covariates_at))

    def packed_map(self, mapped: Mapped) -> Result:
        dims = ("time", "lat", "lon")
        return self.packed(
            [
                {name: (dims, values[..., number]) for name, values in mapped._asdict().items()}
                for number in range(len(self.inputs))
            ]
        )

    def read_map(self, store: Store, channel: Channel, days: np.ndarray, period: slice = EVERY_TIME) -> Mapped:
        """One channel's maps in a `period` of the days, from what `map_tile` has made. Their last axis has length 1."""
        mapped = Mapped(*np.full((len(Mapped._fields), len(days[period]), *self.grid.shape), np.nan))
        paste_tiles(self.reader(store, channel, period), self.tiles(), mapped._asdict())
        return Mapped(*(values[..., None] for values in mapped))


def holdout_folder(work: Path, share: Withheld | None) -> Path:
    """The folder of a refit without some floats, inside that of the fit with all of them."""
    if not share:
        return work
    return work / (f"holdout-{share.high:g}-{share.seed}" + f"-from-{share.low:g}" * (share.low > 0))


def derived_from(fit: Store, work: Path, stage: str, settings: Recipe | None = None) -> tuple[Path, Recipe]:
    """The folder and recipe of what is made from a fit. Other `settings` get another folder, and discard nothing."""
    folder = work / (f"{stage}-{digest(settings)[:8]}" if settings else stage)
    return folder, {"fit": fit.key, "stage": stage, **(settings or {}), **version_of(stage)}
