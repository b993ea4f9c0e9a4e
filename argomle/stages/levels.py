"""One variable at one level: the unit that is kept up to date. Here are its checkpoints, and what each depends on."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from argomle.cluster import stop
from argomle.config import Config
from argomle.field.calendar import first_month
from argomle.field.grid import Grid, Tile
from argomle.field.gridded import GriddedMean
from argomle.field.levels import Layer, Level, describe_level
from argomle.field.sphere import KM_PER_DEGREE
from argomle.field.windows import near
from argomle.mapping.counts import WindowCounts
from argomle.mapping.mean import MeanField
from argomle.mapping.neighbourhood import Neighbourhood, window_of
from argomle.mapping.sample import Sample, Withheld
from argomle.products.mean_file import read_mean
from argomle.products.observations import Observations, stored_name
from argomle.runner.checkpoints import Store, Workspace
from argomle.runner.recipes import Recipe, digest, settings_of, version_of

OBSERVATIONS = "observations.nc"
DATA, MEAN_FILE = "observations", "mean file"  # entries of a recipe that are digests
ANOMALIES, MEANS, COUNTS = "anomalies", "curves", "survey"  # the checkpoints of the mean, as format 1 names them
OBSERVED = "observed"  # in memory, the checkpoint that stands for observations.nc
_SLACK = 1e-6  # degrees


def level_name(variable: str, vertical: Level) -> str:
    """As "temp-300" or "heat_content-15-300"."""
    pressures = () if vertical is None else vertical if isinstance(vertical, Layer) else (vertical,)
    return "-".join([stored_name(variable), *(repr(float(pres)).removesuffix(".0") for pres in pressures)])


def error_column(config: Config, variable: str) -> str | None:
    sigma = config.model.sigma_of(variable)
    return sigma if isinstance(sigma, str) else None


def read_sample(
    file: Observations, variable: str, vertical: Level, error_column: str | None, rows: slice = slice(None)
) -> Sample:
    lat, lon, days, code = (file.coordinate(name, rows) for name in ("lat", "lon", "time", "float_code"))
    value = file.values(variable, vertical, rows)
    errors = np.abs(file.values(error_column, vertical, rows)) if error_column else np.zeros(len(lat))
    floats = np.where(code < 0, -1.0, code % (2**53 - 111))  # the largest prime that a float64 holds
    return Sample(lat, lon, days, value, floats, errors, np.zeros(len(lat))).take(np.isfinite(value + errors))


@lru_cache(maxsize=4)
def _read_mean(path: Path, variable: str, vertical: Level, name: str | None, _digest: str) -> GriddedMean:
    return read_mean(path, variable, vertical, name)


@dataclass(frozen=True)
class VariableLevel:
    config: Config
    workspace: Workspace
    grid: Grid
    variable: str
    vertical: Level
    data: str  # a digest of its observations
    epoch: float  # the middle of their span
    mean_file: str | None = None  # a digest
    withheld: Withheld | None = None

    @property
    def name(self) -> str:
        return level_name(self.variable, self.vertical)

    @property
    def label(self) -> str:
        return describe_level(self.variable, self.vertical)

    @property
    def reach_km(self) -> float:
        """No observation of a cell's window is further from its centre."""
        return window_of(self.config).reach_km

    def withholding(self, which: Withheld) -> "VariableLevel":
        return dataclasses.replace(self, withheld=which)

    # Its stores. Folders are named from the output folder.

    @property
    def work(self) -> Path:
        own, which = Path("work", "slabs", self.name), self.withheld
        if which is None:
            return own
        return own / (f"holdout-{which.high:g}-{which.seed}" + f"-from-{which.low:g}" * (which.low > 0))

    @cached_property
    def land(self) -> Store:
        return self.workspace.store(Path("work"), {"grid": str(self.grid)})

    @cached_property
    def inputs(self) -> Store:
        """For what depends on the observations alone."""
        return self.workspace.store(Path("work", "slabs", self.name, "inputs"), {DATA: self.data})

    @cached_property
    def mean(self) -> Store:
        config = self.config
        unused = {"local": (), "file": ("harmonics", "trend"), "none": ("harmonics", "trend", "screen", "screen_sd")}
        recipe: Recipe = {DATA: self.data, "grid": str(self.grid)} | version_of("mean")
        recipe |= settings_of(config, "grid", but=("lat", "lon", "step"))
        recipe |= settings_of(config, "window", but=("min_obs",))
        recipe |= settings_of(config, "mean", but=("path", "variable", *unused[config.mean.method]))
        if self.mean_file:
            recipe |= {MEAN_FILE: self.mean_file, "mean.variable": self.name_in_mean_file}
        if (month := first_month(config.input.months)) != 1:
            recipe["the first of input.months"] = month
        if self.withheld:
            named = zip(("validation.from", "validation.holdout", "validation.seed"), self.withheld, strict=True)
            recipe |= {name: value for name, value in named if value}
        return self.workspace.store(self.work / "mean", recipe)

    @cached_property
    def fit(self) -> Store:
        config = self.config
        recipe = self.mean.recipe | settings_of(config, "window") | settings_of(config, "optimizer")
        recipe |= settings_of(config, "model", but=("sigma",)) | version_of("fit")
        if config.model.noise == "known":
            recipe["model.sigma"] = config.model.sigma_of(self.variable)
        return self.workspace.store(self.work / "fit" if self.withheld else Path("tiles", self.name), recipe)

    def derived(self, stage: str, settings: Recipe | None = None) -> Store:
        """A store for what is made from the fit. Other `settings` get another folder, so they discard nothing."""
        folder = self.work / (f"{stage}-{digest(settings)[:8]}" if settings else stage)
        recipe = {"fit": self.fit.key, "stage": stage, **(settings or {}), **version_of(stage)}
        return self.workspace.store(folder, recipe)

    # What is read from them.

    @property
    def name_in_mean_file(self) -> str | None:
        name = self.config.mean.variable
        return {key.lower(): v for key, v in name.items()}.get(self.variable) if isinstance(name, dict) else name

    def given_mean(self) -> GriddedMean | None:
        if not self.mean_file:
            return None
        path = self.config.resolve(self.config.mean.path or "")
        return _read_mean(path, self.variable, self.vertical, self.name_in_mean_file, self.mean_file)

    def mean_field(self, sample: Sample) -> MeanField:
        return MeanField(self.config, sample, self.given_mean(), self.epoch, stop.check)

    def observed(self, south: float = -90, north: float = 90, path: Path | None = None) -> Sample:
        """The measurements in a band of latitude."""
        if self.workspace.in_memory:
            sample = Sample.of(self.inputs.read_rows(OBSERVED, south - _SLACK, north + _SLACK)[0])
        else:
            with Observations(path or self.workspace.folder / OBSERVATIONS) as file:
                rows = slice(*np.searchsorted(file.coordinate("lat"), [south - _SLACK, north + _SLACK]))
                sample = read_sample(file, self.variable, self.vertical, error_column(self.config, self.variable), rows)
        return sample.withholding(self.withheld) if self.withheld else sample

    def observed_near(self, lat: np.ndarray, lon: np.ndarray, km: float) -> Sample:
        """The measurements that may lie within `km` of the places."""
        band = self.observed(lat.min() - km / KM_PER_DEGREE, lat.max() + km / KM_PER_DEGREE)
        return band.take(near(band.lat, band.lon, lat, lon, km))

    def anomalies(self) -> Sample:
        return Sample.of(self.mean.read(ANOMALIES).arrays)

    def neighbourhood(self, tile: Tile) -> Neighbourhood:
        """The anomalies that the cells of a tile may need."""
        (lat, lon), margin = self.grid.centres(tile), self.reach_km / KM_PER_DEGREE + _SLACK
        arrays, first = self.mean.read_rows(ANOMALIES, lat.min() - margin, lat.max() + margin)
        band = Sample.of(arrays)
        index = np.flatnonzero(near(band.lat, band.lon, lat, lon, self.reach_km))
        return Neighbourhood(self.config, self.variable, band.take(index), first + index, stop.check)

    def counts(self) -> WindowCounts:
        return WindowCounts(**self.mean.read(COUNTS).arrays)

    def tiles(self) -> dict[Tile, float]:
        """The tiles that hold a cell to fit, with their costs."""
        return self.counts().tiles(self.config, self.grid)
