"""`estimator: joint` through the stages: against a dense formula, a known ocean, and changes that must not matter."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pipeline.project import MPIEXEC, SETTINGS, Project, simulated_table
from plain import great_circle, noise, signal
from scipy import stats
from scipy.linalg import block_diag

import argomle
from argomle import InputError, gp
from argomle.argo.simulate import Ocean
from argomle.estimators.cellwise.fitting.calibration import calibrate
from argomle.estimators.cellwise.fitting.prior import Evidence, first_guess, learn
from argomle.field import calendar
from argomle.mapping.joint_mean import JointMean

JOINT = {"estimator": "joint", "grid": SETTINGS["grid"], "run": {"workers": 1}}


@pytest.fixture(scope="module")
def rows(table):
    return table[table.pres == 10].assign(days=lambda t: calendar.to_days(t.time))


@pytest.fixture(scope="module")
def mapper(rows):
    return argomle.Mapper(**JOINT).fit(rows, level=10)


class Dense:
    """One cell's whole window as a single matrix, with a very wide prior for a flat one."""

    def __init__(self, mapper, rows, lat, lon):
        cell, self.model = mapper.climatology.squeeze().sel(lat=lat, lon=lon), gp.Model(noise="arma11")
        km, north, east = great_circle(rows.lat, rows.lon, lat, lon)
        self.rows = rows.assign(north=north, east=east)[km <= float(cell.temp_radius_km) + 1e-3].sort_values("days")
        self.cell, self.x, self.y = cell, self.rows[["north", "east", "days"]].values, self.rows.temp.values - 25
        self.p = {name: float(cell[f"temp_{name}"]) for name in cell.temp_at_bound.flag_meanings.split()}
        config = argomle.load_config(json.loads(cell.argomle_config))
        epoch, none = (rows.days.min() + rows.days.max()) / 2, np.empty((len(self.y), 0))
        self.mean = JointMean(config, float(cell.temp_radius_km), self.x[:, 2], none, epoch)
        self.b, self.years = self.mean.rows(*self.x.T, none), self.rows.time.dt.year.values
        self.prior = np.nan_to_num(gp.MeanTerms(self.b, self.mean.groups).variances(self.p), posinf=1e5)
        blocks = [(self.x[self.years == y], self.rows.float_id.values[self.years == y]) for y in np.unique(self.years)]
        k = block_diag(*(signal(self.model, self.p, x, x) + noise(self.model, self.p, x, f) for x, f in blocks))
        self.covariance = k + self.b * self.prior @ self.b.T

    def predict(self, target, year):
        b = self.mean.rows(*target.T, np.empty((1, 0)))[0]
        cross = signal(self.model, self.p, self.x, target)[:, 0] * (self.years == year) + self.b * self.prior @ b
        weights = np.linalg.solve(self.covariance, cross)
        return 25 + weights @ self.y, np.sqrt(self.p["phi"] + b * self.prior @ b - weights @ cross)


def first_anomalies(mapper, dense):
    sample = mapper._fitted[0].groups[0].level.anomalies()
    return np.array([sample.value[sample.lat == lat].item() for lat in dense.rows.lat])


