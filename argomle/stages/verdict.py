"""What the user is told about a climatology: its cells by status, what was left out, and why cells failed."""

import json
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from argomle.errors import InputError
from argomle.gp.status import Status
from argomle.products.observations import stored_name
from argomle.stages.fit import read_fits
from argomle.stages.levels import VariableLevel

if TYPE_CHECKING:
    import xarray

LEFT_OUT = ("observations", "screened", "without_mean")
_SINGLY = 6  # a variable with more levels gets one line for them all
_TOO_FEW = "No cell has enough data: check the level, grid.lat, grid.lon and window.min_obs."


def verdict(levels: list[VariableLevel], product: "xarray.Dataset") -> list[str]:
    """Raises InputError, with the same lines, if no cell at all has been fitted."""
    lines, anything = [], False
    for variable in dict.fromkeys(level.variable for level in levels):
        own = [level for level in levels if level.variable == variable]
        status = product[f"{stored_name(variable)}_status"].values.reshape(len(own), -1)
        anything |= bool(((status <= Status.NOT_CONVERGED) | (status == Status.PENDING)).any())
        if len(own) > _SINGLY:
            lines += _lines(f"{variable}, {len(own)} levels", own, status, product)
        for level, cells in zip(own, status, strict=True) if len(own) <= _SINGLY else ():
            lines += _lines(level.label, [level], cells[None], product)
    if not anything:
        raise InputError("\n".join(["no cell could be fitted.", *lines]))
    return lines


def _lines(label: str, levels: list[VariableLevel], status: np.ndarray, product: "xarray.Dataset") -> list[str]:
    counts, screen = np.bincount(status.ravel(), minlength=len(Status)), json.loads(product.argomle_screen)
    words = [f"{counts[s]:,} {s.name.lower().replace('_', ' ')}" for s in Status if counts[s]]
    lines = [f"{label}: cells {', '.join(words)}."]
    total, gross, lost = (sum(screen.get(level.name, {}).get(key, 0) for level in levels) for key in LEFT_OUT)
    lines += [f"  set aside as gross outliers: {gross:,} of {total + gross:,} observations"] * (gross > 0)
    lines += [f"  left out for want of a mean: {lost:,} observations"] * (lost > 0)
    failed = [level for level, cells in zip(levels, status, strict=True) if (cells == Status.FAILED).any()]
    causes = sum((read_fits(level, partial=True)[1] for level in failed), Counter[str]())
    lines += [f"  {count:,} failed because {cause}" for cause, count in causes.most_common(5)]
    if failed and not causes:  # the tiles of format 1 record none
        lines.append("  A cell fails where all its anomalies are zero, or its matrix is singular.")
    if counts[Status.TOO_FEW_OBSERVATIONS] + counts[Status.LAND] == counts.sum():
        lines.append(f"  {_TOO_FEW}")
    return lines
