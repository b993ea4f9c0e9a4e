"""The noise models, and `Model`: a kernel plus noise. Likelihoods, fits and products all follow from these."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from argomle.errors import InputError
from argomle.gp.kernels import KERNELS, POLYNOMIALS, Parameter, Term, exponential

SECOND_ORDER = ("fisher", "newton-cg", "trust-exact", "trust-ncg", "trust-krylov")  # optimisers; not for Student-t
PRECISIONS = ("auto", "double")


class Noise(NamedTuple):
    terms: tuple[Term, ...] = ()
    white: Parameter | None = None
    known: bool = False  # the white noise's standard deviations come with the data
    freedom: Parameter | float | None = None  # Student-t where not None


SIGMA = Parameter("sigma", "deviation", "nugget standard deviation")
_FLOAT_ERROR = Term(
    exponential,
    Parameter("sigma_ar", "deviation", "standard deviation of the error along a float"),
    (None, None, Parameter("tau", "duration", "time range of the error along a float", 0.5)),
    per_float=True,
)
_T_SCALE = Parameter("sigma", "deviation", "scale of the heavy-tailed nugget", 0.7)

NOISES: dict[str, Noise] = {
    "gaussian": Noise(white=SIGMA),
    "known": Noise(known=True),
    "ar1": Noise((_FLOAT_ERROR._replace(amplitude=_FLOAT_ERROR.amplitude._replace(name="sigma")),)),
    "arma11": Noise((_FLOAT_ERROR,), SIGMA._replace(guess=0.7)),
    "student-t": Noise(white=_T_SCALE, freedom=Parameter("nu", "freedom", "degrees of freedom of the nugget")),
    "cauchy": Noise(white=_T_SCALE._replace(guess=0.4), freedom=1.0),
}


@dataclass(frozen=True)
class Model:
    """A kernel plus a noise model.

    Parameters
    ----------
    kernel : "exponential", "matern32", "matern52", "gaussian" or "two-scale".
    noise : "gaussian", "known", "ar1", "arma11", "student-t" or "cauchy".
    time : False leaves time out of the kernel.
    fixed : parameters that are held at these values instead of being fitted.

    Variances are in the values' units squared, `sigma` in the values' units, ranges in those of the coordinates
    (usually km), and times in days. The methods take `parameters` by name, as a `Fit` holds them.

    Examples
    --------
    >>> from argomle import gp
    >>> model = gp.Model("matern32", fixed={"theta_t": 30})
    >>> model.free
    ('phi', 'theta_lat', 'theta_lon', 'sigma')
    >>> parameters = {"phi": 2.0, "theta_lat": 100, "theta_lon": 200, "sigma": 0.5}
    >>> model.field_variance(parameters), model.noise_variance(parameters)
    (2.0, 0.25)
    >>> model.ranges(parameters).tolist(), model.longest_time_range(parameters)
    ([100.0, 200.0, 30.0], 30.0)
    >>> model.correlation(parameters, [[0, 0, 0]], [[0, 0, 0], [100, 0, 0]]).round(2).tolist()
    [[1.0, 0.48]]
    """

    kernel: str = "exponential"
    noise: str = "gaussian"
    time: bool = True
    fixed: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for what, name, choices in (("kernel", self.kernel, KERNELS), ("noise", self.noise, NOISES)):
            if name not in choices:
                raise InputError(f"{what} {name!r} is unknown: choose from {', '.join(choices)}")
        names = [parameter.name for parameter in self.parameters]
        for name, value in self.fixed.items():
            if name not in names:
                raise InputError(f"fixed names {name!r}, which this model lacks: it has {', '.join(names)}")
            if not 0 < value < math.inf or (name == "nu" and value < 1):
                raise InputError(f"fixed {name} should be {'1 or more' if name == 'nu' else 'positive'}, not {value}")

    @property
    def _noise(self) -> Noise:
        return NOISES[self.noise]

    @property
    def _heavy_tailed(self) -> bool:
        return self._noise.freedom is not None

    @cached_property
    def _terms(self) -> tuple[Term, ...]:
        kernel = KERNELS[self.kernel]
        if not self.time:
            kernel = tuple(term._replace(ranges=(term.ranges[0], term.ranges[1], None)) for term in kernel)
        return kernel + self._noise.terms

    @cached_property
    def _slots(self) -> list[Parameter | float | None]:
        """The solvers take a model as *slots*, which are logarithms: each term's variance and three ranges, then the
        white noise's variance, then ν (NaN for Gaussian noise). This is what fills each.
        """
        of_terms = [part for term in self._terms for part in (term.amplitude, *term.ranges)]
        return [*of_terms, self._noise.white, self._noise.freedom]

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """Every parameter, fixed or not."""
        return tuple(slot for slot in self._slots if isinstance(slot, Parameter))

    @cached_property
    def free(self) -> tuple[str, ...]:
        """The names of the fitted parameters, in the order of a likelihood's argument."""
        return tuple(parameter.name for parameter in self.parameters if parameter.name not in self.fixed)

    @property
    def heavy_tailed(self) -> bool:
        """Whether the noise is Student-t or Cauchy."""
        return self._noise.freedom is not None

    @property
    def needs_floats(self) -> bool:
        """Whether the noise follows each float, so that `floats` must be given."""
        return bool(self._noise.terms)

    @property
    def needs_errors(self) -> bool:
        """Whether the noise's standard deviations come with the data, so that `errors` must be given."""
        return self._noise.known

    def field_variance(self, parameters: Mapping[str, float]) -> float:
        """The variance of the field at a point, without noise."""
        return sum(self._variance(term.amplitude, parameters) for term in self._terms if not term.per_float)

    def noise_variance(self, parameters: Mapping[str, float]) -> float:
        """What a new float's measurement adds to the field's variance: white noise and the float's own error.

        It is 0 for noise "known", whose errors come with the data, and the squared scale for heavy-tailed noise.
        """
        parts = [term.amplitude for term in self._noise.terms] + [self._noise.white]
        return sum((self._variance(part, parameters) for part in parts if part), 0.0)

    def ranges(self, parameters: Mapping[str, float]) -> np.ndarray:
        """(3,): the north, east and time ranges of the kernel's first term. Without time the last is infinite."""
        return self._ranges(self._terms[0], parameters)

    def longest_time_range(self, parameters: Mapping[str, float]) -> float:
        """In days, over the kernel's terms; infinite without time."""
        return max(self._value(term.ranges[2], parameters) for term in self._terms if not term.per_float)

    def covariance(self, parameters: Mapping[str, float], a: ArrayLike, b: ArrayLike) -> np.ndarray:
        """(n, m): the field's covariance between points `a` (n, 3) and `b` (m, 3) of north, east and days."""
        from scipy.spatial.distance import cdist

        parts: list[np.ndarray] = []
        for term in KERNELS[self.kernel]:
            ranges = self._ranges(self._terms[len(parts)], parameters)
            distance = cdist(np.divide(a, ranges), np.divide(b, ranges))
            parts.append(self._variance(term.amplitude, parameters) * term.correlation(distance))
        return sum(parts[1:], parts[0])

    def correlation(self, parameters: Mapping[str, float], a: ArrayLike, b: ArrayLike) -> np.ndarray:
        """(n, m): `covariance` over `field_variance`."""
        return self.covariance(parameters, a, b) / self.field_variance(parameters)

    def _value(self, parameter: Parameter | None, parameters: Mapping[str, float]) -> float:
        if parameter is None:
            return math.inf
        value = self.fixed.get(parameter.name) or parameters.get(parameter.name, 0)
        if not value > 0:
            raise InputError(f"this model needs a positive value for {parameter.name}.")
        return float(value)

    def _variance(self, parameter: Parameter, parameters: Mapping[str, float]) -> float:
        return self._value(parameter, parameters) ** (2 if parameter.kind == "deviation" else 1)

    def _ranges(self, term: Term, parameters: Mapping[str, float]) -> np.ndarray:
        return np.array([self._value(parameter, parameters) for parameter in term.ranges])

    @cached_property
    def _polynomials(self) -> np.ndarray | None:
        """The engine's `terms`, or None if it cannot do this kernel."""
        if not all(term.correlation in POLYNOMIALS for term in self._terms):
            return None
        forms = [(POLYNOMIALS[term.correlation], term.per_float) for term in self._terms]
        return np.array([[form.rate, *form.coefficients, per_float] for form, per_float in forms], dtype=float)

    @cached_property
    def _to_slots(self) -> tuple[np.ndarray, np.ndarray]:
        """`loading` and `offset`, such that slots = loading·z + offset."""
        loading = np.zeros((len(self._slots), len(self.free)))
        offset = np.array([np.inf] * (len(loading) - 2) + [0.0, np.nan])  # endless ranges, given noise, Gaussian
        for index, slot in enumerate(self._slots):
            if isinstance(slot, Parameter):
                power = 2 if slot.kind == "deviation" else 1
                offset[index] = power * math.log(self.fixed.get(slot.name, 1))
                loading[index] = [power * (name == slot.name) for name in self.free]
            elif slot is not None:
                offset[index] = math.log(slot)
        return loading, offset

    def _log_free(self, parameters: Mapping[str, float]) -> np.ndarray:
        return logarithms(self.free, parameters)

    def _slot_values(self, z: np.ndarray) -> np.ndarray:
        loading, offset = self._to_slots
        return loading @ z + offset


def logarithms(names: tuple[str, ...], parameters: Mapping[str, float]) -> np.ndarray:
    """The logarithms of the named parameters, in that order."""
    missing = [name for name in names if not parameters.get(name, 0) > 0]
    if missing:
        raise InputError(f"this model needs a positive value for {', '.join(missing)}.")
    return np.log(np.array([parameters[name] for name in names], dtype=float))
