"""`argomle integrate` and `argomle trends` on a run of few floats, over layers and at a level."""

import shutil

import numpy as np
import pytest
import xarray as xr
from cf import assert_follows_cf
from pipeline.project import Project

import argomle
from argomle.errors import InputError
from argomle.field import calendar
from argomle.stages import ensemble

REGIONS = {"east": {"lon": [-180, -170]}, "same": {"lat": [-90, 90], "lon": [180, 190]}}


@pytest.fixture(scope="module")
def _mapped(tmp_path_factory):
    table = argomle.simulate_profiles(floats=4, years=(2015, 2017), lat=(14, 26), lon=(174, 186))
    table["temp"] -= 0.03 * (calendar.to_days(table.time) / calendar.YEAR - 65) * np.exp((10 - table.pres) / 700)
    inputs = {"paths": ["floats.csv"], "variables": ["temp", "heat_content"], "levels": [10]}
    project = Project(
        tmp_path_factory.mktemp("mapped"),
        table[table.pres <= 300],
        input=inputs | {"layers": [[10, 100], [100, 300]]},
        grid={"lat": [16, 24], "lon": [176, -176], "step": 4, "mask_land": False},
        regions=REGIONS,
        ensemble={"members": 20, "keep": True},
    )
    project.do("run")
    project.do("map")
    project.printed = project.do("integrate")
    return project


@pytest.fixture
def project(tmp_path, _mapped):
    return Project(shutil.copytree(_mapped.folder, tmp_path / "moved"))


def test_integrals_are_those_of_the_maps_and_of_the_members(_mapped):
    found, maps, members = map(_mapped.load, ("integrals.nc", "maps.nc", "ensemble.nc"))
    areas = 6371e3**2 * np.radians(4) * np.sin(np.radians(maps.lat_bnds)).diff("bnds").squeeze() + 0 * maps.lon
    assert found.region.values.tolist() == ["all", "east", "same"]
    for region, weights in (("all", areas), ("east", areas * (maps.lon > 180)), ("same", areas * (maps.lon > 180))):
        own = found.sel(region=region)
        assert own.area == pytest.approx(float(weights.sum()))
        for name in ("temp", "heat_content"):
            np.testing.assert_allclose(own[f"{name}_total"], (maps[name] * weights).sum(["lat", "lon"]))
            series = members[name].weighted(weights).mean(["lat", "lon"])
            np.testing.assert_allclose(own[f"{name}_mean_members"], series, rtol=1e-7)
            scatter = np.sqrt(((series - own[f"{name}_mean"]) ** 2).mean("member"))
            np.testing.assert_allclose(own[f"{name}_mean_error"], scatter, rtol=1e-5)
    sample = _mapped.load("ensemble_sample.nc")
    np.testing.assert_allclose(sample.temp, members.temp.sel(time=sample.time)[:4], rtol=1e-7)
    seasons = found.temp_mean_anomaly.groupby("time.season").mean()
    assert float(abs(seasons).max()) < 0.2 < float(found.temp_mean.groupby("time.season").mean().std())


def test_heat_content_is_summed_over_layers_in_zj_and_watts(_mapped):
    found = _mapped.load("integrals.nc")
    np.testing.assert_allclose(found.heat_content_sum_total_zj, found.heat_content_total.sum("layer") / 1e21)
    np.testing.assert_allclose(found.heat_content_trend_w_m2, found.heat_content_trend / 3.1557e8, rtol=1e-4)
    # A simulated profile has the same anomaly at every depth, so its layers' errors simply add.
    np.testing.assert_allclose(found.heat_content_sum_total_error, found.heat_content_total_error.sum("layer"), 0.01)
    assert "heat_content over 10–100 dbar, east: 100% mapped" in _mapped.printed
    assert "temp_sum_total" not in found


def test_the_members_follow_cf(_mapped):
    assert_follows_cf(_mapped.out / "ensemble_sample.nc")


