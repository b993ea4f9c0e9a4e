"""NetCDF that is not Argo's own layout: points, profiles on shared or padded levels, and CF's ragged arrays."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from argomle.argo.readers.archives import recognise
from argomle.argo.readers.arrays import Arrays, joined
from argomle.argo.readers.flags import flag_subject
from argomle.argo.readers.names import Names
from argomle.argo.readers.reading import NotProfiles, Reading, Unreadable
from argomle.argo.readers.table import ROWS_AT_A_TIME, Chunk, Table, position_columns, slices

MAX_ROWS = 2**32
_STANDARD_NAMES = {"time": "time", "latitude": "lat", "longitude": "lon", "sea_water_pressure": "pres"}


def points_table(arrays: Arrays, reading: Reading) -> Table:
    """Every variable as a column along the samples."""
    layout = _Dimensions(arrays, reading)
    columns = [label for label, name in layout.source.items() if layout.reaches(name)]
    attrs = {label: dict(layout.attrs[layout.source[label]]) for label in columns}
    for own in attrs.values():
        linked = [name for name in str(own.get("ancillary_variables", "")).replace(",", " ").split() if name in attrs]
        flags = [name for name in linked if "flag_meanings" in attrs[name] or flag_subject(name) is not None]
        flags = [
            name
            for name in flags
            if "flag_masks" not in attrs[name] and not re.search("origflag|sigfigs|_dm$|tests$", name.lower())
        ]
        own["flags"] = sorted(flags, key=lambda name: not re.search("primary|agg|rollup", name))
    reading.empty_profiles += layout.empty_profiles()

    def chunks(columns: list[str]) -> Iterator[Chunk]:
        whole: dict[str, np.ndarray] = {}
        for rows in slices(layout.shape[0], max(1, ROWS_AT_A_TIME // max(1, math.prod(layout.shape[1:])))):
            yield {column: layout.column(layout.source[column], rows, whole) for column in columns}

    units = {label: str(own["units"]) for label, own in attrs.items() if "units" in own}
    units |= {label: "IPTS-68" for label, own in attrs.items() if own.get("reference_scale") == "IPTS-68"}
    platform = str(arrays.attrs().get("platform_code", "")).strip()  # Copernicus and OceanSITES have one in each file
    return Table(columns, chunks, units, attrs).with_constants({"platform_code": platform} if platform else {})


class _Dimensions:
    def __init__(self, arrays: Arrays, reading: Reading) -> None:
        self.arrays = arrays
        self.attrs: dict[str, dict[str, Any]] = {name: dict(arrays.attrs(name)) for name in arrays.variables}
        self.source = {name: name for name in arrays.variables}
        for name, own in self.attrs.items():  # Ocean Data View numbers its variables
            if re.fullmatch(r"(meta)?var\d+", name) and (label := str(own.get("long_name", name))) not in self.source:
                self.source |= {label + end: name + end for end in ("", "_qc") if name + end in self.attrs}
        self.links: dict[str, tuple[str, str, bool]] = {}  # dimension -> the one above it, and by which variable
        self._same: dict[str, str] = {}  # dimension -> another that it only repeats
        self._numeric = {
            dim for name, own in arrays.variables.items() if own.dtype != "S1" for dim in arrays.dims(name)
        }
        layered = self.attrs.get("layer", {}).get("bounds") == "layer_bnds"  # as in argomle's own files
        own_names = recognise(arrays.variables).columns
        known = Names(self.source, reading, own_names)
        for name in arrays.variables:
            standard, sample, instance = arrays.attr(name, "standard_name", "sample_dimension", "instance_dimension")
            role = _STANDARD_NAMES.get(str(standard))
            if role and not (layered and name == "layer") and role not in self.source and not known.role(role):
                self.source[role] = name
            if len(dims := arrays.dims(name)) == 1 and (sample or instance):
                upper, lower = (dims[0], str(sample)) if sample else (str(instance), dims[0])
                self.links[lower] = (upper, name, bool(sample))
        names = Names(self.source, reading, own_names, self.attrs)
        lat, lon = (self.dims(self.source[column]) for column in position_columns(names))
        if lat != lon and min(math.prod(map(arrays.size, dims)) for dims in (lat, lon)) > 1:
            lat = self._one_for_each_time(lat, lon, names)
        if self._lie_on_no_level(names, reading, lat):
            del self.source[str(names.quantity("pres"))]
            names = Names(self.source, reading, own_names, self.attrs)
        wanted = reading.request.wanted_from(names.quantity)
        measured = [names.quantity(name, end) for name in (*wanted, "pres") for end in ("", "_adjusted")]
        shapes = [self.dims(self.source[column]) for column in measured if column]
        if layered and any("layer" in dims and arrays.size("layer") > 1 for dims in shapes):
            raise Unreadable(
                "its values are over several layers, and input has at most one in each profile. Give the profiles "
                "themselves with input.layers, or one layer at a time, as dataset.isel(layer=0)"
            )
        if any(dims[:1] and dims[0] in self.links for dims in shapes) and (depth := names.role("depth")):
            shapes.insert(0, self.dims(self.source[depth]))  # in WOD every cast has depths, and not every variable
        self.samples = max([*shapes, lat], key=lambda dims: (len(dims), math.prod(map(arrays.size, dims))))
        self.shape = tuple(map(arrays.size, self.samples)) or (1,)
        if math.prod(self.shape) > MAX_ROWS or math.prod(self.shape[1:]) > 40 * ROWS_AT_A_TIME:
            raise Unreadable(f"its arrays have the shape {self.shape}, over the limit. Split it into smaller files")
        self._ends: dict[str, np.ndarray] = {}

    def _lie_on_no_level(self, names: Names, reading: Reading, lat: tuple[str, ...]) -> bool:
        """Whether the variables sum up their profiles, as `mld` does, so that the pressures beside them are others'."""
        pres = names.quantity("pres")
        vertical = {*self.dims(self.source[pres])} - {*lat} if pres and not self.links else set()
        held = {name: column for name in reading.settings.variables if (column := names.quantity(name))}
        flat = [name for name, column in held.items() if vertical.isdisjoint(self.dims(self.source[column]))]
        flat = [name for name in flat if vertical and name in reading.request.summarised]
        if flat and len(flat) < len(reading.settings.variables):
            raise Unreadable(f"its `{flat[0]}` lies on no level, unlike the other variables. Give it a run of its own")
        return bool(flat)

    def _one_for_each_time(self, lat: tuple[str, ...], lon: tuple[str, ...], names: Names) -> tuple[str, ...]:
        """Copernicus's format 1.4 gives time, latitude, longitude and position a dimension each, of one length."""
        time = self.dims(self.source[column]) if (column := names.role("time")) else ()
        sizes = {tuple(map(self.arrays.size, dims)) for dims in (time, lat, lon)}
        if len(time) != 1 or len(sizes) > 1 or any({*lat, *lon} <= {*self.dims(name)} for name in self.attrs):
            if "argomle_format" in self.arrays.attrs():
                raise NotProfiles("argomle product")
            raise Unreadable("a gridded field and not observations. A climatology to subtract belongs in mean.path")
        flags = self.arrays.dims(self.source[column])[:1] if (column := names.role("position_qc")) else ()
        self._same = {dim: time[0] for dim in (*lat, *lon, *flags) if (self.arrays.size(dim),) in sizes}
        self._numeric.update(self._same)
        return time

    def dims(self, name: str) -> tuple[str, ...]:
        """Without the dimension that spells out strings."""
        dims = tuple(self._same.get(dim, dim) for dim in self.arrays.dims(name))
        return dims[:-1] if self._spelled(name) else dims

    def _spelled(self, name: str) -> bool:
        dims = self.arrays.dims(name)
        return bool(dims) and self.arrays.variables[name].dtype == "S1" and dims[-1] not in self._numeric

    def _chain(self, dim: str) -> list[str] | None:
        """The ragged dimensions from the samples up to just below this one."""
        chain, lower = list[str](), self.samples[0] if len(self.samples) == 1 else ""
        while lower != dim:
            if lower not in self.links or lower in chain:
                return None
            chain.append(lower)
            lower = self.links[lower][0]
        return chain

    def _is_sibling(self, dim: str) -> bool:
        """Whether a dimension holds the samples of just some of the casts, as each variable's does in WOD."""
        own, other = self.links.get(self.samples[0]) if len(self.samples) == 1 else None, self.links.get(dim)
        return bool(own and other and own != other and own[0] == other[0] and own[2] and other[2])

    def empty_profiles(self) -> int:
        link = self.links.get(self.samples[0]) if len(self.samples) == 1 else None
        return int((np.diff(self._link(self.samples[0]), prepend=0) == 0).sum()) if link and link[2] else 0

    def reaches(self, name: str) -> bool:
        dims = self.dims(name)
        if len(set(dims)) < len(dims):
            return False
        outside = [dim for dim in dims if dim not in self.samples and self.arrays.size(dim) != 1]
        return not outside or (len(dims) == 1 and (self._chain(dims[0]) is not None or self._is_sibling(dims[0])))

    def column(self, name: str, rows: slice, whole: dict[str, np.ndarray]) -> np.ndarray:
        """A variable's value at each sample of these rows. `whole` keeps what cannot be read by rows."""
        dims = self.dims(name)
        if dims and dims[:1] == self.samples[:1]:
            data = self._read(name, rows)
        elif len(dims) == 1 and self._is_sibling(dims[0]):
            return self._of_sibling(name, dims[0], rows)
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

    def _link(self, dim: str) -> np.ndarray:
        """Where each owner's part of a ragged dimension ends, or else the owner of each of its places."""
        _, name, counted = self.links[dim]
        if name not in self._ends:
            link = np.nan_to_num(self.arrays.read(name), nan=0 if counted else -1).astype(np.int64)
            self._ends[name] = np.cumsum(link.clip(0)) if counted else link
        return self._ends[name]

    def _owners(self, chain: list[str], rows: slice) -> np.ndarray:
        index = np.arange(rows.start, rows.stop)
        for dim in chain:
            upper, name, counted = self.links[dim]
            index = np.searchsorted(self._link(dim), index, "right") if counted else self._link(dim)[index]
            if index.min() < 0 or index.max() >= self.arrays.size(upper):
                raise Unreadable(f"{name} does not account for every sample, so the file is damaged. Write it again")
        return index

    def _of_sibling(self, name: str, dim: str, rows: slice) -> np.ndarray:
        own, other = self._link(self.samples[0]), self._link(dim)
        sizes = np.diff(other, prepend=0)
        if ((sizes > 0) & (sizes != np.diff(own, prepend=0))).any() or other[-1] > self.arrays.size(dim):
            raise Unreadable(f"{self.links[dim][1]} disagrees with {self.links[self.samples[0]][1]}. Download it again")
        cast = self._owners([self.samples[0]], rows)
        held = sizes[cast] > 0
        index = (np.arange(rows.start, rows.stop) + (other - own)[cast])[held]
        data = self._read(name, slice(index[0], index[-1] + 1)) if len(index) else np.empty(0)
        found = np.full(len(cast), np.nan, float if data.dtype.kind in "iuf" else object)
        found[held] = data
        return found
