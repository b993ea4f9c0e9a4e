"""Fitting the mean, and the size and correlation of the errors, in the window about one node."""

from collections.abc import Iterator

import numpy as np

from argomle.mapping.joint_mean import covered_months
from argomle.model.cellwise import EVERY_MONTH
from argomle.pooled.cleaning import robust_deviation
from argomle.pooled.fitted import Node, Regions
from argomle.pooled.lattice import node_lattice
from argomle.pooled.mean import FreshSheet, column_count
from argomle.pooled.scales import nearness
from argomle.pooled.settings import Settings
from argomle.pooled.windows import LocalWindow, Surroundings

_INDEPENDENT = 0.002  # the share of each channel's error that is taken to be its own, so that no sum of them is certain
_FEWEST_PAIRS = 5.0  # profiles: with so many in common, the correlation of two channels counts half


def fit_nodes(surroundings: Surroundings, regions: Regions, point: int) -> Iterator[Node]:
    """Those of a point that have enough observations."""
    settings = surroundings.settings
    for lat, lon in node_lattice(settings.window.reach_km).anchors(point, surroundings.seas):
        window = surroundings.window(lat, lon)
        if len(window.rows) >= settings.min_obs:
            z = regions.at("z", np.array([lat]), np.array([lon]))[0]
            node = _NodeFit(surroundings, point, window, z).node()
            if (node.sheet >= 0).any():
                yield node


def _blank(settings: Settings, point: int, window: LocalWindow, z: np.ndarray) -> Node:
    count = settings.n_channels
    columns = column_count(settings)
    whole = {
        name: np.zeros(count, np.int32)
        for name in ("n_obs", "n_years", "n_own", "n_gross", "n_spared", "months", "has_trend")
    }
    real = {name: np.zeros(count) for name in ("first", "last", "centre", "spread", "score", "scale_doubt")}
    return Node(
        point,
        window.lat,
        window.lon,
        window.radius_km,
        z,
        sheet=np.full(count, -1, np.int32),
        usual_covariates=np.zeros((count, settings.n_covariates)),
        covariate_scales=np.zeros((count, settings.n_covariates)),
        deviation=np.zeros((count, 2)),
        coefficients=np.zeros((count, 2, columns), np.float32),
        correlation=np.eye(count, dtype=np.float32),
        roots=np.empty((0, columns, columns), np.float32),
        root=np.zeros((count, 2), np.int32),
        **whole,
        **real,
    )


