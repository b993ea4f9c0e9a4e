"""Channels that were fitted apart, as one group that maps and predicts them together."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NoReturn

import numpy as np

from argomle.estimators.cellwise.correlation import ChannelCorrelation
from argomle.estimators.cellwise.group import CellwiseGroup
from argomle.field.grid import Tile
from argomle.mapping.conditioned import (
    Conditioned,
    Covariates,
    DrawnErrors,
    Mapped,
    Points,
    Predicted,
    Validation,
    no_covariates,
)
from argomle.model.cells import NONE
from argomle.model.channel import Channel
from argomle.products.fields import Fields
from argomle.products.gridfile import Field
from argomle.runner.checkpoints import Store
from argomle.stages.groups import FitGroup

_SIDE = 12  # cells
_SECONDS_EACH = 0.02  # for a channel in a cell


@dataclass(frozen=True)
class SideBySide:
    """A `Conditioned` made of one for each channel. Scores and members come from those themselves."""

    parts: Sequence[Conditioned]
    correlation: np.ndarray

    def map(self, tile: Tile, days: np.ndarray, covariates: Covariates = no_covariates) -> Mapped:
        return Mapped(*np.concatenate([part.map(tile, days, covariates) for part in self.parts], axis=-1))

    def predict(self, points: Points, coverage: float, covariates: Covariates = no_covariates) -> Predicted:
        return Predicted(*np.concatenate([part.predict(points, coverage, covariates) for part in self.parts], axis=-1))

    def error_correlation(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.correlation, (len(lat), *self.correlation.shape))

    def withholding(self, floats: np.ndarray) -> Conditioned:
        return SideBySide([part.withholding(floats) for part in self.parts], self.correlation)

    def scores(self, schemes: Sequence[str]) -> Validation:
        raise NotImplementedError

    def draw_errors(
        self, tile: Tile, days: np.ndarray, wanted: np.ndarray, covariates: Covariates = no_covariates
    ) -> Iterator[DrawnErrors]:
        raise NotImplementedError


@dataclass(frozen=True)
class CellwiseColumn(FitGroup):
    """It has no fit of its own. What belongs to one channel comes from that channel's group."""

    parts: tuple[CellwiseGroup, ...]

    @cached_property
    def correlation(self) -> ChannelCorrelation:
        return ChannelCorrelation(tuple(part.level for part in self.parts))

    def _part(self, channel: Channel) -> CellwiseGroup:
        return self.parts[self.channels.index(channel)]

    @property
    def work(self) -> Path:
        return self.parts[0].work

    @property
    def fit(self) -> Store:
        return self.correlation.store

    def finished_tiles(self) -> list[bool]:
        return [is_whole for part in self.parts for is_whole in part.finished_tiles() or [False]]

    def describe(self, channel: Channel) -> list[Field]:
        return self._part(channel).describe(channel)

    def climatology(self, channel: Channel, unfinished: bool = False) -> Fields:
        return self._part(channel).climatology(channel, unfinished)

    def model(self) -> NoReturn:
        raise NotImplementedError("Each channel has a model of its own.")

    def closed_cells(self, channel: Channel) -> np.ndarray:
        return self._part(channel).closed_cells(channel)

    def sources(self, channel: Channel) -> np.ndarray:
        return self._part(channel).sources(channel)

    def variance_doubt(self, channel: Channel) -> np.ndarray:
        return self._part(channel).variance_doubt(channel)

    @cached_property
    def _tiles(self) -> dict[Tile, float]:
        seconds = sum(_SECONDS_EACH * (self.sources(channel) != NONE) for channel in self.channels)
        costs = {tile: float(np.asarray(seconds)[tile.cells].sum()) for tile in self.grid.blocks(_SIDE)}
        return {tile: cost for tile, cost in costs.items() if cost}

    def tiles(self) -> dict[Tile, float]:
        return self._tiles

    def load(self, tile: Tile) -> SideBySide:
        parts = []
        for group in self.parts:
            conditioned = group.load(tile)
            parts.append(replace(conditioned, model=deepcopy(conditioned.model)))  # its views hold the whole grid's
        return SideBySide(parts, self.correlation.read())
