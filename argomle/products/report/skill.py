"""The tables and pictures of the cross-validation. Floats that the fit never saw come first: they are the fair test."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from argomle.cluster import stop
from argomle.field.levels import Layer, Level
from argomle.products.report.canvas import BLUE, GREY, ORANGE
from argomle.products.report.charts import BAR, PRESSURE, Chart, Curve, draw_charts, guide
from argomle.products.report.parts import Picture, Table, capital, number, pressures, with_units
from argomle.products.report.reading import Product, middle
from argomle.products.validation import MODELS, Row

CHUNK_ROWS = 2**20
UNSEEN = ("folds", "holdout")
_BINS = 200
_COLOURS = dict(zip(MODELS, (BLUE, ORANGE, GREY), strict=True))
# From the fairest test to the most flattering: its name in a sentence, and under a bar.
_SCHEMES = {
    "folds": ("each share withheld in turn", "withheld\nin turn"),
    "holdout": ("withheld from the fit", "withheld\nfrom the fit"),
    "lofo": ("one float left out", "one float\nleft out"),
    "loo": ("one observation left out", "one value\nleft out"),
}


def level_of(row: Row) -> Level:
    return Layer(*row["layer"]) if row.get("layer") else row.get("pres")


def schemes_in(rows: Sequence[Row]) -> list[str]:
    """The fairest first."""
    return [scheme for scheme in _SCHEMES if any(row["scheme"] == scheme for row in rows)]


def pit_counts(results: Product) -> dict[str, dict[str, np.ndarray]]:
    """Histograms of the probability integral transform, on (model, bin), by variable and scheme."""
    data, variables = results.data, results.recorded("variables")
    schemes = data["scheme"].attrs["flag_meanings"].split()
    counts = np.zeros((len(MODELS), len(variables) * len(schemes) * _BINS), int)
    for first in range(0, data.sizes["row"], CHUNK_ROWS):
        stop.check()
        rows = data.isel(row=slice(first, first + CHUNK_ROWS))
        group = rows["variable"].values.astype(int) * len(schemes) + rows["scheme"].values.astype(int)
        for total, model in zip(counts, MODELS, strict=True):
            scored = np.isfinite(pit := rows[f"{model}_pit"].values)
            bins = np.clip(pit[scored] * _BINS, 0, _BINS - 1).astype(int)
            total += np.bincount(group[scored] * _BINS + bins, minlength=len(total))
    found = counts.reshape(len(MODELS), len(variables), len(schemes), _BINS)
    return {
        variable: {scheme: found[:, i, j] for j, scheme in enumerate(schemes) if found[:, i, j].any(axis=1).all()}
        for i, variable in enumerate(variables)
    }


def calibration(variable: str, label: str, counts: dict[str, np.ndarray]) -> Iterator[Picture]:
    """`counts` is one variable's part of `pit_counts`."""
    coverages: list[Chart] = []
    histograms, half = [], _BINS // 2
    for scheme in [scheme for scheme in _SCHEMES if scheme in counts][:3]:
        found = counts[scheme]
        lines, steps, nominal = [guide([0, 100], [0, 0])], [guide([0, 1], [1, 1])], np.linspace(0, 100, half + 1)
        for model, shares in zip(MODELS, found / found.sum(axis=1, keepdims=True), strict=True):
            covered = 100 * np.append(0, np.cumsum(shares[half:] + shares[:half][::-1]))
            lines.append(Curve(nominal, covered - nominal, "" if coverages else model, _COLOURS[model]))
            density = 20 * shares.reshape(20, -1).sum(axis=1)
            steps.append(Curve(np.linspace(0, 1, 21), np.append(density, density[-1]), "", _COLOURS[model], "steps"))
        title = capital(_SCHEMES[scheme][0])
        coverages.append(Chart(title, "nominal interval (%)", "coverage less nominal (points)", lines))
        histograms.append(Chart(title, "predicted chance of a lower value", "density", steps, from_zero=True))
    if coverages:
        caption = (
            "Honest error bars follow the dashed lines. Coverage above the line, or a hump in the histogram, means "
            "intervals that are too wide; tall ends mean more surprises than predicted. All levels together."
        )
        draw = partial(draw_charts, label, coverages + histograms, max(len(coverages), 2), 320)
        yield Picture(f"{variable}-calibration", "Calibration", caption, draw)


def verdict(rows: Sequence[Row]) -> str:
    """A sentence on the fairest test of one variable, over all its levels."""
    scheme = schemes_in(rows)[0]
    if scheme not in UNSEEN:
        return (
            "The fit has seen all these observations, so the scores flatter it. "
            "`validate.folds: 5` tests it on floats that it has never seen."
        )
    fitted, reference = (
        [row for row in rows if (row["scheme"], row["model"]) == (scheme, model)] for model in ("fitted", "reference")
    )
    counts = [row["n"] for row in fitted]
    covered = np.average([row["coverage_95"] for row in fitted], weights=counts)
    text = f"Of {sum(counts):,} observations that were withheld from the fit, {covered:.1%} lie in their 95% intervals."
    if ratios := [own["rmse"] / base["rmse"] for own, base in zip(fitted, reference, strict=True) if base["rmse"]]:
        change, levels = float(np.mean(ratios)) - 1, ", on average over the levels" * (len(ratios) > 1)
        text += f" The RMSE is {abs(change):.1%} {'below' if change < 0 else 'above'} the fixed covariance's{levels}."
    return text


