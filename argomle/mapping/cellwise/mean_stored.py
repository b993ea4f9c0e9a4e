"""The mean of a fitted model is taken off other observations, and its error is added to that of the maps.

That error counts as further variance of the anomalies. So it is whole where nothing is observed, and the observations
take the same share of it as they do of the anomalies' own.
"""

import math
from collections.abc import Sequence

import numpy as np

from argomle.field.windows import Window
from argomle.gp.kriging import Forecast
from argomle.mapping.cellwise.cell_model import CellModel
from argomle.mapping.cellwise.ensemble_mean import JointMeanErrors, MeanError, MeanErrors
from argomle.mapping.cellwise.ensemble_ocean import SimulatedOcean
from argomle.mapping.cellwise.mean_first import MeanFirst
from argomle.mapping.cellwise.neighbourhood import Neighbourhood, window_of
from argomle.mapping.cellwise.predict import Kriging, Targets, share_of_mean
from argomle.mapping.cellwise.validate import Scoring, Trial
from argomle.model.cellwise import Cell


class MeanStored(MeanFirst):
    """`CellPredictor` widens the errors by the cell's `mean_error`. Here the scores and the members follow it."""

    def cross_validate(self, trial: Trial, cell: Cell, scoring: Scoring) -> np.ndarray:
        neighbourhood = trial.neighbourhood
        share = np.mean(share_of_mean(neighbourhood, cell, neighbourhood.sample.days[trial.scored]))
        window = CellModel(neighbourhood, *trial.centre, window=trial.window)
        noise = 0.0 if neighbourhood.model.heavy_tailed else Kriging(window, cell.parameters).noise_variance()

        def widened(forecast: Forecast, values: np.ndarray) -> np.ndarray:
            added = share * np.maximum(forecast.variance - noise, 0)
            return scoring(forecast._replace(variance=forecast.variance + added), values)

        return super().cross_validate(trial, cell, widened)

    def mean_errors(self, ocean: SimulatedOcean, cells: Sequence[Cell], wider: Neighbourhood | None) -> MeanErrors:
        return StoredMeanErrors(ocean, cells)


class StoredMeanErrors:
    """A member's error of the mean lasts through time, and is alike in cells whose windows overlap."""

    def __init__(self, ocean: SimulatedOcean, cells: Sequence[Cell]) -> None:
        self.cells = {(cell.lat, cell.lon): cell for cell in cells}
        self.lattice = JointMeanErrors(ocean, *np.array(list(self.cells)).T)
        self.radius_km = window_of(ocean.config).reach_km

    def _standard_draws(self, cell: Cell) -> np.ndarray:
        """(members,): white noise, averaged with the weights of a window."""
        carriers = self.lattice.carriers
        index = carriers.select(Window(self.radius_km), cell.lat, cell.lon)
        radii = np.hypot(*carriers.offsets(index, cell.lat, cell.lon)) / self.radius_km
        weights = np.maximum(1 - radii**3, 1e-2) ** 3
        return np.asarray(weights @ self.lattice.noise(0)[index] / math.sqrt(weights @ weights))

    def __call__(self, kriging: Kriging, targets: Targets, measured: np.ndarray, unit: float) -> MeanError:
        cell = self.cells[kriging.model.lat, kriging.model.lon]
        _, error = kriging.predict(targets)
        deviation = error * np.sqrt(share_of_mean(kriging.neighbourhood, cell, targets.times.days)) / unit
        return MeanError(np.zeros((len(measured), 1)), deviation[:, None], self._standard_draws(cell)[None])
