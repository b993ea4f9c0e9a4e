"""A pooled fit, given the observations near a tile."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import special

from argomle.config.regions import Ensemble
from argomle.field.grid import Grid, Tile
from argomle.field.seaways import Seaways
from argomle.mapping.conditioned import (
    UNSEEN,
    Covariates,
    DrawnErrors,
    Mapped,
    Points,
    Predicted,
    Scores,
    Validation,
    no_covariates,
)
from argomle.mapping.table import ProfileTable
from argomle.model.channel import Channel
from argomle.pooled import blending, crossing, members
from argomle.pooled.blending import Fit, Prediction
from argomle.pooled.kriging import Targets
from argomle.pooled.refitting import refitted_near
from argomle.pooled.scales import t_quantile
from argomle.pooled.settings import Settings
from argomle.pooled.shared import SharedError, monthly_errors
from argomle.pooled.windows import Surroundings, Table

_DRAWN_AT_ONCE = 160_000  # cells × times × bands

GivenMean = Callable[
    [np.ndarray, np.ndarray, np.ndarray], np.ndarray
]  # (n, channel), at latitudes, longitudes and days


def covariates_of_sets(
    settings: Settings, channels: Sequence[Channel], covariates: Covariates, *where: np.ndarray
) -> np.ndarray:
    """(n, set, covariate), at latitudes, longitudes and days."""
    if not settings.n_covariates:
        return np.empty((len(where[0]), 1, 0))
    first_of_set = np.unique(settings.covariate_sets, return_index=True)[1]
    return np.stack([covariates(channels[number], *where) for number in first_of_set], axis=1)


@dataclass(frozen=True)
class Observed:
    """Profiles, less a mean that the user gives. `interrupt` may raise, to stop long work."""

    profiles: ProfileTable
    covariates: np.ndarray  # (profile, set, covariate)
    seas: Sequence[Seaways]
    interrupt: Callable[[], None]

    def table(self, settings: Settings, rows: np.ndarray) -> Table:
        profiles = self.profiles
        covariates = self.covariates if settings.n_covariates else self.covariates[:, :1, :0]
        whole = Table(profiles.lat, profiles.lon, profiles.days, profiles.floats, profiles.values, covariates)
        return whole if len(rows) == profiles.size else whole.take(rows)

    @cached_property
    def retained(self) -> np.ndarray:
        return np.flatnonzero(~self.profiles.withheld)

    def surroundings(self, settings: Settings) -> Surroundings:
        return Surroundings(settings, self.table(settings, self.retained), self.seas, self.interrupt)


@dataclass(frozen=True)
class PooledConditioned:
    """Where the first of the `fits` cannot say, for want of a covariate, the second does."""

    channels: Sequence[Channel]
    grid: Grid
    tile: Tile
    mapped: np.ndarray  # (row, column, channel) in the tile
    fits: Sequence[Fit]
    observed: Observed
    is_own: bool  # whether the nodes were fitted to these observations
    ensemble: Ensemble
    given_mean: GivenMean | None = None
    shared: Sequence[SharedError] = ()  # for each band. Only members need them
    must_refit: bool = False  # the nodes were fitted with floats that have been withheld since

    @cached_property
    def _surroundings(self) -> list[Surroundings]:
        return [self.observed.surroundings(fit.settings) for fit in self.fits]

    def _targets(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray, covariates: Covariates) -> Targets:
        at_targets = covariates_of_sets(self.fits[0].settings, self.channels, covariates, lat, lon, days)
        return Targets(lat, lon, days, at_targets)

    def _predict(self, targets: Targets) -> tuple[Prediction, np.ndarray]:
        """Without the given mean. The second result is true (target, channel) where the first fit has answered."""
        order = np.argsort(targets.days, kind="stable")
        in_order = (np.diff(order) > 0).all()
        targets = targets if in_order else targets.take(order)
        prediction = blending.predict(self.fits[0], self._surroundings[0], targets)
        by_first = np.isfinite(prediction.mean)
        if len(self.fits) > 1 and len(left := np.flatnonzero(~by_first.all(axis=1))):
            plain = blending.predict(self.fits[1], self._surroundings[1], _without_covariates(targets.take(left)))
            for values, others in zip(prediction, plain, strict=True):
                values[left] = np.where(by_first[left], values[left], others)
        if in_order:
            return prediction, by_first
        back = np.argsort(order)
        return Prediction(*(values[back] for values in prediction)), by_first[back]

    def _value(self, prediction: Prediction, targets: Targets) -> np.ndarray:
        value = prediction.mean + prediction.anomaly
        return value + self.given_mean(*targets[:3]) if self.given_mean else value

    def _tails(self, lat: np.ndarray, lon: np.ndarray, by_first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scale and the degrees of freedom of a new measurement's error, (place, channel)."""
        first, last = (blending.tails_at(fit, lat, lon) for fit in (self.fits[0], self.fits[-1]))
        return np.where(by_first, first.scale, last.scale), np.where(by_first, first.freedom, last.freedom)

    def _cells(
        self, tile: Tile, rows: np.ndarray, columns: np.ndarray, days: np.ndarray, covariates: Covariates
    ) -> Targets:
        """Some cells of a tile at one time, then at the next, and so on."""
        lat, lon = (np.tile(axis[rows, columns], len(days)) for axis in self.grid.centres(tile))
        return self._targets(lat, lon, np.repeat(days, len(rows)), covariates)

    def _is_mapped(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(cell, channel), for rows and columns of the whole grid."""
        return self.mapped[rows - self.tile.row, columns - self.tile.column]

    def map(self, tile: Tile, days: np.ndarray, covariates: Covariates = no_covariates) -> Mapped:
        rows, columns = np.indices(tile.shape).reshape(2, -1)
        is_mapped = self._is_mapped(rows + tile.row, columns + tile.column)
        cells = is_mapped.any(axis=1)
        targets = self._cells(tile, rows[cells], columns[cells], days, covariates)
        prediction, _ = self._predict(targets)
        value = self._value(prediction, targets).reshape(len(days), -1, len(self.channels))
        known = np.isfinite(value) & is_mapped[cells]
        maps = np.full((3, len(days), *tile.shape, len(self.channels)), np.nan)
        for whole, values in zip(maps, (value, prediction.anomaly, prediction.error), strict=True):
            whole[:, rows[cells], columns[cells]] = np.where(known, values.reshape(value.shape), np.nan)
        return Mapped(*maps)

    def predict(self, points: Points, coverage: float, covariates: Covariates = no_covariates) -> Predicted:
        if self.must_refit:
            return self._refitted(points.lat, points.lon).predict(points, coverage, covariates)
        targets = self._targets(points.lat, points.lon, points.days, covariates)
        prediction, by_first = self._predict(targets)
        scale, freedom = self._tails(points.lat, points.lon, by_first)
        value = self._value(prediction, targets)
        value[~self._is_mapped(*np.divmod(points.cell, self.grid.n_lon))] = np.nan
        half_width = scale * t_quantile(freedom, (1 + coverage) / 2) * prediction.new_error
        return Predicted(value, prediction.error + 0 * value, value - half_width, value + half_width)

    def error_correlation(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        return blending.error_correlation(self.fits[-1], self.observed.seas, lat, lon)

    def withholding(self, floats: np.ndarray) -> "PooledConditioned":
        profiles = self.observed.profiles._replace(withheld=np.isin(self.observed.profiles.floats, floats))
        observed = dataclasses.replace(self.observed, profiles=profiles)
        return dataclasses.replace(self, observed=observed, must_refit=self.is_own and bool(profiles.withheld.any()))

    def _refitted(self, lat: np.ndarray, lon: np.ndarray) -> "PooledConditioned":
        fits = [refitted_near(*pair, lat, lon) for pair in zip(self.fits, self._surroundings, strict=True)]
        return dataclasses.replace(self, fits=fits, must_refit=False)

    def scores(self, schemes: Sequence[str]) -> Validation:
        profiles = self.observed.profiles
        _, _, inside = self.grid.locate(profiles.lat, profiles.lon)
        inside &= self._in_tile(profiles.lat, profiles.lon)
        scored = np.flatnonzero(inside & (profiles.withheld == (UNSEEN in schemes)))
        if self.must_refit:
            return self._refitted(profiles.lat[scored], profiles.lon[scored]).scores(schemes)
        errors, by_first = self._unseen_errors(scored) if UNSEEN in schemes else self._left_out_errors(scored, schemes)
        residual, deviation = np.moveaxis(errors, (1, 2), (1, 0))  # each is (model, scheme, profile, channel)
        deviation[deviation == 0] = np.nan
        z = residual / deviation
        scale, freedom = self._tails(profiles.lat[scored], profiles.lon[scored], by_first)
        t = z[crossing.FITTED] / scale
        constant = special.betaln(freedom / 2, 0.5) + 0.5 * np.log(freedom) + np.log(scale)
        costs = [constant + (freedom + 1) / 2 * np.log1p(t * t / freedom), *(0.5 * (np.log(2 * np.pi) + z[1:] ** 2))]
        pits = [special.stdtr(freedom, t), *special.ndtr(z[1:])]
        models = zip(residual, np.square(deviation), costs + np.log(deviation), pits, strict=True)
        return Validation(*(Scores(profiles.profile[scored], *model) for model in models))

    def _left_out_errors(self, scored: np.ndarray, schemes: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """As `crossing.left_out_errors` has them, and where the first fit has answered."""
        rows = np.searchsorted(self.observed.retained, scored)
        first, *others = (
            crossing.left_out_errors(fit, surroundings, rows, schemes, self.is_own)
            for fit, surroundings in zip(self.fits, self._surroundings, strict=True)
        )
        by_first = np.isfinite(first[0, 0, 0])
        return np.where(by_first, first, others[0]) if others else first, by_first

    def _unseen_errors(self, scored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unseen = self.observed.table(self.fits[0].settings, np.arange(self.observed.profiles.size)).take(scored)
        prediction, by_first = self._predict(Targets(unseen.lat, unseen.lon, unseen.days, unseen.covariates))
        plain = unseen._replace(covariates=unseen.covariates[:, :1, :0])
        errors = crossing.baseline_errors(self.fits[-1], self._surroundings[-1], plain)
        errors[crossing.FITTED] += unseen.values - prediction.mean - prediction.anomaly, prediction.new_error
        return errors[None], by_first

    def monthly_errors(self) -> list[np.ndarray]:
        """`shared.monthly_errors` at the nodes in the tile, or beyond it at the grid's edge."""
        nodes = self.fits[0].nodes
        in_tile = self._in_tile(np.array([node.lat for node in nodes]), np.array([node.lon for node in nodes]))
        return [monthly_errors(self._surroundings[0], node, self.is_own) for node in compress(nodes, in_tile)]

    def _in_tile(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """A place outside the grid counts for the cell that faces it."""
        row, column, _ = self.grid.locate(lat, lon)
        rows, columns = self.tile.cells
        return (rows.start <= row) & (row < rows.stop) & (columns.start <= column) & (column < columns.stop)

    def draw_errors(
        self, tile: Tile, days: np.ndarray, wanted: np.ndarray, covariates: Covariates = no_covariates
    ) -> Iterator[DrawnErrors]:
        cells = np.argwhere(wanted)
        at_once = max(_DRAWN_AT_ONCE // (len(days) * len(self.fits[0].settings.bands)), 1)
        for streams, numbers in members.batches(len(self.channels), self.ensemble.members):
            oceans = [
                members.DrawnOcean(fit, surroundings, self.ensemble.seed, streams, self.shared)
                for fit, surroundings in zip(self.fits, self._surroundings, strict=True)
            ]
            for start in range(0, len(cells), at_once):
                rows, columns = cells[start : start + at_once].T
                targets = self._cells(tile, rows, columns, days, covariates)
                variants = zip(oceans, (targets, _without_covariates(targets)), strict=False)
                by_fit = [members.draw(ocean, at, len(rows), numbers) for ocean, at in variants]
                for cell, (drawn, *plain) in enumerate(zip(*by_fit, strict=True)):
                    errors, of_chance = np.where(np.isnan(drawn), plain[0], drawn) if plain else drawn
                    yield DrawnErrors(rows[[cell]], columns[[cell]], numbers, errors[None], of_chance[None])


def _without_covariates(targets: Targets) -> Targets:
    return targets._replace(covariates=targets.covariates[:, :1, :0])