def test_predictions_and_left_out_floats_equal_one_dense_formula(tmp_path, rows):
    summers, model = (
        rows[rows.time.dt.month.between(7, 9)],
        {"fixed": {"theta_t": 15}},
    )  # no margin reaches another year
    mapper, dense_cell = argomle.Mapper(**JOINT, model=model).fit(summers, level=10), (19.5, 180.5)
    dense, found = Dense(mapper, summers, *dense_cell), mapper.predict(19.7, 180.2, "2016-08-10").squeeze()
    assert float(dense.cell.temp_radius_km) > 500
    assert dense.cell.temp_n_obs == len(dense.y) == 200
    target = np.array([[*great_circle(19.7, 180.2, *dense_cell)[1:], calendar.to_days("2016-08-10")]])
    mean, error = dense.predict(target, 2016)
    near, squares = (
        np.exp(-0.5 * np.square((dense.x - target)[:, :2] / 130).sum(axis=1)),
        first_anomalies(mapper, dense) ** 2,
    )
    stretch = ((near @ squares / squares.mean() + 2) / (near.sum() + 2)) ** (float(dense.cell.temp_error_locality) / 2)
    stretch *= np.sqrt(1 + np.exp(-near.sum()))
    np.testing.assert_allclose([found.predicted, found.error], [mean, stretch * error], atol=1e-4)
    scale = float(dense.cell.temp_interval_scale) * np.sqrt(error**2 + dense.p["sigma"] ** 2 + dense.p["sigma_ar"] ** 2)
    interval = stats.t.interval(0.95, float(dense.cell.temp_interval_freedom), mean, stretch * scale)
    np.testing.assert_allclose([found.lower, found.upper], interval, atol=1e-3)
    assert mapper.predict(19.7, 180.2, "2016-02-10").predicted.isnull().all()

    project = Project(tmp_path, summers, estimator="joint", model=model)
    project.do("run")
    project.do("validate")
    scored = project.load("validation.nc").to_dataframe().query("scheme == 1")
    own = np.flatnonzero((abs(dense.rows.lat - 19.5) < 0.45) & (abs(dense.rows.lon - 180.5) < 0.45))
    assert len(own)
    for row in own:
        others = dense.rows.float_id.values != dense.rows.float_id.values[row]
        weights = np.linalg.solve(dense.covariance[np.ix_(others, others)], dense.covariance[others, row])
        residual = scored.fitted_residual[np.isclose(scored.lat, dense.rows.lat.values[row], 0, 1e-9)].item()
        assert residual == pytest.approx(dense.y[row] - weights @ dense.y[others], abs=1e-3)


def test_fields_depend_neither_on_the_grid_nor_on_the_units(mapper, rows):
    grid = {"lat": [19, 20], "lon": [179, 181], "mask_land": False}
    part = argomle.Mapper(**JOINT | {"grid": grid}).fit(rows, level=10).climatology
    whole = mapper.climatology.sel(lat=part.lat, lon=part.lon)
    xr.testing.assert_allclose(part, whole, rtol=1e-6)
    other = (
        argomle.Mapper(**JOINT | {"grid": grid}).fit(rows.assign(heat=1e9 * (rows.temp + 273)), "heat", 10).climatology
    )
    for name, factor in {
        "phi": 1e18,
        "theta_lon": 1,
        "sigma": 1e9,
        "trend": 1e9,
        "mean_se": 1e9,
        "interval_scale": 1,
    }.items():
        np.testing.assert_allclose(other[f"heat_{name}"], factor * part[f"temp_{name}"], rtol=1e-3)


@pytest.mark.skipif(not MPIEXEC.exists(), reason="needs mpiexec: install argomle[local-mpi]")
def test_ranks_and_a_lost_work_folder_change_nothing(tmp_path, rows, mapper):
    project = Project(tmp_path, rows, estimator="joint")
    assert project.spawn("run", ranks=2)[0] == 0
    xr.testing.assert_allclose(project.load(), mapper.climatology, rtol=1e-6)
    before = project.stamps()
    (project.out / "work").rename(tmp_path / "lost")
    project.do("map", "map.times=2016-02")
    xr.testing.assert_allclose(project.load("maps.nc"), mapper.map("2016-02"), rtol=1e-6)
    assert project.stamps() == before
    project.do("validate")
    assert "holdout" in project.do("validate", "validate.holdout=0.3")  # whose means are not those that are there


def test_maps_are_the_mean_plus_the_anomaly_and_the_centres_predictions(mapper):
    maps = mapper.map("2016-07").squeeze()
    np.testing.assert_allclose(maps.temp - maps.temp_anomaly, mapper.climatology.temp_monthly_mean[6, 0], atol=0.05)
    found = mapper.predict(*xr.broadcast(maps.lat, maps.lon), "2016-07")
    np.testing.assert_allclose([found.predicted, found.error], np.reshape([maps.temp, maps.temp_error], (2, -1)))


def test_withheld_floats_reach_nothing_and_the_rivals_are_the_classic_ones(tmp_path, rows):
    def scores(table, name, **settings):
        project = Project(tmp_path / name, table, validate={"holdout": 0.3}, **settings)
        project.do("run")
        project.do("validate")
        return project.load("validation.nc").to_dataframe()

    joint, classic = scores(rows, "joint", estimator="joint"), scores(rows, "classic")
    same = [name for name in joint if not name.startswith("fitted")]
    np.testing.assert_array_equal(joint[same], classic[same])
    before = joint.query("scheme == 2")
    shifted = rows.assign(temp=rows.temp + 0.5 * rows.float_id.isin(before.float_id))
    after = scores(shifted, "shifted", estimator="joint").query("scheme == 2")
    np.testing.assert_allclose(after.fitted_residual.values - before.fitted_residual.values, 0.5, atol=1e-9)
    z = [stats.norm.ppf(found.fitted_pit.values) for found in (before, after)]
    assert (z[1] > z[0]).all()


