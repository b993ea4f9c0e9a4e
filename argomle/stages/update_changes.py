"""How one observations.nc differs from the one before it, profile by profile."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from argomle.cluster import stop
from argomle.mapping.sample import Sample, positions_in
from argomle.products.observations import Observations

_MOST_STRAYS = 3
_STRAY_DAYS = 62
_FEWEST_FOR_STRAYS = 100  # profiles: a sparser record has such gaps by chance


class Changes(NamedTuple):
    """The profiles that are added, by their rows in the new file; and the days of each kind of profile."""

    rows: np.ndarray
    added: np.ndarray
    revised: np.ndarray
    withdrawn: np.ndarray
    before: np.ndarray  # all that the earlier file had
    after: np.ndarray
    floats: int  # among those that are added
    without_id: int

    def count_before(self, day: float) -> int:
        return sum(int((days < day).sum()) for days in (self.added, self.revised, self.withdrawn))


def last_regular_day(days: np.ndarray) -> float:
    """Without a few profiles that come long after the others: a wrong date must not make earlier months final."""
    last = np.sort(days)[-_MOST_STRAYS - 1 :]
    gaps = np.flatnonzero((np.diff(last) > _STRAY_DAYS) & (len(days) > _FEWEST_FOR_STRAYS))
    return float(last[gaps[0]] if len(gaps) else last.max(initial=0))


def _names(file: Observations) -> np.ndarray:
    """A number for each profile: from its float, cycle and direction, or else from its time and place."""
    floats = file.coordinate("float_code").astype(float)
    cycle = file.coordinate("cycle").astype(float)
    descends = file.coordinate("direction").ravel().astype("S1") == b"D"
    numbered = (floats >= 0) & (cycle >= 0)
    columns = {
        "lat": np.where(numbered, descends, file.coordinate("lat")),
        "lon": np.where(numbered, np.inf, file.coordinate("lon")),
        "days": np.where(numbered, cycle, file.coordinate("time")),
        "floats": floats,
    }
    return Sample.of(columns).fingerprints()


def compare(earlier: Path, later: Path) -> Changes:
    with Observations(earlier) as old, Observations(later) as new:
        place = positions_in(_names(old), _names(new))
        is_known = place >= 0
        place = place[is_known]
        is_revised = np.zeros(len(place), bool)
        for name in ("time", "lat", "lon"):
            is_revised |= old.coordinate(name)[place] != new.coordinate(name)[is_known]
        for variable in set(old.variables) & set(new.variables):
            for level in set(old.levels_of(variable)) & set(new.levels_of(variable)):
                stop.check()
                before = old.values(variable, level)[place]
                after = new.values(variable, level)[is_known]
                is_revised |= (before != after) & (np.isfinite(before) | np.isfinite(after))
        days = new.coordinate("time")
        floats = new.coordinate("float_code")[~is_known]
        return Changes(
            rows=np.flatnonzero(~is_known),
            added=days[~is_known],
            revised=days[is_known][is_revised],
            withdrawn=np.delete(old.coordinate("time"), place),
            before=old.coordinate("time"),
            after=days,
            floats=len(np.unique(floats[floats >= 0])),
            without_id=int((floats < 0).sum()),
        )
