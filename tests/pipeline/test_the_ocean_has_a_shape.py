"""Coasts, depths, layers and covariates, through the stages."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cf import assert_follows_cf
from pipeline.project import SETTINGS, Project

import argomle
from argomle import InputError, gp
from argomle.field import calendar

JOINT = {"estimator": "joint", "grid": SETTINGS["grid"], "run": {"workers": 1}}


def scatter(lat, lon, level, count=400, seed=0):
    random = np.random.default_rng(seed)
    times = np.datetime64("2015-01-01") + random.integers(0, 700 * 24, count).astype("m8[h]")
    where = {"lat": random.uniform(*lat, count), "lon": random.uniform(*lon, count)}
    return pd.DataFrame({"time": times, **where, "temp": random.normal(level, 0.5, count)})


@pytest.mark.parametrize("settings", [{"estimator": "joint"}, {"window": {"by_sea": True}}], ids=str)
def test_nothing_crosses_the_malay_peninsula(settings):
    andaman, gulf = scatter((8, 11), (95.5, 97.5), 20), scatter((8, 11), (100.5, 102.5), 30, 150, seed=1)
    grid = {"lat": [9, 10], "lon": [96, 103]}
    mapper = argomle.Mapper(**settings, grid=grid, run={"workers": 1}).fit(pd.concat([andaman, gulf]))
    cells = mapper.climatology.squeeze().sel(lon=[97.5, 100.5])
    assert cells.temp_n_obs.values.tolist() == [400, 150]
    np.testing.assert_allclose(cells.temp_mean, [20, 30], atol=0.5)
    found = mapper.predict([9.5, 9.5, 9.1], [98.05, 99.9, 98.9], "2015-06-01").predicted  # two at sea in cells of land
    np.testing.assert_allclose(found, [20, 30, np.nan], atol=1)


def test_no_pooled_node_reaches_across_land_or_a_ridge(tmp_path):
    andaman, gulf = scatter((8, 11), (95.5, 97.5), 20), scatter((8, 11), (100.5, 102.5), 30, 150, seed=1)
    settings = JOINT | {"estimator": "pooled", "grid": {"lat": [9, 10], "lon": [96, 103]}}
    mapper = argomle.Mapper(**settings).fit(pd.concat([andaman, gulf]))
    predicted = mapper.predict([9.5, 9.5, 9.5, 9.5, 9.1], [97.5, 98.05, 99.9, 100.5, 98.9], "2015-06-01").predicted
    np.testing.assert_allclose(predicted, [20, 20, 30, 30, np.nan], atol=1)

    lat, lon = np.arange(5, 35, 0.1), np.arange(-60, -25, 0.1)
    height = np.where(abs(lon + 42.5) < 0.7, -500.0, -4000.0) + 0 * lat[:, None]
    xr.Dataset({"elevation": (("lat", "lon"), height)}, {"lat": lat, "lon": lon}).to_netcdf(tmp_path / "floor.nc")
    rows = pd.concat([scatter((19, 22), (-46, -43.5), 4, 100), scatter((19, 22), (-41.5, -39), 14, 60, seed=1)])
    grid = {"lat": [20, 21], "lon": [-45, -40], "bathymetry": tmp_path / "floor.nc"}
    mapper = argomle.Mapper(**settings | {"grid": grid}).fit(
        pd.concat([rows.assign(pres=pres) for pres in (100, 1000)])
    )
    product = mapper.climatology.sel(lat=20.5)
    assert product.temp_n_obs.values.tolist() == [[160] * 5, [100, 100, 0, 60, 60]]
    np.testing.assert_allclose(mapper.map("2015-06").temp.sel(pres=1000).squeeze(), [4, 4, np.nan, 14, 14], atol=0.6)


def test_shallow_cells_are_closed_and_a_ridge_divides_the_deep(tmp_path):
    lat, lon = np.arange(5, 35, 0.1), np.arange(-60, -25, 0.1)
    height = np.where(abs(lon + 42.5) < 0.7, -500.0, -4000.0) + 0 * lat[:, None]
    xr.Dataset({"elevation": (("lat", "lon"), height)}, {"lat": lat, "lon": lon}).to_netcdf(tmp_path / "floor.nc")
    rows = pd.concat([scatter((19, 22), (-46, -44), 4, 100), scatter((19, 22), (-41, -39), 5, 60, seed=1)])
    table = pd.concat([rows.assign(pres=pres) for pres in (100, 1000)])
    grid = {"lat": [20, 21], "lon": [-45, -40], "bathymetry": tmp_path / "floor.nc"}
    product = argomle.Mapper(**JOINT | {"grid": grid}).fit(table).climatology.sel(lat=20.5, lon=[-44.5, -42.5, -40.5])
    assert product.temp_n_obs.values.tolist() == [[160, 160, 160], [100, 0, 60]]
    assert (product.temp_status == gp.Status.TOO_SHALLOW).values.tolist() == [[False] * 3, [False, True, False]]
    with pytest.raises(InputError, match="does not cover"):
        argomle.Mapper(**JOINT | {"grid": grid | {"lon": [170, 171]}}).fit(table)


def eddies(lat, lon, days):
    waves = np.random.default_rng(0).normal(size=(40, 4)) * [1.2, 1.2, 0.03, 9]
    return sum(np.cos(a * lat + b * lon + c * days + d) for a, b, c, d in waves) / 20**0.5


def write_eddies(path, last="2018-01-06"):
    times = np.arange("2014-12-27", last, 5, "M8[D]")
    days, lat, lon = np.ix_(calendar.to_days(times), np.arange(13, 27, 0.25), np.arange(173, 187, 0.25))
    axes = {"time": times.astype("M8[ns]"), "lat": lat.ravel(), "lon": lon.ravel()}
    field = xr.Dataset({"sla": (tuple(axes), eddies(lat, lon, days).astype("f4"), {"units": "m"})}, axes)
    field.to_netcdf(path)
    return field.sla


def test_a_covariates_known_coefficient_comes_back_and_its_absence_costs_only_accuracy(tmp_path, table):
    sla, rows = write_eddies(tmp_path / "sla.nc", last="2017-01-02"), table[table.pres == 10]
    there = sla.interp({name: ("row", rows[name].values) for name in sla.dims}).values
    unaffected = rows
    rows = rows.assign(
        temp=rows.temp + 2 * np.where(np.isnan(there), eddies(rows.lat, rows.lon, calendar.to_days(rows.time)), there)
    )
    mean = {"covariates": [{"path": tmp_path / "sla.nc", "variable": "sla"}]}
    with_it, without = (argomle.Mapper(**JOINT, **extra).fit(rows) for extra in ({"mean": mean}, {}))
    product = with_it.climatology
    # The simulated ocean resembles these eddies a little by chance, and the cells share nearly all their data. So they
    # share one error, which is tested once. Less that error, which a fit with no eddies added gives, every cell has 2.
    by_chance = argomle.Mapper(**JOINT, mean=mean).fit(unaffected).climatology.temp_sla_coefficient
    assert (abs(product.temp_sla_coefficient - by_chance - 2) < 0.5 * product.temp_sla_coefficient_se).all()
    assert abs(product.temp_sla_coefficient.mean() - 2) < 3 * product.temp_sla_coefficient_se.mean()
    assert (product.temp_sla_coefficient_se < 0.1).all()
    assert (abs(product.temp_trend - without.climatology.temp_trend) < 0.5 * product.temp_trend_se).all()
    maps, plain = (mapper.map([sla.time[100].values, "2017-07"]).squeeze() for mapper in (with_it, without))
    assert (maps.temp_error[0] < 0.7 * plain.temp_error[0]).all()
    # Past the covariate's end both models do without it, but one has a prior that was learnt with it. So they differ by
    # a random part of the error: over eight fields of eddies, by 0.2 to 0.7 of it in the worst of the twelve cells.
    apart = abs(maps.temp[1] - plain.temp[1]) / plain.temp_error[1]
    assert (apart < 0.75).all()
    assert np.sqrt(np.square(apart).mean()) < 0.5
    np.testing.assert_allclose(maps.temp_error[1], plain.temp_error[1], rtol=0.25)
    scores = [
        mapper.validate().query("scheme == 'lofo' and model == 'fitted'").squeeze() for mapper in (with_it, without)
    ]
    assert scores[0].n == scores[1].n
    assert scores[0].rmse < 0.8 * scores[1].rmse
    with pytest.raises(InputError, match="does not cover the grid"):
        argomle.Mapper(**JOINT | {"grid": {"lat": [0, 2], "lon": [0, 2], "mask_land": False}}, mean=mean).fit(rows)


@pytest.mark.parametrize("estimator", ["classic", "joint"])
def test_a_mean_file_in_kelvin_is_converted(tmp_path, table, estimator):
    axes = {"lat": np.arange(10.0, 30), "lon": np.arange(170.0, 190)}
    field = xr.Dataset({"temp": (tuple(axes), np.full((20, 20), 298.0), {"units": "K"})}, axes)
    field.to_netcdf(tmp_path / "mean.nc")
    settings = JOINT | {"estimator": estimator, "mean": {"method": "file", "path": tmp_path / "mean.nc"}}
    mapper = argomle.Mapper(**settings).fit(table, level=10)
    assert (mapper.climatology.temp_phi < 5).all()
    assert (abs(mapper.climatology.temp_mean - 24.85) < 1).all()
    assert mapper.predict(19.5, 179.5, "2016-07").predicted == pytest.approx(
        mapper.map("2016-07").temp[0, 0, 1, 1].item()
    )


def test_layers_and_levels_share_a_run(tmp_path):
    inputs = {"paths": "floats.csv", "variables": ["heat_content", "ct", "mld"], "levels": [10]}
    inputs["layers"] = [[15, 300], [300, 700]]
    table = argomle.simulate_profiles(5, (2015, 2017), (16, 24), (176, 184))
    grid = {"lat": [19, 21], "lon": [179, 181], "step": 2, "mask_land": False}
    project = Project(tmp_path, table, input=inputs, estimator="joint", grid=grid, ensemble={"members": 10})
    for command in ("run", "map", "validate", "trends"):
        printed = project.do(command)
    assert "heat_content over 300–700 dbar" in printed
    maps = project.load("maps.nc")
    assert [maps[name].dims[1] for name in inputs["variables"]] == ["layer", "pres", "lat"]
    assert (maps.layer_bnds.values.tolist(), maps.heat_content.units) == (inputs["layers"], "J m-2")
    points = pd.DataFrame({"time": maps.time.values[5], "lat": 20, "lon": 180, "pres": [300, 10, 20]})
    found, (upper, lower) = argomle.predict(project.config, points), maps.heat_content[5].values.ravel()
    np.testing.assert_allclose(found.heat_content_predicted, [lower, np.nan, upper])
    assert_follows_cf(project.out / "maps.nc")
