"""Timing each stage at a few places, for `argomle plan`.

A tile takes some time for each of its nodes, and some for each of its cells or profiles. Two small tiles that have the
same nodes tell the two apart.
"""

import dataclasses
import time
from collections.abc import Callable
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
_ROWS = 600  # of a window. A longer record is tried for only some of its years
_CELLS = 3  # on a side of the larger tile
_COPIES = 25  # of a window's values, or of a block's matrix, that a process holds at once
T = TypeVar("T")


class Timing(NamedTuple):
    """Of one stage, on the two tiles."""

    seconds: np.ndarray
    units: np.ndarray  # cells, or profiles

    def parts(self) -> np.ndarray:
        """The seconds for the nodes, and for each unit."""
        each = np.diff(self.seconds).item() / max(np.diff(self.units).item(), 1)
        each = np.clip(each, 0, self.seconds[1] / max(self.units[1], 1))
        return np.array([self.seconds[1] - each * self.units[1], each])


class Tried(NamedTuple):
    """At one place. A pace is the seconds for a unit of the nodes' cost, and then for a cell or a profile."""

    paces: dict[str, np.ndarray]
    reading: float  # seconds, for one task
    fullest_year: int


def _timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    started = time.thread_time()
    return function(*arguments), time.thread_time() - started


def _first_years(observed: Observed, days: np.ndarray, share: float) -> tuple[Observed, np.ndarray, np.ndarray]:
    """The years that hold about a `share` of the profiles: those, their times, and how many times more all are."""
    years = year_block(observed.profiles.days)
    last = np.quantile(years, min(share, 1), method="higher")
    rows = np.flatnonzero(years <= last)
    times = days[: max(round(len(days) * len(rows) / len(years)), 1)]
    part = dataclasses.replace(observed, profiles=observed.profiles.take(rows), covariates=observed.covariates[rows])
    return part, times, np.array([len(years) / len(rows), len(days) / len(times)])


@dataclasses.dataclass(frozen=True)
class Place:
    """Four nodes, and the trials between them."""

    observations: "IngestedObservations"
    group: PooledGroup
    fit: Fit
    survey: Survey
    days: np.ndarray
    node: int  # in the survey
    with_members: bool

    @property
    def _spacing(self) -> float:
        return self.group.lattice.north_km / KM_PER_DEGREE

    def _on_grid(self, lat: float, lon: float, cells: int, step: float) -> PooledGroup:
        grid = Grid(lat - cells * step / 2, lon - cells * step / 2, step, cells, cells)
        return PooledGroup(tuple(dataclasses.replace(inputs, grid=grid) for inputs in self.group.inputs))

    def _map(self, group: PooledGroup, conditioned: PooledConditioned, days: np.ndarray) -> None:
        if stabiliser := Stabiliser.of(self.observations):
            Stabiliser(stabiliser.column, group).map(conditioned, group.grid.whole, days)
        else:
            conditioned.map(group.grid.whole, days, group.covariates_at)

    def run(self) -> Tried:
        group = self.group
        settings = self.fit.settings
        compile_now(group.config)
        lat, lon = map(float, group.lattice.position(int(self.survey.points[self.node])))
        lat = float(np.clip(lat + 0.4 * self._spacing, self._spacing - 90, 90 - self._spacing))
        lon += 0.4 * self._spacing
        points = np.intersect1d(group.lattice.corners(np.array([lat]), np.array([lon]))[0], self.survey.points)
        points = np.union1d(points, self.survey.points[self.node])
        cost = node_seconds(settings, self.survey.n_obs[np.isin(self.survey.points, points)]).sum()
        where = *group.lattice.position(points), settings.widest_km, self.observations.path
        observed, reading = _timed(group.observed_near, *where)
        surroundings = observed.surroundings(settings)
        nodes, fitting = _timed(
            lambda: [node for one in points for node in fit_nodes(surroundings, self.fit.regions, one)]
        )
        years = year_block(surroundings.table.days[surroundings.window(lat, lon).rows])
        tried = Tried(
            {"fit": np.array([fitting / cost, 0])},
            reading,
            int(np.bincount(years - years.min(initial=0)).max(initial=0)),
        )
        if not nodes:
            return tried
        observed, days, more = _first_years(observed, self.days, _ROWS / max(len(years), 1))

        def conditioned(small: PooledGroup) -> PooledConditioned:
            mapped = np.ones((*small.grid.shape, len(group.channels)), bool)
            fits = [self.fit._replace(nodes=nodes)]
            grid = small.grid
            return PooledConditioned(
                group.channels, grid, grid.whole, mapped, fits, observed, True, group.config.ensemble
            )

        def pace(groups: list[PooledGroup], units: list[float], work: Callable[..., Any]) -> np.ndarray:
            seconds = [_timed(work, small, conditioned(small))[1] for small in groups]
            return Timing(np.array(seconds), np.array(units)).parts() / [cost, 1]

        of_cells = [self._on_grid(lat, lon, cells, self._spacing / 50) for cells in (1, _CELLS)]
        of_profiles = [self._on_grid(lat, lon, 1, share * self._spacing) for share in (0.6, 2)]
        places = observed.profiles.lat, observed.profiles.lon
        with_nodes = np.isin(group.lattice.corners(*places)[0], points).mean(axis=1)  # the rest have less work
        profiles = [np.sqrt(with_nodes[small.grid.locate(*places)[2]]).sum() for small in of_profiles]
        schemes = LEAVE_ONE_OUT, LEAVE_FLOAT_OUT
        self._map(of_cells[0], conditioned(of_cells[0]), days[:1])  # so that imports and loading are not timed
        tried.paces["map"] = more * pace(of_cells, [1, _CELLS**2], partial(self._map, days=days))
        scores = pace(of_profiles, profiles, lambda small, given: score_tile(given, small, schemes))
        tried.paces["validate"] = scores * [more[0], 1]
        if self.with_members:
            tried.paces["members"] = more * pace(of_cells, [1, _CELLS**2], partial(ensemble.try_tile, days=days))
            whole = conditioned(self._on_grid(lat, lon, 1, 1))  # every node is in the tile, or faces it
            tried.paces["shared"] = np.array([more[0] * _timed(whole.monthly_errors)[1] / cost, 0])
        return tried


