"""Which temperature a file says that it holds, and the conversions between the three kinds."""

import re
from collections.abc import Iterable
from typing import Any, Literal

import gsw
import numpy as np

Kind = Literal["in-situ", "potential", "Conservative"]
IN_SITU: Kind = "in-situ"

# The first that matches a label decides. POTM is SeaDataNet's code.
_KINDS: dict[str, Kind | None] = {
    r"anomal|differen|error|tenden|increment|bias": None,
    r"in ?situ": IN_SITU,
    r"conservative|\bcons temp": "Conservative",
    r"potential|\bpot ?temp|\bptemp|\bpotm|\btheta\b": "potential",
    r"^sea water temperature$": IN_SITU,
}


def kind_of(labels: Iterable[Any]) -> Kind | None:
    """What the first telling label says. Give the long name first: models copy the standard name from a template.

    >>> kind_of(["Temperature", "sea_water_potential_temperature"]), kind_of(["Temperature", None])
    ('potential', None)
    """
    stated = None
    for label in labels:
        words = re.sub(r"[\W_]+", " ", str(label or "")).strip().lower()
        pattern = next((pattern for pattern in _KINDS if re.search(pattern, words)), None)
        if pattern and words != "sea water temperature":
            return _KINDS[pattern]
        if pattern:  # CF's name for in-situ temperature, which as a long name is said of any
            stated = IN_SITU
    return stated


def converted(celsius: np.ndarray, given: Kind, wanted: Kind, salinity: np.ndarray, pres: Any) -> np.ndarray:
    """By TEOS-10. `salinity` may be practical or absolute, since the difference moves the result by about 0.001 K."""
    absolute = gsw.SR_from_SP(salinity)
    with np.errstate(invalid="ignore"):
        if given == IN_SITU:
            conservative = gsw.CT_from_t(absolute, celsius, pres)
        elif given == "potential":
            conservative = gsw.CT_from_pt(absolute, celsius)
        else:
            conservative = celsius
        if wanted == "potential":
            return gsw.pt_from_CT(absolute, conservative)
        return gsw.t_from_CT(absolute, conservative, pres) if wanted == IN_SITU else conservative
