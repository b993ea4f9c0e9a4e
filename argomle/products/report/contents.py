"""Choosing what the report shows, and in what order."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from argomle.config.derive import Derive
from argomle.field.calendar import to_times
from argomle.field.levels import Layer, Level
from argomle.products.report import (
    inputs,
    of_column,
    of_fits,
    of_floats,
    of_integrals,
    of_maps,
    of_means,
    skill,
    with_depth,
)
from argomle.products.report.parts import Section, pressures
from argomle.products.report.reading import Fields, Product, middle
from argomle.products.report.sources import Sources
from argomle.products.report.subject import Subject

Correlations = Callable[[Fields], Sequence[of_fits.CellCorrelation]]  # empty where they cannot be had
_MANY_CHANNELS = 12  # above which a report is brief


class Contents(Subject):
    """Reads all that the pictures need, so that they can be drawn once the files are closed."""

    def __init__(
        self,
        sources: Sources,
        correlations: Correlations,
        truth: Product | None = None,
        in_full: bool = False,
        recovered: Product | None = None,
    ) -> None:
        """`recovered` is the climatology to compare with the `truth`, if that is not the sources' own."""
        super().__init__(sources, simulated=truth is not None)
        self.correlations, self.truth = correlations, truth
        self.recovered = recovered
        self.fits = [fit for variable in self.variables for fit in self.at_all_levels("climatology", variable)]
        self.is_brief = not in_full and sum(len(self.levels(name)) for name in self.variables) > _MANY_CHANNELS

    def _count(self, status: str) -> int:
        return sum(int(fit.has_status(status).sum()) for fit in self.fits)

    def _shown(self, variable: str) -> list[Level]:
        fitted = [fit.level for fit in self.fits if fit.variable == variable and fit.fitted.any()]
        return with_depth.representative(fitted or self.levels(variable))

    def _detailed(self, variable: str) -> list[Level]:
        """Of the levels that are shown, those that get more than their map."""
        shown = self._shown(variable)
        return [shown[len(shown) // 2]] if self.is_brief else shown

    @property
    def title(self) -> str:
        return ", ".join(map(self.label, self.variables)) or "Observations"

    def facts(self) -> Iterator[tuple[str, str]]:
        model, window = self.config["model"], self.config["window"]
        if counts := self.recorded("ingest"):
            yield "Profiles", f"{counts['kept']:,}" + f" from {counts['floats']:,} floats" * (counts["floats"] > 1)
        if "observations" in self.products:
            days = self.products["observations"].axis("time")
            yield "Period", "{} to {}".format(*to_times([days.min(), days.max()]).astype("datetime64[M]"))
        layers = [Layer(*pair) for pair in self.config["input"].get("layers") or ()]
        for name, levels in (("Levels", self.config["input"]["levels"]), ("Layers", layers)):
            if levels:
                listed = [pressures(level) for level in sorted(levels, key=middle)]
                ends = f"{len(listed)}, {listed[0]} to {listed[-1]}"
                yield name, f"{', '.join(listed) if len(listed) < 6 else ends} dbar"
        if self.variables:
            yield "Estimator", self.config.get("estimator", "classic")
            reach = f"±{window['box_deg']:g}°" if window["box_deg"] else f"{window['radius_km']:g} km"
            reach += " or more" * bool(window.get("grow_to")) + ", by sea" * bool(window.get("by_sea"))
            yield "Grid and window", f"{self.grid.n_lon} × {self.grid.n_lat} cells of {self.grid.step:g}°; {reach}"
            yield "Kernel and noise", f"{model['kernel']}{' in space' * (not model['time'])}; {self._noise()}"
        if self.fits:
            fitted = sum(int(fit.fitted.sum()) for fit in self.fits)
            yield "Cells fitted", f"{fitted:,}" + (f", {self._count('ok') / fitted:.0%} ok" if fitted else "")

    def _noise(self) -> str:
        """What `auto` came to."""
        noise = self.config["model"]["noise"]
        return noise if noise != "auto" or not self.fits else "arma11" if "tau" in self.fits[0] else "gaussian"

    def sections(self) -> list[Section]:
        """Adds to the sources' notes."""
        if pending := self._count("pending"):
            self.sources.notes.append(f"The run is unfinished: {pending:,} cells are pending. `argomle run` goes on.")
        pits = skill.pit_counts(self.products["validation"]) if "validation" in self.products else {}
        found = [self._opening(), self._column()]
        for variable in self.variables:
            found += [self._validation(variable, pits.get(variable, {})), self._integrals(variable)]
            found.append(self._with_depth(variable))
            found += [self._at_level(variable, level) for level in self._shown(variable)]
        return [section for section in (*found, of_floats.section(self), self._inputs()) if section.parts]

    def _opening(self) -> Section:
        section = Section("Recovering the truth" if self.truth else "At a glance")
        for variable in self.variables:
            fit = self.at("climatology", variable, level := self._shown(variable)[0])
            if fit and fit.fitted.any():
                truth, frame = self.truth and self.truth.at(variable, level), self.frame(variable, level)
                if truth:
                    recovered = self.recovered and self.recovered.at(variable, level)
                    section.parts.append(of_fits.recovery(frame, recovered or fit, truth))
                elif not self.recovered:
                    section.parts.append(of_fits.overview(frame, fit))
        return section

    def _column(self) -> Section:
        section = Section("The water column")
        if "maps" in self.products:
            latest = self.products.get("derived", self.products["maps"])
            lines = Derive.model_validate(latest.recorded("config").get("derive", {})).sections
            section.parts += of_column.for_report(self.products, self.view, lines)
        return section

    def _with_depth(self, variable: str) -> Section:
        fits, trends = (self.at_all_levels(kind, variable) for kind in ("climatology", "trends"))
        label, shown = self.label(variable), self._shown(variable)
        levels = "layers" if isinstance(shown[0], Layer) else "levels"
        section = Section(f"{label}, all {levels}")
        if len(fits) > 1 and any(fit.fitted.any() for fit in fits):
            section.parts += with_depth.parameters_with_depth(label, fits)
        if len(trends) > 1:
            section.parts.append(with_depth.trend_with_depth(label, trends))
        if len(shown) < len(fits):
            listed = ", ".join(map(pressures, shown))
            section.lead = (
                f"Of the {len(fits)} {levels}, these follow{'' if self.is_brief else ' in full'}: {listed} dbar."
            )
        return section

    def _at_level(self, variable: str, level: Level) -> Section:
        fit, maps, trends = (self.at(kind, variable, level) for kind in ("climatology", "maps", "trends"))
        if not (fit or maps or trends):
            return Section("")
        frame = self.frame(variable, level)
        section = Section(frame.label)
        if self.is_brief:
            section.parts += of_maps.one_map(frame, maps) if maps else []
            if level in self._detailed(variable):
                section.parts += [of_fits.summary(fit)] if fit and fit.fitted.any() else []
                section.parts += [of_fits.support(frame, fit), *of_means.mean(frame, fit)] if fit else []
                section.parts += of_maps.trends(frame, trends) if trends else []
            return section
        if fit and fit.fitted.any():
            section.parts += [
                of_fits.summary(fit),
                *(of_fits.parameter(frame, fit, name) for name in fit.anomaly_parameters),
            ]
            section.parts += [*of_fits.prior_shares(frame, fit), of_fits.shape(frame, fit)]
            section.parts += [of_fits.correlation(frame, cells)] if (cells := self.correlations(fit)) else []
        elif fit and not fit.has_status("pending", "failed").any():
            section.lead = "No cell has enough data: check the level, grid.lat, grid.lon and window.min_obs."
        if fit:
            section.parts += [
                of_fits.support(frame, fit),
                *of_means.mean(frame, fit),
                *of_means.coefficients(frame, fit),
            ]
        section.parts += of_maps.one_map(frame, maps) if maps else []
        ensemble = self.at("ensemble_sample", variable, level)
        section.parts += of_maps.members(frame, ensemble, maps) if ensemble and maps else []
        section.parts += [*of_maps.trends(frame, trends), *of_maps.regional_series(frame, trends)] if trends else []
        return section

    def _integrals(self, variable: str) -> Section:
        section = Section("Regional series" + f": {self.label(variable)}" * (len(self.variables) > 1))
        levels, shown = self.at_all_levels("integrals", variable), self._detailed(variable)
        if levels:
            if "sum_mean" in levels[0]:
                section.parts += of_integrals.series(self.frame(variable, None), levels[0], summed=True)
            for fields in (fields for fields in levels if fields.level in shown):
                section.parts += of_integrals.series(self.frame(variable, fields.level), fields)
            section.parts.append(of_integrals.trends(levels))
        return section

    def _validation(self, variable: str, pits: dict[str, np.ndarray]) -> Section:
        label, shown, rows = self.label(variable), self._shown(variable), self.scores(variable)
        section = Section("Cross-validation" + f": {label}" * (len(self.variables) > 1))
        section.lead = skill.verdict(rows) if rows else ""
        if chosen := [row for row in rows if skill.level_of(row) in shown]:
            first = [row for row in chosen if skill.level_of(row) == skill.level_of(chosen[0])]
            titles = self.titles(variable, skill.level_of(chosen[0]))
            section.parts += [
                skill.scores_picture(*titles, self.units_of_errors(variable), first),
                skill.scores(chosen, self.config),
            ]
        if len(chosen) < len(rows):
            section.parts += [
                skill.scores(rows, self.config, folded=True),
                skill.skill_with_depth(variable, label, rows),
            ]
        section.parts += skill.calibration(*self.titles(variable, None), pits)
        return section

    def _inputs(self) -> Section:
        section, counts = Section("The data"), self.recorded("ingest")
        if "observations" in self.products and self.kind != "integrals":
            section.parts += inputs.sampling(self.products["observations"], self.grid, self.view)
        section.parts += inputs.quality_control(counts, self.recorded("screen")) if counts else []
        return section
