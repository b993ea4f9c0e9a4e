#!/usr/bin/env python
"""argomle against other tools on the whole task: fit real floats, and predict floats that are withheld.

    benchmark_peers.py DATA [--methods pooled joint ...] [--channels temp:300 ...] [--seed 0] [--choose]

DATA is the folder that ARGOMLE_TEST_DATA names. Every method gets the same profiles, and is scored on the values that
all of them predict. Times are processor seconds on one core, without imports and reading the table.

`pooled-column` fits and predicts all 116 channels. The other methods take one channel at a time, so their time for the
column is their mean time multiplied by 116. `--choose` tries the peers' settings on a split of the training floats,
at the first channel, and runs no race. It needs the `bench` extra.
"""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from benchmark_withheld import CASES, read_table, rms, withheld_rows
from column_peers import COVERAGE, PEERS, Prediction, settings_to_try
from threadpoolctl import threadpool_limits

import argomle

CASE = CASES["indian"]
WHOLE_COLUMN = "pooled-column"
WORTH_KEEPING = 0.003  # a smaller share off the RMSE would only make a peer slower
METHODS = ["pooled", WHOLE_COLUMN, "joint", *PEERS]


class Channel(NamedTuple):
    variable: str
    pres: float

    @classmethod
    def parse(cls, text):
        variable, pres = text.split(":")
        return cls(variable, float(pres))

    def __str__(self):
        return f"{self.variable} at {self.pres:g} dbar"

    def rows_of(self, table):
        """Those that have a value, which is in the column `value` too."""
        rows = table[table.pres == self.pres].dropna(subset=self.variable)
        return rows.assign(value=rows[self.variable])


class Result(NamedTuple):
    prediction: Prediction  # of the channel's withheld values
    fit_seconds: float
    predict_seconds: float


def split(table, seed):
    """The training floats and the withheld ones."""
    withheld = withheld_rows(table, CASE, seed)
    return table[~withheld], table[withheld]


def timed(fit, training, withheld):
    """`fit` takes a table, and returns the function that predicts another."""
    started = time.process_time()
    predict = fit(training)
    fitted = time.process_time()
    prediction = predict(withheld)
    return Result(prediction, fitted - started, time.process_time() - fitted)


def fit_argomle(estimator, variables, training):
    """Its prediction is a Dataset, as `Mapper.predict` gives it."""
    wanted = {"variables": variables, "levels": sorted(training.pres.unique().tolist())}
    mapper = argomle.Mapper(estimator=estimator, grid=CASE.grid, input=wanted, run={"workers": 1})
    mapper.fit(training.drop(columns="value", errors="ignore"))
    return lambda rows: mapper.predict(rows.lat, rows.lon, rows.time, pres=rows.pres, coverage=COVERAGE)


def as_prediction(dataset, prefix=""):
    return Prediction(*(dataset[prefix + name].values for name in Prediction._fields))


def run_channel(method, channel, training, withheld):
    tables = channel.rows_of(training), channel.rows_of(withheld)
    if method in PEERS:
        return timed(PEERS[method].fit, *tables)
    result = timed(partial(fit_argomle, method, [channel.variable]), *tables)
    return result._replace(prediction=as_prediction(result.prediction))


def run_column(channels, training, withheld):
    """Each channel's result has the time of the whole column."""
    whole = timed(partial(fit_argomle, "pooled", CASE.variables), training, withheld)
    results = {}
    for channel in channels:
        points = withheld.index.get_indexer(channel.rows_of(withheld).index)
        prediction = as_prediction(whole.prediction.isel(point=points), f"{channel.variable}_")
        results[channel] = whole._replace(prediction=prediction)
    return results


def warm_up(method, channel, training):
    """A run on a few floats, so that imports and the loading of compiled code are not timed."""
    rows = training[training.lat.between(-30, -18) & training.lon.between(70, 90)]
    run_channel("pooled" if method == WHOLE_COLUMN else method, channel, rows, rows)


