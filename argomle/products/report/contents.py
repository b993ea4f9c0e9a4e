"""Choosing what the report shows, and in what order."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from argomle.field.calendar import to_times
from argomle.field.grid import Grid
from argomle.gp.status import Status
from argomle.products.observations import stored_name
from argomle.products.report import depth, inputs, skill
from argomle.products.report.atlas import View
from argomle.products.report.level import CellCorrelation, Level
from argomle.products.report.parts import Section, capital
from argomle.products.report.reading import Layer, Product
from argomle.products.report.sources import Sources

Correlations = Callable[[Layer], Sequence[CellCorrelation]]  # empty where they cannot be had
_GRIDDED = {"climatology": "status", "maps": "", "trends": "regional_series"}  # and a field that names the variable


class Contents:
    """Reads all that the pictures need, so that they can be drawn once the files are closed."""

    def __init__(self, sources: Sources, correlations: Correlations, truth: Product | None = None) -> None:
        self.sources, self.products, self.correlations, self.truth = sources, sources.products, correlations, truth
        self.kind = next(name for name in (*_GRIDDED, "observations") if name in self.products)
        self.lead = self.products[self.kind]
        self.config: dict[str, Any] = self.lead.recorded("config")
        self.variables: list[str] = self.lead.recorded("variables") if self.kind in _GRIDDED else []
        recorded = (product.recorded("ingest") for product in (self.lead, *self.products.values()))
        self.counts: dict[str, Any] = next(filter(None, recorded), {})

    @cached_property
    def grid(self) -> Grid:
        if self.variables:
            return self.lead.grid
        asked = self.config["grid"]
        return Grid.covering(asked["lat"], asked["lon"], asked["step"], self.lead.file.argomle_extent.tolist())

    @cached_property
    def statuses(self) -> dict[Layer, np.ndarray]:
        fits = (fit for variable in self.variables for fit in self._layers("climatology", variable))
        return {fit: fit.read("status").astype(np.int8) for fit in fits}

    @cached_property
    def view(self) -> View:
        occupied = np.zeros(self.grid.shape, bool)
        for status in self.statuses.values():
            occupied |= ~np.isin(status, (Status.LAND, Status.TOO_FEW_OBSERVATIONS))
        if not occupied.any() and "observations" in self.products:
            occupied = inputs.profile_counts(self.products["observations"], self.grid) > 0
        return View.of(self.grid, occupied, self.config["grid"]["mask_land"] and bool(self.variables))

    def _layers(self, kind: str, variable: str) -> list[Layer]:
        return self.products[kind].layers(variable) if kind in self.products else []

    def _layer(self, kind: str, variable: str, level: float | None) -> Layer | None:
        return self.products[kind].layer(variable, level) if kind in self.products else None

    def _has_fit(self, fit: Layer) -> bool:
        return fit in self.statuses and bool((self.statuses[fit] <= Status.NOT_CONVERGED).any())

    def _label(self, variable: str) -> str:
        described = Layer(self.lead, variable, None).attributes(_GRIDDED[self.kind])["long_name"]
        name = described.rpartition(": ")[0].removeprefix("area-weighted regional mean: ") or variable
        return capital(name) if " " in name else name

    def _level(self, variable: str, level: float | None) -> Level:
        name, label = (variable, self._label(variable))
        if level is not None:
            name, label = f"{name}-{level!r}".removesuffix(".0"), f"{label} at {level:g} dbar"
        return Level(name, label + " (simulated)" * bool(self.truth), self.view)

    def _shown(self, variable: str) -> list[float | None]:
        fitted = [fit.level for fit in self._layers("climatology", variable) if self._has_fit(fit)]
        return depth.representative(fitted or self.lead.levels)

    @property
    def title(self) -> str:
        return ", ".join(map(self._label, self.variables)) or "Observations"

    def facts(self) -> Iterator[tuple[str, str]]:
        model, window, levels = self.config["model"], self.config["window"], self.lead.levels
        if self.counts:
            floats = self.counts["floats"]
            yield "Profiles", f"{self.counts['kept']:,}" + f" from {floats:,} floats" * (floats > 1)
        if "observations" in self.products:
            days = self.products["observations"].axis("time")
            yield "Period", "{} to {}".format(*to_times([days.min(), days.max()]).astype("datetime64[M]"))
        if levels != [None]:
            listed = ", ".join(f"{level:g}" for level in levels)
            yield "Levels", f"{listed if len(levels) < 6 else f'{len(levels)}, {levels[0]:g} to {levels[-1]:g}'} dbar"
        if self.variables:
            reach = f"±{window['box_deg']:g}°" if window["box_deg"] else f"{window['radius_km']:g} km"
            yield "Grid and window", f"{self.grid.n_lon} × {self.grid.n_lat} cells of {self.grid.step:g}°; {reach}"
            yield "Kernel and noise", f"{model['kernel']}{' in space' * (not model['time'])}; {model['noise']}"
        if self.statuses:
            cells = self._cells()
            fitted = cells[: Status.TOO_FEW_OBSERVATIONS].sum()
            yield (
                "Cells fitted",
                f"{fitted:,}" + (f", {cells[Status.OK] / fitted:.0%} ok" if fitted else ""),
            )

    def _cells(self) -> np.ndarray:
        return np.sum([np.bincount(s.ravel(), minlength=len(Status)) for s in self.statuses.values()], axis=0)

    def sections(self) -> list[Section]:
        """Adds to the sources' notes."""
        if self.statuses and (pending := self._cells()[Status.PENDING]):
            self.sources.notes.append(f"The run is unfinished: {pending:,} cells are pending. `argomle run` goes on.")
        results = self.products.get("validation")
        pits = dict(zip(results.recorded("variables"), skill.pit_counts(results), strict=True)) if results else {}
        found = [self._opening()]
        for variable in self.variables:
            found.append(self._with_depth(variable))
            found += [self._at_level(variable, level) for level in self._shown(variable)]
            found.append(self._validation(variable, pits.get(variable)))
        return [section for section in (*found, self._inputs()) if section.parts]

    def _opening(self) -> Section:
        section = Section("Recovering the truth" if self.truth else "At a glance")
        for variable in self.variables:
            fit = self._layer("climatology", variable, level := self._shown(variable)[0])
            if fit and self._has_fit(fit):
                truth, pictures = self.truth and self.truth.layer(variable, level), self._level(variable, level)
                section.parts.append(pictures.recovery(fit, truth) if truth else pictures.glance(fit))
        return section

    def _with_depth(self, variable: str) -> Section:
        label, fits, trends = (
            self._label(variable),
            self._layers("climatology", variable),
            self._layers("trends", variable),
        )
        section, shown = Section(f"{label}, all levels"), self._shown(variable)
        if len(fits) > 1 and any(map(self._has_fit, fits)):
            section.parts += depth.parameters_with_depth(label, fits)
        if len(trends) > 1:
            section.parts.append(depth.trend_with_depth(label, trends))
        if len(shown) < len(fits):
            section.lead = (
                f"Of the {len(fits)} levels, these follow in full: {', '.join(f'{p:g}' for p in shown)} dbar."
            )
        return section

    def _at_level(self, variable: str, level: float | None) -> Section:
        fit, maps, trends = (self._layer(kind, variable, level) for kind in _GRIDDED)
        pictures = self._level(variable, level)
        section = Section(pictures.label)
        if fit and self._has_fit(fit):
            section.parts += [pictures.summary(fit), *pictures.parameters(fit), pictures.shape(fit)]
            section.parts += [pictures.correlation(cells)] if (cells := self.correlations(fit)) else []
        elif fit and not np.isin(self.statuses[fit], (Status.PENDING, Status.FAILED)).any():
            section.lead = "No cell has enough data: check the level, grid.lat, grid.lon and window.min_obs."
        section.parts += [pictures.support(fit), *pictures.mean(fit)] if fit else []
        section.parts += pictures.anomaly(maps) if maps else []
        section.parts += pictures.trends(trends) if trends else []
        return section

    def _validation(self, variable: str, pits: np.ndarray | None) -> Section:
        label, shown = self._label(variable), self._shown(variable)
        section = Section("Cross-validation" + f": {label}" * (len(self.variables) > 1))
        rows = [row for row in self.sources.rows if stored_name(row["variable"]) == variable]
        if chosen := [row for row in rows if row["pres"] in shown]:
            section.parts.append(skill.scores(chosen))
        if len(chosen) < len(rows):
            section.parts += [skill.scores(rows, folded=True), skill.skill_with_depth(variable, label, rows)]
        section.parts += [] if pits is None else skill.calibration(variable, self._level(variable, None).label, pits)
        return section

    def _inputs(self) -> Section:
        section = Section("The data")
        if "observations" in self.products:
            section.parts += inputs.sampling(self.products["observations"], self.grid, self.view)
        section.parts += inputs.quality_control(self.counts, self.lead.recorded("screen")) if self.counts else []
        return section
