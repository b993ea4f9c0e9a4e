"""Counting each profile once, however many files hold it."""

from dataclasses import dataclass

import numpy as np

from argomle.argo.profiles import BLANK, TABLE, differs
from argomle.argo.qc import Reason

# How far apart two sources may put one profile, in days and degrees.
_SAME_FLOAT, _ARCHIVES, _OWN_TABLE = (0.25, 0.1), (1 / 24, 0.02), (2 / 1440, 0.002)
_MODE_RANK = np.zeros(256, np.int8)
_MODE_RANK[[ord(mode) for mode in "RAD"]] = 1, 2, 3


@dataclass
class Choice:
    best: np.ndarray  # the row of each profile's best copy
    reason: np.ndarray  # why each profile is dropped, or 0
    profile: np.ndarray  # the profile of each row
    gives: np.ndarray  # for each row, a bit for each variable that it supplies
    speaks: np.ndarray  # the same, for the one row that is the best source of a variable even if it has no value


def choose(head: np.ndarray, variables: int, unique: bool) -> Choice:
    """The best data mode wins, then a core file over a synthetic one, then the newest, then the first.

    A variable comes from the best copy whose file holds it, so oxygen is not lost to a core file. Tables that tie
    fill each other's gaps, so one profile may be spread over a file for each level. Secondary profiles give what
    the others have no value of.
    """
    count = len(head)
    if not unique or not count:
        return Choice(np.arange(count), head["reason"].copy(), np.arange(count), head["valued"].copy(), head["carried"])
    keys = _identity(head)
    copies, originals = _twins(head)
    for key in keys:
        key[copies] = key[originals]
    ranks = [
        head["secondary"],
        -_MODE_RANK[head["mode"]],
        -head["kind"].astype(np.int8),
        -head["updated"],
        head["origin"],
    ]
    order = np.lexsort([*keys, *ranks, ~head["numbered"]][::-1])
    new_profile = differs(key[order] for key in keys)
    del keys
    new_rank = differs(rank[order] for rank in ranks)
    tier = np.cumsum(new_profile | new_rank | (head["kind"][order] != TABLE), dtype=np.int32)
    of_profile = np.cumsum(new_profile, dtype=np.int32) - 1
    starts = np.flatnonzero(new_profile)
    carried, valued = head["carried"][order], head["valued"][order]
    given, speaks = np.zeros(count, np.uint32), np.zeros(count, np.uint32)
    for bit in (np.uint32(1 << index) for index in range(variables)):
        best_tier = np.minimum.reduceat(np.where(carried & bit, tier, count + 1), starts)
        given |= np.where(tier == best_tier[of_profile], valued & bit, np.uint32(0))
        offers = head["secondary"][order] & (valued & bit > 0)
        if offers.any():
            offers &= (np.bitwise_or.reduceat(given, starts) & bit == 0)[of_profile]
            best_tier = np.minimum.reduceat(np.where(offers, tier, count + 1), starts)
            given[offers & (tier == best_tier[of_profile])] |= bit
        carriers = np.flatnonzero(carried & bit)
        speaks[order[carriers[np.diff(of_profile[carriers], prepend=-1) > 0]]] |= bit
    reason = head["reason"][order[starts]]
    reason[(reason >= Reason.NO_GOOD_SAMPLES) & (np.bitwise_or.reduceat(given, starts) > 0)] = 0
    profile, gives = np.empty_like(of_profile), np.empty_like(given)
    profile[order], gives[order] = of_profile, given
    return Choice(order[starts], reason, profile, gives, speaks)


def _identity(head: np.ndarray) -> list[np.ndarray]:
    """Float, cycle and direction; or the float if known, the time to 0.01 s and the position to 1e-6 degrees."""
    numbered = head["numbered"]
    when = head["cycle"].astype(np.int64)
    where = np.where(head["direction"] == BLANK, ord("A"), head["direction"]).astype(np.int64)
    rows = np.flatnonzero(~numbered)
    time, lat, lon = (head[name][rows] for name in ("time", "lat", "lon"))
    placed = (np.abs(time) < 1e6) & (np.abs(lat) <= 90) & ~np.isnan(lon)
    when[rows], where[rows] = rows, -1  # with no time or position, a row is like no other
    rows, time, lat, lon = rows[placed], time[placed], lat[placed], lon[placed]
    when[rows] = np.rint(time * 8640000)
    where[rows] = np.rint((lat + 90) * 1e6).astype(np.int64) << 32 | np.rint((lon + 180) * 1e6).astype(np.int64)
    return [numbered.copy(), head["float_code"].copy(), when, where]


def _twins(head: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows that repeat a profile of a more trusted source, under another name or none; and the rows that they repeat.

    Archives round times and positions, and keep no cycle numbers. A profile takes only its nearest twin in each.
    """
    source = np.where(head["origin"] > 0, head["origin"] + 1, ~head["numbered"])
    copies, originals = [np.zeros(0, int)], [np.zeros(0, int)]
    if source.min() == source.max():
        return copies[0], originals[0]
    from scipy.spatial import KDTree

    placed = (np.abs(head["time"]) < 1e6) & (np.abs(head["lat"]) <= 90) & ~np.isnan(head["lon"])
    codes, pool = head["float_code"], np.zeros(0, int)
    wmo = (codes >= 1_000_000) & (codes < 10_000_000)

    def points(rows: np.ndarray, days: float, degrees: float) -> np.ndarray:
        lat, lon = np.radians(head["lat"][rows]), np.radians(head["lon"][rows])
        unit = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        return np.column_stack([head["time"][rows] / days, *(unit / np.radians(degrees))])

    for each in np.unique(source):
        rows = np.flatnonzero((source == each) & placed)
        free = np.ones(len(pool), bool)
        for limits in (_OWN_TABLE,) if each == 1 else (_ARCHIVES, _SAME_FLOAT):
            if not (free.any() and len(rows)):
                break
            tree = KDTree(points(pool[free], *limits), balanced_tree=False)
            distance, nearest = tree.query(points(rows, *limits), p=np.inf, distance_upper_bound=1)
            nearest = np.flatnonzero(free)[nearest.clip(max=tree.n - 1)]
            other = pool[nearest]
            rivals = (codes[rows] >= 0) & (codes[other] >= 0) if each == 1 else wmo[rows] & wmo[other]
            same = (codes[rows] == codes[other]) & (codes[rows] >= 0)
            distance[~same if limits is _SAME_FLOAT else ~same & rivals] = np.inf
            least = np.full(len(pool), np.inf)
            np.minimum.at(least, nearest, distance)
            twin = np.isfinite(distance) & (distance == least[nearest])
            copies.append(rows[twin])
            originals.append(other[twin])
            rows, free[nearest[twin]] = rows[~twin], False
        pool = np.concatenate([pool, rows])
    return np.concatenate(copies), np.concatenate(originals)
