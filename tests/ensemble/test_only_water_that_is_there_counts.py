"""Totals weigh each cell by its sea, and deep maps without a bathymetry are warned of."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pipeline.project import Project

from argomle.field.grid import Grid
from argomle.field.land import is_land
from argomle.field.levels import Layer
from argomle.field.sea_share import SeaShares
from argomle.gridded.bathymetry import Bathymetry
from argomle.mapping.integrals import cell_areas


def profiles(lat, lon, **columns):
    random = np.random.default_rng(0)
    north, east, days = random.uniform(*np.transpose([lat, lon, (0, 1000)])[..., None], (3, 200))
    table = pd.DataFrame({"lat": north, "lon": east, "time": pd.Timestamp("2015") + pd.to_timedelta(days.round(), "D")})
    return table.assign(temp=20 + east / 4 + days / 500 * (east > -12) + random.normal(0, 0.3, 200), **columns)


def write_floor(path, lon, depth):
    lat = np.arange(30, 60.0)
    xr.Dataset({"depth": (("lat", "lon"), np.tile(depth, (len(lat), 1)))}, {"lat": lat, "lon": lon}).to_netcdf(path)


def test_a_coastal_cell_counts_by_its_sea(tmp_path):
    grid = {"lat": [38, 42], "lon": [-15.5, -7.5], "step": 4}
    inputs = {"paths": ["floats.csv"]}
    project = Project(
        tmp_path, profiles((36, 44), (-17, -9.6)), input=inputs, grid=grid, ensemble={"members": 4, "keep": True}
    )
    for command in ("run", "map", "integrate", "trends"):
        project.do(command)
    random = np.random.default_rng(0)
    lat = np.degrees(np.arcsin(random.uniform(*np.sin(np.radians([38, 42])), 20_000)))
    share = 1 - is_land(lat, random.uniform(-11.5, -7.5, 20_000)).mean()
    assert share == pytest.approx(0.64, abs=0.02)
    areas = xr.DataArray(151_515e6 * np.array([1, share]), dims="lon")
    integrals = project.load("integrals.nc").squeeze()
    assert integrals.temp_area.item() == pytest.approx(areas.sum().item(), rel=0.01)
    assert integrals.area.item() == pytest.approx(integrals.temp_area.item())
    members = project.load("ensemble.nc").temp.squeeze()
    np.testing.assert_allclose(integrals.temp_mean_members, members.weighted(areas).mean("lon"), atol=0.02)
    assert project.load("trends.nc").temp_regional_trend.item() == pytest.approx(integrals.temp_trend.item(), rel=1e-4)


@pytest.mark.parametrize("step", [1, 0.25])
def test_a_layer_counts_down_to_the_floor(tmp_path, step):
    lon = np.arange(-41.995, -38, 0.01)
    write_floor(tmp_path / "floor.nc", lon, np.clip(1000 * (lon + 41), 1, None))  # 0 to 1,000 m across the degree
    grid = Grid(40, -41, step, round(1 / step), round(1 / step))
    shares = SeaShares(grid, False, Bathymetry(tmp_path / "floor.nc"))
    areas = cell_areas(grid)
    for level, share in [(300.0, 0.7), (Layer(0, 1000), 0.5), (Layer(700, 900), 0.2), (None, 1)]:
        assert np.average(shares.at(level), weights=areas) == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize("estimator", ["classic", "pooled"])
def test_a_deep_level_over_a_shelf_is_warned_of(tmp_path, estimator):
    table = profiles((45, 53), (-19, -11.5), pres=900)
    inputs = {"paths": ["floats.csv"], "levels": [900]}
    sections = {"grid": {"lat": [48, 50], "lon": [-14, -8], "step": 2}, "map": {"times": "2016-05"}}
    project = Project(tmp_path, table, input=inputs, estimator=estimator, ensemble={"members": 4}, **sections)
    project.do("run")
    for command in ("map", "integrate"):
        said = project.do(command)
        assert "no bathymetry. In 1 of its 3 cells, as at lat 49, lon -9, no float went down to 900" in said
    write_floor(tmp_path / "floor.nc", np.arange(-25, 0, 0.1), np.where(np.arange(-25, 0, 0.1) < -10.55, 4000, 150.0))
    settings = "grid.bathymetry=floor.nc", "output=known"
    assert "Warning" not in "".join(project.do(command, *settings) for command in ("run", "map", "integrate"))
    area = xr.load_dataset(tmp_path / "known" / "integrals.nc").temp_area.item()
    assert area == pytest.approx(cell_areas(Grid(48, -14, 2, 1, 1)).item() * 1.72, rel=0.02)


@pytest.mark.parametrize("shallow_floats", [False, True])
def test_far_from_land_only_floats_that_stop_short_give_cause(tmp_path, shallow_floats):
    table = pd.concat([profiles((28, 34), (-45, -40), pres=pres) for pres in (10, 900)])
    if shallow_floats:
        table = pd.concat([table, profiles((30, 32), (-39, -37), pres=10)])
    inputs = {"paths": ["floats.csv"], "levels": [10, 900]}
    project = Project(tmp_path, table, input=inputs, grid={"lat": [30, 32], "lon": [-39, -37], "step": 2})
    project.do("run")
    assert ("no bathymetry" in project.do("map", "map.times=2016-05")) == shallow_floats