def test_errors_cover_a_known_ocean_with_its_mean():
    grid = {"lat": [12, 28], "lon": [-54, -36], "step": 3, "mask_land": False}
    mapper = argomle.Mapper(**JOINT | {"grid": grid}).fit(
        simulated_table(20, (2014, 2017), (10, 30), (-56, -34)), level=10
    )
    maps, ocean = mapper.map().squeeze().drop_dims("bnds").to_dataframe().reset_index(), Ocean()
    lat, lon, days = maps.lat.values, maps.lon.values, calendar.to_days(maps.time)
    z = (maps.temp - ocean.mean(lat, days) - ocean.anomaly(lat, lon, days)) / maps.temp_error
    assert 0.92 < (abs(z) < 1.96).mean() < 0.98
    product = mapper.climatology.squeeze()
    assert 0.5 < np.sqrt((((product.temp_trend - 0.3) / product.temp_trend_se) ** 2).mean()) < 1.5


def test_a_cell_whose_data_are_silent_says_so(rows):
    one_a_year = rows.assign(time=[np.datetime64(f"{1900 + n % 200}-07-01") for n in range(len(rows))])[::7][:180]
    mapper = argomle.Mapper(**JOINT).fit(one_a_year.drop(columns=["cycle", "days"]), level=10)
    assert (mapper.climatology.temp_status == gp.Status.FROM_REGION).all()
    assert (mapper.climatology.temp_theta_lat_prior_share > 0.99).all()
    assert (mapper.climatology.temp_phi_prior_share < 0.9).all()
    assert (mapper.map("2000-07").temp_borrowed == 3).all()


@pytest.mark.parametrize(
    "settings",
    [
        {"mean": {"method": "none"}},
        {"mean": {"joint": False}, "model": {"noise": "student-t"}},
        {"mean": {"standing_field": False, "harmonics": 0, "trend": False}, "model": {"prior": False}},
        {"model": {"kernel": "gaussian", "noise": "known", "sigma": 0.3, "calibrate": False}},
        {"model": {"kernel": "two-scale", "vecchia_above": 150, "fixed": {"tau": 30}}},
        {"model": {"time": False, "metric": "degrees"}, "window": {"box_deg": 4}},
    ],
    ids=str,
)
def test_each_part_can_be_changed_alone(rows, settings):
    grid = {"lat": [19, 21], "lon": [179, 181], "step": 2, "mask_land": False}
    mapper = argomle.Mapper(**JOINT | settings | {"grid": grid}).fit(rows[rows.time.dt.year > 2015], level=10)
    assert np.isfinite(mapper.predict(20.2, 180.3, "2016-07-01").to_array()).all()
    fitted, _, mean = mapper.validate().to_dict("records")[:3]
    assert fitted["rmse"] < mean["rmse"]
    assert 0.87 < fitted["coverage_95"] <= 1


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"model": {"noise": "cauchy"}}, "cannot be fitted with the joint mean"),
        ({"optimizer": {"method": "fisher"}}, "use bfgs"),
        ({"mean": {"method": "none", "joint": True}}, "no mean to fit"),
        ({"window": {"box_deg": 5, "grow_to": 100}}, "a box cannot grow"),
        ({"window": {"max_radius_km": 100}}, "at least radius_km"),
        ({"estimator": "classic", "mean": {"covariates": {"path": "a.nc", "variable": "sla"}}}, "estimator: joint"),
    ],
)
def test_what_cannot_work_is_refused_at_once(settings, words):
    with pytest.raises(InputError, match=words):
        argomle.Mapper(**JOINT | settings)


def test_the_estimator_only_sets_defaults():
    classic = argomle.load_config({"input": {"paths": "x"}, "window": {"grow_to": 50}, "output": "out"})
    joint = argomle.load_config(classic.as_dict() | {"estimator": "joint", "mean": {}})
    assert (joint.mean.joint, joint.model.noise, joint.window.grow_to) == (True, "gaussian", 50)
    assert argomle.load_config(joint, ["estimator=classic"]).as_dict() == classic.as_dict()
    plain = argomle.load_config({"input": {"paths": "x"}, "output": "out"})
    assert argomle.load_config(plain, ["estimator=joint"]).model.prior


