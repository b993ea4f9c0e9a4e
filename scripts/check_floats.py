"""Judge `argomle floats` against floats whose errors are known.

    python scripts/check_floats.py simulated FOLDER [--seeds 1 2 3] [--faulty 0.1]   drifts added in the simulated ocean
    python scripts/check_floats.py real FOLDER --profiles FILE --corrections FILE    the operators' corrections undone

The corrections are a table of float_id, cycle and correction: what was added to that profile's raw salinity.
Each takes --estimator, --step, --levels and --set. The runs are kept in FOLDER. It exits with 1 if an aim is missed.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import argomle

FEWEST_CORRECTED = 8  # profiles of a float, for it to be judged
LARGE = 0.03
SMALL = 0.005


def checked(arguments, name, data, grid):
    """The rows of floats.csv."""
    config = {
        "estimator": arguments.estimator,
        "input": {"variables": ["temp", "psal"], "levels": arguments.levels, "paths": []},
        "grid": grid,
        "output": arguments.folder / f"{arguments.estimator}-{name}",
    }
    config = argomle.load_config(config, arguments.set)
    argomle.run(config, data=data, overwrite=True)
    return argomle.check_floats(config).set_index("float_id")


def simulated(arguments):
    """A share of the floats that live a year or more drift by 0.01 to 0.05 a year, either way, from their launch."""
    ocean = {"floats": 40, "years": (2014, 2017), "lat": (14, 30), "lon": (-52, -32), "layered": True}
    grid = {"lat": ocean["lat"], "lon": ocean["lon"], "step": arguments.step, "mask_land": False}
    tables = []
    for seed in arguments.seeds:
        draw = np.random.default_rng(seed)
        cycles = argomle.simulate_profiles(**ocean, seed=seed).groupby("float_id").cycle.max()
        faulty = draw.choice(cycles.index[cycles >= 36], round(arguments.faulty * len(cycles)), replace=False)
        drifts = pd.Series(draw.uniform(0.01, 0.05, len(faulty)) * draw.choice([-1, 1], len(faulty)), faulty)
        data = argomle.simulate_profiles(**ocean, seed=seed, salinity_drift=drifts.to_dict())
        table = checked(arguments, f"simulated-{seed}-{arguments.faulty:g}", data, grid)
        flagged = table.groupby("float_id").suspect.any()
        tables.append(table[table.variable == "psal"].assign(added=drifts, flagged=flagged))
    table = pd.concat(tables)
    sound = table[table.added.isna()]
    faulty = table[table.added.notna()]
    inside = abs(faulty.drift - faulty.added) <= 1.96 * faulty.drift_se
    print(f"Sound floats that are flagged in either variable: {share(sound.flagged)}; the aim is at most 2%")
    without_drift = (sound.drift / sound.drift_se).dropna().abs() <= 1.96
    print(f"Sound floats whose 95% interval holds a drift of 0: {share(without_drift)}")
    if len(faulty):
        print(f"Drifting floats that are found: {share(faulty.suspect)}")
        print(f"Added drifts within their 95% interval: {share(inside)}")
        print(f"Estimated over added drift, median: {(faulty.drift / faulty.added).median():.2f}")
    fewest_inside = 0.95 * len(faulty) - 2 * np.sqrt(0.95 * 0.05 * len(faulty))  # two binomial standard deviations
    return sound.flagged.mean() <= 0.02 and inside.sum() >= fewest_inside


def real(arguments):
    data = xr.load_dataset(arguments.profiles)
    arguments.levels = arguments.levels or data.pres.values.tolist()
    corrections = pd.read_csv(arguments.corrections).groupby(["float_id", "cycle"]).correction.mean()
    of_profile = corrections.reindex(pd.MultiIndex.from_arrays([data.float_id.values, data.cycle.values]))
    data["psal"] = data.psal.copy(data=data.psal.values - of_profile.fillna(0).to_numpy()[:, None])
    table = checked(arguments, "real", data, {"step": arguments.step})

    by_float = of_profile.groupby(level=0).agg(["mean", "count"])
    table = table[table.variable == "psal"].join(by_float[by_float["count"] >= FEWEST_CORRECTED], how="right")
    suspect = table.suspect.eq(True)
    large = suspect[table["mean"].abs() > LARGE]
    small = suspect[table["mean"].abs() < SMALL]
    print(
        f"{len(table)} floats have {FEWEST_CORRECTED} corrected profiles or more; {table.offset.count()} have an offset"
    )
    print(f"Found, of those corrected by over {LARGE}: {share(large)}; the aim is 70%")
    print(f"Flagged, of those corrected by under {SMALL}: {share(small)}; the aim is at most 5%")
    print(f"Correlation of the offset with minus the mean correction: {table.offset.corr(-table['mean']):.2f}")
    return large.mean() >= 0.7 and small.mean() <= 0.05


def share(flags):
    return f"{flags.sum()} of {len(flags)} ({flags.mean():.1%})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("check", choices=["simulated", "real"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--estimator", default="joint")
    parser.add_argument("--step", type=float, default=4)
    parser.add_argument("--levels", type=float, nargs="+")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--faulty", type=float, default=0.1)
    parser.add_argument("--profiles", type=Path)
    parser.add_argument("--corrections", type=Path)
    parser.add_argument("--set", action="append", default=[])
    arguments = parser.parse_args()
    if arguments.check == "real" and not (arguments.profiles and arguments.corrections):
        parser.error("`real` needs --profiles and --corrections")
    if arguments.check == "simulated":
        arguments.levels = arguments.levels or [1000, 1750]
    sys.exit(0 if {"simulated": simulated, "real": real}[arguments.check](arguments) else 1)
