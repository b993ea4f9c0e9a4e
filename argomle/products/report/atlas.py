"""Drawing fields of grid cells as maps, with land."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from argomle.field.grid import Grid
from argomle.field.land import is_land
from argomle.products.report.canvas import DPI, GREY, WIDTH, Scale, Sheet
from argomle.products.report.parts import latitude, longitude

_LAND, _COAST, _EMPTY = (208, 201, 188), (112, 106, 96), (255, 255, 255)
SHALLOW = 163, 155, 140  # like land, and unlike the pale middle of a colour scale
_SEAM = 20.0  # a map of the globe is cut through Africa, which leaves the oceans whole
_SHAPES = 0.3, 1.4  # least and greatest height of a map over its width
_LEFT, _BELOW = 72, 96
_MOST_ZOOM = 3  # times the report's resolution, which makes 390 dots to the inch


class Panel(NamedTuple):
    title: str
    grid: Grid
    values: np.ndarray
    scale: Scale
    units: str = ""
    doubtful: np.ndarray | None = None  # cells to hatch
    dotted: np.ndarray | None = None
    closed: np.ndarray | None = None  # cells too shallow for the level


@dataclass(frozen=True, eq=False)
class View:
    """The part of the Earth that every map of a report shows."""

    south: float
    north: float
    west: float
    east: float
    shape: float  # height over width
    land: np.ndarray
    land_on_top: bool

    @classmethod
    def of(cls, grid: Grid, occupied: np.ndarray, land_on_top: bool) -> "View":
        """The whole of a regional grid; of one that circles the Earth, the part that is `occupied`."""
        south, north = grid.south, grid.south + grid.n_lat * grid.step
        west, span = grid.west, grid.n_lon * grid.step
        if span > 360 - grid.step and occupied.any():
            lat, lon = grid.lat[occupied.any(axis=1)], grid.lon[occupied.any(axis=0)]
            south, north = max(south, lat[0] - 2 * grid.step), min(north, lat[-1] + 2 * grid.step)
            gaps = np.diff(lon, append=lon[0] + 360)
            west, span = lon[(gaps.argmax() + 1) % len(lon)] - 2 * grid.step, 360 - gaps.max() + 4 * grid.step
            west, span = (_SEAM, 360) if span > 330 else (west, span)
        squeeze = 1.0 if span > 180 else max(math.cos(math.radians((south + north) / 2)), 0.2)
        height = min(max(north - south, _SHAPES[0] * span * squeeze), 180)
        width = min(max(span, height / _SHAPES[1] / squeeze), 360)
        south, west = min(max((south + north - height) / 2, -90), 90 - height), west - (width - span) / 2
        shape = height / (width * squeeze)
        edges = south, south + height, west, west + width
        return cls(*edges, shape, land_between(*edges, shape), land_on_top)

    def paint(self, panel: Panel, width: int, height: int, zoom: int = 1) -> np.ndarray:
        """The map as pixels, from the south up. `zoom` gives that many more each way, for the same picture."""
        width *= zoom
        height *= zoom
        grid, scale = panel.grid, panel.scale
        rows = np.floor((_centres(self.south, self.north, height) - grid.south) / grid.step).astype(int)
        columns = ((_centres(self.west, self.east, width) - grid.west) % 360 // grid.step).astype(int)
        cells = np.ix_(np.clip(rows, -1, grid.n_lat), np.minimum(columns, grid.n_lon))  # outside is the padding

        def spread(field: np.ndarray) -> np.ndarray:
            return np.pad(field, [(0, 1), (0, 1), (0, 0)][: field.ndim])[cells]

        known = np.isfinite(panel.values)
        shares = scale.norm(np.clip(np.where(known, panel.values, scale.low), scale.low, scale.high))
        image, known = spread(scale.colormap(shares, bytes=True)[..., :3]), spread(known)
        y, x = np.ogrid[:height, :width]
        if panel.doubtful is not None:
            lines = spread(panel.doubtful) & ((x - y) % (8 * zoom) < zoom)
            _mark(image, lines, 120, dark=60, light=235)
        if panel.dotted is not None:
            cell = width * grid.step / (self.east - self.west)
            gap, size = (12 * zoom, 3 * zoom) if cell > 24 * zoom else (6 * zoom, 2 * zoom)
            dots = spread(panel.dotted) & (y % gap < size) & ((x + y // gap * gap // 2) % gap < size)
            _mark(image, dots, 120, dark=20, light=255)
        image[~known] = _EMPTY
        if panel.closed is not None:
            image[spread(panel.closed) & ~known] = SHALLOW
        land = self.land
        if zoom > 1 and width > land.shape[1]:
            land = land_between(self.south, self.north, self.west, self.east, self.shape, 2)
        land = land[np.ix_(*(_centres(0, n, m).astype(int) for n, m in zip(land.shape, known.shape, strict=True)))]
        image[land if self.land_on_top else land & ~known] = _LAND
        around = np.pad(land, 1, mode="edge")
        image[land & ~(around[:-2, 1:-1] & around[2:, 1:-1] & around[1:-1, :-2] & around[1:-1, 2:])] = _COAST
        return image

    def show(self, axes: Axes, panel: Panel, width: int, height: int) -> None:
        extent = self.west, self.east, self.south, self.north
        image = _MapImage(axes, partial(self.paint, panel, width, height), origin="lower", interpolation="none")
        axes.add_image(image)
        image.set_extent(extent)
        lon, lat = degree_ticks(self.west, self.east, width // 90), degree_ticks(self.south, self.north, height // 50)
        axes.set_xticks(lon, map(longitude, lon))
        axes.set_yticks(lat, map(latitude, lat))


class _MapImage(AxesImage):
    """A map that is painted again, more finely, when it is saved for print."""

    def __init__(self, axes: Axes, paint: Callable[[int], np.ndarray], **options: Any) -> None:
        super().__init__(axes, **options)
        self._paint = paint
        self._zoom = 1
        self.set_data(paint(1))

    def draw(self, renderer: RendererBase) -> None:
        dots_per_inch = np.asarray(renderer.points_to_pixels(72), float).item()
        is_vector = renderer.option_scale_image()
        zoom = _MOST_ZOOM if is_vector else min(math.ceil(dots_per_inch / DPI - 1e-6), _MOST_ZOOM)
        if zoom != self._zoom:
            self._zoom = zoom
            self.set_data(self._paint(zoom))
        super().draw(renderer)


@lru_cache(4)
def land_between(south: float, north: float, west: float, east: float, shape: float, zoom: int = 1) -> np.ndarray:
    """For each pixel of the largest map. It is kept, since a notebook draws one region again and again."""
    columns = zoom * min(WIDTH, round(800 / shape))
    lat, lon = _centres(south, north, round(columns * shape)), _centres(west, east, columns)
    return is_land(*np.meshgrid(lat, lon, indexing="ij"))


def _mark(image: np.ndarray, pixels: np.ndarray, brightness: int, dark: int, light: int) -> None:
    """Turn pixels to the grey that shows against them: `light` if they are below `brightness`."""
    image[pixels] = np.where(image[pixels].mean(axis=1, keepdims=True) < brightness, light, dark)


def _centres(first: float, last: float, count: int) -> np.ndarray:
    return first + (np.arange(count) + 0.5) * (last - first) / count


def degree_ticks(first: float, last: float, most: int) -> list[float]:
    steps = [1, 2, 3, 6, 10] if last - first > 100 else [1, 2, 5, 10]
    return [
        float(v) for v in MaxNLocator(max(2, min(most, 7)), steps=steps).tick_values(first, last) if first <= v <= last
    ]


def draw_maps(heading: str, view: View, panels: Sequence[Panel], columns: int = 2) -> Figure:
    width = min(WIDTH // columns - _LEFT - 30, round(560 / view.shape))
    size = width, round(width * view.shape)
    sheet = Sheet(heading, len(panels), min(columns, len(panels)), size, _LEFT, _BELOW)
    for index, panel in enumerate(panels):
        axes, scale = sheet.panel(index, panel.title), panel.scale
        view.show(axes, panel, *size)
        if scale.names:
            keys = zip(scale.colours, scale.names, strict=True)
            patches = [Patch(facecolor=c, edgecolor=GREY, linewidth=0.5, label=name) for c, name in keys if name]
            corner, across = (0, -30 / size[1]), 3 if width > 600 else 2
            axes.legend(
                handles=patches,
                loc="upper left",
                bbox_to_anchor=corner,
                ncols=across,
                borderaxespad=0,
                columnspacing=1,
                handlelength=1,
                fontsize=8.5,
            )
        else:
            scale.key(sheet.bar(index), panel.units)
    if any(panel.doubtful is not None and (panel.doubtful & np.isfinite(panel.values)).any() for panel in panels):
        sheet.footnote("hatched: doubtful")
    return sheet.figure
