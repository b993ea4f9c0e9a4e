"""Where in the water column a variable is mapped: at a pressure, over a layer, or nowhere in particular."""

from typing import NamedTuple


class Layer(NamedTuple):
    """The water between two pressures, in dbar."""

    top: float
    bottom: float


Level = float | Layer | None  # None: one value for each profile, as a mixed-layer depth has


def axis_of(level: Level) -> str | None:
    """The dimension that a product gives such a level."""
    return None if level is None else "layer" if isinstance(level, Layer) else "pres"


def deepest(level: Level) -> float:
    """The pressure in dbar that the water has to reach."""
    return level.bottom if isinstance(level, Layer) else level or 0.0


def describe_level(variable: str, level: Level) -> str:
    """As "temp at 300 dbar" or "heat_content over 15–300 dbar"."""
    if isinstance(level, Layer):
        return f"{variable} over {level.top:g}–{level.bottom:g} dbar"
    return variable if level is None else f"{variable} at {level:g} dbar"
