"""A folder of daily covariates costs the same at one level as at many, and gives the same values."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pipeline.project import Project

from argomle.config import load_config
from argomle.field.calendar import to_days
from argomle.gridded import covariate
from argomle.runner.checkpoints import Workspace
from argomle.stages.covariate_values import CovariateValues

AXES = {"pres": [0.0, 2000.0], "lat": np.arange(5.0, 30), "lon": np.arange(150.0, 180)}
LEVELS = [10.0, 300.0, 1500.0]
DAYS = pd.date_range("2016-01-01", periods=12)
ESTIMATORS = ["joint", "pooled"]


def write_days(folder, with_depth):
    folder.mkdir()
    for number, day in enumerate(DAYS):
        values = np.random.default_rng([number, with_depth]).normal(size=[len(axis) for axis in AXES.values()])
        field = xr.DataArray(values, AXES, list(AXES), "sla").expand_dims(time=[day])
        (field if with_depth else field.isel(pres=0, drop=True)).to_netcdf(folder / f"{day:%j}.nc")


@pytest.fixture
def opens(monkeypatch):
    counts = Counter()
    open_gridded = covariate.open_gridded

    def counted(path, key):
        counts[path.name] += 1
        return open_gridded(path, key)

    monkeypatch.setattr(covariate, "open_gridded", counted)
    return counts


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_each_stage_opens_each_file_once_and_status_none(tmp_path, opens, estimator):
    random = np.random.default_rng(0)
    lat, lon, days = random.uniform((17, 162, 0), (23, 168, 11), (80, 3)).T
    profiles = pd.DataFrame({"time": DAYS[0] + pd.to_timedelta(days, "D"), "lat": lat, "lon": lon})
    profiles["float_id"] = np.arange(80) % 20
    table = pd.concat(profiles.assign(pres=pres, temp=random.normal(10, 1, 80))[k:] for k, pres in enumerate(LEVELS))
    project = Project(
        tmp_path,
        table,
        estimator=estimator,
        input={"paths": ["floats.csv"], "levels": LEVELS},
        grid={"lat": [19, 21], "lon": [164, 166], "step": 2, "mask_land": False},
        window={"by_sea": False},
        model={"prior": False, "calibrate": False} if estimator == "joint" else {},
        mean={"covariates": [{"path": "sla", "variable": "sla"}]},
        map={"times": ["2016-01-05T12:00", "2016-01-08"]},
        ensemble={"members": 4},
    )
    write_days(tmp_path / "sla", with_depth=True)
    (tmp_path / "points.csv").write_text("time,lat,lon,pres\n2016-01-03,20,165,10\n2016-01-03,20.5,165,300\n")

    def opened_by(*words):
        opens.clear()
        project.do(*map(str, words))
        return dict(opens)

    assert opened_by("run") == {f"{day:%j}.nc": 2 for day in DAYS}  # for its date, and for its values
    assert opened_by("status") == {}
    assert opened_by("map") == {"005.nc": 1, "006.nc": 1, "008.nc": 1}
    assert opened_by("integrate") == {}
    assert opened_by("predict", tmp_path / "points.csv", "--out", tmp_path / "at.csv") == {"003.nc": 1}
    assert np.isfinite(project.load("climatology.nc").temp_sla_coefficient).all()


@pytest.mark.parametrize("with_depth", [False, True])
def test_channels_that_ask_for_the_same_points_share_what_is_read(tmp_path, opens, with_depth):
    write_days(tmp_path / "sla", with_depth)
    series = covariate.Covariate.open(tmp_path / "sla", "sla")
    workspace = Workspace(load_config({"input": {"paths": []}, "output": tmp_path}))
    points = np.random.default_rng(1).uniform((5, 150, 0), (29, 179, 11), (50, 3)).T
    points[2] += to_days(DAYS[0])
    levels = np.linspace(10, 1900, 30).tolist()
    opens.clear()
    values = [CovariateValues(series.at_level(level), levels, workspace).at(*points) for level in levels]
    assert max(opens.values()) == 1 + with_depth
    for number in (0, 1, 29):  # to the last bit, whatever else was asked for
        np.testing.assert_array_equal(values[number][:5], series.at_level(levels[number]).at(*points[:, :5]))
