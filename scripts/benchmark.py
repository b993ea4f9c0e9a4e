#!/usr/bin/env python
"""Time argomle on one core against its last release, the textbook method and three libraries, in one run.

    scripts/setup bench && .venv/bin/python scripts/benchmark.py [--table anomalies.csv --lat 42 48 --lon -18 -12]
    .venv/bin/python scripts/benchmark.py --only small --small global.csv [--best fits.csv]

Tables need the columns time, lat, lon and anomaly. Without one, the windows are simulated.
"""

import argparse
import os
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

from benchmark_release import AVX2, Race, against_best, against_release, small_windows

if "--avx2" in sys.argv and os.environ | AVX2 != os.environ:  # OpenBLAS has chosen its kernels already
    os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | AVX2)

import numpy as np
import pandas as pd
from peers import JOINT_PEERS, PEERS, mean_columns
from scipy.linalg.blas import dgemm
from threadpoolctl import threadpool_limits

from argomle import gp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from plain import great_circle, toy

METHODS = ["bfgs", "fisher", "newton-cg", "trust-exact", "trust-ncg", "trust-krylov"]
METHODS += ["l-bfgs-b", "slsqp", "cg", "nelder-mead"]
TRUTH = {"phi": 1.0, "theta_lat": 130, "theta_lon": 140, "theta_t": 60, "sigma": 0.3}
EPOCH = pd.Timestamp("2007-01-01", tz="UTC")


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


def draw(x, seed):
    """Values at `x` whose covariance is that of TRUTH, as a sum of waves with frequencies from its spectrum."""
    random, values = np.random.default_rng(seed), np.zeros(len(x))
    for _ in range(20):
        frequencies = random.normal(size=(3, 200)) / abs(random.normal(size=200))
        values += np.cos(x / gp.Model().ranges(TRUTH) @ frequencies + random.uniform(0, 2 * np.pi, 200)).sum(axis=1)
    return values * (TRUTH["phi"] / 2000) ** 0.5 + random.normal(0, TRUTH["sigma"], len(x))


def simulated_table(lat, lon):
    low, high, years = [lat[0] - 5, lon[0] - 7, 0], [lat[1] + 5, lon[1] + 7, 364], []
    for year in range(12):
        lats, lons, days = np.random.default_rng(year).uniform(low, high, (1100, 3)).T
        x = np.column_stack([*great_circle(lats, lons, np.mean(lat), np.mean(lon))[1:], days])
        times = EPOCH + pd.DateOffset(years=year) + pd.to_timedelta(days, "D").round("s")
        years.append(pd.DataFrame({"time": times, "lat": lats, "lon": lons, "anomaly": draw(x, year)}))
    return pd.concat(years)


def windows(table, lat, lon):
    """Coordinates, values and years within 500 km of each 1° cell's centre, in order of time."""
    table = table.assign(time=pd.to_datetime(table.time, utc=True)).sort_values("time")
    days, years = ((table.time - EPOCH) / pd.Timedelta(days=1)).to_numpy(), table.time.dt.year.to_numpy()
    for centre in ((a, b) for a in np.arange(lat[0] + 0.5, lat[1]) for b in np.arange(lon[0] + 0.5, lon[1])):
        km, north, east = great_circle(table.lat.to_numpy(), table.lon.to_numpy(), *centre)
        if (near := km <= 500).sum() >= 30:
            yield np.column_stack([north, east, days])[near], table.anomaly.to_numpy()[near], years[near]


def against_peers(found, count, joint):
    def likelihood(x, y, blocks, **options):
        mean = gp.MeanTerms(basis := mean_columns(x), [gp.MeanGroup.flat(basis.shape[1])]) if joint else None
        return gp.Likelihood(x, y, blocks, mean=mean, **options)

    def ours(precision, warm):
        fits = [None]
        for window in found:
            fits.append(gp.fit(likelihood(*window, precision=precision), fits[-1] if warm else None))
        return [(np.log(list(fit.parameters.values())), fit.n_eval) for fit in fits[1:]]

    years = [[(x[blocks == year], y[blocks == year]) for year in np.unique(blocks)] for x, y, blocks in found]
    work, everywhere = np.array([sum(len(y) ** 3 for _, y in cell) for cell in years]), np.arange(len(found))
    subset = np.argsort(work)[((np.arange(count) + 0.5) / count * len(work)).astype(int)]
    measured = {
        "argomle, from the cell before": (*timed(ours, "auto", True, repeats=2), everywhere),
        "argomle, each cell cold": (*timed(ours, "auto", False, repeats=2), everywhere),
        "argomle, cold, double precision": (*timed(ours, "double", False, repeats=2), everywhere),
    }
    for name, peer in (JOINT_PEERS if joint else PEERS).items():
        peer([(x[:40], y[:40]) for x, y in years[0]])  # imports are not timed
        measured[name] = (*timed(lambda peer=peer: [peer(years[cell]) for cell in subset]), subset)
    rows, base = [], None
    cold = measured["argomle, each cell cold"][0]
    for name, (taken, results, which) in measured.items():
        nll = np.array([likelihood(*found[cell]).value(z) for cell, (z, _) in zip(which, results, strict=True)])
        # Vecchia's cost grows with the number of observations, and the exact one with its cube.
        size = np.array([len(y) for _, y, _ in found]) if "Vecchia" in name else work
        total = taken * size.sum() / size[which].sum()
        base = nll if base is None else base
        rows.append({"method": name, "cells": len(which), "s/cell": total / len(work), "times slower": total / cold})
        rows[-1] |= {"evaluations": np.mean([evaluations for _, evaluations in results])}
        rows[-1] |= {"nll less ours, least": np.min(nll - base[which]), "most": np.max(nll - base[which])}
    title = "With a mean of 11 columns fitted too (GPBoost by ML, argomle by REML)" if joint else "Against peers"
    show(f"{title}. nll is exact, at each one's estimates. GPBoost counts iterations.", rows)


