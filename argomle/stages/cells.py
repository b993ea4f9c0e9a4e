"""A slab's anomalies as one cell after another sees them. Fitting, mapping and validating all start here."""

from functools import cache
from typing import Any

import numpy as np

from argomle.cluster import lock
from argomle.field import calendar
from argomle.field.grid import Tile
from argomle.field.windows import Places
from argomle.stages.mean import ANOMALIES
from argomle.stages.sample import Sample, read_near
from argomle.stages.slab import Slab


class Neighbourhood:
    """The anomalies about some cells. `rows` are their places in the slab's stored anomalies."""

    def __init__(self, slab: Slab, sample: Sample, rows: np.ndarray | None = None) -> None:
        self.slab, self.sample, self.rows = slab, sample, np.arange(sample.size) if rows is None else rows
        self.model, self.places = slab.config.model.build(), Places(sample.lat, sample.lon)
        self.blocks, self.floats = self.block_of(sample.days), sample.float_labels()
        sigma = slab.config.model.sigma_of(slab.variable)
        self.errors = np.full(sample.size, sigma) if isinstance(sigma, float) else sample.errors

    @classmethod
    def of(cls, slab: Slab, tile: Tile) -> "Neighbourhood":
        return cls(slab, *read_near(slab.mean.path(ANOMALIES), *slab.grid.centres(tile), slab.window.reach_km))

    def block_of(self, days: np.ndarray) -> np.ndarray:
        """Years, or months for a model without time."""
        return (
            calendar.year_block(days, self.slab.config.input.months) if self.model.time else calendar.month_number(days)
        )

    def window(self, lat: float, lon: float, withheld: bool = False) -> np.ndarray:
        index = self.places.select(self.slab.window, lat, lon)
        return index[self.sample.withheld[index] == 0] if self.slab.holdout and not withheld else index

    def coordinates(self, index: np.ndarray, lat: float, lon: float) -> np.ndarray:
        """(n, 3): north, east and days."""
        return np.array(
            [*self.places.offsets(index, lat, lon, self.slab.config.model.metric), self.sample.days[index]]
        ).T

    def noise(self, index: np.ndarray) -> dict[str, Any]:
        """The `floats` and `errors` arguments of the functions in `argomle.gp`."""
        noise = self.model._noise
        return {
            "floats": self.floats[index] if noise.terms else None,
            "errors": self.errors[index] if noise.known else None,
        }


@cache
def compile_once() -> None:
    """Load the compiled code. If it has yet to be compiled, one process does that while the others wait."""
    from argomle.gp.compiler import CACHE
    from argomle.gp.fitting import warm_up

    if CACHE is not None and not (CACHE / "ready").exists():
        with lock.hold(CACHE / "lock", wait=True):
            warm_up()
            (CACHE / "ready").touch()
    warm_up()
