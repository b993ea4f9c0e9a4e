"""`Mapper`: the stages, run in memory."""

import contextlib
import copy
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from argomle import old_pickles
from argomle.cli.reporters import reporter
from argomle.cluster.launch import open_backend
from argomle.config import Config, load_config
from argomle.config.load import load_config_for
from argomle.errors import InputError
from argomle.field import calendar
from argomle.mapper_arguments import as_moments, as_points, key_for_level, with_changes
from argomle.model.fitted import MODEL_FACTS
from argomle.model.stored import StoredClimatology
from argomle.products import units
from argomle.products.gridfile import load_dataset
from argomle.products.maps_file import OUTSIDE_DATA
from argomle.runner.checkpoints import Store
from argomle.runner.progress import Reporter
from argomle.runner.session import Session
from argomle.stages import saved
from argomle.stages.climatology import Run
from argomle.stages.derive import Derive
from argomle.stages.floats import Floats, read_new_floats
from argomle.stages.fresh_products import refuse_changed_user_files
from argomle.stages.given_model import describe_use
from argomle.stages.in_memory import observations_in_memory
from argomle.stages.integrate import Integrate
from argomle.stages.maps import Map
from argomle.stages.members import Members
from argomle.stages.observations import IngestedObservations
from argomle.stages.predict import COLUMNS, Predict, check_coverage
from argomle.stages.stable import describe_stability
from argomle.stages.validate import Validate
from argomle.stages.verdict import verdict


