"""The error of a cell's mean, member by member.

Under either estimator a prediction is Wᵀy + (b − WᵀB)·β̂, with B the columns of the mean at the observations and b at
the target. So the mean adds (b − WᵀB)·(β − β̂) to the error, and this module draws β − β̂.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from argomle import gp
from argomle.field import calendar, seasons
from argomle.field.mean import LocalMean, MeanSettings
from argomle.field.sphere import KM_PER_DEGREE, chord, unit_vectors
from argomle.field.windows import Places, Window, near
from argomle.mapping.cellwise.cell_model import CellModel
from argomle.mapping.cellwise.ensemble_ocean import SimulatedOcean
from argomle.mapping.cellwise.neighbourhood import Neighbourhood, widest_km, window_of
from argomle.mapping.cellwise.predict import Kriging, Targets

_NODES_PER_RADIUS = 4  # the carriers' spacing
_CORNER = 1.8  # how many radii out they are used
_FIRST_NAME = 100  # of the carriers' noises, after those of the ocean
_JITTER = 1e-9
_DAMPING = 1e-2  # the ridge of the classic mean's minor terms
_MOST_ABSORBED = 0.5  # a limit on the correction for what that mean absorbs


class MeanError(NamedTuple):
    observed: np.ndarray  # B, (n, p)
    wanted: np.ndarray  # b, (targets, p)
    coefficients: np.ndarray  # β − β̂, (p, members)


MeanErrors = Callable[[Kriging, Targets, np.ndarray, float], MeanError]


class JointMeanErrors:
    """With K the covariance and Λ the prior's, β − β̂ = A⁻¹(Λ⁻¹β − BᵀK⁻¹ε), for a drawn mean β and anomalies ε.

    Neighbouring windows have to draw nearly the same mean. So white noise lies on a global lattice of *carriers*, each
    with a time of year, and a window's β is that noise projected on to its columns there.
    """

    def __init__(self, ocean: SimulatedOcean, lat: np.ndarray, lon: np.ndarray) -> None:
        self.ocean = ocean
        reach = _CORNER * widest_km(ocean.config)
        spacing = min(window_of(ocean.config).reach_km / _NODES_PER_RADIUS / KM_PER_DEGREE, 10.0)
        margin = reach / KM_PER_DEGREE
        rings = []
        for row in range(
            math.floor(max(lat.min() - margin, -90) / spacing), math.ceil(min(lat.max() + margin, 90) / spacing)
        ):
            column = np.arange(max(0, round(360 * math.cos(math.radians((row + 0.5) * spacing)) / spacing)))
            phase = (0.7548776662 * column + 0.5698402910 * row) % 1  # spreads the seasons evenly over any patch
            ring = np.array(
                [0 * phase + (row + 0.5) * spacing, column * 360 / max(len(column), 1), phase * calendar.YEAR]
            )
            rings.append(ring[:, near(ring[0], ring[1], lat, lon, reach)])
        where = np.hstack(rings).T
        chords = Places(lat, lon).tree.query(unit_vectors(*where.T[:2]))[0]
        self.where = where[chords <= chord(reach) + 1e-9]
        self.carriers = Places(*self.where.T[:2])
        self._noises = dict[int, np.ndarray]()

    def noise(self, group: int) -> np.ndarray:
        if group not in self._noises:
            self._noises[group] = self.ocean.random.white(_FIRST_NAME + group, self.where)
        return self._noises[group]

    def _standard_draws(self, model: CellModel) -> np.ndarray:
        """β/√λ, (p, members); 0 in the flat columns."""
        index = self.carriers.select(Window(_CORNER * model.window.radius_km), model.lat, model.lon)
        usual = np.tile(model.mean.usual_covariates, (len(index), 1))
        columns = model.mean.rows(*self.carriers.offsets(index, model.lat, model.lon), self.where[index, 2], usual)
        draws = np.zeros((columns.shape[1], self.ocean.members))
        start = 0
        for number, group in enumerate(model.mean.groups):
            part = slice(start, start + len(group.weights))
            start = start + len(group.weights)
            if np.isfinite(group.weights).all():
                normal = columns[:, part].T @ columns[:, part]
                root = np.linalg.cholesky(normal + _JITTER * (np.trace(normal) + 1e-300) * np.eye(len(normal)))
                projected = columns[:, part].T.astype(np.float32) @ self.noise(number)[index]
                draws[part] = solve_triangular(root, projected, lower=True, check_finite=False)
        return draws

    def __call__(self, kriging: Kriging, targets: Targets, measured: np.ndarray, unit: float) -> MeanError:
        """`measured` is ε at the window's observations, (n, members). It and the result are in units of `unit`."""
        model = kriging.model
        posterior = kriging.model.posterior(kriging.parameters, weighted=True)
        variances = gp.MeanTerms(model.basis[:1], model.mean.groups).variances(kriging.parameters)
        pull = self._standard_draws(model) / (unit * np.sqrt(variances))[:, None]
        pull -= posterior.weighted_basis.T @ measured
        return MeanError(model.basis, kriging.basis(targets), posterior.covariance @ pull)


