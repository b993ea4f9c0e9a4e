"""Three models predict the observations of a cell: each without itself, without its float, or unseen."""

import contextlib
from collections.abc import Iterator

import numpy as np

from argomle.field.calendar import month_number
from argomle.gp.kriging import Conditioned, Forecast
from argomle.gp.reference import reference_covariance
from argomle.gp.sample import as_points
from argomle.mapping.neighbourhood import Cell, Neighbourhood, nearest

UNSEEN = "unseen"  # beside "loo" and "lofo": the observations are withheld already
_NEAREST = 1000  # observations, beside those to be scored, in a dense block


def _groups(labels: np.ndarray, own: np.ndarray) -> Iterator[np.ndarray]:
    return (np.flatnonzero(labels == label) for label in np.unique(labels[own]))


class Trial:
    """A window, and which of its observations are to be scored. Those that are withheld come last."""

    def __init__(self, around: Neighbourhood, index: np.ndarray, scored: np.ndarray, schemes: tuple[str, ...]) -> None:
        withheld = around.sample.withheld
        index = index[(withheld[index] == 0) | scored[index]]
        self.around, self.index, self.schemes = around, index[np.argsort(withheld[index], kind="stable")], schemes
        self.own, self.seen = scored[self.index], withheld[self.index] == 0
        self.values, self.floats = around.sample.value[self.index], around.floats[self.index]

    @property
    def scored(self) -> np.ndarray:
        """Their places in the neighbourhood."""
        return self.index[self.own]

    def _blank(self) -> np.ndarray:
        return np.full((len(self.schemes), 3, len(self.index)), np.nan)

    def _score(self, conditioned: Conditioned, members: np.ndarray, scores: np.ndarray) -> None:
        which = np.flatnonzero(self.own[members])
        for number, scheme in enumerate(self.schemes):
            if scheme == "lofo":
                forecast = conditioned.leave_group_out(which, self.floats[members])
            else:
                forecast = conditioned.unseen(which) if scheme == UNSEEN else conditioned.leave_one_out(which)
            scores[number][:, members[which]] = forecast.score(self.values[members[which]])

    def fitted(self, cell: Cell) -> np.ndarray:
        """(scheme, score, observation) under the cell's own model; NaN where a matrix is singular."""
        around, model, scores = self.around, self.around.model, self._blank()
        coordinates = around.coordinates(self.index, cell.lat, cell.lon)
        for members in _groups(around.blocks[self.index], self.own):
            if around.is_dense(len(members), _NEAREST):
                in_space = np.array([*model.ranges(cell.parameters)[:2], np.inf])
                near = members[nearest(coordinates[members], np.zeros(3), in_space, _NEAREST)]
                members = np.union1d(near, members[self.own[members]])
            with contextlib.suppress(np.linalg.LinAlgError):
                noise = around.noise(self.index[members])
                points = as_points(model, coordinates[members], self.values[members], **noise)
                observed = int(self.seen[members].sum())
                self._score(Conditioned.under(model, cell.parameters, points, observed), members, scores)
        return scores[..., self.own]

    def rivals(self, lat: float, lon: float) -> np.ndarray:
        """(scheme, model, score, observation) under the fixed reference covariance, and under the mean alone."""
        north, east = self.around.places.offsets(self.index, lat, lon)
        values, reference, mean = self.values, self._blank(), self._blank()
        if variance := float(np.mean(values[self.seen] ** 2)):
            for members in _groups(month_number(self.around.sample.days[self.index]), self.own):
                covariance, noise = reference_covariance(north[members], east[members], lat, variance)
                known = values[members][self.seen[members]]
                self._score(Conditioned(covariance, np.full(len(members), noise), known), members, reference)
            mean[:] = Forecast(0 * values, np.full(len(values), variance)).score(values)
        return np.stack([reference, mean], axis=1)[..., self.own]
