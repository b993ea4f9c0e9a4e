"""From maps.nc to trends.nc."""

import contextlib
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cf import assert_follows_cf

from argomle.cluster import stop
from argomle.cluster.backend import Serial
from argomle.config.load import load_config
from argomle.errors import InputError, Stopped
from argomle.products.provenance import TIME_UNITS, provenance
from argomle.runner.progress import Reporter
from argomle.runner.session import Session
from argomle.runner.stage import complete
from argomle.series import mapped
from argomle.stages import trends as stage

DATES = pd.date_range("2004-01-01", periods=120, freq="MS") + pd.Timedelta(days=14)
DAYS = (DATES - pd.Timestamp("1950-01-01")).days.to_numpy(float)
DECADES = (DAYS - DAYS.mean()) / 3652.425
LAT, LON = np.array([15.0, 45, 75]), np.array([165.0, 195])
TRENDS = np.array([[0, 1], [-2, 3], [4, 5.0]])
AREAS = np.cos(np.radians(LAT))[:, None] * np.ones(2)  # true for bands of equal height


@pytest.fixture
def field(red_noise):
    """On (time, lat, lon)."""
    season = 2 * np.cos(20 * np.pi * DECADES)
    return np.moveaxis(LAT[:, None, None] + TRENDS[..., None] * DECADES + season + 0.1 * red_noise(3, 2, 120), -1, 0)


def write_maps(folder, field, days=DAYS, units="degree_Celsius"):
    def axis(name, values, standard_name, units, **more):
        return name, values, {"standard_name": standard_name, "long_name": name, "units": units, **more}

    coordinates = {
        "time": axis("time", days, "time", TIME_UNITS, calendar="standard", units_metadata="leap_seconds: none"),
        "lat": axis("lat", LAT, "latitude", "degrees_north", bounds="lat_bnds"),
        "lon": axis("lon", LON, "longitude", "degrees_east", bounds="lon_bnds"),
    }
    if field.ndim == 4:
        coordinates["pres"] = axis("pres", [10.0, 300], "sea_water_pressure", "dbar", positive="down", axis="Z")
    dimensions = [name for name in ("time", "pres", "lat", "lon") if name in coordinates]
    attributes = {"units": units}
    if units == "degree_Celsius":
        attributes["units_metadata"] = "temperature: on_scale"
    variables = {
        "temp": (dimensions, field.astype("f4"), attributes),
        "temp_anomaly": (dimensions, np.zeros_like(field)),
        "lat_bnds": (("lat", "bnds"), np.add.outer(LAT, [-15, 15])),
        "lon_bnds": (("lon", "bnds"), np.add.outer(LON, [-15, 15])),
    }
    described = provenance("maps", {"window": {"radius_km": 123}}) | {"argomle_variables": json.dumps(["temp"])}
    xr.Dataset(variables, coordinates, described).to_netcdf(folder / "maps.nc")


class Listener(Reporter):
    def __init__(self, progress):
        self.progress, self.lines = progress, []

    def say(self, *lines):
        self.lines += lines

    def stage(self, name, unit):
        return contextlib.nullcontext(lambda done, total, share: self.progress(done, total))


def run(folder, progress=lambda done, total: None, **settings):
    config = load_config({"input": {"paths": ["unused"]}, "output": folder, "trends": settings})
    complete(stage.Trends(Session(config, Serial(), listener := Listener(progress))))
    return xr.load_dataset(folder / "trends.nc", decode_timedelta=False), listener.lines


def test_each_cell_and_level_gets_the_full_fields_trend_per_decade(tmp_path, field, monkeypatch):
    monkeypatch.setattr(stage, "BAND_CELLS", 4)
    write_maps(tmp_path, np.stack([field, -field], axis=1))
    calls = []
    found, lines = run(tmp_path, lambda *counts: calls.append(counts))
    assert (abs(found.temp_trend - [TRENDS, -TRENDS]) < 3 * found.temp_trend_se).all()
    assert float(found.temp_trend_se.mean()) == pytest.approx(0.1 * np.sqrt(12 / 120 * 1.7 / 0.3), rel=0.3)
    assert float(found.temp_noise_rho.mean()) == pytest.approx(0.7, abs=0.1)
    assert (found.temp_significant == (TRENDS != 0)).all()
    mean = np.average(field, (1, 2), AREAS)
    np.testing.assert_allclose(found.temp_regional_series, np.column_stack([mean, -mean]), rtol=1e-6)
    assert (found.temp_regional_series - found.temp_regional_fit).std() < 0.06
    expected = np.average(TRENDS, weights=AREAS) * np.array([1, -1])
    assert (abs(found.temp_regional_trend - expected) < 3 * found.temp_regional_trend_se).all()
    assert calls == [(done, 4) for done in range(5)]
    assert lines[1].startswith("temp at 300 dbar: 6 cells fitted, 5 significant")


def test_a_cell_that_comes_and_goes_does_not_move_the_regional_mean(tmp_path):
    whole = LAT[:, None] + np.zeros(2) + (DECADES + np.sin(np.arange(120)))[:, None, None]
    field = whole.copy()
    field[:60, 2], field[100, :2] = np.nan, np.nan
    write_maps(tmp_path, field)
    expected = np.where(np.arange(120) == 100, np.nan, np.average(whole, (1, 2), AREAS))
    np.testing.assert_allclose(run(tmp_path)[0].temp_regional_series, expected, rtol=1e-6)


