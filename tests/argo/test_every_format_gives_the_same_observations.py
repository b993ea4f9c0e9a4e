import bz2
import gzip
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from argo.samples import (
    LEVELS,
    MEASURED,
    OF_PROFILE,
    PRESSURES,
    as_argopy,
    assert_same,
    plain,
    samples,
    temperature,
    write_gdac,
)
from scipy.io import savemat

UNITS = {"time": "UTC", "latitude": "degrees_north", "longitude": "degrees_east", "pres": "decibar", "psal": "PSU"}
SIZE = len(PRESSURES)


def erddap_csv(path, table):
    units = ",".join(UNITS.get(name, "") for name in table)
    rows = table.to_csv(index=False, header=False, na_rep="NaN", date_format="%Y-%m-%dT%H:%M:%SZ")
    path.write_text(f"{','.join(table)}\n{units}\n{rows}")


def erddap_csvp(path, table):
    table.rename(columns={name: f"{name} ({units})" for name, units in UNITS.items()}).to_csv(path, index=False)


def erddap_json(path, table):
    rows = json.loads(table.to_json(orient="values", date_format="iso"))
    content = {"columnNames": list(table), "columnUnits": [UNITS.get(name) for name in table], "rows": rows}
    path.write_text(json.dumps({"table": content}))


