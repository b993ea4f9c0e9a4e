"""The stages give the same products whether each channel is a group or one group holds them all."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pipeline.project import Project

import argomle
from argomle.estimators import ESTIMATORS
from argomle.estimators.cellwise.estimator import Cellwise
from argomle.mapping.sample import Sample, Withheld
from argomle.stages.levels import read_table
from argomle.stages.up_to_date import as_stored

SETTINGS = {
    "input": {"paths": ["floats.csv"], "variables": ["temp", "psal"], "levels": [10, 300]},
    "grid": {"lat": [19, 20], "lon": [178, -179], "mask_land": False},
    "run": {"workers": 1},
    "map": {"times": ["2015-06", "2016-02"], "stable": False},
    "validate": {"holdout": 0.3},
    "ensemble": {"members": 4, "keep": True},
}
PRODUCTS = ("climatology.nc", "maps.nc", "validation.nc", "integrals.nc", "ensemble.nc", "ensemble_sample.nc")


@pytest.fixture(scope="module")
def gappy(table):
    """Some profiles lack salinity, and others end early."""
    rows = table[table.time < "2017"].assign(pres=lambda rows: np.where(rows.pres == 10, 10, 300))
    rows.loc[rows.cycle % 5 == 0, "psal"] = np.nan
    return rows[(rows.pres == 10) | (rows.cycle % 7 > 0)]


def through_every_stage(folder, table):
    project = Project(folder, table, **SETTINGS)
    for command in ("run", "map", "validate", "integrate"):
        project.do(command)
    points = pd.DataFrame({"lat": 19.4, "lon": [178.2, 179.9, -179.5, 178.7], "pres": [10, 300, 10, 55]})
    return project, argomle.predict(project.config, points.assign(time="2016-03-01"))


@pytest.fixture(scope="module")
def apart(tmp_path_factory, gappy):
    with pytest.MonkeyPatch.context() as patch:  # the same random numbers in every channel, as the one group has
        patch.setattr(Cellwise, "ties_between_groups", lambda _: {})
        return through_every_stage(tmp_path_factory.mktemp("apart"), gappy)


def test_one_group_gives_the_products_of_many(apart, gappy, tmp_path, monkeypatch):
    project, expected = apart
    monkeypatch.setitem(ESTIMATORS, "classic", "pipeline.together.Together")
    together, predicted = through_every_stage(tmp_path, gappy)
    assert len(list(together.out.glob("work/together/map-*/*.nc"))) == 2
    assert not list(together.out.glob("work/slabs/*/map-*"))
    for name in PRODUCTS:
        xr.testing.assert_allclose(together.load(name), project.load(name), rtol=1e-6, atol=1e-6)
    pd.testing.assert_frame_equal(predicted, expected)
    assert predicted.psal_predicted.notna().tolist() == [True, True, True, False]

    sections = {name: section for name, section in SETTINGS.items() if name != "input"}
    mapper = argomle.Mapper(input={"variables": ["temp", "psal"]}, **sections).fit(gappy, level=[10, 300])
    xr.testing.assert_allclose(mapper.map(), project.load("maps.nc"), rtol=1e-4)


def test_a_table_has_each_profile_once_with_the_id_of_its_row(apart, gappy):
    project, _ = apart
    share = Withheld(0, 0.4, 3)
    channels = [inputs.withholding(share) for inputs in as_stored(argomle.load_config(project.config)).levels]
    table = read_table(channels, 18, 22)
    stored = project.load("observations.nc")
    np.testing.assert_array_equal(table.profile, np.flatnonzero((stored.lat >= 18) & (stored.lat <= 22)))
    np.testing.assert_array_equal(table.values, np.hstack([stored.temp, stored.psal])[table.profile])
    assert np.isnan(table.values).any()
    assert 0 < table.withheld.mean() < 1
    samples = [inputs.observed(18, 22) for inputs in channels]
    np.testing.assert_equal(tuple(type(table).joined(samples)), tuple(table))
    np.testing.assert_equal(tuple(table.sample(3)), tuple(samples[3]))


def test_anomalies_find_their_profiles_again_even_among_twins():
    places = {"lat": np.array([1.0, 1, 1, 2]), "lon": np.array([5.0, 4, 5, 5]), "days": np.zeros(4)}
    observed = Sample.of(places | {"profile": np.array([10, 11, 12, 13])})
    anomalies = Sample.of({name: column[[1, 0, 2]] for name, column in places.items()})
    assert anomalies.identified(observed).profile.tolist() == [11, 10, 12]
