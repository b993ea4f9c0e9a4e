"""Reading a product one variable and level at a time."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from argomle.field.grid import Grid
from argomle.gp.status import Status
from argomle.products.provenance import check_format
from argomle.products.report.parts import units_of


class Product:
    """An open NetCDF product."""

    def __init__(self, path: Path) -> None:
        self.path, self.file = path, netCDF4.Dataset(path)
        try:
            check_format(path, int(self.file.argomle_format))
        except Exception:
            self.close()
            raise

    def close(self) -> None:
        self.file.close()

    def recorded(self, name: str) -> Any:
        """One of the JSON attributes; empty if the file lacks it."""
        return json.loads(getattr(self.file, f"argomle_{name}", "{}"))

    def axis(self, name: str) -> np.ndarray:
        return np.asarray(self.file[name][:], dtype=float)

    @property
    def levels(self) -> list[float | None]:
        return sorted(self.axis("pres").tolist()) if "pres" in self.file.dimensions else [None]

    @property
    def grid(self) -> Grid:
        lat, edges = self.axis("lat"), self.axis("lon_bnds")
        step = (edges[-1, 1] - edges[0, 0]) / len(edges)
        return Grid(lat[0] - step / 2, edges[0, 0], step, len(lat), len(edges))

    def layers(self, variable: str) -> list["Layer"]:
        """From the surface down."""
        held = self.recorded("variables") or [variable]  # a file of true parameters lists none
        return [Layer(self, variable, level) for level in self.levels if variable in held]

    def layer(self, variable: str, level: float | None) -> "Layer | None":
        return next((layer for layer in self.layers(variable) if layer.level == level), None)


@dataclass(frozen=True)
class Layer:
    """One variable at one level of a gridded product. Its fields are named without the variable: `phi`, `status`."""

    product: Product
    variable: str
    level: float | None

    def _name(self, field: str) -> str:
        return f"{self.variable}_{field}" if field else self.variable

    def __contains__(self, field: str) -> bool:
        return self._name(field) in self.product.file.variables

    def read(self, field: str, **index: int) -> np.ndarray:
        """With NaN where there is no value."""
        stored = self.product.file[self._name(field)]
        if self.level is not None:
            index["pres"] = self.product.axis("pres").tolist().index(self.level)
        found = stored[tuple(index.get(name, slice(None)) for name in stored.dimensions)]
        return np.ma.filled(np.ma.asarray(found).astype(float), np.nan)

    def attributes(self, field: str) -> dict[str, Any]:
        return dict(self.product.file[self._name(field)].__dict__)

    def units(self, field: str) -> str:
        return units_of(self.attributes(field))

    def description(self, field: str) -> str:
        return str(self.attributes(field)["long_name"]).rpartition(": ")[2]

    @property
    def parameters(self) -> list[str]:
        """The model's, in its order."""
        prefix = f"{self.variable}_"
        names = [n.removeprefix(prefix) for n in self.product.file.variables if n.startswith(prefix)]
        own = self.attributes("at_bound")["flag_meanings"].split()
        return [name for name in own if f"{name}_log_se" in names]

    @property
    def fitted(self) -> np.ndarray:
        return self.read("status") <= Status.NOT_CONVERGED

    def doubtful(self, *parameters: str) -> np.ndarray:
        """Where the fit did not converge, or one of these is at a bound or has a log standard error over 1."""
        found, bits = self.read("status") == Status.NOT_CONVERGED, np.nan_to_num(self.read("at_bound")).astype(int)
        for name in parameters:
            found |= (bits >> self.parameters.index(name) & 1 > 0) | ~(self.read(f"{name}_log_se") <= 1)
        return found & self.fitted
