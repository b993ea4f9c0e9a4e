"""Joining the samples of a cast that each have a time or a position of their own, as a glider's or a CTD's do."""

from collections.abc import Iterable, Iterator

import numpy as np

from argomle.argo.profiles import PRES, Profiles, concatenate, differs, wrap_longitude

# From one sample of a cast to the next, in days and degrees: if a column names the casts, and if none does.
_PAUSE, _STEP = (0.25, 1 / 24), (0.2, 0.05)
LONGEST = 1.0  # days
SHORTEST = 5.0  # dbar: a smaller turn is the swell, and a smaller span is a mooring's sway
SLOWEST = 480.0  # dbar a day; floats, gliders and winches are over ten times as quick
_MOST_HELD = 500_000


def join_casts(parts: Iterable[Profiles], named: bool, keep_apart: bool) -> Iterator[Profiles]:
    """Rows, with each cast's mean time and position in all of its own. The last cast of a part waits for the next.

    Casts of different names that share a time and a position become one profile, unless `keep_apart`.
    """

    def settled(rows: Profiles) -> Profiles:
        if not keep_apart:
            rows.head["cast"] = -1
        return rows

    held, parts = None, iter(parts)
    rows = next(parts, None)
    while rows is not None:
        following = next(parts, None)
        rows = concatenate([held, rows]) if held else rows
        cast, joined = _casts(rows, named)
        waits = np.zeros(len(cast), bool)
        if following is not None and (cast >= 0).any():
            waits = cast == cast[cast >= 0][-1]
            waits &= waits.sum() < _MOST_HELD
        held = rows.take(np.flatnonzero(waits)) if waits.any() else None
        _average(rows.head, np.flatnonzero(joined), cast[joined])
        yield settled(rows.take(np.flatnonzero(~waits)) if held else rows)
        rows = following


def _casts(rows: Profiles, named: bool) -> tuple[np.ndarray, np.ndarray]:
    """A number for the run of rows that each belongs to (or -1), and whether that run is a cast to be joined."""
    head, pres = rows.head, np.where(np.isinf(rows.values[PRES]), np.nan, rows.values[PRES])
    cast, joined = np.full(len(head), -1), np.zeros(len(head), bool)
    order = np.flatnonzero(
        ~head["numbered"] & ~np.isnan(head["time"]) & (~np.isnan(pres) | (named & (head["cast"] >= 0)))
    )
    if not len(order):
        return cast, joined
    ids = [head[name][order] for name in ("float_code", "cast", "direction")]
    if max(ids[0].max(), ids[1].max()) >= 0:
        by_time = np.lexsort([head["time"][order], *ids[::-1]])
        order, ids = order[by_time], [key[by_time] for key in ids]
    # Rows that already share a time and a position stay together.
    keys = [np.where(np.isnan(key), 999, key) for key in (head[name][order] for name in ("time", "lat", "lon"))]
    new = differs([*keys, *ids])
    starts = np.flatnonzero(new)
    groups, pres = head.take(order[starts]), pres[order]
    low, high = np.fmin.reduceat(pres, starts), np.fmax.reduceat(pres, starts)
    has_name = named & (groups["cast"] >= 0)
    first = differs(groups[name] for name in ("float_code", "cast", "direction"))
    first[1:] |= ~_follows(groups, low, high, has_name[1:])
    _split_at_turns(first, (low + high) / 2, has_name)

    bounds, run = np.flatnonzero(first), np.cumsum(first) - 1
    span = np.fmax.reduceat(high, bounds) - np.fmin.reduceat(low, bounds)
    days = np.maximum.reduceat(groups["time"], bounds) - np.minimum.reduceat(groups["time"], bounds)
    count, samples = np.bincount(run), np.bincount(run, np.diff(starts, append=len(order)))
    # Two runs of many samples are a shallow cast and a deep one.
    plunges = (span >= np.maximum(SHORTEST, SLOWEST * days)) & (days > 0) & ((count > 2) | (samples == 2))
    is_cast = (count > 1) & (days <= LONGEST) & (has_name[bounds] | plunges)
    cast[order] = run[np.cumsum(new) - 1]
    joined[order] = is_cast[cast[order]]
    return cast, joined


def _follows(groups: np.ndarray, low: np.ndarray, high: np.ndarray, named: np.ndarray) -> np.ndarray:
    """Whether each group of rows can go on from the one before: soon, near, and not over the same pressures again."""
    east = ((np.diff(groups["lon"]) + 180) % 360 - 180) * np.cos(np.radians(groups["lat"][1:]))
    far = np.hypot(np.diff(groups["lat"]), east) > np.where(named, *_STEP)
    span, shared = high - low, np.minimum(high[1:], high[:-1]) - np.maximum(low[1:], low[:-1])
    again = (shared >= np.minimum(span[1:], span[:-1]) / 2) & (np.maximum(span[1:], span[:-1]) > SHORTEST)
    return (np.abs(np.diff(groups["time"])) <= np.where(named, *_PAUSE)) & ~far & ~again


def _split_at_turns(first: np.ndarray, pres: np.ndarray, named: np.ndarray) -> None:
    """Start a new run wherever one without a name turns from sinking to rising, or back."""
    bounds = np.r_[np.flatnonzero(first), len(first)]
    for run in np.flatnonzero((np.diff(bounds) > 2) & ~named[bounds[:-1]]):
        part = pres[bounds[run] : bounds[run + 1]]
        if np.abs(np.diff(part)).sum() < np.ptp(part) + SHORTEST:
            continue
        from scipy.signal import find_peaks

        turns = np.concatenate([find_peaks(sign * part, prominence=SHORTEST)[0] for sign in (1, -1)])
        nearer_the_last = np.abs(part[turns] - part[turns - 1]) <= np.abs(part[turns + 1] - part[turns])
        first[bounds[run] + turns + nearer_the_last] = True


def _average(head: np.ndarray, rows: np.ndarray, cast: np.ndarray) -> None:
    """As offsets from one of them, which keeps equal values exact and longitudes together at the date line."""
    for name in ("time", "lat", "lon") if len(rows) else ():
        values, size = head[name][rows], cast.max() + 1
        known, base = ~np.isnan(values), np.full(size, np.nan)
        base[cast[known]] = values[known]
        offsets = values[known] - base[cast[known]]
        offsets = wrap_longitude(offsets) if name == "lon" else offsets
        mean = base + np.bincount(cast[known], offsets, size) / np.bincount(cast[known], minlength=size).clip(1)
        head[name][rows] = (wrap_longitude(mean) if name == "lon" else mean)[cast]