def scores(result, values, scored):
    predicted, lower, upper = (column[scored] for column in result.prediction)
    values = values[scored]
    return {
        "RMSE": rms(values - predicted),
        "median error": np.median(abs(values - predicted)),
        f"{COVERAGE:.0%} covers": 100 * np.mean((lower <= values) & (values <= upper)),
        "mean width": np.mean(upper - lower),
        "fit, s": result.fit_seconds,
        "predict, s": result.predict_seconds,
        "both, s": result.fit_seconds + result.predict_seconds,
    }


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)


def show_order(rmse, seconds):
    for title, figures in {"Lowest RMSE first": rmse, "Quickest first": seconds}.items():
        print(f"{title}: {', '.join(figures.sort_values().index)}.")


def compare(channel, results, withheld):
    values = channel.rows_of(withheld).value.to_numpy()
    scored = np.all([np.isfinite(result.prediction).all(axis=0) for result in results.values()], axis=0)
    table = pd.DataFrame({method: scores(result, values, scored) for method, result in results.items()}).T
    show(f"{channel}: all methods predict {scored.sum():,} of the {len(values):,} withheld values", table)
    show_order(table.RMSE, table["both, s"])
    return table


def summarise(tables, n_channels):
    first = tables[0].index[0]
    mean = sum(table.assign(RMSE=table.RMSE / table.RMSE[first]) for table in tables) / len(tables)
    summary = mean[["RMSE", f"{COVERAGE:.0%} covers"]].rename(columns={"RMSE": f"RMSE over {first}'s"})
    summary["multiplied by"] = np.where(mean.index == WHOLE_COLUMN, 1, n_channels)
    summary["the column, s"] = mean["both, s"] * summary["multiplied by"]
    show(f"Means over the {len(tables)} channels, and the time for all {n_channels}", summary)
    show_order(mean.RMSE, summary["the column, s"])


def race(methods, channels, training, withheld):
    results = {channel: {} for channel in channels}
    for method in methods:
        warm_up(method, channels[0], training)
        if method == WHOLE_COLUMN:
            by_channel = run_column(channels, training, withheld)
        else:
            by_channel = {channel: run_channel(method, channel, training, withheld) for channel in channels}
        for channel, result in by_channel.items():
            results[channel][method] = result
        print(f"{method} is done.", flush=True)
    tables = [compare(channel, results[channel], withheld) for channel in channels]
    summarise(tables, training.pres.nunique() * len(CASE.variables))


def choose(methods, channel, training, seed):
    """Change one setting at a time, and keep the change if it lowers the RMSE enough. No withheld float is seen."""
    fitted, held_back = (channel.rows_of(part) for part in split(training, seed))
    for kind, changes in settings_to_try(methods).items():
        best, lowest = kind(), np.inf
        for change in [{}, *changes]:
            peer = best._replace(**change)
            row = scores(timed(peer.fit, fitted, held_back), held_back.value.to_numpy(), slice(None))
            print(peer, *(f"{name} {value:.4g}" for name, value in row.items()), sep="; ", flush=True)
            if row["RMSE"] < (1 - WORTH_KEEPING) * lowest:
                best, lowest = peer, row["RMSE"]
        print(f"Chosen: {best}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    usual = [Channel("temp", 300), Channel("temp", 10), Channel("psal", 1000)]
    parser.add_argument("--channels", nargs="+", type=Channel.parse, default=usual, metavar="VARIABLE:DBAR")
    parser.add_argument("--seed", type=int, default=0, help="chooses the withheld floats")
    parser.add_argument("--choose", action="store_true")
    options = parser.parse_args()

    table = read_table(options.data / "tables" / CASE.file)
    for channel in options.channels:
        if channel.variable not in CASE.variables or channel.pres not in table.pres.values:
            parser.error(f"{CASE.file} has no {channel}. It has {CASE.variables} at {table.pres.unique().tolist()}.")
    table = table[table.lat.between(*CASE.grid["lat"]) & table.lon.between(*CASE.grid["lon"])]
    training, withheld = split(table, options.seed)
    for name, part in {"Training": training, "Withheld": withheld}.items():
        print(f"{name}: {len(part) // part.pres.nunique():,} profiles of {part.float_id.nunique()} floats.")
    if options.choose:
        choose(options.methods, options.channels[0], training, options.seed)
    else:
        race(options.methods, options.channels, training, withheld)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
