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
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.special import expit

from argomle.gp import solvers
from argomle.gp.groups import Groups, Squares
from argomle.gp.mean_terms import MeanTerms
from argomle.gp.model import Model
from argomle.gp.solvers import Texture

# The variance of a flat column's coefficient. Being finite, it needs no test for columns that depend on each other.
FLAT_VARIANCE = 1e5


@dataclass(frozen=True, eq=False)
class Layout:
    """Observations, in the order of their blocks and, within each block, of their groups."""

    points: np.ndarray  # (4, n): north, east, days and float
    blocks: Sequence[slice]
    group_starts: np.ndarray  # every block begins a group

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.group_starts, self.blocks)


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

    def factor(self, points: np.ndarray) -> np.ndarray:
        """`cholesky` of K."""
        covariance = solvers.own_covariances(self.model, self.slots, self.texture, points)
        np.einsum("ii->i", covariance)[:] += np.exp(self.slots[-2])
        return cholesky(covariance)

    def cross(self, points: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """(point, target), of the field."""
        return solvers.cross_covariances(self.model, self.slots, self.texture, points, targets)

    def contract(self, points: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        """Σ adjoint · ∂K/∂z, for its part of z. `adjoint` is symmetric."""
        by_term = solvers.contract_covariances(self.model, self.slots, self.texture, points, adjoint)
        by_slot = np.r_[by_term[:-2], np.exp(self.slots[-2]) * np.trace(adjoint), 0]
        roughness = self.texture.roughness
        return np.r_[by_slot @ self.model._to_slots[0], by_term[-2], by_term[-1] * roughness * (1 - roughness)]


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The upper factor, in Fortran order, of a matrix whose lower triangle is given."""
    factor, failed = lapack.dpotrf(matrix.T, lower=False)
    if failed:
        raise np.linalg.LinAlgError("the covariance matrix is singular")
    return factor


def _inverses(covariance: Covariance, layout: Layout) -> np.ndarray:
    """The blocks of K⁻¹, one below the other."""
    stacked = np.zeros((layout.points.shape[1], max(rows.stop - rows.start for rows in layout.blocks)))
    for rows in layout.blocks:
        half = lapack.dpotri(covariance.factor(layout.points[:, rows]), lower=False, overwrite_c=True)[0]
        whole = np.add(half, half.T, out=stacked[rows, : len(half)])
        np.einsum("ii->i", whole)[:] *= 0.5
    return stacked


def column_deviations(mean: MeanTerms, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """√λ for every column, and ∂log λ/∂z, given the logarithms `z` of the mean's parameters."""
    deviations = np.full(len(mean._flat), FLAT_VARIANCE**0.5)
    jacobian = np.zeros((len(mean._flat), len(z)))
    deviations[~mean._flat], jacobian[~mean._flat] = mean._deviations(z)
    return deviations, jacobian


class LeftOutSystem:
    """One window under one set of parameters, `z`: the `Covariance`'s, and then the logarithms of the mean's.

    Raises LinAlgError if a matrix is singular. Of a system that has the same covariance, `like` lends K⁻¹.
    """

    def __init__(
        self, layout: Layout, model: Model, mean: MeanTerms, z: np.ndarray, like: "LeftOutSystem | None" = None
    ) -> None:
        self.layout = layout
        self.covariance = Covariance.of(model, z)
        self._deviations, self._jacobian = column_deviations(mean, z[len(model.free) + 2 :])
        if like and like.covariance.equals(self.covariance):
            self._inverses: np.ndarray = like._inverses
            self.solved_basis: np.ndarray = like.solved_basis
            self.mean_information: np.ndarray = like.mean_information
        else:
            self._inverses = _inverses(self.covariance, layout)
            self.solved_basis = self._solve(mean.basis)  # K⁻¹B
            self.mean_information = mean.basis.T @ self.solved_basis
        precision = self.mean_information * self._deviations * self._deviations[:, None] + np.eye(len(self._deviations))
        self._scaled_root = lapack.dtrtri(cholesky(precision))[0] if len(precision) else precision
        self.mean_root = self._deviations[:, None] * self._scaled_root  # β's covariance is root·rootᵀ
        self._through_mean = self.solved_basis @ self.mean_root

    def _inverse(self, block: slice) -> np.ndarray:
        return self._inverses[block, : block.stop - block.start]

    def _solve(self, values: np.ndarray) -> np.ndarray:
        solved = np.empty(values.shape)
        for block in self.layout.blocks:
            np.matmul(self._inverse(block), values[block], out=solved[block])
        return solved

    def _project(self, values: np.ndarray) -> np.ndarray:
        """P times the values."""
        return self._solve(values) - self._through_mean @ (self._through_mean.T @ values)

    @cached_property
    def _left_out_covariances(self) -> Squares:
        """C."""
        groups = self.layout.groups
        through_mean = groups.of_product(self._through_mean, self._through_mean)
        return groups.inverses([*map(np.subtract, groups.cut_from(self._inverses), through_mean)])

    def _within_groups(self, values: np.ndarray) -> np.ndarray:
        """C times the values."""
        return self.layout.groups.times(self._left_out_covariances, values)

    @cached_property
    def variances(self) -> np.ndarray:
        """v, (n,)."""
        variances = self.layout.groups.diagonal(self._left_out_covariances)
        if not (variances > 0).all():
            raise np.linalg.LinAlgError("the covariance matrix is singular")
        return variances

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """R, for `values` (n, columns)."""
        return self._within_groups(self._project(values))

    def across_blocks(self, values: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors and their variances when all the rows with one label are left out at once, from every block."""
        starts = np.concatenate([np.full(block.stop - block.start, block.start) for block in self.layout.blocks])
        errors = self._project(values)
        variances = np.empty(len(labels))
        for label in np.unique(labels):
            rows = np.flatnonzero(labels == label)
            same_block = starts[rows, None] == starts[rows]
            inverse = np.where(same_block, self._inverses[rows[:, None], rows - starts[rows]], 0)
            covariance = np.linalg.inv(inverse - self._through_mean[rows] @ self._through_mean[rows].T)
            errors[rows] = covariance @ errors[rows]
            variances[rows] = covariance.diagonal()
        return errors, variances

    def singly(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors and their variances when each observation is left out alone."""
        precisions = np.concatenate([self._inverse(block).diagonal() for block in self.layout.blocks])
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
        return self.layout.groups.times(self.layout.groups.of_product(scaled, self._through_mean), residuals)

    def gradient(
        self, values: np.ndarray, residuals: np.ndarray, by_residual: np.ndarray, by_variance: np.ndarray
    ) -> np.ndarray:
        """∂S/∂z, given ∂S/∂R (n, columns) and ∂S/∂v (n,)."""
        pushed = self._within_groups(by_residual)
        groups = self.layout.groups
        covariances = self._left_out_covariances
        parts = zip(
            groups.of_product(pushed, residuals), groups.scaled(covariances, by_variance), covariances, strict=True
        )
        squares = [-0.5 * (crossed + crossed.swapaxes(1, 2)) - scaled @ whole for crossed, scaled, whole in parts]  # M
        through_mean = self._through_mean
        weighted_mean = groups.times(squares, through_mean)
        mean_square = through_mean.T @ weighted_mean

        # With P = K⁻¹ − ZZᵀ, a block of PMP is K⁻¹MK⁻¹ + (ZT − 2K⁻¹MZ)Zᵀ made symmetric, where T = ZᵀMZ.
        left = np.hstack([self._project(pushed), through_mean @ mean_square - 2 * self._solve(weighted_mean)])
        right = np.hstack([self._project(values), through_mean])
        of_covariance = np.zeros(len(self.covariance.model.free) + 2)
        weighted = groups.times(squares, self._inverses)
        for block in self.layout.blocks:
            adjoint = self._inverse(block) @ weighted[block, : block.stop - block.start]
            adjoint = blas.dgemm(1.0, left[block].T, right[block].T, 1.0, adjoint.T, True, False, True)
            of_covariance += self.covariance.contract(self.layout.points[:, block], adjoint + adjoint.T)

        root = self._scaled_root
        by_column = (root @ mean_square * root).sum(axis=1)
        by_column += (root @ (through_mean.T @ pushed) * (root @ (through_mean.T @ values))).sum(axis=1)
        return -np.r_[0.5 * of_covariance, by_column @ self._jacobian]
