"""Units as data files spell them: converting what is certain, and refusing the rest."""

import functools
import re
from collections import Counter
from typing import Any, NamedTuple


class UnitsError(ValueError):
    """Two units are not known to measure the same thing."""


class _Meaning(NamedTuple):
    kind: tuple[tuple[str, int], ...]  # base units and their powers
    factor: float
    offset: float = 0.0


_DEGREES = r"(deg(ree)?s?[ _.]*|[°º˚] ?)"
# Spellings in lower case, and how CF has them.
_SPELLINGS = {
    rf"{_DEGREES}?(c|cel[sc]ius|centigrade)([ ,_]*\(?its-?90\)?)?|its-?90([ ,_]*deg ?c)?": "degree_Celsius",
    r"[^ -~]{1,2}\??c|oc|℃": "degree_Celsius",  # the degree sign, through a wrong code page
    rf"{_DEGREES}?(f|fahrenheit)|℉": "degree_Fahrenheit",
    rf"{_DEGREES}?(k|kelvins?)": "K",
    r"p\.?s\.?u\.?|pss(-? ?(19)?78)?|practical[ _]salinity[ _](units?|scale.*)|1\.?0?e-0?3|0?\.001|1"
    r"|per mille?|dimensionless|dmnless|unitless": "1",
    r"(micro|[uµμ])-?mole?s?(/|[ _]per[ _])(kg|kilogram)|umol kg-1": "umol kg-1",
    r"decibars?|dbars?|db": "dbar",
    r"met(er|re)s?": "m",
}
USUAL = {"temp": "degree_Celsius", "psal": "1"}  # what a variable is in if nothing says
_KELVIN = (("K", 1),)
_WHOLE = {
    "degree_Celsius": _Meaning(_KELVIN, 1.0, 273.15),
    "degree_Fahrenheit": _Meaning(_KELVIN, 5 / 9, 459.67 * 5 / 9),
    "ipts-68": _Meaning(_KELVIN, 1 / 1.00024, 273.15),
    **dict.fromkeys(("1", "ppt", "‰"), _Meaning((), 1.0)),  # practical salinity too, which is not a mass fraction
}
_PASCAL, _JOULE = {"kg": 1, "m": -1, "s": -2}, {"kg": 1, "m": 2, "s": -2}
_SYMBOLS: dict[str, tuple[float, dict[str, int]]] = {
    **{name: (1.0, {name: 1}) for name in ("m", "s", "K", "mol", "S")},
    **dict.fromkeys("lL", (1e-3, {"m": 3})),
    "g": (1e-3, {"kg": 1}),
    "Pa": (1.0, _PASCAL),
    "bar": (1e5, _PASCAL),
    "J": (1.0, _JOULE),
    "W": (1.0, _JOULE | {"s": -3}),
    "ft": (0.3048, {"m": 1}),
    "fathom": (1.8288, {"m": 1}),
}
_PREFIXES = {"": 1.0, "Z": 1e21, "T": 1e12, "G": 1e9, "M": 1e6, "k": 1e3, "h": 1e2, "d": 0.1, "c": 0.01, "m": 1e-3}
_PREFIXES |= {"u": 1e-6, "n": 1e-9}
_WORDS = {
    "giga": "G", "mega": "M", "kilo": "k", "hecto": "h", "deci": "d", "centi": "c", "milli": "m", "micro|[µμ]": "u",
    "nano": "n", "met(er|re)s?": "m", "grams?": "g", "lit(er|re)s?": "l", "moles?": "mol", "seconds?": "s",
    "joules?": "J", "watts?": "W", "pascals?": "Pa", "bars": "bar", "feet|foot": "ft", "fathoms": "fathom",
    "[ _]per[ _]": "/", "²": "2", "³": "3", "[⁻−]": "-", "¹": "1", r"\^|\*\*|[{}]": "",
}  # fmt: skip
_TERM = re.compile(rf"([ .*·]*/? *)({'|'.join(_PREFIXES)})({'|'.join(_SYMBOLS)})(?![A-Za-z])(-?\d)?")
_VALID = r"[GMkcmun]?(m|g|s|J|W|K|Pa|mol|l|L|S)(\^?-?\d)?"


