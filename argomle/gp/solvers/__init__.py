"""Two ways to do the linear algebra: `plain`, which states the method in NumPy and LAPACK, and the compiled `simd`.

Each is a module with the names that end this file. These take the compiled one, unless it cannot do the kernel or
could not be compiled. `vecchia` cuts a large block into a signed sum of small ones, which either solver then takes.
"""

import importlib
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from argomle.gp.compiler import Unavailable
from argomle.gp.direct import Direct
from argomle.gp.layout import Layout
from argomle.gp.model import Model

VALUE, GRADIENT, INFORMATION = range(3)  # how much to compute
SOLVED = -1  # the value, and K⁻¹ times the mean's columns
Evaluation = tuple[float, np.ndarray, np.ndarray]  # nll, gradient, information; only as many as were wanted hold


class Window(NamedTuple):
    """What an `Evaluator` works on. The nll is the sum of the pieces', each with its sign."""

    points: np.ndarray  # (6, n), from `sample.as_points`
    pieces: list[np.ndarray]  # indices into the points
    signs: list[int]
    basis: np.ndarray | None = None  # (n, p) of the mean, with the flat columns first
    n_flat: int = 0
    of_mean: int = 0  # how many parameters Λ has
    single: bool = False  # whether single precision may be used


class Texture(NamedTuple):
    """What the pooled estimator adds to a kernel."""

    drift: float = 0.0  # the field travels east at so many km a day, as eddies and waves do
    roughness: float = 0.0  # this share of the first term is the exponential that its correlation ends in; under 1


class ColumnPrior(NamedTuple):
    """Λ, for the columns of the basis that follow the flat ones."""

    deviations: np.ndarray  # √λ
    jacobian: np.ndarray  # ∂log λ / ∂(the mean's part of z)


class Regression(NamedTuple):
    """The mean's coefficients, for the window's own basis and values."""

    coefficients: np.ndarray  # β̂
    covariance: np.ndarray  # A⁻¹
    solved: np.ndarray | None  # K⁻¹ times the basis and the values, if wanted


class Evaluator(Protocol):
    @property
    def direct(self) -> Direct | None:
        """The same for compiled code to call, where that can be done. It holds only while the evaluator lives."""
        ...

    def __call__(self, z: np.ndarray, want: int, columns: ColumnPrior | None = None) -> Evaluation:
        """At the model's part of z. The gradient and information are for its parameters and then the mean's.

        Infinity means that K is singular.
        """
        ...

    def regress(self, z: np.ndarray, columns: ColumnPrior, with_solved: bool) -> Regression:
        """Raises LinAlgError if K is singular."""
        ...


class Factors(Protocol):
    """The covariance of a `Layout`, whose blocks are independent, as K⁻¹ = MᵀM. Results have the precision `dtype`."""

    dtype: type

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """M times (n, column) values."""
        ...

    def unwhiten(self, values: np.ndarray) -> np.ndarray:
        """Mᵀ times them."""
        ...

    def solve(self, values: np.ndarray) -> np.ndarray:
        """K⁻¹ times them."""
        ...

    def whiten_targets(self, targets: np.ndarray) -> np.ndarray:
        """(n, m): M times the field's covariances with `targets` (4, m). The layout has one block."""
        ...

    def inverses(self, whole: bool) -> np.ndarray:
        """The blocks of K⁻¹, one below the other and `widened`. Unless they are `whole`, only groups' squares hold."""
        ...

    def contract(self, a: np.ndarray, b: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Σ (aᵀb + left·rightᵀ) · ∂K within the blocks, for each term's slots, the white noise's and the texture.

        `a` and `b` are laid out like the `inverses`, and aᵀb is symmetric.
        """
        ...


@cache
def _find(solver: str, name: str) -> Any:
    return getattr(importlib.import_module(f"{__name__}.{solver}"), name)


def _fastest(name: str, model: Model, *arguments: Any) -> Any:
    if model._polynomials is not None:
        try:
            return _find("simd", name)(model, *arguments)
        except Unavailable:
            pass
    return _find("plain", name)(model, *arguments)


def evaluator(model: Model, window: Window) -> Evaluator:
    return _fastest("Evaluator", model, window)


def invert_last(model: Model, slots: np.ndarray, points: np.ndarray, count: int, single: bool = False) -> np.ndarray:
    """K⁻¹ among the last `count` points. `single` is as in a `Window`."""
    return _fastest("invert_last", model, slots, points, count, single)


def krige(
    model: Model, slots: np.ndarray, points: np.ndarray, targets: np.ndarray, single: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """K⁻¹k (n, m) for `targets` (m, 3), and the field's remaining variance (m,). `single` is as in a `Window`."""
    return _fastest("krige", model, slots, points, targets, single)


def sweep(model: Model, slots: np.ndarray, points: np.ndarray, observed: int) -> np.ndarray:
    """(2, n): each point's residual and variance, given those of the first `observed` points that come before it."""
    return _fastest("sweep", model, slots, points, observed)


def absorb(model: Model, table: np.ndarray, r: np.ndarray, s: np.ndarray) -> np.ndarray:
    """As `mixture.absorb`."""
    return _fastest("absorb", model, table, r, s)


def factors(model: Model, slots: np.ndarray, texture: Texture, layout: Layout, single: bool = False) -> Factors:
    """Raises LinAlgError if K is singular. With `single`, that precision is used if it loses few digits."""
    return _fastest("Factors", model, slots, texture, layout, single)
