"""Two made-up casts, written in the layouts of the ocean's archives. The middle sample of the first is bad."""

import io
import zipfile

import gsw
import h5py
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import xarray as xr
from scipy.io import savemat

TIME = pd.to_datetime(["2016-01-05 12:00", "2016-01-06 07:30"])
DAYS = ((TIME - pd.Timestamp("1950")) / pd.Timedelta(days=1)).to_numpy()
LAT, LON, WMO = np.array([40.0, 41.0]), np.array([-30.0, -31.0]), np.array([5900001, 5900002])
PRES = np.array([[90.0, 100, 110]] * 2)
DEPTH = -gsw.z_from_p(PRES, LAT[:, None])
GOOD = np.array([[12.0, 11, 10], [13, 12, 11]])
BAD = np.array([[False, True, False], [False] * 3])
TEMP, PSAL = np.where(BAD, 25, GOOD), GOOD + 24
JULD = {"units": "days since 1950-01-01T00:00:00Z"}
OCEANSITES = {
    "flag_values": np.arange(10, dtype="i1"),
    "flag_meanings": "no_qc_performed good_data probably_good_data bad_data_that_are_potentially_correctable bad_data "
    "value_changed value_below_detection nominal_value interpolated_value missing_value",
}


def flags(good, bad, kind="i1"):
    return np.where(BAD, bad, good).astype(kind)


def rows(**columns):
    """A table with a row for each sample, from values for the file, for each cast or for each sample."""
    spread = {name: np.asarray(values) for name, values in columns.items()}
    spread = {name: values[:, None] if values.ndim == 1 else values for name, values in spread.items()}
    return pd.DataFrame({name: np.broadcast_to(values, BAD.shape).ravel() for name, values in spread.items()})


def wod_ragged(path):
    """A cast of salinity alone comes first, then one with no levels, so every variable has its own offsets."""

    def ragged(name, values, sizes, units=None):
        attrs = {"units": units} if units else {}
        return {
            name: (f"{name}_obs", np.ravel(values).astype("f4"), attrs),
            f"{name}_row_size": ("casts", sizes, {"sample_dimension": f"{name}_obs"}),
            f"{name}_WODflag": (f"{name}_obs", np.zeros(sum(sizes), "i1")),
        }

    data = ragged("z", np.r_[1, 2, DEPTH.ravel()], [2, 0, 3, 3], "m") | ragged(
        "Pressure", PRES[1], [0, 0, 0, 3], "dbar"
    )
    data |= ragged("Temperature", TEMP, [0, 0, 3, 3], "degree_C")
    data |= ragged("Salinity", np.r_[5, 6, PSAL.ravel()], [2, 0, 3, 3])
    data["Temperature_WODflag"][1][1] = 3
    casts = {"lat": [0, 0, *LAT], "lon": [0, 1, *LON], "date": [20160101] * 4, "wod_unique_cast": [1, 2, 3, 4]}
    casts |= {
        "WMO_ID": [0, 0, *WMO],
        "Platform": np.array(["A SHIP"] * 4, "S20"),
        "Salinity_WODprofileflag": [9, 0, 0, 0],
    }
    data |= {name: ("casts", values) for name, values in casts.items()}
    data["time"] = "casts", np.r_[1, 1, DAYS] + 65743, {"units": "days since 1770-01-01 00:00:00 UTC"}
    xr.Dataset(data).to_netcdf(path, encoding={"Temperature_row_size": {"_FillValue": 0}})


def wod_single_casts(path):
    path.mkdir()
    for n in range(2):
        data = {"lat": LAT[n], "lon": LON[n], "wod_unique_cast": n, "Temperature_WODprofileflag": 0, "date": 20160101}
        data |= {
            "Temperature": ("z", TEMP[n]),
            "Temperature_WODflag": ("z", flags(0, 1)[n]),
            "Salinity": ("z", PSAL[n]),
        }
        xr.Dataset(data | {"time": ((), DAYS[n], JULD)}, {"z": DEPTH[n]}).to_netcdf(path / f"{n}.nc")


