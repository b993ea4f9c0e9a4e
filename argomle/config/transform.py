"""`model.transform`: the scale on which each variable is fitted."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

LOG = "log"
NONE = "none"
USUALLY_LOGARITHMIC = ("mld",)


def _by_variable(raw: Any) -> Any:
    if raw is None:
        return {}
    if not isinstance(raw, Mapping):
        raise ValueError("should name the variable, as {mld: log}")
    return {str(name).strip().lower(): NONE if kind in (None, False) else kind for name, kind in raw.items()}


Transforms = Annotated[dict[str, Literal["log", "none"]], BeforeValidator(_by_variable)]
