"""What each variable turned out to be, once every file is read: its levels, its units and its names."""

from argomle.argo.batches import Contents
from argomle.argo.derived import LAYER_MEAN, definition
from argomle.argo.gather import Conversions
from argomle.argo.readers.names import usual_name
from argomle.argo.readers.reading import Request
from argomle.argo.units import USUAL, UnitsError, conversion, convertible
from argomle.errors import InputError
from argomle.field.levels import Layer, Level
from argomle.products.observations import describe


def origins(name: str, contents: list[Contents]) -> dict[str, str]:
    """Whether a variable was "read" or "computed", or both, each with such a file."""
    return {origin: file for batch in contents[::-1] for origin, file in batch.origins.get(name, {}).items()}


def levels_of(name: str, contents: list[Contents], request: Request, levels: list[float] | None) -> list[Level]:
    derived, found = definition(name), origins(name, contents)
    if not derived or not derived.summary or "computed" not in found:
        return [float(level) for level in levels] if levels else [None]
    if "read" in found:
        raise InputError(
            f"{found['read']} has a column `{name}`, while for {found['computed']} it is computed, and the two may "
            f"not mean the same. Run them apart, or ignore the column with input.columns: {{{name}: null}}."
        )
    return [Layer(*pair) for pair in request.settings.layers or ()] if derived.axis == "layer" else [None]


def attributes_of(name: str, units: str, contents: list[Contents]) -> dict[str, str]:
    """What was computed has the names of its definition. A column that was read may mean anything."""
    derived = definition(name) if "computed" in origins(name, contents) else None
    if not derived:
        return describe(name, units)
    if derived.units:
        return derived.attributes
    inner = definition(derived.needs[0])
    source = inner.attributes if inner and inner.units == units else describe(derived.needs[0], units)
    return source | {"long_name": f"layer mean of {source['long_name']}"}


def common_units(name: str, contents: list[Contents], request: Request, notes: list[str]) -> tuple[str, Conversions]:
    """A variable's units ("" where no file says), and how to convert the files that use others.

    Files that agree keep their units. Otherwise temperature is brought to °C, and the rest to those of the first file.
    """
    files = {units: file for batch in contents[::-1] for units, file in batch.units.get(name, {}).items()}
    stated = list(dict.fromkeys(units for batch in contents for units in batch.units.get(name, ()) if units))
    if not stated:
        return "", {}
    usual = USUAL.get(usual_name(name.removesuffix(LAYER_MEAN)) or "", "")
    mend = f"input.units: {{{name.removesuffix(LAYER_MEAN)}: UNITS}}"
    try:
        agree = all(conversion(units, stated[0]) == (1, 0) for units in stated)
        target = usual if not agree and convertible(stated[0], usual) else stated[0]
        ways = {units: way for units in stated if (way := conversion(units, target)) != (1, 0)}
    except UnitsError as error:
        other = next(units for units in stated if not convertible(units, stated[0]))
        raise InputError(
            f"the units of {name} differ: {stated[0]!r} in {files[stated[0]]} and {other!r} in {files[other]}, and "
            f"{error}. Convert one of them, or say what units that are not understood stand for with {mend}."
        ) from None
    if "" in files and name in request.settings.variables:
        unsure = f"{files['']} gives no units for {name}, and {files[stated[-1]]} gives {stated[-1]!r}"
        if (ways and target != usual) or (usual and convertible(target, usual) and conversion(target, usual) != (1, 0)):
            raise InputError(f"{unsure}. Say which it uses with {mend}.")
        if not usual or not convertible(target, usual):
            notes.append(f"{unsure}; they are taken to be the same")
    notes += [f"{name} is converted from {units!r} to {target!r} ({files[units]})" for units in ways]
    is_error = request.stored[name] != name
    return target, {units: (factor, 0.0 if is_error else offset) for units, (factor, offset) in ways.items()}
