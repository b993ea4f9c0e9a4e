"""`fitted: FILE`: every stage works from a climatology alone, on the same data, on other data, and on none."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from pipeline.project import Project
from pipeline.test_the_climatology_is_the_model import as_released

from argomle import InputError

GRID = {"lat": [18, 22], "lon": [178, -178], "step": 2, "mask_land": False}
TIMES = {"times": ["2015-06", "2016-08", "2017-01"]}
ESTIMATORS = ["classic", "joint", "pooled"]


@pytest.fixture(scope="module", params=ESTIMATORS)
def original(request, tmp_path_factory, table):
    project = Project(tmp_path_factory.mktemp("original"), table, estimator=request.param, grid=GRID, map=TIMES)
    project.do("run")
    project.do("map")
    return project


def colleague(folder, original, table=None, **sections):
    """Who has a copy of the climatology, and nothing else of its run."""
    project = Project(folder)
    shutil.copy(original.out / "climatology.nc", folder / "theirs.nc")
    if table is not None:
        table.to_csv(folder / "floats.csv", index=False)
        sections["input"] = {"paths": ["floats.csv"]}
    settings = {"fitted": "theirs.nc", "run": {"workers": 1}, "output": "out"}
    project.config.write_text(yaml.safe_dump(settings | sections))
    return project


def test_the_same_data_and_a_local_mean_give_the_original_maps(original, tmp_path, table):
    project = colleague(tmp_path, original, table, mean={"method": "local"}, map=TIMES)
    assert "Nothing was fitted" in project.do("run")
    project.do("map")
    maps = project.load("maps.nc")
    expected = original.load("maps.nc")
    for name in ("temp", "temp_anomaly", "temp_error"):
        assert (np.abs(maps[name] - expected[name]) < 0.01 * expected.temp_error).all()


def test_without_data_the_maps_are_the_mean_with_its_whole_error(original, tmp_path):
    project = colleague(tmp_path, original)
    project.do("run")
    project.do("map")
    maps = project.load("maps.nc")
    climatology = original.load()
    assert maps.time.dt.strftime("%Y-%m").values.tolist() == [f"2016-{month:02d}" for month in range(1, 13)]
    assert (maps.temp_anomaly == 0).all()
    # The monthly mean is stated without the half year of trend at either end.
    drift = float(np.abs(climatology.temp_trend).max()) / 20
    np.testing.assert_allclose(maps.temp, climatology.temp_monthly_mean, atol=drift + 0.02)
    with_data = original.load("maps.nc").temp_error.isel(time=1)
    assert (maps.temp_error.isel(time=7) > with_data).all()
    if "temp_monthly_mean_se" in climatology and "temp_phi_mapped" in climatology:
        whole = np.sqrt(climatology.temp_monthly_mean_se**2 + climatology.temp_phi_mapped)
        np.testing.assert_allclose(maps.temp_error[5:7], whole[5:7], rtol=0.01)
    project.do("integrate", "ensemble.members=100", "ensemble.keep=true")
    scatter = project.load("ensemble.nc").temp.std("member") / maps.temp_error
    assert 0.85 < scatter.mean() < 1.15  # 100 members give a deviation to 7%, and the cells are alike
    with pytest.raises(InputError, match="nothing to validate"):
        project.do("validate")


def test_every_stage_runs_on_one_cruise_and_another_takes_its_place(original, tmp_path):
    stations = pd.DataFrame({"time": "2016-08-16T12:00", "lat": 19.0, "lon": [178.5, 179, 179.5, 181, 150], "pres": 10})
    project = colleague(tmp_path, original, stations.assign(temp=25.0), map=TIMES)
    without = colleague(_folder(tmp_path), original, map=TIMES)
    without.do("run")
    without.do("map")
    mean = without.load("maps.nc").isel(time=1, pres=0, lat=0, lon=0)
    for offset in (0.5, -0.5):
        stations.assign(temp=float(mean.temp) + offset).to_csv(tmp_path / "floats.csv", index=False)
        assert "each profile counts as a float" in project.do("run") or "temp_sigma_ar" not in original.load()
        project.do("map")
        mapped = project.load("maps.nc").isel(time=1, pres=0, lat=0, lon=0)
        assert 0.5 < (mapped.temp - mean.temp) / offset < 1.2
        assert mapped.temp_error < 0.7 * mean.temp_error
    project.do("predict", str(tmp_path / "floats.csv"), "--out", str(tmp_path / "predicted.csv"))
    predicted = pd.read_csv(tmp_path / "predicted.csv").iloc[1]
    np.testing.assert_allclose([predicted.temp_predicted, predicted.temp_error], [mapped.temp, mapped.temp_error], 0.02)
    assert "loo" in project.do("validate")
    project.do("integrate", "ensemble.members=10")
    assert "out of date" not in project.do("status")


def _folder(parent):
    (parent / "other").mkdir()
    return parent / "other"


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("fitted=floats.csv", r"floats\.csv is not a climatology"),
        ("fitted=absent.nc", r"absent\.nc: no such file"),
        ("grid.step=1", r"step 1, and that of .*theirs\.nc is .*step 2\. Remove"),
        ("grid.lat=[0, 10]", r"grid is lat 0 to 10"),
        ("input.levels=[10, 300]", r"no model of temp at 300 dbar.*\(temp at 10 dbar\)"),
        ("input.variables=psal", r"no model of psal\. Choose from temp"),
        ("window.radius_km=300", r"window\.radius_km is 300, and .* was fitted with 500"),
        ("input.units={temp: K}", r"temp is in 'K' in the input, and .* was fitted to 'degree_Celsius'"),
        ("output=.", None),
    ],
)
def test_what_does_not_go_with_the_model_is_named(original, tmp_path, table, setting, message):
    project = colleague(tmp_path, original, table[:200].assign(temp=table.temp + 273.15))
    settings = [setting]
    if message is None:
        settings = [f"fitted={original.out}", f"output={original.out}"]
        message = "is where this run would write"
    with pytest.raises(InputError, match=message):
        project.do("run", *settings)


def test_values_far_from_the_mean_and_another_product_are_refused(original, tmp_path, table):
    project = colleague(tmp_path, original, table.assign(temp=table.temp + 12))
    with pytest.raises(InputError, match=r"far from the mean in theirs\.nc, typically by \+1[12].*other units"):
        project.do("run")
    with pytest.raises(InputError, match=r"maps\.nc is not a climatology"):
        project.do("run", f"fitted={original.out / 'maps.nc'}")


def test_a_released_climatology_maps_with_a_local_mean(original, tmp_path, table):
    if "temp_phi_mapped" not in original.load():
        pytest.skip("no release has this estimator")
    project = colleague(tmp_path, original, table, map=TIMES)
    as_released(original.load()).to_netcdf(tmp_path / "theirs.nc")
    with pytest.raises(InputError, match=r"lacks its mean's curves.*mean\.method to local"):
        project.do("run")
    project.do("run", "mean.method=local")
    project.do("map", "mean.method=local")
    xr.testing.assert_allclose(project.load("maps.nc").temp, original.load("maps.nc").temp, atol=1e-3)
