"""The ensemble of a run's maps, tile by tile, for the stages `integrate` and `trends`.

A tile keeps only what those need of its members: sums over the regions, and the error of each cell's trend. Both
come in two *kinds*: of the maps' errors, and of the maps of the drawn ocean, whose trends are those of chance alone.
"""

import hashlib
import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from argomle.cluster import stop
from argomle.config import Config
from argomle.field.calendar import YEAR
from argomle.field.grid import Grid, Tile
from argomle.field.levels import Level
from argomle.mapping.ensemble import TileEnsemble
from argomle.mapping.ensemble_ocean import SmoothParameters, smooth_parameters
from argomle.mapping.integrals import cell_areas
from argomle.mapping.mean import mean_halo_km
from argomle.mapping.neighbourhood import Neighbourhood
from argomle.mapping.parameters import Learnt
from argomle.products.maps_file import Layout, read_field
from argomle.products.observations import stored_name
from argomle.runner.checkpoints import Result, Store
from argomle.runner.merging import paste_tiles
from argomle.runner.recipes import digest, version_of
from argomle.runner.tasks import Task
from argomle.series.mapped import Regression
from argomle.stages.base import LevelStage, read_parameters, usable_cells
from argomle.stages.fit import read_fits
from argomle.stages.large_scales import ensure_large_scales, read_large_scales
from argomle.stages.levels import VariableLevel
from argomle.stages.maps import covariates_of_tile

SAMPLE_MEMBERS = 4  # are kept at one time, to be looked at
_SURVEY = "survey"
_TILE_DEGREES, _SIDES = 32, (3, 16)  # wider tiles share more of their observations, but are fewer
_LEAST_FREEDOM = 5  # a cell's fit may say less than this, but its neighbours' fits are used too
_MOST_KEPT = 20_000_000  # values in a tile that keeps its members

ReadMap = Callable[[VariableLevel], np.ndarray]  # a level's mapped field, (time, lat, lon)


class Loaded(NamedTuple):
    around: Neighbourhood
    wider: Neighbourhood | None
    smooth: SmoothParameters
    present: np.ndarray  # (time, row, column): where the map has a value


def map_reader(path: Path, layout: Layout) -> ReadMap:
    return partial(_read_map, path, {name: layout.levels(name) for name in layout.variables})


def _read_map(path: Path, levels: Mapping[str, list[Level]], level: VariableLevel) -> np.ndarray:
    name = stored_name(level.variable)
    return read_field(path, name, levels[name].index(level.vertical))


def years_of(days: np.ndarray) -> np.ndarray:
    return 1950 + days / YEAR


def sample_time(days: np.ndarray) -> int:
    return len(days) // 2


