"""Fitting every cell that has enough data, tile by tile, and reading the tiles back."""

import contextlib
import json
from collections import Counter
from functools import partial

import numpy as np

from argomle.cluster.memory import memory_per_process
from argomle.config import Config
from argomle.errors import InputError
from argomle.estimators.cellwise.fitting.fit import fit_cells
from argomle.estimators.cellwise.level import COUNTS, VariableLevel
from argomle.estimators.cellwise.prior import ensure_learnt, read_learnt
from argomle.field.grid import Tile
from argomle.field.seasons import STORED_ROWS
from argomle.gp.status import Status
from argomle.mapping.cellwise.neighbourhood import Neighbourhood
from argomle.mapping.cellwise.treatment import treatment_of
from argomle.model.cells import LAND, SHALLOW
from argomle.model.cellwise import Learnt
from argomle.products.fields import Fields, fit_fields, mean_fields
from argomle.products.observations import stored_name
from argomle.runner.checkpoints import Result
from argomle.runner.merging import paste_tiles
from argomle.runner.session import Session
from argomle.runner.tasks import Task


def ensure_fits(session: Session, levels: list[VariableLevel], share: bool = True) -> bool:
    """True if every tile is there; with `share`, a shard does only its part."""
    tasks = []
    with session.exclusive_lock() if share else contextlib.nullcontext():
        for level in levels:
            _refuse_oversized(session, level, int(level.counts().largest.max()))
        ensure_learnt(session, levels)
    for level in levels:
        counts = level.counts()
        learnt = read_learnt(level)
        enough = counts.enough(level.config)
        for tile, cost in counts.tiles(level.config, level.grid).items():
            load = partial(level.neighbourhood, tile)
            arguments = level, tile, enough[tile.cells], learnt.of(tile)
            tasks.append(Task(level.fit, tile.name, fit_tile, arguments, cost, load))
    return session.run("fit", "tiles", tasks, share, uses_engine=True)


def largest_exact(config: Config, largest: int) -> int:
    """The largest block that is factorised whole, given the fullest year."""
    settings = config.model
    size = largest if settings.time else largest // 12
    return size if settings.likelihood == "exact" else min(size, settings.vecchia_above)


def _refuse_oversized(session: Session, level: VariableLevel, largest: int) -> None:
    if (size := largest_exact(level.config, largest)) > 2000:
        from argomle.gp.likelihood import refuse_oversized

        try:
            refuse_oversized(size, level.config.model.build(), memory_per_process(session.backend))
        except InputError as error:
            raise InputError(f"{level.label}: {error}") from None


def _blank(config: Config, shape: tuple[int, ...]) -> Fields:
    """A joint mean is fitted in the tiles, which also hold it as a `SeasonalMean`."""
    described = fit_fields({"long_name": ""}, config)
    fields = {}
    if treatment_of(config).in_likelihood:
        described += mean_fields({"long_name": ""}, config)
        fields["_curve"] = np.full((STORED_ROWS, *shape), np.nan)
    for field in described:
        blank = np.nan if field.dtype[0] == "f" else 0
        fields[field.suffix] = np.full((12, *shape) if field.leading else shape, blank, field.dtype)
    fields["_status"][:] = Status.TOO_FEW_OBSERVATIONS
    return fields


def fit_tile(
    neighbourhood: Neighbourhood, level: VariableLevel, tile: Tile, wanted: np.ndarray, learnt: Learnt
) -> Result:
    fields = _blank(level.config, tile.shape)
    rows, columns = tile.cells
    failures = fit_cells(neighbourhood, level.grid, tile, wanted, fields, learnt)
    variables = {"lat": (("lat",), level.grid.lat[rows]), "lon": (("lon",), level.grid.lon[columns])}
    named = {
        stored_name(level.variable) + suffix: (
            ("part" if suffix == "_curve" else "month", "lat", "lon")[-values.ndim :],
            values,
        )
        for suffix, values in fields.items()
    }
    attributes = {"pres": level.vertical} if isinstance(level.vertical, float) else {}
    return Result({**variables, **named}, attributes | ({"failures": json.dumps(failures)} if failures else {}))


def read_fits(level: VariableLevel, partial: bool = False) -> tuple[Fields, Counter[str]]:
    """A level's fields on the whole grid, and why cells failed. With `partial`, a missing tile's cells are pending."""
    fields = _blank(level.config, level.grid.shape)
    prefix = stored_name(level.variable)
    failures = Counter[str]()
    if partial and not level.mean.has(COUNTS):
        fields["_status"][:] = Status.PENDING
        return fields, failures
    counts = level.counts()
    enough = counts.enough(level.config)
    named = {prefix + suffix: values for suffix, values in fields.items()}
    fields["_n_obs"][:] = counts.n_obs
    fields["_n_years"][:] = counts.n_years
    fields["_status"][counts.land == LAND] = Status.LAND
    fields["_status"][counts.land == SHALLOW] = Status.TOO_SHALLOW
    fields["_status"][enough] = Status.PENDING
    read = level.fit.find if partial else level.fit.read
    for attributes in paste_tiles(read, counts.tiles(level.config, level.grid), named, enough):
        failures.update(json.loads(attributes.get("failures", "{}")))
    return fields, failures


def variance_doubt(fits: Fields) -> np.ndarray:
    """The variance of log(phi × time range)."""
    return np.square(fits["_phi_log_se"], dtype=float) + np.square(fits.get("_theta_t_log_se", 0.0), dtype=float)
