"""The ingest stage: from input files to observations.nc."""

import dataclasses
import hashlib
import json
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from argomle import __version__
from argomle.argo.batches import MAX_COMMON_PRESSURES, Batch, Contents, load_contents, read_batch, survey_batch
from argomle.argo.discover import find_files
from argomle.argo.exclusions import read_exclusions
from argomle.argo.gather import Gathered
from argomle.argo.levels import to_levels, widest_gaps
from argomle.argo.qc import policy_of
from argomle.argo.read_before import ReadBefore
from argomle.argo.readers.reading import DEPTH_NOTE, Request
from argomle.argo.summary import IngestReport, report_of, require_data
from argomle.argo.variables import attributes_of, common_units, levels_of
from argomle.cluster.backend import Backend, Serial
from argomle.cluster.visible import wait_for_file
from argomle.config import Config
from argomle.errors import ArgomleError, InputError
from argomle.field.levels import Layer
from argomle.files import atomic
from argomle.products.observations import write_observations
from argomle.products.provenance import provenance
from argomle.runner.recipes import version_of
from argomle.stages.freshness import EXCLUSIONS

DEFAULT_LEVELS = [10.0, 300.0, 1500.0]
BATCH_FILES = 1000
_FEWEST_FILES = 32  # in a batch
_BATCHES = 1024  # or up to half as many, so that a cluster's ranks have several each
BATCH_BYTES = 128 * 2**20
SPOOL_FORMAT = 2
DATA_NAME = "the data given"
Progress = Callable[[int, int], None]


def input_stamp(config: Config, data: Any = None) -> dict[str, str]:
    """What tells, without reading them, whether the inputs have changed."""
    return _stamps(config, data) | exclusion_stamp(config)


def exclusion_stamp(config: Config) -> dict[str, str]:
    if not config.input.exclude:
        return {}
    return {EXCLUSIONS: hashlib.sha256(repr(_exclusions(config)).encode()).hexdigest()}


def _exclusions(config: Config) -> tuple[Any, ...]:
    name = config.input.exclude
    return read_exclusions(config.resolve(name), policy_of(config.input).sample_flags) if name else ()


def _stamps(config: Config, data: Any) -> dict[str, str]:
    if data is not None:
        return {DATA_NAME: _content_hash(data)}
    if not config.input.paths:
        return {}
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
    kept: Path | None = None,
    same_levels: bool = False,
) -> IngestReport:
    """Write observations.nc at `target`. What a stopped run left in `spool` is not read again.

    Nor is a file that has not changed since an ingest that `kept` its work in that folder. With `same_levels`, that
    ingest's levels hold too, where they would otherwise be chosen from the files.
    """
    columns = {variable.strip().lower(): column.strip().lower() for variable, column in errors.items()}
    request = Request(config.input.model_copy(update={"paths": []}), columns, spool, _exclusions(config))
    stamps = _stamps(config, data)
    batches = list(_cut(stamps, request, config.folder, data))
    kept = kept if data is None else None
    how = hashlib.sha256(_settings(request).encode()).hexdigest()
    before = ReadBefore.load(kept)
    if not batches:
        raise InputError("input.paths is empty. Give the files, folders or globs to read.")
    if data is not None:
        backend = Serial()  # the data are here already, and too large to send
    try:
        spool.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ArgomleError(f"cannot write {spool}: {error.strerror}. Check `output` and its permissions.") from None

    levels = config.input.levels
    notes: list[str] = []
    if levels is None and same_levels and before.settings == how:
        alike = dataclasses.replace(request, standard_depths=before.standard_depths)
        batches = [dataclasses.replace(batch, request=alike) for batch in batches]
        levels = before.levels
        notes = list(before.notes)
    elif levels is None:
        batches, levels, notes = _find_levels(batches, backend)
    now = ReadBefore(how, levels, batches[0].request.standard_depths, list(notes))
    tag = hashlib.sha256(repr((levels, now.standard_depths)).encode()).hexdigest()[:8]
    batches = [dataclasses.replace(batch, levels=levels, path=batch.path.with_suffix(f".{tag}")) for batch in batches]
    if kept and (before.settings, before.levels, before.standard_depths) == (how, levels, now.standard_depths):
        batches = before.reused(kept, batches, stamps)
    contents = _run(read_batch, batches, backend, progress)
    files = sum(len(batch.names) for batch in batches)
    spooled = [(batch.path, held) for batch, held in zip(batches, contents, strict=True)]

    gathered = Gathered(spooled, request, levels)
    try:
        places = {name: levels_of(variable, contents, request, levels) for name, variable in request.stored.items()}
        if not any(isinstance(vertical[0], float) for vertical in places.values()):
            notes.clear()  # on the levels, which nothing uses
        if config.input.layers and not any(isinstance(vertical[0], Layer) for vertical in places.values()):
            notes.append("input.layers is set, but no variable is computed over layers, as temp_layer_mean would be")
        held = [name for name in request.stored if any(name in batch.units for batch in contents)]
        common = {name: common_units(name, contents, request, notes) for name in held}
        units = {name: shared for name, (shared, _) in common.items()}
        report = report_of(files, contents, gathered, notes, places)
        require_data(report, contents, request, units)
    except InputError:
        shutil.rmtree(spool, ignore_errors=True)
        raise
    attributes = provenance("Observations at pressure levels", config.as_dict()) | {
        "argomle_variables": json.dumps(config.input.variables),
        "argomle_ingest": json.dumps(dataclasses.asdict(report)),
        "argomle_extent": np.array(gathered.extent),
    }
    variables = {name: attributes_of(name, units[name], contents) for name in request.stored}
    with atomic(target) as partial:
        blocks = gathered.blocks(
            {name: len(vertical) for name, vertical in places.items()}, {name: common[name][1] for name in places}
        )
        write_observations(partial, attributes, gathered.coordinates(), places, variables, blocks)
    if kept:
        now.keep(kept, list(zip(batches, contents, strict=True)), stamps)
    shutil.rmtree(spool, ignore_errors=True)
    return report


