"""The parameters with which each cell predicts, and the tasks of the stages that predict."""

from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from argomle.field.borrow import borrow
from argomle.field.grid import Tile
from argomle.field.sphere import chord, unit_vectors
from argomle.gp.status import Status
from argomle.runner.session import Session, Task
from argomle.runner.store import Store
from argomle.stages.fit import assemble, survey_of
from argomle.stages.mean import ANOMALIES
from argomle.stages.sample import Sample
from argomle.stages.slab import Slab

PARAMETERS = "parameters"
OWNERS = "owners"
OWN, BORROWED, NONE = range(3)


def ensure_parameters(session: Session, slabs: list[Slab], owners: bool = False) -> None:
    def is_done(slab: Slab) -> bool:
        return all(map(slab.derived(PARAMETERS).has, (PARAMETERS, OWNERS)[: 1 + owners]))

    with session.alone():
        session.run("parameters", "slabs", _prepare, [Task((slab, owners), partial(is_done, slab)) for slab in slabs])


def _prepare(slab: Slab, owners: bool) -> None:
    fields, (lat, lon), store = assemble(slab), slab.grid.centres(), slab.derived(PARAMETERS)
    status, names = fields["_status"], [parameter.name for parameter in slab.config.model.build().parameters]
    sound, unsound = status <= Status.WEAKLY_IDENTIFIED, np.isin(status, (Status.NOT_CONVERGED, Status.FAILED))
    values = borrow(lat, lon, np.array([fields[f"_{name}"] for name in names]), sound, unsound, slab.window.reach_km)
    source = np.where(sound, OWN, np.where(np.isfinite(values[0]), BORROWED, NONE)).astype(np.int8)
    store.write(PARAMETERS, {"values": (("parameter", "lat", "lon"), values), "source": (("lat", "lon"), source)})
    if owners:
        sample, usable = Sample.of(slab.mean.read(ANOMALIES).arrays), np.flatnonzero(source != NONE)
        tree = KDTree(unit_vectors(lat.ravel()[usable], lon.ravel()[usable]))
        nearest = tree.query(unit_vectors(sample.lat, sample.lon), distance_upper_bound=chord(slab.window.reach_km))[1]
        cells = np.where(slab.grid.locate(sample.lat, sample.lon)[2], np.append(usable, -1)[nearest], -1)
        store.write(OWNERS, {"lat": (("row",), sample.lat), "cell": (("row",), cells.astype(np.int32))})


def tile_tasks(slab: Slab, store: Store, *arguments: Any) -> list[Task]:
    """A task for each tile of the fit, with the arguments (slab, store, tile, its parameters, *arguments)."""
    values = slab.derived(PARAMETERS).read(PARAMETERS).arrays["values"]
    return [
        Task((slab, store, tile, values[:, *tile.cells], *arguments), partial(store.has, tile.name), cost)
        for tile, cost in survey_of(slab).tiles(slab).items()
    ]


def usable_cells(
    slab: Slab, tile: Tile, values: np.ndarray
) -> list[tuple[tuple[int, int], float, float, dict[str, float]]]:
    """Each cell of a tile that has parameters: its place in the tile, its centre, and the parameters."""
    (lat, lon), names = slab.grid.centres(tile), [parameter.name for parameter in slab.config.model.build().parameters]
    return [
        (cell, lat[cell], lon[cell], dict(zip(names, values[:, *cell].tolist(), strict=True)))
        for cell in tile.walk()
        if np.isfinite(values[0, *cell])
    ]


def nearest(coordinates: np.ndarray, target: np.ndarray, parameters: dict[str, float], count: int) -> np.ndarray:
    """The `count` rows nearest to `target` in units of the ranges, in their own order."""
    ranges = [parameters.get(name, np.inf) for name in ("theta_lat", "theta_lon", "theta_t")]
    squares = np.square((coordinates - target) / ranges).sum(axis=1)
    return np.sort(np.argpartition(squares, min(count, len(squares)) - 1)[:count])
