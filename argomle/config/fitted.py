"""What `fitted: FILE` stands for: the settings under which that file's model was fitted."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from argomle.config.schema import Config
from argomle.errors import InputError
from argomle.field.grid import Grid
from argomle.field.levels import Layer, Level, describe_level

if TYPE_CHECKING:
    from argomle.model.stored import StoredClimatology

STORED = "stored"  # the value of mean.method under which the mean is the file's too
_SECTIONS = ("grid", "window", "mean", "model", "optimizer")
_OF_INPUT = ("months", "mld")
# The parameters mean the same whatever these are, so the user may choose. Any other key has to agree with the file.
_FREE = {
    "grid": ("lat", "lon", "step", "bathymetry"),  # the grid is compared as a whole
    "window": ("min_obs",),
    "mean": ("method", "path", "variable", "covariates", "screen", "screen_sd"),
    "model": ("sigma", "likelihood", "vecchia_above", "precision"),
}


class FittedSettings(NamedTuple):
    """What a climatology says of its making. `name` is the file's, for messages."""

    name: str
    settings: dict[str, Any]  # a whole configuration
    grid: Grid
    levels: dict[str, list[Level]]  # of each variable

    @classmethod
    def of(cls, stored: "StoredClimatology", config: Config) -> "FittedSettings":
        """`config` is the one that the climatology records."""
        levels: dict[str, list[Level]] = {}
        for channel in stored.channels():
            levels.setdefault(channel.variable, []).append(channel.level)
        if not levels:
            raise InputError(f"{stored.name} holds no variable's model. Use the file as argomle wrote it.")
        return cls(stored.name, config.as_dict(), stored.grid(config.grid.step), levels)

    def fill(self, raw: dict[str, Any], folder: Path) -> None:
        """Give a configuration, as it was written, the keys that it leaves out."""
        raw.setdefault("estimator", self.settings["estimator"])
        for section, defaults in self._defaults(raw, folder).items():
            given = raw.get(section) or {}
            if isinstance(given, dict):
                raw[section] = defaults | {key: value for key, value in given.items() if value is not None}
        if _word(raw, "model", "noise") == "auto":
            raw["model"]["noise"] = self.settings["model"]["noise"]

    def _defaults(self, raw: dict[str, Any], folder: Path) -> dict[str, dict[str, Any]]:
        defaults = {section: dict(self.settings[section]) for section in _SECTIONS}
        grid = self.grid
        north = min(round(grid.south + grid.n_lat * grid.step, 9), 90)
        east = round(grid.west + grid.n_lon * grid.step, 9)
        defaults["grid"] |= {"lat": [grid.south, north], "lon": [grid.west, east]}
        bathymetry = defaults["grid"]["bathymetry"]
        if bathymetry and not (folder / Path(bathymetry).expanduser()).exists():
            defaults["grid"]["bathymetry"] = None  # the model says which cells are too shallow
        if defaults["mean"]["method"] != "none":
            defaults["mean"]["method"] = STORED
        if _word(raw, "mean", "method") != "file":
            defaults["mean"] |= {"path": None, "variable": None}
        held = list(dict.fromkeys(level for levels in self.levels.values() for level in levels))
        defaults["input"] = {key: self.settings["input"][key] for key in _OF_INPUT} | {
            "paths": [],
            "variables": list(self.levels),
            "levels": [level for level in held if isinstance(level, float)] or None,
            "layers": [list(level) for level in held if isinstance(level, Layer)] or None,
        }
        return defaults

    def conflicts(self, config: Config) -> list[str]:
        """In words, with the mend: where a configuration asks for what this model cannot give."""
        asked = config.as_dict()
        if asked["estimator"] != self.settings["estimator"]:
            return [self._differs("estimator", asked["estimator"], self.settings["estimator"])]
        problems = [*self._grid_conflicts(config), *self._level_conflicts(config), *self._mean_conflicts(config)]
        for section, free in _FREE.items():
            for key, value in self.settings[section].items():
                if key not in free and asked[section][key] != value:
                    problems.append(self._differs(f"{section}.{key}", asked[section][key], value))
        return problems

    def _differs(self, key: str, asked: Any, fitted: Any) -> str:
        asked, fitted = (json.dumps(value).strip('"').removesuffix(".0") for value in (asked, fitted))
        return f"{key} is {asked}, and {self.name} was fitted with {fitted}. Remove the key, or fit anew."

    def _grid_conflicts(self, config: Config) -> list[str]:
        asked = Grid.covering(config.grid.lat, config.grid.lon, config.grid.step)
        if str(asked) == str(self.grid):
            return []
        return [
            f"grid is {asked}, and that of {self.name} is {self.grid}. Remove grid.lat, grid.lon and grid.step. "
            "To map a part, cut it out of the file, as with ncks or xarray."
        ]

    def _level_conflicts(self, config: Config) -> list[str]:
        problems = []
        for variable in config.input.variables:
            if variable not in self.levels:
                held = ", ".join(self.levels)
                problems.append(f"input.variables: {self.name} has no model of {variable}. Choose from {held}.")
                continue
            levels = self.levels[variable]
            key = "layers" if isinstance(levels[0], Layer) else "levels"
            asked = getattr(config.input, key) if levels[0] is not None else None
            if lacking := [level for level in asked or () if level not in levels]:
                held = ", ".join(describe_level(variable, level) for level in levels[:6]) + ", …" * (len(levels) > 6)
                problems.append(
                    f"input.{key}: {self.name} has no model of {describe_level(variable, lacking[0])}. "
                    f"Remove the key, or choose from what it has ({held})."
                )
        return problems

    def _mean_conflicts(self, config: Config) -> list[str]:
        fitted = self.settings["mean"]
        names = ", ".join(covariate["variable"] for covariate in fitted["covariates"]) or "none"
        if len(config.mean.covariates) != len(fitted["covariates"]):
            return [f"mean.covariates: those with which {self.name} was fitted are {names}. Give the same, in order."]
        if config.mean.method == STORED and fitted["method"] == "none":
            return [f"mean.method: {self.name} was fitted to anomalies, and has no mean. Remove the key."]
        if config.mean.method == STORED and fitted["covariates"]:
            return [
                f"{self.name} was fitted with covariates ({names}), whose part of the mean has to be estimated from "
                "the data. Set mean.method to local, and give their files in mean.covariates."
            ]
        return []


def _word(raw: dict[str, Any], section: str, key: str) -> str:
    given = raw.get(section)
    return str(given.get(key)).strip().lower() if isinstance(given, dict) else ""
