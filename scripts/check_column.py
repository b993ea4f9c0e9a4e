"""Is the mapped water column sound? Each line gives a figure, its target, and whether it is met.

python scripts/check_column.py real FOLDER --table indian-58-levels.nc
python scripts/check_column.py simulated FOLDER --seeds 1 2

`real` withholds a fifth of the floats from everything, and draws currents and a section into FOLDER.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import gsw
import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
import yaml

import argomle
from argomle.argo.simulate import Ocean
from argomle.stages.truth import standardised_currents

PAIR = ["temp", "psal"]
MEMBERS = 50
Z95 = 1.96
DENSITY_LEVELS = [10, 100, 300, 1000]
SIMULATED_LEVELS = [10, 50, 100, 200, 300, 500, 750, 1000]
verdicts: list[bool] = []


def judge(what: str, figure: float, low: float, high: float) -> None:
    verdicts.append(bool(low <= figure <= high))
    print(f"{'ok  ' if verdicts[-1] else 'MISS'} {what}: {figure:.4g} (target {low:g} to {high:g})", flush=True)


class Cost(NamedTuple):
    seconds: float  # of the processor
    gigabytes: float


def command(name: str, config: Path) -> Cost:
    process = subprocess.Popen([sys.executable, "-m", "argomle", name, str(config), "--overwrite"])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"argomle {name} failed")
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20)


def teos(fields: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    sa = gsw.SA_from_SP(fields.psal, fields.pres, fields.lon, fields.lat)
    return sa, gsw.CT_from_t(sa, fields.temp, fields.pres)


def density_steps(maps: xr.Dataset) -> xr.DataArray:
    sa, ct = teos(maps)
    midway = (maps.pres + maps.pres.shift(pres=-1)) / 2
    return gsw.rho(sa.shift(pres=-1), ct.shift(pres=-1), midway) - gsw.rho(sa, ct, midway)


def of_columns(fields: xr.Dataset) -> dict[str, xr.DataArray]:
    """By gsw and the trapezoidal rule. A constant factor is left out, since only ratios are judged."""
    sa, ct = teos(fields)
    deep = slice(10, None)
    quantities = {
        "steric height": gsw.specvol_anom_standard(sa, ct, fields.pres).sel(pres=deep).integrate("pres"),
        "heat content": ct.sel(pres=deep).integrate("pres"),
    }
    return quantities | {f"sigma0 at {pres} dbar": gsw.sigma0(sa, ct).sel(pres=pres) for pres in DENSITY_LEVELS}


def predictions(config: Path, profiles: xr.Dataset, stable: bool) -> dict[str, xr.Dataset]:
    """`predicted`, `lower` and `upper`, each like the profiles."""
    points = pd.DataFrame(
        {name: np.repeat(profiles[name].values, profiles.pres.size) for name in ("time", "lat", "lon")}
    )
    points["pres"] = np.tile(profiles.pres.values, profiles.sizes["profile"])
    table = argomle.predict(config, points, [f"map.stable={stable}"])
    assert table is not None
    shape = profiles.temp.shape
    return {
        column: profiles[PAIR].copy(data={name: table[f"{name}_{column}"].to_numpy().reshape(shape) for name in PAIR})
        for column in ("predicted", "lower", "upper")
    }


def check_withheld(config: Path, profiles: xr.Dataset, maps: xr.Dataset, members: xr.Dataset) -> None:
    """The members of a profile's cell are stretched, level by level, to the interval that is stated for a profile."""
    stable = predictions(config, profiles, True)
    plain = predictions(config, profiles, False)
    print(f"{profiles.sizes['profile']:,} withheld profiles of {len(np.unique(profiles.float_id))} floats")
    for name in PAIR:
        squares = [float(((each["predicted"][name] - profiles[name]) ** 2).mean()) for each in (stable, plain)]
        judge(f"RMSE of {name}, stable over plain", np.sqrt(squares[0] / squares[1]), 0.995, 1.005)
    standardised = (members[PAIR] - maps[PAIR]) / {name: maps[f"{name}_error"] for name in PAIR}
    near = standardised.sel(lat=profiles.lat, lon=profiles.lon, time=profiles.time, method="nearest")
    deviation = (stable["upper"] - stable["lower"]) / (2 * Z95)
    drawn = stable["predicted"] + near.drop_vars(["lat", "lon", "time"]) * deviation
    true, predicted, spread = map(of_columns, (profiles, stable["predicted"], drawn))
    for name in true:
        error = true[name] - predicted[name]
        variance = ((spread[name] - predicted[name]) ** 2).mean("member")
        known = np.isfinite(error + variance)
        ratio = np.sqrt((error**2).where(known).mean() / variance.where(known).mean())
        judge(f"{name}, true error over stated, {int(known.sum())} profiles", float(ratio), 0.8, 1.25)


