"""Under `fitted: FILE`: the observations to go with that model, which may be none, and what `run` says of them."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from argomle.argo.summary import IngestReport
from argomle.argo.units import UnitsError, conversion
from argomle.config import Config
from argomle.config.fitted import STORED
from argomle.errors import InputError
from argomle.field import calendar
from argomle.field.levels import Level
from argomle.files import atomic
from argomle.model.cells import NONE
from argomle.model.channel import Channel
from argomle.model.stored import StoredClimatology
from argomle.products.observations import write_observations
from argomle.products.provenance import provenance
from argomle.stages.groups import LeftOut
from argomle.stages.levels import ChannelInputs

if TYPE_CHECKING:
    from argomle.stages.observations import IngestedObservations

_SINGLY = 6  # a variable with more levels gets one line for them all


def has_no_data(config: Config) -> bool:
    return bool(config.fitted) and not config.input.paths


def write_no_observations(config: Config, stored: StoredClimatology, path: Path) -> None:
    """An observations.nc without a profile, which has the model's variables and levels."""
    channels = [channel for channel in stored.channels() if channel.variable in config.input.variables]
    levels: dict[str, list[Level]] = {}
    for channel in channels:
        levels.setdefault(channel.variable, []).append(channel.level)
    report = IngestReport(files=0, read=0, kept=0, floats=0, dropped={}, skipped={}, ignored={}, notes=[])
    attributes = provenance("Observations at pressure levels", config.as_dict()) | {
        "argomle_variables": json.dumps(list(levels)),
        "argomle_ingest": json.dumps(dataclasses.asdict(report)),
        "argomle_extent": np.array([*(config.grid.lat or ()), *(config.grid.lon or ())]),
    }
    coordinates = [(name, np.empty(0)) for name in ("time", "lat", "lon")]
    coordinates += [(name, np.empty(0, np.int64)) for name in ("float_code", "float_id", "cycle")]
    coordinates += [("direction", np.empty(0, "S1"))]
    sources = {channel.variable: channel.source for channel in channels}
    with atomic(path) as partial:
        write_observations(partial, attributes, coordinates, levels, sources, [])


def middle_year(spans: Mapping[str, list[float]]) -> tuple[float, float]:
    """Its first and last day. Without observations, that year of a stored mean is mapped."""
    january = calendar.month_number(np.mean(list(spans.values()))) // 12 * 12
    return float(calendar.month_start(january)), float(calendar.month_start(january + 12)) - 1


def require_same_units(stored: StoredClimatology, channels: Sequence[Channel]) -> None:
    """`channels` are those of the observations."""
    for channel, fitted in zip(channels, stored.channels(channels), strict=True):
        if not _agree(channel.units or "", fitted.units or ""):
            raise InputError(
                f"{channel.variable} is in {channel.units!r} in the input, and {stored.name} was fitted to "
                f"{fitted.units!r}. Convert the data to {fitted.units!r}."
            )


def _agree(units: str, others: str) -> bool:
    """Units that are not stated are taken to be the same."""
    try:
        return not units or not others or conversion(units, others) == (1, 0)
    except UnitsError:
        return False


def require_near_mean(observations: "IngestedObservations") -> None:
    """Units that are not stated show in values that are far from a stored mean. A variable's first level tells."""
    firsts = {inputs.variable: inputs for inputs in reversed(observations.levels)}
    with observations.workspace.fitted() as stored:
        for inputs in firsts.values():
            offset, deviation = _offset_from_mean(stored, inputs)
            if abs(offset) > observations.config.mean.screen_sd * deviation:
                raise InputError(
                    f"{inputs.label}: most observations are far from the mean in {observations.config.fitted}, "
                    f"typically by {offset:+.3g}{' in the logarithm' * inputs.is_logarithmic}. If they are in other "
                    f"units than its {inputs.units or 'own'}, convert them. "
                    "If they are right, set mean.method to local."
                )


def _offset_from_mean(stored: StoredClimatology, inputs: ChannelInputs) -> tuple[float, float]:
    """The median of the observations less their cells' means, and what one of them may be expected to be."""
    channel = inputs.channel
    sample = inputs.observed()
    row, column, inside = inputs.grid.locate(sample.lat, sample.lon)
    monthly = stored.field(channel, "_monthly_mean")
    offsets = sample.value - monthly[calendar.month_number(sample.days) % 12, row, column]
    known = inside & np.isfinite(offsets)
    if not known.any():
        return 0.0, 0.0
    powers = {"_phi": 1, "_phi_large": 1, "_sigma": 2, "_sigma_ar": 2}
    held = [suffix for suffix in powers if channel.prefix + suffix in stored.dataset]
    variance = np.nansum([stored.field(channel, suffix) ** powers[suffix] for suffix in held], axis=0)
    steps = np.concatenate([np.diff(monthly, axis=axis).ravel() for axis in (1, 2)])
    within_a_cell = np.mean(np.append(steps[np.isfinite(steps)], 0) ** 2) / 12
    return float(np.median(offsets[known])), float(np.sqrt(np.mean(variance[row, column][known]) + within_a_cell))


def describe_use(observations: "IngestedObservations", name: str) -> list[str]:
    """The model is that of the file `name`, and its groups are ready to map."""
    config = observations.config
    means = {
        STORED: "The mean is that file's too, with its error.",
        "local": "The mean is estimated from these data.",
        "file": f"The mean is that of {config.mean.path}.",
        "none": "The values are taken to be anomalies.",
    }
    lines = [f"Nothing was fitted: the model is that of {name}. {means[config.mean.method]}"]
    for variable in observations.verticals:
        channels = [channel for channel in observations.channels if channel.variable == variable]
        if len(channels) > _SINGLY:
            lines += _describe(observations, f"{variable}, {len(channels)} levels", channels)
        else:
            lines += [line for channel in channels for line in _describe(observations, channel.label, [channel])]
    if observations.counts["kept"] and not observations.counts["floats"] and config.model.build().needs_floats:
        lines.append(
            "Note: the model has an error that follows each float, and the input has no float ids, so each profile "
            "counts as a float of its own. If there are ids, name their column with input.columns: {float_id: ...}."
        )
    return lines


def _describe(observations: "IngestedObservations", label: str, channels: list[Channel]) -> list[str]:
    groups = [observations.group_of[channel] for channel in channels]
    cells = sum(int((group.sources(channel) != NONE).sum()) for group, channel in zip(groups, channels, strict=True))
    counts = [count for group, channel in zip(groups, channels, strict=True) if (count := group.left_out(channel))]
    if not counts:
        return [f"{label}: {cells:,} cells can be mapped."]
    left_out = LeftOut(*np.sum(counts, axis=0).tolist())
    lines = [f"{label}: {cells:,} cells can be mapped, from {left_out.observations:,} observations."]
    if left_out.screened:
        lines.append(f"  set aside as gross outliers: {left_out.screened:,} observations")
    if left_out.spared:
        lines.append(f"  kept, though as far out: {left_out.spared:,} observations of one season or place, on one side")
    is_stored = observations.config.mean.method == STORED
    if left_out.without_mean:
        why = ", as outside the grid" * is_stored
        lines.append(f"  left out for want of a mean{why}: {left_out.without_mean:,} observations")
    if not cells and not is_stored:
        lines.append("  No window has enough data for a mean. Without mean.method, the file's mean is used.")
    return lines
