"""Made-up profiles, and writers of them in the forms in which Argo data come."""

import netCDF4
import numpy as np
import pandas as pd

LEVELS = [10.0, 300.0]
PRESSURES = np.array([4.5, 12.5, 150.0, 280.5, 310.0])
MEASURED = ("pres", "temp", "psal")
OF_PROFILE = [
    *("platform_number", "cycle_number", "direction", "data_mode"),
    *("time", "time_qc", "latitude", "longitude", "position_qc"),
]


def temperature(lat, pres):
    """Linear in pressure, so that interpolation is exact."""
    return 20 + lat / 8 - pres / 32


def samples(count=4, pressures=PRESSURES):
    """A row for each sample, under ERDDAP's names. In delayed mode, the raw values are wrong by one."""
    profile = np.repeat(np.arange(count), len(pressures))
    table = pd.DataFrame({"platform_number": 5900001 + profile // 2, "cycle_number": 1 + profile % 2})
    table["direction"], table["data_mode"] = "A", np.where(profile % 2, "R", "D")
    table["time"] = pd.Timestamp("2016-01-05 13:30") + pd.to_timedelta(profile * 10.25, "D")
    table["latitude"], table["longitude"] = -12.5 + profile * 5.25 % 90, (profile * 7.5 + 345.25) % 360 - 180
    table["time_qc"] = table["position_qc"] = 1
    pres, delayed = np.tile(pressures, count), table.data_mode == "D"
    for name, values in zip(MEASURED, (pres, temperature(table.latitude, pres), 34 + pres / 64), strict=True):
        table[name], table[f"{name}_qc"] = values + delayed, 1
        table[f"{name}_adjusted"] = np.where(delayed, values, np.nan)
        table[f"{name}_adjusted_qc"] = np.where(delayed, 1, np.nan)
    table["pres_adjusted_error"] = np.where(delayed, 2.5, np.nan)
    return table


def plain(count=4):
    """The same profiles as a user's own table: the right values, and no flags."""
    table = samples(count)
    columns = {"float_id": table.platform_number, "cycle": table.cycle_number, "time": table.time}
    columns |= {"lat": table.latitude, "lon": table.longitude}
    return pd.DataFrame(columns | {name: table[f"{name}_adjusted"].fillna(table[name]) for name in MEASURED})


def as_argopy(table):
    """argopy's standard mode: the right value under the raw name."""
    merged = table[OF_PROFILE].copy()
    for name in MEASURED:
        for end in ("", "_qc"):
            merged[name + end] = table[f"{name}_adjusted{end}"].where(table.data_mode != "R", table[name + end])
    return merged.rename(columns=str.upper).rename_axis("N_POINTS")


def write_gdac(path, table, synthetic=False, updated="20200101000000", schemes=None, form="NETCDF3_CLASSIC"):
    """Argo's own layout. Every profile of `table` has the same number of samples."""
    heads = table.drop_duplicates(["platform_number", "cycle_number", "direction", "time"])
    measured = [name.removesuffix("_adjusted") for name in table if name.endswith("_adjusted")]
    shape = len(heads), len(table) // len(heads)
    path.parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, size in {"N_PROF": shape[0], "N_LEVELS": shape[1], "N_PARAM": len(measured)}.items():
            file.createDimension(name, size)

        def text(name, dims, values, width=None):
            cells = np.array(values, f"S{width or 1}")
            if width:
                dims, cells = (*dims, f"STRING{width}"), cells[..., None].view("S1")
                if dims[-1] not in file.dimensions:
                    file.createDimension(dims[-1], width)
            file.createVariable(name, "S1", dims, fill_value=b" ")[:] = cells

        def number(name, kind, dims, values, fill=99999):
            file.createVariable(name, kind, dims, fill_value=fill)[:] = np.nan_to_num(values, nan=fill)

        def flags(column):
            return [" " if np.isnan(flag) else str(int(flag)) for flag in column]

        text("DATA_TYPE", (), "Argo synthetic profile" if synthetic else "Argo profile", 32)
        text("DATE_UPDATE", (), updated, 14)
        text("PLATFORM_NUMBER", ("N_PROF",), heads.platform_number.astype(str).tolist(), 8)
        text("DIRECTION", ("N_PROF",), heads.direction.tolist())
        text("JULD_QC", ("N_PROF",), flags(heads.time_qc))
        text("POSITION_QC", ("N_PROF",), flags(heads.position_qc))
        if schemes:
            text("VERTICAL_SAMPLING_SCHEME", ("N_PROF",), schemes, 256)
        if synthetic:
            text("STATION_PARAMETERS", ("N_PROF", "N_PARAM"), [[name.upper() for name in measured]] * shape[0], 64)
            modes = [heads.get(f"{name}_data_mode", heads.data_mode).tolist() for name in measured]
            text("PARAMETER_DATA_MODE", ("N_PROF", "N_PARAM"), list(zip(*modes, strict=True)))
        else:
            text("DATA_MODE", ("N_PROF",), heads.data_mode.tolist())
        number("CYCLE_NUMBER", "i4", ("N_PROF",), heads.cycle_number)
        number("JULD", "f8", ("N_PROF",), (heads.time - pd.Timestamp("1950")) / pd.Timedelta(days=1), 999999)
        file["JULD"].units = "days since 1950-01-01 00:00:00 UTC"
        number("LATITUDE", "f8", ("N_PROF",), heads.latitude)
        number("LONGITUDE", "f8", ("N_PROF",), heads.longitude)
        dims = ("N_PROF", "N_LEVELS")
        number("PRES_ADJUSTED_ERROR", "f4", dims, table.pres_adjusted_error.to_numpy().reshape(shape))
        for name in (stem + end for stem in measured for end in ("", "_adjusted")):
            number(name.upper(), "f4", dims, table[name].to_numpy().reshape(shape))
            text(f"{name.upper()}_QC", dims, np.reshape(flags(table[f"{name}_qc"]), shape))
        file["PRES"].valid_min = np.float32(0)
    return path


def assert_same(found, expected, names=("lat", "lon", "float_id", "cycle", "temp"), tolerance=1e-9):
    assert dict(found.sizes) == dict(expected.sizes)
    assert np.abs(found.time.values - expected.time.values).max() < np.timedelta64(1, "s")
    for name in names:
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=tolerance, err_msg=name)
