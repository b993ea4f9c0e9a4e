#!/usr/bin/env python
"""Measure whole runs: their time, their memory, and how well their tiles would fill a cluster.

    benchmark_scale.py record FOLDER     250,000 and 2.5 million simulated profiles, as GDAC files (2 GB)
    benchmark_scale.py ranks CONFIG      a run on one MPI rank and on two, and what `plan` expects of it
    benchmark_scale.py merge CONFIG      its one level, copied to 58 and merged

Simulated files that are in FOLDER already are used again. Outputs go to a temporary folder.
"""

import argparse
import dataclasses
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

from argomle import load_config
from argomle.cluster.schedule import replay
from argomle.config.inputs import RG58
from argomle.runner.session import read_journal
from argomle.stages.levels import level_name
from argomle.stages.observations import stored

ARGOMLE = [sys.executable, "-m", "argomle"]
SHARDS = 10  # one of them is the sample of tiles


def start(command, config, *words, ranks=0):
    """A word with `=` in it is a setting."""
    launcher = [shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}"), "-n", str(ranks)]
    options = [part for word in words for part in ["--set"] * ("=" in word) + [word]]
    line = [*launcher * bool(ranks), *ARGOMLE, command, config, *options]
    return subprocess.Popen(line, stdout=subprocess.PIPE, text=True, start_new_session=True)


def measure(*arguments, **options):
    """Seconds, the peak GB of the largest process, and what was printed."""
    started, process = time.perf_counter(), start(*arguments, **options)
    text, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {process.args}")
    return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9, text


def journal(output, stage):
    return [entry for entry in read_journal(output) if entry["stage"] == stage]


def record(folder, output):
    for floats in (570, 5700):
        size = ["--floats", str(floats), "--years", "2007", "2018", "--lat", "-90", "90", "--lon", "-180", "180"]
        subprocess.run([*ARGOMLE, "simulate", folder / str(floats), *size], check=True, stdout=subprocess.DEVNULL)
        config, where = folder / str(floats) / "simulated.yaml", f"output={output / str(floats)}"
        seconds, gb, text = measure("ingest", config, where, ranks=2)
        print(
            f"ingest on 2 ranks: {seconds:.1f} s, {gb:.2f} GB a rank; {text.splitlines()[-1].split(' are')[0]}",
            flush=True,
        )
    seconds, gb, _ = measure("fit", config, where, "--shard", f"1/{SHARDS}", ranks=2)
    print(f"mean, and every {SHARDS}th tile, on 2 ranks: {seconds:.0f} s, {gb:.2f} GB a rank")
    level, output = stored(load_config(config, [where])).levels[0], output / str(floats)
    done, cells = journal(output, "fit"), level.counts().enough(level.config).sum()
    costs, ratios = np.array(list(level.tiles().values())), [tile["seconds"] / tile["cost"] for tile in done]
    fit = costs.sum() * sum(tile["seconds"] for tile in done) / sum(tile["cost"] for tile in done)
    mean = sum(task.get("seconds", 0) for task in read_journal(output) if task["stage"] != "fit")
    print(f"a level: {cells:,} cells in {len(costs)} tiles, of which {len(done)} were timed")
    print(f"core-minutes: before the fit {mean / 60:.1f}, fit {fit / 60:.0f} (extrapolated)")
    for levels in (1, 6, 58):  # each tile's error of estimate is drawn from those measured
        estimates = np.tile(costs, levels)
        times = estimates * np.random.default_rng(0).choice(ratios, len(estimates))
        shares = [f"{n} ranks {times.sum() / n / replay(times, n, estimates):.0%}" for n in (36, 128, 1152)]
        print(f"simulated efficiency of the fit, {levels} levels: {', '.join(shares)}")


def ranks(config, output):
    planned, fits = json.loads(measure("plan", config, f"output={output / 'plan'}", "--json")[2]), []
    for turn, count in enumerate((2, 1, 2)):  # two ranks before and after one, in case the machine's pace drifts
        folder = output / str(turn)
        seconds, gb, text = measure("run", config, f"output={folder}", ranks=count)
        tiles = [path.stat().st_mtime for path in folder.glob("tiles/*/*.nc")]
        before = [path.stat().st_mtime for path in folder.glob("work/**/*.nc")]
        fits.append(max(tiles) - max(written for written in before if written <= min(tiles)))
        spent = sum(task.get("seconds", 0) for task in read_journal(folder))
        print(f"{count} ranks: {seconds:.1f} s in all, {fits[-1]:.1f} s in the fit, {gb:.2f} GB a rank", flush=True)
        print(f"  core-seconds: {spent:.0f} measured, {3600 * planned['core_hours']:.0f} planned")
    print(*(line for line in text.splitlines() if ": cells" in line), sep="\n")
    print(f"two ranks fit {2 * fits[1] / (fits[0] + fits[2]):.2f} times as fast as one")


def merge(config, output):
    """Equal observations give equal checkpoints, so one level's serve for all."""
    measure("ingest", config, f"output={output}")
    (level,), table = stored(load_config(config, [f"output={output}"])).levels, output.with_name("58.parquet")
    with xr.open_dataset(output / "observations.nc") as file:
        rows = file[[level.variable]].isel(pres=0, drop=True).expand_dims(pres=np.array(RG58))
        rows.to_dataframe().reset_index().drop(columns="profile").to_parquet(table)
    settings = f"output={output}", "optimizer.starts=1", f"input.paths={table}"
    measure("run", config, *settings, "input.levels=10")
    level, settings = dataclasses.replace(level, vertical=10.0), (*settings, "input.levels=rg58")
    for name in {level_name(level.variable, float(pres)) for pres in RG58} - {level.name}:
        for folder in (output / "tiles" / level.name, output / level.work):
            shutil.copytree(folder, folder.with_name(name), copy_function=os.link)
    measure("ingest", config, *settings)
    seconds, gb, _ = measure("merge", config, *settings)
    size = (output / "climatology.nc").stat().st_size / 1e9
    print(f"merge of 58 levels on {level.grid}: {seconds:.0f} s, {gb:.2f} GB, for a product of {size:.2f} GB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (record, ranks, merge)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("path", type=Path)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        parts[given.part](given.path, Path(temporary) / "out")
