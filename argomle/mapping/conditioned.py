"""A fitted model, given the observations near a tile: all that the stages ask of it.

The last axis of every result is the channel, in the model's order. What cannot be stated is NaN.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from argomle.field.grid import Tile
from argomle.model.channel import Channel

LEAVE_ONE_OUT = "loo"
LEAVE_FLOAT_OUT = "lofo"
UNSEEN = "unseen"  # the observations that are withheld are scored, from those that are not

# A channel's covariates (n, k) at latitudes, longitudes and days, with NaN where one is missing.
Covariates = Callable[[Channel, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def no_covariates(channel: Channel, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> np.ndarray:
    return np.empty((len(lat), 0))


class Points(NamedTuple):
    """Where and when to predict. `cell` rises: it is the number, in the whole grid, of the cell that answers."""

    lat: np.ndarray
    lon: np.ndarray
    days: np.ndarray
    cell: np.ndarray


class Mapped(NamedTuple):
    """Each is (time, row, column, channel)."""

    value: np.ndarray
    anomaly: np.ndarray
    error: np.ndarray  # the standard error of the value


class Predicted(NamedTuple):
    """Each is (point, channel)."""

    predicted: np.ndarray
    error: np.ndarray  # the field's standard error
    lower: np.ndarray  # the interval for a new float's measurement
    upper: np.ndarray


class Scores(NamedTuple):
    """`profile` holds the ids of the profiles that are scored. The others are (scheme, profile, channel)."""

    profile: np.ndarray
    residual: np.ndarray  # the measurement less its prediction
    variance: np.ndarray  # that was predicted for the residual
    log_score: np.ndarray  # minus the log of the predictive density
    pit: np.ndarray  # the predictive probability of a lower value


class Validation(NamedTuple):
    """Three models' scores of the same profiles, in the same order.

    The two baselines are a fixed covariance and the mean alone, whose residual is the anomaly. Where they are None,
    `validate` works them out with the classic estimator.
    """

    fitted: Scores
    reference: Scores | None = None
    mean: Scores | None = None


class DrawnErrors(NamedTuple):
    """Some members, in some cells of a tile. The last two are (cell, time, member, channel)."""

    rows: np.ndarray  # (cell,), counted from the tile's corner
    columns: np.ndarray
    members: range
    errors: np.ndarray  # the drawn field less its map
    of_chance: np.ndarray  # that map: what chance alone would show, in an ocean without a trend


class Conditioned(Protocol):
    """It is pickled on its way to a worker, and reads no checkpoint."""

    def map(self, tile: Tile, days: np.ndarray, covariates: Covariates = no_covariates) -> Mapped:
        """At the centres of a tile's cells."""

    def predict(self, points: Points, coverage: float, covariates: Covariates = no_covariates) -> Predicted:
        """`coverage` is the probability of the interval."""

    def scores(self, schemes: Sequence[str]) -> Validation:
        """Of the profiles for which this tile answers. No other tile of the same model scores them."""

    def withholding(self, floats: np.ndarray) -> "Conditioned":
        """The same fit, with these floats' observations in no prediction. UNSEEN scores them, and them alone.

        `floats` are as `ProfileTable.floats` has them. Only `predict` and the fitted model's `scores` are asked of it.
        """

    def error_correlation(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """(place, channel, channel), of the map's errors. It is the fitted model's alone, and smooth in space."""

    def draw_errors(
        self, tile: Tile, days: np.ndarray, wanted: np.ndarray, covariates: Covariates = no_covariates
    ) -> Iterator[DrawnErrors]:
        """Each of the cells `wanted` (row, column) once for each member, in blocks of any size.

        A member must not depend on the tile, the other times or the number of members.
        """
