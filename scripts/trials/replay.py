"""What the globe would take on many ranks, simulated from the journals of two boxes.

A step whose tasks go by area gets more of the larger box's tasks. In any other step the tasks grow longer. Their time,
and the driver's own, is taken to be a fixed part and a part that follows the area, and the two boxes tell those apart.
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
BY_AREA = {
    "ingest",
    "fitting the covariance",
    "fit",
    "describing the cells",
    "map",
    "validate",
    "measuring the errors that basins share",
    "ensemble",
}


class Run(NamedTuple):
    share: float  # of the globe's ocean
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


def on_the_globe(small, large, stage):
    def grown(in_small, in_large):
        return in_large + max(in_large - in_small, 0) * (1 - large.share) / (large.share - small.share)

    of_small = steps_of(small.journals[stage])
    for key, step in steps_of(large.journals[stage]).items():
        other = of_small.get(key, Step(0, 0, np.empty(0), np.empty(0)))
        seconds = step.seconds
        estimates = step.estimates
        if key[0] in BY_AREA:
            count = round(len(seconds) / large.share)
            seconds = np.resize(seconds, count)
            estimates = np.resize(estimates, count)
        elif seconds.sum():
            seconds = seconds * grown(other.seconds.sum(), seconds.sum()) / seconds.sum()
        yield key[0], Step(grown(other.before, step.before), grown(other.beside, step.beside), seconds, estimates)


def starting():
    """The imports before a command's journal begins."""
    process = subprocess.Popen([sys.executable, "-c", "import argomle.cli, argomle.stages.maps"])
    usage = os.wait4(process.pid, 0)[2]
    return Step(usage.ru_utime + usage.ru_stime, 0, np.empty(0), np.empty(0))


def show_replay(small, large):
    start = starting()
    rows = []
    for stage in CHAIN:
        if stage in small.journals and stage in large.journals:
            for name, step in [("starting", start), *on_the_globe(small, large, stage)]:
                row = {"stage": stage, "step": name, "tasks": len(step.seconds), "work": step.work}
                row["driver"] = step.before + step.beside
                rows.append(row | {f"on {ranks}": step.length(ranks) for ranks in RANKS})
    steps = pd.DataFrame(rows)
    print(f"\nSIMULATED for the globe, from {small.share:.2%} and {large.share:.2%} of its ocean. Seconds:")
    print(steps.to_string(index=False, float_format="{:.1f}".format))
    totals = steps.drop(columns=["step", "tasks"]).groupby("stage", sort=False).sum()
    totals.loc["all"] = totals.sum()
    for ranks in RANKS:
        totals[f"% efficient on {ranks}"] = 100 * totals["work"] / ranks / totals[f"on {ranks}"]
    print(totals.to_string(float_format="{:.0f}".format))
