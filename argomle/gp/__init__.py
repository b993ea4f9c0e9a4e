"""Gaussian-process likelihoods, fits and predictions: arrays in, arrays out.

The names in `__all__` are public and keep working in later releases.
"""

from typing import TYPE_CHECKING

from argomle.lazy import exports

if TYPE_CHECKING:
    from argomle.gp.fitting import Fit, fit
    from argomle.gp.kernels import Parameter
    from argomle.gp.kriging import Forecast, Prediction, kriging_weights, predict
    from argomle.gp.likelihood import Likelihood, MeanPosterior
    from argomle.gp.mean_terms import MeanGroup, MeanTerms, SineBasis
    from argomle.gp.model import Model
    from argomle.gp.posterior import Posterior
    from argomle.gp.priors import Prior
    from argomle.gp.status import Status

__all__ = [
    "Fit",
    "Forecast",
    "Likelihood",
    "MeanGroup",
    "MeanPosterior",
    "MeanTerms",
    "Model",
    "Parameter",
    "Posterior",
    "Prediction",
    "Prior",
    "SineBasis",
    "Status",
    "fit",
    "kriging_weights",
    "predict",
]
__getattr__, __dir__ = exports(
    __name__,
    fitting=["Fit", "fit"],
    kernels=["Parameter"],
    kriging=["Forecast", "Prediction", "kriging_weights", "predict"],
    likelihood=["Likelihood", "MeanPosterior"],
    mean_terms=["MeanGroup", "MeanTerms", "SineBasis"],
    model=["Model"],
    posterior=["Posterior"],
    priors=["Prior"],
    status=["Status"],
)
