"""From observations to each level's anomalies, its mean field, and a count of what every window holds."""

import math
from functools import partial
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from argomle.errors import InputError
from argomle.estimators.cellwise.fitting.counts import WindowCounts, count_windows
from argomle.estimators.cellwise.fitting.lattice import choose_nodes
from argomle.estimators.cellwise.level import ANOMALIES, COUNTS, MEANS, NODES, VariableLevel
from argomle.field.seasons import STORED_ROWS
from argomle.field.seaways import Seaways
from argomle.field.sphere import chord, unit_vectors
from argomle.field.windows import near
from argomle.mapping.cellwise.mean import mean_halo_km
from argomle.mapping.cellwise.neighbourhood import window_of
from argomle.mapping.cellwise.treatment import treatment_of
from argomle.mapping.joint_mean import covered_months
from argomle.mapping.sample import Sample
from argomle.runner.checkpoints import Result
from argomle.runner.session import Session
from argomle.runner.tasks import Task
from argomle.stages.geography import closed_cells, ensure_geography
from argomle.stages.levels import OBSERVATIONS
from argomle.stages.observations import IngestedObservations
from argomle.stages.user_files import prepare_user_files

BOX = 30  # degrees: the tiles of the mean
_BOXES_ROUND = 360 // BOX
_COUNTED = ("screened", "without_mean", "spared")


def _checkpoints(level: VariableLevel) -> tuple[str, ...]:
    return (ANOMALIES, MEANS, *[NODES] * level.learns, COUNTS)  # the last is written last


def ensure_means(session: Session, observations: IngestedObservations, levels: list[VariableLevel]) -> None:
    """For levels that have the same settings."""
    done = {level.work for level, whole in session.each("", _is_done, levels) if whole}
    left = [level for level in levels if level.work not in done]
    for level in left[:1] + left[-1:]:
        level.given_mean()  # a bad file is refused before any work
    if levels:
        ensure_geography(session, observations, levels, with_land=bool(left))
    if left:
        _make_means(session, observations, left)
    for level in levels:
        level.mean.remove_parts("box-*")


def _make_means(session: Session, observations: IngestedObservations, left: list[VariableLevel]) -> None:
    first = left[0]
    lat, lon = (axis[closed_cells(first) == 0] for axis in first.grid.centres())
    prepare_user_files(session, left, lat, lon, None if first.learns else first.reach_km)
    boxes = {} if first.config.mean.method == "none" else _boxes(observations, first)
    tasks = [
        Task(level.mean, f"box-{box}", _mean_tile, (level, box), cost, partial(_load_box, level, box))
        for level in left
        for box, cost in boxes.items()
    ]
    session.run("mean", "tiles", tasks)
    joins = [Task(level.mean, _checkpoints(level), _join, (level, list(boxes))) for level in left]
    session.run("counting observations", "", joins)


def _is_done(level: VariableLevel) -> bool:
    """If it is not, the observations that it needs are checked."""
    if all(map(level.mean.has, _checkpoints(level))):
        return True
    if not level.is_intact():
        path = level.workspace.folder / OBSERVATIONS
        raise InputError(f"{path} has been damaged or edited. Delete it and run again: no tile is lost.")
    return False


