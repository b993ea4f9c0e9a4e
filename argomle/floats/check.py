"""Which floats are suspect: those that depart from the others by more than chance, and those with gross errors."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from argomle.field.calendar import to_times
from argomle.floats.departures import FEWEST_PROFILES, Departure, fit_shapes, judge, learn_population
from argomle.floats.offsets import choose_channels, profile_offsets
from argomle.floats.persistence import Track, estimate_persistence
from argomle.floats.residuals import Profiles, Residuals, ResidualsWithout
from argomle.model.channel import Channel
from argomle.series.mapped import discoveries

COLUMNS = ("float_id", "variable", "n", "offset", "offset_se", "drift", "drift_se", "since", "suspect")
_MOST_ROUNDS = 4  # of the check, each without the suspects of the one before

FloatId = float | str


@dataclass(frozen=True)
class FloatSeries:
    """One variable of one float. The arrays are in order of time, with NaN where a profile gives no offset."""

    float_id: FloatId
    variable: str
    days: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    offsets: np.ndarray
    errors: np.ndarray  # one standard deviation of a sound float's offsets
    fitted: np.ndarray
    departure: Departure
    since: float  # the day from which it is suspect; NaN if it is not
    has_gross_errors: bool

    @property
    def suspect(self) -> bool:
        return bool(np.isfinite(self.since))


@dataclass(frozen=True)
class FloatCheck:
    series: list[FloatSeries]

    @property
    def suspects(self) -> list[FloatSeries]:
        return [series for series in self.series if series.suspect]

    def named(self, names: Mapping[float, FloatId]) -> "FloatCheck":
        """Only the floats that have `names`, with those in place of their numbers."""
        known = [series for series in self.series if series.float_id in names]
        return FloatCheck([dataclasses.replace(one, float_id=names[float(one.float_id)]) for one in known])

    def table(self) -> pd.DataFrame:
        """The rows of floats.csv. `n` counts the profiles that gave an offset, and only a suspect has `since`."""
        rows = [
            {
                "float_id": series.float_id,
                "variable": series.variable,
                "n": int(np.isfinite(series.offsets).sum()),
                **series.departure._asdict(),
                "since": to_times(series.since).astype("datetime64[D]")[()] if series.suspect else pd.NaT,
                "suspect": series.suspect,
            }
            for series in self.series
        ]
        return pd.DataFrame(rows, columns=list(COLUMNS)).astype({"since": "datetime64[s]", "suspect": bool})


class _Floats(NamedTuple):
    ids: np.ndarray  # as `Profiles.floats` has them
    number: np.ndarray  # of each profile's float, in `ids`
    rows: dict[int, np.ndarray]  # by number, in order of time. Profiles without an id are in none


def check_floats(
    profiles: Profiles, channels: Sequence[Channel], residuals_without: ResidualsWithout, false_discovery_rate: float
) -> FloatCheck:
    """Judge every float in every variable.

    A faulty float spoils the predictions of its neighbours, which then look faulty too. So the check is repeated with
    the suspects in no prediction, until they stay the same.
    """
    floats = _group_by_float(profiles)
    variables = dict.fromkeys(channel.variable for channel in channels)
    set_aside = np.zeros(len(floats.ids), bool)
    for _ in range(_MOST_ROUNDS):
        series: list[FloatSeries] = []
        check = FloatCheck(series)  # which frees that of the last round
        residuals = residuals_without(floats.ids[set_aside])
        for variable in variables:
            series += _Evidence(profiles, floats, channels, variable, residuals, set_aside).judge(false_discovery_rate)
        suspect = np.isin(floats.ids, [one.float_id for one in check.suspects])
        if np.array_equal(suspect, set_aside):
            break
        set_aside = suspect
    return check


def _group_by_float(profiles: Profiles) -> _Floats:
    ids, number = np.unique(profiles.floats, return_inverse=True)
    order = np.lexsort((profiles.days, number))
    groups = np.split(order, np.cumsum(np.bincount(number))[:-1])
    return _Floats(ids, number, {place: groups[place] for place in np.flatnonzero(ids >= 0).tolist()})


class _Evidence:
    """Every float's offsets in one variable. The floats that are `set_aside` do not teach what a sound one is like."""

    def __init__(
        self,
        profiles: Profiles,
        floats: _Floats,
        channels: Sequence[Channel],
        variable: str,
        residuals: Residuals,
        set_aside: np.ndarray,
    ) -> None:
        self.profiles = profiles
        self.floats = floats
        self.variable = variable
        self.set_aside = set_aside
        chosen = choose_channels(channels, variable)
        columns = [column for column, channel in enumerate(channels) if channel.variable == variable]
        screened = residuals.gross
        present = np.isfinite(residuals.value)
        self.present = present[:, columns].any(axis=1)
        gross = _mostly(screened, present, columns) | _mostly(screened, present, chosen.measured)
        self.gross_since = {
            number: _start_of_gross_errors(profiles.days[rows], gross[rows])
            for number, all_rows in floats.rows.items()
            if len(rows := all_rows[self.present[all_rows]])
        }
        # A lone spike is no part of a float's offset, but errors that go on are.
        faulty = np.isin(floats.number, [number for number, day in self.gross_since.items() if np.isfinite(day)])
        dropped = screened & ~np.outer(faulty, [channel.variable == variable for channel in channels])
        trusted = ~faulty & ~set_aside[floats.number]
        self.offsets = profile_offsets(profiles, floats.number, residuals._replace(gross=dropped), chosen, trusted)

    def judge(self, false_discovery_rate: float) -> list[FloatSeries]:
        tracks = {number: track for number in self.gross_since if len((track := self._track(number)).days)}
        sound = [number for number in tracks if not self.set_aside[number] and np.isnan(self.gross_since[number])]
        persistence = estimate_persistence([tracks[number] for number in sound])
        shapes = {number: fit_shapes(track, persistence) for number, track in tracks.items()}
        population = learn_population([shapes[number] for number in sound])
        unknown = Departure(np.nan, np.nan, np.nan, np.nan, np.nan, np.nan, np.empty(0))
        departures = [judge(shapes[number], population) if number in shapes else unknown for number in self.gross_since]
        departs = discoveries(np.array([departure.p_value for departure in departures]), false_discovery_rate) == 1
        scale = np.sqrt(persistence.white + persistence.lasting.sum())
        return [
            self._series(number, departure, is_discovery, scale)
            for number, departure, is_discovery in zip(self.gross_since, departures, departs, strict=True)
        ]

    def _track(self, number: int) -> Track:
        rows = self.floats.rows[number]
        rows = rows[np.isfinite(self.offsets.value[rows])]
        return Track(self.profiles.days[rows], self.offsets.value[rows], self.offsets.error[rows])

    def _series(self, number: int, departure: Departure, departs: bool, scale: float) -> FloatSeries:
        rows = self.floats.rows[number]
        rows = rows[self.present[rows]]
        fitted = np.full(len(rows), np.nan)
        fitted[np.isfinite(self.offsets.value[rows])] = departure.fitted
        return FloatSeries(
            float_id=float(self.floats.ids[number]),
            variable=self.variable,
            days=self.profiles.days[rows],
            lat=self.profiles.lat[rows],
            lon=self.profiles.lon[rows],
            offsets=self.offsets.value[rows],
            errors=self.offsets.error[rows] * scale,
            fitted=fitted,
            departure=departure,
            since=float(np.fmin(departure.since if departs else np.nan, self.gross_since[number])),
            has_gross_errors=bool(np.isfinite(self.gross_since[number])),
        )


def _mostly(screened: np.ndarray, present: np.ndarray, columns: list[int]) -> np.ndarray:
    """The profiles in which at least half of these channels' values were screened."""
    count = screened[:, columns].sum(axis=1)
    return np.asarray((count > 0) & (2 * count >= present[:, columns].sum(axis=1)))


def _start_of_gross_errors(days: np.ndarray, gross: np.ndarray) -> float:
    """The first day of three gross profiles among six in a row, or of a float that has no other kind. Otherwise NaN."""
    if gross.all():
        return float(days[0])
    places = np.flatnonzero(gross)
    ahead = FEWEST_PROFILES - 1
    starts = places[:-ahead][places[ahead:] - places[:-ahead] < 2 * FEWEST_PROFILES]
    return float(days[starts[0]]) if len(starts) else np.nan
