"""`model.transform`, and concentrations that stay at or above zero, against a known ocean and plain formulas."""

import json

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pipeline.project import Project
from scipy import special

import argomle
from argomle import InputError
from argomle.mapping.conditioned import Mapped
from argomle.mapping.scales import Logarithm
from argomle.model.fitted import Variances

ESTIMATORS = ["classic", "joint", "pooled"]
GRID = {"lat": [0, 2], "lon": [0, 1], "mask_land": False}
SETTINGS = {"grid": GRID, "run": {"workers": 1}}
TIMES = ["2015-03", "2016-08"]


@pytest.fixture(scope="module")
def layers():
    """Mixed layers whose logarithm has a seasonal cycle, eddies and noise."""
    random = np.random.default_rng(0)
    lat, lon, days = random.uniform([[-3], [-3], [0]], [[4], [4], [730]], (3, 400))
    apart = np.sqrt(sum(np.square(x - x[:, None]) for x in (lat / 1.5, lon / 1.5, days / 30)))
    eddies = np.linalg.cholesky(0.25 * np.exp(-apart) + 0.09 * np.eye(400)) @ random.normal(size=400)
    table = pd.DataFrame({"lat": lat, "lon": lon, "time": pd.Timestamp("2015") + pd.to_timedelta(days.round(), "D")})
    return table.assign(mld=np.exp(4 + np.cos(2 * np.pi * (days - 60) / 365.25) + eddies))


@pytest.fixture(scope="module", params=ESTIMATORS)
def pair(request, layers):
    """The default fit of `mld`, and a plain fit of its logarithm."""
    settings = SETTINGS | {"estimator": request.param}
    plain = argomle.Mapper(**settings).fit(layers.assign(logarithm=np.log(layers.mld)), "logarithm")
    return argomle.Mapper(**settings).fit(layers, "mld"), plain


def test_the_moments_are_those_of_many_draws():
    random = np.random.default_rng(0)
    measured = np.exp(random.normal(3, 0.6, (4000, 1)) + random.normal(0, 0.4, (4000, 250)))
    mapped = Logarithm().mapped(Mapped(*np.array([3.0, 0.0, 0.6])), Variances(0.36, 0.16))
    assert mapped.value == pytest.approx(measured.mean(), rel=0.03)  # three standard errors
    assert mapped.error == pytest.approx(measured.mean(axis=1).std(), rel=0.08)
    assert mapped.anomaly == pytest.approx(0)


def test_maps_and_intervals_follow_from_those_of_the_logarithm(pair):
    mapper, plain = pair
    mapped, of_log = mapper.map(TIMES), plain.map(TIMES)
    median = np.exp(of_log.logarithm)
    noise = 2 * np.log(mapped.mld / median) - of_log.logarithm_error**2
    assert ((noise > 0.02) & (noise < 0.2)).all()  # the true variance is 0.09
    np.testing.assert_allclose(mapped.mld_error, mapped.mld * np.sqrt(np.expm1(of_log.logarithm_error**2)), rtol=1e-3)
    assert "mean and not the median" in mapped.mld.comment
    predicted, of_log = (one.predict([0.5, 1.2], [0.5, 0.1], mapped.time[0].values) for one in pair)
    np.testing.assert_allclose(
        predicted[["lower", "upper"]].to_array(), np.exp(of_log[["lower", "upper"]].to_array()), 1e-3
    )
    assert predicted.predicted[0] == pytest.approx(mapped.mld[0, 0, 0].item(), rel=1e-3)
    assert predicted.error[0] == pytest.approx(mapped.mld_error[0, 0, 0].item(), rel=1e-3)


def test_a_saved_model_maps_other_data_on_its_own_scale(pair, layers, tmp_path):
    mapper, plain = pair
    mapper.save(tmp_path / "mld.nc")
    half = layers[::2]
    predicted = argomle.Mapper.load(tmp_path / "mld.nc").with_data(half).predict(0.5, 0.5, "2016-02-01")
    of_log = plain.with_data(half.assign(logarithm=np.log(half.mld))).predict(0.5, 0.5, "2016-02-01")
    np.testing.assert_allclose([predicted.lower, predicted.upper], np.exp([of_log.lower, of_log.upper]), rtol=1e-2)
    assert 1 < predicted.predicted / np.exp(of_log.predicted) < 1.3


