"""The statistical model of one window: its observations, its mean's terms, its prior and its likelihood."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from argomle import gp
from argomle.mapping.joint_mean import JointMean
from argomle.mapping.neighbourhood import Neighbourhood, WindowRows
from argomle.mapping.prior import RelativePrior

_SHARE_WITH_COVARIATE = 0.2  # of a window's observations: a covariate that fewer have is not used there
_LOCAL, _USUAL_WEIGHT = 0.26, 2.0  # a local variance's width in window radii, and the window's own weight in it
_PLACES_AT_ONCE = 256


class CellModel:
    """The window about (lat, lon), without what is withheld.

    It uses those of the `covariates` (by number; by default all) that enough of its observations have, and only the
    observations that have them.
    """

    def __init__(
        self,
        around: Neighbourhood,
        lat: float,
        lon: float,
        covariates: tuple[int, ...] | None = None,
        window: WindowRows | None = None,
    ) -> None:
        self.around, self.lat, self.lon, sample = around, lat, lon, around.sample
        self.window = window or around.grown_window(lat, lon)
        self.index, self.covariates = around.retained(self.window.rows), tuple[int, ...]()
        fewest = max(around.config.window.min_obs, _SHARE_WITH_COVARIATE * len(self.index))
        for number in range(sample.covariates.shape[1]) if covariates is None else covariates:
            having = self.index[np.isfinite(sample.covariates[self.index, number])]
            if len(having) >= fewest:
                self.index, self.covariates = having, (*self.covariates, number)
        self.is_joint = around.config.mean.joint
        self.values = (sample.measured if self.is_joint else sample.value)[self.index]
        self.coordinates = around.coordinates(self.index, lat, lon)

    def with_covariates(self, covariates: tuple[int, ...]) -> "CellModel":
        same = covariates == self.covariates
        return self if same else CellModel(self.around, self.lat, self.lon, covariates, self.window)

    @cached_property
    def mean(self) -> JointMean:
        around = self.around
        own = around.sample.covariates[self.index][:, self.covariates]
        return JointMean(around.config, self.window.radius_km, self.coordinates[:, 2], own, around.epoch)

    @cached_property
    def basis(self) -> np.ndarray:
        """B, (n, p)."""
        around = self.around
        in_km = around.config.model.metric == "km"
        north, east = self.coordinates.T[:2] if in_km else around.places.offsets(self.index, self.lat, self.lon)
        own = around.sample.covariates[self.index][:, self.covariates]
        return self.mean.rows(north, east, self.coordinates[:, 2], own)

    @cached_property
    def variance(self) -> float:
        """Of the anomalies from a first guess at the mean, less what covariates explain. A prior is in its units."""
        anomalies = self.around.sample.value[self.index]
        if self.covariates:
            flat = self.basis[:, : self.mean.covariate_columns.stop]
            flat = flat / np.maximum(np.abs(flat).max(axis=0), 1e-300)
            anomalies = anomalies - flat @ np.linalg.lstsq(flat, anomalies, rcond=1e-10)[0]
        return float(anomalies @ anomalies) / len(anomalies)

    def local_variance(self, north: np.ndarray, east: np.ndarray, floats: np.ndarray | None = None) -> np.ndarray:
        """Rows of the anomalies' variance near each place (km from the centre) over the window's, and their count.

        With `floats`, the observations of each place's own float are left out.
        """
        around, found = self.around, np.empty((2, len(north)))
        squares, width = np.square(around.sample.value[self.index]), _LOCAL * around.shape.reach_km
        seen = np.array(around.places.offsets(self.index, self.lat, self.lon)).T / width
        sums = np.column_stack([squares / (squares.mean() or 1), np.ones(len(squares))])
        for first in range(0, len(north), _PLACES_AT_ONCE):
            part = slice(first, first + _PLACES_AT_ONCE)
            weights = np.exp(-0.5 * cdist(np.column_stack([north[part], east[part]]) / width, seen, "sqeuclidean"))
            if floats is not None:
                weights[floats[part, None] == around.floats[self.index]] = 0
            total, count = (weights @ sums).T
            found[:, part] = (total + _USUAL_WEIGHT) / (count + _USUAL_WEIGHT), count
        return found

    def likelihood(self, prior: gp.Prior | None = None) -> gp.Likelihood:
        around = self.around
        data = self.coordinates, self.values, around.blocks[self.index], around.model
        terms = gp.MeanTerms(self.basis, self.mean.groups) if self.is_joint else None
        noise, precision = around.noise(self.index), around.config.model.precision
        return gp.Likelihood(
            *data, **noise, vecchia_above=around.vecchia_above, mean=terms, prior=prior, precision=precision
        )

    def fit(self, prior: RelativePrior | None, previous: gp.Fit | None = None) -> tuple[gp.Fit, gp.Likelihood]:
        """Raises ArithmeticError or ValueError, with the cause, if the window cannot be fitted."""
        config = self.around.config
        with np.errstate(all="ignore"):
            if not 0 < self.variance < np.inf:
                raise ValueError("the values are too large to square" if self.variance else "every anomaly is zero")
            likelihood = self.likelihood(prior.in_units_of(self.variance) if prior else None)
            found = gp.fit(likelihood, None if self.is_joint else previous, **config.optimizer.model_dump())
        if found.status == gp.Status.FAILED:
            raise ValueError("the covariance matrix is singular")
        return found, likelihood

    def posterior(self, parameters: Mapping[str, float], weighted: bool = False) -> gp.MeanPosterior:
        likelihood = self.likelihood()
        return likelihood.mean_posterior(likelihood.logarithms(parameters), weighted)
