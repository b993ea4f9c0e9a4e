"""How far a run is. It only reads, so it may be asked while the run goes on."""

import json
from typing import Any

import numpy as np

from argomle.cluster import lock
from argomle.config import Config
from argomle.gp.status import Status
from argomle.products.observations import stored_name
from argomle.runner.progress import duration
from argomle.runner.session import LOCK, read_journal
from argomle.stages.inventory import OBSERVATIONS, PRODUCTS, Inventory, stored
from argomle.stages.slab import Slab
from argomle.stages.survey import read_survey

_RECENT = 2000  # tiles whose times give the pace


def _count(slab: Slab, state: dict[str, Any]) -> float:
    """Add a slab to the counts, and return the cost of what it has left."""
    survey, store, left = read_survey(slab), slab.fit, 0.0
    if survey is None:
        state["slabs_not_begun"] += 1
        return left
    enough = survey.enough(slab)
    for tile, cost in survey.tiles(slab).items():
        found = store.find(tile.name)
        state["tiles_done" if found else "tiles_left"] += 1
        state["cells_done" if found else "cells_left"] += int(enough[tile.cells].sum())
        if found:
            status = found.arrays[f"{stored_name(slab.variable)}_status"]
            state["cells_failed"] += int(np.sum(status == Status.FAILED))
            state["cells_not_converged"] += int(np.sum(status == Status.NOT_CONVERGED))
        else:
            left += cost
    return left


def status(config: Config, quick: bool = False) -> dict[str, Any]:
    """`units_done` only ever rises, and does so with any finished work of any stage."""
    output = config.resolve(config.output)
    journal = read_journal(output)
    counts = ("slabs_not_begun", "tiles_done", "tiles_left", "cells_done", "cells_left", "cells_failed")
    state: dict[str, Any] = dict.fromkeys((*counts, "cells_not_converged"), None if quick else 0)
    state |= {"running": lock.is_held(output / LOCK), "units_done": len(journal), "seconds_left": None}
    state |= {"products": [name for name in PRODUCTS if (output / name).exists()], "profiles": None}
    state["last_stage"] = journal[-1]["stage"] if journal else None
    if not quick and Inventory.read(config, output / OBSERVATIONS):
        inventory = stored(config)
        state["profiles"], left = inventory.counts["kept"], sum(_count(slab, state) for slab in inventory.slabs)
        fits = [entry for entry in journal if entry["stage"] == "fit"][-_RECENT:]
        if fits and not state["slabs_not_begun"]:
            pace = sum(entry["seconds"] for entry in fits) / sum(entry["cost"] for entry in fits)
            state["workers"] = fits[-1]["workers"]
            state["seconds_left"] = left * pace / max(1, min(state["workers"], state["tiles_left"]))
    return state


def describe_status(config: Config, as_json: bool, quick: bool) -> list[str]:
    state = status(config, quick)
    if as_json:
        return [json.dumps(state)]
    activity = f"running (last finished: {state['last_stage']})" if state["running"] else "not running"
    lines = [f"{config.resolve(config.output)}: {activity}"]
    if quick:
        return [*lines, f"{state['units_done']:,} units of work done"]
    if state["profiles"] is None:
        return [*lines, "Nothing has been ingested yet."]
    lines.append(f"ingest:   {state['profiles']:,} profiles")
    if state["slabs_not_begun"]:
        lines.append(
            f"mean:     {state['slabs_not_begun']:,} slabs (a variable at a level) left, and not counted below"
        )
    lines.append("tiles:    {tiles_done:,} done, {tiles_left:,} left".format(**state))
    lines.append(
        "cells:    {cells_done:,} done, {cells_left:,} left; "
        "{cells_failed:,} failed, {cells_not_converged:,} not converged".format(**state)
    )
    if state["tiles_left"] and state["seconds_left"] is not None:
        lines.append(f"to go:    about {duration(state['seconds_left'])} on {state['workers']} processes")
    return [*lines, f"products: {', '.join(state['products']) or 'none yet'}"]
