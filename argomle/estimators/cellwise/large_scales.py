"""Measuring the error that whole basins share, at a few hundred cells of each level."""

import dataclasses
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from argomle.estimators.cellwise.fitting.lattice import choose_nodes
from argomle.estimators.cellwise.level import VariableLevel
from argomle.estimators.cellwise.parameters import read_model
from argomle.field.grid import Tile
from argomle.field.sphere import unit_vectors
from argomle.mapping.cellwise.large_scales import WIDTHS, MonthlyErrors, can_be_measured, monthly_errors, shared_error
from argomle.mapping.cellwise.neighbourhood import Neighbourhood, window_of
from argomle.model.cellwise import CellwiseModel
from argomle.runner.checkpoints import Result, Store
from argomle.runner.merging import join_rows
from argomle.runner.session import Session
from argomle.runner.tasks import Task

_SHARES = "shares"
_TILE_DEGREES = 40
_SECONDS_EACH = 0.05


def _store(level: VariableLevel) -> Store:
    return level.derived("large-scales")


def ensure_large_scales(session: Session, levels: list[VariableLevel]) -> None:
    parts = {level.name: _tasks(level) for level in levels if not _store(level).has(_SHARES)}
    tasks = [task for of_level in parts.values() for task in of_level.values()]
    session.run("measuring the errors that basins share", "tiles", tasks, uses_engine=True)
    joins = [
        Task(_store(level), _SHARES, _join, (level, list(parts[level.name]))) for level in levels if level.name in parts
    ]
    session.run("finishing the errors that basins share", "", joins)
    for level in levels:
        _store(level).remove_parts("[0-9]*")


def _join(level: VariableLevel, tiles: list[Tile]) -> Result:
    radius = window_of(level.config).reach_km
    rows = join_rows(_store(level).read, tiles).get("errors")
    shares = np.zeros(len(WIDTHS)) if rows is None else shared_error(MonthlyErrors(*rows), radius)
    return Result({_SHARES: (("width",), shares)})


def read_large_scales(level: VariableLevel) -> np.ndarray:
    """What `shared_error` has found."""
    return _store(level).read(_SHARES).arrays[_SHARES]


def _tasks(level: VariableLevel) -> dict[Tile, Task]:
    model = read_model(level, with_mean=False)
    grid = level.grid
    radius = window_of(level.config).reach_km
    mapped = np.flatnonzero(np.isfinite(model.parameters[0]))
    lat, lon = (axis.ravel()[mapped] for axis in grid.centres())
    chosen = choose_nodes(lat, lon, radius)[0] if len(mapped) else mapped
    if not can_be_measured(lat[chosen], lon[chosen], radius):
        return {}
    is_node = np.zeros(grid.shape, bool)
    is_node.flat[mapped[chosen]] = True
    at_nodes = dataclasses.replace(model, parameters=np.where(is_node, model.parameters, np.nan))
    vectors = unit_vectors(lat, lon)[chosen]
    tasks = {}
    for tile in grid.blocks(int(np.clip(_TILE_DEGREES // grid.step, 1, 40))):
        if count := int(is_node[tile.cells].sum()):
            arguments = at_nodes.of(tile), mapped[chosen], vectors
            load = partial(level.neighbourhood, tile)
            tasks[tile] = Task(_store(level), tile.name, _measure, arguments, count * _SECONDS_EACH, load)
    return tasks


def _measure(neighbourhood: Neighbourhood, model: CellwiseModel, numbers: np.ndarray, vectors: np.ndarray) -> Result:
    """Each observation is predicted by the nearest of the chosen cells, whose `numbers` and `vectors` are given."""
    _, nearest = KDTree(vectors).query(neighbourhood.places.vectors)
    owners = numbers[nearest]
    rows = []
    for cell in model.cells():
        neighbourhood.interrupt()
        rows.append(monthly_errors(neighbourhood, cell, owners == cell.number))
    return Result({"errors": (("column", "row"), np.hstack(rows).astype(float))})
