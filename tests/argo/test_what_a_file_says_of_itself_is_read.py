"""Models' temperatures, fills and calendars; biogeochemical profiles; linked flags; and stray cells."""

import signal

import gsw
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from argo.archives import flags, own_table
from argo.samples import samples, write_gdac

from argomle.argo.readers import workbooks
from argomle.cluster import stop
from argomle.errors import InputError, Stopped

PRES = np.array([10.0, 500, 1000, 1500])
IN_SITU = np.array([20.0, 10, 5, 3.5])
ABSOLUTE = gsw.SA_from_SP(35, PRES, -40, 30)


def model(temp=IN_SITU, psal=35.0, lat=30.0, time=(100.0,), units="days since 2001-01-01", calendar="noleap"):
    shape = len(time), len(PRES)
    fields = {"temp": temp} if psal is None else {"temp": temp, "salt": psal}
    data = {name: (("profile", "pres"), np.broadcast_to(values, shape) * 1.0) for name, values in fields.items()}
    data["time"] = "profile", np.array(time), {"units": units, "calendar": calendar}
    data["lat"] = "profile", np.full(len(time), lat)
    data["lon"] = "profile", np.full(len(time), -40.0)
    return xr.Dataset(data, {"pres": PRES})


@pytest.mark.parametrize(
    ("attrs", "values"),
    [
        ({"long_name": "Potential Temperature"}, gsw.pt0_from_t(ABSOLUTE, IN_SITU, PRES)),
        (
            {"standard_name": "sea_water_potential_temperature", "long_name": "Sea water temperature", "units": "K"},
            gsw.pt0_from_t(ABSOLUTE, IN_SITU, PRES) + 273.15,
        ),
        (
            {"standard_name": "sea_water_potential_temperature", "long_name": "Conservative temperature"},
            gsw.CT_from_t(ABSOLUTE, IN_SITU, PRES),
        ),
    ],
)
def test_other_temperatures_are_converted_with_salinity_and_refused_without(read, attrs, values):
    data = model(values)
    data.temp.attrs = attrs
    np.testing.assert_allclose(read(data, levels=list(PRES)).temp[0] % 273.15, IN_SITU, atol=1e-3)
    np.testing.assert_allclose(
        read(data, variables="ct", levels=list(PRES)).ct[0], gsw.CT_from_t(ABSOLUTE, IN_SITU, PRES), atol=1e-3
    )
    with pytest.raises(InputError, match="temperature, and there is no salinity"):
        read(data.drop_vars("salt"))
    as_it_is = read(data.drop_vars("salt"), variables="theta", columns={"theta": "temp"}, levels=list(PRES))
    np.testing.assert_allclose(as_it_is.theta[0], values)


def test_a_heading_in_words_counts_as_a_long_name(read):
    heading = "Potential Temperature (degC)"
    table = model(gsw.pt0_from_t(ABSOLUTE, IN_SITU, PRES)).to_dataframe().reset_index().assign(time="2016-01-01")
    result = read(table.rename(columns={"temp": heading}), columns={"temp": heading}, levels=list(PRES))
    np.testing.assert_allclose(result.temp[0], IN_SITU, atol=1e-3)


def test_potential_temperature_in_argo_s_layout_is_converted(read, tmp_path):
    data = xr.load_dataset(write_gdac(tmp_path / "a.nc", samples(1)), decode_cf=False)
    potential = read(data, levels=[310], variables=["temp", "sa"])
    data.TEMP.attrs["long_name"] = "potential temperature"
    right = gsw.pt_from_t(potential.sa.item(), potential.temp.item(), 0, 310)
    assert read(data, levels=[310]).temp.item() == pytest.approx(right, abs=1e-3)


