#!/usr/bin/env python
"""Compare `argomle plan` with the stages as they really run, in the processor's seconds, on real profiles.

    check_plan.py FOLDER TABLE [pooled] [joint]

TABLE has temperature and salinity of the Indian Ocean at the Roemmich-Gilson levels.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

STAGES = ["run", "map", "validate", "integrate", "report"]
LEVELS = [10, 30, 50, 100, 150, 200, 300, 400, 500, 600, 800, 1000, 1200, 1500, 1700, 1900]
CASES = {
    "pooled": ({"variables": ["temp", "psal"], "levels": LEVELS}, {"lat": [-36, -16], "lon": [60, 90], "step": 1}),
    "joint": ({"variables": ["temp"], "levels": [100, 1000]}, {"lat": [-36, -16], "lon": [60, 90], "step": 2}),
}


def timed(command, config, *options):
    line = [sys.executable, "-m", "argomle", command, config, *options]
    process = subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    text = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed:\n{text}")
    return usage.ru_utime + usage.ru_stime, text


def compare(folder, table, estimator):
    source, grid = CASES[estimator]
    shutil.rmtree(folder / estimator, ignore_errors=True)
    settings = {"estimator": estimator, "input": source | {"paths": [str(table)]}, "grid": grid, "output": estimator}
    config = folder / f"{estimator}.yaml"
    config.write_text(yaml.safe_dump(settings | {"ensemble": {"members": 50}, "run": {"workers": 1}}))
    seconds = {"ingest": timed("ingest", config)[0]}
    planning, text = timed("plan", config, "--json")
    planned = {name: 3600 * hours for name, hours in json.loads(text.splitlines()[-1])["stage_core_hours"].items()}
    seconds |= {stage: timed(stage, config)[0] for stage in STAGES}
    planned["all"] = sum(planned[stage] for stage in seconds)
    seconds["all"] = sum(seconds.values())
    print(f"{estimator}: `plan` took {planning:.0f} s\n{'stage':10}{'by plan':>9}{'really':>9}{'error':>8}")
    for stage, real in seconds.items():
        print(f"{stage:10}{planned[stage]:9.1f}{real:9.1f}{planned[stage] / real - 1:+8.0%}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("table", type=lambda text: Path(text).resolve())
    parser.add_argument("estimators", nargs="*", default=list(CASES))
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    for name in options.estimators:
        compare(options.folder, options.table, name)
