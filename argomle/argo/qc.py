"""Quality control: the named policies, and the one path that judges profiles from every source."""

import dataclasses
import enum
import functools
from collections.abc import Sequence

import numpy as np

from argomle.argo.profiles import BLANK, NO_FLAG, PRES, Profiles
from argomle.argo.times import EARLIEST, LATEST, calendar_months, is_a_date
from argomle.config.inputs import Input, span_of
from argomle.field.calendar import to_days

WHOLE_PROFILE_VARIABLES = ("temp", "psal")
BIOGEOCHEMICAL = (
    "dox", "oxy", "o2", "osat", "dissolved", "molar_doxy", "chl", "cphl", "flu2", "fluor", "bbp", "cdom", "nitrate",
    "no3", "ntaw", "ntra", "ph_", "phph", "ph25", "bisulfide", "turbidity", "tur4", "cp6", "down", "up_", "lgh",
)  # fmt: skip
_ROUNDING_DAYS = 1e-9
_ROUNDING_DEGREES = 1e-9


@dataclasses.dataclass(frozen=True)
class Policy:
    """The rules, under the names of `input.qc`."""

    values: str = "by_mode"
    data_modes: tuple[str, ...] = ("R", "A", "D")
    position_flags: tuple[int, ...] = (1, 2, 5)
    time_flags: tuple[int, ...] = (1, 2, 5, 8)
    sample_flags: tuple[int, ...] = (1, 2)
    primary_only: bool = True
    directions: tuple[str, ...] = ("A", "D")
    max_pres_error: float = 20.0
    whole_profile: bool = False
    complete: bool = False
    min_cycle: int = 0
    rising_pres: bool = False
    min_pres_span: float = 0.0
    max_pres_gap: float = np.inf
    unique: bool = True
    biogeochemical_flags: tuple[int, ...] = (5,)  # good as well: chlorophyll is flagged 5 once corrected for quenching
    biogeochemical_pressure_flags: tuple[int, ...] = (8,)  # the CTD's pressure, interpolated to another sensor's sample


POLICIES = {
    "default": Policy(),
    "research": Policy(data_modes=("D",), position_flags=(1,), time_flags=(1,), sample_flags=(1,)),
    "kuusela-stein": Policy(
        position_flags=(1, 2),
        time_flags=(1, 2),
        whole_profile=True,
        min_cycle=1,
        rising_pres=True,
        min_pres_span=100.0,
        max_pres_gap=200.0,
    ),
}


def policy_of(settings: Input) -> Policy:
    rules = settings.qc.model_dump(exclude_none=True)
    rules |= {name: tuple(rule) for name, rule in rules.items() if isinstance(rule, list)}
    rules |= {"biogeochemical_flags": (), "biogeochemical_pressure_flags": ()} if "sample_flags" in rules else {}
    return dataclasses.replace(POLICIES[settings.policy], **rules)


class Reason(enum.IntEnum):
    """Why a profile is dropped. It is counted under the first that applies."""

    KEPT = 0
    SECONDARY_SAMPLING = enum.auto()
    DUPLICATE = enum.auto()
    NO_POSITION = enum.auto()
    POSITION_FLAG = enum.auto()
    NO_TIME = enum.auto()
    TIME_OUTSIDE_1800_TO_2200 = enum.auto()
    TIME_FLAG = enum.auto()
    OUTSIDE_PERIOD = enum.auto()
    OUTSIDE_REGION = enum.auto()
    EXCLUDED = enum.auto()
    DATA_MODE = enum.auto()
    DIRECTION = enum.auto()
    EARLY_CYCLE = enum.auto()
    PRESSURE_ERROR = enum.auto()
    FLAGGED_SAMPLE = enum.auto()
    INCOMPLETE = enum.auto()
    PRESSURE_NOT_RISING = enum.auto()
    SHORT_SPAN = enum.auto()
    PRESSURE_GAP = enum.auto()
    NO_GOOD_SAMPLES = enum.auto()
    NO_VALUE_AT_LEVELS = enum.auto()


@functools.cache
def _lookup(allowed: tuple[int | str, ...]) -> np.ndarray:
    table = np.zeros(256, bool)
    table[[NO_FLAG, *(ord(str(item)) for item in allowed)]] = True
    return table


def among(codes: np.ndarray, allowed: Sequence[int | str]) -> np.ndarray:
    """Which flags or letters are allowed. A source that has none at all passes."""
    return _lookup(tuple(allowed)).take(codes)


def is_biogeochemical(name: str) -> bool:
    return name == "ph" or name.startswith(BIOGEOCHEMICAL)


def good_samples(profiles: Profiles, name: str, policy: Policy) -> np.ndarray:
    good = np.isfinite(profiles.values[name])
    if name in profiles.flags:
        good &= among(profiles.flags[name], policy.sample_flags + policy.biogeochemical_flags * is_biogeochemical(name))
    return good


def usable_samples(profiles: Profiles, policy: Policy, biogeochemical: bool) -> np.ndarray:
    """The samples of kept profiles that have a good pressure, for a CTD's variables or for biogeochemical ones."""
    kept = profiles.head["reason"] == 0
    if policy.primary_only and not biogeochemical:
        kept &= ~profiles.head["secondary"]
    usable = np.repeat(kept, profiles.sizes)
    if PRES in profiles.values:
        usable &= np.isfinite(profiles.values[PRES])
    if PRES in profiles.flags:
        allowed = policy.sample_flags + policy.biogeochemical_pressure_flags * biogeochemical
        usable &= among(profiles.flags[PRES], allowed)
    return usable


