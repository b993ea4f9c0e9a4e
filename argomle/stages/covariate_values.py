"""A covariate's values, read once for all channels.

Before its tiles, a stage samples a series of files at every point that it will ask for, in boxes of 30°, and keeps the
result under work/covariates/. So each file is opened once for each box, however many levels and processes there are.
A value is the same whichever way it comes, so whatever is missing there is simply read from the files.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple, get_args

import numpy as np

from argomle.field.levels import Level
from argomle.gridded.covariate import Covariate
from argomle.runner.checkpoints import Result, Store, Workspace
from argomle.runner.session import Session
from argomle.runner.tasks import Task

Kind = Literal["profiles", "cells", "points"]
_BOX = 30  # degrees
_KEPT_BYTES = 128 * 2**20  # in each process
_MOST_VALUES = 8_000_000  # in a box: its cells at 1°, at 58 levels in 144 months
_SECONDS_PER_FILE = 0.005


class _Table(NamedTuple):
    """Values (point, level) at points that are sorted by their keys."""

    keys: np.ndarray
    values: np.ndarray

    @property
    def bytes(self) -> int:
        return self.keys.nbytes + self.values.nbytes


class _Recent:
    """The tables that this process has used last."""

    def __init__(self) -> None:
        self._tables: OrderedDict[Hashable, _Table] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> _Table | None:
        with self._lock:
            if key in self._tables:
                self._tables.move_to_end(key)
            return self._tables.get(key)

    def put(self, key: Hashable, table: _Table) -> _Table:
        with self._lock:
            self._tables[key] = table
            while len(self._tables) > 1 and (
                len(self._tables) > 64 or sum(one.bytes for one in self._tables.values()) > _KEPT_BYTES
            ):
                self._tables.popitem(last=False)
        return table

    def clear(self) -> None:
        with self._lock:
            self._tables.clear()


_recent = _Recent()


@dataclass(frozen=True)
class CovariateValues:
    """`run_levels` are those of all the run's channels."""

    covariate: Covariate
    run_levels: Sequence[Level]
    workspace: Workspace

    @cached_property
    def levels(self) -> list[Level]:
        """Those at which its values differ."""
        if not self.covariate.layout.vertical:
            return [None]
        return list(dict.fromkeys([*self.run_levels, self.covariate.level]))

    @cached_property
    def store(self) -> Store:
        recipe = {"covariate": self.covariate.digest, "levels": self.levels}
        return self.workspace.store(Path("work", "covariates", self.covariate.digest[:12]), recipe)

    @property
    def is_series(self) -> bool:
        return len(self.covariate.files) > 1

    def at(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> np.ndarray:
        """At the covariate's own level. Asking again for the same points, at any level, costs next to nothing."""
        points = np.column_stack([lat, lon, days]).astype(float)
        column = self.levels.index(self.covariate.level) if self.covariate.layout.vertical else 0
        request = self.covariate.digest, tuple(self.levels), hashlib.sha256(points.tobytes()).digest()
        if answer := _recent.get(request):
            return answer.values[:, column].copy()
        values, is_known = self._sampled_ahead(points)
        if not is_known.all():
            # A group of one channel never asks for the other levels, so they are read at the second request.
            if len(self.levels) > 1 and not _recent.get(("asked", request)):
                _recent.put(("asked", request), _Table(np.empty(0), np.empty(0)))
                values[~is_known, column] = self.covariate.at(*points[~is_known].T)
                return values[:, column].copy()
            values[~is_known] = self.covariate.at_levels(lat[~is_known], lon[~is_known], days[~is_known], self.levels)
        return _recent.put(request, _Table(np.empty(0), values)).values[:, column].copy()

    def _sampled_ahead(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.full((len(points), len(self.levels)), np.nan)
        is_known = ~np.isfinite(points).all(axis=1)
        for box, rows in _by_box(points[:, 0], points[:, 1]) if self.is_series else ():
            for kind in get_args(Kind):
                rows = rows[~is_known[rows]]
                if not len(rows) or not (table := self._table(f"{kind}-{box}")):
                    continue
                keys = _keys(points[rows])
                places = np.minimum(np.searchsorted(table.keys, keys), len(table.keys) - 1)
                is_there = table.keys[places] == keys
                values[rows[is_there]] = table.values[places[is_there]]
                is_known[rows[is_there]] = True
        return values, is_known

    def _table(self, name: str) -> _Table | None:
        key = self.store.folder, self.store.key, name
        if table := _recent.get(key):
            return table
        checkpoint = self.store.find(name)
        if checkpoint is None:
            return None
        return _recent.put(key, _Table(_keys(checkpoint.arrays["points"]), checkpoint.arrays["values"]))

    def tasks(self, kind: Kind, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> Iterator[Task]:
        """What was sampled for other points of this kind is discarded."""
        asked = hashlib.sha256(np.concatenate([lat, lon, days], dtype=float).tobytes()).hexdigest()
        earlier = self.store.find(kind)
        if earlier is None or earlier.attributes["points"] != asked:
            self.store.remove_parts(f"{kind}-*")
            self.store.write(kind, Result({}, {"points": asked}))
            _recent.clear()
        cost = _SECONDS_PER_FILE * min(len(self.covariate.files), 2 * len(days))
        for box, rows in _by_box(lat, lon):
            times = days[:, None] if kind == "cells" else days[rows]
            if np.broadcast(times, rows).size * len(self.levels) > _MOST_VALUES:
                continue  # each tile reads its own
            arguments = self.covariate, self.levels, lat[rows], lon[rows], times
            yield Task(self.store, f"{kind}-{box}", _sample_box, arguments, cost)


def sample_ahead(
    session: Session,
    covariates: Sequence[CovariateValues],
    kind: Kind,
    lat: np.ndarray,
    lon: np.ndarray,
    days: np.ndarray,
) -> None:
    """At these points or, for "cells", at each of these places on each of these days. Shards must take turns."""
    series = {values.covariate.digest: values for values in covariates if values.is_series}
    if not series or not len(days):
        return
    tasks = [task for values in series.values() for task in values.tasks(kind, lat.ravel(), lon.ravel(), days)]
    session.run("reading the covariates", "tiles", tasks)


def _sample_box(
    covariate: Covariate, levels: list[Level], lat: np.ndarray, lon: np.ndarray, days: np.ndarray
) -> Result:
    points = np.column_stack([axis.ravel() for axis in np.broadcast_arrays(lat, lon, days)]).astype(float)
    points = points[np.argsort(_keys(points))]
    values = covariate.at_levels(points[:, 0], points[:, 1], points[:, 2], levels)
    return Result({"points": (("point", "axis"), points), "values": (("point", "level"), values)})


def _keys(points: np.ndarray) -> np.ndarray:
    """The bytes of each point, which sort and compare as text."""
    return np.ascontiguousarray(points, "<f8").view("S24").ravel()


def _by_box(lat: np.ndarray, lon: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    placed = np.flatnonzero(np.isfinite(lat + lon))
    boxes = ((lat[placed] + 90) // _BOX * (360 // _BOX) + (lon[placed] + 180) % 360 // _BOX).astype(int)
    for box in np.unique(boxes).tolist():
        yield box, placed[boxes == box]
