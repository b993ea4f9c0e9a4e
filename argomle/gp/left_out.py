"""The errors of each group of observations when it is left out, for many columns of values at once; and the gradient of
any score of those errors.

K is block-diagonal, and a mean B·β with β ~ N(0, Λ) joins the blocks. A *group* is a run of rows within a block, such
as one float's. With B scaled by √Λ, V = K⁻¹B and A = I + BᵀV:

    P = K⁻¹ − V A⁻¹ Vᵀ         C = the inverse of P's squares within each group         v = diag C
    R = C P Y                  the errors, whose variances are v

A score S(R, v) has the gradient −⟨P M P + (P U)(P Y)ᵀ, ∂K⟩, where

    U = C ∂S/∂R                M = −squares(U Rᵀ) − C diag(∂S/∂v) C
"""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from argomle.gp import solvers
from argomle.gp.layout import Layout, widened
from argomle.gp.mean_terms import MeanTerms
from argomle.gp.model import Model
from argomle.gp.solvers import Factors, Texture

# The variance of a flat column's coefficient. Being finite, it needs no test for columns that depend on each other.
FLAT_VARIANCE = 1e5
# Where the mean rests on one group, that group's P is a small difference of large numbers. Single precision is trusted
# while v is at most so many times what it would be for a point left out alone, under a known mean.
_MOST_CANCELLED = 300.0


class Covariance(NamedTuple):
    """A model's covariance under one set of parameters."""

    model: Model
    slots: np.ndarray
    texture: Texture

    @classmethod
    def of(cls, model: Model, z: np.ndarray) -> "Covariance":
        """z begins with the logarithms of the model's free parameters, then the drift and the roughness's log odds."""
        drift, log_odds = z[len(model.free) :][:2].tolist()
        return cls(model, model._slot_values(z[: len(model.free)]), Texture(drift, float(expit(log_odds))))

    def equals(self, other: "Covariance") -> bool:
        return self.texture == other.texture and np.array_equal(self.slots, other.slots, equal_nan=True)

    def factors(self, layout: Layout, single: bool) -> Factors:
        return solvers.factors(self.model, self.slots, self.texture, layout, single)

    def by_z(self, contracted: np.ndarray) -> np.ndarray:
        """From `Factors.contract` to the derivatives by its part of z."""
        *by_slot, by_drift, by_roughness = contracted
        roughness = self.texture.roughness
        return np.r_[np.r_[by_slot, 0] @ self.model._to_slots[0], by_drift, by_roughness * roughness * (1 - roughness)]


