"""A variable on a grid of latitudes and longitudes. Means, covariates, masks and bathymetry are all read by this."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from argomle.argo.readers.names import usual_name
from argomle.field.levels import Level
from argomle.gridded.axes import ONLY_LEVEL, LevelNotHeld, Vertical, Weights
from argomle.gridded.file import GriddedFile, text
from argomle.gridded.validity import FILLS, Packing, QualityFlags, contradicts_units, contradicts_values
from argomle.gridded.zeros import Quantity, dry_nodes, freezing_sea, quantity_of, zeros_of

MAX_NODES = 10_000_000  # that are read at once. The globe at 1/12° has 9.3 million
_SURVEY_SIDE = 2000  # nodes: of a larger grid, only the middle is surveyed
_SURFACE = 20.0  # m or dbar
Nodes = slice | np.ndarray
ALL = slice(None)


class Habits(NamedTuple):
    """What only a look at a whole map tells of a field. One look serves all the files of a series."""

    wrong_range: bool = False  # its valid range is not that of its values
    zero_fills: bool = False  # some of its zeros may stand for no water


class GriddedField:
    """One variable of an open file. Unless its `habits` are given, it is surveyed when it is first read.

    Attributes
    ----------
    lat, lon : rising degrees. `lon` has no jump, and if it goes round the globe it ends with its first node plus 360.
    roles : the dimension that is "lat", "lon", and where there is one "pres" and "time".
    mended : what has changed the values that were read so far: any of "range", "flags" and "zeros".
    """

    def __init__(self, file: GriddedFile, name: str, habits: Habits | None = None) -> None:
        self.file = file
        self.variable = variable = file.variable(name)
        self.name = str(variable.name)
        self.units = str(getattr(variable, "units", "")).strip()
        self.roles = roles = {file.role(dimension): dimension for dimension in variable.dimensions}
        sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
        odd = [name for name, size in sizes.items() if size != 1 and name != roles.get(file.role(name) or "")]
        if odd or not variable.size or np.dtype(variable.dtype).kind not in "iuf" or not {"lat", "lon"} <= roles.keys():
            file.refuse(f"holds {self.name} on {sizes}", "Give numbers on latitude, longitude, pressure and time")
        self.lat, self._rows = np.unique(file.axis(roles["lat"]), return_index=True)
        given = file.axis(roles["lon"])
        lon, columns = np.unique(given.round(4) % 360, return_index=True)
        if min(len(self.lat), len(lon)) < 2 or np.abs(self.lat).max() > 90.001 or np.abs(given).max() > 1080:
            file.refuse("is not a grid of latitudes and longitudes", "Give two or more of each, in degrees")
        gaps = np.diff(lon, append=lon[0] + 360)
        around = gaps.max() < 1.5 * np.sort(gaps)[-2]
        order = np.arange(len(lon) + 1) if around else np.arange(len(lon)) + gaps.argmax() + 1
        turns, order = np.divmod(order, len(lon))
        self.lon = lon[order] + 360 * turns
        self._columns = columns[order]
        self.mended: set[str] = set()
        self._packing = Packing(variable)
        self._habits = habits
        self._dry: dict[int, np.ndarray] = {}

    @property
    def size(self) -> int:
        """The number of nodes in a map."""
        return len(self.lat) * len(self.lon)

    @property
    def labels(self) -> list[str]:
        """What it is said to be."""
        return [text(self.variable, "long_name"), text(self.variable, "standard_name")]

    def count(self, role: str) -> int:
        """The length of the "pres" or "time" axis: 1 if there is none."""
        return len(self.file.dataset.dimensions[self.roles[role]]) if role in self.roles else 1

    @cached_property
    def vertical(self) -> Vertical:
        return Vertical.read(self.file, self.roles["pres"])

    def layers(self, level: Level, average: bool = True) -> Weights:
        """The file's levels that make up `level`, as `Vertical.weights` gives them."""
        if "pres" not in self.roles or (level is None and self.count("pres") == 1):
            return ONLY_LEVEL
        try:
            return (Vertical([], None) if level is None else self.vertical).weights(level, self.name, average)
        except LevelNotHeld as error:
            self.file.refuse(*error.args)

    def read(self, step: int = 0, layers: Weights = ONLY_LEVEL, rows: Nodes = ALL, columns: Nodes = ALL) -> np.ndarray:
        """The map (rows of `lat`, columns of `lon`) at one time, summed over `layers`. NaN where it has no value."""
        total: Any = 0.0
        for layer, weight in layers:
            values = self._unflagged(step, layer, rows, columns)
            if (self._habits is None or self._habits.zero_fills) and (zeros := zeros_of(values, self.units)).any():
                self._blank(values, zeros & self.dry(layer)[rows][:, columns], "zeros")
            total += weight * values
        return total

    def stored(
        self, step: int = 0, layer: int = 0, rows: Nodes = ALL, columns: Nodes = ALL, fills: np.ndarray = FILLS
    ) -> np.ndarray:
        """A map without its fills and what is outside its valid range, and with no regard to flags or zeros."""
        raw = self._raw(self.variable, step, layer, rows, columns)
        values = self._packing.unpacked(raw, fills)
        outside = self._packing.outside(raw) & ~np.isnan(values)
        if outside.any():
            if self.wrong_range:
                self.mended.add("range")
            else:
                values[outside] = np.nan
        return values

    def habits(self) -> Habits:
        """From its first time, at a few levels."""
        layers = np.unique(np.linspace(0, self.count("pres") - 1, 5).astype(int)).tolist()
        return Habits(self.wrong_range, any(self.dry(layer).any() for layer in layers))

    @cached_property
    def wrong_range(self) -> bool:
        packing = self._packing
        if not packing.has_range:
            return False
        if contradicts_units(packing.unpacked_range, self.units):
            return True
        if self._habits is not None:
            return self._habits.wrong_range
        rows = columns = ALL
        if self.size > MAX_NODES:
            rows, columns = (_middle(len(axis)) for axis in (self.lat, self.lon))
        raw = self._raw(self.variable, 0, self._top, rows, columns)
        return contradicts_values(packing.unpacked(raw, FILLS), packing.outside(raw))

    @cached_property
    def flags(self) -> list[QualityFlags]:
        return QualityFlags.linked_to(self.variable, self.file.dataset)

    def dry(self, layer: int) -> np.ndarray:
        """(lat, lon): the nodes at which a zero stands for land or the sea floor, judged at the first time."""
        if layer not in self._dry:
            self._dry[layer] = self._find_dry(layer)
        return self._dry[layer]

    def _find_dry(self, layer: int) -> np.ndarray:
        nowhere = np.broadcast_to(False, (len(self.lat), len(self.lon)))
        if self.size > MAX_NODES or self._quantity is Quantity.OFTEN_ZERO:
            return nowhere
        values = self._unflagged(0, layer, ALL, ALL)
        zeros = zeros_of(values, self.units)
        if not zeros.any():
            return nowhere
        if (salinity := self._salinity_beside()) is not None:
            salt = salinity.read(0, [(layer, 1.0)])
            if np.nanmax(salt, initial=0) > 0 or np.nanmax(salinity.stored(0, self._top), initial=0) > 0:
                return zeros & ~(salt > 0)
        if not (np.isfinite(values) & ~zeros).any():  # a level that is under the sea floor all through the file
            top = self.stored(0, self._top)
            has_water = self._quantity is not Quantity.OTHER and (np.isfinite(top) & ~zeros_of(top, self.units)).any()
            return zeros if has_water else nowhere
        dry = dry_nodes(values, self.lat, self.lon, self._quantity, self.units)
        if self._quantity is Quantity.TEMPERATURE and dry.any() and self._may_be_surface(layer):
            return dry & ~freezing_sea(dry, values, self.lat, self.lon, self.units)
        return dry

    @cached_property
    def _quantity(self) -> Quantity:
        return quantity_of(self.name, self.labels, self.units)

    @cached_property
    def _top(self) -> int:
        coordinate = self.file.coordinate(self.roles["pres"]) if self.count("pres") > 1 else None
        return 0 if coordinate is None else int(np.abs(self.file.axis(self.roles["pres"])).argmin())

    def _may_be_surface(self, layer: int) -> bool:
        has_levels = "pres" in self.roles and self.file.coordinate(self.roles["pres"]) is not None
        return not has_levels or abs(self.file.axis(self.roles["pres"])[layer]) <= _SURFACE

    def _salinity_beside(self) -> "GriddedField | None":
        """Of a temperature. Where it has a value there is water, and where it has none there is not."""
        if self._quantity is not Quantity.TEMPERATURE:
            return None
        for name in self.file.names.values():
            variable = self.file.dataset[name]
            is_salinity = usual_name(name) == "psal" or name.lower() in ("so", "salt", "vosaline")
            if is_salinity and variable.dimensions == self.variable.dimensions:
                salinity = GriddedField(self.file, name)
                first = salinity.stored(0, self._top)
                return salinity if (first == 0).any() else None  # else its gaps may be its own
        return None

    def _unflagged(self, step: int, layer: int, rows: Nodes, columns: Nodes) -> np.ndarray:
        values = self.stored(step, layer, rows, columns)
        for flags in self.flags:
            self._blank(values, flags.condemn(self._raw(flags.variable, step, layer, rows, columns)), "flags")
        return values

    def _blank(self, values: np.ndarray, where: np.ndarray, cause: str) -> None:
        if not np.isnan(values[where]).all():
            self.mended.add(cause)
            values[where] = np.nan

    def _raw(self, variable: Any, step: int, layer: int, rows: Nodes, columns: Nodes) -> np.ndarray:
        """(rows, columns) of the numbers in the file, of the field or of a variable on some of its dimensions."""
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        in_file = self._rows[rows]
        across = self._columns[columns]
        lat, lon = self.roles["lat"], self.roles["lon"]
        order = [name for name in variable.dimensions if name in (lat, lon)]
        parts = []
        for run in np.split(across, np.flatnonzero(np.abs(np.diff(across)) > 100) + 1):  # either side of a seam
            pick: dict[str | None, Any] = {self.roles.get("time"): step, self.roles.get("pres"): layer}
            pick |= {lat: slice(in_file.min(), in_file.max() + 1), lon: slice(run.min(), run.max() + 1)}
            box = np.asarray(variable[tuple(pick.get(name, 0) for name in variable.dimensions) or ...])
            if order[:1] == [lon]:
                box = np.atleast_2d(box.T)
            elif order == [lat]:
                box = box[:, None]
            box = np.broadcast_to(box, (int(np.ptp(in_file)) + 1, int(np.ptp(run)) + 1))
            parts.append(box.take(in_file - in_file.min(), axis=0).take(run - run.min(), axis=1))
        return np.hstack(parts)


def _middle(length: int) -> slice:
    return slice(max(length - _SURVEY_SIDE, 0) // 2, (length + _SURVEY_SIDE) // 2)