def ragged(path, table):
    variables = {name: ("profile", table[name].to_numpy()[::SIZE]) for name in OF_PROFILE}
    variables |= {name: ("obs", table[name].to_numpy()) for name in table if name not in OF_PROFILE}
    variables["rowSize"] = ("profile", np.full(len(table) // SIZE, SIZE), {"sample_dimension": "obs"})
    xr.Dataset(variables).to_netcdf(path)


def argopy_profiles(path, table):
    table = as_argopy(table)
    padded = {name: (("N_PROF", "N_LEVELS"), table[name].to_numpy().reshape(-1, SIZE)) for name in table}
    heads = {name.upper(): ("N_PROF", table[name.upper()].to_numpy()[::SIZE]) for name in OF_PROFILE}
    xr.Dataset(padded | heads).to_netcdf(path)


def shared_levels(path, _):
    table = plain()
    variables = {name: ("station", table[name].to_numpy()[::SIZE]) for name in table if name not in MEASURED}
    variables |= {name: (("pres", "station"), table[name].to_numpy().reshape(-1, SIZE).T) for name in ("temp", "psal")}
    xr.Dataset(variables, {"pres": PRESSURES}).to_netcdf(path)


def resaved_by_xarray(path, table):
    xr.load_dataset(write_gdac(path, table)).to_netcdf(path)


def argovis(path, _):
    documents = [
        {
            "_id": f"{float_id}_{cycle:03}",
            "cycle_number": cycle,
            "profile_direction": "A",
            "timestamp": f"{rows.time.iloc[0].isoformat()}.000Z",
            "geolocation": {"type": "Point", "coordinates": [rows.lon.iloc[0], rows.lat.iloc[0]]},
            "data": [rows[name].tolist() for name in MEASURED],
            "data_info": [["pressure", "temperature", "salinity"], ["data_keys_mode"], [["D"]] * 3],
        }
        for (float_id, cycle), rows in plain().groupby(["float_id", "cycle"])
    ]
    path.write_text(json.dumps(documents, default=int))


def matlab(path, _):
    table = plain()
    table["time"] = [moment.toordinal() + 366 + (moment.hour + moment.minute / 60) / 24 for moment in table.time]
    names = {"FloatID": "float_id", "CycleNumber": "cycle", "JulDay": "time", "Lat": "lat", "Long": "lon"}
    content = {f"prof{label}Aggr": table[name].to_numpy()[::SIZE] for label, name in names.items()}
    for name in MEASURED:
        content[f"prof{name.title()}Aggr"] = np.fromiter(table[name].to_numpy().reshape(-1, SIZE, 1), object)
    savemat(path, content, appendmat=False)


def zipped(path, table):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("profiles.csv", table.to_csv())


WRITERS = {
    "GDAC": write_gdac,
    "GDAC in NetCDF-4": lambda path, table: write_gdac(path, table, form="NETCDF4"),
    "GDAC, gzipped": lambda path, table: path.write_bytes(gzip.compress(write_gdac(path, table).read_bytes())),
    "Sprof": lambda path, table: write_gdac(path, table, synthetic=True),
    "argopy table": lambda path, table: as_argopy(table).to_csv(path),
    "argopy N_POINTS": lambda path, table: as_argopy(table).to_xarray().to_netcdf(path),
    "Parquet": lambda path, table: table.to_parquet(path),
    "shuffled rows": lambda path, table: table.sample(frac=1, random_state=0).to_csv(path),
    "bzip2": lambda path, table: path.write_bytes(bz2.compress(table.to_csv().encode())),
    "JSON lines": lambda path, table: table.to_json(path, orient="records", lines=True, date_format="iso"),
    "GDAC through pandas": lambda path, table: xr.load_dataset(write_gdac(path, table)).to_dataframe().to_csv(path),
} | {
    write.__name__: write
    for write in (
        *(erddap_csv, erddap_csvp, erddap_json, ragged, argopy_profiles, shared_levels),
        *(resaved_by_xarray, argovis, matlab, zipped),
    )
}


def test_the_clean_result_is_the_field_that_was_sampled(clean):
    heads = plain().drop_duplicates("time")
    np.testing.assert_array_equal(clean.time, heads.time)
    np.testing.assert_array_equal(clean.lon, heads.lon)
    np.testing.assert_allclose(clean.temp, temperature(heads.lat.to_numpy()[:, None], np.array(LEVELS)))


@pytest.mark.filterwarnings("ignore:String dimension naming")
@pytest.mark.parametrize("form", WRITERS)
def test_a_format_is_known_by_its_content(read, clean, tmp_path, form):
    path = tmp_path / "no-telling-name"
    WRITERS[form](path, samples())
    found = read(path, variables=["temp", "psal"])
    assert_same(found, clean, ("lat", "lon", "float_id", "cycle", "temp", "psal"), tolerance=1e-5)


@pytest.mark.parametrize("form", ["argopy table", "argopy N_POINTS", "erddap_csv", "ragged", "Parquet"])
def test_flags_count_in_every_format(read, tmp_path, form):
    table = samples()
    table.loc[1, "temp_adjusted_qc"], table.loc[SIZE + 3, "pres_qc"] = 4, 3
    table.loc[2 * SIZE : 3 * SIZE - 1, "position_qc"] = 8
    WRITERS[form](tmp_path / "other", table)
    expected = read(write_gdac(tmp_path / "gdac.nc", table))
    assert expected.temp.isnull().values.tolist() == [[True, False], [False, True], [False, False]]
    assert_same(read(tmp_path / "other"), expected)


@pytest.mark.parametrize(
    "shape",
    [
        lambda table: table.convert_dtypes(),
        lambda table: table.set_index(["platform_number", "time"]),
        lambda table: table.assign(time=table.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
        lambda table: table.astype({"data_mode": "category", "platform_number": str}),
        lambda table: as_argopy(table).to_xarray(),
    ],
)
def test_data_frames_and_datasets_are_read_in_place(read, clean, shape):
    assert_same(read(shape(samples())), clean)


def test_a_long_shuffled_table_is_regrouped_on_disk(read, monkeypatch):
    table = plain(60).sample(frac=1, random_state=1)
    expected = read(table)
    monkeypatch.setattr("argomle.argo.readers.regroup.SAMPLES_IN_MEMORY", 40)
    monkeypatch.setattr("argomle.argo.readers.text.BLOCK", 2000)
    monkeypatch.setattr("argomle.argo.batches._PIECE_BYTES", 500)
    monkeypatch.setattr("argomle.argo.gather.BLOCK_BYTES", 1)
    assert_same(read(table.to_csv()), expected)


def test_any_numeric_column_is_a_variable_and_needs_no_pressure(read):
    table = pd.DataFrame({"time": ["2016-01-01"] * 2, "lat": [2, 1], "lon": 3, "Heat_Content": [3e10, 4e10]})
    found = read(table.to_csv(), variables="HEAT_CONTENT", levels=None)
    assert "pres" not in found.dims
    assert found.heat_content.values.tolist() == [4e10, 3e10]


def test_without_levels_a_table_on_a_few_pressures_keeps_them(read):
    assert read(plain(), levels=None).pres.values.tolist() == PRESSURES.tolist()
