"""`Mapper.save`, `load` and `with_data`."""

import pickle

import numpy as np
import pytest
import xarray as xr
from pipeline.project import Project, simulated_table
from pipeline.test_a_fitted_model_maps_other_data import ESTIMATORS, GRID

import argomle
from argomle import InputError, Mapper
from argomle.field import calendar
from argomle.field.grid import Grid
from argomle.field.seasons import SeasonalMean
from argomle.model.stored_mean import StoredMean

TIMES = ["2015-06", "2016-08"]


@pytest.fixture(scope="module", params=ESTIMATORS)
def mapper(request, table):
    return Mapper(estimator=request.param, grid=GRID, run={"workers": 1}).fit(table, "temp", level=[10, 300])


def assert_same_maps(mapper, other):
    maps, expected = (each.map(TIMES) for each in (mapper, other))
    for name in ("temp", "temp_error"):
        assert (np.abs(maps[name] - expected[name]) < 0.01 * expected.temp_error).all()


def test_a_saved_mapper_comes_back_and_its_file_serves_as_a_climatology(mapper, table, tmp_path):
    mapper.save(tmp_path / "mapper.nc")
    loaded = Mapper.load(tmp_path / "mapper.nc")
    assert_same_maps(loaded, mapper)
    xr.testing.assert_equal(loaded.climatology, mapper.climatology)
    assert_same_maps(Mapper(fitted=tmp_path / "mapper.nc", mean={"method": "local"}).fit(table), mapper)
    with pytest.raises(InputError, match=r"grid is .*step 1"):
        Mapper.load(tmp_path / "mapper.nc", grid={"step": 1})


def test_other_data_leave_the_first_mapper_alone_and_can_be_saved_too(mapper, table, tmp_path):
    before = mapper.map(TIMES)
    other = mapper.with_data(table[table.float_id % 2 == 0])
    xr.testing.assert_identical(mapper.map(TIMES), before)
    assert not np.allclose(other.map(TIMES).temp, before.temp, atol=0.01)
    other.save(tmp_path / "other.nc")
    assert_same_maps(Mapper.load(tmp_path / "other.nc"), other)
    assert_same_maps(pickle.loads(pickle.dumps(other)), other)
    assert_same_maps(other.with_data(table, mean="local"), mapper)
    mapper.with_data(None).save(tmp_path / "empty.nc")
    assert (Mapper.load(tmp_path / "empty.nc").map(TIMES).temp_anomaly == 0).all()


def test_an_output_folder_loads_with_its_observations_and_a_climatology_without(finished):
    expected = argomle.map(finished.config, ["map.times=[2015-06, 2016-08]"])
    np.testing.assert_allclose(Mapper.load(finished.out).map(TIMES).temp, expected.temp, atol=1e-6)
    mean = Mapper.load(finished.out / "climatology.nc").map(TIMES)
    np.testing.assert_allclose(mean.temp, expected.temp - expected.temp_anomaly, atol=1e-9)
    with pytest.raises(InputError, match="not a climatology"):
        Mapper.load(finished.out / "observations.nc")
    with pytest.raises(InputError, match=r"climatology\.nc: no such file"):
        Mapper.load(Project(finished.folder).folder)


@pytest.mark.parametrize("estimator", ["classic", "joint"])
def test_with_the_stored_mean_withheld_floats_predict_other_withheld_floats(estimator):
    table = simulated_table(floats=60).query("pres == 10")
    fitting, given, scored = (table[table.float_id % 3 == share] for share in range(3))
    grid = {"lat": [14, 26], "lon": [174, 186], "step": 3, "mask_land": False}
    mapper = Mapper(estimator=estimator, grid=grid, run={"workers": 1}).fit(fitting, "temp", level=10)
    errors = []
    for data in (given, None):
        predicted = mapper.with_data(data).predict(scored.lat, scored.lon, scored.time)
        known = predicted.predicted.notnull().values
        covered = ((predicted.lower <= scored.temp.values) & (scored.temp.values <= predicted.upper))[known]
        assert known.mean() > 0.95
        assert 0.92 < covered.mean() < 0.98  # 20 floats, whose errors last for months, give a coverage to 1%
        errors.append(float(np.std(predicted.predicted - scored.temp.values)))
    assert errors[0] < 0.95 * errors[1]


def test_the_stored_mean_is_exact_for_a_quadratic_between_the_cells_and_for_a_plane_beyond_them():
    grid = Grid(10, 170, 2, 8, 8)
    lat, lon = grid.centres()
    random = np.random.default_rng(0)
    for curvature, edge in ((0.05, 3), (0.0, 0)):

        def level(lat, lon, curvature=curvature):
            return 0.3 * lat - 0.1 * lon + curvature * ((lat - 18) ** 2 + (lat - 18) * (lon - 178))

        cycle = np.zeros((12, *grid.shape))
        cycle[0] = 2.0
        curves = SeasonalMean(level(lat, lon), months=4095, cycle=cycle).to_array()
        y, x = random.uniform([[10 + edge], [170 + edge]], [[26 - edge], [186 - edge]], (2, 200))
        days = random.uniform(24000, 25000, 200)
        expected = level(y, x) + 2 * np.cos(2 * np.pi * calendar.phase(days))
        np.testing.assert_allclose(StoredMean(grid, curves).at(y, (x + 180) % 360 - 180, days), expected, atol=1e-9)
