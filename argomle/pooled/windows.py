"""The profiles about a place, cut into sheets of channels that can share a factorisation."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from argomle.field import calendar
from argomle.field.seaways import Seaways
from argomle.field.windows import Places, Window
from argomle.gp.layout import Layout
from argomle.pooled.settings import Settings

_MOST_IN_BLOCK = 450  # rows. Years are joined up to this, and cut where one holds more
_LEAST_COVER = 0.6  # of a sheet's rows, in which each of its channels has a value
FEWEST_GROUPS = 4
_GROUP_DEGREES = 3.0  # profiles without a float id are left out in boxes of this width …
_GROUP_DAYS = 120.0  # … and length


class Table(NamedTuple):
    """Profiles, with NaN for what they lack."""

    lat: np.ndarray
    lon: np.ndarray
    days: np.ndarray
    floats: np.ndarray  # negative where there is no id
    values: np.ndarray  # (profile, channel)
    covariates: np.ndarray  # (profile, set, covariate)

    def take(self, rows: np.ndarray) -> "Table":
        return Table(*(column[rows] for column in self))


class Sheet(NamedTuple):
    """Channels that nearly all of the same profiles have. Its rows are in the order of its layout."""

    channels: np.ndarray
    rows: np.ndarray  # in the table
    layout: Layout
    groups: np.ndarray  # a label for each row: what is left out together
    values: np.ndarray  # (row, channel)
    covariates: np.ndarray  # (row, covariate)

    @property
    def days(self) -> np.ndarray:
        return self.layout.points[2]


class LocalWindow(NamedTuple):
    lat: float
    lon: float
    radius_km: float
    rows: np.ndarray  # in the table


def _group_labels(table: Table) -> np.ndarray:
    box = (table.lat + 90) // _GROUP_DEGREES * 1000 + table.lon % 360 // _GROUP_DEGREES
    return np.where(table.floats < 0, -1 - box * 1e6 - (table.days // _GROUP_DAYS) % 1e6, table.floats)


class Surroundings:
    """The profiles about some nodes. With `seas`, windows follow the water. `interrupt` may raise, to stop."""

    def __init__(
        self,
        settings: Settings,
        table: Table,
        seas: Sequence[Seaways] = (),
        interrupt: Callable[[], None] = lambda: None,
    ) -> None:
        self.settings = settings
        self.table = table
        self.seas = seas
        self.interrupt = interrupt
        self.places = Places(table.lat, table.lon)
        self.groups = _group_labels(table)
        self.years = calendar.year_block(table.days, settings.months)
        has_covariates = np.isfinite(table.covariates).all(axis=2)[:, settings.covariate_sets]
        self.usable = np.isfinite(table.values) & has_covariates
        self._has_any = self.usable.any(axis=1)

    def _within(self, shape: Window, lat: float, lon: float) -> np.ndarray:
        rows = self.places.select(shape, lat, lon, self.seas[0] if self.seas else None)
        return rows[self._has_any[rows]]

    def window(self, lat: float, lon: float, radius_km: float | None = None) -> LocalWindow:
        """Unless it is given, the radius grows until the window holds `grow_to` profiles, or can grow no more."""
        self.interrupt()
        settings = self.settings
        if radius_km is not None and settings.grow_to:
            return LocalWindow(lat, lon, radius_km, self._within(Window(radius_km + 1e-6), lat, lon))
        rows = self._within(settings.window, lat, lon)
        if not settings.grow_to or len(rows) >= settings.grow_to:
            return LocalWindow(lat, lon, settings.window.reach_km, rows)
        rows = self.places.select(Window(settings.widest_km), lat, lon)
        rows = rows[self._has_any[rows]]
        km = self.places.distances(rows, lat, lon, settings.widest_km, self.seas[0] if self.seas else None)
        enough = np.sort(km)[settings.grow_to - 1] if len(km) >= settings.grow_to else np.inf
        radius = float(min(enough, settings.widest_km))
        return LocalWindow(lat, lon, radius, rows[km <= radius + 1e-6])

    def blocks(self, rows: np.ndarray, most: int = _MOST_IN_BLOCK) -> list[np.ndarray]:
        """The rows, in periods that are taken to be independent but for the mean."""
        rows = rows[np.argsort(self.table.days[rows], kind="stable")]
        blocks: list[np.ndarray] = []
        for year in np.split(rows, np.flatnonzero(np.diff(self.years[rows])) + 1):
            if blocks and len(blocks[-1]) + len(year) <= most:
                blocks[-1] = np.concatenate([blocks[-1], year])
            elif len(year):
                blocks += np.array_split(year, -(-len(year) // most))
        return blocks

    def sheets(self, window: LocalWindow, kinds: np.ndarray | None = None, most: int = _MOST_IN_BLOCK) -> list[Sheet]:
        """Every channel that has a value in the window is in one of them, unless its entry in `kinds` is negative."""
        return [
            self.sheet(window, self.blocks(rows, most), channels)
            for reachable, alike in self.alike_channels(window, kinds)
            for rows, channels in self.by_cover(reachable, alike)
        ]

    def alike_channels(
        self, window: LocalWindow, kinds: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows and channels, for each set of channels that have the same covariates and kind, and the same reach."""
        reachable = [window.rows]
        reach_of_sea = [0]
        for sea in self.seas[1:]:
            km = self.places.distances(reachable[-1], window.lat, window.lon, window.radius_km + 1e-6, sea)
            if not np.isfinite(km).all():
                reachable.append(reachable[-1][np.isfinite(km)])
            reach_of_sea.append(len(reachable) - 1)
        kinds = self.settings.covariate_sets if kinds is None else kinds
        labels = np.take(reach_of_sea, self.settings.seas) + len(reachable) * kinds.astype(int)
        for label in np.unique(labels[kinds >= 0]):
            yield reachable[label % len(reachable)], np.flatnonzero(labels == label)

    def by_cover(self, rows: np.ndarray, channels: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each sheet is led by the channel that most profiles have, of those that are left."""
        usable = self.usable[rows][:, channels]
        left = np.flatnonzero(usable.any(axis=0))
        while len(left):
            has_value = usable[:, left]
            leader = has_value[:, has_value.sum(axis=0).argmax()]
            cover = _LEAST_COVER if leader.sum() >= self.settings.min_obs else 1.0  # few profiles cannot fill gaps
            shared = has_value[leader].sum(axis=0)
            joins = shared >= cover * leader.sum()
            yield rows[has_value[:, joins].any(axis=1)], channels[left[joins]]
            left = left[~joins]

    def sheet(self, window: LocalWindow, blocks: Sequence[np.ndarray], channels: np.ndarray) -> Sheet:
        """Where the groups are too few to judge each other, each profile is a group."""
        blocks = [block[np.argsort(self.groups[block], kind="stable")] for block in blocks]
        rows = np.concatenate(blocks)
        edges = np.cumsum([0, *map(len, blocks)])
        groups = self.groups[rows]
        own_numbers = -1.0 - np.arange(len(rows))
        floats = np.where(groups < 0, own_numbers, groups)  # without an id, a float of its own
        if len(np.unique(groups)) < FEWEST_GROUPS:
            groups = -1.0 - rows
        group_starts = np.union1d(np.flatnonzero(np.diff(groups)) + 1, edges[:-1])
        points = np.array([*self.places.offsets(rows, window.lat, window.lon), self.table.days[rows], floats])
        layout = Layout(points, [slice(*pair) for pair in pairwise(edges.tolist())], group_starts)
        covariates = self.table.covariates[rows, self.settings.covariate_sets[channels[0]]]
        return Sheet(channels, rows, layout, groups, self.table.values[rows][:, channels], covariates)
