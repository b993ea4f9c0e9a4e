"""Kernels and noise models, as data. The likelihood, the fit and the products all follow from these definitions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from argomle.errors import InputError

SECOND_ORDER = ("fisher", "newton-cg", "trust-exact", "trust-ncg", "trust-krylov")  # optimisers; not for Student-t


class Parameter(NamedTuple):
    name: str
    kind: Literal["variance", "deviation", "distance", "duration", "freedom"]
    description: str
    guess: float = 1.0  # where a fit starts, as a multiple of what is usual for the kind


class Shape(NamedTuple):
    """The correlation (1 + c₁s + c₂s² + c₃s³)·exp(−s), with s = rate·d at scaled distance d."""

    rate: float = 1.0
    coefficients: tuple[float, float, float] = (0.0, 0.0, 0.0)


class Term(NamedTuple):
    """One part of the covariance. A range of None leaves that axis (north, east, days) out of the distance."""

    shape: Shape
    amplitude: Parameter
    ranges: tuple[Parameter | None, Parameter | None, Parameter | None]
    per_float: bool = False  # an error shared only within a float, and no part of the ocean's field


class Noise(NamedTuple):
    terms: tuple[Term, ...] = ()
    white: Parameter | None = None
    known: bool = False  # the white noise's standard deviations come with the data
    freedom: Parameter | float | None = None  # Student-t where not None


EXPONENTIAL = Shape()
MATERN32 = Shape(math.sqrt(3), (1, 0, 0))
MATERN52 = Shape(math.sqrt(5), (1, 1 / 3, 0))

PHI = Parameter("phi", "variance", "signal variance")
RANGES = (
    Parameter("theta_lat", "distance", "north-south range"),
    Parameter("theta_lon", "distance", "east-west range"),
    Parameter("theta_t", "duration", "time range"),
)
SIGMA = Parameter("sigma", "deviation", "nugget standard deviation")
_LARGE_SCALE = Term(
    EXPONENTIAL,
    Parameter("phi_large", "variance", "large-scale signal variance", 0.5),
    (
        Parameter("theta_lat_large", "distance", "large-scale north-south range", 3),
        Parameter("theta_lon_large", "distance", "large-scale east-west range", 3),
        Parameter("theta_t_large", "duration", "large-scale time range", 3),
    ),
)
_FLOAT_ERROR = Term(
    EXPONENTIAL,
    Parameter("sigma_ar", "deviation", "standard deviation of the error along a float"),
    (None, None, Parameter("tau", "duration", "time range of the error along a float", 0.5)),
    per_float=True,
)
_T_SCALE = Parameter("sigma", "deviation", "scale of the heavy-tailed nugget", 0.7)

KERNELS: dict[str, tuple[Term, ...]] = {
    "exponential": (Term(EXPONENTIAL, PHI, RANGES),),
    "matern32": (Term(MATERN32, PHI, RANGES),),
    "matern52": (Term(MATERN52, PHI, RANGES),),
    "two-scale": (Term(MATERN32, PHI._replace(guess=0.5), RANGES), _LARGE_SCALE),
}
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
    """A kernel plus a noise model. `time=False` leaves time out of the kernel; `fixed` holds parameters at values."""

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
        """What fills each of the engine's slots."""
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

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The engine's `terms`, `loading` and `offset`."""
        terms = np.array([[t.shape.rate, *t.shape.coefficients, t.per_float] for t in self._terms], dtype=float)
        loading = np.zeros((len(self._slots), len(self.free)))
        offset = np.array([np.inf] * (len(loading) - 2) + [0.0, np.nan])  # endless ranges, given noise, Gaussian
        for index, slot in enumerate(self._slots):
            if isinstance(slot, Parameter):
                power = 2 if slot.kind == "deviation" else 1
                offset[index] = power * math.log(self.fixed.get(slot.name, 1))
                loading[index] = [power * (name == slot.name) for name in self.free]
            elif slot is not None:
                offset[index] = math.log(slot)
        return terms, loading, offset

    def _log_free(self, parameters: Mapping[str, float]) -> np.ndarray:
        missing = [name for name in self.free if not parameters.get(name, 0) > 0]
        if missing:
            raise InputError(f"this model needs a positive value for {', '.join(missing)}.")
        return np.log(np.array([parameters[name] for name in self.free], dtype=float))

    def _slot_values(self, z: np.ndarray) -> np.ndarray:
        _, loading, offset = self._arrays
        return loading @ z + offset
