"""The casts of `archives` again, in the archives' other layouts and with the attributes that real files carry."""

import numpy as np
import pandas as pd
import xarray as xr
from argo import archives
from argo.archives import (
    BAD,
    DAYS,
    DEPTH,
    GOOD,
    JULD,
    LAT,
    LON,
    OCEANSITES,
    PRES,
    PSAL,
    TEMP,
    TIME,
    WMO,
    flags,
    glider_track,
    rows,
)  # fmt: skip
from scipy.io import savemat

VARIANTS = {}
CLEAN = np.where(BAD, np.nan, TEMP)
LEVELS = ("N_PROF", "N_LEVELS")
ISO = TIME.strftime("%Y-%m-%dT%H:%M")


def variant(write):
    VARIANTS[write.__name__] = write
    return write


def meanings(words, values=None):
    return {"flag_meanings": words, "flag_values": np.array(values or range(len(words.split())), "i1")}


def each_cast(path, dataset):
    path.mkdir()
    for n in range(2):
        dataset(n).to_netcdf(path / f"{n}.nc", format="NETCDF3_CLASSIC")


def rewritten(path, write, change):
    write(path)
    change(xr.load_dataset(path, decode_times=False)).to_netcdf(path)


def text(path, header, table, top="", sep="\t"):
    path.write_text(top + table.to_csv(sep=sep, index=False, header=header.split("|")))


def exchange(path, names, units, **columns):
    table = rows(e="X", s=[1, 2], c=1, d=TIME.strftime("%Y%m%d"), t=[1200, 730], y=LAT, x=LON, z=-999, **columns)
    body = table.map(lambda cell: f"{cell:>9}").to_csv(index=False, header=False)
    head = f"EXPOCODE,STNNBR,CASTNO,DATE,TIME,LATITUDE,LONGITUDE,DEPTH,{names}\n,,,,,,,METERS,{units}\n"
    path.write_text(f"BOTTLE,20200101CCHSIO\n#x\n{head}{body}END_DATA\nAny notes, 1, 2, 3, may follow.\n")


@variant
def exchange_with_bottle_salinity_alone(path):
    names = "CTDPRS,CTDTMP,CTDSAL,CTDSAL_FLAG_W,SALNTY,SALNTY_FLAG_W"
    exchange(path, names, "DBARS,DEG C,PSS-78,,PSS-78,", p=PRES, v=GOOD, a=-999.0, f=9, b=PSAL + BAD, g=flags(2, 3))


@variant
def exchange_with_ctd_salinity_in_one_cast(path):
    first = np.array([[True], [False]])
    ctd = {"a": np.where(first, PSAL + BAD, -999), "f": np.where(first, flags(2, 4), 9)}
    names = "CTDPRS,CTDTMP,CTDSAL,CTDSAL_FLAG_W,SALNTY,SALNTY_FLAG_W"
    exchange(path, names, "DBAR,ITS-90,PSS-78,,PSS-78,", p=PRES, v=GOOD, **ctd, b=PSAL + first, g=2)


@variant
def cchdo_netcdf_of_1968(path):
    def change(data):
        data["ctd_temperature"] = (data.ctd_temperature * 1.00024).assign_attrs(units="degC", reference_scale="IPTS-68")
        data["btm_depth"] = "N_PROF", [4000, 4000], {"standard_name": "sea_floor_depth_below_sea_surface"}
        data["sample"] = LEVELS, np.array([["1", "2", "3"]] * 2, "S2")
        return data.rename(ctd_temperature="ctd_temperature_68", ctd_temperature_qc="ctd_temperature_68_qc")

    rewritten(path, archives.cchdo_netcdf, change)


@variant
def cchdo_older_netcdf(path):
    def cast(n):
        data = {"temperature": ("pressure", TEMP[n], {"units": "its-90"}), "pressure_QC": ("pressure", [2, 2, 2])}
        data |= {"temperature_QC": ("pressure", flags(2, 4)[n]), "salinity": ("pressure", PSAL[n], {"units": "pss-78"})}
        data |= {"woce_date": ("time", [20160105 + n]), "woce_time": ("time", [1200]), "station": np.bytes_("1")}
        time = "time", [(DAYS[n] - 10957) * 1440], {"units": "minutes since 1980-01-01 00:00:00"}
        return xr.Dataset(data, {"time": time, "pressure": PRES[n], "latitude": LAT[[n]], "longitude": LON[[n]]})

    each_cast(path, cast)


