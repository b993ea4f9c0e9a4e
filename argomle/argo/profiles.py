"""Profiles as every reader hands them on: one record each, and their samples end to end."""

import functools
import hashlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

PRES = ""  # the key of pressure among the samples; no variable can have this name
NO_FLAG = 0  # the source has no such flag, which is not the same as a blank one
BLANK = ord(" ")
SYNTHETIC, TABLE, CORE = range(3)  # kinds of source, in rising order of trust

# Flags, modes and directions are held as the ASCII codes that Argo files use.
HEAD = np.dtype(
    [
        ("float_code", "i8"),
        ("cycle", "i4"),
        ("cast", "i8"),  # a code for the cast's name in its file, or -1
        ("direction", "u1"),
        ("time", "f8"),
        ("lat", "f8"),
        ("lon", "f8"),
        ("updated", "f8"),
        ("pres_error", "f4"),
        ("mode", "u1"),
        ("kind", "u1"),
        ("origin", "u1"),  # its archive; 0 for Argo's files and for plain tables
        ("secondary", "?"),
        ("numbered", "?"),  # float, cycle and direction identify it; otherwise time and position do
        ("position_flag", "u1"),
        ("time_flag", "u1"),
        ("reason", "u1"),
        ("file", "u2"),
        ("carried", "u4"),  # a bit for each variable that its source holds
        ("valued", "u4"),  # a bit for each variable that has a value at some level
        ("barred", "u4"),  # a bit for each variable that input.exclude rules out
        ("rows", "u4"),  # how many rows of a table it keeps
    ]
)
TEXT_CODES = 1 << 62  # codes from here up stand for ids that are not numbers


def new_head(count: int, kind: int) -> np.ndarray:
    head = np.zeros(count, HEAD)
    head["float_code"] = head["cycle"] = head["cast"] = -1
    head["direction"] = head["mode"] = BLANK
    head["kind"] = kind
    return head


def float_code(name: str) -> int:
    """A number that depends on the id alone: the id itself where it is a whole number, -1 where it is blank."""
    if not name:
        return -1
    if re.fullmatch(r"[0-9]{1,18}(\.0*)?", name):
        return int(name.partition(".")[0])
    digest = hashlib.sha256(name.encode(errors="replace")).digest()
    return TEXT_CODES | int.from_bytes(digest[:8]) >> 2


def wrap_longitude(lon: np.ndarray) -> np.ndarray:
    """Into [-180, 180), leaving untouched what is there already. Far beyond any convention is no longitude."""
    lon = np.where((lon >= -360) & (lon <= 720), lon, np.nan)
    return lon - 360.0 * ((lon >= 180).astype(int) + (lon >= 540) - (lon < -180))


def differs(keys: Iterable[np.ndarray]) -> np.ndarray:
    """Which rows differ from the row before in any of the keys. The first row does."""
    return np.r_[True, functools.reduce(np.logical_or, (key[1:] != key[:-1] for key in keys))]


def hashed(keys: Iterable[np.ndarray]) -> np.ndarray:
    """One well-mixed number for each row of these integer keys."""
    mixed = np.zeros(1, np.uint64)
    for key in keys:
        mixed = (mixed ^ (mixed >> np.uint64(29)) ^ key.astype(np.uint64, copy=False)) * np.uint64(0x9E3779B97F4A7C15)
    return mixed


@dataclass
class Profiles:
    """`values` and `flags` hold `sizes[0]` samples of the first profile, then the second's, and so on."""

    head: np.ndarray
    sizes: np.ndarray
    values: dict[str, np.ndarray] = field(default_factory=dict)
    flags: dict[str, np.ndarray] = field(default_factory=dict)

    def owners(self) -> np.ndarray:
        """The profile of each sample."""
        return np.repeat(np.arange(len(self.head)), self.sizes)

    def samples(self, index: np.ndarray | slice, head: np.ndarray, sizes: np.ndarray) -> "Profiles":
        """These samples, as the profiles that `head` and `sizes` describe."""
        values = {name: column[index] for name, column in self.values.items()}
        return Profiles(head, sizes, values, {name: column[index] for name, column in self.flags.items()})

    def take(self, rows: np.ndarray) -> "Profiles":
        sizes = self.sizes[rows]
        if (self.sizes == 1).all():
            return self.samples(rows, self.head.take(rows), sizes)
        shift = (np.cumsum(self.sizes) - self.sizes)[rows] - (np.cumsum(sizes) - sizes)
        return self.samples(np.repeat(shift, sizes) + np.arange(sizes.sum()), self.head.take(rows), sizes)


def concatenate(parts: Sequence[Profiles]) -> Profiles:
    """Join parts that hold the same variables."""
    return Profiles(
        np.concatenate([part.head.view(f"V{HEAD.itemsize}") for part in parts]).view(HEAD),  # not field by field
        np.concatenate([part.sizes for part in parts]),
        {name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values},
        {name: np.concatenate([part.flags[name] for part in parts]) for name in parts[0].flags},
    )