def scores_picture(name: str, label: str, units: str, rows: Sequence[Row]) -> Picture:
    """Of one variable at one level."""
    schemes, charts = schemes_in(rows), list[Chart]()
    found = {(row["scheme"], row["model"]): row for row in rows}
    for nominal in (None, 68, 95):
        key, factor, style = (f"coverage_{nominal}", 100, "dots") if nominal else ("rmse", 1, "bars")
        curves = [guide([-1, len(schemes)], [nominal, nominal])] if nominal else []
        for shift, model in enumerate(MODELS, -1):
            values = [factor * found.get((scheme, model), {key: np.nan})[key] for scheme in schemes]
            curves.append(
                Curve(np.arange(len(schemes)) + shift * BAR, values, "" if charts else model, _COLOURS[model], style)
            )
        title = f"Within the {nominal}% interval" if nominal else "Error of the predictions"
        y_label = "% of observations" if nominal else with_units("RMSE", units)
        charts.append(
            Chart(title, "", y_label, curves, False, not nominal, [_SCHEMES[scheme][1] for scheme in schemes])
        )
    caption = (
        "Lower errors are better, and honest intervals lie on the dashed lines. The reference is the fixed "
        "Roemmich–Gilson covariance; mean is the mean field alone."
    )
    return Picture(f"{name}-scores", "How well it predicts", caption, partial(draw_charts, label, charts, 3))


def scores(rows: Sequence[Row], config: Mapping[str, Any], folded: bool = False) -> Table:
    """Of one variable, in a run with the settings `config`."""
    reference = {(level_of(row), row["scheme"]): row["rmse"] for row in rows if row["model"] == "reference"}
    rows, cells = sorted(rows, key=lambda row: list(_SCHEMES).index(row["scheme"])), []
    for row in rows:
        base, first = reference.get((level := level_of(row), row["scheme"])), row["model"] == MODELS[0]
        case = f"{pressures(level)} dbar, " * (level is not None) + _SCHEMES[row["scheme"]][0]
        change = f"{row['rmse'] / base - 1:+.1%}".replace("-", "−") if base and row["model"] != "reference" else ""
        cells.append([case * first, row["model"], f"{row['n']:,}" * first, number(row["rmse"]), change])
        cells[-1] += [
            f"{row['log_score']:.3f}".replace("-", "−"),
            *(f"{row[f'coverage_{share}']:.1%}" for share in (68, 95, 99)),
        ]
    head = "test", "model", "n", "RMSE", "against reference", "log score", "in 68%", "in 95%", "in 99%"
    caption = (
        "Lower RMSE and log score are better. What is withheld has no part in the mean or the fit. Leaving out an "
        "observation or a float does not refit the parameters"
    )
    if not config.get("mean", {}).get("joint"):
        caption += " or the mean."
    elif config.get("estimator") == "pooled":
        caption += ". It does refit the mean, which all three models share."
    else:
        caption += (
            ". It refits the mean of the fitted model alone, so in those tests the other two have an unfair advantage."
        )
    strong = [index for index, row in enumerate(rows) if row["model"] == MODELS[0]]
    return Table("Scores at every level" if folded else "Scores", caption, head, cells, 2, strong, folded)


def skill_with_depth(variable: str, label: str, rows: Sequence[Row]) -> Picture:
    scheme = schemes_in(rows)[0]
    charts: list[Chart] = []
    for title, key, factor in (
        ("RMSE", "rmse", 1),
        ("Within the 68% interval", "coverage_68", 100),
        ("Within the 95% interval", "coverage_95", 100),
    ):
        curves = []
        for model in MODELS:
            own = [row for row in rows if (row["scheme"], row["model"]) == (scheme, model)]
            levels = [middle(level_of(row)) for row in own]
            curves.append(
                Curve([factor * row[key] for row in own], levels, "" if charts else model, _COLOURS[model], "joined")
            )
        if factor > 1:
            curves.append(guide([float(key[-2:])] * 2, [min(levels), max(levels)]))
        charts.append(
            Chart(title, "% of observations" if factor > 1 else "RMSE, in the data's units", PRESSURE, curves)
        )
    caption = f"{capital(_SCHEMES[scheme][0])}. Honest intervals follow the dashed lines."
    return Picture(f"{variable}-skill", "Scores with depth", caption, partial(draw_charts, label, charts, 3))
