"""A model, a series and its noise, joined into a negative log-likelihood with derivatives."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from argomle.errors import InputError
from argomle.gp.optimize import difference_hessian
from argomle.series.checks import Values, numbers, rising, vector
from argomle.series.models import Model, differences
from argomle.series.noise import Noise, SquareLoss
from argomle.series.ode import ODE

GRADIENTS = ("forward", "adjoint", "difference")


class Output(NamedTuple):
    """One column of the series: where it has values, and where its noise parameters lie among all."""

    column: int
    rows: np.ndarray | slice
    values: np.ndarray
    noise: Noise
    own: slice


class Likelihood:
    """The negative log-likelihood of a series, in the parameters `names`: the model's, then the noise's.

    Its methods take the k parameters as a sequence in that order, or as a mapping.

    Parameters
    ----------
    model : Harmonic, Relaxation or ODE
    times : array of shape (n,)
        Rising numbers, in the model's unit of time.
    values : array of shape (n,) or (n, outputs)
        NaN, or masked, where there is no value.
    noise : a noise such as Gaussian() or AR1(), or a list with one for each output
        A single noise gets its own parameters for each output: `sigma[0]`, `sigma[1]`.
    gradient : {"forward", "adjoint", "difference"}
        How the model is differentiated: by sensitivities, by an ODE's adjoint, or by differences, for checking.

    Examples
    --------
    >>> from argomle import series
    >>> likelihood = series.Likelihood(series.Harmonic(0), [0, 1, 2], [1, 2, 4], series.SquareLoss())
    >>> value, gradient = likelihood.value_and_gradient({"level": 1, "trend": 1})
    >>> value, gradient.tolist()
    (1.0, [-2.0, -4.0])
    """

    def __init__(
        self,
        model: Model,
        times: ArrayLike,
        values: ArrayLike,
        noise: Noise | Sequence[Noise],
        *,
        gradient: str = "forward",
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model is {model!r}. Give one such as Harmonic() or ODE(...).")
        if gradient not in GRADIENTS or (gradient == "adjoint" and not isinstance(model, ODE)):
            raise InputError(f"gradient is {gradient!r}. Choose forward, difference or, for an ODE, adjoint.")
        self.model, self.times, self.gradient, self.weight = model, rising(times), gradient, 1.0
        table, self._shape = numbers("values", values), (len(self.times), model.outputs)
        if (table[:, None] if table.ndim == 1 else table).shape != self._shape:
            raise InputError(f"values: the shape is {table.shape}. Give {self._shape}: times by the model's outputs.")
        if np.isinf(table).any():
            raise InputError("values: some are infinite. Write NaN for a missing value.")
        noises = list(noise) if isinstance(noise, Sequence) else [noise] * model.outputs
        if len(noises) != model.outputs or not all(isinstance(each, Noise) for each in noises):
            raise InputError(f"noise is {noise!r}. Give one such as Gaussian(), or a list of {model.outputs}.")
        self.square_loss = isinstance(noises[0], SquareLoss)
        if any(isinstance(each, SquareLoss) != self.square_loss for each in noises):
            raise InputError("noise: SquareLoss is not a likelihood and cannot be added to one. Use Gaussian().")
        self.values, self.names, self.outputs = table.reshape(self._shape), model.names, list[Output]()
        for column, (series, each) in enumerate(zip(self.values.T, noises, strict=True)):
            present = ~np.isnan(series)
            if not present.any():
                raise InputError(f"values: column {column} is all missing. Observe only outputs that have values.")
            rows = slice(None) if present.all() else present
            each, first = each.at(self.times[rows]), len(self.names)
            self.names += tuple(p.name + (f"[{column}]" if model.outputs > 1 else "") for p in each.parameters)
            self.outputs.append(Output(column, rows, series[rows], each, slice(first, len(self.names))))
        if len(set(self.names)) < len(self.names):
            raise InputError(f"The model and the noise share a name among {self.names}. Rename the model's parameter.")
        self.n_values = sum(len(output.values) for output in self.outputs)
        self._k = len(model.names)
        self._last: tuple[bytes, np.ndarray, np.ndarray] | None = None

    def scaled(self) -> "Likelihood":
        """This likelihood divided by the number of values, for comparing series of different lengths."""
        scaled = copy.copy(self)
        scaled.weight = 1 / self.n_values
        return scaled

    def predict(self, p: np.ndarray) -> np.ndarray:
        """The model at the series' times, by output."""
        return self.model.predict(p[: self._k], self.times).reshape(self._shape)

    def linearise(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The predictions and their Jacobian. The last pair is kept: a gradient and an information share it."""
        own, last = p[: self._k], self._last
        if last is None or last[0] != own.tobytes():
            if self.gradient == "difference":
                # Small enough for a sensitive model, and large enough to clear an integrator's own error.
                steps = 1e-5 * np.where(own == 0, 1, np.abs(own))
                predicted, jacobian = self.predict(own), differences(self.predict, own, steps)
            else:
                predicted, jacobian = self.model.jacobian(own, self.times)
            last = self._last = own.tobytes(), predicted.reshape(self._shape), jacobian.reshape(*self._shape, -1)
        return last[1:]

    def _terms(self, p: np.ndarray, predicted: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, its derivative in the predictions, and a gradient with only the noise's part filled."""
        value, by_predicted, gradient = 0.0, np.zeros(self._shape), np.zeros(len(p))
        with np.errstate(all="ignore"):
            for column, rows, values, noise, own in self.outputs:
                if not noise.allows(p[own]):
                    value = math.inf
                    break
                f = predicted[rows, column]
                part, by_predicted[rows, column], gradient[own] = noise.terms(values - f, f, p[own])
                value += part
        if not math.isfinite(value):
            return math.inf, by_predicted * np.nan, gradient * np.nan
        return float(self.weight * value), self.weight * by_predicted, self.weight * gradient

    def value(self, parameters: Values) -> float:
        """The negative log-likelihood; inf where the parameters are not allowed."""
        p = vector("parameters", parameters, self.names)
        return self._terms(p, self.predict(p))[0]

    def value_and_gradient(self, parameters: Values) -> tuple[float, np.ndarray]:
        """The negative log-likelihood, and its (k,) derivatives in the order of `names`."""
        p = vector("parameters", parameters, self.names)
        if self.gradient != "adjoint" or not isinstance(self.model, ODE):
            return self._chain(p, *self.linearise(p))
        predicted, pull_back = self.model.adjoint(p[: self._k], self.times)
        value, by_predicted, gradient = self._terms(p, predicted.reshape(self._shape))
        if value < math.inf:
            gradient[: self._k] = pull_back(by_predicted)
        return value, gradient

    def _chain(self, p: np.ndarray, predicted: np.ndarray, jacobian: np.ndarray) -> tuple[float, np.ndarray]:
        value, by_predicted, gradient = self._terms(p, predicted)
        gradient[: self._k] = by_predicted.ravel() @ jacobian.reshape(-1, self._k)
        return value, gradient

    def information(self, parameters: Values) -> np.ndarray:
        """The Fisher information, which for square loss or a known sigma is the Gauss-Newton Hessian."""
        p = vector("parameters", parameters, self.names)
        predicted, jacobian = self.linearise(p)
        total = np.zeros((len(p), len(p)))
        with np.errstate(all="ignore"):
            for column, rows, values, noise, own in self.outputs:
                if not noise.allows(p[own]):
                    return total * np.nan
                f, place = predicted[rows, column], np.array([*range(self._k), *range(own.start, own.stop)])
                total[place[:, None], place] += noise.information(values - f, f, p[own], jacobian[rows, column])
        return self.weight * total

    def hessian(self, parameters: Values) -> np.ndarray:
        """The full Hessian, from the model's second derivatives and differences of the noise's analytic gradient."""
        p = vector("parameters", parameters, self.names)
        predicted, jacobian = self.linearise(p)
        # Steps are a small share of each parameter's standard error, whatever its units.
        curvature = np.diagonal(self.information(p)) / self.weight
        if self.square_loss:
            curvature = curvature / (self._terms(p, predicted)[0] or 1.0)
        unit = np.where(curvature > 0, curvature, 1.0) ** -0.5
        unit[self._k :] = np.minimum(unit[self._k :], np.maximum(np.abs(p[self._k :]), 0.01))

        def linearised(move: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._chain(p + unit * move, predicted + jacobian @ (unit * move)[: self._k], jacobian)
            return value, unit * gradient

        hessian = difference_hessian(linearised, np.zeros(len(p)), 1e-4) / np.outer(unit, unit)
        second = self.model.second_derivatives(p[: self._k], self.times).reshape(-1, self._k, self._k)
        bend = np.tensordot(self._terms(p, predicted)[1].ravel(), second, 1)
        hessian[: self._k, : self._k] += (bend + bend.T) / 2
        return hessian
