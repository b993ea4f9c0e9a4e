"""All the channels of a run as one group: its checkpoints, what they depend on, and reading them."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from argomle.cluster import stop
from argomle.estimators.pooled import fields
from argomle.estimators.pooled.survey import Survey, node_seconds, patch_of, points_about, tile_side
from argomle.field.calendar import first_month
from argomle.field.grid import Tile
from argomle.field.seaways import Seaways
from argomle.field.sphere import KM_PER_DEGREE
from argomle.mapping.pooled import Observed, PooledConditioned, covariates_of_sets
from argomle.model.cells import NONE, REGIONAL
from argomle.model.channel import Channel
from argomle.model.fitted import Variances
from argomle.model.pooled import (
    PooledModel,
    channel_facts,
    node_table,
    read_nodes,
    read_regions,
    region_table,
    sea_channels,
    settings_for,
)
from argomle.model.stored_mean import variances
from argomle.model.terms import all_parameters
from argomle.pooled.blending import Fit
from argomle.pooled.lattice import Lattice, node_lattice
from argomle.pooled.settings import Settings
from argomle.pooled.shared import SharedError
from argomle.products.fields import Fields
from argomle.products.gridfile import Field
from argomle.products.tile import Variables
from argomle.runner.checkpoints import Store
from argomle.runner.recipes import Recipe, digest, settings_of, version_of
from argomle.stages.geography import closed_cells
from argomle.stages.groups import FitGroup, LeftOut, Progress, holdout_folder
from argomle.stages.levels import BATHYMETRY, COVARIATES, DATA, FITTED, MEAN_FILE, read_table_near
from argomle.stages.transforms import MARK
from argomle.stages.user_files import given_means

NAME = "pooled"
# Checkpoints of the whole group.
SURVEYED = "survey"
REGION_TABLE = "regions"
OVERVIEW = "overview"
SHARES = "shares"


def patch_name(patch: int) -> str:
    return f"patch-{patch}"


class PooledGroup(FitGroup):
    """The fit has three steps: `regions`; the nodes, whose patches are the tiles of `fit`; and the grid's `cells`."""

    @cached_property
    def variants(self) -> tuple[Settings, ...]:
        """Those of a fit that begins here. `fits` has those of the model."""
        by_level = any(field.layout.vertical is not None for field in self.inputs[0].files.covariates)
        covariates = [inputs.vertical if by_level else None for inputs in self.inputs]
        sets = list(dict.fromkeys(covariates))
        return settings_for(self.config, self.channels, np.array([sets.index(one) for one in covariates]))

    @property
    def lattice(self) -> Lattice:
        return node_lattice(self.variants[0].window.reach_km)

    @property
    def tile_side(self) -> int:
        return tile_side(self.grid, len(self.inputs))

    @property
    def epoch(self) -> float:
        """The day for which the mean is stated: the middle of the record."""
        return float(np.median([inputs.epoch for inputs in self.inputs if inputs.epoch] or 0))

    @property
    def has_stored_nodes(self) -> bool:
        return bool(self.config.fitted) and self.config.mean.method in ("stored", "none")

    # Its stores. Folders are named from the output folder.

    @property
    def work(self) -> Path:
        return holdout_folder(Path("work", NAME), self.withheld)

    @cached_property
    def fit(self) -> Store:
        config = self.config
        files = [inputs.files for inputs in self.inputs]
        recipe: Recipe = {
            "estimator": NAME,
            "the variables and levels": " ".join(channel.name for channel in self.channels),
            DATA: digest([inputs.data for inputs in self.inputs]),
            "grid": str(self.grid),
            "the first of input.months": first_month(config.input.months),
            FITTED: files[0].fitted,
            BATHYMETRY: files[0].bathymetry,
            COVARIATES: digest([[field.digest for field in one.covariates] for one in files]),
            MEAN_FILE: files[0].mean and digest([[one.files.mean, one.name_in_mean_file] for one in self.inputs]),
            "the withheld floats": self.withheld and list(self.withheld),
        }
        recipe |= settings_of(config, "grid", but=("lat", "lon", "step", "bathymetry")) | settings_of(config, "window")
        recipe |= settings_of(config, "mean", but=("path", "variable", "covariates")) | settings_of(config, "model")
        recipe |= version_of(NAME)
        if transformed := sorted({inputs.variable for inputs in self.inputs if inputs.is_logarithmic}):
            recipe["model.transform"] = MARK + ", ".join(transformed)  # for messages: DATA has it too
        return self.inputs[0].workspace.store(self.work / "fit" if self.withheld else Path("tiles", NAME), recipe)

    @cached_property
    def regions(self) -> Store:
        return self.derived("regions")

    @cached_property
    def cells(self) -> Store:
        return self.derived("cells")

    @cached_property
    def shared(self) -> Store:
        return self.derived("large-scales")

    def shared_errors(self) -> list[SharedError]:
        """For each band, once they have been measured."""
        measured = self.shared.find(SHARES)
        return [*map(SharedError, measured.arrays["shares"], measured.arrays["days"])] if measured else []

    def surveyed(self) -> Survey:
        return Survey.from_arrays(self.regions.read(SURVEYED).arrays)

    def patches(self) -> dict[int, Survey]:
        return self.surveyed().patches(self.variants[0])

    def finished_tiles(self) -> list[bool] | None:
        return [self.fit.has(patch_name(patch)) for patch in self.patches()] if self.regions.has(SURVEYED) else None

    def progress(self) -> Progress | None:
        if not self.regions.has(SURVEYED):
            return None
        patches = self.patches()
        left = [part for patch, part in patches.items() if not self.fit.has(patch_name(patch))]
        points_left = sum(len(part.points) for part in left)
        return Progress(
            tiles_done=len(patches) - len(left),
            tiles_left=len(left),
            cells_done=sum(len(part.points) for part in patches.values()) - points_left,
            cells_left=points_left,
            cost_left=sum(node_seconds(self.variants[0], part.n_obs).sum() for part in left),
        )

    # What tasks load.

    def seas(self, lat: np.ndarray, lon: np.ndarray, km: float) -> list[Seaways]:
        """From shallow to deep: at least enough of each for paths of `km` from these places."""
        if not self.config.window.by_sea or not lat.size:
            return []
        chosen = [self.inputs[number] for number in sea_channels(self.config, self.channels)[0]]
        if len(chosen) == 1 and not chosen[0].workspace.in_memory:
            return [chosen[0].whole_sea()]
        return [inputs.whole_sea().near(lat, lon, km + 4 * self.lattice.north_km) for inputs in chosen]

    def given_mean(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> np.ndarray:
        """(n, channel), from the user's file."""
        return np.column_stack([mean.at(lat, lon, days) for mean in given_means(self.inputs)])

    def observed_near(self, lat: np.ndarray, lon: np.ndarray, km: float, path: Path | None = None) -> Observed:
        """`path` takes the place of observations.nc, for a fit that has not begun and so has no seas."""
        profiles = read_table_near(self.inputs, lat, lon, km, path)
        where = profiles.lat, profiles.lon, profiles.days
        if self.inputs[0].files.mean:
            profiles = profiles._replace(values=profiles.values - self.given_mean(*where))
        covariates = covariates_of_sets(self.variants[0], self.channels, self.covariates_at, *where)
        return Observed(profiles, covariates, [] if path else self.seas(lat, lon, km), stop.check)

    def fits(self, points: np.ndarray | None = None) -> list[Fit]:
        """For each variant, with the nodes of some points, or all."""
        held = self.surveyed().points
        points = held if points is None else np.intersect1d(points, held)
        table = self.regions.read(REGION_TABLE).arrays
        patches = [self.fit.read(patch_name(patch)).arrays for patch in np.unique(patch_of(self.lattice, points))]
        fits = []
        for variant, settings in enumerate(self.variants):
            nodes = [node for arrays in patches for node in read_nodes(variant, arrays) if node.point in points]
            fits.append(Fit(*read_regions(variant, settings, table), nodes))
        return fits

    def points_of(self, tile: Tile, margin: int = 0) -> np.ndarray:
        return points_about(self.lattice, self.grid, tile, np.ones(tile.shape, bool), margin)

    def load(self, tile: Tile) -> PooledConditioned:
        fits = self.fits(self.points_of(tile, margin=1))  # a point at sea in a cell on land takes the next cell
        nodes = [node for fit in fits for node in fit.nodes]
        lat, lon = (centres.ravel()[:1] for centres in self.grid.centres(tile))
        lat = np.array([node.lat for node in nodes] or lat)
        lon = np.array([node.lon for node in nodes] or lon)
        reach = max((node.radius_km for node in nodes), default=self.grid.step * KM_PER_DEGREE)
        mapped = np.moveaxis(self.cells.read(OVERVIEW).arrays["mapped"][:, *tile.cells] > 0, 0, -1)
        return PooledConditioned(
            self.channels,
            self.grid,
            tile,
            mapped,
            fits,
            self.observed_near(lat, lon, reach + 1),
            is_own=not self.has_stored_nodes,
            ensemble=self.config.ensemble,
            given_mean=self.given_mean if self.inputs[0].files.mean else None,
            shared=self.shared_errors(),
        )

    # The finished fit.

    def blocks(self, cells: np.ndarray | None = None) -> dict[Tile, float]:
        """The tiles that hold one of the `cells`, or else a cell near a node; with the seconds that a map takes."""
        survey = self.surveyed()
        seconds = node_seconds(self.variants[0], survey.n_obs)
        costs = {}
        for tile in self.grid.blocks(self.tile_side):
            if cells is None or cells[tile.cells].any():
                costs[tile] = float(seconds[np.isin(survey.points, self.points_of(tile))].sum())
        return {tile: cost for tile, cost in costs.items() if cost}

    @cached_property
    def _summarised(self) -> dict[Tile, float]:
        return self.blocks()

    @cached_property
    def _mapped_tiles(self) -> dict[Tile, float]:
        mapped = self.cells.read(OVERVIEW).arrays["mapped"].max(axis=0)
        return {tile: cost for tile, cost in self._summarised.items() if mapped[tile.cells].any()}

    def tiles(self) -> dict[Tile, float]:
        return self._mapped_tiles

    def _overview(self, channel: Channel) -> dict[str, np.ndarray]:
        return self.cells.read_slice(OVERVIEW, self.channels.index(channel)).arrays

    def closed_cells(self, channel: Channel) -> np.ndarray:
        return self._overview(channel)["closed"]

    def sources(self, channel: Channel) -> np.ndarray:
        return np.where(self._overview(channel)["mapped"], REGIONAL, NONE).astype(np.int8)

    def left_out(self, channel: Channel) -> LeftOut | None:
        if self.has_stored_nodes or not self.cells.has_arrived(OVERVIEW):
            return None
        used, gross, spared = self._overview(channel)["counts"].tolist()
        return LeftOut(used - gross, gross, 0, spared)

    @property
    def scores_baselines(self) -> bool:
        return True

    def model(self) -> PooledModel:
        sources = np.array([self.sources(channel) for channel in self.channels])
        return PooledModel(self.config, self.grid, self.channels, self.epoch, sources, tuple(self.fits()))

    # What the fit gives climatology.nc.

    def describe(self, channel: Channel) -> list[Field]:
        covariates = self.inputs_of(channel).files.covariates
        return fields.describe(channel.source, self.config, [covariate.units for covariate in covariates])

    def facts(self, channel: Channel) -> dict[str, Any]:
        return channel_facts(channel, self.channels.index(channel), self.epoch)

    def tables(self) -> Iterator[Variables]:
        table = self.fits(np.empty(0))
        for variant, fit in enumerate(table):
            yield region_table(variant, fit.settings, fit.regions)
        for patch in self.patches():
            stop.check()
            arrays = self.fit.read(patch_name(patch)).arrays
            yield from (node_table(variant, read_nodes(variant, arrays)) for variant in range(len(table)))

    def summary_of(self, tile: Tile) -> fields.TileFit:
        lat, lon = self.grid.centres(tile)
        return fields.TileFit(self.fits(self.points_of(tile)), self.seas(lat, lon, 0), lat, lon, self.epoch)

    def _finished_summaries(self, channel: Channel) -> Iterable[tuple[Tile, dict[str, np.ndarray]]]:
        """Of an unfinished fit: the tiles that have all their nodes."""
        held = self.surveyed().points if self.regions.has(REGION_TABLE) else np.empty(0, int)
        for tile in self._summarised if len(held) else ():
            patches = np.unique(patch_of(self.lattice, np.intersect1d(self.points_of(tile), held)))
            if all(self.fit.has(patch_name(patch)) for patch in patches):
                arrays = self.summary_of(tile).arrays()[self.channels.index(channel)]
                yield tile, {name: values for name, (_, values) in arrays.items()}

    def climatology(self, channel: Channel, unfinished: bool = False) -> Fields:
        inputs = self.inputs_of(channel)
        if unfinished:
            closed = closed_cells(inputs)
            mapped = closed == 0
            summaries = self._finished_summaries(channel)
        else:
            closed = self.closed_cells(channel)
            mapped = self.sources(channel) != NONE
            read = self.reader(self.cells, channel)
            summaries = ((tile, one.arrays) for tile in self._summarised if (one := read(tile.name)))
        cells = fields.CellFields(inputs, self.channels.index(channel), self.describe(channel), closed, mapped)
        return cells.filled(summaries, self.fits(np.empty(0)) if self.regions.has(REGION_TABLE) else [], unfinished)

    def variances(self, channel: Channel) -> Variances:
        values = self.climatology(channel)
        parameters = {parameter.name: values[f"_{parameter.name}"] for parameter in all_parameters(self.config)}
        return Variances(*variances(self.config, parameters))

    def variance_doubt(self, channel: Channel) -> np.ndarray:
        values = self.climatology(channel)
        ending = "_large_log_se" if "_phi_large" in values else "_log_se"
        return np.square(values[f"_phi{ending}"]) + np.square(np.nan_to_num(values[f"_theta_t{ending}"]))
