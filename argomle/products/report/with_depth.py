"""The pictures of one variable over all its levels."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from argomle.field.levels import Level
from argomle.products.report.canvas import ORANGE, Scale
from argomle.products.report.charts import PRESSURE, Chart, Curve, Slice, draw_charts, draw_sections, guide
from argomle.products.report.of_fits import colours_of
from argomle.products.report.parts import Picture, capital, with_units
from argomle.products.report.reading import Fields, middle

_USUAL = 10, 300, 1500  # dbar


def representative(levels: Sequence[Level]) -> list[Level]:
    """At most three: those nearest to the usual ones or, failing that, the first, middle and last."""
    if len(levels) <= len(_USUAL):
        return list(levels)
    nearest = {int(np.abs(np.array([middle(level) for level in levels]) - usual).argmin()) for usual in _USUAL}
    return [
        levels[i] for i in sorted(nearest if len(nearest) == len(_USUAL) else {0, len(levels) // 2, len(levels) - 1})
    ]


def parameters_with_depth(label: str, fits: Sequence[Fields]) -> Iterator[Picture]:
    first, levels, grid = fits[0], np.array([middle(fit.level) for fit in fits]), fits[0].product.grid
    charts, slices = [], []
    for name in first.anomaly_parameters:
        spread, zonal = [], []
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # rows and levels with no fit
            for values in (fit.read(name) for fit in fits):
                spread.append(np.nanpercentile(values, [25, 50, 75]))
                zonal.append(np.nanmedian(values, axis=1))
        quartiles, units, section = np.transpose(spread), first.units(name), np.array(zonal)
        curve = Curve(quartiles[1], levels, style="joined", band=quartiles[::2])
        charts.append(Chart(capital(first.description(name)), with_units(name, units), PRESSURE, [curve], log_x=True))
        slices.append(Slice(name, section, Scale.robust(colours_of(name), section, log=True), units))
    curves = [
        Curve([fit.fitted.sum() for fit in fits], levels, "fitted", style="joined"),
        Curve([fit.has_status("ok").sum() for fit in fits], levels, "status ok", ORANGE, "joined"),
    ]
    charts.append(Chart("Cells", "cells", PRESSURE, curves))
    caption = "The median over the fitted cells at each level. The band holds the middle half of them."
    yield Picture(
        f"{first.variable}-profiles", "Parameters with depth", caption, partial(draw_charts, label, charts, 3)
    )
    rows = np.flatnonzero(np.isfinite(slices[0].values).any(axis=0))
    slices = [part._replace(values=part.values[:, rows[0] : rows[-1] + 1]) for part in slices]
    edges = np.concatenate([levels[:1], (levels[1:] + levels[:-1]) / 2, levels[-1:]])
    bounds = np.array([fit.level for fit in fits], float)
    if bounds.ndim == 2 and (bounds[1:, 0] == bounds[:-1, 1]).all():  # layers that meet
        edges = np.append(bounds[:, 0], bounds[-1, 1])
    draw = partial(draw_sections, label, grid.south + grid.step * np.arange(rows[0], rows[-1] + 2), edges, slices)
    caption = "The median of the fitted cells along each latitude, undetermined ones included."
    yield Picture(f"{first.variable}-sections", "Sections by latitude", caption, draw)


def trend_with_depth(label: str, trends: Sequence[Fields]) -> Picture:
    levels = np.array([middle(each.level) for each in trends])
    rate, margin, status = (
        np.array([each.read(f"regional_{field}") for each in trends]) for field in ("trend", "trend_ci95", "status")
    )
    rate[status != 0] = np.nan
    curves = [
        guide([0, 0], [levels[0], levels[-1]]),
        Curve(rate, levels, style="joined", band=rate + [[-1], [1]] * margin),
    ]
    chart = Chart("Trend of the regional mean", trends[0].units("trend") or "per decade", PRESSURE, curves)
    caption = f"The band is the 95% interval, {'with' if 'trend_mapping_se' in trends[0] else 'without'} mapping error."
    return Picture(f"{trends[0].variable}-trends", "Trend with depth", caption, partial(draw_charts, label, [chart], 2))
