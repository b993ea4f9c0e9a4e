"""Timing each stage at a few places, for `argomle plan`.

A tile takes some time for each of its nodes, and some for each of its cells or profiles. Small tiles that differ in
only one of those tell them apart.
"""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from argomle.estimators.base import Measured, Trials
from argomle.estimators.pooled.estimator import region_outline
from argomle.estimators.pooled.group import PooledGroup
from argomle.estimators.pooled.survey import Survey, node_seconds, region_rows
from argomle.field.calendar import year_block
from argomle.field.grid import Grid, Tile
from argomle.field.sphere import KM_PER_DEGREE
from argomle.mapping.conditioned import LEAVE_FLOAT_OUT, LEAVE_ONE_OUT
from argomle.mapping.pooled import Observed, PooledConditioned
from argomle.pooled.blending import Fit
from argomle.pooled.nodes import fit_nodes
from argomle.pooled.regions import fit_region
from argomle.runner.compiling import compile_now
from argomle.runner.session import Session
from argomle.stages import ensemble
from argomle.stages.scores import score_tile, split_for_scores
from argomle.stages.stable import Stabiliser

if TYPE_CHECKING:
    from argomle.stages.observations import IngestedObservations

_PLACES = 2
_REGIONS = 3  # or as many as are begun within these seconds
_SECONDS_FOR_REGIONS = 3.0
_ROWS = 600  # of a window. A longer record is tried for only some of its years
_CELLS = 4  # on a side of the larger tile
_CLOSE = 0.05  # spacings: the side of a tile whose cells all have the same nodes
_COPIES = 25  # of a window's values, or of a block's matrix, that a process holds at once
T = TypeVar("T")


class Pace(NamedTuple):
    """The seconds of a stage."""

    node: float = 0.0  # for a unit of `node_seconds`
    unit: float = 0.0  # for a cell, or a profile


class Tried(NamedTuple):
    """At one place."""

    paces: dict[str, Pace]
    reading: float  # seconds, for one task
    fullest_year: int


def _timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    started = time.thread_time()
    return function(*arguments), time.thread_time() - started


def _evenly(costs: np.ndarray, count: int) -> np.ndarray:
    """Indices for equal shares of the cost, cheapest first: each then speaks for as much of it as any other."""
    order = np.argsort(costs, kind="stable")
    spent = np.cumsum(costs[order])
    return np.unique(order[np.searchsorted(spent, (np.arange(count) + 0.5) / count * spent[-1])])


def _pace(seconds: Sequence[float], units: Sequence[float], cost: float) -> Pace:
    """From a smaller and a larger tile, whose nodes have that `cost`."""
    each = (seconds[1] - seconds[0]) / max(units[1] - units[0], 1)
    each = float(np.clip(each, 0, seconds[1] / max(units[1], 1)))
    return Pace((seconds[1] - each * units[1]) / cost, each)