@pytest.mark.parametrize(
    ("temp", "psal", "lat", "kept"),
    [
        ([20, 10, 0, 0], [35, 35, 0, 0], 30, 2),
        ([1, 0.5, 0, 0], [34, 34, 0, 0], -65, 2),
        ([8, 5, 0, 0], [7, 9, 0, 0], 58, 2),
        ([20, 10, 0, 0], None, 30, 2),
        ([4, 3.4, 3.3, 0], None, 30, 3),
        ([0, 0, 0, 0], [0, 0, 0, 0], 30, 0),
        ([0, 0, 0, 0], None, 30, 0),
        ([0, 0, 0, 0], [34, 34, 34, 34], -65, 4),
        ([4, 4, 0, 0], [34, 34, 34, 34], -65, 4),
        ([-1, 0, 0.5, 0], None, -65, 4),
        ([1, 0.4, 0, 0], None, -65, 4),
    ],
)
def test_zero_is_a_fill_where_there_is_no_water_and_a_true_zero_survives(read, temp, psal, lat, kept):
    data = model([IN_SITU, temp], psal and [[35] * 4, psal], lat, time=(1.0, 2.0))
    for variables in (["temp"], ["temp", "psal"])[: 2 if psal else 1]:
        observations = read(data, variables=variables, levels=list(PRES))
        for name in variables:
            assert observations[name].count() == 4 + kept
        np.testing.assert_array_equal(observations.temp.values[1:, :kept].ravel(), temp[:kept])
        assert ("zeros" in " ".join(observations.report.notes)) == (kept < 4)


def test_a_salinity_of_zero_on_land_is_a_fill_in_a_table_with_no_pressure(read):
    table = pd.DataFrame({"time": "2016-01-01", "lat": [60, 61, 62], "lon": 2, "psal": [35.1, 0, 35.2]})
    assert read(table, variables="psal", levels=None).psal.values.tolist() == [35.1, 35.2]


@pytest.mark.parametrize("decoded", [False, True])
def test_every_day_of_a_model_s_february_is_kept_in_order(read, decoded):
    data = model(time=np.arange(55.5, 61), calendar="360_day")
    times = np.sort(read(xr.decode_cf(data) if decoded else data, levels=[10]).time.values)
    assert pd.DatetimeIndex(times).strftime("%m-%d").tolist() == ["02-26", "02-27", *["02-28"] * 3, "03-01"]
    assert len(set(times)) == 6


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "proleptic_gregorian"])
def test_a_model_s_years_are_named_and_can_be_shifted(read, calendar):
    data = model(time=(14.5,), units="days since 0061-01-01", calendar=calendar)
    with pytest.raises(InputError, match=r"(?s)time outside 1800 to 2200.*`shift_years: 1940` makes year 61 into 2001"):
        read(data, levels=[10])
    assert read(data, levels=[10], shift_years=1940).time.values[0] == np.datetime64("2001-01-15T12:00")


def with_oxygen(count):
    return samples(count).assign(doxy=200.0, doxy_qc=1, doxy_adjusted=200.0, doxy_adjusted_qc=1)


def test_oxygen_keeps_an_interpolated_pressure_and_temperature_does_not(read, tmp_path):
    path = write_gdac(tmp_path / "S.nc", with_oxygen(2).assign(pres_qc=8, pres_adjusted_qc=8), synthetic=True)
    observations = read(path, variables=["temp", "doxy"])
    assert (observations.doxy == 200).all() and not observations.temp.count()
    with pytest.raises(InputError, match=r"pressure flags.*flag '8'"):
        read(path, variables="doxy", qc={"sample_flags": [1, 2]})


@pytest.mark.parametrize("primary_only", [True, False])
@pytest.mark.parametrize("ids", [["float_id", "cycle"], []])
def test_a_secondary_profile_gives_its_oxygen_to_the_primary_one(read, ids, primary_only):
    cast = pd.DataFrame({"time": "2016-01-01", "lat": 1, "lon": 2, "pres": [40, 60], **dict.fromkeys(ids, 7)})
    rows = [
        cast.assign(sampling_scheme="Primary sampling", temp=[19, 17]),
        cast.assign(sampling_scheme="Secondary sampling", pres=[41, 59], temp=5, doxy=[210, 190]),
    ]
    observations = read(pd.concat(rows), variables=["temp", "doxy"], levels=[50], qc={"primary_only": primary_only})
    assert (observations.temp.item(), observations.doxy.item()) == (18, 200)
    assert (observations.report.read, observations.report.dropped) == (1, {})


