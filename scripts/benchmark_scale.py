#!/usr/bin/env python
"""Measure whole runs: their time, their memory, and how well their tiles would fill a cluster.

    benchmark_scale.py record FOLDER     250,000 and 2.5 million simulated profiles, as GDAC files (2 GB)
    benchmark_scale.py ranks CONFIG      a run on one MPI rank and on two, and what `plan` expects of it
    benchmark_scale.py merge CONFIG      its one level, copied to 58 and merged
    benchmark_scale.py kills CONFIG      runs killed at random moments, against an undisturbed one

Simulated files that are in FOLDER already are used again. Outputs go to a temporary folder.
"""

import argparse
import dataclasses
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from argomle.stages.inventory import stored
from argomle.stages.slab import slab_name

from argomle import load_config
from argomle.cluster import lock
from argomle.cluster.schedule import replay
from argomle.config.inputs import RG58
from argomle.runner.session import LOCK, read_journal
from argomle.stages.fit import survey_of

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
    slab = stored(load_config(config, [where])).slabs[0]
    survey, done = survey_of(slab), journal(slab.output, "fit")
    costs, ratios = np.array(list(survey.tiles(slab).values())), [tile["seconds"] / tile["cost"] for tile in done]
    fit = costs.sum() * sum(tile["seconds"] for tile in done) / sum(tile["cost"] for tile in done)
    mean = sum(tile["seconds"] for stage in ("mean", "survey") for tile in journal(slab.output, stage))
    print(f"a level: {survey.enough(slab).sum():,} cells in {len(costs)} tiles, of which {len(done)} were timed")
    print(f"core-minutes: mean {mean / 60:.1f}, fit {fit / 60:.0f} (extrapolated)")
    for slabs in (1, 6, 58):  # each tile's error of estimate is drawn from those measured
        estimates = np.tile(costs, slabs)
        times = estimates * np.random.default_rng(0).choice(ratios, len(estimates))
        shares = [f"{n} ranks {times.sum() / n / replay(times, n, estimates):.0%}" for n in (36, 128, 1152)]
        print(f"simulated efficiency of the fit, {slabs} slabs: {', '.join(shares)}")


def ranks(config, output):
    planned, fits = json.loads(measure("plan", config, f"output={output / 'plan'}", "--json")[2]), []
    for turn, count in enumerate((2, 1, 2)):  # two ranks before and after one, in case the machine's pace drifts
        folder = output / str(turn)
        seconds, gb, text = measure("run", config, f"output={folder}", ranks=count)
        tiles = [path.stat().st_mtime for path in folder.glob("tiles/*/*.nc")]
        fits.append(max(tiles) - max(path.stat().st_mtime for path in folder.glob("work/slabs/*/mean/survey.nc")))
        spent = sum(task["seconds"] for stage in ("mean", "survey", "fit") for task in journal(folder, stage))
        print(f"{count} ranks: {seconds:.1f} s in all, {fits[-1]:.1f} s in the fit, {gb:.2f} GB a rank", flush=True)
        print(f"  core-seconds: {spent:.0f} measured, {3600 * planned['core_hours']:.0f} planned")
    print(*(line for line in text.splitlines() if ": cells" in line), sep="\n")
    print(f"two ranks fit {2 * fits[1] / (fits[0] + fits[2]):.2f} times as fast as one")


def merge(config, output):
    """Equal observations give equal checkpoints, so one level's serve for all."""
    measure("ingest", config, f"output={output}")
    (slab,), table = stored(load_config(config, [f"output={output}"])).slabs, output.with_name("58.parquet")
    with xr.open_dataset(output / "observations.nc") as file:
        rows = file[[slab.variable]].isel(pres=0, drop=True).expand_dims(pres=np.array(RG58))
        rows.to_dataframe().reset_index().drop(columns="profile").to_parquet(table)
    settings = f"output={output}", "optimizer.starts=1", f"input.paths={table}"
    measure("run", config, *settings, "input.levels=10")
    slab, settings = dataclasses.replace(slab, level=10.0), (*settings, "input.levels=rg58")
    for name in {slab_name(slab.variable, float(level)) for level in RG58} - {slab.name}:
        for folder in (slab.fit.folder, slab.work):
            shutil.copytree(folder, folder.with_name(name), copy_function=os.link)
    measure("ingest", config, *settings)
    seconds, gb, _ = measure("merge", config, *settings)
    size = (output / "climatology.nc").stat().st_size / 1e9
    print(f"merge of 58 levels on {slab.grid}: {seconds:.0f} s, {gb:.2f} GB, for a product of {size:.2f} GB")


def kills(config, output):
    """Each run is killed a random time after it has begun a stage, so that the kills fall in all of them."""
    for command in ("run", "map"):
        measure(command, config, f"output={output / 'calm'}")
    draw, folder, stages = random.Random(0), output / "killed", []
    plan = [("run", "ingest")] * 2 + [("run", "mean")] * 2 + [("run", "survey")] + [("run", "fit")] * 5
    for command, stage in [
        *plan,
        ("run", "merge"),
        ("run", "merge"),
        ("run", None),
        ("map", "map"),
        ("map", "merge"),
        ("map", None),
    ]:
        with start(command, config, f"output={folder}", ranks=draw.randrange(4)) as process:
            if any(line.startswith(f"{stage}:") for line in process.stdout):
                time.sleep(draw.uniform(0, {"mean": 0.5, "fit": 2, "map": 1, "merge": 0.5}.get(stage, 0.05)))
                os.killpg(process.pid, signal.SIGKILL)
                stages += [stage] * (process.wait() == -signal.SIGKILL)
        while lock.is_held(folder / LOCK):
            time.sleep(0.05)
    for name in ("climatology.nc", "maps.nc"):
        xr.testing.assert_equal(
            *(xr.load_dataset(output / run / name, decode_timedelta=False) for run in ("calm", "killed"))
        )
    print(f"the same fields after {len(stages)} kills, in: {', '.join(stages)}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (record, ranks, merge, kills)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("path", type=Path)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        parts[given.part](given.path, Path(temporary) / "out")
