"""Judge the errors of trends and integrals against known truths.

    python scripts/check_errors.py trends FOLDER [--floats 12] [--seeds 0 1 2]      false trends in the simulated ocean
    python scripts/check_errors.py simulated FOLDER [--floats 90] [--seeds 0 1 2]   regional means in it
    python scripts/check_errors.py model FOLDER --table FILE --truth FILE           regional means of a model's field

Each takes --estimator, --step and --set. The runs are kept in FOLDER, so a second call does only what has changed.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
import xarray as xr

import argomle
from argomle.argo.simulate import REFERENCE_LEVEL, Scenario
from argomle.field import calendar
from argomle.mapping.integrals import in_box
from argomle.stages.truth import simulated_field

SIMULATED_TREND = 0.3  # degrees a decade


def mapped(arguments, name, settings, table=None):
    config = settings | {"estimator": arguments.estimator, "output": arguments.folder / f"{arguments.estimator}-{name}"}
    config = argomle.load_config(config, arguments.set)
    argomle.run(config, data=table, overwrite=True)
    return config, argomle.map(config)


def simulated_run(arguments, seed, trend, regions):
    table = argomle.simulate_profiles(floats=arguments.floats, seed=seed)
    table = table[table.pres == REFERENCE_LEVEL].copy()
    table["temp"] += (trend - SIMULATED_TREND) * (calendar.to_days(table.time) / calendar.YEAR - 65) / 10
    grid = {"lat": Scenario.lat, "lon": Scenario.lon, "step": arguments.step, "mask_land": False}
    settings = {"input": {"paths": [], "levels": [REFERENCE_LEVEL]}, "grid": grid, "regions": regions}
    return mapped(arguments, f"{arguments.floats}-{seed}-{trend}", settings | {"ensemble": {"seed": seed}}, table)


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def trends(arguments):
    shares = []
    for seed in arguments.seeds:
        found = argomle.trends(simulated_run(arguments, seed, 0.0, {})[0])
        shares.append(float(found.temp_significant.mean()))
        line = f"seed {seed}: {shares[-1]:.1%} significant, {float(found.temp_significant_fdr.mean()):.1%} by the FDR"
        line += f"; trend / error: rms {rms(found.temp_trend / found.temp_trend_se):.2f} in the cells"
        line += f", {(found.temp_regional_trend / found.temp_regional_trend_se).item():+.2f} for the region"
        if arguments.added:
            more = argomle.trends(simulated_run(arguments, seed, arguments.added, {})[0])
            line += f"; of an added trend {float((more.temp_trend - found.temp_trend).mean()) / arguments.added:.1%}"
            line += f" returns, significant in {float(more.temp_significant.mean()):.0%}"
        print(line, flush=True)
    print(f"false trends: {np.mean(shares):.1%}")


def boxes(lat, lon, sizes):
    return {
        f"{height}x{width} at {south} {west}": {"lat": [south, south + height], "lon": [west, west + width]}
        for height, width in sizes
        for south in range(int(lat[0]), int(lat[1]) - height + 1, height)
        for west in range(int(lon[0]), int(lon[1]) - width + 1, width)
    }


def compare(config, maps, truth, variable, ratios):
    """Add each region's true errors over its stated ones to `ratios`, by the region's size."""
    lat, lon = np.meshgrid(maps.lat, maps.lon, indexing="ij")
    field = maps[variable].values.reshape(truth.shape)
    usable = np.isfinite(field).all(axis=0)
    errors = np.where(field == truth, np.nan, field - truth)  # a cell without a truth has been given the map's value
    covered = np.abs(errors) <= 1.96 * maps[f"{variable}_error"].values.reshape(truth.shape)
    share = covered.sum() / np.isfinite(errors).sum()
    print(f"{np.isfinite(errors).sum():,} values: RMSE {rms(errors):.4g}; ±1.96 errors cover {share:.1%}", flush=True)
    if arguments.cells_only:
        return
    masks = {name: in_box(lat, lon, own.lat, own.lon) & usable for name, own in config.regions.items()}
    masks = {name: mask for name, mask in masks.items() if mask.sum() > 1 and np.isfinite(truth[:, mask]).all()}
    config = config.model_copy(update={"regions": {name: config.regions[name] for name in masks}})
    found, years = argomle.integrate(config).squeeze(), calendar.to_days(maps.time) / calendar.YEAR
    ratios["cells"][0].append(((field - truth) / maps[f"{variable}_error"].values.reshape(truth.shape)).ravel())
    for name, mask in (masks | {"all": usable}).items():
        own, mask = found.sel(region=name), mask & np.isfinite(truth).all(axis=0)
        error = np.average((field - truth)[:, mask], axis=1, weights=np.cos(np.radians(lat[mask])))
        members = (own[f"{variable}_mean_members"] - own[f"{variable}_mean"]).transpose("time", ...).values
        ratios[name.split()[0]][0].append(error / own[f"{variable}_mean_error"].values)
        ratios[name.split()[0]][1].append(np.polyfit(years, error, 1)[0] / rms(np.polyfit(years, members, 1)[0]))
    print(f"all: true error {rms(error):.3g}, stated {rms(own[f'{variable}_mean_error']):.3g}", flush=True)


def show(ratios):
    print("true error over stated error, root mean square")
    for size, (means, slopes) in ratios.items():
        of_trend = f", {rms(slopes):.2f} for its trend ({len(slopes)} regions)" if slopes else ""
        print(f"{size:>8}: {rms(np.concatenate(means)):.2f} for the series{of_trend}")


def simulated(arguments):
    ratios, regions = defaultdict(lambda: ([], [])), boxes(Scenario.lat, Scenario.lon, [(8, 8), (12, 12), (12, 28)])
    for seed in arguments.seeds:
        config, maps = simulated_run(arguments, seed, SIMULATED_TREND, regions)
        truth = simulated_field(seed, maps.lat.values, maps.lon.values, calendar.to_days(maps.time))
        compare(config, maps, truth, "temp", ratios)
    show(ratios)


def model(arguments):
    truth = xr.load_dataset(arguments.truth)[arguments.variable]
    sizes = [(10, 10), (20, 20), (30, 60), (60, 120), (120, 360)]
    settings = {"input": {"paths": [arguments.table], "variables": [arguments.variable]}}
    settings |= {"grid": {"lat": [-60, 60], "lon": [-180, 180], "step": arguments.step}}
    config, maps = mapped(arguments, "model", settings | {"regions": boxes((-60, 60), (-180, 180), sizes)})
    truth = truth.assign_coords(lon=(truth.lon + 180) % 360 - 180).sortby("lon").astype(float)
    truth = truth.interp(lat=maps.lat, lon=maps.lon).fillna(truth.interp(lat=maps.lat, lon=maps.lon, method="nearest"))
    # The field was sampled between its months linearly. A day's difference shows, where the seasons are strong.
    times = np.clip(maps.time.values, *truth.time.values[[0, -1]])
    truth = truth.interp(time=times).transpose("time", "lat", "lon").values
    lacking = np.isfinite(maps[arguments.variable].values.reshape(truth.shape)) & np.isnan(truth)
    truth[lacking] = maps[arguments.variable].values.reshape(truth.shape)[lacking]
    print(f"{lacking[0].sum()} mapped cells have no truth, and count as having no error")
    compare(config, maps, truth, arguments.variable, ratios := defaultdict(lambda: ([], [])))
    show(ratios)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("check", choices=["trends", "simulated", "model"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--estimator", default="pooled")
    parser.add_argument("--step", type=float, default=2)
    parser.add_argument("--floats", type=int, default=90)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--added", type=float, default=0, help="trends: also add this trend per decade")
    parser.add_argument("--table", help="model: the field, sampled at floats")
    parser.add_argument("--truth", help="model: the monthly field, on (time, lat, lon)")
    parser.add_argument("--variable", default="ssh")
    parser.add_argument("--cells-only", action="store_true", help="leave out the regions, which need an ensemble")
    parser.add_argument("--set", action="append", default=[])
    arguments = parser.parse_args()
    {"trends": trends, "simulated": simulated, "model": model}[arguments.check](arguments)
