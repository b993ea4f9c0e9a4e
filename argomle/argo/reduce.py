"""From profiles as read to values at the levels, through quality control."""

import numpy as np

from argomle.argo.levels import to_levels, widest_gaps
from argomle.argo.profiles import BLANK, NO_FLAG, PRES, Profiles
from argomle.argo.qc import Reason, good_samples, judge
from argomle.argo.readers.reading import Reading, Unreadable


def reduce_profiles(profiles: Profiles, reading: Reading, levels: list[float] | None) -> tuple[np.ndarray, np.ndarray]:
    """The profiles' records, each with its verdict, and their (variable, level, profile) values."""
    request, head = reading.request, profiles.head
    if levels is not None and PRES not in profiles.values:
        raise Unreadable(
            "it has no pressure, so it cannot be brought to levels. Remove input.levels (and any input that has "
            "pressure), or name its pressure column with input.columns: {pres: NAME}"
        )
    _note_missing_flags(profiles, reading)
    head["reason"] = judge(profiles, request.policy, request.settings)
    values = np.full((len(request.stored), len(levels or [0]), len(head)), np.nan)
    owner, sampled = profiles.owners(), np.zeros(len(head), bool)
    usable = np.repeat(head["reason"] == 0, profiles.sizes)
    if levels is not None:
        usable &= good_samples(profiles, PRES, request.policy)
    for index, (name, variable) in enumerate(request.stored.items()):
        if name not in profiles.values or variable not in profiles.values:
            continue
        good = usable & good_samples(profiles, variable, request.policy)
        if name != variable:
            good &= np.isfinite(profiles.values[name])
        rows = slice(None) if good.all() else good
        owners, samples = owner[rows], profiles.values[name][rows]
        if levels is None:
            values[index, 0, owners] = samples
        else:
            at, settings = np.array(levels), request.settings
            gaps, pres = widest_gaps(at, settings.interpolation_gap), profiles.values[PRES][rows]
            values[index] = to_levels(owners, pres, samples, len(head), at, gaps, settings.interpolation)
        if name == variable:
            head["carried"] |= np.uint32(1 << index)
            head["valued"][~np.isnan(values[index]).all(axis=0)] |= np.uint32(1 << index)
            sampled |= np.diff(np.searchsorted(owners, np.arange(len(head) + 1))) > 0
    empty = (head["reason"] == 0) & (head["valued"] == 0)
    head["reason"][empty] = np.where(sampled[empty], Reason.NO_VALUE_AT_LEVELS.value, Reason.NO_GOOD_SAMPLES.value)
    return head, values


def _note_missing_flags(profiles: Profiles, reading: Reading) -> None:
    head, variables = profiles.head, reading.settings.variables
    unflagged = [name for name in ("position", "time") if (head[f"{name}_flag"] == NO_FLAG).any()]
    unflagged += [name or "pressure" for name in (PRES, *variables) if name in profiles.values.keys() - profiles.flags]
    if unflagged:
        reading.notes[f"no quality flags for {', '.join(unflagged)}: taken as good"] = ""
    if len(set(reading.request.policy.data_modes)) < 3 and (head["mode"] == BLANK).any():
        reading.notes["no data mode, so the policy's rule on data modes could not be applied"] = ""
