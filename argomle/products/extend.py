"""Giving a published product later times, while its earlier ones stay bit for bit."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from argomle.cluster import stop
from argomle.files import atomic
from argomle.products.conventions import time_bounds

PROVISIONAL = "provisional"
_PROVISIONAL_ATTRIBUTES = {
    "long_name": "whether the next update may change the values at this time",
    "flag_values": np.arange(2, dtype="i1"),
    "flag_meanings": "final provisional",
}
_VALUES_AT_ONCE = 8_000_000


def read_provisional(path: Path) -> np.ndarray:
    """(time,). A product that has never been updated has no such time."""
    with netCDF4.Dataset(path) as file:
        return np.asarray(
            file[PROVISIONAL][:] > 0 if PROVISIONAL in file.variables else np.zeros(len(file["time"]), bool)
        )


def extend(
    path: Path, later: Path, first_redone: float, first_provisional: float, attributes: Mapping[str, Any]
) -> None:
    """Replace `path` by its own times before the day `first_redone`, and those of `later` from then on.

    `later` is the same kind of product. What has no time comes from it, and so do the global attributes, but for
    `attributes`.
    """
    published = path if path.exists() else later
    with atomic(path) as partial:
        with netCDF4.Dataset(published) as old, netCDF4.Dataset(later) as new, netCDF4.Dataset(partial, "w") as file:
            kept = int((old["time"][:] < first_redone).sum())
            redone = range(int((new["time"][:] < first_redone).sum()), len(new["time"]))
            file.setncatts(new.__dict__ | dict(attributes))
            _lay_out(file, new, kept + len(redone))
            flags = {name: old[name] for name in old.variables if old[name].dtype == "i1" and name not in new.variables}
            packed = []
            for name, variable in (new.variables | flags).items():
                if name == PROVISIONAL:
                    continue
                _create_like(file, variable)
                if "time" not in variable.dimensions:
                    file[name][...] = variable[...]
                    continue
                if name in old.variables and _has_same_chunks(old[name], variable):
                    packed.append(name)
                else:
                    _copy_times(old, file[name], range(kept), 0)
                _copy_times(new, file[name], redone, kept)
            if "time_bnds" in new.variables and "time_bnds" not in old.variables:  # as in earlier releases
                file["time_bnds"][:] = time_bounds(np.asarray(file["time"][:]))
            file.createVariable(PROVISIONAL, "i1", ("time",)).setncatts(_PROVISIONAL_ATTRIBUTES)
            file[PROVISIONAL][:] = file["time"][:] >= first_provisional
        _copy_chunks(published, partial, packed, kept)


def copy_with(source: Path, target: Path, attributes: Mapping[str, Any]) -> None:
    """With other global attributes, of which None removes one. The library can crash if one is replaced in place."""
    with atomic(target) as partial, netCDF4.Dataset(source) as old, netCDF4.Dataset(partial, "w") as file:
        file.setncatts({name: value for name, value in (old.__dict__ | dict(attributes)).items() if value is not None})
        _lay_out(file, old, len(old.dimensions.get("time", ())))
        for name, variable in old.variables.items():
            stop.check()
            _create_like(file, variable)
            for each in (variable, file[name]):
                each.set_auto_maskandscale(False)
                each.set_auto_chartostring(False)
            file[name][...] = variable[...]


def _has_same_chunks(old: netCDF4.Variable, new: netCDF4.Variable) -> bool:
    """Of one time each. They need not be unpacked, which would be nearly all the work."""

    def storage(variable: netCDF4.Variable) -> str:
        fill = variable.__dict__.get("_FillValue")
        return repr((variable.dimensions, variable.dtype, variable.chunking(), variable.filters(), fill))

    return new.ndim > 2 and new.dimensions[0] == "time" and new.chunking()[0] == 1 and storage(old) == storage(new)


def _copy_chunks(source: Path, target: Path, names: list[str], times: int) -> None:
    import h5py

    with h5py.File(source, "r") as old, h5py.File(target, "r+") as file:
        for name in names:
            stop.check()
            published = old[name]
            variable = file[name]
            if len(variable) < times:
                variable.resize(times, axis=0)
            sizes = (times, *published.shape[1:])
            corners = (range(0, size, step) for size, step in zip(sizes, published.chunks, strict=True))
            for corner in itertools.product(*corners):
                skipped_filters, data = published.id.read_direct_chunk(corner)
                variable.id.write_direct_chunk(corner, data, skipped_filters)


def _lay_out(file: netCDF4.Dataset, like: netCDF4.Dataset, times: int) -> None:
    for name, dimension in like.dimensions.items():
        file.createDimension(name, None if dimension.isunlimited() else times if name == "time" else len(dimension))


def _create_like(file: netCDF4.Dataset, variable: netCDF4.Variable) -> None:
    attributes = dict(variable.__dict__)
    storage: dict[str, Any] = {"fill_value": attributes.pop("_FillValue", None)}
    if isinstance(chunks := variable.chunking(), list):
        filters: Any = variable.filters()
        storage |= {name: filters[name] for name in ("zlib", "complevel", "shuffle")} | {"chunksizes": chunks}
    file.createVariable(variable.name, variable.dtype, variable.dimensions, **storage).setncatts(attributes)


def _copy_times(source: netCDF4.Dataset, target: netCDF4.Variable, times: range, first: int) -> None:
    """The source's `times` go to the target's from `first` on. A flag that it lacks is not set."""
    axis = target.dimensions.index("time")
    target.set_var_chunk_cache(size=2**24)
    shape = [len(target.group().dimensions[name]) for name in target.dimensions]
    for part in _blocks(shape, axis, times):
        stop.check()
        start = first + part[axis].start - times.start
        count = part[axis].stop - part[axis].start
        place = (*part[:axis], slice(start, start + count), *part[axis + 1 :])
        if target.name in source.variables:
            target[place] = source[target.name][part]
        else:
            target[place] = np.ma.masked if target.dtype.kind == "f" else 0


def _blocks(shape: list[int], axis: int, times: range) -> Iterator[tuple[slice, ...]]:
    """Parts of a variable that are small enough for memory. Members are taken one by one, as their chunks are."""
    per_time = int(np.prod(shape[:axis] + shape[axis + 1 :]))
    by_member = axis > 0 and per_time * len(times) > _VALUES_AT_ONCE
    step = max(1, _VALUES_AT_ONCE * (shape[0] if by_member else 1) // max(per_time, 1))
    for member in range(shape[0] if by_member else 1):
        for first in range(times.start, times.stop, step):
            part = [slice(0, size) for size in shape]
            part[axis] = slice(first, min(first + step, times.stop))
            if by_member:
                part[0] = slice(member, member + 1)
            yield tuple(part)
