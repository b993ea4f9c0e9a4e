"""What an estimator does for the stages."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np

from argomle.model.channel import Channel
from argomle.products.tile import Variables
from argomle.runner.recipes import Recipe
from argomle.runner.session import Session
from argomle.stages.groups import FitGroup, Use

if TYPE_CHECKING:
    from argomle.stages.observations import IngestedObservations

Group = TypeVar("Group", bound=FitGroup)


class Measured(NamedTuple):
    """One group's counts, and its estimated seconds on one core."""

    n_obs: np.ndarray  # of each window to fit
    largest: int  # observations in the fullest year
    tiles: list[float]  # the fit of each
    seconds: dict[str, float]  # "mean" and "prior", which come before the tiles; and each stage after `run`


class Trials(NamedTuple):
    groups: list[Measured]
    channels_tried: int  # the others are taken to be like them
    matrix_bytes: float  # the most that one process needs for a window


class Estimator(abc.ABC, Generic[Group]):
    """It does what concerns many groups at once, so that all their tasks share the workers."""

    def __init__(self, observations: "IngestedObservations") -> None:
        self.observations = observations
        self.config = observations.config

    @abc.abstractmethod
    def groups(self) -> list[Group]:
        """Each of `observations.levels` is in one of them."""

    @abc.abstractmethod
    def fit(self, session: Session, groups: Sequence[Group], share: bool = True) -> bool:
        """Do what is not done of their fits. False if some of it is left to other shards.

        With `share`, shards divide the work, and take `session.exclusive_lock()` for the part that they cannot.
        Without it the caller holds that lock, and all the work is done here.
        """

    def restore(self, session: Session, groups: Sequence[Group]) -> None:
        """Make anew, under the caller's lock, what a finished fit may have lost without harm."""

    def prepare(self, session: Session, groups: Sequence[Group], use: Use) -> None:
        """Make, under the caller's lock, what finished fits need before they are put to a use."""

    @abc.abstractmethod
    def measure(self, session: Session, land: np.ndarray, days: np.ndarray) -> Trials:
        """For `plan`, with maps at `days`. Nothing is fitted yet, and the observations are at `observations.path`."""

    # An estimator with several groups has to relate them. With one, these three have nothing to do.

    def group_holding(self, channels: Sequence[Channel]) -> FitGroup:
        """A group that maps and predicts these channels together, and knows their `error_correlation`."""
        return self.observations.group_of[channels[0]]

    def ties_between_groups(self) -> dict[Channel, Variables]:
        """For each channel's survey: what makes its members correlate with other groups'. Prepare for ERRORS first."""
        return {}

    def recipe_of_ties(self) -> Recipe:
        """What those depend on."""
        return {}

    def warnings(self, stage: str) -> list[str]:
        """What to add to the summary of "run" or "integrate"."""
        return []

    @property
    def stored_mean_serves_updates(self) -> bool:
        """Whether it maps the record's next months as well as a mean that is estimated anew, which costs far more."""
        return True

    @property
    def kept_in_closed_forms(self) -> str:
        """What loo and lofo do not fit anew, in words."""
        return "the parameters"
