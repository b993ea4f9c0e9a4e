#!/usr/bin/env python
"""Time argomle on one core against the textbook method and three libraries, on the same windows, in one run.

    scripts/setup bench && .venv/bin/python scripts/benchmark.py [--table anomalies.csv --lat 42 48 --lon -18 -12]

The table needs the columns time, lat, lon and anomaly. Without one, the windows are simulated.
"""

import argparse
import contextlib
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from argomle.stages.cells import compile_once
from peers import PEERS
from scipy.linalg.blas import dgemm
from threadpoolctl import threadpool_limits

from argomle import gp, load_config
from argomle.argo.simulate import Ocean, Scenario, drift
from argomle.field import calendar
from argomle.field.windows import Places, Window
from argomle.gp.optimize import METHODS
from argomle.runner.progress import Reporter
from argomle.runner.session import open_session
from argomle.stages import commands

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from plain import toy


def timed(function, *arguments, repeats=1, **options):
    """The shortest time, and the result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function(*arguments, **options)
        seconds.append(time.perf_counter() - started)
    return min(seconds), result


def show(title, rows):
    print(
        f"\n{title}\n{pd.DataFrame(rows).to_string(index=False, float_format='{:.4g}'.format, na_rep='')}", flush=True
    )


def simulated_table(lat, lon):
    lives = drift(Scenario(36, (2007, 2018), (lat[0] - 5, lat[1] + 5), (lon[0] - 7, lon[1] + 7)))
    rows = [(f.days, f.lat, f.lon, f.temp[:, 1] - Ocean().mean(f.lat, f.days)) for f in lives]
    days, *columns = np.concatenate(rows, axis=1)
    return pd.DataFrame(dict(zip(("time", "lat", "lon", "anomaly"), (calendar.to_times(days), *columns), strict=True)))


class StageTimes(Reporter):
    def __init__(self):
        self.seconds = {}

    @contextlib.contextmanager
    def stage(self, name, unit):
        started = time.perf_counter()
        yield lambda *_: None
        self.seconds[name] = time.perf_counter() - started


def fit_stage(table, lat, lon):
    """The pipeline's own fit stage, with its reading, selecting and writing: seconds, and the cells."""
    settings = {"input": {"paths": [], "variables": "anomaly"}, "grid": {"lat": lat, "lon": lon, "mask_land": False}}
    with tempfile.TemporaryDirectory() as folder:
        config, times = (
            load_config(settings | {"mean": {"method": "none"}, "output": folder}, ["run.workers=1"]),
            StageTimes(),
        )
        with open_session(config, times) as session:
            commands.run(session, table)
        product = xr.load_dataset(Path(folder) / "climatology.nc", decode_timedelta=False)
    return times.seconds["fit"], product.drop_dims("bnds").to_dataframe().dropna(subset="anomaly_nll").reset_index()


def windows(table, cells):
    places = Places(table.lat.to_numpy(), table.lon.to_numpy())
    days = calendar.to_days(pd.to_datetime(table.time, utc=True).dt.tz_convert(None))
    for lat, lon in zip(cells.lat, cells.lon, strict=True):
        index = places.select(Window(), lat, lon)
        x = np.column_stack([*places.offsets(index, lat, lon), days[index] - days.min()])
        yield x, table.anomaly.to_numpy()[index], calendar.year_block(days[index])


def against_peers(seconds, cells, found, count):
    years = [[(x[blocks == year], y[blocks == year]) for year in np.unique(blocks)] for x, y, blocks in found]
    work, ours = np.array([sum(len(y) ** 3 for _, y in cell) for cell in years]), cells.anomaly_nll.to_numpy()
    subset = np.argsort(work)[((np.arange(count) + 0.5) / count * len(work)).astype(int)]
    cold, fits = timed(lambda: [gp.fit(gp.Likelihood(*window)) for window in found])
    measured = {
        "argomle, fit stage": (seconds, np.arange(len(work)), ours, cells.anomaly_n_eval),
        "argomle, each cell cold": (cold, np.arange(len(work)), [f.nll for f in fits], [f.n_eval for f in fits]),
    }
    for name, peer in PEERS.items():
        peer([(x[:30], y[:30]) for x, y in years[0]])  # imports are not timed
        taken, results = timed(lambda peer=peer: [peer(years[cell]) for cell in subset])
        measured[name] = (taken, subset, *zip(*results, strict=True))
    rows = []
    for name, (taken, which, nll, evaluations) in measured.items():
        total = taken * work.sum() / work[which].sum()
        rows.append({"method": name, "cells": len(which), "s/cell": total / len(work), "times slower": total / seconds})
        rows[-1] |= {"evaluations": np.mean(evaluations), "mean nll": f"{np.mean(nll):.3f}"}
        rows[-1] |= {"nll less ours, least": np.min(nll - ours[which]), "most": np.max(nll - ours[which])}
    show(f"Against peers; those on fewer than {len(work)} cells are scaled by Σn³. GPBoost counts iterations.", rows)


