"""The fit stage: a maximum-likelihood fit in every cell with enough data, tile by tile."""

import math
import time
from functools import partial

import numpy as np

from argomle import gp
from argomle.cluster import stop
from argomle.cluster.memory import memory_per_process
from argomle.errors import ArgomleError, InputError
from argomle.field.calendar import year_block
from argomle.field.grid import Tile
from argomle.gp.model import SIGMA, Parameter
from argomle.gp.status import Status
from argomle.products.fields import fit_fields
from argomle.products.observations import stored_name
from argomle.runner.session import Session, Task
from argomle.stages.cells import Neighbourhood, compile_once
from argomle.stages.slab import Slab
from argomle.stages.survey import SURVEY, Survey

Fields = dict[str, np.ndarray]  # by suffix
_GIVEN_SIGMA = SIGMA._replace(description="root mean square of the given errors")


def reported_parameters(slab: Slab) -> tuple[Parameter, ...]:
    model = slab.config.model.build()
    return model.parameters + (_GIVEN_SIGMA,) * model._noise.known


def survey_of(slab: Slab) -> Survey:
    return Survey(**slab.mean.read(SURVEY).arrays)


def ensure_fits(session: Session, slabs: list[Slab], share: bool = True) -> bool:
    """True if every tile is there; with `share`, a shard does only its part."""
    tasks = []
    for slab in slabs:
        survey, store = survey_of(slab), slab.fit
        _refuse_oversized(session, slab, int(survey.largest.max()))
        enough = survey.enough(slab)
        for tile, cost in survey.tiles(slab).items():
            tasks.append(Task((slab, tile, enough[tile.cells]), partial(store.has, tile.name), cost))
    return session.run("fit", "tiles", _fit_tile, tasks, share)


def largest_exact(slab: Slab, largest: int) -> int:
    """The largest block that is factorised whole, given the fullest year."""
    settings = slab.config.model
    size = largest if settings.time else largest // 12
    return size if settings.likelihood == "exact" else min(size, settings.vecchia_above)


def _refuse_oversized(session: Session, slab: Slab, largest: int) -> None:
    if (size := largest_exact(slab, largest)) > 2000:
        from argomle.gp.likelihood import refuse_oversized

        try:
            refuse_oversized(size, slab.config.model.build(), memory_per_process(session.backend))
        except InputError as error:
            raise InputError(f"{slab.label}: {error}") from None


def _blank(slab: Slab, shape: tuple[int, ...]) -> Fields:
    described = fit_fields({"long_name": ""}, reported_parameters(slab), "km")
    fields = {f.suffix: np.full(shape, np.nan if f.dtype[0] == "f" else 0, f.dtype) for f in described}
    fields["_status"][:] = Status.TOO_FEW_OBSERVATIONS
    return fields


def fit_cells(around: Neighbourhood, tile: Tile, wanted: np.ndarray) -> Fields:
    """Each cell starts from the one before, along a path that is fixed by the tile."""
    slab, model = around.slab, around.model
    config, fields, (lat, lon) = slab.config, _blank(slab, tile.shape), slab.grid.centres(tile)
    limit = None if config.model.likelihood == "exact" else config.model.vecchia_above
    options, names = config.optimizer.model_dump(), [parameter.name for parameter in model.parameters]
    years, previous = year_block(around.sample.days, config.input.months), None
    for cell in filter(wanted.__getitem__, tile.walk()):
        stop.check()
        index = around.window(lat[cell], lon[cell])
        found: dict[str, float] = {"n_obs": len(index), "n_years": len(set(years[index].tolist()))}
        try:
            data = around.coordinates(index, lat[cell], lon[cell]), around.sample.value[index], around.blocks[index]
            with np.errstate(all="ignore"):
                fit = gp.fit(
                    gp.Likelihood(*data, model, **around.noise(index), vecchia_above=limit), previous, **options
                )
        except (ArithmeticError, ValueError):  # one bad cell never stops a run
            found["status"], previous = Status.FAILED, None
        else:
            found |= fit.parameters | {f"{name}_log_se": error for name, error in fit.log_se.items()}
            found |= {name: getattr(fit, name) for name in ("nll", "aic", "n_eval", "approximate", "status")}
            found["at_bound"], previous = sum(1 << names.index(name) for name in fit.at_bound), fit
            if model._noise.known:
                found |= {"sigma": math.sqrt(np.mean(around.errors[index] ** 2)), "sigma_log_se": 0.0}
        for name, value in found.items():
            fields[f"_{name}"][cell] = value
    return fields


def _fit_tile(slab: Slab, tile: Tile, wanted: np.ndarray) -> float:
    compile_once()
    started = time.perf_counter()
    fields = fit_cells(Neighbourhood.of(slab, tile), tile, wanted)
    rows, columns = tile.cells
    variables = {"lat": (("lat",), slab.grid.lat[rows]), "lon": (("lon",), slab.grid.lon[columns])}
    named = {stored_name(slab.variable) + suffix: (("lat", "lon"), values) for suffix, values in fields.items()}
    slab.fit.write(tile.name, {**variables, **named}, {} if slab.level is None else {"pres": slab.level})
    return time.perf_counter() - started


def assemble(slab: Slab, partial: bool = False) -> Fields:
    """A slab's fields on the whole grid. With `partial`, cells whose tile is missing are pending."""
    fields, store, prefix = _blank(slab, slab.grid.shape), slab.fit, stored_name(slab.variable)
    if partial and not slab.mean.has(SURVEY):
        fields["_status"][:] = Status.PENDING
        return fields
    survey = survey_of(slab)
    enough = survey.enough(slab)
    fields["_n_obs"][:], fields["_n_years"][:] = survey.n_obs, survey.n_years
    fields["_status"][survey.land > 0], fields["_status"][enough] = Status.LAND, Status.PENDING
    for tile in survey.tiles(slab):
        stop.check()
        if found := store.find(tile.name) if partial else store.read(tile.name):
            for suffix, values in fields.items():
                np.copyto(values[tile.cells], found.arrays[prefix + suffix], where=enough[tile.cells])
    return fields


def missing_tiles(slabs: list[Slab]) -> str | None:
    """What keeps the fit from being whole, in words."""
    missing = total = 0
    for slab in slabs:
        try:
            tiles = survey_of(slab).tiles(slab)
        except ArgomleError:
            return f"the fit of {slab.label} has not begun"
        store = slab.fit
        missing, total = missing + sum(not store.has(tile.name) for tile in tiles), total + len(tiles)
    return f"{missing:,} of {total:,} tiles are missing or damaged" if missing else None
