"""What one more month costs, how near it is to a new fit's, and whether kills change anything.

    python scripts/check_update.py --estimator joint --degrees 20 --floats 150

A simulated ocean gives a file for each month. Its first 12 years are fitted and mapped. Then `--updates` more months
arrive one at a time, in two copies of the folder; in one, each update is killed at random moments until it finishes.
Times are processor seconds of whole commands, with their start-up.
"""

import argparse
import os
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
import yaml

import argomle

FIRST_YEAR = 2005
MOST_KILLS = 3  # of one update


class Cost(NamedTuple):
    processor: float
    clock: float


def command(folder: Path, *words: str) -> list[str]:
    return [sys.executable, "-m", "argomle", words[0], str(folder / "argomle.yaml"), *words[1:]]


def timed(folder: Path, *words: str, show: bool = False) -> Cost:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    started = time.monotonic()
    subprocess.run(command(folder, *words), check=True, stdout=None if show else subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return Cost(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, time.monotonic() - started)


def update_with_kills(folder: Path, seconds: float, random: np.random.Generator) -> int:
    """Returns how many kills there were. After each, maps.nc has to be whole."""
    for kills in range(MOST_KILLS):
        with subprocess.Popen(command(folder, "update"), stdout=subprocess.DEVNULL, start_new_session=True) as process:
            try:
                if process.wait(random.uniform(0.2, 1) * seconds):
                    sys.exit("an update failed")
                return kills
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGKILL)
        if not maps(folder).temp.notnull().any(["pres", "lat", "lon"]).all():
            sys.exit("a kill left a month without values")
    timed(folder, "update")
    return MOST_KILLS


def maps(folder: Path) -> xr.Dataset:
    return xr.load_dataset(folder / "out" / "maps.nc")


def set_up(folder: Path, options: argparse.Namespace) -> list[pd.DataFrame]:
    """Returns the months that are yet to arrive."""
    south, west = options.corner
    box = {"lat": (south, south + options.degrees), "lon": (west, west + options.degrees)}
    years = FIRST_YEAR, FIRST_YEAR + options.years + (options.updates - 1) // 12
    if options.table:
        table = pd.read_csv(options.table, parse_dates=["time"])
        table["time"] = table.time.dt.tz_localize(None)
    else:
        table = argomle.simulate_profiles(floats=options.floats, years=years, seed=options.seed, **box)
    table = table[table.pres.isin(options.levels)]
    months = [rows for _, rows in table.groupby(table.time.dt.to_period("M"))]
    (folder / "in").mkdir(parents=True)
    for rows in months[: 12 * options.years]:
        receive(folder, rows)
    settings = {
        "estimator": options.estimator,
        "input": {"paths": ["in"], "levels": options.levels},
        "grid": {name: list(edges) for name, edges in box.items()} | {"step": options.step},
        "run": {"workers": options.workers},
        "output": "out",
    }
    (folder / "argomle.yaml").write_text(yaml.safe_dump(settings))
    print(f"{options.estimator}: {len(table) // len(options.levels):,} profiles at {len(options.levels)} levels")
    return months[12 * options.years :][: options.updates]


def receive(folder: Path, rows: pd.DataFrame) -> None:
    rows.to_csv(folder / "in" / f"{rows.time.iloc[0]:%Y-%m}.csv", index=False)


def check(root: Path, options: argparse.Namespace) -> None:
    calm = root / "calm"
    arriving = set_up(calm, options)
    whole = timed(calm, "run").processor + timed(calm, "map").processor
    killed = shutil.copytree(calm, root / "killed")
    refit = shutil.copytree(calm, root / "refit")
    random = np.random.default_rng(options.seed)
    costs = []
    kills = 0
    for number, rows in enumerate(arriving):
        before = maps(calm)
        receive(calm, rows)
        costs.append(timed(calm, "update", show=not number))
        after = maps(calm)
        final = after.time[after.provisional == 0]
        xr.testing.assert_equal(after.drop_vars("provisional").sel(time=final).temp, before.sel(time=final).temp)
        if not number:
            first_month = after.isel(time=-1)
        if options.kills:
            receive(killed, rows)
            kills += update_with_kills(killed, costs[-1].clock, random)
    usual = np.median([cost.processor for cost in costs])
    idle = timed(calm, "update").processor
    print(f"run and map: {whole:.1f} s. An update: {usual:.1f} s, or {usual / whole:.3f} of that")
    print(f"with nothing new: {idle:.1f} s")
    if options.kills:
        xr.testing.assert_identical(maps(killed), maps(calm))
        print(f"{len(arriving)} updates with {kills} kills equal those without")

    receive(refit, arriving[0])
    timed(refit, "run", "--overwrite")
    timed(refit, "map", "--set", f"map.times={arriving[0].time.iloc[0]:%Y-%m}")
    anew = maps(refit).isel(time=-1)
    apart = np.sqrt((((first_month.temp - anew.temp) / anew.temp_error) ** 2).mean())
    print(f"the first new month is {float(apart):.3f} standard errors (root mean square) from a new fit's")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--estimator", default="joint")
    parser.add_argument("--degrees", type=float, default=20, help="the side of the box")
    parser.add_argument("--corner", type=float, nargs=2, default=[10, 170], help="its south and west edges")
    parser.add_argument("--table", help="real profiles in place of the simulated ones, as `simulate_profiles` has them")
    parser.add_argument("--step", type=float, default=1)
    parser.add_argument("--floats", type=int, default=150)
    parser.add_argument("--levels", type=float, nargs="+", default=[10, 300, 1500])
    parser.add_argument("--years", type=int, default=12)
    parser.add_argument("--updates", type=int, default=12)
    parser.add_argument("--kills", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, help="a new folder to work in and keep; by default a temporary one")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        check(options.folder or Path(folder), options)


if __name__ == "__main__":
    main()