def en4(path, shift=0.0):
    """Letters, as in Argo's files; the cycle and the flag of time are there, and mean nothing."""
    numbers = {"LATITUDE": LAT + shift, "LONGITUDE": LON, "JULD": DAYS + shift, "CYCLE_NUMBER": np.zeros(2)}
    numbers |= {"DEPH_CORRECTED": DEPTH, "TEMP": TEMP, "POTM_CORRECTED": TEMP - 0.01, "PSAL_CORRECTED": PSAL}
    letters = {"POTM_CORRECTED_QC": flags(1, 4, "S1"), "PSAL_CORRECTED_QC": flags(1, 1, "S1")}
    letters |= {name: np.array([b"1"] * 2) for name in ("POSITION_QC", "PROFILE_POTM_QC", "PROFILE_PSAL_QC")}
    with netCDF4.Dataset(path, "w") as file:
        for name, size in {"N_PROF": 2, "N_LEVELS": 3, "STRING8": 8}.items():
            file.createDimension(name, size)
        for name, values in (numbers | letters | {"JULD_QC": np.array([b"0"] * 2)}).items():
            file.createVariable(name, values.dtype, ("N_PROF", "N_LEVELS")[: values.ndim])[:] = values
        file.createVariable("PLATFORM_NUMBER", "S1", ("N_PROF", "STRING8"))[:] = WMO.astype("S8")[:, None].view("S1")
        file["JULD"].units, file["DEPH_CORRECTED"].units = "days since 1950-01-01 00:00:00 utc", "metre"


def copernicus_netcdf(path):
    """The first cast has pressures and the second depths; adjusted values exist for the second alone."""
    second = np.array([[False], [True]])
    samples = {"PRES": np.where(second, np.nan, PRES), "DEPH": np.where(second, DEPTH, np.nan), "PSAL": PSAL}
    samples |= {"TEMP": TEMP + second, "TEMP_ADJUSTED": np.where(second, TEMP, np.nan)}
    marks = {"TEMP_QC": flags(1, 4), "DEPH_QC": flags(7, 7), "TEMP_ADJUSTED_QC": np.where(second, flags(1, 1), 9)}
    data = {name: (("TIME", "DEPTH"), values) for name, values in samples.items()}
    data |= {name: (("TIME", "DEPTH"), values, OCEANSITES) for name, values in marks.items()}
    data |= {"POSITION_QC": ("POSITION", [1, 7], OCEANSITES), "TIME_QC": ("TIME", [1, 1])}
    coords = {"TIME": ("TIME", DAYS, JULD), "LATITUDE": LAT, "LONGITUDE": LON}
    xr.Dataset(data, coords, {"platform_code": "FNCM"}).to_netcdf(path)


def copernicus_csv(path):
    shared = {"platform_id": WMO, "platform_type": "PF", "time": TIME, "longitude": LON, "latitude": LAT}
    shared |= {"depth": DEPTH, "pressure": PRES * [[1], [np.nan]], "is_depth_from_producer": 1}
    parts = {"DOX2": (PSAL + 200, 1), "PRES": (PRES, 1), "PSAL": (PSAL, 1), "TEMP": (TEMP, flags(1, 4))}
    table = pd.concat(rows(variable=name, **shared, value=values, value_qc=qc) for name, (values, qc) in parts.items())
    table.to_csv(path, index=False)


def cchdo_bottle(path):
    table = rows(
        **{"EXPOCODE": "XX01", "STNNBR": [1, 2], "CASTNO": 1, "DATE": TIME.strftime("%Y%m%d")},
        **{"TIME": TIME.strftime("%H%M"), "LATITUDE": LAT, "LONGITUDE": LON, "DEPTH": 4000, "CTDPRS": PRES},
        **{"CTDTMP": np.where(BAD, -999, TEMP), "CTDSAL": PSAL, "CTDSAL_FLAG_W": flags(2, 6), "SALNTY": 20},
        **{"SALNTY_FLAG_W": 4, "CTDXMISS": 1},
    )
    header, body = table.to_csv(index=False).split("\n", 1)
    comments = "# latitude, longitude and time were checked\n#  1, 2, 3\n"
    path.write_text(
        f"BOTTLE,2020X\n{comments}{header}\n,,,,,,,METERS,DBAR,ITS-90,PSS-78,,PSS-78,,0-5VDC\n{body}END_DATA\n"
    )


def cchdo_ctd_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("00_README.txt", "Two casts.")
        for n in range(2):
            head = f"CTD,2020X\nNUMBER_HEADERS = 7\nEXPOCODE = XX01\nSTNNBR = {n}\nDATE = {TIME[n]:%Y%m%d}\n"
            head += f"TIME = {TIME[n]:%H%M}\nLATITUDE = {LAT[n]}\nLONGITUDE = {LON[n]}\nDEPTH = 4000\n"
            head += f"CTDPRS,CTDPRS_FLAG_W,CTDTMP,CTDTMP_FLAG_W,CTDSAL\nDBAR,,{['ITS-90', 'IPTS-68'][n]},,PSS-78\n"
            table = rows(p=PRES, f=2, t=TEMP * [[1], [1.00024]], g=flags(2, 3), s=PSAL)[3 * n : 3 * n + 3]
            archive.writestr(f"{n}_ct1.csv", head + table.to_csv(index=False, header=False) + "END_DATA\n")


