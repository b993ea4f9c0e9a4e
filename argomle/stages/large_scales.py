"""Measuring the error that whole basins share, at a few hundred cells of each level."""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from argomle.field.grid import Tile
from argomle.field.sphere import unit_vectors
from argomle.mapping.large_scales import WIDTHS, MonthlyErrors, can_be_measured, monthly_errors, shared_error
from argomle.mapping.lattice import choose_nodes
from argomle.mapping.neighbourhood import Neighbourhood, window_of
from argomle.mapping.parameters import Learnt
from argomle.runner.checkpoints import Result, Store
from argomle.runner.merging import join_rows
from argomle.runner.session import Session
from argomle.runner.tasks import Task
from argomle.stages.base import read_parameters, usable_cells
from argomle.stages.levels import VariableLevel

_SHARES = "shares"
_TILE_DEGREES, _SECONDS_EACH = 40, 0.05


def _store(level: VariableLevel) -> Store:
    return level.derived("large-scales")


def ensure_large_scales(session: Session, levels: list[VariableLevel]) -> None:
    parts = {level.name: _tasks(level) for level in levels if not _store(level).has(_SHARES)}
    tasks = [task for own in parts.values() for task in own.values()]
    session.run("measuring the errors that basins share", "tiles", tasks, uses_engine=True)
    joins = [Task(_store(own), _SHARES, _join, (own, list(parts[own.name]))) for own in levels if own.name in parts]
    session.run("finishing the errors that basins share", "", joins)
    for level in levels:
        _store(level).remove_parts("[0-9]*")


def _join(level: VariableLevel, tiles: list[Tile]) -> Result:
    radius, rows = window_of(level.config).reach_km, join_rows(_store(level), tiles).get("errors")
    shares = np.zeros(len(WIDTHS)) if rows is None else shared_error(MonthlyErrors(*rows), radius)
    return Result({_SHARES: (("width",), shares)})


def read_large_scales(level: VariableLevel) -> np.ndarray:
    """What `shared_error` has found."""
    return _store(level).read(_SHARES).arrays[_SHARES]


def _tasks(level: VariableLevel) -> dict[Tile, Task]:
    learnt, grid, radius = read_parameters(level)[0], level.grid, window_of(level.config).reach_km
    assert learnt.values is not None
    usable, values = np.flatnonzero(np.isfinite(learnt.values[0])), np.full(learnt.values.shape, np.nan)
    lat, lon = (axis.ravel()[usable] for axis in grid.centres())
    chosen = choose_nodes(lat, lon, radius)[0] if len(usable) else usable
    if not can_be_measured(lat[chosen], lon[chosen], radius):
        return {}
    (rows, columns), nodes = divmod(usable[chosen], grid.n_lon), (usable[chosen], unit_vectors(lat, lon)[chosen])
    values[:, rows, columns] = learnt.values[:, rows, columns]
    return {
        tile: Task(
            _store(level),
            tile.name,
            _measure,
            (level, tile, learnt._replace(values=values).of(tile), *nodes),
            count * _SECONDS_EACH,
            partial(level.neighbourhood, tile),
        )
        for tile in grid.blocks(int(np.clip(_TILE_DEGREES // grid.step, 1, 40)))
        if (count := int(np.isfinite(values[0][tile.cells]).sum()))
    }


def _measure(
    around: Neighbourhood, level: VariableLevel, tile: Tile, learnt: Learnt, numbers: np.ndarray, vectors: np.ndarray
) -> Result:
    """Each observation is predicted by the nearest of the chosen cells, whose `numbers` and `vectors` are given."""
    owners, rows = numbers[KDTree(vectors).query(around.places.vectors)[1]], []
    for cell in usable_cells(level, tile, learnt):
        around.interrupt()
        rows.append(monthly_errors(around, cell, owners == cell.number))
    return Result({"errors": (("column", "row"), np.hstack(rows).astype(float))})
