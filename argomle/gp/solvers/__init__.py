"""Two ways to do the linear algebra: `plain`, which states the method in NumPy and LAPACK, and the compiled `simd`.

Each is a module with the same four names:

- `Evaluator(model, window)`, called for the nll, its gradient and its average information;
- `solve`, which applies one block's K⁻¹;
- `krige`, for kriging weights;
- `sweep`, which predicts each point from those before it.

`vecchia` cuts a large block into a signed sum of small ones, which either solver then takes.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from argomle.gp.model import Model

VALUE, GRADIENT, INFORMATION = range(3)  # how much to compute
Evaluation = tuple[float, np.ndarray, np.ndarray]  # nll, gradient, information; only as many as were wanted hold


class Window(NamedTuple):
    """What an `Evaluator` works on. The nll is the sum of the pieces', each with its sign."""

    points: np.ndarray  # (6, n), from `sample.as_points`
    pieces: list[np.ndarray]  # indices into the points
    signs: list[int]
    basis: np.ndarray | None = None  # (n, p) of the mean, with the flat columns first


class ColumnPrior(NamedTuple):
    """Λ, for the columns of the basis that follow the flat ones."""

    deviations: np.ndarray  # √λ
    jacobian: np.ndarray  # ∂log λ / ∂(the mean's part of z)


def choose(model: Model) -> ModuleType:
    """The fastest solver that can do this model."""
    from argomle.gp.solvers import plain, simd

    return plain if model._polynomials is None else simd
