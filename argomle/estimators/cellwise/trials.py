"""Timing each stage on a few cells of one level, for `argomle plan`."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from argomle.cluster import stop
from argomle.estimators.base import Measured
from argomle.estimators.cellwise.baselines import baseline_tile
from argomle.estimators.cellwise.ensemble_cost import seconds_per_cell
from argomle.estimators.cellwise.fit import fit_tile
from argomle.estimators.cellwise.fitting.counts import WindowCounts, count_windows
from argomle.estimators.cellwise.fitting.lattice import choose_nodes
from argomle.estimators.cellwise.fitting.learning import errors_of_unseen_floats, examine
from argomle.estimators.cellwise.fitting.prior import Evidence, first_guess, learn
from argomle.estimators.cellwise.group import CellwiseGroup
from argomle.estimators.cellwise.level import VariableLevel
from argomle.estimators.cellwise.prior import Nodes
from argomle.field.grid import Tile
from argomle.field.windows import near
from argomle.mapping.cellwise.conditioned import CellwiseConditioned
from argomle.mapping.cellwise.mean import mean_halo_km, mean_spacing
from argomle.mapping.cellwise.neighbourhood import Neighbourhood, window_of
from argomle.mapping.cellwise.treatment import treatment_of
from argomle.mapping.conditioned import LEAVE_FLOAT_OUT, LEAVE_ONE_OUT
from argomle.mapping.sample import Sample
from argomle.model.cells import OWN, nearest_cells
from argomle.model.cellwise import CellwiseModel, Learnt
from argomle.model.prior import RelativePrior
from argomle.model.terms import all_parameters
from argomle.products.observations import stored_name
from argomle.runner.compiling import compile_now

_SECONDS_EACH = 0.25  # that a trial's fits should take
_ROUNDS = 2  # of the prior
_SHARED_ERRORS = 0.7  # of the time of `validate`
T = TypeVar("T")


def _timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    started = time.thread_time()
    return function(*arguments), time.thread_time() - started


def _anomalies(level: VariableLevel, sample: Sample, lat: np.ndarray, lon: np.ndarray) -> tuple[Neighbourhood, float]:
    """Those about some places, and the seconds that the mean takes at one node of its lattice."""
    sample = sample.take(near(sample.lat, sample.lon, lat, lon, level.reach_km + mean_halo_km(level.config)))
    mean = level.mean_field(sample)
    needed = near(sample.lat, sample.lon, lat, lon, level.reach_km)
    removed, seconds = _timed(mean.remove, needed, lat.ravel(), lon.ravel())
    anomalies = removed.anomalies._replace(covariates=level.covariates_at(*removed.anomalies[:3]))
    fits = mean.lattice.surface.cache_info().misses if mean.local else 0
    neighbourhood = Neighbourhood(level.config, level.variable, anomalies, interrupt=stop.check, epoch=level.epoch)
    return neighbourhood, seconds / fits if fits else 0.0


def _prior_at(neighbourhood: Neighbourhood, lat: float, lon: float) -> RelativePrior | None:
    """A prior from one window, which starts the fits about as well as the real one."""
    guess = first_guess(neighbourhood.config)
    if not neighbourhood.config.model.prior or not guess.parameters:
        return None
    examined = examine(neighbourhood, lat, lon, guess)
    evidence = Evidence(examined["information"][None], examined["pull"][None])
    _, centre, spread = learn(guess, evidence, np.ones((1, 1)), np.zeros((1, 1), bool))
    return RelativePrior(guess.parameters, centre, spread)


def _learnt(level: VariableLevel, neighbourhood: Neighbourhood, tile: Tile) -> Learnt:
    lat, lon = level.grid.centres(tile)
    prior = _prior_at(neighbourhood, lat[0, 0], lon[0, 0])
    if prior is None:
        return Learnt()
    return Learnt(np.broadcast_to(prior.centre[:, None, None], (len(prior.centre), *tile.shape)), prior.spread)


def _learning_seconds(level: VariableLevel, sample: Sample, places: int) -> float:
    """For the prior and the intervals, whose windows lie wherever there are data, and not only in the grid."""
    nodes = choose_nodes(sample.lat, sample.lon, window_of(level.config).reach_km)[0]
    seconds = []
    for turn, node in enumerate(nodes[((np.arange(places) + 0.5) / places * len(nodes)).astype(int)]):
        neighbourhood, _ = _anomalies(level, sample, sample.lat[[node]], sample.lon[[node]])
        at_node = neighbourhood, sample.lat[node], sample.lon[node]
        prior, examining = _timed(_prior_at, *at_node)
        seconds.append(_ROUNDS * examining)
        if level.config.model.calibrate:
            seconds[-1] += Nodes.folds_for(sample.size) * _timed(errors_of_unseen_floats, *at_node, prior, turn % 5)[1]
    return float(np.mean(seconds)) * len(nodes)


def _trial(
    level: VariableLevel, sample: Sample, counts: WindowCounts, cell: int, days: np.ndarray, with_ensemble: bool
) -> dict[str, float]:
    """Work on a few cells in a row. The mean's seconds are for a node, and the rest for a unit of the cells' cost."""
    config = level.config
    grid = level.grid
    row, column = divmod(cell, grid.n_lon)
    width = int(np.clip(_SECONDS_EACH / counts.cost[row, column], 2, 8))
    tile = Tile(row, max(0, min(column, grid.n_lon - width)), 1, min(width, grid.n_lon))
    neighbourhood, mean = _anomalies(level, sample, *grid.centres(tile))
    enough = counts.enough(config)
    learnt = _learnt(level, neighbourhood, tile)
    wanted = enough[tile.cells]
    fitted, fit = _timed(fit_tile, neighbourhood, level, tile, wanted, learnt)
    names = [f"{stored_name(level.variable)}_{parameter.name}" for parameter in all_parameters(config)]
    parameters = np.array([fitted.variables[name][1] for name in names])
    model = CellwiseModel(config, level.channel, grid, parameters, np.full(tile.shape, OWN), learnt, part=tile)
    owners = nearest_cells(grid, enough, neighbourhood.sample.lat, neighbourhood.sample.lon, level.reach_km)
    conditioned = CellwiseConditioned(model, neighbourhood, owners=owners, with_baselines=level.has_classic_anomalies)
    covariates = CellwiseGroup((level,)).covariates_at
    schemes = LEAVE_ONE_OUT, LEAVE_FLOAT_OUT
    seconds = {"fit": fit}
    _, seconds["map"] = _timed(conditioned.krige, tile, days, covariates)
    _, seconds["validate"] = _timed(conditioned.scores, schemes)
    if not level.has_classic_anomalies:
        seconds["validate"] += _timed(baseline_tile, (neighbourhood, owners), level, tile, schemes)[1]
    if with_ensemble:
        ensemble = seconds_per_cell(conditioned, tile, days, covariates)
        seconds |= {name: ensemble.get(name, 0.0) * wanted.sum() for name in ("trends", "integrate")}
    return {name: spent / counts.cost[tile.cells][wanted].sum() for name, spent in seconds.items()} | {"mean": mean}


def _mean_nodes(level: VariableLevel, sample: Sample, counts: WindowCounts) -> int:
    """How many fits the mean takes."""
    spacing = mean_spacing(level.config)
    needed = sample.take(level.learns | near(sample.lat, sample.lon, *level.grid.centres(), level.reach_km))
    nodes = len(np.unique(needed.lat // spacing * 1e6 + needed.lon // spacing))
    if treatment_of(level.config).in_likelihood:
        return nodes
    cells = int(np.count_nonzero(counts.n_obs))
    return max(nodes, cells) if level.grid.step == spacing else nodes + cells


def measure(job: tuple[VariableLevel, Path, np.ndarray, int, np.ndarray]) -> Measured:
    """From a level, its observations' file, the land, the number of trials and the times of the maps."""
    level, path, land, places, days = job
    config = level.config
    sample = level.observed(path=path)
    compile_now(config)
    counts, counting = _timed(count_windows, config, level.grid, sample, land)
    cells = np.flatnonzero(counts.enough(config))
    measured = Measured(counts.n_obs.ravel()[cells], int(counts.largest.max()), [], {"mean": counting})
    if not len(cells):
        return measured
    # Equal shares of the cost, cheapest cells first: each trial then speaks for as much of the run as any other.
    cells = cells[np.argsort(counts.cost.ravel()[cells], kind="stable")]
    spent = np.cumsum(counts.cost.ravel()[cells])
    chosen = np.unique(cells[np.searchsorted(spent, (np.arange(places) + 0.5) / places * spent[-1])]).tolist()
    _trial(level, sample, counts, chosen[0], days[:2], False)  # so that imports and loading are not timed
    slow = chosen[len(chosen) // 6 :: 4]  # a trial of the ensemble takes a second
    trials = [_trial(level, sample, counts, cell, days, cell in slow) for cell in chosen]
    pace = {name: float(np.mean([trial[name] for trial in trials if name in trial])) for name in set().union(*trials)}
    seconds = {name: pace[name] * spent[-1] for name in ("map", "validate", "trends", "integrate")}
    seconds["mean"] = counting + pace["mean"] * _mean_nodes(level, sample, counts)
    seconds["prior"] = _learning_seconds(level, sample, 2 * places) if level.learns else 0.0
    for name in ("trends", "integrate"):  # the errors that basins and channels share come from floats left out
        seconds[name] += _SHARED_ERRORS * seconds["validate"]
    tiles = [cost * pace["fit"] for cost in counts.tiles(config, level.grid).values()]
    seconds["floats"] = 3 * seconds["validate"]  # its usual rounds
    baselines = 0.0  # the classic mean, from which the baselines of `validate` predict
    if not level.has_classic_anomalies:
        baselines = pace["mean"] * _mean_nodes(VariableLevel.for_baselines_of(level), sample, counts)
    again = seconds["mean"] + seconds["prior"] + sum(tiles) + baselines + seconds["validate"] / 2
    settings = config.validation
    seconds["validate"] += baselines + 0.8 * again * ((settings.folds or 0) + bool(settings.holdout))
    return measured._replace(tiles=tiles, seconds=seconds)
