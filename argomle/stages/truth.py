"""The simulated ocean's own regional series, and how the mapped one compares with it."""

import json
from pathlib import Path

import numpy as np
import xarray as xr

from argomle.argo.simulate import REFERENCE_LEVEL, Ocean
from argomle.config.derive import Derive
from argomle.config.regions import ALL
from argomle.field import calendar
from argomle.products.report.reading import Product
from argomle.seawater.derivation import Derivation
from argomle.seawater.pair import Pair
from argomle.seawater.patch import Patch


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


def true_ocean(truth_path: Path) -> Ocean:
    with xr.open_dataset(truth_path, decode_timedelta=False) as truth:
        scenario = json.loads(truth.attrs["argomle_config"])
    return Ocean(scenario["seed"], scenario.get("layered", False))


def standardised_currents(ocean: Ocean, derived: xr.Dataset) -> dict[str, np.ndarray]:
    """The true errors of `u`, `v` and `transport`, over the stated ones, for those that `derived` has.

    The truth is the true field on the same grid and levels, through the same formulas.
    """
    config = json.loads(derived.attrs["argomle_config"])
    names = [name for name in ("u", "v") if name in derived]
    lines = config["derive"]["sections"]  # which the attribute has in alphabetical order
    in_order = {name: lines[name] for name in derived["section"].values.tolist()} if lines else {}
    settings = Derive.model_validate(config["derive"] | {"variables": [*names, "ct"], "sections": in_order})
    product = Product(derived)
    grid = product.grid
    pres = np.sort(config["input"]["levels"]).astype(float)
    derivation = Derivation.of(settings, Pair(), pres.tolist(), grid)
    patch = Patch(grid, grid.whole)
    maps = simulated_maps(ocean, product.axis("time"), pres, grid.lat, grid.lon)
    water = derivation.water(patch, {name: patch.cut(field) for name, field in maps.items()})
    truth = {name: field for name, field in derivation.fields(water).items() if name in names}
    if transports := derivation.transports(np.ones((len(pres), *grid.shape), bool)):
        truth["transport"] = np.array([transport.part(water) for transport in transports])
    ratios = {}
    for name, true in truth.items():
        error = derived[f"{name}_error"]
        ratio = ((derived[name] - true) / error.where(error > 0)).values
        ratios[name] = ratio[np.isfinite(ratio)]
    return ratios


def currents_against_truth(truth_path: Path, derived_path: Path) -> list[str]:
    if not derived_path.exists():
        return []
    ratios = standardised_currents(true_ocean(truth_path), xr.load_dataset(derived_path, decode_timedelta=False))
    return [
        f"{name}: the truth (simulated data) is within two standard errors at {np.mean(abs(ratio) < 2):.0%} of "
        f"{len(ratio):,} values."
        for name, ratio in ratios.items()
        if len(ratio)
    ]


def series_against_truth(truth_path: Path, output: Path) -> list[str]:
    """Lines that set the mean temperature in `output`'s integrals.nc beside the truth. None if it has no such."""
    seed = true_ocean(truth_path).seed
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
