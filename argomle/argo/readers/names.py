"""Recognising columns by name, whatever their letter case, punctuation and units."""

import functools
import re
from collections.abc import Iterable

from argomle.argo.readers.reading import Reading, Unsettled

# The usual names of each thing, the most telling first, without punctuation.
SYNONYMS = {
    role: names.split()
    for role, names in {
        "time": "time juld datetime timestamp date dateandtime datetimeiso isodatetime isotime utc profiletime "
        "profiledate obstime obsdate observationtime observationdate measurementtime measurementdate sampledate "
        "yyyymmddthhmmsssss datenum matlabdatenum matlabtime julday julianday juliandate jday unixtime epoch "
        "decimalyear yyyymmdd yyyymmddhhmmss dates times datum fecha",
        "date": "date profiledate obsdate observationdate sampledate yyyymmdd datum fecha",
        "clock": "time timeofday clock hhmm hhmmss utctime",
        "year": "year yr yyyy",
        "month": "month mon mo",
        "day": "day dd dayofmonth",
        "day_of_year": "dayofyear doy yearday yday julianday jday",
        "hour": "hour hr hh",
        "minute": "minute",
        "second": "second sec",
        "lat": "lat latitude lats latitudes decimallatitude latitud",
        "lon": "lon longitude long lng lons longitudes decimallongitude longitud",
        "north_south": "ns latns lathemisphere latitudehemisphere lathem latdir latitudedirection latref hemisphere",
        "east_west": "ew lonew lonhemisphere longitudehemisphere lonhem londir longitudedirection lonref",
        "pres": "pres pressure press seawaterpressure seapressure prs ctdprs pressurelevel preslevel dbar p",
        "depth": "depth depths z",
        "level": "level lev",
        "float_id": "floatid platformnumber wmo wmoid wmonumber platform platformid platformcode float floatnumber "
        "floatwmo argoid",
        "cycle": "cycle cyclenumber cyclenum cycleno cycleid cyc",
        "direction": "direction profiledirection",
        "data_mode": "datamode mode",
        "position_qc": "positionqc posqc positionflag positionqcflag geolocationargoqc locationqc",
        "time_qc": "timeqc juldqc dateqc timeflag timeqcflag datetimeqc timestampqc timestampargoqc",
        "sampling_scheme": "verticalsamplingscheme samplingscheme",
        "some_flag": "qc flag qcflag qualityflag quality qf",
        "temp": "temp temperature seawatertemperature seatemperature watertemperature watertemp ctdtmp",
        "psal": "psal salinity sal salt practicalsalinity seawatersalinity seawaterpracticalsalinity ctdsal",
        "doxy": "doxy oxygen dissolvedoxygen",
    }.items()
}
_QUANTITIES = {name: SYNONYMS[role] for role in ("pres", "temp", "psal", "doxy") for name in SYNONYMS[role]}
# What may follow a quantity's name in the names of the columns that go with it.
_ENDINGS = {
    "": ("",),
    "_qc": ("qc", "flag", "qcflag", "argoqc", "qualityflag", "quality"),
    "_adjusted": ("adjusted", "adj"),
    "_adjusted_qc": ("adjustedqc", "adjqc", "adjustedflag", "qcadjusted"),
    "_error": ("error", "adjustederror", "err", "uncertainty"),
    "_adjusted_error": ("adjustederror", "adjerror", "error"),
    "_data_mode": ("datamode",),
}
_BRACKETED = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*)[)\]]", re.DOTALL)
_UNIT_SUFFIX = re.compile(
    r"(.+?)[\W_]+(utc|gmt|iso|dbars?|db|decibars?|[hkm]?pa|m|met(?:er|re)s|psu|dd|[cne]|celsius"
    r"|deg(?:rees?)?(?:[ _]?(?:[cne]|north|east|celsius))?)",
    re.IGNORECASE,
)


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def split_units(name: str) -> tuple[str, str]:
    """`temp (degree_Celsius)` and `pres_dbar` as a name and its units."""
    name = name.strip()
    match = len(name) < 200 and (_BRACKETED.fullmatch(name) or _UNIT_SUFFIX.fullmatch(name))
    return (match[1], match[2].strip()) if match else (name, "")


