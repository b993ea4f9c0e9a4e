"""What the globe would take on many ranks, simulated from the journals of two boxes.

A step whose tasks go by area gets more of the larger box's tasks. In any other step the tasks grow longer. Their time,
and the driver's own, is taken to be a fixed part and a part that follows the area, and the two boxes tell those apart.
A finer grid takes its tiles from a box of its own, and for the rest of the work on cells counts as a larger area.
Messages and a shared file system's delays are left out.
"""

import itertools
import os
import subprocess
import sys
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from argomle.cluster.schedule import replay

CHAIN = ["ingest", "run", "map", "validate", "integrate"]
RANKS = (128, 1152)
TILES = {"describing the cells", "map", "validate", "measuring the errors that basins share", "ensemble"}
BY_AREA = {"ingest", "fitting the covariance", "fit", *TILES}
BY_CELLS = {"finishing the fit", "reading the maps", "integrating", "merge", "summary", *TILES}
BY_CELLS |= {f"{doing} {product}.nc" for doing in ("writing", "joining") for product in ("climatology", "maps")}


class Run(NamedTuple):
    share: float  # of the globe's ocean
    step: float  # of the grid
    journals: dict[str, list[dict]]  # by stage


class Step(NamedTuple):
    before: float  # the driver's seconds, for which every rank waits
    beside: float  # and those that it spends on each result, while other tasks go on
    seconds: np.ndarray  # of each task
    estimates: np.ndarray  # by which they are handed out

    def length(self, ranks):
        """Results come only once a task has ended, so the driver's work on them begins no sooner."""
        tasks = replay(self.seconds, ranks, self.estimates)
        return self.before + max(tasks, self.beside + min(self.seconds, default=0))

    @property
    def work(self):
        return self.before + self.beside + self.seconds.sum()


def steps_of(journal):
    """By name, and by how often that name has come before."""
    seen = Counter()
    steps = {}
    for name, group in itertools.groupby(journal, lambda entry: entry["stage"]):
        first, *rest = entries = list(group)
        tasks = np.reshape([[entry["cpu"], entry["cost"]] for entry in entries if "cpu" in entry], (-1, 2))
        steps[name, seen[name]] = Step(first["alone"], sum(entry["alone"] for entry in rest), *tasks.T)
        seen[name] += 1
    return steps


def on_the_globe(small, large, tiled, stage):
    """`tiled` is the larger box, or one with a finer grid."""
    of_small = steps_of(small.journals[stage])
    of_tiled = steps_of(tiled.journals[stage])
    for key, step in steps_of(large.journals[stage]).items():
        name = key[0]
        other = of_small.get(key, Step(0, 0, np.empty(0), np.empty(0)))
        globe = (large.step / tiled.step) ** 2 if name in BY_CELLS and stage != "validate" else 1
        in_small, in_large = (np.array([one.before, one.beside, one.seconds.sum()]) for one in (other, step))
        growth = np.maximum(in_large - in_small, 0) / (large.share - small.share)
        before, beside, total = in_large + growth * (globe - large.share)
        if name in BY_AREA:
            measured, share = (of_tiled[key], tiled.share) if name in TILES else (step, large.share)
            count = round(len(measured.seconds) / share)
            beside = step.beside / max(len(step.seconds), 1) * count
            yield name, Step(before, beside, np.resize(measured.seconds, count), np.resize(measured.estimates, count))
        else:
            yield name, Step(before, beside, step.seconds * total / (in_large[2] or 1), step.estimates)


def starting():
    """The imports before a command's journal begins."""
    process = subprocess.Popen([sys.executable, "-c", "import argomle.cli, argomle.stages.maps"])
    usage = os.wait4(process.pid, 0)[2]
    return Step(usage.ru_utime + usage.ru_stime, 0, np.empty(0), np.empty(0))


def show_replay(sources):
    """For each stage: the three runs that `on_the_globe` takes."""
    start = starting()
    rows = []
    for stage, (small, large, tiled) in sources.items():
        print(f"{stage} at {tiled.step:g}°: from {small.share:.2%} and {large.share:.2%} of the ocean")
        for name, step in [("starting", start), *on_the_globe(small, large, tiled, stage)]:
            row = {"stage": stage, "step": name, "tasks": len(step.seconds), "work": step.work}
            row["driver"] = step.before + step.beside
            rows.append(row | {f"on {ranks}": step.length(ranks) for ranks in RANKS})
    steps = pd.DataFrame(rows)
    print("\nSIMULATED seconds of the globe:")
    print(steps.to_string(index=False, float_format="{:.1f}".format))
    totals = steps.drop(columns=["step", "tasks"]).groupby("stage", sort=False).sum()
    totals.loc["all"] = totals.sum()
    for ranks in RANKS:
        totals[f"% efficient on {ranks}"] = 100 * totals["work"] / ranks / totals[f"on {ranks}"]
    print(totals.to_string(float_format="{:.0f}".format))
