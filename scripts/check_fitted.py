"""How well a stored model serves data that it was not fitted to.

    python scripts/check_fitted.py TABLE --levels 10 300 1500 --lat -40 -10 --lon 60 100 --step 2

The floats of TABLE are dealt into five shares. Two are fitted, and the model is saved as a bare climatology. With that
file alone, the same two give the original maps again, and the next two predict the fifth.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import argomle


def scores(mapper: argomle.Mapper, table: pd.DataFrame, variable: str) -> pd.DataFrame:
    predicted = mapper.predict(table.lat, table.lon, table.time, pres=table.pres).to_dataframe()
    measured = table[variable].to_numpy()
    predicted["residual"] = measured - predicted.predicted
    predicted["covered"] = (predicted.lower <= measured) & (measured <= predicted.upper)
    return predicted.assign(pres=table.pres.to_numpy()).dropna(subset="residual")


def check(table: pd.DataFrame, estimator: str, options: argparse.Namespace, folder: Path) -> None:
    floats = np.random.default_rng(options.seed).permutation(table.float_id.unique())
    share = table.float_id.map(dict(zip(floats, np.arange(len(floats)) % 5, strict=True)))
    grid = {"lat": options.lat, "lon": options.lon, "step": options.step}
    run = {"workers": options.workers}
    original = argomle.Mapper(estimator=estimator, grid=grid, run=run)
    original.fit(table[share < 2], options.variable, options.levels)
    path = folder / f"{estimator}.nc"
    original.climatology.to_netcdf(path)
    loaded = argomle.Mapper.load(path, run=run)

    times = table.time.quantile([0.25, 0.75])
    maps = original.map(times)
    again = loaded.with_data(table[share < 2], mean="local").map(times)
    moved = (np.abs(again[options.variable] - maps[options.variable]) / maps[f"{options.variable}_error"]).max()
    print(f"{estimator}: the same data give maps within {float(moved):.1e} of their error")

    scored = table[share == 4].dropna(subset=options.variable)
    given = scores(loaded.with_data(table[share.isin([2, 3])]), scored, options.variable)
    alone = scores(loaded, scored, options.variable)
    for level in options.levels:
        with_floats, mean = (each[each.pres == level] for each in (given, alone))
        rmse = [np.sqrt(np.mean(each.residual**2)) for each in (with_floats, mean)]
        print(
            f"  {level:g} dbar, {len(with_floats):,} profiles: "
            f"RMSE {rmse[0]:.4g}, and {rmse[1]:.4g} of the mean alone; "
            f"95% intervals cover {with_floats.covered.mean():.1%} and {mean.covered.mean():.1%}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", help="with the columns float_id, time, lat, lon, the variable, and any pres")
    parser.add_argument("--variable", default="temp")
    parser.add_argument("--levels", type=float, nargs="+", required=True)
    parser.add_argument("--lat", type=float, nargs=2, required=True)
    parser.add_argument("--lon", type=float, nargs=2, required=True)
    parser.add_argument("--step", type=float, default=2)
    parser.add_argument("--estimators", nargs="+", default=["classic", "joint", "pooled"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    table = pd.read_csv(options.table, parse_dates=["time"])
    table = table[table.pres.isin(options.levels)] if "pres" in table else table.assign(pres=options.levels[0])
    with tempfile.TemporaryDirectory() as folder:
        for estimator in options.estimators:
            check(table, estimator, options, Path(folder))


if __name__ == "__main__":
    main()
