"""What each stage will cost, from the sizes of the windows and the times of a few real trials."""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from argomle.cluster.presets import PRESETS
from argomle.cluster.schedule import replay
from argomle.cluster.script import clock
from argomle.errors import InputError
from argomle.field.land import is_land
from argomle.floats.offsets import channels_to_check
from argomle.runner.progress import Reporter, duration
from argomle.runner.session import Session
from argomle.stages import STAGES
from argomle.stages.derived_tiles import planned_seconds
from argomle.stages.maps import map_times
from argomle.stages.plan_overheads import ingest_seconds, overheads
from argomle.stages.up_to_date import current

_BASE_BYTES = 600e6
_BYTES_PER_PROFILE = 100
_HOURS_WANTED = 2  # more nodes are suggested until the run is this short


def plan(session: Session) -> dict[str, Any]:
    if session.config.fitted:
        raise InputError("`plan` estimates the cost of a fit, and under `fitted` nothing is fitted. Run `argomle run`.")
    observations = current(session, commit=False)
    ingesting = ingest_seconds(session)
    config = observations.config
    channels = observations.channels
    grid = observations.grid
    land = is_land(*grid.centres()) if config.grid.mask_land else np.zeros(grid.shape, bool)
    days = map_times(config, observations.span)
    trials = observations.estimator.measure(session, land, days)
    each = trials.groups

    def total(name: str) -> float:
        return sum(group.seconds.get(name, 0.0) for group in each)

    tiles = [cost for group in each for cost in group.tiles]
    sizes = np.concatenate([group.n_obs for group in each])
    largest = max(group.largest for group in each)
    before_fit = total("mean") + total("prior")
    stages = {name: sum(tiles) + before_fit if name == "run" else total(name) for name in STAGES}
    stages["update"] = total("mean") + stages["map"] * min(1, (config.update.revise_months + 1) / len(days))
    checked = set(channels_to_check(channels))
    stages["floats"] *= np.mean([not checked.isdisjoint(group.channels) for group in observations.groups]).item()
    cells = max(len(group.n_obs) for group in each)
    times = len(map_times(config, observations.span))
    stages["derive"] = planned_seconds(observations, cells, times, stages["integrate"])
    beside = overheads(observations, int((~land).sum()), times)
    stages = {"ingest": ingesting} | stages | {name: stages.get(name, 0) + more for name, more in beside.items()}
    preset = PRESETS[config.job.preset or "slurm"]
    cores = config.job.cores_per_node or preset.cores_per_node
    nodes = 1

    def seconds_on(ranks: int) -> float:
        """For the stages of a job. The later ones share out their work as the fit does."""
        tiled = sum(sum(tiles) if name == "run" else stages[name] for name in set(config.job.stages))
        first = before_fit / min(ranks, 20 * len(channels)) * ("run" in config.job.stages)
        return replay(tiles, ranks) * tiled / (sum(tiles) or 1) + first

    while seconds_on(nodes * cores) > _HOURS_WANTED * 3600 and (nodes + 1) * cores <= len(tiles) / 3:
        nodes += 1 + nodes // 4
    return {
        "grid": str(grid),
        "slabs": len(channels),
        "slabs_surveyed": trials.channels_tried,
        "cells": len(sizes),
        "tiles": len(tiles),
        "window_sizes": np.percentile(sizes, [0, 50, 95, 100]).round().astype(int).tolist() if len(sizes) else [0] * 4,
        "fullest_year": largest,
        "memory_per_rank_gb": (_BASE_BYTES + trials.matrix_bytes + _BYTES_PER_PROFILE * observations.counts["kept"])
        / 1e9,
        "fit_core_hours": sum(tiles) / 3600,
        "core_hours": stages["run"] / 3600,
        "stage_core_hours": {name: float(seconds) / 3600 for name, seconds in stages.items()},
        "seconds_here": seconds_on(session.backend.size),
        "nodes": nodes,
        "cores_per_node": cores,
        # Half as much again, and time to read, start and merge.
        "walltime": clock(600 * math.ceil((1.5 * seconds_on(nodes * cores) + 300 + 5 * len(channels)) / 600)),
    }


def show_plan(session: Session, as_json: bool) -> None:
    planned = plan(dataclasses.replace(session, reporter=Reporter()) if as_json else session)
    if as_json:
        session.reporter.say(json.dumps(planned))
        return
    hours = planned["core_hours"]
    by_stage = planned["stage_core_hours"]
    partly = planned["slabs_surveyed"] < planned["slabs"]
    session.reporter.say(
        "grid:      {grid}".format(**planned),
        "cells:     {cells:,} to fit, in {tiles:,} tiles, over all variables and levels".format(**planned)
        + " (from {slabs_surveyed} of these {slabs})".format(**planned) * partly,
        "windows:   {:,} to {:,} observations; ".format(*planned["window_sizes"][::3])
        + "median {:,}, 95th percentile {:,}; ".format(*planned["window_sizes"][1:3])
        + "at most {fullest_year:,} in a year".format(**planned),
        "memory:    about {memory_per_rank_gb:.1f} GB for each rank".format(**planned),
        f"cost:      {hours:.3g} core-hours for `run` ({duration(hours * 3600)} on one core), after "
        f"{duration(3600 * by_stage['ingest'])} for `ingest`, which is done",
        "then:      "
        + ", ".join(
            f"{name} {duration(3600 * h)}" for name, h in by_stage.items() if h and name not in ("ingest", "run")
        )
        + ", on one core",
        f"here:      about {duration(planned['seconds_here'])} on {session.backend.size} processes",
        "suggested: --nodes {nodes} --cores-per-node {cores_per_node} --walltime {walltime}".format(**planned),
    )
