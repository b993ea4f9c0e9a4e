"""Covariance matrices and second derivatives written out in NumPy, for the work that needs whole matrices."""

import numpy as np
from numpy.polynomial import polynomial

from argomle.gp.kernels import POLYNOMIALS, Term, slope
from argomle.gp.model import Model
from argomle.gp.sample import FLOAT, NOISE, Y


def _term(term: Term, slots: np.ndarray, points: np.ndarray, order: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Δu² along each axis, and k, −k′/s and −(−k′/s)′/s as far as `order`. The last two are 0 where s = 0."""
    form = POLYNOMIALS.get(term.correlation)
    u = points[:3] * ((form.rate if form else 1.0) * np.exp(-slots[1:4]))[:, None]
    squares = [np.square(axis[:, None] - axis) for axis in u]
    s = np.sqrt(squares[0] + squares[1] + squares[2])
    fall = np.exp(slots[0] - s) if form else np.full_like(s, np.exp(slots[0]))
    if term.per_float:
        fall *= points[FLOAT, :, None] == points[FLOAT]
    if not form:
        return squares, [fall * part for part in _from_formula(term, s, order)]
    p = polynomial.polytrim(np.array([1.0, *form.coefficients]))
    found = [fall * polynomial.polyval(s, p) if len(p) > 1 else fall]
    if order >= 1:
        inverse = np.divide(1, s, out=np.zeros_like(s), where=s > 0)
        q = polynomial.polysub(p, polynomial.polyder(p))
        found.append(fall * polynomial.polyval(s, q) * inverse)
    if order >= 2:
        found.append(
            (fall * polynomial.polyval(s, polynomial.polysub(q, polynomial.polyder(q))) + found[1]) * inverse**2
        )
    return squares, found


def _from_formula(term: Term, d: np.ndarray, order: int) -> list[np.ndarray]:
    found = [term.correlation(d)]
    if order >= 1:
        found.append(slope(term.correlation, d))
    if order >= 2:
        change = slope(term.correlation, d * (1 - 1e-5)) - slope(term.correlation, d * (1 + 1e-5))
        found.append(np.divide(change, 2e-5 * d * d, out=np.zeros_like(d), where=d > 0))
    return found


def covariance(model: Model, slots: np.ndarray, points: np.ndarray) -> np.ndarray:
    """K without its white noise."""
    return np.sum([_term(term, slots[4 * t :], points, 0)[1][0] for t, term in enumerate(model._terms)], axis=0)


def invert(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive-definite matrix."""
    from scipy.linalg import lapack

    if not len(matrix):
        return matrix
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the covariance matrix is singular")
    half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    return half + np.tril(half, -1).T


def curvature(model: Model, slots: np.ndarray, points: np.ndarray, exact: bool) -> np.ndarray:
    """One block's Hessian if `exact`, or else its Fisher information, in the slots."""
    parts = [_term(term, slots[4 * t :], points, 1 + exact) for t, term in enumerate(model._terms)]
    first = [d for squares, k in parts for d in (k[0], *(k[1] * square for square in squares))]
    first.append(np.diag(np.exp(slots[-2]) * points[NOISE]))
    inverse = invert(np.sum(first[::4], axis=0))
    products = np.array(first) @ inverse
    fisher = 0.5 * products.reshape(len(first), -1) @ products.transpose(0, 2, 1).reshape(len(first), -1).T
    if not exact:
        return np.pad(fisher, (0, 1))
    alpha = inverse @ points[Y]
    adjoint, pushed = 0.5 * (inverse - np.outer(alpha, alpha)), products @ points[Y]
    gradient = np.array([np.vdot(adjoint, derivative) for derivative in first])
    second = np.zeros_like(fisher)  # ½ tr((K⁻¹ − ααᵀ) Kᵢⱼ)
    second[-1, -1] = gradient[-1]
    for t, (squares, k) in enumerate(parts):
        own, ranges = slice(4 * t, 4 * t + 4), slice(4 * t + 1, 4 * t + 4)
        second[4 * t, own] = second[own, 4 * t] = gradient[own]
        flat = np.reshape(squares, (3, -1))
        second[ranges, ranges] = (flat * (adjoint * k[2]).ravel()) @ flat.T - 2 * np.diag(gradient[ranges])
    return np.pad(second - fisher + pushed @ inverse @ pushed.T, (0, 1))
