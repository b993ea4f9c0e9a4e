"""Timing each stage on a few cells of one level, for `argomle plan`."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from argomle.cluster import stop
from argomle.field.grid import Tile
from argomle.field.windows import near
from argomle.mapping.counts import WindowCounts, count_windows
from argomle.mapping.lattice import choose_nodes
from argomle.mapping.learning import examine
from argomle.mapping.mean import mean_halo_km, mean_spacing
from argomle.mapping.neighbourhood import Neighbourhood, window_of
from argomle.mapping.parameters import Learnt, nearest_cells
from argomle.mapping.prior import Evidence, first_guess, learn
from argomle.mapping.sample import Sample
from argomle.mapping.terms import all_parameters
from argomle.products.observations import stored_name
from argomle.runner.compiling import compile_now
from argomle.stages.ensemble_cost import seconds_per_cell
from argomle.stages.fit import fit_tile
from argomle.stages.levels import VariableLevel
from argomle.stages.maps import map_tile
from argomle.stages.prior import Nodes
from argomle.stages.validate import rivals_tile, validate_tile

_SECONDS_EACH = 0.25  # that a trial's fits should take
_CALIBRATING = 1.5  # fits: one, and its predictions
T = TypeVar("T")


class Measured(NamedTuple):
    """One level's counts, and its estimated seconds on one core."""

    n_obs: np.ndarray  # of each cell to fit
    largest: int  # observations in the fullest year
    tiles: list[float]  # the fit of each
    seconds: dict[str, float]  # "mean", "prior", and each stage after `run`


def _timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    started = time.perf_counter()
    return function(*arguments), time.perf_counter() - started


def _anomalies(level: VariableLevel, sample: Sample, tile: Tile) -> tuple[Neighbourhood, float]:
    """Those about a tile, and the seconds that the mean takes at one node of its lattice."""
    lat, lon = level.grid.centres(tile)
    sample = sample.take(near(sample.lat, sample.lon, lat, lon, level.reach_km + mean_halo_km(level.config)))
    mean, needed = level.mean_field(sample), near(sample.lat, sample.lon, lat, lon, level.reach_km)
    found, seconds = _timed(mean.remove, needed, lat.ravel(), lon.ravel())
    anomalies = found.anomalies._replace(covariates=level.covariates_at(*found.anomalies[:3]))
    fits = mean.lattice.surface.cache_info().misses if mean.local else 0
    around = Neighbourhood(level.config, level.variable, anomalies, interrupt=stop.check, epoch=level.epoch)
    return around, seconds / fits if fits else 0.0


def _learnt(level: VariableLevel, around: Neighbourhood, tile: Tile) -> tuple[Learnt, float]:
    """A prior from one window, which starts the fits about as well as the real one; and the seconds that it took."""
    guess, (lat, lon) = first_guess(level.config), level.grid.centres(tile)
    if not level.config.model.prior or not guess.parameters:
        return Learnt(), 0.0
    found, seconds = _timed(examine, around, lat[0, 0], lon[0, 0], guess)
    evidence = Evidence(found["information"][None], found["pull"][None])
    _, centre, spread = learn(guess, evidence, np.ones((1, 1)), np.zeros((1, 1), bool))
    return Learnt(np.broadcast_to(centre[:, None, None], (len(centre), *tile.shape)), spread), seconds


