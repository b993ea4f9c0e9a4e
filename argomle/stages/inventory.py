"""What observations.nc holds and was made from, and bringing it up to date without discarding work unasked."""

import gzip
import hashlib
import json
import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import netCDF4

from argomle.cluster import stop
from argomle.config import Config
from argomle.errors import InputError
from argomle.field.grid import Grid
from argomle.files import atomic
from argomle.products.observations import Observations
from argomle.runner.session import Session
from argomle.runner.store import Recipe, changed_settings, differences, digest
from argomle.stages.sample import observed
from argomle.stages.slab import DATA, MEAN_FILE, Slab, error_column, slab_name

OBSERVATIONS = "observations.nc"
PRODUCTS = ("climatology.nc", "maps.nc", "validation.json", "validation.nc", "trends.nc", "report.html")
_STAGED = Path("work", "observations.nc")  # read, and not yet allowed to replace the one in use
_STAMPS = Path("work", "inputs.json.gz")
_CHOICE = ("input.variables", "input.levels")


def _settings(config: Config) -> Recipe:
    columns = {name: column for name in config.input.variables if (column := error_column(config, name))}
    return changed_settings(config, "input", but=("paths",)) | ({"model.sigma": columns} if columns else {})


@dataclass(frozen=True)
class Inventory:
    """`record` is kept inside the file itself, so that one rename replaces both."""

    config: Config
    path: Path
    record: dict[str, Any]
    levels: list[float] | None
    extent: tuple[float, ...]
    counts: dict[str, Any]
    sources: dict[str, dict[str, Any]]  # each variable's attributes

    @classmethod
    def read(cls, config: Config, path: Path) -> "Inventory | None":
        """None if the file is absent or damaged."""
        try:
            with netCDF4.Dataset(path) as file:
                record = json.loads(file.argomle_record)
        except (OSError, AttributeError, RuntimeError, ValueError):
            return None
        with Observations(path) as found:
            sources = {name: found.attributes(name) for name in found.variables}
            levels = config.input.levels or found.levels
            return cls(config, path, record, levels, found.extent, found.counts, sources)

    @cached_property
    def grid(self) -> Grid:
        return Grid.covering(self.config.grid.lat, self.config.grid.lon, self.config.grid.step, self.extent)

    @cached_property
    def slabs(self) -> list[Slab]:
        config, slabs = self.config, []
        mean_file = _file_digest(config.resolve(config.mean.path or "")) if config.mean.method == "file" else None
        for variable in config.input.variables:
            for level in self.levels or [None]:  # type: ignore[list-item]
                data, first, last = self.record["slabs"][slab_name(variable, level)]
                slabs.append(Slab(config, self.grid, variable, level, data, (first + last) / 2, mean_file))
        return slabs

    @property
    def fit_keys(self) -> dict[str, str]:
        return {slab.name: slab.fit.key for slab in self.slabs}

    @property
    def span(self) -> tuple[float, float]:
        """The first and last day with an observation."""
        spans = [self.record["slabs"][slab.name][1:] for slab in self.slabs]
        spans = [span for span in spans if any(span)] or spans
        return min(first for first, _ in spans), max(last for _, last in spans)

    def unmet(self) -> list[str]:
        """How the configuration asks for other observations than these."""
        found = differences(self.record["settings"], _settings(self.config))
        names = {slab_name(v, level) for v in self.config.input.variables for level in self.levels or [None]}  # type: ignore[list-item]
        held = names <= self.record["slabs"].keys()
        return [text for name, text in found.items() if not (held and name in _CHOICE)]


def _file_digest(path: Path) -> str:
    """Of a file, or of the NetCDF files in a folder."""
    found = []
    try:
        for member in sorted(path.glob("[!.]*.nc")) if path.is_dir() else [path]:
            with member.open("rb") as file:
                found.append(hashlib.file_digest(file, "sha256").hexdigest())
        return digest(found)
    except OSError as error:
        raise InputError(f"mean.path: cannot read {path}: {error.strerror}. Give a NetCDF climatology.") from None


def stored(config: Config) -> Inventory:
    """The observations as they stand, for the commands that go on from a fit."""
    output = config.resolve(config.output)
    inventory = Inventory.read(config, output / OBSERVATIONS)
    if inventory is None:
        raise InputError(f"{output} holds no observations yet. Run `argomle run` first.")
    if changes := inventory.unmet() or _conflicts(inventory, [])[1]:
        raise InputError(
            f"{output} was made with other settings: {'; '.join(changes)}. "
            "Use those settings, or bring it up to date with `argomle run`."
        )
    return inventory