@variant
def wod_with_its_meanings(path):
    def change(data):
        data.Temperature_WODflag.attrs = meanings("accepted range_out inversion gradient anomaly gradient+inversion")
        data.z_WODflag.attrs = meanings("accepted duplicate_or_inversion density_inversion")
        data.Salinity_WODprofileflag.attrs = meanings("accepted annual_sd_out density_inversion cruise")
        data.Temperature.attrs["ancillary_variables"] = "Temperature_sigfigs Temperature_WODflag Temperature_origflag"
        data.z.attrs |= {"standard_name": "altitude", "positive": "down"}
        more = dict.fromkeys(("Temperature_sigfigs", "Temperature_origflag"), data.Temperature_WODflag * 0 + 4)
        more |= {"GMT_time": data.lat * 0, "Bottom_Depth": data.lat + 99, "crs": 0, "Orig_Stat_Num": data.lat}
        return data.assign(more).isel(casts=[0, 2, 3])

    rewritten(path, archives.wod_ragged, change)


@variant
def en4_through_xarray(path):
    archives.en4(path)
    return xr.load_dataset(path).isel(N_PROF=[1, 0])


@variant
def en4_with_argo_s_other_variables(path):
    more = {"DIRECTION": b"A", "DATA_MODE": b"D", "PROFILE_DEPH_QC": b"1", "QC_FLAGS_PROFILES": 2, "JULD_LOCATION": 0}
    more = {name: ("N_PROF", [value] * 2) for name, value in more.items()}
    rewritten(path, archives.en4, lambda data: data.assign(more | {"QC_FLAGS_LEVELS": data.TEMP * 0}))


def in_situ(vertical="PRES", **more):
    dims, packed = ("TIME", "DEPTH"), {"scale_factor": 0.001, "add_offset": 0.0, "_FillValue": -2147483647}
    data = {"TEMP": (dims, (TEMP * 1000).astype("i4"), packed | {"units": "degrees_C"})}
    data |= {"PSAL": (dims, PSAL, {"units": "0.001"}), "TEMP_QC": (dims, flags(1, 4), OCEANSITES)}
    data |= {vertical: (dims, PRES if vertical == "PRES" else DEPTH), f"{vertical}_QC": (dims, flags(1, 1), OCEANSITES)}
    data |= {"TIME": ("TIME", DAYS, JULD), "TIME_QC": ("TIME", [1, 1]), "POSITION_QC": ("TIME", [1, 1])}
    data |= {"LATITUDE": ("TIME", LAT), "LONGITUDE": ("TIME", LON), "DIRECTION": ("TIME", [b"A", b"D"])}
    return xr.Dataset(data | more, attrs={"platform_code": "5900001"})


@variant
def copernicus_2_with_pressure(path):
    in_situ(TRAJECTORY=np.bytes_("5900001"), TEMP_DM=(("TIME", "DEPTH"), np.full((2, 3), b"D"))).to_netcdf(path)


@variant
def copernicus_with_nominal_and_precise_positions(path):
    precise = {"PRECISE_LATITUDE": ("TIME", LAT), "PRECISE_LONGITUDE": ("TIME", LON)}
    in_situ("DEPH", **precise, LATITUDE=40.5, LONGITUDE=-30.5).to_netcdf(path)


@variant
def copernicus_files_of_one_profile(path):
    def cast(n):
        data = in_situ().isel(TIME=[n]).drop_vars(["LATITUDE", "LONGITUDE"]).assign(POSITION_QC=("POSITION", [1]))
        return data.assign_coords(LATITUDE=LAT[[n]], LONGITUDE=LON[[n]])

    each_cast(path, cast)


@variant
def cora_with_adjusted_depths(path):
    data = in_situ("DEPH").rename_dims(TIME="N_PROF", DEPTH="N_LEVELS").rename_vars(TIME="JULD", TIME_QC="JULD_QC")
    data = data.assign(DEPH=data.DEPH * 0.9, DEPH_ADJUSTED=data.DEPH, DEPH_ADJUSTED_QC=data.DEPH_QC)
    data = data.assign(PLATFORM_NUMBER=("N_PROF", [b"SHIP"] * 2), CYCLE_NUMBER=("N_PROF", [1, 1]))
    data.assign(DATA_MODE=("N_PROF", [b"R"] * 2), TEMP_QC=(LEVELS, flags(1, 4, "S1"))).to_netcdf(path)


