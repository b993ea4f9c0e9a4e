"""The rule for whether observations.nc follows from the input files. Every command goes by it.

The files' sizes and dates tell that nothing has changed. Where they differ, only reading the files can tell, and the
observations are up to date if that gives the same ones. Files that are all gone, or a DataFrame, cannot be looked at,
so then only the exclusion list is compared.
"""

import gzip
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from argomle.argo.discover import find_files
from argomle.config import Config
from argomle.errors import InputError
from argomle.files import atomic
from argomle.runner.recipes import METHOD_VERSIONS, digest, version_of

STAMPS = Path("work", "inputs.json.gz")
EXCLUSIONS = "input.exclude"  # the name of the list's stamp
_MOST_NAMED = 5
_QUICK_FILES = 500  # these two bound what is read in a few seconds
_QUICK_BYTES = 32 * 2**20

Record = Mapping[str, Any]  # what observations.nc says that it was made from


class OtherSettings(InputError):
    """The output folder was made with other settings, or other gridded files, than the configuration's."""


@dataclass(frozen=True)
class Inputs:
    """The inputs as they are: "size:date" by the name of each file, and digests of the exclusions and of any data."""

    stamps: dict[str, str]

    @property
    def key(self) -> str:
        """As a record has it under "files"."""
        readers = version_of("ingest")
        return digest([self.stamps, readers] if readers else self.stamps)

    def are_those_of(self, record: Record) -> bool:
        """Whether these very files were read, by this release or an earlier one."""
        versions = range(2, METHOD_VERSIONS["ingest"] + 1)
        keys = [digest([self.stamps, {"version of ingest": version}]) for version in versions]
        return record["files"] in (digest(self.stamps), *keys)

    @property
    def are_quick_to_read(self) -> bool:
        sizes = [int(stamp.partition(":")[0]) for stamp in self.stamps.values() if ":" in stamp]
        return len(sizes) <= _QUICK_FILES and sum(sizes) <= _QUICK_BYTES

    def save(self, output: Path) -> None:
        with atomic(output / STAMPS) as partial:
            partial.write_bytes(gzip.compress(json.dumps(self.stamps).encode(), 1))

    def changes(self, output: Path) -> list[str]:
        """In words, how they differ from those that were saved. Empty if none were."""
        before = saved_stamps(output)
        if before is None:
            return []
        names = sorted(name for name in before | self.stamps if before.get(name) != self.stamps.get(name))
        changes = []
        for name in names[:_MOST_NAMED]:
            subject = "the list in input.exclude" if name == EXCLUSIONS else f"input {name}"
            how = "is new" if name not in before else "has changed" if name in self.stamps else "is gone"
            changes.append(f"{subject} {how}")
        if len(names) > _MOST_NAMED:
            changes.append(f"{len(names) - _MOST_NAMED:,} more input files differ")
        return changes


def inputs_to_read(config: Config, record: Record | None, data: Any = None) -> Inputs | None:
    """For the commands that ingest. None if the files that `record` was made from are all gone."""
    from argomle.stages.ingest import input_stamp

    try:
        return Inputs(input_stamp(config, data))
    except InputError:
        if data is not None or record is None or not _all_gone(config, [*config.input.paths, *record["paths"]]):
            raise
    _require_same_exclusions(config)
    return None


def inputs_to_compare(config: Config, record: Record) -> Inputs | None:
    """For the commands that go on from observations.nc. None if there are no files to compare it with."""
    if config.input.paths and record["paths"]:
        return inputs_to_read(config, record)
    _require_same_exclusions(config)
    return None


def _all_gone(config: Config, patterns: Sequence[str]) -> bool:
    for pattern in dict.fromkeys(patterns):
        try:
            find_files([pattern], config.folder, config.resolve(config.output))
        except InputError:
            continue
        return False
    return bool(patterns)


def _require_same_exclusions(config: Config) -> None:
    """Without the profiles a changed list cannot be applied. A list that went with them is taken to be the same."""
    from argomle.stages.ingest import exclusion_stamp

    if not config.input.exclude or not config.resolve(config.input.exclude).exists():
        return
    output = config.resolve(config.output)
    now = exclusion_stamp(config)[EXCLUSIONS]
    before = saved_stamps(output) or {}
    if before.get(EXCLUSIONS, now) != now:
        raise InputError(
            f"{output} is out of date: the list in input.exclude has changed. To apply it, run again with the "
            "profiles at hand and with --overwrite. Otherwise put the list back as it was."
        )


def saved_stamps(output: Path) -> dict[str, str] | None:
    try:
        return dict(json.loads(gzip.decompress((output / STAMPS).read_bytes())))
    except (OSError, EOFError, ValueError):
        return None
