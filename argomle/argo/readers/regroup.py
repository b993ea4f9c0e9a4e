"""Gathering the rows of each profile, wherever they stand in a table of any length."""

import contextlib
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from argomle.argo.profiles import BLANK, PRES, Profiles, concatenate, differs, hashed

SAMPLES_IN_MEMORY = 1_000_000
BUCKETS = 256
ONE_ASCENT = 0.25  # days: samples of a cycle that are closer in time belong to one profile


def regroup(parts: Iterable[Profiles], scratch: Path) -> Iterator[Profiles]:
    """Whole profiles, sorted by pressure. A long table is first dealt by profile into buckets on disk."""
    held: list[Profiles] = []
    places: list[list[int]] = [[] for _ in range(BUCKETS)]
    with contextlib.ExitStack() as stack:
        spill = None
        for part in parts:
            if len(part.head):
                held.append(_join_neighbours(part))
            if _samples(held) > SAMPLES_IN_MEMORY:
                spill = spill or stack.enter_context(tempfile.TemporaryFile(dir=scratch))
                _deal(held, spill, places)
        if spill:
            _deal(held, spill, places)
            for bucket in places:
                for place in bucket:
                    spill.seek(place)
                    held.append(pickle.load(spill))  # from the nameless file that this call wrote
                if _samples(held) > SAMPLES_IN_MEMORY // 2:
                    yield _whole(held)
        if held:
            yield _whole(held)


def _samples(parts: list[Profiles]) -> int:
    return sum(len(part.values[PRES]) for part in parts)


def _bits(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Floats as integers that compare equal, NaN included."""
    return np.where(used & ~np.isnan(values), values + 0.0, np.inf).view(np.int64)


def _keys(head: np.ndarray) -> list[np.ndarray]:
    """What the rows of one copy of one profile share, the most significant first."""
    unnumbered = ~head["numbered"]
    # With no direction, only the time tells a cycle's descent from its ascent.
    time = np.where(unnumbered | (head["direction"] == BLANK), np.nan_to_num(head["time"]), 0.0)
    position = [_bits(head[name], unnumbered) for name in ("lat", "lon")]
    ids = [head[name] for name in ("float_code", "cycle", "direction", "secondary", "mode")]
    return [*ids, time, *position, np.where(unnumbered, head["cast"], -1)]


def _join_neighbours(parts: Profiles) -> Profiles:
    keys = _keys(parts.head)
    pause = np.abs(np.diff(keys.pop(5), prepend=0)) > np.where(parts.head["numbered"], ONE_ASCENT, 0)
    starts = np.flatnonzero(differs(keys) | pause)
    head = parts.head.take(starts)
    head["pres_error"] = np.maximum.reduceat(parts.head["pres_error"], starts)
    # Some tables give a profile's time and position in its first row only, or flag it in just one.
    for name in ("time", "lat", "lon"):
        head[name] = np.fmin.reduceat(parts.head[name], starts)
    for name in ("position_flag", "time_flag"):
        head[name] = np.maximum.reduceat(parts.head[name], starts)
    return Profiles(head, np.add.reduceat(parts.sizes, starts), parts.values, parts.flags)


def _deal(held: list[Profiles], spill: IO[bytes], places: list[list[int]]) -> None:
    if not held:
        return
    parts = concatenate(held)
    held.clear()
    head = parts.head
    mixed = hashed([head["float_code"], head["cycle"], *(_bits(head[n], ~head["numbered"]) for n in ("time", "lat"))])
    bucket = (mixed >> np.uint64(40)) % np.uint64(BUCKETS)
    parts = parts.take(np.argsort(bucket, kind="stable"))
    rows = np.r_[0, np.cumsum(np.bincount(bucket.astype(int), minlength=BUCKETS))]
    samples = np.r_[0, np.cumsum(parts.sizes)][rows]
    for index in np.flatnonzero(np.diff(rows)):
        these = slice(*rows[index : index + 2])
        places[index].append(spill.tell())
        pickle.dump(parts.samples(slice(*samples[index : index + 2]), parts.head[these], parts.sizes[these]), spill)


def _whole(held: list[Profiles]) -> Profiles:
    parts = concatenate(held)
    held.clear()
    profiles = _join_neighbours(parts.take(np.lexsort(_keys(parts.head)[::-1])))
    head = profiles.head
    # Of several profiles with one cycle number and no direction, the last is the ascent.
    head["numbered"][:-1] &= differs(_keys(head)[:5])[1:]
    order = np.argsort(profiles.owners() + 1j * np.nan_to_num(profiles.values[PRES], nan=1e9), kind="stable")
    return profiles.samples(order, head, profiles.sizes)
