"""The parameters that a configuration has. Those of the joint mean are defined here."""

from argomle.config import Config
from argomle.gp.kernels import Parameter
from argomle.gp.model import SIGMA

CURVATURE = Parameter("phi_curvature", "variance", "variance of the mean's curvature across the window")
SEASONAL = Parameter("phi_season", "variance", "variance of the annual cycle")
STANDING = (
    Parameter("phi_standing", "variance", "variance of the standing field"),
    Parameter("theta_lat_standing", "distance", "north-south range of the standing field"),
    Parameter("theta_lon_standing", "distance", "east-west range of the standing field"),
)
_GIVEN_SIGMA = SIGMA._replace(description="root mean square of the given errors")


def mean_parameters(config: Config) -> tuple[Parameter, ...]:
    """Their ranges are in km, whatever `model.metric` is."""
    mean = config.mean
    return (CURVATURE, *[SEASONAL] * (mean.harmonics > 0), *STANDING * mean.standing_field) if mean.joint else ()


def all_parameters(config: Config) -> tuple[Parameter, ...]:
    return config.model.build().parameters + mean_parameters(config)


def free_parameters(config: Config) -> tuple[Parameter, ...]:
    return tuple(parameter for parameter in all_parameters(config) if parameter.name not in config.model.fixed)


def reported_parameters(config: Config) -> tuple[Parameter, ...]:
    return all_parameters(config) + (_GIVEN_SIGMA,) * (config.model.noise == "known")
