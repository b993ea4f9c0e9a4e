"""Three models predict the observations of a cell: each without itself, without its float, or unseen."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from argomle import gp
from argomle.field.calendar import month_number
from argomle.gp.kriging import Conditioned, Forecast
from argomle.gp.reference import reference_covariance
from argomle.gp.sample import as_points
from argomle.mapping.cell_model import CellModel
from argomle.mapping.neighbourhood import Neighbourhood, WindowRows, nearest
from argomle.mapping.parameters import Cell
from argomle.mapping.predict import CellPredictor, Targets, Times

UNSEEN = "unseen"  # beside "loo" and "lofo": the observations are withheld already
_NEAREST = 1000  # observations, beside those to be scored, in a dense block

Scoring = Callable[[Forecast, np.ndarray], np.ndarray]  # three rows, from a forecast and the values that came


def _groups(labels: np.ndarray, own: np.ndarray) -> Iterator[np.ndarray]:
    return (np.flatnonzero(labels == label) for label in np.unique(labels[own]))


class Trial:
    """The window about a centre, and which of its observations are to be scored. Those that are withheld come last."""

    def __init__(
        self,
        around: Neighbourhood,
        lat: float,
        lon: float,
        scored: np.ndarray,
        schemes: tuple[str, ...],
        window: WindowRows | None = None,
    ) -> None:
        self.around, self.centre, self.schemes = around, (lat, lon), schemes
        self.window, withheld = window or around.grown_window(lat, lon), around.sample.withheld
        index = self.window.rows[(withheld[self.window.rows] == 0) | scored[self.window.rows]]
        self.index = index[np.argsort(withheld[index], kind="stable")]
        self.own, self.seen = scored[self.index], withheld[self.index] == 0
        self.values, self.floats = around.sample.value[self.index], around.floats[self.index]

    @property
    def scored(self) -> np.ndarray:
        """Their places in the neighbourhood."""
        return self.index[self.own]

    def _blank(self) -> np.ndarray:
        return np.full((len(self.schemes), 3, len(self.index)), np.nan)

    def _score(self, conditioned: Conditioned, members: np.ndarray, scoring: Scoring, scores: np.ndarray) -> None:
        which = np.flatnonzero(self.own[members])
        for number, scheme in enumerate(self.schemes):
            if scheme == "lofo":
                forecast = conditioned.leave_group_out(which, self.floats[members])
            else:
                forecast = conditioned.unseen(which) if scheme == UNSEEN else conditioned.leave_one_out(which)
            scores[number][:, members[which]] = scoring(forecast, self.values[members[which]])

    def fitted(self, cell: Cell, scoring: Scoring | None = None) -> np.ndarray:
        """(scheme, score, observation) under the cell's own model; NaN where a matrix is singular."""

        def usual(forecast: Forecast, values: np.ndarray) -> np.ndarray:
            intervals = cell.intervals
            return intervals.score(values - forecast.mean, forecast.variance) if intervals else forecast.score(values)

        if not self.own.any():
            return self._blank()[..., self.own]
        return (self._with_joint_mean if self.around.config.mean.joint else self._of_anomalies)(cell, scoring or usual)

    def _of_anomalies(self, cell: Cell, scoring: Scoring) -> np.ndarray:
        around, model, scores = self.around, self.around.model, self._blank()
        coordinates = around.coordinates(self.index, *self.centre)
        for members in _groups(around.blocks[self.index], self.own):
            if around.is_dense(len(members), _NEAREST):
                in_space = np.array([*model.ranges(cell.parameters)[:2], np.inf])
                near = members[nearest(coordinates[members], np.zeros(3), in_space, _NEAREST)]
                members = np.union1d(near, members[self.own[members]])
            with contextlib.suppress(np.linalg.LinAlgError):
                noise = around.noise(self.index[members])
                points = as_points(model, coordinates[members], self.values[members], **noise)
                observed = int(self.seen[members].sum())
                self._score(Conditioned.under(model, cell.parameters, points, observed), members, scoring, scores)
        return scores[..., self.own]

    def _with_joint_mean(self, cell: Cell, scoring: Scoring) -> np.ndarray:
        """Withheld observations get what `predict` would give. Leaving others out refits the mean in closed form."""
        around, scores = self.around, self._blank()[..., self.own]
        sample = around.sample.take(self.scored)
        predictor = CellPredictor(around, cell, CellModel(around, *self.centre, window=self.window))
        if self.schemes == (UNSEEN,):
            targets = Targets(Times(around, sample.days), sample.lat, sample.lon, sample.covariates)
            mean, error, noise = predictor.predict(targets)
            noise = around.errors[self.scored] ** 2 if around.model.needs_errors else noise
            scores[0] = scoring(Forecast(mean, error**2 + noise), sample.measured)
            return scores
        stretch = predictor.stretch(sample.lat, sample.lon, around.floats[self.scored]) * np.ones(sample.size)
        for kriging, which in predictor.by_covariates(sample.covariates):
            model = kriging.model
            rows = np.searchsorted(model.index, self.scored[which])
            with contextlib.suppress(np.linalg.LinAlgError):
                posterior = gp.Posterior(model.likelihood(), kriging.parameters)
                for number, scheme in reversed(list(enumerate(self.schemes))):  # lofo does most of loo's work
                    if scheme == "lofo":
                        forecast = posterior.leave_group_out(rows, around.floats[model.index])
                    else:
                        forecast = posterior.leave_one_out(rows)
                    forecast = forecast._replace(variance=forecast.variance * stretch[which] ** 2)
                    scores[number][:, which] = scoring(forecast, model.values[rows])
        return scores

    def rivals(self) -> np.ndarray:
        """(scheme, model, score, observation) under the fixed reference covariance, and under the mean alone."""
        north, east = self.around.places.offsets(self.index, *self.centre)
        values, reference, mean = self.values, self._blank(), self._blank()
        if variance := float(np.mean(values[self.seen] ** 2)):
            for members in _groups(month_number(self.around.sample.days[self.index]), self.own):
                covariance, noise = reference_covariance(north[members], east[members], self.centre[0], variance)
                conditioned = Conditioned(covariance, np.full(len(members), noise), values[members][self.seen[members]])
                self._score(conditioned, members, Forecast.score, reference)
            mean[:] = Forecast(0 * values, np.full(len(values), variance)).score(values)
        return np.stack([reference, mean], axis=1)[..., self.own]
