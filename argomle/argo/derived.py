"""Variables that are computed from each profile by TEOS-10. A new one is one definition, and its place in `DERIVED`."""

import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import gsw
import numpy as np

from argomle.argo.layers import Samples, first_rise, integrate
from argomle.argo.units import USUAL
from argomle.config.inputs import Input

CP0 = 3991.86795711963  # J kg-1 K-1: TEOS-10's ratio of potential enthalpy to Conservative Temperature
STERIC_GRAVITY = 9.7963  # m s-2: TEOS-10 defines steric height with this constant
PASCALS_PER_DBAR = 1e4
LAYER_MEAN = "_layer_mean"

# From the good samples, the settings and the profiles' latitudes to (layer, profile) values and `LeftOut` verdicts.
Summary = Callable[[Samples, Input, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Derived:
    """`formula` takes the samples of each of `needs`, in order; `pres`, `lat` and `lon` may be among them.

    With no `summary` the result is brought to the levels like any measurement. With one, `axis` is "layer", or None
    for one value in each profile.
    """

    name: str
    needs: tuple[str, ...]
    formula: Callable[..., Any]
    long_name: str
    units: str | None  # None: those of what it needs
    standard_name: str = ""
    summary: Summary | None = None
    axis: str | None = "pres"
    usual_reach: float | None = None  # dbar: for speed, deeper samples are tried only where these do not span it

    @property
    def attributes(self) -> dict[str, str]:
        named = {"long_name": self.long_name, "standard_name": self.standard_name, "units": self.units}
        return {key: text for key, text in named.items() if text}


def _integral(samples: Samples, settings: Input, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return integrate(samples, settings.layers or [], settings.interpolation_gap, settings.interpolation)


def _mean(samples: Samples, settings: Input, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    total, verdict = _integral(samples, settings, lat)
    return total / np.diff(settings.layers or []), verdict


def _per_square_metre(samples: Samples, settings: Input, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of something per kilogram: ∫ dp / g, with gravity at the middle of the layer."""
    total, verdict = _integral(samples, settings, lat)
    return total * PASCALS_PER_DBAR / gsw.grav(lat, np.mean(settings.layers or [], axis=1, keepdims=True)), verdict


def _mixed_layer(samples: Samples, settings: Input, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pres, verdict = first_rise(samples, settings.mld.reference, settings.mld.threshold, settings.interpolation_gap)
    return -gsw.z_from_p(pres, lat)[None], verdict[None]


SA = Derived(
    "sa", ("psal", "pres", "lon", "lat"), gsw.SA_from_SP, "Absolute Salinity", "g kg-1", "sea_water_absolute_salinity"
)
CT = Derived(
    "ct",
    ("sa", "temp", "pres"),
    gsw.CT_from_t,
    "Conservative Temperature",
    "degree_Celsius",
    "sea_water_conservative_temperature",
)
SIGMA0 = Derived(
    "sigma0", ("sa", "ct"), gsw.sigma0, "potential density anomaly at 0 dbar", "kg m-3", "sea_water_sigma_theta"
)
HEAT_CONTENT = Derived(
    "heat_content",
    ("ct",),
    lambda ct: CP0 * ct,
    "ocean heat content",
    "J m-2",
    "integral_wrt_depth_of_sea_water_conservative_temperature_expressed_as_heat_content",
    summary=_per_square_metre,
    axis="layer",
)
STERIC_HEIGHT = Derived(
    "steric_height",
    ("sa", "ct", "pres"),
    lambda sa, ct, pres: gsw.specvol_anom_standard(sa, ct, pres) * (PASCALS_PER_DBAR / STERIC_GRAVITY),
    "steric height",
    "m",
    "steric_change_in_sea_surface_height",
    summary=_integral,
    axis="layer",
)
MLD = Derived(
    "mld",
    ("sigma0",),
    np.asarray,
    "mixed-layer depth",
    "m",
    "ocean_mixed_layer_thickness_defined_by_sigma_theta",
    summary=_mixed_layer,
    axis=None,
    usual_reach=150.0,
)

DERIVED = {each.name: each for each in (SA, CT, SIGMA0, HEAT_CONTENT, STERIC_HEIGHT, MLD)}
PLACE = ("pres", "lat", "lon")
FORMULA_UNITS = USUAL | {name: each.units for name, each in DERIVED.items()}


@functools.lru_cache(maxsize=256)
def definition(name: str) -> Derived | None:
    """How a variable is computed, or None if it can only be read."""
    source = name.removesuffix(LAYER_MEAN)
    if source in ("", name) or ((inner := definition(source)) and inner.summary):
        return DERIVED.get(name)
    return Derived(name, (source,), np.asarray, f"layer mean of {source}", None, summary=_mean, axis="layer")


def ingredients(name: str) -> list[str]:
    """A variable and all that it may be computed from, for an input may hold any of them.

    >>> ingredients("heat_content")
    ['heat_content', 'ct', 'sa', 'psal', 'temp']
    """
    needs = derived.needs if (derived := definition(name)) else ()
    return list(dict.fromkeys([name, *(part for need in needs if need not in PLACE for part in ingredients(need))]))


def measured(name: str, held: Collection[str] = ()) -> list[str]:
    """What has to be read for a variable, from an input that holds `held`.

    >>> measured("heat_content"), measured("heat_content", held=["ct"]), measured("doxy_layer_mean")
    (['psal', 'temp'], ['ct'], ['doxy'])
    """
    if name in held or not (derived := definition(name)):
        return [name]
    return list(dict.fromkeys(part for need in derived.needs if need not in PLACE for part in measured(need, held)))
