"""Sheets of panels laid out in pixels, colour scales, and turning a figure into a PNG."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from cmocean import cm
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator
from PIL import Image, PngImagePlugin

from argomle.products.report.parts import number

DPI, WIDTH = 130, 1560
INK, BLUE, ORANGE, GREY = "#1d2733", "#1668a8", "#d9730d", "#8b949e"
SIGNATURE = b"Software\0argomle"  # near the start of every PNG that is drawn here
_SHADES = 32
_ENDS = {"deep": (0.02, 0.85), "dense": (0.1, 0.9), "amp": (0.05, 0.88)}  # short of black, and of the empty white
_HEADING, _TITLE, _LETTER = 50, 38, 10  # pixels
_SMALLEST = 0.82  # of its usual size, at which text goes on to a second line
_HINTING = 1.05  # letters that are fitted to pixels can be this much wider than their outlines
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # names and units come from users
    "text.usetex": False,
    "text.color": INK,
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.7,
    "axes.axisbelow": True,
    "axes.formatter.use_mathtext": False,
    "grid.color": "#e6e9ec",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.facecolor": "white",
} | {f"{axis}tick.{key}": v for axis in "xy" for key, v in (("color", GREY), ("labelcolor", INK), ("labelsize", 8.5))}


class Scale(NamedTuple):
    """How values become colours. With `names`, the values 0, 1, … are categories, and `colours` has one for each."""

    colours: str | Sequence[str]
    low: float
    high: float
    log: bool = False
    names: Sequence[str] = ()

    @classmethod
    def robust(cls, colours: str, values: np.ndarray, log: bool = False, centred: bool = False) -> "Scale":
        """From the 2nd to the 98th percentile; with `centred`, symmetric about 0, or about 1 if logarithmic."""
        known = values[np.isfinite(values)]
        known = np.log(known[known > 0]) if log else known
        low, high = np.percentile(known, [2, 98]) if known.size else (0.0, 0.0)
        if centred:
            high = max(-low, high)
            low = -high
        if high - low <= 1e-6 * (1 if log else abs(high)):
            margin = 0.5 if log else 0.1 * abs(high) or 1
            low, high = low - margin, high + margin
        return cls(colours, *((math.exp(low), math.exp(high)) if log else (low, high)), log=log)

    @property
    def colormap(self) -> Colormap:
        if self.colours == "light":  # pale throughout, for what lies under arrows
            return ListedColormap(cm.balance(np.linspace(0.22, 0.78, _SHADES)))
        if isinstance(self.colours, str):
            first, last = _ENDS.get(self.colours, (0.05, 0.95))
            return ListedColormap(getattr(cm, self.colours)(np.linspace(first, last, _SHADES)))
        return ListedColormap(list(self.colours))

    @property
    def norm(self) -> Normalize:
        return (LogNorm if self.log else Normalize)(self.low, self.high, clip=True)

    def ticks(self, pixels: float) -> list[float]:
        """As many round values as have room for their labels on a line this long."""
        if self.log and self.high > 5 * self.low:
            powers = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)) + 1)
            choices = [[lead * 10.0**p for p in powers for lead in leads] for leads in ((1, 2, 5), (1, 3))]
            choices += [[10.0**p for p in powers[::stride]] for stride in range(1, len(powers))]
        else:
            choices = [list(MaxNLocator(n, steps=[1, 2, 5, 10]).tick_values(self.low, self.high)) for n in (8, 5, 3, 2)]
        for choice in choices:
            found = [float(value) for value in choice if self.low <= value <= self.high]
            widths = np.array([_LETTER * len(number(value, 5)) for value in found])
            if (pixels * np.diff(self.norm(np.array(found))) >= (widths[1:] + widths[:-1]) / 2 + 2 * _LETTER).all():
                break
        return found

    def key(self, bar: Axes, units: str) -> None:
        """Draw the scale as a horizontal bar."""
        count = self.colormap.N
        bar.imshow(self.colormap(np.arange(count))[None], extent=(0, 1, 0, 1), aspect="auto", interpolation="nearest")
        ticks = self.ticks(bar.bbox.width)
        bar.set_xticks(self.norm(np.array(ticks)), [number(tick, 5) for tick in ticks])
        bar.set_yticks([])
        units, size = fitted(units, 0.36 * bar.bbox.width, 9)
        bar.text(1.03, 0.45, units, transform=bar.transAxes, va="center", fontsize=size)


def fitted(text: str, pixels: float, size: float, weight: str = "normal") -> tuple[str, float]:
    """The whole text and a font size at which it is no wider than `pixels`: a little smaller, or on two lines."""

    def size_that_fits(lines: Sequence[str]) -> float:
        font = FontProperties(size=size, weight=weight)
        points = max(text_to_path.get_text_width_height_descent(line, font, ismath=False)[0] for line in lines)
        return min(size, size * pixels / (_HINTING * max(points, 1) * DPI / 72))

    if len(text) * size * DPI / 72 < pixels:  # no letter is wider than it is high
        return text, size
    on_one_line = size_that_fits([text])
    if on_one_line >= _SMALLEST * size:
        return text, on_one_line
    wrappings = (textwrap.wrap(text, width) for width in range(len(text) // 2, len(text) + 1))
    lines = next(lines for lines in wrappings if len(lines) <= 2)
    return "\n".join(lines), min(size_that_fits(lines), _SMALLEST * size)


def label_axes(axes: Axes, x_label: str, y_label: str) -> None:
    text, size = fitted(x_label, axes.bbox.width + 60, _STYLE["font.size"])
    axes.set_xlabel(text, fontsize=size)
    text, size = fitted(y_label, axes.bbox.height + 60, _STYLE["font.size"])
    axes.set_ylabel(text, fontsize=size)


class Sheet:
    """A figure with a heading and rows of equal panels. Fixed margins spare the cost of a layout engine."""

    def __init__(self, heading: str, count: int, columns: int, size: tuple[int, int], left: int, below: int) -> None:
        self.columns, self.size, self.left = columns, size, left
        self.pitch = left + size[0] + 30, _TITLE + size[1] + below
        self.width = max(columns * self.pitch[0], 760)
        self.height = _HEADING + math.ceil(count / columns) * self.pitch[1] + 12
        self.figure = Figure(((self.width + 0.01) / DPI, (self.height + 0.01) / DPI), DPI)
        heading, points = fitted(heading, self.width - 32, 11.5, "bold")
        middle = 21 if "\n" in heading else 26
        self.figure.text(
            16 / self.width, 1 - middle / self.height, heading, va="center", fontsize=points, weight="bold"
        )

    def footnote(self, text: str) -> None:
        self.figure.text(1 - 30 / self.width, 6 / self.height, text, ha="right", va="bottom", fontsize=8, color=GREY)

    def _axes(self, left: float, top: float, width: float, height: float) -> Axes:
        box = left / self.width, 1 - (top + height) / self.height, width / self.width, height / self.height
        return self.figure.add_axes(box)

    def _corner(self, index: int) -> tuple[int, int]:
        row, column = divmod(index, self.columns)
        return column * self.pitch[0] + self.left, _HEADING + row * self.pitch[1] + _TITLE

    def panel(self, index: int, title: str) -> Axes:
        axes = self._axes(*self._corner(index), *self.size)
        title, points = fitted(title, self.size[0] + 24, _STYLE["axes.titlesize"])
        axes.set_title(title, fontsize=points)
        return axes

    def bar(self, index: int, lower_by: int = 0) -> Axes:
        """Room for a colour scale under a panel."""
        left, top = self._corner(index)
        return self._axes(left, top + self.size[1] + 40 + lower_by, min(0.72 * self.size[0], 620), 14)


def drawn(draw: Callable[[], Figure]) -> FigureCanvasAgg:
    """Ticks are made as a figure is first drawn, so that too has to happen under the report's style."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # a name in another script
        canvas = FigureCanvasAgg(draw())
        canvas.draw()
    return canvas


def render(draw: Callable[[], Figure]) -> bytes:
    canvas = drawn(draw)
    png, notes = io.BytesIO(), PngImagePlugin.PngInfo()
    notes.add(b"tEXt", SIGNATURE)
    Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").save(png, "png", pnginfo=notes, dpi=(DPI, DPI))
    return png.getvalue()
