#!/usr/bin/env python
"""Fit and validate several models on one configuration, and print their cost and scores as Markdown tables.

    compare_models.py CONFIG [--set validate.holdout=0.2] [--models exponential/gaussian two-scale/arma11]

Each model gets a folder inside the configuration's output, so a second call does only what is new. Under
`estimator: joint`, name the models: it has no heavy-tailed ones.
"""

import argparse

import pandas as pd
from benchmark_release import stage_seconds

import argomle

MODELS = [f"exponential/{noise}" for noise in ("gaussian", "ar1", "arma11", "student-t", "cauchy")]
MODELS += [f"{kernel}/gaussian" for kernel in ("matern32", "matern52", "gaussian", "two-scale")]


def scores(config, model):
    kernel, noise = model.split("/")
    output = config.resolve(config.output) / f"{kernel}-{noise}"
    config = argomle.load_config(config, [f"model.kernel={kernel}", f"model.noise={noise}", f"output={output}"])
    argomle.run(config)
    if not (cost := output / "fit-seconds.txt").exists():  # before validation adds fits of its own to the journal
        cost.write_text(str(stage_seconds(output, "fit")))
    return argomle.validate(config).query("model == 'fitted'").assign(model=model, seconds=float(cost.read_text()))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("config")
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--models", nargs="+", default=MODELS, help="kernel/noise; the first is the baseline")
    given = parser.parse_args()
    config = argomle.load_config(given.config, given.set)
    rows = pd.concat([scores(config, model) for model in given.models])
    for scheme, found in rows.groupby("scheme", sort=False):
        base = found[found.model == given.models[0]]
        levels = [row.variable + ("" if pd.isna(row.pres) else f" {row.pres:g}") for row in base.itertuples()]
        print(f"\n{scheme}, for {' / '.join(levels)}\n")
        print(f"| model | cost | RMSE | log score | 68% | 95% | 99% |\n{'|---' * 7}|")
        for model, own in found.groupby("model", sort=False):
            cells = [
                (own.rmse, ".4g"),
                (own.log_score, ".3f"),
                *((100 * own[f"coverage_{p}"], ".1f") for p in (68, 95, 99)),
            ]
            text = " | ".join(" / ".join(format(value, style) for value in values) for values, style in cells)
            print(f"| {model} | {own.seconds.iloc[0] / base.seconds.iloc[0]:.1f}× | {text} |")


if __name__ == "__main__":
    main()
