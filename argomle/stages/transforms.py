"""Which variables are fitted as logarithms, and putting their observations on that scale."""

import json
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from argomle.config import Config
from argomle.config.transform import LOG, NONE, USUALLY_LOGARITHMIC
from argomle.errors import InputError
from argomle.products.observations import Observations

DEFAULTS = "transform"  # in the record of observations.nc: the transforms that hold where the user names none
MARK = "logarithm of "  # before the digest of such observations, so that every recipe follows the transform
_MOSTLY = 0.9  # of the values have to be positive for a default to hold
_LOW_SHARE = 0.01


def is_logarithmic(config: Config, variable: str) -> bool:
    return config.model.transform.get(variable) == LOG


def default_transforms(file: Observations, earlier: Mapping[str, str]) -> dict[str, str]:
    """For new observations. A variable that the folder held before keeps the default that it had, `earlier`."""
    defaults = {}
    for variable in set(USUALLY_LOGARITHMIC) & set(file.variables):
        values = file.values(variable, file.levels_of(variable)[0])
        is_positive = (values > 0).sum() >= _MOSTLY * np.isfinite(values).sum()
        defaults[variable] = earlier.get(variable, LOG if is_positive else NONE)
    return defaults


def implied_transforms(config: Config, record: Mapping[str, Any]) -> dict[str, str]:
    """The defaults that apply. None does to anomalies, or beside settings that are in the variable's own units."""
    model = config.model
    if config.fitted:  # its file says how it was fitted
        return {}
    if config.mean.method == "none" or any(name.startswith(("phi", "sigma")) for name in model.fixed):
        return {}
    return {
        variable: kind
        for variable, kind in record.get(DEFAULTS, {}).items()
        if kind != NONE
        and variable in config.input.variables
        and variable not in model.transform
        and not isinstance(model.sigma_of(variable), float)
    }


def require_known_variables(config: Config, held: Collection[str]) -> None:
    if unknown := sorted(config.model.transform.keys() - {*held, *USUALLY_LOGARITHMIC}):
        raise InputError(
            f"model.transform names `{unknown[0]}`, which is not among input.variables ({', '.join(held)}). "
            "Correct the name, or remove it."
        )


def logarithms(
    values: np.ndarray, errors: np.ndarray, whole: Callable[[], np.ndarray], label: str
) -> tuple[np.ndarray, np.ndarray]:
    """Of some measurements, with their given errors. `whole` reads all the channel's values, if they are needed."""
    if (values <= 0).any():
        values = np.where(values <= 0, stand_in_for_zero(whole(), label), values)
    return np.log(values), np.log1p(errors / np.where(np.isnan(values), 1, values))


def stand_in_for_zero(values: np.ndarray, label: str) -> float:
    """Half of a small positive value, as for a measurement under the limit of detection."""
    positive = values[values > 0]
    if len(positive) <= (values <= 0).sum():
        raise InputError(
            f"model.transform: {(values <= 0).sum():,} of the {np.isfinite(values).sum():,} values of {label} are zero "
            "or negative, and have no logarithm. Remove its entry, or make the values positive."
        )
    return float(np.quantile(positive, _LOW_SHARE)) / 2


def has_other_transform(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """Of two recipes."""
    return json.dumps(old).count(MARK) != json.dumps(new).count(MARK)
