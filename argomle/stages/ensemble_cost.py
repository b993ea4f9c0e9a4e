"""What the stages after the fit will cost, from a trial on a few cells."""

import math
import time
from collections.abc import Callable

import numpy as np

from argomle.field.grid import Tile
from argomle.field.sphere import KM_PER_DEGREE
from argomle.mapping.ensemble import TileEnsemble
from argomle.mapping.ensemble_ocean import SimulatedOcean, SmoothParameters
from argomle.mapping.integrals import cell_areas
from argomle.mapping.neighbourhood import Neighbourhood
from argomle.mapping.parameters import Learnt
from argomle.mapping.terms import all_parameters
from argomle.products.observations import stored_name
from argomle.runner.checkpoints import Result
from argomle.stages.base import usable_cells
from argomle.stages.ensemble import ensemble_tiles
from argomle.stages.levels import VariableLevel
from argomle.stages.maps import covariates_of_tile, map_tile

_TRIAL_MEMBERS = 100
_TREND_SECONDS = 3e-3  # for the fit of one cell's series


def _seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def seconds_per_cell(
    around: Neighbourhood, level: VariableLevel, tile: Tile, fitted: Result, days: np.ndarray
) -> dict[str, float]:
    """By the stage's name, for maps at `days`. `fitted` is what `fit_tile` made of a tile of a few cells.

    Empty if no cell was fitted. `trends` and `integrate` share one ensemble unless there are `regions` or it is kept.
    """
    config, names = level.config, [parameter.name for parameter in all_parameters(level.config)]
    learnt = Learnt(values=np.array([fitted.variables[f"{stored_name(level.variable)}_{name}"][1] for name in names]))
    if not (cells := list(usable_cells(level, tile, learnt))):
        return {}
    count = min(config.ensemble.members, _TRIAL_MEMBERS)
    few = config.model_copy(update={"ensemble": config.ensemble.model_copy(update={"members": count})})
    logs = np.log([cells[0].parameters[parameter.name] for parameter in around.model.parameters])
    smooth = SmoothParameters(few, level.grid, logs[:, None, None])
    ensemble, ocean = TileEnsemble(around, smooth, cells, days), SimulatedOcean(smooth, range(count))
    mapping = _seconds(lambda: map_tile(around, level, tile, learnt, days)) / len(cells)
    ocean.measured(around.sample.take(ensemble.windows[0].rows[:1]))  # imports, which a real run pays once
    drawing = _seconds(lambda: ocean.measured(around.sample.take(ensemble.used)))
    whole = _seconds(lambda: list(ensemble.errors(covariates_of_tile(level, tile, days))))

    # The trial has drawn its whole window for a few cells. A real tile shares that work, but has a margin round it.
    window, side = ensemble.windows[0], ensemble_tiles(config, level.grid, len(days), config.ensemble.keep)[0].height
    per_cell = len(window.rows) * cell_areas(level.grid)[tile.row, 0] / (math.pi * 1e6 * window.radius_km**2)
    margins = [window.radius_km] + [2 * config.window.radius_km] * (
        config.mean.method == "local" and not config.mean.joint
    )
    drawn = per_cell * sum((1 + 2 * km / (side * level.grid.step * KM_PER_DEGREE)) ** 2 for km in margins)
    seconds = max((whole - drawing) / len(cells), mapping) + drawn * drawing / ensemble.used.sum()
    seconds *= config.ensemble.members / count
    return {"map": mapping, "integrate": seconds, "trends": seconds + _TREND_SECONDS}
