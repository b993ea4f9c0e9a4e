"""Which level or layers each point of `predict` asks for."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from argomle.errors import InputError
from argomle.field.levels import Layer, Level
from argomle.model.channel import Channel

_EDGES = ("layer_top", "layer_bottom")
_NUMBER = r"(\d+(?:\.\d*)?)"
_LAYER = re.compile(rf"\W*{_NUMBER}\s*(?:[-–_,:/ ]|to)\s*{_NUMBER}\s*(?:dbar)?\W*")


class Output(NamedTuple):
    """One set of columns. `layer` is given if it is only for that one of the variable's overlapping layers."""

    variable: str
    layer: Layer | None = None

    @property
    def ending(self) -> str:
        return "_{:g}_{:g}".format(*self.layer) if self.layer else ""

    @property
    def name(self) -> str:
        return self.variable + self.ending


def overlap(levels: Sequence[Level]) -> bool:
    layers = sorted(level for level in levels if isinstance(level, Layer))
    return any(upper.bottom > lower.top for upper, lower in itertools.pairwise(layers))


def output_of(channel: Channel, levels: Sequence[Level]) -> Output:
    """Given the `levels` of its variable. No point is at two channels of one output."""
    return Output(channel.variable, channel.level if isinstance(channel.level, Layer) and overlap(levels) else None)


def in_layer(layer: Layer, levels: Sequence[Level], pres: np.ndarray, named: np.ndarray | None) -> np.ndarray:
    """The points that name it, (point, 2), or name none and lie in it. Where two layers meet, the deeper holds them."""
    is_continued = any(isinstance(other, Layer) and other.top == layer.bottom for other in levels)
    holds = (layer.top <= pres) & (pres < layer.bottom if is_continued else pres <= layer.bottom)
    if named is None:
        return holds
    return np.where(np.isnan(named[:, 0]), holds, np.isclose(named, layer, rtol=1e-6, atol=0).all(axis=1))


def named_layers(table: pd.DataFrame, layers: Sequence[Layer]) -> np.ndarray | None:
    """(row, 2), NaN where a row names no layer: from `layer_top` and `layer_bottom`, or a column `layer` as "0-700".

    None if the table names none. A column `layer` that holds no such pair is the user's own.
    """
    columns = {str(name).strip().lower(): column for name, column in table.items()}
    if all(name in columns for name in _EDGES):
        cells = pd.Series(
            [f"{top}-{bottom}" for top, bottom in zip(*map(_text, map(columns.get, _EDGES)), strict=True)]
        )
        cells = cells.replace("-", "")
    elif "layer" in columns and any(_LAYER.fullmatch(cell) for cell in _text(columns["layer"]).unique()):
        cells = _text(columns["layer"])
    else:
        return None
    numbers, distinct = pd.factorize(cells)
    edges = np.full((len(distinct), 2), np.nan)
    for number, cell in enumerate(distinct):
        if match := _LAYER.fullmatch(cell):
            edges[number] = float(match[1]), float(match[2])
        if cell and not np.isclose(edges[number], layers, rtol=1e-6, atol=0).all(axis=1).any():
            held = ", ".join(f"{top:g}-{bottom:g}" for top, bottom in layers)
            row = int(np.argmax(numbers == number)) + 1
            raise InputError(f"the layer {cell!r} in data row {row} is not one of the run's. Choose from {held}.")
    return edges[numbers]


def _text(column: pd.Series | None) -> pd.Series:
    assert column is not None
    return column.astype(object).where(column.notna(), "").astype(str).str.strip()
