"""What one window of the lattice tells of the prior, and of the errors on floats that it has not seen."""

import contextlib
from typing import Any

import numpy as np

from argomle.mapping.cell_model import CellModel
from argomle.mapping.neighbourhood import Neighbourhood
from argomle.mapping.parameters import Cell
from argomle.mapping.prior import Evidence, RelativePrior
from argomle.mapping.sample import Withheld
from argomle.mapping.validate import UNSEEN, Trial, standardised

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
    """Fit without one fifth of the training floats, and return their errors over the predicted deviations.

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
                cell = Cell((0, 0), 0, lat, lon, model.fit(prior)[0].parameters, prior)
                return Trial(rest, lat, lon, scored, (UNSEEN,), model.window).fitted(cell, standardised)[0, 0]
    return np.empty(0)
