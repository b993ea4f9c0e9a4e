#!/usr/bin/env python
"""How well each estimator predicts floats that it has not seen, and a field that is known.

    benchmark_skill.py DATA holdout [january indian atlantic mixed-layer] [--seeds 0 1 2] [--estimators classic joint]
    benchmark_skill.py DATA rivals | truth | covariate

DATA is the folder that ARGOMLE_TEST_DATA names. Scores are printed as rows of a Markdown table.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import argomle
from argomle.cluster.launch import open_backend
from argomle.field import calendar
from argomle.field.land import is_land
from argomle.runner.session import Session
from argomle.stages.climatology import Run
from argomle.stages.in_memory import observations_in_memory
from argomle.stages.validate import Validate

TABLES = {  # file, variable, levels, grid.step
    "january": ("global-january-heat-2007-2016", "ohc", None, 3),
    "indian": ("indian-2023-2025", "temp", [10, 300, 1500], 4),
    "atlantic": ("atlantic-heat-2004-2024", "ohc", None, 2),
    "mixed-layer": ("indian-mixed-layer-2005-2022", "temp", None, 4),
}


def scores(name, *overrides, withheld_only=True):
    """For each level: its label, the scored observations, and (model, score, observation) by the last scheme."""
    file, variable, levels, step = TABLES[name]
    settings = {"input": {"paths": [], "variables": variable, "levels": levels}, "grid": {"step": step}, "output": "."}
    config = argomle.load_config(settings, overrides)
    with open_backend("local", OPTIONS.workers) as backend:
        session = Session(config, backend, in_memory=True)
        stage = Validate(session, observations_in_memory(session, OPTIONS.data / "tables" / f"{file}.csv.gz"))
        groups = stage.groups
        if withheld_only:  # the fit to all the floats plays no part
            stage.groups = []
        else:
            Run(session, stage.observations).work()
        stage.work()
    shares = stage.withheld["holdout"]
    for group in groups:
        for channel in group.channels:
            columns, found = stage.read_scores(group.withholding(*shares) if shares else group, channel)
            yield channel.label, pd.DataFrame(columns).set_index(["time", "lat", "lon"]), found[-1]


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=-1))


def row(*words, found):
    fitted, reference, mean = rms(found[:, 0])
    covered = (f"{np.mean(abs(found[0, 2] - 0.5) <= level / 200):.1%}" for level in (68, 95, 99))
    figures = f"{found.shape[-1]:,}", f"{fitted:.4g}", f"{fitted / reference:.3f}", f"{fitted / mean:.3f}"
    print("|", " | ".join([*map(str, words), *figures, f"{found[0, 1].mean():.3f}", *covered]), "|", flush=True)


def holdout():
    print("| table | seed | estimator | n | RMSE | over reference | over mean | log score | 68% | 95% | 99% |")
    for name in OPTIONS.tables or TABLES:
        for seed in OPTIONS.seeds:
            for estimator in OPTIONS.estimators:
                settings = f"estimator={estimator}", "validate.holdout=0.2", f"validate.seed={seed}"
                for label, _, found in scores(name, *settings):
                    row(f"{name} {label}", seed, estimator, found=found)


def rivals():
    """Leaving each float out of the January table, beside the predictions that its authors published."""
    table = pd.read_csv(OPTIONS.data / "tables" / f"{TABLES['january'][0]}.csv.gz")
    table = table.assign(time=calendar.to_days(table.time).round(5), lat=table.lat.round(5))
    ((_, scored, found),) = scores("january", "estimator=joint", withheld_only=False)
    ours = scored.reset_index().assign(ours=found[0, 0]).round({"time": 5, "lat": 5}).astype({"float_id": int})
    both = ours.merge(table, on=["time", "lat", "float_id"]).dropna(subset=["rival_gpgp", "rival_levitus"])
    errors = {"joint lofo": both.ours, "GpGp": both.ohc - both.rival_gpgp, "Levitus": both.ohc - both.rival_levitus}
    print(f"RMSE on {len(both):,} profiles:", ", ".join(f"{name} {rms(e.values):.3f}" for name, e in errors.items()))


def truth():
    """Maps of a known global field that has been sampled where real floats were."""
    true = xr.load_dataset(OPTIONS.data / "truth" / "ecco-ssh-2010-2013.nc").ssh
    errors = {}
    for estimator in OPTIONS.estimators:
        grid, run = {"lat": [-60, 60], "lon": [-180, 180], "step": 3}, {"workers": OPTIONS.workers}
        mapper = argomle.Mapper(estimator=estimator, grid=grid, run=run)
        maps = mapper.fit(OPTIONS.data / "truth" / "ecco-sampled.csv.gz", "ssh").map(true.time.values)
        error = maps.ssh - true.sel(lat=maps.lat, lon=maps.lon, method="nearest").values
        ocean = np.isfinite(true[0].sel(lat=maps.lat, lon=maps.lon, method="nearest").values)
        ocean &= ~is_land(*(axis.values for axis in xr.broadcast(maps.lat, maps.lon)))
        errors[estimator], known = error, np.isfinite(error.values)
        common = np.all([np.isfinite(other.values) for other in errors.values()], axis=0)
        covered = np.mean(abs(error / maps.ssh_error).values[known] < 1.96)
        print(
            f"{estimator}: {known[:, ocean].mean():.1%} of the ocean mapped, 95% intervals cover {covered:.1%}, "
            f"RMSE {rms(error.values[common]):.4f} m where every estimator so far maps",
            flush=True,
        )


def covariate():
    """The January table's years 2010-2013, with a model's sea level as a covariate, and with pure noise."""
    sea_level = OPTIONS.data / "truth" / "ecco-ssh-2010-2013.nc"
    with tempfile.TemporaryDirectory() as folder:
        field = xr.load_dataset(sea_level)
        field["ssh"] = field.ssh.copy(data=np.random.default_rng(0).normal(size=field.ssh.shape)).drop_encoding()
        field.to_netcdf(noise := Path(folder, "noise.nc"))
        for label, path in {"none": None, "sea level": sea_level, "noise": noise}.items():
            given = [f"mean.covariates={{path: {path}, variable: ssh}}"] if path else []
            settings = "estimator=joint", "validate.holdout=0.2", "input.years=[2010, 2013]", *given
            for _, _, found in scores("january", *settings):
                row(f"covariate: {label}", found=found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("what", choices=["holdout", "rivals", "truth", "covariate"])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--estimators", nargs="+", default=["classic", "joint"])
    parser.add_argument("--workers", type=int)
    OPTIONS = parser.parse_args()
    globals()[OPTIONS.what]()
