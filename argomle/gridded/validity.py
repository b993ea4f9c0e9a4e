"""What a variable's attributes say of its numbers: how they are packed, their fills, their range and their flags."""

import contextlib
import re
from dataclasses import dataclass
from typing import Any

import netCDF4
import numpy as np

from argomle.argo.units import convert, convertible

# Numbers that stand for "no value" in files that do not say so.
FILLS = np.array([-999, 99999, -9999, -99999, -999.9, -999.99, -9999.9, -1e10, 1e20, -1e20], np.float32)
_OCEAN_CELSIUS = (-3.0, 40.0)
_CONDEMNING = "349"  # on Argo's scale: doubtful, bad and missing
_FEW_FILLS = 3  # distinct numbers: more than these are no fills


def numbers_in(variable: Any, attribute: str) -> np.ndarray:
    """The numbers of an attribute, which some programs write as text. Empty if there are none."""
    given = getattr(variable, attribute, ())
    if isinstance(given, str):
        with contextlib.suppress(ValueError):
            return np.array([float(word.rstrip("bsLf")) for word in re.split(r"[\s,]+", given.strip())])
        return np.empty(0)
    return np.ravel(given) if np.ravel(given).dtype.kind in "iuf" else np.empty(0)


class Packing:
    """The netCDF4 library's masking and scaling, but with the valid range kept apart, since it may be wrong."""

    def __init__(self, variable: Any) -> None:
        self._stored_type = np.dtype(variable.dtype)
        self._unsigned = str(getattr(variable, "_Unsigned", "")).lower() == "true" and self._stored_type.kind == "i"
        fill = numbers_in(variable, "_FillValue")
        if not len(fill) and self._stored_type.itemsize > 1:
            fill = np.array([netCDF4.default_fillvals[self._stored_type.str[1:]]], self._stored_type)
        self._fills = [*fill, *numbers_in(variable, "missing_value")]
        self._scale = next(iter(numbers_in(variable, "scale_factor")), None)
        self._offset = next(iter(numbers_in(variable, "add_offset")), None)
        both = numbers_in(variable, "valid_range")
        ends = [both[:1], both[1:]] if len(both) == 2 else [numbers_in(variable, f"valid_{e}") for e in ("min", "max")]
        self.has_range = any(map(len, ends))
        # CF wants the range as stored, but floats beside packed integers are meant as unpacked.
        self._range_is_unpacked = self._stored_type.kind in "iu" and any(e.dtype.kind == "f" for e in ends if len(e))
        self._low = next(iter(self._as_meant(ends[0])), -np.inf)
        self._high = next(iter(self._as_meant(ends[1])), np.inf)

    def _as_meant(self, stored: np.ndarray) -> np.ndarray:
        if self._unsigned and stored.dtype.kind == "i":
            return stored.astype(self._stored_type).view(self._stored_type.str.replace("i", "u"))
        return stored

    def _scaled(self, stored: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            values = stored if self._scale is None else stored * self._scale
            return (values if self._offset is None else values + self._offset).astype(float)

    @property
    def unpacked_range(self) -> np.ndarray:
        ends = np.array([self._low, self._high], float)
        return ends if self._range_is_unpacked else np.sort(self._scaled(ends))

    def unpacked(self, raw: np.ndarray, fills: np.ndarray) -> np.ndarray:
        """With NaN for the declared fills, for `fills`, and for what is beyond ±1e30."""
        values = self._scaled(self._as_meant(raw))
        absent = ~(np.abs(values) <= 1e30)
        with np.errstate(over="ignore", invalid="ignore"):
            for fill in self._fills:
                absent |= raw == (fill.astype(raw.dtype) if raw.dtype.kind == "f" else fill)
            absent |= np.isin(values.astype(np.float32), fills)
        values[absent] = np.nan
        return values

    def outside(self, raw: np.ndarray) -> np.ndarray:
        """Where the numbers are outside the valid range."""
        if not self.has_range:
            return np.zeros(raw.shape, bool)
        values = self._scaled(self._as_meant(raw)) if self._range_is_unpacked else self._as_meant(raw)
        low, high = np.array([self._low, self._high], float)
        slack = 1e-6 * np.abs([low, high])  # the range may have been rounded to single precision, or the values
        return (values < low - slack[0]) | (values > high + slack[1])


def contradicts_units(valid_range: np.ndarray, units: str) -> bool:
    """Whether it is a range of temperature that holds none of the ocean's, as −5 to 45 kelvin."""
    if not convertible(units, "degree_Celsius"):
        return False
    low, high = convert(valid_range, units, "degree_Celsius")
    is_of_anomalies = -valid_range[0] == valid_range[1]
    return bool(high < _OCEAN_CELSIUS[0] or low > _OCEAN_CELSIUS[1]) and not is_of_anomalies


def contradicts_values(values: np.ndarray, outside: np.ndarray) -> bool:
    """Whether the valid range would take most of a map's distinct values. A fill is one value, however common."""
    known = ~np.isnan(values)
    taken = len(np.unique(values[known & outside]))
    return taken > _FEW_FILLS and taken > len(np.unique(values[known & ~outside]))


def meanings_of(variable: Any) -> list[str]:
    return str(getattr(variable, "flag_meanings", "")).replace(",", " ").lower().split()


@dataclass(frozen=True)
class QualityFlags:
    """A variable of flags, with the values and the bits that speak against a node."""

    variable: Any
    bad_values: list[float]
    bad_bits: int = 0

    @classmethod
    def linked_to(cls, field: Any, dataset: Any) -> list["QualityFlags"]:
        """Those of its `ancillary_variables` that are flags, and not errors or counts."""
        names = str(getattr(field, "ancillary_variables", "")).replace(",", " ").split()
        linked = [dataset.variables[name] for name in names if name in dataset.variables]
        on_its_grid = [one for one in linked if set(one.dimensions) <= set(field.dimensions) and one.dtype is not str]
        return [flags for flags in map(cls._described, on_its_grid) if flags.bad_values or flags.bad_bits]

    @classmethod
    def _described(cls, variable: Any) -> "QualityFlags":
        words = meanings_of(variable)
        against = [_speaks_against(word) for word in words]
        values = numbers_in(variable, "flag_values")
        bits = numbers_in(variable, "flag_masks")
        if len(bits):
            if len(values):  # each meaning is a pattern within its bits
                against = [bad and value == bit for bad, value, bit in zip(against, values, bits, strict=False)]
            bad_bits = [int(bit) for bit, bad in zip(bits, against, strict=False) if bad]
            return cls(variable, [], int(np.bitwise_or.reduce([0, *bad_bits])))
        # It brings pandas with it, which takes a third of a second.
        from argomle.argo.readers.flags import SCALES, described_scale, flag_subject, scale_named_in

        scale = described_scale({name: variable.getncattr(name) for name in variable.ncattrs()})
        is_flag = flag_subject(variable.name) is not None or "flag" in str(getattr(variable, "standard_name", ""))
        if not scale and not words and is_flag:
            scale = scale_named_in(variable.name) or SCALES["argo"]  # 3, 4 and 9 are bad on most scales
        if scale:
            condemned = [flag for flag, argo in scale.to_argo.items() if argo in _CONDEMNING and flag.isdigit()]
            return cls(variable, [float(flag) for flag in condemned])
        return cls(variable, [float(value) for value, bad in zip(values, against, strict=False) if bad])

    def condemn(self, flags: np.ndarray) -> np.ndarray:
        if flags.dtype.kind == "S":
            flags = flags.view(np.uint8).astype(int) - ord("0")
        bad = np.isin(flags, self.bad_values)
        if self.bad_bits:
            known = ~np.isin(flags, numbers_in(self.variable, "_FillValue"))
            bad |= known & (np.nan_to_num(flags).astype(np.int64) & self.bad_bits != 0)
        return bad


def _speaks_against(word: str) -> bool:
    from argomle.argo.readers.flags import meaning_of

    return word == "land" or (meaning_of(word) or "1") in _CONDEMNING
