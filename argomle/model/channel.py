"""A channel: one variable at one level."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from argomle.field.levels import Layer, Level, describe_level
from argomle.products.observations import stored_name


def level_name(variable: str, level: Level) -> str:
    """As "temp-300" or "heat_content-15-300"."""
    pressures = () if level is None else level if isinstance(level, Layer) else (level,)
    return "-".join([stored_name(variable), *(repr(float(pres)).removesuffix(".0") for pres in pressures)])


@dataclass(frozen=True)
class Channel:
    """`source` holds the variable's attributes in observations.nc: `long_name`, and `units` where they are known."""

    variable: str
    level: Level
    source: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def name(self) -> str:
        """For folders and keys, as "temp-300"."""
        return level_name(self.variable, self.level)

    @property
    def label(self) -> str:
        """For people, as "temp at 300 dbar"."""
        return describe_level(self.variable, self.level)

    @property
    def units(self) -> str | None:
        return self.source.get("units") or self.source.get("source_units")

    @property
    def prefix(self) -> str:
        """What the names of its fields begin with, in a product."""
        return stored_name(self.variable)
