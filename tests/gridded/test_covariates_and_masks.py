"""A covariate or a region's mask gives the field that was written, and no value where it has none."""

import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from argomle.errors import InputError
from argomle.field.calendar import to_days
from argomle.field.levels import Layer
from argomle.gridded.covariate import Covariate
from argomle.gridded.mask import read_mask

START = float(to_days("2016-01-01"))
DAILY, MONTHLY = pd.date_range("2016-01-01", periods=8), pd.date_range("2016-01-01", periods=12, freq="MS")
MID_MONTHS = to_days(MONTHLY) + MONTHLY.days_in_month.values / 2


def maps(times=DAILY, west=0):
    coords = {"time": times, "lat": np.arange(-20.0, 21, 4), "lon": np.arange(west, west + 360.0, 3)}
    values = np.random.default_rng(0).normal(size=[len(axis) for axis in coords.values()])
    return xr.DataArray(values, coords, list(coords), "sla", {"units": "m", "long_name": "sea level"})


def numbered(times, **attributes):
    """Each map holds its own number everywhere."""
    field = maps(np.arange(len(times)))
    return (0 * field + field.time).rename("sla").assign_coords(time=("time", times, attributes))


def bounded(starts, ends, dates):
    field = numbered(to_days(dates), units="days since 1950-01-01", bounds="edges")
    return field.to_dataset().assign(edges=(("time", "two"), np.column_stack([to_days(starts), to_days(ends)])))


@pytest.fixture
def covariate(tmp_path):
    def covariate(data):
        data.to_netcdf(tmp_path / "sla.nc")
        return Covariate.open(tmp_path / "sla.nc", "sla")

    return covariate


def daily_files(folder, field, form=lambda day: day):
    (folder / "2016").mkdir(parents=True)
    for k in range(len(field.time)):
        form(field.isel(time=[k])).to_netcdf(folder / "2016" / f"day-{9 - k}.nc")
    return folder


FORMS = {
    "a time axis": lambda day: day,
    "a scalar time, descending and transposed": lambda day: day[0, ::-1].T,
    "a date in the attributes": lambda day: (
        day[0]
        .drop_vars("time")
        .to_dataset()
        .assign_attrs({f"time_coverage_{end}": f"{day.time.values[0]}Z" for end in ("start", "end")})
    ),
    "one level, as OISST": lambda day: day.expand_dims(zlev=[0.0], axis=1),
    "later files in cm": lambda day: day if day.time.dt.day > 4 else (day * 100).assign_attrs(units="cm"),
}


@pytest.mark.parametrize("form", ["one file", *FORMS])
def test_values_are_those_of_scipy(tmp_path, covariate, form):
    field = maps(west=-180)
    if form == "one file":
        found = covariate(field)
    else:
        path = daily_files(tmp_path / "sla [v2]", field, FORMS[form])
        found = Covariate.open(path if "time" in form else path / "**/day-**.nc", "SLA")
    found = pickle.loads(pickle.dumps(found.at_level(300.0)))
    closed = np.concatenate([field, field[..., :1]], axis=2)
    right = RegularGridInterpolator((to_days(DAILY), field.lat, np.r_[field.lon, 180]), closed)
    days, lat, lon = np.random.default_rng(1).uniform((START, -20, -180), (START + 7, 20, 180), (2000, 3)).T
    np.testing.assert_allclose(found.at(lat, lon + 360, days), right((days, lat, lon)), atol=1e-5)
    tile = np.array([[0.5], [1.5]]), np.array([179.5, -179.5]), START + np.arange(8)[:, None, None]
    np.testing.assert_allclose(found.at(*tile), right((tile[2], tile[0], tile[1])), atol=1e-5)
    assert (found.units, found.long_name) == ("m", "sea level")


def test_one_missing_map_is_bridged_and_a_longer_gap_is_not(covariate):
    found = covariate(numbered([0, 1, 2, 4, 5, 10, 11], units="days since 2016-01-01"))
    days = START + np.array([-1.2, -0.4, 3, 5.9, 7.5, 9.5, 11.9, 12.2, np.nan])
    np.testing.assert_allclose(found.at(0, 0, days), [np.nan, 0, 2.5, 4, np.nan, 5, 6, np.nan, np.nan], atol=1e-5)
    assert found.at([], [], []).shape == (0,)


def test_a_missing_value_is_never_zero(covariate):
    field = numbered(MONTHLY) + 5
    field = field.where(field.lon < 100, -9999).where((field.lat > -10) | (field.time != MONTHLY[1]))
    lat, lon = np.array([0, 0, 30, -16, -16]), np.array([100, 110, 50, 50, 50])
    days = MID_MONTHS[0] + np.array([0, 0, 0, 10, 25])
    np.testing.assert_allclose(covariate(field).at(lat, lon, days), [5, np.nan, np.nan, 5, np.nan])


@pytest.mark.parametrize(
    ("field", "repeats"),
    [
        (numbered(MONTHLY), False),
        (numbered(MONTHLY + pd.offsets.MonthEnd()), False),
        (numbered(np.arange(15, 360, 30), units="days since 2016-01-01", calendar="360_day"), False),
        (numbered(np.arange(12) + 144.5, units="months since 2004-01-01"), False),
        (numbered(np.arange(1, 13)).rename(time="month"), True),
        (numbered(np.arange(12) + 0.5, units="months since 0000-01-01"), True),
        (numbered(np.arange(12) + 0.5, units="months since 1955-01-01", climatology="bounds"), True),
        (bounded(MONTHLY, MONTHLY.shift(1), MONTHLY + pd.Timedelta(days=4)), False),
        (bounded(MONTHLY.shift(-120), MONTHLY.shift(1), MONTHLY), True),
    ],
    ids=range(9),
)
def test_monthly_maps_stand_at_the_middle_of_their_month(covariate, field, repeats):
    found = covariate(field)
    np.testing.assert_allclose(found.at(0, 0, MID_MONTHS), np.arange(12), atol=0.35 if repeats else 1e-5)
    np.testing.assert_allclose(found.at(0, 0, MID_MONTHS[1:-1]), np.arange(1, 11), atol=0.04)
    later = found.at(0, 0, to_days(["2016-01-01", "2020-01-01", "2020-07-16"]))
    np.testing.assert_allclose(later, [5.5, 5.5, 6] if repeats else [0, np.nan, np.nan], atol=0.3)


