"""The ensemble against a dense formula, against the maps' own errors, and against an ocean without a trend."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import argomle
from argomle.field import calendar
from argomle.field.sphere import KM_PER_DEGREE
from argomle.mapping.integrals import RegionalSeries, regional_series, sum_of_layers
from argomle.series.mapped import spread
from argomle.stages import ensemble

ONE = {"workers": 1}
TRUE = {"phi": 2.0, "theta_lat": 150.0, "theta_lon": 250.0, "theta_t": 40.0, "sigma": 0.4}


def test_the_error_of_an_area_mean_equals_the_dense_formula():
    """On the equator, across the date line and New Year, with one window that holds everything."""
    rng, start = np.random.default_rng(0), calendar.to_days(np.datetime64("2015-11-01"))
    points = rng.uniform([-3, 177, start], [3, 183, start + 120], (60, 3))
    table = pd.DataFrame({"lat": points[:, 0], "lon": points[:, 1], "time": calendar.to_times(points[:, 2])})
    mapper = argomle.Mapper(
        grid={"lat": [-2, 2], "lon": [178, -178], "mask_land": False},
        window={"radius_km": 1500},
        mean={"method": "none"},
        model={"fixed": {name: value for name, value in TRUE.items() if name != "sigma"}},
        run=ONE,
    ).fit(table.assign(x=rng.normal(size=60)), "x")
    found = mapper.integrate(times=["2015-12-20", "2016-01-10"], members=1000).sel(region="all")

    axes = mapper.climatology.lat, mapper.climatology.lon, calendar.to_days(found.time)
    targets = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    scaled = np.vstack([points, targets]) * [KM_PER_DEGREE, KM_PER_DEGREE, 1] / [150, 250, 40]
    k = TRUE["phi"] * np.exp(-cdist(scaled, scaled))
    noise = float(mapper.climatology.x_sigma.mean()) ** 2 * np.eye(60)
    left = k[60:, 60:] - k[60:, :60] @ np.linalg.solve(k[:60, :60] + noise, k[:60, 60:])
    means = np.tile(np.eye(2), 16) / 16
    exact = means @ left @ means.T
    np.testing.assert_allclose(found.x_mean_error, np.sqrt(np.diag(exact)), rtol=0.08)
    assert np.sqrt(exact[0, 0]) > 1.3 * np.sqrt(np.diag(left)[::2].sum()) / 16  # independent errors would be wrong
    correlation = np.corrcoef(found.x_mean_members.transpose("time", ...))[0, 1]
    assert correlation == pytest.approx(exact[0, 1] / np.sqrt(exact[0, 0] * exact[1, 1]), abs=0.08)


@pytest.fixture(scope="module")
def sparse():
    """So few floats that the mean's error is much of the whole."""
    table = argomle.simulate_profiles(floats=3, years=(2015, 2017), lat=(16, 26), lon=(-46, -36), seed=1)
    grid = {"lat": [16, 28], "lon": [-48, -36], "step": 3, "mask_land": False}
    return argomle.Mapper(estimator="joint", model={"calibrate": False}, grid=grid, run=ONE).fit(table, "temp", 10)


def test_members_scatter_about_the_map_by_its_error(sparse):
    times = ["2015-02", "2016-07", "2017-11"]
    maps, members = sparse.map(times), sparse.ensemble(times, members=250)
    scores = (members.temp - maps.temp) / maps.temp_error
    assert float(scores.std("member").mean()) == pytest.approx(1, abs=0.05)
    assert float(abs(scores.std("member").mean("time") - 1).max()) < 0.2
    assert float(abs(scores.mean("member")).max()) < 4 / np.sqrt(250)
    assert float((maps.temp_error**2 / sparse.climatology.temp_phi).max()) > 1.5  # so the mean was tested


def test_members_depend_on_neither_tiles_nor_other_times_nor_their_number(sparse, monkeypatch):
    whole = sparse.ensemble(["2016-07", "2017-01"], members=5)
    monkeypatch.setattr(ensemble, "_SIDES", (2, 2))
    part = sparse.ensemble("2016-07", members=3)
    np.testing.assert_allclose(part.temp, whole.temp[:3, :1], atol=1e-4)
    assert float(abs(sparse.ensemble("2016-07", members=3, seed=1).temp - part.temp).mean()) > 0.3


def test_a_cell_that_comes_and_goes_makes_no_step():
    signal, areas = np.sin(np.arange(30.0)), np.array([[1.0, 2, 3, 4, 0]])
    field = signal[:, None, None] + np.array([[30, 10, 0, np.nan, 99]])
    field[:15, 0, 0] = np.nan
    found = regional_series(field, areas, np.zeros((2, 30, 4)), areas)
    np.testing.assert_allclose(found.mean, signal + 50 / 6)
    assert (found.area, found.share[0], found.share[-1]) == (6, 0.5, 0.6)


@pytest.mark.parametrize(("correlation", "expected"), [(0, 5), (1, 7), (0.5, np.sqrt(37))])
def test_a_sum_of_layers_has_the_error_that_their_correlation_implies(correlation, expected):
    errors = np.random.default_rng(0).normal(size=(2, 3, 50))
    errors = np.linalg.qr(errors.transpose(1, 2, 0))[0].transpose(2, 0, 1) * np.sqrt(50)
    errors[1] = correlation * errors[0] + np.sqrt(1 - correlation**2) * errors[1]
    layers = [RegionalSeries(np.full(3, 10.0), 3 * errors[0], errors[0], 1.0, np.ones(3))]
    layers.append(RegionalSeries(np.full(3, 20.0), 8 * errors[1], errors[1], 0.5, np.ones(3)))
    found = sum_of_layers(layers)
    np.testing.assert_allclose(found.mean, 20)
    np.testing.assert_allclose(spread(found.errors), expected)
