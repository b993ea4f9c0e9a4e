"""The shortest step that meets sparse linear constraints, for many small problems at once.

A step z is measured by zᵀ C⁻¹ z, where C is the problem's correlation matrix, and has to give d + A z ≥ 0. It is
z = C Aᵀλ, where λ ≥ 0 minimises ½ λᵀ A C Aᵀ λ + dᵀλ. Block principal pivoting (Júdice and Pires) finds which
constraints are active, and only their part of A C Aᵀ is ever formed. No sum runs across problems, so each one's result
is the same to the last bit in any batch.
"""

from typing import NamedTuple

import numpy as np

_SMALLEST_EIGENVALUE = 1e-4  # of a correlation matrix that is used as it is
_SLACK = 1e-9  # a constraint that is missed by less is met
_PATIENCE = 5  # exchanges of whole blocks that may bring no gain, before constraints are exchanged one at a time
_MOST_EXCHANGES = 500
_PADDING = 4  # active sets are padded to a multiple of this, so that there are few sizes to solve
_MOST_GATHERED = 2_000_000  # numbers taken from C at a time


class Constraints(NamedTuple):
    """The rows of A, as (problem, constraint, term): the unknown that each term multiplies, and its coefficient."""

    unknown: np.ndarray
    coefficient: np.ndarray

    def of(self, problems: np.ndarray) -> "Constraints":
        return Constraints(self.unknown[problems], self.coefficient[problems])

    def times(self, step: np.ndarray) -> np.ndarray:
        """A z."""
        problem = np.arange(len(step))[:, None, None]
        return np.einsum("pct,pct->pc", self.coefficient, step[problem, self.unknown])


class Correlations(NamedTuple):
    """Some matrices C, and the number of each problem's."""

    matrices: np.ndarray
    which: np.ndarray

    @classmethod
    def shared(cls, matrix: np.ndarray, problems: int) -> "Correlations":
        return cls(matrix[None], np.zeros(problems, int))

    def of(self, problems: np.ndarray) -> "Correlations":
        return Correlations(self.matrices, self.which[problems])

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """A product for each problem, so that none depends on the batch."""
        products = np.empty(vectors.shape)
        for number in np.unique(self.which):
            problems = self.which == number
            products[problems] = (vectors[problems, None, :] @ self.matrices[number])[:, 0]
        return products


def positive_definite(correlation: np.ndarray) -> np.ndarray:
    """The matrix itself, unless it is nearly singular or was estimated pair by pair and is no correlation matrix."""
    correlation = np.where(np.isfinite(correlation), correlation, 0.0).astype(float)
    np.fill_diagonal(correlation, 1.0)
    try:
        np.linalg.cholesky(correlation - _SMALLEST_EIGENVALUE * np.eye(len(correlation)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        return (vectors * np.maximum(values, _SMALLEST_EIGENVALUE)) @ vectors.T
    return correlation


def shortest_step(
    constraints: Constraints, values: np.ndarray, correlations: Correlations, active: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (problem, unknown) steps, and the constraints that are active. `values` is d, and `active` a first guess."""
    count, size = values.shape
    active = active.copy()
    steps = np.zeros((count, correlations.matrices.shape[1]))
    fewest_wrong = np.full(count, size + 1)
    patience = np.full(count, _PATIENCE)
    unsolved = np.arange(count)
    for _ in range(_MOST_EXCHANGES):
        rows = constraints.of(unsolved)
        multipliers, step = _step_onto(rows, values[unsolved], correlations.of(unsolved), active[unsolved])
        steps[unsolved] = step
        wrong = np.where(active[unsolved], multipliers < 0, values[unsolved] + rows.times(step) < -_SLACK)
        goes_on = wrong.any(axis=1)
        unsolved = unsolved[goes_on]
        wrong = wrong[goes_on]
        if not len(unsolved):
            break
        wrong_count = wrong.sum(axis=1)
        patience[unsolved] = np.where(wrong_count < fewest_wrong[unsolved], _PATIENCE, patience[unsolved] - 1)
        fewest_wrong[unsolved] = np.minimum(fewest_wrong[unsolved], wrong_count)
        one_at_a_time = patience[unsolved] < 0  # Murty's rule, which cannot cycle
        wrong[one_at_a_time] &= wrong[one_at_a_time].cumsum(axis=1) == 1
        active[unsolved] ^= wrong
    return steps, active


def _step_onto(
    constraints: Constraints, values: np.ndarray, correlations: Correlations, active: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The multipliers λ, and the shortest step, with which the active constraints hold as equalities."""
    count, size = values.shape
    unknowns = correlations.matrices.shape[1]
    multipliers = np.zeros((count, size))
    pull = np.zeros((count, unknowns))  # Aᵀλ
    widths = np.minimum(-(-active.sum(axis=1) // _PADDING) * _PADDING, size)
    active_first = np.argsort(~active, axis=1, kind="stable")
    for width in np.unique(widths[widths > 0]):
        alike = np.flatnonzero(widths == width)
        gathered = len(alike) * (width * constraints.unknown.shape[2]) ** 2
        for problems in np.array_split(alike, min(gathered // _MOST_GATHERED + 1, len(alike))):
            chosen = problems[:, None], active_first[problems, :width]
            is_active = active[chosen]
            unknown = constraints.unknown[chosen]
            coefficient = constraints.coefficient[chosen] * is_active[..., None]
            which = correlations.which[problems, None, None, None, None]
            block = correlations.matrices[which, unknown[:, :, None, :, None], unknown[:, None, :, None, :]]
            terms = block * coefficient[:, :, None, :, None] * coefficient[:, None, :, None, :]
            matrix = terms.reshape(len(problems), width, width, -1).sum(axis=-1)
            diagonal = np.arange(width)
            matrix[:, diagonal, diagonal] *= 1 + 1e-12  # constraints may depend on one another
            matrix[:, diagonal, diagonal] += matrix[:, diagonal, diagonal] == 0  # the padding
            solution = np.linalg.solve(matrix, np.where(is_active, -values[chosen], 0.0)[..., None])
            multipliers[chosen] = solution[..., 0]
            np.add.at(pull, (problems[:, None, None], unknown), coefficient * solution)
    return multipliers, correlations.times(pull)
