"""Learning the prior on the logarithms of the parameters, from a run's own data.

Windows on a coarse lattice are fitted under a wide first guess. Each likelihood is approximated by a quadratic in
z = log θ. Their true z are taken to scatter about a smooth regional centre, and the centre and that spread are
those under which the quadratics are most likely. So a window counts for as much as it knows, and what its standard
errors explain is not taken for spread.
"""

from typing import NamedTuple

import numpy as np

from argomle import gp
from argomle.config import Config
from argomle.field.sphere import KM_PER_DEGREE
from argomle.model.prior import RelativePrior
from argomle.model.terms import free_parameters, mean_parameters

# The first guess for each kind: its centre, the spread of its logarithm, and the least spread that may be learnt.
# Variances are in units of the window's own. That is measured on the same data, so it must not pin them down.
_FIRST_GUESS = {
    "variance": (0.5, 1.3, 0.6),
    "deviation": (0.25, 1.2, 0.3),
    "distance": (200.0, 0.8, 0.35),
    "duration": (50.0, 0.8, 0.35),
    "freedom": (5.0, 0.8, 0.35),
}
_LONGER = {"theta_lat_standing": 1.5, "theta_lon_standing": 2.5, "tau": 4.0}
_GUESS_WINDOWS = 4  # the first guess at the spread, halved, counts for as much as this many windows
_WIDEST = 1.5  # times the least spread
_ROUNDS = 30
_TIGHTEST = 3.5


def first_guess(config: Config) -> RelativePrior:
    parameters = free_parameters(config)
    in_km = mean_parameters(config)
    centres = []
    for parameter in parameters:
        centre = _FIRST_GUESS[parameter.kind][0] * parameter.guess * _LONGER.get(parameter.name, 1)
        if parameter.kind == "distance":  # whoever chooses another window expects other ranges
            centre *= config.window.radius_km / 500
            centre /= KM_PER_DEGREE if config.model.metric == "degrees" and parameter not in in_km else 1
        centres.append(centre)
    return RelativePrior(parameters, np.log(centres), np.array([_FIRST_GUESS[p.kind][1] for p in parameters]))


def tightness(kurtosis: np.ndarray) -> float:
    """How much narrower than its spread to hold the prior, given the kurtosis of each window's anomalies.

    A Gaussian likelihood of heavy-tailed anomalies claims more than it knows: a sum of squares scatters
    (kurtosis − 1)/2 times as much as it expects, and more as extremes come in runs. Leaning on the prior makes up for
    that. The cube and its limit are empirical: they predicted withheld floats well in real data.
    """
    return float(np.clip(((kurtosis.mean() - 1) / 2) ** 3, 1, _TIGHTEST)) if len(kurtosis) else 1.0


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
    information, pull = evidence
    identity = np.eye(len(guess.centre))
    least = np.array([_FIRST_GUESS[parameter.kind][2] for parameter in guess.parameters])
    spread = guess.spread / 2

    def centres(weights: np.ndarray, usual: np.ndarray, usual_spread: np.ndarray) -> np.ndarray:
        matrices = np.tensordot(weights, precision, 1) + np.diag(usual_spread**-2)
        return np.linalg.solve(matrices, (weights @ drawn + usual / usual_spread**2)[..., None])[..., 0]

    for _ in range(_ROUNDS):
        # What each window says of its region's centre, once its own z has been integrated out.
        blur = np.linalg.inv(identity + information * spread**2)
        precision = blur @ information
        drawn = (blur @ pull[..., None])[..., 0]
        overall = centres(np.ones(len(pull)), guess.centre, guess.spread)
        slope = drawn - (precision @ centres(nearness * apart, overall, guess.spread)[..., None])[..., 0]
        # MacKay's fixed point: the squared shifts of the windows' z, over the number that the data determine.
        shifts = np.square(spread**2 * slope).sum(axis=0)
        determined = spread**2 * np.einsum("mii->i", precision)
        spread = np.sqrt((shifts + _GUESS_WINDOWS * (guess.spread / 2) ** 2) / (determined + _GUESS_WINDOWS))
        spread = np.minimum(spread, _WIDEST * least)  # or a nugget that may be zero would have no prior
    return centres(nearness, overall, guess.spread), overall, np.maximum(spread, least)