def check_against_gsw(maps: xr.Dataset, members: xr.Dataset, derived: xr.Dataset) -> None:
    def direct(fields: xr.Dataset) -> dict[str, xr.DataArray]:
        sa, ct = teos(fields)
        pres = fields.pres.broadcast_like(sa).values
        height = gsw.geo_strf_dyn_height(sa.values, ct.values, pres, pres.max(), axis=sa.get_axis_num("pres"))
        return {"sigma0": gsw.sigma0(sa, ct), "dynamic_height": sa.copy(data=height)}

    for name, values in direct(maps).items():
        judge(f"{name}, largest difference from gsw", float(abs(derived[name] - values).max()), 0, 1e-4)
    some = {"time": [0], "lat": slice(None, None, 3), "lon": slice(None, None, 3)}
    of_maps = direct(maps.isel(some))
    for name, values in direct(members.isel(some)).items():
        spread = np.sqrt(((values - of_maps[name]) ** 2).mean("member"))
        ratio = derived[f"{name}_error"].isel(some) / spread.where(spread > 0)
        judge(f"{name}_error over that of gsw on the members, median", float(ratio.median()), 0.97, 1.03)


def real(options: argparse.Namespace) -> None:
    folder = options.folder
    profiles = xr.load_dataset(options.table).set_coords(["lat", "lon", "time", "float_id"])
    (south, north), (west, east) = options.lat, options.lon
    floats = np.unique(profiles.float_id)
    is_withheld = np.isin(
        profiles.float_id, np.random.default_rng(options.seeds[0]).choice(floats, len(floats) // 5, replace=False)
    )
    inside = ((profiles.lat > south) & (profiles.lat < north) & (profiles.lon > west) & (profiles.lon < east)).values
    if not (folder / "used.nc").exists():
        profiles.isel(profile=~is_withheld).reset_coords().to_netcdf(folder / "used.nc")
    months = np.unique(profiles.time.values.astype("datetime64[M]")).astype(str).tolist()
    middle = (west + east) / 2
    settings = {
        "estimator": options.estimator,
        "input": {"paths": ["used.nc"], "variables": PAIR, "levels": profiles.pres.values.tolist()},
        "grid": {"lat": options.lat, "lon": options.lon, "step": options.step},
        "map": {"times": months[-options.months :], "stable": True},
        "derive": {"sections": {"sec": {"lat": [-18, -9], "lon": middle, "pres": [0, 400]}}},
        "ensemble": {"members": MEMBERS},
        "run": {"workers": 1},
        "output": "out",
    }
    config = folder / "column.yaml"
    config.write_text(yaml.safe_dump(settings))
    command("run", config)
    is_new = not (folder / "out" / "maps.nc").exists()
    mapping = command("map", config)
    deriving = command("derive", config)
    if is_new:
        print(f"map took {mapping.seconds:.1f} s of a processor, and derive {deriving.seconds:.1f} s")
        judge("derive over map", deriving.seconds / mapping.seconds, 0, 5)
        judge("derive's memory in GB", deriving.gigabytes, 0, 1.5)
    maps, derived = (xr.load_dataset(folder / "out" / name) for name in ("maps.nc", "derived.nc"))
    print(f"{float(maps.stabilised.where(maps.temp.notnull().any('pres')).mean()):.1%} of the columns were changed")
    judge("largest inversion in kg m-3", max(0.0, -float(density_steps(maps).min())), 0, 1e-3)
    eastward = derived.u.sel(pres=slice(0, 100), lat=slice(-16, -10)).mean()
    judge("the South Equatorial Current, 10-16°S above 100 dbar, in m s-1 eastward", float(eastward), -0.5, -0.02)
    argomle.plot.currents(derived, 10).savefig(folder / "currents.png")
    argomle.plot.section(derived, "u", lon=middle).savefig(folder / "section.png")

    # One time's members are enough, and fit in memory.
    few = [f"map.times={months[-1]}", "ensemble.keep=true", "derive.variables=[]"]
    argomle.map(config, few)
    argomle.integrate(config, few)
    members = xr.load_dataset(folder / "out" / "ensemble.nc")
    check_against_gsw(maps.isel(time=[-1]), members, derived.isel(time=[-1]))
    check_withheld(config, profiles.isel(profile=is_withheld & inside), maps.isel(time=[-1]), members)
    argomle.map(config)


def simulated(options: argparse.Namespace) -> None:
    """The truth is the true field on the same grid and levels, through the same formulas."""
    lat = [14, 30]
    lon = [-52, -32]
    sections = {f"{x}E from {y}N": {"lat": [y, y + 6], "lon": x} for x in range(-49, -33, 4) for y in (15, 23)}
    sections |= {f"{y}N": {"lat": y, "lon": [-49, -37]} for y in (17, 21, 25)}
    times = [f"{year}-{month:02d}" for year in (2015, 2016) for month in range(1, 13, 2)]
    ratios: dict[str, list[np.ndarray]] = {"velocity": [], "transport": []}
    for seed in options.seeds:
        table = argomle.simulate_profiles(floats=options.floats, years=(2014, 2017), seed=seed, layered=True)
        mapper = argomle.Mapper(
            estimator=options.estimator,
            input={"variables": PAIR},
            grid={"lat": lat, "lon": lon, "step": options.step, "mask_land": False},
            run={"workers": 1},
        )
        derived = mapper.fit(table, level=SIMULATED_LEVELS).derive(times, variables=["u", "v"], sections=sections)
        for name, ratio in standardised_currents(Ocean(seed, layered=True), derived).items():
            ratios["transport" if name == "transport" else "velocity"].append(ratio)
    for name, parts in ratios.items():
        ratio = np.concatenate(parts)
        what = (
            f"{name}: % of {len(ratio):,} within 95% intervals (true error over stated {np.mean(ratio**2) ** 0.5:.2f})"
        )
        judge(what, 100 * float(np.mean(np.abs(ratio) < Z95)), 90, 98)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("check", choices=["real", "simulated"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--estimator", default="pooled")
    parser.add_argument("--step", type=float, default=2.0)
    parser.add_argument("--table", type=Path, help="real: profiles of temp and psal on (profile, pres)")
    parser.add_argument("--lat", type=float, nargs=2, default=[-40.0, -6.0])
    parser.add_argument("--lon", type=float, nargs=2, default=[56.0, 84.0])
    parser.add_argument("--months", type=int, default=12, help="real: how many of the last are mapped")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1], help="of the oceans; real: of the withheld floats")
    parser.add_argument("--floats", type=int, default=60, help="simulated: in the water at a time")
    options = parser.parse_args()
    if options.check == "real" and not options.table:
        parser.error("real needs --table")
    matplotlib.use("agg")
    options.folder.mkdir(parents=True, exist_ok=True)
    (real if options.check == "real" else simulated)(options)
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
