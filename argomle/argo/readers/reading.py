"""What a reader is asked for, what it finds on the way, and how it refuses a file."""

import importlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from argomle.argo.derived import definition, ingredients
from argomle.argo.profiles import BLANK, TEXT_CODES, float_code
from argomle.argo.qc import WHOLE_PROFILE_VARIABLES, Policy, among, policy_of
from argomle.config.inputs import Input
from argomle.errors import InputError

DEPTH_NOTE = "the vertical is a depth, and is converted to pressure"


class Unreadable(InputError):
    """The file is damaged, empty or foreign. `input.on_error` says whether to go on without it."""


class Unsettled(InputError):
    """The file can be read in more than one way, and a key of the configuration must say which."""


class NotProfiles(Exception):
    """A sound file of the kind that a GDAC keeps beside its profiles. The message names the kind."""


def extra(module: str, kind: str) -> Any:
    """A reader that is not installed by default. Its absence stops the run, as the file itself is sound."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise Unsettled(f"{kind}, which needs {module}. Install it with `pip install 'argomle[archives]'`") from None


@dataclass(frozen=True)
class Request:
    settings: Input
    errors: Mapping[str, str]  # variable -> the column of its standard errors
    scratch: Path
    exclusions: Sequence[Any] = ()  # from input.exclude
    standard_depths: bool = False  # convert depths as at 45° everywhere, so that each depth is one level

    @cached_property
    def policy(self) -> Policy:
        return policy_of(self.settings)

    @cached_property
    def stored(self) -> dict[str, str]:
        """Everything that is brought to the levels, each with the variable whose flags it follows."""
        stored = {name: name for name in self.settings.variables}
        for variable, column in sorted(self.errors.items()):
            if variable in self.settings.variables:
                stored.setdefault(column, variable)
        return stored

    @cached_property
    def wanted(self) -> list[str]:
        """Everything that may be read."""
        return self.wanted_from(lambda _: False)

    def wanted_from(self, holds: Callable[[str], object]) -> list[str]:
        """What is read from a file that `holds` some variables, which then need no ingredients."""
        judged = WHOLE_PROFILE_VARIABLES if self.policy.whole_profile or self.policy.complete else ()
        parts = [part for name in self.stored for part in ([name] if holds(name) else ingredients(name))]
        computes_sa = "sa" in parts and not holds("sa")
        paired = self.settings.interpolation == "sa_ct_interp" and {"temp", "psal"} & set(parts)
        return list(dict.fromkeys([*parts, *judged, *["temp"] * computes_sa, *(("temp", "psal") if paired else ())]))

    @cached_property
    def summarised(self) -> list[str]:
        """The variables that sum up a stretch of a profile, unless the input holds them ready made."""
        return [name for name in self.settings.variables if (derived := definition(name)) and derived.summary]

    def shape(self, levels: list[float] | None) -> tuple[int, int]:
        """Of what is kept of a profile: each stored variable, then the verdicts on each summary, by level or layer."""
        layers = self.settings.layers if self.summarised else None
        return len(self.stored) + len(self.summarised), max(len(levels or [0]), len(layers or [0]))


@dataclass
class Reading:
    """The reading of one file."""

    request: Request
    verbatim: bool = False  # every row and cell is wanted as it is, and none may be unreadable
    rows: Counter[str] = field(default_factory=Counter)  # of tables: "read", and those left out by reason
    empty_profiles: int = 0  # that have no row at all
    notes: dict[str, str] = field(default_factory=dict)  # caveat -> an example, or ""
    ids: dict[int, str] = field(default_factory=dict)  # the text of each float code that is not the id itself
    units: dict[str, str] = field(default_factory=dict)  # of each variable found; "" where unknown
    computed: set[str] = field(default_factory=set)  # the variables that it does not hold ready made
    offered: list[str] = field(default_factory=list)  # what the file holds, where it lacks a variable
    settled: set[str] = field(default_factory=set)  # the keys of input.columns that were of use

    @property
    def settings(self) -> Input:
        return self.request.settings

    def code(self, name: str) -> int:
        code = float_code(name)
        if code >= TEXT_CODES:
            self.ids[code] = name
        return code

    def by_mode(
        self, mode: np.ndarray, read: Callable[[bool], tuple[np.ndarray, np.ndarray | None]]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Values and flags, raw or adjusted as each row's data mode asks. `read(adjusted)` gives either."""
        rule = self.request.policy.values
        adjusted = among(mode, "AD") if rule == "by_mode" else np.full(len(mode), rule == "adjusted")
        if adjusted.all() or not adjusted.any():
            return read(bool(adjusted.any()))
        (raw, raw_flags), (values, flags) = read(False), read(True)
        values = values.astype(np.result_type(raw, values))
        values[~adjusted] = raw[~adjusted]
        if flags is None or raw_flags is None:
            return values, raw_flags if flags is None else flags
        flags = flags.copy()
        flags[~adjusted] = raw_flags[~adjusted]
        return values, flags

    def in_allowed_modes(self, values: np.ndarray, mode: np.ndarray) -> np.ndarray:
        """Blank the rows of a variable whose own data mode the policy refuses."""
        allowed = among(mode, self.request.policy.data_modes) | (mode == BLANK)
        return values if allowed.all() else np.where(allowed.reshape(-1, *[1] * (values.ndim - 1)), values, np.nan)
