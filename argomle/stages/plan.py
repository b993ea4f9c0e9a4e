"""What a run will cost, from the sizes of its windows and the times of a few real fits."""

import dataclasses
import json
import math
import time
from pathlib import Path
from typing import Any

import numpy as np

from argomle.cluster import stop
from argomle.cluster.presets import PRESETS
from argomle.cluster.schedule import replay
from argomle.cluster.script import clock
from argomle.field.grid import Tile
from argomle.field.land import is_land
from argomle.field.windows import near
from argomle.mapping.counts import WindowCounts, count_windows
from argomle.mapping.mean import mean_halo_km
from argomle.mapping.neighbourhood import Neighbourhood
from argomle.mapping.parameters import Learnt
from argomle.mapping.sample import Sample
from argomle.runner.compiling import compile_now
from argomle.runner.progress import Reporter, duration
from argomle.runner.session import Session
from argomle.stages.fit import fit_tile, largest_exact
from argomle.stages.levels import VariableLevel
from argomle.stages.observations import current

_SURVEYED = 3  # levels of each variable, of which the others are taken to be the like
_PLACES, _SECONDS_EACH = 16, 0.25  # trial fits in all, and how long each should run
_BASE_BYTES, _BYTES_PER_PROFILE = 600e6, 100
_HOURS_WANTED = 2  # more nodes are suggested until the run is this short


def _trial(level: VariableLevel, sample: Sample, counts: WindowCounts, cell: int) -> tuple[float, float]:
    """Fit a few cells in a row: seconds per unit of their cost, and the mean's seconds per cell."""
    row, column = divmod(cell, level.grid.n_lon)
    width = int(np.clip(_SECONDS_EACH / counts.cost[row, column], 2, 8))
    tile = Tile(row, max(0, min(column, level.grid.n_lon - width)), 1, min(width, level.grid.n_lon))
    (lat, lon), wanted = level.grid.centres(tile), counts.enough(level.config)[tile.cells]
    sample = sample.take(near(sample.lat, sample.lon, lat, lon, level.reach_km + mean_halo_km(level.config)))
    needed, started = near(sample.lat, sample.lon, lat, lon, level.reach_km), time.perf_counter()
    anomalies = level.mean_field(sample).remove(needed, lat.ravel(), lon.ravel()).anomalies
    fits = len(np.unique(np.floor([sample.lat[needed], sample.lon[needed]]), axis=1).T) + lat.size
    mean_seconds, around = (
        (time.perf_counter() - started) / fits,
        Neighbourhood(level.config, level.variable, anomalies),
    )
    started = time.perf_counter()
    fit_tile(around, level, tile, wanted, Learnt())
    return (time.perf_counter() - started) / counts.cost[tile.cells][wanted].sum(), mean_seconds


def _measure(job: tuple[VariableLevel, Path, np.ndarray, int]) -> dict[str, Any]:
    level, path, land, places = job
    compile_now(level.config)
    sample, started = level.observed(path=path), time.perf_counter()
    counts = count_windows(level.config, level.grid, sample, land)
    seconds, cells = time.perf_counter() - started, np.flatnonzero(counts.enough(level.config))
    found = {"n_obs": counts.n_obs.ravel()[cells], "largest": int(counts.largest.max()), "tiles": [], "mean": seconds}
    if not len(cells):
        return found
    # Equal shares of the cost, cheapest cells first: each trial then speaks for as much of the run as any other.
    cells = cells[np.argsort(counts.cost.ravel()[cells], kind="stable")]
    spent = np.cumsum(counts.cost.ravel()[cells])
    chosen = cells[np.searchsorted(spent, (np.arange(places) + 0.5) / places * spent[-1])]
    trials = [stop.check() or _trial(level, sample, counts, int(cell)) for cell in np.unique(chosen)]  # type: ignore[func-returns-value]
    pace, mean_seconds = np.mean(trials, axis=0)
    tiles = [cost * pace for cost in counts.tiles(level.config, level.grid).values()]
    return found | {"tiles": tiles, "mean": seconds + mean_seconds * np.count_nonzero(counts.n_obs)}