@variant
def copernicus_csv_of_elevations(path):
    shared = {"platform_id": "FNCM", "platform_type": "CT", "time": ISO + ":00Z", "longitude": LON, "latitude": LAT}
    shared |= {"elevation": -DEPTH, "pressure": np.nan, "is_depth_from_producer": 1}
    parts = {"TEMP": (TEMP, flags(1, 3)), "PSAL": (PSAL, 1)}
    table = pd.concat(rows(variable=name, **shared, value=values, value_qc=qc) for name, (values, qc) in parts.items())
    table.sample(frac=1, random_state=0).assign(institution="Ifremer, Brest", doi="").to_csv(path, index=False)


@variant
def long_table_with_units_and_standard_names(path):
    parts = {"sea_water_temperature": (CLEAN + 273.15, "K"), "sea_water_practical_salinity": (PSAL, "1")}
    place = {"date": ISO, "lat": LAT, "lon": LON, "depth_m": DEPTH}
    pd.concat(rows(**place, parameter=name, value=v, unit=u) for name, (v, u) in parts.items()).to_csv(path)


@variant
def imos_ctd(path):
    """Its PRES includes the atmosphere."""

    def cast(n):
        data = {"TEMP": ("DEPTH", TEMP[n]), "TEMP_quality_control": ("DEPTH", flags(1, 4)[n], OCEANSITES)}
        data["PRES"] = "DEPTH", PRES[n] + 10.1325, {"standard_name": "sea_water_pressure", "units": "dbar"}
        data["PRES_REL"] = "DEPTH", PRES[n], {"standard_name": "sea_water_pressure_due_to_sea_water", "units": "dbar"}
        data |= {"PSAL": ("DEPTH", PSAL[n]), "TIME": ((), DAYS[n], JULD), "LATITUDE": LAT[n], "LONGITUDE": LON[n]}
        return xr.Dataset(data, {"DEPTH": ("DEPTH", DEPTH[n], {"units": "m"})})

    each_cast(path, cast)


@variant
def gtspp(path):
    def cast(n):
        dims, shape = ("time", "z", "latitude", "longitude"), (1, 3, 1, 1)
        data = {"temperature": (dims, TEMP[n].reshape(shape)), "salinity": (dims, PSAL[n].reshape(shape))}
        data |= {"temperature_quality_flag": ("z", flags(1, 4)[n]), "position_quality_flag": 1}
        coords = {"time": ("time", DAYS[[n]], JULD), "z": ("z", DEPTH[n], {"units": "meters"})}
        return xr.Dataset(data, coords | {"latitude": LAT[[n]], "longitude": LON[[n]]})

    each_cast(path, cast)


@variant
def seadatanet_with_its_meanings(path):
    words = "no_quality_control good_value probably_good_value probably_bad_value bad_value changed_value "
    words += "value_below_detection value_in_excess interpolated_value missing_value value_phenomenon_uncertain"

    def change(data):
        data.TEMPS901_SEADATANET_QC.attrs = meanings(words, [*range(48, 58), 65])
        data.TEMPS901.attrs = {"sdn_parameter_urn": "SDN:P01::TEMPS901", "ancillary_variables": "T90_SEADATANET_QC"}
        data = data.assign(SDN_BOT_DEPTH=data.LATITUDE, TIME_SEADATANET_QC=data.POSITION_SEADATANET_QC)
        return data.rename(TEMPS901="T90", TEMPS901_SEADATANET_QC="T90_SEADATANET_QC")

    rewritten(path, archives.seadatanet_netcdf, change)


@variant
def odv_netcdf(path):
    """Ocean Data View numbers its variables, and keeps their names in `long_name`."""
    dims, data = ("N_STATIONS", "N_SAMPLES"), {}
    held = {"Depth": (DEPTH, "m"), "ITS-90 water temperature": (TEMP, "degrees C"), "Water body salinity": (PSAL, "")}
    for n, (name, (values, units)) in enumerate(held.items(), 1):
        data[f"var{n}"] = dims, values, {"long_name": name, "units": units, "ancillary_variables": f"var{n}_qc"}
        scale = meanings("good_quality unknown_quality questionable_quality bad_quality", [48, 49, 52, 56])
        data[f"var{n}_qc"] = dims, flags(48, 56), scale | {"long_name": f"Quality flag of {name}"}
    heads = {"longitude": (LON,), "latitude": (LAT,), "date_time": (DAYS, JULD)}
    heads |= {"metavar1": ([b"X", b"X"], {"long_name": "Cruise"}), "metavar2": ([1, 2], {"long_name": "Station"})}
    xr.Dataset(data | {name: ("N_STATIONS", *own) for name, own in heads.items()}).to_netcdf(path)


