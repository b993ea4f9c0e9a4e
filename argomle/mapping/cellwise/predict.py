"""Kriging with one cell's window and parameters, at its centre or at any places and times."""

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from argomle import gp
from argomle.field.sphere import project, unit_vectors
from argomle.field.windows import Places
from argomle.gp import mixture
from argomle.gp.kriging import Forecast
from argomle.gp.solvers import vecchia
from argomle.mapping.cellwise.cell_model import CellModel
from argomle.mapping.cellwise.neighbourhood import Neighbourhood, nearest
from argomle.mapping.covariate_range import within_reach
from argomle.model.cellwise import Cell, Learnt

_MARGIN_RANGES = 5  # how far beyond its year a block looks
_MARGIN_DAYS = (30, 180)  # the least and the most
_NEAREST = 500  # observations for each target, in a dense block
_SHARED = 750  # or at most so many for a group of targets, with the nearest third as many to each
_TARGETS_AT_ONCE = 4000


class Times:
    """Times to predict at, grouped by year. The cells of a map share them."""

    def __init__(self, neighbourhood: Neighbourhood, days: np.ndarray) -> None:
        blocks = neighbourhood.block_of(days)
        self.days = days
        self.groups = [
            (np.flatnonzero(blocks == block), neighbourhood.block_span(block)) for block in np.unique(blocks)
        ]


class Targets(NamedTuple):
    """Where to predict: at a cell's centre, unless `lat` and `lon` are given. `covariates` is (m, k), with NaN."""

    times: Times
    lat: np.ndarray | None = None
    lon: np.ndarray | None = None
    covariates: np.ndarray | None = None


