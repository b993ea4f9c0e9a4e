import numpy as np
import pytest
from argo.samples import assert_same, plain, samples, write_gdac


def test_a_file_given_twice_or_copied_changes_nothing(read, clean, tmp_path):
    path, copy = (write_gdac(tmp_path / "in" / name, samples()) for name in ("a.nc", "copy.nc"))
    assert read([path, path]).report.dropped == {}
    found = read([path, copy, path.parent])
    assert_same(found, clean)
    assert found.report.dropped == {"duplicate": clean.report.kept}


def test_with_no_ids_a_profile_is_its_time_and_position(read, clean, tmp_path):
    table = plain().drop(columns=["float_id", "cycle"])
    table.to_csv(tmp_path / "a.csv")
    table.assign(lon=table.lon % 360).to_parquet(tmp_path / "b.parquet")
    assert_same(read([tmp_path / "a.csv", tmp_path / "b.parquet"]), clean, ("lat", "lon", "temp"))


@pytest.mark.parametrize(
    ("mode", "better", "worse"),
    [
        ("A", {"synthetic": True, "updated": "20100101000000"}, {}),
        ("D", {"updated": "20100101000000"}, {"synthetic": True}),
        ("D", {"updated": "20210101000000"}, {}),
    ],
    ids=["data mode", "core over synthetic", "newest"],
)
@pytest.mark.parametrize("name", ["a.nc", "z.nc"])
def test_the_best_copy_wins_in_any_order(read, clean, tmp_path, mode, better, worse, name):
    table = samples(1)
    write_gdac(tmp_path / "in" / name, table, **better)
    write_gdac(tmp_path / "in" / "m.nc", table.assign(data_mode=mode, temp_adjusted=0.0), **worse)
    assert_same(read(tmp_path / "in"), clean.isel(profile=[0]))


def test_a_real_time_copy_does_not_revive_what_delayed_mode_rejected(read, tmp_path):
    table = samples()
    write_gdac(tmp_path / "in" / "R.nc", table.assign(data_mode="R"))
    write_gdac(tmp_path / "in" / "D.nc", table.assign(temp_adjusted_qc=4))
    assert read(tmp_path / "in").cycle.values.tolist() == table.query("data_mode == 'R'").cycle_number[::5].tolist()


def test_oxygen_comes_from_the_synthetic_file_in_its_own_data_mode(read, clean, tmp_path):
    table = samples()
    write_gdac(tmp_path / "in" / "core.nc", table)
    oxygen = {"doxy": 100.0, "doxy_qc": 3, "doxy_adjusted": 200.0, "doxy_adjusted_qc": 1, "doxy_data_mode": "A"}
    write_gdac(tmp_path / "in" / "S.nc", table.assign(temp=0.0, temp_adjusted=0.0, **oxygen), synthetic=True)
    found = read(tmp_path / "in", variables=["temp", "doxy"])
    assert_same(found, clean)
    np.testing.assert_array_equal(found.doxy, oxygen["doxy_adjusted"])


def test_a_table_for_each_level_makes_whole_profiles(read, tmp_path):
    table = plain()
    for pres, rows in table.groupby("pres"):
        rows.to_csv(tmp_path / f"{pres}.csv")
    assert_same(read(tmp_path / "*.csv", levels=None), read(table, levels=None))
