"""Today's code against the last release, which is installed from git history. `benchmark.py` runs this.

Both go through the command line with one worker, by turns, and each keeps its shortest time.
"""

import json
import runpy
import shutil
import time
from pathlib import Path

import numpy as np
import xarray as xr
import yaml

AVX2 = {"NUMBA_CPU_NAME": "znver3", "NUMBA_CPU_FEATURES": "+avx2,+fma,-avx512f", "OPENBLAS_CORETYPE": "Haswell"}
_GAPS_TO_BEST = """
import sys, argomle, pandas
table, best = map(pandas.read_csv, sys.argv[1:])
for cell in best.itertuples():
    print(argomle.fit_window(table.lat, table.lon, table.time, table.anomaly, (cell.lat, cell.lon)).nll - cell.nll)
"""


def stage_seconds(output, stage):
    """The time that a run's tasks spent in one stage."""
    entries = map(json.loads, (output / "work" / "journal.jsonl").read_text().splitlines())
    return sum(entry.get("seconds", 0) for entry in entries if entry["stage"] == stage)


class Race:
    def __init__(self, work, repeats):
        tools = runpy.run_path(str(Path(__file__).with_name("check-release")))
        self.work, self.repeats = work, repeats
        today = tools["Version"](tools["ROOT"], work, NUMBA_CACHE_DIR=str(work / "compiled-today"))
        self.versions = {"release": tools["install_release"](work, tools["LAST"]), "today": today}

    def command(self, version, *words):
        started = time.perf_counter()
        done = self.versions[version].python("-m", "argomle", *words, check=False, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"{version}: argomle {words[0]} failed:\n{done.stderr}")
        return time.perf_counter() - started

    def run(self, version, settings, cold=False):
        """Seconds from start to end, seconds of fitting, and the product."""
        output, config = self.work / "out", self.work / "argomle.yaml"
        shutil.rmtree(output, ignore_errors=True)
        if cold:
            shutil.rmtree(self.versions[version].environment["NUMBA_CACHE_DIR"], ignore_errors=True)
        config.write_text(yaml.safe_dump(settings | {"output": str(output), "run": {"workers": 1}}))
        seconds = self.command(version, "run", config)
        return seconds, stage_seconds(output, "fit"), xr.load_dataset(output / "climatology.nc", decode_timedelta=False)

    def both(self, settings, cold=False):
        """The shortest whole times and fitting times, each as (release, today), and the two products."""
        turns = [[self.run(version, settings, cold) for version in self.versions] for _ in range(self.repeats)]
        whole, fitting = np.min([[run[:2] for run in turn] for turn in turns], axis=0).T
        return whole, fitting, [run[2] for run in turns[0]]


def _row(work, seconds, **more):
    return {
        "work": work,
        "release, s": seconds[0],
        "today, s": seconds[1],
        "times faster": seconds[0] / seconds[1],
    } | more


def _of_anomalies(table, **grid):
    return {"input": {"paths": [str(table)], "variables": ["anomaly"]}, "grid": grid, "mean": {"method": "none"}}


def _compared(gaps):
    """From today's nll less another."""
    gaps = gaps[np.isfinite(gaps)]
    counts = {"cells": len(gaps), "nll 0.01 worse": (gaps > 0.01).sum(), "better": (gaps < -0.01).sum()}
    return counts | {"largest gap": np.abs(gaps).max()}


def _classic(race, name, settings):
    whole, fitting, (old, new) = race.both(settings)
    yield _row(f"classic fit, {name}", fitting, **_compared((new.anomaly_nll - old.anomaly_nll).to_numpy()))
    yield _row("the same, from start to end", whole)


def small_windows(race, table):
    """Rows of results for a global table of anomalies."""
    one_cell = _of_anomalies(table, lat=[-40, -39], lon=[-180, -179])
    for version in race.versions:
        race.run(version, one_cell)  # compiles
    yield from _classic(race, "small windows", _of_anomalies(table, step=3))


def against_best(race, table, best):
    """A row for each version: its optima against those in the file `best`, which has the columns lat, lon and nll."""
    for name, version in race.versions.items():
        printed = version.python("-c", _GAPS_TO_BEST, table, best, capture_output=True, text=True).stdout
        yield {"version": name} | _compared(np.array(printed.split(), float))


def against_release(race, table, lat, lon, joint_cells):
    """Rows of results."""
    middle = [[int(sum(edges) // 2), int(sum(edges) // 2) + 1] for edges in (lat, lon)]
    one_cell = _of_anomalies(table, lat=middle[0], lon=middle[1])
    cold, warm = race.both(one_cell, cold=True)[0], race.both(one_cell)[0]
    yield _row("one cell, from start to end", warm)
    yield _row("the first run's wait for compiling", cold - warm)
    yield from _classic(race, "large windows", _of_anomalies(table, lat=list(lat), lon=list(lon), mask_land=False))
    if joint_cells:
        # 24° by 28° at 22°N hold about 70 of Argo's floats, at one for each 3° by 3°.
        race.command("today", "simulate", race.work / "floats", "--floats", 70, "--years", 2007, 2018)
        source = {"paths": [str(race.work / "floats" / "dac")], "variables": ["temp"], "levels": [10]}
        grid = {
            "lat": [22 - joint_cells // 2, 22 + joint_cells // 2],
            "lon": [-42 - joint_cells // 2, -42 + joint_cells // 2],
        }
        joint = {"input": source, "estimator": "joint"}
        for version in race.versions:
            race.run(version, joint | {"grid": {"lat": [22, 23], "lon": [-42, -41]}})  # compiles
        whole = race.both(joint | {"grid": grid})[0]
        yield _row("a whole joint run", whole)
