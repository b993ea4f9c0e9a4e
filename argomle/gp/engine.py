"""The compiled likelihood: value, gradient and average information, block by block.

Observations are absorbed one after another, which is the factorisation K = L·D·Lᵀ. Observation i meets a predicted
variance s and a residual r, and leaves g and h: r/s and 1/s for Gaussian noise, or `mixture.absorb` for Student-t.
The gradient is that sweep in reverse. It yields one matrix, ∂nll/∂K, which for Gaussian noise is ½(K⁻¹ − ααᵀ); one
pass contracts it with all the kernel's derivatives, and no derivative matrix is formed.

The model arrives as *slots*: for each covariance term its log variance and three log ranges, then the log of the
white noise's variance, then log ν (NaN for Gaussian noise). Each block is padded to a multiple of eight points.
Padding and prediction targets get g = h = 0, and so affect nothing.
"""

import math

import numpy as np

from argomle.gp import mixture
from argomle.gp.compiler import compiled, inner
from argomle.gp.lanes import decay, item, lane, load, same, spread, sqrt, store, subtract_product, total
from argomle.gp.panels import apply_transpose, invert, lower_at, sandwich, solve, upper_at
from argomle.gp.sample import FLOAT, NOISE, Y
from argomle.gp.solvers import INFORMATION, VALUE

RATE, PER_FLOAT = 0, 4  # columns of `terms`; between them lie the coefficients of s, s² and s³
_R, _S, _G, _H, _A, _B = range(6)  # rows of `sweep`


def workspace(size: int, n_terms: int) -> np.ndarray:
    """Triangles for a block of `size` points: Lᵀ, M, and each term's covariance and slope."""
    shape = workspace_shape(size, n_terms)
    spare = np.empty(math.prod(shape) + 8)
    skip = -spare.ctypes.data % 64 // 8  # a row to a cache line
    return spare[skip : skip + math.prod(shape)].reshape(shape)


