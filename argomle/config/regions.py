"""The regions over which maps are integrated, and the ensemble that gives the integrals their errors."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from argomle.config.base import Section

ALL = "all"  # the region that always exists
_FORMS = "Write {lat: [south, north], lon: [west, east]} or {path: FILE, variable: MASK}"


class Region(Section):
    """A box, a mask, or what the two have in common. A box without `lon` is a band round the globe."""

    lat: tuple[float, float] | None = None
    lon: tuple[float, float] | None = None
    path: str | None = None
    variable: str | None = None

    @model_validator(mode="after")
    def _is_somewhere(self) -> Self:
        if self.lat and not -90 <= self.lat[0] < self.lat[1] <= 90:
            raise ValueError("lat should be [south, north] with -90 <= south < north <= 90")
        if self.lon and not (0 < abs(self.lon[1] - self.lon[0]) <= 360 and all(-360 <= x <= 720 for x in self.lon)):
            raise ValueError("lon should be [west, east]: two different longitudes at most 360 apart")
        if bool(self.path) != bool(self.variable):
            raise ValueError("a mask needs both `path`, its NetCDF file, and `variable`, its name there")
        if not (self.lat or self.lon or self.path):
            raise ValueError(f"it has neither edges nor a mask. {_FORMS}")
        return self


def _named(raw: Any) -> dict[str, Region]:
    """Check each region here, so that a message can name it."""
    if not isinstance(raw, Mapping):
        raise ValueError("should give each region a name, as {tropics: {lat: [-20, 20]}}")
    regions = {}
    for key, given in raw.items():
        name = str(key).strip()
        if name.lower() == ALL or not name or name in regions:
            why = "always exists" if name.lower() == ALL else "is given twice" if name else "is no name"
            raise ValueError(f"`{name}` {why}. Choose another name")
        if isinstance(given, list | tuple) and name in Region.model_fields:
            raise ValueError("should give each region a name, as {tropics: {lat: [-20, 20]}}")
        try:
            regions[name] = Region.model_validate(given)
        except ValidationError as error:
            first = error.errors()[0]
            if first["type"] == "value_error":
                raise ValueError(f"`{name}`: {first['msg'].removeprefix('Value error, ')}") from None
            what = f"its key `{first['loc'][0]}`" if first["loc"] else "it"
            problem = "is unknown" if first["type"] == "extra_forbidden" else "cannot be read"
            raise ValueError(f"`{name}`: {what} {problem}. {_FORMS}") from None
    return regions


Regions = Annotated[dict[str, Region], BeforeValidator(_named)]


class Ensemble(Section):
    members: int = Field(100, ge=2, le=10_000, description="fields drawn for the errors of integrals and trends")
    seed: int = Field(0, ge=0, lt=2**32, description="chooses which fields")
    keep: bool = Field(False, description="`argomle integrate` also writes every member, into ensemble.nc")
