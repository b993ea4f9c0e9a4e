import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pipeline.project import Project

import argomle
from argomle import InputError

LAYERS = [[0, 300], [0, 700], [0, 1000]]
MEANS = [18.5, 16.5, 15.0]  # of 20 °C less 1 °C in 100 dbar
NAMES = [f"temp_layer_mean_0_{bottom}_predicted" for _, bottom in LAYERS]
PLACE = {"lat": 0.5, "lon": 0.5, "time": "2015-06-01"}


@pytest.fixture(scope="module", params=["classic", "pooled"])
def project(request, tmp_path_factory):
    random = np.random.default_rng(0)
    lat, lon, days, offset = np.repeat(
        random.uniform([[-2], [-2], [0], [-0.1]], [[3], [3], [360], [0.1]], (4, 80)), 101, 1
    )
    pres = np.tile(np.arange(0, 1001, 10), 80)
    table = pd.DataFrame({"lat": lat, "lon": lon, "time": pd.Timestamp("2015") + pd.to_timedelta(days.round(), "D")})
    project = Project(
        tmp_path_factory.mktemp("layers"),
        table.assign(pres=pres, temp=20 - pres / 100 + offset),
        estimator=request.param,
        input={"paths": ["floats.csv"], "variables": ["temp_layer_mean"], "layers": LAYERS},
        grid={"lat": [0, 1], "lon": [0, 1], "mask_land": False},
    )
    project.do("run")
    return project


def test_a_pressure_gets_every_layer_that_holds_it(project):
    predicted = argomle.predict(project.config, pd.DataFrame({"pres": [100, 500, 900, 1200], **PLACE}))
    expected = np.where(np.arange(3) >= np.arange(4)[:, None], MEANS, np.nan)
    np.testing.assert_allclose(predicted[NAMES], expected, atol=0.1)
    np.testing.assert_allclose(predicted.temp_layer_mean_predicted, [np.nan, np.nan, 15, np.nan], atol=0.1)
    np.testing.assert_allclose(argomle.predict(project.config, pd.DataFrame([PLACE]))[NAMES], [MEANS], atol=0.1)


@pytest.mark.parametrize(
    "columns",
    [{"layer": ["0-700", "0–300", ""]}, {"layer_top": [0, 0, None], "layer_bottom": [700, 300, None]}],
)
def test_a_table_may_name_the_layer(project, columns):
    predicted = argomle.predict(project.config, pd.DataFrame({**columns, "pres": [100, 100, 900], **PLACE}))
    np.testing.assert_allclose(predicted.temp_layer_mean_predicted, [16.5, 18.5, 15], atol=0.1)


def test_a_layer_that_the_run_lacks_is_named(project):
    with pytest.raises(InputError, match=r"'0-500' in data row 2 .* 0-300, 0-700, 0-1000"):
        argomle.predict(project.config, pd.DataFrame({"layer": ["0-300", "0-500"], **PLACE}))


def test_the_users_columns_come_back_in_netcdf(project, tmp_path):
    table = pd.DataFrame({"station": ["007", "07"], "% sat": [98.5, 3], "layer": "0-300", **PLACE})
    table.to_csv(tmp_path / "points.csv", index=False)
    project.do("predict", str(tmp_path / "points.csv"), "--out", str(tmp_path / "predicted.nc"))
    stored = xr.load_dataset(tmp_path / "predicted.nc")
    assert stored.station.values.tolist() == ["007", "07"]
    assert stored["column_% sat"].values.tolist() == [98.5, 3]
    assert stored.temp_layer_mean_predicted.units == "degree_Celsius"