def current(session: Session, data: Any = None, commit: bool = True) -> Inventory:
    """Read the inputs unless that has been done. Without `commit`, the observations in use stay as they are."""
    from argomle.stages.ingest import input_stamp

    config, output = session.config, session.output
    old = Inventory.read(config, output / OBSERVATIONS)
    wanted = {"settings": _settings(config), "paths": config.input.paths}
    try:
        stamps = input_stamp(config, data)
    except InputError:
        if not old or any(old.record[key] != value for key, value in wanted.items()):
            raise
        session.reporter.say(f"The input files are not there any more, so {OBSERVATIONS} is used as it is.")
        stamps, wanted["files"] = {}, old.record["files"]
    wanted.setdefault("files", digest(stamps))

    def fresh(inventory: Inventory | None) -> bool:
        return inventory is not None and all(inventory.record[key] == wanted[key] for key in ("settings", "files"))

    new = old if fresh(old) else Inventory.read(config, output / _STAGED)
    if new is None or not fresh(new):
        new = _ingest(session, data, wanted)
    if config.model.build()._noise.terms and not new.counts["floats"]:
        raise InputError(
            f"model.noise `{config.model.noise}` follows each float, and the input has no float ids. "
            "Name their column with input.columns: {float_id: ...}, or choose another noise."
        )
    if not commit:
        return new
    causes = [*differences(old.record["settings"], new.record["settings"]).items()] if old else []
    reasons = [text for name, text in causes if name not in _CHOICE]
    _settle(session, new, reasons + (_changed_files(output, stamps) if new is not old else []))
    if new is not old:
        with atomic(output / _STAMPS) as partial:
            partial.write_bytes(gzip.compress(json.dumps(stamps).encode(), 1))
        new.path.replace(output / OBSERVATIONS)
    return Inventory(config, output / OBSERVATIONS, new.record, new.levels, new.extent, new.counts, new.sources)


def _ingest(session: Session, data: Any, wanted: dict[str, Any]) -> Inventory:
    from argomle.stages.ingest import ingest

    config, path, slabs = session.config, session.output / _STAGED, {}
    errors = wanted["settings"].get("model.sigma", {})
    with session.counting("ingest", "files") as progress:
        report = ingest(config, session.backend, path, session.output / "work" / "spool", progress, data, errors)
    session.reporter.say(*report.lines())
    with Observations(path) as file:
        for variable in file.variables:
            for level in file.levels or [None]:  # type: ignore[list-item]
                sample = observed(file, variable, level, errors.get(variable))
                span = (sample.days.min(), sample.days.max()) if sample.size else (0.0, 0.0)
                slabs[slab_name(variable, level)] = [sample.digest(), *span]
    with atomic(path) as partial:
        path.replace(partial)
        with netCDF4.Dataset(partial, "a") as file:
            file.argomle_record = json.dumps(wanted | {"slabs": slabs})
    session.note_progress("ingest")
    inventory = Inventory.read(config, path)
    assert inventory is not None
    return inventory


def _changed_files(output: Path, stamps: dict[str, str]) -> list[str]:
    try:
        before = json.loads(gzip.decompress((output / _STAMPS).read_bytes()))
    except (OSError, EOFError, ValueError):
        return []
    names = sorted(name for name in before.keys() | stamps.keys() if before.get(name) != stamps.get(name))
    how = {(True, True): "has changed", (True, False): "is gone", (False, True): "is new"}
    listed = [f"input {name} {how[name in before, name in stamps]}" for name in names[:5]]
    return listed + [f"{len(names) - 5:,} more input files differ"] * (len(names) > 5)


def _conflicts(inventory: Inventory, input_changes: list[str]) -> tuple[list[Slab], list[str]]:
    """The slabs whose finished tiles follow another recipe, and what has changed."""
    slabs, changes = [], []
    for slab in inventory.slabs:
        stop.check()
        if (other := slab.fit.other_recipe()) is not None:
            slabs.append(slab)
            named = {
                DATA: input_changes or ["the observations have changed"],
                MEAN_FILE: [f"the file in mean.path ({inventory.config.mean.path}) is not the one that was used"],
            }
            for name, text in differences(other, slab.fit.recipe).items():
                changes += named.get(name, [text])
    return slabs, list(dict.fromkeys(changes))


def _settle(session: Session, inventory: Inventory, input_changes: list[str]) -> None:
    """Refuse a change that would discard finished tiles or, if allowed, discard what depends on it."""
    slabs, changes = _conflicts(inventory, input_changes)
    if not slabs:
        return
    which = ", ".join(slab.label for slab in slabs[:3]) + f" and {len(slabs) - 3} more" * (len(slabs) > 3)
    if not session.overwrite:
        raise InputError(
            f"{session.output} holds finished tiles of {which}, made otherwise:\n"
            + "".join(f"  {change}\n" for change in changes)
            + "Nothing was discarded. Give --overwrite to redo what depends on this, or choose another `output`."
        )
    session.reporter.say(f"Redoing {which}: {'; '.join(changes)}.")
    for name in PRODUCTS:
        (session.output / name).unlink(missing_ok=True)
    for slab in slabs:
        for folder in slab.work.glob("*"):
            if folder != slab.mean.folder:
                shutil.rmtree(folder, ignore_errors=True)
        slab.fit.clear()
