"""The estimators: observations in, a fitted model out. This list is all that the stages know of them."""

import importlib
from typing import Any

# By the value of the key `estimator`: a module and its class, which is imported only when it is used.
ESTIMATORS = {
    "classic": "argomle.estimators.cellwise.estimator.Cellwise",
    "joint": "argomle.estimators.cellwise.estimator.Cellwise",
    "pooled": "argomle.estimators.pooled.estimator.Pooled",
}


def load_estimator(name: str) -> type[Any]:
    """Its `Estimator`."""
    module, _, attribute = ESTIMATORS[name].rpartition(".")
    return getattr(importlib.import_module(module), attribute)
