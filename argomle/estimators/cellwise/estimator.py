"""`classic` and `joint`: each channel is a group, and each cell has its own fit."""

import contextlib
from collections.abc import Sequence

import numpy as np

from argomle.estimators.base import Estimator, Trials
from argomle.estimators.cellwise.column import CellwiseColumn
from argomle.estimators.cellwise.correlation import ChannelCorrelation
from argomle.estimators.cellwise.fit import ensure_fits, largest_exact
from argomle.estimators.cellwise.given import ensure_given, joint_mean_tasks
from argomle.estimators.cellwise.group import LOADINGS, CellwiseGroup, GivenGroup
from argomle.estimators.cellwise.large_scales import ensure_large_scales
from argomle.estimators.cellwise.level import VariableLevel
from argomle.estimators.cellwise.mean import ensure_means
from argomle.estimators.cellwise.parameters import ensure_owners, ensure_parameters
from argomle.estimators.cellwise.prior import ensure_learnt
from argomle.field.sphere import KM_PER_DEGREE
from argomle.mapping.cellwise.treatment import treatment_of
from argomle.model.channel import Channel
from argomle.products.tile import Variables
from argomle.runner.recipes import Recipe
from argomle.runner.session import Session
from argomle.stages.groups import FitGroup, Use

_TRIED = 3  # levels of each variable, of which the others are taken to be the like
_PLACES = 12  # trials in all
_MEAN_AS_KNOWN = (
    "Note: these errors take the mean as known, so they are too small where floats are few. "
    "`estimator: pooled` and `estimator: joint` include the mean's error."
)
_TOO_SMALL = (
    "The classic estimator's covariance is too small where floats are few, and so are these errors. "
    "`estimator: pooled` or `estimator: joint` mends that."
)


class Cellwise(Estimator[CellwiseGroup]):
    def groups(self) -> list[CellwiseGroup]:
        kind = GivenGroup if self.config.fitted else CellwiseGroup
        return [kind((inputs,)) for inputs in self.observations.levels]

    def fit(self, session: Session, groups: Sequence[CellwiseGroup], share: bool = True) -> bool:
        levels = [group.level for group in groups]
        with session.exclusive_lock() if share else contextlib.nullcontext():
            self._ensure_anomalies(session, levels)
        if self.config.fitted:
            tasks = [task for level in levels for task in joint_mean_tasks(level).values()]
            return session.run("joint mean", "tiles", tasks, share, uses_engine=True)
        return ensure_fits(session, levels, share)

    def _ensure_anomalies(self, session: Session, levels: list[VariableLevel]) -> None:
        (ensure_given if self.config.fitted else ensure_means)(session, self.observations, levels)

    def restore(self, session: Session, groups: Sequence[CellwiseGroup]) -> None:
        if any(group.fit.folder.exists() for group in groups):
            self._ensure_anomalies(session, [group.level for group in groups])

    def prepare(self, session: Session, groups: Sequence[FitGroup], use: Use) -> None:
        levels = [VariableLevel.of(inputs) for group in groups for inputs in group.inputs]
        if not self.config.fitted:
            ensure_learnt(session, levels)
        if use != Use.CLIMATOLOGY:
            ensure_parameters(session, levels)
        if use == Use.SCORES:
            ensure_owners(session, levels)
        if use == Use.ERRORS:
            ensure_large_scales(session, levels)
        correlations = [group.correlation for group in groups if isinstance(group, CellwiseColumn)]
        if use == Use.ERRORS and (of_all := self._correlation()):
            self.prepare(session, self.observations.groups, Use.MAP)
            correlations.append(of_all)
        for correlation in correlations:
            correlation.ensure(session)

    def _correlation(self) -> ChannelCorrelation | None:
        levels = tuple(VariableLevel.of(inputs) for inputs in self.observations.levels)
        return ChannelCorrelation(levels) if len(levels) > 1 else None

    def group_holding(self, channels: Sequence[Channel]) -> CellwiseColumn:
        groups = {group.channels[0]: group for group in self.groups()}
        parts = tuple(groups[channel] for channel in channels)
        return CellwiseColumn(tuple(part.inputs[0] for part in parts), parts)

    def ties_between_groups(self) -> dict[Channel, Variables]:
        correlation = self._correlation()
        if correlation is None:
            return {}
        factor = np.linalg.cholesky(correlation.read())
        return {
            level.channel: {LOADINGS: (("stream",), factor[number, : number + 1])}
            for number, level in enumerate(correlation.levels)
        }

    def recipe_of_ties(self) -> Recipe:
        correlation = self._correlation()
        return {"correlated with": correlation.key} if correlation else {}

    def measure(self, session: Session, land: np.ndarray, days: np.ndarray) -> Trials:
        from argomle.estimators.cellwise.trials import measure
        from argomle.gp.likelihood import exact_bytes

        likes = []  # for each level, the nearest that is tried
        for variable in self.config.input.variables:
            levels = [VariableLevel.of(inputs) for inputs in self.observations.levels if inputs.variable == variable]
            picked = np.unique(np.linspace(0, len(levels) - 1, _TRIED).round().astype(int))
            likes += [levels[picked[np.abs(picked - number).argmin()]] for number in range(len(levels))]
        tried = {level.name: level for level in likes}
        places = max(3, _PLACES // len(tried))
        jobs = [(level, self.observations.path, land, places, days) for level in tried.values()]
        measured = {level.name: result for (level, *_), result in session.backend.run(measure, jobs)}
        largest = largest_exact(self.config, max(result.largest for result in measured.values()))
        matrix_bytes = exact_bytes(largest, self.config.model.build())
        return Trials([measured[like.name] for like in likes], len(tried), matrix_bytes)

    def warnings(self, stage: str) -> list[str]:
        treatment = treatment_of(self.config)
        if stage == "run" and self.config.estimator == "classic" and not treatment.in_likelihood:
            return [_MEAN_AS_KNOWN]
        return [_TOO_SMALL] if stage == "integrate" and treatment.keeps_local_mean else []

    @property
    def stored_mean_serves_updates(self) -> bool:
        """It is known at the cells' centres alone, so those have to be close."""
        return self.config.grid.step * KM_PER_DEGREE <= self.config.window.radius_km / 2

    @property
    def kept_in_closed_forms(self) -> str:
        return "the parameters" if treatment_of(self.config).in_likelihood else "the mean and the parameters"
