"""A patch's derived quantities, and their spread over members that come a few at a time."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from argomle.mapping.conditioned import DrawnErrors
from argomle.seawater.derivation import Derivation
from argomle.seawater.nearby import FEWEST_LEVELS, NearbyWater, Tangent
from argomle.seawater.patch import Patch
from argomle.seawater.sections import Transport
from argomle.seawater.water import Water

_VALUES_AT_ONCE = 200_000  # of temperature and salinity in one call of the formulas, which then stay in the cache
_VALUES_OF_A_MEMBER = 50_000  # the same, of one member
_MOST_MEMBERS = 128  # that are put together at once


class Block(NamedTuple):
    """Some members of some channels in some cells of the patch."""

    rows: np.ndarray
    columns: np.ndarray
    channels: np.ndarray
    members: range
    drawn: np.ndarray  # (cell, channel, kind, member, time). The kinds are `errors` and, if wanted, `of_chance`

    @classmethod
    def of(cls, drawn: DrawnErrors, corner: tuple[int, int], numbers: np.ndarray, kinds: int) -> "Block":
        """`corner` is the drawn tile's in the patch. `numbers` has each drawn channel's in the column, or −1."""
        used = numbers >= 0
        both = np.array([kind[..., used] for kind in (drawn.errors, drawn.of_chance)[:kinds]], np.float32)
        rows = drawn.rows + corner[0]
        columns = drawn.columns + corner[1]
        return cls(rows, columns, numbers[used], drawn.members, both.transpose(1, 4, 0, 3, 2))


class Drawn(NamedTuple):
    """Whole members at some times. `departures` is (kind, member, time, channel, row, column)."""

    members: range
    when: slice
    departures: np.ndarray


def _time_steps(shape: tuple[int, ...]) -> list[slice]:
    step = max(1, _VALUES_OF_A_MEMBER // math.prod(shape[1:]))
    return [slice(first, first + step) for first in range(0, shape[0], step)]


def whole_members(blocks: Iterable[Block], shape: tuple[int, ...], members: int, entries: int) -> Iterator[Drawn]:
    """The members of maps of `shape` (time, channel, row, column), as soon as they are whole.

    A whole member has `entries` pairs of a cell and a channel. Blocks are kept only until their members have gone.
    """
    arrived = np.zeros(members, int)
    waiting: list[Block] = []
    done = 0
    for block in blocks:
        waiting.append(block)
        arrived[block.members.start : block.members.stop] += len(block.rows) * len(block.channels)
        whole = int(np.argmin(np.append(arrived, -1) == entries))
        for first in range(done, whole, _MOST_MEMBERS):
            batch = range(first, min(first + _MOST_MEMBERS, whole))
            yield from (_assembled(waiting, batch, when, shape) for when in _time_steps(shape))
        if whole > done:
            waiting = [held for held in waiting if held.members.stop > whole]
        done = whole
    if done < members and entries:
        raise RuntimeError(f"member {done} came for {arrived[done]} of {entries} cells and channels")


def _assembled(blocks: Sequence[Block], members: range, when: slice, shape: tuple[int, ...]) -> Drawn:
    times, channels, *cells = shape
    kinds = blocks[0].drawn.shape[2]
    by_cell = np.full((*cells, channels, kinds, len(members), len(range(times)[when])), np.nan, np.float32)
    for block in blocks:
        first = max(members.start, block.members.start)
        end = min(members.stop, block.members.stop)
        if first < end:
            part = block.drawn[..., first - block.members.start : end - block.members.start, when]
            into = by_cell[..., first - members.start : end - members.start, :]
            into[block.rows[:, None], block.columns[:, None], block.channels] = part
    return Drawn(members, when, by_cell.transpose(3, 4, 5, 2, 0, 1))


class Spread:
    """`maps` is (time, channel, row, column) on the patch: temperature at every level, and then any salinity.

    A *row* of the results is one quantity at one place on its axis, in the order of `Derivation.rows`.
    `areas` (region, row, column) weights the tile's cells in the sums that are kept of each member, and so do the
    sea's `shares`, one for each row of the results.
    """

    def __init__(
        self,
        derivation: Derivation,
        patch: Patch,
        maps: np.ndarray,
        transports: Sequence[Transport],
        areas: np.ndarray,
        shares: np.ndarray,
        members: int,
        kinds: int,
    ) -> None:
        self.derivation = derivation
        self.patch = patch
        self.maps = maps
        self.transports = transports
        self.areas = areas
        self.shares = shares
        self.rows = derivation.rows()
        times = len(maps)
        size = sum(len(rows) for rows in self.rows.values())
        self.values = np.empty((size, times, *patch.tile.shape))
        self.transport = np.empty((len(transports), times))
        for when in _time_steps(maps.shape):
            water = self._water(maps[when])
            for name, field in derivation.fields(water).items():
                self.values[self._slice(name), when] = field.swapaxes(0, 1)
            for number, transport in enumerate(transports):
                self.transport[number, when] = transport.part(water)
        self.squares = np.zeros(self.values.shape)
        self.missing = np.zeros(self.values.shape, np.int16)  # members without a value, as where a surface outcrops
        self.members = members
        self.transport_errors = np.zeros((len(transports), times, members))
        self.sums = np.zeros((size, len(areas), kinds, times, members))

    def _slice(self, name: str) -> slice:
        return slice(self.rows[name].start, self.rows[name].stop)

    def _by_name(self, channels: np.ndarray) -> dict[str, np.ndarray]:
        names = self.derivation.inputs
        return dict(zip(names, np.split(channels, len(names), axis=-3), strict=True))

    def _water(self, channels: np.ndarray) -> Water:
        return self.derivation.water(self.patch, self._by_name(channels))

    def add(self, drawn: Drawn) -> None:
        members, when, departures = drawn
        maps = self.maps[when]
        tangent = Tangent(self._water(maps)) if len(self.derivation.column.pres) >= FEWEST_LEVELS else None
        step = max(1, _VALUES_AT_ONCE // maps.size)
        for kind, first in itertools.product(range(len(departures)), range(0, len(members), step)):
            some = departures[kind, first : first + step]
            water = NearbyWater(tangent, self._by_name(some)) if tangent else self._water(maps + some)
            these = slice(members[first], members[first] + len(some))
            for name, field in self.derivation.fields(water).items():
                self._add_field(self._slice(name), kind, these, when, field)
            for number, transport in enumerate(self.transports if kind == 0 else ()):
                self.transport_errors[number, when, these] = (transport.part(water) - self.transport[number, when]).T

    def _add_field(self, rows: slice, kind: int, members: slice, when: slice, field: np.ndarray) -> None:
        """`field` is (member, time, row, lat, lon)."""
        errors = field - self.values[rows, when].swapaxes(0, 1)
        squares = np.einsum("m...,m...->...", errors, errors).swapaxes(0, 1)
        if len(self.areas) or (np.isnan(squares) & np.isfinite(self.values[rows, when])).any():
            is_missing = np.isnan(errors)
            errors[is_missing] = 0
            squares = np.einsum("m...,m...->...", errors, errors).swapaxes(0, 1)
            self.missing[rows, when] += (kind == 0) * is_missing.sum(axis=0, dtype=np.int16).swapaxes(0, 1)
        if kind == 0:
            self.squares[rows, when] += squares
        if len(self.areas):
            errors *= self.shares[rows]
            self.sums[rows, :, kind, when, members] = np.tensordot(errors, self.areas, ((3, 4), (1, 2))).transpose(
                2, 3, 1, 0
            )

    def errors(self) -> np.ndarray:
        """The members' root mean square about the values, over those that have one."""
        with np.errstate(invalid="ignore"):
            return np.sqrt(self.squares / (self.members - self.missing))
