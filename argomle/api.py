"""The commands as Python functions. They work on an output folder; `argomle.Mapper` works in memory."""

import json
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from argomle.cli.reporters import reporter
from argomle.config import Config, load_config
from argomle.runner.session import Session, open_session
from argomle.runner.stage import complete
from argomle.stages import STAGES

if TYPE_CHECKING:
    import pandas
    import xarray

Source = str | os.PathLike[str] | Mapping[str, Any] | Config

_SHARED = """
    config : path, mapping or the result of `load_config`
        The configuration. Under MPI every rank makes the call.
    overrides : strings
        Changes to it, each as "section.key=value".
    progress : bool
        Print what the command prints."""
_OVERWRITE = """
    overwrite : bool
        Redo finished work whose settings or inputs have changed."""
_DATA = """
    data : DataFrame or Dataset
        Profiles to use in place of `input.paths`."""
_EXAMPLE = """
    >>> import argomle
    >>> table = argomle.simulate_profiles(floats=6, years=(2015, 2017), lat=(18, 24), lon=(-44, -38))
    >>> config = {"input": {"levels": [10]}, "output": "out"}
    >>> config["grid"] = {"lat": [20, 22], "lon": [-42, -40], "mask_land": False}"""
_RUN = "\n    >>> climatology = argomle.run(config, data=table)"


def _documented(function: Any) -> Any:
    """Fill in the parts that the docstrings share."""
    parts = {"shared": _SHARED, "overwrite": _OVERWRITE, "data": _DATA, "example": _EXAMPLE, "run": _EXAMPLE + _RUN}
    for name, text in parts.items():
        function.__doc__ = (function.__doc__ or "").replace(f"\n    {{{name}}}", text)
    return function


def _do(
    action: Callable[[Session], Any],
    config: Source,
    overrides: Iterable[str],
    progress: bool,
    overwrite: bool = False,
    data: Any = None,
    reads: bool = False,
) -> tuple[Path, Any]:
    """The output folder, and what the action returned; None on the MPI ranks that only serve."""
    overrides = [overrides] if isinstance(overrides, str) else list(overrides)
    inputs = config.get("input") or {} if isinstance(config, Mapping) else None
    without_files = data is not None or (not reads and isinstance(inputs, Mapping) and "paths" not in inputs)
    settings = load_config(config, overrides + ["input.paths=[]"] * without_files)
    with open_session(settings, reporter() if progress else None, overwrite) as session:
        found = action(session) if session else None
    return settings.resolve(settings.output), found


def _stage(name: str, config: Source, overrides: Iterable[str], progress: bool, overwrite: bool) -> Path:
    entry = STAGES[name]
    output = _do(lambda session: complete(entry.load()(session)), config, overrides, progress, overwrite)[0]
    return output / entry.products[0]


def _load(path: Path) -> "xarray.Dataset":
    import xarray

    return xarray.load_dataset(path, decode_timedelta=False)


@_documented
def run(
    config: Source, overrides: Iterable[str] = (), *, data: Any = None, overwrite: bool = False, progress: bool = False
) -> "xarray.Dataset":
    """Ingest, fit and merge, skipping what is done, and return climatology.nc, on (pres, lat, lon).

    Parameters
    ----------
    {shared}
    {data}
    {overwrite}

    Examples
    --------
    {run}
    >>> climatology.temp_phi.shape
    (1, 2, 2)
    """
    from argomle.stages.climatology import Run

    output = _do(
        lambda session: complete(Run(session, data=data)), config, overrides, progress, overwrite, data, reads=True
    )[0]
    return _load(output / Run.product)


@_documented
def ingest(
    config: Source, overrides: Iterable[str] = (), *, data: Any = None, overwrite: bool = False, progress: bool = False
) -> "xarray.Dataset":
    """Read and check the profiles, and return observations.nc, on (profile, pres).

    Parameters
    ----------
    {shared}
    {data}
    {overwrite}

    Examples
    --------
    {example}
    >>> argomle.ingest(config, data=table).temp.dims
    ('profile', 'pres')
    """
    from argomle.stages import climatology, levels

    output = _do(
        lambda session: climatology.ingest(session, data), config, overrides, progress, overwrite, data, reads=True
    )[0]
    return _load(output / levels.OBSERVATIONS)


@_documented
def map(
    config: Source, overrides: Iterable[str] = (), *, overwrite: bool = False, progress: bool = False
) -> "xarray.Dataset":
    """Map a finished run at `map.times`, and return maps.nc, on (time, pres, lat, lon).

    Parameters
    ----------
    {shared}
    {overwrite}

    Examples
    --------
    {run}
    >>> argomle.map(config, ["map.times=2016-02"]).temp_error.shape
    (1, 1, 2, 2)
    """
    return _load(_stage("map", config, overrides, progress, overwrite))


@_documented
def validate(
    config: Source, overrides: Iterable[str] = (), *, overwrite: bool = False, progress: bool = False
) -> "pandas.DataFrame":
    """Cross-validate a finished run, and return validation.json: a row for each level, scheme and model.

    Parameters
    ----------
    {shared}
    {overwrite}

    Examples
    --------
    {run}
    >>> argomle.validate(config).model.tolist()[:3]
    ['fitted', 'reference', 'mean']
    """
    import pandas

    return pandas.DataFrame(json.loads(_stage("validate", config, overrides, progress, overwrite).read_text("utf-8")))


@_documented
def trends(
    config: Source, overrides: Iterable[str] = (), *, overwrite: bool = False, progress: bool = False
) -> "xarray.Dataset":
    """Fit a trend to each cell's maps, and return trends.nc, on (pres, lat, lon). Trends are per decade.

    Parameters
    ----------
    {shared}
    {overwrite}

    Examples
    --------
    {run}
    >>> maps = argomle.map(config)
    >>> argomle.trends(config).temp_trend.shape
    (1, 2, 2)
    """
    return _load(_stage("trends", config, overrides, progress, overwrite))


