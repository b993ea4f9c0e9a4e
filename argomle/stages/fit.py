"""Fitting every cell that has enough data, tile by tile, and reading the tiles back."""

import contextlib
import json
from collections import Counter
from functools import partial

import numpy as np

from argomle.cluster.memory import memory_per_process
from argomle.config import Config
from argomle.errors import InputError
from argomle.field.grid import Tile
from argomle.field.seasons import STORED_ROWS
from argomle.gp.status import Status
from argomle.mapping.counts import LAND, SHALLOW
from argomle.mapping.fit import Fields, fit_cells
from argomle.mapping.neighbourhood import Neighbourhood
from argomle.mapping.parameters import Learnt
from argomle.products.fields import fit_fields, mean_fields
from argomle.products.observations import stored_name
from argomle.runner.checkpoints import Result
from argomle.runner.merging import paste_tiles
from argomle.runner.session import Session
from argomle.runner.tasks import Task
from argomle.stages.levels import COUNTS, VariableLevel
from argomle.stages.prior import ensure_learnt, read_learnt


def ensure_fits(session: Session, levels: list[VariableLevel], share: bool = True) -> bool:
    """True if every tile is there; with `share`, a shard does only its part."""
    tasks = []
    with session.exclusive_lock() if share else contextlib.nullcontext():
        for level in levels:
            _refuse_oversized(session, level, int(level.counts().largest.max()))
        ensure_learnt(session, levels)
    for level in levels:
        counts, learnt = level.counts(), read_learnt(level)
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
    described = fit_fields({"long_name": ""}, config) + mean_fields({"long_name": ""}, config) * config.mean.joint
    fields = {
        f.suffix: np.full((*[12] * bool(f.leading), *shape), np.nan if f.dtype[0] == "f" else 0, f.dtype)
        for f in described
    }
    fields["_status"][:] = Status.TOO_FEW_OBSERVATIONS
    return fields | ({"_curve": np.full((STORED_ROWS, *shape), np.nan)} if config.mean.joint else {})


def fit_tile(around: Neighbourhood, level: VariableLevel, tile: Tile, wanted: np.ndarray, learnt: Learnt) -> Result:
    fields, (rows, columns) = _blank(level.config, tile.shape), tile.cells
    failures = fit_cells(around, level.grid, tile, wanted, fields, learnt)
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
    fields, prefix, failures = _blank(level.config, level.grid.shape), stored_name(level.variable), Counter[str]()
    if partial and not level.mean.has(COUNTS):
        fields["_status"][:] = Status.PENDING
        return fields, failures
    counts = level.counts()
    enough, named = counts.enough(level.config), {prefix + suffix: values for suffix, values in fields.items()}
    fields["_n_obs"][:], fields["_n_years"][:] = counts.n_obs, counts.n_years
    fields["_status"][counts.land == LAND], fields["_status"][counts.land == SHALLOW] = Status.LAND, Status.TOO_SHALLOW
    fields["_status"][enough] = Status.PENDING
    for attributes in paste_tiles(level.fit, counts.tiles(level.config, level.grid), named, enough, partial):
        failures.update(json.loads(attributes.get("failures", "{}")))
    return fields, failures


def missing_tiles(session: Session, levels: list[VariableLevel]) -> str | None:
    """What keeps the fit from being whole, in words."""
    found = {level.name: whole for level, whole in session.each("", _whole_tiles, levels)}
    for level in levels:
        if found[level.name] is None:
            return f"the fit of {level.label} has not begun"
    tiles = [whole for own in found.values() for whole in own or ()]
    return None if all(tiles) else f"{tiles.count(False):,} of {len(tiles):,} tiles are missing or damaged"


def _whole_tiles(level: VariableLevel) -> list[bool] | None:
    return [level.fit.has(tile.name) for tile in level.tiles()] if level.mean.has(COUNTS) else None
