"""Where a place or a level lies on a field's axes."""

import re
from typing import Any, NamedTuple

import numpy as np

from argomle.argo.levels import pressure_at_depth
from argomle.field.levels import Layer, Level
from argomle.gridded.file import DECIBARS, METRES, GriddedFile, text

_MIDDLE_LATITUDE = np.array(35.0)  # depth becomes pressure within 0.4% at any other
_MIXED_DBAR = 10.0  # a file's top level stands for the water above it, if it is no deeper than this

Weights = list[tuple[int, float]]
ONLY_LEVEL: Weights = [(0, 1.0)]


class LevelNotHeld(ValueError):
    """Its arguments are the problem and the mend."""


class Vertical(NamedTuple):
    """A field's levels in dbar, in the file's order, and their bounds as the file has them."""

    pres: list[float]
    edges: list[list[float]] | None

    @classmethod
    def read(cls, file: GriddedFile, dimension: str) -> "Vertical":
        pres = np.abs(file.axis(dimension))
        variable: Any = file.coordinate(dimension)
        units = text(variable, "units") or ("m" if "depth" in variable.name.lower() else "dbar")
        if re.fullmatch(METRES, units):
            pres = pressure_at_depth(pres, _MIDDLE_LATITUDE)
        elif not re.fullmatch(DECIBARS, units):
            file.refuse(f"has levels in {units!r}", "Give them in dbar or m")
        edges = file.bounds(variable)
        return cls(pres.tolist(), None if edges is None else np.sort(np.abs(edges)).tolist())

    def weights(self, level: Level, name: str, average: bool = True) -> Weights:
        """The levels of the field `name` that make up `level`. Raises `LevelNotHeld`.

        A layer is the file's own layer with those bounds or else, if `average`, the mean of the levels over it.
        """
        if level is None:
            raise LevelNotHeld("has several levels, and the data have no pressure", "Give a file with the one level")
        pres = np.array(self.pres)
        if isinstance(level, Layer):
            if self.edges is not None and (same := np.isclose(self.edges, level).all(axis=1)).any():
                return [(int(same.argmax()), 1.0)]
            asked, key = f"{level.top:g} to {level.bottom:g}", "input.layers"
            if not average:
                raise LevelNotHeld(
                    f"has {name} on levels, and no layer with bounds of {asked} dbar",
                    "Give a field of the whole layer, without a vertical axis",
                )
            top, bottom = max(level.top, min(pres.min(), _MIXED_DBAR)), level.bottom
            knots = np.unique(np.clip(np.r_[level, pres], *level))
            shares = np.convolve(np.diff(knots), [0.5, 0.5]) / (level.bottom - level.top)  # the trapezoid rule
        else:
            asked, key, top, bottom = f"{level:g}", "input.levels", level, level
            knots, shares = np.array([level]), np.ones(1)
        if top < 0.98 * pres.min() - 1e-3 or bottom > pres.max() + 1e-3:
            raise LevelNotHeld(f"spans {pres.min():g} to {pres.max():g} dbar, not {asked}", f"Change {key}")
        order = np.argsort(pres)
        weights = [shares @ np.interp(knots, pres[order], order == index) for index in range(len(pres))]
        return [(index, float(weight)) for index, weight in enumerate(weights) if weight > 1e-6]


def nearest_node(axis: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of the nearest node of a rising axis, and whether x is within half a spacing of the axis."""
    inside = (x >= 1.5 * axis[0] - 0.5 * axis[1] - 1e-4) & (x <= 1.5 * axis[-1] - 0.5 * axis[-2] + 1e-4)
    return np.searchsorted((axis[1:] + axis[:-1]) / 2, x), inside


def on_axis(axis: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Longitudes in the convention of a field's `lon`."""
    middle = (axis[0] + axis[-1]) / 2
    return (lon - middle + 180) % 360 + middle - 180


def covers(lat_axis: np.ndarray, lon_axis: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Whether each place is on a field's grid."""
    return nearest_node(lat_axis, lat)[1] & nearest_node(lon_axis, on_axis(lon_axis, lon))[1]


def extent(lat: np.ndarray, lon: np.ndarray) -> str:
    """Words for the range of some latitudes and longitudes."""
    west, east = np.min(lon), np.max(lon)
    turn = 360 * (west >= 180)
    return f"lat {np.min(lat):.5g} to {np.max(lat):.5g}, lon {west - turn:.5g} to {east - turn:.5g}"