class Mapper:
    """Fit local covariances to profiles, then map, predict and validate, all in memory.

    It runs the same code as the command line, and gives the same numbers. Large jobs use every core, or `run.workers`.

    Parameters
    ----------
    progress : bool
        Print what the commands print.
    **sections
        The sections of a configuration, as mappings: `estimator="pooled"`, `grid={"step": 2}`, `window`, `mean`,
        `model`, `input` (without `paths`) and so on. With `fitted=FILE`, `fit` takes that climatology's model.

    Examples
    --------
    >>> import argomle
    >>> table = argomle.simulate_profiles(floats=6, years=(2015, 2016), lat=(18, 24), lon=(-44, -38))
    >>> mapper = argomle.Mapper(grid={"lat": [20, 22], "lon": [-42, -40], "mask_land": False})
    >>> mapper = mapper.fit(table, "temp", level=300)
    >>> mapper.climatology.temp_phi.dims
    ('pres', 'lat', 'lon')
    >>> mapper.map(["2016-02"]).temp_error.shape
    (1, 1, 2, 2)
    >>> list(mapper.predict(21.2, -40.7, ["2016-02-01", "2016-03-01"]))
    ['predicted', 'error', 'lower', 'upper']
    >>> mapper.validate(folds=2).scheme.unique().tolist()
    ['loo', 'lofo', 'folds']
    """

    def __init__(self, *, progress: bool = False, **sections: Any) -> None:
        given = sections.get("input") or {}
        sections["input"] = {**given, "paths": []} if isinstance(given, Mapping) else given
        self._given = load_config({"output": "unused", **sections})
        self._progress = progress
        if self._given.run.backend == "mpi":
            raise InputError("run.backend: a Mapper works in one process's memory. Under MPI, use `argomle.run`.")
        self._fitted: tuple[IngestedObservations, xr.Dataset] | None = None

    def fit(self, data: Any, variable: str | None = None, level: Any = None) -> Self:
        """Check the profiles, fit the mean and each cell's covariance, and return the mapper.

        Parameters
        ----------
        data : DataFrame, Dataset, or paths of files
            A row for each sample, with time, latitude, longitude, the variable, and where they exist pressure and
            float id; or what `read_profiles` returns.
        variable : str
            A column, or a derived variable such as "heat_content". By default, `input.variables`.
        level : float, (top, bottom), or a list of either
            In dbar: a pressure, or a layer for a variable such as "heat_content".
            By default, `input.levels` and `input.layers`.
        """
        changes: dict[str, Any] = {} if variable is None else {"input.variables": variable}
        config = with_changes(self._given, changes)
        if level is not None:
            config = with_changes(config, {key_for_level(level, config.input.variables): level})
        if config.fitted:
            return self._take_model(config, saved.load(config.resolve(config.fitted)).climatology, data)
        with self._session(config) as session:
            stage = Run(session, observations_in_memory(session, data))
            stage.work()
            product = stage.result()
            session.reporter.say(*verdict(stage.observations, product))
        self._fitted = stage.observations, product
        return self

    def with_data(self, data: Any, *, mean: str | None = None) -> Self:
        """Another mapper, with the same fit and other observations. Nothing is fitted.

        Parameters
        ----------
        data : DataFrame, Dataset, or paths of files
            As for `fit`. With None, the maps are the mean, with its whole error.
        mean : "stored" or "local"
            By default the fit's mean is kept, with its error, and observations outside the grid are not used.
            "local" estimates the mean from `data`, which then has to be a record of some years.

        Examples
        --------
        >>> import argomle
        >>> table = argomle.simulate_profiles(floats=6, years=(2015, 2016), lat=(18, 24), lon=(-44, -38))
        >>> mapper = argomle.Mapper(grid={"step": 3, "mask_land": False}).fit(table, "temp", level=300)
        >>> cruise = table[table.time.dt.strftime("%Y-%m") == "2016-02"]
        >>> mapper.with_data(cruise).map().time.size
        1
        """
        observations, _ = self._require_fit()
        stored = StoredClimatology(self._whole_climatology(), "this Mapper's climatology")
        config = load_config_for(stored, saved.settings_for_other_data(observations.config, mean))
        return copy.copy(self)._take_model(config, stored, data)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, the observations and the settings into one NetCDF file, which also serves as `fitted`.

        Parameters
        ----------
        path : path
            Of the file. A mean file, covariates and a bathymetry are not saved with it, but named.

        Examples
        --------
        >>> import argomle
        >>> table = argomle.simulate_profiles(floats=6, years=(2015, 2016), lat=(18, 24), lon=(-44, -38))
        >>> argomle.Mapper(grid={"step": 3, "mask_land": False}).fit(table, "temp", level=300).save("mapper.nc")
        >>> argomle.Mapper.load("mapper.nc").map("2016-02").temp.dims
        ('time', 'pres', 'lat', 'lon')
        """
        if Path(path).expanduser().is_dir():
            raise InputError(f"{path} is a folder. Name a file, such as {Path(path, 'mapper.nc')}.")
        saved.save(Path(path).expanduser(), self._require_fit()[0], self._whole_climatology())

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, progress: bool = False, **sections: Any) -> Self:
        """A fitted mapper. It has the observations too, unless `path` is a bare climatology.nc: see `with_data`.

        Parameters
        ----------
        path : path
            What `save` has written, a climatology.nc, or the output folder of a finished run.
        progress, **sections
            As for a new mapper. A key that contradicts the fit is refused.

        Examples
        --------
        >>> import argomle
        >>> table = argomle.simulate_profiles(floats=6, years=(2015, 2016), lat=(18, 24), lon=(-44, -38))
        >>> config = {"input": {"levels": [300]}, "grid": {"step": 3, "mask_land": False}, "output": "out"}
        >>> climatology = argomle.run(config, data=table)
        >>> argomle.Mapper.load("out/climatology.nc").map().time.size  # the seasonal mean
        12
        """
        loaded = saved.load(Path(path).expanduser())
        config = saved.configuration_of(loaded, sections)
        mapper = cls(progress=progress, **saved.settings_of_fit(loaded, config))
        return mapper._take_model(config, loaded.climatology, None, saved.observations_of(loaded, config))

    def _take_model(
        self, config: Config, stored: StoredClimatology, data: Any, observations: IngestedObservations | None = None
    ) -> Self:
        with self._session(config) as session:
            stage = Run(session, observations or observations_in_memory(session, data, stored))
            stage.work()
            session.reporter.say(*describe_use(stage.observations, stored.name))
        self._fitted = stage.observations, stored.dataset.assign_attrs(argomle_keys=json.dumps(stage.keys()))
        return self

    def _whole_climatology(self) -> xr.Dataset:
        """That of a mapper which an earlier release has pickled lacks part of the model, which its checkpoints have."""
        observations, climatology = self._require_fit()
        if MODEL_FACTS in climatology.attrs or observations.config.fitted:
            return climatology
        with self._session(observations.config) as session:
            return Run(session, observations).result()

    @property
    def climatology(self) -> xr.Dataset:
        """The fitted parameters and the mean, on (pres, lat, lon), as climatology.nc has them."""
        return self._require_fit()[1]

    def map(self, times: Any = None) -> xr.Dataset:
        """The field, its anomaly and its standard error on (time, pres, lat, lon), as maps.nc has them.

        Parameters
        ----------
        times : dates, or months such as "2016-02"
            A month stands for its middle. By default `map.times`, or else every month that the data span.
        """
        observations = self._observations({} if times is None else {"map.times": as_moments(times)})
        with self._session(observations.config) as session:
            stage = Map(session, observations)
            with _cleared_after(stage.stores):
                stage.work()
                product = stage.result()
            if self._progress:
                session.reporter.say(*describe_stability(observations, product))
        return product

    def predict(
        self, lat: ArrayLike, lon: ArrayLike, time: Any, *, pres: ArrayLike | None = None, coverage: float = 0.95
    ) -> xr.Dataset:
        """Predict at any places and times.

        Returns `predicted` and `error` (the field and its standard error), and `lower` and `upper` (for a new float's
        measurement), on `point`, in the variable's units. They are NaN where there is no fit. If several variables
        were fitted, each name begins with its variable's. `outside_data` marks any times outside the data.
        Layers that overlap have names of their own, as `heat_content_0_700_predicted`, for the points that they hold;
        without `pres`, for all. The plain names then serve the points that lie in only one.

        Parameters
        ----------
        lat, lon : numbers or arrays
            Degrees north and east. They are broadcast with `time`, and flattened.
        time : dates, ISO 8601 text, or days since 1950-01-01
        pres : number or (n,) array
            In dbar. Needed if several levels were fitted.
        coverage : float
            The probability of the interval.
        """
        observations = self._observations({})
        points = as_points(lat, lon, time, pres)
        check_coverage(coverage)
        with self._session(observations.config) as session:
            stage = Predict(session, points, coverage, observations)
            stage.work()
            by_output = stage.result()
        stage.discard()
        where = {"lat": points.lat, "lon": points.lon, "time": calendar.to_times(points.days).astype("M8[ns]")}
        product = xr.Dataset(coords={name: ("point", values) for name, values in where.items()})
        for output, columns in by_output.items():
            variable = output.variable
            source = observations.sources[variable]
            prefix = f"{output.name}_" * bool(len(observations.verticals) > 1 or output.layer)
            for name, values in zip(COLUMNS, columns, strict=True):
                product[prefix + name] = (
                    "point",
                    values,
                    (units.difference if name == "error" else units.on_scale)(source),
                )
            if not output.layer and (outside := stage.outside_data().get(variable)) is not None:
                product.coords[prefix + OUTSIDE_DATA] = "point", outside
        return product.assign_attrs(coverage=coverage)

    def validate(
        self, folds: int | None = None, *, holdout: float | None = None, seed: int | None = None
    ) -> pd.DataFrame:
        """Score the predictions of observations that are left out: a row for each scheme and model.

        The columns are those of validation.json. Errors are in the variable's units, and coverages are fractions.

        Parameters
        ----------
        folds : int
            Withhold each of this many shares of the floats from everything, in turn. Each costs one more fit.
        holdout : float
            Withhold this one share of them.
        seed : int
            Chooses which floats.
        """
        given = {"validate.folds": folds, "validate.holdout": holdout, "validate.seed": seed}
        observations = self._observations({key: value for key, value in given.items() if value is not None})
        with self._session(observations.config) as session:
            stage = Validate(session, observations)
            stage.work()
            return pd.DataFrame(stage.result())

    def check_floats(self, table: Any) -> pd.DataFrame:
        """Each float's offset and drift against the mapper's other floats, as floats.csv has them. Nothing is fitted.

        Parameters
        ----------
        table : DataFrame, Dataset, or paths of files
            Profiles with float ids, as for `fit`. The floats may be new, or among those that were fitted.

        Examples
        --------
        >>> import argomle
        >>> ocean = {"years": (2015, 2016), "lat": (18, 24), "lon": (-44, -38), "layered": True}
        >>> table = argomle.simulate_profiles(floats=12, **ocean, salinity_drift={9000001: {"offset": 0.2}})
        >>> new = table.float_id == 9000001
        >>> mapper = argomle.Mapper(grid={"step": 3, "mask_land": False}).fit(table[~new], "psal", level=1500)
        >>> mapper.check_floats(table[new])[["float_id", "offset", "suspect"]].round(1).values.tolist()
        [[9000001, 0.2, True]]
        """
        observations = self._observations({})
        with self._session(observations.config) as session:
            stage = Floats(session, observations, read_new_floats(session, observations, table))
            try:
                stage.work()
                return stage.result().table()
            finally:
                stage.discard()

    def derive(
        self, times: Any = None, *, members: int | None = None, seed: int | None = None, **settings: Any
    ) -> xr.Dataset:
        """Density, currents, transports and the like, each with its `_error`, as derived.nc has them.

        Parameters
        ----------
        times, members, seed
            As for `ensemble`, whose members give the errors.
        **settings
            Changes to the configuration's `derive`: `variables`, `layers`, `isotherms`, `densities`, `reference_pres`
            and `sections`.

        Examples
        --------
        >>> import argomle
        >>> table = argomle.simulate_profiles(floats=4, years=(2016, 2016), lat=(18, 24), lon=(-48, -42), layered=True)
        >>> mapper = argomle.Mapper(grid={"step": 2}, input={"variables": ["temp", "psal"]})
        >>> mapper = mapper.fit(table, level=[10, 1000])
        >>> derived = mapper.derive("2016-06", members=10, sections={"east": {"lat": [19, 23], "lon": -45}})
        >>> derived.u_error.dims, derived.transport.dims
        (('time', 'pres', 'lat', 'lon'), ('section', 'time'))
        """
        changes = {f"derive.{key}": value for key, value in settings.items()}
        observations = self._drawing(times, members, seed, changes)
        with self._session(observations.config) as session:
            maps = Map(session, observations)
            stage = Derive(session, maps)
            with _cleared_after(maps.stores, stage.tiles.stores):
                maps.work()
                stage.work()
                return stage.result()

    def ensemble(self, times: Any = None, *, members: int | None = None, seed: int | None = None) -> xr.Dataset:
        """Fields that agree with the observations, on (member, time, pres, lat, lon), as ensemble.nc has them.

        They scatter about the map by its standard error, and are coherent in space and time. So the scatter of any
        statistic over the members is that statistic's error.

        Parameters
        ----------
        times : dates, or months such as "2016-02"
            As for `map`.
        members, seed : int
            How many fields, and which. By default `ensemble.members` and `ensemble.seed`.

        Examples
        --------
        >>> import argomle
        >>> table = argomle.simulate_profiles(floats=6, years=(2015, 2016), lat=(18, 24), lon=(-44, -38))
        >>> mapper = argomle.Mapper(grid={"lat": [20, 22], "lon": [-42, -40], "mask_land": False})
        >>> mapper.fit(table, "temp", level=300).ensemble("2016-02", members=10).temp.shape
        (10, 1, 1, 2, 2)
        """
        with self._integrating(times, members, seed, {"regions": {}, "derive": {}, "ensemble.keep": True}) as stage:
            return load_dataset(Members(stage.ensemble).whole())

    def integrate(
        self,
        regions: Mapping[str, Any] | None = None,
        times: Any = None,
        *,
        members: int | None = None,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Each region's mean, total and trend, with errors from an ensemble, as integrals.nc has them.

        Series are on (region, time, pres). VAR_mean is in the variable's units, VAR_total in those times m², and
        VAR_trend is per decade.

        Parameters
        ----------
        regions : mapping
            {name: {"lat": [south, north], "lon": [west, east]}} or {name: {"path": file, "variable": mask}}. By
            default the configuration's. The region "all" always exists.
        times, members, seed
            As for `ensemble`.

        Examples
        --------
        >>> import argomle
        >>> table = argomle.simulate_profiles(floats=6, years=(2015, 2016), lat=(18, 24), lon=(-44, -38))
        >>> mapper = argomle.Mapper(grid={"lat": [20, 22], "lon": [-42, -40], "mask_land": False})
        >>> series = mapper.fit(table, "temp", level=300).integrate({"north": {"lat": [21, 22]}}, members=20)
        >>> series.temp_mean_error.sel(region="north").shape
        (24, 1)
        """
        changes: dict[str, Any] = {"ensemble.keep": False} | ({} if regions is None else {"regions": regions})
        with self._integrating(times, members, seed, changes) as stage:
            return load_dataset(stage.result())

    def _drawing(
        self, times: Any, members: int | None, seed: int | None, changes: dict[str, Any]
    ) -> IngestedObservations:
        given = {"map.times": None if times is None else as_moments(times)}
        chosen = (given | {"ensemble.members": members, "ensemble.seed": seed}).items()
        return self._observations(changes | {key: value for key, value in chosen if value is not None})

    @contextlib.contextmanager
    def _integrating(
        self, times: Any, members: int | None, seed: int | None, changes: dict[str, Any]
    ) -> Iterator[Integrate]:
        observations = self._drawing(times, members, seed, changes)
        with self._session(observations.config) as session:
            maps = Map(session, observations)
            stage = Integrate(session, maps)
            derived = stage.derived.tiles.stores if stage.derived else {}
            with _cleared_after(maps.stores, stage.ensemble.stores, derived):
                maps.work()
                stage.work()
                yield stage

    def __repr__(self) -> str:
        if not self._fitted:
            return "<Mapper, not fitted>"
        observations = self._fitted[0]
        labels = [channel.label for channel in observations.channels]
        return f"<Mapper of {', '.join(labels[:3])}{', …' * (len(labels) > 3)}; {observations.grid}>"

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> dict[str, Any]:
        """A workspace leaves its checkpoints behind when it is pickled, but a fitted mapper is worth keeping."""
        if not self._fitted:
            return vars(self)
        observations, product = self._fitted
        return vars(self) | {
            "_fitted": (observations.under(observations.config), product),
            "_held": vars(observations.workspace),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        held = state.pop("_held", {})
        vars(self).update(state)
        old_pickles.add_new_keys(self._given)
        if self._fitted:
            observations = self._fitted[0]
            vars(observations.workspace).update(held)
            old_pickles.bring_up_to_date(observations)

    def _require_fit(self) -> tuple[IngestedObservations, xr.Dataset]:
        if self._fitted is None:
            raise InputError("this Mapper has not been fitted. Call its `fit` first.")
        return self._fitted

    def _observations(self, changes: dict[str, Any]) -> IngestedObservations:
        fitted, climatology = self._require_fit()
        observations = fitted.under(with_changes(fitted.config, changes))
        refuse_changed_user_files(observations, json.loads(climatology.attrs["argomle_keys"]))
        return observations

    @contextlib.contextmanager
    def _session(self, config: Config) -> Iterator[Session]:
        run = config.run
        with open_backend("dask" if run.backend == "dask" else "local", run.workers, run.scheduler) as backend:
            assert backend is not None
            yield Session(config, backend, reporter() if self._progress else Reporter(), in_memory=True)


@contextlib.contextmanager
def _cleared_after(*stores_by_group: Mapping[Path, Store]) -> Iterator[None]:
    """A mapper keeps the checkpoints of its fit, but not those of what it is asked for."""
    try:
        yield
    finally:
        for stores in stores_by_group:
            for store in stores.values():
                store.clear()
