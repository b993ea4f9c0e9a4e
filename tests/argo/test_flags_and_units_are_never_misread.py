import numpy as np
import pandas as pd
import pytest
from argo.archives import flags, own_table
from argo.samples import samples, write_gdac

from argomle.config import load_config
from argomle.errors import InputError
from argomle.stages.ingest import input_stamp

RIGHT = [[11], [12]]


def flagged(good, bad, name="temp_qc"):
    return own_table().drop(columns="temp_qc").assign(**{name: flags(good, bad, object).ravel()})


@pytest.mark.parametrize(
    ("scale", "good", "bad"), [("WOCE", 2, 1), ("WOD", 0, 1), ("ODV", 0, 8), ("SeaDataNet", 49, 52)]
)
def test_flags_that_are_not_argo_s_stop_the_run_until_a_key_names_their_scale(read, scale, good, bad):
    with pytest.raises(InputError, match=r"do not look like the Argo scale.*input\.flag_scale"):
        read(flagged(good, bad))
    found = read(flagged(good, bad), flag_scale=scale, levels=[100], policy="research")
    assert found.temp.values.tolist() == RIGHT
    assert f"{scale} scale" in " ".join(found.report.notes)


@pytest.mark.parametrize(
    "table",
    [flagged(2, 1, "TEMP_FLAG_W"), flagged(0, 2, "temp_WODflag"), flagged("good", "bad"), flagged(1, 2, "temp_qc_agg")],
)
def test_a_column_s_name_or_its_words_give_the_scale(read, table):
    assert read(table, levels=[100]).temp.values.tolist() == RIGHT


def test_flag_meanings_give_a_scale_of_the_file_s_own(read):
    data = flagged(1, 2, "verdict").to_xarray()
    data.verdict.attrs = {"flag_values": [1, 2, 3], "flag_meanings": "good_value spike out_of_range"}
    data.temp.attrs = {"ancillary_variables": "verdict"}
    assert read(data, levels=[100]).temp.values.tolist() == RIGHT


@pytest.mark.parametrize("name", ["QF", "T_flag", "tempFlag2", "quality_code", "temperature_origflag"])
def test_an_unused_column_of_flags_stops_the_run(read, name):
    with pytest.raises(InputError, match=name):
        read(flagged(1, 4, name), levels=[100])


@pytest.mark.parametrize("name", ["psal_qc", "ice_flag", "flagship"])
def test_flags_of_something_else_do_not(read, name):
    assert read(flagged(1, 4, name), levels=[90]).report.kept == 2


def test_flag_5_is_good_for_chlorophyll_and_not_for_temperature(read, tmp_path):
    table = samples(2).assign(chla=1.0, chla_qc=5, chla_adjusted=1.0, chla_adjusted_qc=5, temp_qc=5, temp_adjusted_qc=5)
    found = read(write_gdac(tmp_path / "S.nc", table, synthetic=True), variables=["temp", "chla"])
    assert (found.chla.count(), found.temp.count()) == (4, 0)


def two_files(folder, first, second, change=lambda temp: temp, name="temp"):
    table = own_table().rename(columns={"temp": name, "temp_qc": f"{name}_qc"})
    table[:3].rename(columns={name: name + first}).to_csv(folder / "a.txt")
    table[3:].assign(**{name: change(table[name])}).rename(columns={name: name + second}).to_csv(folder / "b.txt")
    return folder / "*.txt"


@pytest.mark.parametrize(
    ("first", "second", "change"),
    [
        (" (°C)", " [K]", lambda t: t + 273.15),
        ("_degC", "_degF", lambda t: t * 1.8 + 32),
        (" (C)", "", lambda t: t + 273.15),
    ],
)
def test_files_in_different_units_are_converted(read, tmp_path, first, second, change):
    found = read(two_files(tmp_path, first, second, change), levels=[100])
    np.testing.assert_allclose(found.temp, RIGHT)
    assert found.temp.units == "degree_Celsius"


def test_what_cannot_be_converted_stops_the_run(read, tmp_path):
    with pytest.raises(InputError, match=r"'umol/kg' in .*a\.txt and 'ml/l' in .*b\.txt"):
        read(two_files(tmp_path, " (umol/kg)", " (ml/l)", name="doxy"), variables="doxy")
    for second in (" (grad)", ""):
        with pytest.raises(InputError, match=r"input\.units"):
            read(two_files(tmp_path, " (degF)", second))
        assert read(tmp_path / "*.txt", units={"temp": "degC"}, levels=[100]).temp.values[1] == 12


@pytest.mark.parametrize(("units", "factor"), [("bar", 0.1), ("hPa", 100), ("ft", 3.255), ("km", 0.000992)])
def test_the_vertical_is_converted_from_its_stated_units(read, units, factor):
    name = f"{'depth' if units in ('ft', 'km') else 'pres'} ({units})"
    table = own_table().assign(pres=lambda rows: rows.pres * factor).rename(columns={"pres": name})
    np.testing.assert_allclose(read(table, levels=[100]).temp, RIGHT, atol=0.01)


def test_pressure_in_unknown_units_is_not_taken_for_decibars(read):
    with pytest.raises(InputError, match="'psi', which is not understood"):
        read(own_table().rename(columns={"pres": "pres (psi)"}))


@pytest.mark.parametrize("fill", [-1e10, -99, -9.99, 99.99, 999.9, 1e33])
def test_values_that_no_ocean_has_are_counted_out(read, fill):
    found = read(own_table().drop(columns="temp_qc").replace({"temp": {25: fill}}), levels=[100])
    assert (found.temp.values.tolist(), found.report.rows["impossible_value"]) == (RIGHT, 1)


@pytest.mark.parametrize("values", [[-8, 0, 3], [39, 40, 85], [3e10, 4e10, 1e10]], ids=["anomalies", "°F", "heat"])
def test_other_things_called_temp_are_kept(read, values):
    table = pd.DataFrame({"time": "2016-01-01", "lat": [1, 2, 3], "lon": 2, "temp": values})
    assert read(table, levels=None).temp.values.tolist() == values


def test_a_list_of_floats_excludes_each_variable_between_its_dates(read, tmp_path):
    path = tmp_path / "grey.txt"
    lines = [
        "PLATFORM_CODE,PARAMETER_NAME,START_DATE,END_DATE,QUALITY_CODE,COMMENT,DAC",
        "5900001,PRES,20150101,20160105,4,,AO",
    ]
    path.write_text("\n".join([*lines, "5900002,PSAL,20160201,,3,drift,AO", "5900002,TEMP,20160101,,2,,AO"]))
    found = read(write_gdac(tmp_path / "a.nc", samples()), variables=["temp", "psal", "ct"], exclude=str(path))
    assert (found.report.dropped, found.report.left_out["psal"]) == ({"excluded": 1}, {"excluded": 1})
    assert [found[name].count("pres").values.tolist() for name in ("temp", "psal", "ct")] == [[2] * 3, *[[2, 2, 0]] * 2]
    config = load_config({"input": {"paths": tmp_path / "a.nc", "exclude": str(path)}, "output": tmp_path / "out"})
    before = input_stamp(config)
    path.write_text("\n".join(lines))
    assert input_stamp(config) != before
    path.write_text("5900001,PSAL,last spring,,4")
    with pytest.raises(InputError, match="line 1"):
        input_stamp(config)