def test_shards_with_other_tiles_give_the_same_members(project, monkeypatch):
    before = project.load("integrals.nc")
    monkeypatch.setattr(ensemble, "_SIDES", (1, 1))
    assert "This shard is done" in project.do("integrate", "--shard", "0/2", "ensemble.keep=false")
    stamps = project.stamps("work/slabs/*/ensemble-*/*.nc")
    assert "ensemble.nc" not in project.do("integrate", "--shard", "1/2", "ensemble.keep=false")
    assert stamps.items() < project.stamps("work/slabs/*/ensemble-*/*.nc").items()
    xr.testing.assert_allclose(project.load("integrals.nc"), before, rtol=1e-4)


def test_a_mask_is_a_region(project):
    lat, lon = np.arange(10.5, 30), np.arange(-179.5, 180)
    xr.Dataset({"east": (("lat", "lon"), np.outer(lat > 0, lon < 0) * 1)}, {"lat": lat, "lon": lon}).to_netcdf(
        project.folder / "mask.nc"
    )
    before = project.load("integrals.nc")
    project.do("integrate", "regions.same={path: mask.nc, variable: east}")
    np.testing.assert_array_equal(project.load("integrals.nc").temp_mean, before.temp_mean)
    with pytest.raises(InputError, match=r"regions\.same.*mask\.nc.*west.*east"):
        project.do("integrate", "regions.same={path: mask.nc, variable: west}")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("regions.far={lat: [50, 60]}", r"regions\.far is empty.*lat 16 to 24"),
        ("regions.far={lat: [60, 50]}", r"`far`: lat should be \[south, north\]"),
        ("regions.far={path: mask.nc}", "`far`: a mask needs both"),
        ("regions.far={path: mask.nc, variable: m}", r"regions\.far.*mask\.nc"),
        ("regions.far={latitude: [1, 2]}", "`far`: its key `latitude` is unknown"),
        ("regions.all={lat: [1, 2]}", "`all` always exists"),
        ("regions={lat: [1, 2]}", "should give each region a name"),
        ("map.times=2016-01", "maps.nc is stale: map.times has changed. Run `argomle map` again"),
    ],
)
def test_what_cannot_be_integrated_is_named(_mapped, setting, message):
    with pytest.raises(InputError, match=message):
        _mapped.do("integrate", setting)


def test_maps_of_another_fit_are_stale(project):
    changed = "window.radius_km=450", "input.variables=temp"
    old = (project.out / "maps.nc").read_bytes()
    project.do("run", "--overwrite", *changed)
    with pytest.raises(InputError, match="Make it with `argomle map`"):
        project.do("integrate", *changed)
    (project.out / "maps.nc").write_bytes(old)
    with pytest.raises(InputError, match="stale: temp at 10 dbar has been fitted anew"):
        project.do("integrate", *changed)


def test_trends_include_the_mapping_error_with_the_fit_and_without(project):
    printed, found, integrals = project.do("trends"), project.load("trends.nc"), project.load("integrals.nc")
    assert "heat_content over 100–300 dbar: 4 cells fitted" in printed
    assert (found.temp_trend.dims, found.heat_content_trend.dims) == (("pres", "lat", "lon"), ("layer", "lat", "lon"))
    members = project.load("ensemble.nc").temp - project.load("maps.nc").temp
    slopes = members.assign_coords(time=calendar.to_days(members.time) / 3652.425).polyfit("time", 1)
    scatter = np.sqrt((slopes.polyfit_coefficients.sel(degree=1) ** 2).mean("member"))
    np.testing.assert_allclose(found.temp_trend_mapping_se, scatter, rtol=0.25)  # these slopes ignore the seasons
    assert (found.temp_trend_se > found.temp_trend_mapping_se).all()
    np.testing.assert_allclose(found.temp_regional_trend_se, integrals.temp_trend_se.sel(region="all"), rtol=1e-3)

    (project.out / "observations.nc").unlink()
    assert "is taken from the maps' own errors, cautiously" in project.do("trends")
    alone = project.load("trends.nc")
    np.testing.assert_array_equal(alone.temp_trend, found.temp_trend)
    assert alone.temp_trend_mapping_se.mean() > found.temp_trend_mapping_se.mean()
