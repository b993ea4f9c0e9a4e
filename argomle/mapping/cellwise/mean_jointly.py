"""The joint treatment: the mean's columns B are in the likelihood, and a prediction is b·β̂ + Wᵀ(y − B·β̂)."""

import contextlib
from collections.abc import Sequence

import numpy as np

from argomle import gp
from argomle.gp.kriging import Forecast
from argomle.mapping.cellwise.cell_model import CellModel
from argomle.mapping.cellwise.ensemble_mean import JointMeanErrors, MeanErrors
from argomle.mapping.cellwise.ensemble_ocean import SimulatedOcean
from argomle.mapping.cellwise.neighbourhood import Neighbourhood, nearest
from argomle.mapping.cellwise.predict import CellPredictor, Kriging, Targets, Times
from argomle.mapping.cellwise.treatment import MeanTreatment
from argomle.mapping.cellwise.validate import Scoring, Trial
from argomle.mapping.conditioned import LEAVE_FLOAT_OUT, UNSEEN
from argomle.mapping.sample import Sample
from argomle.model.cellwise import Cell

_BEYOND = 48  # the most observations that a year takes from either side: the others add next to nothing


class MeanJointly(MeanTreatment):
    in_likelihood = True
    coarseness = 3  # the first mean serves only to find outliers and the size of the anomalies
    scales_errors_locally = True

    @property
    def keeps_local_mean(self) -> bool:
        return False

    def with_residuals(self, sample: Sample, residuals: np.ndarray) -> Sample:
        return sample._replace(value=residuals, taken_off=sample.value - residuals)

    def values(self, sample: Sample) -> np.ndarray:
        return sample.measured

    def terms(self, model: CellModel) -> gp.MeanTerms:
        return gp.MeanTerms(model.basis, model.mean.groups)

    def unexplained(self, model: CellModel, parameters: dict[str, float]) -> np.ndarray:
        return model.values - model.basis @ model.posterior(parameters).coefficients

    def rows_for_year(self, kriging: Kriging, rows: np.ndarray, start: float, end: float) -> np.ndarray:
        """The year's rows, and those of the margins that are nearest the cell at New Year; float by float."""
        coordinates = kriging.model.coordinates
        ranges = kriging.neighbourhood.model.ranges(kriging.parameters)
        days = coordinates[rows, 2]
        parts = [rows[(days >= start) & (days < end)]]
        for edge, margin in (start, rows[days < start]), (end, rows[days >= end]):
            parts.append(margin[nearest(coordinates[margin], np.array([0, 0, edge]), ranges, _BEYOND)])
        rows = np.concatenate(parts)
        return rows[np.argsort(kriging.neighbourhood.floats[kriging.model.index[rows]], kind="stable")]

    def krige(self, kriging: Kriging, targets: Targets) -> np.ndarray:
        window = kriging.model
        where = kriging.coordinates(targets)
        kriged = np.full((2, len(where)), np.nan)
        with contextlib.suppress(np.linalg.LinAlgError):
            mean = kriging.posterior
            basis = kriging.basis(targets)
            residuals = window.values - window.basis @ mean.coefficients
            for group, rows in kriging.neighbours(targets.times, where):
                weights, variance = kriging.weights(rows, where[group])
                unexplained = basis[group] - weights.T @ window.basis[rows]
                variance += (unexplained @ mean.covariance * unexplained).sum(axis=1)
                kriged[0, group] = basis[group] @ mean.coefficients + residuals[rows] @ weights
                kriged[1, group] = np.sqrt(np.maximum(variance, 0))
        return kriged

    def cross_validate(self, trial: Trial, cell: Cell, scoring: Scoring) -> np.ndarray:
        """Withheld observations get what `predict` would give. Leaving others out refits the mean in closed form."""
        neighbourhood = trial.neighbourhood
        scores = trial.blank()[..., trial.is_scored]
        sample = neighbourhood.sample.take(trial.scored)
        predictor = CellPredictor(neighbourhood, cell, CellModel(neighbourhood, *trial.centre, window=trial.window))
        if trial.schemes == (UNSEEN,):
            targets = Targets(Times(neighbourhood, sample.days), sample.lat, sample.lon, sample.covariates)
            mean, error, noise = predictor.predict(targets)
            if neighbourhood.model.needs_errors:
                noise = neighbourhood.errors[trial.scored] ** 2
            scores[0] = scoring(Forecast(mean, error**2 + noise), sample.measured)
            return scores
        stretch = predictor.stretch(sample.lat, sample.lon, neighbourhood.floats[trial.scored]) * np.ones(sample.size)
        for kriging, which in predictor.by_covariates(sample.covariates):
            window = kriging.model
            rows = np.searchsorted(window.index, trial.scored[which])
            with contextlib.suppress(np.linalg.LinAlgError):
                posterior = gp.Posterior(window.likelihood(), kriging.parameters)
                for number, scheme in reversed(list(enumerate(trial.schemes))):  # lofo does most of loo's work
                    if scheme == LEAVE_FLOAT_OUT:
                        forecast = posterior.leave_group_out(rows, neighbourhood.floats[window.index])
                    else:
                        forecast = posterior.leave_one_out(rows)
                    forecast = forecast._replace(variance=forecast.variance * stretch[which] ** 2)
                    scores[number][:, which] = scoring(forecast, window.values[rows])
        return scores

    def mean_errors(self, ocean: SimulatedOcean, cells: Sequence[Cell], wider: Neighbourhood | None) -> MeanErrors:
        return JointMeanErrors(ocean, np.array([cell.lat for cell in cells]), np.array([cell.lon for cell in cells]))
