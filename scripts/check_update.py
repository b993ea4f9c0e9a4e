"""What one more month costs, how near it is to a new fit's, and whether kills change anything.

    python scripts/check_update.py cost --estimator joint --degrees 40 --floats 180 --updates 3
    python scripts/check_update.py kills --estimator classic --degrees 8 --step 2 --floats 8 --levels 300

A simulated ocean gives a file for each month. Its first 12 years are fitted and mapped, and `--updates` more months
then arrive one at a time. `cost` gives the processor seconds of whole commands, with their start-up. `kills` updates
two copies of the folder, and in one kills each update at random moments.
"""

import argparse
import multiprocessing
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml

import argomle

FIRST_YEAR = 2005
MOST_KILLS = 3  # of one update


def command(folder: Path, *words: str) -> list[str]:
    return [sys.executable, "-m", "argomle", words[0], str(folder / "argomle.yaml"), *words[1:]]


def timed(folder: Path, *words: str, show: bool = False) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command(folder, *words), check=True, stdout=None if show else subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def start_update(folder: Path) -> multiprocessing.process.BaseProcess:
    """In a copy of this process, so that no kill is wasted on Python's start."""
    process = multiprocessing.get_context("fork").Process(target=argomle.update, args=(folder / "argomle.yaml",))
    process.start()
    return process


def update_with_kills(folder: Path, seconds: float, random: np.random.Generator) -> int:
    """Returns how many kills there were. After each, maps.nc has to be whole."""
    for kills in range(MOST_KILLS + 1):
        process = start_update(folder)
        process.join(random.uniform(0, seconds) if kills < MOST_KILLS else None)
        if process.exitcode is not None:
            break
        process.kill()
        process.join()
        if not maps(folder).temp.notnull().any(["pres", "lat", "lon"]).all():
            sys.exit("a kill left a month without values")
    if process.exitcode:
        sys.exit("an update failed")
    return kills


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


def check_cost(root: Path, options: argparse.Namespace) -> None:
    folder = root / "updated"
    arriving = set_up(folder, options)
    whole = timed(folder, "run") + timed(folder, "map")
    refit = shutil.copytree(folder, root / "refit")
    costs = []
    for rows in arriving:
        receive(folder, rows)
        costs.append(timed(folder, "update", show=not costs))
        if len(costs) == 1:
            first_month = maps(folder).isel(time=-1)
    usual = np.median(costs)
    print(f"run and map: {whole:.1f} s. An update: {usual:.1f} s, or {usual / whole:.3f} of that")
    print(f"with nothing new: {timed(folder, 'update'):.1f} s")

    receive(refit, arriving[0])
    timed(refit, "run", "--overwrite")
    timed(refit, "map", "--set", f"map.times={arriving[0].time.iloc[0]:%Y-%m}")
    anew = maps(refit).isel(time=-1)
    apart = np.sqrt((((first_month.temp - anew.temp) / anew.temp_error) ** 2).mean())
    print(f"the first new month is {float(apart):.3f} standard errors (root mean square) from a new fit's")


def check_kills(root: Path, options: argparse.Namespace) -> None:
    calm = root / "calm"
    arriving = set_up(calm, options)
    argomle.run(calm / "argomle.yaml")
    before = argomle.map(calm / "argomle.yaml")
    killed = shutil.copytree(calm, root / "killed")
    random = np.random.default_rng(options.seed)
    kills = 0
    for rows in arriving:
        receive(calm, rows)
        started = time.monotonic()
        after = argomle.update(calm / "argomle.yaml")
        seconds = time.monotonic() - started
        final = after.time[after.provisional == 0]
        for name in ("temp", "temp_anomaly", "temp_error"):
            xr.testing.assert_equal(after[name].sel(time=final), before[name].sel(time=final))
        before = after
        receive(killed, rows)
        kills += update_with_kills(killed, seconds, random)
        xr.testing.assert_identical(maps(killed), after)
    print(f"{len(arriving)} updates with {kills} kills equal those without, and no final month has changed")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trial", choices=["cost", "kills"])
    parser.add_argument("--estimator", default="joint")
    parser.add_argument("--degrees", type=float, default=20, help="the side of the box")
    parser.add_argument("--corner", type=float, nargs=2, default=[10, 170], help="its south and west edges")
    parser.add_argument("--table", help="real profiles in place of the simulated ones, as `simulate_profiles` has them")
    parser.add_argument("--step", type=float, default=1)
    parser.add_argument("--floats", type=int, default=150)
    parser.add_argument("--levels", type=float, nargs="+", default=[10, 300, 1500])
    parser.add_argument("--years", type=int, default=12)
    parser.add_argument("--updates", type=int, default=12)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, help="a new folder to work in and keep; by default a temporary one")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        check = check_cost if options.trial == "cost" else check_kills
        check(options.folder or Path(folder), options)


if __name__ == "__main__":
    main()
