"""The CF units of what is derived from a variable, given the variable's own attributes."""

from collections.abc import Mapping
from typing import Any

from argomle.argo.units import cf_units

_TEMPERATURES = {"degree_Celsius": "K", "K": "K", "degree_Fahrenheit": "degree_Rankine"}
_DECADE = "(10 year)-1"


def _derived(source: Mapping[str, Any], pattern: str, dimensionless: str = "1") -> dict[str, str]:
    units = source.get("units")
    if not units:
        return {}
    if units in _TEMPERATURES:
        return {"units": pattern.format(_TEMPERATURES[units]), "units_metadata": "temperature: difference"}
    return {"units": dimensionless if units == "1" else pattern.format(units if pattern == "{}" else f"({units})")}


def on_scale(source: Mapping[str, Any]) -> dict[str, str]:
    """For values of the variable itself, which alone may have its standard name."""
    kept = {key: source[key] for key in ("standard_name", "units", "source_units") if key in source}
    return kept | ({"units_metadata": "temperature: on_scale"} if source.get("units") in _TEMPERATURES else {})


def difference(source: Mapping[str, Any]) -> dict[str, str]:
    return _derived(source, "{}")


def squared(source: Mapping[str, Any]) -> dict[str, str]:
    return _derived(source, "{}2")


def per_decade(source: Mapping[str, Any]) -> dict[str, str]:
    return _derived(source, "{} " + _DECADE, _DECADE)


def per_unit(source: Mapping[str, Any], units: str) -> dict[str, str]:
    """The units of a variable's slope against a covariate that is in `units`; none if either is not known.

    >>> per_unit({"units": "J m-2"}, "metres")
    {'units': '(J m-2) (m)-1'}
    """
    if not (known := cf_units(units)):
        return {}
    per = f"({_TEMPERATURES.get(known, known)})-1"
    return difference(source) if known == "1" else _derived(source, "{} " + per, per)