def test_a_secondary_profile_alone_gives_no_temperature(read, tmp_path):
    path = write_gdac(tmp_path / "a.nc", with_oxygen(2), schemes=["Primary sampling", "Secondary sampling"])
    observations = read(path, variables=["temp", "doxy"], levels=[10])
    assert (observations.temp.count(), observations.doxy.count()) == (1, 2)


def test_a_large_adjusted_value_in_a_long_table_replaces_the_raw_one(read):
    table = pd.DataFrame({"time": "2016-01-01", "lat": [1, 1, 2, 2], "lon": 2, "pres": 10})
    table = table.assign(variable=["CP", "CP_ADJUSTED"] * 2, value=[12000, 12500, 13000, 99999])
    assert read(table, variables="cp", levels=[10]).cp.values.ravel().tolist() == [12500, 13000]


@pytest.mark.parametrize("name", ["temp_IQUODflag", "second_opinion"])
def test_every_flag_named_in_ancillary_variables_counts(read, name):
    data = own_table().assign(temp_qc=1, **{name: flags(0, 3).ravel()}).to_xarray()
    data[name].attrs = {"flag_values": [0, 1, 2, 3], "flag_meanings": "accepted range_out inversion gradient"}
    data.temp.attrs["ancillary_variables"] = f"{name} temp_qc"
    observations = read(data, levels=[100])
    assert (observations.temp.values.tolist(), observations.report.rows["flagged"]) == ([[11], [12]], 1)


def test_any_instrument_s_code_for_temperature_is_known(read):
    text = (
        "//<subject>SDN:LOCAL:Thermistor</subject><object>SDN:P01::TEMPTC01</object>\n"
        "Cruise\tStation\tType\tyyyy-mm-ddThh:mm:ss.sss\tLongitude\tLatitude\tPressure [dbar]\tThermistor [degC]\n"
        "C\tS\t*\t2016-03-01T10:00:00.000\t-20\t45\t5\t12\n\t\t\t\t\t\t15\t11\n"
    )
    assert read(text, levels=[10]).temp.item() == 11.5


def test_an_odf_file_is_named(read):
    with pytest.raises(InputError, match="ODF file, which argomle does not read"):
        read("ODF_HEADER,\n  FILE_SPECIFICATION='CTD',\n-- DATA --\n 5.0 12.0\n")


def test_a_stray_cell_costs_nothing_and_many_are_refused(read, tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["time", "lat", "lon", "pres", "temp"])
    book.active.append(["2016-01-01", 1, 2, 10, 15.5])
    book.active["XFD50000"] = "x"
    book.save(tmp_path / "a.xlsx")
    monkeypatch.setattr("argomle.argo.readers.workbooks.MAX_EMPTY_CELLS", 100_000)
    assert read(tmp_path / "a.xlsx", levels=[10]).temp.item() == 15.5
    for row in range(10, 20):
        book.active[f"XFD{row}"] = "x"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="stray cells"):
        read(tmp_path / "a.xlsx", levels=[10])


def test_sigterm_stops_the_reading_of_a_workbook(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = "first"
    book.active["XFD1048576"] = "last"
    book.save(tmp_path / "a.xlsx")
    cells = []
    monkeypatch.setattr(workbooks, "_text", lambda cell: cells.append(cell) or signal.raise_signal(signal.SIGTERM))
    with stop.armed(), pytest.raises(Stopped, match="SIGTERM"):
        next(workbooks.sheets(tmp_path / "a.xlsx", tmp_path))
    assert cells == ["first"]