def test_a_cell_without_a_fit_says_why(tmp_path, field):
    field[:, 0, 0], field[12:, 0, 1], field[:, 1, 0] = np.nan, np.nan, 4.0
    write_maps(tmp_path, field)
    found = run(tmp_path)[0]
    meanings = np.array(found.temp_status.flag_meanings.split())[found.temp_status].ravel()
    assert list(meanings) == ["no_data", "too_short", "no_scatter", "ok", "ok", "ok"]
    assert list(found.temp_significant.notnull().values.ravel()) == list(meanings == "ok")


@pytest.mark.parametrize(
    ("rows", "settings"),
    [
        (DATES.month.isin([6, 7, 8]), {}),
        (DATES.month.isin([12, 1, 2]), {"noise": "arma11"}),
        (DATES.month == 2, {}),
        (slice(None), {"noise": "student-t", "harmonics": 5}),
        (slice(None), {"model": "relaxation"}),
    ],
    ids=["summers", "winters", "yearly", "student-t", "relaxation"],
)
def test_other_samplings_and_settings_find_the_trend(tmp_path, field, rows, settings):
    write_maps(tmp_path, field[rows], DAYS[rows])
    found = run(tmp_path, **settings)[0]
    np.testing.assert_allclose(found.temp_trend, TRENDS, atol=0.3)
    assert (found.temp_status == 0).all()


def test_uneven_times_suit_ar1_but_not_arma(tmp_path, field, rng):
    write_maps(tmp_path, field, DAYS + rng.uniform(-6, 6, 120))
    np.testing.assert_allclose(run(tmp_path)[0].temp_trend, TRENDS, atol=0.3)
    with pytest.raises(InputError, match="Use ar1"):
        run(tmp_path, noise="arma11")


@pytest.mark.parametrize(
    ("levels", "units", "settings"),
    [(True, "degree_Celsius", {}), (False, "1", {"model": "relaxation", "noise": "arma11"})],
)
def test_the_file_follows_cf(tmp_path, field, levels, units, settings):
    write_maps(tmp_path, np.stack([field, field], axis=1) if levels else field, units=units)
    run(tmp_path, **settings)
    assert_follows_cf(tmp_path / "trends.nc", "strict")


def test_a_short_record_is_refused(tmp_path, field):
    write_maps(tmp_path, field[:18], DAYS[:18])
    with pytest.raises(InputError, match=r"maps\.nc.*too short.*argomle map"):
        run(tmp_path)
    field[18:] = np.nan
    write_maps(tmp_path, field)
    with pytest.raises(InputError, match="every cell's record is empty or too short"):
        run(tmp_path)
    assert not (tmp_path / "trends.nc").exists()


def test_missing_or_broken_maps_are_refused(tmp_path):
    with pytest.raises(InputError, match="Make it with `argomle map`"):
        run(tmp_path)
    (tmp_path / "maps.nc").write_text("not NetCDF")
    with pytest.raises(InputError, match="Make it again"):
        run(tmp_path)


def test_a_stop_keeps_the_finished_bands(tmp_path, field, monkeypatch):
    monkeypatch.setattr(stage, "BAND_CELLS", 2)
    write_maps(tmp_path, field)
    with stop.armed(), pytest.raises(Stopped, match="by the test"):
        run(tmp_path, lambda done, total: done and stop.request("by the test"))
    assert not (tmp_path / "trends.nc").exists()
    calls = []
    np.testing.assert_allclose(run(tmp_path, lambda *counts: calls.append(counts))[0].temp_trend, TRENDS, atol=0.3)
    assert calls == [(1, 3), (2, 3), (3, 3)]
    write_maps(tmp_path, -field)
    np.testing.assert_allclose(run(tmp_path)[0].temp_trend, -TRENDS, atol=0.3)


def test_the_settings_of_the_maps_are_recorded_and_not_those_of_the_moment(tmp_path, field):
    write_maps(tmp_path, field)
    recorded = json.loads(run(tmp_path, harmonics=1)[0].argomle_config)
    assert (recorded["window"], recorded["trends"]["harmonics"]) == ({"radius_km": 123}, 1)


def test_the_false_discovery_rate_follows_benjamini_and_hochberg():
    p_values = np.array([0.03, np.nan, 0.001, 0.9, 0.019, 0.045])  # the five limits are 0.01, 0.02 … 0.05
    np.testing.assert_array_equal(mapped.discoveries(p_values, 0.05 + 1e-9), [1, np.nan, 1, 0, 1, 0])


def test_a_mapping_error_is_added_and_chance_is_a_floor():
    alone = mapped.with_mapping_error(2.0, 1.0, 10.0, mapped.Simulated(0))
    assert alone == pytest.approx((1, 2.228, 0.0734), abs=1e-3)  # Student's t with 10 degrees of freedom
    assert mapped.with_mapping_error(2.0, 3.0, 1e6, mapped.Simulated(4, 1))[:2] == pytest.approx((5, 9.8), abs=1e-3)
    assert mapped.with_mapping_error(2.0, 3.0, 1e6, mapped.Simulated(4, 10))[:2] == pytest.approx((10, 19.6), abs=1e-3)
