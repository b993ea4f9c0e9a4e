"""A folder of checkpoints that were all made from one recipe."""

import hashlib
import json
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from argomle.config import Config
from argomle.errors import ArgomleError
from argomle.products.provenance import provenance
from argomle.products.tile import Checkpoint, Variables, key_of, read_tile, write_tile

Recipe = dict[str, Any]


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def changed_settings(config: Config, section: str, but: tuple[str, ...] = ()) -> Recipe:
    """A section's keys that differ from their defaults, so that a key added in a later release changes no recipe."""
    values = getattr(config, section).model_dump(mode="json", exclude_defaults=True, exclude=set(but))
    return {f"{section}.{key}": value for key, value in values.items()}


def differences(old: Recipe, new: Recipe) -> dict[str, str]:
    """For each entry that differs, words that say how."""

    def shown(recipe: Recipe, name: str) -> str:
        section, _, key = name.partition(".")
        fields = getattr(getattr(Config.model_fields.get(section), "annotation", None), "model_fields", {})
        default = fields[key].default if key in fields else None
        return json.dumps(recipe.get(name, default), default=lambda _: {}).strip('"').removesuffix(".0")

    names = [name for name in {**old, **new} if old.get(name) != new.get(name)]
    return {name: f"{name} was {shown(old, name)} and is now {shown(new, name)}" for name in names}


@dataclass(frozen=True)
class Store:
    """Every checkpoint names its recipe, so there is no index to fall out of step, and a stranger is never read."""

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

    def find(self, name: str) -> Checkpoint | None:
        return read_tile(self.path(name), self.key)

    def read(self, name: str) -> Checkpoint:
        if found := self.find(name):
            return found
        raise ArgomleError(f"{self.path(name)} is missing or damaged. Run the command again to make it anew.")

    def write(self, name: str, variables: Variables, attributes: Mapping[str, Any] | None = None) -> None:
        own = provenance(f"Checkpoint {name}", self.config.as_dict()) | {"argomle_recipe": json.dumps(self.recipe)}
        write_tile(self.path(name), self.key, variables, own | dict(attributes or {}))

    def other_recipe(self) -> Recipe | None:
        """The recipe of the checkpoints here, if there are some and none follows this one."""
        stranger = None
        for path in self.folder.glob("*.nc"):
            key = key_of(path)
            if key == self.key:
                return None
            stranger = stranger or (key and path)
        found = read_tile(stranger) if stranger else None
        return found and json.loads(found.attributes["argomle_recipe"])

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
