"""Kriging within one block, and predictions of observations from the others."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from argomle.errors import InputError
from argomle.gp import dense, mixture, solvers
from argomle.gp.model import Model
from argomle.gp.sample import FLOAT, NOISE, Y, as_points, as_targets, numbers

_SWEEPS = 12


class Prediction(NamedTuple):
    """The field's `mean` and its standard `error`, each (m,) in the values' units, without the observations' noise.

    Examples
    --------
    >>> from argomle import gp
    >>> parameters = {"phi": 4.0, "theta_lat": 100, "theta_lon": 100, "theta_t": 30, "sigma": 1.0}
    >>> far_away = gp.predict([[0, 0, 0]], [5.0], [[9000, 0, 0]], parameters)
    >>> far_away.mean.round(3).tolist(), far_away.error.round(3).tolist()
    ([0.0], [2.0])
    """

    mean: np.ndarray
    error: np.ndarray


def predict(
    coordinates: ArrayLike,
    values: ArrayLike,
    targets: ArrayLike,
    parameters: Mapping[str, float],
    model: Model | None = None,
    *,
    floats: ArrayLike | None = None,
    errors: ArrayLike | None = None,
) -> Prediction:
    """Krige the field at `targets` from observations that all belong to one block. One factorisation serves all.

    Parameters
    ----------
    coordinates : (n, 3) north, east (usually km) and days.
    values : (n,) anomalies. None may be NaN or masked.
    targets : (m, 3) in the units of `coordinates`.
    parameters : by name, as a `Fit` holds them.
    model : by default exponential and Gaussian.
    floats, errors : (n,) as for `Likelihood`.

    Examples
    --------
    >>> from argomle import gp
    >>> parameters = {"phi": 3.0, "theta_lat": 100, "theta_lon": 100, "theta_t": 30, "sigma": 1.0}
    >>> mean, error = gp.predict([[0, 0, 0]], [2.0], [[0, 0, 0], [100, 0, 0]], parameters)
    >>> mean.round(2).tolist(), error.round(2).tolist()
    ([1.5, 0.55], [0.87, 1.64])
    """
    model = model or Model()
    points, slots = (
        as_points(model, coordinates, values, floats, errors),
        model._slot_values(model._log_free(parameters)),
    )
    where = as_targets(targets)
    if model._heavy_tailed:
        points[Y], points[NOISE], _ = _propagate(model, slots, points, dense.covariance(model, slots, points))
        slots[-2:] = 0.0, np.nan
    wanted = np.zeros((6, len(where)))
    wanted[:3], wanted[FLOAT] = where.T, -1
    batch, size = max(256, points.shape[1]), points.shape[1]  # keeps the matrix small when targets are many
    found = [
        solvers.sweep(model, slots, np.hstack([points, wanted[:, first : first + batch]]), size)[:, size:]
        for first in range(0, max(len(where), 1), batch)
    ]
    residual, variance = np.hstack(found)
    of_floats = sum(np.exp(slots[4 * t]) for t, term in enumerate(model._terms) if term.per_float)
    return Prediction(-residual, np.sqrt(np.maximum(variance - of_floats, 0)))


def kriging_weights(
    model: Model,
    parameters: Mapping[str, float],
    coordinates: ArrayLike,
    targets: ArrayLike,
    *,
    floats: ArrayLike | None = None,
    errors: ArrayLike | None = None,
    precision: str = "double",
) -> tuple[np.ndarray, np.ndarray]:
    """The weights that turn one block's values into the field at `targets`, and the variance that they leave.

    Parameters
    ----------
    model, parameters : a model with Gaussian noise, and its parameters by name.
    coordinates : (n, 3) north, east and days of the observations; n may be 0.
    targets : (m, 3) in the same units.
    floats, errors, precision : as for `Likelihood`.

    Returns
    -------
    weights : (n, m), K⁻¹k. The prediction is `values @ weights`.
    variance : (m,) of the field about that prediction, without noise.

    Examples
    --------
    >>> from argomle import gp
    >>> parameters = {"phi": 3.0, "theta_lat": 100, "theta_lon": 100, "theta_t": 30, "sigma": 1.0}
    >>> weights, variance = gp.kriging_weights(gp.Model(), parameters, [[0, 0, 0]], [[0, 0, 0]])
    >>> weights.round(3).tolist(), variance.round(3).tolist()
    ([[0.75]], [0.75])
    """
    if model.heavy_tailed:
        raise InputError(f"under noise {model.noise!r} the weights depend on the values: use `predict`.")
    coordinates, where = numbers(coordinates, "coordinates"), as_targets(targets)
    variance = model.field_variance(parameters)
    if not coordinates.size:
        return np.empty((0, len(where))), np.full(len(where), variance)
    points = as_points(model, coordinates, np.zeros(coordinates.shape[:1]), floats, errors, variance)
    return solvers.krige(model, model._slot_values(model._log_free(parameters)), points, where, precision == "auto")


def _propagate(
    model: Model, slots: np.ndarray, points: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Expectation propagation: the Gaussian values and noise variances that stand in for heavy-tailed observations.

    Also returns the inverse of their covariance. It starts from the likelihood's own single pass. An outlier, which
    would need a negative variance, gets a very large one, so the matrix is positive definite at every sweep.
    """
    table, y = mixture.tabulate(*np.exp(slots[-2:])), points[Y]

    def stand_in(residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
        variance = np.maximum(variance, 1e-12 * covariance[0, 0])
        _, g, h = solvers.absorb(model, table, residual, variance)
        both = np.maximum(1 / np.maximum(h, 1e-4 / variance), variance * (1 + 1e-9))
        return np.array([np.ones(len(y)), y - residual + g * both]) / (both - variance)  # precision, precision·value

    sites = stand_in(*np.ascontiguousarray(solvers.sweep(model, slots, points, len(y))))
    previous = np.full(len(y), np.inf)
    for _ in range(_SWEEPS):
        noise, value = 1 / sites[0], sites[1] / sites[0]
        inverse = dense.invert(covariance + np.diag(noise))
        spread = 1 / np.diagonal(inverse)
        mean, variance = value - inverse @ value * spread, spread - noise
        if (np.square(mean - previous) < 1e-3 * (variance + np.exp(slots[-2]))).all():
            break
        sites, previous = 0.2 * sites + 0.8 * stand_in(y - mean, variance), mean
    return value, noise, inverse


class Forecast(NamedTuple):
    """Predictions of m observations, noise included.

    Attributes
    ----------
    mean, variance : (m,) of a Gaussian, in the values' units and their square.
    table : under heavy-tailed noise, the mixture that is added to that Gaussian.

    Examples
    --------
    >>> import numpy as np
    >>> from argomle import gp
    >>> residual, log_score, probability = gp.Forecast(np.zeros(1), np.ones(1)).score(np.array([1.96]))
    >>> probability.round(3).tolist()
    [0.975]
    """

    mean: np.ndarray
    variance: np.ndarray
    table: np.ndarray | None = None

    def score(self, values: np.ndarray) -> np.ndarray:
        """Rows of residual, minus the log density, and the cumulative probability at `values`."""
        from scipy.special import logsumexp, ndtr

        residual = values - self.mean
        extra, log_weight = np.zeros((2, 1)) if self.table is None else self.table[:2]
        variance = self.variance[:, None] + extra
        z = residual[:, None] / np.sqrt(variance)
        terms = log_weight - 0.5 * (z * z + np.log(2 * np.pi * variance))
        log_density = terms[:, 0] if self.table is None else logsumexp(terms, axis=1)
        return np.array([residual, -log_density, ndtr(z) @ np.exp(log_weight)])


class Conditioned:
    """One inverse of a block's covariance, from which any of its observations can be predicted without itself.

    `covariance` may hold further points after the `len(values)` observed ones; `unseen` predicts those.
    """

    def __init__(
        self,
        covariance: np.ndarray,
        noise: np.ndarray,
        values: np.ndarray,
        table: np.ndarray | None = None,
        inverse: np.ndarray | None = None,
    ) -> None:
        n = len(values)
        self._covariance, self._noise, self._values, self._table = covariance, noise, values, table
        self._inverse = dense.invert(covariance[:n, :n] + np.diag(noise[:n])) if inverse is None else inverse
        self._alpha = self._inverse @ values

    @classmethod
    def under(cls, model: Model, parameters: Mapping[str, float], points: np.ndarray, observed: int) -> "Conditioned":
        slots = model._slot_values(model._log_free(parameters))
        covariance = dense.covariance(model, slots, points)
        if not model._heavy_tailed or not observed:
            table = mixture.tabulate(*np.exp(slots[-2:])) if model._heavy_tailed else None
            return cls(covariance, np.exp(slots[-2]) * points[NOISE], points[Y, :observed], table)
        values, noise, inverse = _propagate(model, slots, points[:, :observed], covariance[:observed, :observed])
        noise = np.pad(noise, (0, points.shape[1] - observed))
        return cls(covariance, noise, values, mixture.tabulate(*np.exp(slots[-2:])), inverse)

    def _forecast(self, mean: np.ndarray, field: np.ndarray, which: np.ndarray) -> Forecast:
        field = np.maximum(field, 0)
        return Forecast(mean, field + self._noise[which] if self._table is None else field, self._table)

    def leave_one_out(self, which: np.ndarray) -> Forecast:
        variance = 1 / self._inverse[which, which]
        return self._forecast(self._values[which] - self._alpha[which] * variance, variance - self._noise[which], which)

    def leave_group_out(self, which: np.ndarray, groups: np.ndarray) -> Forecast:
        """Each of `which` from the observations of the other groups."""
        shift, variance = np.zeros((2, len(groups)))
        for group in np.unique(groups[which]):
            members = np.flatnonzero(groups == group)
            block = np.linalg.inv(self._inverse[np.ix_(members, members)])
            shift[members], variance[members] = block @ self._alpha[members], np.diagonal(block)
        return self._forecast(self._values[which] - shift[which], variance[which] - self._noise[which], which)

    def unseen(self, which: np.ndarray) -> Forecast:
        cross = self._covariance[which, : len(self._values)]
        explained = (cross @ self._inverse * cross).sum(axis=1)
        return self._forecast(cross @ self._alpha, self._covariance[which, which] - explained, which)
