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
# The release asks the processor itself how many registers it has, so it has to be told otherwise.
_RELEASE_WITHOUT_AVX512 = ('get_host_cpu_features().get("avx512f")', "get_host_cpu_features().get('masked')")


def stage_seconds(output, stage):
    """The time that a run's tasks spent in one stage."""
    entries = map(json.loads, (output / "work" / "journal.jsonl").read_text().splitlines())
    return sum(entry.get("seconds", 0) for entry in entries if entry["stage"] == stage)


class Race:
    def __init__(self, work, repeats, avx2):
        tools = runpy.run_path(str(Path(__file__).with_name("check-release")))
        self.work, self.repeats = work, repeats
        today = tools["Version"](tools["ROOT"], work, NUMBA_CACHE_DIR=str(work / "compiled-today"))
        self.versions = {"release": tools["install_release"](work), "today": today}
        if avx2:
            lanes = work / "installed" / "argomle" / "gp" / "lanes.py"
            lanes.write_text(lanes.read_text().replace(*_RELEASE_WITHOUT_AVX512))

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

    def both(self, settings, today=None, cold=False):
        """The shortest whole times and fitting times, each as (release, today), and the two products."""
        own = {"release": settings, "today": settings | (today or {})}
        turns = [[self.run(version, own[version], cold) for version in own] for _ in range(self.repeats)]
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


def _classic(race, name, settings):
    _, fitting, (old, new) = race.both(settings)
    gap = (new.anomaly_nll - old.anomaly_nll).to_numpy()
    gap = gap[np.isfinite(gap)]
    counts = {"cells": len(gap), "nll 0.01 worse": (gap > 0.01).sum(), "better": (gap < -0.01).sum()}
    return _row(f"classic fit, {name}", fitting, **counts, **{"largest gap": np.abs(gap).max()})


def against_release(race, table, lat, lon, small, joint_cells):
    """Rows of results. `small` is a global table of anomalies with small windows, or None."""
    middle = [[int(sum(edges) // 2), int(sum(edges) // 2) + 1] for edges in (lat, lon)]
    one_cell = _of_anomalies(table, lat=middle[0], lon=middle[1])
    cold, warm = race.both(one_cell, cold=True)[0], race.both(one_cell)[0]
    yield _row("one cell, from start to end", warm)
    yield _row("the first run's wait for compiling", cold - warm)
    yield _classic(race, "large windows", _of_anomalies(table, lat=list(lat), lon=list(lon), mask_land=False))
    if small:
        yield _classic(race, "small windows", _of_anomalies(small, step=3))
    if joint_cells:
        # 24° by 28° at 22°N hold about 70 of Argo's floats, at one for each 3° by 3°.
        race.command("today", "simulate", race.work / "floats", "--floats", 70, "--years", 2007, 2018)
        source = {"paths": [str(race.work / "floats" / "dac")], "variables": ["temp"], "levels": [10]}
        grid = {
            "lat": [22 - joint_cells // 2, 22 + joint_cells // 2],
            "lon": [-42 - joint_cells // 2, -42 + joint_cells // 2],
        }
        race.run(
            "today", {"input": source, "grid": {"lat": [22, 23], "lon": [-42, -41]}, "estimator": "joint"}
        )  # compiles
        whole = race.both({"input": source, "grid": grid}, {"estimator": "joint"})[0]
        yield _row("whole run: joint today, classic in the release", whole)
