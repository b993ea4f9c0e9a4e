"""The statistical model of one window: its observations, its mean's terms, its prior and its likelihood."""

import contextlib
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from argomle import gp
from argomle.gp.status import Status
from argomle.mapping.cellwise.neighbourhood import Neighbourhood, WindowRows
from argomle.mapping.covariate_range import varies
from argomle.mapping.joint_mean import JointMean
from argomle.model.prior import RelativePrior

_SHARE_WITH_COVARIATE = 0.2  # of a window's observations: a covariate that fewer have is not used there
_LOCAL = 0.26  # a local variance's width, in window radii
_USUAL_WEIGHT = 2.0  # of the window's own variance in it
_PLACES_AT_ONCE = 256


class CellModel:
    """The window about (lat, lon), without what is withheld.

    It uses those of the `covariates` (by number; by default all) that enough of its observations have and that vary
    among them, and only the observations that have them.
    """

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        lat: float,
        lon: float,
        covariates: tuple[int, ...] | None = None,
        window: WindowRows | None = None,
    ) -> None:
        self.neighbourhood = neighbourhood
        self.lat = lat
        self.lon = lon
        sample = neighbourhood.sample
        self.window = window or neighbourhood.grown_window(lat, lon)
        self.index = neighbourhood.retained(self.window.rows)
        self.covariates = tuple[int, ...]()
        fewest = max(neighbourhood.config.window.min_obs, _SHARE_WITH_COVARIATE * len(self.index))
        for number in range(sample.covariates.shape[1]) if covariates is None else covariates:
            having = self.index[np.isfinite(sample.covariates[self.index, number])]
            if len(having) >= fewest and varies(sample.covariates[having, number]):
                self.index = having
                self.covariates = (*self.covariates, number)
        self.treatment = neighbourhood.treatment
        self.values = self.treatment.values(sample)[self.index]
        self.coordinates = neighbourhood.coordinates(self.index, lat, lon)
        self._prepared: gp.Likelihood | None = None

    def with_covariates(self, covariates: tuple[int, ...]) -> "CellModel":
        same = covariates == self.covariates
        return self if same else CellModel(self.neighbourhood, self.lat, self.lon, covariates, self.window)

    @cached_property
    def mean(self) -> JointMean:
        neighbourhood = self.neighbourhood
        covariates = neighbourhood.sample.covariates[self.index][:, self.covariates]
        return JointMean(
            neighbourhood.config, self.window.radius_km, self.coordinates[:, 2], covariates, neighbourhood.epoch
        )

    @cached_property
    def basis(self) -> np.ndarray:
        """B, (n, p)."""
        neighbourhood = self.neighbourhood
        in_km = neighbourhood.config.model.metric == "km"
        north, east = self.coordinates.T[:2] if in_km else neighbourhood.places.offsets(self.index, self.lat, self.lon)
        covariates = neighbourhood.sample.covariates[self.index][:, self.covariates]
        return self.mean.rows(north, east, self.coordinates[:, 2], covariates)

    @cached_property
    def variance(self) -> float:
        """Of the anomalies from a first guess at the mean, less what covariates explain. A prior is in its units."""
        anomalies = self.neighbourhood.sample.value[self.index]
        if self.covariates:
            flat = self.basis[:, : self.mean.covariate_columns.stop]
            flat = flat / np.maximum(np.abs(flat).max(axis=0), 1e-300)
            anomalies = anomalies - flat @ np.linalg.lstsq(flat, anomalies, rcond=1e-10)[0]
        return float(anomalies @ anomalies) / len(anomalies)

    @property
    def scales_errors_locally(self) -> bool:
        """Errors that the user gives are not scaled."""
        return self.treatment.scales_errors_locally and not self.neighbourhood.model.needs_errors

    def local_variance(self, north: np.ndarray, east: np.ndarray, floats: np.ndarray | None = None) -> np.ndarray:
        """Rows of the anomalies' variance near each place (km from the centre) over the window's, and their count.

        With `floats`, the observations of each place's own float are left out.
        """
        neighbourhood = self.neighbourhood
        local = np.empty((2, len(north)))
        squares = np.square(neighbourhood.sample.value[self.index])
        width = _LOCAL * neighbourhood.shape.reach_km
        seen = np.array(neighbourhood.places.offsets(self.index, self.lat, self.lon)).T / width
        sums = np.column_stack([squares / (squares.mean() or 1), np.ones(len(squares))])
        for first in range(0, len(north), _PLACES_AT_ONCE):
            part = slice(first, first + _PLACES_AT_ONCE)
            weights = np.exp(-0.5 * cdist(np.column_stack([north[part], east[part]]) / width, seen, "sqeuclidean"))
            if floats is not None:
                weights[floats[part, None] == neighbourhood.floats[self.index]] = 0
            total, count = (weights @ sums).T
            local[:, part] = (total + _USUAL_WEIGHT) / (count + _USUAL_WEIGHT), count
        return local

    def likelihood(self, prior: gp.Prior | None = None) -> gp.Likelihood:
        neighbourhood = self.neighbourhood
        data = self.coordinates, self.values, neighbourhood.blocks[self.index], neighbourhood.model
        terms = self.treatment.terms(self)
        noise = neighbourhood.noise(self.index)
        precision = neighbourhood.config.model.precision
        return gp.Likelihood(
            *data, **noise, vecchia_above=neighbourhood.vecchia_above, mean=terms, prior=prior, precision=precision
        )

    def prepare(self) -> None:
        """Do ahead what `fit` needs without a prior. Whatever goes wrong is left for `fit` to raise."""
        with np.errstate(all="ignore"), contextlib.suppress(ArithmeticError, ValueError):
            if 0 < self.variance < np.inf:
                likelihood = self.likelihood()
                likelihood._pack()
                self._prepared = likelihood

    def fit(self, prior: RelativePrior | None, previous: gp.Fit | None = None) -> tuple[gp.Fit, gp.Likelihood]:
        """Raises ArithmeticError or ValueError, with the cause, if the window cannot be fitted."""
        with np.errstate(all="ignore"):
            if not 0 < self.variance < np.inf:
                raise ValueError("the values are too large to square" if self.variance else "every anomaly is zero")
            if prior:
                likelihood = self.likelihood(prior.in_units_of(self.variance))
            else:
                likelihood = self._prepared or self.likelihood()
            start = None if self.treatment.in_likelihood else previous
            fit = gp.fit(likelihood, start, **self.neighbourhood.optimizer)
        if fit.status == Status.FAILED:
            raise ValueError("the covariance matrix is singular")
        return fit, likelihood

    def posterior(self, parameters: Mapping[str, float], weighted: bool = False) -> gp.MeanPosterior:
        likelihood = self.likelihood()
        return likelihood.mean_posterior(likelihood.logarithms(parameters), weighted)