class LocalMeanErrors:
    """A mean like the classic one, fitted to the drawn anomalies of the observations `wider`, with the same weights.

    The classic covariance was fitted to what that mean had left, so its variance and its time range are each too small
    by about the share that the mean absorbs. The mean's error is enlarged to make up for both.
    """

    def __init__(self, ocean: SimulatedOcean, wider: Neighbourhood, unit: float) -> None:
        self.config = ocean.config
        self.unit = unit
        sample = wider.sample
        self.local = LocalMean(*sample[:4], MeanSettings(self.config.window.radius_km), sea=wider.sea)
        deviations = ocean.deviations(ocean.smooth.at(sample.lat, sample.lon), wider.errors)
        self.measured = ocean.measured(sample).combined([deviation / unit for deviation in deviations])
        self.squares = np.square(self.measured).mean(axis=1)

    def __call__(self, kriging: Kriging, targets: Targets, measured: np.ndarray, unit: float) -> MeanError:
        model = kriging.model
        local = self.local
        settings = self.config.mean
        index, radius = local._neighbourhood(model.lat, model.lon)
        days = local.days[index]
        north, east = local.places.offsets(index, model.lat, model.lon)
        first = days.min()
        last = days.max()
        has_trend = settings.trend and last - first > 2 * calendar.YEAR and days.std() > 180
        waves = 2 * min(settings.harmonics, 2 + round((last - first) / calendar.YEAR) // 3)

        def columns(north: np.ndarray, east: np.ndarray, days: np.ndarray) -> np.ndarray:
            y = north / radius
            x = east / radius
            cycle = seasons.harmonics(calendar.phase(days))[:, :waves]
            trend = has_trend * (np.clip(days, first, last) - (first + last) / 2) / (last - first + 1)
            return np.column_stack([np.ones(len(days)), y, x, trend, cycle, y * y, x * x, x * y])

        design = columns(north, east, days)
        weights = np.maximum(1 - (np.hypot(north, east) / radius) ** 3, 1e-2) ** 3
        weighted = design.T * (weights := weights / weights.sum())
        ridge = np.r_[0, np.full(5, _DAMPING**2), np.full(design.shape[1], _DAMPING)][: design.shape[1]]
        pulled = weighted.astype(np.float32) @ self.measured[index]
        fitted = np.linalg.solve(weighted @ design + np.diag(ridge), pulled)
        absorbed = (fitted * pulled).sum(axis=0).mean() / (weights @ self.squares[index])
        observed = columns(
            *model.neighbourhood.places.offsets(model.index, model.lat, model.lon), model.coordinates[:, 2]
        )
        centre = np.zeros(len(targets.times.days))
        scale = self.unit / unit / (1 - min(absorbed, _MOST_ABSORBED))
        return MeanError(observed, columns(centre, centre, targets.times.days), -scale * fitted)
