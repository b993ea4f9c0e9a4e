"""Minimising a negative log-likelihood within bounds, and the standard errors of the result."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from argomle.errors import InputError
from argomle.gp import bfgs, compiler, descent
from argomle.gp.direct import Direct
from argomle.gp.model import SECOND_ORDER

_SCIPY_METHODS = ("newton-cg", "trust-exact", "trust-ncg", "trust-krylov", "l-bfgs-b", "slsqp", "cg", "nelder-mead")
METHODS = ("bfgs", "fisher", *_SCIPY_METHODS)


class Objective(Protocol):
    """A negative log-likelihood. The methods in SECOND_ORDER also call `fisher(x)` or `hessian(x)`."""

    def value(self, x: np.ndarray, /) -> float: ...

    def value_and_gradient(self, x: np.ndarray, /) -> tuple[float, np.ndarray]: ...

    def information(self, x: np.ndarray, /) -> np.ndarray:
        """A cheap positive semi-definite estimate of the Hessian."""
        ...


class Optimum(NamedTuple):
    x: np.ndarray
    value: float
    gradient: np.ndarray
    n_eval: int
    converged: bool


class Minimiser:
    """Descents on one objective within bounds.

    `transform_breakpoints` holds the sides and breakpoints that `argomle.gp.bfgs` describes, as two rows.
    `direct` is the objective in compiled form, through which BFGS then evaluates it.
    """

    def __init__(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        method: str = "bfgs",
        max_evaluations: int | None = None,
        max_step: float = 1.0,
        transform_breakpoints: np.ndarray | None = None,
        direct: Direct | None = None,
    ) -> None:
        if method not in METHODS:
            raise InputError(f"unknown optimiser {method!r}: choose from {', '.join(METHODS)}.")
        n, self._method, self._max_step = len(lower), method, max_step
        self._limit = max_evaluations or (3000 if method in _SCIPY_METHODS else 200)
        shapes = (bfgs.ROWS, n), (6,), (3, n, n + 1)
        self._descent = bfgs.Descent(*map(np.zeros, shapes))
        self._course = descent.Course(np.zeros(6), np.zeros(3))
        state = self._descent.state
        state[bfgs.LOWER], state[bfgs.UPPER] = lower, upper
        if transform_breakpoints is not None:
            state[bfgs.SIDE : bfgs.BREAKPOINT + 1] = transform_breakpoints
        bundles = self._descent, self._course, direct if direct and method == "bfgs" else Direct.blank(n)
        self._proceed: Callable[[int], float]
        try:
            self._proceed = compiler.Bound("descent.proceed", *bundles)
        except compiler.Unavailable:
            self._proceed = np.errstate(all="ignore")(lambda answered: descent.proceed(answered, *bundles))

    def descend(
        self,
        objective: Objective,
        start: np.ndarray,
        tolerance: float = 1e-3,
        curvature: np.ndarray | None = None,
        renew_above: float = np.inf,
        confirm: bool = False,
    ) -> Optimum:
        """Descend from `start` until the predicted gain is below `tolerance`.

        BFGS begins with `curvature`, or else the objective's information. After a step that gains more than
        `renew_above`, the information replaces the BFGS matrix. With `confirm` it has to agree that the optimum is
        reached: updates made far away can leave the matrix so stiff along one direction that a steep slope there seems
        to promise nothing.
        """
        state, scalars, matrices = self._descent
        method = self._method
        limit = self._limit
        n_eval = 0
        if method in _SCIPY_METHODS and len(start):
            lower, upper = state[bfgs.LOWER], state[bfgs.UPPER]
            inside = np.clip(np.asarray(start, dtype=float), lower, upper)
            start, n_eval = _with_scipy(objective, inside, lower, upper, method, tolerance, limit)
            # One look at the result, to judge every method by one standard. SciPy's own verdicts are not comparable.
            limit, tolerance, curvature = 1, 50 * tolerance, None
        scoring = getattr(objective, "fisher", None) if method == "fisher" else None
        if scoring:
            curvature, renew_above = None, 0.0
        if curvature is not None:
            matrices[bfgs.FRESH, :, :-1] = curvature
        state[bfgs.TRIAL] = start
        terms, progress = self._course
        terms[:] = tolerance, self._max_step, limit, renew_above, confirm, curvature is not None
        request = descent.BEGIN
        while (request := int(self._proceed(request))) != descent.DONE:
            z = state[bfgs.TRIAL].copy()  # the objective may keep the point that it was given
            if request == descent.SLOPE:
                scalars[bfgs.TRIAL_VALUE], state[bfgs.TRIAL_GRADIENT] = objective.value_and_gradient(z)
            elif scoring and request != descent.CONFIRMATION:
                matrices[bfgs.FRESH, :, :-1] = scoring(z)
            else:
                matrices[bfgs.FRESH, :, :-1] = objective.information(z)
        n_eval += int(progress.item(descent.EVALUATIONS))
        converged = progress.item(descent.OUTCOME) == bfgs.CONVERGED
        return Optimum(
            state[bfgs.BEST].copy(), scalars.item(bfgs.VALUE), state[bfgs.GRADIENT].copy(), n_eval, converged
        )


def minimize(
    objective: Objective,
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    method: str = "bfgs",
    tolerance: float = 1e-3,
    max_evaluations: int | None = None,
    max_step: float = 1.0,
    **options: Any,
) -> Optimum:
    """One descent. `options` are those of `Minimiser.descend`."""
    return Minimiser(lower, upper, method, max_evaluations, max_step).descend(objective, start, tolerance, **options)


def _with_scipy(
    objective: Any, start: np.ndarray, lower: np.ndarray, upper: np.ndarray, method: str, tolerance: float, limit: int
) -> tuple[np.ndarray, int]:
    """Methods that know no bounds see the objective at the nearest allowed point, plus the squared distance to it."""
    import scipy.optimize

    best, lowest, n_eval = start, np.inf, 0

    def penalised(x: np.ndarray) -> Any:
        nonlocal best, lowest, n_eval
        if n_eval >= limit:
            raise TimeoutError
        n_eval += 1
        inside = np.clip(x, lower, upper)
        excess = x - inside
        if method == "nelder-mead":
            value, gradient = objective.value(inside), excess
        else:
            value, gradient = objective.value_and_gradient(inside)
        if value < lowest:
            best, lowest = inside, value
        # Less its first value, so that SciPy's relative tests do not depend on the data's units.
        value = min(value - level, 1e10) + excess @ excess
        return value if method == "nelder-mead" else (value, np.where(excess == 0, np.nan_to_num(gradient), 2 * excess))

    def hessian(x: np.ndarray) -> np.ndarray:
        inside = (lower <= x) & (x <= upper)
        return objective.hessian(np.clip(x, lower, upper)) * np.outer(inside, inside) + 2 * np.diag(~inside)

    simplex = np.vstack([start, start + 0.3 * np.diag(np.where(start + 0.3 < upper, 1, -1))])
    options: dict[str, dict[str, Any]] = {
        "nelder-mead": {"fatol": tolerance / 10, "xatol": np.inf, "initial_simplex": simplex, "maxfev": limit},
        "newton-cg": {"xtol": tolerance / 10},
        "slsqp": {"ftol": tolerance / 100},
        "l-bfgs-b": {"gtol": tolerance, "ftol": 1e-11},
    }
    level = objective.value(start)
    if np.isfinite(level):
        try:
            with warnings.catch_warnings(action="ignore"):
                scipy.optimize.minimize(
                    penalised,
                    start,
                    method=method,
                    jac=method != "nelder-mead" or None,
                    hess=hessian if method in SECOND_ORDER else None,
                    bounds=scipy.optimize.Bounds(lower, upper) if method in ("l-bfgs-b", "slsqp") else None,
                    options={"maxiter": limit, **options.get(method, {"gtol": 2 * tolerance})},
                )
        except (TimeoutError, np.linalg.LinAlgError):
            pass  # the best point so far stands, and is judged like any other
    return best, n_eval + 1


def covariance(information: np.ndarray, free: np.ndarray | None = None) -> np.ndarray:
    """The inverse of an information matrix, NaN for parameters that are not `free`.

    A direction that the data do not determine gets a huge variance rather than an error.
    """
    if free is not None:
        result = np.full(np.shape(information), np.nan)
        result[np.ix_(free, free)] = covariance(information[np.ix_(free, free)])
        return result
    if not np.isfinite(information).all():
        return np.full(np.shape(information), np.nan)
    scale = np.maximum(np.abs(information.diagonal()), 1e-100) ** -0.5
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    vectors = vectors * scale[:, None]
    return (vectors / np.maximum(values, 1e-12)) @ vectors.T


def standard_errors(information: np.ndarray, free: np.ndarray | None = None) -> np.ndarray:
    return np.sqrt(covariance(information, free).diagonal())


def difference_hessian(
    value_and_gradient: Callable[[np.ndarray], tuple[float, np.ndarray]], x: np.ndarray, step: float = 1e-5
) -> np.ndarray:
    """The Hessian from central differences of an analytic gradient."""
    rows = [value_and_gradient(x + dx)[1] - value_and_gradient(x - dx)[1] for dx in step * np.eye(len(x))]
    hessian = np.reshape(rows, (len(x), len(x))) / (2 * step)
    return (hessian + hessian.T) / 2