def rates():
    random, a = np.random.default_rng(0), np.asfortranarray(np.random.default_rng(0).random((2000, 2000)))
    peak, rows = 2 * 2000**3 / timed(dgemm, 1.0, a, a, repeats=5)[0], []
    for n in (90, 330, 1000):
        likelihood = gp.Likelihood(random.uniform(0, 900, (n, 3)), random.normal(size=n))
        points = iter(np.log([1, 130, 140, 60, 0.3]) + random.normal(0, 0.01, (50, 5)))
        seconds = timed(lambda: likelihood.value_and_gradient(next(points)), repeats=50)[0]  # noqa: B023
        rows.append(
            {"n": n, "ms": 1e3 * seconds, "GFLOP/s": n**3 / seconds / 1e9, "share of dgemm": n**3 / seconds / peak}
        )
    show(f"One evaluation with gradient, as n³ flops; dgemm runs at {peak / 1e9:.1f} GFLOP/s", rows)


def optimisers(window):
    rows = [{"method": method} for method in METHODS]
    for name, data in {"window": window, "toy-a": toy(1, 20), "toy-b": toy(13, 10)}.items():
        for row in rows:
            seconds, fit = timed(gp.fit, gp.Likelihood(*data), method=row["method"], repeats=2)
            row |= {f"{name} nll": f"{fit.nll:.3f}", f"{name} evals": fit.n_eval, f"{name} s": seconds}
    show("Optimisers, from cold starts", rows)


def dense_years():
    def year(n):
        lat, lon, days = np.random.default_rng(n).uniform([-4, -4, 24107], [4, 4, 24470], (n, 3)).T
        noise = np.random.default_rng(1).normal(0, 0.3, n)
        return np.column_stack([111.2 * lat, 111.2 * lon, days]), Ocean().anomaly(lat, lon, days) + noise

    def measure(data, above):
        seconds, fit = timed(lambda: gp.fit(gp.Likelihood(*data, vecchia_above=above)))
        tracemalloc.start()
        gp.Likelihood(*data, vecchia_above=above)
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        return fit, {
            "n": len(data[1]),
            "likelihood": "Vecchia" if above else "exact",
            "s": seconds,
            "evaluations": fit.n_eval,
            "MB": megabytes,
        }

    found = {n: measure(year(n), 1500) for n in (2000, 4000, 10_000, 20_000)}
    (exact, row), approximate = measure(year(4000), None), found[4000][0]
    show("One dense simulated year", [row, *(row for _, row in found.values())])
    gaps = {name: np.log(approximate.parameters[name] / v) / exact.log_se[name] for name, v in exact.parameters.items()}
    show("Vecchia less exact at n = 4,000, in standard errors", [gaps])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--table", type=Path)
    parser.add_argument("--lat", type=float, nargs=2, default=[42, 48], help="the edges of the 1° grid")
    parser.add_argument("--lon", type=float, nargs=2, default=[-18, -12])
    parser.add_argument("--best", type=Path, help="a table of lat, lon and the best known nll, to compare with")
    parser.add_argument("--peer-cells", type=int, default=3, help="how many cells the slow methods fit")
    parser.add_argument("--only", choices=["peers", "rates", "optimisers", "dense"])
    given = parser.parse_args()
    table = pd.read_csv(given.table) if given.table else simulated_table(given.lat, given.lon)
    compile_once()
    seconds, cells = min((fit_stage(table, given.lat, given.lon) for _ in range(2)), key=lambda run: run[0])
    found = list(windows(table, cells))
    print(f"{given.table or 'simulated'}: {len(cells)} windows of {cells.anomaly_n_obs.mean():,.0f} observations")
    if given.best:
        both = cells.merge(pd.read_csv(given.best), on=["lat", "lon"])
        print(f"At {len(both)} cells, nll is at most {(both.anomaly_nll - both.nll).max():.4f} above the best known")
    parts = {
        "peers": lambda: against_peers(seconds, cells, found, given.peer_cells),
        "rates": rates,
        "optimisers": lambda: optimisers(found[0]),
        "dense": dense_years,
    }
    for name in [given.only] if given.only else parts:
        parts[name]()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
