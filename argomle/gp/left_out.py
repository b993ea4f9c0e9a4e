"""The errors of each group of observations when it is left out, for many columns of values at once; and the gradient of
any score of those errors.

K is block-diagonal, and a mean B·β with β ~ N(0, Λ) joins the blocks. A *group* is a run of rows within a block, such
as one float's. With B scaled by √Λ, V = K⁻¹B and A = I + BᵀV:

    P = K⁻¹ − V A⁻¹ Vᵀ         C = the inverse of P's squares within each group         v = diag C
    R = C P Y                  the errors, whose variances are v

A score S(R, v) has the gradient −⟨P M P + (P U)(P Y)ᵀ, ∂K⟩, where

    U = C ∂S/∂R                M = −squares(U Rᵀ) − C diag(∂S/∂v) C
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from argomle.gp import solvers
from argomle.gp.mean_terms import MeanTerms
from argomle.gp.model import Model

# The variance of a flat column's coefficient. Being finite, it needs no test for columns that depend on each other.
FLAT_VARIANCE = 1e5


class Layout(NamedTuple):
    """Observations, in the order of their blocks and, within each block, of their groups."""

    points: np.ndarray  # (4, n): north, east, days and float
    blocks: Sequence[slice]
    group_starts: np.ndarray  # every block begins a group


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The upper factor, in Fortran order, of a matrix whose lower triangle is given."""
    factor, failed = lapack.dpotrf(matrix.T, lower=False)
    if failed:
        raise np.linalg.LinAlgError("the covariance matrix is singular")
    return factor