@functools.lru_cache(maxsize=256)
def _index(columns: tuple[str, ...]) -> tuple[dict[str, list[str]], ...]:
    """The columns by their whole name in lower case, without punctuation, and without units as well."""
    tiers: tuple[dict[str, list[str]], ...] = ({}, {}, {})
    for column in columns:
        for tier, key in zip(tiers, (column.strip().lower(), _key(column), _key(split_units(column)[0])), strict=True):
            if key:
                tier.setdefault(key, []).append(column)
    return tiers


@functools.lru_cache(maxsize=4096)
def _spellings(name: str, ending: str) -> list[str]:
    if not ending:  # a variable that is itself such a column, as temp_error
        for suffix in ("_adjusted_error", "_error", "_adjusted"):
            if name.endswith(suffix) and name != suffix:
                return [_key(name), *_spellings(name.removesuffix(suffix), suffix)]
    stems = [_key(name), _key(split_units(name)[0]), *_QUANTITIES.get(_key(name), ())]
    stems = [stem for stem in dict.fromkeys(stems) if stem]
    leading = [head + stem for stem in stems for head in ("qc", "flag")] if ending == "_qc" else []
    return [stem + tail for stem in stems for tail in _ENDINGS[ending]] + leading


class Names:
    """The columns of one file, looked up by what they hold. `input.columns` has the first word."""

    def __init__(self, columns: Iterable[str], reading: Reading | None = None) -> None:
        self.columns = tuple(columns)
        self._whole, self._plain, self._bare = _index(self.columns)
        self._given = reading.settings.columns if reading else {}
        self._settled = reading.settled if reading else set()

    def given(self, key: str) -> str | None:
        """The column that `input.columns` names, if this file has it."""
        name = self._given.get(key)
        found = name and (self._exact(name, key) or self._first([_key(name)], key))
        if found:
            self._settled.add(key)
        return found or None

    def role(self, role: str) -> str | None:
        if self._given.get(role, "") is None:
            return None
        return self.given(role) or self._first(SYNONYMS[role], role)

    def quantity(self, name: str, ending: str = "") -> str | None:
        """A measured quantity's column, or with an ending such as `_qc` one that goes with it."""
        key = name + ending
        if self._given.get(key, "") is None or self._given.get(name, "") is None:
            return None
        if found := self.given(key):
            return found
        if renamed := self.given(name):
            return self._first(_spellings(renamed.lower(), ending), key)
        if len(matches := self._whole.get(key, [])) == 1:
            return matches[0]
        return self._first(_spellings(name, ending), key)

    def _exact(self, name: str, key: str) -> str | None:
        if self.columns.count(name) == 1:
            return name
        return self._only(self._whole.get(name.strip().lower(), []), key)

    def _first(self, spellings: list[str], key: str) -> str | None:
        for spelling in spellings:
            if matches := self._plain.get(spelling) or self._bare.get(spelling):
                return self._only(matches, key)
        return None

    @staticmethod
    def _only(matches: list[str], key: str) -> str | None:
        if len(matches) > 1:
            raise Unsettled(
                f"the columns {matches[0]!r} and {matches[1]!r} could both be `{key}`. "
                f"Rename one, or say which with input.columns: {{{key}: ...}}"
            )
        return matches[0] if matches else None


def count_roles(cells: Iterable[str]) -> int:
    """How many of latitude, longitude and time a line of a table seems to name."""
    keys = {_key(split_units(cell)[0]) for cell in cells if len(cell) < 200}
    return sum(not keys.isdisjoint(SYNONYMS[role]) for role in ("lat", "lon", "time", "year", "pres", "temp"))
