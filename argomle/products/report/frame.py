"""What all the pictures of one variable at one level share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from argomle.products.report.atlas import Panel, View, draw_maps
from argomle.products.report.charts import Chart, draw_charts
from argomle.products.report.parts import Picture


@dataclass(frozen=True)
class Frame:
    name: str  # begins the name of each file
    label: str  # heads each figure
    view: View

    def maps(self, key: str, title: str, caption: str, panels: Sequence[Panel], columns: int = 2) -> Picture:
        return Picture(f"{self.name}-{key}", title, caption, partial(draw_maps, self.label, self.view, panels, columns))

    def charts(self, key: str, title: str, caption: str, charts: Sequence[Chart], columns: int, height: int) -> Picture:
        return Picture(f"{self.name}-{key}", title, caption, partial(draw_charts, self.label, charts, columns, height))
