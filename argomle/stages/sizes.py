"""How large each product will be. A stage asks here before it starts work, and is refused if there is no room."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from argomle.field.grid import Tile
from argomle.products.gridfile import Field
from argomle.runner.checkpoints import Store
from argomle.runner.room import Needs, require_room
from argomle.runner.session import Session
from argomle.stages.groups import FitGroup

if TYPE_CHECKING:
    from argomle.stages.derived_tiles import DerivedTiles
    from argomle.stages.ensemble import Ensemble
    from argomle.stages.observations import IngestedObservations

_DOUBLE = 8  # bytes
_COMPRESSED = 0.5  # at best, of the size of numbers that are not missing
_COPIES = 2  # of a level's fields, while they are merged and compressed
_SERIES_HELD = 5  # arrays of (time, member) for each region and channel, as integrals.nc is made
_SERIES_AT_WORK = 4  # more of them, for the one in hand
_SCORES_STORED = 9  # for each observation, in a checkpoint and in validation.nc


def _cells(tiles: Iterable[Tile]) -> list[int]:
    return [math.prod(tile.shape) for tile in tiles]


def _folders(stores: Mapping[Path, Store]) -> list[Path]:
    return [store.folder for store in stores.values()]


def _counted(**counts: int) -> str:
    return ", ".join(f"{count:,} {name}{'s' * (count != 1)}" for name, count in counts.items())


def check_climatology(session: Session, observations: "IngestedObservations", fields: Sequence[Field]) -> None:
    """`fields` are those of one channel. Nothing is known yet of how many cells will be fitted, or of the disk."""
    cells = math.prod(observations.grid.shape)
    channels = len(observations.channels)
    level = cells * sum(np.dtype(field.dtype).itemsize * (12 if field.leading else 1) for field in fields)
    needs = Needs(memory=level * (channels if session.in_memory else 1))
    mend = "Raise grid.step, or narrow grid.lat and grid.lon."
    require_room(session, f"the climatology of {_counted(cell=cells, level=channels)}", needs, mend)


def check_maps(session: Session, groups: Sequence[FitGroup], times: int, stores: Mapping[Path, Store]) -> None:
    cells = math.prod(groups[0].grid.shape)
    channels = sum(len(group.channels) for group in groups)
    by_tile = [count * len(group.channels) * times * _DOUBLE for group in groups for count in _cells(group.tiles())]
    level = 3 * times * cells * _DOUBLE
    product = channels * level if session.in_memory else 3 * _COMPRESSED * sum(by_tile)
    needs = Needs(_COPIES * level, 2 * sum(by_tile) + product, max(by_tile, default=0))
    what = f"the maps of {_counted(time=times, cell=cells, level=channels)}"
    require_room(session, what, needs, "Set map.times to fewer times.", _folders(stores))


def check_ensemble(session: Session, ensemble: "Ensemble", with_series: bool) -> None:
    """`with_series`: every member's regional means go into the product."""
    times = len(ensemble.days)
    series = times * ensemble.members * _DOUBLE
    channels = sum(len(group.channels) for group in ensemble.groups)
    by_tile = []
    for group in ensemble.groups:
        mapped = np.zeros(ensemble.grid.shape, bool)
        for tile in group.tiles():
            mapped[tile.cells] = True
        for tile in ensemble.blocks(group):
            if mapped[tile.cells].any():
                regions = int(ensemble.masks[:, *tile.cells].any(axis=(1, 2)).sum())
                kept = ensemble.keep * math.prod(tile.shape) / 2
                by_tile.append(len(group.channels) * series * np.array([2 * regions, kept]))
    in_tiles = np.reshape(by_tile, (-1, 2))
    held = len(ensemble.masks) * channels * series * with_series
    members = ensemble.keep * channels * math.prod(ensemble.grid.shape) * series
    memory = max(_COPIES * in_tiles.sum(axis=1).max(initial=0), _SERIES_HELD * held + _SERIES_AT_WORK * series)
    needs = Needs(memory, in_tiles.sum() + held + members, in_tiles.max(initial=0))
    counts = _counted(member=ensemble.members, time=times, region=len(ensemble.masks), level=channels)
    mend = "Ask for fewer ensemble.members, map.times or regions."
    if ensemble.keep:
        on_disk = "let `argomle integrate` write it with ensemble.keep" if session.in_memory else "unset ensemble.keep"
        mend = f"Ask for fewer times or members, or {on_disk}."
    require_room(session, f"the ensemble of {counts}", needs, mend, _folders(ensemble.stores))


def check_derived(session: Session, derived: "DerivedTiles") -> None:
    """Tiles hold values in double precision, and errors and the regions' sums in single."""
    times = len(derived.days)
    rows = sum(map(len, derived.derivation.rows().values()))
    series = times * derived.members * _DOUBLE
    cells = _cells(derived.tiles)
    fields = sum(cells) * times * _DOUBLE * (1.5 * rows * (1 + _COMPRESSED) + len(derived.channels))
    regions = [int(derived.masks[:, *tile.cells].any(axis=(1, 2)).sum()) for tile in derived.tiles]
    sums = [rows * count * derived.kinds * series / 2 for count in regions]
    transports = len(derived.derivation.lines) * series
    drawn = 9 * len(derived.channels) * times * _DOUBLE  # one member of a cell and its neighbours
    level = 2 * times * math.prod(derived.grid.shape) * _DOUBLE
    memory = max(_COPIES * level, drawn, 3 * max(sums, default=0), transports, rows * len(derived.masks) * series)
    largest = max([transports, *sums, rows * times * _DOUBLE * max(cells, default=0)])
    needs = Needs(memory, fields + sum(sums) + transports * len(cells), largest)
    what = f"what is derived for {_counted(member=derived.members, time=times, field=rows)}"
    mend = "Ask for fewer derive.variables, map.times or ensemble.members."
    require_room(session, what, needs, mend, _folders(derived.stores))


def check_trends(session: Session, times: int, cells: int, bands: int, stores: Iterable[Store]) -> None:
    """Each of a level's `bands` keeps a matrix of the times, for the regional mean."""
    folders = [store.folder for store in stores]
    matrix = times * times * _DOUBLE
    needs = Needs(max((bands + 2) * matrix, times * cells * _DOUBLE), len(folders) * bands * matrix, matrix)
    what = f"the trends of {_counted(time=times, cell=cells, level=len(folders))}"
    require_room(session, what, needs, "Set map.times to fewer times, and run `argomle map` again.", folders)


def check_validation(session: Session, observations: "IngestedObservations", schemes: float) -> None:
    """`schemes` is how many times each observation is scored. Half the profiles are taken to reach each level."""
    profiles = int(observations.profiles_in_cells.sum())
    channels = len(observations.channels)
    level = profiles * schemes * _SCORES_STORED * _DOUBLE
    needs = Needs(level, channels * level / 2 * (1 + _COMPRESSED))
    what = f"the scores of {_counted(profile=profiles, level=channels)}"
    folders = [group.scores_store().folder for group in observations.groups]
    require_room(session, what, needs, "Validate fewer input.levels at a time.", folders)
