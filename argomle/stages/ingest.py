"""The ingest stage: from input files to observations.nc."""

import dataclasses
import difflib
import hashlib
import json
import shutil
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from argomle import __version__
from argomle.argo.batches import MAX_COMMON_PRESSURES, Batch, Contents, load_contents, read_batch, survey_batch
from argomle.argo.derived import definition, measured
from argomle.argo.discover import find_files
from argomle.argo.gather import Gathered
from argomle.argo.readers.reading import Request
from argomle.argo.units import cf_units
from argomle.cluster.backend import Backend, Serial
from argomle.config import Config
from argomle.errors import ArgomleError, InputError
from argomle.field.levels import Layer, Level, describe_level
from argomle.files import atomic
from argomle.products.observations import describe, write_observations
from argomle.products.provenance import provenance

DEFAULT_LEVELS = [10.0, 300.0, 1500.0]
BATCH_FILES = 1000
BATCH_BYTES = 128 * 2**20
DATA_NAME = "the data given"
_LISTED = 10  # skipped files in a summary; observations.nc names them all
_LEFT_OUT = {
    "no_good_samples": "with no good samples",
    "does_not_span_it": "not spanning it",
    "gap_too_wide": "with too wide a gap",
}

Progress = Callable[[int, int], None]


@dataclasses.dataclass(frozen=True)
class IngestReport:
    """What was read, kept and dropped. observations.nc holds the same, as JSON."""

    files: int
    read: int
    kept: int
    floats: int
    dropped: dict[str, int]  # reason -> profiles
    skipped: dict[str, str]  # file -> reason
    ignored: dict[str, int]  # kind of GDAC file that holds no profiles -> files
    notes: list[str]
    left_out: dict[str, dict[str, int]] = dataclasses.field(default_factory=dict)  # layer -> reason -> profiles

    def lines(self) -> list[str]:
        files = self.files - len(self.skipped) - sum(self.ignored.values())
        floats = f", from {_count(self.floats, 'float')}" if self.floats else ""
        lines = [f"Read {_count(self.read, 'profile')} in {_count(files, 'file')}; kept {self.kept:,}{floats}."]
        lines += [f"  dropped {count:,}: {reason.replace('_', ' ')}" for reason, count in self.dropped.items()]
        for layer, counts in self.left_out.items():
            reasons = ", ".join(f"{count:,} {_LEFT_OUT[reason]}" for reason, count in counts.items())
            lines.append(f"Left out of {layer}: {reasons}.")
        if self.ignored:
            lines.append("Passed over: " + ", ".join(f"{count:,} {kind}" for kind, count in self.ignored.items()) + ".")
        if self.skipped:
            lines.append(f"Skipped {_count(len(self.skipped), 'unreadable file')}:")
            lines += [f"  {name}: {reason}." for name, reason in list(self.skipped.items())[:_LISTED]]
        if len(self.skipped) > _LISTED:
            lines.append(f"  and {len(self.skipped) - _LISTED:,} more, named in observations.nc's argomle_ingest.")
        return lines + [f"Note: {note}." for note in self.notes]


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def input_stamp(config: Config, data: Any = None) -> dict[str, str]:
    """What tells, without reading them, whether the inputs have changed."""
    if data is not None:
        return {DATA_NAME: _content_hash(data)}
    files = find_files(config.input.paths, config.folder, config.resolve(config.output))
    return {name: "{}:{}".format(*files.pop(name)) for name in sorted(files)}


