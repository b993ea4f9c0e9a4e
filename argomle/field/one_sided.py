"""What a screen for outliers has to keep: much of one season or place, all on one side.

Winter convection, a bloom or the far side of a front can lie many deviations from all else. Unlike a spike or a sensor
that has failed, they are seen by several floats.
"""

import numpy as np
from scipy.spatial.distance import cdist

from argomle.field.calendar import YEAR
from argomle.field.sphere import EARTH_RADIUS_KM, unit_vectors

_NEIGHBOURS = 20  # from other floats
_FEWEST_ALIKE = 5  # of them have to be flagged on the same side
_OTHER_SIDE = 0.2  # at most so many for each of those may be flagged on the other
_FROM_OTHERS = 2  # of those must not be from the float that gives the most
_COMPARABLE = 4.0  # a score over this many times that of its like is an outlier even among them
_KM_PER_DAY = 8.0  # what a day apart counts as
_DRIFT_KM_PER_DAY = 40.0  # the most that a float drifts, …
_DRIFT_KM = 400.0  # … and the most between two of its profiles
_CYCLE_DAYS = 10.0
_MOST_MISSED = 4  # cycles
_MOST_AT_ONCE = 10_000  # observations; more are judged in two regions


def one_sided(
    lat: np.ndarray,
    lon: np.ndarray,
    days: np.ndarray,
    scores: np.ndarray,
    flagged: np.ndarray,
    floats: np.ndarray | None = None,
) -> np.ndarray:
    """Which of the `flagged` observations a screen has to keep.

    `scores` are signed, in any units. `floats` is negative where there is no id. One is kept if a quarter of its
    nearest neighbours from other floats are flagged as well, on the same side. They are sought three times: in place
    alone, in place and season, and in place and time. Those at the edge of such a patch are kept with it.
    """
    kept = np.zeros(len(scores), bool)
    rows = np.flatnonzero(flagged)
    sides = np.sign(np.where(flagged, scores, 0))
    if max((sides > 0).sum(), (sides < 0).sum()) <= _FEWEST_ALIKE:
        return kept
    places = EARTH_RADIUS_KM * unit_vectors(lat, lon)
    if len(scores) > _MOST_AT_ONCE:
        for half in np.array_split(np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable"), 2):
            ids = None if floats is None else floats[half]
            kept[half] = one_sided(lat[half], lon[half], days[half], scores[half], flagged[half], ids)
        return kept
    sources = _sources(places, days, rows, floats)
    has_enough = [
        np.sum((sides[rows] == sides[row]) & (sources[rows] != sources[row])) >= _FEWEST_ALIKE for row in rows
    ]
    rows = rows[has_enough]
    near = {}
    for row in rows.tolist():
        near[row] = _neighbours(places, days, row, np.flatnonzero(sources != sources[row]))
        kept[row] = any(_bear_out(row, neighbours, scores, sides, sources) for neighbours in near[row])
    core = kept.copy()
    for row in rows[~core[rows]].tolist():
        _, in_season, _ = near[row]
        alike = in_season[core[in_season] & (sides[in_season] == sides[row])]
        kept[row] = len(alike) > 0 and _is_comparable(scores[row], scores[alike])
    return kept


def _neighbours(places: np.ndarray, days: np.ndarray, row: int, others: np.ndarray) -> list[np.ndarray]:
    """The nearest of the `others` in place, in place and season, and in place and time."""
    km = np.linalg.norm(places[others] - places[row], axis=1)
    apart = days[others] - days[row]
    in_season = (apart + YEAR / 2) % YEAR - YEAR / 2
    last = min(_NEIGHBOURS, len(others)) - 1
    distances = km, np.hypot(km, _KM_PER_DAY * in_season), np.hypot(km, _KM_PER_DAY * apart)
    return [others[np.argpartition(distance, last)[:_NEIGHBOURS]] for distance in distances]


def _bear_out(row: int, neighbours: np.ndarray, scores: np.ndarray, sides: np.ndarray, sources: np.ndarray) -> bool:
    alike = neighbours[sides[neighbours] == sides[row]]
    opposed = np.sum(sides[neighbours] == -sides[row])
    if len(alike) < _FEWEST_ALIKE or opposed > _OTHER_SIDE * len(alike):
        return False
    _, by_float = np.unique(sources[alike], return_counts=True)
    return len(alike) - by_float.max() >= _FROM_OTHERS and _is_comparable(scores[row], scores[alike])


def _is_comparable(score: float, others: np.ndarray) -> bool:
    return bool(abs(score) <= _COMPARABLE * np.median(np.abs(others)))


def _sources(places: np.ndarray, days: np.ndarray, rows: np.ndarray, floats: np.ndarray | None) -> np.ndarray:
    """A label for each observation's float. `rows` without an id share one if a single float could have made them."""
    sources = -1.0 - np.arange(len(days))
    if floats is not None:
        sources = np.where(floats < 0, sources, floats)
    nameless = rows[sources[rows] < 0]
    nameless = nameless[np.argsort(days[nameless], kind="stable")]
    km = cdist(places[nameless], places[nameless])
    later = days[nameless] - days[nameless, None]
    links = np.argwhere((later > 0) & _may_follow(km, later))
    lengths = np.hypot(km, _KM_PER_DAY * later)[*links.T]
    before: dict[int, int] = {}
    followed = set()
    for first, second in nameless[links[np.argsort(lengths, kind="stable")]].tolist():
        if first not in followed and second not in before:
            before[second] = first
            followed.add(first)
    for row in nameless.tolist():
        sources[row] = sources[before.get(row, row)]
    return sources


def _may_follow(km: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Whether two profiles so far apart may be a float's, with at most a few cycles missed between them."""
    cycles = np.rint(days / _CYCLE_DAYS)
    on_cycle = (np.abs(days - cycles * _CYCLE_DAYS) <= 0.05 * days) & (cycles <= 1 + _MOST_MISSED)
    return (km <= np.minimum(_DRIFT_KM_PER_DAY * days, _DRIFT_KM)) & (on_cycle | (days <= 1.5 * _CYCLE_DAYS))


def resembles(observations: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Which `observations` are like one that was `kept`, in place, season and score.

    Both have rows of latitude, longitude, day and score. It serves for those that a screen judges without learning
    from them, as when they are withheld.
    """
    lat, lon, days, scores = observations[:, :, None]
    chords = unit_vectors(lat[:, 0], lon[:, 0])[:, None] - unit_vectors(kept[0], kept[1])
    in_season = (days - kept[2] + YEAR / 2) % YEAR - YEAR / 2
    is_near = np.hypot(EARTH_RADIUS_KM * np.linalg.norm(chords, axis=2), _KM_PER_DAY * in_season) <= _DRIFT_KM
    ratio = scores / kept[3]
    return np.asarray((is_near & (ratio > 0) & (ratio <= 2)).any(axis=1))
