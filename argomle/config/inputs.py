"""The sections that say which observations to read, and where to fetch them."""

import datetime as dt
import re
import zoneinfo
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from argomle.config.base import Section, listed
from argomle.field.levels import Layer

MAX_LEVELS = 2000
MAX_VARIABLES = 32
RG58 = (
    2.5, *range(10, 171, 10), 182.5, *range(200, 441, 20), 462.5,
    *range(500, 1351, 50), 1412.5, *range(1500, 1901, 100), 1975,
)  # fmt: skip
FLAG_SCALES = ("argo", "woce", "wod", "odv", "seadatanet", "oceansites", "qartod", "en4")
TIME_SCALES = ("juld", "datenum", "unix", "excel", "julian", "decimal_year")


def _texts(value: Any) -> Any:
    """A list of names, of which YAML may have read some as numbers."""
    return value if value is None else [str(item) if type(item) is int else item for item in listed(value)]


def _as_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


def _levels(value: Any) -> Any:
    if value is None:
        return None
    levels: list[Any] = []
    for item in listed(value):
        named = isinstance(item, str) and item.strip().lower() == "rg58"
        if isinstance(item, bool) or (isinstance(item, str) and item.strip()[:1].isalpha() and not named):
            raise ValueError("should be pressures in dbar, such as [10, 300, 1500], or `rg58`")
        levels += RG58 if named else [item]
    return levels


def _layers(value: Any) -> Any:
    """Also `[15, 300]` for one layer, and `15-300`."""
    if value is None:
        return None
    items = listed(value)
    if len(items) == 2 and all(isinstance(item, int | float) for item in items):
        items = [items]
    pairs = [re.split(r" ?[-–] ?", item) if isinstance(item, str) else item for item in items]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise ValueError("should be pairs of pressures in dbar, top first, such as [[15, 300], [300, 700]]")
    return pairs


def _top_first(pairs: list[tuple[float, float]] | None) -> list[Layer] | None:
    for top, bottom in pairs or ():
        if top > bottom:
            raise ValueError(f"[{top:g}, {bottom:g}] is upside down. Write the top first, as [{bottom:g}, {top:g}]")
        if top == bottom:
            raise ValueError(f"[{top:g}, {bottom:g}] has no thickness. A single pressure belongs in input.levels")
    return None if pairs is None else sorted({Layer(*pair) for pair in pairs}, key=lambda layer: (sum(layer), layer))


def _years(value: Any) -> Any:
    span = isinstance(value, str) and re.fullmatch(r"(\d{4}) ?[-–] ?(\d{4})", value)
    years = span.groups() if span else listed(value)
    return list(years) * 2 if years and len(years) == 1 else years


def span_of(text: str) -> tuple[dt.datetime, dt.datetime]:
    """The UTC start of a year, month, day or second, and the start of the next one."""
    if re.fullmatch(r"\d{4}", text):
        start = dt.datetime(int(text), 1, 1)
        return start, start.replace(year=start.year + 1)
    if re.fullmatch(r"\d{4}-\d\d", text):
        start = dt.datetime.fromisoformat(text + "-01")
        return start, (start + dt.timedelta(days=31)).replace(day=1)
    start = dt.datetime.fromisoformat(text)
    if len(text) <= len("2016-02-15"):
        return start, start + dt.timedelta(days=1)
    if start.tzinfo:
        start = start.astimezone(dt.UTC).replace(tzinfo=None)
    return start, start + dt.timedelta(seconds=1)


def _first_and_last(value: Any) -> Any:
    """Two dates or months as text. One stands for both."""
    if value is None:
        return None
    texts = [item.isoformat() if isinstance(item, dt.date) else str(item).strip() for item in listed(value)]
    if len(texts) == 1:
        texts *= 2
    try:
        first, last = (span_of(text) for text in texts)
    except (ValueError, OverflowError):
        raise ValueError("should be [first, last], as dates such as 2016-02-15 or months such as 2016-02") from None
    if first[0] >= last[1]:
        raise ValueError("should be [first, last], the earlier first")
    return texts


def _south_to_north(lat: tuple[float, float] | None) -> tuple[float, float] | None:
    if lat and not -90 <= lat[0] < lat[1] <= 90:
        raise ValueError("should be [south, north] with -90 <= south < north <= 90")
    return lat


def _west_to_east(lon: tuple[float, float] | None) -> tuple[float, float] | None:
    if lon and (lon[0] == lon[1] or abs(lon[1] - lon[0]) > 360 or not all(-360 <= edge <= 720 for edge in lon)):
        raise ValueError("should be [west, east]: two different longitudes at most 360 apart")
    return lon


def _sorted_once(values: list[Any] | None) -> list[Any] | None:
    return values and sorted(set(values))


