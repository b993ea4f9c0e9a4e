"""What the user is told about a climatology: its cells by status, what was left out, and why cells failed."""

import json
from collections import Counter
from typing import Any

import numpy as np

from argomle.errors import InputError
from argomle.gp.status import Status
from argomle.products.observations import stored_name
from argomle.stages.fit import read_fits
from argomle.stages.levels import VariableLevel

LEFT_OUT = ("observations", "screened", "without_mean")
_SINGLY = 6  # a variable with more levels gets one line for them all
_EMPTY = Status.TOO_FEW_OBSERVATIONS, Status.LAND, Status.TOO_SHALLOW
_CLASSIC = (
    "Note: these errors take the mean as known, so they are too small where floats are few. "
    "`estimator: joint` includes the mean's error."
)
_TOO_FEW = "No cell has enough data: check the level, grid.lat, grid.lon and window.min_obs."


def verdict(levels: list[VariableLevel], product: Any) -> list[str]:
    """`product` is a Dataset of xarray or netCDF4. Raises InputError, with the same lines, if no cell is fitted."""
    lines, anything = [], False
    for variable in dict.fromkeys(level.variable for level in levels):
        own = [level for level in levels if level.variable == variable]
        status = np.asarray(product[f"{stored_name(variable)}_status"][:]).reshape(len(own), -1)
        anything |= bool((~np.isin(status, (*_EMPTY, Status.FAILED))).any())
        if len(own) > _SINGLY:
            lines += _lines(f"{variable}, {len(own)} levels", own, status, product)
        for number, level in enumerate(own) if len(own) <= _SINGLY else ():
            lines += _lines(level.label, [level], status[[number]], product, number)
    if not anything:
        raise InputError("\n".join(["no cell could be fitted.", *lines]))
    config = levels[0].config
    return lines + [_CLASSIC] * (config.estimator == "classic" and not config.mean.joint)


def _undetermined(levels: list[VariableLevel], product: Any, number: int | slice) -> list[str]:
    """Status `ok` speaks for phi and the three ranges. These are the other parameters of the covariance."""
    name, lines = stored_name(levels[0].variable), []

    def read(ending: str) -> np.ndarray:
        field = product[f"{name}_{ending}"]
        return np.asarray(field[number] if field.ndim == 3 else field[:])

    ok, bits = read("status") == Status.OK, read("at_bound")
    for bit, parameter in enumerate(levels[0].config.model.build().parameters):
        bound = ok & (bits >> bit & 1 > 0)
        loose = ok & ~bound & (read(f"{parameter.name}_log_se") > 1)
        how = [
            f"{words} in {cells.sum():,}"
            for words, cells in (("at a bound", bound), ("undetermined", loose))
            if cells.any()
        ]
        lines += [f"  {parameter.name} is {' and '.join(how)} of the ok cells"] * bool(how)
    return lines


def _lines(
    label: str, levels: list[VariableLevel], status: np.ndarray, product: Any, number: int | slice = slice(None)
) -> list[str]:
    counts, screen = np.bincount(status.ravel(), minlength=len(Status)), json.loads(product.argomle_screen)
    words = [f"{counts[s]:,} {s.name.lower().replace('_', ' ')}" for s in Status if counts[s]]
    lines = [f"{label}: cells {', '.join(words)}."]
    total, gross, lost = (sum(screen.get(level.name, {}).get(key, 0) for level in levels) for key in LEFT_OUT)
    lines += [f"  set aside as gross outliers: {gross:,} of {total + gross:,} observations"] * (gross > 0)
    inland = ", as when far from open water" * levels[0].config.window.by_sea
    lines += [f"  left out for want of a mean{inland}: {lost:,} observations"] * (lost > 0)
    lines += _undetermined(levels, product, number)
    failed = [level for level, cells in zip(levels, status, strict=True) if (cells == Status.FAILED).any()]
    causes = sum((read_fits(level, partial=True)[1] for level in failed), Counter[str]())
    lines += [f"  {count:,} failed because {cause}" for cause, count in causes.most_common(5)]
    if failed and not causes:  # the tiles of format 1 record none
        lines.append("  A cell fails where all its anomalies are zero, or its matrix is singular.")
    if counts[list(_EMPTY)].sum() == counts.sum():
        lines.append(f"  {_TOO_FEW}")
    return lines
