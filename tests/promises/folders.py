"""Output folders that the release leaves finished or half done, and today's code going on with them.

python -m promises.folders make|resume FOLDER [--exact]
"""

import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import xarray as xr
import yaml
from promises.agreement import PRODUCTS, differences
from promises.terminal import CommandFailed, argomle

FLOATS = "--floats 16 --years 2015 2017 --lat 18 25 --lon -50 -30"
COMMON = {
    "input": {"paths": ["../../simulated/dac/simulated"], "levels": [10]},
    "grid": {"lat": [21, 22], "lon": [-49, -31], "mask_land": False},  # more cells in a row than one tile takes
    "run": {"workers": 1},
    "output": "out",
}
CASES = {
    "default": {
        "input": COMMON["input"] | {"levels": [10, 300]},
        "grid": COMMON["grid"] | {"mask_land": True},
    },
    "kernel-and-noise": {
        "input": COMMON["input"] | {"variables": ["psal"]},
        "model": {"kernel": "matern32", "noise": "ar1", "fixed": {"theta_t": 40}},
        "trends": {"noise": "gaussian", "harmonics": 1},
    },
    "holdout": {"validate": {"holdout": 0.2, "seed": 3}, "window": {"radius_km": 450}},
    "mean-file": {"mean": {"method": "file", "path": "../../mean.nc"}},
    "no-pressure": {"input": {"paths": ["../../heat.csv"], "variables": ["heat"]}},
}
# Each state is reached from the one before it.
STATES = {
    "half-fitted": ["fit --shard 0/2"],
    "half-mapped": ["run", "map --shard 0/2", "validate --shard 0/2"],
    "finished": ["map", "validate", "trends"],
}
FIGURES = ("map", "phi", "correlation", "anomaly", "calibration", "trend", "series")  # some from each product


def do(folder, *commands):
    """Run commands on the configuration in `folder`, and return what the last one printed."""
    return [argomle(*command.split(), folder / "argomle.yaml") for command in commands][-1]


def status(folder):
    return json.loads(do(folder, "status --json"))


def tiles(folder):
    """The checkpoints of the fit, the maps and the validation, each with its date and its contents."""
    paths = [path for path in folder.rglob("*.nc") if re.fullmatch(r"\d+-\d+-\d+x\d+", path.stem)]
    return {str(path.relative_to(folder)): (path.stat().st_mtime_ns, path.read_bytes()) for path in paths}


def make(work):
    """As the release: write the inputs, and keep a copy of every case in every state."""
    argomle("simulate", work / "simulated", *FLOATS.split())
    for case, sections in CASES.items():
        folder = work / "making" / case
        folder.mkdir(parents=True)
        (folder / "argomle.yaml").write_text(yaml.safe_dump(COMMON | sections))
        for state, commands in STATES.items():
            do(folder, *commands)
            (folder / "status.json").write_text(json.dumps(status(folder)))
            shutil.copytree(folder, work / state / case)
        counts = [len(tiles(work / state / case)) for state in STATES]
        assert 0 < counts[0] < counts[1] < counts[2], f"{case} is not half done: {counts} tiles"
        if case == "default":
            _derive_inputs(folder / "out" / "observations.nc", work)


def _derive_inputs(observations, work):
    """A table with no pressures and no float ids, and a climatology to subtract."""
    surface = xr.load_dataset(observations).sel(pres=10).to_dataframe()
    surface.assign(heat=4e7 * surface.temp)[["time", "lat", "lon", "heat"]].to_csv(work / "heat.csv", index=False)
    plane = np.polyfit(surface.lat, surface.temp.fillna(surface.temp.mean()), 1)
    axes = {"pres": [0.0, 20.0], "lat": np.arange(10.0, 35), "lon": np.arange(-60.0, -20)}
    mean = np.polyval(plane, axes["lat"])[:, None] + np.zeros([len(axis) for axis in axes.values()])
    xr.Dataset({"temp": (list(axes), mean)}, axes).to_netcdf(work / "mean.nc")


def resume(work, exact):
    """As today's code: yield the name of each check, and what it found wrong."""
    for case in CASES:
        release = work / "finished" / case
        for state in (*reversed(STATES), "not-begun"):
            folder = work / f"today-{state}" / case  # so every folder has been moved as well
            shutil.rmtree(folder, ignore_errors=True)
            try:
                if state == "not-begun":
                    folder.mkdir(parents=True)
                    shutil.copy(release / "argomle.yaml", folder)
                    do(folder, "run", "map", "validate", "trends")
                    wrong = differences(release / "out", folder / "out", exact)
                else:
                    shutil.copytree(work / state / case, folder)
                    wrong = list(_go_on(folder, release, state == "finished", exact))
            except CommandFailed as failure:
                wrong = [str(failure)]
            yield f"{case}, {state}", wrong


def _go_on(folder, release, finished, exact):
    before, was, now = tiles(folder), json.loads((folder / "status.json").read_text()), status(folder)
    for key, value in was.items():
        if key not in now or (key != "seconds_left" and now[key] != value):
            yield f"status gives {key} = {now.get(key)!r}, not {value!r}"
    if finished:
        yield from (line for line in do(folder, "report").splitlines() if "left out" in line)
        drawn = {path.stem.rpartition("-")[2] for path in folder.glob("out/figures/*.png")}
        yield from (f"the report has no figure `{name}`" for name in FIGURES if name not in drawn)
        for name in set(PRODUCTS) - {"observations.nc"}:
            (folder / "out" / name).unlink()
        do(folder, "merge")
    else:
        do(folder, "merge --partial")
    do(folder, "run", "map", "validate")
    after = tiles(folder)
    yield from (f"{name} was rewritten or deleted" for name in before if after.get(name) != before[name])
    yield from (f"{name} is a tile that the release does not make" for name in after.keys() - tiles(release).keys())
    do(folder, "trends")
    yield from differences(release / "out", folder / "out", exact or finished)


if __name__ == "__main__":
    from promises.verdicts import conclude

    if sys.argv[1] == "make":
        make(Path(sys.argv[2]))
    else:
        conclude(resume(Path(sys.argv[2]), "--exact" in sys.argv))
