"""An ODE system in SymPy: checking it, differentiating it, and turning it into plain Python functions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from argomle.errors import InputError

try:
    import sympy
except ImportError:
    raise InputError("ODE models need SymPy. Install it with: pip install sympy") from None

Function = Callable[..., list[float]]


def _expression(what: str, given: Any, known: Mapping[Any, Any]) -> Any:
    try:
        expression = sympy.sympify(given, strict=True)
    except sympy.SympifyError:
        expression = None
    if not isinstance(expression, sympy.Expr):
        raise InputError(f"ODE: {what} is {given!r}. Give a SymPy expression or a number.")
    if unknown := (expression.free_symbols - set(known)) | expression.atoms(sympy.core.function.AppliedUndef):
        raise InputError(
            f"ODE: {what} uses {', '.join(sorted(map(str, unknown)))}, but may use only {', '.join(map(str, known))}. "
            "List it in `parameters`, name it as `time`, or put a number in its place."
        )
    return expression.xreplace(known)


class System:
    """dx/dt = rates(x, t, p) with x(t0) = initial(p), in real symbols of our own."""

    def __init__(self, rates: Mapping[Any, Any], parameters: Sequence[Any], initial: Sequence[Any], time: Any) -> None:
        given = [*rates, *parameters, *([] if time is None else [time])]
        if not all(isinstance(symbol, sympy.Symbol) for symbol in given) or len(set(map(str, given))) < len(given):
            raise InputError(f"ODE: the states, parameters and time are {given}. Make each a different SymPy symbol.")
        self.x, self.p = self._symbols("x", len(rates)), self._symbols("p", len(parameters))
        self.t = sympy.Symbol("t", real=True)
        known = dict(zip(given, [*self.x, *self.p, self.t], strict=False))
        self.rates = [_expression(f"the rate of {state}", rate, known) for state, rate in rates.items()]
        self.initial = [
            _expression(f"the initial {state}", value, {symbol: known[symbol] for symbol in parameters})
            for state, value in zip(rates, initial, strict=True)
        ]

    @staticmethod
    def _symbols(stem: str, count: int) -> list[Any]:
        return [sympy.Symbol(f"{stem}{i}", real=True) for i in range(count)]

    @staticmethod
    def _compile(arguments: list[Any], expressions: list[Any]) -> Function:
        # Scalar arithmetic on Python floats is several times faster than NumPy on arrays this small.
        smooth = [sympy.sympify(item).replace(sympy.DiracDelta, lambda *_: 0) for item in expressions]
        names = sympy.numbered_symbols("common")
        return sympy.lambdify(arguments, smooth, ["math", "scipy"], cse=lambda items: sympy.cse(items, names))

    def forward(self, order: int) -> tuple[Function, Function]:
        """rates(y, t, p) and initial(p) for y: the states, then their sensitivities up to `order`.

        Each block of y is the states' derivative by a tuple of parameters: (), then (i,), then (i, j) with i <= j.
        """
        k = len(self.p)
        keys: list[tuple[int, ...]] = [()]
        keys += [(i,) for i in range(k) if order > 0]
        keys += [(i, j) for i in range(k) for j in range(i, k) if order > 1]
        y = {key: self._symbols(f"s{block}_", len(self.x)) if key else self.x for block, key in enumerate(keys)}
        place = {symbol: (key, state) for key in keys for state, symbol in enumerate(y[key])}

        def total_derivative(expression: Any, j: int) -> Any:
            through = [(symbol, *place[symbol]) for symbol in expression.free_symbols if symbol in place]
            chain = (expression.diff(symbol) * y[tuple(sorted((*key, j)))][state] for symbol, key, state in through)
            return sympy.Add(expression.diff(self.p[j]), *chain)

        rates, initial = {keys[0]: self.rates}, {keys[0]: self.initial}
        for key in keys[1:]:
            for table in (rates, initial):
                table[key] = [total_derivative(expression, key[-1]) for expression in table[key[:-1]]]
        return (
            self._compile([list(place), self.t, self.p], [item for key in keys for item in rates[key]]),
            self._compile([self.p], [item for key in keys for item in initial[key]]),
        )

    def backward(self) -> tuple[Function, Function]:
        """rates(y, x, t, p) for y: the adjoint λ, then the gradient so far; and λᵀ·∂initial/∂p as f(λ, p)."""
        adjoint, gradient = self._symbols("a", len(self.x)), self._symbols("g", len(self.p))
        flow, start = (sympy.Matrix(adjoint).dot(sympy.Matrix(items)) for items in (self.rates, self.initial))
        return (
            self._compile([adjoint + gradient, self.x, self.t, self.p], [-flow.diff(by) for by in self.x + self.p]),
            self._compile([adjoint, self.p], [start.diff(by) for by in self.p]),
        )
