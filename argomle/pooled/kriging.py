"""Predicting from the window of one node, under its fitted mean.

With K = LLᵀ, W = L⁻¹k for the targets, b for their columns of the mean, and β's covariance root·rootᵀ:

    value = bβ + Wᵀ L⁻¹(y − Bβ)        variance = k(0) − |W|² + |g|²        g = (b − Wᵀ L⁻¹B)·root

The record is cut into spans of about a year, each with a margin of data. They overlap, so that New Year leaves no step.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from argomle import gp
from argomle.field import calendar
from argomle.field.sphere import project, unit_vectors
from argomle.gp.layout import widened
from argomle.gp.left_out import Covariance, LeftOutSystem
from argomle.gp.solvers import Factors
from argomle.pooled.cleaning import clean
from argomle.pooled.fitted import Node
from argomle.pooled.lattice import smooth_step
from argomle.pooled.settings import Band
from argomle.pooled.windows import LocalWindow, Sheet, Surroundings

_MARGIN_DAYS = 90.0
_MARGIN_ROWS = (48, 160)  # the least and the most
_OVERLAP_DAYS = 15.0  # on each side of the edge between two spans
_TARGETS_AT_ONCE = 2000


class Targets(NamedTuple):
    """In order of time."""

    lat: np.ndarray
    lon: np.ndarray
    days: np.ndarray
    covariates: np.ndarray  # (target, set, covariate)

    def take(self, rows: np.ndarray) -> "Targets":
        return Targets(*(column[rows] for column in self))


class Span(NamedTuple):
    """Some channels, in a period. Without a `sheet` they have no observations in it."""

    channels: np.ndarray
    sheet: Sheet | None
    basis: np.ndarray  # B, at the sheet's rows
    targets: slice
    weights: np.ndarray  # of this span, at those targets


class Gain(NamedTuple):
    """What some targets gain from one span's observations, under the covariance of one band."""

    targets: slice
    weights: np.ndarray  # of the span
    whitened: np.ndarray  # Wᵀ, (target, row)
    of_mean: np.ndarray  # g, (target, column)
    variance: np.ndarray  # in units of a channel's own


class Kriged(NamedTuple):
    """Each is (channel, target). Where it is not `known`, the rest is 0."""

    known: np.ndarray
    mean: np.ndarray  # without the covariates' part
    anomaly: np.ndarray
    error: np.ndarray  # of the field
    new_error: np.ndarray  # of the prediction of a new float's measurement


def _periods(days: np.ndarray, sizes: list[int], wanted: np.ndarray) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """For each block of the rising `days` that bears on the `wanted` ones: its rows with their margins, its targets
    and their weights.
    """
    starts = np.cumsum([0, *sizes])
    edges = np.r_[-np.inf, (days[starts[1:-1] - 1] + days[starts[1:-1]]) / 2, np.inf]
    lengths = np.diff(edges)
    overlaps = np.r_[1, np.clip(np.minimum(lengths[:-1], lengths[1:]) / 2, 1e-6, _OVERLAP_DAYS), 1]
    for number in range(len(sizes)):
        begins, ends = edges[number : number + 2]
        before, after = overlaps[number : number + 2]
        targets = slice(*np.searchsorted(wanted, [begins - before, ends + after]))
        if targets.stop > targets.start:
            weights = smooth_step((wanted[targets] - begins) / (2 * before) + 0.5)
            weights *= smooth_step((ends - wanted[targets]) / (2 * after) + 0.5)
            start, stop = starts[number : number + 2]
            earlier = np.clip(start - np.searchsorted(days, begins - _MARGIN_DAYS), *_MARGIN_ROWS)
            later = np.clip(np.searchsorted(days, ends + _MARGIN_DAYS) - stop, *_MARGIN_ROWS)
            yield slice(max(start - earlier, 0), stop + later), targets, weights


def without_mean(surroundings: Surroundings, sheet: Sheet, z: np.ndarray) -> LeftOutSystem:
    """For anomalies from a mean that is known."""
    settings = surroundings.settings
    no_terms = gp.MeanTerms(np.empty((len(sheet.rows), 0)), [])
    return LeftOutSystem(sheet.layout, settings.model, no_terms, settings.of_covariance(z), single=settings.single)


