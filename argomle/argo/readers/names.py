"""Recognising columns by name, whatever their letter case, punctuation and units."""

import functools
import re
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

from argomle.argo.readers.reading import Reading, Unsettled
from argomle.argo.readers.spelling import bare_key, plain_key, split_units

# The usual names of each thing, the most telling first, without punctuation.
SYNONYMS = {
    role: names.split()
    for role, names in {
        "time": "time juld datetime timestamp date dateandtime datetimeiso isodatetime isotime utc profiletime "
        "profiledate obstime obsdate observationtime observationdate measurementtime measurementdate sampledate "
        "yyyymmddthhmmsssss datenum matlabdatenum matlabtime julday julianday juliandate jday unixtime epoch "
        "decimalyear yyyymmdd yyyymmddhhmmss dates times datum fecha mondayyr yyyymmddthhmmss yyyymmddthhmm "
        "yyyymmddhhmm timeiso8601",
        "date": "date profiledate obsdate observationdate sampledate yyyymmdd datum fecha mondayyr",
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
        "other_pres": "ctdpressure prespr01 prdm prsm samplepressure",
        "other_depth": "deph samplingdepth sampledepth ctddepth obsdepth observationdepth measurementdepth depthwater "
        "depthbelowsurface sensordepth adepzz01 depsm",
        "cast": "profileid profile profilenumber profileindex profilenum profileno cast castid castno castnumber",
        "station": "station stationid stationnumber stnnbr stn dive divenumber",
        "variable": "variable parameter param variablename parametername parametercode var quantity measurementtype",
        "value": "value measurementvalue obsvalue result measurement",
        "units": "units unit",
        "float_id": "floatid platformnumber wmo wmoid wmonumber platform platformid platformcode float floatnumber "
        "floatwmo argoid",
        "cycle": "cycle cyclenumber cyclenum cycleno cycleid cyc",
        "direction": "direction profiledirection",
        "data_mode": "datamode mode",
        "position_qc": "positionqc posqc positionflag positionqcflag geolocationargoqc locationqc positionseadatanetqc",
        "time_qc": "timeqc juldqc dateqc timeflag timeqcflag datetimeqc timestampqc timestampargoqc",
        "sampling_scheme": "verticalsamplingscheme samplingscheme",
        "some_flag": "qc flag qcflag qualityflag quality qf",
        "temp": "temp temperature seawatertemperature seatemperature watertemperature watertemp ctdtmp "
        "its90watertemperature waterbodytemperature",
        "psal": "psal salinity sal salt practicalsalinity seawatersalinity seawaterpracticalsalinity ctdsal "
        "waterbodysalinity",
        "doxy": "doxy oxygen dissolvedoxygen dox2",
    }.items()
}
_QUANTITIES = {name: SYNONYMS[role] for role in ("pres", "temp", "psal", "doxy") for name in SYNONYMS[role]}
# What may follow a quantity's name in the names of the columns that go with it.
_ENDINGS = {
    "": ("",),
    "_qc": (
        *("qc", "flag", "qcflag", "argoqc", "qualityflag", "quality", "qualitycontrol", "qf"),
        *("flagw", "wodflag", "seadatanetqc", "qcagg"),
    ),
    "_adjusted": ("adjusted", "adj"),
    "_adjusted_qc": ("adjustedqc", "adjqc", "adjustedflag", "qcadjusted"),
    "_error": ("error", "adjustederror", "err", "uncertainty"),
    "_adjusted_error": ("adjustederror", "adjerror", "error"),
    "_data_mode": ("datamode",),
}
# What CF's standard names and roles, and SeaDataNet's parameter codes, say that a column holds.
_DESCRIBED = {
    "temp": r"sea_water_temperature|TEMP(PR|ST|S9|CC|CU|P9|S6|ET)0\d",
    "psal": r"sea_water_(practical_)?salinity|PSAL(PR|ST|CC|CU|ZZ)(0\d|XX)",
    "doxy": r"moles_of_oxygen_per_unit_mass_in_sea_water|DOXMZZXX",
    "other_pres": r"sea_water_pressure(_due_to_sea_water)?|PRES(PR|PS)01",
    "other_depth": r"depth|ADEPZZ01|DEPHPR01",
    "cast": r"profile_id",
}
# The codes for every other instrument and method, which count where those above find nothing. Not their errors.
_OTHER_CODES = {
    "temp": r"TEMP(?!SD|ER|DF|SE)[A-Z0-9]{4}",
    "psal": r"PSAL(?!SD|ER|DF|SE)[A-Z0-9]{4}|SSAL(?!SD|ER)[A-Z0-9]{4}",
    "doxy": r"DOX[MY](?!SD|ER|DF|SE)[A-Z0-9]{4}",
}


def usual_name(name: str) -> str | None:
    """`temp`, `psal`, `doxy` or `pres` for any of their names, raw or adjusted."""
    key = bare_key(name).removesuffix("adjusted")
    return _QUANTITIES[key][0] if key in _QUANTITIES else None


@functools.lru_cache(maxsize=256)
def _index(columns: tuple[str, ...]) -> tuple[dict[str, list[str]], ...]:
    """The columns by their whole name in lower case, without punctuation, and without units as well."""
    tiers: tuple[dict[str, list[str]], ...] = ({}, {}, {})
    for column in columns:
        for tier, key in zip(tiers, (column.strip().lower(), plain_key(column), bare_key(column)), strict=True):
            if key:
                tier.setdefault(key, []).append(column)
    return tiers


