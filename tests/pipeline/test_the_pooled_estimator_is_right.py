"""`estimator: pooled` through the stages: against a dense formula, and under changes that must not matter."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pipeline.project import MPIEXEC, SETTINGS, Project
from plain import great_circle, noise, textured_signal
from scipy import stats

import argomle
from argomle import InputError, gp
from argomle.field import calendar
from argomle.gp.left_out import FLAT_VARIANCE
from argomle.model.pooled import PooledModel
from argomle.pooled import blending
from argomle.pooled.kriging import _periods
from argomle.pooled.mean import MeanColumns
from argomle.pooled.windows import Surroundings, Table

BOTH = {"levels": [10, 300], "variables": ["temp", "psal"]}
POOLED = {"estimator": "pooled", "grid": SETTINGS["grid"], "run": {"workers": 1}, "map": {"stable": False}}
MONTHS = ["2015-03", "2016-01", "2017-08"]


def fitted(table, **sections):
    return argomle.Mapper(**POOLED | {"input": BOTH} | sections).fit(table)


@pytest.fixture(scope="module")
def mapper(table):
    return fitted(table)


@pytest.fixture(scope="module")
def maps(mapper):
    return mapper.map(MONTHS)


def test_at_a_node_a_prediction_equals_one_dense_formula(table):
    rows = table[(table.pres == 10) & (table.time.dt.year == 2016)].assign(days=lambda t: calendar.to_days(t.time))
    grid = SETTINGS["grid"] | {"lat": [17, 20]}
    mapper = fitted(rows, input={"levels": [10]}, grid=grid, model={"precision": "double"}, window={"grow_to": 200})
    fit = PooledModel.from_dataset(mapper.climatology).fits[0]
    node = next(node for node in fit.nodes if (round(node.lat), node.lon) == (18, -180))
    parameters = dict(zip((parameter.name for parameter in fit.settings.free), np.exp(node.z[0]), strict=True))
    texture = np.log(parameters["drift"]), parameters["roughness"] / (1 + parameters["roughness"])
    km, north, east = great_circle(rows.lat, rows.lon, node.lat, node.lon)
    rows = rows.assign(north=north, east=east)[km <= node.radius_km + 1e-3]
    x = rows[["north", "east", "days"]].to_numpy()
    columns = (rows[name].to_numpy(float) for name in ("lat", "lon", "days", "float_id"))
    surroundings = Surroundings(fit.settings, Table(*columns, rows[["temp"]].to_numpy(), np.empty((len(x), 1, 0))))
    (sheet,) = surroundings.sheets(surroundings.window(node.lat, node.lon, node.radius_km))
    mean = MeanColumns.of(fit.settings, sheet, node.radius_km)
    prior = np.nan_to_num(mean.terms(fit.settings, sheet).variances(parameters), posinf=FLAT_VARIANCE)
    basis = mean.at(fit.settings, x.T, np.empty((len(x), 0)))
    model = gp.Model("two-scale", "arma11")
    floats = rows.float_id.to_numpy()
    whole = (
        textured_signal(model, parameters, texture, x, x)
        + noise(model, parameters, x, floats)
        + basis * prior @ basis.T
    )
    values = rows.temp.to_numpy() - rows.temp.median()

    target = np.array([[0, 0, calendar.to_days("2016-07-01")]])
    at_target = mean.at(fit.settings, target.T, np.empty((1, 0)))[0]
    cross = textured_signal(model, parameters, texture, x, target)[:, 0] + basis * prior @ at_target
    weights = np.linalg.solve(whole, cross)
    variance = model.field_variance(parameters) + at_target * prior @ at_target - weights @ cross
    precision = np.linalg.inv(whole)
    left_out = np.linalg.inv(precision * (floats[:, None] == floats))
    nearness = np.exp(-0.5 * ((x[:, 0] / 200) ** 2 + (x[:, 1] / 400) ** 2)) + 0.03
    scale = np.average((left_out @ precision @ values) ** 2 / left_out.diagonal(), weights=nearness)

    predicted = mapper.predict([node.lat], [node.lon], ["2016-07-01"])
    assert predicted.predicted.item() == pytest.approx(rows.temp.median() + weights @ values, abs=1e-5)
    tails = blending.tails_at(fit, np.array([node.lat]), np.array([node.lon]))
    quantile = stats.t.ppf(0.975, tails.freedom.item(), scale=tails.scale.item())
    assert 1.96 * predicted.error.item() == pytest.approx(quantile * np.sqrt(scale * variance), rel=1e-5)
    of_measurement = np.sqrt(scale * (variance + model.noise_variance(parameters)))
    assert (predicted.upper - predicted.predicted).item() == pytest.approx(quantile * of_measurement, rel=1e-5)


def test_units_and_the_extent_of_the_grid_change_nothing(table, mapper, maps):
    other = table.rename(columns={"temp": "heat", "psal": "salt"}).assign(heat=lambda t: 3e9 * (t.heat + 273))
    part = {"lat": [19, 20], "lon": [179, -179], "mask_land": False}
    changed = fitted(other, grid=part, input=BOTH | {"variables": ["heat", "salt"]})
    there = {"lat": changed.climatology.lat, "lon": changed.climatology.lon}
    for name, factor in {"phi": 9e18, "sigma": 3e9, "theta_lon": 1, "theta_t_large_log_se": 1, "mean_se": 3e9}.items():
        expected = factor * mapper.climatology[f"temp_{name}"].sel(there).astype(float)
        np.testing.assert_allclose(changed.climatology[f"heat_{name}"], expected, rtol=1e-4)
    changed_maps = changed.map(MONTHS)
    np.testing.assert_allclose(changed_maps.heat / 3e9 - 273, maps.temp.sel(there), atol=1e-4)
    np.testing.assert_allclose(changed_maps.salt_error, maps.psal_error.sel(there), rtol=1e-4)


@pytest.mark.skipif(not MPIEXEC.exists(), reason="needs mpiexec")
def test_ranks_and_resuming_change_nothing(tmp_path, table, mapper, maps):
    settings = POOLED | {"input": SETTINGS["input"] | BOTH, "map": {"times": MONTHS, "stable": False}}
    project = Project(tmp_path, table, **settings)
    assert project.spawn("run", ranks=3)[0] == 0
    first = project.load()
    lost, *kept = sorted(project.stamps())
    stamps = project.stamps()
    lost.write_bytes(lost.read_bytes()[:-50])
    project.do("run")
    assert kept and all(project.stamps()[path] == stamps[path] for path in kept)
    xr.testing.assert_equal(project.load(), first)
    project.do("map")
    np.testing.assert_allclose(project.load("maps.nc").temp, maps.temp, atol=1e-4)  # the table is rounded as text
    stored = PooledModel.from_dataset(first)
    again = PooledModel.from_dataset(stored.to_dataset(), stored.channels[2:])
    for node, same in zip(stored.fits[0].nodes, again.fits[0].nodes, strict=True):
        np.testing.assert_array_equal(node.coefficients[2:], same.coefficients)
        np.testing.assert_array_equal(node.roots, same.roots)


def test_there_are_no_seams_in_space_or_time(mapper):
    """Along a fine line through a smooth field, no step is much larger than those beside it."""
    line = np.linspace(0, 1, 1500)
    times = pd.Timestamp("2015-10-01") + pd.to_timedelta(500 * line, "D")
    paths = (18 + 3 * line, 178 + 4 * line, times[0]), (19.3 + 0 * line, 179.2 + 0 * line, times)
    for lat, lon, time in paths:
        predicted = mapper.predict(lat, lon, time, pres=10)
        for name in ("temp_predicted", "temp_error"):
            values = predicted[name].to_numpy()
            assert np.abs(np.diff(values, 2)).max() < 0.25 * np.abs(np.diff(values)).max()


def test_the_weights_of_the_spans_add_up_to_one():
    random = np.random.default_rng(0)
    days = np.sort(np.r_[random.uniform(0, 30, 900), random.uniform(300, 1000, 500)])
    wanted = np.linspace(-100, 1200, 5000)
    total = np.zeros(len(wanted))
    for rows, targets, weights in _periods(days, [300, 300, 300, 400, 100], wanted):
        total[targets] += weights
        assert len(days[rows]) <= 400 + 2 * 160
    np.testing.assert_allclose(total, 1)


def test_a_float_with_salinity_16_is_screened_and_a_profile_counts_where_it_has_values(table, mapper):
    floats = table[great_circle(table.lat, table.lon, 19.5, 180)[0] < 200].float_id.value_counts().index
    spoilt = fitted(table.assign(psal=table.psal.where(table.float_id != floats[0], 16)))
    lacking = fitted(table.assign(psal=table.psal.where(table.float_id != floats[0])))
    screened = json.loads(spoilt.climatology.argomle_screen)
    assert screened["psal-10"]["screened"] > 20
    assert screened["temp-10"]["screened"] == 0
    spoilt_maps = spoilt.map(MONTHS)
    lacking_maps = lacking.map(MONTHS)
    assert (abs(spoilt_maps.psal - lacking_maps.psal) < 0.2 * lacking_maps.psal_error).all()
    xr.testing.assert_equal(lacking.climatology.temp_n_obs, mapper.climatology.temp_n_obs)
    assert (lacking.climatology.psal_n_obs < mapper.climatology.psal_n_obs).all()
    where = table[(table.float_id == floats[0]) & (table.pres == 10)]
    errors = (
        one.predict(where.lat, where.lon, where.time, pres=10).temp_predicted - where.temp.values
        for one in (lacking, mapper)
    )
    assert next(errors).std().item() == pytest.approx(next(errors).std().item(), rel=0.1)


def test_a_month_without_data_is_missing_whatever_lies_far_away_and_whoever_fits_it(table, monkeypatch):
    winters = table[(table.pres == 10) & (table.time.dt.month <= 4)].drop(columns="float_id")
    far = table[table.pres == 10].drop(columns="float_id").assign(lon=lambda t: t.lon - 60)
    alone = fitted(winters, input={"levels": [10]}).map(MONTHS)
    with monkeypatch.context() as patch:
        patch.setattr("argomle.runner.session._WORTH_WORKERS", 0)
        by_workers = fitted(pd.concat([winters, far]), input={"levels": [10]}, run={"workers": 2})
    beside = by_workers.map(MONTHS)
    assert np.isfinite(alone.temp[:2]).all()
    assert np.isnan(alone.temp[2]).all()
    np.testing.assert_array_equal(alone.temp, beside.temp)


def test_a_cell_far_from_every_profile_is_not_mapped(table):
    rows = table[table.pres == 10]
    grid = {"lat": [20, 21], "lon": [-172, -160], "mask_land": False}
    product = fitted(rows, grid=grid, input={"levels": [10]}).climatology.squeeze()
    enough = [(great_circle(rows.lat, rows.lon, 20.5, lon)[0] < 1000).sum() >= 30 for lon in product.lon.values]
    assert 0 < sum(enough) < len(enough)
    np.testing.assert_array_equal(product.temp_status != gp.Status.TOO_FEW_OBSERVATIONS, enough)


def test_members_have_the_maps_errors_and_the_channels_correlation(table):
    noisy = np.random.default_rng(0).normal(0, 0.002, len(table))
    rows = table.assign(psal=35 - 0.1 * table.temp + noisy)[table.pres == 10]
    mapper = fitted(rows, input=BOTH | {"levels": [10]})
    maps = mapper.map(MONTHS)
    members = mapper.ensemble(MONTHS, members=200)
    errors = members[["temp", "psal"]] - maps[["temp", "psal"]]
    # 200 members, and a dozen independent values among these: the standard error of the ratio is 0.015.
    assert float(np.sqrt(((errors.temp / maps.temp_error) ** 2).mean())) == pytest.approx(1, abs=0.08)
    assert xr.corr(errors.temp, errors.psal, "member").max() < -0.99
    np.testing.assert_allclose(mapper.ensemble(MONTHS[1:], members=3).psal, members.psal[:3, 1:], atol=1e-5)


@pytest.mark.parametrize("setting", ["model.noise=student-t", "model.time=false", "model.fixed={phi: 1}"])
def test_what_it_cannot_do_is_refused(setting):
    with pytest.raises(InputError, match="is not for `estimator: pooled`"):
        argomle.load_config(SETTINGS | {"estimator": "pooled"}, [setting])
