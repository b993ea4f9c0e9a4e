"""Cross-validation in closed form: each profile, or each float, predicted by the rest, with the mean fitted anew.

Two baselines predict the same values: the mean alone, and the mean with Roemmich and Gilson's fixed covariance.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from argomle import gp
from argomle.field import calendar
from argomle.field.sphere import project, unit_vectors
from argomle.gp.left_out import LeftOutSystem
from argomle.gp.reference import reference_covariance
from argomle.mapping.conditioned import LEAVE_FLOAT_OUT
from argomle.pooled.blending import Fit, Say, normalised, says
from argomle.pooled.cleaning import Cleaned, clean
from argomle.pooled.fitted import Node
from argomle.pooled.kriging import without_mean
from argomle.pooled.mean import FreshSheet
from argomle.pooled.settings import Band
from argomle.pooled.windows import LocalWindow, Sheet, Surroundings, Table

FITTED, REFERENCE, MEAN = range(3)  # the models
RESIDUAL, DEVIATION = range(2)


class SheetTrial:
    """One sheet of a node's window. If the node was fitted to other data, its mean is the prior of the sheet's."""

    def __init__(self, surroundings: Surroundings, node: Node, sheet: Sheet, is_own: bool) -> None:
        settings = surroundings.settings
        self.settings = settings
        self.node = node
        self.sheet = sheet
        z = settings.typical(node.z, sheet.channels)
        self.basis = node.columns(sheet.channels[0]).at(settings, sheet.layout.points, sheet.covariates)
        self.mean = self.basis @ node.mean_coefficients(settings, sheet.channels)
        self._fresh = FreshSheet(settings, sheet, node.radius_km, z) if is_own else None
        if self._fresh:
            self.cleaned: Cleaned = self._fresh.cleaned
            self.values = self.cleaned.anomalies  # less the node's centre
        else:
            anomalies = sheet.values - node.centre[sheet.channels] - self.mean
            system_of = partial(without_mean, surroundings, sheet, z)
            cleaned = clean(settings, sheet, anomalies, system_of, node.spread[sheet.channels])
            self.cleaned = cleaned._replace(system=None)
            self.values = self.mean + self.cleaned.anomalies

    def system(self, band: Band) -> tuple[LeftOutSystem, np.ndarray, np.ndarray]:
        """With the values that it takes, and its columns of the mean."""
        values = self.values[:, band.columns]
        if self._fresh:
            return self._fresh.system(self.node.z[band.number]), values, self.basis
        stored = self.node.in_band(self.settings, band)
        basis = self.basis @ stored.root
        terms = gp.MeanTerms(basis, [gp.MeanGroup.given(np.ones(basis.shape[1]))])
        z = self.settings.of_covariance(self.node.z[band.number])
        system = LeftOutSystem(self.sheet.layout, self.settings.model, terms, z, single=self.settings.single)
        return system, values - self.basis @ stored.coefficients, basis

    def errors(self, schemes: Sequence[str], wanted: np.ndarray) -> np.ndarray:
        """(scheme, model, residual or deviation, channel, row), at the rows that are `wanted`."""
        errors = np.zeros((len(schemes), 3, 2, len(self.sheet.channels), len(wanted)))
        for band in self.settings.bands_of(self.sheet.channels):
            system, values, basis = self.system(band)
            anomalies = values[wanted] - basis[wanted] @ system.coefficients(values)
            scales = band.shares * self.node.in_band(self.settings, band).deviation
            projected = system.projected(values)
            for of_scheme, scheme in zip(errors, schemes, strict=True):
                by_group = scheme == LEAVE_FLOAT_OUT
                residuals, variances = (
                    (system.by_group(projected), system.variances) if by_group else system.singly(projected)
                )
                shift = system.mean_shifts(basis, residuals, by_group)[wanted]
                if by_group and len(self.sheet.layout.blocks) > 1:
                    residuals, variances = system.across_blocks(projected, self.sheet.groups, wanted)
                else:
                    residuals, variances = residuals[wanted], variances[wanted]
                of_scheme[FITTED, RESIDUAL, band.columns] += (residuals * band.shares).T
                of_scheme[FITTED, DEVIATION, band.columns] += np.outer(scales, np.sqrt(variances))
                of_scheme[MEAN, RESIDUAL, band.columns] += ((anomalies + shift) * band.shares).T
            del system, projected  # before the next band's are made
        anomalies = self.values - self.mean
        spread = _spread(anomalies, self.cleaned.observed)
        for of_scheme, scheme in zip(errors, schemes, strict=True):
            groups = self.sheet.groups if scheme == LEAVE_FLOAT_OUT else np.arange(len(anomalies))
            kriged, variances = _by_reference(self.node, self.sheet, anomalies, groups, wanted)
            of_scheme[MEAN, DEVIATION] = spread[:, None]
            of_scheme[REFERENCE, RESIDUAL] = of_scheme[MEAN, RESIDUAL] - kriged.T
            of_scheme[REFERENCE, DEVIATION] = np.outer(spread, np.sqrt(variances))
        return errors

    def baselines(self, unseen: Table) -> np.ndarray:
        """(model, residual or deviation, channel, row) for profiles that are not in the sheet. FITTED is left at 0."""
        node = self.node
        channels = self.sheet.channels
        points = np.array([*project(unit_vectors(unseen.lat, unseen.lon), node.lat, node.lon), unseen.days])
        covariates = unseen.covariates[:, self.settings.covariate_sets[channels[0]]]
        basis = node.columns(channels[0]).at(self.settings, points, covariates)
        residuals = unseen.values[:, channels] - node.centre[channels]
        residuals -= basis @ node.mean_coefficients(self.settings, channels)
        if self.settings.screen_sd:
            residuals[np.abs(residuals) > self.settings.screen_sd * node.spread[channels]] = np.nan
        anomalies = self.values - self.mean
        spread = _spread(anomalies, self.cleaned.observed)
        kriged = np.zeros(residuals.shape)
        variances = np.ones(len(residuals))
        months = calendar.month_number(self.sheet.days)
        unseen_months = calendar.month_number(unseen.days)
        for month in np.intersect1d(months, unseen_months):
            seen = np.flatnonzero(months == month)
            new = np.flatnonzero(unseen_months == month)
            north, east = np.hstack([self.sheet.layout.points[:2, seen], points[:2, new]])
            covariance, noise = reference_covariance(north, east, node.lat, 1.0)
            cross = covariance[: len(seen), len(seen) :]
            weights = np.linalg.solve(covariance[: len(seen), : len(seen)] + noise * np.eye(len(seen)), cross)
            kriged[new] = weights.T @ anomalies[seen]
            variances[new] -= (weights * cross).sum(axis=0)
        errors = np.zeros((3, 2, *residuals.shape[::-1]))
        errors[MEAN] = np.broadcast_arrays(residuals.T, spread[:, None])
        errors[REFERENCE] = (residuals - kriged).T, np.outer(spread, np.sqrt(variances))
        return errors


def _spread(anomalies: np.ndarray, observed: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(anomalies * observed).sum(axis=0) / np.maximum(observed.sum(axis=0), 1))


def _by_reference(
    node: Node, sheet: Sheet, anomalies: np.ndarray, groups: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `wanted` anomalies as the other groups of their month predict them, and the variance over the anomalies'."""
    kriged = np.zeros(anomalies.shape)
    variances = np.zeros(len(anomalies))
    months = calendar.month_number(sheet.days)
    for month in np.unique(months[wanted]):
        rows = np.flatnonzero(months == month)
        north, east = sheet.layout.points[:2, rows]
        covariance, noise = reference_covariance(north, east, node.lat, 1.0)
        precision = np.linalg.inv(covariance + noise * np.eye(len(rows)))
        left_out = np.linalg.inv(precision * (groups[rows, None] == groups[rows]))
        kriged[rows] = anomalies[rows] - left_out @ precision @ anomalies[rows]
        variances[rows] = left_out.diagonal()
    return kriged[wanted], variances[wanted]


