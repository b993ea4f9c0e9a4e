"""Running the Python on a page of the manual. As a script, it redraws the tutorial's pictures:

.venv/bin/python tests/manual/pages.py
"""

import re
from pathlib import Path

from matplotlib import pyplot
from PIL import Image

DOCS = Path(__file__).resolve().parents[2] / "docs"
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^]]*\]\(([^)]*)\))?", re.DOTALL | re.MULTILINE)


def run_page(name, grid_step=None):
    """The names that the page's blocks leave, and for each picture that follows a block, the figure that it drew.

    A `grid_step` replaces the page's own, to save time.
    """
    names, figures = {}, {}
    for code, picture in BLOCK.findall((DOCS / name).read_text(encoding="utf-8")):
        code = re.sub(r'"step": \d+', f'"step": {grid_step}', code) if grid_step else code
        exec(compile(code, name, "exec"), names)
        if picture:
            figures[DOCS / picture] = names.pop("figure")
    return names, figures


if __name__ == "__main__":
    pyplot.switch_backend("agg")
    for path, figure in run_page("tutorial.md")[1].items():
        figure.savefig(path, dpi=130)
        Image.open(path).convert("RGB").save(path, optimize=True)
