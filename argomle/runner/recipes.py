"""Recipes: everything that a checkpoint's contents depend on, and the key by which it is recognised.

A recipe lists each setting whose value differs from `AS_RELEASED`, and the version of each method from 2 on. So a
changed default or a corrected method changes the key, while the checkpoints of format 1 keep theirs.
"""

import hashlib
import json
from typing import Any

from argomle.config import Config
from argomle.config.base import Section

Recipe = dict[str, Any]

# Raise a number when the same settings and data would give other results. What was made before is then stale.
METHOD_VERSIONS = {"ingest": 2, "mean": 1, "fit": 1, "map": 1, "validate": 1}

# The values that the keys of format 1 stand for. Never edit one: these are not today's defaults. A setting that is not
# listed stands for an empty value, so a new one needs a line only if what format 1 did takes a value to say.
AS_RELEASED: Recipe = {
    "input.variables": ["temp"],
    "input.on_error": "skip",
    "input.policy": "default",
    "input.interpolation": "linear",
    "input.time_zone": "UTC",
    "input.missing": [9999, 99999, 999999, -999, -999.9, -999.99, -999.999, -9999, -99999, 1e20, 1e35, -1e34],
    "input.mld": {"threshold": 0.03, "reference": 10},
    "grid.mask_land": True,
    "window.radius_km": 500,
    "window.min_obs": 30,
    "mean.method": "local",
    "mean.harmonics": 6,
    "mean.trend": True,
    "mean.screen": True,
    "mean.screen_sd": 8,
    "model.kernel": "exponential",
    "model.noise": "gaussian",
    "model.metric": "km",
    "model.time": True,
    "model.likelihood": "auto",
    "model.vecchia_above": 1500,
    "model.precision": "auto",  # either finds the optimum to within the tolerance, so format 1's tiles serve
    "optimizer.method": "bfgs",
    "optimizer.tolerance": 1e-3,
}
_IN_THE_DATA = ("model.transform",)  # it is each variable's own, and marks the digest of its observations


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def _as_released(name: str, value: Any) -> bool:
    return value == AS_RELEASED[name] if name in AS_RELEASED else value is None or value is False or value in ([], {})


def settings_of(config: Config, section: str, but: tuple[str, ...] = ()) -> Recipe:
    """A section's part of a recipe."""
    settings = getattr(config, section)
    values = settings.model_dump(mode="json", exclude=set(but))
    for key in values:
        if isinstance(inner := getattr(settings, key), Section):
            values[key] = inner.model_dump(mode="json", exclude_none=True)
    named = {f"{section}.{key}": value for key, value in values.items() if f"{section}.{key}" not in _IN_THE_DATA}
    return {name: value for name, value in named.items() if not _as_released(name, value)}


def version_of(method: str) -> Recipe:
    """A method's part of a recipe."""
    version = METHOD_VERSIONS.get(method, 1)
    return {f"version of {method}": version} if version > 1 else {}


def differences(old: Recipe, new: Recipe) -> dict[str, str]:
    """For each entry that differs, words that say how."""

    def words(name: str) -> str:
        if name.startswith("version of "):
            return f"another release of argomle computed the {name.split()[-1]} differently"
        before, after = (json.dumps(recipe.get(name, AS_RELEASED.get(name))).strip('"') for recipe in (old, new))
        return f"{name} was {before.removesuffix('.0')} and is now {after.removesuffix('.0')}"

    return {name: words(name) for name in {**old, **new} if old.get(name) != new.get(name)}
