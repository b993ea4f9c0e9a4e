"""MATLAB files of vectors, as Kuusela's group keeps them: profLatAggrMonth, profJulDayAggrMonth and so on."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from argomle.argo.readers.names import Names
from argomle.argo.readers.reading import Reading, Unreadable
from argomle.argo.readers.table import Chunk, Table, position_columns

_DECORATED = re.compile(r"(?:prof|interp)([A-Z]\w*?)(?:Aggr\w*)?")
_PROFILES_AT_A_TIME = 5000


def matlab_table(path: Path, reading: Reading) -> Table:
    vectors = {name: value.ravel() for name, value in _load(path).items() if value.size == max(value.shape, default=0)}
    for name in list(vectors):  # each is also known by its plain name: profLatAggrMonth as Lat
        if match := _DECORATED.fullmatch(name):
            vectors.setdefault({"CycleNumber": "cycle", "Mode": "data_mode"}.get(match[1], match[1]), vectors[name])
    count = len(vectors[position_columns(Names(vectors, reading))[0]])
    vectors = {name: vector for name, vector in vectors.items() if len(vector) == count}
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
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            content = loadmat(file)
    except NotImplementedError:
        raise Unreadable("a MATLAB 7.3 file. Save it again with save(..., '-v7')") from None
    except Exception as error:  # SciPy raises whatever the damage leads to
        raise Unreadable(f"a truncated or damaged MATLAB file ({error}). Copy or save it again") from None
    arrays = {name: value for name, value in content.items() if isinstance(value, np.ndarray)}
    for name, value in list(arrays.items()):
        if value.dtype.names:  # a struct of vectors
            del arrays[name]
            if value.size == 1:
                arrays |= {field: np.asarray(value.flat[0][field]) for field in value.dtype.names}
    return arrays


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
