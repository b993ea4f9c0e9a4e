"""A slab is one variable at one level: the unit that is kept up to date. Here is what each of its stages depends on."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from argomle.config import Config
from argomle.field.calendar import first_month
from argomle.field.grid import Grid
from argomle.field.windows import Window
from argomle.products.observations import stored_name
from argomle.runner.store import Recipe, Store, changed_settings, digest

DATA, MEAN_FILE = "observations", "mean file"  # entries of a recipe that are digests


def slab_name(variable: str, level: float | None) -> str:
    return stored_name(variable) + ("" if level is None else f"-{level!r}".removesuffix(".0"))


def error_column(config: Config, variable: str) -> str | None:
    sigma = config.model.sigma_of(variable)
    return sigma if isinstance(sigma, str) else None


@dataclass(frozen=True)
class Slab:
    config: Config
    grid: Grid
    variable: str
    level: float | None
    data: str  # a digest of its observations
    epoch: float  # the middle of their span
    mean_file: str | None = None  # a digest
    holdout: bool = False

    @property
    def name(self) -> str:
        return slab_name(self.variable, self.level)

    @property
    def label(self) -> str:
        return self.variable + ("" if self.level is None else f" at {self.level:g} dbar")

    @property
    def output(self) -> Path:
        return self.config.resolve(self.config.output)

    @property
    def work(self) -> Path:
        own = self.output / "work" / "slabs" / self.name
        return (
            own / f"holdout-{self.config.validation.holdout:g}-{self.config.validation.seed}" if self.holdout else own
        )

    @property
    def window(self) -> Window:
        return Window(self.config.window.radius_km, self.config.window.box_deg)

    def withholding(self) -> "Slab":
        return dataclasses.replace(self, holdout=True)

    @property
    def land(self) -> Store:
        return Store(self.output / "work", {"grid": str(self.grid)}, self.config)

    @property
    def mean(self) -> Store:
        config = self.config
        unused = {"local": (), "file": ("harmonics", "trend"), "none": ("harmonics", "trend", "screen", "screen_sd")}
        recipe: Recipe = {DATA: self.data, "grid": str(self.grid)}
        recipe |= changed_settings(config, "grid", but=("lat", "lon", "step"))
        recipe |= changed_settings(config, "window", but=("min_obs",))
        recipe |= changed_settings(config, "mean", but=("path", "variable", *unused[config.mean.method]))
        if self.mean_file:
            recipe |= {MEAN_FILE: self.mean_file, "mean.variable": self.name_in_mean_file}
        if (month := first_month(config.input.months)) != 1:
            recipe["the first of input.months"] = month
        if self.holdout:
            recipe |= changed_settings(config, "validation")
        return Store(self.work / "mean", recipe, config)

    @property
    def name_in_mean_file(self) -> str | None:
        name = self.config.mean.variable
        return {key.lower(): v for key, v in name.items()}.get(self.variable) if isinstance(name, dict) else name

    @property
    def fit(self) -> Store:
        config = self.config
        recipe = self.mean.recipe | changed_settings(config, "window") | changed_settings(config, "optimizer")
        recipe |= changed_settings(config, "model", but=("sigma",))
        if config.model.noise == "known":
            recipe["model.sigma"] = config.model.sigma_of(self.variable)
        return Store(self.work / "fit" if self.holdout else self.output / "tiles" / self.name, recipe, config)

    def derived(self, stage: str, settings: Recipe | None = None) -> Store:
        """A store for what is made from the fit. Other `settings` get another folder, so they discard nothing."""
        folder = self.work / (f"{stage}-{digest(settings)[:8]}" if settings else stage)
        return Store(folder, {"fit": self.fit.key, "stage": stage, **(settings or {})}, self.config)
