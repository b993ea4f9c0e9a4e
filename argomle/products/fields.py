"""What climatology.nc and maps.nc hold for each variable."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from argomle.config import Config
from argomle.gp.kernels import Parameter
from argomle.gp.status import Status
from argomle.model.terms import all_parameters, mean_parameters, reported_parameters
from argomle.products import units
from argomle.products.gridfile import Field
from argomle.products.observations import cf_units

Fields = dict[str, np.ndarray]  # one channel's, by the ending of their names, as "_phi"
Source = Mapping[str, Any]  # a variable's attributes in observations.nc
_ONE = {"units": "1"}
_SHARE = _ONE | {
    "comment": "posterior over prior variance of the logarithm: 0 if the data decide, 1 if they are silent"
}


def _flags(meanings: Sequence[str]) -> dict[str, Any]:
    return {"flag_values": np.arange(len(meanings), dtype="i1"), "flag_meanings": " ".join(meanings)}


def _named(source: Source, rows: Sequence[tuple[Any, ...]]) -> list[Field]:
    return [
        Field(suffix, dtype, {"long_name": f"{source['long_name']}: {description}", **attributes}, *leading)
        for suffix, dtype, description, attributes, *leading in rows
    ]


def fit_fields(source: Source, config: Config) -> list[Field]:
    """Parameters are float64, so that a product's nll can be reproduced from them."""
    parameters = reported_parameters(config)
    in_km = mean_parameters(config)

    def units_of(parameter: Parameter) -> dict[str, str]:
        return {
            "variance": units.squared(source),
            "deviation": units.difference(source),
            "distance": {"units": "km" if config.model.metric == "km" or parameter in in_km else "degree"},
            "duration": {"units": "day"},
            "freedom": _ONE,
        }[parameter.kind]

    names = [parameter.name for parameter in parameters]
    bit_type = "i2" if len(parameters) < 16 else "i4"
    bits = {"flag_masks": 1 << np.arange(len(names), dtype=bit_type), "flag_meanings": " ".join(names)}
    shares = [
        (f"_{p.name}_prior_share", "f4", f"share of the estimate of {p.name} that is the prior's", _SHARE)
        for p in all_parameters(config)
    ]
    return _named(
        source,
        [
            *((f"_{p.name}", "f8", p.description, units_of(p)) for p in parameters),
            *((f"_{name}_log_se", "f4", f"standard error of log {name}", _ONE) for name in names),
            *shares * config.model.prior,
            ("_nll", "f8", "negative log-likelihood", _ONE),
            ("_aic", "f8", "Akaike information criterion", _ONE),
            ("_n_obs", "i4", "observations in the window", _ONE),
            ("_n_years", "i2", "years with observations in the window", _ONE),
            *[("_radius_km", "f4", "radius to which the window grew", {"units": "km"})] * bool(config.window.grow_to),
            ("_n_eval", "i4", "evaluations of the likelihood", _ONE),
            ("_at_bound", bit_type, "parameters at a bound", bits),
            ("_approximate", "i1", "likelihood used", _flags(["exact", "vecchia"])),
            ("_status", "i1", "status of the fit", _flags([status.name.lower() for status in Status])),
        ],
    )


def mean_fields(source: Source, config: Config, covariate_units: Sequence[str] = ()) -> list[Field]:
    on_scale = units.on_scale(source)
    difference = units.difference(source)
    rate = units.per_decade(source)
    when = {"comment": "in the middle of the record, over the seasons that the data cover"}
    rows: list[tuple[Any, ...]] = [
        ("_mean", "f8", "mean", on_scale | when),
        ("_trend", "f8", "trend of the mean, per decade", rate),
        ("_monthly_mean", "f8", "mean in the middle of each month", on_scale, "month"),
    ]
    if config.mean.joint:
        rows += [
            ("_mean_se", "f8", "standard error of the mean", difference),
            ("_trend_se", "f8", "standard error of the trend of the mean, per decade", rate),
            ("_monthly_mean_se", "f8", "standard error of the mean in the middle of each month", difference, "month"),
        ]
    for name, own in itertools.zip_longest(config.mean.covariate_names, covariate_units, fillvalue=""):
        per = _per(difference, own)
        rows += [(f"_{name}_coefficient", "f8", f"change for each unit of {name}", per)]
        rows += [(f"_{name}_coefficient_se", "f8", f"standard error of the change for each unit of {name}", per)]
    return _named(source, rows) if config.mean.method != "none" else []


def _per(numerator: dict[str, str], denominator: str) -> dict[str, str]:
    known = cf_units(denominator)
    if "units" not in numerator or not known:
        return {"comment": f"in the variable's units for each {denominator or 'unit of the covariate'}"}
    below = units.difference({"units": known})
    return numerator | below | {"units": f"{numerator['units']} ({below['units']})-1"}


def interval_fields(source: Source) -> list[Field]:
    """In the order of `Intervals`."""
    what = "of the Student-t interval for a new measurement"
    names = {
        "_interval_scale": f"scale {what}, in standard deviations",
        "_interval_freedom": f"degrees of freedom {what}",
        "_error_locality": "power of the local variance by which the errors' variance is multiplied",
        "_ocean_share": "share of the variance along floats that maps count as ocean",
    }
    return _named(source, [(suffix, "f4", name, _ONE) for suffix, name in names.items()])


def map_fields(source: Source) -> list[Field]:
    difference = units.difference(source)
    return _named(
        source,
        [
            ("", "f8", "mapped field", units.on_scale(source), "time"),
            ("_anomaly", "f8", "mapped anomaly", difference, "time"),
            ("_error", "f8", "standard error of the mapped field", difference, "time"),
            ("_borrowed", "i1", "source of the covariance parameters", _flags(["own", "neighbours", "none", "region"])),
        ],
    )
