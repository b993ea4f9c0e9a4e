"""A covariate says nothing where it is constant in the data, or far outside their range."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import argomle

ESTIMATORS = ["joint", "pooled"]
TIMES = pd.date_range("2015-01-01", "2017-12-01", freq="MS") + pd.Timedelta(days=14)


def fitted(estimator, table, folder, series=None):
    mean = {}
    if series is not None:
        axes = {"time": TIMES, "lat": np.arange(-10.0, 11, 2), "lon": np.arange(-10.0, 11, 2)}
        ice = np.broadcast_to(np.float32(series)[:, None, None], (len(TIMES), 11, 11))
        xr.Dataset({"ice": (tuple(axes), ice)}, axes).to_netcdf(folder / "ice.nc")
        mean = {"covariates": [{"path": folder / "ice.nc", "variable": "ice"}]}
    grid = {"lat": [0, 1], "lon": [0, 1], "mask_land": False}
    model = {"prior": False, "calibrate": False} if estimator == "joint" else {}
    return argomle.Mapper(
        estimator=estimator, grid=grid, mean=mean, model=model, run={"workers": 1}, progress=True
    ).fit(table, "temp")


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("jitter", [0, 1e-4])
def test_a_nearly_constant_covariate_leaves_the_map_as_it_is_without_it(tmp_path, capsys, estimator, jitter):
    random = np.random.default_rng(0)
    lat, lon, days = random.uniform([[-3], [-3], [20]], [[3], [3], [660]], (3, 200))
    table = pd.DataFrame({"lat": lat, "lon": lon, "time": pd.Timestamp("2015") + pd.to_timedelta(days, "D")})
    table["temp"] = 2 + 0.2 * lat + np.sin(lon + days / 40) + random.normal(0, 0.2, 200)
    series = np.where(TIMES < "2017-03", -1.8 + jitter * random.normal(size=len(TIMES)), -1.7)
    without = fitted(estimator, table, tmp_path).map("2017-06")
    mapped = fitted(estimator, table, tmp_path, series).map("2017-06")
    assert abs(mapped.temp - without.temp).item() < 0.2 * without.temp_error.item()
    assert mapped.temp_error.item() == pytest.approx(without.temp_error.item(), rel=0.2)
    assert ("ice is not used in 1 cells" in capsys.readouterr().out) == (jitter == 0)
