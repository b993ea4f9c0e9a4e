"""One channel under `classic` or `joint`: its checkpoints, and what each depends on."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from argomle.cluster import stop
from argomle.config.fitted import STORED
from argomle.estimators.cellwise.fitting.counts import WindowCounts
from argomle.field.calendar import first_month
from argomle.field.grid import Tile
from argomle.field.seaways import Seaways
from argomle.field.sphere import KM_PER_DEGREE
from argomle.field.windows import near
from argomle.mapping.cellwise.mean import MeanField
from argomle.mapping.cellwise.neighbourhood import Neighbourhood, widest_km
from argomle.mapping.sample import Sample
from argomle.runner.checkpoints import Store
from argomle.runner.recipes import Recipe, settings_of, version_of
from argomle.stages.groups import derived_from, holdout_folder
from argomle.stages.levels import BATHYMETRY, COVARIATES, DATA, FITTED, MEAN_FILE, SLACK, ChannelInputs, UserFiles

# The checkpoints of the mean, as format 1 names them.
ANOMALIES = "anomalies"
MEANS = "curves"
COUNTS = "survey"
NODES = "nodes"
GIVEN = "given"  # among the fit's tiles, under `fitted`: the model as it was read


@dataclass(frozen=True)
class VariableLevel(ChannelInputs):
    for_baselines: bool = False

    @classmethod
    def of(cls, inputs: ChannelInputs) -> "VariableLevel":
        return cls(**{field.name: getattr(inputs, field.name) for field in dataclasses.fields(ChannelInputs)})

    @classmethod
    def for_baselines_of(cls, inputs: ChannelInputs) -> "VariableLevel":
        """The level from whose anomalies the baselines of `validate` predict: one of the classic estimator."""
        config = inputs.config
        mean: dict[str, Any] = {"joint": False, "standing_field": False, "covariates": []}
        if config.mean.method == STORED:
            mean["method"] = "local"
        plain = {
            "grid": config.grid.model_copy(update={"bathymetry": None}),
            "window": config.window.model_copy(update={"grow_to": None, "max_radius_km": None, "by_sea": False}),
            "mean": config.mean.model_copy(update=mean),
            "model": config.model.model_copy(update={"prior": False, "calibrate": False}),
        }
        files = UserFiles(inputs.files.mean)
        return dataclasses.replace(
            cls.of(inputs), config=config.model_copy(update=plain), files=files, for_baselines=True
        )

    @property
    def has_classic_anomalies(self) -> bool:
        """Whether the baselines can predict from its own anomalies and windows."""
        config = self.config
        return config.mean.method == STORED or not (
            config.mean.joint or config.window.grow_to or config.window.by_sea or config.grid.bathymetry
        )

    @property
    def reach_km(self) -> float:
        """No observation of a cell's window is further from its centre."""
        return widest_km(self.config)

    # Its stores. Folders are named from the output folder.

    @property
    def work(self) -> Path:
        folder = holdout_folder(Path("work", "slabs", self.name), self.withheld)
        return folder / "rivals" if self.for_baselines else folder

    @cached_property
    def learnt(self) -> Store:
        return self.workspace.store(self.work / "learnt", self.fit.recipe)

    @cached_property
    def mean(self) -> Store:
        config = self.config
        unused = {"file": ("harmonics", "trend"), "none": ("harmonics", "trend", "screen", "screen_sd")}
        recipe: Recipe = {DATA: self.data, "grid": str(self.grid)} | version_of("mean")
        recipe |= settings_of(config, "grid", but=("lat", "lon", "step", "bathymetry"))
        recipe |= settings_of(config, "window", but=("min_obs",))
        recipe |= settings_of(
            config,
            "mean",
            but=("path", "variable", "standing_field", "covariates", *unused.get(config.mean.method, ())),
        )
        given: Recipe = {
            BATHYMETRY: self.files.bathymetry,
            FITTED: self.files.fitted,
            COVARIATES: [field.digest for field in self.files.covariates],
        }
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

    def derived(self, stage: str) -> Store:
        return self.workspace.store(*derived_from(self.fit, self.work, stage))

    # What is read from them.

    def mean_field(self, sample: Sample, sea: Seaways | None = None) -> MeanField:
        return MeanField(self.config, sample, self.given_mean(), self.epoch, stop.check, sea)

    def stored_anomalies(self) -> Sample:
        """Without their profile ids."""
        return Sample.of(self.mean.read(ANOMALIES).arrays)

    def anomalies(self) -> Sample:
        return self.stored_anomalies().identified(self.observed())

    def neighbourhood(self, tile: Tile) -> Neighbourhood:
        """The anomalies that the cells of a tile may need."""
        return self.neighbourhood_of(*self.grid.centres(tile))

    def neighbourhood_of(self, lat: np.ndarray, lon: np.ndarray) -> Neighbourhood:
        """Their `profile` is their row among all the anomalies, at which `anomalies()` has the id."""
        margin = self.reach_km / KM_PER_DEGREE + SLACK
        arrays, first = self.mean.read_rows(ANOMALIES, lat.min() - margin, lat.max() + margin)
        band = Sample.of(arrays)
        rows = np.flatnonzero(near(band.lat, band.lon, lat, lon, self.reach_km))
        sample = band.take(rows)._replace(profile=first + rows)
        sea = self.sea_near(lat, lon, self.reach_km)
        return Neighbourhood(self.config, self.variable, sample, stop.check, sea, self.epoch)

    def counts(self) -> WindowCounts:
        return WindowCounts(**self.mean.read(COUNTS).arrays)

    def tiles(self) -> dict[Tile, float]:
        """The tiles that hold a cell to fit, with their costs."""
        return self.counts().tiles(self.config, self.grid)

    def baseline_cells(self) -> np.ndarray:
        """The cells that the classic estimator would fit, so that the same observations are scored; or else any."""
        counts = self.counts()
        enough = counts.enough(self.config)
        return enough if enough.any() else counts.n_obs > 0
