"""The observations of one window, checked and laid out as the engine takes them."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from argomle.errors import InputError
from argomle.gp.engine import FLOAT, NOISE, Y
from argomle.gp.model import Model

_JITTER = 1e-10  # of the data's mean square: keeps K regular where a model has no white noise


def as_points(
    model: Model, coordinates: ArrayLike, values: ArrayLike, floats: ArrayLike | None, errors: ArrayLike | None
) -> np.ndarray:
    """Rows of north, east, days, float, value and noise weight."""
    where, y = np.asarray(coordinates, dtype=float), np.asarray(values, dtype=float)
    if y.ndim != 1 or where.shape != (len(y), 3) or not len(y):
        raise InputError(f"expected n > 0 values and (n, 3) of north, east, days; got {y.shape} and {where.shape}.")
    points = np.zeros((6, len(y)))
    points[:3], points[Y] = where.T, y
    if floats is not None:
        points[FLOAT] = np.unique(column(floats, len(y), "floats"), return_inverse=True)[1]
    elif model._noise.terms:
        raise InputError(f"noise {model.noise!r} follows each float, so it needs `floats`, an id for each value.")
    if model._noise.known:
        if errors is None:
            raise InputError("noise 'known' needs `errors`: one standard deviation, or one for each value.")
        points[NOISE] = np.square(errors if np.ndim(errors) == 0 else column(errors, len(y), "errors"))
    points[NOISE] = 1.0 if model._noise.white else np.maximum(points[NOISE], _JITTER * (y @ y) / len(y))
    if not np.isfinite(points).all():
        raise InputError("coordinates, values and errors should be finite: drop the rows that hold NaN or infinity.")
    return points


def column(values: ArrayLike, size: int, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.shape != (size,):
        raise InputError(f"`{name}` should have one entry for each of the {size} values, not shape {array.shape}.")
    return array


def split(points: np.ndarray, blocks: ArrayLike | None) -> list[np.ndarray]:
    """The indices of each independent block, in order of time."""
    if blocks is None:
        return [np.argsort(points[2], kind="stable")]
    labels = column(blocks, points.shape[1], "blocks")
    order = np.lexsort((points[2], labels))
    ordered = labels[order]
    edges = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist(), len(order)]
    return [order[start:stop] for start, stop in pairwise(edges)]


def pack(points: np.ndarray, members: Sequence[np.ndarray], signs: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The engine's `points` and `blocks`."""
    table, start = [], 0
    for index, sign in zip(members, signs, strict=True):
        table.append((start, len(index), len(index), sign))
        start += -(-len(index) // 8) * 8
    source = np.zeros(start, dtype=np.intp)  # padding repeats the first point
    for row, index in zip(table, members, strict=True):
        source[row[0] : row[0] + len(index)] = index
    return points.take(source, axis=1), np.array(table, dtype=np.int64)
