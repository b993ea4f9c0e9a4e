"""Which products in a folder can be shown together."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from argomle.errors import InputError
from argomle.products.report.reading import Product
from argomle.products.validation import Row

_COMMANDS = {
    "observations": "ingest",
    "climatology": "run",
    "maps": "map",
    "validation": "validate",
    "trends": "trends",
}


@dataclass
class Sources:
    products: dict[str, Product] = field(default_factory=dict)  # by file name, without .nc
    rows: list[Row] = field(default_factory=list)  # of validation.json
    notes: list[str] = field(default_factory=list)  # what the reader should know is wrong or left out
    absent: list[str] = field(default_factory=list)  # commands that would add to the report

    def leave_out(self, name: str, why: str, suffix: str = ".nc") -> None:
        self.products.pop(name, None)
        self.notes.append(f"{name}{suffix} is left out: {why}. Run `argomle {_COMMANDS[name]}` again.")


def fit_keys(product: Product) -> dict[str, str]:
    """The key of the fit behind each slab of a product."""
    word = -1 if product.path.stem == "climatology" else 0
    return {slab: key.split()[word] for slab, key in product.recorded("keys").items()}


@contextlib.contextmanager
def open_sources(folder: Path) -> Iterator[Sources]:
    with contextlib.ExitStack() as stack:
        found = Sources()
        for name, command in _COMMANDS.items():
            try:
                found.products[name] = stack.enter_context(contextlib.closing(Product(folder / f"{name}.nc")))
            except FileNotFoundError:
                found.absent += [command] * (name != "observations")
            except (OSError, AttributeError, RuntimeError):
                found.leave_out(name, "it is damaged, or not from argomle")
        strangers = _from_another_fit(found.products)
        for name in strangers:
            found.leave_out(name, "it comes from another fit than climatology.nc")
        if not found.products.keys() - {"validation"}:
            raise InputError(" ".join([f"{folder} holds nothing to report. Run `argomle run` first.", *found.notes]))
        if "validation" not in strangers:
            try:
                found.rows = json.loads((folder / "validation.json").read_text(encoding="utf-8"))
            except FileNotFoundError:
                pass
            except (OSError, ValueError):
                found.leave_out("validation", "it is damaged", ".json")
        yield found


def _from_another_fit(products: dict[str, Product]) -> list[str]:
    keys = fit_keys(products["climatology"]) if "climatology" in products else {}
    return [
        name
        for name, product in products.items()
        if any(keys.get(slab, key) != key for slab, key in fit_keys(product).items())
    ]
