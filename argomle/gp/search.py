"""Where a fit looks: bounds and starting points, all in proportion to the window's own data."""

import math
from functools import cache, reduce

import numpy as np

from argomle.gp.kernels import Parameter
from argomle.gp.likelihood import Likelihood
from argomle.gp.sample import Y

# Multiples of the kind's scale: lower bound, upper bound, usual start, breakpoint. Then the side on which the
# parameter may run away (see `argomle.gp.bfgs`).
_KINDS = {
    "variance": (1e-4, 1e3, 0.8, 1.0, 0),
    "deviation": (5e-4, 10.0, 0.4, 0.3, 1),
    "distance": (5e-4, 100.0, 0.15, 1.0, -1),
    "duration": (5e-4, 100.0, 0.2, 2.0, -1),
    "freedom": (1.0, 200.0, 4.0, 10.0, -1),
}
# Further starts, as multiples of the usual north, east and time ranges and noise. The rival optima of a small window
# explain the data by a short range along one axis and long ones along the others, or by noise.
_RIVALS = (
    (0.2, 0.03, 15, 0.4),
    (0.03, 10, 0.25, 1.8),
    (10, 10, 0.25, 1.8),
    (0.03, 0.2, 15, 0.4),
    (1, 0.03, 0.25, 0.4),
    (3, 3, 5, 1.8),
    (0.2, 0.2, 15, 0.4),
    (10, 0.03, 5, 1.8),
    (0.03, 10, 15, 0.4),
)


@cache
def _table(free: tuple[Parameter, ...], heavy_tailed: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The logarithms of the parameters' four multiples and of their guesses, and their sides."""
    rows = np.array([_KINDS[parameter.kind] for parameter in free]).reshape(-1, 5)
    sides = rows[:, 4]
    if heavy_tailed:  # the likelihood goes as sigma to the power nu, not as its square
        sides = sides * [parameter.kind != "deviation" for parameter in free]
    return np.log(rows[:, :4]).T, np.log([parameter.guess for parameter in free]), sides


@cache
def _rival_shifts(count: int, moved: tuple[tuple[float, ...], ...], size: int) -> np.ndarray:
    """(count, size): from the usual start. `moved` is not zero for the parameters that a column of _RIVALS moves."""
    shifts = np.log(_RIVALS[:count]).reshape(-1, 4)
    if count > len(_RIVALS):
        extra = np.random.default_rng(0).uniform(-1, 1, (count - len(_RIVALS), 4)) * [3.5, 3.5, 3, 1]
        shifts = np.vstack([shifts, extra])
    of_mean = np.zeros((count, size - len(moved[0])))
    return np.hstack([shifts @ (np.array(moved) != 0), of_mean])


class Search:
    """Bounds and starts for the logarithms of the free parameters. `usable` is false if every value is zero."""

    def __init__(self, likelihood: Likelihood) -> None:
        points, model = likelihood._points, likelihood.model
        square = float(points[Y] @ points[Y]) / points.shape[1]
        self.usable = 0 < square < math.inf
        blocks = [points[:3].take(index, axis=1) for index in likelihood._members]
        spans = reduce(np.maximum, [block.max(axis=1) - block.min(axis=1) for block in blocks]).tolist()
        scales = {
            "variance": square if self.usable else 1.0,
            "deviation": math.sqrt(square) if self.usable else 1.0,
            "distance": max(spans[0], spans[1]) or 1.0,
            "duration": spans[2] or 1.0,
            "freedom": 1.0,
        }
        free = tuple(parameter for parameter in likelihood.parameters if parameter.name in likelihood.free)
        logs, guesses, sides = _table(free, model._heavy_tailed)
        limits = logs + np.log([scales[parameter.kind] for parameter in free])
        self.lower = limits[0]
        self.upper = limits[1]
        self.usual = limits[2] + guesses
        self.transform_breakpoints = np.array([sides, limits[3]])
        self._loading = model._to_slots[0]

    def rivals(self, count: int) -> list[np.ndarray]:
        """Starts other than the usual one: the likely rivals first, then seeded random ones."""
        loading = self._loading.tolist()
        moved = tuple(tuple(loading[slot]) for slot in (1, 2, 3, -2))  # the first term's ranges, and the white noise
        return list(self.usual + _rival_shifts(count, moved, len(self.usual)))
