"""Whole matrices of covariances, and their contraction with an adjoint. The loops are in `pairs`."""

import numpy as np

from argomle.gp.compiler import Bound
from argomle.gp.model import Model
from argomle.gp.sample import FLOAT
from argomle.gp.solvers import Texture
from argomle.gp.solvers.simd.arrays import PER_FLOAT, Pairs, padded

_FILL, _CONTRACT = range(2)


def _pairs(terms: np.ndarray, slots: np.ndarray, texture: Texture, rows: np.ndarray, columns: np.ndarray) -> Pairs:
    width = padded(columns.shape[1])
    wide_columns = np.zeros((4, width))
    wide_columns[:, : columns.shape[1]] = columns
    reach = np.zeros((3, rows.shape[1]), np.int64)
    reach[2] = width
    matrix = np.zeros((rows.shape[1], width))
    by_slot = np.zeros(4 * len(terms) + 2)
    terms = terms.copy()
    terms[0, 1:4] *= 1 - texture.roughness
    drifts = np.full(1, float(texture.drift))
    return Pairs(
        np.ascontiguousarray(rows), wide_columns, reach, terms, slots, drifts, matrix, np.empty((4, width)), by_slot
    )


def _lower_triangle(model: Model, slots: np.ndarray, texture: Texture, points: np.ndarray) -> Pairs:
    """Each row reaches to the end of its 8×8 tile on the diagonal."""
    assert model._polynomials is not None
    pairs = _pairs(model._polynomials, slots, texture, points, points)
    _, first_of_float, which_float = np.unique(points[FLOAT], return_index=True, return_inverse=True)
    pairs.reach[1] = first_of_float[which_float] // 8 * 8
    pairs.reach[2] = np.arange(points.shape[1]) // 8 * 8 + 8
    return pairs


def own_covariances(model: Model, slots: np.ndarray, texture: Texture, points: np.ndarray) -> np.ndarray:
    pairs = _lower_triangle(model, slots, texture, points)
    Bound("solvers.simd.pairs.each_term", pairs)(_FILL)
    return pairs.matrix[:, : points.shape[1]]


def cross_covariances(
    model: Model, slots: np.ndarray, texture: Texture, targets: np.ndarray, points: np.ndarray
) -> np.ndarray:
    assert model._polynomials is not None
    of_field = model._polynomials[model._polynomials[:, PER_FLOAT] == 0]  # the terms along floats come last
    pairs = _pairs(of_field, slots, texture, targets, points)
    Bound("solvers.simd.pairs.each_term", pairs)(_FILL)
    return pairs.matrix[:, : points.shape[1]]


def contract_covariances(
    model: Model, slots: np.ndarray, texture: Texture, points: np.ndarray, adjoint: np.ndarray
) -> np.ndarray:
    pairs = _lower_triangle(model, slots, texture, points)
    pairs.matrix[:, : len(adjoint)] = adjoint
    rows = np.arange(len(adjoint))
    pairs.matrix.reshape(len(rows), -1, 8)[rows, rows // 8] *= 0.5  # a diagonal tile holds both halves of the matrix
    Bound("solvers.simd.pairs.each_term", pairs)(_CONTRACT)
    pairs.by_slot[-1] = (pairs.by_slot[-1] - pairs.by_slot[0]) / (1 - texture.roughness)
    return 2 * pairs.by_slot
