"""The ways to treat the mean, behind one interface: fit it first, fit it with the covariance, or take a stored one."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from argomle import gp
from argomle.config import Config
from argomle.config.fitted import STORED
from argomle.mapping.sample import Sample

if TYPE_CHECKING:
    from argomle.mapping.cellwise.cell_model import CellModel
    from argomle.mapping.cellwise.ensemble_mean import MeanErrors
    from argomle.mapping.cellwise.ensemble_ocean import SimulatedOcean
    from argomle.mapping.cellwise.neighbourhood import Neighbourhood
    from argomle.mapping.cellwise.predict import Kriging, Targets
    from argomle.mapping.cellwise.validate import Scoring, Trial
    from argomle.model.cellwise import Cell


class MeanTreatment(abc.ABC):
    """Whatever a cell does differently under each of them."""

    in_likelihood: ClassVar[bool]  # whether each cell's fit gives the mean too
    coarseness: ClassVar[int]  # of the lattice of the mean that is taken off first
    scales_errors_locally: ClassVar[bool]  # whether calibrated errors follow the variance near each place

    def __init__(self, config: Config) -> None:
        self.config = config

    @property
    @abc.abstractmethod
    def keeps_local_mean(self) -> bool:
        """Whether the mean that is fitted to the observations first is part of the maps."""

    @abc.abstractmethod
    def with_residuals(self, sample: Sample, residuals: np.ndarray) -> Sample:
        """The anomalies to keep, given the `residuals` of `sample` from the local mean."""

    @abc.abstractmethod
    def values(self, sample: Sample) -> np.ndarray:
        """What the likelihood is of."""

    @abc.abstractmethod
    def terms(self, model: "CellModel") -> "gp.MeanTerms | None":
        """The mean's columns in the likelihood."""

    @abc.abstractmethod
    def unexplained(self, model: "CellModel", parameters: dict[str, float]) -> np.ndarray:
        """The window's values less the mean."""

    @abc.abstractmethod
    def rows_for_year(self, kriging: "Kriging", rows: np.ndarray, start: float, end: float) -> np.ndarray:
        """Of the `rows` of a year and its margins, those that are kriged from."""

    @abc.abstractmethod
    def krige(self, kriging: "Kriging", targets: "Targets") -> np.ndarray:
        """Rows of the prediction and its standard error; NaN where a matrix is singular."""

    @abc.abstractmethod
    def cross_validate(self, trial: "Trial", cell: "Cell", scoring: "Scoring") -> np.ndarray:
        """(scheme, score, observation); NaN where a matrix is singular."""

    @abc.abstractmethod
    def mean_errors(
        self, ocean: "SimulatedOcean", cells: "Sequence[Cell]", wider: "Neighbourhood | None"
    ) -> "MeanErrors | None":
        """What draws the error of these cells' means, if they have one."""


def treatment_of(config: Config) -> MeanTreatment:
    from argomle.mapping.cellwise.mean_first import MeanFirst  # they build on the modules that import this one
    from argomle.mapping.cellwise.mean_jointly import MeanJointly
    from argomle.mapping.cellwise.mean_stored import MeanStored

    if config.mean.method == STORED:
        return MeanStored(config)
    return MeanJointly(config) if config.mean.joint else MeanFirst(config)
