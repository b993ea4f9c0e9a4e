"""The mean stage: from observations to each slab's anomalies, mean field and survey of windows."""

import math
from functools import lru_cache, partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from argomle.cluster import stop
from argomle.errors import InputError
from argomle.field import curve
from argomle.field.anomalies import Anomalies
from argomle.field.gridded import GriddedMean
from argomle.field.land import is_land
from argomle.field.mean import WIDEST, LocalMean, Rule
from argomle.field.sphere import KM_PER_DEGREE, chord, unit_vectors, wrap
from argomle.field.windows import near
from argomle.products.mean_file import read_mean
from argomle.products.observations import Observations
from argomle.runner.session import Session, Task
from argomle.stages.inventory import OBSERVATIONS, Inventory
from argomle.stages.sample import Sample, observed
from argomle.stages.slab import Slab, error_column
from argomle.stages.survey import SURVEY, take_survey

ANOMALIES, CURVES = "anomalies", "curves"
BOX = 30  # degrees: the tiles of this stage
_BOXES_ROUND = 360 // BOX
_FEWEST = 3  # observations in a cell's window for it to get a mean: the least that window.min_obs allows


class Residuals(NamedTuple):
    sample: Sample
    curves: np.ndarray  # (curve.SIZE, cells)
    screened: int
    without_mean: int


def ensure_means(session: Session, inventory: Inventory, slabs: list[Slab]) -> None:
    left = [slab for slab in slabs if not all(map(slab.mean.has, (SURVEY, ANOMALIES, CURVES)))]
    if not left:
        return
    _check_inputs(left)
    ensure_land(left[0])
    boxes = [] if session.config.mean.method == "none" else _boxes(inventory)
    tasks = [Task((slab, box), partial(slab.mean.has, f"box-{box}"), cost) for slab in left for box, cost in boxes]
    session.run("mean", "tiles", _mean_tile, tasks)
    numbers = [box for box, _ in boxes]
    session.run("survey", "slabs", _gather, [Task((slab, numbers), lambda: False) for slab in left])


def _check_inputs(slabs: list[Slab]) -> None:
    path = slabs[0].output / OBSERVATIONS
    with Observations(path) as file:
        for slab in slabs:
            stop.check()
            if (
                observed(file, slab.variable, slab.level, error_column(slab.config, slab.variable)).digest()
                != slab.data
            ):
                raise InputError(f"{path} has been damaged or edited. Delete it and run again: no tile is lost.")
    for slab in (slabs[0], slabs[-1]):
        given_mean(slab)


def ensure_land(slab: Slab) -> None:
    if slab.config.grid.mask_land and not slab.land.has("land"):
        slab.land.write("land", {"land": (("lat", "lon"), is_land(*slab.grid.centres()).astype(np.int8))})


def read_land(slab: Slab) -> np.ndarray:
    return slab.land.read("land").arrays["land"] > 0 if slab.config.grid.mask_land else np.zeros(slab.grid.shape, bool)


