"""The maximum-likelihood fit of one window: its starts, its standard errors and its verdict."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from argomle.errors import InputError
from argomle.gp import engine, mixture
from argomle.gp.effort import LARGE, count_starts
from argomle.gp.likelihood import Likelihood
from argomle.gp.model import PHI, RANGES, Model
from argomle.gp.optimize import SECOND_ORDER, Optimum, minimize, standard_errors
from argomle.gp.search import Search
from argomle.gp.status import Status

_FAR = 5.0  # a step that gains this much has left the region where the curvature was learnt
_DECISIVE = {PHI.name, *(parameter.name for parameter in RANGES)}


@dataclass(frozen=True)
class Fit:
    """`parameters` holds the fixed ones too; `log_se` is the standard error of each one's logarithm, 0 if fixed."""

    parameters: dict[str, float]
    log_se: dict[str, float]
    nll: float
    status: Status
    at_bound: tuple[str, ...]
    n_obs: int
    n_eval: int
    approximate: bool
    model: Model = field(repr=False)
    _curvature: np.ndarray | None = field(default=None, repr=False, compare=False)

    @property
    def aic(self) -> float:
        return 2 * self.nll + 2 * len(self.model.free)


def fit(
    likelihood: Likelihood,
    start: Fit | Mapping[str, float] | None = None,
    *,
    method: str = "bfgs",
    tolerance: float = 1e-3,
    max_evaluations: int | None = None,
    starts: int | None = None,
) -> Fit:
    """Maximise the likelihood.

    `start` is a guess at the parameters, or the fit of a neighbouring window. `starts` is how many starting points
    to try; by default small windows get several, and a large one gets more only if its first fit is doubtful.
    """
    model, search = likelihood.model, Search(likelihood)
    if model._heavy_tailed and method in SECOND_ORDER:
        raise InputError(f"optimiser {method!r} needs second derivatives, which noise {model.noise!r} lacks: use bfgs.")
    if not search.usable:
        return _describe(likelihood, search, None, 0)
    sizes = np.array([len(index) for index in likelihood._members])
    count, large = starts or int(count_starts(sizes)), sizes.sum() >= LARGE
    informed = large and not model._heavy_tailed
    likelihood._ahead = engine.INFORMATION if informed else engine.GRADIENT
    found: list[Optimum] = []

    def descend(z: np.ndarray, slack: float = 1.0, curvature: np.ndarray | None = None) -> Optimum:
        limits = (search.lower, search.upper, method, tolerance * slack, max_evaluations)
        checks: dict[str, Any] = {"renew_above": _FAR if informed else math.inf, "confirm": slack <= 1}
        found.append(minimize(likelihood, z, *limits, curvature=curvature, knees=search.knees, **checks))
        return found[-1]

    # A neighbour's fit is used only if it is sound, and only for a lone start, so a degenerate one cannot spread.
    neighbour = start if isinstance(start, Fit) and start.status == Status.OK and count == 1 else None
    guess = neighbour and neighbour.parameters if isinstance(start, Fit) else start
    points = [model._log_free(guess)] if guess else []
    points = [*points, search.usual, *search.rivals(count - 1)][:count]

    if likelihood.approximate:  # neighbours are chosen in units of the ranges, which a cold start has yet to learn
        likelihood._arrange(_ranges(model, points[0]))
        if points[0] is search.usual:
            points[0] = descend(points[0], 1000).x
            likelihood._arrange(_ranges(model, points[0]))
    rough = len(found)

    def best() -> Optimum:
        return min(found[rough:], key=lambda optimum: optimum.value)

    def result() -> Fit:
        return _describe(likelihood, search, best(), sum(optimum.n_eval for optimum in found))

    if len(points) == 1:
        descend(points[0], curvature=neighbour._curvature if neighbour else None)
        first = result()
        if first.status == Status.OK or starts or not model.free:
            return first
        points = [search.usual, *search.rivals(1)] if guess else search.rivals(2)
    for point in points:
        descend(point, 10)
    leader = best()
    polished = descend(leader.x, 0.3)
    if polished.value <= leader.value:
        found.insert(rough, found.pop())  # so that it wins a tie
    return result()


def _ranges(model: Model, z: np.ndarray) -> np.ndarray:
    return np.exp(model._slot_values(z)[1:4])


def _describe(likelihood: Likelihood, search: Search, optimum: Optimum | None, n_eval: int) -> Fit:
    model, n_obs = likelihood.model, likelihood._points.shape[1]
    names = [parameter.name for parameter in model.parameters]
    if optimum is None or not math.isfinite(optimum.value):
        nothing = dict.fromkeys(names, math.nan)
        return Fit(nothing, dict(nothing), math.nan, Status.FAILED, (), n_obs, n_eval, likelihood.approximate, model)
    z, curvature = optimum.x, None
    at_bound = (z < search.lower + 1e-3) | (z > search.upper - 1e-3)
    if model._heavy_tailed:
        steps = 1e-5 * np.eye(len(z))
        hessian = np.reshape([likelihood.gradient(z + step) - optimum.gradient for step in steps], steps.shape) / 1e-5
        hessian, n_eval = (hessian + hessian.T) / 2, n_eval + len(z)
        errors = np.nan_to_num(standard_errors(hessian, ~at_bound), nan=np.inf)
        curvature = hessian if (errors < 1).all() else None
    else:
        errors = standard_errors(likelihood.information(z))
    estimates = {**model.fixed, **dict(zip(model.free, np.exp(z).tolist(), strict=True))}
    log_se = dict.fromkeys(names, 0.0) | dict(zip(model.free, np.minimum(errors, 1e3).tolist(), strict=True))
    bound = tuple(name for name, hit in zip(model.free, at_bound, strict=True) if hit)
    weak = any(name in bound or not log_se[name] <= 1 for name in names if name in _DECISIVE)
    status = Status.NOT_CONVERGED if not optimum.converged else Status.WEAKLY_IDENTIFIED if weak else Status.OK
    parameters = {name: estimates[name] for name in names}
    return Fit(
        parameters, log_se, optimum.value, status, bound, n_obs, n_eval, likelihood.approximate, model, curvature
    )


@cache
def warm_up() -> None:
    """Compile everything, or load it from the cache, by using it once."""
    points = np.arange(12.0).reshape(4, 3)
    fit(Likelihood(points, [1.0, 2.0, -1.0, 0.5]), starts=1, max_evaluations=2)
    mixture.absorb_each(mixture.tabulate(1.0, 4.0), np.ones(1), np.ones(1))