def cf_units(units: str) -> str | None:
    """Units as CF spells them, or None where they are not known to be valid.

    >>> cf_units("deg C"), cf_units("J/m^2"), cf_units("counts")
    ('degree_Celsius', 'J/m^2', None)
    """
    for pattern, name in _SPELLINGS.items():
        if re.fullmatch(pattern, units.strip().lower()):
            return name
    return units if re.fullmatch(rf"{_VALID}([ ./]{_VALID})*", units) else None


@functools.lru_cache(maxsize=256)
def _meaning(units: str) -> _Meaning | None:
    text = cf_units(units) or units.strip()
    if whole := _WHOLE.get(text) or _WHOLE.get(re.sub(r"^i?p?ts-?68$", "ipts-68", text.lower())):
        return whole
    if text.isupper() and re.search("/|PA$|BAR$", text) and "J" not in text and text != "MPA":  # as CCHDO's UMOL/KG
        text = text.lower()
    for word, symbol in (_WORDS | {"(?<![a-z]{2})pa$": "Pa"}).items():
        text = re.sub(word, symbol, text, flags=re.IGNORECASE)
    power = re.match(r"(?:10|1[eE])([-+]?\d\d?) +", text)
    factor, at, powers = 10.0 ** int(power[1] if power else 0), power.end() if power else 0, Counter[str]()
    while term := _TERM.match(text, at):
        size, bases = _SYMBOLS[term[3]]
        exponent = int(term[4] or 1) * (-1 if "/" in term[1] else 1)
        factor, at = factor * (size * _PREFIXES[term[2]]) ** exponent, term.end()
        powers.update({base: count * exponent for base, count in bases.items()})
    if at < len(text) or not powers:
        return None
    # A ratio keeps its base, so that g/kg is not taken for ml/l.
    return _Meaning(tuple(sorted((base, n) for base, n in powers.items() if n or not any(powers.values()))), factor)


def understood(units: str) -> bool:
    return _meaning(units) is not None


def conversion(from_units: str, to_units: str) -> tuple[float, float]:
    """The factor and then the offset that bring values from one unit to the other. Raises `UnitsError`."""
    if from_units.strip() == to_units.strip():
        return 1.0, 0.0
    old, new = _meaning(from_units), _meaning(to_units)
    if not old or not new:
        if not old and not new and from_units.strip().lower() == to_units.strip().lower():
            return 1.0, 0.0
        raise UnitsError(f"the units {to_units if old else from_units!r} are not understood")
    if old.kind != new.kind:
        raise UnitsError(f"{from_units!r} cannot be converted to {to_units!r}")
    return float(f"{old.factor / new.factor:.15g}"), (old.offset - new.offset) / new.factor


def convertible(from_units: str, to_units: str) -> bool:
    """Whether `convert` knows the way."""
    try:
        return bool(conversion(from_units, to_units))
    except UnitsError:
        return False


def convert(values: Any, from_units: str, to_units: str, difference: bool = False) -> Any:
    """Values in other units. Where the two mean the same, the very same object comes back.

    A `difference`, such as an anomaly or an error, is scaled and not shifted. Raises `UnitsError`, a ValueError, if
    either is blank or not understood (unless both are spelled alike), or if converting would need a property of the
    water: µmol/l to µmol/kg, g/kg to practical salinity, metres to decibars.

    >>> round(convert(285.15, "K", "deg C"), 9), convert(2.5, "GJ/m^2", "J m-2")
    (12.0, 2500000000.0)
    """
    factor, offset = conversion(from_units, to_units)
    if difference or not offset:
        return values if factor == 1 else values * factor
    return values * factor + offset