class Kriging:
    """A window with its parameters: the pieces from which its `MeanTreatment` makes a prediction."""

    def __init__(self, model: CellModel, parameters: dict[str, float]) -> None:
        self.model = model
        self.parameters = parameters
        self.neighbourhood = model.neighbourhood

    @cached_property
    def posterior(self) -> gp.MeanPosterior:
        return self.model.posterior(self.parameters)

    def _offsets(self, targets: Targets, metric: str) -> tuple[np.ndarray, np.ndarray]:
        if targets.lat is None or targets.lon is None:
            return np.zeros(len(targets.times.days)), np.zeros(len(targets.times.days))
        return Places(targets.lat, targets.lon).offsets(slice(None), self.model.lat, self.model.lon, metric)

    def coordinates(self, targets: Targets) -> np.ndarray:
        """(m, 3): north, east and days."""
        return np.column_stack([*self._offsets(targets, self.neighbourhood.config.model.metric), targets.times.days])

    def basis(self, targets: Targets) -> np.ndarray:
        """(m, p): the targets' rows of B."""
        days = targets.times.days
        given = np.empty((len(days), 0)) if targets.covariates is None else targets.covariates
        return self.model.mean.rows(*self._offsets(targets, "km"), days, given[:, self.model.covariates])

    def neighbours(self, times: Times, where: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Sets of targets, each with the rows of the window from which it is kriged.

        A year's targets share that year's data and a margin on either side, so that maps do not jump at New Year.
        """
        kernel = self.neighbourhood.model
        days = self.model.coordinates[:, 2]
        longest = _MARGIN_RANGES * kernel.longest_time_range(self.parameters)
        margin = min(max(longest, _MARGIN_DAYS[0]), _MARGIN_DAYS[1]) if kernel.time else 0
        for group, (start, end) in times.groups:
            self.neighbourhood.interrupt()
            rows = np.flatnonzero((days >= start - margin) & (days < end + margin))
            if not self.neighbourhood.is_dense(len(rows), _NEAREST):
                rows = self.model.treatment.rows_for_year(self, rows, start, end)
                yield from ((group[i : i + _TARGETS_AT_ONCE], rows) for i in range(0, len(group), _TARGETS_AT_ONCE))
                continue
            coordinates = self.model.coordinates[rows]
            ranges = kernel.ranges(self.parameters)
            if self.neighbourhood.shares_neighbours:
                for near, part in vecchia.neighbourhoods(coordinates / ranges, where[group] / ranges, _SHARED):
                    yield group[part], rows[near]
            else:
                for one in group[:, None]:
                    yield one, rows[nearest(coordinates, where[one[0]], ranges, _NEAREST)]

    def weights(self, rows: np.ndarray, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """W (rows, targets), and the field's variance that they leave."""
        neighbourhood = self.neighbourhood
        model = self.model
        options = neighbourhood.noise(model.index[rows]) | {"precision": neighbourhood.config.model.precision}
        return gp.kriging_weights(neighbourhood.model, self.parameters, model.coordinates[rows], where, **options)

    def predict(self, targets: Targets) -> np.ndarray:
        """Rows of the prediction and its standard error; NaN where a matrix is singular."""
        return self.model.treatment.krige(self, targets)

    def noise_variance(self) -> float:
        """What a new float's measurement adds to the field's variance."""
        if self.neighbourhood.model.needs_errors and not len(self.model.index):
            sigma = self.neighbourhood.sigma
            return sigma**2 if isinstance(sigma, float) else 0.0
        if self.neighbourhood.model.needs_errors:
            return float(np.mean(self.neighbourhood.errors[self.model.index] ** 2))
        return self.neighbourhood.model.noise_variance(self.parameters)


def share_of_mean(neighbourhood: Neighbourhood, cell: Cell, days: np.ndarray) -> np.ndarray:
    """The variance of a stored mean's error over that of the anomalies; 0 for any other mean."""
    if cell.mean_error is None:
        return np.zeros(len(days))
    return cell.mean_error.variance(days) / neighbourhood.model.field_variance(cell.parameters)


class CellPredictor:
    """A target that lacks a covariate is predicted by a model without it, which is fitted when it is first needed.

    So is a target whose covariate is far from all its values in the window.
    """

    def __init__(self, neighbourhood: Neighbourhood, cell: Cell, model: CellModel | None = None) -> None:
        self.neighbourhood = neighbourhood
        self.cell = cell
        self.kriging = Kriging(model or CellModel(neighbourhood, cell.lat, cell.lon), cell.parameters)
        self._krigings: dict[tuple[int, ...], Kriging | None] = {self.kriging.model.covariates: self.kriging}

    def by_covariates(self, covariates: np.ndarray | None) -> Iterator[tuple[Kriging, np.ndarray | slice]]:
        """Each model that is needed, with the targets that it predicts."""
        used = self.kriging.model.covariates
        if not used:
            yield self.kriging, slice(None)
            return
        assert covariates is not None
        observed = self.neighbourhood.sample.covariates[self.kriging.model.index][:, used]
        present = within_reach(covariates[:, used], observed) @ (1 << np.arange(len(used)))
        for bits in np.unique(present):
            numbers = tuple(number for place, number in enumerate(used) if bits >> place & 1)
            if numbers not in self._krigings:
                self._krigings[numbers] = None
                model = self.kriging.model.with_covariates(numbers)
                with contextlib.suppress(ArithmeticError, ValueError):
                    fitted = model.fit(self.cell.prior)[0].parameters
                    learnt = Learnt(intervals=self.cell.intervals)
                    self._krigings[numbers] = Kriging(model, learnt.for_predicting(self.neighbourhood.config, fitted))
            if kriging := self._krigings[numbers]:
                yield kriging, np.flatnonzero(present == bits)

    def predict(self, targets: Targets) -> np.ndarray:
        """Rows of the prediction, its standard error, and the variance of a new float's noise.

        The prediction is of the anomaly or, with a joint mean, of all but the user's own climatology.
        """
        predicted = np.full((3, len(targets.times.days)), np.nan)
        for kriging, which in self.by_covariates(targets.covariates):
            times = targets.times if isinstance(which, slice) else Times(self.neighbourhood, targets.times.days[which])
            part = Targets(times, *(None if column is None else column[which] for column in targets[1:]))
            predicted[:2, which] = kriging.predict(part)
            predicted[2, which] = kriging.noise_variance()
        stretch = self.stretch(targets.lat, targets.lon)
        predicted[1] *= stretch
        if self.cell.mean_error:
            predicted[1] *= np.sqrt(1 + share_of_mean(self.neighbourhood, self.cell, targets.times.days))
        predicted[2] *= stretch**2
        return predicted

    def stretch(
        self, lat: np.ndarray | None = None, lon: np.ndarray | None = None, floats: np.ndarray | None = None
    ) -> np.ndarray:
        """What errors are multiplied by at these places, or at the centre.

        The variance is larger near a front than elsewhere in the window. And it is doubled where no float has ever
        been, as on a shelf: parameters that were measured in other water may not hold there.
        """
        intervals = self.cell.intervals
        model = self.kriging.model
        if not intervals or not (model.scales_errors_locally or self.cell.scales_errors):
            return np.ones(1)
        north = east = np.zeros(1)
        if lat is not None and lon is not None:
            north, east = project(unit_vectors(lat, lon), self.cell.lat, self.cell.lon)
        variance, count = model.local_variance(north, east, floats)
        return np.sqrt(variance**intervals.locality * (1 + np.exp(-count)))

    def half_width(self, error: np.ndarray, noise: np.ndarray, coverage: float) -> np.ndarray:
        """Of the interval that holds a new float's measurement with that probability."""
        from scipy.special import ndtri

        model = self.neighbourhood.model
        parameters = self.cell.parameters
        probability = (1 + coverage) / 2
        if self.cell.intervals:
            return self.cell.intervals.half_width(error**2 + noise, coverage)
        if not model.heavy_tailed:
            return ndtri(probability) * np.sqrt(error**2 + noise)
        table = mixture.tabulate(*np.exp(model._slot_values(model._log_free(parameters))[-2:]))
        errors = np.linspace(0, math.sqrt(model.field_variance(parameters)), 64)
        forecast = Forecast(0 * errors, errors**2, table)
        low, high = np.full((2, len(errors)), math.log(errors[-1])) + np.array([[-30], [30]])
        for _ in range(40):  # bisection, on the logarithm
            short = forecast.score(np.exp(middle := (low + high) / 2))[2] < probability
            low = np.where(short, middle, low)
            high = np.where(short, high, middle)
        return np.interp(error, errors, np.exp(high))
