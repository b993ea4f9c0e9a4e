"""MATLAB files of vectors, cell arrays or matrices, also under the names of Kuusela's group, as profLatAggr."""

import pickle
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from argomle.argo.readers.flags import flag_subject
from argomle.argo.readers.names import Names
from argomle.argo.readers.reading import Reading, Unreadable, Unsettled
from argomle.argo.readers.table import Chunk, Table, position_columns

_DECORATED = re.compile(r"(?:prof|interp)([A-Z]\w*?)(?:Aggr\w*)?")
_PROFILES_AT_A_TIME = 5000


def matlab_table(path: Path, reading: Reading) -> Table:
    arrays = _load(path)
    for name in list(arrays):  # each is also known by its plain name: profLatAggrMonth as Lat
        if match := _DECORATED.fullmatch(name):
            arrays.setdefault({"CycleNumber": "cycle", "Mode": "data_mode"}.get(match[1], match[1]), arrays[name])
    names = Names(arrays, reading)
    count = arrays[position_columns(names)[0]].size
    vectors = {name: value.ravel() for name, value in arrays.items() if value.size == count and _is_vector(value)}
    for name, value in arrays.items():  # a row of characters, as profModeAggr
        if value.dtype.kind == "U" and value.size == 1 and len(value.item()) == count > 1:
            vectors[name] = np.array(list(value.item()))
    wanted = [column for name in reading.request.wanted if (column := names.quantity(name))]
    if matrix := next((column for column in wanted if column not in vectors and arrays[column].size), None):
        vectors |= _from_matrices(arrays, matrix, names, count)
    variable, *others = reading.settings.variables
    if "Variable" in vectors and not others and not Names(vectors, reading).quantity(variable):
        vectors[variable] = vectors["Variable"]
        reading.notes[f"the one value column, which has no name of its own, is taken as `{variable}`"] = ""

    def chunks(columns: list[str]) -> Iterator[Chunk]:
        for start in range(0, count, _PROFILES_AT_A_TIME):
            chunk = {column: vectors[column][start : start + _PROFILES_AT_A_TIME] for column in columns}
            yield _spread(chunk)

    return Table(list(vectors), chunks)


def _load(path: Path) -> dict[str, np.ndarray]:
    program = [sys.executable, "-P", str(Path(__file__).with_name("matfile.py")), str(path)]
    with subprocess.Popen(
        program, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as child:
        try:
            assert child.stdout
            found = pickle.load(child.stdout)  # written by that program, and not taken from the file
        except (EOFError, pickle.UnpicklingError):
            found = None
        finally:
            child.kill()
    if not isinstance(found, dict):
        reason = found or "its reader crashed, or ran out of memory"
        raise Unreadable(f"a truncated or damaged MATLAB file ({reason}). Copy or save it again")
    return found


def _is_vector(array: np.ndarray) -> bool:
    return array.size == max(array.shape, default=0)


def _from_matrices(arrays: dict[str, np.ndarray], main: str, names: Names, count: int) -> dict[str, np.ndarray]:
    """Arrays shaped like `main`, which is (level, profile) or (profile, level), as cells of one profile each."""
    shape, column = arrays[main].shape, names.quantity("pres") or names.role("depth") or names.role("other_depth")
    if arrays[main].size == count:  # time and position are matrices too
        return {name: value.ravel() for name, value in arrays.items() if value.shape == shape}
    if len(shape) != 2 or count not in shape:
        raise Unreadable(f"{main} has the shape {shape}, which does not fit {count:,} positions")
    vertical, by_row = arrays.get(column or "", np.empty(0)), shape[0] == count
    if shape[0] == shape[1]:
        if vertical.shape != shape:
            raise Unsettled(f"{main} is square, so its rows may be levels or profiles. Save pressure as a matrix too")
        down, across = (np.nansum(np.diff(vertical.astype(float), axis=axis)) for axis in (0, 1))
        by_row = abs(across) > abs(down)
    wanted, found = shape if by_row else shape[::-1], {}
    for name, value in arrays.items():
        if value.dtype.kind == "U" and flag_subject(name) is not None:  # a matrix of characters comes as its rows
            value = np.ascontiguousarray(value).view("U1").reshape(len(value), -1)
        if value.shape in (shape, shape[::-1]) and value.dtype != object:
            found[name] = np.fromiter(value if (value.shape == shape) == by_row else value.T, object, count)
        elif name == column and value.size == wanted[1]:
            found[name] = np.fromiter([value.ravel()] * count, object, count)
    return found


def _spread(chunk: dict[str, np.ndarray]) -> Chunk:
    """Cell arrays hold a vector of samples, or one string, for each profile."""
    cells = {name: [np.ravel(cell) for cell in column] for name, column in chunk.items() if column.dtype == object}
    if not cells:
        return chunk
    sizes = np.max([[len(cell) for cell in column] for column in cells.values()], axis=0).clip(1)
    spread = {name: np.repeat(column, sizes) for name, column in chunk.items() if name not in cells}
    for name, column in cells.items():
        if any(len(cell) not in (0, 1, size) for cell, size in zip(column, sizes, strict=True)):
            raise Unreadable(f"the cells of {name} differ in length from those of the other variables")
        filled = (cell if len(cell) else np.array([np.nan]) for cell in column)
        spread[name] = np.concatenate([np.broadcast_to(cell, size) for cell, size in zip(filled, sizes, strict=True)])
    return spread
