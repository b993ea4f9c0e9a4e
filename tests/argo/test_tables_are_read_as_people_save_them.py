import contextlib
import csv
import io

import numpy as np
import pandas as pd
import pytest
from argo.samples import PRESSURES, assert_same, plain
from hypothesis import given, settings
from hypothesis import strategies as st

from argomle.errors import InputError

TABLE = plain()
TEXT = TABLE.to_csv(index=False)
HEADER, *ROWS = TEXT.splitlines()
DAYS = (TABLE.time - pd.Timestamp("1950")) / pd.Timedelta(days=1)
SEEDED = settings(max_examples=80, derandomize=True, deadline=None, database=None)


def saved(rename=(), **columns):
    return TABLE.assign(**columns).rename(columns=dict(rename)).to_csv(index=False)


def dated(form, hours=0):
    return saved(time=(TABLE.time + pd.Timedelta(hours=hours)).dt.strftime(form))


def merged_cells():
    table = TABLE.astype(object)
    table.loc[table.index % len(PRESSURES) > 0, ["float_id", "cycle", "time", "lat", "lon"]] = None
    return table


def savetxt():
    text = io.StringIO()
    np.savetxt(text, TABLE.assign(time=DAYS), header=" ".join(TABLE).replace("time", "juld"))
    return text.getvalue()


