"""The spool files of the last ingest, which are kept so that the next one opens only what is new or has changed."""

import dataclasses
import gzip
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from argomle.argo.batches import Batch, Contents, Earlier, load_contents
from argomle.files import atomic

_INDEX = "index.json.gz"


@dataclass(frozen=True)
class ReadBefore:
    """`settings` is a digest of how the files were read. A file is known by its name and its "size:date"."""

    settings: str = ""
    levels: list[float] | None = None
    standard_depths: bool = False
    notes: list[str] = field(default_factory=list)  # on how the levels were chosen
    batches: dict[str, list[list[str] | None]] = field(default_factory=dict)  # by spool file; None if unreadable
    opened: int = 0  # how many files that ingest had to open

    @classmethod
    def load(cls, folder: Path | None) -> "ReadBefore":
        """Empty if there is none."""
        try:
            return cls(**json.loads(gzip.decompress((folder / _INDEX).read_bytes()))) if folder else cls()
        except (OSError, EOFError, ValueError, TypeError):
            return cls()

    def reused(self, folder: Path, batches: Sequence[Batch], stamps: Mapping[str, str]) -> list[Batch]:
        """The same batches. One that has been read gets that spool file, and the others copy what they can."""
        whole = {name for name in self.batches if load_contents(folder / name)}
        unchanged = {batch.path.name for batch in batches} & {name for name in whole if all(self.batches[name])}
        earlier = {}
        for name in whole - unchanged:
            for place, file in enumerate(self.batches[name]):
                if file and stamps.get(file[0]) == file[1]:
                    earlier[file[0]] = Earlier(folder / name, place)
        return [
            dataclasses.replace(batch, path=folder / batch.path.name)
            if batch.path.name in unchanged
            else dataclasses.replace(batch, earlier={name: earlier[name] for name in batch.names if name in earlier})
            for batch in batches
        ]

    def keep(self, folder: Path, read: Sequence[tuple[Batch, Contents]], stamps: Mapping[str, str]) -> None:
        """Move the batches' spool files into `folder`, in place of those that are there."""
        batches = {}
        opened = 0
        folder.mkdir(parents=True, exist_ok=True)
        for batch, contents in read:
            unreadable = {name for _, name, _ in contents.skipped}
            batches[batch.path.name] = [None if name in unreadable else [name, stamps[name]] for name in batch.names]
            if batch.path.parent != folder:
                opened += len(batch.names) - len(batch.earlier)
                batch.path.replace(folder / batch.path.name)
        index = vars(self) | {"batches": batches, "opened": opened}
        with atomic(folder / _INDEX) as partial:
            partial.write_bytes(gzip.compress(json.dumps(index).encode(), 1))
        for path in folder.iterdir():
            if path.name != _INDEX and path.name not in batches:
                path.unlink(missing_ok=True)
