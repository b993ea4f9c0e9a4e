import numpy as np
import pandas as pd
import pytest
from argo.samples import LEVELS, PRESSURES, assert_same, plain, samples, temperature, write_gdac
from scipy.interpolate import PchipInterpolator

FIRST = slice(0, len(PRESSURES) - 1)  # the rows of the first profile, which is in delayed mode


@pytest.fixture(params=["gdac", "table"])
def judge(request, read, tmp_path):
    def judge(table, **settings):
        return read(write_gdac(tmp_path / "a.nc", table) if request.param == "gdac" else table.to_csv(), **settings)

    return judge


@pytest.mark.parametrize(
    ("policy", "column", "value", "reason"),
    [
        ("default", "position_qc", 5, None),
        ("default", "position_qc", 8, "position_flag"),
        ("default", "latitude", np.nan, "no_position"),
        ("default", "time_qc", 8, None),
        ("default", "time_qc", 3, "time_flag"),
        ("default", "time", pd.NaT, "no_time"),
        ("default", "direction", "D", None),
        ("default", "pres_adjusted_error", [2, 2, 20, 2, 2], "pressure_error"),
        ("default", "pres_adjusted_error", 99999, None),
        ("default", "temp_qc", 4, None),
        ("default", "temp_adjusted_qc", 3, "no_good_samples"),
        ("default", "temp_adjusted", np.nan, "no_good_samples"),
        ("default", "psal_adjusted_qc", 4, None),
        ("default", "pres_adjusted", [20, 30, 40, 50, 60], "no_value_at_levels"),
        ("research", "data_mode", "D", None),
        ("research", "data_mode", "A", "data_mode"),
        ("research", "position_qc", 2, "position_flag"),
        ("research", "temp_adjusted_qc", 2, "no_good_samples"),
        ("kuusela-stein", "temp_adjusted_qc", 2, None),
        ("kuusela-stein", "psal_adjusted_qc", [1, 1, 3, 1, 1], "flagged_sample"),
        ("kuusela-stein", "time_qc", 5, "time_flag"),
        ("kuusela-stein", "cycle_number", 0, "early_cycle"),
        ("kuusela-stein", "pres_adjusted", [5, 15, 15, 200, 300], "pressure_not_rising"),
        ("kuusela-stein", "pres_adjusted", [5, 15, 25, 35, 104], "short_span"),
        ("kuusela-stein", "pres_adjusted", [5, 15, 25, 35, 236], "pressure_gap"),
        ("kuusela-stein", "pres_adjusted", [5, 15, 25, 35, 235], None),
    ],
)
def test_a_profile_is_dropped_for_the_rule_that_it_breaks(judge, policy, column, value, reason):
    table = samples().query("data_mode == 'D'").reset_index(drop=True)
    table.loc[FIRST, column] = value
    assert judge(table, policy=policy).report.dropped == ({reason: 1} if reason else {})


def test_a_single_rule_replaces_the_policy_s(judge, clean):
    assert judge(samples(), policy="research", qc={"data_modes": ["R", "D"]}).report.kept == clean.report.kept
    raw = judge(samples(), qc={"values": "raw"})
    np.testing.assert_allclose(raw.temp[0], temperature(raw.lat[0].item(), np.array(LEVELS) - 1) + 1)


def test_a_nan_flagged_good_is_no_sample(judge, clean):
    table = samples(pressures=np.sort([*PRESSURES, 10]))
    table.loc[table.index % 6 == 1, ["temp", "temp_adjusted"]] = np.nan
    assert_same(judge(table), clean)


def test_a_good_pressure_just_below_zero_is_used(judge):
    found = judge(samples(pressures=np.array([-0.25, 8])), levels=[2])
    np.testing.assert_allclose(found.temp[:, 0], temperature(found.lat, 2))


def test_only_the_primary_sampling_scheme_is_kept(read, tmp_path):
    schemes = ["Primary sampling: averaged", "Near-surface sampling: unpumped", "", "Secondary sampling"]
    assert read(write_gdac(tmp_path / "a.nc", samples(), schemes=schemes)).report.dropped == {"secondary_sampling": 2}


