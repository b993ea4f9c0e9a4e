"""The map stage: local kriging with each cell's own parameters, into maps.nc."""

import contextlib
import math
import shutil

import numpy as np

from argomle import gp
from argomle.cluster import stop
from argomle.errors import InputError
from argomle.field import calendar, curve
from argomle.field.grid import Tile
from argomle.products.fields import map_fields
from argomle.products.gridfile import read_keys, write_grid_file
from argomle.products.observations import stored_name
from argomle.runner.session import Session
from argomle.runner.store import Store, digest
from argomle.stages.cells import Neighbourhood, compile_once
from argomle.stages.commands import OTHER_SHARDS, fitted
from argomle.stages.fit import Fields, survey_of
from argomle.stages.inventory import Inventory
from argomle.stages.mean import CURVES
from argomle.stages.merge import product_attributes, slab_loader
from argomle.stages.parameters import PARAMETERS, ensure_parameters, nearest, tile_tasks, usable_cells
from argomle.stages.slab import Slab

MAPS = "maps.nc"
_MARGIN_RANGES, _MARGIN_DAYS = 5, (30, 180)  # how far beyond its year a block looks
_NEAREST = 500  # observations for each time, in a dense block
_MOST_VALUES = 500_000_000  # times × cells


def map_times(inventory: Inventory) -> np.ndarray:
    config = inventory.config
    if config.map.times:
        return np.unique(calendar.to_days(np.array(config.map.times)))
    first, last = calendar.month_number(inventory.span)
    months = np.arange(first, last + 1)
    return calendar.mid_month(months[np.isin(months % 12 + 1, config.input.months or range(1, 13))])


def make_maps(session: Session) -> None:
    inventory, path = fitted(session), session.output / MAPS
    slabs, days = inventory.slabs, map_times(inventory)
    if len(days) * math.prod(inventory.grid.shape) > _MOST_VALUES:
        raise InputError(f"{len(days):,} times on this grid are over {_MOST_VALUES:,} values a level. Set map.times.")
    stores = {slab.name: slab.derived("map", {"times": digest(days.tolist())}) for slab in slabs}
    keys = {slab.name: f"{slab.fit.key} {stores[slab.name].key}" for slab in slabs}
    if session.overwrite:
        for slab in slabs:
            for folder in set(slab.work.glob("map-*")) - {stores[slab.name].folder}:
                shutil.rmtree(folder, ignore_errors=True)
    if read_keys(path) != keys:
        ensure_parameters(session, slabs)
        tasks = [task for slab in slabs for task in tile_tasks(slab, stores[slab.name], days)]
        if not session.run("map", "tiles", _map_tile, tasks, share=True):
            session.reporter.say(OTHER_SHARDS)
            return
    with session.alone():
        if read_keys(path) != keys:
            fields = {stored_name(name): map_fields(inventory.sources[name]) for name in session.config.input.variables}
            attributes = product_attributes("Mapped fields with standard errors", inventory, keys)
            with slab_loader(session, inventory, lambda slab: _assemble(slab, stores[slab.name], days)) as load:
                write_grid_file(path, inventory.grid, inventory.levels, {"time": days}, fields, load, attributes)
    first, last = calendar.to_times(days[[0, -1]]).astype("datetime64[D]")
    when = f"for {first}" if len(days) == 1 else f"at {len(days):,} times, {first} to {last},"
    session.reporter.say(f"Maps {when} are in {path}")


def _map_tile(slab: Slab, store: Store, tile: Tile, values: np.ndarray, days: np.ndarray) -> None:
    compile_once()
    around, found = Neighbourhood.of(slab, tile), np.full((2, len(days), *tile.shape), np.nan)
    blocks = around.block_of(days)
    groups = [np.flatnonzero(blocks == block) for block in np.unique(blocks)]
    spans = [_span(slab, int(blocks[group[0]])) for group in groups]
    for cell, lat, lon, parameters in usable_cells(slab, tile, values):
        index = around.window(lat, lon)
        coordinates = around.coordinates(index, lat, lon)
        longest = max(parameters.get(name, 0) for name in ("theta_t", "theta_t_large"))
        margin = min(max(_MARGIN_RANGES * longest, _MARGIN_DAYS[0]), _MARGIN_DAYS[1]) if around.model.time else 0
        for group, (start, end) in zip(groups, spans, strict=True):
            stop.check()
            near = (coordinates[:, 2] >= start - margin) & (coordinates[:, 2] < end + margin)
            with contextlib.suppress(np.linalg.LinAlgError):
                found[:, group, *cell] = _krige(around, index[near], coordinates[near], days[group], parameters)
    dims = ("time", "lat", "lon")
    store.write(tile.name, {"anomaly": (dims, found[0]), "error": (dims, found[1])})


def _span(slab: Slab, block: int) -> np.ndarray:
    """When a block begins and ends."""
    if not slab.config.model.time:
        return calendar.month_start([block, block + 1])
    return calendar.month_start(12 * block + calendar.first_month(slab.config.input.months) + np.array([-1, 11]))


def _krige(
    around: Neighbourhood, index: np.ndarray, coordinates: np.ndarray, days: np.ndarray, parameters: dict[str, float]
) -> np.ndarray:
    """Anomaly and error at the cell's centre."""
    settings, targets = around.slab.config.model, np.column_stack([np.zeros((len(days), 2)), days])
    if not len(index):
        prior = math.sqrt(parameters["phi"] + parameters.get("phi_large", 0))
        return np.repeat([[0.0], [prior]], len(days), axis=1)

    def predict(rows: np.ndarray | slice, where: np.ndarray) -> np.ndarray:
        data = coordinates[rows], around.sample.value[index[rows]]
        return np.array(gp.predict(*data, where, parameters, around.model, **around.noise(index[rows])))

    if settings.likelihood == "exact" or len(index) <= max(settings.vecchia_above, _NEAREST):
        return predict(slice(None), targets)
    return np.hstack([predict(nearest(coordinates, target, parameters, _NEAREST), target[None]) for target in targets])


def _assemble(slab: Slab, store: Store, days: np.ndarray) -> Fields:
    anomaly, error = np.full((2, len(days), *slab.grid.shape), np.nan)
    for tile in survey_of(slab).tiles(slab):
        stop.check()
        arrays = store.read(tile.name).arrays
        anomaly[:, *tile.cells], error[:, *tile.cells] = arrays["anomaly"], arrays["error"]
    curves, source = slab.mean.read(CURVES).arrays, slab.derived(PARAMETERS).read(PARAMETERS).arrays["source"]
    field = anomaly + curve.series(curves["curve"], days) if curves else anomaly
    return {"": field, "_anomaly": anomaly, "_error": error, "_borrowed": source}
