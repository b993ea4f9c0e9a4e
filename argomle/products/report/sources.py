"""Which products can be shown together: those of an output folder, or some that are in memory."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from argomle.errors import InputError
from argomle.products.derived_file import DERIVED_TITLE
from argomle.products.lineage import outdated_products
from argomle.products.report.reading import Product
from argomle.products.validation import Row

COMMANDS = {
    "observations": "ingest",
    "climatology": "run",
    "maps": "map",
    "validation": "validate",
    "trends": "trends",
    "derived": "derive",
    "integrals": "integrate",
    "ensemble_sample": "integrate",
}
# How a product in memory is told: by a dimension, or by how the name of one of its arrays ends.
_DIMENSIONS = {"profile": "observations", "row": "validation", "region": "integrals", "member": "ensemble_sample"}
_ENDINGS = {"_at_bound": "climatology", "_regional_series": "trends", "_error": "maps"}
_SCORES = ("variable", "scheme", "model", "n", "rmse", "log_score", "coverage_68", "coverage_95", "coverage_99")


@dataclass
class Sources:
    folder: Path | None = None
    products: dict[str, Product] = field(default_factory=dict)  # by file name, without .nc
    rows: list[Row] = field(default_factory=list)  # of validation.json
    notes: list[str] = field(default_factory=list)  # what the reader should know is wrong or left out
    absent: list[str] = field(default_factory=list)  # commands that would add to the report

    def leave_out(self, name: str, why: str, suffix: str = ".nc") -> None:
        self.products.pop(name, None)
        self.notes.append(f"{name}{suffix} is left out: {why}. Run `argomle {COMMANDS[name]}` again.")

    def fit_keys(self, name: str) -> dict[str, str]:
        """The key of the fit behind each variable and level of a product."""
        keys = self.products[name].recorded("keys") if name in self.products else {}
        return {level: key.split()[-1 if name == "climatology" else 0] for level, key in keys.items()}

    def add(self, result: Any) -> None:
        """Take in what a stage returned."""
        if isinstance(result, pd.DataFrame) and set(_SCORES) <= set(result):
            self.rows += result.astype(object).where(result.notna(), None).to_dict("records")
            return
        if not isinstance(result, xr.Dataset):
            raise InputError(
                f"cannot draw this {type(result).__name__}. Give an output folder, a whole Dataset that argomle made, "
                "or the scores that `validate` returns. Profiles go through `argomle.read_profiles` first."
            )
        names = [str(name) for name in result.data_vars if {"lat", "lon"} <= set(result.dims)]
        kinds = [kind for dimension, kind in _DIMENSIONS.items() if dimension in result.dims]
        kinds += ["derived"] * (result.attrs.get("title") == DERIVED_TITLE)
        kinds += [kind for ending, kind in _ENDINGS.items() if any(name.endswith(ending) for name in names)]
        if not kinds or "argomle_config" not in result.attrs:
            raise InputError(
                "cannot draw this Dataset. Give profiles, a climatology, maps or a later result as argomle made it, "
                "with its attributes and axes. Arithmetic may drop the attributes; `.sel` keeps them."
            )
        if kinds[0] in ("maps", "trends", "integrals", "ensemble_sample") and "time" not in result.coords:
            raise InputError("the Dataset has no time. An average of errors is not the average's error: select times.")
        if not all(result.sizes.values()):
            raise InputError(f"the Dataset is empty: its sizes are {dict(result.sizes)}.")
        self.products[kinds[0]] = Product(result)


@contextlib.contextmanager
def open_sources(folder: Path) -> Iterator[Sources]:
    with contextlib.ExitStack() as stack:
        found = Sources(folder)
        for name, command in COMMANDS.items():
            try:
                found.products[name] = stack.enter_context(contextlib.closing(Product.open(folder / f"{name}.nc")))
            except (FileNotFoundError, NotADirectoryError):
                found.absent += [command] * (name not in ("observations", "ensemble_sample", "derived"))
            except (OSError, KeyError, RuntimeError):
                found.leave_out(name, "it is damaged, or not from argomle")
        outdated = {name: why for name, why in outdated_products(folder).items() if name in found.products}
        for name, why in outdated.items():
            found.leave_out(name, why)
        if not found.products.keys() - {"validation", "ensemble_sample", "derived"}:
            raise InputError(" ".join([f"{folder} holds nothing to report. Run `argomle run` first.", *found.notes]))
        if "validation" not in outdated:
            try:
                found.rows = json.loads((folder / "validation.json").read_text(encoding="utf-8"))
            except FileNotFoundError:
                pass
            except (OSError, ValueError):
                found.leave_out("validation", "it is damaged", ".json")
        yield found