class _Totals:
    """Weighted sums over the nodes."""

    def __init__(self, rows: int, channels: int, leading: tuple[int, ...]) -> None:
        self.errors = np.zeros((*leading, channels, rows))
        self.weight = np.zeros((channels, rows))
        self.refused = np.zeros((channels, rows))

    def add(self, say: Say, channels: np.ndarray, which: np.ndarray, errors: np.ndarray, valid: np.ndarray) -> None:
        """`which` are some of the node's places."""
        place = ..., channels[:, None], say.places[which]
        weights = say.weights[np.ix_(channels, which)]
        self.errors[place] += np.where(valid, errors, 0) * weights
        self.weight[place] += weights * valid
        self.refused[place] += weights * ~valid

    def result(self) -> np.ndarray:
        """(…, row, channel); NaN where most of the weight is with nodes that set the value aside."""
        return normalised(self.errors, self.weight * (self.weight >= self.refused)).swapaxes(-1, -2)


def sheet_trials(surroundings: Surroundings, node: Node, is_own: bool) -> Iterator[SheetTrial]:
    """Those of a crowded window are large, so let go of each before asking for the next."""
    window: LocalWindow = surroundings.window(node.lat, node.lon, node.radius_km)
    for sheet in surroundings.sheets(window, None if is_own else node.sheet):
        if (node.sheet[sheet.channels] >= 0).any():
            yield SheetTrial(surroundings, node, sheet, is_own)


def left_out_errors(
    fit: Fit, surroundings: Surroundings, scored: np.ndarray, schemes: Sequence[str], is_own: bool
) -> np.ndarray:
    """(scheme, model, residual or deviation, row, channel), for the rising rows `scored` of the table.

    `is_own` says whether the nodes were fitted to this table.
    """
    table = surroundings.table
    totals = _Totals(len(scored), fit.settings.n_channels, (len(schemes), 3, 2))
    for say in says(fit, surroundings.seas, table.lat[scored], table.lon[scored]):
        for trial in sheet_trials(surroundings, say.node, is_own):
            _, wanted, which = np.intersect1d(trial.sheet.rows, scored[say.places], True, return_indices=True)
            valid = trial.cleaned.observed[wanted].T
            totals.add(say, trial.sheet.channels, which, trial.errors(schemes, wanted), valid)
            del trial
    return totals.result()


def baseline_errors(fit: Fit, surroundings: Surroundings, unseen: Table) -> np.ndarray:
    """(model, residual or deviation, row, channel), for profiles that are not in the table. FITTED is left at 0."""
    totals = _Totals(len(unseen.days), fit.settings.n_channels, (3, 2))
    for say in says(fit, surroundings.seas, unseen.lat, unseen.lon):
        for trial in sheet_trials(surroundings, say.node, is_own=False):
            errors = trial.baselines(unseen.take(say.places))
            valid = np.isfinite(errors[MEAN, RESIDUAL])
            totals.add(say, trial.sheet.channels, np.arange(len(say.places)), errors, valid)
            del trial
    return totals.result()