@dataclasses.dataclass(frozen=True)
class SmallTiles:
    """About one place between some fitted nodes. They have only a part of a long record."""

    group: PooledGroup
    fit: Fit
    observed: Observed
    lat: float
    lon: float
    cost: float  # of the nodes
    days: np.ndarray  # of all the maps, since a cell takes some time however few they are
    years: float  # how many times longer the whole record is
    share_mapped: float  # of the years: a map of one month needs one year, or two

    def _tile(self, cells: int, spacings: float, nodes: slice = slice(None)) -> tuple[PooledGroup, PooledConditioned]:
        """It is its group's whole grid, and so many `spacings` wide."""
        width = spacings * self.group.lattice.north_km / KM_PER_DEGREE
        grid = Grid(self.lat - width / 2, self.lon - width / 2, width / cells, cells, cells)
        group = PooledGroup(tuple(dataclasses.replace(inputs, grid=grid) for inputs in self.group.inputs))
        mapped = np.ones((*grid.shape, len(group.channels)), bool)
        fits = [self.fit._replace(nodes=self.fit.nodes[nodes])]
        settings = group.config.ensemble
        return group, PooledConditioned(group.channels, grid, grid.whole, mapped, fits, self.observed, True, settings)

    def _by_cells(self, work: Callable[[PooledGroup, PooledConditioned, np.ndarray], Any]) -> Pace:
        work(*self._tile(1, _CLOSE, slice(1)), self.days[:1])  # so that imports and loading are not timed
        seconds = [_timed(work, *self._tile(cells, _CLOSE), self.days)[1] for cells in (1, _CELLS)]
        pace = _pace(seconds, [1, _CELLS**2], self.cost)
        if (nodes := len(self.fit.nodes)) > 1:  # what a tile does once, for all its nodes, is then left out
            of_one = _timed(work, *self._tile(1, _CLOSE, slice(1)), self.days)[1]
            further = (seconds[0] - of_one) * nodes / (nodes - 1) / self.cost
            pace = pace._replace(node=float(np.clip(further, pace.node / 2, pace.node)))
        return pace._replace(node=self.years * pace.node)

    def maps(self, stabiliser: Stabiliser | None) -> Pace:
        def map_tile(group: PooledGroup, conditioned: PooledConditioned, days: np.ndarray) -> None:
            if stabiliser:
                Stabiliser(stabiliser.column, group).map(conditioned, group.grid.whole, days)
            else:
                conditioned.map(group.grid.whole, days, group.covariates_at)

        pace = self._by_cells(map_tile)
        return pace._replace(node=pace.node * self.share_mapped)

    def members(self) -> Pace:
        return self._by_cells(ensemble.try_tile)

    def shared_errors(self) -> Pace:
        _, conditioned = self._tile(1, _CLOSE)  # every node faces its one cell
        return Pace(node=self.years * _timed(conditioned.monthly_errors)[1] / self.cost)

    def scores(self) -> Pace:
        places = self.observed.profiles.lat, self.observed.profiles.lon
        corners, _ = self.group.lattice.corners(*places)
        # A profile that lacks some of its nodes takes less work, though not in proportion.
        shares = np.sqrt(np.isin(corners, [node.point for node in self.fit.nodes]).mean(axis=1))
        seconds = []
        profiles = []
        for spacings in (0.6, 2):
            group, conditioned = self._tile(1, spacings)
            seconds.append(_timed(score_tile, conditioned, group, (LEAVE_ONE_OUT, LEAVE_FLOAT_OUT))[1])
            profiles.append(shares[group.grid.locate(*places)[2]].sum())
        pace = _pace(seconds, profiles, self.cost)
        return pace._replace(node=self.years * pace.node)


def _try_place(
    observations: "IngestedObservations", group: PooledGroup, fit: Fit, survey: Survey, days: np.ndarray, point: int
) -> Tried:
    """Beside a point of the lattice, with the nodes that have a say there."""
    compile_now(group.config)
    spacing = group.lattice.north_km / KM_PER_DEGREE
    lat, lon = (float(degrees) + 0.4 * spacing for degrees in group.lattice.position(point))
    lat = float(np.clip(lat, spacing - 90, 90 - spacing))
    chosen = np.isin(survey.points, [point, *group.lattice.corners(np.array([lat]), np.array([lon]))[0].flat])
    cost = float(node_seconds(fit.settings, survey.n_obs[chosen]).sum())
    where = *group.lattice.position(survey.points[chosen]), fit.settings.widest_km, observations.path
    observed, reading = _timed(group.observed_near, *where)
    surroundings = observed.surroundings(fit.settings)
    fitted = (node for one in survey.points[chosen].tolist() for node in fit_nodes(surroundings, fit.regions, one))
    nodes, fitting = _timed(lambda: list(fitted))
    years = year_block(observed.profiles.days)
    in_window = years[observed.retained[surroundings.window(lat, lon).rows]]
    held, counts = np.unique(in_window, return_counts=True)
    fullest = int(counts.max(initial=0))
    paces = {"fit": Pace(node=fitting / cost)}
    if not nodes or not fullest:
        return Tried(paces, reading, fullest)
    tried = _evenly(counts, min(math.ceil(len(held) * _ROWS / counts.sum()), len(held)))
    rows = np.flatnonzero(np.isin(years, held[tried]))
    part = dataclasses.replace(observed, profiles=observed.profiles.take(rows), covariates=observed.covariates[rows])
    longer = counts.sum() / counts[tried].sum()
    share_mapped = min(2 * len(np.unique(year_block(days))) / len(held), 1)
    tiles = SmallTiles(group, fit._replace(nodes=nodes), part, lat, lon, cost, days, longer, share_mapped)
    paces |= {"map": tiles.maps(Stabiliser.of(observations)), "validate": tiles.scores()}
    paces |= {"members": tiles.members(), "shared": tiles.shared_errors()}
    return Tried(paces, reading, fullest)


