"""The stage `trends`: a trend for every cell's series in maps.nc, and for the region's mean."""

from pathlib import Path

import numpy as np

from argomle.cluster import stop
from argomle.config.schema import Trends as TrendSettings
from argomle.errors import InputError
from argomle.field.calendar import YEAR
from argomle.field.levels import describe_level
from argomle.products.maps_file import Layout, read_layout, read_within_data
from argomle.products.trends import Status, write_trends
from argomle.runner.checkpoints import Result, Workspace
from argomle.runner.recipes import version_of
from argomle.runner.session import Session
from argomle.runner.stage import Stage
from argomle.runner.tasks import Task
from argomle.series import region
from argomle.series.autocorrelated import whole_lags
from argomle.series.mapped import Simulated, discoveries, with_mapping_error
from argomle.series.trend import TooShort, design_for, fit_trend, named_noise, sampling_step
from argomle.stages import sizes
from argomle.stages.fresh_products import refuse_stale_maps
from argomle.stages.trend_errors import MappingErrors

BAND_CELLS = 1000  # a few seconds of work, and a few megabytes

Fields = dict[str, np.ndarray]


def _field_names(settings: TrendSettings) -> list[str]:
    noise = [f"noise_{parameter.name}" for parameter in named_noise(settings.noise, 1.0).parameters]
    model = ["tau"] if settings.model == "relaxation" else []
    return ["trend", "trend_se", "freedom", "status", *noise, *model]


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
        "freedom": found.freedom,
    }
    for name, value in found.parameters.items():
        fields |= {name: YEAR * value} if name == "tau" else {f"noise_{name}": value}
    return fields, found.fitted


def fit_band(
    path: Path, variable: str, level: int, rows: slice, years: np.ndarray, areas: np.ndarray, settings: TrendSettings
) -> Result:
    """Each field on some rows of latitude, and what the fitted cells add to the regional mean."""
    series = read_within_data(path, variable, level, rows).reshape(len(years), -1).T
    fields = {name: np.full(areas.shape, np.nan) for name in _field_names(settings)}
    for cell, values in enumerate(series):
        stop.check()
        for name, value in _fit_series(years, values, settings)[0].items():
            fields[name].flat[cell] = value
    fitted = np.isfinite(fields["trend"]).ravel()
    sums = region.sums(series[fitted], areas.ravel()[fitted])._asdict()
    stored = {f"sum_{name}": (("time",) * np.ndim(v) or ("one",), np.atleast_1d(v)) for name, v in sums.items()}
    return Result(stored | {name: (("lat", "lon"), values) for name, values in fields.items()})


def _check_record(path: Path, layout: Layout, settings: TrendSettings) -> None:
    years = layout.years
    outside = np.all(list(layout.outside_data.values()), axis=0)
    try:
        design_for(years, ~outside, settings.model, settings.harmonics)
    except TooShort as error:
        uncounted = f" {outside.sum():,} times outside the data do not count." * bool(outside.any())
        mend = "Widen map.times or input.years, and run `argomle map` again."
        raise InputError(f"{path}: {error}{uncounted} {mend}") from None
    if settings.noise == "arma11" and whole_lags(years, sampling_step(years)) is None:
        raise InputError(f"{path}: trends.noise arma11 needs evenly spaced times, and these are not. Use ar1.")


