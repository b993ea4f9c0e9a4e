"""How far a run is. It changes no result, so it may be asked while the run goes on."""

import json
from typing import Any

from argomle.cluster import lock
from argomle.config import Config
from argomle.products.lineage import outdated_products
from argomle.runner.progress import duration
from argomle.runner.session import LOCK, read_journal
from argomle.stages import PRODUCTS
from argomle.stages.groups import FitGroup
from argomle.stages.levels import OBSERVATIONS
from argomle.stages.observations import IngestedObservations
from argomle.stages.up_to_date import as_stored, input_changes

_RECENT = 2000  # tiles whose times give the pace


def _count(group: FitGroup, state: dict[str, Any]) -> float:
    """Add a group to the counts, and return the cost of what it has left."""
    progress = group.progress()
    if progress is None:
        state["slabs_not_begun"] += len(group.channels)
        return 0.0
    counts = progress._asdict()
    cost_left = counts.pop("cost_left")
    for name, count in counts.items():
        state[name] += count
    return cost_left


def status(config: Config, quick: bool = False) -> dict[str, Any]:
    """`units_done` only ever rises, and does so with any finished work of any stage."""
    output = config.resolve(config.output)
    journal = [entry for entry in read_journal(output) if not entry.get("passing")]  # which a restart would repeat
    counts = ("slabs_not_begun", "tiles_done", "tiles_left", "cells_done", "cells_left", "cells_failed")
    state: dict[str, Any] = dict.fromkeys((*counts, "cells_not_converged"), None if quick else 0)
    state |= {"running": lock.is_held(output / LOCK), "units_done": len(journal), "seconds_left": None}
    state |= {"products": [name for name in PRODUCTS if (output / name).exists()], "profiles": None}
    state["last_stage"] = journal[-1]["stage"] if journal else None
    state |= {"input_changes": None if quick else [], "outdated": None if quick else {}}
    if not quick and IngestedObservations.read(config, output / OBSERVATIONS):
        observations = as_stored(config)
        state["input_changes"] = input_changes(observations)
        state["outdated"] = {f"{name}.nc": why for name, why in outdated_products(output).items()}
        state["profiles"], left = (
            observations.counts["kept"],
            sum(_count(group, state) for group in observations.groups),
        )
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
        lines.append(f"mean:     {state['slabs_not_begun']:,} levels left, and not counted below")
    lines.append("tiles:    {tiles_done:,} done, {tiles_left:,} left".format(**state))
    lines.append(
        "cells:    {cells_done:,} done, {cells_left:,} left; "
        "{cells_failed:,} failed, {cells_not_converged:,} not converged".format(**state)
    )
    if state["tiles_left"] and state["seconds_left"] is not None:
        lines.append(f"to go:    about {duration(state['seconds_left'])} on {state['workers']} processes")
    lines.append(f"products: {', '.join(state['products']) or 'none yet'}")
    lines += [f"{name} is out of date: {why}." for name, why in state["outdated"].items()]
    if state["input_changes"]:
        lines.append(f"All this is out of date: {'; '.join(state['input_changes'])}.")
        lines.append("`argomle update` takes that in and keeps the fit. `argomle run --overwrite` fits anew.")
    return lines
