"""The tables and pictures of the cross-validation."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from argomle.cluster import stop
from argomle.products.report.canvas import BLUE, GREY, ORANGE
from argomle.products.report.charts import PRESSURE, Chart, Curve, draw_charts, guide
from argomle.products.report.parts import Picture, Table, capital, number
from argomle.products.report.reading import Product
from argomle.products.validation import MODELS, SCHEMES, Row

CHUNK_ROWS = 2**20
_BINS = 200
_COLOURS = dict(zip(MODELS, (BLUE, ORANGE, GREY), strict=True))
_LEFT_OUT = "one observation left out", "one float left out", "withheld from the fit", "each share withheld in turn"
_SCHEMES = dict(zip(SCHEMES, _LEFT_OUT, strict=True))


def pit_counts(results: Product) -> np.ndarray:
    """Histograms of the probability integral transform, on (variable, scheme, model, bin)."""
    file = results.file
    file.set_auto_mask(False)
    counts = np.zeros((len(MODELS), len(results.recorded("variables")) * len(SCHEMES) * _BINS), int)
    for first in range(0, len(file.dimensions["row"]), CHUNK_ROWS):
        stop.check()
        rows = slice(first, first + CHUNK_ROWS)
        group = file["variable"][rows].astype(int) * len(SCHEMES) + file["scheme"][rows]
        for total, model in zip(counts, MODELS, strict=True):
            bins = np.clip(file[f"{model}_pit"][rows] * _BINS, 0, _BINS - 1).astype(int)
            total += np.bincount(group * _BINS + bins, minlength=len(total))
    return np.moveaxis(counts.reshape(len(MODELS), -1, len(SCHEMES), _BINS), 0, 2)


def calibration(variable: str, label: str, counts: np.ndarray) -> Iterator[Picture]:
    """`counts` is one variable's part of `pit_counts`."""
    coverages: list[Chart] = []
    histograms, half = [], _BINS // 2
    for scheme, found in zip(SCHEMES, counts, strict=True):
        if not found.any():
            continue
        lines, steps, nominal = [guide([0, 100], [0, 0])], [guide([0, 1], [1, 1])], np.linspace(0, 100, half + 1)
        for model, shares in zip(MODELS, found / found.sum(axis=1, keepdims=True), strict=True):
            covered = 100 * np.append(0, np.cumsum(shares[half:] + shares[:half][::-1]))
            lines.append(Curve(nominal, covered - nominal, "" if coverages else model, _COLOURS[model]))
            density = 20 * shares.reshape(20, -1).sum(axis=1)
            steps.append(Curve(np.linspace(0, 1, 21), np.append(density, density[-1]), "", _COLOURS[model], "steps"))
        title = capital(_SCHEMES[scheme])
        coverages.append(Chart(title, "nominal interval (%)", "coverage less nominal (points)", lines))
        histograms.append(Chart(title, "predicted chance of a lower value", "density", steps, from_zero=True))
    if coverages:
        caption = (
            "Honest error bars follow the dashed lines. Coverage above the line, or a hump in the histogram, means "
            "intervals that are too wide; tall ends mean more surprises than predicted. All levels together."
        )
        draw = partial(draw_charts, label, coverages + histograms, max(len(coverages), 2), 320)
        yield Picture(f"{variable}-calibration", "Calibration", caption, draw)


def scores(rows: Sequence[Row], folded: bool = False) -> Table:
    """Of one variable."""
    reference = {(row["pres"], row["scheme"]): row["rmse"] for row in rows if row["model"] == "reference"}
    cells = []
    for row in rows:
        base, first = reference.get((row["pres"], row["scheme"])), row["model"] == MODELS[0]
        case = ("" if row["pres"] is None else f"{row['pres']:g} dbar, ") + _SCHEMES[row["scheme"]]
        change = f"{row['rmse'] / base - 1:+.1%}".replace("-", "−") if base and row["model"] != "reference" else ""
        cells.append([case * first, row["model"], f"{row['n']:,}" * first, number(row["rmse"]), change])
        cells[-1] += [f"{row['log_score']:.3f}", *(f"{row[f'coverage_{level}']:.1%}" for level in (68, 95, 99))]
    head = "test", "model", "n", "RMSE", "against reference", "log score", "in 68%", "in 95%", "in 99%"
    caption = (
        "Lower RMSE and log score are better. The reference is the fixed Roemmich–Gilson covariance; mean is the mean "
        "field alone. Leaving out an observation or a float does not refit the mean or the parameters."
    )
    strong = [index for index, row in enumerate(rows) if row["model"] == MODELS[0]]
    return Table("Scores at every level" if folded else "Scores", caption, head, cells, 2, strong, folded)


def skill_with_depth(variable: str, label: str, rows: Sequence[Row]) -> Picture:
    scheme = rows[0]["scheme"]
    charts: list[Chart] = []
    for title, key, factor in (
        ("RMSE", "rmse", 1),
        ("Within the 68% interval", "coverage_68", 100),
        ("Within the 95% interval", "coverage_95", 100),
    ):
        curves = []
        for model in MODELS:
            own = [row for row in rows if (row["scheme"], row["model"]) == (scheme, model)]
            levels = [row["pres"] for row in own]
            curves.append(
                Curve([factor * row[key] for row in own], levels, "" if charts else model, _COLOURS[model], "joined")
            )
        if factor > 1:
            curves.append(guide([float(key[-2:])] * 2, [min(levels), max(levels)]))
        charts.append(
            Chart(title, "% of observations" if factor > 1 else "RMSE, in the data's units", PRESSURE, curves)
        )
    caption = f"{capital(_SCHEMES[scheme])}. Honest intervals follow the dashed lines."
    return Picture(f"{variable}-skill", "Scores with depth", caption, partial(draw_charts, label, charts, 3))
