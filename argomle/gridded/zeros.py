"""Telling the zeros that a model writes on land and under the sea floor from water that is at zero.

Water comes to zero by degrees, and a fill begins with a jump. So each patch of zeros is judged by its edge.
"""

import enum
import re

import numpy as np

from argomle.argo.readers.names import usual_name
from argomle.argo.units import cf_units, convertible
from argomle.field.land import is_land

_FREEZING_KELVIN = 273.15
_STEEPER = 3.0  # a jump is this many times the step between the next two nodes
_LEAST_JUMP_KELVIN = 0.5
_LEAST_PATCH = 4  # nodes: fewer zeros together may be the work of rounding
_SEA_SALINITY = 20.0  # a map whose median is above this is of the open sea, which is nowhere fresh
_OFTEN_ZERO = (
    r"\b(ice|si?conc?|sic|aice|fraction|frac|mask|flag|count|number|index|indicator|precip\w*|rain\w*|snow\w*|"
    r"cloud\w*|runoff|shortwave|distance|\w*anom\w* cycle|seasonal cycle)\b"
)


class Quantity(enum.Enum):
    TEMPERATURE = enum.auto()
    SALINITY = enum.auto()
    OFTEN_ZERO = enum.auto()  # such as sea ice, which ends at a sharp edge
    OTHER = enum.auto()


def quantity_of(name: str, labels: list[str], units: str) -> Quantity:
    words = re.sub(r"[\W_]+", " ", " ".join([name, *labels])).lower()
    if not re.search(r"anom|differen|error|gradient|tenden", words):
        if usual_name(name) == "temp" or re.search("temp|theta", words) or convertible(units, "K"):
            return Quantity.TEMPERATURE
        if usual_name(name) == "psal" or re.search(r"salin|psal|^(so|salt|sss|sos|s an)\b", words):
            return Quantity.SALINITY
    return Quantity.OFTEN_ZERO if re.search(_OFTEN_ZERO, words) else Quantity.OTHER


def zeros_of(values: np.ndarray, units: str) -> np.ndarray:
    """Also 0 °C in a file that has been brought to kelvin with its fills."""
    if cf_units(units) == "K":
        return (values == 0) | (np.abs(values - _FREEZING_KELVIN) < 2e-5)
    return values == 0


def dry_nodes(values: np.ndarray, lat: np.ndarray, lon: np.ndarray, quantity: Quantity, units: str) -> np.ndarray:
    """Which zeros of a whole map (lat, lon) are fills. It has some other values."""
    zeros = zeros_of(values, units)
    others = values[np.isfinite(values) & ~zeros]
    if quantity is Quantity.SALINITY and np.median(others) > _SEA_SALINITY:
        return zeros
    if cf_units(units) == "K" and np.median(others) > 200:
        celsius = np.where(zeros, 0.0, values - _FREEZING_KELVIN)
        return (values == 0) | _dry_patches(celsius, lat, lon, quantity)
    if quantity is Quantity.OTHER and (others == others.round()).all() and np.abs(others).max() <= 10:
        return np.zeros(values.shape, bool)  # these are classes
    return _dry_patches(values, lat, lon, quantity)


def _dry_patches(values: np.ndarray, lat: np.ndarray, lon: np.ndarray, quantity: Quantity) -> np.ndarray:
    from scipy import ndimage

    patches, count = ndimage.label(values == 0)
    if not count:
        return np.zeros(values.shape, bool)
    patch, beside, beyond = _edges(patches, values)
    jump = _medians(patch, np.abs(beside), count)
    step = _medians(patch, np.abs(beyond - beside), count)
    above = np.bincount(patch[beside > 0], minlength=count + 1)
    below = np.bincount(patch[beside < 0], minlength=count + 1)
    sizes = np.bincount(patches.ravel())
    distinct = np.unique(values[np.isfinite(values) & (values != 0)])
    rounding = min(np.diff(distinct).min(), np.abs(distinct).min()) if len(distinct) > 2 else 0.0
    least = _LEAST_JUMP_KELVIN if quantity is Quantity.TEMPERATURE else 0.0
    has_both_signs = len(distinct) > 0 and distinct[0] < 0 < distinct[-1]
    crossing = np.minimum(above, below) > (above + below) / 4
    dry = (jump > np.fmax(_STEEPER * np.fmax(step, rounding), least)) & ~crossing
    # Where the water beside it is near zero too, only the shoreline can tell.
    unsure = ~dry & (sizes >= _LEAST_PATCH) & (has_both_signs or quantity is Quantity.TEMPERATURE)
    unsure[0] = False
    if unsure.any():
        rows, columns = np.nonzero(unsure[patches])
        on_land = _is_land(lat[rows], lon[columns])
        dry |= np.bincount(patches[rows, columns][on_land], minlength=count + 1) > sizes / 2
    dry[0] = False
    if has_both_signs and quantity is Quantity.OTHER and not (dry & (sizes >= _LEAST_PATCH)).any():
        dry[:] = False  # a few small patches in a noisy field are chance
    return dry[patches]


def freezing_sea(dry: np.ndarray, values: np.ndarray, lat: np.ndarray, lon: np.ndarray, units: str) -> np.ndarray:
    """At the surface, water at 0 °C joins the patch of the land beside it. It is at sea, and next to water as cold."""
    from scipy import ndimage

    others = np.isfinite(values) & ~zeros_of(values, units)
    celsius = values - _FREEZING_KELVIN if cf_units(units) == "K" else values
    nearest = ndimage.distance_transform_edt(~others, return_distances=False, return_indices=True)
    sea = dry & (np.abs(celsius) < 1) & (np.abs(celsius[tuple(nearest)]) <= _LEAST_JUMP_KELVIN)
    if sea.any():
        rows, columns = np.nonzero(sea)
        sea[rows, columns] = ~_is_land(lat[rows], lon[columns])
    return sea


def _is_land(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """On the lattice of ¼°, for which the shoreline is quick to load."""
    return is_land(np.clip(np.round(lat * 4) / 4, -90, 89.75), np.round(lon * 4) / 4)


def _edges(patches: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each step out of a patch onto another value: the patch, that value, and the next in the same direction."""
    others = np.pad(np.where(values == 0, np.nan, values), 2, constant_values=np.nan)
    rows, columns = np.nonzero(patches)
    parts = []
    for north, east in ((1, 0), (-1, 0), (0, 1), (0, -1)):
        beside = others[rows + 2 + north, columns + 2 + east]
        edge = ~np.isnan(beside)
        beyond = others[rows[edge] + 2 + 2 * north, columns[edge] + 2 + 2 * east]
        parts.append((patches[rows[edge], columns[edge]], beside[edge], beyond))
    patch, beside, beyond = map(np.concatenate, zip(*parts, strict=True))
    return patch, beside, beyond


def _medians(patch: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """By the patch's number; NaN for one that has no value."""
    known = ~np.isnan(values)
    patch, values = patch[known], values[known]
    ordered = np.append(values[np.lexsort([values, patch])], np.nan)
    sizes = np.bincount(patch, minlength=count + 1)
    return np.where(sizes > 0, ordered[np.cumsum(sizes) - sizes + sizes // 2], np.nan)
