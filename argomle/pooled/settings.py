"""What the pooled estimator needs to know of a run."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from argomle import gp
from argomle.field.windows import Window
from argomle.gp.kernels import Parameter
from argomle.model.terms import CURVATURE, SEASONAL, STANDING

DRIFT = Parameter("drift", "freedom", "speed at which anomalies travel east")  # km a day
ROUGHNESS = Parameter("roughness", "freedom", "share of the small scale that is exponential, and not smooth")
_BAND_OFFSET_DBAR = 40.0  # bands are evenly wide in log(pressure + this)


def band_weights(pressures: Sequence[float | None], centres: Sequence[float]) -> np.ndarray:
    """(band, channel): each channel's share in each band. A channel without a pressure is a band of its own.

    Bands are hat functions about the `centres`. Where the levels are no more than the bands that they would touch,
    each level is a band instead.
    """
    levels = np.array([np.nan if pressure is None else pressure for pressure in pressures])
    has_level = np.isfinite(levels)
    depth = np.log(np.maximum(levels[has_level], 0) + _BAND_OFFSET_DBAR)
    knots = np.log(np.add(centres, _BAND_OFFSET_DBAR))
    hats = np.array([np.interp(depth, knots, unit) for unit in np.eye(len(knots))])
    hats = hats[hats.any(axis=1)]
    if len(distinct := np.unique(depth)) <= len(hats):
        hats = 1.0 * (distinct[:, None] == depth)
    weights = np.zeros((len(hats), len(levels)))
    weights[:, has_level] = hats
    return np.vstack([weights, np.eye(len(levels))[~has_level]])


class Band(NamedTuple):
    """Of some channels, those that have a share in one band."""

    number: int
    columns: np.ndarray  # their places among those channels
    channels: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True, eq=False)
class Settings:
    """The arrays have an entry for each channel."""

    model: gp.Model
    bands: np.ndarray  # (band, channel), from `band_weights`
    variables: np.ndarray  # a number for each variable
    seas: np.ndarray  # which of the seas at several depths its windows follow
    covariate_sets: np.ndarray  # channels with the same number have the same covariates
    window: Window = field(default_factory=Window)
    widest_km: float = 1000.0
    grow_to: int | None = 350
    min_obs: int = 30
    n_covariates: int = 0
    has_mean: bool = True
    harmonics: int = 3
    trend: bool = True
    standing_field: bool = True
    screen_sd: float | None = 8.0
    single: bool = True  # whether single precision may be used, where it loses few digits
    months: tuple[int, ...] | None = None  # those of the input, which decide where a year begins

    @property
    def n_channels(self) -> int:
        return self.bands.shape[1]

    @cached_property
    def mean_parameters(self) -> tuple[Parameter, ...]:
        if not self.has_mean:
            return ()
        return (CURVATURE, *[SEASONAL] * (self.harmonics > 0), *STANDING * self.standing_field)

    @cached_property
    def free(self) -> tuple[Parameter, ...]:
        """In the order of z. That holds their logarithms; but the drift itself, and the roughness's log odds."""
        of_model = tuple(parameter for parameter in self.model.parameters if parameter.name in self.model.free)
        return (*of_model, DRIFT, ROUGHNESS, *self.mean_parameters)

    @cached_property
    def sides(self) -> np.ndarray:
        """(band, channel): 0 in the first of a channel's bands, and 1 in its second."""
        return np.clip(np.cumsum(self.bands > 0, axis=0) - 1, 0, 1)

    def of_covariance(self, z: np.ndarray) -> np.ndarray:
        """z without the mean's part."""
        return z[: len(self.model.free) + 2]

    def variances(self, z: np.ndarray) -> tuple[float, float]:
        """The field's, and what a new float's measurement adds to it."""
        named = dict(zip(self.model.free, np.exp(z).tolist(), strict=False))
        return self.model.field_variance(named), self.model.noise_variance(named)

    def bands_of(self, channels: np.ndarray) -> Iterator[Band]:
        """Those in which some of the channels have a share."""
        for number, shares in enumerate(self.bands[:, channels]):
            if len(columns := np.flatnonzero(shares)):
                yield Band(number, columns, channels[columns], shares[columns])

    def typical(self, z: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """One set of parameters for some channels, from each band's."""
        shares = self.bands[:, channels].sum(axis=1)
        return shares / shares.sum() @ z
