"""A user's own list of floats to leave out, in the format of Argo's grey list."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from argomle.argo import times
from argomle.argo.profiles import float_code
from argomle.argo.readers.names import usual_name
from argomle.errors import InputError

_FORMAT = "PLATFORM_CODE,PARAMETER_NAME,START_DATE,END_DATE,QUALITY_CODE, as in 5905254,PSAL,20201218,,4"


class Exclusion(NamedTuple):
    float_code: int
    variable: str  # "pres" stands for all of them
    start: float
    end: float  # days since 1950; the first that is good again


def read_exclusions(path: Path, good_flags: Sequence[int]) -> tuple[Exclusion, ...]:
    """A line whose quality code is one of `good_flags` excludes nothing. A blank date or parameter means all."""
    from argomle.argo.readers.text import decoded

    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"input.exclude: cannot read {path}: {error.strerror}. Give a file of {_FORMAT}.") from None
    found = []
    for number, line in enumerate(decoded(io.BytesIO(data), data).read().replace("\0", "?").split("\n"), 1):
        if line.lstrip(' "').upper().startswith(("#", "PLATFORM")) or not line.strip(" \t,;"):
            continue
        cells = next(csv.reader([line[:10_000]], delimiter=(re.findall("[,;\t]", line) or [","])[0]))
        platform, variable, first, last, flag = [*(cell.strip() for cell in cells), "", "", "", ""][:5]
        start, end = _day(first, -np.inf), _day(last, np.inf) + 1
        if not re.fullmatch(r"[\w .-]+", platform) or not start < end or not re.fullmatch(r"\d?(\.0)?", flag):
            raise InputError(f"input.exclude: line {number} of {path} is {line[:80]!r}. It should be {_FORMAT}.")
        if not flag or int(flag[0]) not in good_flags:
            found.append(
                Exclusion(float_code(platform), usual_name(variable) or variable.lower() or "pres", start, end)
            )
    return tuple(found)


def _day(cell: str, blank: float) -> float:
    digits = re.fullmatch(r"(\d{4})-?(\d\d)-?(\d\d)(\.0)?", cell)
    return (
        float(times.from_digits(np.array(float("".join(digits.groups()[:3]))))) if digits else np.nan if cell else blank
    )


def excluded(head: np.ndarray, variable: str, exclusions: Sequence[Exclusion]) -> np.ndarray:
    """The profiles in which a measured variable is not to be used."""
    found, floats = np.zeros(len(head), bool), set(head["float_code"].tolist())
    for each in exclusions:
        if each.float_code in floats and each.variable in ("pres", usual_name(variable) or variable):
            found |= (head["float_code"] == each.float_code) & (head["time"] >= each.start) & (head["time"] < each.end)
    return found
