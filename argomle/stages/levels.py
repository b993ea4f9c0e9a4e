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
from argomle.field.levels import Layer, Level, deepest, describe_level
from argomle.field.seaways import Seaways
from argomle.field.sphere import KM_PER_DEGREE
from argomle.field.windows import near
from argomle.mapping.counts import WindowCounts
from argomle.mapping.mean import MeanField
from argomle.mapping.neighbourhood import Neighbourhood, widest_km
from argomle.mapping.sample import Sample, Withheld
from argomle.products.covariate_file import Covariate
from argomle.products.mean_file import read_mean
from argomle.products.observations import Observations, stored_name
from argomle.runner.checkpoints import Store, Workspace
from argomle.runner.recipes import Recipe, digest, settings_of, version_of

OBSERVATIONS = "observations.nc"
# Entries of a recipe that are digests.
DATA, MEAN_FILE, BATHYMETRY, COVARIATES = "observations", "mean file", "grid.bathymetry", "mean.covariates"
ANOMALIES, MEANS, COUNTS = "anomalies", "curves", "survey"  # the checkpoints of the mean, as format 1 names them
NODES, LAND_MASK = "nodes", "land"
OBSERVED = "observed"  # in memory, the checkpoint that stands for observations.nc
_SLACK = 1e-6  # degrees
_last_sea: dict[tuple[str, str], Seaways] = {}  # it is large, and every task of a level needs it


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
    columns = {"lat": lat, "lon": lon, "days": days, "value": value, "floats": floats, "errors": errors}
    return Sample.of(columns).take(np.isfinite(value + errors))


@lru_cache(maxsize=4)
def _read_mean(
    path: Path, variable: str, vertical: Level, name: str | None, units: str | None, _digest: str
) -> GriddedMean:
    return read_mean(path, variable, vertical, name, units=units)


@dataclass(frozen=True)
class UserFiles:
    """The gridded files that a level uses. The first two are digests."""

    mean: str | None = None
    bathymetry: str | None = None
    covariates: tuple[Covariate, ...] = ()


