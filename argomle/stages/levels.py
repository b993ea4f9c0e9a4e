"""What any estimator is given of a channel: its observations, the user's gridded files, and the ways by sea."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from argomle.config import Config
from argomle.field.grid import Grid
from argomle.field.gridded import GriddedMean
from argomle.field.levels import Level, deepest
from argomle.field.seaways import Seaways
from argomle.field.sphere import KM_PER_DEGREE
from argomle.field.windows import near
from argomle.gridded.covariate import Covariate
from argomle.gridded.mean import read_mean
from argomle.mapping.sample import Sample, Withheld
from argomle.mapping.table import ProfileTable
from argomle.model.channel import Channel
from argomle.products.observations import Observations
from argomle.runner.checkpoints import Store, Workspace
from argomle.runner.recipes import settings_of
from argomle.stages.covariate_values import CovariateValues
from argomle.stages.transforms import MARK, is_logarithmic, logarithms

OBSERVATIONS = "observations.nc"
# Entries of a recipe that are digests.
DATA = "observations"
MEAN_FILE = "mean file"
BATHYMETRY = "grid.bathymetry"
COVARIATES = "mean.covariates"
FITTED = "fitted"
SIGNS = "signs"  # in the record of observations.nc
LAND_MASK = "land"
OBSERVED = "observed"  # in memory, the checkpoint that stands for observations.nc
SLACK = 1e-6  # degrees
_last_sea: dict[tuple[str, str], Seaways] = {}  # it is large, and every task of a level needs it


def error_column(config: Config, variable: str) -> str | None:
    sigma = config.model.sigma_of(variable)
    return sigma if isinstance(sigma, str) else None


def _read_places(file: Observations, rows: slice) -> dict[str, np.ndarray]:
    """The columns that all channels share."""
    code = file.coordinate("float_code", rows)
    return {
        "lat": file.coordinate("lat", rows),
        "lon": file.coordinate("lon", rows),
        "days": file.coordinate("time", rows),
        "floats": np.where(code < 0, -1.0, code % (2**53 - 111)),  # the largest prime that a float64 holds
        "profile": np.arange(*rows.indices(len(file))),
    }


def _read_values(
    file: Observations, variable: str, vertical: Level, error_column: str | None, rows: slice, kept: Any = ...
) -> tuple[np.ndarray, np.ndarray]:
    """The values and their given errors, of the `kept` among the rows. A value whose error is missing is missing."""
    values = file.values(variable, vertical, rows)[kept]
    errors = np.zeros(len(values))
    if error_column and len(values):
        errors = np.abs(file.values(error_column, vertical, rows)[kept])
    usable = np.isfinite(values + errors)
    return np.where(usable, values, np.nan), np.where(usable, errors, 0.0)


def _band(file: Observations, south: float, north: float) -> slice:
    return file.band(south - SLACK, north + SLACK)


def read_sample(
    file: Observations, variable: str, vertical: Level, error_column: str | None, rows: slice = slice(None)
) -> Sample:
    values, errors = _read_values(file, variable, vertical, error_column, rows)
    return Sample.of(_read_places(file, rows) | {"value": values, "errors": errors}).take(np.isfinite(values))


@lru_cache(maxsize=4)
def _read_mean(
    path: Path, variable: str, vertical: Level, name: str | None, units: str | None, _digest: str
) -> GriddedMean:
    return read_mean(path, variable, vertical, name, units=units)


class Signs(NamedTuple):
    """How a channel's values lie to zero."""

    n_values: int
    n_negative: int
    mean: float
    deviation: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Signs":
        values = values[np.isfinite(values)]
        if not len(values):
            return cls(0, 0, 0.0, 0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(len(values), int((values < 0).sum()), float(values.mean()), float(values.std()))


@dataclass(frozen=True)
class UserFiles:
    """The gridded files that a level uses. All but the covariates are digests."""

    mean: str | None = None
    bathymetry: str | None = None
    covariates: tuple[Covariate, ...] = ()
    fitted: str | None = None  # it belongs in the recipe of a fit, as FITTED
    levels: tuple[Level, ...] = ()  # of all the run's channels, at which a covariate is read in one go


@dataclass(frozen=True)
class ChannelInputs:
    """It holds no data, and says where they are: it is sent to workers with every task."""

    config: Config
    workspace: Workspace
    grid: Grid
    variable: str
    vertical: Level
    data: str  # a digest of its observations, marked if they are transformed
    epoch: float  # the middle of their span
    extent: str = ""  # a digest of the inputs, which decide the region that matters
    units: str | None = None
    files: UserFiles = dataclasses.field(default_factory=UserFiles)
    withheld: Withheld | None = None
    source: Mapping[str, Any] = dataclasses.field(default_factory=dict, compare=False)
    kept_fit: str = ""  # after an update: the key of the fit whose model is kept
    continues_record: bool = False  # under a stored mean: the observations are those of its fit, and later ones
    recorded_signs: Signs | None = None  # earlier releases have recorded none

    @property
    def channel(self) -> Channel:
        return Channel(self.variable, self.vertical, self.source)

    @property
    def name(self) -> str:
        return self.channel.name

    @property
    def label(self) -> str:
        return self.channel.label

    @property
    def learns(self) -> bool:
        """Whether something is learnt from all the observations, also from those far outside the grid."""
        return not self.config.fitted and (self.config.model.prior or self.config.model.calibrate)

    @property
    def is_logarithmic(self) -> bool:
        """If so, all that an estimator reads of it is of the logarithm, and `own_units` turns the results back."""
        return is_logarithmic(self.config, self.variable)

    def withholding(self, share: Withheld) -> Self:
        return dataclasses.replace(self, withheld=share)

    # Its stores. Folders are named from the output folder.

    @cached_property
    def land(self) -> Store:
        return self.workspace.store(Path("work"), {"grid": str(self.grid)})

    @cached_property
    def seas(self) -> Store:
        extent = "" if self.config.fitted else self.extent  # a given model needs only the seas about its grid
        recipe = {"grid": str(self.grid), "extent": extent, BATHYMETRY: self.files.bathymetry, "far": self.learns}
        return self.workspace.store(Path("work", "sea"), recipe | settings_of(self.config, "window", but=("min_obs",)))

    @property
    def sea_name(self) -> str:
        return f"{deepest(self.vertical) if self.files.bathymetry else 0.0!r}-dbar"

    @cached_property
    def inputs(self) -> Store:
        """For what depends on the observations alone."""
        return self.workspace.store(Path("work", "slabs", self.name, "inputs"), {DATA: self.data})

    # What is read from them.

    @property
    def name_in_mean_file(self) -> str | None:
        name = self.config.mean.variable
        return {key.lower(): v for key, v in name.items()}.get(self.variable) if isinstance(name, dict) else name

    def given_mean(self) -> GriddedMean | None:
        if not self.files.mean:
            return None
        path = self.config.resolve(self.config.mean.path or "")
        mean = _read_mean(path, self.variable, self.vertical, self.name_in_mean_file, self.units, self.files.mean)
        if self.is_logarithmic:
            return dataclasses.replace(mean, values=np.log(np.where(mean.values > 0, mean.values, np.nan)))
        return mean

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

    @property
    def covariate_values(self) -> list[CovariateValues]:
        return [CovariateValues(covariate, self.files.levels, self.workspace) for covariate in self.files.covariates]

    def covariates_at(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> np.ndarray:
        """(n, k), with NaN where one is missing."""
        return np.column_stack(
            [np.empty((len(lat), 0)), *(field.at(lat, lon, days) for field in self.covariate_values)]
        )

    def all_values(self, path: Path | None = None) -> np.ndarray:
        """In the variable's own units."""
        if self.workspace.in_memory:
            return self.measured().value
        with Observations(path or self.workspace.folder / OBSERVATIONS) as file:
            values = file.values(self.variable, self.vertical)
        return values[np.isfinite(values)]

    def signs(self) -> Signs:
        return self.recorded_signs or Signs.of(self.all_values())

    def on_fitted_scale(
        self, values: np.ndarray, errors: np.ndarray, path: Path | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        if not self.is_logarithmic:
            return values, errors
        return logarithms(values, errors, partial(self.all_values, path), self.label)

    def is_intact(self) -> bool:
        """Whether its observations are still those that were ingested."""
        return self.measured().digest() == self.data.removeprefix(MARK)

    def observed(self, south: float = -90, north: float = 90, path: Path | None = None) -> Sample:
        """The measurements in a band of latitude, on the scale on which they are fitted."""
        sample = self.measured(south, north, path)
        values, errors = self.on_fitted_scale(sample.value, sample.errors, path)
        return sample._replace(value=values, errors=errors)

    def measured(self, south: float = -90, north: float = 90, path: Path | None = None) -> Sample:
        """The same in the variable's own units."""
        if self.workspace.in_memory:
            sample = Sample.of(self.inputs.read_rows(OBSERVED, south - SLACK, north + SLACK)[0])
        else:
            with Observations(path or self.workspace.folder / OBSERVATIONS) as file:
                rows = _band(file, south, north)
                sample = read_sample(file, self.variable, self.vertical, error_column(self.config, self.variable), rows)
        return sample.withholding(self.withheld) if self.withheld else sample

    def observed_near(self, lat: np.ndarray, lon: np.ndarray, km: float) -> Sample:
        """The measurements that may lie within `km` of the places."""
        band = self.observed(lat.min() - km / KM_PER_DEGREE, lat.max() + km / KM_PER_DEGREE)
        return band.take(near(band.lat, band.lon, lat, lon, km))


def read_table(
    channels: Sequence[ChannelInputs], south: float = -90, north: float = 90, path: Path | None = None
) -> ProfileTable:
    """The measurements of some channels in a band of latitude. `path` takes the place of observations.nc."""
    return _read_table(channels, south, north, path, lambda lat, _: np.ones(len(lat), bool))


def read_table_near(
    channels: Sequence[ChannelInputs], lat: np.ndarray, lon: np.ndarray, km: float, path: Path | None = None
) -> ProfileTable:
    """Those that may lie within `km` of the places."""
    reach = km / KM_PER_DEGREE
    is_near = partial(near, target_lat=lat, target_lon=lon, km=km)
    return _read_table(channels, lat.min() - reach, lat.max() + reach, path, is_near)


def read_table_of(channels: Sequence[ChannelInputs], path: Path, rows: np.ndarray) -> ProfileTable:
    """Those of some `rows` of the observations at `path`."""
    with Observations(path) as file:
        latitudes = file.coordinate("lat")[rows]
    table = _read_table(channels, -90, 90, path, lambda lat, _: np.isin(lat, latitudes))
    return table.take(np.flatnonzero(np.isin(table.profile, rows)))


def _read_table(
    channels: Sequence[ChannelInputs],
    south: float,
    north: float,
    path: Path | None,
    is_wanted: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> ProfileTable:
    """A band round the globe is large, so each channel is cut down to the wanted places as it is read."""
    first = channels[0]
    if first.workspace.in_memory:
        bands = (channel.observed(south, north) for channel in channels)
        return ProfileTable.joined([band.take(is_wanted(band.lat, band.lon)) for band in bands])
    with Observations(path or first.workspace.folder / OBSERVATIONS) as file:
        rows = _band(file, south, north)
        places = _read_places(file, rows)
        kept = np.flatnonzero(is_wanted(places["lat"], places["lon"]))
        values = np.empty((len(kept), len(channels)))
        errors = {}
        has_value = np.zeros(len(kept), bool)
        for number, channel in enumerate(channels):
            name = error_column(channel.config, channel.variable)
            measured = _read_values(file, channel.variable, channel.vertical, name, rows, kept)
            column, its_errors = channel.on_fitted_scale(*measured, path)
            values[:, number] = column
            has_value |= np.isfinite(column)
            if name:
                errors[number] = its_errors
    if not has_value.all():
        values = values[has_value]
    table = ProfileTable(
        **{name: column[kept[has_value]] for name, column in places.items()},
        values=values,
        errors=np.zeros(values.shape),  # which takes no memory until it is written to
        withheld=np.zeros(len(values), bool),
    )
    for number, column in errors.items():
        table.errors[:, number] = column[has_value]
    return table.withholding(first.withheld) if first.withheld else table
