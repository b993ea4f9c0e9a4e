"""What `argomle derive` computes from the maps of temperature and salinity."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, field_validator, model_validator

from argomle.config.base import Section, listed
from argomle.config.inputs import MAX_LEVELS, _layers, _top_first

_FORM = "Write {lat: [FIRST, ..., LAST], lon: [FIRST, ..., LAST]}"
_Pressure = Annotated[float, Field(ge=0, le=12_000)]
_Isotherm = Annotated[float, Field(ge=-3, le=40)]
_Density = Annotated[float, Field(ge=0, le=40)]


def _rising(values: list[float] | None) -> list[float] | None:
    return None if values is None else sorted(set(values))


class Line(Section):
    """The corners of a section, in order. A single latitude or longitude serves every corner."""

    lat: Annotated[list[Annotated[float, Field(ge=-90, le=90)]], BeforeValidator(listed)]
    lon: Annotated[list[Annotated[float, Field(ge=-360, le=720)]], BeforeValidator(listed)]
    pres: tuple[_Pressure, _Pressure] | None = None  # top and bottom; by default, the water above the reference

    @property
    def corners(self) -> list[tuple[float, float]]:
        lat = self.lat * len(self.lon) if len(self.lat) == 1 else self.lat
        lon = self.lon * len(self.lat) if len(self.lon) == 1 else self.lon
        return list(zip(lat, lon, strict=False))

    @model_validator(mode="after")
    def _is_a_line(self) -> Self:
        if len(self.lat) != len(self.lon) and 1 not in (len(self.lat), len(self.lon)):
            raise ValueError(f"it has {len(self.lat)} latitudes and {len(self.lon)} longitudes. {_FORM}")
        if len({(lat, lon % 360) for lat, lon in self.corners}) < 2:
            raise ValueError(f"it needs two different points, and a corner at least every 180° of longitude. {_FORM}")
        if self.pres and self.pres[0] >= self.pres[1]:
            raise ValueError("pres should be [top, bottom] in dbar, the top first")
        return self


def read_line(given: Any) -> Line:
    """Raises a ValueError that says what is wrong in a user's words."""
    try:
        return Line.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        if first["type"] == "value_error":
            raise ValueError(first["msg"].removeprefix("Value error, ")) from None
        what = f"its key `{first['loc'][0]}`" if first["loc"] else "it"
        problems = {"extra_forbidden": "is unknown", "missing": "is missing"}
        raise ValueError(
            f"{what} {problems.get(first['type'], 'cannot be read, or is out of range')}. {_FORM}"
        ) from None


def _named(raw: Any) -> dict[str, Line]:
    """Check each line here, so that a message can name it."""
    if not isinstance(raw, Mapping) or any(isinstance(raw.get(key), list | tuple) for key in ("lat", "lon")):
        raise ValueError("should give each section a name, as {east: {lat: [-20, -8], lon: [80, 80]}}")
    lines = {}
    for key, given in raw.items():
        name = str(key).strip()
        if not name or name in lines:
            raise ValueError(f"`{name}` {'is given twice' if name else 'is no name'}. Choose another name")
        try:
            lines[name] = read_line(given)
        except ValueError as error:
            raise ValueError(f"`{name}`: {error}") from None
    return lines


class Derive(Section):
    variables: Annotated[list[str] | None, BeforeValidator(listed)] = Field(
        None, description="as [sigma0, u, v]; default: all, but isotherms and densities only if given"
    )
    layers: Annotated[
        list[tuple[_Pressure, _Pressure]] | None, BeforeValidator(_layers), AfterValidator(_top_first)
    ] = Field(None, min_length=1, max_length=MAX_LEVELS, description="dbar, as [[0, 700]]; default: the whole column")
    isotherms: Annotated[list[_Isotherm] | None, BeforeValidator(listed), AfterValidator(_rising)] = Field(
        None, min_length=1, max_length=MAX_LEVELS, description="°C, for isotherm_depth; default 20"
    )
    densities: Annotated[list[_Density] | None, BeforeValidator(listed), AfterValidator(_rising)] = Field(
        None, min_length=1, max_length=MAX_LEVELS, description="sigma0, as [26, 27], for pres_on_sigma0 and the like"
    )
    reference_pres: _Pressure | None = Field(
        None, description="dbar, of dynamic height and velocity; default: the deepest level"
    )
    sections: Annotated[dict[str, Line], BeforeValidator(_named)] = Field(
        {}, description="lines to find the transport through: {NAME: {lat: [..], lon: [..]}}"
    )

    @field_validator("variables")
    @classmethod
    def _are_known(cls, names: list[str] | None) -> list[str] | None:
        if names is None:
            return None
        from argomle.seawater.quantities import QUANTITIES  # only now, since gsw is slow to import

        names = list(dict.fromkeys(name.strip().lower() for name in names))
        for name in names:
            if name not in QUANTITIES:
                hint = "A transport comes with each of derive.sections. " if name == "transport" else ""
                raise ValueError(f"`{name}` cannot be derived. {hint}Choose from {', '.join(QUANTITIES)}")
        return names
