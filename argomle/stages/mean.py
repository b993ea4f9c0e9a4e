"""From observations to each level's anomalies, its mean field, and a count of what every window holds."""

import math
from functools import partial
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from argomle.cluster import stop
from argomle.errors import InputError
from argomle.field.land import is_land
from argomle.field.seasons import STORED_ROWS
from argomle.field.sphere import chord, unit_vectors
from argomle.field.windows import near
from argomle.mapping.counts import count_windows
from argomle.mapping.mean import mean_halo_km
from argomle.mapping.sample import Sample
from argomle.runner.checkpoints import Result
from argomle.runner.session import Session
from argomle.runner.tasks import Task
from argomle.stages.levels import ANOMALIES, COUNTS, MEANS, OBSERVATIONS, VariableLevel
from argomle.stages.observations import IngestedObservations

BOX = 30  # degrees: the tiles of the mean
_BOXES_ROUND = 360 // BOX
_WHOLE = (ANOMALIES, MEANS, COUNTS)  # the last is written last


def ensure_means(session: Session, observations: IngestedObservations, levels: list[VariableLevel]) -> None:
    left = [level for level in levels if not all(map(level.mean.has, _WHOLE))]
    if not left:
        return
    _check_inputs(left)
    ensure_land(left[0])
    boxes = {} if session.config.mean.method == "none" else _boxes(observations)
    tasks = [
        Task(level.mean, f"box-{box}", _mean_tile, (level, box), cost, partial(_load_box, level, box))
        for level in left
        for box, cost in boxes.items()
    ]
    session.run("mean", "tiles", tasks)
    session.run("counting observations", "", [Task(level.mean, _WHOLE, _join, (level, list(boxes))) for level in left])
    for task in tasks:
        task.store.remove(*task.names)


def _check_inputs(levels: list[VariableLevel]) -> None:
    for level in levels:
        stop.check()
        if level.observed().digest() != level.data:
            path = level.workspace.folder / OBSERVATIONS
            raise InputError(f"{path} has been damaged or edited. Delete it and run again: no tile is lost.")
    for level in (levels[0], levels[-1]):
        level.given_mean()


def ensure_land(level: VariableLevel) -> None:
    if level.config.grid.mask_land and not level.land.has("land"):
        level.land.write("land", Result({"land": (("lat", "lon"), is_land(*level.grid.centres()).astype(np.int8))}))


def read_land(level: VariableLevel) -> np.ndarray:
    if not level.config.grid.mask_land:
        return np.zeros(level.grid.shape, bool)
    return level.land.read("land").arrays["land"] > 0


def _box_of(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    return (np.minimum(lat + 90, 179) // BOX * _BOXES_ROUND + (lon + 180) % 360 // BOX % _BOXES_ROUND).astype(int)


def _outline(box: int) -> tuple[np.ndarray, np.ndarray]:
    south, west = box // _BOXES_ROUND * BOX - 90, box % _BOXES_ROUND * BOX - 180
    lat, lon = np.array(list(product(np.linspace(south, south + BOX, 7), np.linspace(west, west + BOX, 7)))).T
    return lat, lon


def _boxes(observations: IngestedObservations) -> dict[int, float]:
    """The boxes that hold a cell or an observation that a cell may need, each with its cost."""
    (lat, lon), there = observations.grid.centres(), observations.positions()
    needed = _box_of(*there)[near(*there, lat, lon, observations.levels[0].reach_km)]
    cells = np.bincount(_box_of(lat, lon).ravel(), minlength=_BOXES_ROUND**2)
    return {box: 1.0 + int(cells[box]) // 300 for box in np.union1d(needed, np.flatnonzero(cells)).tolist()}


def _load_box(level: VariableLevel, box: int) -> tuple[Sample, np.ndarray]:
    return level.observed_near(*_outline(box), mean_halo_km(level.config)), read_land(level)


def _mean_tile(loaded: tuple[Sample, np.ndarray], level: VariableLevel, box: int) -> Result:
    (sample, land), (lat, lon) = loaded, (axis.ravel() for axis in level.grid.centres())
    sea, reach = ~land.ravel(), level.reach_km
    cells = np.flatnonzero(sea & (_box_of(lat, lon) == box))
    users = sea & near(lat, lon, *_outline(box), reach)
    wanted = _box_of(sample.lat, sample.lon) == box
    tree, places = KDTree(unit_vectors(lat[users], lon[users])), unit_vectors(sample.lat[wanted], sample.lon[wanted])
    wanted[wanted] = tree.query(places, distance_upper_bound=chord(reach) + 1e-9)[0] < math.inf

    found = level.mean_field(sample).remove(wanted, lat[cells], lon[cells])
    means = {"cell": (("cell",), cells.astype(np.int32)), "curve": (("part", "cell"), found.means)}
    counts = {"screened": found.screened, "without_mean": found.without_mean}
    return Result({**found.anomalies.variables(), **means}, counts)


def _join(level: VariableLevel, boxes: list[int]) -> list[Result]:
    """Join a level's boxes, and count what each window holds."""
    parts, left_out = [], {"screened": 0, "without_mean": 0}
    means = np.full((STORED_ROWS, math.prod(level.grid.shape) if boxes else 0), np.nan)
    for box in boxes:
        arrays, attributes = level.mean.read(f"box-{box}")
        parts.append(Sample.of(arrays))
        left_out = {name: count + int(attributes[name]) for name, count in left_out.items()}
        if "cell" in arrays:
            means[:, arrays["cell"]] = arrays["curve"]
    sample = Sample.joined(parts) if boxes else level.observed()
    del parts
    counts = count_windows(level.config, level.grid, sample.retained(), read_land(level))
    return [
        Result(sample.variables()),
        Result({"curve": (("part", "lat", "lon"), means.reshape(STORED_ROWS, -1, level.grid.n_lon))}),
        Result(counts.variables(), left_out | {"observations": sample.size}),
    ]
