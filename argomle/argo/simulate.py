"""Simulated floats, drifting through an ocean whose mean and covariance at the reference level are known.

Below that level the plain ocean only fades. The layered one has a water column, from `simulated_column`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from argomle.argo.simulated_column import REFERENCE_LEVEL, Departures, Eddies, water_column
from argomle.errors import InputError
from argomle.field import calendar
from argomle.field.sphere import KM_PER_DEGREE

PRESSURES = np.array([5, 10, 20, 50, 100, 150, 200, 300, 400, *range(500, 2001, 125)], dtype=float)
CYCLE_DAYS, LIFE_CYCLES = 10.0, 150
FIRST_FLOAT = 9_000_000
_WAVES = 3000
_THETA_T = 40.0
_UNRESOLVED = 0.35  # internal waves and the like, which one profile has and the field has not, over the field's spread


class SalinityDrift(NamedTuple):
    """From its cycle `from_cycle` on, a float reads `offset` too salty, and `per_year` more each year."""

    float_id: int
    per_year: float = 0.0
    offset: float = 0.0
    from_cycle: int = 1

    def error(self, days: np.ndarray) -> np.ndarray:
        """At each of the float's cycles."""
        error = np.zeros(len(days))
        since = days[self.from_cycle - 1 :]
        error[self.from_cycle - 1 :] = self.offset + self.per_year * (since - since[:1]) / calendar.YEAR
        return error


@dataclass(frozen=True)
class Scenario:
    floats: int = 90  # in the water at a time
    years: tuple[int, int] = (2013, 2018)
    lat: tuple[float, float] = (10.0, 34.0)
    lon: tuple[float, float] = (-56.0, -28.0)
    seed: int = 0
    layered: bool = False
    drifts: tuple[SalinityDrift, ...] = ()

    def __post_init__(self) -> None:
        if not 1951 <= self.years[0] <= self.years[1] <= 2200:
            raise InputError("--years should be the first and the last, from 1951 to 2200.")
        if not -90 <= self.lat[0] < self.lat[1] <= 90:
            raise InputError("--lat should be the south and north edges, from -90 to 90.")
        if not -360 <= self.lon[0] < self.lon[1] <= min(720, self.lon[0] + 360):
            raise InputError("--lon should be the west and east edges, rising, as 170 190 across the date line.")
        last = FIRST_FLOAT + count_floats(self) - 1 if self.drifts else FIRST_FLOAT
        for fault in self.drifts:
            if not FIRST_FLOAT <= fault.float_id <= last:
                raise InputError(f"there is no float {fault.float_id} to drift. They are {FIRST_FLOAT} to {last}.")
            if fault.from_cycle < 1:
                raise InputError(f"from_cycle of float {fault.float_id} is {fault.from_cycle}. Cycles count from 1.")


class Float(NamedTuple):
    """One float's life. `temp` and `psal` are (cycle, PRESSURES); a `spiked` cycle has one bad sample."""

    number: int
    days: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    temp: np.ndarray
    psal: np.ndarray
    spiked: np.ndarray


def _stretch(degrees: np.ndarray, usual: float, wavelength: float) -> tuple[np.ndarray, np.ndarray]:
    """A coordinate in units of a range that varies along it, and that range in degrees."""
    angle = 2 * math.pi * degrees / wavelength
    return (degrees + 0.35 * wavelength / (2 * math.pi) * np.sin(angle)) / usual, usual / (1 + 0.35 * np.cos(angle))


