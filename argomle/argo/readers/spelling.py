"""Column names without their letter case, punctuation and units."""

import json
import re

_BRACKETED = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*)[)\]]", re.DOTALL)
_WITH_METHOD = re.compile(r"(.*?\S) \[([^\[\]]*)\] \(.*\)")  # as PANGAEA's `Temp [°C] (ITS-90)`
_UNIT_SUFFIX = re.compile(
    r"(.+?)[\W_]+(utc|gmt|iso|dbars?|db|decibars?|[hkm]?pa|m|met(?:er|re)s|psu|dd|[cne]|celsius|kelvin|fahrenheit|ft|feet"
    r"|deg(?:rees?)?(?:[ _]?(?:[cnefk]|north|east|celsius))?)",
    re.IGNORECASE,
)


def split_units(name: str) -> tuple[str, str]:
    """`temp (degree_Celsius)` and `pres_dbar` as a name and its units."""
    name = name.strip()
    match = len(name) < 200 and (
        _WITH_METHOD.fullmatch(name) or _BRACKETED.fullmatch(name) or _UNIT_SUFFIX.fullmatch(name)
    )
    return (match[1], match[2].strip()) if match else (name, "")


def plain_key(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def bare_key(name: str) -> str:
    return plain_key(split_units(name)[0])


def as_yaml(name: str) -> str:
    """As it has to be written in a configuration."""
    return name if re.fullmatch(r"[^\W\d][\w ]*", name) else json.dumps(name, ensure_ascii=False)
