"""What climatology.nc and maps.nc hold for each variable."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from argomle.gp.model import Parameter
from argomle.gp.status import Status
from argomle.products import units
from argomle.products.gridfile import Field

Source = Mapping[str, Any]  # a variable's attributes in observations.nc
_ONE = {"units": "1"}


def _flags(meanings: Sequence[str]) -> dict[str, Any]:
    return {"flag_values": np.arange(len(meanings), dtype="i1"), "flag_meanings": " ".join(meanings)}


def _named(source: Source, rows: Sequence[tuple[Any, ...]]) -> list[Field]:
    return [
        Field(suffix, dtype, {"long_name": f"{source['long_name']}: {description}", **attributes}, *leading)
        for suffix, dtype, description, attributes, *leading in rows
    ]


def fit_fields(source: Source, parameters: Sequence[Parameter], metric: str) -> list[Field]:
    """Parameters are float64, so that a product's nll can be reproduced from them."""
    by_kind = {
        "variance": units.squared(source),
        "deviation": units.difference(source),
        "distance": {"units": "km" if metric == "km" else "degree"},
        "duration": {"units": "day"},
        "freedom": _ONE,
    }
    names = [parameter.name for parameter in parameters]
    bits = {"flag_masks": 1 << np.arange(len(names), dtype="i2"), "flag_meanings": " ".join(names)}
    return _named(
        source,
        [
            *((f"_{p.name}", "f8", p.description, by_kind[p.kind]) for p in parameters),
            *((f"_{name}_log_se", "f4", f"standard error of log {name}", _ONE) for name in names),
            ("_nll", "f8", "negative log-likelihood", _ONE),
            ("_aic", "f8", "Akaike information criterion", _ONE),
            ("_n_obs", "i4", "observations in the window", _ONE),
            ("_n_years", "i2", "years with observations in the window", _ONE),
            ("_n_eval", "i4", "evaluations of the likelihood", _ONE),
            ("_at_bound", "i2", "parameters at a bound", bits),
            ("_approximate", "i1", "likelihood used", _flags(["exact", "vecchia"])),
            ("_status", "i1", "status of the fit", _flags([status.name.lower() for status in Status])),
        ],
    )


def mean_fields(source: Source) -> list[Field]:
    on_scale = units.on_scale(source)
    when = {"comment": "in the middle of the record, over the seasons that the data cover"}
    return _named(
        source,
        [
            ("_mean", "f8", "mean", on_scale | when),
            ("_trend", "f8", "trend of the mean, per decade", units.per_decade(source)),
            ("_monthly_mean", "f8", "mean in the middle of each month", on_scale, "month"),
        ],
    )


def map_fields(source: Source) -> list[Field]:
    difference = units.difference(source)
    return _named(
        source,
        [
            ("", "f8", "mapped field", units.on_scale(source), "time"),
            ("_anomaly", "f8", "mapped anomaly", difference, "time"),
            ("_error", "f8", "standard error of the mapped field", difference, "time"),
            ("_borrowed", "i1", "source of the covariance parameters", _flags(["own", "neighbours", "none"])),
        ],
    )
