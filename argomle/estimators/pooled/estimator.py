"""The tasks of a pooled fit: a survey, the regions, the nodes in patches, and what they say of the grid's cells."""

import contextlib
from collections.abc import Sequence
from functools import partial

import numpy as np

from argomle.errors import InputError
from argomle.estimators.base import Estimator, Trials
from argomle.estimators.pooled.fields import TileFit
from argomle.estimators.pooled.group import OVERVIEW, REGION_TABLE, SURVEYED, PooledGroup, patch_name
from argomle.estimators.pooled.large_scales import ensure_shared_errors
from argomle.estimators.pooled.overview import overview
from argomle.estimators.pooled.survey import Survey, node_seconds, region_rows
from argomle.field.sphere import KM_PER_DEGREE
from argomle.mapping.pooled import Observed
from argomle.model.pooled import StoredTables, node_table, read_regions, region_table
from argomle.pooled import regions
from argomle.pooled.blending import Fit
from argomle.pooled.fitted import Node, Regions
from argomle.pooled.lattice import ASIDE, REGIONS
from argomle.pooled.nodes import fit_nodes
from argomle.pooled.settings import Settings
from argomle.products.tile import Variables
from argomle.runner.checkpoints import Result
from argomle.runner.session import Session
from argomle.runner.tasks import Task
from argomle.stages.geography import closed_cells, ensure_geography
from argomle.stages.groups import Use
from argomle.stages.user_files import prepare_user_files

_REGION_SECONDS = 1.0  # for each band


class Pooled(Estimator[PooledGroup]):
    def groups(self) -> list[PooledGroup]:
        return [PooledGroup(tuple(self.observations.levels))]

    def fit(self, session: Session, groups: Sequence[PooledGroup], share: bool = True) -> bool:
        with session.exclusive_lock() if share else contextlib.nullcontext():
            self._ensure_regions(session, groups)
        tasks = [task for group in groups for task in _patch_tasks(group)]
        return session.run("fit", "tiles", tasks, share=share, uses_engine=True)

    def restore(self, session: Session, groups: Sequence[PooledGroup]) -> None:
        self._ensure_regions(session, [group for group in groups if group.fit.folder.exists()])

    def prepare(self, session: Session, groups: Sequence[PooledGroup], use: Use) -> None:
        tasks = [
            Task(group.cells, tile.name, _summarise, (group,), cost / 20, partial(group.summary_of, tile))
            for group in groups
            for tile, cost in group.blocks().items()
        ]
        session.run("describing the cells", "tiles", tasks)
        session.run("finishing the fit", "", [Task(group.cells, OVERVIEW, overview, (group,)) for group in groups])
        if use == Use.ERRORS:
            ensure_shared_errors(session, groups)

    def _ensure_regions(self, session: Session, groups: Sequence[PooledGroup]) -> None:
        for group in groups:
            ensure_geography(session, self.observations, group.inputs, with_land=True)
            if not group.regions.has(SURVEYED):
                group.regions.write(SURVEYED, Result(self._survey(session, group).variables()))
        left = [group for group in groups if not group.regions.has(REGION_TABLE)]
        tasks = [task for group in left for task in _region_tasks(group, self.observations.positions())]
        session.run("fitting the covariance", "regions", tasks, uses_engine=True)
        for group in left:
            group.regions.write(REGION_TABLE, Result(_region_table(group)))
        for group in groups:
            group.regions.remove_parts("region-*")

    def _survey(self, session: Session, group: PooledGroup) -> Survey:
        for inputs in {id(one): one for one in (group.inputs[0], group.inputs[-1])}.values():
            inputs.given_mean()  # a bad file is refused before any work
        is_open = np.any(
            [closed_cells(inputs) == 0 for inputs in {one.sea_name: one for one in group.inputs}.values()], 0
        )
        lat, lon = (axis[is_open] for axis in group.grid.centres())
        regions_km = 0 if group.config.fitted else 2 * (REGIONS.east_km + regions.EAST_KM)
        prepare_user_files(session, group.inputs, lat, lon, regions_km + 2 * group.variants[0].widest_km)
        survey = Survey.of(group.variants[0], group.grid, is_open, *self.observations.positions())
        if not group.has_stored_nodes:
            return survey
        with group.inputs[0].workspace.fitted() as stored:
            points = np.intersect1d(StoredTables(stored, group.channels).points(), group.points_of(group.grid.whole, 1))
        counts = dict(zip(survey.points.tolist(), survey.n_obs.tolist(), strict=True))
        return Survey(points, np.array([counts.get(point, 0) for point in points.tolist()]))

    def measure(self, session: Session, land: np.ndarray, days: np.ndarray) -> Trials:
        from argomle.estimators.pooled.trials import measure

        return measure(session, self.observations, self.groups()[0], land, days)


