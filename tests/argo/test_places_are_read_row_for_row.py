import numpy as np
import pandas as pd
import pytest
from argo.samples import plain

from argomle.argo.places import read_places
from argomle.config.inputs import Input
from argomle.errors import InputError

SETTINGS = Input(paths=[], columns={"temp": "theta"})


def test_text_stays_as_it_was_and_no_row_is_lost(tmp_path):
    path = tmp_path / "places.csv"
    path.write_text("id;Date;Lat;Lon;note;note\n007;1950-01-03;1,50;350;NA; x\n007;1950-01-03;1,50;350;;\n8;;;2;a;b\n")
    found = read_places(path, SETTINGS)
    assert found.table.iloc[0].tolist() == ["007", "1950-01-03", "1,50", "350", "NA", " x"]
    np.testing.assert_array_equal(
        [found.lat, found.lon, found.days], [[1.5, 1.5, np.nan], [-10, -10, 2], [2, 2, np.nan]]
    )
    assert found.pres is None


@pytest.mark.parametrize("form", ["frame", "dataset", "to_parquet", "to_excel"])
def test_every_form_gives_the_rows_in_order(tmp_path, form):
    table = plain().sample(frac=1, random_state=0).reset_index(drop=True)
    source = {"frame": table, "dataset": table.to_xarray()}.get(form, tmp_path / "places.xlsx")
    if form.startswith("to_"):
        getattr(table, form)(source, index=False)
    found = read_places(source, SETTINGS)
    days = (table.time - pd.Timestamp("1950")) / pd.Timedelta(days=1)
    np.testing.assert_allclose([found.lat, found.lon, found.days, found.pres], [table.lat, table.lon, days, table.pres])
    assert set(table) <= set(found.table)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,lat,lon\n2016-01-01,1,2\n2016-01-01,91,2\n", "'91' in data row 2"),
        ("time,lat,lon\n2016-01-01,1,2\n2016-01-01,1,2\nsoon,1,2\n", "'soon' in data row 3"),
        ("time,lat\n2016-01-01,1\n", "no longitude"),
        ("time,lat,lon\n", "no rows"),
        (None, "No such file"),
    ],
)
def test_what_cannot_be_placed_is_named(tmp_path, text, message):
    if text:
        (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=rf"a\.csv: .*{message}"):
        read_places(tmp_path / "a.csv", SETTINGS)
