"""A `CellwiseModel` in the layout of climatology.nc.

What is on the grid is in fields of two dimensions, which every tool opens. The rest is JSON, in a global attribute.
"""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from argomle.config import Config, load_config
from argomle.errors import InputError
from argomle.field.grid import Grid
from argomle.field.seasons import SeasonalMean
from argomle.model.cellwise import EVERY_MONTH, CellwiseModel, Learnt, MeanCurves, choose_parameters
from argomle.model.channel import Channel
from argomle.model.fitted import MODEL_FACTS
from argomle.model.intervals import Intervals
from argomle.model.stored import StoredClimatology
from argomle.model.stored_mean import local_mean_error, sum_of_curves
from argomle.model.terms import all_parameters, free_parameters
from argomle.products.fields import Fields, Source, fit_fields, interval_fields, map_fields
from argomle.products.gridfile import Field, grid_dataset, load_dataset
from argomle.products.provenance import provenance

if TYPE_CHECKING:
    import xarray

_CURVE_PARTS = (
    *(field.name for field in dataclasses.fields(SeasonalMean) if field.name != "cycle"),
    *(f"cycle{number}" for number in range(1, 13)),
)
_CURVES = {"first": "the mean that is taken off first", "joint": "the mean that is fitted with the covariance"}
_MEND = "`argomle merge`, in the folder of its run, writes it with all that a map needs."


def _curves_of(config: Config) -> list[str]:
    if not config.mean.joint:
        return [] if config.mean.method == "none" else ["first"]
    return ["first", "joint"] if config.mean.method == "file" else ["joint"]


def _curve_suffixes(curve: str) -> list[str]:
    return [f"_{curve}_curve_{part}" for part in _CURVE_PARTS]


def _mapped_suffixes(config: Config) -> list[str]:
    return [f"_{parameter.name}_mapped" for parameter in all_parameters(config)]


def _prior_suffixes(config: Config) -> list[str]:
    return [f"_{parameter.name}_prior_centre" for parameter in free_parameters(config) if config.model.prior]


def describe_model(source: Source, config: Config) -> list[Field]:
    """The fields from which the model is rebuilt."""
    of_fit = {field.suffix: field.attributes for field in fit_fields(source, config)}
    fields = []
    for suffix in _mapped_suffixes(config):
        attributes = of_fit[suffix.removesuffix("_mapped")]
        fields.append(Field(suffix, "f8", attributes | {"long_name": f"{attributes['long_name']}, as the maps use it"}))
    fields += [field for field in map_fields(source) if field.suffix == "_borrowed"]
    for suffix in _prior_suffixes(config):
        name = of_fit[suffix.removesuffix("_prior_centre")]["long_name"]
        fields.append(Field(suffix, "f8", {"long_name": f"{name}: centre of the prior on its logarithm", "units": "1"}))
    for curve in _curves_of(config):
        for suffix, part in zip(_curve_suffixes(curve), _CURVE_PARTS, strict=True):
            fields.append(Field(suffix, "f8", {"long_name": f"{source['long_name']}: {_CURVES[curve]}, part {part}"}))
    return fields


def model_fields(model: CellwiseModel) -> Fields:
    """Their values."""
    config = model.settings
    if model.mean is None:
        raise InputError(f"the model of {model.channel.label} lacks its mean's curves, so it cannot be stored. {_MEND}")
    fields = dict(zip(_mapped_suffixes(config), model.parameters, strict=True))
    fields["_borrowed"] = model.source
    if model.learnt.centres is not None:
        fields.update(zip(_prior_suffixes(config), model.learnt.centres, strict=True))
    for curve in _curves_of(config):
        fields.update(zip(_curve_suffixes(curve), getattr(model.mean, curve), strict=True))
    return fields


def model_facts(channel: Channel, learnt: Learnt, epoch: float, months: int) -> dict[str, Any]:
    """One channel's entry in the attribute."""
    return {
        "source": {name: value for name, value in channel.source.items() if isinstance(value, str)},
        "epoch": epoch,
        "months": months,
        "prior_spread": None if learnt.spread is None else learnt.spread.tolist(),
        "prior_tightness": learnt.tightness,
        "intervals": learnt.intervals._asdict() if learnt.intervals else None,
    }


def to_dataset(model: CellwiseModel) -> "xarray.Dataset":
    channel = model.channel
    assert model.part is None
    facts = {channel.name: model_facts(channel, model.learnt, model.epoch, model.months)}
    attributes = provenance("A fitted model", model.settings.as_dict())
    attributes |= {"argomle_variables": json.dumps([channel.prefix]), MODEL_FACTS: json.dumps(facts)}
    levels = {channel.prefix: [channel.level]}
    described = {channel.prefix: describe_model({"long_name": channel.variable, **channel.source}, model.settings)}
    return load_dataset(grid_dataset(model.grid, levels, {}, described, lambda *_: model_fields(model), attributes))


