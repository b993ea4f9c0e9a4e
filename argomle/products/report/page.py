"""Writing report.html and its figures."""

import base64
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import yaml

from argomle import __version__
from argomle.files import atomic, write_text
from argomle.products.report.canvas import SIGNATURE, WIDTH
from argomle.products.report.parts import Picture, Section

REPORT, FIGURES = "report.html", "figures"


class Page(NamedTuple):
    title: str
    simulated: bool
    facts: Sequence[tuple[str, str]]
    sections: Sequence[Section]
    notes: Sequence[str]
    absent: Sequence[str]
    config: Mapping[str, Any]

    @property
    def pictures(self) -> list[Picture]:
        return [part for section in self.sections for part in section.parts if isinstance(part, Picture)]


def write_report(folder: Path, page: Page, pngs: Mapping[str, bytes]) -> None:
    """`pngs` has each picture's, by its name."""
    for name, png in pngs.items():
        with atomic(folder / FIGURES / f"{name}.png") as partial:
            partial.write_bytes(png)
    write_text(folder / REPORT, _html(page, pngs))
    for path in (folder / FIGURES).glob("*.png"):
        if path.stem not in pngs and path.is_file() and _is_ours(path):
            path.unlink()


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return SIGNATURE in file.read(256)


def _html(page: Page, pngs: Mapping[str, bytes]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    images = {
        name: {"data": base64.b64encode(png).decode(), "share": 100 * struct.unpack(">I", png[16:20])[0] // WIDTH}
        for name, png in pngs.items()
    }
    config = yaml.safe_dump(dict(page.config), default_flow_style=None, allow_unicode=True, width=110)
    html = environment.get_template("page.html.j2").render(page=page, images=images, config=config, version=__version__)
    return html.encode(errors="replace").decode()  # a file's name need not be valid Unicode