class BandSystem:
    """The observations of a sheet's block, if any, under the covariance of one band.

    A system of the same sheet that is `cleaning` it lends its factors, if it has that covariance.
    """

    def __init__(
        self,
        kriging: "NodeKriging",
        band: Band,
        sheet: Sheet | None,
        basis: np.ndarray,
        cleaning: LeftOutSystem | None = None,
    ) -> None:
        settings = kriging.settings
        z = kriging.node.z[band.number]
        covariance = Covariance.of(settings.model, z)
        self.kriging = kriging
        self.mean = kriging.node.in_band(settings, band)
        self.field_variance, self.noise_variance = settings.variances(z)
        self._factors: Factors | None = None
        if cleaning and cleaning.covariance.equals(covariance):
            self._factors = cleaning.factors
        elif sheet:
            self._factors = covariance.factors(sheet.layout, settings.single)
        self._dtype = self._factors.dtype if self._factors else np.float64
        self._root = widened(self.mean.root, self._dtype)
        self.whitened_basis = self.whiten(basis.astype(self._dtype) @ self._root)[:, : len(self._root)]

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """L⁻¹ times (row, column) values, which are of about size 1."""
        return self._factors.whiten(values) if self._factors else values

    def gains(self, span: Span, basis: np.ndarray) -> Iterator[Gain]:
        """`basis` holds the mean's columns at all the targets."""
        for start in range(0, len(span.weights), _TARGETS_AT_ONCE):
            weights = span.weights[start : start + _TARGETS_AT_ONCE]
            targets = slice(span.targets.start + start, span.targets.start + start + len(weights))
            if self._factors:
                whitened = self._factors.whiten_targets(self.kriging.points[:, targets]).T
            else:
                whitened = np.empty((len(weights), 0))
            of_mean = basis[targets].astype(self._dtype) @ self._root[:, : len(self._root)]
            of_mean -= whitened @ self.whitened_basis
            unexplained = np.maximum(self.field_variance - np.einsum("ij,ij->i", whitened, whitened), 1e-12)
            yield Gain(targets, weights, whitened, of_mean, unexplained + np.einsum("ij,ij->i", of_mean, of_mean))


class Alike(NamedTuple):
    """Channels that share the mean's columns and the profiles that they can reach."""

    channels: np.ndarray
    rows: np.ndarray  # in the table, rising
    basis: np.ndarray  # b, at the targets
    known: np.ndarray  # (target,): whether the month is covered, and the covariates can be used


