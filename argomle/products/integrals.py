"""What integrals.nc and ensemble.nc hold."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from argomle.field.grid import Grid
from argomle.field.levels import Level, axis_of
from argomle.field.seasons import DECADE
from argomle.products import units
from argomle.products.gridfile import grid_dataset

if TYPE_CHECKING:
    import xarray

Source = Mapping[str, Any]  # a variable's attributes in observations.nc
Statistics = Mapping[str, Any]  # of one region at one level, by the ending of their names

ZETTA = 1e21
_HEAT = re.compile(r"(|k|M|G)J(?:[ .*]?m(?:\^|\*\*)?-2|[ .*]?m⁻²| ?/ ?m(?:\^?2|²))")
_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
_IN_TIME, _OF_MEMBERS = ("region", "time"), ("member", "region", "time")


class Described(NamedTuple):
    dimensions: tuple[str, ...]  # before the level's
    long_name: str
    attributes: dict[str, str]


def joules_per_unit(source: Source) -> float | None:
    """For a heat content, what turns its units into J m-2."""
    found = _HEAT.fullmatch(str(source.get("units", "")).strip())
    return _PREFIXES[found[1]] if found else None


def in_heat_units(found: Statistics, joules: float) -> dict[str, Any]:
    """A heat content's totals in ZJ, and its trend as a flux through the region's own surface."""
    names = {f"total{part}_zj{end}": f"total{part}{end}" for part in ("", "_anomaly") for end in ("", "_error")}
    fluxes = {f"trend_w_m2{end}": found[f"trend{end}"] * joules / (DECADE * 86400) for end in ("", "_se")}
    return {name: found[old] * joules / ZETTA for name, old in names.items()} | fluxes


def describe(source: Source) -> dict[str, Described]:
    """By the ending of each name."""
    difference, given = units.difference(source), source.get("units")
    whole = {"units": {"J m-2": "J", "m": "m3", "1": "m2"}.get(given, f"({given}) m2")} if given else {}
    if "units_metadata" in difference:
        whole = {"units": f"{difference['units']} m2", "units_metadata": "temperature: difference"}
    total = whole | ({"comment": f"of the values in {given}"} if "units_metadata" in whole else {})
    rate, whole_rate, zj = units.per_decade(source), whole | units.per_decade(whole), {"units": "ZJ"}
    anomaly = "less its level and seasonal cycle"
    series = {
        "mean": ("area-weighted mean", units.on_scale(source), difference),
        "total": ("integral over the mapped area", total, whole),
        "mean_anomaly": (f"area-weighted mean, {anomaly}", difference, difference),
        "total_anomaly": (f"integral over the mapped area, {anomaly}", whole, whole),
        "total_zj": ("integral over the mapped area", zj, zj),
        "total_anomaly_zj": (f"integral over the mapped area, {anomaly}", zj, zj),
    }
    trends = {
        "trend": ("trend of the mean, per decade", rate),
        "total_trend": ("trend of the integral, per decade", whole_rate),
        "trend_w_m2": ("trend of the mean, as a flux into the mapped area", {"units": "W m-2"}),
    }
    found = {}
    for name, (what, own, of_error) in series.items():
        found[name] = Described(_IN_TIME, what, own)
        found[f"{name}_error"] = Described(_IN_TIME, f"standard error of the {what}", of_error)
    for name, (what, own) in trends.items():
        found[name] = Described(("region",), what, own)
        found[f"{name}_se"] = Described(("region",), f"standard error of the {what}", own)
    return found | {
        "trend_ci95": Described(("region",), "half-width of the 95% interval of the mean's trend, per decade", rate),
        "trend_mapping_se": Described(("region",), "part of the trend's standard error that comes from mapping", rate),
        "mean_members": Described(_OF_MEMBERS, "area-weighted mean in each member", units.on_scale(source)),
        "area": Described(("region",), "area that is mapped", {"units": "m2"}),
        "mapped_share": Described(_IN_TIME, "mapped share of the region's sea within the grid", {"units": "1"}),
    }


def _axes(
    grid: Grid, levels: Mapping[str, Sequence[Level]], days: np.ndarray, members: int, attributes: Mapping[str, Any]
) -> "xarray.Dataset":
    data = grid_dataset(grid, levels, {"time": days}, {}, lambda *_: {}, attributes)
    described = {"standard_name": "realization", "long_name": "member of the ensemble", "units": "1"}
    data.coords["member"] = "member", np.arange(members, dtype="i4"), described
    data.encoding["unlimited_dims"] = set()
    return data


class Results(NamedTuple):
    """One variable's statistics, [level][region]. `prefix` begins their names."""

    prefix: str
    source: Source
    levels: Sequence[Level]
    statistics: Sequence[Sequence[Statistics]]
    comment: str | None = None


def integrals_dataset(
    grid: Grid, areas: Mapping[str, float], days: np.ndarray, results: Sequence[Results], attributes: Mapping[str, Any]
) -> "xarray.Dataset":
    """`areas` has the regions, in order."""
    members, levels = len(results[0].statistics[0][0]["mean_members"]), {own.prefix: own.levels for own in results}
    data = _axes(grid, levels, days, members, attributes).drop_dims(["lat", "lon"])
    data.coords["region"] = "region", np.array(list(areas), object), {"long_name": "name of the region"}
    data["area"] = "region", list(areas.values()), {"long_name": "area that is mapped at any level", "units": "m2"}
    for of_variable in results:
        add_statistics(data, of_variable, axis_of(of_variable.levels[0]))
    return data


def add_statistics(data: "xarray.Dataset", results: Results, axis: str | None) -> None:
    prefix, source, _, statistics, comment = results
    described = describe(source)
    for name in statistics[0][0]:
        dimensions, what, attributes = described[name]
        by_level = [np.stack([one[name] for one in level], dimensions.index("region")) for level in statistics]
        attributes = {"long_name": f"{source['long_name']}: {what}"} | attributes
        values = ((*dimensions, axis), np.stack(by_level, -1)) if axis else (dimensions, by_level[0])
        data[f"{prefix}_{name}"] = *values, attributes | ({"comment": comment} if comment else {})


def ensemble_dataset(
    grid: Grid,
    levels: Mapping[str, Sequence[Level]],
    sources: Mapping[str, Source],
    days: np.ndarray,
    fields: Mapping[str, Any],
    attributes: Mapping[str, Any],
) -> "xarray.Dataset":
    """`fields[variable]` is an array, or a dask array in tiles, on (member, time, level, lat, lon)."""
    data = _axes(grid, levels, days, len(next(iter(fields.values()))), attributes)
    for name, values in fields.items():
        axis, source = axis_of(levels[name][0]), sources[name]
        described = {"long_name": f"{source['long_name']}: a field that agrees with the observations"}
        dimensions = ("member", "time", *filter(None, [axis]), "lat", "lon")
        data[name] = dimensions, values if axis else values[:, :, 0], described | units.on_scale(source)
        tile = getattr(values, "chunksize", values.shape)[-2:]
        data[name].encoding = {"chunksizes": (1, min(len(days), 240), *[1] * bool(axis), *tile)}
    return data
