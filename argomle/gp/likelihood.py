"""The negative log-likelihood of one window, as a function of the logarithms of the free parameters."""

import math
import os

import numpy as np
from numpy.typing import ArrayLike

from argomle.errors import InputError
from argomle.gp import dense, engine, vecchia
from argomle.gp.model import Model
from argomle.gp.optimize import difference_hessian
from argomle.gp.sample import as_points, pack, split

_NO_PREDICTION = np.empty((2, 0))


def exact_bytes(size: int, model: Model) -> int:
    """The memory that the exact likelihood needs for a block of `size` observations."""
    return 8 * math.prod(engine.workspace_shape(size, len(model._terms)))


def refuse_oversized(size: int, model: Model, available: float) -> None:
    if exact_bytes(size, model) > available:
        raise InputError(
            f"the exact likelihood of {size:,} observations in one year needs {exact_bytes(size, model) / 1e9:.1f} GB "
            f"of memory, and a process has {available / 1e9:.1f} GB. Allow the Vecchia approximation "
            "(model.likelihood: auto, with a lower model.vecchia_above), or use a smaller window or fewer processes."
        )


class Likelihood:
    """nll(z), where z holds the logarithms of the parameters named in `model.free`.

    `coordinates` is (n, 3): north, east and days. `blocks` labels the independent blocks, usually years. `floats`
    holds ids for the noise models that follow a float, and `errors` standard deviations for noise "known". Blocks of
    more than `vecchia_above` observations are approximated; by default none is. Not for use by two threads at once.
    """

    def __init__(
        self,
        coordinates: ArrayLike,
        values: ArrayLike,
        blocks: ArrayLike | None = None,
        model: Model | None = None,
        *,
        floats: ArrayLike | None = None,
        errors: ArrayLike | None = None,
        vecchia_above: int | None = None,
    ) -> None:
        self.model = model or Model()
        self._points = as_points(self.model, coordinates, values, floats, errors)
        self._members = split(self._points, blocks)
        self._limit = vecchia_above or math.inf
        self.approximate = max(map(len, self._members)) > self._limit
        self._ahead = engine.GRADIENT  # raised by a fit that will want the information at its last point
        self._arrange(np.maximum(np.ptp(self._points[:3], axis=1), 1e-9) if self.approximate else None)

    def _arrange(self, ranges: np.ndarray | None) -> None:
        """Lay the blocks out for the engine. Approximated ones find their neighbours in units of `ranges`."""
        members, signs = [], []
        for index in self._members:
            if ranges is not None and len(index) > self._limit:
                pieces, piece_signs = vecchia.pieces(self._points[:3, index].T / ranges)
                members += [index[piece] for piece in pieces]
                signs += piece_signs
            else:
                members.append(index)
                signs.append(1)
        largest = max(map(len, members))
        if largest > 2000:
            refuse_oversized(largest, self.model, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        self._packed, self._blocks = pack(self._points, members, signs)
        work = engine.workspace(largest, len(self.model._terms))
        self._arguments = (self._packed, self._blocks, *self.model._arrays, work)
        self._last: tuple[bytes, int, float, np.ndarray, np.ndarray] | None = None

    def _evaluate(self, z: ArrayLike, want: int) -> tuple[float, np.ndarray, np.ndarray]:
        point, count = np.ascontiguousarray(z, dtype=float), len(self.model.free)
        if point.shape != (count,):
            raise InputError(f"expected the logarithms of {', '.join(self.model.free)}; got shape {point.shape}.")
        key, last = point.tobytes(), self._last
        if last is None or last[0] != key or last[1] < want:
            gradient, information = np.empty(count), np.empty((count, count))
            value = engine.evaluate(point, want, *self._arguments, gradient, information, _NO_PREDICTION)
            last = self._last = (key, want, value, gradient, information)
        return last[2:]

    def value(self, z: ArrayLike) -> float:
        """The nll; infinity where K is numerically singular."""
        return self._evaluate(z, engine.VALUE)[0]

    def value_and_gradient(self, z: ArrayLike) -> tuple[float, np.ndarray]:
        value, gradient, _ = self._evaluate(z, self._ahead)
        return value, gradient.copy()

    def gradient(self, z: ArrayLike) -> np.ndarray:
        return self.value_and_gradient(z)[1]

    def information(self, z: ArrayLike) -> np.ndarray:
        """The average information, ½ (Kᵢα)ᵀ K⁻¹ (Kⱼα). Under heavy-tailed noise it is only a rough guide."""
        information = self._evaluate(z, engine.INFORMATION)[2].copy()
        if "nu" in self.model.free:  # which comes last, and is seen through the nugget much as sigma is
            information[-1, -1] = 0.02 * self._points.shape[1] * np.exp(-2 * np.asarray(z, dtype=float)[-1])
        if self.approximate and np.isfinite(information).all():  # a signed sum can dip below zero
            values, vectors = np.linalg.eigh(information)
            information = information if (values >= 0).all() else (vectors * np.abs(values)) @ vectors.T
        return information

    def fisher(self, z: ArrayLike) -> np.ndarray:
        """The Fisher information, ½ tr(K⁻¹ Kᵢ K⁻¹ Kⱼ). Gaussian noise models only."""
        if self.model._heavy_tailed:
            raise InputError(f"noise {self.model.noise!r} has no Fisher information in closed form: use `hessian`.")
        return self._curvature(z, exact=False)

    def hessian(self, z: ArrayLike) -> np.ndarray:
        """The Hessian in z: analytic, or under heavy-tailed noise from differences of the analytic gradient."""
        if self.model._heavy_tailed:
            return difference_hessian(self.value_and_gradient, np.asarray(z, dtype=float))
        return self._curvature(z, exact=True)

    def _curvature(self, z: ArrayLike, exact: bool) -> np.ndarray:
        slots, loading = self.model._slot_values(np.asarray(z, dtype=float)), self.model._arrays[1]
        in_slots = sum(
            sign * dense.curvature(self.model, slots, self._packed[:, start : start + size], exact)
            for start, size, _, sign in self._blocks
        )
        return loading.T @ in_slots @ loading