def judge(profiles: Profiles, policy: Policy, settings: Input) -> np.ndarray:
    """The reason to drop each profile that shows before it is brought to the levels."""
    head = profiles.head
    timed = (head["time"] >= EARLIEST) & (head["time"] < LATEST)
    broken = {
        Reason.SECONDARY_SAMPLING: head["secondary"] & policy.primary_only & ~_has_biogeochemistry(profiles),
        Reason.NO_POSITION: ~(np.abs(head["lat"]) <= 90) | np.isnan(head["lon"]),
        Reason.POSITION_FLAG: ~among(head["position_flag"], policy.position_flags),
        Reason.TIME_FLAG: ~among(head["time_flag"], policy.time_flags),
        Reason.EXCLUDED: head["barred"] == (1 << len(settings.variables)) - 1,
        Reason.DATA_MODE: ~among(head["mode"], (*policy.data_modes, " ")),
        Reason.DIRECTION: ~among(head["direction"], (*policy.directions, " ")),
        Reason.EARLY_CYCLE: (head["cycle"] >= 0) & (head["cycle"] < policy.min_cycle),
        Reason.PRESSURE_ERROR: head["pres_error"] >= policy.max_pres_error,
    }
    if not timed.all():
        broken[Reason.NO_TIME] = ~is_a_date(head["time"])
        broken[Reason.TIME_OUTSIDE_1800_TO_2200] = ~timed
    if settings.years or settings.months or settings.times:
        broken[Reason.OUTSIDE_PERIOD] = ~in_period(np.where(timed, head["time"], 0.0), settings)
    if settings.lat or settings.lon:
        broken[Reason.OUTSIDE_REGION] = ~in_region(head["lat"], head["lon"], settings)
    if policy.whole_profile:
        broken[Reason.FLAGGED_SAMPLE] = _any_flagged(profiles, policy)
    if policy.complete:
        broken[Reason.INCOMPLETE] = _incomplete(profiles)
    if PRES in profiles.values and (policy.rising_pres or policy.min_pres_span or policy.max_pres_gap < np.inf):
        broken |= _pressure_faults(profiles, policy)
    reasons = np.zeros(len(head), np.uint8)
    for reason in sorted(broken, reverse=True):
        reasons[broken[reason]] = reason.value
    return reasons


def in_period(time: np.ndarray, settings: Input) -> np.ndarray:
    years, months = calendar_months(time)
    first, last = settings.years or (0, 9999)
    inside = (years >= first) & (years <= last) & np.isin(months, settings.months or range(1, 13))
    if settings.times:
        start = span_of(settings.times[0])[0]
        end = span_of(settings.times[1])[1]
        limits = to_days(np.array([start, end], "datetime64[s]")) - _ROUNDING_DAYS
        inside &= (time >= limits[0]) & (time < limits[1])
    return inside


def in_region(lat: np.ndarray, lon: np.ndarray, settings: Input) -> np.ndarray:
    """Within input.lat and input.lon, or on their edges."""
    south, north = settings.lat or (-90, 90)
    inside = (lat >= south - _ROUNDING_DEGREES) & (lat <= north + _ROUNDING_DEGREES)
    if settings.lon:
        west, east = settings.lon
        width = (east - west) % 360 or 360
        inside &= (lon - west + _ROUNDING_DEGREES) % 360 <= width + 2 * _ROUNDING_DEGREES
    return inside


def _has_biogeochemistry(profiles: Profiles) -> np.ndarray:
    """Such sensors often have a sampling scheme of their own, which is secondary only in name."""
    holds = np.zeros(len(profiles.head), bool)
    for name in filter(is_biogeochemical, profiles.values):
        holds[profiles.owners()[np.isfinite(profiles.values[name])]] = True
    return holds


def _any_flagged(profiles: Profiles, policy: Policy) -> np.ndarray:
    bad = np.zeros(profiles.sizes.sum(), bool)
    for name in profiles.flags.keys() & {PRES, *WHOLE_PROFILE_VARIABLES}:
        flags = profiles.flags[name]
        measured = (flags != BLANK) | np.isfinite(profiles.values[name])
        bad |= measured & ~among(flags, policy.sample_flags)
    return np.bincount(profiles.owners()[bad], minlength=len(profiles.head)) > 0


def _incomplete(profiles: Profiles) -> np.ndarray:
    """Profiles with a sample that has some of pressure, temperature and salinity, and not all."""
    names = [*WHOLE_PROFILE_VARIABLES, *[PRES] * (PRES in profiles.values)]
    held = sum(np.isfinite(profiles.values[name]).astype(int) for name in names if name in profiles.values)
    partial = np.broadcast_to((held > 0) & (held < len(names)), profiles.sizes.sum())
    return np.bincount(profiles.owners()[partial], minlength=len(profiles.head)) > 0


def _pressure_faults(profiles: Profiles, policy: Policy) -> dict[Reason, np.ndarray]:
    count, good = len(profiles.head), good_samples(profiles, PRES, policy)
    owner, pres = profiles.owners()[good], profiles.values[PRES][good].astype(float)
    within = owner[1:] == owner[:-1]
    stepper = owner[1:][within]
    falls = np.diff(pres)[within] <= 0
    # Rounded, so that single and double precision agree on a step of exactly 200.
    steps = np.diff(pres[np.lexsort((pres, owner))])[within]
    return {
        Reason.PRESSURE_NOT_RISING: (np.bincount(stepper, falls, count) > 0) & policy.rising_pres,
        Reason.SHORT_SPAN: np.bincount(stepper, steps, count).round(3) < policy.min_pres_span,
        Reason.PRESSURE_GAP: np.bincount(stepper, steps.round(3) > policy.max_pres_gap, count) > 0,
    }
