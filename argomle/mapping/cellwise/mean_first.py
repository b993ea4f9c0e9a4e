"""The classic treatment: the mean is taken off first, and the anomalies are kriged as Wᵀy."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from argomle import gp
from argomle.gp.kriging import Conditioned
from argomle.gp.sample import as_points
from argomle.mapping.cellwise.cell_model import CellModel
from argomle.mapping.cellwise.ensemble_mean import LocalMeanErrors, MeanErrors
from argomle.mapping.cellwise.ensemble_ocean import SimulatedOcean
from argomle.mapping.cellwise.neighbourhood import Neighbourhood, nearest
from argomle.mapping.cellwise.predict import Kriging, Targets
from argomle.mapping.cellwise.treatment import MeanTreatment
from argomle.mapping.cellwise.validate import Scoring, Trial
from argomle.mapping.sample import Sample
from argomle.model.cellwise import Cell

_NEAREST = 1000  # observations, beside those to be scored, in a dense block


class MeanFirst(MeanTreatment):
    in_likelihood = False
    coarseness = 1
    scales_errors_locally = False

    @property
    def keeps_local_mean(self) -> bool:
        return self.config.mean.method == "local"

    def with_residuals(self, sample: Sample, residuals: np.ndarray) -> Sample:
        """After the user's own climatology, the local mean only finds the outliers."""
        return sample._replace(value=residuals) if self.keeps_local_mean else sample

    def values(self, sample: Sample) -> np.ndarray:
        return sample.value

    def terms(self, model: CellModel) -> None:
        return None

    def unexplained(self, model: CellModel, parameters: dict[str, float]) -> np.ndarray:
        return model.values

    def rows_for_year(self, kriging: Kriging, rows: np.ndarray, start: float, end: float) -> np.ndarray:
        return rows

    def krige(self, kriging: Kriging, targets: Targets) -> np.ndarray:
        where = kriging.coordinates(targets)
        kriged = np.full((2, len(where)), np.nan)
        for group, rows in kriging.neighbours(targets.times, where):
            with contextlib.suppress(np.linalg.LinAlgError):
                kriged[:, group] = _anomaly(kriging, rows, where[group])
        return kriged

    def cross_validate(self, trial: Trial, cell: Cell, scoring: Scoring) -> np.ndarray:
        neighbourhood = trial.neighbourhood
        model = neighbourhood.model
        scores = trial.blank()
        coordinates = neighbourhood.coordinates(trial.index, *trial.centre)
        for members in trial.blocks(neighbourhood.blocks[trial.index]):
            if neighbourhood.is_dense(len(members), _NEAREST):
                in_space = np.array([*model.ranges(cell.parameters)[:2], np.inf])
                near = members[nearest(coordinates[members], np.zeros(3), in_space, _NEAREST)]
                members = np.union1d(near, members[trial.is_scored[members]])
            with contextlib.suppress(np.linalg.LinAlgError):
                noise = neighbourhood.noise(trial.index[members])
                points = as_points(model, coordinates[members], trial.values[members], **noise)
                observed = int(trial.seen[members].sum())
                trial.score(Conditioned.under(model, cell.parameters, points, observed), members, scoring, scores)
        return scores[..., trial.is_scored]

    def mean_errors(
        self, ocean: SimulatedOcean, cells: Sequence[Cell], wider: Neighbourhood | None
    ) -> MeanErrors | None:
        if not wider:
            return None
        unit = math.sqrt(wider.model.field_variance(cells[0].parameters))
        return LocalMeanErrors(ocean, wider, unit)


def _anomaly(kriging: Kriging, rows: np.ndarray, where: np.ndarray) -> np.ndarray:
    window = kriging.model
    covariance = kriging.neighbourhood.model
    if not len(rows):
        return np.array([[0.0], [math.sqrt(covariance.field_variance(kriging.parameters))]])
    noise = kriging.neighbourhood.noise(window.index[rows])
    return np.array(
        gp.predict(window.coordinates[rows], window.values[rows], where, kriging.parameters, covariance, **noise)
    )
