"""Drawing the water column: against distance or time, as a T–S diagram, and as currents."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import gsw
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from argomle.products.report.atlas import Panel, View, degree_ticks, draw_maps
from argomle.products.report.canvas import INK, Scale, label_axes
from argomle.products.report.charts import PRESSURE, Slice, chart_sheet, pressure_axis, time_axis
from argomle.products.report.parts import latitude, longitude, number

_NO_VALUE = "#b5ad9d"  # like land, and unlike the pale middle of a colour scale
_LABEL_BOX = {"boxstyle": "round,pad=0.2", "facecolor": "white", "linewidth": 0}  # legible on any colour
_FLOATS = "#b4bbc3"
_ARROWS_ACROSS = 34


class Along(NamedTuple):
    """The horizontal axis of a slice: the middle of each of its columns, in degrees, km or years."""

    kind: Literal["lat", "lon", "km", "time"]
    centres: np.ndarray


class Samples(NamedTuple):
    """Points of a T–S diagram."""

    sa: np.ndarray
    ct: np.ndarray
    pres: np.ndarray


def _edges(centres: np.ndarray, lone_width: float) -> np.ndarray:
    gaps = np.diff(centres) if len(centres) > 1 else np.array([lone_width])
    return np.r_[centres[0] - gaps[0] / 2, (centres[1:] + centres[:-1]) / 2, centres[-1] + gaps[-1] / 2]


def _contour(axes: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, levels: Sequence[float]) -> None:
    known = values[np.isfinite(values)]
    levels = [level for level in levels if known.size and known.min() < level < known.max()]
    if levels and min(values.shape) > 1:
        lines = axes.contour(x, y, np.ma.masked_invalid(values), levels, colors=INK, linewidths=0.5, alpha=0.7)
        lines.set_path_effects([withStroke(linewidth=1.3, foreground="white", alpha=0.4)])  # shows on dark colours
        for label in axes.clabel(lines, fmt=lambda value: number(value, 5), fontsize=7.5):
            label.set(alpha=1, bbox=_LABEL_BOX)


def draw_slices(heading: str, along: Along, pres: np.ndarray, slices: Sequence[Slice], contoured: bool) -> Figure:
    """Each slice's values are (level, column). The first may have labelled contours."""
    sheet = chart_sheet(heading, len(slices), 1, 380, 100)
    edges = _edges(along.centres, 1 / 12)
    pres_edges = np.r_[pres[0], (pres[1:] + pres[:-1]) / 2, pres[-1]]
    for index, (title, values, scale, units) in enumerate(slices):
        axes = sheet.panel(index, title)
        axes.set_facecolor(_NO_VALUE)
        shown = np.ma.masked_invalid(values.clip(scale.low, scale.high))
        axes.pcolormesh(edges, pres_edges, shown, cmap=scale.colormap, norm=scale.norm, rasterized=True)
        pressure_axis(axes, pres[0], pres[-1])
        axes.set_xlim(edges[0], edges[-1])
        label_axes(axes, "", PRESSURE)
        if contoured and index == 0:
            levels = MaxNLocator(12, steps=[1, 2, 5, 10]).tick_values(scale.low, scale.high)
            _contour(axes, along.centres, pres, values, levels)
        if along.kind == "time":
            time_axis(axes)
        elif along.kind == "km":
            axes.xaxis.set_major_formatter(lambda km, _: f"{number(km, 5)} km")
        else:
            ticks = degree_ticks(edges.min(), edges.max(), 7)
            axes.set_xticks(ticks, map(latitude if along.kind == "lat" else longitude, ticks))
        scale.key(sheet.bar(index), units)
    return sheet.figure


def draw_ts(heading: str, mapped: Samples, floats: Samples | None, titles: Sequence[str]) -> Figure:
    """The map's water over that of the floats, in grey; and beside it the floats' alone, in the same colours."""
    sets = [mapped] if floats is None else [mapped, floats]
    sheet = chart_sheet(heading, len(sets), 2, 600, 130)
    limits = []
    for axis in ("sa", "ct"):  # a wild float must not squeeze the rest
        spans = np.array([np.percentile(getattr(samples, axis), [0.2, 99.8]) for samples in sets])
        margin = 0.06 * np.ptp(spans) or 0.1
        limits.append((spans.min() - margin, spans.max() + margin))
    sa, ct = (np.linspace(*span, 60) for span in limits)
    sigma0 = gsw.sigma0(sa.clip(0), ct[:, None])
    scale = Scale("deep", max(mapped.pres.min(), 10.0), max(mapped.pres.max(), 20.0), log=True)
    for index, samples in enumerate(sets):
        axes = sheet.panel(index, titles[index])
        if floats is not None and samples is mapped:
            axes.scatter(floats.sa, floats.ct, 5, _FLOATS, linewidths=0, rasterized=True)
        colours = scale.colormap(scale.norm(samples.pres.clip(scale.low)))
        size = float(np.clip(20_000 / len(samples.sa), 2.5, 16))
        axes.scatter(samples.sa, samples.ct, size, colours, linewidths=0, rasterized=True)
        axes.set(xlim=limits[0], ylim=limits[1])
        _contour(axes, sa, ct, sigma0, MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(sigma0.min(), sigma0.max()))
        axes.ticklabel_format(useOffset=False)
        label_axes(axes, "Absolute Salinity (g kg⁻¹)", "Conservative Temperature (°C)")
        scale.key(sheet.bar(index, lower_by=34), "dbar")
    sheet.footnote("lines: sigma0 (kg m⁻³)")
    return sheet.figure


def draw_currents(heading: str, view: View, panels: Sequence[Panel], u: np.ndarray, v: np.ndarray) -> Figure:
    """Arrows over the first panel. Where cells are many, each arrow is the mean of a block of them."""
    figure = draw_maps(heading, view, panels, columns=len(panels) if view.shape > 0.6 else 1)
    axes = figure.axes[0]
    grid = panels[0].grid
    across = _ARROWS_ACROSS * max(axes.bbox.width / 680, 1)
    block = max(1, min(math.ceil((view.east - view.west) / grid.step / across), *grid.shape))
    lat, lon, east, north = (_block_means(field, block) for field in (*grid.centres(), u, v))
    known = np.isfinite(east + north)
    typical = np.percentile(np.hypot(east, north)[known], 90) if known.any() else 0
    if typical > 0:
        spacing = block * grid.step / (view.east - view.west)  # as a share of the map's width
        scale = typical / min(1.3 * spacing, 0.1)
        width = 1.7 / axes.bbox.width
        x = view.west + (lon[known] - view.west) % 360
        arrows = axes.quiver(
            x, lat[known], east[known], north[known], pivot="middle", headwidth=4, scale=scale, width=width, color=INK
        )
        key = float(f"{typical:.1g}")
        below = -47 / axes.bbox.height
        axes.quiverkey(arrows, 0.95, below, key, f"{number(100 * key)} cm s⁻¹", labelpos="S", labelsep=0.08)
    axes.set(xlim=(view.west, view.east), ylim=(view.south, view.north))
    return figure


def _block_means(field: np.ndarray, side: int) -> np.ndarray:
    """NaN where under half of a block has values."""
    padded = np.pad(field, [(0, -size % side) for size in field.shape], constant_values=np.nan)
    blocks = padded.reshape(padded.shape[0] // side, side, -1, side)
    counts = np.isfinite(blocks).sum(axis=(1, 3))
    return np.nansum(blocks, axis=(1, 3)) / np.where(2 * counts >= side**2, counts, np.nan)