STATION = "Cruise|Station|Type|yyyy-mm-ddThh:mm:ss.sss|Longitude [degrees_east]|Latitude [degrees_north]|"


def stations(**columns):
    return rows(cruise="X", station=[1, 2], kind="B", time=ISO, lon=LON, lat=LAT, **columns)


@variant
def seadatanet_collection(path):
    names = "Water depth [m]|Minimum instrument depth [m]|Depth [m]|QV:SEADATANET|ITS-90 water temperature [degrees C]|"
    names += "QV:SEADATANET|Water body salinity [per mille]|QV:SEADATANET|QV:ODV:SAMPLE"
    table = stations(b=4000, m=5, z=DEPTH, e=1, t=TEMP, f=flags(1, 4), s=PSAL, g=1, h=1)
    text(path, STATION + names, table, "//<DataType>Profiles</DataType>\n")


@variant
def odv_with_an_unusual_primary_variable(path):
    names = "Bot. Depth [m]|Profondeur [m]|QV:WOD|Temperature [degrees_C]|QV:WOD|Salinity [psu]|QV:WOD"
    text(path, STATION + names, stations(b=4000, z=DEPTH, e=0, t=TEMP, f=flags(0, 2), s=PSAL, g=0))


@variant
def ices(path):
    held = ["Depth (ADEPZZ01_ULAA) [m]", "Temperature (TEMPPR01_UPAA) [degC]", "Salinity (PSALPR01_UUUU) [dmnless]"]
    names = "Bot. Depth [m]|" + "|".join(f"{name}|QV:ODV:{name}" for name in held)
    text(path, STATION + names, stations(b=4000, z=DEPTH, e=0, t=TEMP, f=flags(0, 8), s=PSAL, g=1), sep=",")


@variant
def geotraces(path):
    names = "DEPTH [m]|QV:SEADATANET|CTDPRS_T_VALUE_SENSOR [dbar]|QV:SEADATANET|CTDTMP_T_VALUE_SENSOR [deg C]|"
    names += "STANDARD_DEV|QV:SEADATANET|CTDSAL_D_CONC_SENSOR [pss-78]|STANDARD_DEV|QV:SEADATANET"
    table = stations(z=DEPTH, e=1, p=PRES, q=1, t=TEMP, d=0.1, f=flags(1, 4), s=PSAL, k=0.1, g=1)
    text(path, STATION + names, table)
    return {"columns": {"temp": "CTDTMP_T_VALUE_SENSOR", "psal": "CTDSAL_D_CONC_SENSOR"}}


@variant
def odv_with_errors_before_its_flags(path):
    names = "Pressure [dbar]|QV:ODV|Temperature [degC]|STANDARD_DEV|QV:ODV|Salinity|INFOS|QV:ODV"
    text(path, STATION + names, stations(p=PRES, e=0, t=TEMP, d=0.1, f=flags(0, 8), s=PSAL, i="", g=0))


@variant
def floatviz_with_flags_of_position(path):
    names = "Cruise|Station|Type|mon/day/yr|hh:mm|Lon [°E]|Lat [°N]|QF|Pressure[dbar]|QF|Temperature[°C]|QF|"
    table = rows(c=WMO, s=1, k="C", d=TIME.strftime("%m/%d/%Y"), h=TIME.strftime("%H:%M"), x=LON + 360, y=LAT, a=0)
    table = table.join(rows(p=PRES, e=0, t=TEMP, f=flags(0, 4), v=PSAL, g=0, o=-1e10, q=1))
    top = "//0\n//<Encoding>UTF-8</Encoding>\n//Data quality flags: 0=Good, 4=Questionable, 8=Bad, 1=Missing\n"
    text(path, names + "Salinity[pss]|QF|Oxygen[µmol/kg]|QF", table[::-1], top)


@variant
def pangaea(path):
    top = "/* DATA DESCRIPTION:\nCoverage:\tLATITUDE: 40 * LONGITUDE: -30\n\tDATE/TIME START: 2016-01-05\n"
    top += "Parameter(s):\tDATE/TIME (Date/Time) * GEOCODE\n\tLATITUDE (Latitude) * GEOCODE\n*/\n"
    names = "Event|Date/Time|Latitude|Longitude|Elevation [m]|Depth water [m]|Temp [°C] (ITS-90)|Sal (PSU)|Tpot [°C]"
    text(path, names, rows(e=["a", "b"], t=ISO, y=LAT, x=LON, b=-4000, z=DEPTH, v=CLEAN, s=PSAL, o=1), top)


