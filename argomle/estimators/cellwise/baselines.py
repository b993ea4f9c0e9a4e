"""The two baselines of `validate`, for a group that does not score them itself: they predict classic anomalies."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from argomle.estimators.cellwise.fitting.counts import cut
from argomle.estimators.cellwise.level import VariableLevel
from argomle.estimators.cellwise.mean import ensure_means
from argomle.estimators.cellwise.parameters import ensure_owners, read_owners
from argomle.field.grid import Tile
from argomle.mapping.cellwise.neighbourhood import Neighbourhood
from argomle.mapping.cellwise.validate import Trial, as_scores
from argomle.runner.checkpoints import Result
from argomle.runner.merging import join_rows
from argomle.runner.session import Session
from argomle.runner.tasks import Task
from argomle.stages.levels import ChannelInputs
from argomle.stages.scores import StoredScores, score_arrays

if TYPE_CHECKING:
    from argomle.stages.observations import IngestedObservations


def prepare_baselines(session: Session, observations: "IngestedObservations", inputs: Sequence[ChannelInputs]) -> None:
    levels = [VariableLevel.for_baselines_of(channel) for channel in inputs]
    ensure_means(session, observations, levels)
    ensure_owners(session, levels)


def _tiles(level: VariableLevel) -> dict[Tile, float]:
    return cut(level.grid, np.where(level.baseline_cells(), level.counts().cost / 10, 0))


def baseline_tasks(inputs: ChannelInputs, schemes: Sequence[str]) -> list[Task]:
    level = VariableLevel.for_baselines_of(inputs)
    store = level.derived("validate")
    return [
        Task(store, tile.name, baseline_tile, (level, tile, schemes), cost / 10, partial(_load, level, tile))
        for tile, cost in _tiles(level).items()
    ]


def _load(level: VariableLevel, tile: Tile) -> tuple[Neighbourhood, np.ndarray]:
    neighbourhood = level.neighbourhood(tile)
    return neighbourhood, read_owners(level, neighbourhood)


def baseline_tile(
    loaded: tuple[Neighbourhood, np.ndarray], level: VariableLevel, tile: Tile, schemes: Sequence[str]
) -> Result:
    neighbourhood, owners = loaded
    grid = level.grid
    lat, lon = grid.centres(tile)
    rows = []
    references = []
    means = []
    for row, column in tile.walk():
        scored = owners == (tile.row + row) * grid.n_lon + tile.column + column
        if scored.any():
            neighbourhood.interrupt()
            trial = Trial(neighbourhood, lat[row, column], lon[row, column], scored, schemes)
            reference, mean = trial.baselines()
            rows.append(neighbourhood.sample.profile[trial.scored])
            references.append(reference)
            means.append(mean)
    return Result(score_arrays([as_scores(rows, parts, len(schemes)) for parts in (references, means)], 0, level))


def read_baselines(inputs: ChannelInputs) -> StoredScores | None:
    level = VariableLevel.for_baselines_of(inputs)
    joined = join_rows(level.derived("validate").read, _tiles(level))
    if not joined:
        return None
    return StoredScores(level.anomalies().profile[joined["row"]], joined["scores"], np.argsort(joined["row"]))