def _try_regions(observations: "IngestedObservations", group: PooledGroup, survey: Survey) -> tuple[Fit, float]:
    """A typical region's fit, and the seconds for all."""
    settings = group.variants[-1]
    points = np.array(survey.regions(settings))
    rows = region_rows(points, *observations.positions())
    order = np.argsort(rows, kind="stable")
    typical = order[np.searchsorted(np.cumsum(rows[order]), rows.sum() / 2)]
    where = *region_outline(int(points[typical])), settings.widest_km, observations.path
    observed, reading = _timed(group.observed_near, *where)
    regions, fitting = _timed(fit_region, observed.surroundings(settings), int(points[typical]))
    seconds = len(group.variants) * fitting * rows.sum() / max(rows[typical], 1) + reading * len(points)
    return Fit(settings, regions, []), seconds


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
    # Equal shares of the cost, cheapest nodes first: each trial then speaks for as much of the run as any other.
    costs = node_seconds(settings, survey.n_obs)
    order = np.argsort(costs, kind="stable")
    spent = np.cumsum(costs[order])
    chosen = order[np.searchsorted(spent, (np.arange(_PLACES) + 0.5) / _PLACES * spent[-1])].tolist()
    places = [Place(observations, group, fit, survey, days, node, node == chosen[0]) for node in dict.fromkeys(chosen)]
    trials = [tried for _, tried in session.backend.run(Place.run, places)]
    reading = float(np.mean([tried.reading for tried in trials]))

    def pace(name: str) -> np.ndarray:
        return np.mean([tried.paces[name] for tried in trials if name in tried.paces] or [np.zeros(2)], axis=0)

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
                seconds += reading + pace(name) @ amounts
        return seconds

    variants = len(group.variants)
    patches = survey.patches(settings).values()
    tiles = [reading + variants * pace("fit")[0] * node_seconds(settings, part.n_obs).sum() for part in patches]
    blocks = grid.blocks(group.tile_side)
    profiles = observations.profiles_in_cells
    scored = list(split_for_scores(dict.fromkeys(blocks, 1.0), profiles, count))
    seconds = {"prior": of_regions, "map": over_tiles("map", blocks, mapped)}
    seconds["validate"] = variants * over_tiles("validate", scored, profiles, everywhere=True)
    refits = (config.validation.folds or 0) + bool(config.validation.holdout)
    seconds["floats"] = 3 * seconds["validate"] + 4 * sum(tiles)  # three rounds, of which two fit the nodes again
    seconds["validate"] += refits * (of_regions + sum(tiles) + seconds["validate"] / 2)
    side = ensemble.usual_side(config, grid, len(days) * count, config.ensemble.keep)
    members = over_tiles("members", grid.blocks(side), mapped) + pace("shared")[0] * spent[-1] + reading * len(blocks)
    seconds |= dict.fromkeys(("trends", "integrate", "derive"), members)
    largest = max(tried.fullest_year for tried in trials)
    memory = 8 * _COPIES * max(survey.n_obs.max() * count, 800**2) + 64 * group.tile_side**2 * len(days) * count
    return Trials([Measured(survey.n_obs, largest, tiles, seconds)], count, memory)