def test_outside_the_data_errors_grow_and_nothing_is_negative(pair):
    mapper, _ = pair
    times = ["2016-03", "2040-03"]
    relative = (lambda maps: maps.mld_error / maps.mld)(mapper.map(times))
    assert (relative[1] > 2 * relative[0]).all()
    assert mapper.predict(0.5, 0.5, "2040-03-16").lower >= 0
    assert mapper.ensemble(times, members=20).mld.min() >= 0


def test_the_climatology_has_the_mean_of_the_variable(pair):
    climatology = pair[0].climatology
    middles = (np.arange(12) + 0.5) * 365.25 / 12
    truth = np.exp(4 + np.cos(2 * np.pi * (middles - 60) / 365.25) + 0.34 / 2)
    assert climatology.mld_mean.mean() == pytest.approx(truth.mean(), rel=0.2)  # exp(mean of logs) is a third less
    np.testing.assert_allclose(climatology.mld_mean, climatology.mld_monthly_mean.mean("month"))
    assert "logarithm" in climatology.mld_phi.long_name
    assert "logarithm" not in climatology.mld_mean.long_name


def test_members_are_positive_and_scatter_about_the_map(pair):
    mapper, plain = pair
    mapped, members = mapper.map(TIMES), mapper.ensemble(TIMES, members=200).mld
    of_log = plain.ensemble(TIMES, members=200).logarithm
    assert (np.log(members) - of_log).std("member").max() < 1e-3
    np.testing.assert_allclose((members.mean("member") / mapped.mld).mean(), 1, atol=0.05)
    integrals = mapper.integrate(times=TIMES, members=200).squeeze()
    np.testing.assert_allclose(integrals.mld_mean, mapped.mld.mean(["lat", "lon"]), rtol=1e-3)
    np.testing.assert_allclose(integrals.mld_mean_members, members.mean(["lat", "lon"]), rtol=1e-3)


def test_scores_are_in_the_variables_units(layers, tmp_path):
    table = layers.assign(logarithm=np.log(layers.mld))
    inputs = {"paths": ["floats.csv"], "variables": ["mld", "logarithm"]}
    project = Project(tmp_path, table, input=inputs, grid=GRID, validate={"holdout": 0.3})
    assert "fitted as its logarithm" in project.do("run")
    project.do("validate")
    scores = project.load("validation.nc").to_dataframe()
    own, of_log = (rows.reset_index() for _, rows in scores.groupby("variable"))
    measured = table.mld.values[np.abs(own.lat.values[:, None] - table.lat.values).argmin(axis=1)]
    for model in ("fitted", "reference", "mean"):
        np.testing.assert_allclose(own[f"{model}_pit"], of_log[f"{model}_pit"], atol=1e-3)
        np.testing.assert_allclose(
            own[f"{model}_log_score"], of_log[f"{model}_log_score"] + np.log(measured), atol=1e-2
        )
        # A Gaussian's variance follows from its log score and its probability.
        z = np.sqrt(2) * special.erfinv(2 * of_log[f"{model}_pit"] - 1)
        variance = np.square(of_log[f"{model}_residual"] / z)
        expected = measured - np.exp(np.log(measured) - of_log[f"{model}_residual"] + variance / 2)
        np.testing.assert_allclose(own[f"{model}_residual"], expected, atol=0.2)


def test_a_folder_of_an_earlier_release_keeps_its_scale(layers, tmp_path):
    project = Project(tmp_path, layers, input={"paths": ["floats.csv"], "variables": ["mld"]}, grid=GRID)
    project.do("run", "model.transform.mld=none")
    with netCDF4.Dataset(project.out / "observations.nc", "a") as file:
        record = json.loads(file.argomle_record)
        del record["transform"]
        file.argomle_record = json.dumps(record)
    tiles = project.stamps()
    (tmp_path / "floats.csv").touch()
    assert "logarithm" not in project.do("run") + project.do("map")
    with pytest.raises(InputError, match=r"model\.transform has changed"):
        project.do("run", "model.transform.mld=log")
    assert project.stamps() == tiles


