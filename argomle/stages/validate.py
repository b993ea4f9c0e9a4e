"""The validation stage: three models predict each observation without itself, without its float, or unseen."""

import contextlib
import shutil
from collections.abc import Iterator

import numpy as np

from argomle.cluster import stop
from argomle.errors import InputError
from argomle.field.calendar import month_number
from argomle.field.grid import Tile
from argomle.gp.reference import reference_covariance
from argomle.gp.sample import as_points
from argomle.products import validation
from argomle.products.tile import read_rows
from argomle.products.validation import MODELS, SCHEMES, SCORES
from argomle.runner.session import Session
from argomle.runner.store import Store
from argomle.stages.cells import Neighbourhood, compile_once
from argomle.stages.commands import OTHER_SHARDS, fitted
from argomle.stages.fit import ensure_fits, survey_of
from argomle.stages.inventory import Inventory
from argomle.stages.mean import ANOMALIES, ensure_means
from argomle.stages.merge import product_attributes
from argomle.stages.parameters import OWNERS, PARAMETERS, ensure_parameters, nearest, tile_tasks, usable_cells
from argomle.stages.sample import Sample
from argomle.stages.slab import Slab

ROWS, RESULTS = "validation.json", "validation.nc"
_STAGE = "validate"
_NEAREST = 1000  # observations, beside those to be scored, in a dense block
_NOT_REFITTED = "loo and lofo keep the mean and the parameters that were fitted to all the data"


def validate(session: Session) -> None:
    inventory, held = fitted(session), []
    if session.config.validation.holdout:
        held = [slab.withholding() for slab in inventory.slabs]
        with session.alone():  # not shared out: each shard would need every other's fits before it could go on
            ensure_means(session, inventory, held)
            ensure_fits(session, held, share=False)
    if session.overwrite:
        for slab in inventory.slabs:
            for folder in set(slab.work.glob("holdout-*")) - {other.work for other in held}:
                shutil.rmtree(folder, ignore_errors=True)
    slabs, by_float = [*inventory.slabs, *held], inventory.counts["floats"] > 0
    ensure_parameters(session, slabs, owners=True)
    tasks = [task for slab in slabs for task in tile_tasks(slab, slab.derived(_STAGE), _schemes(slab, by_float))]
    if not session.run(_STAGE, "tiles", _validate_tile, tasks, share=True):
        session.reporter.say(OTHER_SHARDS)
        return
    with session.alone():
        rows = _write(inventory, sorted(slabs, key=lambda slab: (slab.variable, slab.level or 0)), by_float)
    note = f"Note: {_NOT_REFITTED}{'; holdout refits them' if held else '. Set validate.holdout to refit them'}."
    session.reporter.say(*validation.table(rows), note, f"The table is in {session.output / ROWS}")


def _schemes(slab: Slab, by_float: bool) -> tuple[str, ...]:
    return SCHEMES[2:] if slab.holdout else SCHEMES[: 1 + by_float]


def _validate_tile(slab: Slab, store: Store, tile: Tile, values: np.ndarray, schemes: tuple[str, ...]) -> None:
    compile_once()
    around, rows, scores = Neighbourhood.of(slab, tile), [np.empty(0, int)], []
    band = around.sample.lat.min(), around.sample.lat.max()
    stored, first = read_rows(slab.derived(PARAMETERS).path(OWNERS), *band)
    owners = np.where(around.sample.withheld == slab.holdout, stored["cell"][around.rows - first], -1)
    for (i, j), lat, lon, parameters in usable_cells(slab, tile, values):
        own = owners == (tile.row + i) * slab.grid.n_lon + tile.column + j
        if own.any():
            stop.check()
            index = around.window(lat, lon, withheld=True)
            index = index[(around.sample.withheld[index] == 0) | own[index]]
            index = index[np.argsort(around.sample.withheld[index], kind="stable")]  # the observed come first
            rows.append(around.rows[index[own[index]]])
            scores.append(_score_cell(around, index, own[index], (lat, lon), parameters, schemes))
    found = np.concatenate([np.empty((len(schemes), len(MODELS), len(SCORES), 0)), *scores], axis=-1)
    dims = ("scheme", "model", "score", "row")
    store.write(tile.name, {"row": (("row",), np.concatenate(rows).astype(np.int32)), "scores": (dims, found)})