@dataclass(frozen=True)
class VariableLevel:
    config: Config
    workspace: Workspace
    grid: Grid
    variable: str
    vertical: Level
    data: str  # a digest of its observations
    epoch: float  # the middle of their span
    extent: str = ""  # a digest of the inputs, which decide the region that matters
    units: str | None = None
    files: UserFiles = dataclasses.field(default_factory=UserFiles)
    withheld: Withheld | None = None
    for_rivals: bool = False

    @property
    def name(self) -> str:
        return level_name(self.variable, self.vertical)

    @property
    def label(self) -> str:
        return describe_level(self.variable, self.vertical)

    @property
    def reach_km(self) -> float:
        """No observation of a cell's window is further from its centre."""
        return widest_km(self.config)

    @property
    def learns(self) -> bool:
        """Whether something is learnt from all the observations, also from those far outside the grid."""
        return self.config.model.prior or self.config.model.calibrate

    def rivals(self) -> "VariableLevel":
        """The level from whose anomalies the simple models of `validate` predict: one of the classic estimator."""
        config = self.config
        if not (config.mean.joint or config.window.grow_to or config.window.by_sea or config.grid.bathymetry):
            return self
        plain = {
            "grid": config.grid.model_copy(update={"bathymetry": None}),
            "window": config.window.model_copy(update={"grow_to": None, "max_radius_km": None, "by_sea": False}),
            "mean": config.mean.model_copy(update={"joint": False, "standing_field": False, "covariates": []}),
            "model": config.model.model_copy(update={"prior": False, "calibrate": False}),
        }
        files = UserFiles(self.files.mean)
        return dataclasses.replace(self, config=config.model_copy(update=plain), files=files, for_rivals=True)

    def withholding(self, which: Withheld) -> "VariableLevel":
        return dataclasses.replace(self, withheld=which)

    # Its stores. Folders are named from the output folder.

    @property
    def work(self) -> Path:
        own, which = Path("work", "slabs", self.name), self.withheld
        if which:
            own /= f"holdout-{which.high:g}-{which.seed}" + f"-from-{which.low:g}" * (which.low > 0)
        return own / "rivals" if self.for_rivals else own

    @cached_property
    def land(self) -> Store:
        return self.workspace.store(Path("work"), {"grid": str(self.grid)})

    @cached_property
    def seas(self) -> Store:
        recipe = {"grid": str(self.grid), "extent": self.extent, BATHYMETRY: self.files.bathymetry, "far": self.learns}
        return self.workspace.store(Path("work", "sea"), recipe | settings_of(self.config, "window", but=("min_obs",)))

    @property
    def sea_name(self) -> str:
        return f"{deepest(self.vertical) if self.files.bathymetry else 0.0!r}-dbar"

    @cached_property
    def learnt(self) -> Store:
        return self.workspace.store(self.work / "learnt", self.fit.recipe)

    @cached_property
    def inputs(self) -> Store:
        """For what depends on the observations alone."""
        return self.workspace.store(Path("work", "slabs", self.name, "inputs"), {DATA: self.data})

    @cached_property
    def mean(self) -> Store:
        config = self.config
        unused = {"local": (), "file": ("harmonics", "trend"), "none": ("harmonics", "trend", "screen", "screen_sd")}
        recipe: Recipe = {DATA: self.data, "grid": str(self.grid)} | version_of("mean")
        recipe |= settings_of(config, "grid", but=("lat", "lon", "step", "bathymetry"))
        recipe |= settings_of(config, "window", but=("min_obs",))
        recipe |= settings_of(
            config, "mean", but=("path", "variable", "standing_field", "covariates", *unused[config.mean.method])
        )
        given: Recipe = {BATHYMETRY: self.files.bathymetry, COVARIATES: [own.digest for own in self.files.covariates]}
        given |= {"model.prior": config.model.prior, "model.calibrate": config.model.calibrate}
        recipe |= {name: value for name, value in given.items() if value}
        if self.files.mean:
            recipe |= {MEAN_FILE: self.files.mean, "mean.variable": self.name_in_mean_file}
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
        if config.mean.joint:  # whose terms count under a mean file too
            recipe |= settings_of(config, "mean", but=("path", "variable", "covariates", "screen", "screen_sd"))
            recipe |= {"names of the covariates": config.mean.covariate_names} if config.mean.covariates else {}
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
        if not self.files.mean:
            return None
        path = self.config.resolve(self.config.mean.path or "")
        return _read_mean(path, self.variable, self.vertical, self.name_in_mean_file, self.units, self.files.mean)

    def has_sea(self) -> bool:
        return self.seas.has(self.sea_name)

    def whole_sea(self) -> Seaways:
        if (key := (self.seas.key, self.sea_name)) not in _last_sea:
            _last_sea.clear()
            _last_sea[key] = Seaways.from_arrays(self.seas.read(self.sea_name).arrays)
        return _last_sea[key]

    def sea(self) -> Seaways | None:
        """None unless windows follow the water."""
        return self.whole_sea() if self.config.window.by_sea else None

    def sea_near(self, lat: np.ndarray, lon: np.ndarray, km: float) -> Seaways | None:
        """At least enough of it for paths of `km` from these places. From memory it has to travel, so it is cut."""
        sea = self.sea()
        return sea.near(lat, lon, km) if sea and self.workspace.in_memory else sea

    def covariates_at(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> np.ndarray:
        """(n, k), with NaN where one is missing."""
        return np.column_stack([np.empty((len(lat), 0)), *(own.at(lat, lon, days) for own in self.files.covariates)])

    def mean_field(self, sample: Sample, sea: Seaways | None = None) -> MeanField:
        return MeanField(self.config, sample, self.given_mean(), self.epoch, stop.check, sea)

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
        return self.neighbourhood_of(*self.grid.centres(tile))

    def neighbourhood_of(self, lat: np.ndarray, lon: np.ndarray) -> Neighbourhood:
        margin, sea = self.reach_km / KM_PER_DEGREE + _SLACK, self.sea_near(lat, lon, self.reach_km)
        arrays, first = self.mean.read_rows(ANOMALIES, lat.min() - margin, lat.max() + margin)
        band = Sample.of(arrays)
        index = np.flatnonzero(near(band.lat, band.lon, lat, lon, self.reach_km))
        return Neighbourhood(self.config, self.variable, band.take(index), first + index, stop.check, sea, self.epoch)

    def counts(self) -> WindowCounts:
        return WindowCounts(**self.mean.read(COUNTS).arrays)

    def tiles(self) -> dict[Tile, float]:
        """The tiles that hold a cell to fit, with their costs."""
        return self.counts().tiles(self.config, self.grid)
