"""The report's figures, as matplotlib figures.

Each function takes a result in memory, or a run's output folder. The figure is pyplot's, so a notebook displays it, and
so does `matplotlib.pyplot.show()`. Keep it with its `savefig`, and change it through its `axes`: maps are in degrees
east and north. For print, save it as a PDF, or with `dpi=300`.
"""

from argomle.plot.column import currents, depth_time, section, transport, ts_diagram
from argomle.plot.one_level import figures, map, mean, parameters, profiles, series, status, trends, validation

__all__ = ["figures", "map", "mean", "parameters", "profiles", "series", "status", "trends", "validation"]
__all__ += ["currents", "depth_time", "section", "transport", "ts_diagram"]