def _content_hash(data: Any) -> str:
    import pandas as pd

    if isinstance(data, pd.DataFrame):
        arrays = [(repr(name), data.iloc[:, place]) for place, name in enumerate(data.columns)]
        arrays += [(repr(name), data.index.get_level_values(place)) for place, name in enumerate(data.index.names)]
    elif hasattr(data, "data_vars"):
        arrays = [(repr((name, v.dims, v.shape, v.attrs)), v.values.ravel()) for name, v in data.variables.items()]
    else:
        raise InputError(f"data should be a pandas DataFrame or an xarray Dataset, not {type(data).__name__}.")
    digest = hashlib.sha256()
    for label, array in arrays:
        digest.update(f"{label}{array.dtype}".encode(errors="replace"))
        values = np.asarray(array.dt.tz_convert(None) if getattr(getattr(array, "dt", 0), "tz", None) else array)
        for start in range(0, len(values), 100_000):
            part = values[start : start + 100_000]
            digest.update(repr(part.tolist()).encode(errors="replace") if part.dtype == object else part.tobytes())
    return digest.hexdigest()


def ingest(
    config: Config,
    backend: Backend,
    target: Path,
    spool: Path,
    progress: Progress,
    data: Any = None,
    errors: Mapping[str, str] = MappingProxyType({}),
) -> IngestReport:
    """Write observations.nc at `target`. What a stopped run left in `spool` is not read again."""
    columns = {variable.strip().lower(): column.strip().lower() for variable, column in errors.items()}
    request = Request(config.input.model_copy(update={"paths": []}), columns, spool)
    batches = list(_cut(input_stamp(config, data), request, config.folder, data))
    if not batches:
        raise InputError("input.paths is empty. Give the files, folders or globs to read.")
    if data is not None:
        backend = Serial()  # the data are here already, and too large to send
    try:
        spool.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ArgomleError(f"cannot write {spool}: {error.strerror}. Check `output` and its permissions.") from None

    levels, notes = config.input.levels, list[str]()
    if levels is None:
        levels, notes = _find_levels(batches, backend)
    tag = hashlib.sha256(repr(levels).encode()).hexdigest()[:8]
    batches = [dataclasses.replace(batch, levels=levels, path=batch.path.with_suffix(f".{tag}")) for batch in batches]
    contents = _run(read_batch, batches, backend, progress)
    files = sum(len(batch.names) for batch in batches)
    spooled = [(batch.path, found) for batch, found in zip(batches, contents, strict=True)]
    del batches

    gathered = Gathered(spooled, request, levels)
    try:
        places = {name: _levels_of(variable, contents, request, levels) for name, variable in request.stored.items()}
        if not any(isinstance(own[0], float) for own in places.values()):
            notes.clear()  # on the levels, which nothing uses
        if config.input.layers and not any(isinstance(own[0], Layer) for own in places.values()):
            notes.append("input.layers is set, but no variable is computed over layers, as temp_layer_mean would be")
        units = _units(contents, request, notes)
        report = _report(files, contents, gathered, notes, places)
        _require_data(report, contents, request, units)
    except InputError:
        shutil.rmtree(spool, ignore_errors=True)
        raise
    attributes = provenance("Observations at pressure levels", config.as_dict()) | {
        "argomle_variables": json.dumps(config.input.variables),
        "argomle_ingest": json.dumps(dataclasses.asdict(report)),
        "argomle_extent": np.array(gathered.extent),
    }
    variables = {name: _describe(name, units[name], contents) for name in request.stored}
    with atomic(target) as partial:
        blocks = gathered.blocks({name: len(own) for name, own in places.items()})
        write_observations(partial, attributes, gathered.coordinates(), places, variables, blocks)
    shutil.rmtree(spool, ignore_errors=True)
    return report


def _cut(stamps: dict[str, str], request: Request, folder: Path, data: Any) -> Iterator[Batch]:
    """Batches that depend on the files alone, each named for its files and for how they are read."""
    settings = json.dumps([__version__, request.settings.model_dump(mode="json"), request.stored])
    groups: list[list[str]] = []
    size = 0
    for name, stamp in stamps.items():
        added = int(stamp.partition(":")[0]) if data is None else 0
        if not groups or len(groups[-1]) >= BATCH_FILES or size + added > BATCH_BYTES:
            groups.append([])
            size = 0
        groups[-1].append(name)
        size += added
    for names in groups:
        digest = hashlib.sha256(json.dumps([settings, [(name, stamps[name]) for name in names]]).encode())
        yield Batch(request, folder, tuple(names), request.scratch / f"{digest.hexdigest()[:24]}.survey", data=data)


