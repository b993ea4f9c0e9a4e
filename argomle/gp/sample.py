"""The observations of one window, checked and laid out as the solvers take them."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from argomle.errors import InputError
from argomle.gp.model import Model

FLOAT, Y, NOISE = 3, 4, 5  # rows of `points`, after north, east and days
_JITTER = 1e-10  # of the data's mean square: keeps K regular where a model has no white noise


def as_points(
    model: Model,
    coordinates: ArrayLike,
    values: ArrayLike,
    floats: ArrayLike | None = None,
    errors: ArrayLike | None = None,
    variance: float | None = None,
) -> np.ndarray:
    """(6, n): rows of north, east, days, float, value and noise weight.

    `variance` says how large the values are, if their own mean square does not.
    """
    where, y = numbers(coordinates, "coordinates"), numbers(values, "values")
    if y.ndim != 1 or where.shape != (len(y), 3) or not len(y):
        raise InputError(f"expected n > 0 values and (n, 3) of north, east, days; got {y.shape} and {where.shape}.")
    points = np.zeros((6, len(y)))
    points[:3], points[Y] = where.T, y
    if floats is not None:
        points[FLOAT] = label_numbers(floats, len(y), "floats")
    elif model.needs_floats:
        raise InputError(f"noise {model.noise!r} follows each float, so it needs `floats`, an id for each value.")
    if model.needs_errors:
        if errors is None:
            raise InputError("noise 'known' needs `errors`: one standard deviation, or one for each value.")
        errors = numbers(errors, "errors")
        points[NOISE] = np.square(errors if errors.ndim == 0 else column(errors, len(y), "errors"))
    if model._noise.white:
        points[NOISE] = 1.0
    else:
        points[NOISE] = np.maximum(points[NOISE], _JITTER * variance if variance else _JITTER * (y @ y) / len(y))
    if not np.isfinite(points).all():
        raise InputError("coordinates, values and errors should be finite: drop the rows that hold NaN or infinity.")
    return points


def as_targets(targets: ArrayLike) -> np.ndarray:
    """(m, 3): north, east and days, checked."""
    where = numbers(targets, "targets")
    if where.ndim != 2 or where.shape[1] != 3 or not np.isfinite(where).all():
        raise InputError(f"targets should be (m, 3) finite values of north, east and days; got shape {where.shape}.")
    return where


def numbers(values: ArrayLike, name: str) -> np.ndarray:
    """An array of floats. Masked entries are refused, because NumPy would use the fill value beneath the mask."""
    _refuse_masked(values, name)
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` should be an array of numbers: {error}.") from None


def _refuse_masked(values: ArrayLike, name: str) -> None:
    if type(values) is np.ndarray:
        return
    parts = values if isinstance(values, list | tuple) else [values]
    if count := sum(np.ma.count_masked(part) for part in parts if isinstance(part, np.ma.MaskedArray)):
        raise InputError(f"{count:,} of `{name}` are masked: drop those rows from every array.")


def column(values: ArrayLike, size: int, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.shape != (size,):
        raise InputError(f"`{name}` should have one entry for each of the {size} values, not shape {array.shape}.")
    return array


def label_numbers(labels: ArrayLike, size: int, name: str) -> np.ndarray:
    """Ids as integers from 0. Each missing one (masked, NaN, None or empty) gets a number of its own."""
    ids = column(labels, size, name)
    if ids.dtype.kind in "iu" and type(labels) is np.ndarray:
        return np.unique(ids, return_inverse=True)[1]
    if isinstance(labels, list | tuple) and ids.dtype.kind in "US":  # where NumPy has spelt NaN as text
        ids = np.array(labels, dtype=object)
    missing = _missing(ids) | (np.ma.getmaskarray(labels) if np.ma.isMaskedArray(labels) else False)
    try:
        known, found = np.unique(ids[~missing], return_inverse=True)
    except TypeError:  # numbers and text together
        known, found = np.unique(ids[~missing].astype(str), return_inverse=True)
    result = np.empty(size, dtype=np.intp)
    result[~missing], result[missing] = found, len(known) + np.arange(missing.sum())
    return result


def _missing(ids: np.ndarray) -> np.ndarray:
    if ids.dtype.kind == "O":
        import pandas as pd

        return pd.isna(ids) | np.array([isinstance(one, str | bytes) and not one.strip() for one in ids], dtype=bool)
    return np.char.str_len(np.char.strip(ids)) == 0 if ids.dtype.kind in "US" else ids != ids


def split(points: np.ndarray, blocks: ArrayLike | None, settle_ties: bool = False) -> list[np.ndarray]:
    """The indices of each independent block, in order of time.

    With `settle_ties`, points of one time go in order of place and value, so that the caller's order has no effect.
    """
    keys = points[[Y, 1, 0, 2]] if settle_ties else points[2:3]
    if blocks is None:
        return [np.lexsort(keys)]
    labels = column(blocks, points.shape[1], "blocks")
    _refuse_masked(blocks, "blocks")
    if labels.dtype.kind not in "iuUS" and _missing(labels).any():
        raise InputError("`blocks` should give every value a label, such as its year: some are NaN or None.")
    order = np.lexsort((*keys, labels))
    if labels[order[0]] == labels[order[-1]]:
        return [order]
    ordered = labels[order]
    edges = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist(), len(order)]
    return [order[start:stop] for start, stop in pairwise(edges)]
