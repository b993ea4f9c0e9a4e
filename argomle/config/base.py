"""What every section of the configuration shares."""

import re
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict


class Section(BaseModel):
    """A section refuses unknown keys. A field's description is its comment in `argomle init`."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def listed(value: Any) -> Any:
    """Let a single value stand for a list of one."""
    return value if value is None or isinstance(value, list | tuple) else [value]


def seconds(value: Any) -> Any:
    """Read a duration: seconds, "90s", "20m", "1.5h", "2d", "MM:SS", "HH:MM:SS" or "D-HH:MM:SS"."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        total = float(value)
    elif match := re.fullmatch(r"(\d+(?:\.\d*)?|\.\d+) *(s|sec|m|min|h|d|)", str(value).strip().lower()):
        total = float(match[1]) * {"m": 60, "h": 3600, "d": 86400}.get(match[2][:1], 1)
    elif match := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):([0-5]\d)", str(value).strip()):
        total = sum(float(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True))
    else:
        total = 0.0
    if not total > 0:
        raise ValueError('should be a positive duration such as "11:30:00", "20m" or "90s"')
    return total


Duration = Annotated[float, BeforeValidator(seconds)]
