"""The negative log-likelihood of one window, as a function of the logarithms of the free parameters."""

import math
import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from argomle.errors import InputError
from argomle.gp import dense, solvers
from argomle.gp.direct import AHEAD, Direct
from argomle.gp.mean_terms import MeanTerms
from argomle.gp.model import PRECISIONS, Model, logarithms
from argomle.gp.optimize import difference_hessian
from argomle.gp.priors import Prior
from argomle.gp.sample import FLOAT, as_points, numbers, split
from argomle.gp.solvers import GRADIENT, INFORMATION, VALUE, ColumnPrior, Evaluation, Window, vecchia


def exact_bytes(size: int, model: Model) -> int:
    """The memory that the exact likelihood needs for a block of `size` observations."""
    panels = -(-size // 8)
    triangles = 2 + 2 * len(model._terms) if model._polynomials is not None else 24  # the plain solver keeps squares
    return triangles * 256 * panels * (panels + 1)


def refuse_oversized(size: int, model: Model, available: float) -> None:
    if exact_bytes(size, model) > available:
        raise InputError(
            f"the exact likelihood of {size:,} observations in one year needs {exact_bytes(size, model) / 1e9:.1f} GB "
            f"of memory, and a process has {available / 1e9:.1f} GB. Allow the Vecchia approximation "
            "(model.likelihood: auto, with a lower model.vecchia_above), or use a smaller window or fewer processes."
        )


class MeanPosterior(NamedTuple):
    """What the observations say about the mean B·β, for given parameters. Rows are in the caller's order.

    Attributes
    ----------
    coefficients : (p,) β̂.
    covariance : (p, p) A⁻¹, the covariance of its error.
    weighted_basis : (n, p) V = K⁻¹B.
    weighted_residuals : (n,) α = K⁻¹(y − Bβ̂).

    Examples
    --------
    >>> import numpy as np
    >>> from argomle import gp
    >>> constant = gp.MeanTerms(np.ones((2, 1)), [gp.MeanGroup.flat(1)])
    >>> likelihood = gp.Likelihood(np.zeros((2, 3)), [10.0, 12.0], blocks=[2015, 2016], mean=constant)
    >>> found = likelihood.mean_posterior(np.log([3, 100, 100, 30, 1]))
    >>> found.coefficients.round(6).tolist(), found.covariance.round(6).tolist()
    ([11.0], [[2.0]])
    """

    coefficients: np.ndarray
    covariance: np.ndarray
    weighted_basis: np.ndarray
    weighted_residuals: np.ndarray


class Likelihood:
    """nll(z) of one window, where z holds the logarithms of the parameters named in `free`.

    Parameters
    ----------
    coordinates : (n, 3) north, east (usually km) and days.
    values : (n,) anomalies, or the measurements themselves if `mean` is given. None may be NaN or masked.
    blocks : (n,) labels of the independent blocks, usually years. By default there is one block.
    model : the kernel and the noise; by default exponential and Gaussian.
    floats : (n,) ids, for the noise models that follow a float. A missing id counts as a float of its own.
    errors : (n,) standard deviations, or one for all, for noise "known".
    vecchia_above : blocks with more observations than this are approximated; by default none is.
    mean : terms of a mean that all blocks share. Their coefficients are integrated out.
    prior : adds ½ Σ ((z − centre) / sd)² to the nll, and its derivatives to the gradient and the information.
    precision : "auto" works in single precision, which is about twice as fast, wherever K is well enough conditioned
        to give the nll within about 0.001, and otherwise in "double". With a prior, it also lets `fit` end sooner,
        on a step of Newton's.

    `free` holds the model's free parameters and then the mean's. Not for use by two threads at once.

    Examples
    --------
    >>> from argomle import gp
    >>> likelihood = gp.Likelihood([[0, 0, 0], [50, 0, 10], [0, 80, 20]], [0.3, 0.1, -0.4])
    >>> z = likelihood.logarithms({"phi": 1, "theta_lat": 100, "theta_lon": 200, "theta_t": 30, "sigma": 0.3})
    >>> round(likelihood.value(z), 2), likelihood.gradient(z).shape, likelihood.information(z).shape
    (2.8, (5,), (5, 5))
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
        mean: MeanTerms | None = None,
        prior: Prior | None = None,
        precision: str = "double",
    ) -> None:
        if precision not in PRECISIONS:
            raise InputError(f"precision {precision!r} is unknown: choose from {', '.join(PRECISIONS)}.")
        self.precision = precision
        self.model, self.mean, self.prior = model or Model(), mean, prior
        self.parameters = self.model.parameters + (mean.parameters if mean else ())
        self.free = self.model.free + (mean.free if mean else ())
        self.fixed = {**self.model.fixed, **(mean.fixed if mean else {})}
        self._points = as_points(self.model, coordinates, self._less_flat_part(values), floats, errors)
        self._members = split(self._points, blocks, settle_ties=self.model.heavy_tailed)
        self._labels = None if blocks is None else np.asarray(blocks)
        self._prior = prior._arrays(self.free) if prior else None
        self._limit = vecchia_above or math.inf
        largest = max(map(len, self._members))
        self.approximate = largest > self._limit
        if largest > 2000 and (exact := [len(index) for index in self._members if len(index) <= self._limit]):
            refuse_oversized(max(exact), self.model, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        self._ranges: np.ndarray | None = None  # the units in which approximated blocks find their neighbours
        if self.approximate:
            spans = np.maximum(np.ptp(self._points[:3], axis=1), 1e-9)
            self._ranges = np.exp(self._slots(self._prior[0])[1:4]) if self._prior else spans
        self._ahead = GRADIENT  # raised by a fit that will want the information at its last point
        self._last: tuple[bytes, int, Evaluation] | None = None

    def _less_flat_part(self, values: ArrayLike) -> ArrayLike:
        """Whatever the flat columns can express has no effect on the nll, but would cost digits."""
        if self.mean is None:
            return values
        if self.model.heavy_tailed:
            raise InputError(f"noise {self.model.noise!r} cannot be fitted together with a mean: use a Gaussian one.")
        if len({parameter.name for parameter in self.parameters}) < len(self.parameters):
            raise InputError("a parameter of the mean has the same name as one of the model's: rename it.")
        y, reduced = numbers(values, "values"), self.mean._reduced
        if y.shape != reduced.basis.shape[:1]:
            raise InputError(f"the mean's basis has {len(reduced.basis)} rows, but the values have shape {y.shape}.")
        flat = reduced.basis[:, : reduced.n_flat]
        with np.errstate(invalid="ignore"):  # values that are not finite are refused next
            self._flat_part = y @ flat
            return y - flat @ self._flat_part

    def _copy(self, neighbours_at: np.ndarray | None = None, precision: str | None = None) -> "Likelihood":
        """One that a fit may alter. Its approximated blocks find their neighbours by the ranges in `neighbours_at`."""
        other = object.__new__(type(self))
        vars(other).update(self.__getstate__())
        if neighbours_at is not None and self.approximate:
            other._ranges = np.exp(self._slots(neighbours_at)[1:4])
        other.precision = precision or self.precision
        if other._ranges is not self._ranges or other.precision != self.precision:
            other._last = None
            vars(other).pop("_window", None)
        elif "_evaluator" in vars(self):
            other._evaluator = self._evaluator
        return other

    def __getstate__(self) -> dict[str, Any]:
        """The evaluator holds addresses, so a copy makes its own."""
        return {name: value for name, value in vars(self).items() if name != "_evaluator"}

    @cached_property
    def _window(self) -> Window:
        pieces, signs = [], []
        for index in self._members:
            if len(index) > self._limit:
                parts, part_signs = vecchia.pieces(self._points[:3, index].T / self._ranges)
                pieces += [index[part] for part in parts]
                signs += part_signs
            else:
                pieces.append(index)
                signs.append(1)
        single = self.precision == "auto"
        if (self.mean or single) and self.model.needs_floats:  # which leaves the floats' errors close to K's diagonal
            pieces = [rows[np.argsort(self._points[FLOAT, rows], kind="stable")] for rows in pieces]
        if self.mean is None:
            return Window(self._points, pieces, signs, single=single)
        reduced = self.mean._reduced
        return Window(self._points, pieces, signs, reduced.basis, reduced.n_flat, len(self.mean.free), single)

    @cached_property
    def _evaluator(self) -> solvers.Evaluator:
        return solvers.evaluator(self.model, self._window)

    def _pack(self) -> None:
        """Make the evaluator now, so that copies share it. An approximation has first to choose its neighbours."""
        if not self.approximate:
            _ = self._evaluator

    def _direct(self) -> Direct | None:
        """The compiled form, if the evaluator's results need nothing added."""
        if self.prior or self.approximate or "nu" in self.model.free:
            return None
        if direct := self._evaluator.direct:
            direct.facts[AHEAD] = self._ahead
        return direct

    def _slots(self, z: np.ndarray) -> np.ndarray:
        return self.model._slot_values(z[: len(self.model.free)])

    def _point(self, z: ArrayLike) -> np.ndarray:
        point = np.ascontiguousarray(z, dtype=float)
        if point.shape != (len(self.free),):
            raise InputError(f"expected the logarithms of {', '.join(self.free)}; got shape {point.shape}.")
        return point

    def _of_data(self, z: np.ndarray, want: int) -> Evaluation:
        """Without the prior."""
        key, last = z.tobytes(), self._last
        if last is None or last[0] != key or last[1] < want:
            if self.mean is None:
                found = self._evaluator(z, want)
            else:
                count = len(self.model.free)
                found = self._evaluator(z[:count], want, ColumnPrior(*self.mean._deviations(z[count:])))
                found = found[0] + self.mean._reduced.log_determinant, found[1], found[2]
            last = self._last = (key, want, found)
        return last[2]

    def _penalty(self, z: np.ndarray) -> tuple[float, np.ndarray | float]:
        """The prior's part of the value and of the gradient."""
        if self._prior is None:
            return 0.0, 0.0
        distance = (z - self._prior[0]) / self._prior[1]
        return 0.5 * float(distance @ distance), distance / self._prior[1]

    def _with_prior(self, curvature: np.ndarray) -> np.ndarray:
        return curvature if self._prior is None else curvature + np.diag(self._prior[1] ** -2)

    def logarithms(self, parameters: Mapping[str, float]) -> np.ndarray:
        """z, from parameters by name such as a `Fit` holds."""
        return logarithms(self.free, parameters)

    def value(self, z: ArrayLike) -> float:
        """The nll; infinity where K is numerically singular."""
        z = self._point(z)
        return self._of_data(z, VALUE)[0] + self._penalty(z)[0]

    def value_and_gradient(self, z: ArrayLike) -> tuple[float, np.ndarray]:
        """The nll and its analytic gradient in z, for little more than the cost of the gradient."""
        z = self._point(z)
        value, gradient, _ = self._of_data(z, self._ahead)
        if self._prior is None:
            return value, gradient.copy()
        penalty, pull = self._penalty(z)
        return value + penalty, gradient + pull

    def gradient(self, z: ArrayLike) -> np.ndarray:
        """The gradient in z."""
        return self.value_and_gradient(z)[1]

    def information(self, z: ArrayLike) -> np.ndarray:
        """The average information, ½ (Kᵢα)ᵀ K⁻¹ (Kⱼα). Under heavy-tailed noise it is only a rough guide."""
        return self._with_prior(self._information_of_data(self._point(z)))

    def _information_of_data(self, z: np.ndarray) -> np.ndarray:
        information = self._of_data(z, INFORMATION)[2].copy()
        if "nu" in self.model.free:  # which comes last, and is seen through the nugget much as sigma is
            information[-1, -1] = 0.02 * self._points.shape[1] * np.exp(-2 * z[-1])
        if self.approximate and np.isfinite(information).all():  # a signed sum can dip below zero
            values, vectors = np.linalg.eigh(information)
            information = information if (values >= 0).all() else (vectors * np.abs(values)) @ vectors.T
        return information

    def fisher(self, z: ArrayLike) -> np.ndarray:
        """The Fisher information, ½ tr(K⁻¹ Kᵢ K⁻¹ Kⱼ). Only for Gaussian noise models, and without a mean."""
        if self.model.heavy_tailed or self.mean:
            what = "a likelihood with a mean" if self.mean else f"noise {self.model.noise!r}"
            raise InputError(f"{what} has no Fisher information in closed form: use `hessian`.")
        return self._curvature(self._point(z), exact=False)

    def hessian(self, z: ArrayLike) -> np.ndarray:
        """The Hessian in z: analytic, but from differences of the gradient with a mean or heavy-tailed noise."""
        if self.model.heavy_tailed or self.mean:
            return difference_hessian(self.value_and_gradient, self._point(z))
        return self._curvature(self._point(z), exact=True)

    def _curvature(self, z: np.ndarray, exact: bool) -> np.ndarray:
        slots, loading = self._slots(z), self.model._to_slots[0]
        in_slots = sum(
            sign * dense.curvature(self.model, slots, self._points.take(rows, axis=1), exact)
            for rows, sign in zip(self._window.pieces, self._window.signs, strict=True)
        )
        return self._with_prior(loading.T @ in_slots @ loading)

    def mean_posterior(self, z: ArrayLike, weighted: bool = True) -> MeanPosterior:
        """The mean's coefficients and their errors at z. It costs about as much as `value`.

        Without `weighted`, the last two arrays have no rows, and just after `value(z)` it costs next to nothing.
        """
        z, count = self._point(z), len(self.model.free)
        if self.mean is None:
            raise InputError("this likelihood has no mean: make it with `mean=MeanTerms(...)`.")
        reduced, columns = self.mean._reduced, ColumnPrior(*self.mean._deviations(z[count:]))
        found = (self._copy(z) if self.approximate else self)._evaluator.regress(z[:count], columns, weighted)
        solved = found.solved if weighted and found.solved is not None else np.empty((0, len(reduced.back) + 1))
        return MeanPosterior(
            reduced.transform @ found.coefficients + reduced.transform[:, : reduced.n_flat] @ self._flat_part,
            reduced.transform @ found.covariance @ reduced.transform.T,
            solved[:, :-1] @ reduced.back,
            solved @ np.append(-found.coefficients, 1),
        )
