"""Before and after the data the error grows, the time is flagged, and trends and integrals do without it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pipeline.project import Project

import argomle

GRID = {"lat": [19, 20], "lon": [178, 180], "mask_land": False}
WARMING = 8.0  # K a decade
BEYOND = "map.times=" + str([str(month) for month in pd.period_range("2014-07", "2020-12", freq="M")])


@pytest.fixture(scope="module", params=["classic", "joint", "pooled"])
def warming(request, tmp_path_factory, table):
    """Its data are of 2015 to 2017."""
    decades = (table.time - table.time.min()) / pd.Timedelta(days=3652.4)
    rows = table.assign(temp=table.temp + WARMING * decades)
    sections = {"grid": GRID, "estimator": request.param, "ensemble": {"members": 6}}
    quicker = {"model": {"prior": False, "calibrate": False}} if request.param == "joint" else {}
    project = Project(tmp_path_factory.mktemp("warming"), rows, **sections, **quicker)
    project.do("run")
    return project


def test_trends_and_integrals_are_those_of_the_months_with_data(warming):
    def products(*settings):
        said = "".join(warming.do(command, *settings) for command in ("map", "trends", "integrate"))
        return said, [warming.load(name) for name in ("maps.nc", "trends.nc", "integrals.nc")]

    said, (maps, trends, integrals) = products()
    assert "outside" not in said
    assert "temp_outside_data" not in maps
    said, (long_maps, long_trends, long_integrals) = products(BEYOND)
    assert said.count("42 of 78 times lie outside the data of temp") == 3
    outside = long_maps.temp_outside_data == 1
    assert np.array_equal(long_maps.time[~outside], maps.time)
    xr.testing.assert_allclose(long_maps.temp_error.sel(time=maps.time), maps.temp_error, rtol=1e-5)  # single precision
    assert long_integrals.temp_mean.isel(time=outside.values).isnull().all()
    for name in ("temp_trend", "temp_trend_se", "temp_regional_trend_se"):
        xr.testing.assert_allclose(long_trends[name], trends[name], rtol=1e-3)
    for name in ("temp_trend", "temp_trend_se"):
        xr.testing.assert_allclose(long_integrals[name], integrals[name], rtol=1e-3)


def test_the_error_grows_to_hold_a_warming_that_goes_on(warming):
    times = ["2016-06-16", "2017-12-31T23:00", "2018-01-01T01:00", "2026-06-16", "2199-06-16", "2005-06-16"]
    points = pd.DataFrame({"time": times, "lat": 19.5, "lon": 178.5})
    predicted = argomle.predict(warming.config, points)
    assert predicted.temp_outside_data.tolist() == [False, False, True, True, True, True]
    error = predicted.temp_error
    assert error[2] == pytest.approx(error[1], rel=0.02)
    assert error[4] > 15 * error[3]
    for row, decades in ((3, 1.0), (5, -1.1)):
        truth = predicted.temp_predicted[0] + WARMING * decades
        assert 0.5 < abs(predicted.temp_predicted[row] - truth) / error[row] < 2
        assert predicted.temp_lower[row] < truth < predicted.temp_upper[row]
    assert "temp_outside_data" not in argomle.predict(warming.config, points[:2])

    settings = ["map.times=[2026-06]", "ensemble.members=200", "ensemble.keep=true"]
    mapped = argomle.map(warming.config, settings).temp_error.isel(lon=0).item()
    assert mapped == pytest.approx(error[3], rel=1e-3)
    argomle.integrate(warming.config, settings)
    assert warming.load("ensemble.nc").temp.isel(lon=0).std().item() == pytest.approx(mapped, rel=0.15)  # 3 s.e.
    with pytest.raises(argomle.InputError, match="outside the data do not count"):
        argomle.trends(warming.config, settings)


def test_each_variable_has_its_own_span(table):
    rows = table.assign(psal=table.psal.where(table.time < "2017"))
    mapper = argomle.Mapper(input={"variables": ["temp", "psal"]}, grid=GRID, run={"workers": 1}).fit(rows, level=10)
    maps = mapper.map(["2016-12", "2017-06"])
    assert maps.psal_outside_data.values.tolist() == [0, 1]
    assert "temp_outside_data" not in maps
    assert mapper.predict(19.5, 178.5, ["2016-12-31", "2017-01-01"]).psal_outside_data.values.tolist() == [False, True]
