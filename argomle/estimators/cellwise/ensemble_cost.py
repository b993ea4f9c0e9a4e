"""What the stages after the fit will cost, from a trial on a few cells."""

import dataclasses
import math
import time
from collections.abc import Callable

import numpy as np

from argomle.field.grid import Tile
from argomle.field.sphere import KM_PER_DEGREE
from argomle.mapping.cellwise.conditioned import CellwiseConditioned
from argomle.mapping.cellwise.ensemble import TileEnsemble
from argomle.mapping.cellwise.ensemble_ocean import SimulatedOcean, SmoothParameters
from argomle.mapping.conditioned import Covariates
from argomle.mapping.integrals import cell_areas
from argomle.stages.ensemble import usual_side

_TRIAL_MEMBERS = 100
_TREND_SECONDS = 3e-3  # for the fit of one cell's series


def _seconds(action: Callable[[], object]) -> float:
    started = time.thread_time()
    action()
    return time.thread_time() - started


def seconds_per_cell(
    conditioned: CellwiseConditioned, tile: Tile, days: np.ndarray, covariates: Covariates
) -> dict[str, float]:
    """By the stage's name, for maps at `days`, from a tile of a few cells.

    Empty if no cell was fitted. `trends` and `integrate` share one ensemble unless there are `regions` or it is kept.
    """
    config = conditioned.model.settings
    grid = conditioned.model.grid
    neighbourhood = conditioned.neighbourhood
    cells = list(conditioned.model.cells())
    if not cells:
        return {}
    count = min(config.ensemble.members, _TRIAL_MEMBERS)
    few = config.model_copy(update={"ensemble": config.ensemble.model_copy(update={"members": count})})
    logs = np.log([cells[0].parameters[parameter.name] for parameter in neighbourhood.model.parameters])
    smooth = SmoothParameters(few, grid, logs[:, None, None])
    ensemble = TileEnsemble(neighbourhood, smooth, cells, days)
    ocean = SimulatedOcean(smooth, range(count))
    window = ensemble.windows[0]
    mapping = _seconds(lambda: conditioned.krige(tile, days, covariates)) / len(cells)
    ocean.measured(neighbourhood.sample.take(window.rows[:1]))  # imports, which a real run pays once
    drawing = _seconds(lambda: ocean.measured(neighbourhood.sample.take(ensemble.used)))
    with_ocean = dataclasses.replace(conditioned, smooth=smooth)
    whole = _seconds(lambda: list(with_ocean.draw_errors(tile, days, np.ones(tile.shape, bool), covariates)))

    # The trial has drawn its whole window for a few cells. A real tile shares that work, but has a margin round it.
    side = grid.blocks(usual_side(config, grid, len(days), config.ensemble.keep))[0].height
    per_cell = len(window.rows) * cell_areas(grid)[tile.row, 0] / (math.pi * 1e6 * window.radius_km**2)
    margins = [window.radius_km]
    if neighbourhood.treatment.keeps_local_mean:
        margins.append(2 * config.window.radius_km)
    drawn = per_cell * sum((1 + 2 * km / (side * grid.step * KM_PER_DEGREE)) ** 2 for km in margins)
    seconds = max((whole - drawing) / len(cells), mapping) + drawn * drawing / ensemble.used.sum()
    seconds *= config.ensemble.members / count
    return {"map": mapping, "integrate": seconds, "trends": seconds + _TREND_SECONDS}
