"""What a report is made of, and how its numbers and units are written."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from argomle.field.levels import Layer, Level

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SPELLINGS = {"degree_Celsius": "°C", "degree_Fahrenheit": "°F", "degree_Rankine": "°R", "K2": "K²", "day": "days"}
_SPELLINGS |= {"degree": "degrees", "1": "", "10 year": "decade"}
_POWER, _RAISED = (
    re.compile(r"(?:(?<=[a-zA-Z])-\d|(?<=[)mJWK])\d)(?![\w.])"),
    str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"),
)


class Picture(NamedTuple):
    """`draw` holds only arrays and text, so that any process can call it."""

    name: str
    title: str
    caption: str
    draw: Callable[[], "Figure"]


class Table(NamedTuple):
    title: str
    caption: str
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1  # how many columns hold words, before those of numbers
    strong: Sequence[int] = ()  # rows to emphasise
    folded: bool = False


@dataclass
class Section:
    title: str
    parts: list[Picture | Table] = field(default_factory=list)
    lead: str = ""


def units_of(attributes: Mapping[str, Any]) -> str:
    """CF units as a reader would write them."""
    units = str(attributes.get("units", attributes.get("source_units", "")))
    if ratio := re.fullmatch(r"(.*?) ?\(([^()]*)\)-1", units):
        above, below = (units_of({"units": re.sub(r"^\(([^()]*)\)$", r"\1", part)}) for part in ratio.groups())
        return f"{above} per {below}".strip() if below else above
    return _SPELLINGS.get(units, _POWER.sub(lambda power: power[0].translate(_RAISED), units))


def number(value: float, digits: int = 3) -> str:
    rounded = float(f"{value:.{digits}g}")
    text = f"{rounded:,.0f}" if 1000 <= abs(rounded) < 1e6 and rounded.is_integer() else f"{rounded:.{max(digits, 3)}g}"
    return text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-").replace("-", "−")


def with_units(text: str, units: str) -> str:
    return f"{text} ({units})" if units else text


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def pressures(level: Level) -> str:
    """As "300" or "15–300"."""
    return "–".join(f"{pres:g}" for pres in (level if isinstance(level, Layer) else [level]) if pres is not None)


def place(lat: float, lon: float) -> str:
    return f"{latitude(lat)} {longitude(lon)}"


def latitude(lat: float) -> str:
    lat = round(lat, 6)
    return f"{abs(lat):g}°{'N' if lat > 0 else 'S' if lat else ''}"


def longitude(lon: float) -> str:
    lon = round((lon + 180) % 360 - 180, 6)
    return f"{abs(lon):g}°{'' if lon in (0, -180) else 'E' if lon > 0 else 'W'}"