class Trends(Stage):
    product = "trends.nc"

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.source, self.settings = session.output / "maps.nc", self.config.trends
        self.layout = layout = read_layout(self.source)
        refuse_stale_maps(session, layout)
        _check_record(self.source, layout, self.settings)
        height, stamp = max(1, BAND_CELLS // layout.areas.shape[1]), self.source.stat()
        self.bands = [slice(first, first + height) for first in range(0, len(layout.areas), height)]
        recipe = {"maps": [layout.keys, stamp.st_size, stamp.st_mtime_ns], "trends": self.settings.model_dump()}
        self.mapping = MappingErrors(session, self.source, layout)
        if self.mapping.ensemble and any((share < 1).any() for share in self.mapping.ensemble.shares.values()):
            recipe["by the sea's share"] = [channel.name for channel in self.mapping.channels.values()]
        self.stores = {
            (name, level): Workspace(self.config).store(
                Path("work", "trends", f"{name}-{level}"), recipe | version_of("trends")
            )
            for name in layout.variables
            for level in range(len(layout.levels(name)))
        }
        sizes.check_trends(session, len(layout.days), layout.areas.size, len(self.bands), self.stores.values())
        self.results: dict[str, Fields] = {}

    def work(self) -> bool:
        years = self.layout.years
        areas = {level: self.mapping.areas(*level) for level in self.stores}
        tasks = [
            Task(
                store,
                f"{rows.start:04d}",
                fit_band,
                (self.source, *level, rows, years, areas[level][rows], self.settings),
            )
            for level, store in self.stores.items()
            for rows in self.bands
        ]
        return all([self.session.run("trends", "bands", tasks, share=True), self.mapping.work()])

    def _level(self, variable: str, level: int) -> Fields:
        """One level's results, from its bands."""
        store, names = self.stores[variable, level], _field_names(self.settings)
        cells, parts = {name: np.full(self.layout.areas.shape, np.nan) for name in names}, []
        for rows in self.bands:
            stop.check()
            arrays = store.read(f"{rows.start:04d}").arrays
            parts.append(region.Sums._make(arrays[f"sum_{name}"] for name in region.Sums._fields))
            for name in names:
                cells[name][rows] = arrays[name]
        series = region.weighted_mean(parts)
        found, curve = _fit_series(self.layout.years, series, self.settings)
        of_cells, of_region = self.mapping.of(variable, level, np.isfinite(series))
        cells = _judged(cells, of_cells)
        regional = _judged({name: np.array(found.get(name, np.nan), float) for name in names}, of_region)
        regional |= {"series": series, "fit": curve + 0 * self.layout.years}
        cells["significant_fdr"] = discoveries(cells["p_value"], self.settings.fdr)
        return cells | {f"regional_{name}": values for name, values in regional.items()}

    def write(self) -> None:
        layout = self.layout
        for variable in layout.variables:
            levels = [self._level(variable, level) for level in range(len(layout.levels(variable)))]
            self.results[variable] = {
                name: np.stack([level[name] for level in levels], axis=int(values.ndim == 1))
                for name, values in levels[0].items()
            }
        statuses = set().union(*(np.unique(result["status"]).tolist() for result in self.results.values()))
        if statuses <= {Status.TOO_SHORT, Status.NO_DATA}:
            raise InputError(
                f"{self.source}: every cell's record is empty or too short for a trend. Map two years or more."
            )
        configuration = layout.configuration | self.config.model_dump(mode="json", include={"trends", "ensemble"})
        methods = {variable: self.mapping.method(variable) for variable in layout.variables}
        write_trends(self.path, layout, self.results, YEAR * sampling_step(layout.years), configuration, methods)

    def summary(self) -> list[str]:
        lines = [
            _summary(describe_level(name, vertical), result, level, self.settings.fdr)
            for name, result in self.results.items()
            for level, vertical in enumerate(self.layout.levels(name))
        ]
        lines += [
            f"Note: {outside.sum():,} of {len(outside):,} times lie outside the data of {name}, and are left out."
            for name, outside in self.layout.outside_data.items()
            if outside.any()
        ]
        return [*lines, *self.mapping.notes(), f"The trends are in {self.path}"]


def _judged(fields: Fields, simulated: Simulated) -> Fields:
    """The fields of the product, from those of the series alone."""
    trend, own = fields["trend"], {name: values for name, values in fields.items() if name != "freedom"}
    error, half_width, p_value = with_mapping_error(trend, fields["trend_se"], fields["freedom"], simulated)
    p_value = np.where(fields["status"] == Status.OK, p_value, np.nan)
    return own | {
        "trend_se": error,
        "trend_mapping_se": np.where(np.isnan(error), np.nan, simulated.mapping),
        "trend_ci95": half_width,
        "p_value": p_value,
        "significant": np.where(np.isnan(p_value), np.nan, np.abs(trend) > half_width),
    }


def _summary(label: str, result: Fields, level: int, fdr: float) -> str:
    counts = {status: int((result["status"][level] == status).sum()) for status in Status}
    line = f"{label}: {counts[Status.OK]} cells fitted, {int((result['significant'][level] == 1).sum())} significant"
    line += f" ({int((result['significant_fdr'][level] == 1).sum())} at a false discovery rate of {100 * fdr:g}%)"
    line += "".join(f", {n} {status.name.lower().replace('_', ' ')}" for status, n in counts.items() if status and n)
    trend, error = result["regional_trend"][level], result["regional_trend_se"][level]
    if np.isnan(error):
        return line
    return f"{line}; regional trend {trend:+.3g} per decade, standard error {error:.2g}"
