"""What each stage will cost, from the sizes of the windows and the times of a few real trials."""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from argomle.cluster.presets import PRESETS
from argomle.cluster.schedule import replay
from argomle.cluster.script import clock
from argomle.field.land import is_land
from argomle.runner.progress import Reporter, duration
from argomle.runner.session import Session
from argomle.stages import STAGES
from argomle.stages.fit import largest_exact
from argomle.stages.levels import VariableLevel
from argomle.stages.maps import map_times
from argomle.stages.observations import current
from argomle.stages.trials import measure

_SURVEYED = 3  # levels of each variable, of which the others are taken to be the like
_PLACES = 12  # trials in all
_BASE_BYTES, _BYTES_PER_PROFILE = 600e6, 100
_HOURS_WANTED = 2  # more nodes are suggested until the run is this short


def plan(session: Session) -> dict[str, Any]:
    from argomle.gp.likelihood import exact_bytes

    observations = current(session, commit=False)
    config, levels, grid = observations.config, observations.levels, observations.grid
    land = is_land(*grid.centres()) if config.grid.mask_land else np.zeros(grid.shape, bool)
    likes: list[VariableLevel] = []  # for each level, the nearest that is measured
    for variable in config.input.variables:
        own = [level for level in levels if level.variable == variable]
        picked = np.unique(np.linspace(0, len(own) - 1, _SURVEYED).round().astype(int))
        likes += [own[picked[np.abs(picked - number).argmin()]] for number in range(len(own))]
    surveyed = list({level.name: level for level in likes}.values())
    days = map_times(config, observations.span)
    jobs = [(level, observations.path, land, max(5, _PLACES // len(surveyed)), days) for level in surveyed]
    measured = {job[0].name: found for job, found in session.backend.run(measure, jobs)}
    each = [measured[like.name] for like in likes]

    def total(name: str) -> float:
        return sum(found.seconds.get(name, 0.0) for found in each)

    tiles, sizes = [cost for found in each for cost in found.tiles], np.concatenate([found.n_obs for found in each])
    largest, before_fit = max(found.largest for found in each), total("mean") + total("prior")
    stages = {name: sum(tiles) + before_fit if name == "run" else total(name) for name in STAGES}
    preset = PRESETS[config.job.preset or "slurm"]
    cores, nodes = config.job.cores_per_node or preset.cores_per_node, 1

    def seconds_on(ranks: int) -> float:
        """For the stages of a job. The later ones share out their work as the fit does."""
        tiled = sum(sum(tiles) if name == "run" else stages[name] for name in set(config.job.stages))
        first = before_fit / min(ranks, 20 * len(levels)) * ("run" in config.job.stages)
        return replay(tiles, ranks) * tiled / (sum(tiles) or 1) + first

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
        "core_hours": (sum(tiles) + before_fit) / 3600,
        "stage_core_hours": {name: seconds / 3600 for name, seconds in stages.items()},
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
        f"cost:      {hours:.3g} core-hours for `run` ({duration(hours * 3600)} on one core), without ingest and merge",
        "then:      "
        + ", ".join(f"{name} {duration(3600 * h)}" for name, h in found["stage_core_hours"].items() if name != "run")
        + ", on one core",
        f"here:      about {duration(found['seconds_here'])} on {session.backend.size} processes",
        "suggested: --nodes {nodes} --cores-per-node {cores_per_node} --walltime {walltime}".format(**found),
    )
