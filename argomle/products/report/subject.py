"""What a report is about: its variables and their levels, and the part of the Earth that it shows."""

from functools import cached_property
from typing import Any

import numpy as np

from argomle.field.grid import Grid
from argomle.field.levels import Layer, Level, describe_level
from argomle.products.observations import stored_name
from argomle.products.report import inputs, skill
from argomle.products.report.atlas import View
from argomle.products.report.frame import Frame
from argomle.products.report.parts import capital
from argomle.products.report.reading import Fields
from argomle.products.report.sources import Sources
from argomle.products.validation import Row

# The products that can lead, each with a field whose long_name names the variable.
_NAMING = {"climatology": "status", "maps": "error", "trends": "regional_series", "integrals": "mean_error"}
_GRIDDED = ("climatology", "maps", "trends")
_UNMAPPED = 2  # VAR_borrowed


class Subject:
    def __init__(self, sources: Sources, simulated: bool = False) -> None:
        self.sources, self.products, self.simulated = sources, sources.products, simulated
        self.kind = next((name for name in (*_NAMING, "observations") if name in self.products), None)
        self.config: dict[str, Any] = self.recorded("config")
        if self.kind in _NAMING:
            self.variables = [name for name in self.recorded("variables") if self.products[self.kind].names(name)]
        else:
            self.variables = list(dict.fromkeys(stored_name(row["variable"]) for row in sources.rows))

    def recorded(self, name: str) -> Any:
        """From the first product that records it."""
        kinds = dict.fromkeys((self.kind, *self.products))
        return next(filter(None, (self.products[kind].recorded(name) for kind in kinds if kind)), {})

    @cached_property
    def grid(self) -> Grid:
        if self.kind in _GRIDDED:
            return self.products[self.kind].grid
        asked, extent = self.config["grid"], self.products["observations"].data.attrs["argomle_extent"]
        return Grid.covering(asked["lat"], asked["lon"], asked["step"], extent.tolist())

    @cached_property
    def view(self) -> View:
        occupied = np.zeros(self.grid.shape, bool)
        for fields in (fields for variable in self.variables for fields in self.at_all_levels(self.kind, variable)):
            if self.kind == "climatology":
                occupied |= fields.fitted | fields.has_status("failed", "pending")
            elif self.kind == "trends":
                occupied |= np.isfinite(fields.read("trend"))
            elif "borrowed" in fields:
                occupied |= fields.read("borrowed", time=0) != _UNMAPPED
        if not occupied.any() and "observations" in self.products:
            occupied = inputs.profile_counts(self.products["observations"], self.grid) > 0
        return View.of(self.grid, occupied, self.config["grid"]["mask_land"] and self.kind in _GRIDDED)

    def at_all_levels(self, kind: str | None, variable: str) -> list[Fields]:
        return self.products[kind].at_all_levels(variable) if kind in self.products else []

    def at(self, kind: str, variable: str, level: Level) -> Fields | None:
        return self.products[kind].at(variable, level) if kind in self.products else None

    def levels(self, variable: str) -> list[Level]:
        if self.kind in _NAMING:
            return [fields.level for fields in self.at_all_levels(self.kind, variable)]
        return list(dict.fromkeys(map(skill.level_of, self.scores(variable))))

    def scores(self, variable: str) -> list[Row]:
        return [row for row in self.sources.rows if stored_name(row["variable"]) == variable]

    def label(self, variable: str) -> str:
        if self.kind not in _NAMING:
            return next(str(row["variable"]) for row in self.scores(variable))
        described = self.at_all_levels(self.kind, variable)[0].attributes(_NAMING[self.kind]).get("long_name", "")
        name = described.removeprefix("area-weighted regional mean: ")
        name = (name if self.kind == "trends" else name.rpartition(": ")[0]) or variable
        return capital(name) if " " in name else name

    def units_of_errors(self, variable: str) -> str:
        fits = self.at_all_levels("climatology", variable)
        if fits and "mean_of_log" in fits[0]:
            return fits[0].units("mean")
        return fits[0].units("sigma") if fits and "sigma" in fits[0] else ""

    def titles(self, variable: str, level: Level) -> tuple[str, str]:
        """How the names of a level's files begin, and what heads its figures."""
        ends = [repr(pres).removesuffix(".0") for pres in (level if isinstance(level, Layer) else [level])]
        name = variable if level is None else "-".join([variable, *ends])
        return name, describe_level(self.label(variable), level) + " (simulated)" * self.simulated

    def frame(self, variable: str, level: Level) -> Frame:
        fit = self.at("climatology", variable, level)
        return Frame(*self.titles(variable, level), lambda: self.view, fit.has_status("too_shallow") if fit else None)
