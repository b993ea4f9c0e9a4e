"""A `CellwiseModel`, given the observations near a tile."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from argomle.errors import InputError
from argomle.field.calendar import month_number
from argomle.field.grid import Tile
from argomle.field.seasons import SeasonalMean
from argomle.field.seaways import Seaways
from argomle.field.sphere import KM_PER_DEGREE
from argomle.mapping.cellwise.ensemble import TileEnsemble
from argomle.mapping.cellwise.ensemble_ocean import SmoothParameters
from argomle.mapping.cellwise.mean import FirstMean
from argomle.mapping.cellwise.neighbourhood import Neighbourhood, widest_km
from argomle.mapping.cellwise.predict import CellPredictor, Targets, Times
from argomle.mapping.cellwise.validate import Trial, as_scores
from argomle.mapping.cellwise.withheld_mean import MeanShift
from argomle.mapping.conditioned import (
    UNSEEN,
    Covariates,
    DrawnErrors,
    Mapped,
    Points,
    Predicted,
    Validation,
    no_covariates,
)
from argomle.model.cellwise import CellwiseModel


class Kriged(NamedTuple):
    """Each is (time, row, column). `value` is all of the field but the mean that was taken off first."""

    value: np.ndarray
    error: np.ndarray


def is_mapped_month(model: CellwiseModel, days: np.ndarray) -> np.ndarray:
    """False in a season that the observations never sample, since a joint mean is not known there."""
    return model.months >> month_number(days) % 12 & 1 > 0


def with_mean(model: CellwiseModel, kriged: Kriged, days: np.ndarray) -> Mapped:
    """The maps of the cells that the model covers. They take the place of `kriged`, whose arrays are changed."""
    if model.mean is None:
        raise InputError(
            f"the model of {model.channel.label} lacks its mean's curves, as a climatology.nc of an earlier release "
            "does. `argomle merge`, in the folder of its run, writes it with them."
        )
    anomaly, error = kriged
    unmapped = ~is_mapped_month(model, days)
    anomaly[unmapped] = np.nan
    error[unmapped] = np.nan
    value = anomaly + (0.0 if model.mean.first is None else SeasonalMean.from_array(model.mean.first).series(days))
    if model.mean.joint is not None:
        anomaly -= SeasonalMean.from_array(model.mean.joint).series(days)
    return Mapped(value[..., None], anomaly[..., None], error[..., None])


@dataclass(frozen=True)
class CellwiseConditioned:
    """The model and its anomalies are enough for `map`. The other methods need what is listed for them."""

    model: CellwiseModel
    neighbourhood: Neighbourhood
    # For `predict`: what makes the mean that was taken off first, and the ways by sea.
    first_mean: Callable[[], FirstMean] | None = None
    sea: Seaways | None = None
    mean_shift: MeanShift | None = None  # of that mean, after `withholding`
    # For `scores`: the number of the cell that scores each observation, or −1.
    owners: np.ndarray | None = None
    with_baselines: bool = False
    # For `draw_errors`: the ocean to draw, and the observations behind a local mean that the maps keep.
    smooth: SmoothParameters | None = None
    wider: Neighbourhood | None = None

    def _covariates_of(self, tile: Tile, days: np.ndarray, covariates: Covariates) -> np.ndarray:
        """(row, column, time, covariate), at the cells' centres."""
        lat, lon = (np.repeat(axis.ravel(), len(days)) for axis in self.model.grid.centres(tile))
        values = covariates(self.model.channel, lat, lon, np.tile(days, math.prod(tile.shape)))
        return values.reshape(*tile.shape, len(days), values.shape[1])

    def krige(self, tile: Tile, days: np.ndarray, covariates: Covariates = no_covariates) -> Kriged:
        kriged = Kriged(*np.full((2, len(days), *tile.shape), np.nan))
        times = Times(self.neighbourhood, days)
        at_centres = self._covariates_of(tile, days, covariates)
        for cell in self.model.cells(tile):
            targets = Targets(times, covariates=at_centres[cell.place])
            value, error, _ = CellPredictor(self.neighbourhood, cell).predict(targets)
            kriged.value[:, *cell.place] = value
            kriged.error[:, *cell.place] = error
        return kriged

    def map(self, tile: Tile, days: np.ndarray, covariates: Covariates = no_covariates) -> Mapped:
        return with_mean(self.model.of(tile), self.krige(tile, days, covariates), days)

    def predict(self, points: Points, coverage: float, covariates: Covariates = no_covariates) -> Predicted:
        assert self.first_mean is not None
        mean = self.first_mean()
        step = self.model.grid.step
        furthest_km = widest_km(self.model.settings) + 2 * step * KM_PER_DEGREE
        at_points = covariates(self.model.channel, points.lat, points.lon, points.days)
        in_season = is_mapped_month(self.model, points.days)
        result = Predicted(*np.full((4, len(points.lat), 1), np.nan))
        for cell in self.model.cells():
            rows = np.arange(*np.searchsorted(points.cell, [cell.number, cell.number + 1]))
            rows = rows[in_season[rows]]
            if self.sea is not None and len(rows):  # a cell does not speak for the far side of an isthmus
                km = self.sea.distances(cell.lat, cell.lon, points.lat[rows], points.lon[rows], furthest_km)
                rows = rows[np.isfinite(km)]
            if not len(rows):
                continue
            lat, lon, days, _ = (column[rows] for column in points)
            predictor = CellPredictor(self.neighbourhood, cell)
            if not len(predictor.kriging.model.index) and self.neighbourhood.treatment.in_likelihood:
                continue
            kriged, error, noise = predictor.predict(
                Targets(Times(self.neighbourhood, days), lat, lon, at_points[rows])
            )
            predicted = kriged + mean.near_cell((cell.lat, cell.lon), step, lat, lon, days)
            if self.mean_shift:
                predicted += self.mean_shift.at(lat, lon, days)
            half_width = predictor.half_width(error, noise, coverage)
            result.predicted[rows, 0] = predicted
            result.error[rows, 0] = np.where(np.isnan(predicted), np.nan, error)
            result.lower[rows, 0] = predicted - half_width
            result.upper[rows, 0] = predicted + half_width
        return result

    def scores(self, schemes: Sequence[str]) -> Validation:
        assert self.owners is not None
        profiles = []
        models: list[list[np.ndarray]] = [[], [], []] if self.with_baselines else [[]]
        wanted = (self.neighbourhood.sample.withheld > 0) == (UNSEEN in schemes)
        for cell in self.model.cells():
            scored = wanted & (self.owners == cell.number)
            if scored.any():
                self.neighbourhood.interrupt()
                trial = Trial(self.neighbourhood, cell.lat, cell.lon, scored, schemes)
                if not trial.seen.any():
                    continue
                profiles.append(self.neighbourhood.sample.profile[trial.scored])
                scores = [trial.fitted(cell), *(trial.baselines() if self.with_baselines else ())]
                for parts, part in zip(models, scores, strict=True):
                    parts.append(part)
        return Validation(*(as_scores(profiles, parts, len(schemes)) for parts in models))

    def withholding(self, floats: np.ndarray) -> "CellwiseConditioned":
        neighbourhood = self.neighbourhood.withholding(np.isin(self.neighbourhood.sample.floats, floats))
        sample = neighbourhood.sample
        shift = None
        if neighbourhood.treatment.keeps_local_mean and sample.withheld.any():
            shift = MeanShift(neighbourhood)
            neighbourhood.sample = sample._replace(value=sample.value - shift.at(sample.lat, sample.lon, sample.days))
        return dataclasses.replace(self, neighbourhood=neighbourhood, mean_shift=shift, with_baselines=False)

    def error_correlation(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        return np.ones((len(lat), 1, 1))

    def draw_errors(
        self, tile: Tile, days: np.ndarray, wanted: np.ndarray, covariates: Covariates = no_covariates
    ) -> Iterator[DrawnErrors]:
        assert self.smooth is not None
        cells = [cell for cell in self.model.cells(tile) if wanted[cell.place]]
        ensemble = TileEnsemble(self.neighbourhood, self.smooth, cells, days, self.wider)
        return ensemble.errors(self._covariates_of(tile, days, covariates))
