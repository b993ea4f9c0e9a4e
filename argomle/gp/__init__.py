"""Gaussian-process likelihoods, fits and predictions: arrays in, arrays out.

The names in `__all__` are public and keep working in later releases.
"""

from typing import TYPE_CHECKING

from argomle.lazy import exports

if TYPE_CHECKING:
    from argomle.gp.fitting import Fit, fit
    from argomle.gp.kriging import Prediction, predict
    from argomle.gp.likelihood import Likelihood
    from argomle.gp.model import Model
    from argomle.gp.status import Status

__all__ = ["Fit", "Likelihood", "Model", "Prediction", "Status", "fit", "predict"]
__getattr__, __dir__ = exports(
    __name__,
    fitting=["Fit", "fit"],
    kriging=["Prediction", "predict"],
    likelihood=["Likelihood"],
    model=["Model"],
    status=["Status"],
)