class Solved(NamedTuple):
    """The part of a `LeftOutSystem` that the mean's parameters do not change."""

    covariance: Covariance
    factors: Factors
    inverses: np.ndarray | None  # of K's blocks, if they are wanted whole
    own_squares: np.ndarray  # K⁻¹ within each group
    basis: np.ndarray  # K⁻¹B, `widened`
    information: np.ndarray  # BᵀK⁻¹B

    @classmethod
    def of(cls, layout: Layout, covariance: Covariance, basis: np.ndarray, single: bool, whole: bool) -> "Solved":
        factors = covariance.factors(layout, single)
        inverses = factors.inverses(whole)
        squares = layout.groups.cut_from(inverses)
        kept = inverses if whole else None
        del inverses
        whitened = factors.whiten(widened(basis, factors.dtype))
        exact = whitened[:, : basis.shape[1]].astype(float)  # rounded sums would swamp the prior of a flat column
        return cls(covariance, factors, kept, squares, factors.unwhiten(whitened), exact.T @ exact)


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The inverse of the upper Cholesky factor."""
    if not len(matrix):
        return matrix
    factor, failed = lapack.dpotrf(matrix.T, lower=False)
    if failed:
        raise np.linalg.LinAlgError("the covariance matrix is singular")
    return lapack.dtrtri(factor)[0]


class _Rounded(NamedTuple):
    """Values `widened` in a working precision, each column in a unit that keeps it within that one's range."""

    values: np.ndarray
    units: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, dtype: type) -> "_Rounded":
        rows, columns = values.shape
        units = np.ldexp(1.0, np.frexp(np.abs(values[:: 1 + rows // 32]).max(axis=0))[1])
        wide = np.zeros((rows, columns + -columns % 8), dtype)
        np.multiply(values, 1 / units, out=wide[:, :columns], casting="same_kind")
        return cls(wide, units)

    def restored(self, result: np.ndarray) -> np.ndarray:
        """What is linear in the values, in their own units again."""
        return result[:, : len(self.units)] * self.units


def column_deviations(mean: MeanTerms, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """√λ for every column, and ∂log λ/∂z, given the logarithms `z` of the mean's parameters."""
    deviations = np.full(len(mean._flat), FLAT_VARIANCE**0.5)
    jacobian = np.zeros((len(mean._flat), len(z)))
    deviations[~mean._flat], jacobian[~mean._flat] = mean._deviations(z)
    return deviations, jacobian


class LeftOutSystem:
    """One window under one set of parameters, `z`: the `Covariance`'s, and then the logarithms of the mean's.

    Raises LinAlgError if a matrix is singular. Of a system that has the same covariance, `like` lends K⁻¹. With
    `single`, that precision is used if it loses few digits. Only a system that is made `for_gradient` gives one.
    """

    def __init__(
        self,
        layout: Layout,
        model: Model,
        mean: MeanTerms,
        z: np.ndarray,
        like: "LeftOutSystem | None" = None,
        single: bool = False,
        for_gradient: bool = False,
    ) -> None:
        self.layout = layout
        self.covariance = Covariance.of(model, z)
        self._deviations, self._jacobian = column_deviations(mean, z[len(model.free) + 2 :])
        if like and like.covariance.equals(self.covariance) and not for_gradient:
            self._solved: Solved = like._solved
        else:
            self._solved = Solved.of(layout, self.covariance, mean.basis, single, for_gradient)
        if self.factors.dtype is np.float32:
            with contextlib.suppress(np.linalg.LinAlgError):
                self._leave_groups_out()
                if (self.variances * self._own_precisions).max() <= _MOST_CANCELLED:
                    return
            self._solved = Solved.of(layout, self.covariance, mean.basis, False, for_gradient)
        self._leave_groups_out()

    @property
    def factors(self) -> Factors:
        return self._solved.factors

    @property
    def _own_precisions(self) -> np.ndarray:
        """The diagonal of K⁻¹."""
        return self.layout.groups.diagonal(self._solved.own_squares)

    def _leave_groups_out(self) -> None:
        deviations = self._deviations
        groups = self.layout.groups
        precision = self._solved.information * deviations * deviations[:, None] + np.eye(len(deviations))
        self._scaled_root = _inverse_root(precision)
        self.mean_root = deviations[:, None] * self._scaled_root  # β's covariance is root·rootᵀ
        self._through_mean = self._times_root(self._solved.basis)  # Z, in P = K⁻¹ − ZZᵀ
        squares = self._solved.own_squares
        if len(deviations):
            squares = squares - groups.of_product(self._through_mean, self._through_mean)
        self._left_out_covariances = groups.inverses(squares)  # C
        self.variances = groups.diagonal(self._left_out_covariances)  # v, (n,)
        if not (self.variances > 0).all():
            raise np.linalg.LinAlgError("the covariance matrix is singular")

    def _times_root(self, columns: np.ndarray) -> np.ndarray:
        """They and the result are `widened`."""
        root = np.zeros((columns.shape[1],) * 2, columns.dtype)
        root[: len(self.mean_root), : len(self.mean_root)] = self.mean_root
        return columns @ root

    def _project(self, values: np.ndarray) -> np.ndarray:
        """P times values that are `widened`."""
        solved = self.factors.solve(values)
        if self._through_mean.size:
            solved -= self._through_mean @ (self._through_mean.T @ values)
        return solved

    def _within_groups(self, values: np.ndarray) -> np.ndarray:
        """C times the values."""
        return self.layout.groups.times(self._left_out_covariances, values)

    def projected(self, values: np.ndarray) -> np.ndarray:
        """PY, for `values` (n, columns). The errors of every way of leaving out follow from it."""
        rounded = _Rounded.of(values, self.factors.dtype)
        return rounded.restored(self._project(rounded.values))

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """R, for `values` (n, columns)."""
        rounded = _Rounded.of(values, self.factors.dtype)
        return rounded.restored(self._within_groups(self._project(rounded.values)))

    def by_group(self, projected: np.ndarray) -> np.ndarray:
        """R, from PY."""
        rounded = _Rounded.of(projected, self.factors.dtype)
        return rounded.restored(self._within_groups(rounded.values))

    def across_blocks(
        self, projected: np.ndarray, labels: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The errors of the rows `wanted`, and their variances, when all the groups with one label are left out at
        once. No block has two of them.
        """
        errors = np.empty((len(wanted), projected.shape[1]))
        variances = np.empty(len(wanted))
        for label in np.unique(labels[wanted]):
            rows = np.flatnonzero(labels == label)
            places = np.flatnonzero(labels[wanted] == label)
            inverse = self.layout.groups.among(self._solved.own_squares, rows)
            through_mean = self._through_mean[rows].astype(float)
            root = _inverse_root(inverse - through_mean @ through_mean.T)
            of_wanted = root[np.searchsorted(rows, wanted[places])]
            errors[places] = of_wanted @ root.T @ projected[rows]
            variances[places] = np.square(of_wanted).sum(axis=1)
        return errors, variances

    def singly(self, projected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors and their variances when each observation is left out alone."""
        variances = 1 / (self._own_precisions - np.square(self._through_mean).sum(axis=1))
        return projected * variances[:, None], variances

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """β̂, (p, columns)."""
        rounded = _Rounded.of(values, self.factors.dtype)
        return self.mean_root @ rounded.restored(self._through_mean.T @ rounded.values)[: len(self.mean_root)]

    def mean_shifts(self, basis: np.ndarray, residuals: np.ndarray, by_group: bool) -> np.ndarray:
        """By how much the mean at each row falls when its group, or the row alone, is left out. `basis` is B."""
        scaled = self._times_root(widened(basis, self.factors.dtype))
        if not by_group:
            return np.einsum("ij,ij->i", scaled, self._through_mean)[:, None] * residuals
        rounded = _Rounded.of(residuals, self.factors.dtype)
        groups = self.layout.groups
        return rounded.restored(groups.times(groups.of_product(scaled, self._through_mean), rounded.values))

    def gradient(
        self, values: np.ndarray, projected: np.ndarray, by_residual: np.ndarray, by_variance: np.ndarray
    ) -> np.ndarray:
        """∂S/∂z, given PY, ∂S/∂R (n, columns) and ∂S/∂v (n,). The `values` are of about size 1."""
        dtype = self.factors.dtype
        groups = self.layout.groups
        covariances = self._left_out_covariances
        projected = widened(projected, dtype)
        pushed = self._within_groups(widened(by_residual, dtype))
        halves = -0.5 * self._within_groups(projected)
        scaled = groups.scaled(covariances, -by_variance)
        squares = groups.of_product(np.hstack([pushed, halves, scaled]), np.hstack([halves, pushed, covariances]))  # M
        through_mean = self._through_mean
        weighted_mean = groups.times(squares, through_mean)
        mean_square = through_mean.T @ weighted_mean

        # A block of PMP is K⁻¹MK⁻¹ + (ZT − 2K⁻¹MZ)Zᵀ made symmetric, where T = ZᵀMZ.
        left = np.hstack([self._project(pushed), through_mean @ mean_square - 2 * self.factors.solve(weighted_mean)])
        right = np.hstack([projected, through_mean])
        inverses = self._solved.inverses
        assert inverses is not None, "the system was not made for a gradient"
        contracted = self.factors.contract(inverses, groups.times(squares, inverses), left, right)

        root = widened(self._scaled_root, float)
        by_column = (root @ mean_square * root).sum(axis=1)
        of_values = through_mean.T @ widened(values, dtype)
        by_column += (root @ (through_mean.T @ pushed) * (root @ of_values)).sum(axis=1)
        return -np.r_[self.covariance.by_z(contracted), by_column @ self._jacobian]
