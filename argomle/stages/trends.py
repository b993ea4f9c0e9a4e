"""The stage that fits a trend to every cell's series in maps.nc, and to the region's mean."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from argomle.cluster import stop
from argomle.cluster.backend import Backend
from argomle.config.schema import Config, Trends
from argomle.errors import InputError, Stopped
from argomle.field.calendar import YEAR
from argomle.products.trends import Status, read_band, read_layout, write_trends
from argomle.series import region
from argomle.series.autocorrelated import whole_lags
from argomle.series.trend import TooShort, design_for, fit_trend, named_noise, sampling_step

BAND_CELLS = 1000  # a few seconds of work, and a few megabytes

Fields = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Band:
    """Some rows of latitude of one variable at one level."""

    path: Path
    variable: str
    level: int
    rows: slice
    years: np.ndarray
    areas: np.ndarray
    settings: Trends


def _field_names(settings: Trends) -> list[str]:
    noise = [f"noise_{parameter.name}" for parameter in named_noise(settings.noise, 1.0).parameters]
    model = ["tau"] if settings.model == "relaxation" else []
    return ["trend", "trend_se", "trend_ci95", "significant", "status", *noise, *model]


def _fit_series(years: np.ndarray, values: np.ndarray, settings: Trends) -> tuple[dict[str, float], np.ndarray | float]:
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


def fit_band(band: Band) -> tuple[Fields, region.Sums]:
    """Each field on the band's cells, and what the fitted cells add to the regional mean."""
    series = read_band(band.path, band.variable, band.level, band.rows)
    fields = {name: np.full(band.areas.shape, np.nan) for name in _field_names(band.settings)}
    for cell, values in enumerate(series):
        stop.check()
        for name, value in _fit_series(band.years, values, band.settings)[0].items():
            fields[name].flat[cell] = value
    fitted = np.isfinite(fields["trend"]).ravel()
    return fields, region.sums(series[fitted], band.areas.ravel()[fitted])


def _fitted(backend: Backend, bands: list[Band]) -> Iterator[tuple[Band, tuple[Fields, region.Sums]]]:
    """Every band's result. This stage keeps no checkpoints, so its message on a stop must not promise any."""
    left = len(bands)
    with contextlib.suppress(Stopped):
        for result in backend.run(fit_band, bands):
            left -= 1
            yield result
    if left:
        raise Stopped(f"stopped {stop.wind_down_reason() or 'early'}, before trends.nc was written. Run it again.")


def _check_record(path: Path, years: np.ndarray, settings: Trends) -> None:
    try:
        design_for(years, np.ones(len(years), bool), settings.model, settings.harmonics)
    except TooShort as error:
        raise InputError(f"{path}: {error} Widen map.times or input.years, and run `argomle map` again.") from None
    if settings.noise == "arma11" and whole_lags(years, sampling_step(years)) is None:
        raise InputError(f"{path}: trends.noise arma11 needs evenly spaced times, and these are not. Use ar1.")


def trends(config: Config, backend: Backend, progress: Callable[[int, int], None]) -> list[str]:
    """Write trends.nc beside maps.nc, and return a summary. `progress` gets the bands done and their total."""
    source, settings = config.resolve(config.output) / "maps.nc", config.trends
    layout = read_layout(source)
    years, areas, levels, names = layout.years, layout.areas, layout.levels, _field_names(settings)
    _check_record(source, years, settings)
    height = max(1, BAND_CELLS // areas.shape[1])
    strips = [slice(first, first + height) for first in range(0, len(areas), height)]
    bands = [
        Band(source, variable, level, rows, years, areas[rows], settings)
        for variable in layout.variables
        for level in range(len(levels))
        for rows in strips
    ]
    shapes = dict.fromkeys(names, (len(levels), *areas.shape))
    shapes |= {f"regional_{name}": (len(levels),) for name in names}
    shapes |= dict.fromkeys(("regional_series", "regional_fit"), (len(years), len(levels)))
    results = {name: {field: np.full(shape, np.nan) for field, shape in shapes.items()} for name in layout.variables}

    parts: dict[tuple[str, int], dict[int, region.Sums]] = defaultdict(dict)
    progress(0, len(bands))
    for done, (band, (fields, sums)) in enumerate(_fitted(backend, bands), 1):
        result, key = results[band.variable], (band.variable, band.level)
        for name, values in fields.items():
            result[name][band.level, band.rows] = values
        parts[key][band.rows.start] = sums
        if len(parts[key]) == len(strips):  # added in a fixed order, so that every backend gives the same bits
            series = region.weighted_mean([part for _, part in sorted(parts.pop(key).items())])
            regional, curve = _fit_series(years, series, settings)
            result["regional_series"][:, band.level], result["regional_fit"][:, band.level] = series, curve
            for name, value in regional.items():
                result[f"regional_{name}"][band.level] = value
        progress(done, len(bands))

    statuses = set().union(*(np.unique(result["status"]).tolist() for result in results.values()))
    if statuses <= {Status.TOO_SHORT, Status.NO_DATA}:
        raise InputError(f"{source}: every cell's record is empty or too short for a trend. Map two years or more.")
    target = source.with_name("trends.nc")
    write_trends(target, layout, results, YEAR * sampling_step(years), config.as_dict())
    lines = [
        _summary(name if pres is None else f"{name} at {pres:g} dbar", result, level)
        for name, result in results.items()
        for level, pres in enumerate(levels)
    ]
    return [*lines, f"wrote {target}"]


def _summary(label: str, result: Fields, level: int) -> str:
    counts = {status: int((result["status"][level] == status).sum()) for status in Status}
    line = f"{label}: {counts[Status.OK]} cells fitted, {int((result['significant'][level] == 1).sum())} significant"
    line += "".join(f", {n} {status.name.lower().replace('_', ' ')}" for status, n in counts.items() if status and n)
    trend, error = result["regional_trend"][level], result["regional_trend_se"][level]
    if np.isnan(error):
        return line
    return f"{line}; regional trend {trend:+.3g} per decade, standard error {error:.2g}"
