"""Finding the input files that paths, folders and globs stand for."""

import glob
import os
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path

from argomle.errors import InputError

# Never data, and common beside it. A file of these kinds is still read if it is named outright.
_NOT_DATA = (
    ".md", ".rst", ".yaml", ".yml", ".toml", ".py", ".ipynb", ".sh", ".log", ".png", ".pdf", ".html", ".md5", ".part",
    "~",
)  # fmt: skip
ZARR_MARKS = (".zgroup", "zarr.json")  # a folder with one of these is a single input


def find_files(paths: Iterable[str], folder: Path, output: Path) -> dict[str, tuple[int, int]]:
    """Each file once, by its name from `folder` where it lies within, with its size and modification time."""
    found: dict[str, tuple[int, int]] = {}
    prefix = os.path.join(os.path.normpath(folder), "")  # noqa: PTH118 (strings: there may be millions)
    real_output = os.path.realpath(output)
    for pattern in paths:
        if "\0" in pattern or "://" in pattern:
            raise InputError(f"input.paths: {pattern!r} is not a path on this machine. Download the data first.")
        expanded = os.path.expanduser(pattern)  # noqa: PTH111 (Path.expanduser raises for an unknown user)
        named = os.path.lexists(folder / expanded)
        matches = [expanded] if named else glob.glob(expanded, root_dir=folder, recursive=True)  # noqa: PTH207
        count, in_output = 0, False
        for match in matches:
            path = _tidy(folder / match)
            if (os.path.realpath(path) + os.sep).startswith(real_output + os.sep):
                in_output = True
                continue
            for name, stamp in _walk(path, real_output, ()):
                if named or not name.lower().endswith(_NOT_DATA):
                    found[name.removeprefix(prefix)] = stamp
                    count += 1
        if not count:
            why = "Nothing under the output folder counts as input: choose another `output`." if in_output else ""
            raise InputError(
                f"input.paths: {pattern!r} matches no file (looked for {folder / expanded}). "
                + (why or "Paths start from the configuration's folder; `argomle fetch` downloads Argo profiles.")
            )
    return found


def _tidy(path: Path) -> str:
    """Without `..`, unless a link makes that mean somewhere else."""
    short = os.path.normpath(path)
    return short if ".." not in path.parts or os.path.realpath(short) == os.path.realpath(path) else str(path)


def _walk(path: str, output: str, parents: tuple[str, ...]) -> Iterator[tuple[str, tuple[int, int]]]:
    try:
        status = os.stat(path)  # noqa: PTH116
        if stat.S_ISREG(status.st_mode):
            yield path, _stamp(status)
        elif stat.S_ISDIR(status.st_mode) and (real := os.path.realpath(path)) not in (output, *parents):
            with os.scandir(path) as entries:
                inside = {entry.name: entry.path for entry in entries}
            if any(mark in inside for mark in ZARR_MARKS):
                yield path, _stamp(*(part.stat() for part in Path(path).rglob("*") if part.is_file()))
                return
            for name in filter(may_be_data, inside):
                yield from _walk(inside[name], output, (*parents, real))
    except OSError as error:
        if not os.path.islink(path):  # noqa: PTH114
            raise InputError(f"{path}: {error.strerror}. Check it and its permissions, or leave it out.") from None
        yield path, _stamp(os.lstat(path))  # a broken link, which is reported like any unreadable file


def _stamp(*parts: os.stat_result) -> tuple[int, int]:
    return sum(part.st_size for part in parts), max((part.st_mtime_ns for part in parts), default=0)


def may_be_data(name: str) -> bool:
    return not name.startswith((".", "__MACOSX", "_SUCCESS", "README")) and not name.lower().endswith(_NOT_DATA)