def _run(
    function: Callable[[Batch], None], batches: list[Batch], backend: Backend, progress: Progress = lambda *_: None
) -> list[Contents]:
    found = {batch.path: load_contents(batch.path) for batch in batches}
    left = [batch for batch in batches if found[batch.path] is None]
    total = sum(len(batch.names) for batch in batches)
    done = total - sum(len(batch.names) for batch in left)
    progress(done, total)
    for batch, _ in backend.run(function, left) if left else ():
        done += len(batch.names)
        progress(done, total)
    contents = []
    for path, known in found.items():
        if (known := known or load_contents(path)) is None:
            raise ArgomleError(f"{path} was written but cannot be read. `output` must be shared by every worker.")
        contents.append(known)
    return contents


def _find_levels(batches: list[Batch], backend: Backend) -> tuple[list[float] | None, list[str]]:
    """The data's own pressures if they are few and shared, the usual three if not, and None if there are none."""
    surveys = _run(survey_batch, batches[:1], backend)
    if len(surveys[0].pressures or ()) <= MAX_COMMON_PRESSURES:
        surveys += _run(survey_batch, batches[1:], backend)
    if all(survey.pressures is None for survey in surveys):
        return None, []
    pressures = sorted({pres + 0.0 for survey in surveys for pres in survey.pressures or ()})
    shared = sum(survey.samples for survey in surveys) >= 2 * len(pressures) or len(pressures) == 1
    common = shared and 0 < len(pressures) <= MAX_COMMON_PRESSURES and pressures[0] >= 0
    levels = pressures if common else DEFAULT_LEVELS
    shown = ", ".join(f"{level:g}" for level in levels)
    return levels, [f"input.levels is not set, so the levels are {'those of the data: ' * common}{shown} dbar"]


def _origins(name: str, contents: list[Contents]) -> dict[str, str]:
    """Whether a variable was "read" or "computed", or both, each with such a file."""
    return {origin: file for batch in contents[::-1] for origin, file in batch.origins.get(name, {}).items()}


def _levels_of(name: str, contents: list[Contents], request: Request, levels: list[float] | None) -> list[Level]:
    derived, origins = definition(name), _origins(name, contents)
    if not derived or not derived.summary or "computed" not in origins:
        return [float(level) for level in levels] if levels else [None]
    if "read" in origins:
        raise InputError(
            f"{origins['read']} has a column `{name}`, while for {origins['computed']} it is computed, and the two may "
            f"not mean the same. Run them apart, or ignore the column with input.columns: {{{name}: null}}."
        )
    return [Layer(*pair) for pair in request.settings.layers or ()] if derived.axis == "layer" else [None]


def _describe(name: str, units: str, contents: list[Contents]) -> dict[str, str]:
    """What was computed has the names of its definition. A column that was read may mean anything."""
    derived = definition(name) if "computed" in _origins(name, contents) else None
    if not derived:
        return describe(name, units)
    if derived.units:
        return derived.attributes
    inner = definition(derived.needs[0])
    source = inner.attributes if inner and inner.units == units else describe(derived.needs[0], units)
    return source | {"long_name": f"layer mean of {source['long_name']}"}


def _units(contents: list[Contents], request: Request, notes: list[str]) -> dict[str, str]:
    """The units of each variable that some file holds, "" where none says."""
    found: dict[str, dict[str, tuple[str, str]]] = {}
    for batch in contents:
        for name in batch.units.keys() & request.stored.keys():
            for units, file in batch.units[name].items():
                found.setdefault(name, {}).setdefault(cf_units(units) or units, (units, file))
    stated = {name: [use for use in found[name].values() if use[0]] for name in request.stored if name in found}
    for name, uses in stated.items():
        if len(uses) > 1:
            shown = " and ".join(f"{units!r} in {file}" for units, file in uses[:2])
            notes.append(f"the units of {name} differ ({shown}), and values are not converted")
    return {name: uses[0][0] if uses else "" for name, uses in stated.items()}


