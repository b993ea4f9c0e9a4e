"""A region's mean and total through time, and its trend, each with the error that the ensemble gives it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from argomle.config.schema import Trends as TrendSettings
from argomle.field.grid import Grid
from argomle.field.sphere import EARTH_RADIUS_KM
from argomle.series import region
from argomle.series.mapped import Regression, Simulated, spread, with_mapping_error
from argomle.series.trend import fit_trend

_VALUES_AT_ONCE = 4_000_000


def cell_areas(grid: Grid) -> np.ndarray:
    """(lat, lon), in m²."""
    edges = np.radians(np.clip(grid.lat[:, None] + [-grid.step / 2, grid.step / 2], -90, 90))
    return np.broadcast_to(np.diff(np.sin(edges)) * np.radians(grid.step) * (1e3 * EARTH_RADIUS_KM) ** 2, grid.shape)


def in_box(
    lat: np.ndarray, lon: np.ndarray, south_north: Sequence[float] | None, west_east: Sequence[float] | None
) -> np.ndarray:
    """A box has its south and west edges but not the others, so boxes that meet share no place."""
    south, north = south_north or (-90, 90)
    west, east = west_east or (0, 360)
    return (lat >= south) & ((lat < north) | (north == 90)) & ((lon - west) % 360 < ((east - west) % 360 or 360))


class RegionalSeries(NamedTuple):
    mean: np.ndarray  # (time,)
    errors: np.ndarray  # (time, member)
    of_chance: np.ndarray  # (time, member): the same mean, in maps of a drawn ocean that has no trend
    area: float  # m², of the cells that are ever mapped
    share: np.ndarray  # (time,): of the region's sea, what is mapped
    freedom: float = 1e9  # of the variance of a simulated trend


def regional_series(field: np.ndarray, areas: np.ndarray, drawn: np.ndarray, freedom: np.ndarray) -> RegionalSeries:
    """Of a `field` (time, lat, lon), over the cells of the region's sea, which alone have `areas` above 0.

    `drawn` is (2, time, member): the result's `errors` and `of_chance`. `freedom` is each cell's.
    """
    present = np.isfinite(field)
    inside = areas > 0
    ever = inside & present.any(axis=0)
    weights = areas[ever]
    area = float(areas[ever].sum())
    cover = np.array([weights @ at_time[ever] for at_time in present])
    if not area:
        mean = np.full(len(field), np.nan)
    elif (present.all(axis=0) == ever)[inside].all():
        mean = np.array([weights @ at_time[ever] for at_time in field]) / area
    else:
        cells = np.flatnonzero(ever)
        series = field.reshape(len(field), -1)
        parts = np.array_split(cells, 1 + len(cells) * len(field) // _VALUES_AT_ONCE)
        mean = region.weighted_mean(
            [region.sums(series[:, part].T.astype(float), areas.ravel()[part] / area) for part in parts]
        )
    errors, of_chance = np.where(np.isnan(mean)[:, None], np.nan, drawn)
    share = cover / (areas.sum() or np.nan)
    usual = float(np.median(freedom[ever])) if area else np.nan
    return RegionalSeries(mean, errors, of_chance, area, share, usual)


def statistics(series: RegionalSeries, years: np.ndarray, settings: TrendSettings) -> dict[str, np.ndarray | float]:
    """Everything that integrals.nc says of one region at one level, by the ending of its name."""
    regression = Regression(years, settings.harmonics)
    present = np.isfinite(series.mean)
    stated: dict[str, np.ndarray | float] = {
        "mean": series.mean,
        "mean_error": spread(series.errors),
        "mean_anomaly": regression.anomalies(series.mean, present),
        "mean_anomaly_error": spread(regression.anomalies(series.errors, present)),
    }
    stated |= {name.replace("mean", "total"): series.area * values for name, values in stated.items()}
    mapping, chance = regression.trend_spread(np.array([series.errors, series.of_chance]), present)
    try:
        fit = fit_trend(years, series.mean, model=settings.model, noise=settings.noise, harmonics=settings.harmonics)
        scatter = (10 * fit.standard_error, fit.freedom) if fit.parameters else (0.0, np.inf)
        trend = 10 * fit.trend
        judged = with_mapping_error(10 * fit.trend, *scatter, Simulated(mapping, chance, series.freedom))
        error = float(judged.standard_error)
        half_width = float(judged.half_width)
    except (ArithmeticError, ValueError):  # as when the record is too short
        trend = error = half_width = mapping = np.nan
    stated |= {"trend": trend, "trend_se": error, "trend_ci95": half_width, "trend_mapping_se": mapping}
    stated |= {"total_trend": series.area * trend, "total_trend_se": series.area * error}
    return stated | {"mean_members": series.mean + series.errors.T, "area": series.area, "mapped_share": series.share}


def sum_of_layers(layers: Sequence[RegionalSeries]) -> RegionalSeries:
    """The sum of the layers' totals, member by member, over the widest layer's area."""
    widest = max(layers, key=lambda layer: layer.area)
    shares = np.array([layer.area for layer in layers]) / (widest.area or np.nan)
    errors, of_chance = np.tensordot(shares, [(layer.errors, layer.of_chance) for layer in layers], 1)
    mean = shares @ [layer.mean for layer in layers]
    share = np.min([layer.share for layer in layers], axis=0)
    return RegionalSeries(mean, errors, of_chance, widest.area, share, widest.freedom)