class _NodeFit:
    """It fills in a blank node, sheet by sheet."""

    def __init__(self, surroundings: Surroundings, point: int, window: LocalWindow, z: np.ndarray) -> None:
        self.surroundings = surroundings
        self.settings = surroundings.settings
        self.window = window
        self.fit = _blank(self.settings, point, window, z)
        self.roots: list[np.ndarray] = []
        # The standardised errors, times the root of each row's weight.
        self.errors = np.zeros((len(window.rows), self.settings.n_channels), np.float32)
        self.present = np.zeros_like(self.errors)  # 1 where there is a measurement

    def node(self) -> Node:
        settings = self.settings
        sheets = [sheet for sheet in self.surroundings.sheets(self.window) if len(sheet.rows) >= settings.min_obs]
        for number, sheet in enumerate(sheets):
            self.surroundings.interrupt()
            fresh = FreshSheet(settings, sheet, self.window.radius_km, settings.typical(self.fit.z, sheet.channels))
            self._describe(number, fresh)
            self._fit_bands(fresh)
        roots = np.array(self.roots, np.float32) if self.roots else self.fit.roots
        return self.fit._replace(roots=roots, correlation=self._correlation())

    def _describe(self, number: int, fresh: FreshSheet) -> None:
        fit = self.fit
        sheet = fresh.sheet
        channels = sheet.channels
        table = self.surroundings.table
        fit.n_obs[channels] = fresh.cleaned.observed.sum(axis=0)
        fit.sheet[channels] = np.where(fit.n_obs[channels] > 0, number, -1)
        fit.n_years[channels] = len(np.unique(self.surroundings.years[sheet.rows]))
        fit.months[channels] = covered_months(sheet.days) if self.settings.has_mean else EVERY_MONTH
        fit.centre[channels] = fresh.centre
        for name in ("first", "last", "has_trend", "usual_covariates", "covariate_scales"):
            getattr(fit, name)[channels] = getattr(fresh.columns, name)
        lattice = node_lattice(self.settings.window.reach_km)
        is_own = lattice.nearest(table.lat[sheet.rows], table.lon[sheet.rows]) == fit.point
        fit.n_own[channels] = np.isfinite(sheet.values[is_own]).sum(axis=0)
        fit.n_gross[channels] = fresh.cleaned.gross[is_own].sum(axis=0)
        fit.n_spared[channels] = fresh.cleaned.spared[is_own].sum(axis=0)

    def _fit_bands(self, fresh: FreshSheet) -> None:
        settings = self.settings
        fit = self.fit
        sheet = fresh.sheet
        observed = fresh.cleaned.observed
        north, east = sheet.layout.points[:2]
        row_weights = nearness(north, east, settings.window.reach_km)
        totals = np.maximum(row_weights @ observed, 1e-300)
        blended = np.zeros(observed.shape[::-1])  # (channel, row)
        for band in settings.bands_of(sheet.channels):
            system = fresh.system(fit.z[band.number])
            anomalies = fresh.cleaned.anomalies[:, band.columns]
            errors = system.residuals(anomalies) * observed[:, band.columns] / np.sqrt(system.variances)[:, None]
            deviation = np.sqrt(row_weights @ np.square(errors) / totals[band.columns])
            unit = np.where(deviation > 0, deviation, 1)
            errors /= unit
            blended[band.columns] += (errors * band.shares).T
            sides = settings.sides[band.number, band.channels]
            fit.deviation[band.channels, sides] = deviation
            fit.coefficients[band.channels, sides] = (system.coefficients(anomalies) / unit).T
            fit.root[band.channels, sides] = len(self.roots)
            self.roots.append(system.mean_root)
            logs = np.log(2 * np.pi * system.variances) @ observed[:, band.columns]
            twice = logs + 2 * np.log(unit) * fit.n_obs[band.channels] + np.square(errors).sum(axis=0)
            fit.score[band.channels] += band.shares * twice / 2
            del system, anomalies, errors  # before the next band's are made
        sample = slice(None, None, 1 + len(sheet.rows) // 1000)
        mean = fresh.terms.basis[sample] @ fit.mean_coefficients(settings, sheet.channels)
        fit.spread[sheet.channels] = np.nan_to_num(robust_deviation(sheet.values[sample] - fresh.centre - mean))
        excess = np.add.reduceat((np.square(blended) - observed.T) * row_weights, sheet.layout.group_starts, 1)
        fit.scale_doubt[sheet.channels] = np.square(excess / totals[:, None]).sum(axis=1)
        places = np.searchsorted(self.window.rows, sheet.rows)[:, None]
        self.errors[places, sheet.channels] = (blended * np.sqrt(row_weights)).T
        self.present[places, sheet.channels] = observed

    def _correlation(self) -> np.ndarray:
        """Each pair's comes from the profiles that have both. Then the matrix is made positive definite."""
        products = (self.errors.T @ self.errors).astype(float)
        squares = (np.square(self.errors).T @ self.present).astype(float)
        pairs = self.present.T @ self.present
        sizes = np.sqrt(squares * squares.T)
        correlation = products / np.where(sizes > 0, sizes, np.inf) * pairs**2 / (pairs**2 + _FEWEST_PAIRS**2)
        np.fill_diagonal(correlation, 1)
        values, vectors = np.linalg.eigh(correlation)
        covariance = vectors * np.maximum(values, _INDEPENDENT) @ vectors.T
        deviations = np.sqrt(covariance.diagonal())
        return (covariance / np.outer(deviations, deviations)).astype(np.float32)
