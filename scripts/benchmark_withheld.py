#!/usr/bin/env python
"""`pooled` against `joint`, on floats that are taken out of the table before argomle sees it.

    benchmark_withheld.py DATA KEEP [indian january atlantic mixed-layer satellite] [--seeds 0 1 2]

DATA is the folder that ARGOMLE_TEST_DATA names. Each estimator's predictions are kept in the folder KEEP, so delete
those that are to be made anew. Both are scored on the values that both predict.
"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import argomle

COVERAGES = (0.68, 0.95, 0.99)


class Case(NamedTuple):
    file: str
    variables: list[str]
    grid: dict
    levels: list[float] | None = None  # those that are scored
    covariate: str | None = None


ATLANTIC = Case("atlantic-heat-2004-2024.csv.gz", ["ohc"], {"step": 2})
CASES = {
    "indian": Case(
        "indian-58-levels.nc", ["temp", "psal"], {"lat": [-48, 0], "lon": [52, 112], "step": 4}, [10, 100, 300, 1000]
    ),
    "january": Case("global-january-heat-2007-2016.csv.gz", ["ohc"], {"step": 3}),
    "atlantic": ATLANTIC,
    "mixed-layer": Case("indian-mixed-layer-2005-2022.csv.gz", ["temp"], {"step": 4}),
    "satellite": ATLANTIC._replace(covariate="satellite-heat-2005-2022.nc"),
}


def read_table(path):
    if path.suffix == ".nc":
        return xr.load_dataset(path).to_dataframe().reset_index().drop(columns="profile", errors="ignore")
    return pd.read_csv(path, parse_dates=["time"])


def withheld_rows(table, case, seed):
    """A fifth of the floats. Without ids: of the profiles or, to test a covariate, of blocks of 3° and 120 days."""
    if "float_id" in table:
        labels = table.float_id
    elif case.covariate:
        days = (table.time - table.time.min()).dt.days
        labels = table.groupby([table.lat // 3, table.lon // 3, days // 120]).ngroup()
    else:
        labels = pd.Series(np.arange(len(table)))
    names = np.unique(labels)
    chosen = np.random.default_rng(seed).choice(names, len(names) // 5, replace=False)
    return labels.isin(chosen).to_numpy()


def predictions(case, estimator, seed):
    """The withheld values, each with its prediction and intervals."""
    table = read_table(OPTIONS.data / "tables" / case.file)
    withheld = withheld_rows(table, case, seed)
    settings = {"grid": case.grid, "run": {"workers": OPTIONS.workers}, "input": {"variables": case.variables}}
    if case.levels:
        all_levels = sorted(table.pres.unique().tolist())
        settings["input"]["levels"] = all_levels if estimator == "pooled" else case.levels
    if case.covariate:
        path = OPTIONS.data / "covariates" / case.covariate
        name = next(name for name, field in xr.open_dataset(path).data_vars.items() if field.ndim == 3)
        settings["mean"] = {"covariates": [{"path": str(path), "variable": name}]}
    started = time.process_time()
    mapper = argomle.Mapper(estimator=estimator, **settings).fit(table[~withheld])
    print(f"{case.file}, {estimator}, seed {seed}: fitted in {time.process_time() - started:.0f} s", flush=True)

    scored = table[withheld]
    if case.levels:
        scored = scored[scored.pres.isin(settings["input"]["levels"])]
    parts = {
        name: scored.reindex(columns=["pres"]).assign(variable=name, value=scored[name]) for name in case.variables
    }
    for coverage in COVERAGES if estimator == "pooled" else [0.95]:
        predicted = mapper.predict(scored.lat, scored.lon, scored.time, pres=scored.get("pres"), coverage=coverage)
        for name, part in parts.items():
            prefix = f"{name}_" * (len(parts) > 1)
            part["error"] = part.value - predicted[f"{prefix}predicted"].values
            inside = part.value.between(predicted[f"{prefix}lower"].values, predicted[f"{prefix}upper"].values)
            part[f"{coverage:.0%}"] = inside
    return pd.concat(parts.values()).dropna(subset="error").fillna({"pres": 0}).reset_index()


def kept_predictions(name, estimator, seed):
    path = OPTIONS.keep / f"{name}-{estimator}-{seed}.parquet"
    if not path.exists():
        predictions(CASES[name], estimator, seed).to_parquet(path)
    return pd.read_parquet(path).assign(seed=seed)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def compare(name, pooled, joint):
    both = pooled.merge(joint, on=["seed", "index", "variable", "pres"], suffixes=("", "_joint"))
    channels = both.groupby(["variable", "pres", "seed"])
    ratios = (channels.error.agg(rms) / channels.error_joint.agg(rms)).unstack()
    ratios["mean"] = ratios.mean(axis=1)
    print(
        f"\n{name}: RMSE of pooled over joint's, by seed. Of joint's {len(joint):,} values, {len(both):,} are shared."
    )
    print(ratios.round(3), f"\non average {ratios['mean'].mean():.3f}")
    band = pd.cut(pooled.pres, [-1, 60, 225, 760, 10_000], labels=[20, 120, 400, 1400])
    covered = pooled.groupby(["variable", band], observed=True)[[f"{one:.0%}" for one in COVERAGES]].mean()
    print((100 * covered).round(1), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("keep", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--estimators", nargs="+", default=["pooled", "joint"])
    parser.add_argument("--workers", type=int)
    OPTIONS = parser.parse_args()
    OPTIONS.keep.mkdir(parents=True, exist_ok=True)
    for case_name in OPTIONS.cases or CASES:
        by_estimator = {
            estimator: pd.concat([kept_predictions(case_name, estimator, seed) for seed in OPTIONS.seeds])
            for estimator in OPTIONS.estimators
        }
        if len(by_estimator) == 2:
            compare(case_name, **by_estimator)
