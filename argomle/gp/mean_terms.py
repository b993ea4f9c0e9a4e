"""A mean inside the likelihood: y = B·β + field + noise, with β ~ N(0, Λ) the same in every block.

The columns of B come in groups. Λ is diagonal, and each group says what its part of the diagonal is.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from argomle.errors import InputError
from argomle.gp.kernels import Parameter
from argomle.gp.model import logarithms
from argomle.gp.sample import numbers

_DEPENDENT = 1e-8  # a flat column with less than this part of its length outside the earlier ones is dropped


@dataclass(frozen=True)
class SineBasis:
    """Standing waves in a square, the longest first. Together they stand in for a smooth random field.

    This is Solin and Särkkä's Hilbert-space approximation. Every wave vanishes on the square's edge, so the square
    should be about 1.5 times as wide as the data.

    Parameters
    ----------
    half_width : from the centre to the edge, in the coordinates' units.
    size : the number of waves.

    Examples
    --------
    >>> from argomle import gp
    >>> gp.SineBasis(750, size=36).at(north=[0, 100], east=[0, -200]).shape
    (2, 36)
    """

    half_width: float
    size: int = 36

    def __post_init__(self) -> None:
        if not 0 < self.half_width < math.inf or self.size < 1:
            raise InputError(f"a sine basis needs a positive half-width and size, not {self.half_width}, {self.size}.")

    @property
    def frequencies(self) -> np.ndarray:
        """(size, 2): each wave's north and east frequency, in radians for each unit of distance."""
        return _wave_numbers(self.size) * (math.pi / (2 * self.half_width))

    def at(self, north: ArrayLike, east: ArrayLike) -> np.ndarray:
        """(n, size): the waves at n offsets from the centre. They are 0 outside the square."""
        waves = _wave_numbers(self.size)
        angle = np.clip(np.array([north, east], dtype=float) / self.half_width + 1, 0, 2) * (math.pi / 2)
        sines = np.zeros((waves.max() + 1, *angle.shape))
        sines[1], twice_cosine = np.sin(angle) / math.sqrt(self.half_width), 2 * np.cos(angle)
        for k in range(2, len(sines)):
            sines[k] = twice_cosine * sines[k - 1] - sines[k - 2]
        return (sines[waves[:, 0], 0] * sines[waves[:, 1], 1]).T


@lru_cache
def _wave_numbers(size: int) -> np.ndarray:
    pairs = np.indices((2 * math.isqrt(size) + 1,) * 2).reshape(2, -1).T + 1
    return pairs[np.argsort(np.square(pairs).sum(axis=1), kind="stable")[:size]]


@dataclass(frozen=True, eq=False)
class MeanGroup:
    """A run of columns of B, and the prior variances of their coefficients. Make one with the four methods below.

    A coefficient's variance is in the values' units squared, over its column's units squared. A group holds
    each column's `weights`, its fitted `parameters`, and for a standing field the waves' `frequencies`.

    Examples
    --------
    >>> import numpy as np
    >>> from argomle import gp
    >>> season = gp.MeanGroup.shrunk(2, gp.Parameter("season", "variance", "variance of the annual cycle"))
    >>> gp.MeanTerms(np.ones((5, 3)), [gp.MeanGroup.flat(1), season]).variances({"season": 4.0}).round(6).tolist()
    [inf, 4.0, 4.0]
    """

    weights: np.ndarray  # what multiplies the fitted variance in each column; infinite if flat
    parameters: tuple[Parameter, ...] = ()
    frequencies: np.ndarray | None = None

    @classmethod
    def flat(cls, size: int) -> "MeanGroup":
        """`size` columns of which nothing is assumed."""
        return cls(np.full(size, np.inf))

    @classmethod
    def given(cls, variances: ArrayLike) -> "MeanGroup":
        """A column for each of these known `variances`."""
        return cls(_weights(variances, np.size(variances)))

    @classmethod
    def shrunk(cls, size: int, variance: Parameter, weights: ArrayLike = 1.0) -> "MeanGroup":
        """`size` columns that share one fitted `variance`, times a fixed weight for each."""
        return cls(_weights(weights, size), (variance,))

    @classmethod
    def standing_field(
        cls, waves: SineBasis, variance: Parameter, north_range: Parameter, east_range: Parameter
    ) -> "MeanGroup":
        """The columns `waves.at(north, east)`, as a Matérn-3/2 field in space with a fitted variance and ranges.

        A wave of frequency ω has that field's spectral density, 6π·3^1.5·variance·ℓ₁ℓ₂ / (3 + (ℓ₁ω₁)² + (ℓ₂ω₂)²)^2.5.
        """
        weights = np.full(waves.size, 6 * math.pi * 3**1.5)
        return cls(weights, (variance, north_range, east_range), waves.frequencies)


def _weights(given: ArrayLike, size: int) -> np.ndarray:
    weights = numbers(given, "weights")
    if weights.shape not in ((), (size,)) or not ((weights >= 0) & (weights < np.inf)).all():
        raise InputError(f"a group of {size} columns needs {size} finite variances or weights, none negative.")
    return np.full(size, weights)


class Reduced(NamedTuple):
    """The same mean in a well-conditioned form: orthogonal flat columns, then the others with their flat part gone."""

    basis: np.ndarray  # (n, q), which is B·transform
    transform: np.ndarray  # (p, q)
    back: np.ndarray  # (q, p): B is basis·back
    n_flat: int
    log_determinant: float  # what the change of the flat columns takes from the nll
    dropped: np.ndarray  # (p,) flat columns that the earlier ones already span


