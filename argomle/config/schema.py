"""Every key of the configuration, with its default and what it allows."""

import datetime as dt
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, PrivateAttr, field_validator, model_validator

from argomle.config.base import Duration, Section, listed
from argomle.config.derive import Derive
from argomle.config.estimator import check_estimator
from argomle.config.inputs import Fetch, Input
from argomle.config.job import Job
from argomle.config.regions import Ensemble, Regions
from argomle.config.transform import Transforms
from argomle.config.update import Update
from argomle.estimators import ESTIMATORS
from argomle.gp import model as gp

Method = Literal[
    "bfgs", "fisher", "newton-cg", "trust-exact", "trust-ncg", "trust-krylov", "l-bfgs-b", "slsqp", "cg", "nelder-mead"
]
if TYPE_CHECKING:
    EstimatorName = str
else:
    EstimatorName = Literal[tuple(ESTIMATORS)]


class Grid(Section):
    lat: tuple[float, float] | None = Field(None, description="south and north edges; default: the data's extent")
    lon: tuple[float, float] | None = Field(None, description="west and east edges; [170, -170] crosses the date line")
    step: float = Field(1.0, ge=0.001, le=180, description="degrees; centres lie half a step inside the edges")
    mask_land: bool = Field(True, description="skip cells whose centre is on land")
    bathymetry: str | None = Field(
        None, min_length=1, description="a NetCDF file; closes water shallower than the level"
    )

    @field_validator("lat")
    @classmethod
    def _south_to_north(cls, lat: tuple[float, float] | None) -> tuple[float, float] | None:
        if lat and not -90 <= lat[0] < lat[1] <= 90:
            raise ValueError("should be [south, north] with -90 <= south < north <= 90")
        return lat

    @field_validator("lon")
    @classmethod
    def _west_to_east(cls, lon: tuple[float, float] | None) -> tuple[float, float] | None:
        if lon and (lon[0] == lon[1] or abs(lon[1] - lon[0]) > 360 or not all(-360 <= edge <= 720 for edge in lon)):
            raise ValueError("should be [west, east]: two different longitudes at most 360 apart")
        return lon


class Window(Section):
    radius_km: float = Field(500.0, gt=0, le=20016, description="great-circle radius about the cell centre")
    box_deg: float | None = Field(None, gt=0, le=180, description="half-width of a box that replaces the circle")
    min_obs: int = Field(30, ge=3, description="fewest observations to fit, all years together")
    grow_to: int | None = Field(
        None, ge=3, description="widen a window until it holds this many; pooled: 350, joint: 200"
    )
    max_radius_km: float | None = Field(
        None, gt=0, le=20016, description="how far it may grow; default twice radius_km"
    )
    by_sea: bool = Field(False, description="measure the radius along paths by sea; pooled, joint: true")

    @model_validator(mode="after")
    def _can_grow(self) -> Self:
        if self.grow_to and self.box_deg:
            raise ValueError("a box cannot grow: remove window.box_deg or window.grow_to")
        if self.max_radius_km and self.max_radius_km < self.radius_km:
            raise ValueError("max_radius_km should be at least radius_km")
        return self


class Covariate(Section):
    path: str = Field(min_length=1, description="a NetCDF file, a folder of them or a glob")
    variable: str = Field(min_length=1, description="its name there")


class Mean(Section):
    method: Literal["local", "none", "file", "stored"] = Field(
        "local", description="none: the values are anomalies already; stored: that of `fitted`, and its default"
    )
    harmonics: int = Field(6, ge=0, le=6, description="most annual harmonics in the local mean")
    trend: bool = Field(True, description="a linear trend in the local mean, where the record supports one")
    screen: bool = Field(True, description="set gross outliers aside; never done under method none")
    screen_sd: float = Field(8.0, ge=3, description="how many robust standard deviations make an outlier gross")
    path: str | None = Field(None, description="method file: a gridded NetCDF climatology")
    variable: str | dict[str, str] | None = Field(None, description="method file: its name there, if not recognised")
    joint: bool = Field(False, description="fit the mean inside the likelihood; pooled, joint: true")
    standing_field: bool = Field(
        False, description="fronts and ridges that stay from year to year; pooled, joint: true"
    )
    covariates: Annotated[list[Covariate], BeforeValidator(listed)] = Field(
        [], max_length=8, description="gridded fields that explain the data, as [{path: FILE, variable: NAME}]"
    )

    @property
    def covariate_names(self) -> list[str]:
        """As the product has them."""
        names = [re.sub("[^a-z0-9]+", "_", covariate.variable.lower()).strip("_")[:60] for covariate in self.covariates]
        return [name if name and names.count(name) == 1 else f"{name}{n}" for n, name in enumerate(names, 1)]

    @model_validator(mode="after")
    def _terms_have_a_mean(self) -> Self:
        if self.joint and self.method == "none":
            raise ValueError("method `none` leaves no mean to fit jointly. Remove mean.joint, or use method `local`")
        if (self.standing_field or self.covariates) and not self.joint:
            key = "covariates are" if self.covariates else "standing_field is"
            raise ValueError(
                f"{key} part of the joint mean. Set `estimator: pooled` or `estimator: joint`, "
                "with mean.method local or file"
            )
        if len({(covariate.path, covariate.variable) for covariate in self.covariates}) < len(self.covariates):
            raise ValueError("a covariate is given twice")
        return self

    @model_validator(mode="after")
    def _file_has_path(self) -> Self:
        if self.method == "file" and not self.path:
            raise ValueError("method `file` needs mean.path, the NetCDF climatology to subtract")
        return self


