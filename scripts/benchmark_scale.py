#!/usr/bin/env python
"""Take the whole product through every stage, for a box of the ocean, and replay that for the globe on a cluster.

The product is temperature and salinity at 58 levels for 144 months, under `pooled`, from GDAC files of simulated
floats at Argo's density.

    benchmark_scale.py FOLDER                                    the globe: 2.5 million profiles, and 140 GB of disk
    benchmark_scale.py FOLDER --lat -50 0 --lon -180 -80         a box. It goes on from what is done
    benchmark_scale.py FOLDER --lat … --lon … --stages           only simulate. A box within this one takes its files
    benchmark_scale.py FOLDER --lat … --lon … --density 10       ten times the profiles
    benchmark_scale.py FOLDER --lat … --lon … --step 0.25 --margin 5

Times are the processor's, summed over the ranks, so other work on the machine changes them little. The replay needs two
boxes at 1° in FOLDER, which tell what work grows with the area.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import yaml
from trials.replay import CHAIN, Run, show_replay

from argomle.argo.gdac_writer import write_float
from argomle.argo.simulate import CYCLE_DAYS, Float, Scenario, drift
from argomle.field.calendar import YEAR
from argomle.field.land import is_land
from argomle.field.sea_mask import COLUMNS, ROWS, node_of, place_of
from argomle.runner.session import read_journal

ARGOMLE = [sys.executable, "-m", "argomle"]
STAGES = ["ingest", "plan", "run", "map", "validate", "integrate", "report"]
PROFILES = 2_500_000  # in the globe's ocean
YEARS = (2007, 2018)
# In bands, to keep this process small: a child's peak memory counts from its parent's.
LAND = np.vstack([is_land(*place_of(*np.mgrid[row : row + 100, :COLUMNS])) for row in range(0, ROWS, 100)])


class Box(NamedTuple):
    south: float = -90
    north: float = 90
    west: float = -180
    east: float = 180

    @property
    def name(self):
        return "_".join(f"{edge:g}" for edge in self)

    def widened(self, degrees):
        return Box(*np.clip(np.add(self, [-degrees, degrees] * 2), [-90, -90, -180, -180], [90, 90, 180, 180]).tolist())

    def holds(self, other):
        in_lat = self.south <= other.south and other.north <= self.north
        return in_lat and self.west <= other.west and other.east <= self.east

    def share(self, with_land=False):
        """Its area, over that of the globe's ocean."""
        lat, lon = place_of(np.arange(ROWS), np.arange(COLUMNS))
        weights = np.cos(np.radians(lat))
        rows = (self.south < lat) & (lat < self.north)
        counted = (~LAND | with_land)[:, (self.west < lon) & (lon < self.east)]
        return float(weights[rows] @ counted[rows].sum(axis=1) / (weights @ (~LAND).sum(axis=1)))


def simulate(folder, box, density):
    """The folder of GDAC files that covers the box, and where each float has been."""
    for index in sorted(folder.glob(f"floats-{density:g}x-*/index.json")):
        held = json.loads(index.read_text())
        if Box(*held["box"]).holds(box):
            return index.parent, held["floats"]
    files = folder / f"floats-{density:g}x-{box.name}"
    started = time.process_time()
    cycles = (YEARS[1] + 1 - YEARS[0]) * YEAR / CYCLE_DAYS
    count = round(density * PROFILES * box.share(with_land=True) / cycles)
    floats = {}
    profiles = 0
    for life in drift(Scenario(count, YEARS, box[:2], box[2:], layered=True)):
        at_sea = ~LAND[node_of(life.lat, life.lon)]
        if at_sea.any():
            life = Float(life.number, *(values[at_sea] for values in life[1:]))
            write_float(files, life)
            floats[life.number] = [life.lat.min(), life.lat.max(), life.lon.min(), life.lon.max()]
            profiles += len(life.days)
    (files / "index.json").write_text(json.dumps({"box": box, "floats": floats}))
    print(f"Simulated {profiles:,} profiles in {len(floats):,} files, in {time.process_time() - started:.0f} s.")
    return files, floats


def configure(folder, box, with_data, files, floats, step):
    """The run reads the files of the floats that have been in the box `with_data`, and keeps what lies there."""
    (folder / "dac").mkdir(parents=True, exist_ok=True)
    for number, (south, north, west, east) in floats.items():
        name = f"{number}_prof.nc"
        in_lat = south < with_data.north and with_data.south < north
        has_been_there = in_lat and west < with_data.east and with_data.west < east
        if has_been_there and not (folder / "dac" / name).exists():
            os.link(files / str(number) / name, folder / "dac" / name)
    edges = {"lat": list(box[:2]), "lon": list(box[2:])}
    source = {"paths": ["dac"], "variables": ["temp", "psal"], "levels": "rg58"}
    source |= {"lat": list(with_data[:2]), "lon": list(with_data[2:])}
    source |= {"interpolation": "pchip", "interpolation_gap": 300}
    settings = {"estimator": "pooled", "input": source, "grid": edges | {"step": step}, "ensemble": {"members": 50}}
    (folder / "config.yaml").write_text(yaml.safe_dump(settings | {"output": "out"}))
    (folder / "share.json").write_text(json.dumps(box.share()))


