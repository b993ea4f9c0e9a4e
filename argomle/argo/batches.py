"""Reading a batch of files into one spool file, which outlives a killed run."""

import json
import math
import struct
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from argomle.argo.profiles import HEAD, PRES, Profiles
from argomle.argo.qc import Reason
from argomle.argo.readers import read_file, read_object
from argomle.argo.readers.reading import NotProfiles, Reading, Request, Unreadable, Unsettled
from argomle.argo.reduce import reduce_profiles
from argomle.errors import ArgomleError, InputError
from argomle.files import atomic

MAX_COMMON_PRESSURES = 60
_PIECE_BYTES = 32 * 2**20
_LENGTH = struct.Struct("<Q")


class Earlier(NamedTuple):
    """Where a file's profiles are, from an earlier ingest."""

    path: Path  # of a spool file
    place: int  # of the file in that batch


@dataclass(frozen=True)
class Batch:
    request: Request
    folder: Path
    names: tuple[str, ...]
    path: Path  # of its spool file
    levels: list[float] | None = None
    data: Any = None  # a DataFrame or Dataset, read in place of the one name
    earlier: dict[str, Earlier] = field(default_factory=dict)  # the files that need not be opened

    def read(self, name: str, reading: Reading) -> Iterator[Profiles]:
        return read_file(self.folder / name, reading) if self.data is None else read_object(self.data, reading)


class FileFacts(NamedTuple):
    """What one file held beside its profiles, as plain values. See `Reading`."""

    ignored: str  # its kind, if it is not a file of profiles
    secondary: int
    empty: int
    rows: dict[str, int]
    notes: dict[str, str]
    ids: dict[str, str]
    units: dict[str, str]
    computed: list[str]
    offered: list[str]
    settled: list[str]

    @classmethod
    def of(cls, reading: Reading, secondary: int = 0, ignored: str = "") -> "FileFacts":
        return cls(
            ignored=ignored,
            secondary=secondary,
            empty=reading.empty_profiles,
            rows=dict(reading.rows),
            notes=reading.notes,
            ids={str(code): text for code, text in reading.ids.items()},
            units=reading.units,
            computed=sorted(reading.computed),
            offered=reading.offered,
            settled=sorted(reading.settled),
        )


@dataclass
class Contents:
    """What a batch held. It follows the pieces in the spool file, as JSON."""

    pieces: list[tuple[int, int]] = field(default_factory=list)  # offset and number of profiles
    secondary: int = 0
    empty: int = 0  # profiles that have no samples at all
    rows: dict[str, int] = field(default_factory=dict)  # of tables: "read", "kept", and the rest by reason
    skipped: list[tuple[int, str, str]] = field(default_factory=list)  # place in the batch, name, reason
    ignored: dict[str, int] = field(default_factory=dict)
    notes: dict[str, tuple[str, int]] = field(default_factory=dict)  # caveat -> first place, and in how many files
    ids: dict[str, str] = field(default_factory=dict)
    units: dict[str, dict[str, str]] = field(default_factory=dict)  # variable -> units -> a file that uses them
    users: dict[str, dict[str, list[int]]] = field(default_factory=dict)  # the same, to the places of all such files
    origins: dict[str, dict[str, str]] = field(default_factory=dict)  # variable -> read or computed -> such a file
    offered: list[str] = field(default_factory=list)
    settled: list[str] = field(default_factory=list)
    pressures: list[float] | None = None  # from a survey, with the number of samples at them
    samples: int = 0
    files: dict[str, list[int]] = field(default_factory=dict)  # `FileFacts` as JSON -> the places of all such files

    def add(self, place: int, name: str, facts: FileFacts) -> None:
        self.files.setdefault(json.dumps(facts), []).append(place)
        if facts.ignored:
            self.ignored[facts.ignored] = self.ignored.get(facts.ignored, 0) + 1
            return
        self.secondary += facts.secondary
        self.empty += facts.empty
        self.rows |= {reason: self.rows.get(reason, 0) + count for reason, count in facts.rows.items()}
        for note, example in facts.notes.items():
            first, files = self.notes.get(note, (f"{name}: {example}" if example else name, 0))
            self.notes[note] = (first, files + 1)
        self.ids |= facts.ids
        for variable, units in facts.units.items():
            self.units.setdefault(variable, {}).setdefault(units, name)
            self.users.setdefault(variable, {}).setdefault(units, []).append(place)
            origin = "computed" if variable in facts.computed else "read"
            self.origins.setdefault(variable, {}).setdefault(origin, name)
        self.offered = list(dict.fromkeys(self.offered + facts.offered))[:100]
        self.settled = sorted({*facts.settled, *self.settled})

    def write(self, file: IO[bytes]) -> None:
        text = json.dumps(asdict(self)).encode()
        file.write(text + _LENGTH.pack(len(text)))


def load_contents(path: Path) -> Contents | None:
    """None unless the spool file is there and whole."""
    try:
        with path.open("rb") as file:
            file.seek(-_LENGTH.size, 2)
            (length,) = _LENGTH.unpack(file.read())
            file.seek(-_LENGTH.size - length, 2)
            return Contents(**json.loads(file.read(length)))
    except (OSError, ValueError, TypeError, OverflowError):
        return None


