"""Every profile's residuals from the other floats, by the one interface that all estimators have."""

import hashlib
from collections.abc import Sequence
from functools import partial
from statistics import NormalDist

import numpy as np

from argomle.floats.residuals import Profiles, Residuals
from argomle.mapping.conditioned import LEAVE_FLOAT_OUT, UNSEEN, Conditioned, Points
from argomle.mapping.sample import positions_in
from argomle.mapping.table import ProfileTable
from argomle.model.channel import Channel
from argomle.runner.checkpoints import Result, Store
from argomle.runner.merging import join_rows
from argomle.runner.tasks import Task
from argomle.stages.base import LevelStage, tile_tasks
from argomle.stages.groups import FitGroup, Use
from argomle.stages.outside_data import growth_of
from argomle.stages.predict import points_by_tile
from argomle.stages.scores import tiles_to_score

STORE = "floats"
NEW = -1  # the id of a profile that is not among the model's observations
_COVERAGE = 0.68  # of the interval from which a prediction's variance is read
_BATCHES = 8  # floats that are predicted are withheld in so many turns, so that the others still serve
_SCREENED_SD = 3.0  # a value that has no score was screened out if it is this far off; there are other causes


class FloatResiduals:
    """Of `table`, whose columns are `channels`.

    Residuals are the model's leave-one-float-out scores. The values that it has screened out have none, nor have
    profiles that are NEW to it, so those are predicted.
    """

    def __init__(self, stage: LevelStage, channels: Sequence[Channel], table: ProfileTable) -> None:
        self.stage = stage
        self.channels = list(channels)
        # On the globe all these are large, so they are in single precision. The values count from their middle.
        self._middles = np.array([_middle(values) for values in table.values.T])
        departures = np.subtract(table.values, self._middles, out=np.empty(table.values.shape, np.float32))
        self.table = table._replace(values=departures)
        self.groups = [group for group in stage.groups if set(group.channels) & set(channels)]
        self.stores: list[Store] = []  # those that have been used
        # Each round overwrites what it can. That also keeps a suspect with no neighbour left from being cleared.
        shape = table.values.shape
        value, variance = np.full((2, *shape), np.nan, np.float32)
        self._residuals = Residuals(value, variance, np.zeros(shape, bool))
        self._screened = np.zeros(shape, bool)  # in any round: a withheld float may escape the screen

    @property
    def profiles(self) -> Profiles:
        return Profiles(self.table.floats, self.table.days, self.table.lat, self.table.lon)

    def _columns(self, group: FitGroup) -> list[int]:
        """Those of the table that are the group's."""
        return [column for column, channel in enumerate(self.channels) if channel in group.channels]

    def _numbers(self, group: FitGroup) -> list[int]:
        """The same channels, by their numbers in the group."""
        return [group.channels.index(self.channels[column]) for column in self._columns(group)]

    def _store(self, group: FitGroup, *depends_on: np.ndarray) -> Store:
        given = [hashlib.sha256(np.asarray(array, "<f8").tobytes()).hexdigest()[:32] for array in depends_on]
        settings = {"profiles": group.inputs[0].extent, "channels": self._numbers(group), "given": given}
        self.stores.append(group.derived(STORE, settings))
        return self.stores[-1]

    def score(self, withheld: np.ndarray, share: bool = False) -> bool:
        """Make the checkpoints of the scores. False if some are left to other shards."""
        tasks: list[Task] = []
        for group in self.groups:
            tiles = tiles_to_score(self.stage.observations, group)
            arguments = dict.fromkeys(tiles, (withheld, self._numbers(group)))
            store = self._store(group, withheld)
            tasks += tile_tasks(group, Use.SCORES, store, tiles, _score_tile, arguments.__getitem__)
        title = f"floats, without {len(withheld):,} in doubt" if len(withheld) else "floats"
        return self.stage.session.run(title, "tiles", tasks, share=share, uses_engine=True)

    def without(self, withheld: np.ndarray) -> Residuals:
        """When the floats `withheld` take no part in any prediction."""
        self.score(withheld)
        residuals = self._residuals
        is_scored = np.zeros(residuals.gross.shape, bool)
        half_widths = np.full(len(self.channels), NormalDist().inv_cdf((1 + _COVERAGE) / 2))
        for group in self.groups:
            store = self._store(group, withheld)
            tiles = tiles_to_score(self.stage.observations, group)
            for number, column in enumerate(self._columns(group)):
                joined = join_rows(partial(store.read_slice, index=number), tiles)
                if not joined:
                    break
                rows = positions_in(self.table.profile, group.profile_ids(joined["row"]))
                value, variance, pit = joined["scores"]
                known = (rows >= 0) & ~np.isnan(value)
                residuals.value[rows[known], column] = value[known]
                residuals.variance[rows[known], column] = variance[known]
                is_scored[rows[known], column] = True
                half_widths[column] = _half_width(value, variance, pit) or half_widths[column]
        residuals.gross[is_scored] = False
        self._predict_the_rest(~is_scored, withheld, half_widths)
        self._screened |= residuals.gross
        columns = zip(residuals.value.T, residuals.variance.T, strict=True)
        is_far_off = np.column_stack([np.abs(value) > _SCREENED_SD * np.sqrt(variance) for value, variance in columns])
        return residuals._replace(gross=self._screened & (residuals.gross | is_far_off))

    def _predict_the_rest(self, lacking: np.ndarray, withheld: np.ndarray, half_widths: np.ndarray) -> None:
        """`half_widths` are those of each channel's intervals, in the scores' standard deviations."""
        table = self.table
        residuals = self._residuals
        lacking &= np.isfinite(table.values) & (table.floats >= 0)[:, None]
        # A sound float's screened values are few, and keep the residuals that they have.
        lacking &= np.isnan(residuals.value) | ((table.profile == NEW) | np.isin(table.floats, withheld))[:, None]
        tasks: list[Task] = []
        results = []
        for group in self.groups:
            rows = np.flatnonzero(lacking[:, self._columns(group)].any(axis=1))
            places = table.lat[rows], table.lon[rows], table.days[rows]
            store = self._store(group, withheld, rows, table.floats[rows], *places)
            requests = points_by_tile(group, *places)
            arguments = {
                tile: (group, points, rows[chosen], table.floats[rows[chosen]], withheld, self._numbers(group))
                for tile, (points, chosen, _) in requests.items()
            }
            costs = {tile: request.cost for tile, request in requests.items()}
            tasks += tile_tasks(group, Use.PREDICT, store, costs, _predict_tile, arguments.__getitem__)
            results.append((group, store, costs))
        self.stage.session.run("floats, values without a score", "tiles", tasks, uses_engine=True)

        gross_sd = np.where(table.profile == NEW, self.stage.config.mean.screen_sd, _SCREENED_SD)
        for group, store, tiles in results:
            joined = join_rows(store.read, tiles)
            for column, predicted in zip(self._columns(group), joined.get("predicted", ()), strict=False):
                wanted = lacking[joined["row"], column] & ~np.isnan(predicted[0])
                rows = joined["row"][wanted]
                value, error, half_width = predicted[:, wanted]
                variance = (half_width / half_widths[column]) ** 2 + self._added_variance(column, rows, error)
                residual = table.values[rows, column] - (value - self._middles[column])
                residuals.value[rows, column] = residual
                residuals.variance[rows, column] = variance
                residuals.gross[rows, column] = np.abs(residual) > gross_sd[rows] * np.sqrt(variance)

    def _added_variance(self, column: int, rows: np.ndarray, error: np.ndarray) -> np.ndarray | float:
        """For the profiles that are outside the model's data in time."""
        observations = self.stage.observations
        growth = growth_of(observations, self.channels[column], self.table.days[rows])
        if not growth:
            return 0.0
        return growth.at(observations.grid, self.table.lat[rows], self.table.lon[rows]).added_deviation(error) ** 2


