"""What one window of the lattice tells of the prior, and of the errors on floats that it has not seen."""

import contextlib
from typing import Any

import numpy as np

from argomle.estimators.cellwise.fitting.prior import Evidence
from argomle.gp.kriging import Forecast
from argomle.mapping.cellwise.cell_model import CellModel
from argomle.mapping.cellwise.neighbourhood import Neighbourhood
from argomle.mapping.cellwise.validate import RESIDUAL, VARIANCE, Trial
from argomle.mapping.conditioned import UNSEEN
from argomle.mapping.sample import Withheld
from argomle.model.cellwise import Cell
from argomle.model.drift import counted_as_ocean, shares_to_try
from argomle.model.intervals import Intervals
from argomle.model.prior import RelativePrior

_SCORED_WITHIN = 0.6  # of the window's radius: a cell, too, predicts only near its centre
_SEED = 2**32  # none that validate.seed can have


def examine(neighbourhood: Neighbourhood, lat: float, lon: float, prior: RelativePrior) -> dict[str, Any]:
    """Its `Evidence`, its radius, and the kurtosis of its anomalies. They are all 0 if it cannot be fitted."""
    neighbourhood.interrupt()
    model = CellModel(neighbourhood, lat, lon)
    count = len(prior.parameters)
    if len(model.index) >= neighbourhood.config.window.min_obs:
        with contextlib.suppress(ArithmeticError, ValueError):
            evidence = Evidence.of(model.fit(prior)[0], prior, model.variance)
            squares = neighbourhood.sample.value[model.index] ** 2
            if np.isfinite(evidence.pull).all():
                kurtosis = np.mean((squares / squares.mean()) ** 2)
                return evidence._asdict() | {"radius": model.window.radius_km, "kurtosis": kurtosis}
    return {"information": np.zeros((count, count)), "pull": np.zeros(count), "radius": 0, "kurtosis": 0}


def errors_of_unseen_floats(
    neighbourhood: Neighbourhood, lat: float, lon: float, prior: RelativePrior | None, fifth: int
) -> np.ndarray:
    """Fit without one fifth of the training floats, and predict them with each share of `drift`.

    The result is (share, 4, observation): the error, its predicted variance, the local variance there, and its float.
    The closed forms would flatter the model, whose parameters have seen the float that is left out.
    """
    neighbourhood.interrupt()
    near = neighbourhood.retained(neighbourhood.grown_window(lat, lon).rows)
    chosen = neighbourhood.sample.withholding(Withheld(fifth / 5, (fifth + 1) / 5, _SEED)).withheld > 0
    scored = np.zeros(neighbourhood.sample.size, bool)
    km = neighbourhood.places.distances(near, lat, lon, np.inf)
    scored[near] = chosen[near] & (km <= _SCORED_WITHIN * neighbourhood.shape.reach_km)
    if scored.any():
        rest = neighbourhood.withholding(chosen)
        rest.shares_neighbours = True  # thousands of targets, each with a factorisation of its own, would take minutes
        model = CellModel(rest, lat, lon)
        if len(model.index) >= neighbourhood.config.window.min_obs:
            with contextlib.suppress(ArithmeticError, ValueError):
                return _predicted(model, Trial(rest, lat, lon, scored, (UNSEEN,), model.window), prior)
    return np.empty((len(shares_to_try(neighbourhood.model)), 4, 0))


def _predicted(model: CellModel, trial: Trial, prior: RelativePrior | None) -> np.ndarray:
    neighbourhood = model.neighbourhood
    fitted = model.fit(prior)[0].parameters
    local = np.ones(len(trial.scored))
    if model.scales_errors_locally:
        local = model.local_variance(*neighbourhood.places.offsets(trial.scored, model.lat, model.lon))[0]

    def unscored(forecast: Forecast, values: np.ndarray) -> np.ndarray:
        rows = np.zeros((4, len(values)))
        rows[RESIDUAL] = values - forecast.mean
        rows[VARIANCE] = forecast.variance
        return rows

    by_share = []
    for share in shares_to_try(neighbourhood.model):
        parameters = counted_as_ocean(neighbourhood.model, fitted, share)
        tried = Intervals(scale=1.0, freedom=np.inf, ocean_share=share)
        (scores,) = trial.fitted(Cell((0, 0), 0, model.lat, model.lon, parameters, prior, tried), unscored)
        by_share.append([scores[RESIDUAL], scores[VARIANCE], local, neighbourhood.sample.floats[trial.scored]])
    return np.array(by_share)