@_documented
def derive(
    config: Source, overrides: Iterable[str] = (), *, overwrite: bool = False, progress: bool = False
) -> "xarray.Dataset":
    """Derive `derive.variables` from the maps of temperature and salinity, and return derived.nc.

    Each has its `_error`, from an ensemble. With `derive.sections` there is also `transport`, on (section, time).

    Parameters
    ----------
    {shared}
    {overwrite}

    Examples
    --------
    {example}
    >>> config["input"] = {"variables": ["temp", "psal"], "levels": [10, 1000]}
    >>> config |= {"map": {"times": "2016-02"}, "ensemble": {"members": 10}}
    >>> climatology = argomle.run(config, data=table)
    >>> maps = argomle.map(config)
    >>> argomle.derive(config, ["derive.variables=[sigma0]"]).sigma0_error.shape
    (1, 2, 2, 2)
    """
    return _load(_stage("derive", config, overrides, progress, overwrite))


@_documented
def integrate(
    config: Source, overrides: Iterable[str] = (), *, overwrite: bool = False, progress: bool = False
) -> "xarray.Dataset":
    """Integrate the maps over `all` and each of `regions`, and return integrals.nc, on (region, time, pres).

    VAR_mean is in the variable's units, VAR_total in those times m², and VAR_trend is per decade. Their errors come
    from an ensemble, whose series are in VAR_mean_members.

    Parameters
    ----------
    {shared}
    {overwrite}

    Examples
    --------
    {run}
    >>> maps = argomle.map(config)
    >>> found = argomle.integrate(config, ["regions.north={lat: [21, 22]}", "ensemble.members=20"])
    >>> found.region.values.tolist(), found.temp_mean_error.shape
    (['all', 'north'], (2, 36, 1))
    """
    return _load(_stage("integrate", config, overrides, progress, overwrite))


@_documented
def check_floats(
    config: Source, overrides: Iterable[str] = (), *, overwrite: bool = False, progress: bool = False
) -> "pandas.DataFrame":
    """Do what `argomle floats` does, and return floats.csv: each float's offset and drift against all the others.

    Parameters
    ----------
    {shared}
    {overwrite}

    Examples
    --------
    {run}
    >>> argomle.check_floats(config).columns.tolist()
    ['float_id', 'variable', 'n', 'offset', 'offset_se', 'drift', 'drift_se', 'since', 'suspect']
    """
    from argomle.floats.files import read_table

    return read_table(_stage("floats", config, overrides, progress, overwrite))


@_documented
def update(
    config: Source, overrides: Iterable[str] = (), *, overwrite: bool = False, progress: bool = False
) -> "xarray.Dataset":
    """Take in new and changed input files, extend the products with the fit that there is, and return maps.nc.

    The last `update.revise_months` are mapped again and marked `provisional`. Earlier months stay bit for bit.

    Parameters
    ----------
    {shared}
    overwrite : bool
        Go on even though input files have gone with many of the profiles.

    Examples
    --------
    {example}
    >>> config["input"]["paths"] = "floats-*.csv"
    >>> table[table.time < "2017-12"].to_csv("floats-1.csv", index=False)
    >>> climatology, maps = argomle.run(config), argomle.map(config)
    >>> table[table.time >= "2017-12"].to_csv("floats-2.csv", index=False)
    >>> argomle.update(config).provisional.values[-5:].tolist()
    [0, 0, 1, 1, 1]
    """
    from argomle.stages.update import Update

    output = _do(lambda session: complete(Update(session)), config, overrides, progress, overwrite, reads=True)[0]
    return _load(output / Update.product)


@_documented
def predict(
    config: Source,
    table: "str | os.PathLike[str] | pandas.DataFrame | xarray.Dataset",
    overrides: Iterable[str] = (),
    *,
    out: str | os.PathLike[str] | None = None,
    coverage: float = 0.95,
    progress: bool = False,
) -> "pandas.DataFrame | None":
    """Predict from a finished run at any places and times.

    Returns the table's rows with VAR_predicted and VAR_error (the field and its standard error), and VAR_lower and
    VAR_upper (for a new float's measurement), in the variable's units. Under MPI only rank 0 gets it.

    Parameters
    ----------
    {shared}
    table : path, DataFrame or Dataset
        Rows of time, latitude and longitude, and of pressure in dbar if the run has several levels.
    out : path
        A file to write the result to as well.
    coverage : float
        The probability of the interval.

    Examples
    --------
    {run}
    >>> import pandas as pd
    >>> mooring = pd.DataFrame({"time": ["2016-02-01", "2016-03-01"], "lat": 21.2, "lon": -40.7})
    >>> argomle.predict(config, mooring).columns.tolist()[3:]
    ['temp_predicted', 'temp_error', 'temp_lower', 'temp_upper']
    """
    from argomle.stages.predict_table import PredictTable

    def action(session: Session) -> "pandas.DataFrame":
        source = Path(table) if isinstance(table, str | os.PathLike) else table
        complete(stage := PredictTable(session, source, Path(out) if out else None, coverage))
        return stage.table

    return _do(action, config, overrides, progress)[1]


@_documented
def report(config: Source, overrides: Iterable[str] = (), *, progress: bool = False) -> Path:
    """Draw whatever has been made so far, and return the path of report.html.

    Parameters
    ----------
    {shared}

    Examples
    --------
    {example}
    >>> observations = argomle.ingest(config, data=table)
    >>> argomle.report(config).name
    'report.html'
    """
    from argomle.stages.report import make_report

    return _do(make_report, config, overrides, progress)[0] / "report.html"
