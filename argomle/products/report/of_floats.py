"""The suspects of `argomle floats`: where they were, and each one's offsets through time."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from argomle.field.calendar import YEAR, to_times
from argomle.field.grid import Grid
from argomle.products.lineage import outdated_products
from argomle.products.report.atlas import Panel, View
from argomle.products.report.canvas import GREY, INK, ORANGE, WIDTH, Scale, Sheet
from argomle.products.report.charts import TIME, Chart, Curve, draw_charts
from argomle.products.report.parts import Picture, Section, Table, units_of, with_units
from argomle.products.report.subject import Subject

_PRODUCT = "floats"
_CHARTS_A_FIGURE = 12
_MOST_CHARTS = 60
_MOST_LABELS = 30
_MOST_DOTS = 40_000
_Z95 = 1.96


class Suspect(NamedTuple):
    """In one variable. The arrays are in order of time."""

    float_id: str
    variable: str
    units: str
    finding: str
    days: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    offset: np.ndarray
    error: np.ndarray
    fit: np.ndarray

    @property
    def size(self) -> float:
        """Of its typical offset, in standard deviations. Without any, it has only gross errors."""
        sizes = np.abs(self.fit / self.error)
        return float(np.nanmean(sizes)) if np.isfinite(sizes).any() else 0.0


def section(subject: Subject) -> Section:
    """It has no parts unless the report's folder has an up-to-date floats.nc."""
    folder = subject.sources.folder
    floats = Section("Suspect floats")
    if folder is None or not (path := folder / f"{_PRODUCT}.nc").exists():
        return floats
    why = outdated_products(folder).get(_PRODUCT)
    try:
        checked = None if why else _read(path)
    except (OSError, LookupError, AttributeError, ValueError):
        checked = None
    if checked is None:
        subject.sources.notes.append(f"{path.name} is left out: {why or 'it is damaged'}. Run `argomle floats` again.")
        return floats

    suspects = sorted(checked.suspects, key=lambda suspect: -suspect.size)
    count = len({suspect.float_id for suspect in suspects})
    floats.lead = f"{count:,} of {checked.floats:,} floats depart from the others by more than chance explains."
    floats.lead += " They are still in the maps." * bool(count)
    caption = "Grey: the profiles that were checked. Orange: the suspects' tracks, which end at the dot."
    draw = partial(_draw_tracks, subject.view, subject.grid, checked.lat, checked.lon, suspects)
    floats.parts.append(Picture("floats-map", "Where the suspects were", caption, draw))
    if suspects:
        floats.parts += [*_series(suspects), _table(suspects)]
    return floats


class _Checked(NamedTuple):
    floats: int
    lat: np.ndarray  # of every profile, or of a sample
    lon: np.ndarray
    suspects: list[Suspect]


def _read(path: Path) -> _Checked:
    data = xr.load_dataset(path, engine="netcdf4", decode_times=False)
    ends = np.cumsum(data.row_size.values)
    suspects = []
    for number in np.flatnonzero(data.suspect.values):
        rows = slice(ends[number] - data.row_size.values[number], ends[number])
        words = [str(data[name].values[number]) for name in ("float_id", "variable_name", "variable_units", "finding")]
        arrays = [data[name].values[rows] for name in ("time", "lat", "lon", "offset", "offset_error", "offset_fit")]
        suspects.append(Suspect._make([*words, *arrays]))
    step = 1 + data.sizes["row"] // _MOST_DOTS
    return _Checked(len(set(data.float_id.values)), data.lat.values[::step], data.lon.values[::step], suspects)


def _draw_tracks(view: View, grid: Grid, lat: np.ndarray, lon: np.ndarray, suspects: Sequence[Suspect]) -> Figure:
    width = min(WIDTH - 102, round(700 / view.shape))
    size = width, round(width * view.shape)
    sheet = Sheet("Suspect floats", 1, 1, size, 72, 44)
    axes = sheet.panel(0, "")
    view.show(axes, Panel("", grid, np.full(grid.shape, np.nan), Scale(["white"], 0, 1, names=[""])), *size)
    middle = (view.west + view.east) / 2

    def unwrapped(lon: np.ndarray) -> np.ndarray:
        return (lon - middle + 180) % 360 + middle - 180

    axes.plot(unwrapped(lon), lat, ".", color=GREY, markersize=1.5, alpha=0.5, scalex=False, scaley=False)
    for rank, suspect in enumerate({suspect.float_id: suspect for suspect in suspects}.values()):
        x = unwrapped(suspect.lon)
        broken = np.where(np.abs(np.diff(x, append=x[-1])) > 180, np.nan, x)
        axes.plot(broken, suspect.lat, color=ORANGE, linewidth=1.4, scalex=False, scaley=False)
        axes.plot(x[-1], suspect.lat[-1], "o", color=ORANGE, markeredgecolor=INK, scalex=False, scaley=False)
        if rank < _MOST_LABELS:
            axes.annotate(suspect.float_id, (x[-1], suspect.lat[-1]), (5, 4), textcoords="offset points", fontsize=8)
    return sheet.figure


def _chart(suspect: Suspect) -> Chart:
    known = np.isfinite(suspect.offset)
    years = 1950 + suspect.days[known] / YEAR
    band = _Z95 * np.array([[-1], [1]]) * suspect.error[known]
    curves = [
        Curve(years, 0 * years, colour=GREY, style="thin", band=band),
        Curve(years, suspect.offset[known], style="points"),
        Curve(years, suspect.fit[known], colour=ORANGE),
    ]
    label = with_units(f"{suspect.variable} offset", units_of({"units": suspect.units}))
    return Chart(f"{suspect.float_id}: {suspect.finding}", TIME, label, curves)


def _series(suspects: Sequence[Suspect]) -> list[Picture]:
    charts = [_chart(suspect) for suspect in suspects if np.isfinite(suspect.offset).any()]
    caption = (
        "Each profile less its prediction from the other floats, at the deep levels. The band holds 95% of a sound "
        "float's offsets. The curve is the line, late drift or jump that fits best."
    )
    caption += f" These are the worst {_MOST_CHARTS}; floats.nc has all." * (len(charts) > _MOST_CHARTS)
    pictures = []
    for number, first in enumerate(range(0, min(len(charts), _MOST_CHARTS), _CHARTS_A_FIGURE), 1):
        part = charts[first : first + _CHARTS_A_FIGURE]
        draw: Callable[[], Figure] = partial(draw_charts, "The suspects' offsets", part, 2, 170)
        pictures.append(Picture(f"floats-series-{number}", "The suspects' offsets", caption, draw))
    return pictures


def _table(suspects: Sequence[Suspect]) -> Table:
    rows = []
    for suspect in suspects:
        first, last = to_times(suspect.days[[0, -1]]).astype("datetime64[D]")
        rows.append([suspect.float_id, suspect.variable, suspect.finding, f"{first} to {last}", f"{len(suspect.days)}"])
    head = "float", "variable", "finding", "checked", "profiles"
    caption = "The offset is the float less the ocean. floats.csv has the errors, and suspect-floats.txt the list."
    return Table("The suspects", caption, head, rows, labels=4, folded=len(rows) > 16)