_Listed = BeforeValidator(listed)
_Name = Annotated[str, Field(min_length=1)]
_Pressure = Annotated[float, Field(ge=0, le=12000)]
_Year = Annotated[int, Field(ge=1800, le=2200)]
_Flags = Annotated[list[Annotated[int, Field(ge=0, le=9)]] | None, _Listed]


class Qc(Section):
    """Rules that replace those of `input.policy`. One left empty stays as the policy has it."""

    values: Literal["by_mode", "raw", "adjusted"] | None = Field(
        default=None, description="by_mode: adjusted in modes A and D"
    )
    data_modes: Annotated[list[Literal["R", "A", "D"]] | None, _Listed] = Field(
        default=None, description="modes to keep"
    )
    position_flags: _Flags = Field(default=None, description="position flags to keep")
    time_flags: _Flags = Field(default=None, description="time flags to keep")
    sample_flags: _Flags = Field(default=None, description="flags to keep on pressure and on each variable")
    primary_only: bool | None = Field(default=None, description="keep only the primary, or a blank, sampling scheme")
    directions: Annotated[list[Literal["A", "D"]] | None, _Listed] = Field(
        default=None, description="ascending, descending"
    )
    max_pres_error: float | None = Field(default=None, gt=0, description="dbar; an error this large drops the profile")
    whole_profile: bool | None = Field(default=None, description="one badly flagged P, T or S sample drops the profile")
    complete: bool | None = Field(default=None, description="drop profiles with a sample that lacks P, T or S")
    min_cycle: int | None = Field(default=None, ge=0, description="1 drops the launch cycle")
    rising_pres: bool | None = Field(default=None, description="drop profiles whose pressure does not strictly rise")
    min_pres_span: float | None = Field(default=None, ge=0, description="dbar; drop profiles that span less")
    max_pres_gap: float | None = Field(default=None, gt=0, description="dbar; drop profiles with a wider gap anywhere")
    unique: bool | None = Field(default=None, description="false: keep every copy of a repeated profile")


class MixedLayer(Section):
    """The mixed layer ends where potential density first exceeds that at `reference` by `threshold`."""

    threshold: float = Field(0.03, gt=0, le=5, description="kg m-3, for the variable mld")
    reference: _Pressure = Field(10.0, description="dbar")


