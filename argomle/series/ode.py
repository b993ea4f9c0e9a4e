"""Models given as ODE systems, integrated by LSODA with their sensitivities or their adjoint."""

import bisect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import ODEintWarning, odeint

from argomle.errors import InputError
from argomle.series.checks import Values, rising, vector
from argomle.series.models import Model

MAX_STEPS = 100_000  # between two times
UNDEFINED = (ArithmeticError, ValueError, TypeError)  # an overflow, log(−1), a complex power

# The adjoint reads the states from a polynomial through these points of each of the integrator's steps.
_POWERS = np.arange(8.0)
_NODES = -np.cos(np.pi * (_POWERS + 0.5) / len(_POWERS))
_TO_COEFFICIENTS = np.linalg.inv(_NODES[:, None] ** _POWERS)


class ODE(Model):
    """The system d(state)/dt = rates[state], in SymPy symbols and expressions. It needs the `ode` extra.

    Where the integration fails, every result is NaN. Predictions have shape (times,), or (times, outputs).

    Parameters
    ----------
    rates : mapping
        For each state's symbol, its rate of change per unit of time.
    parameters : sequence of symbols
        What a fit finds. They become `names`.
    initial : sequence or mapping
        The states at `t0`, in the order of `rates` or by state: numbers, or expressions in the parameters.
    observed : sequence of symbols, optional
        The states that are outputs. Default: all.
    time : symbol, optional
        The symbol for time, if the rates use it.
    t0 : float
        The time of `initial`.
    rtol, atol : float
        The relative and absolute tolerances of SciPy's LSODA.

    Examples
    --------
    >>> import sympy
    >>> from argomle import series
    >>> oxygen, rate = sympy.symbols("oxygen rate")
    >>> decay = series.ODE({oxygen: -rate * oxygen}, [rate], initial=[200])
    >>> decay.predict({"rate": 0.1}, [0, 10]).round(1).tolist()
    [200.0, 73.6]
    """

    def __init__(
        self,
        rates: Mapping[Any, Any],
        parameters: Sequence[Any],
        initial: Sequence[Any] | Mapping[Any, Any],
        *,
        observed: Sequence[Any] | None = None,
        time: Any = None,
        t0: float = 0.0,
        rtol: float = 1e-9,
        atol: float = 1e-13,
    ) -> None:
        from argomle.series.symbolic import System  # SymPy is optional, and slow to import

        if not isinstance(rates, Mapping) or not rates or not np.iterable(parameters) or not len(parameters):
            raise InputError("ODE: give `rates` as {state: expression} and `parameters` as a list of symbols.")
        states = list(rates)
        if isinstance(initial, Mapping):
            initial = [initial[state] for state in states] if set(initial) == set(states) else []
        if not np.iterable(initial) or len(initial) != len(states):
            raise InputError(f"ODE: `initial` does not match the states. Give one value for each of {states}.")
        observed = states if observed is None else list(observed) if np.iterable(observed) else [observed]
        if not observed or any(state not in states for state in observed):
            raise InputError(f"ODE: `observed` is {observed}. List one or more of the symbols {states}.")
        if not (1e-13 <= rtol < 1 and 0 < atol < math.inf and math.isfinite(t0)):
            raise InputError(f"ODE: rtol {rtol}, atol {atol}, t0 {t0}. Give 1e-13 <= rtol < 1, atol > 0, a finite t0.")
        self.names, self.outputs = tuple(map(str, parameters)), len(observed)
        self.t0, self.rtol, self.atol = float(t0), rtol, atol
        self._system = System(rates, parameters, initial, time)
        self._observe = np.eye(len(states))[[states.index(state) for state in observed]]
        self._compiled: dict[int | None, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_compiled": {}}

    def _functions(self, order: int | None) -> Any:
        """The forward system with sensitivities up to `order`, or for None the backward one."""
        if order not in self._compiled:
            self._compiled[order] = self._system.backward() if order is None else self._system.forward(order)
        return self._compiled[order]

    def _arguments(self, parameters: Values, times: ArrayLike) -> tuple[list[float], np.ndarray]:
        times = rising(times)
        if times[0] < self.t0:
            raise InputError(f"ODE: the times begin at {times[0]}, before t0 = {self.t0}. Set t0 to the initial time.")
        return vector("parameters", parameters, self.names).tolist(), np.append(self.t0, times)

    def _integrate(self, rates: Callable[..., list[float]], start: ArrayLike, times: np.ndarray) -> np.ndarray:
        """The solution at all `times` but the first. Raises one of UNDEFINED where there is none."""
        if times[0] == times[-1]:
            return np.array([start], float)
        end = times[-1:]  # the rates need not be defined beyond it
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                return odeint(rates, start, times, rtol=self.rtol, atol=self.atol, tcrit=end, mxstep=MAX_STEPS)[1:]
            except ODEintWarning as warning:
                raise ArithmeticError from warning

    def _solve(self, order: int, p: list[float], times: np.ndarray, visited: list[float] | None = None) -> np.ndarray:
        """Axes: time, the blocks of `System.forward`, state. `visited` collects the integrator's own times."""
        (rates, initial), k, n = self._functions(order), len(p), self._observe.shape[1]

        def plain(y: np.ndarray, t: float) -> list[float]:
            return rates(y.tolist(), t, p)

        def noting(y: np.ndarray, t: float) -> list[float]:
            visited.append(t)  # type: ignore[union-attr]
            return plain(y, t)

        shape = (len(times) - 1, math.comb(k + order, order), n)
        try:
            return self._integrate(plain if visited is None else noting, initial(p), times).reshape(shape)
        except UNDEFINED:
            return np.full(shape, np.nan)

    def _outputs(self, states: np.ndarray) -> np.ndarray:
        """The observed among the states on the last axis, moved to follow time."""
        outputs = np.moveaxis(states @ self._observe.T, -1, 1)
        return outputs[:, 0] if self.outputs == 1 else outputs

    def predict(self, parameters: Values, times: ArrayLike) -> np.ndarray:
        return self._outputs(self._solve(0, *self._arguments(parameters, times))[:, 0])

    def jacobian(self, parameters: Values, times: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        solution = self._outputs(self._solve(1, *self._arguments(parameters, times)))
        return solution[..., 0], solution[..., 1:]

    def second_derivatives(self, parameters: Values, times: ArrayLike) -> np.ndarray:
        k = len(self.names)
        block = np.zeros((k, k), int)
        block[np.triu_indices(k)] = np.arange(k + 1, math.comb(k + 2, 2))
        return self._outputs(self._solve(2, *self._arguments(parameters, times)))[..., np.maximum(block, block.T)]

    def adjoint(self, parameters: Values, times: ArrayLike) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The outputs, and a function from a loss's derivative in them to its gradient in the parameters."""
        p, knots = self._arguments(parameters, times)
        visited: list[float] = []
        predicted = self._outputs(self._solve(0, p, knots, visited)[:, 0])

        def pull_back(by_predicted: np.ndarray) -> np.ndarray:
            jumps = np.reshape(by_predicted, (-1, self.outputs)) @ self._observe
            size = np.abs(jumps).max() or 1.0  # so that atol means the same whatever the loss's units
            try:
                return size * self._sweep_back(p, knots, self._path(p, knots, visited), jumps / size)
            except UNDEFINED:
                return np.full(len(p), np.nan)

        return predicted, pull_back

    def _path(self, p: list[float], knots: np.ndarray, visited: list[float]) -> Callable[[float], list[float]]:
        """The states at any time. Integrating them backwards instead would be unstable for a damped system."""
        edges = np.unique(np.clip([knots[0], knots[-1], *visited], knots[0], knots[-1]))
        middle, half = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        nodes = np.maximum.accumulate(np.append(knots[0], middle[:, None] + half[:, None] * _NODES))
        states = self._solve(0, p, nodes).reshape(len(half), len(_NODES), self._observe.shape[1])
        pieces = list(zip(middle.tolist(), half.tolist(), _TO_COEFFICIENTS @ states, strict=True))
        inner = edges[1:-1].tolist()

        def path(t: float) -> list[float]:
            centre, width, coefficients = pieces[bisect.bisect(inner, t)]
            return (((t - centre) / width) ** _POWERS).dot(coefficients).tolist()

        return path

    def _sweep_back(
        self, p: list[float], knots: np.ndarray, path: Callable[[float], list[float]], jumps: np.ndarray
    ) -> np.ndarray:
        """Carry the adjoint and the gradient from the last time to t0; the adjoint jumps at each observation."""
        (rates, through_initial), n = self._functions(None), jumps.shape[1]
        y = np.zeros(n + len(p))
        for i in reversed(range(len(jumps))):
            y[:n] += jumps[i]
            y = self._integrate(lambda y, t: rates(y.tolist(), path(t), t, p), y, knots[[i + 1, i]])[0]
        return y[n:] + through_initial(y[:n].tolist(), p)

    def reach(self, p: np.ndarray) -> np.ndarray:
        return np.where(p == 0, math.inf, np.abs(p))
