"""The prior on the logarithms of the parameters, and learning it from a run's own data.

Windows on a coarse lattice are fitted under a wide first guess. Each leaves a quadratic in z = log θ that stands for
its likelihood. Their true z are taken to scatter about a smooth regional centre, and the centre and that spread are
those under which the quadratics are most likely. So a window counts for as much as it knows, and what its standard
errors explain is not taken for spread.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from argomle import gp
from argomle.config import Config
from argomle.field.sphere import KM_PER_DEGREE
from argomle.gp.kernels import Parameter
from argomle.mapping.terms import free_parameters, mean_parameters

K = {"FLOORV": 0.4, "FLOORR": 0.2, "REGION": 0.5, "SCALE": 1.0}
# The first guess for each kind: its centre, the spread of its logarithm, and the least spread that may be learnt.
# Variances are in units of the window's own. That is measured on the same data, so it must not pin them down.
_FIRST_GUESS = {
    "variance": (0.5, 1.3, "FLOORV"),
    "deviation": (0.3, 0.8, "FLOORV"),
    "distance": (200.0, 0.8, "FLOORR"),
    "duration": (50.0, 0.8, "FLOORR"),
    "freedom": (5.0, 0.8, "FLOORR"),
}
_POWERS = {"variance": 1.0, "deviation": 0.5}
_LONGER = {"theta_lat_standing": 1.5, "theta_lon_standing": 2.5}
_GUESS_WINDOWS = 4  # the first guess at the spread, halved, counts for as much as this many windows
_ROUNDS = 30


@dataclass(frozen=True)
class RelativePrior:
    """The centre and spread of each free parameter's logarithm, with variances in units of a window's own."""

    parameters: tuple[Parameter, ...]
    centre: np.ndarray
    spread: np.ndarray

    def offsets(self, variance: float) -> np.ndarray:
        """What turns relative logarithms into those of a window with this variance."""
        return math.log(variance) * np.array([_POWERS.get(parameter.kind, 0) for parameter in self.parameters])

    def in_units_of(self, variance: float) -> gp.Prior:
        names, centre = [parameter.name for parameter in self.parameters], np.exp(self.centre + self.offsets(variance))
        return gp.Prior(*(dict(zip(names, values.tolist(), strict=True)) for values in (centre, self.spread)))


def first_guess(config: Config) -> RelativePrior:
    parameters, in_km = free_parameters(config), mean_parameters(config)
    centres = []
    for parameter in parameters:
        centre = _FIRST_GUESS[parameter.kind][0] * parameter.guess * _LONGER.get(parameter.name, 1)
        if parameter.kind == "distance":  # whoever chooses another window expects other ranges
            centre *= config.window.radius_km / 500
            centre /= KM_PER_DEGREE if config.model.metric == "degrees" and parameter not in in_km else 1
        centres.append(centre)
    return RelativePrior(parameters, np.log(centres), np.array([_FIRST_GUESS[p.kind][1] for p in parameters]))


class Evidence(NamedTuple):
    """For each of m windows, its nll as ½·zᵀ·information·z − pullᵀ·z, in relative logarithms z."""

    information: np.ndarray  # (m, k, k)
    pull: np.ndarray  # (m, k)

    @classmethod
    def of(cls, fit: gp.Fit, prior: RelativePrior, variance: float) -> "Evidence":
        assert fit.information is not None and fit.gradient is not None
        z = np.log([fit.parameters[name] for name in fit.free]) - prior.offsets(variance)
        return cls(fit.information, fit.information @ z - fit.gradient)


def learn(
    guess: RelativePrior, evidence: Evidence, nearness: np.ndarray, apart: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The regional centre at each window (m, k), the centre of them all (k,), and the spread (k,).

    `nearness` (m, m) weighs each window's say in another's region. `apart` is true where two share little data: the
    spread is measured about the centre that those alone give, as the window's own data would draw it towards itself.
    """
    (information, pull), identity = evidence, np.eye(len(guess.centre))
    least = np.array([K[_FIRST_GUESS[p.kind][2]] * (0.5 if p.kind == "deviation" else 1) for p in guess.parameters])
    spread, between_regions = guess.spread / 2, K["REGION"] * guess.spread

    def centres(weights: np.ndarray, usual: np.ndarray, usual_spread: np.ndarray) -> np.ndarray:
        matrices = np.tensordot(weights, precision, 1) + np.diag(usual_spread**-2)
        return np.linalg.solve(matrices, (weights @ drawn + usual / usual_spread**2)[..., None])[..., 0]

    for _ in range(_ROUNDS):
        # What each window says of its region's centre, once its own z has been integrated out.
        blur = np.linalg.inv(identity + information * spread**2)
        precision, drawn = blur @ information, (blur @ pull[..., None])[..., 0]
        overall = centres(np.ones(len(pull)), guess.centre, guess.spread)
        slope = drawn - (precision @ centres(nearness * apart, overall, between_regions)[..., None])[..., 0]
        # MacKay's fixed point: the squared shifts of the windows' z, over the number that the data determine.
        shifts, determined = np.square(spread**2 * slope).sum(axis=0), spread**2 * np.einsum("mii->i", precision)
        spread = np.sqrt((shifts + _GUESS_WINDOWS * (guess.spread / 2) ** 2) / (determined + _GUESS_WINDOWS))
    return centres(nearness, overall, between_regions), overall, np.maximum(spread * K["SCALE"], least)