def cchdo_netcdf(path):
    meanings = "no_flag_assigned not_calibrated acceptable_measurement questionable_measurement bad_measurement "
    meanings += "not_reported interpolated_over_a_pressure_interval_larger_than_2_dbar despiked not_sampled"
    woce, dims = {"flag_values": [0, 1, 2, 3, 4, 5, 6, 7, 9], "flag_meanings": meanings}, ("N_PROF", "N_LEVELS")
    data = {"pressure": (dims, PRES), "ctd_temperature": (dims, TEMP), "ctd_temperature_qc": (dims, flags(2, 1), woce)}
    data |= {
        "ctd_salinity": (dims, PSAL),
        "bottle_salinity": (dims, PSAL - 9),
        "bottle_salinity_qc": (dims, flags(4, 4)),
    }
    heads = {
        "expocode": ["X"] * 2,
        "station": ["1", "2"],
        "cast": [1, 1],
        "time": TIME,
        "latitude": LAT,
        "longitude": LON,
    }
    xr.Dataset(data | {name: ("N_PROF", values) for name, values in heads.items()}).to_netcdf(path)


def glodap(path):
    parts = {name: getattr(TIME, name) for name in ("year", "month", "day", "hour", "minute")}
    table = rows(cruise=1, station=[1, 2], **parts, latitude=LAT, longitude=LON, pressure=PRES, depth=DEPTH)
    samples = rows(temperature=GOOD, salinity=np.where(BAD, 30, PSAL), salinityf=flags(2, 0), salinityqc=0)
    table.join(samples).add_prefix("G2").to_csv(path, index=False)


def seadatanet_netcdf(path):
    dims = ("INSTANCE", "MAXZ")
    data = {"TIME": ("INSTANCE", DAYS + 2433283, {"units": "days since -4713-01-01T00:00:00Z", "calendar": "julian"})}
    data |= {"LATITUDE": ("INSTANCE", LAT), "LONGITUDE": ("INSTANCE", LON), "DEPTH": (dims, DEPTH, {"units": "meters"})}
    data |= {"POSITION_SEADATANET_QC": ("INSTANCE", [49, 49]), "TEMPS901_SEADATANET_QC": (dims, flags(49, 52))}
    xr.Dataset(data | {"TEMPS901": (dims, TEMP), "PSALST01": (dims, PSAL)}).to_netcdf(path)


def odv(path, heading="QV:ODV", good=0, bad=8):
    """Only a station's first row says where it is. The columns are known by SeaDataNet's codes alone."""
    table = rows(c="X1", s=[1, 2], k="C", t=TIME, x=LON, y=LAT, b=4000, z=DEPTH, q=good, v=TEMP, f=flags(good, bad))
    table = table.assign(salt=PSAL.ravel(), g=good, sample=1).astype(object)
    table.iloc[[1, 2, 4, 5], :7] = None
    names = "Cruise|Station|Type|yyyy-mm-ddThh:mm:ss.sss|Longitude [degrees_east]|Latitude [degrees_north]|"
    names += (
        f"Bot. Depth [m]|Tiefe [m]:PRIMARYVAR:DOUBLE|{heading}|WC_temp [°C]|{heading}|P_sal|{heading}|QV:ODV:SAMPLE"
    )
    codes = {"Tiefe": "ADEPZZ01", "WC_temp": "TEMPCC01", "P_sal": "PSALCC01"}
    top = [f"//<subject>SDN:LOCAL:{name}</subject><object>SDN:P01::{code}</object>" for name, code in codes.items()]
    top += ["//<sdn_reference/>"] * 1200
    path.write_text("\n".join([*top, table.to_csv(sep="\t", index=False, header=names.split("|"))]))


def floatviz(path):
    names = "Cruise|Station|Type|mon/day/yr|hh:mm|Lon [°E]|Lat [°N]|QF|Pressure[dbar]|QF|Depth[m]|QF|Temperature[°C]|QF"
    table = rows(
        **{"c": WMO, "s": 1, "k": "C", "d": TIME.strftime("%m/%d/%Y"), "h": TIME.strftime("%H:%M"), "x": LON % 360},
        **{"y": LAT, "a": 0, "p": PRES, "b": 0, "z": DEPTH, "e": 0, "t": np.where(BAD, -1e10, TEMP), "f": 0, "v": PSAL},
    )
    text = table.to_csv(sep="\t", index=False, header=[*names.split("|"), "Salinity[pss]"])
    path.write_bytes(f"//Depth[m]\tuses pressure with latitude\n// 1 2 3 4 5 6 7\n{text}".encode("latin-1"))


def glider_track(**more):
    """Every sample has its own time and position, around those of its cast."""
    along = np.array([-1, 0, 1])
    time = (DAYS[:, None] + along / 1440 - 7305) * 86400
    table = rows(
        time=time, lat=LAT[:, None] + along / 1e3, lon=LON, pressure=PRES, temperature=TEMP, salinity=PSAL, **more
    )
    data = table.to_xarray()
    data.time.attrs["units"] = "seconds since 1970-01-01T00:00:00Z"
    return data


