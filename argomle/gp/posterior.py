"""Predictions from a window whose mean is inside the likelihood, and its cross-validation in closed form.

With P = K⁻¹ − V A⁻¹ Vᵀ and α = P·y, leaving out a set g of observations, and refitting the mean without them, predicts
them with error P_gg⁻¹·α_g and covariance P_gg⁻¹. P is never formed.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from argomle.errors import InputError
from argomle.gp import solvers
from argomle.gp.kriging import Forecast, Prediction
from argomle.gp.likelihood import Likelihood
from argomle.gp.sample import Y, as_targets, column, label_numbers, numbers
from argomle.gp.solvers import vecchia

_NEAREST = 1000  # the most observations from which an approximated block predicts a compact group of targets
_WEIGHTS_AT_ONCE = 4_000_000
# What rounding may leave of the precision along a flat column, once a group is left out.
_UNDETERMINED = {"double": 1e-9, "auto": 1e-4}


class Posterior:
    """A window's mean and field, given its observations and parameters.

    Parameters
    ----------
    likelihood : one that has a `mean`.
    parameters : by name, as a `Fit` holds them. They are never refitted.

    `mean` is the `MeanPosterior`. One block is held in memory at a time. Where the likelihood approximates a block,
    cross-validation uses the same approximation, and each compact group of targets is predicted from up to 1,000
    observations near it, so time and memory grow no faster than the data.

    Examples
    --------
    >>> import numpy as np
    >>> from argomle import gp
    >>> constant = gp.MeanTerms(np.ones((3, 1)), [gp.MeanGroup.flat(1)])
    >>> likelihood = gp.Likelihood(np.zeros((3, 3)), [10.0, 12.0, 17.0], [2014, 2015, 2016], mean=constant)
    >>> posterior = gp.Posterior(likelihood, {"phi": 3, "theta_lat": 100, "theta_lon": 100, "theta_t": 30, "sigma": 1})
    >>> posterior.leave_one_out([2]).mean.round(6).tolist()
    [11.0]
    >>> posterior.predict([[0, 0, 0]], blocks=[2016], basis=[[1]]).mean.round(6).tolist()
    [16.0]
    """

    def __init__(self, likelihood: Likelihood, parameters: Mapping[str, float]) -> None:
        z = likelihood.logarithms(parameters)
        self._likelihood, self._parameters, self._slots = likelihood._copy(z), parameters, likelihood._slots(z)
        self.mean = self._likelihood.mean_posterior(z)
        assert likelihood.mean is not None
        self._basis, reduced = likelihood.mean.basis, likelihood.mean._reduced
        self._values = likelihood._points[Y] + reduced.basis[:, : reduced.n_flat] @ likelihood._flat_part
        self._residuals = self._values - self._basis @ self.mean.coefficients
        self._diagonal = np.full(len(self._values), np.nan)  # of K⁻¹, as far as it has been needed
        self._undetermined = _UNDETERMINED[likelihood.precision]

    def predict(self, targets: ArrayLike, blocks: ArrayLike | None, basis: ArrayLike) -> Prediction:
        """The mean plus the field, and its standard error, which includes the mean's but no noise.

        `targets` is (m, 3), `blocks` (m,) holds their labels (None if the likelihood has none), and `basis` is (m, p),
        their rows of B. In a block without observations the prediction is the mean.
        """
        likelihood, where, rows_of_b = self._likelihood, as_targets(targets), numbers(basis, "basis")
        if rows_of_b.shape != (len(where), self._basis.shape[1]):
            raise InputError(f"`basis` should be {len(where), self._basis.shape[1]}, not {rows_of_b.shape}.")
        if (blocks is None) != (likelihood._labels is None):
            raise InputError("give `blocks` for the targets if, and only if, the likelihood has them.")
        model, labels = likelihood.model, None if blocks is None else column(blocks, len(where), "blocks")
        mean, unexplained = rows_of_b @ self.mean.coefficients, rows_of_b.copy()
        variance = np.full(len(where), model.field_variance(self._parameters))
        for rows, wanted in self._batches(where, labels):
            points = likelihood._points.take(rows, axis=1)
            weights, variance[wanted] = solvers.krige(model, self._slots, points, where[wanted])
            mean[wanted] += self._residuals[rows] @ weights
            unexplained[wanted] -= weights.T @ self._basis[rows]
        variance += np.einsum("ij,ij->i", unexplained @ self.mean.covariance, unexplained)
        return Prediction(mean, np.sqrt(np.maximum(variance, 0)))

    def _batches(self, where: np.ndarray, labels: np.ndarray | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Observations, and the targets that are predicted from them."""
        likelihood, ranges = self._likelihood, np.exp(self._slots[1:4])
        for rows in likelihood._members:
            own = likelihood._labels
            wanted = np.arange(len(where)) if own is None else np.flatnonzero(labels == own[rows[0]])
            if len(wanted) and len(rows) > max(likelihood._limit, _NEAREST):
                observed = likelihood._points[:3, rows].T / ranges
                for near, group in vecchia.neighbourhoods(observed, where[wanted] / ranges, _NEAREST):
                    yield rows[near], wanted[group]
            else:
                step = max(len(rows), _WEIGHTS_AT_ONCE // len(rows))
                yield from ((rows, wanted[first : first + step]) for first in range(0, len(wanted), step))

    def unseen(
        self, targets: ArrayLike, blocks: ArrayLike | None, basis: ArrayLike, errors: ArrayLike | None = None
    ) -> Forecast:
        """Measurements by new floats: `predict`, plus noise. Noise "known" needs their `errors`, (m,) or one."""
        model, (mean, error) = self._likelihood.model, self.predict(targets, blocks, basis)
        if not model.needs_errors:
            return Forecast(mean, error**2 + model.noise_variance(self._parameters))
        if errors is None:
            raise InputError("noise 'known' needs `errors`: one standard deviation, or one for each target.")
        return Forecast(mean, error**2 + np.square(numbers(errors, "errors")))

    def leave_one_out(self, rows: ArrayLike) -> Forecast:
        """Each of the observations `rows` (indices), from all the others. NaN if the mean cannot do without it."""
        rows, own = self._rows(rows), self._diagonal
        self._inverses(np.isin(np.arange(len(own)), rows) & np.isnan(own))
        v = self.mean.weighted_basis[rows]
        precision = own[rows] - np.einsum("ij,ij->i", v @ self.mean.covariance, v)
        variance = 1 / np.where(precision > self._undetermined * own[rows], precision, np.nan)
        return Forecast(self._values[rows] - self.mean.weighted_residuals[rows] * variance, variance)

    def leave_group_out(self, rows: ArrayLike, groups: ArrayLike) -> Forecast:
        """Each of `rows` (indices), from the observations of the other groups. NaN if the mean cannot do without it.

        `groups` is (n,), usually the floats' ids. A group is left out of every block, and of the mean, at once.
        """
        from scipy.linalg import lapack

        rows, size = self._rows(rows), len(self._values)
        groups = label_numbers(groups, size, "groups")
        wanted = np.isin(groups, groups[rows])
        # K⁻¹ among a group's members falls into parts, one for each block. `place` is a member's index in its part.
        part, place = np.zeros((2, size), dtype=np.intp)
        for number, members in enumerate(self._likelihood._members):
            part[members] = groups[members] * len(self._likelihood._members) + number
        parts = dict(_gather(part, np.flatnonzero(wanted)))
        precisions = {key: np.zeros((len(members), len(members))) for key, members in parts.items()}
        for members in parts.values():
            place[members] = np.arange(len(members))
        for members, sign, inverse in self._inverses(wanted):
            for key, own in _gather(part[members], np.arange(len(members))):
                at = place[members[own]]
                precisions[key][at[:, None], at] += sign * inverse[own[:, None], own]

        # With the mean held, the errors are `shift`. Woodbury's identity then adds what refitting it changes.
        v = self.mean.weighted_basis
        shift, variance, pulled = np.zeros(size), np.zeros(size), np.empty_like(v)
        for key, members in parts.items():
            covariance = np.linalg.inv(precisions[key])
            shift[members], pulled[members] = (
                covariance @ self.mean.weighted_residuals[members],
                covariance @ v[members],
            )
            variance[members] = np.diagonal(covariance)
        root = self._root()
        for _, members in _gather(groups, np.flatnonzero(wanted)):
            u, lever = v[members] @ root, pulled[members] @ root
            left, failed = lapack.dpotrf(np.eye(root.shape[1]) - u.T @ lever, lower=True)
            if failed or np.diagonal(left).min() ** 2 < self._undetermined:
                shift[members] = variance[members] = np.nan
                continue
            gain = lapack.dpotrs(left, lever.T, lower=True)[0].T
            shift[members] += gain @ (u.T @ shift[members])
            variance[members] += np.einsum("ij,ij->i", gain, lever)
        return Forecast(self._values[rows] - shift[rows], variance[rows])

    def _root(self) -> np.ndarray:
        """R with R·Rᵀ = A⁻¹, which is singular if a column was dropped."""
        scale = np.sqrt(np.diagonal(self.mean.covariance))
        scale = np.where(scale > 0, scale, 1.0)
        values, vectors = np.linalg.eigh(self.mean.covariance / scale / scale[:, None])
        return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))

    def _rows(self, rows: ArrayLike) -> np.ndarray:
        try:
            return np.arange(len(self._values))[np.asarray(rows) if np.size(rows) else []].reshape(-1)
        except IndexError:
            raise InputError(f"`rows` should be indices of the {len(self._values)} observations.") from None

    def _inverses(self, wanted: np.ndarray) -> list[tuple[np.ndarray, int, np.ndarray]]:
        """For each piece of the likelihood that holds `wanted` observations: those, its sign, and K⁻¹ among them."""
        window, model, found = self._likelihood._window, self._likelihood.model, []
        self._diagonal[wanted] = 0.0
        for rows, sign in zip(window.pieces, window.signs, strict=True):
            if len(last := rows[wanted[rows]]):
                points = window.points.take(np.concatenate([rows[~wanted[rows]], last]), axis=1)
                inverse = solvers.invert_last(model, self._slots, points, len(last), window.single)
                self._diagonal[last] += sign * np.diagonal(inverse)
                found.append((last, sign, inverse))
        return found


def _gather(labels: np.ndarray, index: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each label that occurs at `index`, with the part of `index` that has it."""
    index = index[np.argsort(labels[index], kind="stable")]
    keys, starts = np.unique(labels[index], return_index=True)
    return zip(keys.tolist(), np.split(index, starts[1:]), strict=False)