def _settings(request: Request) -> str:
    """All that decides how a file is read."""
    settings = request.settings.model_dump(mode="json")
    return json.dumps([__version__, version_of("ingest"), SPOOL_FORMAT, settings, request.stored, request.exclusions])


def _cut(stamps: dict[str, str], request: Request, folder: Path, data: Any) -> Iterator[Batch]:
    """Batches that depend on the files alone, each named for its files and for how they are read."""
    settings = _settings(request)
    groups: list[list[str]] = []
    size = 0
    files = min(BATCH_FILES, max(_FEWEST_FILES, 1 << (len(stamps) // _BATCHES).bit_length()))
    for name, stamp in stamps.items():
        added = int(stamp.partition(":")[0]) if data is None else 0
        if not groups or len(groups[-1]) >= files or size + added > BATCH_BYTES:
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
    spooled = {batch.path: load_contents(batch.path) for batch in batches}
    left = [batch for batch in batches if spooled[batch.path] is None]
    total = sum(len(batch.names) for batch in batches)
    done = total - sum(len(batch.names) for batch in left)
    progress(done, total)
    for batch, _ in backend.run(function, left) if left else ():
        wait_for_file(batch.path, backend)
        done += len(batch.names)
        progress(done, total)
    contents = []
    for path, known in spooled.items():
        if (known := known or load_contents(path)) is None:
            raise ArgomleError(f"{path} was written but cannot be read. `output` must be shared by every worker.")
        contents.append(known)
    return contents


def _survey(batches: list[Batch], backend: Backend) -> tuple[list[Contents], list[float]]:
    """What the files hold, and their pressures if those are few and shared."""
    surveys = _run(survey_batch, batches[:1], backend)
    if len(surveys[0].pressures or ()) <= MAX_COMMON_PRESSURES:
        surveys += _run(survey_batch, batches[1:], backend)
    pressures = sorted({pres + 0.0 for survey in surveys for pres in survey.pressures or ()})
    shared = sum(survey.samples for survey in surveys) >= 2 * len(pressures) or len(pressures) == 1
    common = shared and 0 < len(pressures) <= MAX_COMMON_PRESSURES and pressures[0] >= 0
    return surveys, pressures if common else []


def _find_levels(batches: list[Batch], backend: Backend) -> tuple[list[Batch], list[float] | None, list[str]]:
    """The data's own pressures if they are few and shared, the usual three if not, and None if there are none.

    Shared depths that give none of the usual three are levels too, and the batches then come back set to read them so.
    """
    surveys, shared = _survey(batches, backend)
    if all(survey.pressures is None for survey in surveys):
        return batches, None, []
    source = "those of the data: " if shared else ""
    if not shared and any(DEPTH_NOTE in survey.notes for survey in surveys):
        request = dataclasses.replace(batches[0].request, standard_depths=True)
        alike = [dataclasses.replace(each, request=request, path=each.path.with_suffix(".depths")) for each in batches]
        depths = np.array(_survey(alike, backend)[1])
        usual = np.array(DEFAULT_LEVELS)
        gaps = widest_gaps(usual, request.settings.interpolation_gap)
        if len(depths) and np.isnan(to_levels(np.zeros(len(depths), int), depths, depths, 1, usual, gaps)).all():
            batches = alike
            shared = depths.tolist()
            source = "the depths of the data, converted as at 45°: "
    shown = ", ".join(f"{level:g}" for level in shared or DEFAULT_LEVELS)
    return batches, shared or DEFAULT_LEVELS, [f"input.levels is not set, so the levels are {source}{shown} dbar"]
