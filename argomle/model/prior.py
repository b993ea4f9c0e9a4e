"""The prior on the logarithms of a cell's parameters."""

import math
from dataclasses import dataclass

import numpy as np

from argomle import gp
from argomle.gp.kernels import Parameter

_POWERS = {"variance": 1.0, "deviation": 0.5}


@dataclass(frozen=True)
class RelativePrior:
    """The centre and spread of each free parameter's logarithm, with variances in units of a window's own."""

    parameters: tuple[Parameter, ...]
    centre: np.ndarray
    spread: np.ndarray
    tightness: float = 1.0  # a fit takes the prior to be this many times narrower than its spread

    def offsets(self, variance: float) -> np.ndarray:
        """What turns relative logarithms into those of a window with this variance."""
        return math.log(variance) * np.array([_POWERS.get(parameter.kind, 0) for parameter in self.parameters])

    def in_units_of(self, variance: float) -> "gp.Prior":
        names = [parameter.name for parameter in self.parameters]
        centre = np.exp(self.centre + self.offsets(variance))
        return gp.Prior(
            *(dict(zip(names, values.tolist(), strict=True)) for values in (centre, self.spread / self.tightness))
        )

    def standard_errors(self, information: np.ndarray) -> np.ndarray:
        """Of the logarithms that are estimated under it: the data's error, plus that of leaning on the centre."""
        precision = (self.tightness / self.spread) ** 2
        inverse = np.linalg.inv(information + np.diag(precision))
        return np.sqrt(np.diagonal(inverse @ (information + np.diag(self.tightness**2 * precision)) @ inverse))
