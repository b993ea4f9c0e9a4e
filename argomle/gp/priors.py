"""What is believed about the parameters before a window's data are seen."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from argomle.errors import InputError


@dataclass(frozen=True)
class Prior:
    """Independent Gaussians on the logarithms of the parameters.

    Parameters
    ----------
    centre : each parameter's median, by name and in its own units.
    sd : the standard deviation of each one's logarithm, so 0.4 means "within a factor of about 1.5".

    It must name every free parameter of the likelihood that it is given to. Other names are ignored.

    Examples
    --------
    >>> from argomle import gp
    >>> prior = gp.Prior({"phi": 0.5, "theta_lat": 150}, {"phi": 0.75, "theta_lat": 0.35})
    >>> prior.centre["theta_lat"]
    150
    """

    centre: Mapping[str, float]
    sd: Mapping[str, float]

    def __post_init__(self) -> None:
        if odd := set(self.centre) ^ set(self.sd):
            raise InputError(f"the prior needs both a centre and an sd for {', '.join(sorted(odd))}.")
        for what, given in (("centre", self.centre), ("sd", self.sd)):
            for name, value in given.items():
                if not 0 < value < math.inf:
                    raise InputError(f"the prior's {what} for {name} should be positive and finite, not {value}.")

    def _arrays(self, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of the named parameters' logarithms."""
        if missing := [name for name in names if name not in self.centre]:
            raise InputError(f"the prior lacks {', '.join(missing)}: give each a centre and an sd, or fix it.")
        centre, sd = (np.array([given[name] for name in names], dtype=float) for given in (self.centre, self.sd))
        return np.log(centre), sd