def plan(session: Session) -> dict[str, Any]:
    from argomle.gp.likelihood import exact_bytes

    observations, config = current(session, commit=False), session.config
    levels, grid = observations.levels, observations.grid
    land = is_land(*grid.centres()) if config.grid.mask_land else np.zeros(grid.shape, bool)
    likes: list[VariableLevel] = []  # for each level, the nearest that is measured
    for variable in config.input.variables:
        own = [level for level in levels if level.variable == variable]
        picked = np.unique(np.linspace(0, len(own) - 1, _SURVEYED).round().astype(int))
        likes += [own[picked[np.abs(picked - number).argmin()]] for number in range(len(own))]
    surveyed = list({level.name: level for level in likes}.values())
    jobs = [(level, observations.path, land, max(6, _PLACES // len(surveyed))) for level in surveyed]
    measured = {job[0].name: found for job, found in session.backend.run(_measure, jobs)}
    each = [measured[like.name] for like in likes]

    tiles, sizes = (
        [cost for found in each for cost in found["tiles"]],
        np.concatenate([found["n_obs"] for found in each]),
    )
    largest, mean_seconds = max(found["largest"] for found in each), sum(found["mean"] for found in each)
    preset = PRESETS[config.job.preset or "slurm"]
    cores, nodes = config.job.cores_per_node or preset.cores_per_node, 1

    def seconds_on(ranks: int) -> float:
        return replay(tiles, ranks) + mean_seconds / min(ranks, 20 * len(levels))

    while seconds_on(nodes * cores) > _HOURS_WANTED * 3600 and (nodes + 1) * cores <= len(tiles) / 3:
        nodes += 1 + nodes // 4
    matrices = exact_bytes(largest_exact(config, largest), config.model.build())
    return {
        "grid": str(grid),
        "slabs": len(levels),
        "slabs_surveyed": len(surveyed),
        "cells": len(sizes),
        "tiles": len(tiles),
        "window_sizes": np.percentile(sizes, [0, 50, 95, 100]).round().astype(int).tolist() if len(sizes) else [0] * 4,
        "fullest_year": largest,
        "memory_per_rank_gb": (_BASE_BYTES + matrices + _BYTES_PER_PROFILE * observations.counts["kept"]) / 1e9,
        "fit_core_hours": sum(tiles) / 3600,
        "core_hours": (sum(tiles) + mean_seconds) / 3600,
        "seconds_here": seconds_on(session.backend.size),
        "nodes": nodes,
        "cores_per_node": cores,
        # Half as much again, and time to read, start and merge.
        "walltime": clock(600 * math.ceil((1.5 * seconds_on(nodes * cores) + 300 + 5 * len(levels)) / 600)),
    }


def show_plan(session: Session, as_json: bool) -> None:
    found = plan(dataclasses.replace(session, reporter=Reporter()) if as_json else session)
    if as_json:
        session.reporter.say(json.dumps(found))
        return
    hours, partly = found["core_hours"], found["slabs_surveyed"] < found["slabs"]
    session.reporter.say(
        "grid:      {grid}".format(**found),
        "cells:     {cells:,} to fit, in {tiles:,} tiles, over all variables and levels".format(**found)
        + " (from {slabs_surveyed} of these {slabs})".format(**found) * partly,
        "windows:   {:,} to {:,} observations; ".format(*found["window_sizes"][::3])
        + "median {:,}, 95th percentile {:,}; ".format(*found["window_sizes"][1:3])
        + "at most {fullest_year:,} in a year".format(**found),
        "memory:    about {memory_per_rank_gb:.1f} GB for each rank".format(**found),
        f"cost:      {hours:.3g} core-hours ({duration(hours * 3600)} on one core), without ingest and merge",
        f"here:      about {duration(found['seconds_here'])} on {session.backend.size} processes",
        "suggested: --nodes {nodes} --cores-per-node {cores_per_node} --walltime {walltime}".format(**found),
    )
