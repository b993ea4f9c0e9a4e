"""Time argomle.series beside PyGOM (ODE gradients) and PINTS (an AR(1) trend fit), in CPU time on one core.

docs/series.md says how to install the two; one that is missing is skipped. Then count how often trend intervals cover.
"""

import contextlib
import functools
import importlib.util
import io
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import scipy.integrate
import sympy
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from argomle.series import AR1, ODE, Harmonic, Likelihood, SquareLoss, fit, fit_trend

TIMES, INITIAL, TRUTH = np.linspace(1, 150, 100), [1, 1.27e-6, 0], np.array([0.5, 1 / 3])
POINTS = [np.array([0.48 + 0.005 * i, 0.32]) for i in range(5)]  # several, so that no cache answers


def milliseconds(*functions: Callable[[], Any], repeats: int = 7) -> list[float]:
    """The median CPU time of each function, taking turns, after one call to warm up."""
    taken = np.empty((repeats + 1, len(functions)))
    for row in taken:
        for i, function in enumerate(functions):
            began = time.process_time()
            function()
            row[i] = time.process_time() - began
    return (1e3 * np.median(taken[1:], axis=0)).tolist()


def at_points(gradient: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    return np.array([gradient(point) for point in POINTS])


def our_sir(rtol: float, atol: float) -> ODE:
    s, i, r, beta, gamma = sympy.symbols("S I R beta gamma")
    rates = {s: -beta * s * i, i: beta * s * i - gamma * i, r: gamma * i}
    return ODE(rates, [beta, gamma], INITIAL, observed=[r], rtol=rtol, atol=atol)


def pygom_losses(values: np.ndarray) -> dict[str, Any]:
    """The same loss on each of PyGOM's backends that compiles here."""
    import pygom

    losses = {}
    for backend in ("lambda", "cython"):
        rates = {"S": "-beta*S*I", "I": "beta*S*I - gamma*I", "R": "gamma*I"}
        equations = [pygom.Transition(origin=x, equation=rate, transition_type="ODE") for x, rate in rates.items()]
        try:
            model = pygom.DeterministicOde(list(rates), ["beta", "gamma"], ode=equations, backend=backend)
            model.parameters = TRUTH.tolist()
            loss = pygom.SquareLoss(TRUTH.tolist(), model, INITIAL, 0.0, TIMES, values, "R")
            loss.sensitivity(TRUTH), loss.adjoint(TRUTH)
            losses[backend] = loss
        except Exception as error:
            print(f"PyGOM's {backend} backend is left out: {error!r}")
    return losses


def gradients() -> None:
    from pygom.loss import base_loss
    from pygom.model import ode_utils

    values = our_sir(1e-12, 1e-18).predict(TRUTH, TIMES) + np.random.default_rng(0).normal(0, 0.1, len(TIMES))
    reference = Likelihood(our_sir(1e-12, 1e-18), TIMES, values, SquareLoss())
    exact = np.array([reference.value_and_gradient(point)[1] for point in POINTS])
    losses = pygom_losses(values)
    print("SIR gradient; PyGOM on its faster backend; errors are relative to a solution at rtol 1e-12")
    print("method   rtol   atol   argomle ms  error    PyGOM ms  error    backend  ratio")
    for rtol, atol in ((1e-3, 1e-6), (1e-6, 1e-10), (1e-10, 1e-10)):
        # PyGOM takes no tolerances: it uses SciPy's defaults (the first pair) forwards, and the last pair backwards.
        solver = functools.partial(scipy.integrate.solve_ivp, rtol=rtol, atol=atol)
        with mock.patch.object(base_loss, "solve_ivp", solver), mock.patch.multiple(ode_utils, rtol=rtol, atol=atol):
            for method, theirs in (("forward", "sensitivity"), ("adjoint", "adjoint")):
                ours = Likelihood(our_sir(rtol, atol), TIMES, values, SquareLoss(), gradient=method)
                runs = [
                    functools.partial(at_points, gradient)
                    for gradient in (
                        lambda point, ours=ours: ours.value_and_gradient(point)[1],
                        *(getattr(loss, theirs) for loss in losses.values()),
                    )
                ]
                taken = np.array(milliseconds(*runs, repeats=5)) / len(POINTS)
                best = 1 + int(np.argmin(taken[1:]))
                errors = [np.abs(runs[i]() - exact).max() / np.abs(exact).max() for i in (0, best)]
                print(
                    f"{method}  {rtol:.0e}  {atol:.0e}  {taken[0]:10.2f}  {errors[0]:.1e}  {taken[best]:8.1f}  "
                    f"{errors[1]:.1e}  {list(losses)[best - 1]:7}  {taken[best] / taken[0]:5.1f}"
                )


def trend_fit() -> None:
    import pints

    years, model = (np.arange(240) + 0.5) / 12, Harmonic(2, t0=10.0)
    design = model.jacobian(np.zeros(6), years)[1]
    noise = lfilter([0.3 * np.sqrt(1 - 0.7**2)], [1, -0.7], np.random.default_rng(0).normal(size=340))[100:]
    values = design @ [15, 0.02, 2, 1, 0.3, 0.2] + noise

    class Linear(pints.ForwardModel):
        def n_parameters(self) -> int:
            return design.shape[1]

        def simulate(self, parameters: np.ndarray, times: np.ndarray) -> np.ndarray:
            return design @ parameters

    def ours() -> float:
        return fit(Likelihood(model, years, values, AR1())).value

    def theirs(patience: int | None = None) -> float:
        """CMA-ES from least squares, with first steps the size of its standard errors."""
        np.random.seed(0)
        first = np.linalg.lstsq(design, values)[0]
        left = values - design @ first
        start = [*first, np.corrcoef(left[1:], left[:-1])[0, 1], left.std()]
        steps = [*left.std() * np.diag(np.linalg.inv(design.T @ design)) ** 0.5, 0.05, 0.1 * left.std()]
        likelihood = pints.AR1LogLikelihood(pints.SingleOutputProblem(Linear(), years, values))
        search = pints.OptimisationController(likelihood, start, sigma0=steps)
        search.set_log_to_screen(False)
        if patience:
            search.set_function_tolerance(patience, 1e-6)
        with contextlib.redirect_stdout(io.StringIO()), np.errstate(invalid="ignore"):
            return -search.run()[1]

    runs = {"argomle": ours, "PINTS, default stop": theirs, "PINTS, stop at 20 idle steps": lambda: theirs(20)}
    taken = milliseconds(*runs.values(), repeats=5)
    print("240-month trend with AR(1) noise\noptimiser                           ms         nll   ratio")
    for (name, run), cost in zip(runs.items(), taken, strict=True):
        print(f"{name:30}{cost:8.1f}  {run():10.6f}  {cost / taken[0]:6.1f}")


def coverage(draws: int = 1000) -> None:
    rng = np.random.default_rng(0)
    print(f"Share of {draws} simulated series whose 95% interval holds the true trend")
    print("months   rho     ar1  least squares")
    for months, rho in ((240, 0.7), (240, 0.95), (60, 0.7), (24, 0.7)):
        years = (np.arange(months) + 0.5) / 12
        noise = lfilter([1], [1, -rho], rng.normal(size=(draws, months + 200)))[:, 200:]
        fits = ([fit_trend(years, values, noise=name) for values in noise] for name in ("ar1", "gaussian"))
        honest, naive = (np.mean([abs(each.trend) < each.half_width for each in found]) for found in fits)
        print(f"{months:6}  {rho:4.2f}  {honest:6.1%}  {naive:6.1%}")


def main() -> None:
    with threadpool_limits(1):
        for peer, benchmark in (("pygom", gradients), ("pints", trend_fit)):
            if importlib.util.find_spec(peer):
                benchmark()
            else:
                print(f"{peer} is not installed, so its comparison is skipped.")
            print()
        coverage()


if __name__ == "__main__":
    main()
