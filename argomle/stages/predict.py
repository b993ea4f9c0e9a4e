"""The stage `predict`: the field at the places and times of a table's rows."""

import hashlib
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from argomle.errors import InputError
from argomle.field.grid import Tile
from argomle.field.land import is_land
from argomle.field.levels import Layer
from argomle.field.sphere import KM_PER_DEGREE
from argomle.mapping import conditioned as mapping
from argomle.model.cells import LAND, NONE, nearest_cells
from argomle.model.channel import Channel
from argomle.runner.checkpoints import Result
from argomle.runner.merging import join_rows
from argomle.runner.recipes import Recipe
from argomle.runner.session import Session
from argomle.runner.tasks import Task
from argomle.stages import own_units
from argomle.stages.base import LevelStage, tile_tasks
from argomle.stages.covariate_values import sample_ahead
from argomle.stages.groups import FitGroup, Use
from argomle.stages.observations import IngestedObservations
from argomle.stages.outside_data import growth_of, outside_times
from argomle.stages.point_levels import Output, in_layer, output_of, overlap
from argomle.stages.stable import Stabiliser

COLUMNS = mapping.Predicted._fields
_SECONDS_PER_POINT = 2e-5


class Points(NamedTuple):
    """NaN marks what is missing. `pres` is None where the table has no pressure, and `layers` where it names none."""

    lat: np.ndarray
    lon: np.ndarray
    days: np.ndarray
    pres: np.ndarray | None = None
    layers: np.ndarray | None = None  # (point, 2): the top and the bottom

    def digest(self) -> str:
        sha = hashlib.sha256()
        for column in self:
            sha.update(b"" if column is None else np.ascontiguousarray(column, "<f8").data)
        return sha.hexdigest()[:32]


class Request(NamedTuple):
    """The points of one tile."""

    points: mapping.Points
    rows: np.ndarray  # of the table
    channels: np.ndarray  # (output, point): the number in the group of the channel that is wanted, or −1


def check_coverage(coverage: float) -> None:
    if isinstance(coverage, bool) or not isinstance(coverage, int | float) or not 0 < coverage < 1:
        raise InputError(f"coverage should be a probability between 0 and 1, such as 0.95, not {coverage!r}.")


