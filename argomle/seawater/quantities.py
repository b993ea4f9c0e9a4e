"""Everything that `derive.variables` can name. A new quantity is one function of the `Water`, under `@quantity`.

Each returns (..., axis, lat, lon), where the leading dimensions are those of the maps, such as member and time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import gsw
import numpy as np

from argomle.argo import derived as of_profiles
from argomle.seawater.vertical import LEVEL, Crossing
from argomle.seawater.water import Water

Axis = Literal["pres", "pres_mid", "layer", "isotherm", "density"]
Formula = Callable[[Water], np.ndarray]


@dataclass(frozen=True)
class Quantity:
    name: str
    formula: Formula
    axis: Axis
    long_name: str
    units: str
    standard_name: str
    needs_salinity: bool
    needs_column: bool  # more than one level
    relative: bool  # to the reference pressure
    geostrophic: bool


QUANTITIES: dict[str, Quantity] = {}


def quantity(
    axis: Axis,
    long_name: str,
    units: str | None,
    standard_name: str = "",
    *,
    needs_salinity: bool = True,
    relative: bool = False,
    geostrophic: bool = False,
) -> Callable[[Formula], Formula]:
    """List a function under its own name."""

    def register(formula: Formula) -> Formula:
        QUANTITIES[formula.__name__] = Quantity(
            name=formula.__name__,
            formula=formula,
            axis=axis,
            long_name=long_name,
            units=units or "1",
            standard_name=standard_name,
            needs_salinity=needs_salinity,
            needs_column=axis != "pres" or relative,
            relative=relative,
            geostrophic=geostrophic,
        )
        return formula

    return register


def _named_as(definition: of_profiles.Derived) -> tuple[str, str | None, str]:
    """What can be computed from a profile has the same names here."""
    return definition.long_name, definition.units, definition.standard_name


@quantity("pres", *_named_as(of_profiles.SA))
def sa(water: Water) -> np.ndarray:
    return water.sa


@quantity("pres", *_named_as(of_profiles.CT))
def ct(water: Water) -> np.ndarray:
    return water.ct


@quantity("pres", *_named_as(of_profiles.SIGMA0))
def sigma0(water: Water) -> np.ndarray:
    return water.sigma0


@quantity("pres_mid", "squared buoyancy frequency", "s-2", "square_of_brunt_vaisala_frequency_in_sea_water")
def n2(water: Water) -> np.ndarray:
    return water.n2


@quantity("pres", "dynamic height anomaly", "m2 s-2", relative=True)
def dynamic_height(water: Water) -> np.ndarray:
    return water.dynamic_height


@quantity(
    "pres", "eastward geostrophic velocity", "m s-1", "geostrophic_eastward_sea_water_velocity",
    relative=True, geostrophic=True,
)  # fmt: skip
def u(water: Water) -> np.ndarray:
    return water.patch.northward_gradient(water.dynamic_height) / -water.patch.coriolis


@quantity(
    "pres", "northward geostrophic velocity", "m s-1", "geostrophic_northward_sea_water_velocity",
    relative=True, geostrophic=True,
)  # fmt: skip
def v(water: Water) -> np.ndarray:
    return water.patch.eastward_gradient(water.dynamic_height) / water.patch.coriolis


@quantity("layer", *_named_as(of_profiles.HEAT_CONTENT), needs_salinity=False)
def heat_content(water: Water) -> np.ndarray:
    middles = np.mean(water.column.layers, axis=1)[:, None, None]
    kilograms_per_dbar = of_profiles.PASCALS_PER_DBAR / gsw.grav(water.lat, middles)
    return of_profiles.HEAT_CONTENT.formula(water.over_layers(water.ct)) * kilograms_per_dbar


@quantity("layer", *_named_as(of_profiles.STERIC_HEIGHT))
def steric_height(water: Water) -> np.ndarray:
    return water.over_layers(water.volume_anomaly) * (of_profiles.PASCALS_PER_DBAR / of_profiles.STERIC_GRAVITY)


@quantity("isotherm", "depth of the isotherm", "m", needs_salinity=False)
def isotherm_depth(water: Water) -> np.ndarray:
    coldness = -water.temperature
    pres = [Crossing(coldness, -isotherm).of(water.pres) for isotherm in water.column.isotherms]
    return -gsw.z_from_p(np.concatenate(pres, axis=LEVEL), water.lat)


@quantity("density", "pressure on the density surface", "dbar", "sea_water_pressure_due_to_sea_water")
def pres_on_sigma0(water: Water) -> np.ndarray:
    return water.on_density_surfaces(water.pres)


@quantity("density", "Conservative Temperature on the density surface", "degree_Celsius", of_profiles.CT.standard_name)
def ct_on_sigma0(water: Water) -> np.ndarray:
    return water.on_density_surfaces(water.ct)


@quantity("density", "Absolute Salinity on the density surface", "g kg-1", of_profiles.SA.standard_name)
def sa_on_sigma0(water: Water) -> np.ndarray:
    return water.on_density_surfaces(water.sa)
