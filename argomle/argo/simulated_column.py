"""The water column of the layered simulated ocean: a mixed layer over density surfaces that heave.

Density and temperature are functions of the pressure that the water would have at rest, and salinity is whatever gives
that density. So a column is stable however far it heaves, and a change of water mass leaves density alone.
"""

import math
from typing import NamedTuple

import gsw
import numpy as np

from argomle.field import calendar
from argomle.field.sphere import EARTH_RADIUS_KM, unit_vectors

REFERENCE_LEVEL = 10.0  # dbar; always within the mixed layer
COLDEST = -1.6  # °C: the surface stays above freezing
_ABYSS_CT = 2.0
_ABYSS_SIGMA0 = 27.9
_THERMOCLINE = 150.0  # dbar over which the surface's influence fades
_WAVES = 192
_SCALES = ((150.0, 30.0), (600.0, 150.0))  # km and days of the two Gaussian covariances in each field


class Departures(NamedTuple):
    """How a column differs from the usual one at its place. In the ocean each has unit variance."""

    heave: np.ndarray  # of the whole thermocline
    upper_heave: np.ndarray  # of its top alone
    spice: np.ndarray  # warmer and saltier at one density, in the central water
    deep_spice: np.ndarray  # the same in the intermediate water
    salt: np.ndarray  # at the surface
    mixing: np.ndarray  # the mixed layer's depth


class Eddies:
    """Smooth random fields on the sphere and through time, as sums of waves."""

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng([seed, 3])
        count = len(Departures._fields) * _WAVES
        km, days = np.resize(_SCALES, (count, 2)).T
        in_space = random.standard_normal((3, count)) * EARTH_RADIUS_KM / km
        in_time = random.standard_normal(count) / days
        self._turns = np.vstack([in_space, in_time, random.uniform(0, 2 * math.pi, count)]) / (2 * math.pi)

    def at(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> Departures:
        places = np.column_stack([unit_vectors(lat, lon), days, np.ones(len(days))])
        sums = []
        for part in np.array_split(places, len(places) // 200 + 1):
            turns = part @ self._turns
            waves = np.cos((turns - np.rint(turns)).astype(np.float32) * np.float32(2 * math.pi))
            sums.append(waves.reshape(len(part), len(Departures._fields), _WAVES).sum(axis=2, dtype=float))
        return Departures(*np.concatenate(sums).T * math.sqrt(2 / _WAVES))


def water_column(
    lat: np.ndarray,
    lon: np.ndarray,
    days: np.ndarray,
    pres: np.ndarray,
    surface_temp: np.ndarray,
    departures: Departures,
    fine_structure: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """In-situ temperature and practical salinity, as (place, pres). The first is `surface_temp` at the reference level.

    `fine_structure` (place, pres), of unit variance, adds intrusions that leave density alone.
    """
    lat, lon, days, surface_temp = (values[:, None] for values in (lat, lon, days, surface_temp))
    departures = Departures(*(values[:, None] for values in departures))
    surface_temp = np.maximum(surface_temp, COLDEST)
    tropical = np.cos(np.radians(lat)) ** 2
    deep_contrast = 0.6 + 0.9 * tropical  # kg m-3 across the main thermocline
    deep_warmth = 20 * tropical

    subtropical = np.exp(-(((np.abs(lat) - 25) / 14) ** 2))
    saltiest = gsw.SA_from_rho(1000 + _ABYSS_SIGMA0 - deep_contrast - 0.15, surface_temp, 0)
    surface_sa = np.fmin(34.2 + 0.9 * tropical + 1.3 * subtropical + 0.12 * departures.salt, saltiest)
    surface_ct = gsw.CT_from_t(surface_sa, surface_temp, REFERENCE_LEVEL)
    upper_contrast = _ABYSS_SIGMA0 - deep_contrast - gsw.sigma0(surface_sa, surface_ct)

    rest = _pressure_at_rest(lat, lon, days, pres, departures)
    upper = np.exp(-rest / _THERMOCLINE)
    sigma0 = _ABYSS_SIGMA0 - deep_contrast * np.exp(-rest / 1100) - upper_contrast * upper
    ct = _ABYSS_CT + deep_warmth * np.exp(-rest / 600) + (surface_ct - _ABYSS_CT - deep_warmth) * upper
    central = 0.3 * departures.spice * np.exp(-(((rest - 250) / 300) ** 2))
    intermediate = (0.15 * departures.deep_spice - 0.8) * np.exp(-(((rest - 900) / 400) ** 2))
    ct += tropical * (1 - upper) * (central + intermediate + 0.06 * fine_structure * np.exp(-rest / 900))

    sa = gsw.SA_from_rho(1000 + sigma0, ct, 0)
    return gsw.t_from_CT(sa, ct, pres), gsw.SP_from_SA(sa, pres, lon, np.maximum(lat, -86))  # gsw's atlas ends there


def _pressure_at_rest(
    lat: np.ndarray, lon: np.ndarray, days: np.ndarray, pres: np.ndarray, departures: Departures
) -> np.ndarray:
    """It is 0 throughout the mixed layer, and rises below."""
    winter = np.sin(np.radians(lat)) * np.cos(2 * math.pi * (calendar.phase(days) - 0.15))
    mixed_layer = REFERENCE_LEVEL + 35 * np.exp(1.5 * winter + 0.2 * departures.mixing)
    below = np.maximum(pres - mixed_layer, 0)
    unmixed = below + mixed_layer * (1 - np.exp(-below / _THERMOCLINE))
    # A subtropical gyre is a bowl in the thermocline, deeper on one side.
    bowl = np.exp(-(((np.abs(lat) - 28) / 14) ** 2)) * (0.3 + 0.1 * np.cos(np.radians(4 * lon)))
    sinking = (bowl + 0.06 * departures.heave) * np.exp(-pres / 2500) + 0.1 * departures.upper_heave * np.exp(
        -pres / 250
    )
    return unmixed * np.exp(-sinking)
