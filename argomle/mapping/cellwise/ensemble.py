"""Conditional simulation: draw an ocean, sample it at the floats, map it like the real one, and keep what is missed.

The map plus such an error is a field that agrees with the observations. All the cells map the same drawn ocean, so
their errors are coherent in space and time.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence

import numpy as np

from argomle import gp
from argomle.mapping.cellwise.cell_model import CellModel
from argomle.mapping.cellwise.ensemble_mean import MeanError
from argomle.mapping.cellwise.ensemble_ocean import SimulatedOcean, SmoothParameters, effective_noise
from argomle.mapping.cellwise.neighbourhood import Neighbourhood
from argomle.mapping.cellwise.predict import CellPredictor, Kriging, Targets, Times
from argomle.mapping.conditioned import DrawnErrors
from argomle.model.cellwise import Cell

_MOST_MEMBERS = 128  # at once
_MOST_VALUES = 20_000_000  # members × observations, at once
_MOST_SHARED = 0.5  # of a cell's kriging variance


class TileEnsemble:
    """The errors of the maps at `days`, in some cells that lie together.

    `wider` is needed for the classic local mean alone: the observations to which that was fitted.
    """

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        smooth: SmoothParameters,
        cells: Sequence[Cell],
        days: np.ndarray,
        wider: Neighbourhood | None = None,
    ) -> None:
        self.neighbourhood = neighbourhood
        self.smooth = smooth
        self.cells = cells
        self.wider = wider
        self.times = Times(neighbourhood, days)
        self.windows = [neighbourhood.grown_window(cell.lat, cell.lon) for cell in cells]
        self.used = np.zeros(neighbourhood.sample.size, bool)
        for window in self.windows:
            self.used[window.rows] = True

    def errors(self, covariates: np.ndarray) -> Iterator[DrawnErrors]:
        """Each cell, for some of the members at a time, until all are done.

        `covariates` is (row, column, time, covariate).
        """
        count = self.smooth.config.ensemble.members
        size = self.used.sum() + (self.wider.sample.size if self.wider else 0)
        batches = math.ceil(count / np.clip(_MOST_VALUES // max(size, 1), 4, _MOST_MEMBERS))
        for batch in range(batches):
            members = range(count * batch // batches, count * (batch + 1) // batches)
            yield from self._batch(members, covariates)

    def _batch(self, members: range, covariates: np.ndarray) -> Iterator[DrawnErrors]:
        neighbourhood = self.neighbourhood
        ocean = SimulatedOcean(self.smooth, members)
        days = self.times.days
        draws = ocean.measured(neighbourhood.sample.take(self.used))
        place = np.cumsum(self.used) - 1
        mean_errors = neighbourhood.treatment.mean_errors(ocean, self.cells, self.wider)
        for cell, window in zip(self.cells, self.windows, strict=True):
            predictor = CellPredictor(neighbourhood, cell, CellModel(neighbourhood, cell.lat, cell.lon, window=window))
            field = ocean.field(np.full(len(days), cell.lat), np.full(len(days), cell.lon), days)
            shared = ocean.shared(cell.lat, cell.lon, days)
            errors, mapped = np.full((2, len(days), len(members)), np.nan)
            for kriging, which in predictor.by_covariates(covariates[cell.place]):
                times = self.times if isinstance(which, slice) else Times(neighbourhood, days[which])
                targets = Targets(times, covariates=covariates[cell.place][which])
                index = kriging.model.index
                unit = math.sqrt(
                    neighbourhood.model.field_variance(kriging.parameters)
                )  # keeps single precision in range
                deviations = [
                    deviation / unit for deviation in ocean.deviations(kriging.parameters, neighbourhood.errors[index])
                ]
                measured = draws.combined(deviations, place[index])
                with contextlib.suppress(np.linalg.LinAlgError):
                    mean = mean_errors and mean_errors(kriging, targets, measured, unit)
                    kriged, of_mean, variance = _mapped(kriging, targets, measured, mean)
                    missed = unit * (field.combined(deviations, which) - kriged)
                    missed = _partly_shared(missed, shared[which], variance, kriging, sum(self.smooth.shared))
                    errors[which] = missed + unit * of_mean
                    mapped[which] = unit * (kriged - of_mean)
            stretch = predictor.stretch()
            row, column = np.array(cell.place)[:, None]
            yield DrawnErrors(
                row, column, members, stretch * errors[None, ..., None], stretch * mapped[None, ..., None]
            )


def _weights(kriging: Kriging, rows: np.ndarray, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Under heavy-tailed noise the weights depend on the values, so those of a Gaussian noise stand in."""
    neighbourhood = kriging.neighbourhood
    if not neighbourhood.model.heavy_tailed:
        return kriging.weights(rows, where)
    parameters = kriging.parameters | {"sigma": float(effective_noise(neighbourhood.config, kriging.parameters))}
    model = gp.Model(neighbourhood.model.kernel, time=neighbourhood.model.time)
    return gp.kriging_weights(model, parameters, kriging.model.coordinates[rows], where)


def _mapped(
    kriging: Kriging, targets: Targets, measured: np.ndarray, mean: MeanError | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The drawn anomalies kriged and the error that the mean adds, (targets, members); and the kriging variance."""
    where = kriging.coordinates(targets)
    kriged = np.full((len(where), measured.shape[1]), np.nan)
    variance = np.full(len(where), np.nan)
    of_mean = np.zeros(kriged.shape)
    for group, rows in kriging.neighbours(targets.times, where):
        with contextlib.suppress(np.linalg.LinAlgError):
            weights, variance[group] = _weights(kriging, rows, where[group])
            kriged[group] = weights.T.astype(np.float32) @ measured[rows]
            if mean:
                of_mean[group] = (mean.wanted[group] - weights.T @ mean.observed[rows]) @ mean.coefficients
    return kriged, of_mean, variance


def _partly_shared(
    missed: np.ndarray, shared: np.ndarray, variance: np.ndarray, kriging: Kriging, share: float
) -> np.ndarray:
    """Errors of the same `variance`, in which the basin's takes its `share` of a new measurement's error."""
    if not share:
        return missed
    variance = np.maximum(variance, 1e-300)[:, None]
    common = np.minimum(share * (variance + kriging.noise_variance()), _MOST_SHARED * variance)
    return np.sqrt(1 - common / variance) * missed + np.sqrt(common) * shared
