"""Conditional simulation: draw an ocean, sample it at the floats, map it like the real one, and keep what is missed.

The map plus such an error is a field that agrees with the observations. All the cells map the same drawn ocean, so
their errors are coherent in space and time.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from argomle import gp
from argomle.mapping.cell_model import CellModel
from argomle.mapping.ensemble_mean import JointMeanErrors, LocalMeanErrors, MeanError
from argomle.mapping.ensemble_ocean import SimulatedOcean, SmoothParameters, effective_noise
from argomle.mapping.neighbourhood import Neighbourhood
from argomle.mapping.parameters import Cell
from argomle.mapping.predict import CellPredictor, Kriging, Targets, Times

_MOST_MEMBERS, _MOST_VALUES = 128, 20_000_000  # at once: members, and members × observations
_MOST_SHARED = 0.5  # of a cell's kriging variance

MeanErrors = Callable[[Kriging, Targets, np.ndarray, float], MeanError]


class Drawn(NamedTuple):
    """The arrays are (time, member), and NaN where mapping fails."""

    cell: Cell
    members: range
    errors: np.ndarray  # the drawn field less its map
    mapped: np.ndarray  # that map: what chance alone would show, in an ocean without a trend


class TileEnsemble:
    """The errors of the maps at `days`, in some cells that lie together.

    `wider` is needed for the classic local mean alone: the observations to which that was fitted.
    """

    def __init__(
        self,
        around: Neighbourhood,
        smooth: SmoothParameters,
        cells: Sequence[Cell],
        days: np.ndarray,
        wider: Neighbourhood | None = None,
    ) -> None:
        self.around, self.smooth, self.cells, self.wider = around, smooth, cells, wider
        self.times, self.windows = Times(around, days), [around.grown_window(cell.lat, cell.lon) for cell in cells]
        self.used = np.zeros(around.sample.size, bool)
        for window in self.windows:
            self.used[window.rows] = True

    def errors(self, covariates: np.ndarray) -> Iterator[Drawn]:
        """Each cell, for some of the members at a time, until all are done.

        `covariates` is (row, column, time, covariate).
        """
        count, size = (
            self.smooth.config.ensemble.members,
            self.used.sum() + (self.wider.sample.size if self.wider else 0),
        )
        batches = math.ceil(count / np.clip(_MOST_VALUES // max(size, 1), 4, _MOST_MEMBERS))
        for batch in range(batches):
            members = range(count * batch // batches, count * (batch + 1) // batches)
            yield from self._batch(members, covariates)

    def _batch(self, members: range, covariates: np.ndarray) -> Iterator[Drawn]:
        around, ocean, days = self.around, SimulatedOcean(self.smooth, members), self.times.days
        draws, place = ocean.measured(around.sample.take(self.used)), np.cumsum(self.used) - 1
        mean_errors = self._mean_errors(ocean)
        for cell, window in zip(self.cells, self.windows, strict=True):
            predictor = CellPredictor(around, cell, CellModel(around, cell.lat, cell.lon, window=window))
            field = ocean.field(np.full(len(days), cell.lat), np.full(len(days), cell.lon), days)
            shared = ocean.shared(cell.lat, cell.lon, days)
            errors, mapped = np.full((2, len(days), len(members)), np.nan)
            for kriging, which in predictor.by_covariates(covariates[cell.place]):
                times = self.times if isinstance(which, slice) else Times(around, days[which])
                targets, index = Targets(times, covariates=covariates[cell.place][which]), kriging.model.index
                unit = math.sqrt(around.model.field_variance(kriging.parameters))  # keeps single precision in range
                deviations = [own / unit for own in ocean.deviations(kriging.parameters, around.errors[index])]
                measured = draws.combined(deviations, place[index])
                with contextlib.suppress(np.linalg.LinAlgError):
                    mean = mean_errors and mean_errors(kriging, targets, measured, unit)
                    kriged, of_mean, variance = _mapped(kriging, targets, measured, mean)
                    missed = unit * (field.combined(deviations, which) - kriged)
                    missed = _partly_shared(missed, shared[which], variance, kriging, sum(self.smooth.shared))
                    errors[which], mapped[which] = missed + unit * of_mean, unit * (kriged - of_mean)
            yield Drawn(cell, members, errors * (stretch := predictor.stretch()), mapped * stretch)

    def _mean_errors(self, ocean: SimulatedOcean) -> MeanErrors | None:
        if self.around.config.mean.joint:
            return JointMeanErrors(ocean, *np.array([(cell.lat, cell.lon) for cell in self.cells]).T)
        if not self.wider:
            return None
        unit = math.sqrt(self.around.model.field_variance(self.cells[0].parameters))
        return LocalMeanErrors(ocean, self.wider, unit)


def _weights(kriging: Kriging, rows: np.ndarray, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Under heavy-tailed noise the weights depend on the values, so those of a Gaussian noise stand in."""
    around = kriging.around
    if not around.model.heavy_tailed:
        return kriging.weights(rows, where)
    parameters = kriging.parameters | {"sigma": float(effective_noise(around.config, kriging.parameters))}
    model = gp.Model(around.model.kernel, time=around.model.time)
    return gp.kriging_weights(model, parameters, kriging.model.coordinates[rows], where)


def _mapped(
    kriging: Kriging, targets: Targets, measured: np.ndarray, mean: MeanError | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The drawn anomalies kriged and the error that the mean adds, (targets, members); and the kriging variance."""
    where = kriging.coordinates(targets)
    kriged, variance = np.full((len(where), measured.shape[1]), np.nan), np.full(len(where), np.nan)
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
