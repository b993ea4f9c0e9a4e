"""Three models predict the observations of a cell: each without itself, without its float, or unseen."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from argomle.field.calendar import month_number
from argomle.gp.kriging import Conditioned, Forecast
from argomle.gp.reference import reference_covariance
from argomle.mapping.cellwise.neighbourhood import Neighbourhood, WindowRows
from argomle.mapping.conditioned import LEAVE_FLOAT_OUT, UNSEEN, Scores
from argomle.model.cellwise import Cell
from argomle.model.intervals import Intervals

RESIDUAL, VARIANCE, LOG_SCORE, PIT = range(4)  # the rows of a trial's scores, in the order of `Scores`
Scoring = Callable[[Forecast, np.ndarray], np.ndarray]  # those rows, from a forecast and the values that came


def scoring_with(intervals: Intervals | None) -> Scoring:
    """Without calibrated intervals, a forecast is taken at its word."""

    def scoring(forecast: Forecast, values: np.ndarray) -> np.ndarray:
        if intervals:
            residual, log_score, pit = intervals.score(values - forecast.mean, forecast.variance)
        else:
            residual, log_score, pit = forecast.score(values)
        return np.array([residual, forecast.variance, log_score, pit])

    return scoring


def as_scores(profiles: Sequence[np.ndarray], parts: Sequence[np.ndarray], schemes: int) -> Scores:
    """The scores of one channel, from those of some trials and the ids of what each has scored."""
    joined = np.concatenate([np.empty((schemes, 4, 0)), *parts], axis=-1)
    return Scores(np.concatenate([np.empty(0, int), *profiles]), *joined.swapaxes(0, 1)[..., None])


class Trial:
    """The window about a centre, and which of its observations are to be scored. Those that are withheld come last."""

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        lat: float,
        lon: float,
        scored: np.ndarray,
        schemes: Sequence[str],
        window: WindowRows | None = None,
    ) -> None:
        self.neighbourhood = neighbourhood
        self.centre = lat, lon
        self.schemes = tuple(schemes)
        self.window = window or neighbourhood.grown_window(lat, lon)
        withheld = neighbourhood.sample.withheld
        index = self.window.rows[(withheld[self.window.rows] == 0) | scored[self.window.rows]]
        self.index = index[np.argsort(withheld[index], kind="stable")]
        self.is_scored = scored[self.index]
        self.seen = withheld[self.index] == 0
        self.values = neighbourhood.sample.value[self.index]
        self.floats = neighbourhood.floats[self.index]

    @property
    def scored(self) -> np.ndarray:
        """Their places in the neighbourhood."""
        return self.index[self.is_scored]

    def blank(self) -> np.ndarray:
        """(scheme, score, observation), for every observation of the window."""
        return np.full((len(self.schemes), 4, len(self.index)), np.nan)

    def blocks(self, labels: np.ndarray) -> Iterator[np.ndarray]:
        """The observations that share each label, for the labels that have some to be scored."""
        return (np.flatnonzero(labels == label) for label in np.unique(labels[self.is_scored]))

    def score(self, block: Conditioned, members: np.ndarray, scoring: Scoring, scores: np.ndarray) -> None:
        """Fill in the `scores` of one block, which holds the observations `members`."""
        which = np.flatnonzero(self.is_scored[members])
        for number, scheme in enumerate(self.schemes):
            if scheme == LEAVE_FLOAT_OUT:
                forecast = block.leave_group_out(which, self.floats[members])
            elif scheme == UNSEEN:
                forecast = block.unseen(which)
            else:
                forecast = block.leave_one_out(which)
            scores[number][:, members[which]] = scoring(forecast, self.values[members[which]])

    def fitted(self, cell: Cell, scoring: Scoring | None = None) -> np.ndarray:
        """(scheme, score, observation) under the cell's own model; NaN where a matrix is singular."""
        if not self.is_scored.any():
            return self.blank()[..., self.is_scored]
        return self.neighbourhood.treatment.cross_validate(self, cell, scoring or scoring_with(cell.intervals))

    def baselines(self) -> tuple[np.ndarray, np.ndarray]:
        """The same under the fixed reference covariance, and under the mean alone."""
        north, east = self.neighbourhood.places.offsets(self.index, *self.centre)
        reference = self.blank()
        mean = self.blank()
        scoring = scoring_with(None)
        if variance := float(np.mean(self.values[self.seen] ** 2)):
            for members in self.blocks(month_number(self.neighbourhood.sample.days[self.index])):
                covariance, noise = reference_covariance(north[members], east[members], self.centre[0], variance)
                block = Conditioned(covariance, np.full(len(members), noise), self.values[members][self.seen[members]])
                self.score(block, members, scoring, reference)
            mean[:] = scoring(Forecast(0 * self.values, np.full(len(self.values), variance)), self.values)
        return reference[..., self.is_scored], mean[..., self.is_scored]
