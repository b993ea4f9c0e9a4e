"""`argomle update`: new months are added with the fit that there is, and what was published stays."""

import os
import shutil
import signal
import time

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from pipeline.project import MPIEXEC, SETTINGS, Project
from pipeline.test_a_fitted_model_maps_other_data import ESTIMATORS, GRID

from argomle import InputError
from argomle.argo import batches
from argomle.cluster import lock
from argomle.products.provenance import TIME_UNITS

LAST_FITTED = "2017-08"


class Centre(Project):
    """It gets a file for each quarter of the record, and then one for each month."""

    def __init__(self, folder, table, **sections):
        super().__init__(folder)
        self.table = table
        if not self.config.exists():
            (folder / "in").mkdir(parents=True)
            settings = SETTINGS | {"input": {"paths": ["in"], "levels": [10]}, "grid": GRID} | sections
            self.config.write_text(yaml.safe_dump(settings))
            early = table[table.time.dt.to_period("M") <= LAST_FITTED]
            for quarter, rows in early.groupby(early.time.dt.to_period("Q")):
                rows.to_csv(self.file(quarter), index=False)

    def file(self, name):
        return self.folder / "in" / f"{name}.csv"

    def receive(self, month, change=lambda rows: rows):
        change(self.table[self.table.time.dt.to_period("M") == month]).to_csv(self.file(month), index=False)

    def copy(self, folder):
        return Centre(shutil.copytree(self.folder, folder), self.table)

    def published(self):
        return {path.name: path.read_bytes() for path in self.out.glob("*.nc")}


@pytest.fixture(scope="module")
def centres(tmp_path_factory, table):
    made = {}

    def of(estimator):
        if estimator not in made:
            made[estimator] = Centre(tmp_path_factory.mktemp(estimator) / "centre", table, estimator=estimator)
            made[estimator].do("run")
            made[estimator].do("map")
        return made[estimator]

    return of


@pytest.fixture
def centre(centres, tmp_path):
    return centres("classic").copy(tmp_path / "centre")


def assert_final_months_stay(before, after, names):
    final = after.time[after.provisional == 0]
    for name in names:
        np.testing.assert_array_equal(after[name].sel(time=final), before[name].sel(time=final))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_new_month_is_mapped_as_a_new_fit_would_and_the_final_ones_stay(centres, estimator, tmp_path, monkeypatch):
    monkeypatch.setattr("argomle.stages.update_intake.SETTLED_YEARS", 2)  # the other tests estimate the mean again
    centre = centres(estimator).copy(tmp_path / "centre")
    before = centre.load("maps.nc")
    climatology = centre.published()["climatology.nc"]
    centre.receive("2017-09")
    old = pd.read_csv(centre.file("2015Q2"))
    old.loc[0, "temp"] += 0.002
    old.to_csv(centre.file("2015Q2"), index=False)
    opened = []
    read_file = batches.read_file
    monkeypatch.setattr(
        batches, "read_file", lambda path, reading: opened.append(path.stem) or read_file(path, reading)
    )
    said = centre.do("update")
    assert opened == ["2015Q2", "2017-09"]
    new = centre.table.query("pres == 10 and '2017-09' <= time < '2017-10'")
    for words in ("1 new, 1 changed, 0 gone. Opened 2 of 12", f"{len(new)} new (2017-09-", "1 revised, 0 withdrawn"):
        assert words in said
    for words in ("reanalysis: 1,", "temp: RMSE", "Revised 2017-07 to 2017-08", "Provisional: 2017-07 to 2017-09"):
        assert words in said
    assert "Warning" not in said

    after = centre.load("maps.nc")
    assert after.provisional.values.tolist() == [0] * 30 + [1] * 3
    assert_final_months_stay(before, after, ["temp", "temp_anomaly", "temp_error"])
    assert (after.temp[-2] != before.temp[-1]).all()
    assert centre.published()["climatology.nc"] == climatology

    published = centre.published()
    assert "Nothing is new" in centre.do("update")
    centre.do("map")
    assert "out of date" not in centre.do("status")
    with pytest.raises(InputError, match="would replace its final months"):
        centre.do("map", "map.times=2016-01")
    with pytest.raises(InputError, match="extended by `argomle update`"):
        centre.do("run")
    assert centre.published() == published

    updated = centre.load("observations.nc")
    shutil.rmtree(centre.out / "work" / "read")
    centre.file("2015Q1").touch()
    centre.do("run", "--overwrite")
    xr.testing.assert_equal(centre.load("observations.nc"), updated)
    centre.do("map")
    refit = centre.load("maps.nc").isel(time=-1)
    assert "provisional" not in refit
    assert np.sqrt((((after.temp[-1] - refit.temp) / refit.temp_error) ** 2).mean()) < 0.25


def test_integrals_members_and_derived_fields_are_extended_with_their_own_settings(tmp_path, table):
    wanted = {"paths": ["in"], "levels": [10, 300], "variables": ["temp", "psal"]}
    centre = Centre(tmp_path / "centre", table, input=wanted)
    centre.do("run")
    centre.do("map")
    centre.do("integrate", "ensemble.members=6", "ensemble.keep=true", "regions.north={lat: [20, 22]}")
    centre.do("derive", "ensemble.members=6", "derive.variables=sigma0")
    names = {"integrals.nc": ["temp_mean", "temp_mean_error", "psal_mean_anomaly", "temp_mean_members"]}
    names |= {"derived.nc": ["sigma0", "sigma0_error"], "ensemble.nc": ["temp"]}
    before = {name: centre.load(name) for name in names}
    centre.receive("2017-09")
    assert centre.do("update").count("Extended") == 3
    assert "out of date" not in centre.do("status")
    after = {name: centre.load(name) for name in names}
    for name, fields in names.items():
        assert_final_months_stay(before[name], after[name], fields)
    centre.do("integrate", "ensemble.members=6", "regions.north={lat: [20, 22]}")
    anew = centre.load("integrals.nc")
    for name in ("temp_mean", "temp_mean_error"):
        np.testing.assert_array_equal(after["integrals.nc"][name][:, -3:], anew[name][:, -3:])
    np.testing.assert_array_equal(after["integrals.nc"].temp_trend, anew.temp_trend)
    baseline = (after["integrals.nc"].temp_mean - after["integrals.nc"].temp_mean_anomaly).values
    np.testing.assert_allclose(baseline[:, -1], baseline[:, -13], atol=2e-3)  # mid-September moves by a quarter day
    (centre.out / "derived.nc").unlink()
    centre.do("derive", "ensemble.members=6", "derive.variables=sigma0")
    xr.testing.assert_allclose(after["derived.nc"].sigma0_error[-3:], centre.load("derived.nc").sigma0_error[-3:])
    centre.do("trends", "ensemble.members=6")