def workspace_shape(size: int, n_terms: int) -> tuple[int, int, int]:
    panels = -(-size // 8)
    return 2 + 2 * n_terms, 4 * panels * (panels + 1), 8


@inner
def _covary(
    points: np.ndarray,
    start: int,
    panels: int,
    term: np.ndarray,
    slots: np.ndarray,
    u: np.ndarray,
    covariance: np.ndarray,
    slope: np.ndarray,
) -> None:
    """One term, variance·P(s)·exp(−s) at s = |Δu|. Its derivative in a log range is slope·Δu² along that axis."""
    for axis in range(3):
        scale = term[RATE] * math.exp(-slots[1 + axis])
        for i in range(0, 8 * panels, 8):
            store(u, axis, i, load(points, axis, start + i) * scale)
    variance, c1, c2, c3, per_float = math.exp(slots[0]), term[1], term[2], term[3], term[PER_FLOAT] != 0
    smooth = c1 != 0 or c2 != 0 or c3 != 0
    for panel in range(panels):
        at, top = upper_at(panel), 8 * panel
        north, east, days = load(u, 0, top), load(u, 1, top), load(u, 2, top)
        # Two short loops overlap their iterations better than one long chain of dependent steps.
        for i in range(top + 8):
            dy, dx, dt = north - item(u, 0, i), east - item(u, 1, i), days - item(u, 2, i)
            store(slope, at + i, 0, sqrt(dy * dy + 1e-100 + dx * dx + dt * dt))
        for i in range(top + 8):
            s = load(slope, at + i, 0)
            value = fall = decay(s) * variance
            if per_float:
                value = fall = value * same(load(points, FLOAT, start + top), item(points, FLOAT, start + i))
            if smooth:
                fall *= ((s * c3 + (c2 - 3 * c3)) * s + (c1 - 2 * c2)) * s + (1 - c1)
                value *= ((s * c3 + c2) * s + c1) * s + 1.0
            store(covariance, at + i, 0, value)
            store(slope, at + i, 0, fall / s)


@inner
def _sweep(
    points: np.ndarray,
    start: int,
    observed: int,
    panels: int,
    white: float,
    table: np.ndarray,
    work: np.ndarray,
    sweep: np.ndarray,
    column: np.ndarray,
) -> float:
    """Factorise, absorbing the first `observed` points, and return their nll."""
    factor, nll, student = work[0], 0.0, table.shape[1] > 0
    for panel in range(panels):
        at, top = upper_at(panel), 8 * panel
        covariance = work[2]
        for i in range(top + 8):
            store(column, i, 0, load(covariance, at + i, 0))
        for other in range(4, len(work), 2):
            covariance = work[other]
            for i in range(top + 8):
                store(column, i, 0, load(column, i, 0) + load(covariance, at + i, 0))
        solve(factor, column, 0, 0, panel)
        mean = spread(0.0)
        for i in range(top):
            c = load(column, i, 0)
            store(factor, at + i, 0, c * item(sweep, _H, i))
            mean += c * item(sweep, _G, i)
        subtract_product(column, top, factor, at, column, 0, top)
        for i in range(top, top + 8):
            c = load(column, i, 0)
            for above in range(top, i):
                c -= item(factor, at + above, i - top) * load(column, above, 0)
            r, s = item(points, Y, start + i) - lane(mean, i - top), lane(c, i - top)
            g = h = 0.0
            if i < observed and student:
                log_density, g, h = mixture.absorb(table, r, s)
                nll -= log_density
            elif i < observed:
                s += white * item(points, NOISE, start + i)
                h = 1.0 / s
                g = r * h
                nll += 0.5 * (math.log(2 * math.pi * s) + r * g)
            sweep[_R, i], sweep[_S, i], sweep[_G, i], sweep[_H, i] = r, s, g, h
            store(column, i, 0, c)
            store(factor, at + i, 0, c * h)
            mean += c * g
    return nll


@inner
def _reverse_student(
    table: np.ndarray, inverse: np.ndarray, observed: int, panels: int, sweep: np.ndarray
) -> tuple[float, float]:
    """Set a and b, the derivatives of nll in each predicted variance and mean; return those in log sigma², log ν.

    Observation j acts on later ones as a Gaussian one of variance 1/h − s would, through column j of M.
    """
    by_variance = by_nu = 0.0
    for j in range(observed - 1, -1, -1):
        at = lower_at(j // 8, panels)
        on_variance = on_mean = weight = 0.0
        for i in range(j + 1, observed):
            m, b = item(inverse, at + i, j % 8), item(sweep, _B, i)
            on_variance += m * (item(sweep, _A, i) * m + b * weight)
            on_mean += b * m
            weight += item(sweep, _G, i) * m
        g, h = sweep[_G, j], sweep[_H, j]
        local = mixture.absorb_reverse(table, sweep[_R, j], sweep[_S, j], -on_mean / h, -on_variance / (h * h))
        sweep[_A, j], sweep[_B, j] = local[1] - on_variance - g * on_mean, -local[0] - on_mean
        by_variance += local[2]
        by_nu += local[3]
    return by_variance, by_nu


@inner
def _contract(
    adjoint: np.ndarray, panels: int, u: np.ndarray, covariance: np.ndarray, slope: np.ndarray, out: np.ndarray
) -> None:
    """One term's four slots of the gradient: Σ ∂nll/∂K · ∂K/∂slot."""
    by_variance = by_north = by_east = by_days = spread(0.0)
    for panel in range(panels):
        at, top = upper_at(panel), 8 * panel
        north, east, days = load(u, 0, top), load(u, 1, top), load(u, 2, top)
        for i in range(top + 8):
            q = load(adjoint, at + i, 0)
            if i >= top:  # a diagonal tile holds both halves of the matrix
                q *= 0.5
            by_variance += q * load(covariance, at + i, 0)
            q *= load(slope, at + i, 0)
            dy, dx, dt = north - item(u, 0, i), east - item(u, 1, i), days - item(u, 2, i)
            by_north += q * dy * dy
            by_east += q * dx * dx
            by_days += q * dt * dt
    out[0], out[1], out[2], out[3] = 2 * total(by_variance), 2 * total(by_north), 2 * total(by_east), 2 * total(by_days)


@inner
def _apply(
    alpha: np.ndarray, panels: int, u: np.ndarray, matrix: np.ndarray, axis: int, out: np.ndarray, rows: np.ndarray
) -> None:
    """`out[0]` = ∂K/∂slot · α, from a term's slope along `axis`, or from its covariance if `axis` is −1."""
    for panel in range(panels):
        at, top = upper_at(panel), 8 * panel
        place, across, down = load(u, max(axis, 0), top), load(alpha, 0, top), spread(0.0)
        for i in range(top + 8):
            value = load(matrix, at + i, 0)
            if axis >= 0:
                step = place - item(u, axis, i)
                value *= step * step
            down += value * item(alpha, 0, i)
            store(rows, i, 0, load(rows, i, 0) + value * across if i < top else spread(0.0))
        store(out, 0, top, down)
    for i in range(8 * panels):
        out[0, i] += total(load(rows, i, 0))


@inner
def _add_information(
    pushed: np.ndarray,
    loading: np.ndarray,
    factor: np.ndarray,
    panels: int,
    h: np.ndarray,
    sign: float,
    out: np.ndarray,
) -> None:
    """Add ½ (Kᵢα)ᵀ K⁻¹ (Kⱼα), given Kᵢα for each slot in the rows of `pushed`."""
    size, count = 8 * panels, loading.shape[1]
    whitened = np.zeros((size * ((count + 7) // 8), 8))
    for p in range(count):
        for slot in range(len(pushed)):
            if loading[slot, p] != 0:
                for i in range(size):
                    whitened[p // 8 * size + i, p % 8] += loading[slot, p] * pushed[slot, i]
    for at in range(0, len(whitened), size):
        solve(factor, whitened, at, 0, panels)
    for at in range(0, len(whitened), size):
        for p in range(count):
            row = spread(0.0)
            for i in range(size):
                row += load(whitened, at + i, 0) * (item(whitened, p // 8 * size + i, p % 8) * max(h[i], 0.0))
            for q in range(at // size * 8, min(count, at // size * 8 + 8)):
                out[p, q] += 0.5 * sign * lane(row, q % 8)


@compiled
def evaluate(
    z: np.ndarray,
    want: int,
    points: np.ndarray,
    blocks: np.ndarray,
    terms: np.ndarray,
    loading: np.ndarray,
    offset: np.ndarray,
    work: np.ndarray,
    gradient: np.ndarray,
    information: np.ndarray,
    predicted: np.ndarray,
) -> float:
    """The nll at slots = loading·z + offset, or infinity where K is singular. Fills `gradient` and `information`.

    A row of `blocks` is (start, points, how many of them are observed, the sign with which the block counts).
    `predicted`, unless empty, receives each point's residual and variance given the observed ones before it.
    """
    slots, count = offset.copy(), len(z)
    for p in range(count):
        gradient[p] = 0.0
        for slot in range(len(slots)):
            slots[slot] += loading[slot, p] * z[p]
        for q in range(count):
            information[p, q] = 0.0
    noise_slot, most = 4 * len(terms), 8
    for block in range(len(blocks)):
        most = max(most, (blocks[block, 1] + 7) // 8 * 8)
    white, student = math.exp(slots[noise_slot]), not math.isnan(slots[noise_slot + 1])
    table = mixture.tabulate(white, math.exp(slots[noise_slot + 1])) if student else np.empty((0, 0))
    u, sweep, column = np.empty((len(terms), 3, most)), np.empty((6, most)), np.empty((most, 8))
    alpha, pushed, by_slot = np.empty((1, most)), np.empty((noise_slot + 1, most)), np.zeros(len(slots))
    nll = 0.0
    for block in range(len(blocks)):
        start, size, observed, sign = blocks[block, 0], blocks[block, 1], blocks[block, 2], float(blocks[block, 3])
        panels = (size + 7) // 8
        for t in range(len(terms)):
            _covary(points, start, panels, terms[t], slots[4 * t :], u[t], work[2 + 2 * t], work[3 + 2 * t])
        nll += sign * _sweep(points, start, observed, panels, white, table, work, sweep, column)
        if not math.isfinite(nll):
            return np.inf
        for i in range(size if predicted.shape[1] else 0):
            predicted[0, start + i], predicted[1, start + i] = sweep[_R, i], sweep[_S, i]
        if want == VALUE:
            continue

        factor, inverse = work[0], work[1]
        invert(factor, inverse, panels)
        for i in range(8 * panels):
            sweep[_A, i], sweep[_B, i] = 0.5 * (sweep[_H, i] - sweep[_G, i] ** 2), -sweep[_G, i]
        if student:
            by_slot[noise_slot], by_slot[noise_slot + 1] = _reverse_student(table, inverse, observed, panels, sweep)
        if want == INFORMATION:
            apply_transpose(inverse, panels, sweep[_G], alpha)
            for slot in range(noise_slot):
                t, axis = slot // 4, slot % 4 - 1
                _apply(alpha, panels, u[t], work[2 + 2 * t + (axis >= 0)], axis, pushed[slot:], column)
            for i in range(8 * panels):
                pushed[noise_slot, i] = white * points[NOISE, start + i] * alpha[0, i]
            _add_information(pushed, loading, factor, panels, sweep[_H], sign, information)

        adjoint = factor  # Lᵀ has served its turn
        sandwich(inverse, panels, sweep[_A], sweep[_B], sweep[_G], adjoint, column)
        for t in range(len(terms)):
            _contract(adjoint, panels, u[t], work[2 + 2 * t], work[3 + 2 * t], by_slot[4 * t :])
        if not student:
            by_slot[noise_slot] = 0.0
            for i in range(observed):
                by_slot[noise_slot] += white * points[NOISE, start + i] * adjoint[upper_at(i // 8) + i, i % 8]
        for p in range(count):
            for slot in range(len(slots)):
                gradient[p] += sign * loading[slot, p] * by_slot[slot]
    return nll
