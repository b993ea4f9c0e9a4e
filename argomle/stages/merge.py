"""The merge stage: tiles and mean fields into climatology.nc, and a summary of it."""

import contextlib
import itertools
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import netCDF4
import numpy as np

from argomle.cluster import stop
from argomle.errors import InputError
from argomle.field import curve
from argomle.gp.status import Status
from argomle.products.fields import fit_fields, mean_fields
from argomle.products.gridfile import write_grid_file
from argomle.products.observations import stored_name
from argomle.products.provenance import provenance
from argomle.runner.session import Session, counting
from argomle.stages.fit import Fields, assemble, missing_tiles, reported_parameters
from argomle.stages.inventory import Inventory
from argomle.stages.mean import CURVES
from argomle.stages.slab import Slab
from argomle.stages.survey import SURVEY

CLIMATOLOGY = "climatology.nc"
_COUNTS = ("observations", "screened", "without_mean")


def product_attributes(title: str, inventory: Inventory, keys: Mapping[str, str]) -> dict[str, Any]:
    variables = [stored_name(name) for name in inventory.config.input.variables]
    recorded = {"argomle_variables": variables, "argomle_keys": keys}
    return provenance(title, inventory.config.as_dict()) | {name: json.dumps(v) for name, v in recorded.items()}


def merge(session: Session, inventory: Inventory, partial: bool = False) -> None:
    config, slabs, path = session.config, inventory.slabs, session.output / CLIMATOLOGY
    keys = inventory.fit_keys
    if missing := missing_tiles(slabs):
        if not partial:
            raise InputError(f"{session.output}: {missing}. Finish with `argomle run`, or merge with --partial.")
        keys = {name: f"part of {key}" for name, key in keys.items()}
    has_mean, fields = config.mean.method != "none", {}
    for variable in config.input.variables:
        source = inventory.sources[variable]
        own = fit_fields(source, reported_parameters(slabs[0]), config.model.metric)
        fields[stored_name(variable)] = own + mean_fields(source) * has_mean
    surveys = {slab.name: found.attributes for slab in slabs if (found := slab.mean.find(SURVEY))}
    screen = {name: {key: int(found[key]) for key in _COUNTS} for name, found in surveys.items()}
    attributes = product_attributes("Locally fitted space-time covariance parameters", inventory, keys)
    attributes |= {"argomle_ingest": json.dumps(inventory.counts), "argomle_screen": json.dumps(screen)}

    def fields_of(slab: Slab) -> Fields:
        found = assemble(slab, partial=missing is not None)
        return found | (_mean_fields(slab, found["_status"]) if has_mean else {})

    months = {"month": np.arange(1, 13, dtype=np.int32)} if has_mean else {}
    with slab_loader(session, inventory, fields_of) as load:
        write_grid_file(path, inventory.grid, inventory.levels, months, fields, load, attributes)


@contextlib.contextmanager
def slab_loader(
    session: Session, inventory: Inventory, fields_of: Callable[[Slab], Fields]
) -> Iterator[Callable[[str, float | None], Fields]]:
    """`fields_of` as a product's writer calls it, with progress shown."""
    started, total = itertools.count(), len(inventory.slabs)
    slabs = {(stored_name(slab.variable), slab.level): slab for slab in inventory.slabs}
    with counting(session.reporter, "merge", "slabs") as progress:

        def load(name: str, level: float | None) -> Fields:
            stop.check()
            progress(next(started), total)
            return fields_of(slabs[name, level])

        yield load
        progress(total, total)
    session.note_progress("merge")


def _mean_fields(slab: Slab, status: np.ndarray) -> Fields:
    found = slab.mean.find(CURVES) if (status == Status.PENDING).any() else slab.mean.read(CURVES)
    curves = found.arrays["curve"] if found else np.full((curve.SIZE, *status.shape), np.nan)
    curves[:, np.isin(status, (Status.LAND, Status.TOO_FEW_OBSERVATIONS))] = np.nan
    return {"_mean": curves[curve.LEVEL], "_trend": curves[curve.TREND], "_monthly_mean": curve.monthly(curves)}


def summary(inventory: Inventory) -> list[str]:
    """Cells by status, from the product itself."""
    path, lines, slabs = inventory.path.with_name(CLIMATOLOGY), [], inventory.slabs
    with netCDF4.Dataset(path) as file:
        screen = json.loads(file.argomle_screen)
        for variable in inventory.config.input.variables:
            own = [slab for slab in slabs if slab.variable == variable]
            status = np.asarray(file[f"{stored_name(variable)}_status"][:]).reshape(len(own), -1)
            groups = [(slab.label, [slab], cells) for slab, cells in zip(own, status, strict=True)]
            for label, members, cells in groups if len(own) <= 6 else [(f"{variable}, {len(own)} levels", own, status)]:
                counts = np.bincount(cells.ravel(), minlength=len(Status))
                words = [f"{counts[s]:,} {s.name.lower().replace('_', ' ')}" for s in Status if counts[s]]
                lines.append(f"{label}: cells {', '.join(words)}.")
                total, gross, lost = (sum(screen.get(s.name, {}).get(key, 0) for s in members) for key in _COUNTS)
                lines += [f"  set aside as gross outliers: {gross:,} of {total + gross:,} observations"] * (gross > 0)
                lines += [f"  left out for want of a mean: {lost:,} observations"] * (lost > 0)
                lines += ["  A cell fails where all its anomalies are zero, or its matrix is singular."] * int(
                    counts[Status.FAILED] > 0
                )
                if counts[Status.TOO_FEW_OBSERVATIONS] + counts[Status.LAND] == counts.sum():
                    lines.append("  No cell has enough data: check the level, grid.lat, grid.lon and window.min_obs.")
    return [*lines, f"The product is {path}"]
