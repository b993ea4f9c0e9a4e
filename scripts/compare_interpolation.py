#!/usr/bin/env python
"""Measure the methods of `input.interpolation`, by thinning finely sampled profiles to the levels of older floats.

    python scripts/compare_interpolation.py PATH...      # GDAC profile files, or folders of them

Only good profiles with a sample at least every 6 dbar are used, and their own values are the truth. Each is thinned to
the samples nearest to a table of pressures, shifted by each eighth of its steps in turn, and read as any input is.
Errors of means take each float as one independent unit.
"""

import argparse
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

import argomle
from argomle.config.inputs import RG58

METHODS = ("linear", "pchip", "sa_ct_interp")
LAYER = (10.0, 1800.0)
FINE_DBAR = 6.0
SHIFTS = 8
# Like the tables of floats that reported through Argos.
SCHEMES = {
    "70 levels": np.r_[0:200:10, 200:400:20, 400:1000:25, 1000:1600:50, 1600:2101:100],
    "42 levels": np.r_[0:100:10, 100:200:20, 200:300:25, 300:700:50, 700:2101:100],
}


def fine_profiles(paths: list[Path]) -> list[pd.DataFrame]:
    profiles = []
    files = [file for given in paths for file in (given.rglob("*_prof.nc") if given.is_dir() else [given])]
    for path in sorted(files):
        with netCDF4.Dataset(path) as file:
            file.set_auto_mask(False)
            if "PSAL" not in file.variables:
                continue
            raw = (file["DATA_MODE"][:] == b"R")[:, None]
            names = ("PRES", "TEMP", "PSAL")
            values = [np.where(raw, file[name][:], file[f"{name}_ADJUSTED"][:]) for name in names]
            good = np.all([np.where(raw, file[f"{n}_QC"][:], file[f"{n}_ADJUSTED_QC"][:]) == b"1" for n in names], 0)
            placed = (file["POSITION_QC"][:] == b"1") & (file["JULD_QC"][:] == b"1")
            for row in np.flatnonzero(placed & good.any(axis=1)):
                pres, temp, psal = (column[row, good[row]].astype(float) for column in values)
                steps = np.diff(pres)
                if pres[0] < LAYER[0] and pres[-1] > 1950 and 0 < steps.min() <= steps.max() <= FINE_DBAR:
                    head = {"lat": file["LATITUDE"][row], "lon": file["LONGITUDE"][row], "juld": file["JULD"][row]}
                    head["float_id"] = int(netCDF4.chartostring(file["PLATFORM_NUMBER"][row]).item())
                    head["cycle"] = len(profiles)
                    profiles.append(pd.DataFrame({"pres": pres, "temp": temp, "psal": psal, **head}))
    return profiles


def thinned(profile: pd.DataFrame, table: np.ndarray, shift: float) -> pd.DataFrame:
    wanted = np.r_[0, np.interp(np.arange(len(table)) + shift, np.arange(len(table)), table)]
    return profile.iloc[np.unique(np.abs(profile.pres.to_numpy()[:, None] - wanted).argmin(axis=0))]


def read(profiles: list[pd.DataFrame], method: str) -> dict[str, np.ndarray]:
    dataset = argomle.read_profiles(
        pd.concat(profiles),
        variables=["temp", "psal", "heat_content"],
        levels=[level for level in RG58 if LAYER[0] <= level <= LAYER[1]],
        layers=[LAYER],
        interpolation=method,
        interpolation_gap=250,
    )
    return {name: dataset[name].to_numpy() for name in ("temp", "psal", "heat_content", "float_id")}


def mean_and_error(errors: np.ndarray, floats: np.ndarray) -> str:
    sums = pd.Series(errors - errors.mean()).groupby(floats).sum()
    return f"{errors.mean():+.1f} ± {np.sqrt((sums**2).sum()) / len(errors):.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("paths", nargs="+", type=Path)
    options = parser.parse_args()
    profiles = fine_profiles(options.paths)
    if not profiles:
        parser.error("no profile there has a good sample every 6 dbar from 10 to 1,950 dbar")
    truth = read(profiles, "linear")
    print(f"{len(profiles)} profiles of {len(set(truth['float_id']))} floats\n")
    print("| thinned to | method | heat bias, MJ m⁻² | heat RMSE, MJ m⁻² | temperature RMSE, K | salinity RMSE |")
    print("|---|---|---|---|---|---|")
    truth = {name: np.concatenate([values] * SHIFTS) for name, values in truth.items()}
    for scheme, table in SCHEMES.items():
        coarse = [[thinned(profile, table, shift / SHIFTS) for profile in profiles] for shift in range(SHIFTS)]
        for method in METHODS:
            results = [read(shifted, method) for shifted in coarse]
            errors = {name: np.concatenate([one[name] for one in results]) - truth[name] for name in truth}
            heat = errors["heat_content"].ravel() / 1e6
            rmse = [np.sqrt(np.mean(error**2)) for error in (heat, errors["temp"], errors["psal"])]
            bias = mean_and_error(heat, truth["float_id"])
            print(f"| {scheme} | `{method}` | {bias} | {rmse[0]:.1f} | {rmse[1]:.4f} | {rmse[2]:.5f} |")


if __name__ == "__main__":
    main()
