#!/usr/bin/env python
"""The whole product under `pooled`, against one channel under the last release's `joint`, in processor seconds.

    benchmark_product.py FOLDER column [--degrees 24]   simulated floats at Argo's density, 12 years, 116 channels, 1°
    benchmark_product.py FOLDER indian --table FILE     indian-58-levels.nc at 4°: 116 channels against 3
    benchmark_product.py FOLDER crowded                 750 and 7,500 profiles in one 6° box

Everything goes through the command line with one worker. The release is taken from git history.
"""

import argparse
import io
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import xarray as xr
import yaml

import argomle

RELEASE = "de7b4b0"
ROOT = Path(__file__).resolve().parent.parent
LEVELS = [2.5, *range(10, 171, 10), 182.5, *range(200, 441, 20), 462.5, *range(500, 1351, 50), 1412.5]
LEVELS += [1500, 1600, 1700, 1800, 1900, 1975]
KM2_A_FLOAT = 54_000  # 2.5 million profiles in 12 years
ONE = {"variables": ["temp"], "levels": [300]}
ALL = {"variables": ["temp", "psal"], "levels": LEVELS}


def release():
    folder = OPTIONS.folder / RELEASE
    if not folder.exists():
        archive = subprocess.run(["git", "archive", RELEASE, "argomle"], cwd=ROOT, check=True, capture_output=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder


def timed(code, name, settings, commands):
    """The processor's seconds for each command, after `ingest`. What it prints is kept beside the output."""
    output = OPTIONS.folder / name
    shutil.rmtree(output, ignore_errors=True)
    config = output.with_suffix(".yaml")
    config.write_text(yaml.safe_dump(settings | {"run": {"workers": 1}, "output": name}))
    environment = os.environ | {"PYTHONPATH": str(code)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    seconds = {}
    with output.with_suffix(".log").open("w") as log:
        for command in ("ingest", *commands):
            line = [sys.executable, "-m", "argomle", command, config]
            process = subprocess.Popen(line, cwd=OPTIONS.folder, env=environment, stdout=log, stderr=log)
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                sys.exit(f"{command} failed: see {log.name}")
            seconds[command] = usage.ru_utime + usage.ru_stime
            print(f"{name}: {command} {seconds[command]:.1f} s, {usage.ru_maxrss / 1e6:.2f} GB", flush=True)
    return seconds


def warm_up(path):
    """So that compiling is not timed."""
    table = argomle.simulate_profiles(floats=6, years=(2015, 2015), lat=(20, 24), lon=(-44, -40))
    table.to_csv(path, index=False)
    settings = {"input": {"paths": [str(path)], **ONE}, "grid": {"lat": [21, 22], "lon": [-42, -41]}}
    timed(release(), "warm-release", settings | {"estimator": "joint"}, ["run", "map", "integrate"])
    for estimator in ("joint", "pooled"):
        timed(ROOT, "warm", settings | {"estimator": estimator}, ["run", "map", "integrate"])


def write_profiles(table, path):
    profiles = table.drop_duplicates(["float_id", "cycle"])
    pres = table.pres.unique()
    places = {name: ("profile", profiles[name].to_numpy()) for name in ("float_id", "time", "lat", "lon")}
    values = {name: (("profile", "pres"), table[name].to_numpy().reshape(-1, len(pres))) for name in ("temp", "psal")}
    xr.Dataset(places | values, {"pres": pres}).to_netcdf(path)


def column():
    lat = (-10 - OPTIONS.degrees, -10)
    lon = (-150, -150 + OPTIONS.degrees)
    path = OPTIONS.folder / f"floats-{OPTIONS.degrees}.nc"
    if not path.exists():
        area = (111.2 * OPTIONS.degrees) ** 2 * np.cos(np.radians(np.mean(lat)))
        table = argomle.simulate_profiles(round(area / KM2_A_FLOAT), (2007, 2018), lat, lon, layered=True)
        write_profiles(table, path)
    source = {"paths": [str(path)], "interpolation": "pchip", "interpolation_gap": 300}
    common = {"grid": {"lat": list(lat), "lon": list(lon)}}
    commands = ["run", "map", *OPTIONS.more]
    joint = timed(release(), "joint", common | {"estimator": "joint", "input": source | ONE}, commands)
    one = timed(ROOT, "pooled-one", common | {"estimator": "pooled", "input": source | ONE}, ["run", "map"])
    print(f"one channel, run and map: {(joint['run'] + joint['map']) / (one['run'] + one['map']):.1f} times faster")
    if OPTIONS.one_only:
        return
    whole = timed(ROOT, "pooled-all", common | {"estimator": "pooled", "input": source | ALL}, commands)
    for names in (["run", "map"], *([name] for name in OPTIONS.more)):
        ratio = 2 * len(LEVELS) * sum(joint[name] for name in names) / sum(whole[name] for name in names)
        print(f"all channels, {' and '.join(names)}: {ratio:.0f} times faster")


def indian():
    source = {"paths": [str(OPTIONS.table.resolve())]}
    grid = {"grid": {"lat": [-48, 0], "lon": [52, 112], "step": 4}}
    three = {"variables": ["temp"], "levels": [10, 300, 1000]}
    joint = timed(release(), "joint", grid | {"estimator": "joint", "input": source | three}, ["run", "map"])
    whole = timed(ROOT, "pooled-all", grid | {"estimator": "pooled", "input": source | ALL}, ["run", "map"])
    for names in (["run"], ["run", "map"]):
        ratio = sum(whole[name] for name in names) / sum(joint[name] for name in names)
        print(f"{' and '.join(names)}: 116 channels take {ratio:.2f} times as long as 3 under joint")


def crowded():
    seconds = {}
    for floats in (10, 100):
        path = OPTIONS.folder / f"crowded-{floats}.nc"
        write_profiles(argomle.simulate_profiles(floats, (2015, 2016), (20, 26), (-46, -40)), path)
        settings = {"input": {"paths": [str(path)], **ONE}, "grid": {"lat": [23, 24], "lon": [-43, -42]}}
        for estimator in OPTIONS.estimators:
            seconds[estimator, floats] = timed(ROOT, estimator, settings | {"estimator": estimator}, ["run"])["run"]
    for estimator in OPTIONS.estimators:
        print(f"{estimator}: ten times the floats take {seconds[estimator, 100] / seconds[estimator, 10]:.1f} times")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=lambda text: Path(text).resolve())
    parser.add_argument("case", choices=["column", "indian", "crowded"])
    parser.add_argument("--degrees", type=int, default=24, help="column: the side of the ocean")
    parser.add_argument("--more", nargs="*", default=["validate", "integrate"], help="column: stages after map")
    parser.add_argument("--one-only", action="store_true", help="column: leave out the 116 channels")
    parser.add_argument("--table", type=Path)
    parser.add_argument("--estimators", nargs="+", default=["pooled", "joint"], help="crowded")
    OPTIONS = parser.parse_args()
    OPTIONS.folder.mkdir(parents=True, exist_ok=True)
    warm_up(OPTIONS.folder / "warm.csv")
    {"column": column, "indian": indian, "crowded": crowded}[OPTIONS.case]()
