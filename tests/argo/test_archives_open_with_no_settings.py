import fcntl
import os
import subprocess
import sys
import zipfile

import gsw
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from argo import archives
from argo.archives import DAYS, GOOD, LAT, LON, PSAL, TIME, WMO, WRITERS, own_table, rows
from argo.samples import samples, write_gdac
from argo.variants import VARIANTS

from argomle.errors import InputError


@pytest.mark.filterwarnings("ignore:.*Zarr format 3")
@pytest.mark.parametrize("form", WRITERS)
def test_each_archive_gives_the_casts_that_it_holds(read, tmp_path, form):
    WRITERS[form](tmp_path / "data")
    found = read(tmp_path / "data", levels=[100], variables=["temp", "psal", "sa", "ct"])
    temp = (found.temp - 32) / 1.8 if form == "workbook" else found.temp
    np.testing.assert_allclose([temp[:, 0], found.psal[:, 0]], [GOOD[:, 1], PSAL[:, 1]], atol=6e-3)
    np.testing.assert_allclose(found.ct[:, 0], gsw.CT_from_t(found.sa[:, 0], GOOD[:, 1], 100), atol=6e-3)
    np.testing.assert_allclose([found.lat, found.lon], [LAT, LON], atol=1e-5)
    assert np.abs(found.time.values - TIME.values).max() < np.timedelta64(1, "s")
    report = found.report
    assert report.read == 2 + 2 * (form == "wod_ragged")
    assert 2 * report.rows["read"] == sum(report.rows.values())


@pytest.mark.parametrize("form", VARIANTS)
def test_each_other_layout_gives_the_same_casts_and_heat_content(read, tmp_path, form):
    given = VARIANTS[form](tmp_path / "data")  # a Dataset, the settings that it needs, or nothing
    source, settings = (given, {}) if isinstance(given, xr.Dataset) else (tmp_path / "data", given or {})
    found = read(source, levels=[100], layers=[92, 108], variables=["temp", "psal", "heat_content"], **settings)
    np.testing.assert_allclose([found.temp[:, 0] % 273.15, found.psal[:, 0]], [GOOD[:, 1], PSAL[:, 1]], atol=6e-3)
    ct = gsw.CT_from_t(gsw.SA_from_SP(PSAL[:, 1], 100, LON, LAT), GOOD[:, 1], 100)
    np.testing.assert_allclose(found.heat_content[:, 0], 3991.868 * ct * 16e4 / gsw.grav(LAT, 100), rtol=1e-3)
    np.testing.assert_allclose([found.lat, found.lon], [LAT, LON], atol=1e-5)
    assert np.abs(found.time.values - TIME.values).max() < np.timedelta64(1, "s")
    assert 2 * found.report.rows["read"] == sum(found.report.rows.values())
    assert (found.temp.attrs.get("source_units") == "IPTS-68") == form.endswith("1968")


def test_standard_depths_that_give_no_usual_level_become_the_levels(read):
    table = own_table().drop(columns=["pres", "temp_qc"]).assign(temp=GOOD.ravel())
    found = read(table.assign(depth_m=[5, 500, 1000] * 2), levels=None)
    np.testing.assert_allclose(found.pres, gsw.p_from_z([-5, -500, -1000], 45), rtol=1e-3)
    assert found.temp.values.tolist() == GOOD.tolist()
    assert read(table.assign(depth_m=[5, 20, 1000] * 2), levels=None).pres.values.tolist() == [10, 300, 1500]


def test_values_over_layers_never_come_back_at_pressures(read):
    first = read(own_table(), variables=["temp", "heat_content"], levels=[95, 100], layers=[[90, 100], [100, 110]])
    again = read(first.isel(layer=1), variables="heat_content", levels=None)
    assert again.heat_content.values.tolist() == first.heat_content.values[:, 1].tolist()
    assert again.report.dropped == {}
    assert read(first, levels=None).temp.values.tolist() == first.temp.values.tolist()
    with pytest.raises(InputError, match="over several layers"):
        read(first, variables="heat_content", levels=None)
    with pytest.raises(InputError, match="lies on no level"):
        read(first.isel(layer=1), variables=["temp", "heat_content"], levels=None)


@pytest.mark.parametrize("name", ["TEMP_Q", "T_qual", "temp_status"])
def test_flags_under_a_rare_name_are_asked_about(read, name):
    with pytest.raises(InputError, match="looks like quality flags"):
        read(own_table().rename(columns={"temp_qc": name}), levels=[100])


