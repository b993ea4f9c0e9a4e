"""What the user is told about a climatology: its cells by status, what was left out, and why cells failed."""

import json
from collections import Counter
from typing import Any

import numpy as np

from argomle.errors import InputError
from argomle.gp.status import Status
from argomle.model.channel import Channel
from argomle.products.conventions import FILL
from argomle.stages.groups import LeftOut
from argomle.stages.observations import IngestedObservations
from argomle.stages.own_units import notes_on_fit

_SINGLY = 6  # a variable with more levels gets one line for them all
_EMPTY = Status.TOO_FEW_OBSERVATIONS, Status.LAND, Status.TOO_SHALLOW
_TOO_FEW = "No cell has enough data: check the level, grid.lat, grid.lon and window.min_obs."


def verdict(observations: IngestedObservations, product: Any) -> list[str]:
    """`product` is a Dataset of xarray or netCDF4. Raises InputError, with the same lines, if no cell is fitted."""
    lines = []
    anything = False
    for variable in observations.verticals:
        channels = [channel for channel in observations.channels if channel.variable == variable]
        status = np.asarray(product[f"{channels[0].prefix}_status"][:]).reshape(len(channels), -1)
        anything |= bool((~np.isin(status, (*_EMPTY, Status.FAILED))).any())
        if len(channels) > _SINGLY:
            lines += _lines(observations, f"{variable}, {len(channels)} levels", channels, status, product, slice(None))
        else:
            for number, channel in enumerate(channels):
                lines += _lines(observations, channel.label, [channel], status[[number]], product, number)
        if _is_fitted_with_others(observations, channels[0]):
            lines += _undetermined_together(observations, variable, channels[0].prefix, product)
        lines += notes_on_fit([inputs for inputs in observations.levels if inputs.variable == variable])
    if not anything:
        raise InputError("\n".join(["no cell could be fitted.", *lines]))
    return lines + observations.estimator.warnings("run")


def _is_fitted_with_others(observations: IngestedObservations, channel: Channel) -> bool:
    return len(observations.group_of[channel].channels) > 1


def _undetermined_together(observations: IngestedObservations, variable: str, prefix: str, product: Any) -> list[str]:
    """Channels that share their parameters would repeat each other, so a variable gets one line."""
    doubts = _doubtful_cells(observations, prefix, product, slice(None))
    names = [name for name, kinds in doubts.items() if any(kinds.values())]
    return [f"{variable}: at a bound or undetermined in some ok cells: {', '.join(names)}."] if names else []


def _undetermined(observations: IngestedObservations, prefix: str, product: Any, levels: int | slice) -> list[str]:
    lines = []
    for name, kinds in _doubtful_cells(observations, prefix, product, levels).items():
        if how := [f"{words} in {count:,}" for words, count in kinds.items() if count]:
            lines.append(f"  {name} is {' and '.join(how)} of the ok cells")
    return lines


def _doubtful_cells(
    observations: IngestedObservations, prefix: str, product: Any, levels: int | slice
) -> dict[str, dict[str, int]]:
    """Status `ok` speaks for phi and the three ranges. These counts are for the other parameters of the covariance."""

    def read(ending: str) -> np.ndarray:
        """Zeros for a field that the estimator does without."""
        if f"{prefix}_{ending}" not in product.variables:
            return np.zeros((), int)
        field = product[f"{prefix}_{ending}"]
        return np.asarray(field[levels] if field.ndim == 3 else field[:])

    ok = read("status") == Status.OK
    bits = read("at_bound")
    counts = {}
    for bit, parameter in enumerate(observations.config.model.build().parameters):
        bound = ok & (bits >> bit & 1 > 0)
        loose = ok & ~bound & (read(f"{parameter.name}_log_se") > 1)
        counts[parameter.name] = {"at a bound": int(bound.sum()), "undetermined": int(loose.sum())}
    return counts


def _unused_covariates(
    names: list[str], prefix: str, status: np.ndarray, product: Any, levels: int | slice
) -> list[str]:
    fitted = ~np.isin(status, (*_EMPTY, Status.FAILED))
    lines = []
    for name in names:
        if f"{prefix}_{name}_coefficient" in product.variables:
            field = product[f"{prefix}_{name}_coefficient"]
            coefficients = np.asarray(field[levels] if field.ndim == 3 else field[:]).reshape(status.shape)
            if unused := int((fitted & (np.isnan(coefficients) | (coefficients == FILL))).sum()):
                lines.append(
                    f"  the covariate {name} is not used in {unused:,} cells: it is constant there, or missing"
                )
    return lines


def _lines(
    observations: IngestedObservations,
    label: str,
    channels: list[Channel],
    status: np.ndarray,
    product: Any,
    levels: int | slice,
) -> list[str]:
    """Of some channels of one variable, which are at `levels` in the product. `status` is (channel, cell)."""
    config = observations.config
    counts = np.bincount(status.ravel(), minlength=len(Status))
    words = [f"{counts[kind]:,} {kind.name.lower().replace('_', ' ')}" for kind in Status if counts[kind]]
    lines = [f"{label}: cells {', '.join(words)}."]
    screen = json.loads(product.argomle_screen)
    used, gross, lost, spared = (
        sum(screen.get(one.name, {}).get(key, 0) for one in channels) for key in LeftOut._fields
    )
    if gross:
        lines.append(f"  set aside as gross outliers: {gross:,} of {used + gross:,} observations")
    if spared:
        lines.append(
            f"  kept, though as far out as gross outliers: {spared:,} observations. They are much of one season or "
            "place, all on one side, and from several floats. A skewed variable may need model.transform"
        )
    if lost:
        inland = ", as when far from open water" * config.window.by_sea
        lines.append(f"  left out for want of a mean{inland}: {lost:,} observations")
    if not _is_fitted_with_others(observations, channels[0]):
        lines += _undetermined(observations, channels[0].prefix, product, levels)
    lines += _unused_covariates(config.mean.covariate_names, channels[0].prefix, status, product, levels)
    failed = [channel for channel, cells in zip(channels, status, strict=True) if (cells == Status.FAILED).any()]
    causes = sum((observations.group_of[channel].failures(channel) for channel in failed), Counter[str]())
    lines += [f"  {count:,} failed because {cause}" for cause, count in causes.most_common(5)]
    if failed and not causes:  # the tiles of format 1 record none
        lines.append("  A cell fails where all its anomalies are zero, or its matrix is singular.")
    if counts[list(_EMPTY)].sum() == counts.sum():
        lines.append(f"  {_TOO_FEW}")
    return lines
