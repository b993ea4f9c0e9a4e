"""Time series: a model, a noise, and maximum likelihood with analytic gradients."""

from argomle.series.autocorrelated import AR1, ARMA11
from argomle.series.fitting import fit
from argomle.series.likelihood import Likelihood
from argomle.series.models import Harmonic, Relaxation
from argomle.series.multiplicative import ConstantAndMultiplicative, Multiplicative
from argomle.series.noise import Cauchy, Gaussian, IntegratedGaussian, SquareLoss, StudentT
from argomle.series.ode import ODE
from argomle.series.trend import fit_trend

__all__ = [
    "AR1",
    "ARMA11",
    "ODE",
    "Cauchy",
    "ConstantAndMultiplicative",
    "Gaussian",
    "Harmonic",
    "IntegratedGaussian",
    "Likelihood",
    "Multiplicative",
    "Relaxation",
    "SquareLoss",
    "StudentT",
    "fit",
    "fit_trend",
]
