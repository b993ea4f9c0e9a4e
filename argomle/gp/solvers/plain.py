"""The method, written plainly. It tests the compiled engine, and does whatever that cannot.

K is the covariance of one block (a year), Kᵢ its derivative in parameter i, and sums run over the blocks. The mean is
B·β with β ~ N(0, Λ). With V = K⁻¹B:

    A = Λ⁻¹ + Σ BᵀV        b = Σ Vᵀy        β̂ = A⁻¹b        α = K⁻¹(y − Bβ̂)

    nll         = ½ Σ (log det 2πK + yᵀK⁻¹y) + ½ log det(ΛA) − ½ bᵀA⁻¹b
    gradient    = ½ Σ tr((K⁻¹ − V A⁻¹ Vᵀ − ααᵀ) Kᵢ)
    information = ½ (Kᵢα)ᵀ (K⁻¹ − V A⁻¹ Vᵀ) (Kⱼα)

A flat column has 0 in Λ⁻¹ and counts as 1 in det Λ. Without a mean, B has no columns and this is Kuusela and Stein's
likelihood. Below, B is multiplied by √Λ first, so that Λ⁻¹ becomes ones and zeros.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.linalg import norm
from scipy.linalg import cho_solve, solve_triangular
from scipy.spatial.distance import cdist

from argomle.gp import mixture
from argomle.gp.kernels import Correlation, roughened, slope
from argomle.gp.layout import Layout
from argomle.gp.model import Model
from argomle.gp.sample import FLOAT, NOISE, Y
from argomle.gp.solvers import VALUE, ColumnPrior, Evaluation, Regression, Texture, Window


def _terms(model: Model, slots: np.ndarray, points: np.ndarray) -> Iterator[tuple]:
    """For each term: its correlation function, its variance, the points in units of its ranges, their distances."""
    for t, term in enumerate(model._terms):
        variance, u = np.exp(slots[4 * t]), points[:3].T / np.exp(slots[4 * t + 1 : 4 * t + 4])
        if term.per_float:
            variance = variance * (points[FLOAT, :, None] == points[FLOAT])
        yield term.correlation, variance, u, cdist(u, u)


def _white(slots: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.diag(np.exp(slots[-2]) * points[NOISE])


def _without_white(model: Model, slots: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.sum([variance * correlation(d) for correlation, variance, _, d in _terms(model, slots, points)], axis=0)


def _derivatives(model: Model, slots: np.ndarray, points: np.ndarray) -> Iterator[np.ndarray]:
    """Kᵢ for each slot but ν."""
    for correlation, variance, u, d in _terms(model, slots, points):
        yield variance * correlation(d)
        steepness = variance * slope(correlation, d)
        yield from (steepness * np.square(axis[:, None] - axis) for axis in u.T)
    yield _white(slots, points)


def _cholesky(model: Model, slots: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(_without_white(model, slots, points) + _white(slots, points))


def _solve_block(model: Model, slots: np.ndarray, points: np.ndarray, right: np.ndarray) -> np.ndarray:
    return cho_solve((_cholesky(model, slots, points), True), right, check_finite=False)


def _solve(model: Model, slots: np.ndarray, window: Window, right: np.ndarray) -> np.ndarray:
    found = np.zeros(right.shape)
    for rows, sign in zip(window.pieces, window.signs, strict=True):
        found[rows] += sign * _solve_block(model, slots, window.points[:, rows], right[rows])
    return found


def invert_last(model: Model, slots: np.ndarray, points: np.ndarray, count: int, single: bool = False) -> np.ndarray:
    return _solve_block(model, slots, points, np.eye(points.shape[1])[:, -count:])[-count:]


def _textured(
    model: Model, slots: np.ndarray, texture: Texture, rows: np.ndarray, columns: np.ndarray
) -> Iterator[tuple[Correlation, np.ndarray, np.ndarray]]:
    """For each term: its correlation function, its variance, and the (3, row, column) separations over its ranges."""
    apart = rows[:3, :, None] - columns[:3, None]
    apart[1] -= texture.drift * apart[2]
    for t, term in enumerate(model._terms):
        variance = np.exp(slots[4 * t]) * (rows[FLOAT, :, None] == columns[FLOAT] if term.per_float else 1)
        correlation = roughened(term.correlation, texture.roughness * (t == 0))
        yield correlation, variance, apart / np.exp(slots[4 * t + 1 : 4 * t + 4, None, None])


def own_covariances(model: Model, slots: np.ndarray, texture: Texture, points: np.ndarray) -> np.ndarray:
    terms = _textured(model, slots, texture, points, points)
    signal = np.sum([variance * correlation(norm(apart, axis=0)) for correlation, variance, apart in terms], axis=0)
    return signal + np.exp(slots[-2]) * np.eye(len(signal))


def cross_covariances(
    model: Model, slots: np.ndarray, texture: Texture, targets: np.ndarray, points: np.ndarray
) -> np.ndarray:
    of_field = sum(not term.per_float for term in model._terms)  # the terms along floats come last
    terms = itertools.islice(_textured(model, slots, texture, targets, points), of_field)
    return np.sum([variance * correlation(norm(apart, axis=0)) for correlation, variance, apart in terms], axis=0)


def contract_covariances(
    model: Model, slots: np.ndarray, texture: Texture, points: np.ndarray, adjoint: np.ndarray
) -> np.ndarray:
    by_slot = []
    by_drift = by_roughness = 0.0
    for t, (correlation, variance, apart) in enumerate(_textured(model, slots, texture, points, points)):
        weights = adjoint * variance
        distance = norm(apart, axis=0)
        steepness = weights * slope(correlation, distance)
        by_slot += [np.vdot(weights, correlation(distance)), *(np.vdot(steepness, axis * axis) for axis in apart)]
        by_drift += np.vdot(steepness, apart[1] * apart[2]) * np.exp(slots[4 * t + 3] - slots[4 * t + 2])
        if t == 0:
            smooth = model._terms[0].correlation
            by_roughness = np.vdot(weights, roughened(smooth, 1)(distance) - smooth(distance))
    return np.array([*by_slot, np.exp(slots[-2]) * np.trace(adjoint), by_drift, by_roughness])


class Factors:
    dtype: type = np.float64

    def __init__(self, model: Model, slots: np.ndarray, texture: Texture, layout: Layout, single: bool) -> None:
        self._kernel = model, slots, texture
        self._points = layout.points
        self._whiteners = []
        for rows in layout.blocks:
            factor = np.linalg.cholesky(own_covariances(*self._kernel, layout.points[:, rows]))
            self._whiteners.append((rows, solve_triangular(factor, np.eye(len(factor)), lower=True)))

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return np.vstack([whitener @ values[rows] for rows, whitener in self._whiteners])

    def unwhiten(self, values: np.ndarray) -> np.ndarray:
        return np.vstack([whitener.T @ values[rows] for rows, whitener in self._whiteners])

    def solve(self, values: np.ndarray) -> np.ndarray:
        return self.unwhiten(self.whiten(values))

    def whiten_targets(self, targets: np.ndarray) -> np.ndarray:
        return self.whiten(cross_covariances(*self._kernel, self._points, targets))

    def inverses(self, whole: bool) -> np.ndarray:
        largest = max(len(whitener) for _, whitener in self._whiteners)
        stacked = np.zeros((self._points.shape[1], largest + -largest % 8))
        for rows, whitener in self._whiteners:
            stacked[rows, : len(whitener)] = whitener.T @ whitener
        return stacked

    def contract(self, a: np.ndarray, b: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        by_block = []
        for rows, whitener in self._whiteners:
            size = len(whitener)
            adjoint = a[rows, :size].T @ b[rows, :size] + left[rows] @ right[rows].T
            by_block.append(contract_covariances(*self._kernel, self._points[:, rows], adjoint))
        return np.sum(by_block, axis=0)


def krige(
    model: Model, slots: np.ndarray, points: np.ndarray, targets: np.ndarray, single: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    cross = cross_covariances(model, slots, Texture(), points, targets.T)
    variance = sum(np.exp(slots[4 * t]) for t, term in enumerate(model._terms) if not term.per_float)
    weights = _solve_block(model, slots, points, cross)
    return weights, np.maximum(variance - (weights * cross).sum(axis=0), 0)


def sweep(model: Model, slots: np.ndarray, points: np.ndarray, observed: int) -> np.ndarray:
    field, noise = _without_white(model, slots, points), _white(slots, points[:, :observed])
    if not np.isnan(slots[-1]):
        return _absorb_in_turn(field, points[Y], mixture.tabulate(*np.exp(slots[-2:])), observed)[1][:2]
    factor = np.linalg.cholesky(field[:observed, :observed] + noise)
    links = solve_triangular(factor, field[:observed, observed:], lower=True)
    whitened, deviation = solve_triangular(factor, points[Y, :observed], lower=True), np.diagonal(factor)
    later = points[Y, observed:] - whitened @ links, np.diagonal(field)[observed:] - np.square(links).sum(axis=0)
    return np.hstack([(whitened * deviation, deviation**2), later])


def absorb(model: Model, table: np.ndarray, r: np.ndarray, s: np.ndarray) -> np.ndarray:
    return mixture.absorb(table, r, s)


def _absorb_in_turn(field: np.ndarray, y: np.ndarray, table: np.ndarray, observed: int) -> tuple:
    """Under heavy-tailed noise each observation updates a Gaussian belief about the field at the later ones.

    Returns the nll; rows of r, s, g and h (see `mixture.absorb`); and each point's covariances with the later ones.
    """
    nll, links, found = 0.0, np.zeros_like(field), np.zeros((4, len(y)), field.dtype)
    r, s, g, h = found
    for i in range(len(y)):
        links[i, i:] = field[i, i:] - (h[:i] * links[:i, i]) @ links[:i, i:]
        r[i], s[i] = y[i] - g[:i] @ links[:i, i], links[i, i]
        if i < observed:
            log_density, g[i], h[i] = mixture.absorb(table, r[i : i + 1], s[i : i + 1])[:, 0]
            nll -= log_density
    return nll, found, links


class Evaluator:
    """The formulas at the top of this file."""

    direct = None

    def __init__(self, model: Model, window: Window) -> None:
        self._model, self._window = model, window

    def __call__(self, z: np.ndarray, want: int, columns: ColumnPrior | None = None) -> Evaluation:
        columns = columns or ColumnPrior(np.empty(0), np.empty((0, 0)))
        try:
            slots = self._model._slot_values(z)
            return self._student(slots, want) if self._model.heavy_tailed else self._gaussian(slots, want, columns)
        except np.linalg.LinAlgError:
            count = len(z) + columns.jacobian.shape[1]
            return np.inf, np.zeros(count), np.zeros((count, count))

    def regress(self, z: np.ndarray, columns: ColumnPrior, with_solved: bool) -> Regression:
        window, scale = self._window, np.r_[np.ones(self._window.n_flat), columns.deviations]
        assert window.basis is not None
        right = np.column_stack([window.basis, window.points[Y]])
        solved = _solve(self._model, self._model._slot_values(z), window, right)
        sums = (window.basis * scale).T @ solved
        a = sums[:, :-1] * scale + np.diag(np.arange(len(scale)) >= window.n_flat)
        a_inverse = cho_solve((np.linalg.cholesky((a + a.T) / 2), True), np.eye(len(a)), check_finite=False)
        return Regression(scale * (a_inverse @ sums[:, -1]), scale[:, None] * a_inverse * scale, solved)

    def _gaussian(self, slots: np.ndarray, want: int, columns: ColumnPrior) -> Evaluation:
        model, (points, pieces, signs, basis, n_flat, *_) = self._model, self._window
        basis = np.empty((points.shape[1], 0)) if basis is None else basis
        basis, y = basis * np.r_[np.ones(n_flat), columns.deviations], points[Y]

        nll, a, b = 0.0, np.diag(1.0 * (np.arange(basis.shape[1]) >= n_flat)), np.zeros(basis.shape[1])
        for rows, sign in zip(pieces, signs, strict=True):
            factor = _cholesky(model, slots, points[:, rows])
            whitened = solve_triangular(factor, np.column_stack([basis[rows], y[rows]]), lower=True, check_finite=False)
            w, r = whitened[:, :-1], whitened[:, -1]
            nll += sign * 0.5 * (np.log(2 * np.pi * np.diagonal(factor) ** 2).sum() + r @ r)
            a, b = a + sign * w.T @ w, b + sign * w.T @ r
        root = np.linalg.cholesky(a)
        a_inverse = cho_solve((root, True), np.eye(len(a)), check_finite=False)
        beta = a_inverse @ b
        nll += np.log(np.diagonal(root)).sum() - 0.5 * b @ beta
        if not np.isfinite(nll):
            raise np.linalg.LinAlgError
        if want == VALUE:
            return float(nll), np.empty(0), np.empty((0, 0))

        loading = model._to_slots[0][:-1]
        gradient, within, through_mean = 0.0, 0.0, 0.0
        for rows, sign in zip(pieces, signs, strict=True):
            inverse = _solve_block(model, slots, points[:, rows], np.eye(len(rows)))
            v, alpha = inverse @ basis[rows], inverse @ (y[rows] - basis[rows] @ beta)
            adjoint = 0.5 * (inverse - v @ a_inverse @ v.T - np.outer(alpha, alpha))
            found = [(np.vdot(adjoint, k), k @ alpha) for k in _derivatives(model, slots, points[:, rows])]
            traces, pushed = (loading.T @ np.array(part) for part in zip(*found, strict=True))
            gradient += sign * traces
            within += sign * pushed @ inverse @ pushed.T
            through_mean += sign * pushed @ v

        # For a parameter of the mean, Kᵢ = B·Λᵢ·Bᵀ over all the blocks at once, and the same formulas come to this.
        jacobian = np.pad(columns.jacobian, ((n_flat, 0), (0, 0))).T
        of_mean, moved = 0.5 * jacobian @ (1 - np.diagonal(a_inverse) - beta**2), jacobian * beta
        cross = moved @ a_inverse @ np.transpose(through_mean)
        corner = within - through_mean @ a_inverse @ np.transpose(through_mean)
        information = np.block([[corner, cross.T], [cross, moved @ moved.T - moved @ a_inverse @ moved.T]])
        return float(nll), np.r_[gradient, of_mean], 0.5 * information

    def _student(self, slots: np.ndarray, want: int) -> Evaluation:
        """The gradient comes from an imaginary step in each slot, which is exact to the last digit."""
        model, table, step = self._model, mixture.tabulate(*np.exp(slots[-2:])), 1e-30j
        wider, heavier, loading = table + 0j, table + 0j, model._to_slots[0]
        wider[mixture.VARIANCE] *= 1 + step
        heavier[mixture.LOG_WEIGHT] += step * table[mixture.WEIGHT_SLOPE]
        nll, gradient, information = 0.0, np.zeros(len(slots)), np.zeros((len(slots),) * 2)
        for rows, sign in zip(self._window.pieces, self._window.signs, strict=True):
            points = self._window.points[:, rows]
            field, y = _without_white(model, slots, points), points[Y]
            value, (_, _, g, h), links = _absorb_in_turn(field, y, table, len(y))
            nll += sign * value
            if not np.isfinite(nll):
                raise np.linalg.LinAlgError
            if want == VALUE:
                continue
            derivatives = list(_derivatives(model, slots, points))
            moves: list[tuple] = [*((k, table) for k in derivatives[:-1]), (0, wider), (0, heavier)]
            for slot, (k, mix) in enumerate(moves):
                if loading[slot].any():
                    gradient[slot] += sign * _absorb_in_turn(field + step * k, y, mix, len(y))[0].imag / step.imag
            whitener = solve_triangular(links.T * h, np.eye(len(y)), lower=True, unit_diagonal=True)
            pushed = whitener @ np.transpose([k @ (g @ whitener) for k in derivatives])
            information[:-1, :-1] += 0.5 * sign * pushed.T * np.maximum(h, 0) @ pushed
        return float(nll), gradient @ loading, loading.T @ information @ loading
