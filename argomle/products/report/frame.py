"""What all the pictures of one variable at one level share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from argomle.products.report.atlas import Panel, View, draw_maps
from argomle.products.report.charts import Chart, draw_charts
from argomle.products.report.parts import Picture


@dataclass(frozen=True)
class Frame:
    name: str  # begins the name of each file
    label: str  # heads each figure
    view: Callable[[], View]  # a chart needs none, and finding the land takes a second
    closed: np.ndarray | None = None  # cells too shallow for the level

    def maps(self, key: str, title: str, caption: str, panels: Sequence[Panel], columns: int = 2) -> Picture:
        panels = [panel._replace(closed=self.closed) if panel.grid == panels[-1].grid else panel for panel in panels]
        draw = partial(draw_maps, self.label, self.view(), panels, columns)
        return Picture(f"{self.name}-{key}", title, caption, draw)

    def columns_for(self, count: int) -> int:
        """How many maps of this shape go well side by side."""
        return (3 if count > 4 or count == 3 else 2) if self.view().shape > 0.6 else 2 if count > 2 else 1

    def charts(self, key: str, title: str, caption: str, charts: Sequence[Chart], columns: int, height: int) -> Picture:
        return Picture(f"{self.name}-{key}", title, caption, partial(draw_charts, self.label, charts, columns, height))