class Input(Section):
    paths: Annotated[list[_Name], BeforeValidator(_texts)] = Field(description="files, folders or globs")
    variables: Annotated[list[str], BeforeValidator(_texts)] = Field(
        ["temp"],
        min_length=1,
        max_length=MAX_VARIABLES,
        description="any numeric column, or ct, heat_content, mld, ...",
    )
    levels: Annotated[list[_Pressure] | None, BeforeValidator(_levels), AfterValidator(_sorted_once)] = Field(
        None, min_length=1, max_length=MAX_LEVELS, description="dbar, or rg58; none for data with no pressure"
    )
    layers: Annotated[
        list[tuple[_Pressure, _Pressure]] | None, BeforeValidator(_layers), AfterValidator(_top_first)
    ] = Field(
        None, min_length=1, max_length=MAX_LEVELS, description="dbar, as [[15, 300], [300, 700]], for heat_content"
    )
    years: Annotated[tuple[_Year, _Year] | None, BeforeValidator(_years)] = Field(
        None, description="first and last; default all"
    )
    months: Annotated[list[Annotated[int, Field(ge=1, le=12)]] | None, _Listed] = Field(
        None, min_length=1, description="as [1, 2, 3] or [12, 1, 2]; default all"
    )
    times: Annotated[tuple[str, str] | None, BeforeValidator(_first_and_last)] = Field(
        None, description="first and last date or month, both included; default all"
    )
    lat: Annotated[tuple[float, float] | None, AfterValidator(_south_to_north)] = Field(
        None, description="south and north limits of the profiles to keep; default all"
    )
    lon: Annotated[tuple[float, float] | None, AfterValidator(_west_to_east)] = Field(
        None, description="west and east limits; [170, -170] crosses the date line"
    )
    columns: dict[str, _Name | None] = Field({}, description="only where a name is not recognised, as {time: date}")
    on_error: Literal["skip", "fail"] = Field("skip", description="skip: list an unreadable file and go on")
    policy: Literal["default", "research", "kuusela-stein"] = Field("default", description="quality control, by name")
    qc: Qc = Field(Qc(), description="single rules that replace the policy's")
    exclude: _Name | None = Field(None, description="a file of floats to leave out, in the grey list's format")
    flag_scale: str | None = Field(None, description="of flags whose file does not say: argo, woce, wod, odv, ...")
    interpolation: Literal["linear", "pchip", "sa_ct_interp"] = Field(
        "linear", description="between a profile's samples: linear, pchip, or TEOS-10's sa_ct_interp"
    )
    interpolation_gap: float | None = Field(
        None, ge=0, description="widest gap to bridge, in dbar; default min(200, 25 + level/4)"
    )
    surface_dbar: _Pressure | None = Field(
        None, description="a first good sample at this pressure or less stands for the levels above it"
    )
    mld: MixedLayer = Field(MixedLayer(), description="what ends the mixed layer")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(None, description="settles dates such as 03/04/2016")
    time_units: str | None = Field(
        None, description=f'for times that are bare numbers: {", ".join(TIME_SCALES)} or "days since 2000-01-01"'
    )
    time_zone: str = Field("UTC", description="of dates written without one, as Europe/Paris or +02:00")
    shift_years: int | None = Field(
        None, ge=-9999, le=2200, description="added to every date, as 1950 makes a model's year 61 into 2011"
    )
    depth_units: Literal["m", "dbar"] | None = Field(None, description="of a depth column; m is converted to dbar")
    units: dict[str, Annotated[_Name, BeforeValidator(_as_text)]] = Field(
        {}, description="where a file gives none that are understood, as {temp: degC}"
    )
    decimal: Literal[".", ","] | None = Field(None, description="settles numbers such as 1,500")
    missing: Annotated[list[float], _Listed] = Field(
        [9999.0, 99999.0, 999999.0, -999.0, -999.9, -999.99, -999.999, -9999.0, -99999.0, 1e20, 1e35, -1e34],
        description="numbers that stand for no value",
    )

    @field_validator("variables")
    @classmethod
    def _lower_case(cls, variables: list[str]) -> list[str]:
        names = [name.strip().lower() for name in variables]
        if not all(names):
            raise ValueError("should be names of columns or variables, such as [temp, psal]")
        return list(dict.fromkeys(names))

    @field_validator("years")
    @classmethod
    def _first_to_last(cls, years: tuple[int, int] | None) -> tuple[int, int] | None:
        if years and years[0] > years[1]:
            raise ValueError("should be [first, last], the earlier year first")
        return years

    @field_validator("months")
    @classmethod
    def _each_month_once(cls, months: list[int] | None) -> list[int] | None:
        return months and list(dict.fromkeys(months))

    @field_validator("columns", "units")
    @classmethod
    def _lower_case_keys(cls, columns: dict[str, str | None]) -> dict[str, str | None]:
        return {key.strip().lower(): name for key, name in columns.items()}

    @field_validator("flag_scale")
    @classmethod
    def _known_flags(cls, scale: str | None) -> str | None:
        if scale is not None and scale.lower() not in FLAG_SCALES:
            raise ValueError(f"should be one of {', '.join(FLAG_SCALES)}")
        return scale and scale.lower()

    @field_validator("time_units")
    @classmethod
    def _known_scale(cls, units: str | None) -> str | None:
        if units is None or re.fullmatch(r"\s*[A-Za-z]+ +since +\d.*", units):
            return units
        if units.lower() not in TIME_SCALES:
            raise ValueError(f'should be {", ".join(TIME_SCALES)}, or units such as "days since 2000-01-01"')
        return units.lower()

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, zone: str) -> str:
        if zone != "UTC" and not re.fullmatch(r"[-+](0\d|1[0-4]):[0-5]\d", zone):
            try:
                zoneinfo.ZoneInfo(zone)
            except (KeyError, ValueError, OSError):
                raise ValueError('should be UTC, a zone such as Europe/Paris, or an offset such as "+02:00"') from None
        return zone


class Fetch(Section):
    url: str = Field("https://data-argo.ifremer.fr", description="a GDAC or a mirror: the folder that holds dac/")
    target: _Name | None = Field(None, description="the folder to fill; default: the first of input.paths")
    index: Literal["auto", "core", "synthetic"] = Field(
        "auto", description="auto: synthetic too for variables other than temperature and salinity"
    )
    files: Literal["profiles", "floats"] = Field(
        "profiles", description="floats: one file for each float's whole life, better for large regions"
    )
    connections: int = Field(4, ge=1, le=32, description="downloads at a time")
    retries: int = Field(4, ge=0, le=20, description="further tries for each file")
    timeout: float = Field(60.0, gt=0, le=3600, description="seconds of silence before a try is given up")

    @field_validator("url")
    @classmethod
    def _web_address(cls, url: str) -> str:
        parts = urlsplit(url)
        plain = url.isascii() and url.isprintable() and not set(url) & set(" ?#") and "@" not in parts.netloc
        if parts.scheme not in ("https", "http") or not parts.hostname or not plain or parts.port == 0:
            raise ValueError("should be an https:// or http:// address of a folder, with no password in it")
        return url.rstrip("/")
