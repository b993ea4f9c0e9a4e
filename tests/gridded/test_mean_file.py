"""A user's gridded climatology gives the field that was written, whatever its layout."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from argomle.errors import InputError
from argomle.field import seasons
from argomle.field.calendar import YEAR, to_days
from argomle.gridded.mean import read_mean

LAT, LON = np.array([-31.3, 0.2, 44.0, 10.0, 12.0]), np.array([-179.9, -0.2, 20.1, 179.7, 100.0])
DAYS = (66 + seasons.MID_MONTHS[[0, 3, 6, 9, 11]]) * YEAR
CYCLE = np.sin(2 * np.pi * seasons.MID_MONTHS)
SEASON = CYCLE[[0, 3, 6, 9, 11]]
MONTHLY = xr.DataArray(CYCLE, dims="month")


def truth(lat, lon, pres):
    return 15 + lat / 10 + np.sin(np.radians(lon)) - pres / 100


def annual(west=0.5):
    grid = xr.Dataset(
        coords={"pres": [2.5, 100, 500], "lat": np.arange(-60.0, 61, 5), "lon": west + np.arange(0, 360, 3)}
    )
    return truth(grid.lat, grid.lon, grid.pres).transpose("pres", "lat", "lon").rename("temp")


def monthly(times, **attributes):
    field = (annual() + MONTHLY).rename("temp").rename(month="time")
    return field.assign_coords(time=("time", times, attributes))


def roemmich_gilson(name="TEMPERATURE", offset=0):
    mean = annual(20.5).rename(pres="PRESSURE", lat="LATITUDE", lon="LONGITUDE") + offset
    mean = mean.where((mean.LATITUDE < 50) | (mean.LONGITUDE > 100))
    anomaly = xr.DataArray(np.r_[CYCLE - 1, CYCLE + 1], dims="TIME") + 0 * mean
    file = xr.Dataset({f"ARGO_{name}_MEAN": mean, f"ARGO_{name}_ANOMALY": anomaly, "BATHYMETRY_MASK": mean * 0 + 1})
    for field in file.data_vars.values():
        field.encoding = {"_FillValue": -999.0, "missing_value": -999.0, "dtype": "f4"}
    return file.assign_coords(TIME=("TIME", np.arange(24) + 0.5, {"units": "months since 2004-01-01 00:00:00"}))


def unlabelled():
    """As MATLAB writes it: the coordinates are not named for their dimensions."""
    field = annual()
    axes = {
        "PRESSURE": ("k", field.pres.values),
        "LATITUDE": ("j", field.lat.values),
        "LONGITUDE": ("i", field.lon.values),
    }
    return xr.Dataset({"Temperature": (("k", "j", "i"), field.values), **axes})


def packed():
    field = annual()
    field.encoding = {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -32767}
    return field


@pytest.fixture
def mean_of(tmp_path):
    def mean_of(data, level=300.0, name=None):
        data.to_netcdf(tmp_path / "mean.nc")
        return read_mean(tmp_path / "mean.nc", "temp", level, name)

    return mean_of


ANNUAL = {
    "from 0": annual(),
    "from -180": annual(-180),
    "from 20.5": annual(20.5),
    "both ends": xr.concat([annual(-180), annual(180).isel(lon=[0])], "lon"),
    "reversed and transposed": annual()[::-1, ::-1, ::-1].T,
    "one time": annual().expand_dims(time=[6.0]).rename("t_an"),
    "one level": annual().interp(pres=300).drop_vars("pres"),
    "unlabelled": unlabelled(),
    "packed": packed(),
}
SEASONAL = {
    "Roemmich-Gilson": roemmich_gilson(),
    "months 1 to 12": monthly(np.arange(1, 13)),
    "no labels": (annual() + MONTHLY).rename("temp_monthly_mean"),
    "dates from July": monthly(pd.date_range("2001-01-01", periods=12, freq="MS")).roll(time=6, roll_coords=True),
    "year 0": monthly(seasons.MID_MONTHS * 365 * 24, units="hours since 0000-01-01 00:00:00"),
    "360 days": monthly(np.arange(15, 360, 30), units="days since 1990-01-01", calendar="360_day"),
    "months since July": monthly(np.arange(6.5, 18), units="months since 1955-07-01"),
}


@pytest.mark.parametrize("layout", ANNUAL | SEASONAL)
def test_each_layout_gives_the_field(mean_of, layout):
    expected = truth(LAT, LON, 300) + SEASON * (layout in SEASONAL)
    mean = mean_of((ANNUAL | SEASONAL)[layout])
    np.testing.assert_allclose(mean.at(LAT, LON, DAYS), expected, atol=1e-3)
    months = mean.seasonal(LAT, LON).monthly().T
    np.testing.assert_allclose(months, truth(LAT, LON, 300)[:, None] + CYCLE * (layout in SEASONAL), atol=1e-3)


def test_time_is_linear_across_new_year(mean_of):
    found = mean_of(SEASONAL["months 1 to 12"]).at(LAT, LON, np.full(len(LAT), 66 * YEAR))
    np.testing.assert_allclose(found, truth(LAT, LON, 300) + (CYCLE[0] + CYCLE[11]) / 2, atol=1e-3)


def test_a_climatology_of_one_season_serves_that_season_to_its_ends(mean_of):
    mean = mean_of(SEASONAL["months 1 to 12"].where(lambda field: field.time <= 3))
    days = to_days(["2016-01-02", "2016-03-30", "2016-04-02", "2016-08-01", "2016-12-30"])
    expected = truth(LAT, LON, 300) + np.array([CYCLE[0], CYCLE[2], np.nan, np.nan, np.nan])
    np.testing.assert_allclose(mean.at(LAT, LON, days), expected, atol=1e-3)
    assert np.isfinite(mean.seasonal(LAT, LON).monthly()[:, 0]).tolist() == [True] * 3 + [False] * 9


def test_depth_in_metres_is_converted(mean_of):
    """UNESCO's check value: at 30°, 500 dbar is 496.00 m."""
    field = annual().assign_coords(pres=("pres", [2.5, 100, 496], {"units": "m"})).rename(pres="st_ocean")
    field.st_ocean.attrs["positive"] = "down"
    np.testing.assert_allclose(mean_of(field, 499.0).at(LAT, LON, DAYS), truth(LAT, LON, 499), atol=0.01)