def test_the_period_selects_profiles(read):
    table = plain(60)
    found = read(table, years=[2017, 2017], months=[12, 1, 2])
    assert sorted(found.time.values) == list(table.time[table.time.between("2017", "2017-03")].unique())


@pytest.mark.parametrize(
    ("times", "kept"),
    [(["2016-02", "2016-02"], [1, 2, 3]), (["2016-01-31", "2016-02-28"], [0, 1, 2]), ("2016-03", [4])],
)
def test_the_first_and_last_times_are_included_whole(read, times, kept):
    moments = ["01-31 23:59:59", "02-01 00:00:00", "02-28 12:00:00", "02-29 23:59:59", "03-01 00:00:00"]
    table = pd.DataFrame({"time": [f"2016-{moment}" for moment in moments], "lat": 1, "lon": 2, "temp": range(5)})
    observations = read(table, levels=None, times=times)
    assert sorted(observations.temp.values.ravel()) == kept
    assert observations.report.dropped == {"outside_period": 5 - len(kept)}


@pytest.mark.parametrize("lon", [[170.1, -170.1], [170.1, 189.9], [-189.9, -170.1]])
def test_a_region_may_cross_the_date_line(read, lon):
    places = {"lat": [0, 5, 0, 0, 0, 5.1], "lon": [170.1, 180, -170.1, -170, 0, 175]}
    table = pd.DataFrame(places | {"time": "2016-01-01", "temp": range(6)})
    observations = read(table, levels=None, lat=[-5, 5], lon=lon)
    assert sorted(observations.temp.values.ravel()) == [0, 1, 2]
    assert observations.report.dropped == {"outside_region": 3}
    np.testing.assert_allclose(observations.argomle_extent, [0, 5, 170.1, 189.9])


@pytest.mark.parametrize("method", ["linear", "pchip"])
@pytest.mark.parametrize(("first", "surface", "expected"), [(10, 10, 20), (10.5, 10, np.nan), (4, None, np.nan)])
def test_a_shallow_first_sample_may_stand_for_the_levels_above(read, method, first, surface, expected):
    table = profile([first, 15, 20], [20, 19, 18]).assign(psal=35)
    settings = {"levels": [2.5, 20, 25], "surface_dbar": surface, "interpolation": method}
    observations = read(table, variables=["temp", "ct"], **settings)
    np.testing.assert_array_equal(observations.temp[0], [expected, 18, np.nan])
    np.testing.assert_allclose(observations.ct[0], observations.temp[0], atol=0.05)


def profile(pres, temp):
    return pd.DataFrame({"time": "2016-01-01", "lat": 1, "lon": 2, "pres": pres, "temp": temp})


@pytest.mark.parametrize(("level", "gap"), [(20, 30), (300, 100), (1500, 200)])
def test_the_widest_gap_to_bridge_grows_with_pressure(read, level, gap):
    for width, expected in ((gap, 1), (gap + 1, np.nan)):
        found = read(profile([level - width / 2, level + width / 2, 3000], [0, 2, 7]), levels=[level, 3000, 3001])
        np.testing.assert_array_equal(found.temp[0], [expected, 7, np.nan])


def test_the_first_of_equal_pressures_is_kept(read):
    assert read(profile([12, 10, 10], [1, 2, 3]), levels=[10]).temp.item() == 2


def test_pchip_agrees_with_scipy(read):
    pres, temp = [2, 8, 15, 30], [20, 19, 12, 11]
    found = read(profile(pres, temp), levels=[10, 20], interpolation="pchip")
    np.testing.assert_allclose(found.temp[0], PchipInterpolator(pres, temp)([10, 20]))


def test_a_profile_without_salinity_can_be_dropped(judge):
    table = samples()
    table.loc[2, ["psal_adjusted", "psal_adjusted_qc"]] = np.nan
    assert judge(table, qc={"complete": True}).report.dropped == {"incomplete": 1}