class NodeKriging:
    def __init__(self, surroundings: Surroundings, node: Node, targets: Targets) -> None:
        self.surroundings = surroundings
        self.settings = surroundings.settings
        self.node = node
        self.targets = targets
        self.window: LocalWindow = surroundings.window(node.lat, node.lon, node.radius_km)
        north, east = project(unit_vectors(targets.lat, targets.lon), node.lat, node.lon)
        self.points = np.array([north, east, targets.days, np.zeros(len(north))])

    def alike(self) -> Iterator[Alike]:
        month = calendar.month_number(self.targets.days) % 12
        for rows, channels in self.surroundings.alike_channels(self.window, self.node.sheet):
            covariates = self.targets.covariates[:, self.settings.covariate_sets[channels[0]]]
            columns = self.node.columns(channels[0])
            known = self.node.covers(channels[0], month) & columns.can_use(covariates)
            if known.any():
                covariates = np.where(known[:, None], covariates, columns.usual_covariates)
                rows = rows[self.surroundings.usable[rows][:, channels].any(axis=1)]
                yield Alike(channels, rows, columns.at(self.settings, self.points, covariates), known)

    def basis_at(self, rows: np.ndarray, channel: int) -> np.ndarray:
        """B, at rows of the table."""
        table = self.surroundings.table
        points = np.array([*self.surroundings.places.offsets(rows, self.node.lat, self.node.lon), table.days[rows]])
        covariates = table.covariates[rows, self.settings.covariate_sets[channel]]
        return self.node.columns(channel).at(self.settings, points, covariates)

    def spans(self, alike: Alike) -> Iterator[Span]:
        surroundings = self.surroundings
        blocks = surroundings.blocks(alike.rows) or [alike.rows]
        rows = np.concatenate(blocks)
        basis = self.basis_at(alike.rows, alike.channels[0])
        for period, targets, weights in _periods(surroundings.table.days[rows], [*map(len, blocks)], self.targets.days):
            surroundings.interrupt()
            left = alike.channels
            for covered, channels in surroundings.by_cover(rows[period], alike.channels):
                sheet = surroundings.sheet(self.window, [covered], channels)
                yield Span(channels, sheet, basis[np.searchsorted(alike.rows, sheet.rows)], targets, weights)
                left = np.setdiff1d(left, channels, assume_unique=True) if len(channels) < len(left) else left[:0]
            if len(left):
                yield Span(left, None, alike.basis[:0], targets, weights)

    def _cleaned(self, span: Span) -> tuple[np.ndarray, LeftOutSystem | None]:
        """(row, channel): the values less the node's `centre`, without gaps or gross errors. With what judged them."""
        if span.sheet is None:
            return np.empty((0, len(span.channels))), None
        mean = span.basis @ self.node.mean_coefficients(self.settings, span.channels)
        anomalies = span.sheet.values - self.node.centre[span.channels] - mean
        z = self.settings.typical(self.node.z, span.channels)
        system_of = partial(without_mean, self.surroundings, span.sheet, z)
        cleaned = clean(self.settings, span.sheet, anomalies, system_of, self.node.spread[span.channels])
        return mean + cleaned.anomalies, cleaned.system

    def blank(self) -> Kriged:
        shape = self.settings.n_channels, len(self.targets.days)
        return Kriged(np.zeros(shape, bool), *np.zeros((4, *shape)))

    def predict(self) -> Kriged:
        kriged = self.blank()
        for alike in self.alike():
            for span in self.spans(alike):
                self._add(kriged, alike, span)
            coefficients = self.node.mean_coefficients(self.settings, alike.channels)
            covariates = self.node.columns(alike.channels[0]).covariate_columns
            of_covariates = (
                coefficients[covariates].T @ alike.basis[:, covariates].T if self.settings.n_covariates else 0
            )
            mean = coefficients.T @ alike.basis.T + self.node.centre[alike.channels, None]
            kriged.known[alike.channels] = alike.known
            kriged.mean[alike.channels] = mean - of_covariates
            kriged.anomaly[alike.channels] += of_covariates
        return kriged

    def _add(self, kriged: Kriged, alike: Alike, span: Span) -> None:
        values, cleaning = self._cleaned(span)
        bands = list(self.settings.bands_of(span.channels))
        anomaly = np.zeros((len(span.channels), len(span.weights)))
        scales = np.zeros((len(span.channels), len(bands)))
        variances = np.empty((2, len(bands), len(span.weights)))  # of the field, and of a new measurement
        for number, band in enumerate(bands):
            system = BandSystem(self, band, span.sheet, span.basis, cleaning)
            deviation = system.mean.deviation
            anomalies = values[:, band.columns] - span.basis @ system.mean.coefficients
            whitened = system.whiten(anomalies / np.where(deviation > 0, deviation, np.inf))
            scales[band.columns, number] = band.shares * deviation
            for gain in system.gains(span, alike.basis):
                within = slice(gain.targets.start - span.targets.start, gain.targets.stop - span.targets.start)
                anomaly[band.columns, within] += scales[band.columns, number, None] * (whitened.T @ gain.whitened.T)
                variances[:, number, within] = gain.variance, gain.variance + system.noise_variance
        error, new_error = scales @ (np.sqrt(variances) * span.weights)
        place = span.channels, span.targets
        kriged.anomaly[place] += anomaly * span.weights
        kriged.error[place] += error
        kriged.new_error[place] += new_error
