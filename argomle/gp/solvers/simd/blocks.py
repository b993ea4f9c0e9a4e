"""Work on one block: kriging, and part of its inverse."""

import math

import numpy as np

from argomle.gp import mixture
from argomle.gp.compiler import Bound
from argomle.gp.model import Model
from argomle.gp.sample import NOISE, Y
from argomle.gp.solvers import VALUE
from argomle.gp.solvers.simd import arrays


def _one_block(model: Model, slots: np.ndarray, points: np.ndarray, observed: int) -> arrays.Factoring:
    size, table = points.shape[1], None if math.isnan(slots[-1]) else np.empty((5, mixture.NODES))
    packed = np.empty((6, arrays.padded(size)), points.dtype)
    packed[:, :size], packed[:, size:] = points, points[:, :1]
    blocks = np.array([[0, size, observed, 1, 0, 0]], dtype=np.int64)
    assert model._polynomials is not None
    return arrays.factoring(packed, blocks, model._polynomials, np.array(slots), table)


def _run(entry: Bound, option: int = 0) -> None:
    if not math.isfinite(entry(option)):
        raise np.linalg.LinAlgError("the covariance matrix is singular")


def _solve(
    model: Model, slots: np.ndarray, points: np.ndarray, targets: np.ndarray, single: bool
) -> tuple[arrays.Factoring, arrays.RightSides, float]:
    """The factorised block, its solution for the targets, and the unit of their variances.

    For single precision the coordinates are centred and the variances brought to about 1. If that loses too many
    digits, the work is done again in double.
    """
    n, m, unit, dtype = points.shape[1], len(targets), 1.0, np.float32 if single else np.float64
    own, scaled, middle = points, slots, np.zeros(3)
    if single:
        own, scaled, unit, weight = points.copy(), np.array(slots), math.exp(slots[0]), points[NOISE].max() or 1.0
        middle = (points[:3].min(axis=1) + points[:3].max(axis=1)) / 2
        own[:3] -= middle[:, None]
        own[Y], own[NOISE] = 0.0, own[NOISE] / weight
        scaled[:-1:4] -= slots[0]
        scaled[-2] += math.log(weight)
    block = _one_block(model, scaled, own.astype(dtype, copy=False), n)
    sides = arrays.RightSides(*(np.zeros((rows, arrays.padded(m)), dtype) for rows in (arrays.padded(n), 4)))
    sides.targets[:3, :m] = (targets - middle).T
    block.rounding[arrays.MOST_STRAIN] = arrays.MOST_LOSS**2 if single else np.inf
    try:
        _run(Bound("solvers.simd.solving.weigh", block, sides))
    except np.linalg.LinAlgError:
        if not single:
            raise
        return _solve(model, slots, points, targets, False)
    return block, sides, unit


def krige(
    model: Model, slots: np.ndarray, points: np.ndarray, targets: np.ndarray, single: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    (_, sides, unit), m = _solve(model, slots, points, targets, single), len(targets)
    variance = sum(math.exp(slots[4 * t]) for t, term in enumerate(model._terms) if not term.per_float)
    explained = unit * sides.targets[3, :m].astype(float)
    return sides.columns[: points.shape[1], :m].astype(float, copy=False), np.maximum(variance - explained, 0)


def invert_last(model: Model, slots: np.ndarray, points: np.ndarray, count: int, single: bool = False) -> np.ndarray:
    """The last rows of L⁻¹ are all that reach the last points, so the corner of the factor is enough."""
    (block, _, unit), size = _solve(model, slots, points, np.empty((0, 3)), single), points.shape[1]
    root = arrays.inverse_factor(block.factors, size - count, size)
    root *= np.sqrt(block.sweep[arrays.H, size - count : size, None].astype(float) / unit)
    return root.T @ root


def sweep(model: Model, slots: np.ndarray, points: np.ndarray, observed: int) -> np.ndarray:
    block = _one_block(model, slots, points, observed)
    more = arrays.deriving(block, np.empty((len(slots), 0)), np.array(slots))
    _run(Bound("solvers.simd.engine.evaluate", block, more), VALUE)
    return block.sweep[[arrays.R, arrays.S], : points.shape[1]]


def absorb(model: Model, table: np.ndarray, r: np.ndarray, s: np.ndarray) -> np.ndarray:
    residuals = arrays.Residuals(table, np.array(r), np.array(s), np.empty((3, len(r))))
    _run(Bound("solvers.simd.student.absorb_each", residuals))
    return residuals.out