FORMS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 with no mark": TEXT.encode("utf-16-le"),
    "Latin-1": saved({"temp": "Temp (°C)"}, ship="Thétis").encode("latin-1"),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "semicolons and decimal commas": TABLE.to_csv(sep=";", decimal=","),
    "quoted decimal commas": TABLE.to_csv(decimal=",", quoting=csv.QUOTE_ALL),
    "tabs": TABLE.to_csv(sep="\t"),
    "padding": TEXT.replace(",", " , "),
    "aligned columns": TABLE.assign(time=TABLE.time.map(pd.Timestamp.isoformat)).to_string(index=False),
    "savetxt": savetxt(),
    "synonyms": saved({"lat": "LATITUDE", "lon": "Long", "temp": "Temperature", "float_id": "WMO", "pres": "p_dbar"}),
    "title and comments": "\n".join(["Argo floats, by latitude", "", "# made today", HEADER, "# start", *ROWS]),
    "empty rows": "\n\n,,,,,,,\n".join([HEADER, *ROWS]),
    "two files joined": "\n".join([HEADER, *ROWS[:7], HEADER, *ROWS[7:]]),
    "a row of averages": TEXT + "Mean,,,,,11.0,99.0,35.0\n",
    "merged cells": merged_cells().to_csv(index=False),
    "remarks over two lines": saved(remark='surfaced,\n"late"'),
    "day first": dated("%d/%m/%Y %H:%M"),
    "month first": dated("%m/%d/%Y %I:%M %p"),
    "dotted dates": dated("%d.%m.%Y %H:%M:%S"),
    "month names": dated("%d-%b-%Y %H:%M:%S"),
    "digits": dated("%Y%m%d%H%M%S"),
    "zone offset": dated("%Y-%m-%dT%H:%M:%S+05:30", 5.5),
    "zone name": dated("%Y-%m-%d %H:%M EST", -5),
    "date and clock": saved(date=TABLE.time.dt.date, time=TABLE.time.dt.time),
    "date and hour": saved({"time": "date"}, time=TABLE.time.dt.date, hour=DAYS % 1 * 24),
    "parts": saved(
        {"time": "minute"}, time=30, **{n: getattr(TABLE.time.dt, n) for n in ("year", "month", "day", "hour")}
    ),
    "JULD": saved({"time": "JULD"}, time=DAYS),
    "datenum": saved({"time": "datenum"}, time=DAYS + pd.Timestamp("1950").toordinal() + 366),
    "CF units": saved({"time": "time (hours since 1950-01-02)"}, time=(DAYS - 1) * 24),
    "longitude from 0": saved(lon=TABLE.lon % 360),
    "longitude from 20": saved(lon=(TABLE.lon - 20) % 360 + 20),
    "degrees west": saved({"lon": "lon (°W)"}, lon=-TABLE.lon),
    "hemispheres": saved(lat=[f"{abs(lat)}°{'NS'[lat < 0]}" for lat in TABLE.lat]),
    "negatives in brackets": saved(lat=[f"({-lat})" if lat < 0 else lat for lat in TABLE.lat]),
    "kilopascals": saved({"pres": "pressure (kPa)"}, pres=TABLE.pres * 10),
}
AMBIGUOUS = {
    "time_units": (saved(time=DAYS), "juld"),
    "depth_units": (saved({"pres": "depth"}), "dbar"),
    "columns": (saved({"time": "when"}), {"time": "when"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(read, clean, form):
    assert_same(read(FORMS[form]), clean)


@pytest.mark.parametrize("key", AMBIGUOUS)
def test_what_is_ambiguous_names_the_key_that_settles_it(read, clean, key):
    text, value = AMBIGUOUS[key]
    with pytest.raises(InputError, match=rf"given0\.csv: .*input\.{key}"):
        read(text)
    assert_same(read(text, **{key: value}), clean)


@pytest.mark.parametrize(("order", "date"), [("dmy", "2016-04-03"), ("mdy", "2016-03-04")])
def test_day_and_month_are_not_guessed(read, order, date):
    text = "time,lat,lon,pres,temp\n03/04/2016,1,2,10,5\n"
    with pytest.raises(InputError, match=r"'03/04/2016'.*input\.date_order"):
        read(text)
    assert read(text, date_order=order).time.values[0] == np.datetime64(date)


@pytest.mark.parametrize(("mark", "value"), [(",", 1.5), (".", 1500)])
def test_a_lone_comma_is_not_guessed(read, mark, value):
    text = "time;lat;lon;temp\n2016-01-01;1;2;1,500\n"
    with pytest.raises(InputError, match=r"'1,500'.*input\.decimal"):
        read(text, levels=None)
    assert read(text, levels=None, decimal=mark).temp.item() == value


def test_local_times_are_converted(read, clean):
    assert_same(read(dated("%Y-%m-%d %H:%M", 1), time_zone="Europe/Paris"), clean)


def test_depth_is_converted_to_pressure(read):
    """UNESCO's check value: at 30°, 1000 dbar is 990.81 m."""
    text = "time,lat,lon,depth,temp\n2016-01-01,30,2,950,950\n2016-01-01,30,2,1050,1050\n"
    assert read(text, levels=[1000], depth_units="m").temp.item() == pytest.approx(990.81, abs=0.5)


@pytest.mark.parametrize("cell", ["", "NaN", "NA", "null", "99999", "-999", "-999.0", "1e20", "inf", "#DIV/0!"])
def test_a_missing_value_is_bridged_and_never_used(read, clean, cell):
    assert_same(read(TEXT + ROWS[0].rsplit(",", 3)[0] + f",10,{cell},35\n"), clean)


def test_samples_with_their_own_times_stay_one_profile_but_a_descent_is_another(read, clean):
    rising = TABLE.assign(time=TABLE.time + pd.to_timedelta(PRESSURES[-1] - TABLE.pres, "min"))
    assert_same(read(rising), clean)
    descent = TABLE[:5].assign(time=TABLE.time - pd.Timedelta(days=2))
    assert read(pd.concat([descent, TABLE])).report.kept == clean.report.kept + 1


def test_ocean_data_view_flags_belong_to_the_column_before_them(read):
    lines = [
        "//<Creator>me</Creator>",
        "Cruise|yyyy-mm-ddThh:mm:ss.sss|Longitude [degrees_east]|Latitude [degrees_north]|PRES [decibar]|QV:ARGO"
        "|TEMP [degree_Celsius]|QV:ARGO",
        *("a|2016-01-02T03:04:05.000|2.5|1.5|5|1|20|1", "||||10|1|99|4", "||||15|1|10|1"),
    ]
    assert read("\n".join(lines).replace("|", "\t"), levels=[10]).temp.item() == (20 + 10) / 2


def test_a_flag_column_of_unknown_meaning_is_pointed_out_and_can_be_named(read):
    text = saved(flag=np.where(TABLE.index < len(PRESSURES), 4, 1))
    with pytest.raises(InputError, match=r"{temp_qc: flag}.*{temp_qc: null}"):
        read(text)
    assert not read(text, columns={"temp_qc": None}).report.dropped
    assert "{temp_qc: flag}" in " ".join(read(saved(flag=1)).report.notes)
    assert read(text, columns={"temp_qc": "flag"}).report.dropped == {"no_good_samples": 1}


@SEEDED
@given(
    order=st.permutations(range(len(TABLE))),
    columns=st.permutations(list(TABLE)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "latin-1"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    date=st.sampled_from([None, "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M", "%b %d, %Y %H:%M", "%Y%m%dT%H%M%SZ"]),
    title=st.sampled_from(["", "Données Argo\n", "# lat and lon in degrees\n\n"]),
)
def test_any_mix_of_habits_gives_the_clean_result(
    shared_read, clean, order, columns, marks, case, encoding, ending, quoting, date, title
):
    table = TABLE.iloc[order][columns].rename(columns=case)
    text = table.to_csv(
        index=False, sep=marks[0], decimal=marks[1], lineterminator=ending, quoting=quoting, date_format=date
    )
    assert_same(shared_read((title + text).encode(encoding)), clean)


SCRAPS = st.one_of(
    st.sampled_from([",", ";", '"', "\n", "\0", "-", ".", "e999", "9" * 30, "/", "T", "#", "time", "_qc", "year", " "]),
    st.text(max_size=4),
).map(str.encode) | st.binary(max_size=4)


@SEEDED
@given(
    form=st.sampled_from(sorted(FORMS)),
    edits=st.lists(st.tuples(st.integers(0, 400), st.integers(0, 12), SCRAPS), min_size=1, max_size=5),
    length=st.none() | st.integers(0, 400),
)
def test_a_mangled_table_gives_sound_observations_or_a_clear_error(shared_read, form, edits, length):
    data = FORMS[form] if isinstance(FORMS[form], bytes) else FORMS[form].encode()
    for start, removed, scrap in edits:
        data = data[:start] + scrap + data[start + removed :]
    with contextlib.suppress(InputError):
        found = shared_read(data[:length])
        assert np.isfinite(found.temp).any("pres").all()
        assert ((abs(found.lat) <= 90) & (abs(found.lon) <= 180) & found.time.notnull()).all()
        assert found.report.read == found.report.kept + sum(found.report.dropped.values())


def test_hemispheres_in_columns_of_their_own_set_the_signs(read):
    found = read("time,lat,N/S,lon,E/W,temp\n2016-01-05,10.5,S,20,W,1\n2016-01-06,11,N,21,E,2\n", levels=None)
    assert (found.lat.values.tolist(), found.lon.values.tolist()) == ([-10.5, 11], [-20, 21])
