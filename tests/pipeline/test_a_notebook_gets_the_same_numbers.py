"""`Mapper`, `predict` and `fit_window`, against the command line and scikit-learn."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pipeline.project import MPIEXEC, SETTINGS, Project
from pipeline.test_maps_and_validation_are_right import NONE, anomalies, scikit_learn, window
from plain import great_circle
from scipy.stats import norm

import argomle
from argomle import InputError, gp
from argomle.field import calendar
from argomle.runner import session

SECTIONS = {"grid": SETTINGS["grid"], "run": {"workers": 1}}


@pytest.fixture(scope="module")
def mapper(table):
    return argomle.Mapper(**SECTIONS).fit(table, "temp", level=10)


def test_a_mapper_equals_the_command_line_and_writes_nothing(finished, table, tmp_path, monkeypatch):
    finished.do("map", "map.times=[2016-02, 2016-03-04]")
    finished.do("validate", "validate.folds=3")
    (empty := tmp_path / "empty").mkdir()
    monkeypatch.chdir(empty)
    monkeypatch.setattr(session, "_WORTH_WORKERS", 0)
    mapper = argomle.Mapper(**SECTIONS | {"run": {"workers": 2}}).fit(finished.folder / "floats.csv", level=10)
    xr.testing.assert_equal(mapper.climatology, finished.load())
    monkeypatch.setattr(session, "_WORTH_WORKERS", np.inf)
    xr.testing.assert_equal(mapper.map(["2016-02", np.datetime64("2016-03-04")]), finished.load("maps.nc"))
    assert mapper.validate(folds=3).to_dict("records") == json.loads((finished.out / "validation.json").read_text())
    assert not list(empty.iterdir())


def test_folds_score_each_observation_once(finished):
    finished.do("validate", "validate.folds=4", "validate.holdout=0.25")
    rows = finished.load("validation.nc").to_dataframe().set_index(["scheme", "time", "lat"]).sort_index()
    assert rows.loc[3].index.equals(rows.loc[0].index)
    pd.testing.assert_frame_equal(rows.loc[3].loc[rows.loc[2].index], rows.loc[2])


def test_predictions_at_the_centres_are_the_map(table):
    mapper = argomle.Mapper(**SECTIONS | {"grid": SETTINGS["grid"] | {"step": 2}}).fit(table, level=10)
    cells = mapper.map(["2015-12-30", "2016-07"]).squeeze().drop_dims("bnds").to_dataframe().reset_index()
    found = mapper.predict(cells.lat, cells.lon - 360, cells.time)
    np.testing.assert_allclose([found.predicted, found.error], [cells.temp, cells.temp_error], rtol=1e-9)
    beside = mapper.predict(cells.lat + 1e-5, cells.lon, cells.time)
    np.testing.assert_allclose(beside.predicted, found.predicted, atol=1e-3)


@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=pytest.mark.skipif(not MPIEXEC.exists(), reason="MPI"))])
def test_a_table_keeps_its_rows_and_gains_the_predictions_of_scikit_learn(tmp_path, table, ranks):
    rows = anomalies(table).query("time.dt.year == 2016")
    project, points, out = Project(tmp_path, rows), tmp_path / "ship.csv", tmp_path / "predicted.csv"
    project.do("run", NONE)
    points.write_text(
        "cast,Date,Latitude,Longitude\n007,2016-03-01,20.8,-179.3\n=A1,2016-03-01,50,0\nx,2016-08-01,,179\n"
    )
    words = NONE, str(points), "--out", str(out), "--coverage", "0.9"
    text = project.spawn("predict", *words, ranks=ranks)[1] if ranks else project.do("predict", *words)
    assert "predicted 1 of 3 rows" in text
    assert [line.rsplit(",", 4)[0] for line in out.read_text().splitlines()] == points.read_text().splitlines()
    found, cell = pd.read_csv(out).iloc[:, 4:], project.load().sel(pres=10, lat=20.5, lon=180.5)
    target = [*great_circle(20.8, 180.7, 20.5, 180.5)[1:], calendar.to_days("2016-03-01")]
    (mean,), (error,) = scikit_learn(cell, window(rows, cell), [target])
    half = norm.ppf(0.95) * np.hypot(error, float(cell.temp_sigma))
    np.testing.assert_allclose(found.iloc[0], [mean, error, mean - half, mean + half], atol=1e-8)
    assert found.iloc[1:].isna().all(axis=None)
    assert not list(project.out.glob("work/slabs/*/predict*"))


def test_each_row_is_predicted_at_its_own_level(finished):
    both = ["input.levels=[10, 300]"]
    finished.do("run", *both)
    points = pd.DataFrame({"time": "2016-07-01", "lat": 19.5, "lon": 179.5, "pres": [300, 10, 55]})
    found, maps = (
        argomle.predict(finished.config, points, both),
        argomle.map(finished.config, [*both, "map.times=2016-07-01"]),
    )
    np.testing.assert_allclose(found.temp_predicted, [*maps.temp.sel(lat=19.5, lon=179.5).values.ravel()[::-1], np.nan])
    for bad, words in (
        (points.drop(columns="pres"), "need a `pres`"),
        (points[2:], "no point's `pres`"),
        (found, "already"),
    ):
        with pytest.raises(InputError, match=words):
            argomle.predict(finished.config, bad, both)


def test_intervals_under_heavy_tails_are_quantiles_of_field_plus_noise(table):
    mapper = argomle.Mapper(**SECTIONS, model={"noise": "cauchy"}).fit(table, level=10)
    found, cell = mapper.predict(19.5, 179.5, "2016-07").squeeze(), mapper.climatology.sel(lat=19.5, lon=179.5)
    random = np.random.default_rng(0)
    draws = random.normal(0, found.error, 200_000) + cell.temp_sigma.item() * random.standard_cauchy(200_000)
    assert np.mean(abs(draws) < float(found.upper - found.predicted)) == pytest.approx(0.95, abs=0.003)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m, t: argomle.Mapper(gird={}), "Did you mean `grid`"),
        (lambda m, t: argomle.Mapper().map(), "has not been fitted"),
        (lambda m, t: argomle.Mapper().fit(t, "tmp"), "Did you mean `temp`"),
        (lambda m, t: argomle.Mapper().fit(t.values), "DataFrame"),
        (lambda m, t: argomle.Mapper().fit(t, level=-5), "input.levels"),
        (lambda m, t: argomle.Mapper(**SECTIONS).fit(t[:40], level=10), "no cell could be fitted"),
        (lambda m, t: argomle.Mapper().fit(t, level=(10, 300)), "looks like a layer"),
        (lambda m, t: m.map("February"), "should be a date"),
        (lambda m, t: m.validate(folds=1), "validate.folds"),
        (lambda m, t: m.predict([1, 2], [1, 2, 3], "2016-01-01"), r"lat \(2,\), lon \(3,\)"),
        (lambda m, t: m.predict(179, 20, "2016-01-01"), "swapped"),
        (lambda m, t: m.predict("north", 179, "2016-01-01"), "lat should hold numbers"),
        (lambda m, t: m.predict(20, 179, 2016.5), "decimal years"),
        (lambda m, t: m.predict(20, 179, "soon"), "time should hold dates"),
        (lambda m, t: m.predict(20, 179, "2016-01-01", coverage=95), "between 0 and 1"),
    ],
)
def test_bad_arguments_name_their_cause(mapper, table, call, words):
    with pytest.raises(InputError, match=words):
        call(mapper, table)


def test_a_fitted_mapper_can_be_pickled(mapper):
    xr.testing.assert_equal(pickle.loads(pickle.dumps(mapper)).map("2016-02"), mapper.map("2016-02"))


def test_read_profiles_gives_what_a_mapper_takes(mapper, table):
    profiles = argomle.read_profiles(table, levels=[10, 300])
    assert profiles.temp.shape == (len(table) // 2, 2)
    xr.testing.assert_allclose(argomle.Mapper(**SECTIONS).fit(profiles, level=10).climatology, mapper.climatology)


def test_one_window_leaves_out_what_is_masked_and_keeps_unnamed_floats_apart(table):
    rows = anomalies(table).reset_index()
    columns, centre = [rows[name].to_numpy() for name in ("lat", "lon", "days", "temp")], (20, 180)
    for which in range(4):
        masked = list(columns)
        masked[which] = np.ma.masked_equal(np.where(rows.index % 9, columns[which], 99999), 99999)
        assert argomle.fit_window(*masked, centre) == argomle.fit_window(
            *(c[rows.index % 9 > 0] for c in columns), centre
        )
    with pytest.raises(InputError, match="decimal years"):
        argomle.fit_window(rows.lat, rows.lon, 1950 + rows.days / 365.25, rows.temp, centre)
    ids, model = rows.float_id.where(rows.index % 2 == 0), gp.Model(noise="arma11")
    unnamed, apart = (
        argomle.fit_window(*columns, centre, model=model, floats=f) for f in (ids, ids.fillna(-rows["index"]))
    )
    assert unnamed.nll == pytest.approx(apart.nll)


def test_the_cause_of_a_failed_cell_reaches_the_user(project, monkeypatch):
    fit, calls = gp.fit, iter(range(1000))

    def fail_often(likelihood, *arguments, **options):
        if next(calls) % 2:
            raise ValueError("the tide came in.")
        return fit(likelihood, *arguments, **options)

    monkeypatch.setattr(gp, "fit", fail_often)
    assert "6 failed because the tide came in" in project.do("run")
