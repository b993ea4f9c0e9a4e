"""What the check of the floats is given."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from argomle.field.levels import Level


class Profiles(NamedTuple):
    """Each is (profile,). An id is a number or text, and -1 or blank where there is none. Days are since 1950."""

    float_id: np.ndarray
    days: np.ndarray
    lat: np.ndarray
    lon: np.ndarray


class Channel(NamedTuple):
    """A variable at a pressure, over a layer, or with neither."""

    variable: str
    level: Level


class LeftOut(NamedTuple):
    """Each is (profile, channel), with NaN where there is no value."""

    residual: np.ndarray  # the measurement, less its prediction from the other floats
    variance: np.ndarray  # of the residual, as the model predicts it


# Given some floats' ids, the residuals of every profile when those floats take no part in any prediction.
LeftOutWithout = Callable[[np.ndarray], LeftOut]