def read_model(dataset: "xarray.Dataset", channels: Sequence[Channel] | None) -> dict[str, Any]:
    """The arguments of a `CellwiseModel`."""
    stored = StoredClimatology(dataset)
    channels = stored.channels(channels)
    if len(channels) != 1:
        labels = ", ".join(channel.label for channel in channels[:6])
        raise InputError(f"{stored.name}: each channel has a model of its own. Choose one of them ({labels}).")
    channel = channels[0]
    config = load_config(stored.configuration)
    grid = stored.grid(config.grid.step)
    facts = stored.facts(channel)
    parts = _whole(stored, channel, config, facts) if facts else _as_released(stored, channel, config, grid)
    return {"settings": config, "channel": channel, "grid": grid, **parts}


def read_stored_mean(stored: StoredClimatology, model: CellwiseModel) -> MeanCurves:
    """The whole mean of a model that was read from `stored`, as one curve that is taken off first, with its error."""
    config = model.settings
    channel = model.channel
    if model.mean is None:
        raise InputError(
            f"{stored.name} is of an earlier release, and lacks its mean's curves. {_MEND} "
            "Or set mean.method to local, to estimate the mean from your data."
        )
    first, joint, _ = model.mean
    if joint is not None:
        curve = joint if first is None else sum_of_curves(first, joint)
        trend = np.nan_to_num(stored.field(channel, "_trend_se"))
        monthly = stored.field(channel, "_monthly_mean_se")
        monthly = np.where(np.isnan(monthly), np.fmax.reduce(monthly), monthly)  # a month that only other cells have
        return MeanCurves(curve, error=np.array([*monthly, trend]))
    assert first is not None
    if config.mean.method == "file":  # its error was among the anomalies, to which the covariance was fitted
        return MeanCurves(first, error=np.zeros((13, *model.grid.shape)))
    parameters = dict(zip((parameter.name for parameter in all_parameters(config)), model.parameters, strict=True))
    n_obs = stored.field(channel, "_n_obs")
    return MeanCurves(first, error=local_mean_error(config, model.grid, parameters, first, n_obs))


def _whole(stored: StoredClimatology, channel: Channel, config: Config, facts: Mapping[str, Any]) -> dict[str, Any]:
    def stacked(suffixes: list[str]) -> np.ndarray:
        return np.array([stored.field(channel, suffix) for suffix in suffixes])

    learnt = Learnt(intervals=Intervals(**facts["intervals"]) if facts["intervals"] else None)
    if facts["prior_spread"] is not None:
        centres = stacked(_prior_suffixes(config))
        learnt = Learnt(centres, np.array(facts["prior_spread"]), facts["prior_tightness"], learnt.intervals)
    return {
        "parameters": stacked(_mapped_suffixes(config)),
        "source": stored.field(channel, "_borrowed"),
        "learnt": learnt,
        "epoch": facts["epoch"],
        "months": facts["months"],
        "mean": MeanCurves(**{curve: stacked(_curve_suffixes(curve)) for curve in _curves_of(config)}),
    }


def _as_released(stored: StoredClimatology, channel: Channel, config: Config, grid: Grid) -> dict[str, Any]:
    """An earlier file gives the covariance, but not the mean's curves. Its unsound cells borrow as if land were sea."""
    if config.mean.covariates and config.model.prior:
        raise InputError(f"{stored.name} lacks the prior, under which a cell is fitted without a covariate. {_MEND}")
    suffixes = ["_status", *(f"_{parameter.name}" for parameter in all_parameters(config))]
    fits = {suffix: stored.field(channel, suffix) for suffix in suffixes}
    learnt = Learnt()
    fitted = np.isfinite(fits["_phi"])
    if config.model.calibrate and fitted.any():
        values = [stored.field(channel, field.suffix)[fitted][0] for field in interval_fields({"long_name": ""})]
        learnt = Learnt(intervals=Intervals(*(float(str(value)) for value in values)))  # by text, 0.85 stays 0.85
    months = EVERY_MONTH
    if config.mean.joint:
        covered = np.isfinite(stored.field(channel, "_monthly_mean")).any(axis=(1, 2))
        months = int(covered @ (1 << np.arange(12)))
    parameters, source = choose_parameters(config, grid, fits, learnt, sea=None)
    mean = None if _curves_of(config) else MeanCurves()
    return {"parameters": parameters, "source": source, "learnt": learnt, "months": months, "mean": mean}