def test_zeros_stand_in_and_what_has_no_logarithm_is_refused(layers, capsys):
    table = layers.assign(chla=np.where(np.arange(400) < 8, 0, layers.mld))
    mapper = argomle.Mapper(model={"transform": {"CHLA": "log"}}, progress=True, **SETTINGS)
    assert (mapper.fit(table, "chla").map(TIMES).chla > 0).all()
    assert "8 values of chla are zero or less" in capsys.readouterr().out
    with pytest.raises(InputError, match="400 of the 400 values of chla are zero or negative"):
        mapper.fit(table.assign(chla=-table.chla), "chla")
    with pytest.raises(InputError, match="names `chla`, which is not among"):
        mapper.fit(table, "mld")
    assert (argomle.Mapper(**SETTINGS).fit(table.assign(mld=-table.mld), "mld").map(TIMES).mld < 0).all()


def test_a_mean_file_is_in_the_variables_units(layers, tmp_path):
    axes = {"lat": [-10.0, 10], "lon": [-10.0, 10]}
    xr.Dataset({"mld": (tuple(axes), np.full((2, 2), 60.0))}, axes).to_netcdf(tmp_path / "mean.nc")
    mapper = argomle.Mapper(mean={"method": "file", "path": tmp_path / "mean.nc"}, **SETTINGS).fit(layers, "mld")
    far_from_data = mapper.predict(0.5, 0.5, "2016-12-31")
    assert 10 < far_from_data.lower < far_from_data.predicted < far_from_data.upper < 1000
    fit = mapper.climatology
    np.testing.assert_allclose(fit.mld_mean, 60 * np.exp((fit.mld_phi_mapped + fit.mld_sigma_mapped**2) / 2))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_concentration_stays_at_or_above_zero(layers, tmp_path, estimator):
    noise = np.random.default_rng(1).lognormal(0, 0.3, 400)
    oxygen = (0.5 + 40 * np.maximum(np.abs(layers.lat - 1) - 2, 0)) * noise + (layers.mld / 100) ** 2
    inputs = {"paths": ["floats.csv"], "variables": ["doxy", "other"]}
    sections = {"grid": GRID, "map": {"times": TIMES}, "ensemble": {"members": 8, "keep": True}}
    sections |= {"model": {"prior": False, "calibrate": False}} if estimator == "joint" else {}
    project = Project(tmp_path, layers.assign(doxy=oxygen, other=oxygen), input=inputs, estimator=estimator, **sections)
    project.do("run")
    said = project.do("map")
    project.do("integrate")
    maps, members = project.load("maps.nc"), project.load("ensemble.nc")
    assert (members.other < 0).any()
    np.testing.assert_allclose(maps.doxy, np.maximum(maps.other, 0))
    below = int((maps.other < 0).sum())
    assert (f"{below} mapped values of doxy came out below zero" in said) == (below > 0)
    assert members.doxy.min() == 0
    assert project.load("integrals.nc").doxy_mean_members.min() >= 0
    assert project.load().doxy_monthly_mean.min() >= 0
    predicted = argomle.predict(
        project.config, layers[layers.lat.between(0, 2) & layers.lon.between(0, 1)].assign(time="2016-03-01")
    )
    np.testing.assert_allclose(predicted.doxy_lower, np.maximum(predicted.other_lower, 0))
    assert (predicted.other_lower < 0).any()


def test_an_update_extends_maps_and_members_in_the_variables_units(layers, tmp_path):
    sections = {"grid": GRID, "ensemble": {"members": 8, "keep": True}}
    early = layers[layers.time < "2016-12"]
    project = Project(tmp_path, early, input={"paths": ["*.csv"], "variables": ["mld"]}, **sections)
    for command in ("run", "map", "integrate"):
        project.do(command)
    layers.drop(early.index).to_csv(tmp_path / "december.csv", index=False)
    project.do("update")
    mapped, members = (project.load(name).mld.sel(time="2016-12") for name in ("maps.nc", "ensemble.nc"))
    assert ((mapped > 15) & (mapped < 300)).all()
    assert 0.05 < (members / mapped).std() < 1
    np.testing.assert_allclose(project.load("integrals.nc").mld_mean.sel(time="2016-12"), mapped.mean(), rtol=1e-3)
