"""Giving back to the ocean what the likelihood takes for a float's own error.

A float drifts with the water and may stay in one eddy for months, so its profiles resemble each other more than those
of a fixed place would. The likelihood puts that down to an error along the float, far larger than any sensor's. A map
made with that error would ignore the eddies, and trust each float too little. So a share of it is counted as ocean of
short range. The share is learnt on floats left out, and is 0 where the errors are truly the floats'.
"""

from collections.abc import Mapping
from typing import Any

from argomle import gp
from argomle.gp.model import NOISES

SHARES = (0.0, 0.45, 0.85)  # those that are tried
# The ranges of that part over the fitted ones, in space and in time; and what is left of the error's own time range at
# the largest share. They are empirical: they predicted withheld floats well in real data.
_IN_SPACE = 0.1
_IN_TIME = 0.6
_OF_ERROR = 0.4


def shares_to_try(model: gp.Model) -> tuple[float, ...]:
    """Whoever fixes a parameter gets maps with that value."""
    return SHARES if model.needs_floats and not model.fixed else SHARES[:1]


def counted_as_ocean(model: gp.Model, parameters: Mapping[str, Any], share: float) -> dict[str, Any]:
    """The parameters to predict with, of one cell or as arrays. A new measurement's variance stays as it was."""
    changed = dict(parameters)
    if share:
        error = NOISES[model.noise].terms[0].amplitude.name
        moved = share * changed[error] ** 2
        changed["phi"] = changed["phi"] + moved
        changed[error] = changed[error] * (1 - share) ** 0.5
        for name, factor in {"theta_lat": _IN_SPACE, "theta_lon": _IN_SPACE, "theta_t": _IN_TIME}.items():
            if name in changed:
                changed[name] = changed[name] * factor ** (moved / changed["phi"])
        changed["tau"] = changed["tau"] * _OF_ERROR ** (share / SHARES[-1])
    return changed
