"""How well the kept model, with the observations that it had before, predicts the new profiles."""

import math
from pathlib import Path
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from argomle.mapping.conditioned import Conditioned, Points
from argomle.mapping.table import ProfileTable
from argomle.products.observations import Observations
from argomle.runner.checkpoints import Result
from argomle.runner.merging import join_rows
from argomle.runner.recipes import digest
from argomle.runner.session import Session
from argomle.runner.tasks import Task
from argomle.stages.base import tile_tasks
from argomle.stages.groups import FitGroup, Use
from argomle.stages.levels import read_table_of
from argomle.stages.observations import IngestedObservations
from argomle.stages.predict import points_by_tile

_COVERAGE = 0.95
_MOST_PROFILES = 500  # which give a coverage to 1%
_FEWEST_PROFILES = 20  # for a warning
_POOR_COVERAGE = 0.80  # as when the errors are one and a half times those that are stated
_PROFILES_A_MONTH = 3  # of a float


class Skill(NamedTuple):
    """Of one variable, over all its levels."""

    variable: str
    profiles: int
    rmse: float
    expected: float
    coverage: float

    @property
    def is_poor(self) -> bool:
        """Beyond doubt: by three standard errors. A float's profiles of one month err alike, and count as one."""
        chance = math.sqrt(_COVERAGE * (1 - _COVERAGE) * _PROFILES_A_MONTH / self.profiles)
        return self.profiles >= _FEWEST_PROFILES and self.coverage < min(_POOR_COVERAGE, _COVERAGE - 3 * chance)

    def __str__(self) -> str:
        return (
            f"{self.variable}: RMSE {self.rmse:.3g} where {self.expected:.3g} was expected, "
            f"and {self.coverage:.0%} lay within the {_COVERAGE:.0%} intervals ({self.profiles:,} profiles)"
        )


def score_new_profiles(session: Session, before: IngestedObservations, path: Path, rows: np.ndarray) -> list[Skill]:
    """Of some of the `rows` of the observations at `path`: those that lie in a mapped cell."""
    with Observations(path) as file:
        _, _, inside = before.grid.locate(file.coordinate("lat")[rows], file.coordinate("lon")[rows])
    rows = rows[inside]
    rows = rows[:: math.ceil(len(rows) / _MOST_PROFILES) or 1]
    if not len(rows):
        return []
    before.estimator.fit(session, before.groups, share=False)
    before.estimator.prepare(session, before.groups, Use.PREDICT)
    trials = [_Trial(group, path, rows) for group in before.groups]
    session.run(
        "predicting the new profiles", "tiles", [task for trial in trials for task in trial.tasks], uses_engine=True
    )
    scores: dict[str, list[np.ndarray]] = {}
    for trial in trials:
        for channel, of_channel in zip(trial.group.channels, trial.scores(), strict=True):
            scores.setdefault(channel.variable, []).append(of_channel[:, np.isfinite(of_channel).all(axis=0)])
        trial.store.clear()
    joined = {variable: np.hstack(parts) for variable, parts in scores.items()}
    return [_skill(variable, *columns) for variable, columns in joined.items() if columns.size]


def _skill(variable: str, profile: np.ndarray, residual: np.ndarray, width: np.ndarray, covered: np.ndarray) -> Skill:
    deviation = width / 2 / NormalDist().inv_cdf((1 + _COVERAGE) / 2)
    rmse, expected = (math.sqrt(np.mean(values**2)) for values in (residual, deviation))
    return Skill(variable, len(np.unique(profile)), rmse, expected, float(covered.mean()))


class _Trial:
    def __init__(self, group: FitGroup, path: Path, rows: np.ndarray) -> None:
        self.table: ProfileTable = read_table_of(group.inputs, path, rows)
        self.group = group
        places = [column.tolist() for column in (self.table.lat, self.table.lon, self.table.days)]
        self.store = group.derived("new-profiles", {"points": digest(places)})
        self.requests = points_by_tile(group, self.table.lat, self.table.lon, self.table.days)
        costs = {tile: cost for tile, (_, _, cost) in self.requests.items()}
        self.tasks: list[Task] = tile_tasks(
            group, Use.PREDICT, self.store, costs, _predict_tile, lambda tile: (group, *self.requests[tile][:2])
        )

    def scores(self) -> np.ndarray:
        """(channel, kind, profile): the profile's id, the residual, the interval's width, and whether it covers."""
        joined = join_rows(self.store.read, self.requests)
        if not joined:
            return np.empty((len(self.group.channels), 4, 0))
        predicted, _, lower, upper = joined["predicted"]
        measured = self.table.values[joined["row"]].T
        profile = np.broadcast_to(self.table.profile[joined["row"]], measured.shape)
        covered = (lower <= measured) & (measured <= upper)
        return np.stack([profile, measured - predicted, upper - lower, covered], axis=1)


def _predict_tile(conditioned: Conditioned, group: FitGroup, points: Points, rows: np.ndarray) -> Result:
    predicted = np.array(conditioned.predict(points, _COVERAGE, group.covariates_at)).swapaxes(1, 2)
    return Result({"row": (("row",), rows.astype(np.int32)), "predicted": (("column", "channel", "row"), predicted)})