class Model(Section):
    kernel: str = Field("exponential", description=" | ".join(gp.KERNELS) + "; pooled: two-scale")
    noise: str = Field(
        "gaussian", description="gaussian | known | ar1 | arma11 | student-t | cauchy; pooled, joint: auto"
    )
    metric: Literal["km", "degrees"] = Field("km", description="the unit of distances and ranges")
    time: bool = Field(True, description="false: a space-only model, month by month")
    fixed: dict[str, PositiveFloat] = Field({}, description="parameters held at a value, as {theta_t: 30}")
    sigma: PositiveFloat | str | dict[str, PositiveFloat | str] | None = Field(
        None, description="noise known: a standard deviation or a column of them; or one for each variable"
    )
    likelihood: Literal["auto", "exact"] = Field("auto", description="auto: Vecchia's approximation in dense years")
    vecchia_above: int = Field(1500, ge=1, description="observations in one year above which auto approximates")
    precision: Literal["auto", "double"] = Field("auto", description="auto: single precision where it is safe")
    prior: bool = Field(
        False, description="a prior on the parameters, learnt from the run's own data; pooled, joint: true"
    )
    calibrate: bool = Field(False, description="learn from leaving training floats out; pooled, joint: true")
    transform: Transforms = Field({}, description="variables to fit as logarithms, as {doxy: log}; mld: log, or none")
    pressures: Annotated[list[Annotated[float, Field(ge=0, le=12_000)]] | None, BeforeValidator(listed)] = Field(
        None, min_length=1, max_length=60, description="pooled: the bands' centres; default [20, 120, 400, 1400] dbar"
    )

    @field_validator("pressures")
    @classmethod
    def _rising(cls, pressures: list[float] | None) -> list[float] | None:
        return pressures and sorted(set(pressures))

    @model_validator(mode="before")
    @classmethod
    def _known_sigma_may_be_fixed(cls, raw: Any) -> Any:
        if isinstance(raw, dict) and raw.get("noise") == "known" and raw.get("sigma") is None:
            fixed = raw.get("fixed")
            if isinstance(fixed, dict) and "sigma" in fixed:
                return raw | {"sigma": fixed["sigma"], "fixed": {k: v for k, v in fixed.items() if k != "sigma"}}
        return raw

    @model_validator(mode="after")
    def _supported(self) -> Self:
        if self.build().heavy_tailed and self.calibrate:
            raise ValueError(f"noise `{self.noise}` has heavy tails of its own. Set model.calibrate to false")
        if self.noise == "known" and self.sigma is None:
            raise ValueError("noise `known` needs model.sigma: a standard deviation, or the name of a column of them")
        if self.noise != "known" and self.sigma is not None:
            raise ValueError("sigma belongs to noise `known`. To hold the nugget, write fixed: {sigma: 0.1}")
        return self

    def build(self) -> gp.Model:
        """Noise `auto` is arma11 until the input turns out to have no float ids."""
        return gp.Model(self.kernel, "arma11" if self.noise == "auto" else self.noise, self.time, self.fixed)

    def sigma_of(self, variable: str) -> float | str | None:
        """The known noise of one variable: a standard deviation, or the name of a column of them."""
        given = self.sigma
        if isinstance(given, dict):
            given = {name.strip().lower(): value for name, value in given.items()}.get(variable)
        try:
            return None if given is None else abs(float(given))  # YAML reads 1e-3 as text
        except ValueError:
            return str(given).strip().lower()


class Optimizer(Section):
    method: Method = Field("bfgs", description="how the likelihood is maximised")
    tolerance: float = Field(1e-3, gt=0, le=1, description="stop when the predicted gain in nll is below this")
    max_evaluations: int | None = Field(None, ge=1, description="for each start; default: to suit the method")
    starts: int | None = Field(None, ge=1, le=1000, description="starts in each cell; default: more in small windows")


class Run(Section):
    backend: Literal["auto", "mpi", "dask", "local"] = Field("auto", description="auto: MPI under a launcher")
    workers: int | None = Field(None, ge=1, le=4096, description="local or Dask processes; default: one for each core")
    time_limit: Duration | None = Field(None, description='stop cleanly after "11:30:00" or "90s", with exit status 75')
    scheduler: str | None = Field(None, description="backend dask: a running scheduler's address")


