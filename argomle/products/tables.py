"""Tables in a NetCDF product: variables that are not on its grid, and that arrive a few rows at a time."""

from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from argomle.products.tile import Variables

_ATTRIBUTES = {"long_name": "part of the fitted model, for argomle's own use", "units": "1"}


def append_tables(path: Path, parts: Callable[[], Iterable[Variables]]) -> None:
    """Each part goes on along its variables' first dimensions. They are asked for twice, to be measured first."""
    import netCDF4

    rows: Counter[tuple[str, str]] = Counter()
    for part in parts():
        rows.update({(name, dims[0]): len(values) for name, (dims, values) in part.items()})
    if not rows:
        return
    lengths = {dim: length for (_, dim), length in rows.items()}
    written: dict[str, int] = {}
    with netCDF4.Dataset(path, "a") as file:
        for part in parts():
            for name, (dims, values) in part.items():
                if name not in written:
                    for dim, size in zip(dims, values.shape, strict=True):
                        if dim not in file.dimensions:
                            file.createDimension(dim, lengths.get(dim, size))
                    file.createVariable(name, values.dtype, dims, contiguous=True).setncatts(_ATTRIBUTES)
                start = written.get(name, 0)
                file[name][start : start + len(values)] = values
                written[name] = start + len(values)


def joined_tables(parts: Iterable[Variables]) -> dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, str]]]:
    """The same, as xarray takes them."""
    pieces: dict[tuple[str, tuple[str, ...]], list[np.ndarray]] = {}
    for part in parts:
        for name, (dims, values) in part.items():
            pieces.setdefault((name, dims), []).append(values)
    return {name: (dims, np.concatenate(values), _ATTRIBUTES) for (name, dims), values in pieces.items()}
