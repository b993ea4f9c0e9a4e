"""A covariate's index, kept under work/, so that its files are opened again only when a size or a date changes."""

import contextlib
import dataclasses
import glob
import json
import os
from functools import lru_cache
from pathlib import Path

import numpy as np

from argomle import __version__
from argomle.errors import ArgomleError
from argomle.files import atomic
from argomle.gridded.axes import Vertical
from argomle.gridded.covariate import Covariate, Layout
from argomle.gridded.field import Habits
from argomle.runner.recipes import digest


def open_covariate(path: Path, variable: str, index: Path | None) -> Covariate:
    """As `Covariate.open`. `index` is the file that keeps the result, and is written only if its folder exists.

    Without one, this process keeps it.
    """
    root = next(place for place in (path.absolute(), *path.absolute().parents) if place.is_dir())
    try:
        key = digest([__version__, variable, _stamps(path.absolute(), root)])
    except OSError:
        return Covariate.open(path, variable)  # which says what is wrong
    if index is None:
        return _kept_in_memory(path, variable, root, key)
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        kept = json.loads(index.read_text(encoding="utf-8"))
        if kept["key"] == key:
            return _from_fields(kept["fields"], path, root)
    covariate = Covariate.open(path, variable)
    if index.parent.is_dir():
        with contextlib.suppress(OSError, ArgomleError), atomic(index) as partial:  # the folder may be read-only
            partial.write_text(json.dumps({"key": key, "fields": _as_fields(covariate, root)}), encoding="utf-8")
    return covariate


@lru_cache(maxsize=8)
def _kept_in_memory(path: Path, variable: str, _root: Path, _key: str) -> Covariate:
    return Covariate.open(path, variable)


def _stamps(path: Path, root: Path) -> list[tuple[str, int, int]]:
    """The name from `root`, the size and the date of every file that a file, a folder or a pattern may stand for."""
    if path.is_dir():
        members = list(path.rglob("*"))
    elif path.exists():
        members = [path]
    else:
        names = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True, include_hidden=True)  # noqa: PTH207
        members = [root / name for name in names]
    states = {member: member.stat() for member in sorted(members) if member.is_file()}
    if not states:
        raise FileNotFoundError(path)
    return [(str(member.relative_to(root)), state.st_size, state.st_mtime_ns) for member, state in states.items()]


def _as_fields(covariate: Covariate, root: Path) -> dict[str, object]:
    fields = dataclasses.asdict(covariate)
    del fields["path"]
    fields["files"] = [os.path.relpath(name, root) for name in covariate.files]
    fields["days"] = None if covariate.days is None else covariate.days.tolist()
    fields["maps"] = covariate.maps.tolist()
    fields["climatology"] = bool(covariate.climatology)
    return fields


def _from_fields(fields: dict, path: Path, root: Path) -> Covariate:
    fields["files"] = tuple(str(root / name) for name in fields["files"])
    fields["days"] = None if fields["days"] is None else np.array(fields["days"])
    fields["maps"] = np.array(fields["maps"])
    layout = Layout(*fields["layout"])
    vertical = layout.vertical and Vertical(*layout.vertical)
    fields["layout"] = layout._replace(vertical=vertical, habits=Habits(*layout.habits))
    return Covariate(path=path, **fields)
