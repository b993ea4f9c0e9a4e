"""Turning a caller's arguments into arrays, or saying what is wrong with them."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from argomle.errors import InputError

Values = ArrayLike | Mapping[str, float]


def numbers(what: str, given: ArrayLike) -> np.ndarray:
    """A float array, with NaN where `given` is masked."""
    try:
        array = np.asanyarray(given)
        if array.dtype.kind in "Mmc":
            raise TypeError
        return np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{what}: not an array of real numbers. Give numbers; write dates as years or days.") from None


def rising(given: ArrayLike) -> np.ndarray:
    times = numbers("times", given)
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all() or (times[1:] <= times[:-1]).any():
        raise InputError("times: give one row of finite times, sorted and without repeats.")
    return times


def vector(what: str, given: Values, names: Sequence[str]) -> np.ndarray:
    """One number for each name, from a sequence in their order or from a mapping."""
    if isinstance(given, Mapping):
        found = named(what, given, names)
        if missing := [name for name in names if name not in found]:
            raise InputError(f"{what}: no value for {', '.join(missing)}. Give one for each of {', '.join(names)}.")
        return np.array([found[name] for name in names])
    array = np.atleast_1d(numbers(what, given))
    if array.shape != (len(names),):
        raise InputError(f"{what}: {array.size} values. Give one for each of {', '.join(names)}.")
    return array


def named(what: str, given: Values | None, names: Sequence[str]) -> dict[str, float]:
    """The values of some of the names, from a mapping or from a sequence of the first few."""
    if given is None:
        return {}
    array = np.atleast_1d(numbers(what, list(given.values()) if isinstance(given, Mapping) else given))
    keys = [str(key) for key in given] if isinstance(given, Mapping) else names[: len(array)]
    if array.shape != (len(keys),) or set(keys) - set(names) or np.isnan(array).any():
        raise InputError(f"{what}: cannot use {given}. Give numbers for the parameters {', '.join(names)}.")
    return dict(zip(keys, array.tolist(), strict=True))