def test_classic_names_what_its_errors_leave_out(finished):
    assert finished.do("run").count("estimator: joint") == 1


def test_the_prior_finds_the_spread_beyond_the_standard_errors():
    random, guess = np.random.default_rng(0), first_guess(argomle.load_config({"input": {"paths": "x"}, "output": "o"}))
    centre, errors = guess.centre + 0.5, random.uniform(0.1, 1.5, (2000, 1))
    true = np.array([0.7, 0.4, 0.48, 0.44, 0.4])
    seen = centre + true * random.normal(size=(2000, 5)) + errors * random.normal(size=(2000, 5))
    evidence = Evidence(np.eye(5) / errors[..., None] ** 2, seen / errors**2)
    _, overall, spread = learn(guess, evidence, np.ones((2000, 2000)), ~np.eye(2000, dtype=bool))
    np.testing.assert_allclose(overall, centre, atol=0.05)
    np.testing.assert_allclose(spread, true, atol=0.05)


@pytest.mark.parametrize("in_eddies", [True, False])
def test_what_floats_share_with_their_water_is_mapped_and_their_own_errors_are_not(in_eddies):
    """Floats circle in small eddies, two to each. Either the eddy or the float has an anomaly of its own.

    The evidence is counted by floats and not by profiles, so it takes some hundreds of them to show a share.
    """
    random, days = np.random.default_rng(0), np.arange(5.0, 365, 40 if in_eddies else 20)
    parts = []
    for year, eddy in np.ndindex(3, 120 if in_eddies else 30):
        (lat, lon), shared = random.uniform([15, -45], [35, -25] if in_eddies else [25, -35]), random.normal()
        for number in range(2):
            where = random.normal([[lat], [lon]], 0.2) + random.normal(0, 0.15, (2, len(days)))
            own = 0.8 * shared + 0.6 * random.normal() if in_eddies else random.normal()
            broad = Ocean().anomaly(where[0] / 4, where[1] / 4, days + 365 * (65 + year))
            time = calendar.to_times(days + 365.25 * (65 + year))
            columns = {"lat": where[0], "lon": where[1], "time": time, "float_id": 1000 * year + 2 * eddy + number}
            parts.append(pd.DataFrame(columns | {"temp": 10 + own + broad + random.normal(0, 0.2, len(days))}))
    grid = {"lat": [19, 20], "lon": [-41, -40], "mask_land": False}
    found = argomle.Mapper(**JOINT | {"grid": grid}).fit(pd.concat(parts), "temp").climatology
    assert (found.temp_ocean_share.item() > 0) == in_eddies


def test_intervals_find_a_known_tail():
    random, ones = np.random.default_rng(0), np.ones((3, 20_000))
    local = random.lognormal(0, 0.6, 20_000)
    errors = 0.8 * random.standard_t(4, 20_000) * local ** (0.7 / 2)
    found = calibrate(errors * [[1.0], [0.9999], [1.01]] + [[0], [0.01], [0]] * random.normal(size=20_000), ones, local)
    assert found == pytest.approx((0.8, 4, 0.7, 0), rel=0.06)  # a share has to be clearly better
    assert calibrate(errors * [[1.0], [0.9], [0.95]], ones, local).ocean_share == 0.45
    assert found.score(np.array([2.0]), np.array([9.0]))[1:, 0] == pytest.approx(
        [-stats.t.logpdf(2, found.freedom, 0, 3 * found.scale), stats.t.cdf(2, found.freedom, 0, 3 * found.scale)]
    )


def test_one_floats_errors_do_not_make_a_share_clearly_better():
    errors, ones = np.random.default_rng(1).normal(size=2000), np.ones((3, 2000))
    floats = np.repeat(np.arange(20.0), 100)
    errors[floats == 0] += 3
    by_share = np.array([errors, errors - 3 * (floats == 0), errors])
    assert calibrate(by_share, ones, ones[0], floats).ocean_share == 0
    assert calibrate(by_share, ones, ones[0], -ones[0]).ocean_share == 0.45