def load_head(path: Path, piece: tuple[int, int]) -> np.ndarray:
    return np.fromfile(path, HEAD, piece[1], offset=piece[0])


def load_values(path: Path, piece: tuple[int, int], first: int, rows: int) -> np.ndarray:
    """Some rows of a piece's (variable × level, profile) values."""
    offset, count = piece
    return np.fromfile(path, float, rows * count, offset=offset + count * (HEAD.itemsize + 8 * first)).reshape(rows, -1)


class _Spool:
    """Gives back each file's part of an earlier spool file."""

    def __init__(self, path: Path, batch: Batch) -> None:
        contents = load_contents(path)
        if contents is None:
            raise ArgomleError(f"{path} cannot be read. `output` must be shared by every worker.")
        self.facts = {place: text for text, places in contents.files.items() for place in places}
        self.pieces = []
        for offset, count in contents.pieces:
            shape = (*batch.request.shape(batch.levels), count)
            values = np.memmap(path, float, "r", offset + count * HEAD.itemsize, shape)
            self.pieces.append((load_head(path, (offset, count)), values))

    def parts(self, place: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for head, values in self.pieces:
            rows = slice(*np.searchsorted(head["file"], [place, place + 1]))
            if rows.stop > rows.start:
                yield head[rows].copy(), np.array(values[..., rows])


def read_batch(batch: Batch) -> None:
    contents = Contents()
    spool_at = lru_cache(maxsize=2)(lambda path: _Spool(path, batch))
    held: list[tuple[np.ndarray, np.ndarray]] = []
    with atomic(batch.path) as partial, partial.open("wb") as file:
        size = 0
        for place, name in enumerate(batch.names):
            if earlier := batch.earlier.get(name):
                spool = spool_at(earlier.path)
                for head, values in spool.parts(earlier.place):
                    head["file"] = place
                    held.append((head, values))
                    size += head.nbytes + values.nbytes
                    if size > _PIECE_BYTES:
                        size = _write_piece(held, file, contents)
                contents.add(place, name, FileFacts(*json.loads(spool.facts[earlier.place])))
                continue
            reading, secondary = Reading(batch.request), 0
            try:
                for profiles in _in_portions(batch.read(name, reading), batch):
                    head, values = reduce_profiles(profiles, reading, batch.levels)
                    head["file"] = place
                    primary = head["reason"] != Reason.SECONDARY_SAMPLING.value
                    secondary += len(head) - int(primary.sum())
                    held.append((head, values) if primary.all() else (head[primary], values[..., primary]))
                    size += head.nbytes + values.nbytes
                    if size > _PIECE_BYTES:
                        size = _write_piece(held, file, contents)
            except NotProfiles as kind:
                contents.add(place, name, FileFacts.of(reading, ignored=str(kind)))
            except (Unreadable, Unsettled) as error:
                if isinstance(error, Unsettled) or batch.request.settings.on_error == "fail":
                    raise InputError(f"{name}: {error}.") from None
                contents.skipped.append((place, name, str(error)))
            else:
                contents.add(place, name, FileFacts.of(reading, secondary))
        _write_piece(held, file, contents)
        contents.write(file)


def _in_portions(parts: Iterator[Profiles], batch: Batch) -> Iterator[Profiles]:
    """Few enough profiles at a time that their values at every level are small."""
    step = max(100, 1_000_000 // math.prod(batch.request.shape(batch.levels)))
    for part in parts:
        count = len(part.head)
        if count <= step:
            yield part
        else:
            yield from (part.take(np.arange(start, min(start + step, count))) for start in range(0, count, step))


def _write_piece(held: list[tuple[np.ndarray, np.ndarray]], file: IO[bytes], contents: Contents) -> int:
    if count := sum(len(head) for head, _ in held):
        contents.pieces.append((file.tell(), count))
        for head, _ in held:
            file.write(head.tobytes())
        file.write(np.concatenate([values for _, values in held], axis=2).tobytes())
    held.clear()
    return 0


def survey_batch(batch: Batch) -> None:
    """Find the pressures that the files use, giving up once they are many. Bad files are left for `read_batch`."""
    contents, pressures = Contents(), set[float]()
    for name in batch.names:
        found, samples, has_pressure, reading = set[float](), 0, False, Reading(batch.request)
        try:
            for profiles in batch.read(name, reading):
                if not (has_pressure := PRES in profiles.values):
                    break
                pres = profiles.values[PRES]
                pres = pres[np.abs(pres) <= 12000].astype(np.float32)
                found |= {float(str(value)) for value in np.unique(pres)[: MAX_COMMON_PRESSURES + 1]}
                samples += len(pres)
                if len(found) > MAX_COMMON_PRESSURES:
                    break
        except (NotProfiles, Unreadable, Unsettled):
            continue
        if has_pressure:
            pressures |= found
            contents.notes |= dict.fromkeys(reading.notes, (name, 1))
            contents.pressures, contents.samples = sorted(pressures), contents.samples + samples
        if len(pressures) > MAX_COMMON_PRESSURES:
            break
    with atomic(batch.path) as partial, partial.open("wb") as file:
        contents.write(file)