def _middle(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else 0.0


def _half_width(residual: np.ndarray, variance: np.ndarray, pit: np.ndarray) -> float | None:
    """Of the model's interval, in standard deviations. Calibrated intervals are not Gaussian ones."""
    known = np.isfinite(residual + pit) & (variance > 0)
    coverage = np.abs(2 * pit[known] - 1)
    order = np.argsort(coverage)
    sizes = np.abs(residual[known]) / np.sqrt(variance[known])
    return float(np.interp(_COVERAGE, coverage[order], sizes[order])) if known.any() else None


def _score_tile(conditioned: Conditioned, withheld: np.ndarray, channels: list[int]) -> Result:
    without = conditioned.withholding(withheld)
    parts = [without.scores([scheme]).fitted for scheme in [LEAVE_FLOAT_OUT, *[UNSEEN] * bool(len(withheld))]]
    profile = np.concatenate([part.profile for part in parts])
    scores = np.hstack([np.array([part.residual[0], part.variance[0], part.pit[0]])[..., channels] for part in parts])
    return Result(
        {
            "row": (("channel", "row"), np.tile(profile.astype(np.int32), (len(channels), 1))),  # each is read alone
            "scores": (("channel", "score", "row"), np.ascontiguousarray(scores.transpose(2, 0, 1))),
        }
    )


def _predict_tile(
    conditioned: Conditioned,
    group: FitGroup,
    points: Points,
    rows: np.ndarray,
    floats: np.ndarray,
    withheld: np.ndarray,
    channels: list[int],
) -> Result:
    """No point is predicted from its own float."""
    others = np.setdiff1d(floats, withheld)
    batches = np.where(np.isin(floats, others), np.searchsorted(others, floats) % _BATCHES, -1)
    result = np.empty((len(channels), 3, len(rows)))
    for batch in np.unique(batches):
        chosen = batches == batch
        without = conditioned.withholding(np.union1d(withheld, floats[chosen]))
        predicted = without.predict(Points(*(column[chosen] for column in points)), _COVERAGE, group.covariates_at)
        parts = np.array([predicted.predicted, predicted.error, (predicted.upper - predicted.lower) / 2])
        result[..., chosen] = parts[..., channels].transpose(2, 0, 1)
    return Result({"row": (("row",), rows.astype(np.int32)), "predicted": (("channel", "part", "row"), result)})