def factorise(model: Model, slots: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`cholesky` of K."""
    covariance = solvers.own_covariances(model, slots, points)
    np.einsum("ii->i", covariance)[:] += np.exp(slots[-2])
    return cholesky(covariance)


def _inverse(factor: np.ndarray) -> np.ndarray:
    half = lapack.dpotri(factor, lower=False, overwrite_c=True)[0]
    whole = half + half.T
    np.einsum("ii->i", whole)[:] *= 0.5
    return whole


def column_deviations(mean: MeanTerms, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """√λ for every column, and ∂log λ/∂z, given the logarithms `z` of the mean's parameters."""
    deviations = np.full(len(mean._flat), FLAT_VARIANCE**0.5)
    jacobian = np.zeros((len(mean._flat), len(z)))
    deviations[~mean._flat], jacobian[~mean._flat] = mean._deviations(z)
    return deviations, jacobian


class LeftOutSystem:
    """One window under one set of parameters, `z`: the logarithms of the model's free ones, and then of the mean's.

    Raises LinAlgError if a matrix is singular. Of a system that has the same z for the model, `like` lends K⁻¹.
    """

    def __init__(
        self, layout: Layout, model: Model, mean: MeanTerms, z: np.ndarray, like: "LeftOutSystem | None" = None
    ) -> None:
        self.layout = layout
        self.model = model
        self.slots = model._slot_values(z[: len(model.free)])
        self._deviations, self._jacobian = column_deviations(mean, z[len(model.free) :])
        if like and np.array_equal(like.slots, self.slots, equal_nan=True):
            self._inverses: list[np.ndarray] = like._inverses
            self.solved_basis: np.ndarray = like.solved_basis
            self.mean_information: np.ndarray = like.mean_information
        else:
            self._inverses = [_inverse(factorise(model, self.slots, layout.points[:, rows])) for rows in layout.blocks]
            self.solved_basis = self._solve(mean.basis)  # K⁻¹B
            self.mean_information = mean.basis.T @ self.solved_basis
        precision = self.mean_information * self._deviations * self._deviations[:, None] + np.eye(len(self._deviations))
        self._scaled_root = lapack.dtrtri(cholesky(precision))[0] if len(precision) else precision
        self.mean_root = self._deviations[:, None] * self._scaled_root  # β's covariance is root·rootᵀ
        self._through_mean = self.solved_basis @ self.mean_root

    def _solve(self, values: np.ndarray) -> np.ndarray:
        parts = [inverse @ values[rows] for inverse, rows in zip(self._inverses, self.layout.blocks, strict=True)]
        return np.vstack(parts)

    def _project(self, values: np.ndarray) -> np.ndarray:
        """P times the values."""
        return self._solve(values) - self._through_mean @ (self._through_mean.T @ values)

    @cached_property
    def _groups(self) -> list[slice]:
        edges = [*self.layout.group_starts.tolist(), self.layout.points.shape[1]]
        return [slice(start, stop) for start, stop in pairwise(edges)]

    def _groups_of(self, block: slice) -> range:
        return range(*np.searchsorted(self.layout.group_starts, [block.start, block.stop]))

    @cached_property
    def _left_out_covariances(self) -> list[np.ndarray]:
        """C, group by group."""
        covariances = []
        for inverse, block in zip(self._inverses, self.layout.blocks, strict=True):
            for number in self._groups_of(block):
                group = self._groups[number]
                within = slice(group.start - block.start, group.stop - block.start)
                through_mean = self._through_mean[group]
                factor = cholesky(inverse[within, within] - through_mean @ through_mean.T)
                root = lapack.dtrtri(factor, overwrite_c=True)[0]
                covariances.append(root @ root.T)
        return covariances

    def _within_groups(self, values: np.ndarray) -> np.ndarray:
        """C times the values."""
        parts = [square @ values[group] for square, group in zip(self._left_out_covariances, self._groups, strict=True)]
        return np.vstack(parts)

    @cached_property
    def variances(self) -> np.ndarray:
        """v, (n,)."""
        return np.concatenate([square.diagonal() for square in self._left_out_covariances])

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """R, for `values` (n, columns)."""
        return self._within_groups(self._project(values))

    def singly(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors and their variances when each observation is left out alone."""
        precisions = np.concatenate([inverse.diagonal() for inverse in self._inverses])
        variances = 1 / (precisions - np.square(self._through_mean).sum(axis=1))
        return self._project(values) * variances[:, None], variances

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """β̂, (p, columns)."""
        return self.mean_root @ (self._through_mean.T @ values)

    def mean_shifts(self, basis: np.ndarray, residuals: np.ndarray, by_group: bool) -> np.ndarray:
        """By how much the mean at each row falls when its group, or the row alone, is left out. `basis` is B."""
        scaled = basis @ self.mean_root
        if not by_group:
            return np.einsum("ij,ij->i", scaled, self._through_mean)[:, None] * residuals
        return np.vstack([scaled[rows] @ self._through_mean[rows].T @ residuals[rows] for rows in self._groups])

    def gradient(
        self, values: np.ndarray, residuals: np.ndarray, by_residual: np.ndarray, by_variance: np.ndarray
    ) -> np.ndarray:
        """∂S/∂z, given ∂S/∂R (n, columns) and ∂S/∂v (n,)."""
        pushed = self._within_groups(by_residual)
        squares = []  # M
        for covariance, group in zip(self._left_out_covariances, self._groups, strict=True):
            crossed = pushed[group] @ residuals[group].T
            squares.append(-0.5 * (crossed + crossed.T) - (covariance * by_variance[group]) @ covariance)
        through_mean = self._through_mean
        weighted_mean = np.vstack([one @ through_mean[group] for one, group in zip(squares, self._groups, strict=True)])
        mean_square = through_mean.T @ weighted_mean

        # With P = K⁻¹ − ZZᵀ, a block of PMP is K⁻¹MK⁻¹ + (ZT − 2K⁻¹MZ)Zᵀ made symmetric, where T = ZᵀMZ.
        left = np.hstack([self._project(pushed), through_mean @ mean_square - 2 * self._solve(weighted_mean)])
        right = np.hstack([self._project(values), through_mean])
        by_slot = np.zeros(len(self.slots))
        for inverse, block in zip(self._inverses, self.layout.blocks, strict=True):
            weighted = np.empty_like(inverse, order="C")
            for number in self._groups_of(block):
                within = slice(self._groups[number].start - block.start, self._groups[number].stop - block.start)
                np.matmul(squares[number], inverse[within], out=weighted[within])
            adjoint = blas.dgemm(1.0, left[block].T, right[block].T, 1.0, (inverse @ weighted).T, True, False, True)
            adjoint = adjoint + adjoint.T
            by_slot[:-2] += solvers.contract_covariances(self.model, self.slots, self.layout.points[:, block], adjoint)
            by_slot[-2] += np.exp(self.slots[-2]) * np.trace(adjoint)

        root = self._scaled_root
        by_column = (root @ mean_square * root).sum(axis=1)
        by_column += (root @ (through_mean.T @ pushed) * (root @ (through_mean.T @ values))).sum(axis=1)
        return -np.r_[0.5 * by_slot @ self.model._to_slots[0], by_column @ self._jacobian]