def test_a_depth_axis_is_taken_at_the_level_or_over_the_layer(covariate):
    pres = xr.DataArray([5.0, 100, 500], dims="pres")
    found = covariate((maps()[0].drop_vars("time") * 0 + pres.assign_coords(pres=pres)).rename("sla"))
    assert found.at_level(300.0).at(0, 0, START) == pytest.approx(300)
    assert found.at_level(Layer(50, 400)).at(0, 0, START) == pytest.approx(225)
    assert found.at_level(Layer(0, 100)).at(0, 0, START) == pytest.approx((5 * 5 + 95 * 52.5) / 100)
    for level, message in ((None, "several levels"), (Layer(300, 700), "not 300 to 700")):
        with pytest.raises(InputError, match=message):
            found.at_level(level)


def test_what_it_does_not_cover_is_said(covariate):
    found, zero = covariate(maps()), np.zeros(2)
    assert found.require_cover(zero, zero, START + zero) == []
    space, time = found.require_cover(np.array([0, 50]), zero, START + np.array([0, 90]))
    assert "1 of 2 cells" in space and "1 of 2 profiles" in time
    with pytest.raises(InputError, match=r"mean\.covariates: sla in .*sla\.nc does not cover the grid: .* -20 to 20"):
        found.require_cover(zero + 50, zero, START + zero)
    with pytest.raises(InputError, match=r"its maps are of 2016-01-01 to 2016-01-08, and the data of 2015-01-01"):
        found.require_cover(zero, zero, START - 365 + zero)
    assert "single map" in covariate(maps()[:1]).require_cover(zero, zero, zero)[0]


def test_the_digest_survives_a_move_and_follows_the_values(tmp_path):
    digest = Covariate.open(daily_files(tmp_path / "a", maps()[:3]), "sla").digest
    shutil.copytree(tmp_path / "a/2016", tmp_path / "b", copy_function=shutil.copy)
    (tmp_path / "b/day-9.nc").rename(tmp_path / "b/a.nc")
    maps().rename("sst").to_netcdf(tmp_path / "b/other.nc")
    assert Covariate.open(tmp_path / "b", "sla").digest == digest
    (maps()[:1] + 1e-3).assign_attrs(units="m").to_netcdf(tmp_path / "b/a.nc")
    assert Covariate.open(tmp_path / "b", "sla").digest != digest


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ([], "has no NetCDF file"),
        ([maps().rename("adt")], "has no field `sla`. Name one of adt"),
        ([maps(), maps()[:1]], r"0\.nc and .*1\.nc give sla twice for 2016-01-01"),
        ([maps()[:1], maps()[1].drop_vars("time")], "has no date"),
        ([maps()[:1], maps()[1:].assign_attrs(units="K")], "in 'K', and the first file has it in 'm'"),
        ([numbered(np.arange(5))], "5 times without dates"),
        ([numbered(np.arange(5), units="moons since then")], "times that cannot be read"),
    ],
    ids=range(7),
)
def test_what_cannot_be_used_is_named(tmp_path, files, message):
    for k, field in enumerate(files):
        field.to_netcdf(tmp_path / f"{k}.nc")
    with pytest.raises(InputError, match=rf"mean\.covariates: .*{message}"):
        Covariate.open(tmp_path / "*.nc", "sla")


def test_real_sea_level_is_that_of_xarray(real_data):
    path = real_data / "truth/ecco-ssh-2010-2013.nc"
    rows = pd.read_csv(real_data / "truth/ecco-sampled.csv.gz", parse_dates=["time"]).iloc[::50]
    with xr.open_dataset(path) as file:
        right = file.ssh.interp({name: ("row", rows[name].values) for name in ("time", "lat", "lon")}).values
    found = Covariate.open(path, "ssh").at(rows.lat, rows.lon, to_days(rows.time))
    assert np.isfinite(right).mean() > 0.9
    np.testing.assert_allclose(found[np.isfinite(right)], right[np.isfinite(right)], atol=1e-6)


def test_a_mask_is_read_at_its_nearest_node(tmp_path):
    path, field = tmp_path / "mask.nc", maps()[0, ::-1].drop_vars("time")
    basin = (field.lat > 0) & ((field.lon > 350) | (field.lon < 10))
    xr.Dataset({"basin": basin, "blank": basin.where(basin), "codes": basin + 1}).to_netcdf(path)
    lat, lon = np.array([[2.1, 1.9, 4], [4, 4, 40]]), np.array([[-1, 0, -10.4], [-10.6, 370.4, 0]])
    for name in ("basin", "blank"):
        assert read_mask(path, name, lat, lon).tolist() == [[True, False, True], [False, True, False]]
    for name, shift, message in (("codes", 0, "several regions"), ("basin", 90, "no cell"), ("x", 0, "one of basin")):
        with pytest.raises(InputError, match=rf"regions\.north: .*mask\.nc .*{message}"):
            read_mask(path, name, lat, lon + shift, "regions.north")