def test_casts_joined_into_one_file_do_not_take_the_first_one_s_position(read):
    cast = "CTD,X\nDATE = 20160105\nLATITUDE = {}\nLONGITUDE = 0\nCTDPRS,CTDTMP\nDBAR,ITS-90\n100,11\nEND_DATA\n"
    with pytest.raises(InputError, match="another cast's file begins on line 9"):
        read(cast.format(40) + cast.format(50), levels=[100])


def test_a_series_is_timed_by_any_column_with_units_of_time(read):
    names = "Cruise|Station|Type|yyyy-mm-ddThh:mm|Longitude|Latitude|Elapsed [days since 2016-01-01]|QV:ODV|Temp\n"
    found = read(names + "X|1|*|2016-01-01|-30|40|1|0|10\n||||||2|0|11\n", levels=None)
    assert (found.temp.values.tolist(), found.time.dt.day.values.tolist()) == ([10, 11], [2, 3])


def test_fills_for_the_hour_the_depth_and_oxygen_are_no_values(read):
    rows = "".join(f"20160105,-999,40,-30,{row}\n" for row in ("90,200", "-99.9,20", "101,-99", "110,200"))
    found = read("date,time,lat,lon,depth_m,DOX2\n" + rows, variables="doxy", levels=[100])
    assert (found.doxy.item(), found.time.dt.hour.item(), found.report.rows["impossible_value"]) == (200, 0, 2)


def test_a_long_table_is_known_by_its_cells_and_a_repeated_row_is_not_kept_twice(read):
    table = own_table().drop(columns="temp_qc").melt(["time", "lat", "lon", "pres"], var_name="what")
    assert read(table, levels=[90]).temp.values.tolist() == [[12], [13]]
    assert read(own_table().drop(columns="pres").iloc[[0, 0, 3]], levels=None).report.rows["kept"] == 2


def test_an_ice_tethered_profile_has_its_position_above_its_columns(read):
    text = "%ITP 7, profile 1: year day longitude(E+) latitude(N+) ndepths\n2016  5.5  -145.0  78.0  2\n"
    text += (
        "%year day pressure(dbar) temperature(C) salinity\n2016 5.5001 90 1.0 34\n2016 5.5002 110 0.0 34\n%endofdat\n"
    )
    found = read(text, levels=[100])
    assert (found.temp.item(), found.lat.item(), found.time.values[0]) == (0.5, 78, TIME[0])


def test_a_time_series_keeps_every_row_and_a_profile_its_station_time(read):
    names = "Cruise|Station|Type|yyyy-mm-ddThh:mm:ss.sss|Longitude|Latitude|time_ISO8601|QV:SEADATANET|Pressure|Temp\n"
    body = "X|1|*|2016-01-05T12:00|-30|40|2016-01-05T11:00|1|{}|10\n||||||2016-02-05T11:00|1|{}|11\n"
    series = read(names + body.format(5, 5), levels=None)
    assert (series.temp.values.tolist(), series.time.dt.month.values.tolist()) == ([[10], [11]], [1, 2])
    profile = read("//<DataType>Profiles</DataType>\n" + names + body.format(5, 15), levels=[10])
    assert (profile.temp.item(), profile.time.values[0]) == (10.5, TIME[0])


def test_a_profile_in_several_archives_counts_once_and_argo_s_own_copy_wins(read, tmp_path):
    table = rows(platform_number=WMO, time=TIME, latitude=LAT, longitude=LON).assign(data_mode="R", direction="A")
    table = samples(2, archives.PRES[0]).assign(**table, pres=archives.PRES.ravel(), temp=5.0)
    write_gdac(tmp_path / "in" / "argo.nc", table)
    archives.en4(tmp_path / "in" / "en4.nc", shift=0.05)  # over an hour and 5 km off, under the same number
    for form in ("wod_ragged", "copernicus_csv", "cchdo_bottle"):
        WRITERS[form](tmp_path / "in" / form)
    own_table().to_csv(tmp_path / "in" / "own.csv")
    found = read(tmp_path / "in", levels=[100])
    assert (found.temp.values.tolist(), found.report.dropped["duplicate"]) == ([[5], [5]], 10)


def test_two_floats_launched_together_stay_two(read, tmp_path):
    archives.en4(tmp_path / "a.data")
    own_table().assign(float_id=6900001, cycle=np.repeat([1, 2], 3)).to_csv(tmp_path / "b.data")
    assert read(tmp_path / "*.data", levels=[100]).report.kept == 4


