"""Long tables, in which one column names each row's variable and another holds its value."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from argomle.argo.profiles import PRES, Profiles, differs
from argomle.argo.readers import cells
from argomle.argo.readers.names import SYNONYMS, Names, usual_name
from argomle.argo.readers.possible import FILL
from argomle.argo.readers.reading import Reading, Unreadable, Unsettled
from argomle.argo.readers.regroup import regroup
from argomle.argo.readers.spelling import bare_key
from argomle.argo.readers.table import Chunk, Table
from argomle.argo.units import conversion, convertible

MAX_NAMES = 1000
_PLACES = {name for role in ("time", "lat", "lon", "pres", "depth", "other_depth") for name in SYNONYMS[role]}


def widened(table: Table, reading: Reading) -> Table:
    """With a column for each variable that a long table names, empty in the rows of the others."""
    names = Names(table.columns, reading)
    label, value = names.role("variable"), names.role("value")
    if not value or all(names.quantity(name) not in (None, value) for name in reading.request.stored):
        return table
    if not (label := label or _naming_column(table, reading)):
        return table
    units = _variables(table, label, names.role("units"))
    if not units or len(units) > MAX_NAMES:
        return table
    flags = names.quantity(value.lower(), "_qc") or names.role("some_flag")
    sources = {name: (value, name) for name in units if name not in table.columns and bare_key(name) not in _PLACES}
    sources |= {f"{name}_qc": (flags, name) for name in sources if flags}
    mixed = len(units) > 1  # with one variable, the value column itself is as good as any
    columns = [column for column in table.columns if not mixed or column not in (value, flags)] + list(sources)
    for name in reading.request.wanted:
        found = Names(columns, reading).quantity(name)
        other = usual_name(name) and usual_name(next(iter(units))) not in (None, usual_name(name))
        if names.quantity(name) == value and (not found if mixed else other):
            raise Unsettled(
                f"column {value!r} is not all `{name}`: {label!r} names {', '.join(list(units)[:20])}. "
                f"Put one of those in input.variables, or choose one with input.columns: {{{name}: NAME}}"
            )
        if found in units and len(units[found]) > 1:
            raise Unsettled(f"{found} is given in {' and '.join(map(repr, units[found][:2]))}. Convert it to one unit")
        names.given(name + "_qc")

    place = [found for role in ("time", "lat", "lon", "pres", "depth", "float_id") if (found := names.role(role))]
    chooses = reading.request.policy.values == "by_mode" and not names.role("data_mode") and place
    free = [name for name in units if name not in reading.settings.columns.values()]
    superseded = _adjusted_samples(table, label, value, place, free, reading) if chooses else {}

    def chunks(wanted: list[str]) -> Iterator[Chunk]:
        own = [sources[column][0] if column in sources else column for column in wanted]
        for chunk in table.chunks(list(dict.fromkeys([label, *own, *place * bool(superseded)]))):
            texts, index = cells.distinct(chunk[label])
            labels = np.array(texts, object)
            rows = {name: (labels == name)[index] for name in {sources[c][1] for c in wanted if c in sources}}
            for name in rows.keys() & superseded.keys():
                rows[name] &= ~np.isin(_samples(chunk, place), superseded[name])
            yield {
                column: cells.only(chunk[source], rows[sources[column][1]]) if column in sources else chunk[source]
                for column, source in zip(wanted, own, strict=True)
            }

    stated = {name: found[0] if found else table.units_of(value) for name, found in units.items()}
    attrs = {column: table.attrs.get(source, {}) for column, (source, _) in sources.items()}
    hints = table.hints | {"platformtype", "valueqc"} if names.among("platform_type") else table.hints
    return replace(
        table,
        columns=columns,
        chunks=chunks,
        units=table.units | stated,
        attrs=table.attrs | attrs,
        hints=hints,
        long=mixed,
    )


def _samples(chunk: Chunk, place: list[str]) -> np.ndarray:
    """A number for each row that is the same for the rows of one sample."""
    found = (cells.distinct(chunk[column]) for column in place)
    columns = {
        number: pd.util.hash_array(np.array(texts, object))[index] for number, (texts, index) in enumerate(found)
    }
    return pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy()


def _adjusted_samples(
    table: Table, label: str, value: str, place: list[str], names: list[str], reading: Reading
) -> dict[str, np.ndarray]:
    """For a variable such as TEMP, the samples that have a value of TEMP_ADJUSTED, which then takes its place."""
    twins = {raw: name for raw in names for name in names if name.lower() == f"{raw.lower()}_adjusted"}
    found: dict[str, list[np.ndarray]] = {raw: [np.empty(0, np.uint64)] for raw in twins}
    for chunk in table.chunks(list(dict.fromkeys([label, value, *place]))) if twins else ():
        labels, index = cells.distinct(chunk[label])
        decimal = reading.settings.decimal or cells.decimal_mark(chunk[value], angle=False) or "."
        values = cells.numbers(chunk[value], value, decimal)[0]
        held = (np.abs(values) < 1e30) & (values != FILL) & ~cells.is_missing(values, reading.settings.missing)
        samples = _samples(chunk, place)
        for raw, name in twins.items():
            found[raw].append(samples[(np.array(labels, object) == name)[index] & held])
    return {raw: np.concatenate(parts) for raw, parts in found.items()}


def _naming_column(table: Table, reading: Reading) -> str | None:
    """A column whose cells are names such as TEMP and PSAL, whatever it is called itself."""
    if reading.settings.columns.get("variable", "") is not None:
        with contextlib.suppress(Unreadable):  # over a column that is never used
            for name, column in next(table.chunks(list(dict.fromkeys(table.columns))), {}).items():
                if any(len(cell) > 2 and usual_name(cell) for cell in cells.distinct(column)[0][:MAX_NAMES]):
                    return name
    return None


def _variables(table: Table, label: str, unit: str | None) -> dict[str, list[str]]:
    """Each variable that is named, with the different units that its rows state."""
    found: dict[str, list[str]] = {}
    for chunk in table.chunks([label, unit] if unit else [label]):
        texts, index = cells.distinct(chunk[label])
        spellings, which = cells.distinct(chunk[unit]) if unit else ([""], np.zeros(len(index), int))
        for pair in np.unique(index.astype(np.int64) * len(spellings) + which).tolist():
            known, units = found.setdefault(texts[pair // len(spellings)], []), spellings[pair % len(spellings)]
            if units and not any(convertible(units, other) and conversion(units, other) == (1, 0) for other in known):
                known.append(units)
    found.pop("", None)
    return found


def merged(parts: Iterable[Profiles], reading: Reading, has_pressure: bool) -> Iterator[Profiles]:
    """Whole profiles, with the variables of each sample on one row, as the seawater formulas need them."""
    if not has_pressure:
        parts = (replace(part, values=part.values | {PRES: np.zeros(len(part.head))}) for part in parts)
    for profiles in regroup(parts, reading.request.scratch):
        profiles = _merged(profiles, reading)
        if not has_pressure:
            del profiles.values[PRES]
        yield profiles


def _merged(profiles: Profiles, reading: Reading) -> Profiles:
    owner = profiles.owners()
    new = differs([owner, profiles.values[PRES]])
    start = np.flatnonzero(new)[np.cumsum(new) - 1]
    used = new.copy()
    for name in profiles.values.keys() - {PRES}:
        held = ~np.isnan(profiles.values[name])
        before = np.cumsum(held) - held
        target = (start + before - before[start])[held]  # a second value at one pressure goes on a second row
        used[target] = True
        for columns, blank in ((profiles.values, np.nan), (profiles.flags, ord(" "))):
            if name in columns:
                moved = np.full_like(columns[name], blank)
                moved[target] = columns[name][held]
                columns[name] = moved
    reading.rows["merged"] += int((~used).sum())
    return profiles.samples(used, profiles.head, np.bincount(owner[used], minlength=len(profiles.head)))
