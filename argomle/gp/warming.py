"""Compiling what a fit will need before it is needed, by using it once on a few points."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from argomle.gp.kriging import kriging_weights
from argomle.gp.layout import Layout
from argomle.gp.likelihood import Likelihood
from argomle.gp.mean_terms import MeanGroup, MeanTerms
from argomle.gp.model import Model
from argomle.gp.optimize import Minimiser


def warm_up(model: Model, joint: bool, precision: str) -> list[threading.Thread]:
    """Start to compile the parts side by side, or to load them if that was done before. Join the threads to wait.

    What few runs need, such as double precision behind "auto", is left until it is first used.
    """
    where = np.arange(12.0).reshape(4, 3)
    noise: dict[str, Any] = {"floats": np.arange(4), "errors": 1.0}
    mean = MeanTerms(np.ones((4, 1)), [MeanGroup.flat(1)]) if joint else None
    likelihood = Likelihood(where, [1.0, 2.0, -1.0, 0.5], None, model, **noise, mean=mean, precision=precision)
    uses: list[Callable[[], object]] = [lambda: likelihood._evaluator, partial(Minimiser, np.zeros(1), np.ones(1))]
    if joint:
        ones = dict.fromkeys(model.free, 1.0)
        uses.append(partial(kriging_weights, model, ones, where, where, **noise, precision=precision))
    return _side_by_side(uses)


def warm_up_left_out(model: Model, precision: str) -> list[threading.Thread]:
    """The same for the pooled estimator."""
    from argomle.gp.left_out import Covariance  # which imports SciPy

    layout = Layout(np.arange(32.0).reshape(4, 8), [slice(0, 8)], np.arange(8))
    covariance = Covariance.of(model, np.zeros(len(model.free) + 2))
    factors = partial(covariance.factors, layout, precision != "double")
    square = np.eye(8)
    return _side_by_side(
        [
            lambda: factors().whiten(square),
            lambda: factors().inverses(whole=True),
            lambda: layout.groups.cut_from(square.astype(np.float64 if precision == "double" else np.float32)),
            lambda: factors().contract(square, square, square, square),
            partial(Minimiser, np.zeros(1), np.ones(1)),
        ]
    )


def _side_by_side(uses: list[Callable[[], object]]) -> list[threading.Thread]:
    threads = [threading.Thread(target=use, name="argomle-compile", daemon=True) for use in uses]
    for thread in threads:
        thread.start()
    return threads
