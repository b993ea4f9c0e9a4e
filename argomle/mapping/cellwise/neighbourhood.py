"""The observations about some cells, as one cell after another sees them. Fits and predictions all start here."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from argomle.config import Config
from argomle.field import calendar
from argomle.field.seaways import Seaways
from argomle.field.windows import Places, Window
from argomle.mapping.cellwise.treatment import treatment_of
from argomle.mapping.sample import Sample


def window_of(config: Config) -> Window:
    return Window(config.window.radius_km, config.window.box_deg)


def widest_km(config: Config) -> float:
    """No observation of a cell's window is further from its centre."""
    settings = config.window
    return (settings.max_radius_km or 2 * settings.radius_km) if settings.grow_to else window_of(config).reach_km


class WindowRows(NamedTuple):
    rows: np.ndarray  # rising, with those that are withheld
    radius_km: float


class Neighbourhood:
    """The anomalies of one channel. `interrupt` may raise, to stop long work.

    With `sea`, windows follow the water. A joint mean is stated at the time `epoch`.
    """

    def __init__(
        self,
        config: Config,
        variable: str,
        sample: Sample,
        interrupt: Callable[[], None] = lambda: None,
        sea: Seaways | None = None,
        epoch: float = 0.0,
    ) -> None:
        self.config = config
        self.sample = sample
        self.interrupt = interrupt
        self.sea = sea
        self.epoch = epoch
        self.treatment = treatment_of(config)
        self.model = config.model.build()
        self.optimizer = config.optimizer.model_dump()
        self.places = Places(sample.lat, sample.lon)
        self.shape = window_of(config)
        self.blocks = self.block_of(sample.days)
        self.floats = sample.float_labels()
        self.sigma = config.model.sigma_of(variable)
        self.errors = np.full(sample.size, self.sigma) if isinstance(self.sigma, float) else sample.errors
        self._withholds = bool(sample.withheld.any())
        self.shares_neighbours = False  # whether targets that lie together in a dense block are kriged together

    def withholding(self, rows: np.ndarray) -> "Neighbourhood":
        """The same, with these rows withheld as well."""
        other = copy.copy(self)
        other.sample = self.sample._replace(withheld=np.maximum(self.sample.withheld, rows))
        other._withholds = True
        return other

    def block_of(self, days: np.ndarray) -> np.ndarray:
        """Years, or months for a model without time."""
        return calendar.year_block(days, self.config.input.months) if self.model.time else calendar.month_number(days)

    def block_span(self, block: int) -> np.ndarray:
        """The days on which a block begins and ends."""
        if not self.model.time:
            return calendar.month_start([block, block + 1])
        return calendar.month_start(12 * block + calendar.first_month(self.config.input.months) + np.array([-1, 11]))

    def retained(self, index: np.ndarray) -> np.ndarray:
        return index[self.sample.withheld[index] == 0] if self._withholds else index

    def grown_window(self, lat: float, lon: float) -> WindowRows:
        """It grows until it holds `window.grow_to` observations that are not withheld, or can grow no more."""
        index = self.places.select(self.shape, lat, lon, self.sea)
        wanted = self.config.window.grow_to
        if not wanted or len(self.retained(index)) >= wanted:
            return WindowRows(index, self.shape.reach_km)
        widest = widest_km(self.config)
        index = self.places.select(Window(widest), lat, lon)
        km = self.places.distances(index, lat, lon, widest + 1e-6, self.sea)
        known = km[self.sample.withheld[index] == 0]
        radius = min(np.partition(known, wanted - 1)[wanted - 1], widest) if len(known) >= wanted else widest
        return WindowRows(index[km <= radius + 1e-6], float(radius))

    def window(self, lat: float, lon: float) -> np.ndarray:
        return self.retained(self.grown_window(lat, lon).rows)

    def coordinates(self, index: np.ndarray, lat: float, lon: float) -> np.ndarray:
        """(n, 3): north, east and days."""
        return np.array([*self.places.offsets(index, lat, lon, self.config.model.metric), self.sample.days[index]]).T

    def noise(self, index: np.ndarray) -> dict[str, Any]:
        """The `floats` and `errors` arguments of the functions in `argomle.gp`."""
        return {
            "floats": self.floats[index] if self.model.needs_floats else None,
            "errors": self.errors[index] if self.model.needs_errors else None,
        }

    @property
    def vecchia_above(self) -> int | None:
        return None if self.config.model.likelihood == "exact" else self.config.model.vecchia_above

    def is_dense(self, count: int, nearest: int) -> bool:
        """Whether a block is to be cut down to its `nearest` observations."""
        return self.vecchia_above is not None and count > max(self.vecchia_above, nearest)


def nearest(coordinates: np.ndarray, target: np.ndarray, ranges: np.ndarray, count: int) -> np.ndarray:
    """The `count` rows nearest to `target` in units of the ranges, in their own order."""
    squares = np.square((coordinates - target) / ranges).sum(axis=1)
    return np.sort(np.argpartition(squares, min(count, len(squares)) - 1)[:count])
