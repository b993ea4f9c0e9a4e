"""Output folders that a release leaves finished or half done, and today's code going on with them."""

import json
import re
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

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
FIRST_CASES = {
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
JOINT = {
    "estimator": "joint",
    "grid": COMMON["grid"] | {"mask_land": True},
    "mean": {"covariates": [{"path": "../../sla.nc", "variable": "sla"}]},
    "regions": {"west": {"lon": [-49, -40]}},
}
LAYERS = {"variables": ["temp", "heat_content"], "layers": [[15, 300], [300, 700]]}
LAST_CASES = {
    "classic": {"regions": JOINT["regions"], "ensemble": {"members": 20}},
    "joint": JOINT | {"validate": {"holdout": 0.2}, "ensemble": {"members": 20}},
    "joint-layers": JOINT | {"input": COMMON["input"] | LAYERS},
}


class Release(NamedTuple):
    cases: dict[str, dict]
    last_stages: tuple[str, ...]  # those that go on from the maps


RELEASES = {"30f9354": Release(FIRST_CASES, ("trends",)), "de7b4b0": Release(LAST_CASES, ("trends", "integrate"))}
# Each state is reached from the one before it.
STATES = {
    "half-fitted": ["fit --shard 0/2"],
    "half-mapped": ["run", "map --shard 0/2", "validate --shard 0/2"],
    "finished": ["map", "validate"],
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


def make(commit, work):
    """As the release: write the inputs, and keep a copy of every case in every state."""
    argomle("simulate", work / "simulated", *FLOATS.split())
    write_covariate(work / "sla.nc")
    release = RELEASES[commit]
    for case, sections in release.cases.items():
        folder = work / "making" / case
        folder.mkdir(parents=True)
        (folder / "argomle.yaml").write_text(yaml.safe_dump(COMMON | sections))
        for state, commands in STATES.items():
            do(folder, *commands, *release.last_stages * (state == "finished"))
            (folder / "status.json").write_text(json.dumps(status(folder)))
            shutil.copytree(folder, work / state / case)
        counts = [len(tiles(work / state / case)) for state in STATES]
        assert 0 < counts[0] < counts[1] < counts[2], f"{case} is not half done: {counts} tiles"
        if case == "default":
            _derive_inputs(folder / "out" / "observations.nc", work)


def write_covariate(path):
    """Monthly maps of a travelling wave, with a gap in the east, where the model without it must serve."""
    times = np.arange("2014-12", "2018-02", dtype="M8[M]").astype("M8[ns]") + np.timedelta64(14, "D")
    axes = {"time": times, "lat": np.arange(10.0, 35), "lon": np.arange(-60.0, -20)}
    month, lat, lon = np.meshgrid(np.arange(len(times)), axes["lat"], axes["lon"], indexing="ij")
    height = np.where((lon > -33) & (month % 5 == 0), np.nan, 0.1 * np.sin(lon / 2 + month) * np.cos(lat / 3))
    xr.Dataset({"sla": (list(axes), height, {"units": "m"})}, axes).to_netcdf(path)


def _derive_inputs(observations, work):
    """A table with no pressures and no float ids, and a climatology to subtract."""
    surface = xr.load_dataset(observations).sel(pres=10).to_dataframe()
    surface.assign(heat=4e7 * surface.temp)[["time", "lat", "lon", "heat"]].to_csv(work / "heat.csv", index=False)
    plane = np.polyfit(surface.lat, surface.temp.fillna(surface.temp.mean()), 1)
    axes = {"pres": [0.0, 20.0], "lat": np.arange(10.0, 35), "lon": np.arange(-60.0, -20)}
    mean = np.polyval(plane, axes["lat"])[:, None] + np.zeros([len(axis) for axis in axes.values()])
    xr.Dataset({"temp": (list(axes), mean)}, axes).to_netcdf(work / "mean.nc")


def check(commit, work, exact):
    """As today's code: yield the name of each check, and what it found wrong. A folder with a fault is left."""
    cases, last_stages = RELEASES[commit]
    for case in cases:
        release = work / "finished" / case
        for state in (*reversed(STATES), "not-begun"):
            folder = Path(tempfile.mkdtemp(prefix=f"today-{state}-", dir=work)) / case  # so it has been moved as well
            try:
                if state == "not-begun":
                    folder.mkdir()
                    shutil.copy(release / "argomle.yaml", folder)
                    do(folder, "run", "map", "validate", *last_stages)
                    wrong = differences(release / "out", folder / "out", exact)
                else:
                    shutil.copytree(work / state / case, folder)
                    wrong = list(_go_on(folder, release, state == "finished", last_stages, exact))
            except CommandFailed as failure:
                wrong = [str(failure)]
            if not wrong:
                shutil.rmtree(folder.parent)
            yield f"{case}, {state}" + f", in {folder}" * bool(wrong), wrong


def _go_on(folder, release, finished, last_stages, exact):
    before, was, now = tiles(folder), json.loads((folder / "status.json").read_text()), status(folder)
    for key, value in was.items():
        if key not in now or (key != "seconds_left" and now[key] != value):
            yield f"status gives {key} = {now.get(key)!r}, not {value!r}"
    if finished:
        yield from (line for line in do(folder, "report").splitlines() if "left out" in line)
        drawn = {path.stem.rpartition("-")[2] for path in folder.glob("out/figures/*.png")}
        yield from (f"the report has no figure `{name}`" for name in FIGURES if name not in drawn)
        for name in set(PRODUCTS) - {"observations.nc"}:
            (folder / "out" / name).unlink(missing_ok=True)
        do(folder, "merge")
    else:
        do(folder, "merge --partial")
    do(folder, "run", "map", "validate")
    after = tiles(folder)
    yield from (f"{name} was rewritten or deleted" for name in before if after.get(name) != before[name])
    yield from (f"{name} is a tile that the release does not make" for name in after.keys() - tiles(release).keys())
    do(folder, *last_stages)
    yield from differences(release / "out", folder / "out", exact or finished)
