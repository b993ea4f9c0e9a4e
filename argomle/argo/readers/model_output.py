"""Two habits of ocean models: zero where there is no water, and a temperature that is not the one in situ.

Both are mended in whole profiles, with the help of salinity, which is read for this even if nobody asked for it.
"""

from collections.abc import Mapping

import numpy as np

from argomle.argo.profiles import PRES, Profiles
from argomle.argo.readers.names import usual_name
from argomle.argo.readers.reading import Reading, Unsettled
from argomle.argo.temperatures import IN_SITU, Kind, converted
from argomle.argo.units import convert, convertible

SALINITY = " salinity"  # its key among the samples; no variable can have this name
_CELSIUS = "degree_Celsius"
_SEA_SALINITY = 20.0  # data whose median is above this are of the open sea, which is nowhere fresh
_SMALL_STEP, _LARGE_STEP = 0.5, 3.0  # K or psu, from a profile's last other value to zero
_FROST_LATITUDE = 40.0  # nearer the equator, no water above the abyss is at 0 °C
_UNIFORM_DBAR = 200.0  # no real profile is exactly 0 over more than this


def mended(profiles: Profiles, kinds: Mapping[str, Kind], reading: Reading) -> Profiles:
    """`kinds` names the temperatures that are not in situ."""
    salinity = profiles.values.pop(SALINITY, profiles.values.get("psal"))
    _drop_zero_fills(profiles, salinity, reading)
    for name, kind in kinds.items():
        _bring_in_situ(profiles, name, kind, salinity, reading)
    return profiles


def _bring_in_situ(profiles: Profiles, name: str, kind: Kind, salinity: np.ndarray | None, reading: Reading) -> None:
    if PRES not in profiles.values:
        reading.notes[f"`{name}` is {kind} temperature, and with no pressure it is taken as it is"] = ""
        return
    if salinity is None:
        raise Unsettled(
            f"its `{name}` is {kind} temperature, and there is no salinity to convert it to in-situ temperature. "
            "Add salinity, or name it with input.columns: {psal: NAME}. To map it as it is, give it a name of its "
            "own, with input.variables: [theta] and input.columns: {theta: NAME}"
        )
    units = reading.units.get(name, "")
    units = units if convertible(units, _CELSIUS) else _CELSIUS
    values = profiles.values[name].astype(float)
    salinity = np.where((salinity > 0) & (salinity < 50), salinity, np.nan)
    in_situ = converted(convert(values, units, _CELSIUS), kind, IN_SITU, salinity, profiles.values[PRES])
    profiles.values[name] = np.where(np.isfinite(values), convert(in_situ, _CELSIUS, units), values)
    reading.notes[f"{kind} temperature is converted to in-situ temperature"] = ""
    if (np.isfinite(values) & np.isnan(salinity)).any():
        reading.notes[f"samples of {kind} temperature that have no salinity are left out"] = ""


def _drop_zero_fills(profiles: Profiles, salinity: np.ndarray | None, reading: Reading) -> None:
    """They become infinite, like the other values that no ocean has."""
    zeros = {name: values == 0 for name, values in profiles.values.items() if name != PRES}
    if not any(zero.any() for zero in zeros.values()):
        return
    temperatures = [name for name in zeros if usual_name(name) == "temp"]
    dry = np.zeros(profiles.sizes.sum(), bool)
    wet = dry.copy()
    if salinity is not None:
        if (salinity < 0).any():  # these are anomalies
            return
        wet = np.isfinite(salinity) & (salinity > 0)
        if wet.any() and np.median(salinity[wet]) > _SEA_SALINITY:
            dry |= salinity == 0
        dry |= _ends_in_zeros(profiles, salinity)
        for name in temperatures:
            dry |= (salinity == 0) & zeros[name]
    for name in temperatures:
        dry |= _ends_in_zeros(profiles, profiles.values[name]) & ~wet
    for name, zero in zeros.items():
        if (zero & dry).any():
            profiles.values[name] = np.where(zero & dry, np.inf, profiles.values[name])
            reading.notes[f"zeros of {name} that stand for land or the sea floor are left out"] = ""


def _ends_in_zeros(profiles: Profiles, values: np.ndarray) -> np.ndarray:
    """The zeros at the foot of each profile, or all through it, unless the water itself may come to zero there."""
    owner = profiles.owners()
    pres = profiles.values.get(PRES, np.zeros(len(owner)))
    rows = np.flatnonzero(np.isfinite(values) & np.isfinite(pres))
    rows = rows[np.lexsort([pres[rows], owner[rows]])]
    others = values[rows][values[rows] != 0]
    far_from_zero = len(others) > 0 and np.abs(others).min() > _LARGE_STEP
    bounds = np.searchsorted(owner[rows], np.arange(len(profiles.head) + 1))
    sampled = np.flatnonzero(np.diff(bounds))
    fills = np.zeros(len(owner), bool)
    for profile in sampled[values[rows[bounds[sampled + 1] - 1]] == 0]:
        samples = rows[bounds[profile] : bounds[profile + 1]]
        above = np.trim_zeros(values[samples], "b")
        if len(above):
            is_fill = _is_a_jump(above, pres[samples])
        else:
            warm = abs(profiles.head["lat"][profile]) < _FROST_LATITUDE and (len(samples) > 2 or far_from_zero)
            is_fill = warm or np.ptp(pres[samples]) > _UNIFORM_DBAR
        fills[samples[len(above) :]] = is_fill
    return fills


def _is_a_jump(above: np.ndarray, pres: np.ndarray) -> bool:
    """Whether the step from the last of these values to zero is more than the profile's own course explains."""
    count = len(above)
    jump = abs(float(above[-1]))
    rounded = abs(jump - round(jump, 3)) < 1e-6
    if len(pres) > count + 1 and (jump > _LARGE_STEP or not rounded):  # only rounding repeats an exact zero
        return True
    if count < 2 or pres[count - 1] == pres[count - 2]:
        return False
    slope = abs(above[-1] - above[-2]) / (pres[count - 1] - pres[count - 2])
    return jump > max(_SMALL_STEP, 1.5 * slope * (pres[count] - pres[count - 1]))