def test_maps_in_the_layout_of_an_earlier_release_are_extended(centre):
    before = centre.load("maps.nc").drop_vars("time_bnds").drop_encoding()
    del before.time.attrs["bounds"]
    before.to_netcdf(centre.out / "maps.nc", encoding={"time": {"units": TIME_UNITS, "dtype": "f8"}})
    with netCDF4.Dataset(centre.out / "maps.nc", "a") as file:
        file["time"].units = TIME_UNITS  # which xarray shortens
    centre.receive("2017-09")
    centre.do("update")
    after = centre.load("maps.nc")
    assert_final_months_stay(before, after, ["temp", "temp_error"])
    assert after.time_bnds[0].dt.strftime("%F").values.tolist() == ["2015-01-01", "2015-02-01"]


def test_a_vanished_file_is_named_and_nothing_is_lost(centre):
    published = centre.published()
    centre.file("2017Q3").unlink()
    centre.receive("2017-09")
    with pytest.raises(InputError, match=r"would be lost .* gone: in/2017Q3\.csv\. Nothing was changed"):
        centre.do("update")
    assert centre.published() == published
    before = centre.load("maps.nc")
    assert "gone from the input: in/2017Q3.csv" in centre.do("update", "--overwrite")
    assert_final_months_stay(before, centre.load("maps.nc"), ["temp"])
    shutil.rmtree(centre.folder / "in")
    with pytest.raises(InputError, match="all gone"):
        centre.do("update")


def test_a_half_downloaded_file_is_named_and_taken_in_once_it_is_whole(centre):
    maps = centre.published()["maps.nc"]
    path = centre.folder / "in" / "2017-09.nc"
    centre.table.query("'2017-09' <= time < '2017-10'").reset_index(drop=True).to_xarray().to_netcdf(path)
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    for _ in range(2):
        assert "Warning: in/2017-09.nc is left out" in centre.do("update")
        assert centre.published()["maps.nc"] == maps
    path.write_bytes(whole)
    assert "Provisional: 2017-07 to 2017-09" in centre.do("update")
    centre.receive("2017-10")
    centre.file("2017-10").write_bytes(centre.file("2017-10").read_bytes()[:-4])
    assert "the last line of in/2017-10.csv has no end" in centre.do("update")


def test_profiles_without_float_ids_and_an_ocean_that_has_moved_get_warnings(centres, tmp_path):
    centre = centres("joint").copy(tmp_path / "centre")
    for month in ("2017-09", "2017-10", "2017-11", "2017-12"):
        inside = {"lat": np.linspace(18.1, 21.9, 10), "lon": 179.0}
        centre.receive(month, lambda rows, inside=inside: rows.query("pres == 10")[:10].assign(temp=30.0, **inside))
    pd.read_csv(centre.file("2017-09")).drop(columns=["float_id", "cycle"]).to_csv(centre.file("2017-09"), index=False)
    said = centre.do("update")
    assert "10 new profiles without a float id" in said
    assert "time to fit again" in said


def test_a_wrong_date_adds_no_month_and_missed_updates_revise_what_was_provisional(centre):
    centre.receive("2017-09")
    centre.table[:1].assign(time="2071-09-01", cycle=999).to_csv(centre.file("misdated"), index=False)
    assert "Check their dates: 2071-09-01" in centre.do("update", "update.revise_months=2")
    for month in ("2017-10", "2017-11", "2017-12"):
        centre.receive(month)
    assert "Revised 2017-09." in centre.do("update", "update.revise_months=2")
    assert centre.load("maps.nc").provisional.values.tolist() == [0] * 34 + [1] * 2


def test_kills_shards_and_ranks_change_nothing(centre, tmp_path):
    calm = centre.copy(tmp_path / "calm")
    moments = {"2017-09": "work/observations.nc", "2017-10": "work/update/maps.nc"}
    for month, moment in moments.items():
        calm.receive(month)
        calm.do("update")
        centre.receive(month)
        with centre.start("update", start_new_session=True) as process:
            while not (centre.out / moment).exists() and process.poll() is None:
                time.sleep(0.001)
            assert process.poll() is None, process.stdout.read()
            os.killpg(process.pid, signal.SIGKILL)
        assert not lock.is_held(centre.out / ".lock")
        assert centre.load("maps.nc").temp.notnull().all()
        if month == "2017-09":
            for shard in ("0/2", "1/2"):
                centre.do("update", "--shard", shard)
    calm.receive("2017-11")
    calm.do("update")
    centre.receive("2017-11")
    status, said = centre.spawn("update", ranks=2 if MPIEXEC.exists() else None)
    assert (status, "An earlier update was cut short" in said) == (0, True), said
    xr.testing.assert_identical(centre.load("maps.nc"), calm.load("maps.nc"))
