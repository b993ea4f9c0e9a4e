"""JSON: profiles from the Argovis API, or plain records with one sample each."""

import json
import re
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from argomle.argo.readers.reading import Unreadable
from argomle.argo.readers.table import ROWS_AT_A_TIME, Chunk, Table

MAX_RECORD = 64 * 2**20  # characters
_BETWEEN = re.compile(r"[\s,\x1a]*")

Record = dict[str, Any]  # column -> one value, or a list with a value for each sample


def is_json(open_text: Callable[[], IO[str]]) -> bool:
    with open_text() as file:
        return bool(re.match(r'\s*(\[\s*[\[{\]]|\{\s*["}])', file.read(4096)))


def json_table(open_text: Callable[[], IO[str]]) -> Table:
    """The file is walked twice, first for its columns, so that only some profiles are ever in memory."""
    columns: dict[str, None] = {}
    units: dict[str, str] = {}
    for record in _records(open_text, units):
        columns |= dict.fromkeys(record)
    if not columns:
        raise Unreadable("it holds no profiles")

    def chunks(wanted: list[str]) -> Iterator[Chunk]:
        held: dict[str, list[Any]] = {column: [] for column in wanted}
        for record in _records(open_text, units):
            size = max([1, *(len(value) for value in record.values() if isinstance(value, list))])
            for column, cells in held.items():
                value = record.get(column)
                if value is None and column.endswith("_argoqc"):
                    value = 1  # this profile came without flags, though others have them
                cells += value + [None] * (size - len(value)) if isinstance(value, list) else [value] * size
            if len(held[wanted[0]]) >= ROWS_AT_A_TIME:
                yield {column: _array(cells) for column, cells in held.items()}
                held = {column: [] for column in wanted}
        if held[wanted[0]]:
            yield {column: _array(cells) for column, cells in held.items()}

    return Table(list(columns), chunks, units)


def _array(cells: list[Any]) -> np.ndarray:
    if set(map(type, cells)) <= {int, float, type(None)}:
        try:
            return np.array(cells, float)
        except OverflowError:
            pass
    return np.fromiter(cells, object, len(cells))


def _values(file: IO[str]) -> Iterator[Any]:
    """The items of a JSON array, or a series of JSON values, one at a time."""
    decoder, text = json.JSONDecoder(), file.read(2**20).lstrip()
    in_array = text.startswith("[")
    at, lines = int(in_array), 1
    while True:
        at = _BETWEEN.match(text, at).end()  # type: ignore[union-attr]
        if text[at : at + 1] == ("]" if in_array else "["):  # arrays may follow one another
            at, in_array = at + 1, not in_array
            continue
        try:
            value, at = decoder.raw_decode(text, at)
        except RecursionError:
            raise Unreadable("JSON nested many hundreds deep, which no profile is") from None
        except ValueError as error:
            more = file.read(max(2**20, len(text) - at)) if len(text) - at < MAX_RECORD else ""
            if more:
                text, at, lines = text[at:] + more, 0, lines + text.count("\n", 0, at)
                continue
            if at == len(text) and not in_array:
                return
            line = lines + getattr(error, "lineno", 1) - 1
            reason = getattr(error, "msg", error)
            raise Unreadable(f"truncated or invalid JSON at line {line:,} ({reason}). Download it again") from None
        yield value


def _records(open_text: Callable[[], IO[str]], units: dict[str, str]) -> Iterator[Record]:
    with open_text() as file:
        for number, value in enumerate(_values(file), 1):
            try:
                yield from _interpret(value, units)
            except (LookupError, TypeError, ValueError, AttributeError):
                raise Unreadable(
                    f"JSON item {number:,} is neither an Argovis profile (with geolocation, data and data_info) "
                    "nor a record of named values"
                ) from None


def _interpret(value: Any, units: dict[str, str]) -> Iterator[Record]:
    if "geolocation" in value:
        yield _profile(value, units)
    elif isinstance(table := value.get("table"), dict):  # ERDDAP's .json
        units |= {name: unit for name, unit in zip(table["columnNames"], table["columnUnits"], strict=True) if unit}
        yield from (dict(zip(map(str, table["columnNames"]), row, strict=True)) for row in table["rows"])
    else:
        yield {name: cell for name, cell in value.items() if not isinstance(cell, dict)}


def _profile(document: dict[str, Any], units: dict[str, str]) -> Record:
    """Argovis has already chosen between raw and adjusted values, and says which by each variable's mode."""
    lon, lat = (document["geolocation"] or {}).get("coordinates", (None, None))[:2]
    if (lon, lat) == (0, -90):  # how Argovis marks a missing position
        lon = lat = None
    record = {"float_id": str(document.get("_id", "")).partition("_")[0], "lat": lat, "lon": lon}
    for key in ("timestamp", "cycle_number", "profile_direction", "vertical_sampling_scheme"):
        record[key] = document.get(key)
    record |= {key: document[key] for key in ("geolocation_argoqc", "timestamp_argoqc") if key in document}
    data = document.get("data") or []
    if not data:
        return record
    names, keys, details = document["data_info"]
    for name, values, detail in zip(names, data, details or [[]] * len(names), strict=True):
        about = dict(zip(keys, detail, strict=False))
        record[str(name)] = list(values)
        if about.get("units"):
            units[name] = str(about["units"])
        if about.get("data_keys_mode") and not name.endswith("_argoqc"):
            record[f"{name}_data_mode"] = about["data_keys_mode"]
    return record
