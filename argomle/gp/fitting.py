"""The maximum-likelihood fit of one window: its starts, its standard errors and its verdict."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from argomle.errors import InputError
from argomle.gp.effort import LARGE, count_starts
from argomle.gp.kernels import PHI, RANGES
from argomle.gp.likelihood import Likelihood
from argomle.gp.model import Model
from argomle.gp.optimize import SECOND_ORDER, Minimiser, Optimum, covariance, minimize, standard_errors
from argomle.gp.search import Search
from argomle.gp.solvers import GRADIENT, INFORMATION
from argomle.gp.status import Status

_FAR = 5.0  # a step that gains this much has left the region where the curvature was learnt
_FAR_WITH_PRIOR = 1.0  # nearer than this, BFGS learns what the average information misses
# With a prior, the last step is Newton's, from where the gain left is this many tolerances for each observation. The
# more there are, the closer the nll is to a quadratic. It usually leaves under 0.05, and a few tenths at worst.
_LAST_STEP = 0.5
_LEFT, _ROUNDING = 0.03, 2e-3  # the share of that gain which the step may leave; and single precision's error in nll
_PRIOR_BOUNDS = 6.0  # standard deviations either side of the prior's centre
_DECISIVE = {PHI.name, *(parameter.name for parameter in RANGES)}


@dataclass(frozen=True)
class Fit:
    """The result of `fit`.

    Attributes
    ----------
    parameters : the estimates by name, with the fixed ones too. Their units are given under `Model`.
    log_se : the standard error of each one's logarithm, so 0.1 is about 10%; 0 if fixed. It includes the prior.
    nll : the negative log-likelihood there, without the prior's penalty.
    status : the verdict on the search, and on phi and the kernel's three ranges.
    at_bound : the parameters that ended on a bound of the search.
    n_obs, n_eval : the numbers of observations, and of evaluations of the likelihood.
    approximate : whether Vecchia's approximation was used.
    model : the kernel and the noise.
    free : the names of the k fitted parameters.
    prior_share : each one's posterior variance over its prior variance: near 1 if the data are silent, and near 0 if
        they decide. It is 0 if fixed or without a prior.
    gradient, information : (k,) and (k, k), of the data's nll alone, in the logarithms of `free`. Only with a prior.
    _curvature : private; what a neighbouring window's fit starts with.

    Examples
    --------
    >>> import numpy as np
    >>> from argomle import gp
    >>> days = np.arange(0.0, 360, 10)
    >>> model = gp.Model(fixed={"theta_lat": 100, "theta_lon": 100})
    >>> found = gp.fit(gp.Likelihood(np.column_stack([0 * days, 0 * days, days]), np.sin(days / 30), model=model))
    >>> found.free, found.parameters["theta_lat"], "sigma" in found.undetermined
    (('phi', 'theta_t', 'sigma'), 100, True)
    """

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
    free: tuple[str, ...] = field(default=(), repr=False)
    prior_share: dict[str, float] = field(default_factory=dict, repr=False)
    gradient: np.ndarray | None = field(default=None, repr=False, compare=False)
    information: np.ndarray | None = field(default=None, repr=False, compare=False)

    @property
    def aic(self) -> float:
        """Akaike's criterion, for comparing models of the same observations. Lower is better."""
        return 2 * self.nll + 2 * len(self.free or self.model.free)

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The parameters that are at a bound, or not known to within a factor of e.

        Status OK rules this out for phi and the kernel's three ranges, but not for the others, such as the nugget.
        """
        return tuple(name for name, error in self.log_se.items() if name in self.at_bound or not error <= 1)


Start = Fit | Mapping[str, float] | None


def fit(
    likelihood: Likelihood,
    start: Start = None,
    *,
    method: str = "bfgs",
    tolerance: float = 1e-3,
    max_evaluations: int | None = None,
    starts: int | None = None,
) -> Fit:
    """Maximise the likelihood, or with a prior the posterior. `likelihood` is left as it was.

    Parameters
    ----------
    likelihood : the window.
    start : a guess at the parameters by name, or the fit of a neighbouring window. With a prior, a neighbour is
        ignored, and the search starts from the prior's centre.
    method : "bfgs", "fisher", or one of SciPy's: "l-bfgs-b", "slsqp", "cg", "nelder-mead", "newton-cg", "trust-exact",
        "trust-ncg" or "trust-krylov". "fisher" and the last four cannot be used with a mean or heavy-tailed noise.
    tolerance : the search ends when it expects to gain less than this in nll.
    max_evaluations : for each start.
    starts : how many starting points to try. By default small windows get several, and a large one gets more only if
        its first fit is doubtful. With a prior there is one.

    Examples
    --------
    >>> import numpy as np
    >>> from argomle import gp
    >>> random = np.random.default_rng(0)
    >>> where = random.uniform(0, [900, 900, 365], (400, 3))
    >>> truth = {"phi": 1, "theta_lat": 150, "theta_lon": 300, "theta_t": 60}
    >>> field = np.linalg.cholesky(gp.Model().covariance(truth, where, where)) @ random.normal(size=400)
    >>> found = gp.fit(gp.Likelihood(where, field + random.normal(0, 0.3, 400)))
    >>> found.status.name, 100 < found.parameters["theta_lat"] < 225
    ('OK', True)
    """
    model = likelihood.model
    if (model.heavy_tailed or likelihood.mean) and method in SECOND_ORDER:
        what = "a likelihood with a mean" if likelihood.mean else f"noise {model.noise!r}"
        raise InputError(f"optimiser {method!r} needs second derivatives, which {what} lacks: use bfgs.")
    search, options = _from_starts if likelihood.prior is None else _from_prior, (method, tolerance, max_evaluations)
    if likelihood.mean:
        likelihood._pack()  # the copy then leaves `mean_posterior` nothing to work out again
    found = search(likelihood._copy(), start, starts, *options)
    if found.status == Status.NOT_CONVERGED and likelihood.precision == "auto":  # rounding may have stalled the search
        return search(likelihood._copy(precision="double"), start, starts, *options)
    return found


def _from_prior(
    likelihood: Likelihood, start: Start, starts: int | None, method: str, tolerance: float, max_evaluations: int | None
) -> Fit:
    assert likelihood._prior is not None
    model, (centre, sd) = likelihood.model, likelihood._prior
    lower, upper = centre - _PRIOR_BOUNDS * sd, centre + _PRIOR_BOUNDS * sd
    if "nu" in model.free:  # the mixture that stands in for Student's t needs ν ≥ 1
        lower[-1], upper[-1] = max(lower[-1], 0.0), max(upper[-1], 0.0)
    z = likelihood.logarithms(start) if start and not isinstance(start, Fit) else centre
    likelihood._ahead = GRADIENT if model.heavy_tailed else INFORMATION
    renew = math.inf if model.heavy_tailed else _FAR_WITH_PRIOR
    quick = likelihood.precision == "auto" and method == "bfgs" and not model.heavy_tailed
    slack = max(_LAST_STEP * likelihood._points.shape[1], 1.0) if quick else 1.0
    optimum = minimize(likelihood, z, lower, upper, method, tolerance * slack, max_evaluations, renew_above=renew)
    if quick and optimum.converged:
        if stepped := _last_step(likelihood, optimum, lower, upper, tolerance * slack):
            return _describe(likelihood, lower, upper, stepped[0], stepped[0].n_eval, stepped[1])
        again = minimize(likelihood, optimum.x, lower, upper, method, tolerance, max_evaluations, renew_above=renew)
        optimum = again._replace(n_eval=optimum.n_eval + again.n_eval)
    return _describe(likelihood, lower, upper, optimum, optimum.n_eval)


def _last_step(
    likelihood: Likelihood, near: Optimum, lower: np.ndarray, upper: np.ndarray, most: float
) -> tuple[Optimum, np.ndarray] | None:
    """Newton's step, and the information that it used; or None, unless it promises about `most` and keeps to it.

    Only the value is computed at its end. That costs a third as much as the gradient, and the mean needs it anyway.
    """
    information = likelihood.information(near.x)
    step = -covariance(information) @ near.gradient
    z, promised = near.x + step, -0.5 * step @ near.gradient
    if not (((lower < z) & (z < upper)).all() and promised < 2 * most):
        return None
    value = likelihood.value(z)
    surprise = max(abs(near.value - value - promised) - _ROUNDING, 0)
    if not surprise**2 <= _LEFT * most * (promised - surprise):  # which a parabola along the step would still gain
        return None
    return Optimum(z, value, 0 * step, near.n_eval + 1, True), information


@lru_cache(maxsize=1024)
def _usual_starts(sizes: tuple[int, ...]) -> int:
    return int(count_starts(np.array(sizes)))


def _from_starts(
    likelihood: Likelihood, start: Start, starts: int | None, method: str, tolerance: float, max_evaluations: int | None
) -> Fit:
    model = likelihood.model
    search = Search(likelihood)
    if not search.usable:
        return _describe(likelihood, search.lower, search.upper, None, 0)
    sizes = tuple(map(len, likelihood._members))
    count = starts or _usual_starts(sizes)
    informed = sum(sizes) >= LARGE and not model._heavy_tailed
    likelihood._ahead = INFORMATION if informed else GRADIENT
    found: list[Optimum] = []

    bounds = search.lower, search.upper
    minimiser = Minimiser(*bounds, method, max_evaluations, 1.0, search.transform_breakpoints, likelihood._direct())

    def descend(z: np.ndarray, slack: float = 1.0, curvature: np.ndarray | None = None) -> Optimum:
        renew = _FAR if informed else math.inf
        found.append(minimiser.descend(likelihood, z, tolerance * slack, curvature, renew, slack <= 1))
        return found[-1]

    # A neighbour's fit is used only if it is sound, and only for a lone start, so a degenerate one cannot spread.
    neighbour = start if isinstance(start, Fit) and start.status == Status.OK and count == 1 else None
    guess = neighbour and neighbour.parameters if isinstance(start, Fit) else start
    points = [likelihood.logarithms(guess)] if guess else []
    points = [*points, search.usual, *search.rivals(count - 1)][:count]

    if likelihood.approximate:  # neighbours are chosen in units of the ranges, which a cold start has yet to learn
        likelihood = likelihood._copy(points[0])
        if points[0] is search.usual:
            points[0] = descend(points[0], 1000).x
            likelihood = likelihood._copy(points[0])
    rough = len(found)

    def best() -> Optimum:
        return min(found[rough:], key=lambda optimum: optimum.value)

    def result() -> Fit:
        return _describe(likelihood, search.lower, search.upper, best(), sum(optimum.n_eval for optimum in found))

    if len(points) == 1:
        descend(points[0], curvature=neighbour._curvature if neighbour else None)
        first = result()
        if first.status == Status.OK or starts or not likelihood.free:
            return first
        points = [search.usual, *search.rivals(1)] if guess else search.rivals(2)
    for point in points:
        descend(point, 10)
    leader = best()
    polished = descend(leader.x, 0.3)
    if polished.value <= leader.value:
        found.insert(rough, found.pop())  # so that it wins a tie
    return result()


def _describe(
    likelihood: Likelihood,
    lower: np.ndarray,
    upper: np.ndarray,
    optimum: Optimum | None,
    n_eval: int,
    information: np.ndarray | None = None,
) -> Fit:
    model, free, n_obs = likelihood.model, likelihood.free, likelihood._points.shape[1]
    names = [parameter.name for parameter in likelihood.parameters]

    def by_name(of_free: np.ndarray) -> dict[str, float]:
        return dict.fromkeys(names, 0.0) | dict(zip(free, of_free.tolist(), strict=True))

    if optimum is None or not math.isfinite(optimum.value):
        parameters, log_se, share = (dict.fromkeys(names, math.nan) for _ in range(3))
        facts = (n_obs, n_eval, likelihood.approximate, model)
        return Fit(parameters, log_se, math.nan, Status.FAILED, (), *facts, free=free, prior_share=share)
    z, curvature = optimum.x, None
    at_bound = (z < lower + 1e-3) | (z > upper - 1e-3)
    if model.heavy_tailed:
        steps = 1e-5 * np.eye(len(z))
        hessian = np.reshape([likelihood.gradient(z + step) - optimum.gradient for step in steps], steps.shape) / 1e-5
        hessian, n_eval = (hessian + hessian.T) / 2, n_eval + len(z)
        errors = np.nan_to_num(standard_errors(hessian, ~at_bound), nan=np.inf)
        curvature = hessian if (errors < 1).all() else None
    else:
        hessian = likelihood.information(z) if information is None else information
        errors = standard_errors(hessian)
    log_se = by_name(np.minimum(errors, 1e3))
    bound = tuple(name for name, hit in zip(free, at_bound.tolist(), strict=True) if hit)
    weak = any(name in bound or not log_se[name] <= 1 for name in names if name in _DECISIVE)
    status = Status.NOT_CONVERGED if not optimum.converged else Status.WEAKLY_IDENTIFIED if weak else Status.OK
    (penalty, pull), facts = likelihood._penalty(z), (n_obs, n_eval, likelihood.approximate, model)
    more: dict[str, Any] = {"free": free, "prior_share": dict.fromkeys(names, 0.0)}
    if likelihood._prior is not None:
        sd = likelihood._prior[1]
        more["prior_share"] = by_name(np.minimum(errors / sd, 1) ** 2)
        more["gradient"], more["information"] = optimum.gradient - pull, hessian - np.diag(sd**-2)
    parameters = by_name(np.exp(z)) | likelihood.fixed
    return Fit(parameters, log_se, optimum.value - penalty, status, bound, *facts, curvature, **more)