@variant
def og1_with_no_profile_numbers(path):
    data = glider_track(PHASE=2, TEMP_QC=flags(1, 4), PSAL_QC=0, LATITUDE_GPS=np.nan, DEPTH=DEPTH, TIME_GPS=np.nan)
    data = data.rename(time="TIME", pressure="PRES", temperature="TEMP", salinity="PSAL", index="N_MEASUREMENTS")
    data.assign(TRAJECTORY="sea045_2016", WMO_IDENTIFIER="6800001", PLATFORM_MODEL="SeaExplorer").to_netcdf(path)


@variant
def glider_with_positions_on_rows_of_their_own(path):
    table = glider_track(PHASE=1, PHASE_NUMBER=[1, 2], TEMP_QC=flags(1, 4)).to_dataframe()
    fixes = table[["time", "lat", "lon", "PHASE", "PHASE_NUMBER"]]
    table = pd.concat([fixes.assign(time=fixes.time + 0.2), table.assign(lat=np.nan, lon=np.nan)]).sort_values("time")
    data = table.rename(columns={"temperature": "TEMP"}).reset_index(drop=True).to_xarray()
    data.time.attrs["units"] = "seconds since 1970-01-01T00:00:00Z"
    data.to_netcdf(path)


@variant
def ioos_files_of_one_profile(path):
    def cast(n):
        data = glider_track(temperature_qc=flags(1, 4), depth=DEPTH).isel(index=slice(3 * n, 3 * n + 3))
        data = data.assign(profile_id=1, profile_lat=LAT[n], profile_lon=LON[n], profile_time=data.time[1].variable)
        return data.assign(trajectory=np.bytes_("ru29"), platform=0, profile_lat_qc=0).swap_dims(index="time")

    each_cast(path, cast)


@variant
def glider_sections(path):
    dims = ("depth", "time")
    data = {"temperature": (dims, CLEAN.T), "salinity": (dims, PSAL.T), "pressure": (dims, PRES.T)}
    data |= {"latitude": ("time", LAT), "longitude": ("time", LON), "profile": ("time", [1, 2])}
    xr.Dataset(data, {"time": TIME, "depth": ("depth", DEPTH[0], {"units": "m"})}).to_netcdf(path)


@variant
def seaglider(path):
    data = glider_track(temperature_qc=flags(1, 4, "S1")).rename(time="ctd_time", pressure="ctd_pressure")
    data = data.assign(pressure=("sg_data_point", np.arange(9.0)), time=("sg_data_point", np.arange(9.0), JULD))
    data.to_netcdf(path, format="NETCDF3_CLASSIC")


@variant
def matlab_reference_for_calibration(path):
    data = archives.matrices() | {"dates": TIME.strftime("%Y%m%d%H%M%S").astype(float).to_numpy(), "temp": CLEAN.T}
    del data["datenum"]
    savemat(path, data | {"ptmp": TEMP.T, "source": np.array(["a", "b"], object)}, appendmat=False)


@variant
def matlab_struct_in_a_struct(path):
    data = archives.matrices() | {"pres": PRES[0], "temp": CLEAN, "sal": PSAL}
    savemat(path, {"cruise": {"name": "X", "ctd": data}}, appendmat=False)


@variant
def matlab_cell_of_structs(path):
    casts = [{name: values.T[n] for name, values in (archives.matrices() | {"temp": CLEAN.T}).items()} for n in (0, 1)]
    savemat(path, {"casts": np.array(casts, object)}, appendmat=False)


@variant
def matlab_files_of_one_cast(path):
    path.mkdir()
    for n in range(2):
        cast = {name: values.T[n] for name, values in (archives.matrices() | {"temp": CLEAN.T}).items()}
        savemat(path / f"{n}.mat", cast)


@variant
def words_for_flags_and_fills_of_all_kinds(path):
    table = rows(Date=ISO, Lat=LAT, Lon=LON, Pressure_kPa=PRES * 10, Temp=TEMP, Salinity=np.where(BAD, -99, PSAL))
    table.assign(Temp_Flag=np.where(BAD, "Suspect", "Good").ravel()).to_csv(path, sep=";", decimal=",")
