"""The stage `trends`: a trend for every cell's series in maps.nc, and for the region's mean."""

from pathlib import Path

import numpy as np

from argomle.cluster import stop
from argomle.config.schema import Trends as TrendSettings
from argomle.errors import InputError
from argomle.field.calendar import YEAR
from argomle.products.trends import Status, read_band, read_layout, write_trends
from argomle.runner.checkpoints import Result, Workspace
from argomle.runner.recipes import version_of
from argomle.runner.session import Session
from argomle.runner.stage import Stage
from argomle.runner.tasks import Task
from argomle.series import region
from argomle.series.autocorrelated import whole_lags
from argomle.series.trend import TooShort, design_for, fit_trend, named_noise, sampling_step

BAND_CELLS = 1000  # a few seconds of work, and a few megabytes

Fields = dict[str, np.ndarray]


def _field_names(settings: TrendSettings) -> list[str]:
    noise = [f"noise_{parameter.name}" for parameter in named_noise(settings.noise, 1.0).parameters]
    model = ["tau"] if settings.model == "relaxation" else []
    return ["trend", "trend_se", "trend_ci95", "significant", "status", *noise, *model]


def _fit_series(
    years: np.ndarray, values: np.ndarray, settings: TrendSettings
) -> tuple[dict[str, float], np.ndarray | float]:
    """The fields that one series has, and its fitted curve."""
    if np.isnan(values).all():
        return {"status": Status.NO_DATA}, np.nan
    try:
        found = fit_trend(years, values, model=settings.model, noise=settings.noise, harmonics=settings.harmonics)
    except TooShort:
        return {"status": Status.TOO_SHORT}, np.nan
    except (ArithmeticError, ValueError):
        return {"status": Status.FAILED}, np.nan
    if not found.parameters:
        return {"status": Status.NO_SCATTER, "trend": 10 * found.trend}, found.fitted
    if not np.isfinite(found.trend + found.half_width):
        return {"status": Status.FAILED}, np.nan
    fields = {
        "status": Status.OK if found.converged else Status.NOT_CONVERGED,
        "trend": 10 * found.trend,
        "trend_se": 10 * found.standard_error,
        "trend_ci95": 10 * found.half_width,
        "significant": abs(found.trend) > found.half_width if found.converged else np.nan,
    }
    for name, value in found.parameters.items():
        fields |= {name: YEAR * value} if name == "tau" else {f"noise_{name}": value}
    return fields, found.fitted


def fit_band(
    path: Path, variable: str, level: int, rows: slice, years: np.ndarray, areas: np.ndarray, settings: TrendSettings
) -> Result:
    """Each field on some rows of latitude, and what the fitted cells add to the regional mean."""
    series = read_band(path, variable, level, rows)
    fields = {name: np.full(areas.shape, np.nan) for name in _field_names(settings)}
    for cell, values in enumerate(series):
        stop.check()
        for name, value in _fit_series(years, values, settings)[0].items():
            fields[name].flat[cell] = value
    fitted = np.isfinite(fields["trend"]).ravel()
    sums = region.sums(series[fitted], areas.ravel()[fitted])._asdict()
    stored = {f"sum_{name}": (("time",) * np.ndim(v) or ("one",), np.atleast_1d(v)) for name, v in sums.items()}
    return Result(stored | {name: (("lat", "lon"), values) for name, values in fields.items()})


def _check_record(path: Path, years: np.ndarray, settings: TrendSettings) -> None:
    try:
        design_for(years, np.ones(len(years), bool), settings.model, settings.harmonics)
    except TooShort as error:
        raise InputError(f"{path}: {error} Widen map.times or input.years, and run `argomle map` again.") from None
    if settings.noise == "arma11" and whole_lags(years, sampling_step(years)) is None:
        raise InputError(f"{path}: trends.noise arma11 needs evenly spaced times, and these are not. Use ar1.")


class Trends(Stage):
    product = "trends.nc"

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.source, self.settings = session.output / "maps.nc", self.config.trends
        self.layout = layout = read_layout(self.source)
        _check_record(self.source, layout.years, self.settings)
        height, stamp = max(1, BAND_CELLS // layout.areas.shape[1]), self.source.stat()
        self.bands = [slice(first, first + height) for first in range(0, len(layout.areas), height)]
        recipe = {"maps": [layout.keys, stamp.st_size, stamp.st_mtime_ns], "trends": self.settings.model_dump()}
        self.stores = {
            (name, level): Workspace(self.config).store(
                Path("work", "trends", f"{name}-{level}"), recipe | version_of("trends")
            )
            for name in layout.variables
            for level in range(len(layout.levels))
        }
        self.results: dict[str, Fields] = {}

    def work(self) -> bool:
        years, areas = self.layout.years, self.layout.areas
        tasks = [
            Task(store, f"{rows.start:04d}", fit_band, (self.source, *level, rows, years, areas[rows], self.settings))
            for level, store in self.stores.items()
            for rows in self.bands
        ]
        return self.session.run("trends", "bands", tasks, share=True)

    def write(self) -> None:
        layout, names = self.layout, _field_names(self.settings)
        years, count = layout.years, len(layout.levels)
        shapes = dict.fromkeys(names, (count, *layout.areas.shape)) | {f"regional_{name}": (count,) for name in names}
        shapes |= dict.fromkeys(("regional_series", "regional_fit"), (len(years), count))
        self.results = {
            name: {key: np.full(shape, np.nan) for key, shape in shapes.items()} for name in layout.variables
        }
        for (variable, level), store in self.stores.items():
            result, parts = self.results[variable], []
            for rows in self.bands:
                stop.check()
                arrays = store.read(f"{rows.start:04d}").arrays
                parts.append(region.Sums._make(arrays[f"sum_{name}"] for name in region.Sums._fields))
                for name in names:
                    result[name][level, rows] = arrays[name]
            series = region.weighted_mean(parts)
            regional, curve = _fit_series(years, series, self.settings)
            result["regional_series"][:, level], result["regional_fit"][:, level] = series, curve
            for name, value in regional.items():
                result[f"regional_{name}"][level] = value
        statuses = set().union(*(np.unique(result["status"]).tolist() for result in self.results.values()))
        if statuses <= {Status.TOO_SHORT, Status.NO_DATA}:
            raise InputError(
                f"{self.source}: every cell's record is empty or too short for a trend. Map two years or more."
            )
        configuration = layout.configuration | {"trends": self.settings.model_dump(mode="json")}
        write_trends(self.path, layout, self.results, YEAR * sampling_step(years), configuration)

    def summary(self) -> list[str]:
        lines = [
            _summary(name if pres is None else f"{name} at {pres:g} dbar", result, level)
            for name, result in self.results.items()
            for level, pres in enumerate(self.layout.levels)
        ]
        return [*lines, f"The trends are in {self.path}"]


def _summary(label: str, result: Fields, level: int) -> str:
    counts = {status: int((result["status"][level] == status).sum()) for status in Status}
    line = f"{label}: {counts[Status.OK]} cells fitted, {int((result['significant'][level] == 1).sum())} significant"
    line += "".join(f", {n} {status.name.lower().replace('_', ' ')}" for status, n in counts.items() if status and n)
    trend, error = result["regional_trend"][level], result["regional_trend_se"][level]
    if np.isnan(error):
        return line
    return f"{line}; regional trend {trend:+.3g} per decade, standard error {error:.2g}"