def _trial(
    level: VariableLevel, sample: Sample, counts: WindowCounts, cell: int, days: np.ndarray, with_ensemble: bool
) -> dict[str, float]:
    """Work on a few cells in a row. The mean's seconds are for a node, and the rest for a unit of the cells' cost."""
    config, grid = level.config, level.grid
    row, column = divmod(cell, grid.n_lon)
    width = int(np.clip(_SECONDS_EACH / counts.cost[row, column], 2, 8))
    tile = Tile(row, max(0, min(column, grid.n_lon - width)), 1, min(width, grid.n_lon))
    (around, mean), enough = _anomalies(level, sample, tile), counts.enough(config)
    (learnt, node), wanted = _learnt(level, around, tile), enough[tile.cells]
    fitted, fit = _timed(fit_tile, around, level, tile, wanted, learnt)
    names = [f"{stored_name(level.variable)}_{parameter.name}" for parameter in all_parameters(config)]
    learnt = learnt._replace(values=np.array([fitted.variables[name][1] for name in names]))
    owners = nearest_cells(grid, enough, around.sample.lat, around.sample.lon, level.reach_km)
    seconds = {"fit": fit, "node": node * wanted.sum(), "map": _timed(map_tile, around, level, tile, learnt, days)[1]}
    seconds["validate"] = _timed(validate_tile, (around, owners), level, tile, learnt, ("loo", "lofo"))[1]
    if level.rivals() is not level:
        seconds["validate"] += _timed(rivals_tile, (around, owners), level, tile, ("loo", "lofo"))[1]
    if with_ensemble:
        ensemble = seconds_per_cell(around, level, tile, fitted, days)
        seconds |= {name: ensemble.get(name, 0.0) * wanted.sum() for name in ("trends", "integrate")}
    return {name: spent / counts.cost[tile.cells][wanted].sum() for name, spent in seconds.items()} | {"mean": mean}


def _mean_nodes(level: VariableLevel, sample: Sample, counts: WindowCounts) -> int:
    """How many fits the mean takes."""
    spacing = mean_spacing(level.config)
    needed = sample.take(level.learns | near(sample.lat, sample.lon, *level.grid.centres(), level.reach_km))
    nodes = len(np.unique(needed.lat // spacing * 1e6 + needed.lon // spacing))
    if level.config.mean.joint:
        return nodes
    cells = int(np.count_nonzero(counts.n_obs))
    return max(nodes, cells) if level.grid.step == spacing else nodes + cells


def measure(job: tuple[VariableLevel, Path, np.ndarray, int, np.ndarray]) -> Measured:
    """From a level, its observations' file, the land, the number of trials and the times of the maps."""
    level, path, land, places, days = job
    config, sample = level.config, level.observed(path=path)
    compile_now(config)
    counts, counting = _timed(count_windows, config, level.grid, sample, land)
    cells = np.flatnonzero(counts.enough(config))
    found = Measured(counts.n_obs.ravel()[cells], int(counts.largest.max()), [], {"mean": counting})
    if not len(cells):
        return found
    # Equal shares of the cost, cheapest cells first: each trial then speaks for as much of the run as any other.
    cells = cells[np.argsort(counts.cost.ravel()[cells], kind="stable")]
    spent = np.cumsum(counts.cost.ravel()[cells])
    chosen = np.unique(cells[np.searchsorted(spent, (np.arange(places) + 0.5) / places * spent[-1])]).tolist()
    _trial(level, sample, counts, chosen[0], days[:2], False)  # so that imports and loading are not timed
    slow = chosen[len(chosen) // 6 :: 4]  # a trial of the ensemble takes a second
    trials = [_trial(level, sample, counts, cell, days, cell in slow) for cell in chosen]
    pace = {name: float(np.mean([trial[name] for trial in trials if name in trial])) for name in set().union(*trials)}
    seconds = {name: pace[name] * spent[-1] for name in ("map", "validate", "trends", "integrate")}
    seconds["mean"], seconds["prior"] = counting + pace["mean"] * _mean_nodes(level, sample, counts), 0.0
    if level.learns:
        nodes, cost = len(choose_nodes(sample.lat, sample.lon, window_of(config).reach_km)[0]), spent[-1] / len(cells)
        refits = config.model.prior + _CALIBRATING * Nodes.folds_for(sample.size) * config.model.calibrate
        seconds["prior"] = nodes * cost * (pace["node"] + refits * pace["fit"])
    tiles = [cost * pace["fit"] for cost in counts.tiles(config, level.grid).values()]
    rivals = 0.0  # the classic mean, from which the simple models of `validate` predict
    if (plain := level.rivals()) is not level:
        rivals = pace["mean"] * _mean_nodes(plain, sample, counts)
    again = seconds["mean"] + seconds["prior"] + sum(tiles) + rivals + seconds["validate"] / 2
    settings = config.validation
    seconds["validate"] += rivals + 0.8 * again * ((settings.folds or 0) + bool(settings.holdout))
    return found._replace(tiles=tiles, seconds=seconds)
