"""Timing each stage at a few places, for `argomle plan`."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from argomle.estimators.base import Measured, Trials
from argomle.estimators.pooled.estimator import region_outline
from argomle.estimators.pooled.group import PooledGroup
from argomle.estimators.pooled.survey import Survey, node_seconds
from argomle.field.calendar import year_block
from argomle.field.grid import Grid
from argomle.field.sphere import KM_PER_DEGREE
from argomle.mapping.conditioned import LEAVE_FLOAT_OUT, LEAVE_ONE_OUT
from argomle.mapping.pooled import PooledConditioned
from argomle.pooled.blending import Fit
from argomle.pooled.lattice import REGIONS
from argomle.pooled.nodes import fit_nodes
from argomle.pooled.regions import fit_region
from argomle.runner.compiling import compile_now

if TYPE_CHECKING:
    from argomle.stages.observations import IngestedObservations

_PLACES = 3
_COPIES = 25  # of a window's values, or of a block's matrix, that a process holds at once
_WRITING_SECONDS = 1.5e-7  # for a value in maps.nc, with its anomaly and error, on a typical core
T = TypeVar("T")


def _timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    started = time.process_time()
    return function(*arguments), time.process_time() - started


def _about_node(group: PooledGroup, lat: float, lon: float) -> Grid:
    """A grid of about as many cells as a node has a say in. On a coarse grid it has one, at the node."""
    degrees = group.lattice.north_km / KM_PER_DEGREE
    step = min(group.grid.step, degrees)
    rows = max(round(2 * degrees / group.grid.step), 1)
    columns = max(round(2 * degrees / group.grid.step / max(np.cos(np.radians(lat)), 0.2)), 1)
    return Grid(
        float(np.clip(lat - rows * step / 2, -90, 90 - rows * step)), lon - columns * step / 2, step, rows, columns
    )


def _at_node(
    observations: "IngestedObservations", group: PooledGroup, fit: Fit, point: int, days: np.ndarray, members: bool
) -> dict[str, float]:
    """The seconds of each stage at one node, and the profiles in its fullest year."""
    lat, lon = group.lattice.position(np.array([point]))
    observed = group.observed_near(lat, lon, fit.settings.widest_km, observations.path)
    surroundings = observed.surroundings(fit.settings)
    nodes, fitting = _timed(lambda: list(fit_nodes(surroundings, fit.regions, point)))
    grid = _about_node(group, lat[0], lon[0])
    mapped = np.ones((*grid.shape, len(group.channels)), bool)
    fits = [fit._replace(nodes=nodes)]
    conditioned = PooledConditioned(
        group.channels, grid, grid.whole, mapped, fits, observed, True, group.config.ensemble
    )
    years = year_block(surroundings.table.days[surroundings.window(lat[0], lon[0]).rows])
    seconds = {"fit": fitting, "largest": np.unique(years, return_counts=True)[1].max(initial=0)}
    _, seconds["map"] = _timed(conditioned.map, grid.whole, days, group.covariates_at)
    _, seconds["validate"] = _timed(conditioned.scores, (LEAVE_ONE_OUT, LEAVE_FLOAT_OUT))
    if members:
        drawn = conditioned.draw_errors(grid.whole, days, mapped[..., 0], group.covariates_at)
        _, seconds["members"] = _timed(sum, (1 for _ in drawn))
    return seconds


def measure(observations: "IngestedObservations", group: PooledGroup, land: np.ndarray, days: np.ndarray) -> Trials:
    config = group.config
    settings = group.variants[-1]
    survey = Survey.of(settings, group.grid, ~land, *observations.positions())
    count = len(group.channels)
    if not len(survey.points):
        return Trials([Measured(survey.n_obs, 0, [], {})], count, 0)
    compile_now(config)
    # Equal shares of the cost, cheapest nodes first: each trial then speaks for as much of the run as any other.
    order = np.argsort(survey.n_obs, kind="stable")
    costs = node_seconds(settings, survey.n_obs)
    spent = np.cumsum(costs[order])
    chosen = order[np.searchsorted(spent, (np.arange(_PLACES) + 0.5) / _PLACES * spent[-1])]
    corners, weights = REGIONS.corners(*group.lattice.position(survey.points[chosen[[_PLACES // 2]]]))
    region = int(corners[0, weights.argmax()])
    observed = group.observed_near(*region_outline(region), settings.widest_km, observations.path)
    regions, of_region = _timed(fit_region, observed.surroundings(settings), region)
    fit = Fit(settings, regions, [])
    trials = [
        _at_node(observations, group, fit, int(survey.points[one]), days, members=number == _PLACES // 2)
        for number, one in enumerate(chosen)
    ]

    def pace(name: str) -> float:
        """Seconds for a unit of cost."""
        return float(
            np.mean([trial[name] / costs[one] for trial, one in zip(trials, chosen, strict=True) if name in trial])
        )

    blocks = group.grid.blocks(group.tile_side)
    in_tiles = sum(costs[np.isin(survey.points, group.points_of(tile))].sum() for tile in blocks)
    variants = len(group.variants)
    tiles = [
        variants * pace("fit") * node_seconds(settings, part.n_obs).sum() for part in survey.patches(settings).values()
    ]
    seconds = {"prior": 0.0 if config.fitted else variants * of_region * len(survey.regions(settings))}
    seconds["map"] = pace("map") * (spent[-1] + in_tiles) / 2 + _WRITING_SECONDS * land.size * len(days) * count
    seconds["validate"] = variants * pace("validate") * in_tiles
    refits = (config.validation.folds or 0) + bool(config.validation.holdout)
    seconds["floats"] = 3 * seconds["validate"] + 4 * sum(tiles)  # three rounds, of which two fit the nodes again
    seconds["validate"] += refits * (seconds["prior"] + sum(tiles) + seconds["validate"] / 2)
    # The trial draws the ocean for one node, and a tile does that once for all of its own.
    seconds |= dict.fromkeys(("trends", "integrate", "derive"), pace("members") * in_tiles / 3)
    largest = int(max(trial["largest"] for trial in trials))
    memory = 8 * _COPIES * max(survey.n_obs.max() * count, 800**2) + 64 * group.tile_side**2 * len(days) * count
    return Trials([Measured(survey.n_obs, largest, tiles, seconds)], count, memory)
