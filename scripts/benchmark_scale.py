#!/usr/bin/env python
"""Take one global level of simulated floats through every stage, and replay that for 58 levels on 1,152 ranks.

    benchmark_scale.py FOLDER                       2.5 million profiles: 2 GB of files, and about three core-hours
    benchmark_scale.py FOLDER --floats 570 --step 3       a trial of some minutes
    benchmark_scale.py FOLDER --stages map          only these; what FOLDER holds of the others is used

Times are the processor's, summed over the ranks, so other work on the machine changes them little.
"""

import argparse
import itertools
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import yaml

from argomle.cluster.schedule import replay
from argomle.runner.session import read_journal

ARGOMLE = [sys.executable, "-m", "argomle"]
STAGES = ["ingest", "plan", "run", "map", "validate", "integrate", "report", "ingest-58"]
CHAIN = ["run", "map", "validate", "integrate"]
LEVELS, RANKS = 58, (128, 512, 1152)


def simulate(folder, floats, step):
    if not (folder / "simulated.yaml").exists():
        size = ["--floats", str(floats), "--years", "2007", "2018", "--lat", "-90", "90", "--lon", "-180", "180"]
        subprocess.run([*ARGOMLE, "simulate", folder, *size], check=True)
    source = {"paths": ["dac/simulated"], "variables": ["temp"], "levels": [10]}
    settings = {"estimator": "joint", "input": source, "grid": {"step": step}, "output": "out"}
    (folder / "global.yaml").write_text(yaml.safe_dump(settings))


def measure(folder, stage, ranks):
    """Leave the stage's figures, with its part of the journal, in FOLDER."""
    launcher = [shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}"), "-n", str(ranks)]
    output, command = folder / ("out-58" if stage == "ingest-58" else "out"), stage.partition("-")[0]
    line = [*launcher * (stage != "report"), *ARGOMLE, command, folder / "global.yaml", *["--json"] * (stage == "plan")]
    line += ["--set", "input.levels=rg58", "--set", "output=out-58"] * (stage == "ingest-58")
    before, started = len(read_journal(output)), time.perf_counter()
    process = subprocess.Popen(line, stdout=subprocess.PIPE, text=True)
    text, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {process.args}")
    found = {"wall": time.perf_counter() - started, "cpu": usage.ru_utime + usage.ru_stime, "text": text}
    found |= {"gb": usage.ru_maxrss * 1024 / 1e9, "journal": read_journal(output)[before:]}
    for entry in found["journal"][:1]:  # imports, and listing the input files
        entry["once"] = True
    if (path := folder / f"{stage}.json").exists():  # it has gone on from there
        earlier = json.loads(path.read_text())
        found |= {name: earlier[name] + found[name] for name in ("wall", "cpu", "journal")}
        found["gb"] = max(earlier["gb"], found["gb"])
    path.write_text(json.dumps(found))
    print(text, flush=True)


def replayed(journal, ranks):
    """Seconds of all work, seconds from start to end, and those of them in which the driver alone sets the pace.

    Each step has LEVELS times the tasks. The driver's work before a step holds everyone up. What it does for each
    task goes on beside the ranks' work, and counts only if it is the slower.
    """

    def alone(entry):
        return entry["alone"] * (1 if entry.get("once") or entry["stage"] == "finding the ways by sea" else LEVELS)

    work = length = waiting = 0.0
    for _, group in itertools.groupby(journal, lambda entry: entry["stage"]):
        first, *rest = entries = list(group)
        tasks = [entry for entry in entries if "cpu" in entry] * LEVELS
        shared = replay([task["cpu"] for task in tasks], ranks, [task["cost"] for task in tasks])
        before, beside = (sum(map(alone, part)) for part in ([first], rest))
        work += before + beside + sum(task["cpu"] for task in tasks)
        length += before + max(beside, shared)
        waiting += before + max(beside - shared, 0)
    return work, length, waiting


def replayed_ingest(found, ranks):
    """The same, from an ingest of all the levels. Its files are read in batches, and gathered by the driver."""
    waiting = sum(entry["alone"] for entry in found["journal"])
    batches = sum(entry["stage"] == "ingest" for entry in found["journal"]) - 1
    return found["cpu"], waiting + (found["cpu"] - waiting) / min(ranks, batches), waiting


def show(folder):
    found = {stage: json.loads(path.read_text()) for stage in STAGES if (path := folder / f"{stage}.json").exists()}
    planned = json.loads(found["plan"]["text"])["stage_core_hours"] if "plan" in found else {}
    rows = [
        {"stage": stage, "core-minutes": own["cpu"] / 60, "GB a rank": own["gb"], "by plan": 60 * planned.get(stage, 0)}
        for stage, own in found.items()
    ]
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.2f}".format))
    rows = []
    for ranks in RANKS:
        parts = {"ingest": replayed_ingest(found["ingest-58"], ranks)} if "ingest-58" in found else {}
        parts |= {stage: replayed(found[stage]["journal"], ranks) for stage in CHAIN if stage in found}
        parts["all"] = [sum(column) for column in zip((0, 0, 0), *parts.values(), strict=True)]
        for stage, (work, length, waiting) in parts.items():
            rows.append({"ranks": ranks, "stage": stage, "seconds": length, "waiting for the driver": waiting})
            rows[-1]["efficiency"] = work / ranks / (length or 1)
    print(f"\nSimulated, for {LEVELS} such levels:")
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.2f}".format))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--floats", type=int, default=5700, help="in the water at a time")
    parser.add_argument("--step", type=float, default=1)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--stages", nargs="*", choices=STAGES, default=STAGES)
    given = parser.parse_args()
    simulate(given.folder, given.floats, given.step)
    for name in given.stages:
        measure(given.folder, name, given.ranks)
    show(given.folder)