def _region_points(group: PooledGroup) -> list[int]:
    """A grid without any node gets one region, so that the table is never empty."""
    return group.surveyed().regions(group.variants[0]) or [0]


def _region_tasks(group: PooledGroup, positions: tuple[np.ndarray, np.ndarray]) -> list[Task]:
    if group.config.fitted:
        return []
    points = _region_points(group)
    shares = 0.01 + region_rows(np.array(points), *positions) / regions.ROWS
    seconds = _REGION_SECONDS * sum(len(settings.bands) for settings in group.variants)
    return [
        Task(
            group.regions,
            f"region-{point}",
            fit_region,
            (group.variants, point),
            seconds * share,
            partial(_about, group, point),
        )
        for point, share in zip(points, shares.tolist(), strict=True)
    ]


def region_outline(point: int) -> tuple[np.ndarray, np.ndarray]:
    """Places whose windows hold all that a region may sample."""
    lat, lon = REGIONS.position(point)
    angle = np.linspace(0, 2 * np.pi, 32)
    outline = np.clip(np.r_[lat, lat + regions.NORTH_KM / KM_PER_DEGREE * np.sin(angle)], -90, 90)
    east = regions.EAST_KM / KM_PER_DEGREE / np.maximum(np.cos(np.radians(outline)), 1e-3) * np.r_[0, np.cos(angle)]
    return outline, lon + np.clip(east, -180, 180)


def _about(group: PooledGroup, point: int) -> Observed:
    return group.observed_near(*region_outline(point), group.variants[0].widest_km + 100)


def fit_region(observed: Observed, variants: Sequence[Settings], point: int) -> Result:
    table: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    for variant, settings in enumerate(variants):
        table |= region_table(variant, settings, regions.fit_region(observed.surroundings(settings), point))
    return Result(table)


def _region_table(group: PooledGroup) -> Variables:
    table: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    if group.config.fitted:
        with group.inputs[0].workspace.fitted() as stored:
            _require_same_mean(group, stored.configuration["mean"]["method"], stored.name)
            for variant, settings in enumerate(group.variants):
                table |= region_table(variant, *StoredTables(stored, group.channels).regions(variant, settings))
        return table
    parts = [group.regions.read(f"region-{point}").arrays for point in _region_points(group)]
    for variant, settings in enumerate(group.variants):
        joined = Regions.joined([read_regions(variant, settings, arrays)[1] for arrays in parts])
        table |= region_table(variant, settings, joined)
    return table


def _require_same_mean(group: PooledGroup, fitted_method: str, name: str) -> None:
    method = group.config.mean.method
    if (method == "none") != (fitted_method == "none"):
        raise InputError(f"mean.method is {method}, and {name} was fitted with {fitted_method}. Remove the key.")
    if method == "stored" and fitted_method == "file":
        raise InputError(
            f"{name} holds only what a mean file left over. Set mean.method to `file` and give that file in mean.path, "
            "or set it to `local`."
        )


def _patch_tasks(group: PooledGroup) -> list[Task]:
    tasks = []
    for patch, part in group.patches().items():
        if group.has_stored_nodes:
            task = Task(group.fit, patch_name(patch), _packed, (), 0.01, partial(_stored_nodes, group, part.points))
        else:
            seconds = float(node_seconds(group.variants[0], part.n_obs).sum()) * len(group.variants)
            load = partial(_about_patch, group, part.points)
            task = Task(group.fit, patch_name(patch), fit_patch, (part.points,), seconds, load)
        tasks.append(task)
    return tasks


def _stored_nodes(group: PooledGroup, points: np.ndarray) -> list[list[Node]]:
    with group.inputs[0].workspace.fitted() as stored:
        tables = StoredTables(stored, group.channels)
        return [tables.nodes(variant, points) for variant in range(len(group.variants))]


def _packed(by_variant: Sequence[Sequence[Node]]) -> Result:
    tables = [node_table(variant, nodes) for variant, nodes in enumerate(by_variant)]
    return Result({name: array for table in tables for name, array in table.items()})


def _about_patch(group: PooledGroup, points: np.ndarray) -> tuple[list[Fit], Observed]:
    reach = group.variants[0].widest_km + 1.5 * ASIDE * group.lattice.north_km
    return group.fits(np.empty(0)), group.observed_near(*group.lattice.position(points), reach)


def fit_patch(loaded: tuple[list[Fit], Observed], points: np.ndarray) -> Result:
    fits, observed = loaded
    by_variant = []
    for fit in fits:
        surroundings = observed.surroundings(fit.settings)
        by_variant.append([node for point in points.tolist() for node in fit_nodes(surroundings, fit.regions, point)])
    return _packed(by_variant)


def _summarise(tile: TileFit, group: PooledGroup) -> Result:
    return group.packed(tile.arrays())
