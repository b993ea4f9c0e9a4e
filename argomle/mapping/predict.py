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
from argomle.mapping.cell_model import CellModel
from argomle.mapping.neighbourhood import Neighbourhood, nearest
from argomle.mapping.parameters import Cell, Learnt

_MARGIN_RANGES, _MARGIN_DAYS = 5, (30, 180)  # how far beyond its year a block looks
_BEYOND = 48  # with a joint mean, the most observations that it takes from either side: the others add next to nothing
_NEAREST = 500  # observations for each target, in a dense block
_TARGETS_AT_ONCE = 4000


class Times:
    """Times to predict at, grouped by year. The cells of a map share them."""

    def __init__(self, around: Neighbourhood, days: np.ndarray) -> None:
        blocks, self.days = around.block_of(days), days
        self.groups = [(np.flatnonzero(blocks == block), around.block_span(block)) for block in np.unique(blocks)]


class Targets(NamedTuple):
    """Where to predict: at a cell's centre, unless `lat` and `lon` are given. `covariates` is (m, k), with NaN."""

    times: Times
    lat: np.ndarray | None = None
    lon: np.ndarray | None = None
    covariates: np.ndarray | None = None


class Kriging:
    """Predictions under one model. With a joint mean they are b·β̂ + Wᵀ(y − B·β̂), and otherwise Wᵀy."""

    def __init__(self, model: CellModel, parameters: dict[str, float]) -> None:
        self.model, self.parameters, self.around = model, parameters, model.around

    @cached_property
    def posterior(self) -> gp.MeanPosterior:
        return self.model.posterior(self.parameters)

    def _offsets(self, targets: Targets, metric: str) -> tuple[np.ndarray, np.ndarray]:
        if targets.lat is None or targets.lon is None:
            return np.zeros(len(targets.times.days)), np.zeros(len(targets.times.days))
        return Places(targets.lat, targets.lon).offsets(slice(None), self.model.lat, self.model.lon, metric)

    def coordinates(self, targets: Targets) -> np.ndarray:
        """(m, 3): north, east and days."""
        return np.column_stack([*self._offsets(targets, self.around.config.model.metric), targets.times.days])

    def basis(self, targets: Targets) -> np.ndarray:
        """(m, p): the targets' rows of B."""
        days = targets.times.days
        given = np.empty((len(days), 0)) if targets.covariates is None else targets.covariates
        return self.model.mean.rows(*self._offsets(targets, "km"), days, given[:, self.model.covariates])

    def neighbours(self, times: Times, where: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Sets of targets, each with the rows of the window from which it is kriged.

        A year's targets share that year's data and a margin on either side, so that maps do not jump at New Year.
        """
        kernel, days = self.around.model, self.model.coordinates[:, 2]
        longest = _MARGIN_RANGES * kernel.longest_time_range(self.parameters)
        margin = min(max(longest, _MARGIN_DAYS[0]), _MARGIN_DAYS[1]) if kernel.time else 0
        for group, (start, end) in times.groups:
            self.around.interrupt()
            rows = np.flatnonzero((days >= start - margin) & (days < end + margin))
            if not self.around.is_dense(len(rows), _NEAREST):
                rows = self._trimmed(rows, start, end) if self.model.is_joint else rows
                yield from ((group[i : i + _TARGETS_AT_ONCE], rows) for i in range(0, len(group), _TARGETS_AT_ONCE))
                continue
            coordinates, ranges = self.model.coordinates[rows], kernel.ranges(self.parameters)
            for one in group[:, None]:
                yield one, rows[nearest(coordinates, where[one[0]], ranges, _NEAREST)]

    def _trimmed(self, rows: np.ndarray, start: float, end: float) -> np.ndarray:
        """The year's rows, and those of the margins that are nearest the cell at New Year; float by float."""
        coordinates, ranges = self.model.coordinates, self.around.model.ranges(self.parameters)
        days = coordinates[rows, 2]
        parts = [rows[(days >= start) & (days < end)]]
        for edge, margin in (start, rows[days < start]), (end, rows[days >= end]):
            parts.append(margin[nearest(coordinates[margin], np.array([0, 0, edge]), ranges, _BEYOND)])
        rows = np.concatenate(parts)
        return rows[np.argsort(self.around.floats[self.model.index[rows]], kind="stable")]

    def weights(self, rows: np.ndarray, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """W (rows, targets), and the field's variance that they leave."""
        around, model = self.around, self.model
        options = around.noise(model.index[rows]) | {"precision": around.config.model.precision}
        return gp.kriging_weights(around.model, self.parameters, model.coordinates[rows], where, **options)

    def predict(self, targets: Targets) -> np.ndarray:
        """Rows of the prediction and its standard error; NaN where a matrix is singular."""
        where, model = self.coordinates(targets), self.model
        found = np.full((2, len(where)), np.nan)
        if not model.is_joint:
            for group, rows in self.neighbours(targets.times, where):
                with contextlib.suppress(np.linalg.LinAlgError):
                    found[:, group] = self._anomaly(rows, where[group])
            return found
        with contextlib.suppress(np.linalg.LinAlgError):
            (coefficients, covariance), basis = self.posterior[:2], self.basis(targets)
            residuals = model.values - model.basis @ coefficients
            for group, rows in self.neighbours(targets.times, where):
                weights, variance = self.weights(rows, where[group])
                unexplained = basis[group] - weights.T @ model.basis[rows]
                variance += (unexplained @ covariance * unexplained).sum(axis=1)
                found[:, group] = (
                    basis[group] @ coefficients + residuals[rows] @ weights,
                    np.sqrt(np.maximum(variance, 0)),
                )
        return found

    def _anomaly(self, rows: np.ndarray, where: np.ndarray) -> np.ndarray:
        model, kernel = self.model, self.around.model
        if not len(rows):
            return np.array([[0.0], [math.sqrt(kernel.field_variance(self.parameters))]])
        data = model.coordinates[rows], model.values[rows], where
        return np.array(gp.predict(*data, self.parameters, kernel, **self.around.noise(model.index[rows])))

    def noise_variance(self) -> float:
        """What a new float's measurement adds to the field's variance."""
        if self.around.model.needs_errors:
            return float(np.mean(self.around.errors[self.model.index] ** 2))
        return self.around.model.noise_variance(self.parameters)


class CellPredictor:
    """A target that lacks a covariate is predicted by a model without it, which is fitted when it is first needed."""

    def __init__(self, around: Neighbourhood, cell: Cell, model: CellModel | None = None) -> None:
        self.around, self.cell = around, cell
        self.kriging = Kriging(model or CellModel(around, cell.lat, cell.lon), cell.parameters)
        self._krigings: dict[tuple[int, ...], Kriging | None] = {self.kriging.model.covariates: self.kriging}

    def by_covariates(self, covariates: np.ndarray | None) -> Iterator[tuple[Kriging, np.ndarray | slice]]:
        """Each model that is needed, with the targets that it predicts."""
        own = self.kriging.model.covariates
        if not own:
            yield self.kriging, slice(None)
            return
        assert covariates is not None
        present = np.isfinite(covariates[:, own]) @ (1 << np.arange(len(own)))
        for bits in np.unique(present):
            numbers = tuple(number for place, number in enumerate(own) if bits >> place & 1)
            if numbers not in self._krigings:
                self._krigings[numbers], model = None, self.kriging.model.with_covariates(numbers)
                with contextlib.suppress(ArithmeticError, ValueError):
                    fitted, learnt = model.fit(self.cell.prior)[0].parameters, Learnt(intervals=self.cell.intervals)
                    self._krigings[numbers] = Kriging(model, learnt.for_predicting(self.around.config, fitted))
            if kriging := self._krigings[numbers]:
                yield kriging, np.flatnonzero(present == bits)

    def predict(self, targets: Targets) -> np.ndarray:
        """Rows of the prediction, its standard error, and the variance of a new float's noise.

        The prediction is of the anomaly or, with a joint mean, of all but the user's own climatology.
        """
        found = np.full((3, len(targets.times.days)), np.nan)
        for kriging, which in self.by_covariates(targets.covariates):
            times = targets.times if isinstance(which, slice) else Times(self.around, targets.times.days[which])
            own = Targets(times, *(None if column is None else column[which] for column in targets[1:]))
            found[:2, which], found[2, which] = kriging.predict(own), kriging.noise_variance()
        stretch = self.stretch(targets.lat, targets.lon)
        found[1] *= stretch
        found[2] *= stretch**2
        return found

    def stretch(
        self, lat: np.ndarray | None = None, lon: np.ndarray | None = None, floats: np.ndarray | None = None
    ) -> np.ndarray:
        """What errors are multiplied by at these places, or at the centre.

        A front is livelier than the rest of its window. And the variance is doubled where no float has ever been, as
        on a shelf: parameters that were measured in other water may not hold there.
        """
        intervals, model = self.cell.intervals, self.kriging.model
        if not intervals or not model.is_joint or self.around.model.needs_errors:
            return np.ones(1)
        north = east = np.zeros(1)
        if lat is not None and lon is not None:
            north, east = project(unit_vectors(lat, lon), self.cell.lat, self.cell.lon)
        variance, count = model.local_variance(north, east, floats)
        return np.sqrt(variance**intervals.locality * (1 + np.exp(-count)))

    def half_width(self, error: np.ndarray, noise: np.ndarray, coverage: float) -> np.ndarray:
        """Of the interval that holds a new float's measurement with that probability."""
        from scipy.special import ndtri

        model, parameters, probability = self.around.model, self.cell.parameters, (1 + coverage) / 2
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
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.interp(error, errors, np.exp(high))
