"""Drawing curves, profiles and sections."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from argomle.products.report.atlas import degree_ticks
from argomle.products.report.canvas import BLUE, GREY, WIDTH, Scale, Sheet, label_axes
from argomle.products.report.parts import latitude, number

PRESSURE, TIME = "pressure (dbar)", "time"
BAR = 0.24  # a bar's width, where categories are 1 apart
_LEFT = 116
_STYLES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.8},
    "thin": {"linewidth": 1.0},
    "guide": {"linewidth": 1.0, "linestyle": "--"},
    "points": {"linestyle": "none", "marker": "o", "markersize": 4.5},
    "dots": {"linestyle": "none", "marker": "o", "markersize": 8},
    "joined": {"linewidth": 1.6, "marker": "o", "markersize": 3},
    "steps": {"linewidth": 1.6, "drawstyle": "steps-post"},
}


class Curve(NamedTuple):
    x: Sequence[float] | np.ndarray
    y: Sequence[float] | np.ndarray
    label: str = ""
    colour: str = BLUE
    style: str = "line"
    band: np.ndarray | None = None  # the least and the greatest y; of a profile, x


class Chart(NamedTuple):
    """With `PRESSURE` as its y label, it is a profile; with `TIME` as its x label, x is in years."""

    title: str
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    log_x: bool = False
    from_zero: bool = False
    categories: Sequence[str] = ()  # what x = 0, 1, … stand for


class Slice(NamedTuple):
    title: str
    values: np.ndarray  # on (level, lat)
    scale: Scale
    units: str


def chart_sheet(heading: str, count: int, columns: int, height: int, below: int) -> Sheet:
    return Sheet(heading, count, min(columns, count), (WIDTH // columns - _LEFT - 30, height), _LEFT, below)


def pressure_axis(axes: Axes, top: float, bottom: float) -> None:
    """Downwards, and stretched near the surface, where levels are close."""
    axes.set_yscale("function", functions=(lambda p: np.sign(p) * np.sqrt(np.abs(p)), lambda s: s * np.abs(s)))
    ticks = [p for p in (10, 50, 100, 200, 500, 1000, 1500, 2000, 4000, 6000) if top <= p <= bottom]
    if len(ticks) >= 3:
        axes.set_yticks(ticks)
    axes.set_ylim(bottom, top)


def time_axis(axes: Axes) -> None:
    first, last = (12 * year for year in axes.get_xlim())
    most = min(max(axes.bbox.width // 85, 3), 13)  # labels, of about that many pixels
    step = next(n for n in (1, 3, 6, 12, 24, 60, 120, last - first) if last - first <= most * n)
    months = range(math.ceil(first / step) * int(step), math.floor(last) + 1, int(step))
    names = [f"{month // 12}" + f"-{month % 12 + 1:02d}" * (step < 12) for month in months]
    axes.set_xticks([month / 12 for month in months], names)
    axes.set_xlabel("")


def _draw_curve(axes: Axes, curve: Curve, is_profile: bool) -> None:
    if curve.style == "bars":
        axes.bar(curve.x, curve.y, BAR, color=curve.colour, label=curve.label)
        return
    axes.plot(curve.x, curve.y, color=curve.colour, label=curve.label, **_STYLES[curve.style])
    if curve.band is not None:
        fill, along = (axes.fill_betweenx, curve.y) if is_profile else (axes.fill_between, curve.x)
        fill(along, *curve.band, color=curve.colour, alpha=0.18, linewidth=0)


def draw_charts(heading: str, charts: Sequence[Chart], columns: int, height: int = 330) -> Figure:
    sheet = chart_sheet(heading, len(charts), columns, height, 76)
    for index, chart in enumerate(charts):
        axes = sheet.panel(index, chart.title)
        for curve in chart.curves:
            _draw_curve(axes, curve, chart.y_label == PRESSURE)
        label_axes(axes, chart.x_label, chart.y_label)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(True)
        axes.xaxis.set_major_locator(MaxNLocator(15 // columns, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        if chart.log_x and np.isfinite(axes.dataLim.intervalx).all():
            axes.set_xscale("log")
            axes.set_xticks(Scale("", *axes.get_xlim(), log=True).ticks(sheet.size[0]))
            axes.minorticks_off()
        if chart.y_label == PRESSURE:
            levels = np.concatenate([curve.y for curve in chart.curves])
            pressure_axis(axes, max(0.9 * levels.min() - 1, 0), 1.03 * levels.max() + 1)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 6).replace(",", "")))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 6)))
        if chart.x_label == TIME:
            time_axis(axes)
        if chart.categories:
            axes.set_xticks(range(len(chart.categories)), chart.categories)
            axes.set_xlim(-0.55, len(chart.categories) - 0.45)
            axes.grid(False, axis="x")
        if chart.from_zero:
            axes.set_ylim(0, (1.2 if chart.categories else 1.05) * axes.get_ylim()[1])
        if any(curve.label for curve in chart.curves):
            above = {"loc": "lower right", "bbox_to_anchor": (1, 0.98), "ncols": 4}
            across = {"loc": "upper center", "ncols": 3, "handlelength": 0.9, "columnspacing": 1, "handletextpad": 0.4}
            axes.legend(**(above if columns == 1 else across if chart.categories else {}))
    return sheet.figure


def guide(x: Sequence[float], y: Sequence[float]) -> Curve:
    return Curve(x, y, colour=GREY, style="guide")


def draw_sections(heading: str, lat_edges: np.ndarray, edges: np.ndarray, slices: Sequence[Slice]) -> Figure:
    """`edges` are the pressures between the levels."""
    sheet = chart_sheet(heading, len(slices), 3, 330, 96)
    ticks = degree_ticks(lat_edges[0], lat_edges[-1], 5)
    for index, (title, values, scale, units) in enumerate(slices):
        axes = sheet.panel(index, title)
        axes.pcolormesh(lat_edges, edges, np.ma.masked_invalid(values), cmap=scale.colormap, norm=scale.norm)
        pressure_axis(axes, edges[0], edges[-1])
        axes.set_ylabel(PRESSURE)
        axes.set_xticks(ticks, map(latitude, ticks))
        scale.key(sheet.bar(index), units)
    return sheet.figure