def _box_of(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    return (np.minimum(lat + 90, 179) // BOX * _BOXES_ROUND + (lon + 180) % 360 // BOX % _BOXES_ROUND).astype(int)


def _boxes(inventory: Inventory) -> list[tuple[int, float]]:
    """The boxes that hold a cell or an observation that a cell may need, each with its number of cells."""
    lat, lon = inventory.grid.centres()
    with Observations(inventory.path) as file:
        there = file.coordinate("lat"), file.coordinate("lon")
    needed = _box_of(*there)[near(*there, lat, lon, inventory.slabs[0].window.reach_km)]
    cells = np.bincount(_box_of(lat, lon).ravel(), minlength=_BOXES_ROUND**2)
    return [(box, 1.0 + int(cells[box]) // 300) for box in np.union1d(needed, np.flatnonzero(cells)).tolist()]


@lru_cache(maxsize=4)
def _read_mean(path: Path, variable: str, level: float | None, name: str | None, _digest: str) -> GriddedMean:
    return read_mean(path, variable, level, name)


def given_mean(slab: Slab) -> GriddedMean | None:
    if not slab.mean_file:
        return None
    path = slab.config.resolve(slab.config.mean.path or "")
    return _read_mean(path, slab.variable, slab.level, slab.name_in_mean_file, slab.mean_file)


def read_observed(slab: Slab, path: Path, south: float = -90, north: float = 90) -> Sample:
    with Observations(path) as file:
        first, last = np.searchsorted(file.coordinate("lat"), [south - 1e-6, north + 1e-6])
        sample = observed(file, slab.variable, slab.level, error_column(slab.config, slab.variable), slice(first, last))
    holdout = slab.config.validation
    return sample.withholding(holdout.holdout, holdout.seed) if slab.holdout else sample


def remove_mean(slab: Slab, sample: Sample, wanted: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> Residuals:
    """The anomalies of `sample[wanted]`, and the mean at the cells (lat, lon). The rest of `sample` only helps."""
    settings, given = slab.config.mean, given_mean(slab)
    curves, count = np.full((curve.SIZE, len(lat)), np.nan), int(wanted.sum())
    if given:
        curves, sample = given.curves(lat, lon), sample._replace(value=sample.value - given.at(*sample[:3]))
        sample, wanted = sample.take(np.isfinite(sample.value)), wanted[np.isfinite(sample.value)]
    own, known = sample.take(wanted), sample.retained()
    if settings.method == "none" or (given and not settings.screen):
        return Residuals(own, curves, 0, count - own.size)
    if not known.size:
        return Residuals(known, curves, 0, count)
    screen = settings.screen_sd if settings.screen else None
    rule = Rule(slab.window.radius_km, settings.harmonics, settings.trend, screen, given is not None, slab.epoch)
    mean = LocalMean(*known[:4], rule, stop.check)
    anomalies = Anomalies(mean)
    residuals, gross = anomalies.of(*own[:4])
    if not given:
        own = own._replace(value=residuals)
        for cell in np.flatnonzero(mean.places.count(slab.window, lat, lon) >= _FEWEST):
            surface = anomalies.surface(float(lat[cell]), float(wrap(lon[cell])))
            curves[:, cell] = np.nan if surface is None else surface.curve
    own = own.take(np.isfinite(own.value) & ~gross)
    return Residuals(own, curves, int(gross.sum()), count - own.size - int(gross.sum()))


def helping_km(slab: Slab) -> float:
    """How far beyond a place lie the observations that its mean may use."""
    return max(WIDEST * slab.window.radius_km + KM_PER_DEGREE, slab.window.reach_km)


def _mean_tile(slab: Slab, box: int) -> None:
    south, west = box // _BOXES_ROUND * BOX - 90, box % _BOXES_ROUND * BOX - 180
    margin, reach = helping_km(slab) / KM_PER_DEGREE, slab.window.reach_km
    sample = read_observed(slab, slab.output / OBSERVATIONS, south - margin, south + BOX + margin)
    outline = np.array(list(product(np.linspace(south, south + BOX, 7), np.linspace(west, west + BOX, 7)))).T
    sample = sample.take(near(sample.lat, sample.lon, outline[0], outline[1], helping_km(slab)))

    lat, lon = (axis.ravel() for axis in slab.grid.centres())
    sea = ~read_land(slab).ravel()
    cells = np.flatnonzero(sea & (_box_of(lat, lon) == box))
    users = sea & near(lat, lon, outline[0], outline[1], reach)
    wanted = _box_of(sample.lat, sample.lon) == box
    tree, places = KDTree(unit_vectors(lat[users], lon[users])), unit_vectors(sample.lat[wanted], sample.lon[wanted])
    wanted[wanted] = tree.query(places, distance_upper_bound=chord(reach) + 1e-9)[0] < math.inf

    found = remove_mean(slab, sample, wanted, lat[cells], lon[cells])
    curves = {"cell": (("cell",), cells.astype(np.int32)), "curve": (("part", "cell"), found.curves)}
    counts = {"screened": found.screened, "without_mean": found.without_mean}
    slab.mean.write(f"box-{box}", {**found.sample.variables(), **curves}, counts)


def _gather(slab: Slab, boxes: list[int]) -> None:
    """Join a slab's tiles, which then are not needed, and count what each window holds."""
    store, parts, counts = slab.mean, [], {"screened": 0, "without_mean": 0}
    curves = np.full((curve.SIZE, math.prod(slab.grid.shape) if boxes else 0), np.nan)
    for box in boxes:
        arrays, attributes = store.read(f"box-{box}")
        parts.append(Sample.of(arrays))
        counts = {name: count + int(attributes[name]) for name, count in counts.items()}
        if "cell" in arrays:
            curves[:, arrays["cell"]] = arrays["curve"]
    sample = Sample.joined(parts) if boxes else read_observed(slab, slab.output / OBSERVATIONS)
    del parts
    store.write(ANOMALIES, sample.variables())
    store.write(CURVES, {"curve": (("part", "lat", "lon"), curves.reshape(curve.SIZE, -1, slab.grid.n_lon))})
    survey = take_survey(slab, sample.retained(), read_land(slab))
    store.write(SURVEY, survey.variables(), counts | {"observations": sample.size})
    for path in store.folder.glob("box-*.nc"):
        path.unlink()
