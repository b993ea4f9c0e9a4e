"""The settings of `derive`, checked against what was mapped: the one way in to quantities and transports.

derivation = Derivation.of(settings, variables, pres, grid)
transports = derivation.transports(mapped)
for tile in tiles:
    patch = Patch(grid, tile)
    water = derivation.water(patch, {name: patch.cut(maps[name]) for name in derivation.inputs})
    fields = derivation.fields(water)
    total += [transport.part(water) for transport in transports]
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from argomle.argo.layers import SURFACE
from argomle.config.derive import Derive, Line
from argomle.errors import InputError
from argomle.field.grid import Grid
from argomle.field.levels import Layer
from argomle.seawater import sections
from argomle.seawater.pair import SALINITIES, TEMPERATURES, first_among
from argomle.seawater.patch import EQUATORIAL_BAND, Patch
from argomle.seawater.quantities import QUANTITIES, Quantity
from argomle.seawater.vertical import layer_weights
from argomle.seawater.water import STANDARD_SALINITY, Column, Water

_USUAL_ISOTHERM = 20.0
_PRESSURE = {"standard_name": "sea_water_pressure", "units": "dbar", "positive": "down"}


class Coordinate(NamedTuple):
    values: np.ndarray
    attributes: dict[str, str]
    bounds: np.ndarray | None = None  # (value, 2)


@dataclass(frozen=True)
class Derivation:
    column: Column
    grid: Grid
    names: tuple[str, ...]  # of the quantities
    lines: Mapping[str, Line]

    @classmethod
    def of(cls, settings: Derive, variables: Collection[str], pres: Sequence[float], grid: Grid) -> "Derivation":
        """`variables` were mapped at the levels `pres`. Raises an InputError for what they cannot give."""
        temperature = first_among(TEMPERATURES, variables)
        if temperature is None or not len(pres):
            raise InputError(
                "derive needs maps of temperature and salinity on pressure levels, and the maps have "
                f"{', '.join(variables) or 'none'}{'' if len(pres) else ' without levels'}. "
                "Set input.variables: [temp, psal] and input.levels, and run and map again."
            )
        deepest = float(max(pres))
        column = Column(
            temperature=temperature,
            salinity=first_among(SALINITIES, variables),
            mapped_pres=tuple(map(float, pres)),
            reference_pres=deepest if settings.reference_pres is None else settings.reference_pres,
            layers=tuple(Layer(*pair) for pair in settings.layers or [(_top(pres), deepest)]),
            isotherms=tuple(settings.isotherms or [_USUAL_ISOTHERM]),
            densities=tuple(settings.densities or ()),
        )
        derivation = cls(column, grid, _names(settings), settings.sections)
        derivation._check()
        return derivation

    @property
    def quantities(self) -> list[Quantity]:
        return [QUANTITIES[name] for name in self.names]

    @property
    def inputs(self) -> list[str]:
        """The mapped variables that `water` takes."""
        return [name for name in (self.column.temperature, self.column.salinity) if name]

    def water(self, patch: Patch, fields: Mapping[str, np.ndarray]) -> Water:
        """Each field is (..., level, lat, lon) on the patch, with the levels in the order of the maps."""
        return Water(self.column, patch, fields)

    def fields(self, water: Water) -> dict[str, np.ndarray]:
        """Every quantity on the patch's tile, as (..., its axis, lat, lon)."""
        with np.errstate(invalid="ignore"):
            return {each.name: water.patch.without_rim(each.formula(water)) for each in self.quantities}

    def transports(self, mapped: np.ndarray) -> list[sections.Transport]:
        """One for each section. `mapped` (level, lat, lon) marks the cells that have temperature and salinity."""
        pres = self.column.pres
        mapped = mapped[np.argsort(self.column.mapped_pres)]
        reference = self.column.reference_pres
        transports = []
        for name, line in self.lines.items():
            layer = self._layer_of(line)
            needed = layer_weights(pres, Layer(min(layer.top, reference), max(layer.bottom, reference))) > 0
            transports.append(
                sections.Transport.through(name, line, layer, pres, self.grid, np.asarray(mapped[needed].all(axis=0)))
            )
        return transports

    def coordinates(self) -> dict[str, Coordinate]:
        """The vertical axes that the quantities use."""
        pres = self.column.pres
        steps = np.column_stack([pres[:-1], pres[1:]])
        layers = np.array(self.column.layers)
        isotherm = {"long_name": f"isotherm of {self.column.temperature}", "units": "degree_Celsius"}
        density = {"long_name": "potential density anomaly at 0 dbar", "standard_name": "sea_water_sigma_theta"}
        axes = {
            "pres": Coordinate(pres, _PRESSURE | {"long_name": "pressure"}),
            "pres_mid": Coordinate(steps.mean(axis=1), _PRESSURE | {"long_name": "pressure between levels"}, steps),
            "layer": Coordinate(layers.mean(axis=1), _PRESSURE | {"long_name": "middle of the layer"}, layers),
            "isotherm": Coordinate(np.array(self.column.isotherms), isotherm),
            "density": Coordinate(np.array(self.column.densities), density | {"units": "kg m-3"}),
        }
        return {each.axis: axes[each.axis] for each in self.quantities}

    def rows(self) -> dict[str, range]:
        """Each quantity's places on its axis, numbered on from one quantity to the next."""
        axes = self.coordinates()
        ends = np.cumsum([0, *(len(axes[each.axis].values) for each in self.quantities)]).tolist()
        return {name: range(first, end) for name, first, end in zip(self.names, ends, ends[1:], strict=False)}

    def attributes(self, name: str) -> dict[str, Any]:
        """Of a quantity, or of `transport`, for a NetCDF file."""
        reference = self.column.reference_pres
        relative = f", relative to {reference:g} dbar"
        if name == "transport":
            layers = {section: self._layer_of(line) for section, line in self.lines.items()}
            spans = "; ".join(f"{section}: {top:g} to {bottom:g} dbar" for section, (top, bottom) in layers.items())
            return {
                "long_name": f"geostrophic volume transport{relative}",
                "standard_name": "ocean_volume_transport_across_line",
                "units": "sverdrup",  # to UDUNITS, Sv is the sievert
                "reference_pres": reference,
                "comment": f"In Sv, {sections.SIGN}. {spans}",
            }
        each = QUANTITIES[name]
        attributes: dict[str, Any] = {"long_name": each.long_name, "units": each.units}
        if each.standard_name:
            attributes["standard_name"] = each.standard_name
        if each.relative:
            attributes["long_name"] += relative
            attributes["reference_pres"] = reference
        if each.geostrophic:
            attributes["comment"] = (
                f"The flow at {reference:g} dbar is taken as zero, and its error is not included. "
                f"Missing within {EQUATORIAL_BAND:g} degrees of the equator, and beside a cell without a value."
            )
        if name == "heat_content" and self.inputs == ["temp"]:
            attributes["comment"] = f"No salinity was mapped: Absolute Salinity is taken as {STANDARD_SALINITY} g kg-1."
        return attributes

    def _layer_of(self, line: Line) -> Layer:
        """By default the water above the reference or, if that is at the top, the whole column."""
        pres = self.column.pres
        reference = self.column.reference_pres
        return Layer(*line.pres) if line.pres else Layer(_top(pres), reference if reference > pres[0] else pres[-1])

    def _check(self) -> None:
        column = self.column
        pres = column.pres
        if not self.names and not self.lines:
            raise InputError("derive.variables is empty and there are no derive.sections, so there is nothing to do.")
        if column.salinity is None:
            self._refuse(
                [each.name for each in QUANTITIES.values() if not each.needs_salinity],
                "salinity, which was not mapped",
                "Add psal to input.variables",
            )
        if len(pres) == 1:
            self._refuse(
                [each.name for each in QUANTITIES.values() if not each.needs_column and column.salinity],
                f"more than one level, and only {pres[0]:g} dbar was mapped",
                "Give more input.levels, such as rg58",
            )
        if column.reference_pres > pres[-1]:
            raise InputError(
                f"derive.reference_pres is {column.reference_pres:g} dbar, below the deepest level, {pres[-1]:g} dbar. "
                "Choose a shallower one, or leave it out for the deepest level."
            )
        if column.reference_pres < _top(pres):
            raise InputError(
                f"derive.reference_pres is {column.reference_pres:g} dbar, above the shallowest level, {pres[0]:g} "
                "dbar. Choose a deeper one, or leave it out for the deepest level."
            )
        axes = {each.axis: each.name for each in self.quantities}
        if "density" in axes and not column.densities:
            raise InputError(f"{axes['density']} needs derive.densities: values of sigma0, such as [26, 27].")
        for layer in column.layers if "layer" in axes else ():
            _check_layer("derive.layers", layer, pres)
        for name, line in self.lines.items():
            _check_layer(f"derive.sections: the pres of `{name}`", self._layer_of(line), pres)
        if self.lines:  # whatever is wrong with a line, apart from land, shows before any work is done
            self.transports(np.broadcast_to(True, (len(pres), *self.grid.shape)))

    def _refuse(self, possible: Sequence[str], need: str, mend: str) -> None:
        impossible = [name for name in self.names if name not in possible] + ["derive.sections"] * bool(self.lines)
        if impossible:
            instead = f", or ask only for derive.variables: [{', '.join(possible)}]" if possible else ""
            verb = "needs" if len(impossible) == 1 else "need"
            raise InputError(f"derive: {', '.join(impossible)} {verb} {need}. {mend}, and run and map again{instead}.")


def _top(pres: Sequence[float] | np.ndarray) -> float:
    """A first level near the surface stands for the water above it, as a profile's first sample does."""
    return 0.0 if min(pres) <= SURFACE else float(min(pres))


def _names(settings: Derive) -> tuple[str, ...]:
    """Isotherms and densities that are given ask for their quantities, unless the variables are named."""
    if settings.variables is not None:
        return tuple(settings.variables)
    wanted = {"isotherm": bool(settings.isotherms), "density": bool(settings.densities)}
    return tuple(name for name, each in QUANTITIES.items() if wanted.get(each.axis, True))


def _check_layer(key: str, layer: Layer, pres: np.ndarray) -> None:
    if layer.top < _top(pres) or layer.bottom > pres[-1]:
        raise InputError(
            f"{key}: [{layer.top:g}, {layer.bottom:g}] reaches beyond the mapped levels. "
            f"Keep it within [{_top(pres):g}, {pres[-1]:g}] dbar, or map more input.levels."
        )
