"""Under every estimator, without a transform."""

import json

import numpy as np
import pandas as pd
import pytest

import argomle

ESTIMATORS = ["classic", "joint", "pooled"]


def ocean(random, size):
    lat, lon, days = random.uniform([[-3], [-3], [0]], [[4], [4], [1095]], (3, size))
    return pd.DataFrame({"lat": lat, "lon": lon, "days": days, "depth": random.normal(50, 8, size)})


def fitted(estimator, table):
    table = table.assign(time=pd.Timestamp("2015") + pd.to_timedelta(table.days, "D"))[["time", "lat", "lon", "depth"]]
    model = {"prior": False, "calibrate": False} if estimator == "joint" else {}
    grid = {"lat": [0, 1], "lon": [0, 1], "mask_land": False}
    mapper = argomle.Mapper(estimator=estimator, grid=grid, model=model, run={"workers": 1}, progress=True)
    return mapper.fit(table.rename(columns={"depth": "layer_depth"}), "layer_depth")


def counts(mapper):
    return json.loads(mapper.climatology.argomle_screen)["layer_depth"]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_half_of_a_winter_is_kept(estimator, capsys):
    random = np.random.default_rng(0)
    table = ocean(random, 500)
    deep = (table.days % 365.25).between(40, 90) & (random.random(500) < 0.5)
    table.loc[deep, "depth"] = random.uniform(600, 1400, deep.sum())
    mapper = fitted(estimator, table)
    assert counts(mapper)["screened"] <= 2
    assert mapper.map(["2015-03-05", "2016-03-05", "2017-03-05"]).layer_depth.mean() > 250
    assert counts(mapper)["spared"] > 0
    assert "all on one side" in capsys.readouterr().out


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_failed_sensor_without_an_id_is_not(estimator):
    random = np.random.default_rng(1)
    lat, lon = 0.5 + np.cumsum(random.normal(0, 0.1, (2, 30)), axis=1)
    failed = pd.DataFrame({"lat": lat, "lon": lon, "days": 300 + 10.0 * np.arange(30), "depth": 900.0})
    mapper = fitted(estimator, pd.concat([ocean(random, 500), failed]))
    assert counts(mapper)["spared"] == 0
    assert mapper.map("2016-03").layer_depth.item() == pytest.approx(50, abs=15)
