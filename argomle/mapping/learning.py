"""What one window of the lattice tells of the prior, and of the errors on floats that it has not seen."""

import contextlib
from typing import Any

import numpy as np

from argomle.gp.kriging import Forecast
from argomle.mapping.cell_model import CellModel
from argomle.mapping.drift import counted_as_ocean, shares_to_try
from argomle.mapping.intervals import Intervals
from argomle.mapping.neighbourhood import Neighbourhood
from argomle.mapping.parameters import Cell
from argomle.mapping.prior import Evidence, RelativePrior
from argomle.mapping.sample import Withheld
from argomle.mapping.validate import UNSEEN, Trial

_SCORED_WITHIN = 0.6  # of the window's radius: a cell, too, predicts only near its centre
_SEED = 2**32  # none that validate.seed can have


def examine(around: Neighbourhood, lat: float, lon: float, prior: RelativePrior) -> dict[str, Any]:
    """Its `Evidence`, its radius, and the kurtosis of its anomalies. They are all 0 if it cannot be fitted."""
    around.interrupt()
    model, count = CellModel(around, lat, lon), len(prior.parameters)
    if len(model.index) >= around.config.window.min_obs:
        with contextlib.suppress(ArithmeticError, ValueError):
            evidence = Evidence.of(model.fit(prior)[0], prior, model.variance)
            squares = around.sample.value[model.index] ** 2
            if np.isfinite(evidence.pull).all():
                kurtosis = np.mean((squares / squares.mean()) ** 2)
                return evidence._asdict() | {"radius": model.window.radius_km, "kurtosis": kurtosis}
    return {"information": np.zeros((count, count)), "pull": np.zeros(count), "radius": 0, "kurtosis": 0}


def errors_of_unseen_floats(
    around: Neighbourhood, lat: float, lon: float, prior: RelativePrior | None, fifth: int
) -> np.ndarray:
    """Fit without one fifth of the training floats, and predict them with each share of `drift`.

    The result is (share, 3, observation): the error, its predicted variance, and the local variance there.
    The closed forms would flatter the model, whose parameters have seen the float that is left out.
    """
    around.interrupt()
    near = around.retained(around.grown_window(lat, lon).rows)
    chosen = around.sample.withholding(Withheld(fifth / 5, (fifth + 1) / 5, _SEED)).withheld > 0
    scored, km = np.zeros(around.sample.size, bool), around.places.distances(near, lat, lon, np.inf)
    scored[near] = chosen[near] & (km <= _SCORED_WITHIN * around.shape.reach_km)
    if scored.any():
        rest = around.withholding(chosen)
        model = CellModel(rest, lat, lon)
        if len(model.index) >= around.config.window.min_obs:
            with contextlib.suppress(ArithmeticError, ValueError):
                return _predicted(model, Trial(rest, lat, lon, scored, (UNSEEN,), model.window), prior)
    return np.empty((len(shares_to_try(around.model)), 3, 0))


def _predicted(model: CellModel, trial: Trial, prior: RelativePrior | None) -> np.ndarray:
    around, fitted, local = model.around, model.fit(prior)[0].parameters, np.ones(len(trial.scored))
    if model.is_joint and not around.model.needs_errors:
        local = model.local_variance(*around.places.offsets(trial.scored, model.lat, model.lon))[0]

    def errors(forecast: Forecast, values: np.ndarray) -> np.ndarray:
        return np.array([values - forecast.mean, forecast.variance, forecast.variance])

    found = []
    for share in shares_to_try(around.model):
        parameters, tried = counted_as_ocean(around.model, fitted, share), Intervals(1.0, np.inf, 0.0, share)
        found.append(
            [*trial.fitted(Cell((0, 0), 0, model.lat, model.lon, parameters, prior, tried), errors)[0, :2], local]
        )
    return np.array(found)