def rates():
    random, a = np.random.default_rng(0), np.asfortranarray(np.random.default_rng(0).random((2000, 2000)))
    peak, rows = 2 * 2000**3 / timed(dgemm, 1.0, a, a, repeats=5)[0], []
    for precision, n in ((precision, n) for precision in ("double", "auto") for n in (90, 330, 1000)):
        likelihood = gp.Likelihood(random.uniform(0, 900, (n, 3)), random.normal(size=n), precision=precision)
        points = iter(likelihood.logarithms(TRUTH) + random.normal(0, 0.01, (50, 5)))
        seconds = timed(lambda: likelihood.value_and_gradient(next(points)), repeats=50)[0]  # noqa: B023
        rows.append({"precision": precision, "n": n, "ms": 1e3 * seconds, "GFLOP/s": n**3 / seconds / 1e9})
        rows[-1]["share of dgemm"] = n**3 / seconds / peak
    show(f"One evaluation with gradient, as n³ flops; dgemm runs at {peak / 1e9:.1f} GFLOP/s", rows)


def optimisers(window):
    rows = [{"method": method} for method in METHODS]
    for name, data in {"window": window, "toy-a": toy(1, 20), "toy-b": toy(13, 10)}.items():
        for row in rows:
            seconds, fit = timed(gp.fit, gp.Likelihood(*data), method=row["method"], repeats=2)
            row |= {f"{name} nll": f"{fit.nll:.3f}", f"{name} evals": fit.n_eval, f"{name} s": seconds}
    show("Optimisers, from cold starts, in double precision", rows)


def dense_years():
    def measure(n, above):
        x = np.random.default_rng(n).uniform(0, [890, 890, 363], (n, 3))
        y = draw(x, 1)
        seconds, fit = timed(lambda: gp.fit(gp.Likelihood(x, y, vecchia_above=above)))
        tracemalloc.start()
        gp.Likelihood(x, y, vecchia_above=above).value(np.log(list(TRUTH.values())))
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        kind = "Vecchia" if above else "exact"
        return fit, {"n": n, "likelihood": kind, "s": seconds, "evaluations": fit.n_eval, "MB": megabytes}

    found = {n: measure(n, 1500) for n in (2000, 4000, 10_000, 20_000)}
    (exact, row), approximate = measure(4000, None), found[4000][0]
    show("One dense simulated year, in double precision", [row, *(row for _, row in found.values())])
    gaps = {name: np.log(approximate.parameters[name] / v) / exact.log_se[name] for name, v in exact.parameters.items()}
    show("Vecchia less exact at n = 4,000, in standard errors", [gaps])


def release(table, given):
    with tempfile.TemporaryDirectory(prefix="argomle-benchmark-") as folder:
        work = Path(folder).resolve()
        table.to_csv(work / "table.csv", index=False)
        rows = list(
            against_release(Race(work, given.repeats), work / "table.csv", given.lat, given.lon, given.joint_cells)
        )
    show("Against the last release", rows)


def small(given):
    if not given.small:
        print("\nSmall windows are skipped: they need --small TABLE.")
        return
    with tempfile.TemporaryDirectory(prefix="argomle-benchmark-") as folder:
        race = Race(Path(folder).resolve(), given.repeats)
        show("Small windows, against the last release", list(small_windows(race, given.small.resolve())))
        if given.best:
            show("Against the best optima known", list(against_best(race, given.small.resolve(), given.best.resolve())))


def main():
    names = ["release", "small", "peers", "joint", "rates", "optimisers", "dense"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--table", type=Path)
    parser.add_argument("--lat", type=float, nargs=2, default=[42, 48], help="the edges of the 1° grid")
    parser.add_argument("--lon", type=float, nargs=2, default=[-18, -12])
    parser.add_argument("--small", type=Path, help="a global table with small windows, fitted at 3° by both releases")
    parser.add_argument("--best", type=Path, help="the best optima known for that table: lat, lon and nll")
    parser.add_argument("--joint-cells", type=int, default=24, help="the side of the joint run's 1° grid; 0 skips it")
    parser.add_argument("--peer-cells", type=int, default=3, help="how many cells the slow methods fit")
    parser.add_argument("--repeats", type=int, default=2, help="of each run against the release")
    parser.add_argument("--avx2", action="store_true", help="mask AVX-512, as on processors that lack it")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    given = parser.parse_args()
    if given.only == ["small"]:  # which needs none of the windows below
        return small(given)
    table = pd.read_csv(given.table) if given.table else simulated_table(given.lat, given.lon)
    found = list(windows(table, given.lat, given.lon))
    size = np.mean([len(y) for _, y, _ in found])
    print(f"{given.table or 'simulated'}: {len(found)} windows of {size:,.0f} observations{', AVX2' * given.avx2}")
    parts = {
        "release": lambda: release(table, given),
        "small": lambda: small(given),
        "peers": lambda: against_peers(found, given.peer_cells, joint=False),
        "joint": lambda: against_peers(found, given.peer_cells, joint=True),
        "rates": rates,
        "optimisers": lambda: optimisers(found[0]),
        "dense": dense_years,
    }
    for name in given.only:
        parts[name]()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
