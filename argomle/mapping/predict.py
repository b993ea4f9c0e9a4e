"""Kriging with one cell's window and parameters, at its centre or at any places and times."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from argomle import gp
from argomle.field.windows import Places
from argomle.gp import mixture
from argomle.gp.kriging import Forecast
from argomle.mapping.neighbourhood import Cell, Neighbourhood, nearest

_MARGIN_RANGES, _MARGIN_DAYS = 5, (30, 180)  # how far beyond its year a block looks
_NEAREST = 500  # observations for each target, in a dense block


class Times:
    """Times to predict at, grouped by year. The cells of a map share them."""

    def __init__(self, around: Neighbourhood, days: np.ndarray) -> None:
        blocks, self.days = around.block_of(days), days
        self.groups = [(np.flatnonzero(blocks == block), around.block_span(block)) for block in np.unique(blocks)]


class CellPredictor:
    def __init__(self, around: Neighbourhood, cell: Cell) -> None:
        self.around, self.cell, self.model = around, cell, around.model
        self.index = around.window(cell.lat, cell.lon)
        self.coordinates = around.coordinates(self.index, cell.lat, cell.lon)

    def targets(self, times: Times, lat: np.ndarray | None = None, lon: np.ndarray | None = None) -> np.ndarray:
        """(m, 3): north, east and days, at the cell's centre unless places are given."""
        if lat is None or lon is None:
            return np.column_stack([np.zeros((len(times.days), 2)), times.days])
        metric = self.around.config.model.metric
        offsets = Places(lat, lon).offsets(np.arange(len(lat)), self.cell.lat, self.cell.lon, metric)
        return np.column_stack([*offsets, times.days])

    def neighbours(self, times: Times, targets: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Sets of targets, each with the rows of the window from which it is kriged.

        A year's targets share that year's data and a margin on either side, so that maps do not jump at New Year.
        """
        parameters, days = self.cell.parameters, self.coordinates[:, 2]
        longest = _MARGIN_RANGES * self.model.longest_time_range(parameters)
        margin = min(max(longest, _MARGIN_DAYS[0]), _MARGIN_DAYS[1]) if self.model.time else 0
        for group, (start, end) in times.groups:
            self.around.interrupt()
            rows = np.flatnonzero((days >= start - margin) & (days < end + margin))
            if not self.around.is_dense(len(rows), _NEAREST):
                yield group, rows
                continue
            coordinates, ranges = self.coordinates[rows], self.model.ranges(parameters)
            for one in group[:, None]:
                yield one, rows[nearest(coordinates, targets[one[0]], ranges, _NEAREST)]

    def predict(self, times: Times, lat: np.ndarray | None = None, lon: np.ndarray | None = None) -> np.ndarray:
        """Rows of the anomaly and its standard error; NaN where a matrix is singular."""
        targets, around, parameters = self.targets(times, lat, lon), self.around, self.cell.parameters
        found = np.full((2, len(targets)), np.nan)
        for group, rows in self.neighbours(times, targets):
            if not len(rows):
                found[:, group] = [[0.0], [math.sqrt(self.model.field_variance(parameters))]]
                continue
            index = self.index[rows]
            data = self.coordinates[rows], around.sample.value[index], targets[group]
            with contextlib.suppress(np.linalg.LinAlgError):
                found[:, group] = gp.predict(*data, parameters, self.model, **around.noise(index))
        return found

    def half_width(self, error: np.ndarray, coverage: float) -> np.ndarray:
        """Of the interval that holds a new float's measurement with that probability, given the field's error."""
        from scipy.special import ndtri

        model, parameters, probability = self.model, self.cell.parameters, (1 + coverage) / 2
        if model.needs_errors:
            return ndtri(probability) * np.sqrt(error**2 + np.mean(self.around.errors[self.index] ** 2))
        if not model.heavy_tailed:
            return ndtri(probability) * np.sqrt(error**2 + model.noise_variance(parameters))
        table = mixture.tabulate(*np.exp(model._slot_values(model._log_free(parameters))[-2:]))
        errors = np.linspace(0, math.sqrt(model.field_variance(parameters)), 64)
        forecast = Forecast(0 * errors, errors**2, table)
        low, high = np.full((2, len(errors)), math.log(errors[-1])) + np.array([[-30], [30]])
        for _ in range(40):  # bisection, on the logarithm
            short = forecast.score(np.exp(middle := (low + high) / 2))[2] < probability
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.interp(error, errors, np.exp(high))