@functools.lru_cache(maxsize=4096)
def _spellings(name: str, ending: str, taken: frozenset[str] = frozenset()) -> list[str]:
    """`taken` are the names of other columns, whose flags and adjusted values are their own."""
    if not ending:  # a variable that is itself such a column, as temp_error
        for suffix in ("_adjusted_error", "_error", "_adjusted"):
            if name.endswith(suffix) and name != suffix:
                return [plain_key(name), *_spellings(name.removesuffix(suffix), suffix)]
    stems = [plain_key(name), bare_key(name), *_QUANTITIES.get(plain_key(name), ())]
    stems = [stem for stem in dict.fromkeys(stems) if stem and stem not in taken]
    leading = [head + stem for stem in stems for head in ("qc", "flag")] if ending == "_qc" else []
    return [stem + tail for stem in stems for tail in _ENDINGS[ending]] + leading


class Names:
    """The columns of one file, looked up by what they hold.

    `input.columns` has the first word, then an archive's `own` names, then the usual names, and last the `attrs`.
    """

    def __init__(
        self,
        columns: Iterable[str],
        reading: Reading | None = None,
        own: Mapping[str, str] = MappingProxyType({}),
        attrs: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        self.columns, self.own, self._attrs = tuple(columns), own, attrs
        self._whole, self._plain, self._bare = _index(self.columns)
        self._given = reading.settings.columns if reading else {}
        self._settled = reading.settled if reading else set()

    def among(self, names: str) -> list[str]:
        """Those of these names, divided by spaces, that the file has."""
        return [found for name in names.split() if (found := self._first([plain_key(name)], name))]

    def _of_archive(self, role: str) -> str | None:
        return self._first([plain_key(name) for name in self.own.get(role, "").split()], role)

    def _described(self, role: str) -> str | None:
        def says(column: str) -> bool:
            attrs = (self._attrs or {}).get(column, {})
            labels = (
                split_units(column)[0],
                *re.findall(r"\((\w{8})(?:_[A-Z]{4})?\)(?!_qc)", column),  # as ICES writes the codes
                *(attrs.get(key, "") for key in ("standard_name", "cf_role", "sdn_parameter_urn")),
            )
            return any(re.fullmatch(_DESCRIBED[role], str(label).rpartition(":")[2]) for label in labels)

        found = list(filter(says, self.columns)) if role in _DESCRIBED and self._attrs is not None else []
        if not found and role in _OTHER_CODES and self._attrs is not None:
            found = [column for column in self.columns if re.fullmatch(_OTHER_CODES[role], self._code(column))]
        found = [column for column in found if not column.lower().endswith("_adjusted")]
        return self._only(found[:1] if role == "cast" else found, role.removeprefix("other_"))

    def _code(self, column: str) -> str:
        """SeaDataNet's parameter code, from the file's header or from the column's own heading."""
        stated = (self._attrs or {}).get(column, {}).get("sdn_parameter_urn", "")
        headed = re.search(r"\((\w{8})(?:_[A-Z]{4})?\)(?!_qc)", column)
        return str(stated).rpartition(":")[2] or (headed[1] if headed else "")

    def given(self, key: str) -> str | None:
        """The column that `input.columns` names, if this file has it."""
        name = self._given.get(key)
        found = name and (self._exact(name, key) or self._first([plain_key(name)], key))
        if found:
            self._settled.add(key)
        return found or None

    def role(self, role: str) -> str | None:
        if self._given.get(role, "") is None:
            return None
        if (found := self.given(role) or self._of_archive(role)) or self.own.get(role) == "":
            return found
        return self._first(SYNONYMS[role], role) or self._described(role)

    def quantity(self, name: str, ending: str = "") -> str | None:
        """A measured quantity's column, or with an ending such as `_qc` one that goes with it."""
        key = name + ending
        if self._given.get(key, "") is None or self._given.get(name, "") is None:
            return None
        if found := self.given(key):
            return found
        if renamed := self.given(name):
            return self._first(_spellings(renamed.lower(), ending), key)
        usual = usual_name(name) if plain_key(name) in _QUANTITIES else name
        if not ending and usual == name and (found := self._of_archive(name)):
            return found
        if len(matches := self._whole.get(key, [])) == 1 and (not ending or name in self._whole or not self.own):
            return matches[0]
        if not ending:
            return (
                self._first(_spellings(name, ""), key) or self._of_archive(usual or "") or self._described(usual or "")
            )
        if not (raw := self.quantity(name)):
            return self._first(_spellings(name, ending), key)
        taken = frozenset(self._bare.keys() & _QUANTITIES.keys() - {bare_key(raw)})
        return self._first([*_spellings(name, ending, taken), *_spellings(raw.lower(), ending, taken)], key)

    def _exact(self, name: str, key: str) -> str | None:
        if self.columns.count(name) == 1:
            return name
        return self._only(self._whole.get(name.strip().lower(), []), key)

    def _first(self, spellings: list[str], key: str) -> str | None:
        for spelling in spellings:
            if matches := self._plain.get(spelling) or self._bare.get(spelling):
                return self._only([name for name in matches if "] (" not in name] or matches, key)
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
    keys = {bare_key(cell) for cell in cells if len(cell) < 200}
    return sum(not keys.isdisjoint(SYNONYMS[role]) for role in ("lat", "lon", "time", "year", "pres", "temp"))
