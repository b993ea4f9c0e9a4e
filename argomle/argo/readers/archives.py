"""The ocean's archives, each described by how it differs from a plain table."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from argomle.argo.readers.spelling import bare_key, plain_key


@dataclass(frozen=True)
class Archive:
    """Names are divided by spaces, and match whatever their case, punctuation and units."""

    name: str
    marks: tuple[str, ...] = ()  # it is known by all the names of any one of these
    columns: Mapping[str, str] = field(default_factory=dict)  # role -> its own names for it; "" if it has none
    scale: str | None = None  # of its flags; None: assumed, unless input.flag_scale says
    flags: Mapping[str, str] = field(default_factory=dict)  # column, or * for any -> its flags, then any that overrule
    cast: str = ""  # the columns that together name a cast
    series: bool = False  # one name covers many casts, or none, so only the pressures can tell
    moving: bool = False  # positions between fixes are interpolated as a matter of course
    spares: bool = False  # a variable's later names stand in where its first is empty
    filled_down: bool = False  # only a station's first row says which and where it is

    @property
    def foreign(self) -> bool:
        """Neither Argo's own nor a user's table: its depths are metres, and it may repeat profiles of the others."""
        return self not in (PLAIN, ARGO)

    @property
    def origin(self) -> int:
        """0 for Argo and for plain tables, then in falling order of trust among copies of one profile."""
        return 1 + [each.name for each in ARCHIVES].index(self.name) if self.foreign else 0


_NOT_A_FLOAT = {"cycle": "", "direction": "", "data_mode": ""}
PLAIN = Archive("table")
ARGO = Archive(
    "Argo",
    ("platform_number cycle_number data_mode", "cycle_number pres_adjusted", "cycle_number vertical_sampling_scheme"),
    scale="argo",
)
CCHDO = Archive(
    "CCHDO",
    ("expocode ctdprs", "ctdprs_flag_w", "expocode pressure", "bottle_salinity", "woce_date"),
    {
        "temp": "ctdtmp ctd_temperature ctd_temperature_68 ctd_temperature_unk",
        "psal": "ctdsal ctd_salinity salnty bottle_salinity",
        "doxy": "ctdoxy ctd_oxygen oxygen",
        "depth": "",  # DEPTH is that of the sea floor
    },
    scale="woce",
    cast="expocode stnnbr castno station cast",
    spares=True,
)
GLODAP = Archive(
    "GLODAP",
    ("g2salinityf", "salinityf"),
    {role: f"g2{role}" for role in ("year", "month", "day", "hour", "minute", "depth")}
    | {"lat": "g2latitude", "lon": "g2longitude", "pres": "g2pressure"}
    | {"temp": "g2temperature", "psal": "g2salinity", "doxy": "g2oxygen"},
    scale="woce",
    flags={"*": "{}f"},  # its `qc` columns only say whether a cruise was compared with others
    cast="g2cruise g2station g2cast cruise station cast",
)
ITP = Archive("Ice-Tethered Profiler", ("itp profile_time",), {"time": "profile_time", "year": "", "float_id": "itp"})
GLIDER = Archive(
    "glider",
    (
        *("profile_id profile_lat", "profile_id precise_lat", "profile_id trajectory", "phase trajectory"),
        *("profile_index profile_direction", "time_gps latitude_gps"),
        *("profile_number phase", "phase_number phase", "ctd_time ctd_pressure", "qartod_temperature_primary_flag"),
    ),
    _NOT_A_FLOAT
    | {"time": "profile_time ctd_time", "lat": "profile_lat", "lon": "profile_lon", "pres": "ctd_pressure"}
    | {"float_id": "wmo_id wmo_identifier trajectory"},
    flags={"*": "qartod_{}_primary_flag {}_qc"},
    scale="oceansites",
    cast="profile_id profile_index profile_number phase_number",
    moving=True,
)
EN4 = Archive(
    "EN4",
    ("deph_corrected",),
    _NOT_A_FLOAT | {"depth": "deph_corrected", "psal": "psal_corrected"},
    scale="en4",
    flags={
        "temp": "potm_corrected_qc profile_potm_qc",
        "potm_corrected": "potm_corrected_qc profile_potm_qc",
        "psal_corrected": "psal_corrected_qc profile_psal_qc",
        "deph_corrected": "deph_corrected_qc profile_deph_qc",
    },
)
WOD = Archive(
    "World Ocean Database",
    ("wod_unique_cast", "z_wodflag", "temperature_wodflag", "z_row_size"),
    _NOT_A_FLOAT | {"date": "", "depth": "z"},
    scale="wod",
    flags={"*": "{}_wodflag {}_iquodflag {}_wodprofileflag"},
    cast="wod_unique_cast",
)
COPERNICUS = Archive(
    "Copernicus",
    ("is_depth_from_producer", "platform_type value_qc", "deph", "platform_code position_qc time_qc"),
    {
        "data_mode": "",
        "cycle": "",
        "depth": "deph depth elevation",
        "lat": "precise_latitude",
        "lon": "precise_longitude",
    },
    scale="oceansites",
)
SEADATANET = Archive("SeaDataNet", ("sdn_cruise", "sdn_local_cdi_id", "position_seadatanet_qc"), scale="seadatanet")
IMOS = Archive("IMOS", ("pres_rel temp_quality_control",), {"pres": "pres_rel"}, "oceansites")  # PRES is absolute
ODV = Archive("Ocean Data View", ("<odv>",), {"clock": "hh:mm"}, cast="cruise station", filled_down=True)
FLOATVIZ = replace(ODV, marks=("<odv> mon/day/yr",), columns={**ODV.columns, "float_id": "wmo platform_number cruise"})
ODV_SERIES = replace(
    ODV, marks=("<series>",), columns={"time": "time_iso8601 chronological_julian_date time", "date": ""}, series=True
)

ARCHIVES = (GLODAP, CCHDO, ITP, GLIDER, EN4, WOD, SEADATANET, ODV_SERIES, FLOATVIZ, ODV, COPERNICUS, IMOS)


def recognise(columns: Iterable[str], hints: Iterable[str] = ()) -> Archive:
    """The archive that wrote these columns. `hints`, such as `<odv>`, are what a reader saw outside them."""
    present = {*map(bare_key, columns), *hints}
    borrows_argo_s_names = not present.isdisjoint(("<odv>", "deph", "dephcorrected"))
    for archive in ARCHIVES if borrows_argo_s_names else (ARGO, *ARCHIVES):
        for mark in archive.marks:
            if all((name if name.startswith("<") else plain_key(name)) in present for name in mark.split()):
                return archive
    return PLAIN