def test_a_region_across_the_date_line_has_no_value_outside(mean_of):
    found = mean_of(annual(-180).where(lambda field: abs(field.lon) > 160, drop=True)).at(LAT, LON, DAYS)
    np.testing.assert_allclose(found, np.where(abs(LON) > 160, truth(LAT, LON, 300), np.nan), atol=1e-3)


def test_land_gives_no_value_and_does_not_spoil_the_coast(mean_of):
    lat, lon = np.array([47.0, 55.0, 70.0]), np.array([50.5, 50.5, 150.0])
    found = mean_of(roemmich_gilson()).at(lat, lon, DAYS[:3])
    np.testing.assert_allclose(found, [truth(45, 50.5, 300) + CYCLE[0], np.nan, np.nan], atol=1e-3)


def test_a_folder_may_hold_a_file_for_each_variable(tmp_path):
    roemmich_gilson().to_netcdf(tmp_path / "t.nc")
    roemmich_gilson("SALINITY", 20).to_netcdf(tmp_path / "s.nc")
    temp, psal = (read_mean(tmp_path, name, 100.0).at(LAT, LON, DAYS) for name in ("temp", "psal"))
    np.testing.assert_allclose(psal - temp, 20, atol=1e-4)
    annual().to_netcdf(tmp_path / "u.nc")
    with pytest.raises(InputError, match=r"t\.nc and u\.nc"):
        read_mean(tmp_path, "temp", 100.0)


def test_an_unknown_name_is_settled_by_mean_variable(mean_of):
    with pytest.raises(InputError, match=r"mean\.variable to one of Theta"):
        mean_of(annual().rename("Theta"))
    assert np.isfinite(mean_of(annual().rename("Theta"), name="theta").values).all()


@pytest.mark.parametrize(
    ("data", "level", "message"),
    [
        (annual(), 1500.0, "spans 2.5 to 500 dbar"),
        (annual(), None, "several levels"),
        (annual() * np.nan, 300.0, "no value"),
        (annual().expand_dims(member=2), 300.0, "member"),
        (annual().drop_vars("lat"), 300.0, "lacks coordinate values"),
        (annual().assign_coords(lat=lambda field: field.lat * 1e5), 300.0, "in degrees"),
        (annual().assign_coords(pres=("pres", [1, 2, 50000], {"units": "cm"})), 300.0, "levels in 'cm'"),
        (monthly(np.arange(12)).isel(time=slice(4)), 300.0, "twelve months"),
    ],
    ids=range(8),
)
def test_what_cannot_be_used_is_named(mean_of, data, level, message):
    with pytest.raises(InputError, match=rf"mean\.path: .*mean\.nc .*{message}"):
        mean_of(data, level)


def test_a_missing_foreign_or_cut_file_is_named(tmp_path):
    path = tmp_path / "mean.nc"
    with pytest.raises(InputError, match="No such file"):
        read_mean(path, "temp", 300.0)
    annual().to_netcdf(path, format="NETCDF3_CLASSIC")
    for content, message in ((path.read_bytes()[:-8], "truncated"), (b"lat,lon,temp", "not a NetCDF file")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            read_mean(path, "temp", 300.0)