def glider_ioos(path):
    unused = {"temperature_qc": 0, "salinity_qc": 0, "lat_qc": 8, "qartod_salinity_primary_flag": np.nan}
    data = glider_track(profile_id=[1, 2], qartod_temperature_primary_flag=flags(1, 3), **unused)
    data.assign(trajectory="ru29", platform=np.nan).to_netcdf(path)


def glider_og1(path):
    data = glider_track(PROFILE_NUMBER=[1, 2], PHASE=1, TEMP_QC=flags(1, 4))
    data.rename(time="TIME", pressure="PRES", temperature="TEMP", salinity="PSAL").to_netcdf(path)


def glider_ego(path):
    data = glider_track(PHASE_NUMBER=[1, 2], PHASE=1, TEMP_QC=flags(1, 4), POSITION_QC=8, TEMP_ADJUSTED=np.nan)
    data.assign(JULD=data.time / 86400 + 7305).rename(temperature="TEMP").to_netcdf(path)


def pyglider(path):
    data = glider_track(profile_index=[1.0, 2.0], profile_direction=[1.0, -1.0], depth=DEPTH)
    data.assign(temperature=data.temperature.where(data.temperature < 20)).swap_dims(index="time").to_netcdf(path)


def track_with_no_ids(path):
    glider_track(temperature_flag=flags(1, 4)).to_netcdf(path)


def matrices():
    return {"lat": LAT, "long": LON % 360, "datenum": DAYS + 712224, "pres": PRES.T, "temp": TEMP.T, "sal": PSAL.T}


def matlab_matrices(path):
    savemat(path, matrices() | {"temp_qc": np.array(["141", "111"])}, appendmat=False)


def matlab_structs(path):
    casts = np.empty(2, [(name, object) for name in matrices()])
    for name, values in (matrices() | {"temp": np.where(BAD, np.nan, TEMP).T}).items():
        casts[name] = np.fromiter(values.T, object, 2)
    savemat(path, {"casts": casts}, appendmat=False)


def matlab_73(path):
    """Transposed, with cells as references and text as UTF-16, behind a header of 512 bytes."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in {"Lat": LAT, "Long": LON, "JulDay": DAYS + 712224, "FloatID": WMO * 1.0}.items():
            file[f"prof{name}Aggr"] = values[:, None]
        file["profModeAggr"] = np.array([[ord("D")], [ord("R")]], "u2")
        file["profModeAggr"].attrs["MATLAB_class"] = np.bytes_("char")
        for name, values in {"Pres": PRES, "Temp": TEMP, "Psal": PSAL}.items():
            cells = [file.create_dataset(f"#refs#/{name}{n}", data=values[n][~BAD[n]][None]).ref for n in range(2)]
            file.create_dataset(f"prof{name}Aggr", data=np.array(cells)[:, None], dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def own_table():
    return rows(time=TIME, lat=LAT, lon=LON, pres=PRES, temp=TEMP, temp_qc=flags(1, 4), psal=PSAL)


def zarr_store(path):
    own_table().assign(platform="ship").to_xarray().to_zarr(path)


def workbook(path):
    """Notes, then a sheet for each cast with a title, and its time and position in merged cells."""
    book = openpyxl.Workbook()
    book.active.append(["Measured from the stern"])
    for n in range(2):
        sheet = book.create_sheet(f"cast {n}")
        sheet.append(["Cruise 12"])
        sheet.append(["Date", "Time", "Lat", "Lon", "Depth (m)", "Temp (°F)", "Temp QC", "Salinity", "Remark"])
        for k in range(3):
            place = [TIME[n].date(), TIME[n].time(), LAT[n], LON[n]] if not k else [None] * 4
            sheet.append([*place, DEPTH[n, k], TEMP[n, k] * 1.8 + 32, flags(1, 4)[n, k], PSAL[n, k]])
    book.save(data := io.BytesIO())
    path.write_bytes(data.getvalue())


WRITERS = {
    write.__name__: write
    for write in (
        *(wod_ragged, en4, copernicus_netcdf, copernicus_csv, cchdo_bottle, cchdo_ctd_zip, cchdo_netcdf, odv, floatviz),
        *(seadatanet_netcdf, glider_ioos, glider_og1, track_with_no_ids, matlab_matrices, matlab_structs, matlab_73),
        *(zarr_store, workbook, wod_single_casts, glider_ego, pyglider, glodap),
    )
} | {
    "odv_wod": lambda path: odv(path, "QV:WOD", 0, 1),
    "odv_woce": lambda path: odv(path, "QV:WOCEBOTTLE", 2, 4),
    "odv_seadatanet": lambda path: odv(path, "QV:SEADATANET", 1, 4),
}