def _box_of(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    return (np.minimum(lat + 90, 179) // BOX * _BOXES_ROUND + (lon + 180) % 360 // BOX % _BOXES_ROUND).astype(int)


def _outline(box: int) -> tuple[np.ndarray, np.ndarray]:
    south = box // _BOXES_ROUND * BOX - 90
    west = box % _BOXES_ROUND * BOX - 180
    lat, lon = np.array(list(product(np.linspace(south, south + BOX, 7), np.linspace(west, west + BOX, 7)))).T
    return lat, lon


def _boxes(observations: IngestedObservations, level: VariableLevel) -> dict[int, float]:
    """The boxes that hold a cell or an observation that is needed, each with its cost."""
    lat, lon = level.grid.centres()
    there = observations.positions()
    needed = _box_of(*there)[level.learns | near(*there, lat, lon, level.reach_km)]
    cells = np.bincount(_box_of(lat, lon).ravel(), minlength=_BOXES_ROUND**2)
    return {box: 1.0 + int(cells[box]) // 300 for box in np.union1d(needed, np.flatnonzero(cells)).tolist()}


def _load_box(level: VariableLevel, box: int) -> tuple[Sample, np.ndarray, Seaways | None]:
    outline = _outline(box)
    halo = mean_halo_km(level.config)
    return level.observed_near(*outline, halo), closed_cells(level), level.sea_near(*outline, halo)


def _mean_tile(loaded: tuple[Sample, np.ndarray, Seaways | None], level: VariableLevel, box: int) -> Result:
    sample, closed, sea = loaded
    lat, lon = (axis.ravel() for axis in level.grid.centres())
    is_open = closed.ravel() == 0
    reach = level.reach_km
    wanted = _box_of(sample.lat, sample.lon) == box
    cells = np.flatnonzero(is_open & (_box_of(lat, lon) == box))
    if not level.learns:  # only the observations in some cell's window
        users = is_open & near(lat, lon, *_outline(box), reach)
        tree = KDTree(unit_vectors(lat[users], lon[users]))
        places = unit_vectors(sample.lat[wanted], sample.lon[wanted])
        wanted[wanted] = tree.query(places, distance_upper_bound=chord(reach) + 1e-9)[0] < math.inf

    removed = level.mean_field(sample, sea).remove(wanted, lat[cells], lon[cells])
    anomalies = removed.anomalies._replace(covariates=level.covariates_at(*removed.anomalies[:3]))
    means = {"cell": (("cell",), cells.astype(np.int32)), "curve": (("part", "cell"), removed.means)}
    return Result({**anomalies.variables(), **means}, {name: getattr(removed, name) for name in _COUNTED})


def _nodes(level: VariableLevel, sample: Sample, counts: WindowCounts) -> Result:
    rows, spacing = (
        choose_nodes(sample.lat, sample.lon, window_of(level.config).reach_km)
        if sample.size
        else (np.empty(0, int), 1.0)
    )
    seconds = np.median(counts.cost[counts.n_obs > 0]) if counts.n_obs.any() else 0.01
    places = {"lat": (("node",), sample.lat[rows]), "lon": (("node",), sample.lon[rows])}
    return Result(places, {"spacing": np.float64(spacing), "seconds": np.float64(seconds), "observations": sample.size})


def _require_covariates(level: VariableLevel, sample: Sample) -> None:
    for covariate, values in zip(level.files.covariates, sample.covariates.T, strict=True) if sample.size else ():
        if np.isnan(values).all():
            raise InputError(
                f"mean.covariates: {covariate.variable} in {covariate.path} has no value at any observation of "
                f"{level.label}. Give a field of this region and time, or leave it out."
            )


def _join(level: VariableLevel, boxes: list[int]) -> list[Result]:
    """Join a level's boxes, and count what each window holds."""
    parts = []
    left_out = dict.fromkeys(_COUNTED, 0)
    means = np.full((STORED_ROWS, math.prod(level.grid.shape) if boxes else 0), np.nan)
    for box in boxes:
        arrays, attributes = level.mean.read(f"box-{box}")
        parts.append(Sample.of(arrays))
        left_out = {name: count + int(attributes.get(name, 0)) for name, count in left_out.items()}
        if "cell" in arrays:
            means[:, arrays["cell"]] = arrays["curve"]
    sample = Sample.joined(parts) if boxes else level.observed()
    del parts
    _require_covariates(level, sample)
    retained = sample.retained()
    counts = count_windows(level.config, level.grid, retained, closed_cells(level), level.sea())
    facts = {"observations": sample.size} | (
        {"months": covered_months(retained.days)} if treatment_of(level.config).in_likelihood else {}
    )
    return [
        Result(sample.variables()),
        Result({"curve": (("part", "lat", "lon"), means.reshape(STORED_ROWS, -1, level.grid.n_lon))}),
        *([_nodes(level, retained, counts)] if level.learns else []),
        Result(counts.variables(), left_out | facts),
    ]
