"""Taking withheld floats out of a local mean that was fitted with them."""

import numpy as np

from argomle.mapping.cellwise.mean import MeanField
from argomle.mapping.cellwise.neighbourhood import Neighbourhood


class MeanShift:
    """What the mean changes by without the withheld observations: the local mean of the others' anomalies.

    That holds because the mean is linear in the observations. It is 0 where too few are left to tell.
    """

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        self._mean = MeanField(
            neighbourhood.config,
            neighbourhood.sample,
            None,
            neighbourhood.epoch,
            neighbourhood.interrupt,
            neighbourhood.sea,
        )

    def at(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> np.ndarray:
        if not self._mean.local:
            return np.zeros(len(days))
        return np.nan_to_num(-self._mean.lattice.of(lat, lon, days, np.zeros(len(days)))[0])
