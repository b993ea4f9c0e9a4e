"""What a group's fit gives, in each variable's own units. The stages take their results through here."""

import dataclasses
import re

import numpy as np

from argomle.argo.readers.names import usual_name
from argomle.mapping.conditioned import Mapped
from argomle.mapping.scales import Logarithm, NonNegative, Scale
from argomle.model.channel import Channel
from argomle.model.fitted import Variances
from argomle.model.stored import OF_LOG
from argomle.products.fields import Fields
from argomle.products.gridfile import Field
from argomle.runner.checkpoints import Store
from argomle.stages.groups import FitGroup
from argomle.stages.levels import ChannelInputs
from argomle.stages.transforms import stand_in_for_zero

_CONCENTRATION = re.compile(
    r"(molar_)?dox[y12]?|o2|oxy(gen)?|chl[a-z]*|cphl|bbp\d*|cdom|nitrate|nitrite|no[23]|phosphate|po4|silicate|"
    r"bisulfide|turbidity|poc|doc|dic"
)
_SALINITY = {"psal", "sa", "salinity"}
_NOT_ITSELF = re.compile("anom|diff|resid|deficit|util|excess|change|trend|bias|offset")
_PER_AMOUNT_OF_WATER = re.compile(r"([a-zµμ]*mol[a-z]*|[mnuµμ]?g|ml)\W+(kg|l|m\W*3)(\W*1)?", re.IGNORECASE)
_UNDER_ZERO = 0.4  # a sensor reads a little under zero; with this share of its values there, a variable is an anomaly
_WITHIN_REACH = 10  # standard deviations
_MEANS = ("_mean", "_monthly_mean")
_RELATIVE_TO = {"_trend": "_mean", "_trend_se": "_mean", "_mean_se": "_mean", "_monthly_mean_se": "_monthly_mean"}
_CONVERTED = (*_MEANS, *_RELATIVE_TO)
_NO_VARIANCES = Variances(np.zeros(()), np.zeros(()))


def scale_of(inputs: ChannelInputs) -> Scale:
    if inputs.is_logarithmic:
        return Logarithm()
    return NonNegative() if _is_concentration(inputs) else Scale()


def _is_concentration(inputs: ChannelInputs) -> bool:
    """By its name; or by its units, if none of its values is negative. Salinity counts where it comes near zero."""
    name = inputs.variable
    if inputs.config.mean.method == "none" or _NOT_ITSELF.search(name):
        return False
    words = {usual_name(name) or "", *re.findall("[a-z0-9]+", name), name}
    if words & _SALINITY:
        signs = inputs.signs()
        return not signs.n_negative and signs.mean < _WITHIN_REACH * signs.deviation
    is_named = any(_CONCENTRATION.fullmatch(word) for word in words)
    if not is_named and not _PER_AMOUNT_OF_WATER.fullmatch(inputs.units or ""):
        return False
    signs = inputs.signs()
    return signs.n_negative <= _UNDER_ZERO * is_named * signs.n_values


def _variances(group: FitGroup, channel: Channel) -> Variances:
    """Only a logarithm needs them."""
    return group.variances(channel) if group.inputs_of(channel).is_logarithmic else _NO_VARIANCES


def read_map(group: FitGroup, store: Store, channel: Channel, days: np.ndarray, period: slice) -> Mapped:
    """One channel's maps, each (time, lat, lon)."""
    mapped = Mapped(*(values[..., 0] for values in group.read_map(store, channel, days, period)))
    return scale_of(group.inputs_of(channel)).mapped(mapped, _variances(group, channel))


def variances_in(group: FitGroup, channel: Channel, cells: np.ndarray) -> Variances:
    """In the cells with these numbers."""
    return Variances(*(np.broadcast_to(part, group.grid.shape).flat[cells] for part in _variances(group, channel)))


def with_comment(fields: list[Field], inputs: ChannelInputs) -> list[Field]:
    """The fields of a map, of which the first is the value."""
    if not inputs.is_logarithmic:
        return fields
    value, *others = fields
    return [value._replace(attributes=value.attributes | {"comment": Logarithm.comment}), *others]


def describe_climatology(group: FitGroup, channel: Channel) -> list[Field]:
    """The fields of a logarithm say so. Its means and their trend are also given in the variable's units."""
    fields = group.describe(channel)
    if not group.inputs_of(channel).is_logarithmic:
        return fields
    described = [field for field in fields if field.suffix in _CONVERTED]
    for field, in_metres in zip(_in_units(group, channel, "1"), _in_units(group, channel, "m"), strict=True):
        attributes = dict(field.attributes)
        if field.attributes.get("units") != in_metres.attributes.get("units") or "_curve_" in field.suffix:
            attributes["long_name"] += ", of the natural logarithm"
        suffix = field.suffix + OF_LOG * (field.suffix in _CONVERTED)
        described.append(field._replace(suffix=suffix, attributes=attributes))
    return described


def _in_units(group: FitGroup, channel: Channel, units: str) -> list[Field]:
    """The fields of the climatology, if the variable had other units."""
    source = {"long_name": channel.source["long_name"], "units": units}
    inputs = tuple(dataclasses.replace(one, source=source) for one in group.inputs)
    return dataclasses.replace(group, inputs=inputs).describe(dataclasses.replace(channel, source=source))


def climatology(group: FitGroup, channel: Channel, unfinished: bool) -> Fields:
    """A logarithm's fit must be prepared for maps. While it is `unfinished`, its means are not known."""
    fields = dict(group.climatology(channel, unfinished))
    scale = scale_of(group.inputs_of(channel))
    if "_mean" not in fields:
        return fields
    if not isinstance(scale, Logarithm):
        return fields | {name: scale.bounded(fields[name]) for name in _MEANS}
    variances = Variances(np.array(np.nan), np.array(np.nan)) if unfinished else _variances(group, channel)
    fields |= {name + OF_LOG: fields[name] for name in _CONVERTED if name in fields}
    monthly = scale.climatological(fields["_monthly_mean"], variances)
    months = np.isfinite(monthly).sum(axis=0)
    fields["_monthly_mean"] = monthly
    fields["_mean"] = np.nansum(monthly, axis=0) / np.where(months > 0, months, np.nan)
    return fields | {name: fields[name] * fields[mean] for name, mean in _RELATIVE_TO.items() if name in fields}


def notes_on_fit(channels: list[ChannelInputs]) -> list[str]:
    """For the summary of `run`, of one variable's channels."""
    if not channels[0].is_logarithmic:
        return []
    lines = ["  fitted as its logarithm (model.transform); maps and means are in its own units"]
    for inputs in channels:
        values = inputs.all_values()
        if count := int((values <= 0).sum()):
            stand_in = stand_in_for_zero(values, inputs.label)
            lines.append(f"  {count:,} values of {inputs.label} are zero or less, and are taken as {stand_in:.3g}")
    return lines


def note_on_zeros(variable: str, zeros: int) -> str:
    return (
        f"Note: {zeros:,} mapped values of {variable} came out below zero, and are set to 0. "
        f"`model.transform: {{{variable}: log}}` keeps them positive, with errors that shrink with the value."
    )
