"""Where finished work is kept: in folders under `output`, or in memory."""

import contextlib
import fnmatch
import json
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from argomle.config import Config
from argomle.errors import ArgomleError
from argomle.products.provenance import provenance
from argomle.products.tile import (
    Checkpoint,
    Variables,
    claimed_key,
    key_of,
    read_rows,
    read_slice,
    read_some,
    read_tile,
    write_tile,
)
from argomle.runner.recipes import Recipe, digest

if TYPE_CHECKING:
    from argomle.model.stored import StoredClimatology


class Result(NamedTuple):
    """What a task makes: arrays with the names of their dimensions, and a few facts."""

    variables: Variables
    attributes: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Store:
    """A folder of checkpoints. Each names its recipe, and one that was made with other settings is ignored."""

    folder: Path
    recipe: Recipe
    config: Config

    @cached_property
    def key(self) -> str:
        return digest(self.recipe)

    def path(self, name: str) -> Path:
        return self.folder / f"{name}.nc"

    def has(self, name: str) -> bool:
        return key_of(self.path(name)) == self.key

    def has_arrived(self, name: str) -> bool:
        """A quicker `has`, for a checkpoint that another host has just written."""
        return claimed_key(self.path(name)) == self.key

    def find(self, name: str) -> Checkpoint | None:
        return read_tile(self.path(name), self.key)

    def read(self, name: str) -> Checkpoint:
        if found := self.find(name):
            return found
        raise self._lost(name)

    def read_slice(self, name: str, index: int | tuple[int | slice, ...]) -> Checkpoint:
        """One index of every array's first dimension. `session.run` has looked at the checksum, once for them all."""
        if not self.has_arrived(name):
            raise self._lost(name)
        return read_slice(self.path(name), index)

    def read_some(self, name: str, *arrays: str) -> dict[str, np.ndarray]:
        """Those of the `arrays` that it has. As for `read_slice`, the checksum has been looked at."""
        if not self.has_arrived(name):
            raise self._lost(name)
        return read_some(self.path(name), arrays)

    def _lost(self, name: str) -> ArgomleError:
        return ArgomleError(f"{self.path(name)} is missing or damaged. Run the command again to make it anew.")

    def read_rows(self, name: str, south: float, north: float) -> tuple[dict[str, np.ndarray], int]:
        """A band of a checkpoint that is sorted by `lat`, and the number of its first row."""
        return read_rows(self.path(name), south, north)

    def write(self, name: str, result: Result) -> None:
        own = provenance(f"Checkpoint {name}", self.config.as_dict()) | {"argomle_recipe": json.dumps(self.recipe)}
        write_tile(self.path(name), self.key, result.variables, own | dict(result.attributes or {}))

    def remove_parts(self, pattern: str) -> None:
        """Remove the checkpoints whose names match, once they have been joined. A killed run may have left some."""
        for path in self.folder.glob(f"{pattern}.nc"):
            path.unlink(missing_ok=True)

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def other_recipe(self) -> Recipe | None:
        """The recipe of the checkpoints here, if there are some and none follows this one."""
        other = None
        for path in self.folder.glob("*.nc"):
            key = key_of(path)
            if key == self.key:
                return None
            other = other or (key and path)
        found = read_tile(other) if other else None
        return found and json.loads(found.attributes["argomle_recipe"])


@dataclass(frozen=True)
class MemoryStore(Store):
    held: dict[str, Checkpoint] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return MemoryStore, (self.folder, self.recipe, self.config)

    def has(self, name: str) -> bool:
        return name in self.held

    def has_arrived(self, name: str) -> bool:
        return self.has(name)

    def find(self, name: str) -> Checkpoint | None:
        found = self.held.get(name)
        return found and Checkpoint({key: values.copy() for key, values in found.arrays.items()}, found.attributes)

    def read_slice(self, name: str, index: int | tuple[int | slice, ...]) -> Checkpoint:
        if name not in self.held:
            raise self._lost(name)
        arrays, attributes = self.held[name]
        return Checkpoint({key: values[index].copy() for key, values in arrays.items()}, attributes)

    def read_some(self, name: str, *arrays: str) -> dict[str, np.ndarray]:
        return {key: values for key, values in self.read(name).arrays.items() if key in arrays}

    def read_rows(self, name: str, south: float, north: float) -> tuple[dict[str, np.ndarray], int]:
        arrays = self.held[name].arrays
        lat = arrays.get("lat", np.empty(0))
        first = int(lat.searchsorted(south))
        last = int(lat.searchsorted(north, "right"))
        return {key: values[first:last] for key, values in arrays.items()}, first

    def write(self, name: str, result: Result) -> None:
        arrays = {key: values for key, (_, values) in result.variables.items() if values.size}  # as a file has them
        self.held[name] = Checkpoint(arrays, dict(result.attributes or {}))

    def remove_parts(self, pattern: str) -> None:
        for part in fnmatch.filter(self.held, pattern):
            del self.held[part]

    def clear(self) -> None:
        self.held.clear()


class Workspace:
    """Hands out the stores of one output folder."""

    in_memory = False

    def __init__(self, config: Config) -> None:
        self.config = config
        self.folder = config.resolve(config.output).absolute()

    def store(self, folder: Path, recipe: Recipe) -> Store:
        return Store(self.folder / folder, recipe, self.config)

    def fitted(self) -> contextlib.AbstractContextManager["StoredClimatology"]:
        """The climatology that `fitted` names."""
        from argomle.model.stored import open_climatology

        return open_climatology(self.config.resolve(self.config.fitted or ""))


class MemoryWorkspace(Workspace):
    """Writes no file. A copy that is sent to another process is empty: a task takes what it needs with it."""

    in_memory = True
    climatology: "StoredClimatology | None" = None  # it takes the place of the file that `fitted` names

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.held: dict[tuple[Path, str], dict[str, Checkpoint]] = {}

    def store(self, folder: Path, recipe: Recipe) -> Store:
        return MemoryStore(folder, recipe, self.config, self.held.setdefault((folder, digest(recipe)), {}))

    def fitted(self) -> contextlib.AbstractContextManager["StoredClimatology"]:
        return contextlib.nullcontext(self.climatology) if self.climatology else super().fitted()

    def __reduce__(self) -> tuple[type, tuple[Config]]:
        return MemoryWorkspace, (self.config,)
