"""A column's units, and the values in it that no ocean has."""

from typing import Any

import numpy as np

from argomle.argo.readers.names import usual_name
from argomle.argo.readers.placing import Placing
from argomle.argo.readers.reading import Unsettled
from argomle.argo.units import USUAL, UnitsError, conversion, convert, convertible, understood

FILL = -1e10  # of WOD, ODV and FloatViz
_NINES = (99, 99.9, 99.99, 100, 999, 999.9, 999.99, 9999.9, 9999.99)  # other fills, to two decimals


class Possible:
    """Such values become infinite, which keeps them apart from those that are merely missing."""

    def __init__(self, name: str, column: str, layout: Placing) -> None:
        self.name, self.column, self.layout, self.reading = name, column, layout, layout.reading
        stated = layout.table.units_of(column)
        self.units = stated if understood(stated) else layout.settings.units.get(name, stated)
        self.kind = (
            usual_name(name) if usual_name(column) or convertible(self.units, "K") or layout.archive.foreign else None
        )
        self.limits: tuple[float, float] | None = None
        self.reading.units[name] = self.reading.units.get(name) or self.units

    def _find_limits(self, values: np.ndarray) -> tuple[float, float]:
        """Wide enough for anomalies if the values may be those, and for Fahrenheit unless the units are stated."""
        usual = USUAL.get(self.kind or "")
        if self.kind == "doxy":  # a sensor reads a little under zero, and an anomaly far under
            return -20.0 if np.nanmedian(values) > 50 else -1e30, 1e30
        if not usual or not convertible(self.units or usual, usual):
            return -1e30, 1e30
        distinct = np.unique(
            values[(np.abs(values) < 1e30) & (values != FILL) & ~np.isin(np.abs(values).round(2), _NINES)]
        )
        typical = float(np.median(distinct)) if len(distinct) else 0.0
        if not self.units and self.kind == "temp" and 265 < typical < 315:
            self.units = "K"
            self.reading.units[self.name] = self.reading.units[self.name] or "K"
            self.reading.notes[f"column {self.column!r} states no units, and its values can only be kelvin"] = ""
        typical = convert(typical, self.units or usual, usual)
        if not self.units and typical > 99:  # something else goes by this name
            return -1e30, 1e30
        if self.kind == "psal":
            return 0.0 if typical > 20 else -9.0, 70.0
        low, high = -5.0 if typical > 8 else -20.0, 50.0 if self.units else 98.0
        return convert(low, usual, self.units or usual), convert(high, usual, self.units or usual)

    def checked(self, values: np.ndarray, cells: Any) -> np.ndarray:
        """In the units of the file's first table, for a workbook or a zip archive may hold several."""
        if np.isnan(values).all():
            return values
        self.limits = low, high = self.limits or self._find_limits(values)
        if (impossible := (values < low) | (values > high) | (values == FILL)).any():
            note = f"values of {self.name} that no ocean has are left out"
            self.reading.notes.setdefault(note, self.layout.example(cells, impossible))
            values[impossible] = np.inf
        first = self.reading.units[self.name]
        try:
            factor, offset = conversion(self.units or first, first)
        except UnitsError as error:
            raise Unsettled(f"its tables give `{self.name}` in different units, and {error}") from None
        return values if (factor, offset) == (1, 0) else values * factor + offset
