"""The observations of many channels, with a row for each profile."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from argomle.mapping.sample import Sample, Withheld, float_labels, is_withheld


class ProfileTable(NamedTuple):
    """Sorted by latitude, and so by `profile`. It holds the profiles that have a value in any of its channels."""

    lat: np.ndarray
    lon: np.ndarray
    days: np.ndarray
    floats: np.ndarray  # negative where there is no id
    profile: np.ndarray  # its id: its row in observations.nc
    values: np.ndarray  # (profile, channel), with NaN
    errors: np.ndarray  # (profile, channel): the given standard deviations, or 0
    withheld: np.ndarray  # true for the floats of a holdout

    @property
    def size(self) -> int:
        return len(self.lat)

    def take(self, index: np.ndarray) -> "ProfileTable":
        return ProfileTable(*(column[index] for column in self))

    def retained(self) -> "ProfileTable":
        return self.take(~self.withheld) if self.withheld.any() else self

    def float_labels(self) -> np.ndarray:
        return float_labels(self.floats)

    def withholding(self, share: Withheld) -> "ProfileTable":
        return self._replace(withheld=is_withheld(self.lat, self.lon, self.days, self.floats, share))

    def sample(self, channel: int) -> Sample:
        """The profiles that have a value in one channel, given by its number."""
        columns = {name: getattr(self, name) for name in ("lat", "lon", "days", "floats", "profile")}
        columns["value"] = self.values[:, channel]
        columns["errors"] = self.errors[:, channel]
        columns["withheld"] = self.withheld.astype(float)
        return Sample.of(columns).take(np.isfinite(columns["value"]))

    @classmethod
    def joined(cls, samples: Sequence[Sample]) -> "ProfileTable":
        """With a column for each of the samples."""
        profile = np.unique(np.concatenate([sample.profile for sample in samples]))
        lat, lon, days, floats = np.empty((4, len(profile)))
        values = np.full((len(profile), len(samples)), np.nan)
        errors = np.zeros(values.shape)
        withheld = np.zeros(len(profile), bool)
        for channel, sample in enumerate(samples):
            rows = np.searchsorted(profile, sample.profile)
            lat[rows] = sample.lat
            lon[rows] = sample.lon
            days[rows] = sample.days
            floats[rows] = sample.floats
            values[rows, channel] = sample.value
            errors[rows, channel] = sample.errors
            withheld[rows] = sample.withheld > 0
        return cls(lat, lon, days, floats, profile, values, errors, withheld)