def _moment(value: Any) -> Any:
    """A UTC time from a date, a time, or a month, which stands for its middle."""
    text = value.isoformat() if isinstance(value, dt.date) else str(value).strip()
    try:
        if len(text) == len("2016-02"):
            first = dt.datetime.fromisoformat(text + "-01")
            return first + ((first + dt.timedelta(days=31)).replace(day=1) - first) / 2
        moment = dt.datetime.fromisoformat(text)
        return moment.astimezone(dt.UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        raise ValueError("should be a date such as 2016-02-15, or a month such as 2016-02") from None


class Map(Section):
    times: Annotated[list[Annotated[dt.datetime, BeforeValidator(_moment)]] | None, BeforeValidator(listed)] = Field(
        None, min_length=1, description="dates to map; default: the middle of each month that the data span"
    )
    stable: bool | None = Field(
        None, description="mend columns that have heavy water over light; default: under pooled, with temp and psal"
    )


class Validate(Section):
    holdout: float = Field(0.0, ge=0, le=0.9, description="share of floats withheld from a second mean and fit")
    folds: int | None = Field(None, ge=2, le=100, description="withhold each of this many shares of the floats in turn")
    seed: int = Field(0, ge=0, lt=2**32, description="chooses which floats")


class Trends(Section):
    model: Literal["harmonic", "relaxation"] = Field("harmonic", description="what is fitted to each cell's series")
    noise: Literal["ar1", "arma11", "gaussian", "student-t", "cauchy"] = Field("ar1", description="its residuals")
    harmonics: int = Field(2, ge=0, le=5, description="annual harmonics beside the trend")
    fdr: float = Field(0.05, gt=0, lt=1, description="the false discovery rate over the map, for VAR_significant_fdr")


class Floats(Section):
    fdr: float = Field(0.05, gt=0, lt=1, description="the false discovery rate among one variable's suspect floats")


class Config(Section):
    """A whole validated configuration. Relative paths in it start from `folder`."""

    estimator: EstimatorName = Field(
        "classic", description="pooled: all levels in one fit; joint: each cell and level; classic: the mean first"
    )
    fitted: str | None = Field(None, min_length=1, description="a climatology.nc: use its model, and fit nothing")
    input: Input
    grid: Grid = Grid()
    window: Window = Window()
    mean: Mean = Mean()
    model: Model = Model()
    optimizer: Optimizer = Optimizer()
    run: Run = Run()
    map: Map = Map()
    validation: Validate = Field(Validate(), alias="validate")  # pydantic owns the attribute `validate`
    trends: Trends = Trends()
    floats: Floats = Floats()
    derive: Derive = Derive()
    ensemble: Ensemble = Ensemble()
    regions: Regions = Field({}, description="to integrate, beside `all`: {NAME: {lat: [S, N], lon: [W, E]}}")
    update: Update = Update()
    fetch: Fetch = Fetch()
    job: Job = Job()
    output: str = Field(min_length=1, description="the folder for everything that argomle writes")

    _folder: Path = PrivateAttr(default_factory=Path.cwd)
    _implied: list[tuple[str, str]] = PrivateAttr(default_factory=list)  # the keys that are left to `estimator`
    _fitted_settings: Any = PrivateAttr(None)  # the `FittedSettings` of the file that `fitted` names

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        check_estimator(self)
        method, noise = self.optimizer.method, self.model.noise
        if self.mean.method == "stored" and not self.fitted:
            raise ValueError("mean.method `stored` is the mean of a climatology.nc. Name that with `fitted`")
        if method in gp.SECOND_ORDER and self.model.build().heavy_tailed:
            raise ValueError(f"optimizer.method `{method}` needs second derivatives, which model.noise `{noise}` lacks")
        if self.mean.joint and self.model.build().heavy_tailed:
            raise ValueError(
                f"model.noise `{noise}` cannot be fitted with the joint mean, whose intervals are heavy-tailed "
                "already. Remove it, or set `estimator: classic`"
            )
        if self.mean.joint and method in gp.SECOND_ORDER:
            raise ValueError(
                f"optimizer.method `{method}` needs second derivatives, which the joint mean lacks: use bfgs"
            )
        for variable in self.input.variables if noise == "known" else ():
            if self.model.sigma_of(variable) is None:
                raise ValueError(f"model.sigma has no entry for `{variable}`, which is among input.variables")
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Config) and (vars(self), self.folder) == (vars(other), other.folder)

    @property
    def folder(self) -> Path:
        return self._folder

    def resolve(self, path: str) -> Path:
        return self._folder / Path(path).expanduser()

    def as_dict(self) -> dict[str, Any]:
        """The resolved configuration, as plain values that load again."""
        return self.model_dump(mode="json", by_alias=True)
