"""The pictures and tables of what went in."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from argomle.field.calendar import month_number
from argomle.field.grid import Grid
from argomle.products.report.atlas import Panel, View, draw_maps
from argomle.products.report.canvas import Scale
from argomle.products.report.charts import TIME, Chart, Curve, draw_charts
from argomle.products.report.parts import Picture, Table
from argomle.products.report.reading import Product

_MOST_FILES = 200


def profile_counts(observations: Product, grid: Grid) -> np.ndarray:
    row, column, inside = grid.locate(observations.axis("lat"), observations.axis("lon"))
    cells = (row * grid.n_lon + column)[inside]
    return np.bincount(cells, minlength=grid.n_lat * grid.n_lon).reshape(grid.shape)


def sampling(observations: Product, grid: Grid, view: View) -> Iterator[Picture]:
    counts = profile_counts(observations, grid)
    counts = np.where(counts > 0, counts, np.nan)
    scale = Scale("deep", 0, max(Scale.robust("", counts).high, 5))
    panel = Panel(f"Profiles in each {grid.step:g}° cell", grid, counts, scale, "profiles")
    draw = partial(draw_maps, "Where the profiles are", view, [panel], 1)
    yield Picture(
        "profiles-map", "Where", "The profiles that were kept, all years together. White cells have none.", draw
    )
    months = month_number(observations.axis("time"))
    monthly = np.bincount(months - months.min())
    curve = Curve((months.min() + np.arange(len(monthly) + 1)) / 12, np.append(monthly, monthly[-1]), style="steps")
    chart = Chart("Profiles in each month", TIME, "profiles", [curve], from_zero=True)
    draw = partial(draw_charts, "When the profiles were taken", [chart], 1, 220)
    yield Picture("profiles-time", "When", "All that were kept, those outside the grid included.", draw)


def quality_control(counts: Mapping[str, Any], screen: Mapping[str, Mapping[str, int]]) -> Iterator[Table]:
    stages = {"read": counts["read"]}
    stages |= {f"dropped: {reason.replace('_', ' ')}": n for reason, n in counts["dropped"].items()}
    rows = [
        [name, f"{n:,}", f"{n / max(counts['read'], 1):.1%}"] for name, n in (stages | {"kept": counts["kept"]}).items()
    ]
    ignored = ", ".join(f"{n:,} {kind}" for kind, n in counts["ignored"].items())
    notes = [f"Files found: {counts['files']:,}", *[f"Passed over: {ignored}"] * bool(ignored)]
    caption = " ".join(f"{note}." for note in (*notes, *(f"Note: {note}" for note in counts["notes"])))
    yield Table("Quality control", caption, ("profiles", "count", "share"), rows, strong=[len(rows) - 1])
    if screen:
        keys = "observations", "screened", "without_mean"
        rows = [[name, *(f"{found[key]:,}" for key in keys)] for name, found in screen.items()]
        head = "variable and level", "used", "gross outliers", "without a mean"
        yield Table("Observations set aside after quality control", "", head, rows, folded=len(rows) > 6)
    if skipped := list(counts["skipped"].items()):
        caption = f"The first {_MOST_FILES}; observations.nc names them all." * (len(skipped) > _MOST_FILES)
        title = f"Unreadable files: {len(skipped):,}"
        yield Table(title, caption, ("file", "reason"), skipped[:_MOST_FILES], labels=2, folded=len(skipped) > 6)
