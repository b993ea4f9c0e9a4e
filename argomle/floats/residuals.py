"""What the check of the floats is given."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Profiles(NamedTuple):
    """Each is (profile,)."""

    floats: np.ndarray  # a number for each float; negative where there is no id
    days: np.ndarray
    lat: np.ndarray
    lon: np.ndarray


class Residuals(NamedTuple):
    """Each is (profile, channel), with NaN where there is no value. On the globe they are large: copy none."""

    value: np.ndarray  # the measurement, less its prediction from the other floats
    variance: np.ndarray  # as the model predicts it
    gross: np.ndarray  # true for the gross errors


# Given some floats, the residuals of every profile when those floats take no part in any prediction.
ResidualsWithout = Callable[[np.ndarray], Residuals]
