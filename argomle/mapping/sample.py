"""The observations of one variable at one level, as columns sorted by latitude."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]  # arrays, with the names of their dimensions


class Withheld(NamedTuple):
    """The floats whose random number in [0, 1), which follows from the seed, lies from `low` up to `high`."""

    low: float
    high: float
    seed: int


class Sample(NamedTuple):
    """Every column is float64. `floats` is negative where there is no id; `withheld` is 1 for the holdout.

    For a joint mean, `taken_off` keeps the local mean that `value` has lost, and `covariates` is (n, k).
    """

    lat: np.ndarray
    lon: np.ndarray
    days: np.ndarray
    value: np.ndarray
    floats: np.ndarray
    errors: np.ndarray
    withheld: np.ndarray
    taken_off: np.ndarray
    covariates: np.ndarray

    @property
    def measured(self) -> np.ndarray:
        return self.value + self.taken_off

    @property
    def size(self) -> int:
        return len(self.lat)

    def take(self, index: np.ndarray) -> "Sample":
        return Sample(*(column[index] for column in self))

    def retained(self) -> "Sample":
        return self.take(self.withheld == 0) if self.withheld.any() else self

    def digest(self) -> str:
        found = hashlib.sha256()
        for column in self[:6]:
            found.update(np.ascontiguousarray(column, dtype="<f8").data)
        return found.hexdigest()[:32]

    def variables(self) -> Variables:
        """For a checkpoint, which leaves out the columns that say nothing."""
        blank = {"floats": -1, "errors": 0, "withheld": 0, "taken_off": 0}
        return {
            name: (("row", "covariate")[: column.ndim], column)
            for name, column in self._asdict().items()
            if (column != blank.get(name, np.nan)).any()
        }

    @classmethod
    def of(cls, arrays: dict[str, np.ndarray]) -> "Sample":
        size = len(arrays.get("lat", ()))
        blank = {"floats": np.full(size, -1.0), "covariates": np.empty((size, 0))} | arrays
        return cls(*(blank[name] if name in blank else np.zeros(size) for name in cls._fields))

    @classmethod
    def joined(cls, parts: Sequence["Sample"]) -> "Sample":
        whole = cls(*map(np.concatenate, zip(*[part for part in parts if part.size] or [cls.of({})], strict=True)))
        return whole.take(np.lexsort((whole.days, whole.lon, whole.lat)))

    def float_labels(self) -> np.ndarray:
        """A profile without an id is a float of its own."""
        return np.where(self.floats < 0, -1.0 - np.arange(self.size), self.floats)

    def withholding(self, which: Withheld) -> "Sample":
        """Withhold each float, or profile without an id, by a hash of its own, so that every level agrees."""
        place = self.lat.view(np.uint64) * np.uint64(3) + self.lon.view(np.uint64) * np.uint64(5)
        x = np.where(self.floats < 0, place + self.days.view(np.uint64), self.floats.astype(np.int64).view(np.uint64))
        x = x + np.uint64((which.seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64
            x = (x ^ x >> np.uint64(shift)) * np.uint64(factor)
        number = np.minimum((x ^ x >> np.uint64(31)) / 2.0**64, 1 - 1e-16)
        return self._replace(withheld=1.0 * ((which.low <= number) & (number < which.high)))