def _try_regions(observations: "IngestedObservations", group: PooledGroup, survey: Survey) -> tuple[Fit, float]:
    """A typical region's fit, and the seconds for all."""
    settings = group.variants[-1]
    points = np.array(survey.regions(settings))
    rows = region_rows(points, *observations.positions())
    loading = []
    fitting = 0.0
    sampled = 0
    for tried in np.roll(_evenly(rows, _REGIONS), -1).tolist():  # the middle one first
        where = *region_outline(int(points[tried])), settings.widest_km, observations.path
        observed, reading = _timed(group.observed_near, *where)
        regions, spent = _timed(fit_region, observed.surroundings(settings), int(points[tried]))
        loading.append(reading)
        fitting += spent
        sampled += rows[tried]
        if fitting > _SECONDS_FOR_REGIONS:
            break
    seconds = len(group.variants) * fitting * rows.sum() / max(sampled, 1) + np.mean(loading) * len(points)
    return Fit(settings, regions, []), float(seconds)


def measure(
    session: Session, observations: "IngestedObservations", group: PooledGroup, land: np.ndarray, days: np.ndarray
) -> Trials:
    config = group.config
    grid = group.grid
    settings = group.variants[-1]
    survey = Survey.of(settings, grid, ~land, *observations.positions())
    count = len(group.channels)
    if not len(survey.points):
        return Trials([Measured(survey.n_obs, 0, [], {})], count, 0)
    compile_now(config)
    fit, of_regions = _try_regions(observations, group, survey)
    costs = node_seconds(settings, survey.n_obs)
    try_place = partial(_try_place, observations, group, fit, survey, days)
    trials = [tried for _, tried in session.backend.run(try_place, survey.points[_evenly(costs, _PLACES)].tolist())]
    reading = float(np.mean([tried.reading for tried in trials]))

    def pace(name: str) -> Pace:
        return Pace(*np.mean([tried.paces[name] for tried in trials if name in tried.paces] or [Pace()], axis=0))

    nearest = group.lattice.nearest(*(axis.ravel() for axis in grid.centres()))
    mapped = ~land & np.isin(nearest, survey.points).reshape(grid.shape)

    def over_tiles(name: str, tiles: list[Tile], units: np.ndarray, everywhere: bool = False) -> float:
        """A node counts in each tile in which it has a say: at a cell's centre, or else `everywhere` in the cells."""
        seconds = 0.0
        for tile in tiles:
            if (cells := mapped[tile.cells]).any():
                corners, weights = group.lattice.corners(*(axis[cells] for axis in grid.centres(tile)))
                points = group.points_of(tile) if everywhere else corners[weights > 0]
                amounts = costs[np.isin(survey.points, points)].sum(), units[tile.cells][cells].sum()
                seconds += reading + float(np.dot(pace(name), amounts))
        return seconds

    variants = len(group.variants)
    patches = survey.patches(settings).values()
    tiles = [reading + variants * pace("fit").node * node_seconds(settings, part.n_obs).sum() for part in patches]
    blocks = grid.blocks(group.tile_side)
    profiles = observations.profiles_in_cells
    scored = list(split_for_scores(dict.fromkeys(blocks, 1.0), profiles, count))
    seconds = {"prior": of_regions, "map": over_tiles("map", blocks, mapped)}
    seconds["validate"] = variants * over_tiles("validate", scored, profiles, everywhere=True)
    refits = (config.validation.folds or 0) + bool(config.validation.holdout)
    seconds["floats"] = 3 * seconds["validate"] + 4 * sum(tiles)  # three rounds, of which two fit the nodes again
    seconds["validate"] += refits * (of_regions + sum(tiles) + seconds["validate"] / 2)
    side = ensemble.usual_side(config, grid, len(days) * count, config.ensemble.keep)
    members = over_tiles("members", grid.blocks(side), mapped)
    members += pace("shared").node * costs.sum() + reading * len(blocks)
    seconds |= dict.fromkeys(("trends", "integrate", "derive"), members)
    largest = max(tried.fullest_year for tried in trials)
    memory = 8 * _COPIES * max(survey.n_obs.max() * count, 800**2) + 64 * group.tile_side**2 * len(days) * count
    return Trials([Measured(survey.n_obs, largest, tiles, seconds)], count, memory)