@pytest.mark.parametrize(
    ("units", "calendar", "number"),
    [
        ("days since 2016-01-01", "julian", 4.5),
        ("hours since 1-1-1 00:00:0.0", "standard", (DAYS[0] + 711859) * 24),
        ("days since 2000-01-01T00:00:00Z", "noleap", 16 * 365 + 4.5),
        ("days since 2015-01-01", "360_day", 364.5),
    ],
)
def test_cf_calendars(read, units, calendar, number):
    data = own_table()[:3].assign(time=number).to_xarray()
    data.time.attrs = {"units": units, "calendar": calendar}
    assert read(data, levels=[100]).time.values[0] == TIME[0]


def test_a_format_that_is_not_read_is_named_once(read, tmp_path):
    for n in range(12):
        (tmp_path / f"{n}.cnv").write_text(f"* Sea-Bird SBE 9 Data File:\n*END*\n{n} 2 3\n")
    with pytest.raises(InputError, match="and 11 like it: a Sea-Bird") as error:
        read(tmp_path / "*.cnv")
    assert str(error.value).count("Sea-Bird") == 1


def test_a_reader_that_is_not_installed_names_the_command(read, tmp_path, monkeypatch):
    archives.workbook(tmp_path / "a.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"pip install 'argomle\[archives\]'"):
        read(tmp_path / "a.xlsx")


def test_a_damaged_workbook_is_named(read, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "<")
    with pytest.raises(InputError, match="damaged workbook"):
        read(tmp_path / "a.xlsx")


def test_a_matlab_file_that_crashes_scipy_is_only_a_bad_file(read, tmp_path):
    archives.matlab_matrices(path := tmp_path / "a.mat")
    data = bytearray(path.read_bytes())
    data[177] = 0xFF  # the type of the first array's numbers
    path.write_bytes(data)
    with pytest.raises(InputError, match="damaged MATLAB file"):
        read(path)


def test_a_locked_file_is_not_called_damaged(tmp_path):
    own_table().to_xarray().to_netcdf(tmp_path / "a.nc")
    (tmp_path / "c.yaml").write_text("{input: {paths: a.nc}, output: out, run: {workers: 1}}")
    command = [sys.executable, "-m", "argomle", "ingest", tmp_path / "c.yaml"]
    with (tmp_path / "a.nc").open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        done = subprocess.run(
            command, env=os.environ | {"HDF5_USE_FILE_LOCKING": "TRUE"}, capture_output=True, text=True
        )
    assert (done.returncode, "has locked it" in done.stderr) == (2, True)


def test_a_long_table_never_gives_one_variable_as_another(read):
    table = own_table().drop(columns="temp_qc").rename(columns={"temp": "T90", "psal": "S"})
    table = table.melt(["time", "lat", "lon", "pres"], var_name="parameter")
    with pytest.raises(InputError, match=r"is not all `temp`.*T90, S"):
        read(table, columns={"temp": "value"})
    with pytest.raises(InputError, match="is not all `temp`"):
        read(table.assign(parameter="PSAL"), columns={"temp": "value"})
    surface = read(table.query("pres == 90").drop(columns="pres"), variables=["t90", "s"], levels=None)
    assert (surface.s.values.tolist(), surface.report.read) == ([36, 37], 2)
    assert read(table, columns={"temp": "T90"}, levels=[90]).temp.values.tolist() == [[12], [13]]
    with pytest.raises(InputError, match="'sensor' would tell them apart"):
        read(table.rename(columns={"parameter": "sensor", "value": "temp"}))


def test_a_long_table_gives_adjusted_values_where_it_has_them(read):
    table = own_table().drop(columns="temp_qc").rename(columns={"temp": "TEMP", "psal": "PSAL"})
    table["TEMP_ADJUSTED"] = (table.TEMP + 0.5).where(table.lat == table.lat.min())
    table = table.melt(["time", "lat", "lon", "pres"], var_name="parameter")
    assert read(table, levels=[90]).temp.values.tolist() == [[12.5], [13]]
    assert read(table, levels=[90], columns={"temp": "TEMP"}).temp.values.tolist() == [[12], [13]]


def test_an_unknown_vertical_is_asked_for(read):
    table = own_table().rename(columns={"pres": "niveau"}).reset_index()
    with pytest.raises(InputError, match=r"4 of 6 rows.*{pres: niveau}"):
        read(table, levels=None)
    assert read(table, levels=None, columns={"pres": None}).report.dropped == {"duplicate": 4}
    assert read(pd.concat([table[:1], table[:1].assign(niveau=5)]), levels=None).report.dropped == {"duplicate": 1}
