"""NetCDF that is not Argo's own layout: points, profiles on shared or padded levels, and CF's ragged arrays."""

import math
from collections.abc import Iterator

import numpy as np

from argomle.argo.readers.arrays import Arrays, joined
from argomle.argo.readers.names import Names
from argomle.argo.readers.reading import NotProfiles, Reading, Unreadable
from argomle.argo.readers.table import ROWS_AT_A_TIME, Chunk, Table, position_columns, slices

MAX_ROWS = 2**32
_STANDARD_NAMES = {"time": "time", "latitude": "lat", "longitude": "lon", "sea_water_pressure": "pres"}


def points_table(arrays: Arrays, reading: Reading) -> Table:
    """Every variable as a column along the samples."""
    layout = _Dimensions(arrays, reading)
    columns = [label for label, name in layout.source.items() if layout.reaches(name)]
    attrs = {label: arrays.attr(layout.source[label], "units", "calendar") for label in columns}

    def chunks(columns: list[str]) -> Iterator[Chunk]:
        whole: dict[str, np.ndarray] = {}
        for rows in slices(layout.shape[0], max(1, ROWS_AT_A_TIME // max(1, math.prod(layout.shape[1:])))):
            yield {column: layout.column(layout.source[column], rows, whole) for column in columns}

    units = {label: str(found[0]) for label, found in attrs.items() if found[0] is not None}
    return Table(columns, chunks, units, {label: str(found[1]).lower() for label, found in attrs.items() if found[1]})


class _Dimensions:
    def __init__(self, arrays: Arrays, reading: Reading) -> None:
        self.arrays = arrays
        self.source = {name: name for name in arrays.variables}
        self.links: dict[str, tuple[str, str, bool]] = {}  # dimension -> the one below it, and by which variable
        known = Names(arrays.variables, reading)
        for name in arrays.variables:
            standard, sample, instance = arrays.attr(name, "standard_name", "sample_dimension", "instance_dimension")
            role = _STANDARD_NAMES.get(str(standard))
            if role and role not in self.source and not known.role(role):
                self.source[role] = name
            if len(dims := arrays.dims(name)) == 1 and (sample or instance):
                upper, lower = (dims[0], str(sample)) if sample else (str(instance), dims[0])
                self.links[upper] = (lower, name, bool(sample))
        names = Names(self.source, reading)
        lat, lon = (self.dims(self.source[column]) for column in position_columns(names))
        if lat != lon and min(math.prod(map(arrays.size, dims)) for dims in (lat, lon)) > 1:
            if "argomle_format" in arrays.attrs():
                raise NotProfiles("argomle product")
            raise Unreadable("a gridded field and not observations. A climatology to subtract belongs in mean.path")
        measured = [
            names.quantity(name, end) for name in (*reading.request.wanted, "pres") for end in ("", "_adjusted")
        ]
        shapes = [self.dims(self.source[column]) for column in measured if column]
        self.samples = max([*shapes, lat], key=lambda dims: (len(dims), math.prod(map(arrays.size, dims))))
        self.shape = tuple(map(arrays.size, self.samples)) or (1,)
        if math.prod(self.shape) > MAX_ROWS or math.prod(self.shape[1:]) > 40 * ROWS_AT_A_TIME:
            raise Unreadable(f"its arrays have the shape {self.shape}, over the limit. Split it into smaller files")
        self._ends: dict[str, np.ndarray] = {}

    def dims(self, name: str) -> tuple[str, ...]:
        """Without the dimension that spells out strings."""
        dims = self.arrays.dims(name)
        return dims[:-1] if self._spelled(name) else dims

    def _spelled(self, name: str) -> bool:
        dims, variables = self.arrays.dims(name), self.arrays.variables
        if not dims or variables[name].dtype != "S1":
            return False
        return not any(dims[-1] in self.arrays.dims(other) for other in variables if variables[other].dtype != "S1")

    def _chain(self, dim: str) -> list[str] | None:
        """The ragged dimensions from this one down to the samples."""
        chain: list[str] = []
        while (dim,) != self.samples:
            if dim not in self.links or dim in chain:
                return None
            chain.append(dim)
            dim = self.links[dim][0]
        return chain

    def reaches(self, name: str) -> bool:
        dims = self.dims(name)
        if len(set(dims)) < len(dims):
            return False
        outside = [dim for dim in dims if dim not in self.samples and self.arrays.size(dim) != 1]
        return not outside or (len(dims) == 1 and self._chain(dims[0]) is not None)

    def column(self, name: str, rows: slice, whole: dict[str, np.ndarray]) -> np.ndarray:
        """A variable's value at each sample of these rows. `whole` keeps what cannot be read by rows."""
        dims = self.dims(name)
        if dims and dims[:1] == self.samples[:1]:
            data = self._read(name, rows)
        else:
            if name not in whole:
                whole[name] = self._read(name, slice(None))
            data = whole[name]
            if len(dims) == 1 and (chain := self._chain(dims[0])):
                return data[self._owners(chain, rows)]
            if self.samples and self.samples[0] in dims:
                data = data[(slice(None),) * dims.index(self.samples[0]) + (rows,)]
        data = data.reshape([size for dim, size in zip(dims, data.shape, strict=True) if dim in self.samples])
        inside = [dim for dim in dims if dim in self.samples]
        data = data.transpose([inside.index(dim) for dim in self.samples if dim in inside])
        data = data[tuple(slice(None) if dim in inside else None for dim in self.samples) or ...]
        return np.broadcast_to(data, (rows.stop - rows.start, *self.shape[1:])).ravel()

    def _read(self, name: str, rows: slice) -> np.ndarray:
        data = self.arrays.read(name, rows)
        return joined(data) if self._spelled(name) else data

    def _owners(self, chain: list[str], rows: slice) -> np.ndarray:
        index = np.arange(rows.start, rows.stop)
        for dim in reversed(chain):
            _, name, counted = self.links[dim]
            if name not in self._ends:
                link = np.nan_to_num(self.arrays.read(name), nan=0 if counted else -1).astype(np.int64)
                self._ends[name] = np.cumsum(link) if counted else link
            index = np.searchsorted(self._ends[name], index, "right") if counted else self._ends[name][index]
            if index.min() < 0 or index.max() >= self.arrays.size(dim):
                raise Unreadable(f"{name} does not account for every sample, so the file is damaged. Write it again")
        return index
