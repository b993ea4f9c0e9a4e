"""Columns of cells, however they are typed, as numbers, flags and text."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from argomle.argo.profiles import BLANK
from argomle.argo.readers.reading import Unsettled

_NO_VALUE = r"|nan|-nan|na|n/a|#n/a|#na|<na>|n.a.|nat|null|none|nil|missing|nd|\n|.|?|-|--|---|–|—"
NO_VALUE = frozenset(_NO_VALUE.split("|"))
_WRAPPED = re.compile(r"""b'(.*)'|="(.*)"|'(.*?)'?|"(.*)\"""", re.DOTALL)  # as Python and spreadsheets protect text
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf(inity)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{other}\d{{2,3}})*(\{other}\d{{3}})(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_ASCII = str.maketrans("−–－．，０１２３４５６７８９", "---.,0123456789")
_ANGLE = re.compile(r"([nsew]?) ?(-?[\d.,]+) ?[°º]? ?(?:([\d.,]+) ?['′] ?(?:([\d.,]+) ?(?:\"|″|'') ?)?)?([nsew]?)")


def is_numeric(column: Any) -> bool:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"


def text(item: Any) -> str:
    """One cell as trimmed text, "" where it stands for no value."""
    if isinstance(item, bytes):
        item = item.partition(b"\0")[0].decode("utf-8", errors="replace")
    elif isinstance(item, float | np.floating) and float(item).is_integer():
        item = int(item)
    cell = str(item).strip().strip("\u200b\ufeff")
    if match := _WRAPPED.fullmatch(cell):
        cell = match[match.lastindex or 0].strip()
    return "" if cell.lower() in NO_VALUE else cell


def distinct(column: Any) -> tuple[list[str], np.ndarray]:
    """The different cells of a column as text, and which of them each row holds."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if isinstance(column, pa.Array):
        encoded = pc.dictionary_encode(column, null_encoding="encode")
        return [text(item) for item in encoded.dictionary.to_pylist()], encoded.indices.to_numpy()
    try:
        index, items = pd.factorize(column, use_na_sentinel=False)
    except TypeError:  # cells that hold lists
        index, items = pd.factorize(np.array([str(item) for item in column], object))
    return [text(item) for item in items], index


def only(column: Any, rows: np.ndarray) -> Any:
    """A column that is empty but for these rows."""
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return pc.if_else(pa.array(rows), column, None)
    return np.where(rows, column if is_numeric(column) else column.astype(object), np.nan)


def letters(column: Any) -> np.ndarray:
    """Flags, modes or directions as the ASCII code of one capital or digit."""
    cells, index = distinct(column)
    return np.array([_letter(cell) for cell in cells], np.uint8)[index]


def _letter(cell: str) -> int:
    if re.fullmatch("0*[0-9]", digits := whole_number(cell)):
        return ord(digits[-1])
    if not cell:
        return BLANK
    return ord(cell[0].upper() if cell[0].isascii() and cell[0].isalpha() else "?")


def plain_numbers(column: Any) -> np.ndarray | None:
    """The column as floats if every cell is a number or empty, else None."""
    if not isinstance(column, pa.Array | pa.ChunkedArray):
        return np.array(column, float) if is_numeric(column) else None
    try:
        return np.array(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def decimal_mark(column: Any, angle: bool) -> str | None:
    """The decimal mark that a column proves. Angles have no thousands, so any mark in them is one."""
    if is_numeric(column):
        return None
    votes = {".": 0, ",": 0}
    for cell in distinct(column[:20_000])[0]:
        marks = re.findall("[.,]", cell) if len(cell) < 50 and re.fullmatch(r"[-+−]?[\d.,]*\d\S{0,5}", cell) else []
        if marks and (angle or not _GROUPED["," if marks[-1] == "." else "."].fullmatch(cell)):
            votes[marks[-1]] += 1
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def numbers(column: Any, name: str, decimal: str | None, angle: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The column as floats, and which rows hold something other than a number."""
    if (decimal != "," or is_numeric(column)) and (values := plain_numbers(column)) is not None:
        return values, np.zeros(len(values), bool)
    if decimal == "," and isinstance(column, pa.Array | pa.ChunkedArray) and pa.types.is_string(column.type):
        dotted = pc.any(pc.match_substring(column, ".")).as_py()
        if not dotted and (values := plain_numbers(pc.replace_substring(column, ",", "."))) is not None:
            return values, np.zeros(len(values), bool)
    cells, index = distinct(column)
    if decimal == "," and (angle or decimal_mark(column, False) == "."):
        decimal = None if angle else "."  # this column was written by other hands
    parsed = [_angle(cell) if angle else _number(cell, name, decimal) for cell in cells]
    values = np.array([np.nan if value is None else value for value in parsed], float)
    return values[index], np.array([value is None for value in parsed], bool)[index]


def _tidy(cell: str) -> str:
    cell = cell.translate(_ASCII).lower()
    negative = re.fullmatch(r"\(([\d.,]+)\)|([\d.,]+)-", cell)  # as some spreadsheet formats write it
    return f"-{negative[1] or negative[2]}" if negative else cell


def _number(cell: str, name: str, decimal: str | None) -> float | None:
    if not cell:
        return np.nan
    if len(cell) > 400:
        return None
    tidy = re.sub(r"(?<=\d)[\s'’_](?=\d{3})", "", _tidy(cell))
    tidy = re.sub(r"(?<=[\d.])d(?=[-+]?\d)", "e", tidy)
    if _GROUPED[decimal or "."].fullmatch(tidy):
        if decimal is None and "." not in tidy and tidy.count(",") == 1:
            raise Unsettled(
                f"{cell!r} in column {name!r} may have a decimal comma or a thousands comma. "
                'Set input.decimal to "," or "."'
            )
        tidy = tidy.replace("." if decimal == "," else ",", "")
    tidy = tidy.replace(",", ".")
    return float(tidy) if _PLAIN.fullmatch(tidy) else None


def _angle(cell: str) -> float | None:
    """Also 39.4 S, W 20.5 and 39°25'08"S."""
    tidy = _tidy(cell).replace(",", ".")
    if not cell or len(cell) > 400 or _PLAIN.fullmatch(tidy):
        return _number(tidy, "", ".")
    match = _ANGLE.fullmatch(tidy)
    if not match or not all(_PLAIN.fullmatch(part or "0") for part in match.groups()[1:4]):
        return None
    size = abs(float(match[2])) + float(match[3] or 0) / 60 + float(match[4] or 0) / 3600
    return -size if match[2].startswith("-") or (match[1] or match[5]) in ("s", "w") else size


def is_missing(values: np.ndarray, missing: list[float]) -> np.ndarray:
    """Fill values, in single or double precision, netCDF's own among them; and infinities."""
    fills = np.array([*missing, 9.969209968386869e36, 9.96921e36])
    with np.errstate(over="ignore"):
        return np.isinf(values) | np.isin(values, np.r_[fills, fills.astype(np.float32)])


def whole_number(cell: str) -> str:
    """An id without the separators or decimals that a program gave it; any other text as it is."""
    if re.fullmatch(r"[1-9]\d{0,2}([,.\s'’]\d{3}){2,}|[1-9]\d{0,2}([\s'’]\d{3})", cell):
        return re.sub(r"\D", "", cell)
    if re.fullmatch(r"\d(\.\d+)?[eE]\+?0*\d", cell) and float(cell).is_integer():  # NumPy's savetxt, MATLAB's -ascii
        return str(int(float(cell)))
    return match[1] if (match := re.fullmatch(r"\+?(\d+)([.,]0*)?", cell)) else cell
