"""The correlation between the errors of channels that were fitted apart. One matrix serves the whole grid.

At a lattice of cells each float is predicted without itself, in every channel. A profile's errors are then compared.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from argomle.estimators.cellwise.fitting.lattice import choose_nodes
from argomle.estimators.cellwise.level import VariableLevel
from argomle.estimators.cellwise.parameters import read_model, read_sources
from argomle.field.grid import Tile
from argomle.field.sphere import unit_vectors
from argomle.mapping.cellwise.large_scales import standardised_errors
from argomle.mapping.cellwise.neighbourhood import window_of
from argomle.model.cells import NONE
from argomle.runner.checkpoints import Result, Store
from argomle.runner.recipes import digest
from argomle.runner.session import Session
from argomle.runner.tasks import Task
from argomle.seawater.least_change import positive_definite
from argomle.stages.groups import derived_from

_MATRIX = "matrix"
_MOST_NODES = 100
_MOST_PROFILES = 100_000
_FEWEST_PAIRS = 10  # two channels that share fewer profiles are taken to be independent
_SECONDS_EACH = 0.05


@dataclass(frozen=True)
class ChannelCorrelation:
    levels: tuple[VariableLevel, ...]

    @cached_property
    def key(self) -> str:
        return digest([level.fit.key for level in self.levels])

    @cached_property
    def store(self) -> Store:
        first = self.levels[0]
        return first.workspace.store(*derived_from(first.fit, first.work, "correlation", {"channels": self.key}))

    def ensure(self, session: Session) -> None:
        """Once the levels' parameters have been gathered."""
        if self.store.has(_MATRIX):
            return
        nodes = self._nodes()
        cost = _SECONDS_EACH * len(nodes)
        tasks = [Task(self.store, f"errors-{level.name}", _left_out, (level, nodes), cost) for level in self.levels]
        session.run("comparing the channels' errors", "levels", tasks, uses_engine=True)
        session.run("correlating the channels", "", [Task(self.store, _MATRIX, _join, (self.store, tasks))])
        self.store.remove_parts("errors-*")

    def read(self) -> np.ndarray:
        """(channel, channel)."""
        return self.store.read(_MATRIX).arrays[_MATRIX]

    def _nodes(self) -> np.ndarray:
        """The numbers of some cells that are spread over the water where most channels are mapped."""
        grid = self.levels[0].grid
        channels_mapped = sum((read_sources(level) != NONE).astype(int) for level in self.levels)
        cells = np.flatnonzero(2 * channels_mapped > np.max(channels_mapped))
        if not len(cells):
            return cells
        lat, lon = (axis.ravel()[cells] for axis in grid.centres())
        nodes = cells[choose_nodes(lat, lon, window_of(self.levels[0].config).reach_km)[0]]
        return nodes[np.unique(np.linspace(0, len(nodes) - 1, _MOST_NODES).round().astype(int))]


def _left_out(level: VariableLevel, nodes: np.ndarray) -> Result:
    """Each observation in a node's window is predicted by the nearest node."""
    model = read_model(level, with_mean=False)
    lat, lon = (axis.ravel()[nodes] for axis in level.grid.centres())
    tree = KDTree(unit_vectors(lat, lon))
    rows = [np.empty(0, int)]
    errors = [np.empty(0)]
    for number, node in enumerate(nodes.tolist()):
        tile = Tile(node // level.grid.n_lon, node % level.grid.n_lon, 1, 1)
        for cell in model.cells(tile):
            neighbourhood = level.neighbourhood(tile)
            neighbourhood.interrupt()
            _, nearest = tree.query(neighbourhood.places.vectors)
            scored, standardised = standardised_errors(neighbourhood, cell, nearest == number)
            rows.append(neighbourhood.sample.profile[scored])
            errors.append(standardised)
    profile = level.anomalies().profile[np.concatenate(rows)]
    return Result({"profile": (("row",), profile.astype(np.int32)), "error": (("row",), np.concatenate(errors))})


def _join(store: Store, tasks: Sequence[Task]) -> Result:
    channels = [store.read(task.names[0]).arrays for task in tasks]
    profiles = np.unique(np.concatenate([arrays.get("profile", []) for arrays in channels]))
    profiles = profiles[:: len(profiles) // _MOST_PROFILES + 1]
    errors = np.full((len(profiles), len(channels)), np.nan)
    for column, arrays in zip(errors.T, channels, strict=True):
        _, chosen, rows = np.intersect1d(profiles, arrays.get("profile", []), return_indices=True)
        column[chosen] = arrays.get("error", np.empty(0))[rows]
    return Result({_MATRIX: (("channel", "other"), correlation_with_gaps(errors))})


def correlation_with_gaps(errors: np.ndarray) -> np.ndarray:
    """Of the columns, about 0. Each pair takes the rows that both have; the result is made positive definite."""
    known = np.isfinite(errors).astype(float)
    errors = np.nan_to_num(errors)
    squares = np.square(errors).T @ known
    with np.errstate(all="ignore"):
        pairwise = errors.T @ errors / np.sqrt(squares * squares.T)
    matrix = positive_definite(np.where(known.T @ known >= _FEWEST_PAIRS, pairwise, 0.0))
    scale = np.sqrt(np.diag(matrix))
    return matrix / np.outer(scale, scale)