class MeanTerms:
    """The mean of one window.

    Parameters
    ----------
    basis : (n, p), the matrix B, with a row for each observation.
    groups : they cover its columns from left to right. Groups may share a parameter.
    fixed : parameters that are held at these values instead of being fitted.

    A flat column that is all zeros, or a combination of earlier flat ones, is `dropped`: its coefficient and that
    coefficient's variance are 0. Any other column of zeros keeps its prior.

    Examples
    --------
    >>> import numpy as np
    >>> from argomle import gp
    >>> north = np.linspace(-400, 400, 9)
    >>> bend = gp.MeanGroup.shrunk(1, gp.Parameter("bend", "variance", "variance of the curvature"))
    >>> mean = gp.MeanTerms(np.column_stack([north**0, north, 0 * north, north**2]), [gp.MeanGroup.flat(3), bend])
    >>> mean.free, mean.dropped.tolist()
    (('bend',), [False, False, True, False])
    """

    def __init__(self, basis: ArrayLike, groups: Sequence[MeanGroup], fixed: Mapping[str, float] | None = None) -> None:
        self.basis, self.groups, self.fixed = numbers(basis, "basis"), tuple(groups), dict(fixed or {})
        weights = np.concatenate([np.empty(0), *(group.weights for group in self.groups)])
        if self.basis.ndim != 2 or self.basis.shape[1] != len(weights):
            raise InputError(f"the groups cover {len(weights)} columns, but the basis has shape {self.basis.shape}.")
        if not np.isfinite(self.basis).all():
            raise InputError("the mean's basis should be finite: drop the rows that hold NaN or infinity.")
        self.parameters = tuple({p.name: p for group in self.groups for p in group.parameters}.values())
        names = [parameter.name for parameter in self.parameters]
        for name, value in self.fixed.items():
            if name not in names:
                raise InputError(f"fixed names {name!r}, which this mean lacks: it has {', '.join(names) or 'none'}")
            if not 0 < value < math.inf:
                raise InputError(f"fixed {name} should be positive, not {value}")
        self.free = tuple(name for name in names if name not in self.fixed)
        self._flat = np.isinf(weights)
        # The logarithms of each column's numerator, and of its two (ℓω)², are linear in those of the parameters.
        loading, offset, first = np.zeros((3, len(weights), len(names))), np.zeros((3, len(weights))), 0
        offset[0], offset[1:] = np.log(np.maximum(weights, 1e-300)), -np.inf
        self._spectral = np.zeros(len(weights))
        for group in self.groups:
            columns, first = slice(first, first + len(group.weights)), first + len(group.weights)
            for rank, parameter in enumerate(group.parameters):
                loading[0, columns, names.index(parameter.name)] += 2 if parameter.kind == "deviation" else 1
                if rank:
                    loading[rank, columns, names.index(parameter.name)] = 2
            if group.frequencies is not None:
                offset[1:, columns], self._spectral[columns] = 2 * np.log(group.frequencies.T), 2.5
        if self.fixed:
            offset += loading @ np.log([self.fixed.get(name, 1.0) for name in names])
            loading = loading[..., [name in self.free for name in names]]
        self._loading, self._offset = loading[:, ~self._flat], offset[:, ~self._flat]
        self._spectral = self._spectral[~self._flat]

    @property
    def dropped(self) -> np.ndarray:
        """(p,): true for the flat columns about which the observations say nothing."""
        return self._reduced.dropped

    def variances(self, parameters: Mapping[str, float]) -> np.ndarray:
        """(p,): the diagonal of Λ for these parameters, infinite in the flat columns."""
        found = np.full(len(self._flat), np.inf)
        found[~self._flat] = np.square(self._deviations(logarithms(self.free, parameters))[0])
        return found

    def _deviations(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """√λ for the columns that are not flat, and ∂log λ/∂z, given the logarithms `z` of the free parameters."""
        numerator, north, east = np.exp(self._loading @ z + self._offset)
        below = 3 + north + east
        by_ranges = north[:, None] * self._loading[1] + east[:, None] * self._loading[2]
        jacobian = self._loading[0] - (self._spectral / below)[:, None] * by_ranges
        return np.sqrt(numerator / below**self._spectral), jacobian

    @cached_property
    def _reduced(self) -> Reduced:
        (n, p), others = self.basis.shape, np.flatnonzero(~self._flat)
        lengths = np.sqrt(np.einsum("ij,ij->j", self.basis, self.basis))
        kept = np.flatnonzero(self._flat & (lengths > 0))
        while True:
            q, r = np.linalg.qr(self.basis[:, kept[:n]])
            dependent = np.abs(np.diagonal(r)) < _DEPENDENT * lengths[kept[:n]]
            if not dependent.any():
                break
            kept = np.delete(kept, dependent.argmax())
        kept, rest, dropped = kept[:n], self.basis[:, others], self._flat.copy()
        count, inverse, overlap = len(kept), np.linalg.inv(r), q.T @ rest
        transform = np.zeros((p, count + len(others)))
        transform[kept] = np.hstack([inverse, -inverse @ overlap])
        transform[others, count + np.arange(len(others))], dropped[kept] = 1.0, False
        log_determinant = float(np.log(np.abs(np.diagonal(r))).sum())
        back = np.vstack([q.T @ self.basis, np.eye(p)[others]])
        return Reduced(np.hstack([q, rest - q @ overlap]), transform, back, count, log_determinant, dropped)
