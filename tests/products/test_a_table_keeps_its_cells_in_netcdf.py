import numpy as np
import pandas as pd
import pytest
import xarray as xr

from argomle.products.table_file import write_table


def written(tmp_path, table):
    write_table(tmp_path / "table.nc", table, {})
    return xr.load_dataset(tmp_path / "table.nc")


@pytest.mark.parametrize(
    "cells",
    [
        ["007", "07"],
        ["12345678901234567891", "12345678901234567892"],
        ["9007199254740993", ""],
        ["1.1", "1.10"],
        ["12E3", "4"],
        ["1_000", "2"],
        ["inf", "3"],
        ["0042.5", "1"],
    ],
)
def test_text_that_a_number_would_change_stays_text(tmp_path, cells):
    assert written(tmp_path, pd.DataFrame({"station": cells})).station.values.tolist() == cells


def test_plain_numbers_become_numbers(tmp_path):
    table = pd.DataFrame({"id": ["5901234", "-3", "0"], "lat": ["-0.50", "", "1e-05"], "pres": ["2", "2.0", ".5"]})
    stored = written(tmp_path, table.assign(long=pd.array([2**60 + 1, None, 1], "Int64")))
    assert stored.id.dtype.kind == "i"
    np.testing.assert_equal(stored[["id", "lat", "pres"]].to_array().values.T[1:], [[-3, np.nan, 2], [0, 1e-5, 0.5]])
    assert stored.long.values.tolist() == [str(2**60 + 1), "", "1"]


def test_every_name_is_written_and_none_takes_anothers_place(tmp_path):
    names = ["% sat", "mg/l", "mg_l", "", "(a)\tb ", "é" * 300, "row", "°C"]
    stored = written(tmp_path, pd.DataFrame([range(len(names))], columns=names))
    by_name = {field.attrs.get("long_name", name): field.item() for name, field in stored.variables.items()}
    assert by_name == {name: number for number, name in enumerate(names)}
    assert stored.mg_l.item() == 2