def ensemble_tiles(config: Config, grid: Grid, times: int, keep: bool) -> list[Tile]:
    """They decide how the work is shared, and change no member."""
    side = int(np.clip(_TILE_DEGREES // grid.step, *_SIDES))
    if keep:
        side = max(1, min(side, math.isqrt(_MOST_KEPT // (times * config.ensemble.members))))
    return grid.blocks(side)


class Ensemble:
    """The errors of the maps at `days`. `regions` are masks on the grid. With `keep`, tiles hold every member."""

    def __init__(
        self,
        stage: LevelStage,
        levels: list[VariableLevel],
        days: np.ndarray,
        read: ReadMap,
        regions: Mapping[str, np.ndarray],
        keep: bool = False,
    ) -> None:
        self.stage, self.levels, self.days, self.read, self.keep = stage, levels, days, read, keep
        config, self.grid, self.masks = stage.config, stage.observations.grid, np.array(list(regions.values()))
        self.members, self.blocks = config.ensemble.members, ensemble_tiles(config, self.grid, len(days), keep)
        self._drawn = (
            config.ensemble.model_dump(exclude={"keep"}) | {"times": digest(days.tolist())} | version_of("map")
        )
        settings = self._drawn | {"keep": keep, "harmonics": config.trends.harmonics}
        settings["regions"] = hashlib.sha256(self.masks.data).hexdigest()[:32]
        self.stores = {level.name: level.derived("ensemble", settings) for level in self.levels}

    def keys(self) -> dict[str, str]:
        """What the members depend on."""
        return {level.name: f"{level.fit.key} {digest(self._drawn | version_of('ensemble'))}" for level in self.levels}

    def work(self) -> bool:
        stage, session = self.stage, self.stage.session
        stage.ensure_parameters(self.levels)
        with session.exclusive_lock():
            surveys = [
                Task(self.stores[level.name], _SURVEY, _survey, (level,), load=partial(_load_level, self.read, level))
                for level in self.levels
            ]
            session.run("reading the maps", "", surveys)
            ensure_large_scales(session, self.levels)
        tasks = [task for level in self.levels for task in self.tasks(level)]
        return session.run("ensemble", "tiles", tasks, share=True, uses_engine=True)

    def tiles(self, level: VariableLevel) -> dict[Tile, float]:
        """Those that hold a mapped cell, with their costs."""
        mapped = self.stores[level.name].read(_SURVEY).arrays["present"].any(axis=0)
        seconds = np.where(mapped, (2 + len(self.days) / 12) * (0.5 + self.members / 200) * 4e-3, 0)
        return {tile: cost for tile in self.blocks if (cost := float(seconds[tile.cells].sum()))}

    def tasks(self, level: VariableLevel) -> list[Task]:
        store, learnt = self.stores[level.name], read_parameters(level)[0]
        return [
            Task(
                store,
                tile.name,
                ensemble_tile,
                (level, tile, learnt.of(tile), self.days, self.masks[:, *tile.cells], self.keep),
                cost,
                partial(_load_tile, level, tile, store, len(self.days)),
            )
            for tile, cost in self.tiles(level).items()
        ]

    def regional_errors(self, level: VariableLevel) -> np.ndarray:
        """(region, kind, time, member), of each region's mean over the cells that are mapped at the time."""
        sums = np.zeros((len(self.masks), 2, len(self.days), self.members))
        cover = np.zeros((len(self.masks), len(self.days)))
        for tile in self.tiles(level):
            stop.check()
            arrays, touched = (
                self.stores[level.name].read(tile.name).arrays,
                self.masks[:, *tile.cells].any(axis=(1, 2)),
            )
            sums[touched] += arrays["sums"]
            cover[touched] += arrays["cover"]
        return sums / np.where(cover > 0, cover, np.nan)[:, None, :, None]

    def _pasted(self, level: VariableLevel, name: str, *leading: int) -> np.ndarray:
        found = np.full((*leading, *self.grid.shape), np.nan)
        paste_tiles(self.stores[level.name], self.tiles(level), {name: found})
        return found

    def trend_errors(self, level: VariableLevel) -> np.ndarray:
        """(kind, lat, lon): the standard deviation of each cell's trend, per decade."""
        return self._pasted(level, "trend_error", 2)

    def freedom(self, level: VariableLevel) -> np.ndarray:
        """(lat, lon): the degrees of freedom of a trend's simulated variance.

        That variance goes with phi times the time range, so it is no better known than they are.
        """
        fields = read_fits(level)[0]
        doubt = sum(np.square(fields.get(f"_{name}_log_se", 0.0), dtype=float) for name in ("phi", "theta_t"))
        return 1 / (1 / self.members + np.fmin(doubt / 2, 1 / _LEAST_FREEDOM))

    def sample_errors(self, level: VariableLevel) -> np.ndarray:
        """(member, lat, lon) of the first few members, at `sample_time`."""
        return self._pasted(level, "sample", min(SAMPLE_MEMBERS, self.members))

    def kept_errors(self, level: VariableLevel, tile: Tile) -> np.ndarray:
        """(member, time, row, column), if the tiles `keep` them."""
        arrays = self.stores[level.name].read(tile.name).arrays
        return arrays["members"] * arrays["unit"]


def _load_level(read: ReadMap, level: VariableLevel) -> tuple[np.ndarray, np.ndarray | None]:
    return np.packbits(np.isfinite(read(level)), axis=0), read_parameters(level)[0].values


def _survey(loaded: tuple[np.ndarray, np.ndarray], level: VariableLevel) -> Result:
    """What the tiles need of the whole level: where the map has values, a bit for each time; and smooth parameters."""
    present, values = loaded
    found = {"present": (("eight_times", "lat", "lon"), present.view(np.int8))}
    if present.any():
        found["logs"] = ("parameter", "row", "column"), smooth_parameters(level.config, level.grid, values)
    return Result(found)


def wider_neighbourhood(level: VariableLevel, tile: Tile) -> Neighbourhood | None:
    """The observations behind the tile's classic local means, if it has such."""
    config = level.config
    if config.mean.joint or config.mean.method != "local":
        return None
    where = *level.grid.centres(tile), mean_halo_km(config)
    return Neighbourhood(config, level.variable, level.observed_near(*where), sea=level.sea_near(*where))


def _load_tile(level: VariableLevel, tile: Tile, store: Store, times: int) -> Loaded:
    survey = store.read(_SURVEY).arrays
    present = np.unpackbits(survey["present"][:, *tile.cells].view(np.uint8), axis=0, count=times) > 0
    smooth = SmoothParameters(level.config, level.grid, survey["logs"], tuple(read_large_scales(level).tolist()))
    return Loaded(level.neighbourhood(tile), wider_neighbourhood(level, tile), smooth, present)


def ensemble_tile(
    loaded: Loaded, level: VariableLevel, tile: Tile, learnt: Learnt, days: np.ndarray, masks: np.ndarray, keep: bool
) -> Result:
    config, count, present = level.config, level.config.ensemble.members, loaded.present
    cells = [cell for cell in usable_cells(level, tile, learnt) if present[:, *cell.place].any()]
    areas = (masks * cell_areas(level.grid)[tile.cells])[masks.any(axis=(1, 2))]
    regression, unit = Regression(years_of(days), config.trends.harmonics), _unit(loaded, cells[0].parameters)
    sums, squares = np.zeros((len(areas), 2, len(days), count)), np.full((2, *tile.shape), np.nan)
    squares[:, present.any(axis=0)] = 0
    sample = np.full((min(SAMPLE_MEMBERS, count), *tile.shape), np.nan)
    kept = np.full((count * keep, len(days), *tile.shape), np.nan, np.float32)

    ensemble = TileEnsemble(loaded.around, loaded.smooth, cells, days, loaded.wider)
    for cell, members, errors, of_chance in ensemble.errors(covariates_of_tile(level, tile, days)):
        mapped, own = present[:, *cell.place], slice(members.start, members.stop)
        kinds = np.where(mapped[:, None], [errors, of_chance], 0)
        for region in np.flatnonzero(areas[:, *cell.place]):
            sums[region, ..., own] += areas[region, *cell.place] * kinds
        squares[:, *cell.place] += np.square(regression.trend_weights(mapped) @ kinds[:, mapped]).sum(axis=1)
        sample[own, *cell.place] = errors[sample_time(days), : len(sample[own])]
        if keep:
            kept[own, :, *cell.place] = errors.T / unit
    return Result(
        {
            "sums": (("region", "kind", "time", "member"), sums),
            "cover": (("region", "time"), np.tensordot(areas, present, ((1, 2), (1, 2)))),
            "trend_error": (("kind", "lat", "lon"), np.sqrt(squares / count)),
            "sample": (("few", "lat", "lon"), sample),
            "members": (("member", "time", "lat", "lon"), kept),
            "unit": (("one",), np.array([unit])),
        }
    )


def _unit(loaded: Loaded, parameters: Mapping[str, float]) -> float:
    """A power of two near the errors' size, so that single precision holds them whatever the data's units."""
    return 2.0 ** round(math.log2(loaded.around.model.field_variance(parameters)) / 2)
