"""A user's gridded NetCDF files: finding and opening them, and telling their axes, whatever those are called."""

import contextlib
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import netCDF4
import numpy as np

from argomle.argo.readers.arrays import netcdf_fault
from argomle.errors import InputError

METRES = r"m|met(er|re)s?"
DECIBARS = r"dbars?|decibars?|db"
# The names and the units by which each axis is known.
_AXES = {
    "lat": (r"(nav_)?lat(itude)?s?|y", r"deg(rees?)?[_ ]?n(orth)?"),
    "lon": (r"(nav_)?lon(g|gitude)?s?|x", r"deg(rees?)?[_ ]?e(ast)?"),
    "pres": (r"pres(sure)?|[pz]?lev(el)?s?|depth\w?|z", DECIBARS),
    "time": (r"time|months?|t", r".* since .*"),
}
_SUFFIXES = (".nc", ".nc4", ".cdf")
_LIBRARY = threading.RLock()  # the NetCDF library is not safe in threads


def text(variable: Any, attribute: str) -> str:
    """An attribute in lower case, or "" if there is none."""
    return str(getattr(variable, attribute, "")).strip().lower()


def role_of(name: str, variable: Any) -> str | None:
    """Which axis a variable labels: "lat", "lon", "pres" or "time"."""
    by_units = (role for role, (_, units) in _AXES.items() if re.fullmatch(units, text(variable, "units")))
    by_name = (role for role, (names, _) in _AXES.items() if re.fullmatch(names, name.lower()))
    vertical = text(variable, "axis") == "z" or text(variable, "positive")
    return next(by_units, None) or next(by_name, None) or ("pres" if vertical else None)


def members(path: Path, key: str) -> list[Path]:
    """A file, the NetCDF files in and under a folder, or the files that match a pattern, in order."""
    if path.is_dir():
        paths = [one for one in path.rglob("[!.]*") if one.suffix.lower() in _SUFFIXES]
    elif path.exists() or not set("*?[") & set(str(path)):
        paths = [path]
    else:
        folder = next(parent for parent in path.parents if parent.is_dir())  # whose own name is no pattern
        matches = folder.glob(re.sub(r"\*{2,}(?![/\\])|(?<=[^/\\])\*{2,}", "*", str(path.relative_to(folder))))
        paths = [one for one in matches if one.is_file() and not one.name.startswith(".")]
    if not paths:
        raise InputError(f"{key}: {path} has no NetCDF file. Give a file, a folder or a pattern such as maps/*.nc.")
    return sorted(paths)


@contextlib.contextmanager
def open_gridded(path: Path, key: str) -> Iterator["GriddedFile"]:
    """Open the file that the configuration's `key` names. A fault in reading it becomes an InputError."""
    try:
        if not (fault := netcdf_fault(path)):
            with _LIBRARY, netCDF4.Dataset(path) as dataset:
                yield GriddedFile(path, key, dataset)
    except (OSError, RuntimeError) as error:
        fault = getattr(error, "strerror", None) or str(error)
    if fault:
        raise InputError(f"{key}: cannot read {path}: {fault}. Give a whole NetCDF file, not gzipped.")


class GriddedFile:
    """An open file. `names` maps the name of each field in lower case to its own."""

    def __init__(self, path: Path, key: str, dataset: netCDF4.Dataset) -> None:
        self.path, self.key, self.dataset = path, key, dataset
        self.names = {name.lower(): name for name, field in dataset.variables.items() if field.ndim >= 2}

    def refuse(self, problem: str, mend: str) -> NoReturn:
        raise InputError(f"{self.key}: {self.path} {problem}. {mend}.")

    def variable(self, name: str) -> Any:
        """The field of that name, in whatever case."""
        if name.lower() not in self.names:
            choice = ", ".join(list(self.names.values())[:30])
            self.refuse(f"has no field `{name}`", f"Name one of {choice}" if choice else "Give a gridded NetCDF file")
        return self.dataset[name if name in self.dataset.variables else self.names[name.lower()]]

    def coordinate(self, dimension: str) -> Any:
        """The variable that labels a dimension, whatever its name, or None."""
        along = [variable for variable in self.dataset.variables.values() if variable.dimensions == (dimension,)]
        known = [variable for variable in along if variable.name == dimension or role_of(variable.name, variable)]
        return max(known, key=lambda variable: variable.name == dimension, default=None)

    def role(self, dimension: str) -> str | None:
        variable = self.coordinate(dimension)
        return (variable is not None and role_of(variable.name, variable)) or role_of(dimension, None)

    def numbers(self, variable: Any, name: str) -> np.ndarray:
        """The values of a coordinate, which must all be there."""
        numeric = variable is not None and np.dtype(variable.dtype).kind in "iuf"
        if not numeric or not np.isfinite(values := np.ma.filled(variable[:].astype(float), np.nan)).all():
            self.refuse(f"lacks coordinate values for `{name}`", "Give a grid with a list of numbers on each axis")
        return values

    def axis(self, dimension: str) -> np.ndarray:
        return self.numbers(self.coordinate(dimension), dimension)

    def bounds_variable(self, coordinate: Any) -> Any:
        """What holds the edges of a coordinate's cells, or None. Tools often drop the attribute that links them."""
        if coordinate is None:
            return None
        linked = [str(getattr(coordinate, attribute, "")) for attribute in ("bounds", "climatology")]
        usual = [f"{coordinate.name}_{end}" for end in ("bnds", "bounds", "bound")]
        candidates = (self.dataset.variables.get(name) for name in linked + usual)
        edges = next((variable for variable in candidates if variable is not None), None)
        if edges is None or edges.size != 2 * coordinate.size or np.dtype(edges.dtype).kind not in "iuf":
            return None
        return edges

    def bounds(self, coordinate: Any) -> np.ndarray | None:
        """The (n, 2) edges of a coordinate's cells, if the file has them."""
        if (edges := self.bounds_variable(coordinate)) is None:
            return None
        values = np.ma.filled(edges[:].astype(float), np.nan)
        if edges.ndim == 2 and edges.dimensions[1:] == coordinate.dimensions:
            values = values.T
        return values.reshape(-1, 2) if np.isfinite(values).all() else None
