import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from argo.samples import assert_same

from argomle.errors import InputError

BOTH = {"variables": ["temp", "psal"], "levels": [10, 300, 1500]}
KEY = ["float_id", "cycle", "direction", "pres"]


@pytest.mark.parametrize(("name", "pattern"), [("gdac", "gdac/dac/*/*/*_prof.nc"), ("daily", "daily")])
def test_gdac_files_give_exactly_the_expected_profiles(read, real_data, name, pattern):
    observations = read(real_data / pattern, **BOTH)
    found = observations.to_dataframe().reset_index().dropna(subset=["temp", "psal"], how="all")
    expected = pd.read_csv(real_data / f"{name}-expected.csv", parse_dates=["time"], dtype={"pres": float})
    found, expected = (table.sort_values(KEY) for table in (found, expected))
    assert found[KEY].to_numpy().tolist() == expected[KEY].to_numpy().tolist()
    for column in ("lat", "lon", "temp", "psal"):
        np.testing.assert_allclose(found[column], expected[column], rtol=0, atol=1e-4)
    assert np.abs(found.time.to_numpy() - expected.time.dt.tz_convert(None).to_numpy()).max() <= np.timedelta64(1, "s")
    report = observations.report
    assert not report.skipped
    assert report.read == report.kept + sum(report.dropped.values())


def test_a_whole_mirror_gives_each_profile_once(read, real_data):
    found = read(real_data / "gdac", **BOTH)
    expected = pd.read_csv(real_data / "gdac-expected.csv")[KEY[:3]].drop_duplicates()
    assert sorted(zip(*(found[name].values for name in KEY[:3]), strict=True)) == sorted(
        map(tuple, expected.to_numpy())
    )
    assert not found.report.skipped


@pytest.mark.parametrize(
    ("name", "profiles"),
    [("argopy-export.csv", 45), ("argovis.json", 367), ("intTemp_12_2008_15_300.mat", 6432), ("nodc_*.nc", 2)],
)
def test_other_shapes_need_no_settings(read, real_data, name, profiles):
    report = read(real_data / "shapes" / name, levels=None).report
    assert (report.read, report.kept) == (profiles, profiles)


def test_argovis_values_are_those_of_the_file(read, real_data):
    path = real_data / "shapes" / "argovis.json"
    profile = json.loads(path.read_text())[0]
    data = dict(zip(profile["data_info"][0], profile["data"], strict=True))
    found = read(path, levels=[300])
    row = found.isel(profile=found.cycle.values == profile["cycle_number"])
    assert [row.lon.item(), row.lat.item()] == pytest.approx(profile["geolocation"]["coordinates"])
    assert row.temp.item() == pytest.approx(np.interp(300, data["pressure"], data["temperature"]))


def test_points_keep_their_values(read, real_data):
    path = real_data / "shapes" / "points.nc"
    values = xr.load_dataset(path).ohc.values
    found = read(path, variables="ohc", levels=None)
    assert found.report.read == values.size
    assert set(found.ohc.values) == set(values[np.isfinite(values)])


def test_the_erddap_profile_is_dropped_for_its_time_flag_unless_that_is_allowed(read, real_data):
    path = real_data / "shapes" / "erddap.nc"
    with pytest.raises(InputError, match="dropped 1: time flag"):
        read(path)
    assert read(path, qc={"time_flags": [1, 4]}).report.kept == 1


@pytest.mark.parametrize("name", ["aoml/5900446/5900446_prof.nc", "coriolis/3902131/3902131_Sprof.nc"])
def test_a_file_opened_with_xarray_gives_the_same_as_the_file(read, real_data, name):
    path = real_data / "gdac" / "dac" / name
    assert_same(read(xr.load_dataset(path)), read(path))


def test_a_daily_file_cut_in_half_is_reported(read, real_data):
    whole = min((real_data / "daily").iterdir()).read_bytes()
    with pytest.raises(InputError, match="truncated"):
        read(whole[: len(whole) // 2])