def _owners(group: FitGroup, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """The number of each point's cell, or −1. A point at sea in a cell that counts as land takes the next one."""
    grid = group.grid
    mapped = np.any([group.sources(channel) != NONE for channel in group.channels], axis=0)
    row, column, inside = grid.locate(lat, lon)
    owners = np.where(inside & mapped[row, column], row * grid.n_lon + column, -1)
    coastal = np.flatnonzero(inside & (group.closed_cells(group.channels[0])[row, column] == LAND))
    owners[coastal] = nearest_cells(grid, mapped, lat[coastal], lon[coastal], 1.5 * grid.step * KM_PER_DEGREE)
    if len(coastal := coastal[owners[coastal] >= 0]):
        owners[coastal[is_land(lat[coastal], lon[coastal])]] = -1
    return owners


class TilePoints(NamedTuple):
    points: mapping.Points
    places: np.ndarray  # among those that were given
    cost: float


def points_by_tile(group: FitGroup, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> dict[Tile, TilePoints]:
    """Those that lie in a mapped cell, for the tiles that have any."""
    owners = _owners(group, lat, lon)
    tiles = group.tiles()
    tile_of = np.full(group.grid.shape, -1)
    for number, tile in enumerate(tiles):
        tile_of[tile.cells] = number
    in_tile = np.append(tile_of, -1)[owners]
    order = np.lexsort((owners, in_tile))
    edges = np.searchsorted(in_tile[order], np.arange(len(tiles) + 1))
    by_tile = {}
    for number, (tile, cost) in enumerate(tiles.items()):
        if len(places := order[edges[number] : edges[number + 1]]):
            points = mapping.Points(lat[places], lon[places], days[places], owners[places])
            by_tile[tile] = TilePoints(points, places, cost / 10 + _SECONDS_PER_POINT * len(places))
    return by_tile


class Predict(LevelStage):
    """Its subclass `PredictTable` reads the points from a file, and writes one."""

    def __init__(
        self, session: Session, points: Points, coverage: float, observations: IngestedObservations | None = None
    ) -> None:
        super().__init__(session, observations)
        self.points = points
        self.coverage = coverage
        settings: Recipe = {"points": points.digest(), "coverage": coverage}
        verticals = self.observations.verticals
        self.output_of = {channel: output_of(channel, verticals[channel.variable]) for channel in self.channels}
        if by_layer := [output.name for output in self.output_of.values() if output.layer]:
            settings["by layer"] = by_layer
        self.stabiliser = Stabiliser.of(self.observations)
        if self.stabiliser:
            self.groups = self.stabiliser.in_place_of(self.groups)
            settings["stable"] = True
        self.stores = {group.work: group.derived("predict", settings) for group in self.groups}
        self._tiles = {group.work: list[Tile]() for group in self.groups}  # those that have points

    @property
    def outputs(self) -> list[Output]:
        """Each variable, and then its layers if they overlap."""
        pairs = [(Output(channel.variable), output) for channel, output in self.output_of.items()]
        return list(dict.fromkeys(output for pair in pairs for output in pair))

    def _outputs_of(self, group: FitGroup) -> list[Output]:
        return list(dict.fromkeys(self.output_of[channel] for channel in group.channels))

    def rows_at(self, channel: Channel) -> np.ndarray:
        """Which points are at a channel's level. Without pressures or names, they are in all overlapping layers."""
        pres = self.points.pres
        levels = self.observations.verticals[channel.variable]
        if isinstance(channel.level, Layer) and (pres is not None or self.points.layers is not None):
            known = np.full(len(self.points.lat), np.nan) if pres is None else pres
            return in_layer(channel.level, levels, known, self.points.layers)
        if pres is None and len(levels) > 1 and not overlap(levels):
            raise InputError(f"the run has {len(levels)} levels of {channel.variable}, so the points need a `pres`.")
        if pres is None or not isinstance(channel.level, float | int):
            return np.ones(len(self.points.lat), bool)
        return np.abs(pres - channel.level) <= 1e-6 * channel.level

    def _tasks(self, group: FitGroup) -> list[Task]:
        lat, lon, days, *_ = self.points
        outputs = self._outputs_of(group)
        channels = np.full((len(outputs), len(lat)), -1)
        for number, channel in enumerate(group.channels):
            channels[outputs.index(self.output_of[channel]), self.rows_at(channel)] = number
        rows = np.flatnonzero((channels >= 0).any(axis=0) & np.isfinite(lat + lon + days))
        requests = {}
        costs = {}
        for tile, (points, places, cost) in points_by_tile(group, lat[rows], lon[rows], days[rows]).items():
            requests[tile] = Request(points, rows[places], channels[:, rows[places]])
            costs[tile] = cost
        self._tiles[group.work] = list(costs)
        store = self.stores[group.work]
        stabiliser = self.stabiliser if self.stabiliser and group is self.stabiliser.group else None
        return tile_tasks(
            group,
            Use.PREDICT,
            store,
            costs,
            _predict_tile,
            lambda tile: (group, requests[tile], self.coverage, stabiliser),
        )

    def work(self) -> bool:
        if not any(self.rows_at(channel).any() for channel in self.channels):
            held = ", ".join(channel.label for channel in self.channels[:6])
            raise InputError(f"no point's `pres` is at a level of the run ({held}). Give those pressures.")
        self.prepare(self.groups, Use.PREDICT)
        with self.session.exclusive_lock():
            sample_ahead(self.session, self.observations.levels[0].covariate_values, "points", *self.points[:3])
        tasks = [task for group in self.groups for task in self._tasks(group)]
        return self.session.run("predict", "tiles", tasks, share=True, uses_engine=True)

    def result(self) -> dict[Output, np.ndarray]:
        """For each output, an array (COLUMNS, point), with NaN where there is no prediction.

        A variable whose layers overlap has, beside theirs, those of the points that are in only one of them.
        """
        shape = len(COLUMNS), len(self.points.lat)
        columns = {output: np.full(shape, np.nan) for output in self.outputs}
        for group in self.groups:
            if joined := join_rows(self.stores[group.work].read, self._tiles[group.work]):
                by_output = joined["values"].reshape(-1, len(COLUMNS), len(joined["row"]))
                for output, values in zip(self._outputs_of(group), by_output, strict=True):
                    known = np.isfinite(values).any(axis=0)
                    columns[output][:, joined["row"][known]] = values[:, known]
        for channel, output in self.output_of.items():
            self._finish(channel, columns[output])
        for variable in self.observations.verticals:
            only = self.layers_holding(variable) == 1
            for channel, output in self.output_of.items():
                if output.layer and channel.variable == variable:
                    rows = only & self.rows_at(channel)
                    columns[Output(variable)][:, rows] = columns[output][:, rows]
        return columns

    def layers_holding(self, variable: str) -> np.ndarray:
        """For each point, how many of the variable's overlapping layers it asks for."""
        layers = [channel for channel, output in self.output_of.items() if output.layer and output.variable == variable]
        return sum(map(self.rows_at, layers), np.zeros(len(self.points.lat), int))

    def _finish(self, channel: Channel, columns: np.ndarray) -> None:
        """In place, at the channel's points: into the variable's units, with errors that grow outside the data."""
        group = self.group_of[channel]
        scale = own_units.scale_of(group.inputs_of(channel))
        rows = np.flatnonzero(self.rows_at(channel) & np.isfinite(columns[0]))
        if scale.name and len(rows):
            cells = _owners(group, self.points.lat[rows], self.points.lon[rows])
            variances = own_units.variances_in(group, channel, cells)
            columns[:, rows] = scale.predicted(mapping.Predicted(*columns[:, rows]), variances)
        predicted = mapping.Predicted(*columns)
        self._grow_errors(channel, predicted)
        predicted.lower[rows] = scale.bounded(predicted.lower[rows])

    def _grow_errors(self, channel: Channel, predicted: mapping.Predicted) -> None:
        """In place, at the channel's points that are outside the data."""
        lat, lon, days, *_ = self.points
        rows = np.flatnonzero(self.rows_at(channel) & np.isfinite(predicted.predicted))
        if growth := growth_of(self.observations, channel, days[rows]):
            rows = rows[growth.decades > 0]
            growth = growth._replace(decades=growth.decades[growth.decades > 0])
            added = growth.at(self.observations.grid, lat[rows], lon[rows]).added_deviation(predicted.error[rows])
            margin = NormalDist().inv_cdf((1 + self.coverage) / 2) * added
            middle = predicted.predicted[rows]
            predicted.error[rows] = np.hypot(predicted.error[rows], added)
            predicted.lower[rows] = middle - np.hypot(middle - predicted.lower[rows], margin)
            predicted.upper[rows] = middle + np.hypot(predicted.upper[rows] - middle, margin)

    def outside_data(self) -> dict[str, np.ndarray]:
        """Of the variables for which some points are outside the data in time, which those are."""
        return outside_times(self.observations, self.points.days)

    def discard(self) -> None:
        """Points are seldom asked for twice, so their checkpoints go once they have served."""
        for store in self.stores.values():
            store.clear()

    def write(self) -> None:
        raise NotImplementedError

    def summary(self) -> list[str]:
        return []


def _predict_tile(
    conditioned: mapping.Conditioned, group: FitGroup, request: Request, coverage: float, stabiliser: Stabiliser | None
) -> Result:
    """Of each point it keeps one channel for each output. Their columns follow each other."""
    # A profile's rows differ only in pressure, and one prediction serves them all.
    points = request.points
    places = np.column_stack([points.cell, points.days, points.lat, points.lon])
    _, first, every_point = np.unique(places, axis=0, return_index=True, return_inverse=True)
    points = mapping.Points(*(column[first] for column in points))
    if stabiliser:
        predicted = np.array(stabiliser.predict(conditioned, points, coverage))
    else:
        predicted = np.array(conditioned.predict(points, coverage, group.covariates_at))
    values = [np.where(wanted >= 0, predicted[:, every_point, wanted], np.nan) for wanted in request.channels]
    return Result({"row": (("row",), request.rows.astype(np.int32)), "values": (("column", "row"), np.vstack(values))})
