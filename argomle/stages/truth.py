"""The simulated ocean's own regional series, and how the mapped one compares with it."""

import json
from pathlib import Path

import numpy as np
import xarray as xr

from argomle.argo.simulate import REFERENCE_LEVEL, Ocean
from argomle.config.regions import ALL
from argomle.field import calendar


def simulated_field(seed: int, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> np.ndarray:
    """(time, lat, lon): the true temperature at the reference level, given the three axes."""
    ocean, (when, north, east) = Ocean(seed), (axis.ravel() for axis in np.meshgrid(days, lat, lon, indexing="ij"))
    return (ocean.mean(north, when) + ocean.anomaly(north, east, when)).reshape(len(days), len(lat), len(lon))


def simulated_maps(
    ocean: Ocean, days: np.ndarray, pres: np.ndarray, lat: np.ndarray, lon: np.ndarray
) -> dict[str, np.ndarray]:
    """The true `temp` and `psal` as (time, pres, lat, lon), given the four axes."""
    when, north, east = (axis.ravel() for axis in np.meshgrid(days, lat, lon, indexing="ij"))
    shape = len(days), len(lat), len(lon), len(pres)
    temp, psal = (np.moveaxis(values.reshape(shape), -1, 1) for values in ocean.truth(north, east, when, pres))
    return {"temp": temp, "psal": psal}


def series_against_truth(truth_path: Path, output: Path) -> list[str]:
    """Lines that set the mean temperature in `output`'s integrals.nc beside the truth. None if it has no such."""
    with xr.open_dataset(truth_path, decode_timedelta=False) as truth:
        seed = json.loads(truth.attrs["argomle_config"])["seed"]
    maps, found = (xr.load_dataset(output / name, decode_times=False) for name in ("maps.nc", "integrals.nc"))
    if "temp" not in maps or REFERENCE_LEVEL not in maps.get("pres", ()):
        return []
    field, found = maps.temp.sel(pres=REFERENCE_LEVEL), found.sel(region=ALL, pres=REFERENCE_LEVEL)
    weights = field.notnull().any("time") * np.cos(np.radians(field.lat))
    true = field.copy(data=simulated_field(seed, field.lat.values, field.lon.values, field.time.values))
    true, mean, error = true.weighted(weights).mean(["lat", "lon"]), found.temp_mean, found.temp_mean_error
    ratio = ((mean - true) / error).dropna("time").values
    if not len(ratio):
        return []
    lines = [
        "The region's mean temperature against the truth (simulated data), in °C, with its standard error.",
        f"{'':16}{'true':>22}{'mapped':>22}",
    ]
    for i in np.unique(np.linspace(0, len(mean) - 1, 6).round().astype(int)):
        month = calendar.to_times(mean.time.values[i]).astype("datetime64[M]")
        lines.append(f"{month!s:16}{true.values[i]:>22.3f}{f'{mean.values[i]:.3f} ± {error.values[i]:.3f}':>22}")
    return [
        *lines,
        f"The truth is within two standard errors at {np.sum(abs(ratio) < 2)} of {len(ratio)} times. "
        f"The true error is {np.sqrt(np.mean(ratio**2)):.2f} times the stated one, as a root mean square.",
    ]