class Ocean:
    """Each year's anomaly is a sum of random waves with the exponential kernel's spectrum, on stretched coordinates.

    Longitudes are those of the scenario, rising through 180 if it does.
    """

    def __init__(self, seed: int = 0, layered: bool = False) -> None:
        self.seed = seed
        self.layered = layered
        self._eddies = Eddies(seed)
        self._waves = cache(self._draw_waves)

    def _draw_waves(self, year: int) -> np.ndarray:
        random = np.random.default_rng([self.seed, 0, year])
        frequencies = random.standard_normal((3, _WAVES)) / np.abs(random.standard_normal(_WAVES))  # Cauchy
        return np.vstack([frequencies, random.uniform(0, 2 * math.pi, _WAVES)])

    def parameters(self, lat: np.ndarray, lon: np.ndarray) -> dict[str, np.ndarray]:
        """Of temperature at the reference level, in km and days."""
        phi = 0.5 * np.exp(0.7 * np.sin(np.radians(7 * lon)) + 0.4 * np.sin(np.radians(8 * lat)))
        return {
            "phi": phi,
            "theta_lat": _stretch(lat, 1.1, 45)[1] * KM_PER_DEGREE,
            "theta_lon": _stretch(lon, 1.8, 45)[1] * KM_PER_DEGREE * np.cos(np.radians(lat)),
            "theta_t": np.full(np.shape(lat), _THETA_T),
            "sigma": 0.36 * np.exp(0.4 * np.cos(np.radians(9 * lat))),
        }

    def anomaly(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> np.ndarray:
        """Of temperature at the reference level, without noise."""
        place = np.column_stack([_stretch(lat, 1.1, 45)[0], _stretch(lon, 1.8, 45)[0], days / _THETA_T, 0 * days + 1])
        years, total = calendar.year_block(days), np.empty(len(days))
        for year in np.unique(years):
            rows = np.flatnonzero(years == year)
            for part in np.array_split(rows, len(rows) // 200 + 1):
                turns = place[part] @ self._waves(int(year)) / (2 * math.pi)
                total[part] = np.cos((turns - np.rint(turns)).astype(np.float32) * np.float32(2 * math.pi)).sum(axis=1)
        return total * np.sqrt(2 * self.parameters(lat, lon)["phi"] / _WAVES)

    def mean(self, lat: np.ndarray, days: np.ndarray) -> np.ndarray:
        """Of temperature at the reference level: warm tropics, seasons, and 0.3 degrees a decade."""
        season = -3 * np.sin(np.radians(lat)) * np.cos(2 * math.pi * (calendar.phase(days) - 0.15))
        return 28 * np.cos(np.radians(lat)) ** 2 + season + 0.03 * (days / calendar.YEAR - 65)

    def truth(
        self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray, pres: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The true temperature and salinity, as (place, pres): the field that a map estimates."""
        surface = self.mean(lat, days) + self.anomaly(lat, lon, days)
        if not self.layered:
            return _fading(surface, surface, pres)
        return water_column(lat, lon, days, pres, surface, self._eddies.at(lat, lon, days))

    def measure(
        self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray, noise: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """What a float finds at PRESSURES. `noise` (2, place) is that of the reference level, of unit variance."""
        surface = self.mean(lat, days) + self.anomaly(lat, lon, days) + noise * self.parameters(lat, lon)["sigma"]
        if not self.layered:
            return _fading(surface[0], surface[1], PRESSURES)
        field = np.array(self._eddies.at(lat, lon, days))
        departures = Departures(*field + _UNRESOLVED * random.normal(size=field.shape))
        fine_structure = random.normal(size=(len(days), len(PRESSURES)))
        return water_column(lat, lon, days, PRESSURES, surface[0], departures, fine_structure)


def _fading(for_temp: np.ndarray, for_psal: np.ndarray, pres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The plain ocean's temperature and salinity, each from a temperature at the reference level."""
    fade = np.exp((REFERENCE_LEVEL - pres) / 700)
    return 2 + np.outer(for_temp - 2, fade), 34.7 + 0.06 * np.outer(for_psal - 2, fade)


def _reflect(x: np.ndarray, low: float, high: float) -> np.ndarray:
    return high - np.abs((x - low) % (2 * (high - low)) - (high - low))


def count_floats(scenario: Scenario) -> int:
    return sum(1 for _ in _lives(scenario))


def _lives(scenario: Scenario) -> Iterator[np.ndarray]:
    """The times of each float's cycles. One that dies is replaced at once."""
    start, end = calendar.month_start([12 * scenario.years[0], 12 * scenario.years[1] + 12])
    random = np.random.default_rng([scenario.seed, 1])
    for _ in range(scenario.floats):
        days = np.arange(start + random.uniform(0.01, CYCLE_DAYS), end - 0.01, CYCLE_DAYS)
        yield from np.split(days, range(random.integers(1, LIFE_CYCLES + 1), len(days), LIFE_CYCLES))


def drift(scenario: Scenario) -> Iterator[Float]:
    ocean = Ocean(scenario.seed, scenario.layered)
    for number, days in enumerate(_lives(scenario)):
        random, count = np.random.default_rng([scenario.seed, 2, number]), len(days)
        velocity = np.array(
            [np.convolve(row, 0.6 ** np.arange(8), "valid") for row in random.normal(size=(2, count + 7))]
        )
        north, east = 0.2 * np.cumsum(velocity, axis=1)
        launch = math.degrees(math.asin(random.uniform(*np.sin(np.radians(scenario.lat)))))
        lat = _reflect(launch + north, *scenario.lat)
        lon = _reflect(random.uniform(*scenario.lon) + east, *scenario.lon)
        noise = random.normal(size=(2, count))
        spiked = random.random(count) < 0.01
        temp, psal = ocean.measure(lat, lon, days, noise, random)
        for fault in scenario.drifts:
            if fault.float_id == FIRST_FLOAT + number:
                psal += fault.error(days)[:, None]
        yield Float(FIRST_FLOAT + number, days, lat, lon, temp, psal, spiked)