def _report(
    files: int, contents: list[Contents], gathered: Gathered, notes: list[str], levels: dict[str, list[Level]]
) -> IngestReport:
    places: dict[str, str] = {}
    counts, ignored = Counter[str](), Counter[str]()
    for batch in contents:
        ignored.update(batch.ignored)
        for note, (place, count) in batch.notes.items():
            places.setdefault(note, place)
            counts[note] += count
    for note, place in places.items():
        more = f", and {_count(counts[note] - 1, 'more file')}" if counts[note] > 1 else ""
        notes.append(f"{note} ({place}{more})")
    if kept := len(gathered.rows):
        variables = gathered.request.settings.variables
        notes += [f"no profile has a value of {name}" for name in variables if not gathered.profiles_with(name)]
    skipped = {name: reason for batch in contents for _, name, reason in batch.skipped}
    left_out = {
        describe_level(name, level): reasons
        for name in gathered.request.summarised
        if "computed" in _origins(name, contents)
        for level, reasons in zip(levels[name], gathered.left_out(name, len(levels[name])), strict=True)
        if reasons
    }
    return IngestReport(
        files, gathered.read, kept, gathered.floats(), gathered.dropped, skipped, dict(ignored), notes, left_out
    )


def _cannot_compute(name: str, contents: list[Contents]) -> str:
    held = {part for batch in contents for part in batch.units}
    words = {"temp": "temperature", "psal": "salinity"}
    needs = " and ".join(words.get(part, part) for part in measured(name)[::-1])
    start = f"input.variables: `{name}` is computed from profiles of {needs}, and no input holds "
    lacking = next((part for part in measured(name, held) if part not in held), None)
    if not lacking:
        return start + f"{needs} together with pressure. If a column is not recognised, name it in input.columns."
    instead = " Without salinity, temp and temp_layer_mean can still be mapped." * (
        lacking == "psal" and "temp" in held
    )
    return (
        start
        + f"{words.get(lacking, lacking)}. If it is there, name it with input.columns: {{{lacking}: NAME}}.{instead}"
    )


def _require_data(report: IngestReport, contents: list[Contents], request: Request, units: dict[str, str]) -> None:
    if report.files == len(report.skipped) == 1:
        raise InputError("{}: {}.".format(*report.skipped.popitem()))
    if report.read:
        offered = list(dict.fromkeys(name for batch in contents for name in batch.offered))
        for name in request.stored:
            if name not in units and definition(name):
                raise InputError(_cannot_compute(name, contents))
            if name not in units:
                key = "input.variables" if name in request.settings.variables else "model.sigma"
                near = difflib.get_close_matches(name, offered, 1)
                raise InputError(
                    f"{key}: no input holds `{name}`. "
                    + (f"Did you mean `{near[0]}`? " if near else "")
                    + (f"There are: {', '.join(name[:40] for name in offered[:30])}. " if offered else "")
                    + f"Set {key} to what the files hold."
                )
        settled = {key for batch in contents for key in batch.settled}
        for key, column in request.settings.columns.items():
            if column and key not in settled:
                raise InputError(
                    f"input.columns: `{key}: {column}` was of no use. Either no table has a column {column!r}, or "
                    f"`{key}` is neither among input.variables nor a role such as time, lat, lon, pres or float_id."
                )
    if not report.kept:
        advice = "Check input.levels, layers, years, months and policy against these counts." if report.read else ""
        raise InputError("\n".join(["No usable data in the input.", *report.lines(), advice]).strip())
