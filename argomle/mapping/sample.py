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


def is_withheld(lat: np.ndarray, lon: np.ndarray, days: np.ndarray, floats: np.ndarray, share: Withheld) -> np.ndarray:
    """Each float, or profile without an id, is withheld by a hash of its own, so that every channel agrees."""
    place = lat.view(np.uint64) * np.uint64(3) + lon.view(np.uint64) * np.uint64(5)
    names = np.where(floats < 0, place + days.view(np.uint64), floats.astype(np.int64).view(np.uint64))
    hashes = _scrambled(names + np.uint64((share.seed + 1) * 0x9E3779B97F4A7C15 % 2**64))
    number = np.minimum(hashes / 2.0**64, 1 - 1e-16)
    return (share.low <= number) & (number < share.high)


def _scrambled(x: np.ndarray) -> np.ndarray:
    """SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ x >> np.uint64(shift)) * np.uint64(factor)
    return x ^ x >> np.uint64(31)


def float_labels(floats: np.ndarray) -> np.ndarray:
    """A profile without an id is a float of its own."""
    return np.where(floats < 0, -1.0 - np.arange(len(floats)), floats)


def positions_in(ids: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of `wanted` is among `ids`, which differ from each other; −1 if it is not."""
    if not len(ids):
        return np.full(len(wanted), -1)
    order = np.argsort(ids)
    nearest = order[np.minimum(np.searchsorted(ids[order], wanted), len(ids) - 1)]
    return np.where(ids[nearest] == wanted, nearest, -1)


class Sample(NamedTuple):
    """`floats` is negative where there is no id; `withheld` is 1 for the holdout. All but `profile` are float64.

    `profile` is the id by which channels are joined: the row in observations.nc, or −1 until it is `identified`.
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
    profile: np.ndarray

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
        sha = hashlib.sha256()
        for column in self[:6]:
            sha.update(np.ascontiguousarray(column, dtype="<f8").data)
        return sha.hexdigest()[:32]

    def variables(self) -> Variables:
        """For a checkpoint, which leaves out the columns that say nothing.

        It leaves out `profile` too: a channel's checkpoints outlive observations.nc, whose rows move when other
        channels are added.
        """
        blank = {"floats": -1, "errors": 0, "withheld": 0, "taken_off": 0}
        return {
            name: (("row", "covariate")[: column.ndim], column)
            for name, column in self._asdict().items()
            if name != "profile" and (column != blank.get(name, np.nan)).any()
        }

    @classmethod
    def of(cls, arrays: dict[str, np.ndarray]) -> "Sample":
        size = len(arrays.get("lat", ()))
        blank = {"floats": np.full(size, -1.0), "covariates": np.empty((size, 0)), "profile": np.full(size, -1)}
        blank |= arrays
        return cls(*(blank[name] if name in blank else np.zeros(size) for name in cls._fields))

    @classmethod
    def joined(cls, parts: Sequence["Sample"]) -> "Sample":
        whole = cls(*map(np.concatenate, zip(*[part for part in parts if part.size] or [cls.of({})], strict=True)))
        return whole.take(np.lexsort((whole.days, whole.lon, whole.lat)))

    def float_labels(self) -> np.ndarray:
        return float_labels(self.floats)

    def withholding(self, share: Withheld) -> "Sample":
        return self._replace(withheld=1.0 * is_withheld(self.lat, self.lon, self.days, self.floats, share))

    def fingerprints(self) -> np.ndarray:
        """A number for each observation, from its place, time and float, and which of several such it is."""
        hashes = np.zeros(self.size, np.uint64)
        for column in (self.lat, self.lon, self.days, self.floats):
            hashes = _scrambled(hashes + column.view(np.uint64))
        order = np.argsort(hashes, kind="stable")
        copy = np.arange(self.size) - np.searchsorted(hashes[order], hashes[order])
        hashes[order] += copy.astype(np.uint64)
        return hashes

    def identified(self, observed: "Sample") -> "Sample":
        """With the profile ids of `observed`, the measurements of which these are some."""
        return self._replace(profile=observed.profile[positions_in(observed.fingerprints(), self.fingerprints())])
