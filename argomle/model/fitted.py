"""What every estimator makes."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from argomle.field.grid import Grid
from argomle.model.channel import Channel

if TYPE_CHECKING:
    import xarray

MODEL_FACTS = "argomle_model"  # a global attribute: by channel, as JSON, what a model has that is not on the grid


class Variances(NamedTuple):
    """Of one channel about its mean. Each is (lat, lon), or one number for all cells."""

    field: np.ndarray
    noise: np.ndarray  # what a new float's measurement adds


class FittedModel(abc.ABC):
    """All that a map of some channels needs beside observations, and nothing of the run that fitted it."""

    grid: Grid

    @property
    @abc.abstractmethod
    def channels(self) -> tuple[Channel, ...]:
        """Those that were fitted together, in the order of every result's last axis."""

    @abc.abstractmethod
    def to_dataset(self) -> "xarray.Dataset":
        """In the layout of climatology.nc, without what only describes the fit."""

    @classmethod
    @abc.abstractmethod
    def from_dataset(cls, dataset: "xarray.Dataset", channels: Sequence[Channel] | None = None) -> Self:
        """The model of `channels`, by default all of them, from a climatology. An InputError says what it lacks."""
