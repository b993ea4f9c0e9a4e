import contextlib
import gzip

import numpy as np
import pytest
import xarray as xr
from argo.samples import assert_same, plain, samples, write_gdac

from argomle.argo.readers.text import MAX_LINE
from argomle.errors import InputError

TEXT = plain().to_csv(index=False).encode()
PARQUET = plain().to_parquet()
BAD = {
    "empty": (b"", "empty"),
    "only a header": (TEXT.partition(b"\n")[0], "no rows"),
    "cut table": (TEXT[:-30], "truncated.*line 21"),
    "cut gzip": (gzip.compress(TEXT)[:-40], "truncated"),
    "cut Parquet": (PARQUET[:-100], "truncated"),
    "cut JSON": (b'[{"lat": 1, "lon"', "truncated"),
    "cut MATLAB": (b"MATLAB 5.0 MAT-file", "truncated"),
    "zeros": (TEXT * 3 + bytes(50) + TEXT, "zero bytes"),
    "picture": (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "not a format"),
    "web page": (b"<!DOCTYPE html><html>Not found</html>", "web page"),
    "another table": (b"name,price\ntea,3\n", "no latitude"),
    "extra cell": (TEXT + b"1,2,3,4,5,6,7,8,9\n", "line 22 has 9 cells"),
    "long line": (TEXT + b"1" * (MAX_LINE + 1), "line 22 has over"),
    "deep JSON": (b"[" * 200_000, "nested"),
}


@pytest.mark.parametrize("kind", BAD)
def test_a_lone_bad_file_is_an_error(read, kind):
    data, reason = BAD[kind]
    with pytest.raises(InputError, match=rf"given0\.csv: .*{reason}"):
        read(data)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_netcdf_cut_anywhere_is_not_read_as_zeros(read, tmp_path, form):
    whole = write_gdac(tmp_path / "a.nc", samples(40), form=form).read_bytes()
    assert read(whole).report.kept == 40
    for length in (10, 300, len(whole) // 2, len(whole) - 4):
        with pytest.raises(InputError, match="truncated"):
            read(whole[:length])


def test_a_damaged_netcdf_header_gives_a_result_or_a_clear_error(read, tmp_path):
    whole = write_gdac(tmp_path / "a.nc", samples()).read_bytes()
    random = np.random.default_rng(0)
    for place in random.integers(4, len(whole) // 2, 60):
        with contextlib.suppress(InputError):
            found = read(whole[:place] + random.bytes(1) + whole[place + 1 :])
            assert np.isfinite(found.temp).any()


def test_in_a_mirror_bad_files_are_skipped_and_listed_unless_that_is_refused(read, clean, tmp_path):
    mirror = write_gdac(tmp_path / "mirror" / "good.nc", samples()).parent
    for kind, (data, _) in BAD.items():
        (mirror / kind).write_bytes(data)
    (mirror / "broken link").symlink_to("nowhere")
    (mirror / "loop").symlink_to(mirror)
    (mirror / "README.txt").write_text("Not data.")
    found = read(mirror)
    assert_same(found, clean)
    assert {name.rpartition("/")[2] for name in found.report.skipped} == {*BAD, "broken link"}
    assert any("another table: no latitude" in line for line in found.report.lines())
    with pytest.raises(InputError, match="another table: no latitude"):
        read(mirror, on_error="fail")


def test_nothing_is_kept_from_a_file_that_fails_late(read, clean, tmp_path, monkeypatch):
    monkeypatch.setattr("argomle.argo.readers.text.BLOCK", 200)
    plain(4).drop(columns="pres")[::5].to_csv(tmp_path / "good.csv")
    (tmp_path / "late.csv").write_text(plain(30).drop(columns="pres")[::5].to_csv() + "1,2,3,4,5,6,7,8,9,10\n")
    assert read(tmp_path / "*.csv", levels=None).report.read == clean.report.read


def test_an_ambiguous_file_stops_a_mirror_because_a_setting_would_mend_it(read, tmp_path):
    write_gdac(tmp_path / "in" / "good.nc", samples())
    plain().assign(time=24000).to_csv(tmp_path / "in" / "numbers.csv")
    with pytest.raises(InputError, match=r"numbers\.csv.*input\.time_units"):
        read(tmp_path / "in")


def test_no_usable_data_gives_the_counts_by_reason(read):
    table = samples().assign(position_qc=lambda rows: np.where(rows.index < 5, 4, 1))
    with pytest.raises(InputError, match=r"(?s)No usable data.*1: position flag.*3: outside period") as error:
        read(table, years=2001)
    assert error.value.exit_status == 2


def test_mistaken_settings_are_named(read, tmp_path):
    with pytest.raises(InputError, match=r"no input holds `pzal`\. Did you mean `psal`"):
        read(TEXT, variables="pzal")
    with pytest.raises(InputError, match="`lat: breite` was of no use"):
        read(TEXT, columns={"lat": "breite"})
    with pytest.raises(InputError, match="matches no file"):
        read(tmp_path / "*.nc")
    grid = xr.Dataset({"temp": (("lat", "lon"), np.ones((2, 3)))}, {"lat": [1, 2], "lon": [1, 2, 3]})
    with pytest.raises(InputError, match=r"gridded field.*mean\.path"):
        read(grid)
