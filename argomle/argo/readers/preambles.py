"""What the archives' text files say above their column names, and in them."""

import re
from typing import Any

import numpy as np

from argomle.argo import times
from argomle.argo.readers.reading import Unreadable
from argomle.argo.readers.spelling import bare_key, split_units
from argomle.field.calendar import to_times

_AS_A_TABLE = "which argomle does not read. Write a table with columns time, lat, lon, pres and temp"
# Formats that are known and not read, by how they begin.
_NOT_READ = {
    r"\s*<(!doctype|html|\?xml)": "a web page or XML, perhaps from a failed download, and not a table",
    r"\* ?Sea-Bird": "a Sea-Bird .cnv or .btl file, which argomle does not read. Import it into Ocean Data View and "
    "export a spreadsheet, or write a table with columns time, lat, lon, pres and temp",
    r"#-+,[\s,-]*\nCAST\s*,": "the World Ocean Database's CSV, which argomle does not read. In WODselect, ask for "
    "the ragged-array NetCDF format",
    r"[ABCQ][1-9]\d{4,}[A-Z0-9 ]{2}\S.{60,}\n.{80}\n": "the World Ocean Database's native text, which argomle does not "
    "read. In WODselect, ask for the ragged-array NetCDF format",
    r"EXPOCODE +\S+ +WHP-ID": "the old WOCE format, which argomle does not read. CCHDO has the same cruise in its "
    "exchange and NetCDF formats",
    r"\s*ODF_HEADER": f"a Canadian ODF file, {_AS_A_TABLE}",
    r"(\*.*\n){0,2}\*IOS HEADER": f"an IOS Shell file, {_AS_A_TABLE}",
    r"// *(THIS IS A MK21|MK21 EXPORT|This is a MK21)": f"a Sippican EDF file, {_AS_A_TABLE}",
    r"netcdf \S+ \{": "the text (CDL) of a NetCDF file. Give the file itself, or make it with `ncgen -o FILE.nc`",
}
_FLAG_HEADING = re.compile(r"Q[VF](?::\s*([^:]*)(?::(.*))?)?", re.IGNORECASE)
_TYPED = re.compile(r"(:(METAVAR|PRIMARYVAR|INDEXED_TEXT|TEXT|BYTE|SHORT|INTEGER|FLOAT|DOUBLE)(:\d+)?)+$")
_BESIDE = ("standarddev", "infos")  # these stand between a column and its flags
_OF_THE_STATION = "^lat|^lon|yyyy|bot|waterdepth|floor|instrument|elev|alti|height"
_VERTICALS = {"m": "ADEPZZ01", "dbar": "PRESPR01"}
_SERIES_TIMES = ("timeiso8601", "chronologicaljuliandate")


def refuse_other_formats(start: str) -> None:
    for pattern, advice in _NOT_READ.items():
        if re.match(pattern, start, re.IGNORECASE if "html" in pattern else 0):
            raise Unreadable(advice)


def is_exchange(lines: list[str]) -> bool:
    """CCHDO's format, in which a line of units always follows the names."""
    return bool(re.match(r"(CTD|BOTTLE)(,|\s*$)", lines[0]))


def constants(lines: list[str]) -> dict[str, str]:
    """What a file of one cast says once: `LATITUDE = 40` in CCHDO's exchange format, or an ITP's first two lines."""
    if itp := re.match(r"%ITP (\d+), profile \d+: *year day longitude\S* latitude", lines[0]):
        try:
            year, day, lon, lat = map(float, lines[1].split()[:4])
        except (ValueError, IndexError):
            raise Unreadable("line 2 should hold the ITP profile's year, day, longitude and latitude") from None
        time = to_times(times.from_parts(np.array([year]), 1, 1) + day - 1)[0]
        return {"itp": f"ITP {itp[1]}", "profile_time": str(time), "longitude": str(lon), "latitude": str(lat)}
    pairs = (re.fullmatch(r"(\w+) *= *(.*?)[\s,]*", line) for line in lines if is_exchange(lines))
    return {pair[1]: pair[2] for pair in pairs if pair}


def odv_columns(names: list[str], comments: str) -> tuple[dict[str, dict[str, Any]], set[str]]:
    """Rename Ocean Data View's flags, which follow their columns, in place. Gives a table's `attrs` and `hints`."""
    names[:] = [_TYPED.sub("", name) for name in names]
    keys = [bare_key(name) for name in names]
    headings = {place: found for place, name in enumerate(names) if place and (found := _FLAG_HEADING.fullmatch(name))}
    stations = {"cruise", "station"} <= {*keys} and bool(headings or "type" in keys or comments.startswith("//"))
    if not stations and not any(found[1] for found in headings.values()):
        return {}, set()
    attrs: dict[str, dict[str, Any]] = {name: {} for name in names}
    for local, code in re.findall(r"<subject>SDN:LOCAL:(.*?)</subject>\s*<object>SDN:P01::(\w+)", comments):
        for name in (name for name in names if bare_key(name) == bare_key(local)):
            attrs[name]["sdn_parameter_urn"] = code
    owners = []
    for place, found in headings.items():
        key, before = bare_key(found[2] or ""), (at for at in range(place - 1, 0, -1) if keys[at] not in _BESIDE)
        owner = keys.index(key) if key and key in keys else next(before, 0)
        owners.append(owner)
        if key != "sample":
            stem = split_units(names[owner])[0] if keys.count(keys[owner]) == 1 else names[owner]
            names[place] = f"{stem}_qc"
            attrs.setdefault(names[owner], {})["flags"] = [names[place]]
        attrs[names[place]] = {"heading": f"QV:{found[1] or ''}"}
    for place in owners:  # the time of each sample, under any name
        if " since " in split_units(names[place])[1] and not {*keys} & {*_SERIES_TIMES, "time"}:
            label, keys[place] = f"time [{split_units(names[place])[1]}]", "time"
            attrs[label], names[place] = attrs.pop(names[place]), label
    declared = re.search(r"<DataType>\s*(TimeSeries|Trajector|Profile)", comments, re.IGNORECASE)
    timed = [place for place, key in enumerate(keys) if key in _SERIES_TIMES or " since " in names[place]]
    deep = [place for place, key in enumerate(keys) if re.match("pres|dep|adep", key)]
    # The first variable is what the samples of a station are ordered by.
    series = declared[1].lower() != "profile" if declared else bool(timed) and timed[0] < min(deep, default=len(keys))
    primary = next((names[at] for at in sorted(owners) if not re.search(_OF_THE_STATION, keys[at])), "")
    if not (series or deep or "SDN:P01" in comments) and (code := _VERTICALS.get(split_units(primary)[1].lower())):
        attrs[primary]["sdn_parameter_urn"] = code
    return attrs, {"<odv>", *["<series>"] * series}