def held_in(output):
    sizes = [path.stat().st_size for path in output.rglob("*") if path.is_file()]
    return np.array([sum(sizes), len(sizes)])


def measure(folder, stage, ranks):
    """Leave the stage's figures, with its part of the journal, in the folder. Those of a stopped try are added."""
    record = folder / f"{stage}.json"
    earlier = json.loads(record.read_text()) if record.exists() else {}
    if earlier.get("finished"):
        return
    launcher = [shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}"), "-n", str(ranks)]
    line = [*launcher * (ranks > 1), *ARGOMLE, stage, folder / "config.yaml", *["--json"] * (stage == "plan")]
    output = folder / "out"
    entries = len(read_journal(output))
    held = held_in(output)
    started = time.perf_counter()
    with (folder / f"{stage}.log").open("w") as log:
        process = subprocess.Popen([*line, "--set", "run.workers=1"], stdout=log)
        _, status, usage = os.wait4(process.pid, 0)
    figures = {"wall": time.perf_counter() - started, "cpu": usage.ru_utime + usage.ru_stime}
    figures |= dict(zip(("bytes", "files"), (held_in(output) - held).tolist(), strict=True))
    figures["journal"] = read_journal(output)[entries:]
    if earlier:
        figures = {name: earlier[name] + value for name, value in figures.items()}
    figures |= {"gb": max(usage.ru_maxrss * 1024 / 1e9, earlier.get("gb", 0)), "finished": not status}
    record.write_text(json.dumps(figures))
    print(f"{stage}: {figures['cpu'] / 60:.2f} core-minutes, {figures['gb']:.2f} GB", flush=True)
    if status:
        print(f"{stage} FAILED, and the same command tries it again. Its output is in {log.name}", flush=True)


def finished(folder):
    records = {stage: json.loads(path.read_text()) for stage in STAGES if (path := folder / f"{stage}.json").exists()}
    return {stage: record for stage, record in records.items() if record["finished"]}


def show(folder):
    records = finished(folder)
    plan = json.loads((folder / "plan.log").read_text().splitlines()[-1]) if "plan" in records else {}
    rows = {
        stage: {
            "minutes": record["wall"] / 60,
            "core-minutes": record["cpu"] / 60,
            "by plan": 60 * plan.get("stage_core_hours", {}).get(stage, np.nan),
            "GB a rank": record["gb"],
            "GB written": record["bytes"] / 1e9,
            "files": record["files"],
        }
        for stage, record in records.items()
    }
    print(f"\n{folder}: {json.loads((folder / 'share.json').read_text()):.2%} of the ocean")
    print(pd.DataFrame.from_dict(rows, orient="index").to_string(float_format="{:.2f}".format, na_rep=""))


def as_run(folder):
    journals = {stage: record["journal"] for stage, record in finished(folder).items()}
    step = yaml.safe_load((folder / "config.yaml").read_text())["grid"]["step"]
    return Run(json.loads((folder / "share.json").read_text()), step, journals)


def replay(folder, run):
    """Each stage from the largest box at 1° and Argo's density that has had it, and the largest under a third of it."""
    boxes = sorted(map(as_run, folder.glob("run-1x-1deg-*")), key=lambda box: box.share)
    sources = {}
    for stage in CHAIN:
        with_stage = [box for box in boxes if stage in box.journals]
        smaller = [box for box in with_stage if box.share < with_stage[-1].share / 3]
        if smaller and (run.step == 1 or stage in run.journals):
            sources[stage] = smaller[-1], with_stage[-1], with_stage[-1] if run.step == 1 else run
    if sources:
        show_replay(sources)
    else:
        print("\nThe replay needs two boxes at 1°, one over three times the other. Run those, and then this again.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=lambda text: Path(text).resolve())
    parser.add_argument("--lat", type=float, nargs=2, default=[-90, 90])
    parser.add_argument("--lon", type=float, nargs=2, default=[-180, 180], help="from -180 to 180")
    parser.add_argument("--density", type=float, default=1, help="times Argo's")
    parser.add_argument("--step", type=float, default=1)
    parser.add_argument("--margin", type=float, default=0, help="degrees of data round the box")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--stages", nargs="*", choices=STAGES, default=STAGES)
    options = parser.parse_args()
    box = Box(*options.lat, *options.lon)
    with_data = box.widened(options.margin)
    files, floats = simulate(options.folder, with_data, options.density)
    name = f"run-{options.density:g}x-{options.step:g}deg-{box.name}" + f"+{options.margin:g}" * bool(options.margin)
    folder = options.folder / name
    configure(folder, box, with_data, files, floats, options.step)
    for stage in options.stages:
        measure(folder, stage, options.ranks)
    show(folder)
    if options.density == 1 and options.stages:
        replay(options.folder, as_run(folder))


if __name__ == "__main__":
    main()
