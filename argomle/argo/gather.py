"""Gathering the spooled batches into one set of profiles, sorted by latitude, a few levels at a time."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from argomle.argo.batches import Contents, load_head, load_values
from argomle.argo.copies import choose
from argomle.argo.layers import LeftOut
from argomle.argo.profiles import BLANK, HEAD, TEXT_CODES
from argomle.argo.qc import Reason
from argomle.argo.readers.reading import Request

Conversions = dict[str, tuple[float, float]]  # units as a file spells them -> a factor, and then an offset
BLOCK_BYTES = 128 * 2**20


class Gathered:
    """`head` holds the records of every copy, and `rows` those of the kept profiles in their final order."""

    def __init__(self, batches: Sequence[tuple[Path, Contents]], request: Request, levels: list[float] | None) -> None:
        self.request, self.slots = request, request.shape(levels)[1]
        self.contents = dict(batches)
        self.ids = {int(code): text for _, contents in batches for code, text in contents.ids.items()}
        self.head, self.pieces = _load_heads(batches)
        head = self.head
        choice = choose(head, len(request.settings.variables), request.policy.unique)
        counts = Counter(dict(enumerate(np.bincount(choice.reason).tolist())))
        counts[Reason.SECONDARY_SAMPLING] += sum(contents.secondary for _, contents in batches)
        counts[Reason.NO_GOOD_SAMPLES] += sum(contents.empty for _, contents in batches)
        copies = np.ones(len(head), bool)
        copies[choice.best] = False
        secondary = copies & head["secondary"]
        joined = secondary & (choice.gives > 0)  # these are parts of their primary profiles
        unused = secondary & ~joined & request.policy.primary_only
        self.joined = int(joined.sum())
        counts[Reason.SECONDARY_SAMPLING] += int(unused.sum())
        counts[Reason.DUPLICATE] += int((copies & ~joined & ~unused).sum())
        self.read = counts.total()
        self.dropped = {reason.name.lower(): counts[reason] for reason in Reason if reason and counts[reason]}
        placed = choice.best[(choice.reason == 0) | (choice.reason > Reason.OUTSIDE_REGION)]
        self.extent = extent(head["lat"][placed], head["lon"][placed])

        kept = np.flatnonzero(choice.reason == 0)
        rows = choice.best[kept]
        order = np.lexsort([head[name][rows] for name in ("direction", "cycle", "float_code", "time", "lon", "lat")])
        self.rows = rows[order]
        place = np.full(len(choice.best), -1, np.int32)
        place[kept[order]] = np.arange(len(kept))
        self.place = place[choice.profile]  # of each copy among the kept profiles
        self.gives = np.where(self.place >= 0, choice.gives, np.uint32(0))
        passed = (choice.reason == 0) | (choice.reason >= Reason.NO_GOOD_SAMPLES)
        self.passed, self.speaks = int(passed.sum()), np.where(passed[choice.profile], choice.speaks, np.uint32(0))

    def table_rows(self) -> dict[str, int]:
        """How many rows of tables were "read" and "kept", and the rest by reason."""
        counts = Counter[str]()
        for contents in self.contents.values():
            counts.update(contents.rows)
        idle = self.gives == 0
        if self.slots == 1 and len(self.rows):  # a copy then adds nothing to what the best copy has
            idle |= self.gives & ~self.gives[self.rows][self.place] == 0
            idle[self.rows] = self.gives[self.rows] == 0
        lost = int(self.head["rows"][idle].sum())
        counts.update(kept=-lost, dropped_profile=lost)
        return (
            {reason: count for reason, count in counts.items() if count or reason == "kept"} if counts["read"] else {}
        )

    def barred(self, variable: str) -> int:
        """How many of the kept profiles lose this variable to input.exclude."""
        return int(np.count_nonzero(self.head["barred"][self.rows] & self._bit(variable)))

    def left_out(self, variable: str, layers: int) -> list[dict[str, int]]:
        """For each layer of a summary, how many profiles pass quality control and have no value, by reason."""
        first = (len(self.request.stored) + self.request.summarised.index(variable)) * self.slots
        counts = np.zeros((layers, len(LeftOut)), int)
        for path, piece, rows, sound in self.pieces:
            verdicts = load_values(path, piece, first, layers)[:, sound][:, self.speaks[rows] & self._bit(variable) > 0]
            counts += (verdicts[:, :, None] == list(LeftOut)).sum(axis=1)
        counts[:, LeftOut.NO_GOOD_SAMPLES] += self.passed - counts.sum(axis=1)
        return [{why.name.lower(): row[why] for why in list(LeftOut)[:-1] if row[why]} for row in counts.tolist()]

    def floats(self) -> int:
        return int(np.count_nonzero(np.unique(self.head["float_code"][self.rows]) >= 0))

    def profiles_with(self, variable: str) -> int:
        return int(np.count_nonzero(np.bincount(self.place[self.gives & self._bit(variable) > 0])))

    def _bit(self, variable: str) -> np.uint32:
        return np.uint32(1 << self.request.settings.variables.index(variable))

    def coordinates(self) -> Iterator[tuple[str, np.ndarray]]:
        for name in ("time", "lat", "lon", "float_code", "cycle"):
            yield name, self.head[name][self.rows]
        codes = self.head["float_code"][self.rows]
        if (codes >= TEXT_CODES).any():
            distinct, index = np.unique(codes, return_inverse=True)
            names = [self.ids.get(code, str(code) if code >= 0 else "") for code in distinct.tolist()]
            codes = np.array([name[:100].encode(errors="replace") for name in names])[index]
        yield "float_id", codes
        direction = self.head["direction"][self.rows]
        yield "direction", np.where((direction > BLANK) & (direction < 128), direction, np.uint8(0)).view("S1")

    def blocks(
        self, sizes: Mapping[str, int], conversions: Mapping[str, Conversions]
    ) -> Iterator[tuple[str, int, np.ndarray]]:
        """Each variable's (level, profile) values, with the index of the first level. `sizes` counts its levels."""
        step = max(1, BLOCK_BYTES // (8 * len(self.rows)))
        for index, (name, variable) in enumerate(self.request.stored.items()):
            levels, gives = sizes[name], self.gives & self._bit(variable) > 0
            shared = np.count_nonzero(gives) > self.profiles_with(variable)
            for first in range(0, levels, step):
                block = np.full((min(step, levels - first), len(self.rows)), np.nan)
                for path, piece, rows, sound in self.pieces:
                    if not (used := gives[rows]).any():
                        continue
                    values = load_values(path, piece, index * self.slots + first, len(block))[:, sound][:, used]
                    for units, (factor, offset) in conversions[name].items():
                        users = self.contents[path].users.get(name, {}).get(units, [])
                        theirs = np.isin(self.head["file"][rows][used], users)
                        values[:, theirs] = values[:, theirs] * factor + offset
                    places = self.place[rows][used]
                    if not shared:
                        block[:, places] = values
                        continue
                    for level, given in zip(block, values, strict=True):
                        fills = np.flatnonzero(np.isnan(level[places]) & ~np.isnan(given))
                        empty, firsts = np.unique(places[fills], return_index=True)
                        level[empty] = given[fills[firsts]]
                yield name, first, block


def _load_heads(
    batches: Sequence[tuple[Path, Contents]],
) -> tuple[np.ndarray, list[tuple[Path, tuple[int, int], slice, np.ndarray | slice]]]:
    """All records, and for each piece where its records went and which of them: not those of a file that failed."""
    head = np.empty(sum(count for _, contents in batches for _, count in contents.pieces), HEAD)
    pieces, end = [], 0
    for path, contents in batches:
        failed = [place for place, _, _ in contents.skipped]
        for piece in contents.pieces:
            records = load_head(path, piece)
            sound = ~np.isin(records["file"], failed) if failed else slice(None)
            records = records[sound]
            rows = slice(end, end + len(records))
            head[rows], end = records, rows.stop
            pieces.append((path, piece, rows, sound))
    return head[:end], pieces


def extent(lat: np.ndarray, lon: np.ndarray) -> list[float]:
    """South, north, west and east, by the shortest arc of longitude; east may exceed 180."""
    if not len(lat):
        return []
    lon = np.unique(lon)
    gaps = np.diff(lon, prepend=lon[-1] - 360)
    first = int(gaps.argmax())
    return [float(edge) for edge in (lat.min(), lat.max(), lon[first], lon[first - 1] + (360 if first else 0))]