def _groups(labels: np.ndarray, own: np.ndarray) -> Iterator[np.ndarray]:
    return (np.flatnonzero(labels == label) for label in np.unique(labels[own]))


def _score_cell(
    around: Neighbourhood,
    index: np.ndarray,
    own: np.ndarray,
    centre: tuple[float, float],
    parameters: dict[str, float],
    schemes: tuple[str, ...],
) -> np.ndarray:
    """(scheme, model, score, observation) for `index[own]`; NaN where a matrix is singular."""
    from argomle.gp.kriging import Conditioned, Forecast

    settings, values, seen = around.slab.config.model, around.sample.value[index], around.sample.withheld[index] == 0
    coordinates, (north, east) = around.coordinates(index, *centre), around.places.offsets(index, *centre)
    variance, floats = float(np.mean(values[seen] ** 2)), around.floats[index]
    scores = np.full((len(schemes), len(MODELS), len(SCORES), len(index)), np.nan)

    def score(model: str, conditioned: Conditioned, members: np.ndarray) -> None:
        which = np.flatnonzero(own[members])
        for number, scheme in enumerate(schemes):
            if scheme == "lofo":
                forecast = conditioned.leave_group_out(which, floats[members])
            else:
                forecast = conditioned.leave_one_out(which) if scheme == "loo" else conditioned.unseen(which)
            scores[number, MODELS.index(model)][:, members[which]] = forecast.score(values[members[which]])

    for members in _groups(around.blocks[index], own):
        if settings.likelihood != "exact" and len(members) > max(settings.vecchia_above, _NEAREST):
            spatial = {name: parameters[name] for name in ("theta_lat", "theta_lon")}
            near = members[nearest(coordinates[members], np.zeros(3), spatial, _NEAREST)]
            members = np.union1d(near, members[own[members]])
        with contextlib.suppress(np.linalg.LinAlgError):
            points = as_points(around.model, coordinates[members], values[members], **around.noise(index[members]))
            score("fitted", Conditioned.under(around.model, parameters, points, int(seen[members].sum())), members)
    for members in _groups(month_number(coordinates[:, 2]), own) if variance else ():
        covariance, noise = reference_covariance(north[members], east[members], centre[0], variance)
        score(
            "reference", Conditioned(covariance, np.full(len(members), noise), values[members][seen[members]]), members
        )
    if variance:
        scores[:, MODELS.index("mean")] = Forecast(0 * values, np.full(len(values), variance)).score(values)
    return scores[..., own]


def _write(inventory: Inventory, slabs: list[Slab], by_float: bool) -> list[validation.Row]:
    output, variables, rows = inventory.path.parent, inventory.config.input.variables, []
    attributes = product_attributes("Cross-validation of each observation", inventory, inventory.fit_keys) | {
        "comment": _NOT_REFITTED
    }
    with validation.open_results(output / RESULTS, inventory.levels is not None, attributes) as results:
        for slab in slabs:
            stop.check()
            store = slab.derived(_STAGE)
            tiles = [arrays for tile in survey_of(slab).tiles(slab) if (arrays := store.read(tile.name).arrays)]
            if not tiles:
                continue
            index, scores = (np.concatenate([tile[name] for tile in tiles], axis=-1) for name in ("row", "scores"))
            order = np.argsort(index)
            order = order[np.isfinite(scores).all(axis=(0, 1, 2))[order]]  # every model is judged on the same ones
            sample = Sample.of(slab.mean.read(ANOMALIES).arrays).take(index[order])
            columns = {"variable": variables.index(slab.variable), "pres": slab.level, "time": sample.days}
            columns |= {"lat": sample.lat, "lon": sample.lon, "float_id": sample.floats, "anomaly": sample.value}
            for scheme, found in zip(_schemes(slab, by_float), scores[..., order], strict=True) if sample.size else ():
                results.append(columns | {"scheme": SCHEMES.index(scheme)}, found)
                rows += validation.summarise(slab.variable, slab.level, scheme, found)
        if not rows:
            raise InputError(f"{output}: no observation lies in a cell with a fit, so there is nothing to validate.")
    validation.write_rows(output / ROWS, rows)
    return rows
