"""The stage `update`: take in new profiles, keep the fit and the final months, and map the rest.

It has two steps, each of which ends in a rename. The intake replaces observations.nc, with a plan in its record. Then
the products are extended by that plan, one at a time. A run that was killed does the second step again, to the same
effect, before it takes in anything more.
"""

import dataclasses
import json
from pathlib import Path

from argomle.errors import InputError
from argomle.model.stored import CLIMATOLOGY, open_climatology
from argomle.products.extend import extend
from argomle.products.gridfile import read_keys
from argomle.products.lineage import outdated_products
from argomle.runner.checkpoints import Result
from argomle.runner.session import Session, Shard
from argomle.runner.stage import Stage
from argomle.stages.base import missing_tiles
from argomle.stages.climatology import Run
from argomle.stages.freshness import OtherSettings, inputs_to_read
from argomle.stages.maps import Map
from argomle.stages.observations import IngestedObservations
from argomle.stages.up_to_date import as_ingested, as_stored, keeping_fit
from argomle.stages.update_intake import Intake, for_latest_months, unreadable_files
from argomle.stages.update_plan import UpdatePlan
from argomle.stages.update_products import Extensions, LaterMaps, describe_movement, describe_times

_MOVED = "moved"  # checkpoints that hold lines of the summary
_DONE = "done"


class Publication:
    """The second step."""

    def __init__(self, session: Session, observations: IngestedObservations, plan: UpdatePlan) -> None:
        self.session = dataclasses.replace(session, overwrite=False)
        self.observations = observations
        self.latest = for_latest_months(observations)
        self.plan = plan
        self.path = session.output / Map.product
        recipe = {"fit": observations.fit_keys, "days": plan.days, "from": plan.first_redone}
        self.store = observations.workspace.store(Path("publication"), recipe)

    @classmethod
    def pending(cls, session: Session, observations: IngestedObservations) -> "Publication | None":
        plan = UpdatePlan.of(observations.record)
        if plan is None:
            return None
        if not (session.output / Map.product).exists():
            return cls(session, observations, plan._replace(first_redone=plan.days[0]))
        publication = cls(session, observations, plan)
        return None if publication.store.has(_DONE) else publication

    def _later_maps(self) -> LaterMaps | None:
        days = self.plan.days_redone
        return LaterMaps(self.session, self.latest, days) if len(days) else None

    def work(self) -> bool:
        with self.session.exclusive_lock():
            self.latest.estimator.fit(self.session, self.latest.groups, share=False)
        later = self._later_maps()
        return later is None or later.work()

    def write(self) -> list[str]:
        """Returns the summary."""
        plan = self.plan
        self.session = dataclasses.replace(self.session, shard=Shard())  # the last shard does the rest, under the lock
        configuration = self.observations.config.as_dict()
        keys = Map(self.session, self.observations, plan.days_of_product).keys()
        attributes = {"argomle_keys": json.dumps(keys), "argomle_config": json.dumps(configuration, sort_keys=True)}
        later = self._later_maps()
        if later is None:
            extend(self.path, self.path, plan.first_redone, plan.first_provisional, attributes)
            lines = ["No month is to be revised."]
        else:
            later.write()
            if not self.store.has(_MOVED):
                self._keep(_MOVED, describe_movement(self.path, later.path))
            extend(self.path, later.path, plan.first_redone, plan.first_provisional, attributes)
            later.path.unlink()
            self.session.note_progress("update")
            lines = self._lines(_MOVED)
        lines += Extensions(self.session, self.observations, plan).extend_all()
        days = plan.days_of_product
        provisional = days[days >= plan.first_provisional]
        lines.append(f"Provisional: {describe_times(provisional) if len(provisional) else 'none'}.")
        self._keep(_DONE, [])
        return [*plan.lines, *lines, f"Maps of {describe_times(days)} are in {self.path}"]

    def _keep(self, name: str, lines: list[str]) -> None:
        self.store.write(name, Result({}, {"lines": json.dumps(lines)}))

    def _lines(self, name: str) -> list[str]:
        return list(json.loads(self.store.read(name).attributes["lines"]))


class Update(Stage):
    """With `overwrite`, it goes on even though input files have gone with many of the profiles."""

    product = Map.product

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.lines: list[str] = []
        with session.exclusive_lock():
            self.observations = self._take_in(dataclasses.replace(session, shard=Shard()))
        self.publication = Publication.pending(session, self.observations)

    def _take_in(self, session: Session) -> IngestedObservations:
        observations = _published(session)
        if not self.config.input.paths:
            raise InputError("input.paths is empty. `update` reads files: name their folder there.")
        inputs = inputs_to_read(self.config, observations.record)
        if inputs is None:
            paths = ", ".join(self.config.input.paths)
            raise InputError(f"input.paths: the files are all gone ({paths}). Put them back. Nothing was changed.")
        if inputs.are_those_of(observations.record):
            return observations
        if unfinished := Publication.pending(session, observations):
            unfinished.work()
            session.reporter.say("An earlier update was cut short, and is now finished.", *unfinished.write())
        self.lines = Intake(session, observations, inputs).take_in()
        return _published(session)

    def keys(self) -> dict[str, str] | None:
        """With nothing to do, the product is up to date as it is."""
        return None if self.publication else read_keys(self.path)

    def work(self) -> bool:
        return self.publication is None or self.publication.work()

    def write(self) -> None:
        if publication := Publication.pending(self.session, self.observations):  # unless another shard was first
            self.lines += publication.write()

    def summary(self) -> list[str]:
        nothing = [f"Nothing is new: {self.session.output} is up to date."] * (self.publication is None)
        return [*unreadable_files(self.observations), *self.lines, *nothing]


def _published(session: Session) -> IngestedObservations:
    """The observations in use, provided that the products beside them come from one finished fit of these settings."""
    output = session.output
    observations = as_ingested(session.config)
    if UpdatePlan.of(observations.record):
        observations = keeping_fit(observations)
    else:
        observations = _before_first_update(session, observations)
    fitted = read_keys(output / CLIMATOLOGY) or {}
    mapped = read_keys(output / Map.product)
    if mapped is None and (output / Map.product).exists():
        raise InputError(f"{output / Map.product} cannot be read. Restore it, or delete it to map every month anew.")
    if mapped is not None and mapped.keys() != observations.fit_keys.keys():
        raise InputError(
            f"{output / Map.product} has {', '.join(list(mapped)[:6])}, and the configuration asks for "
            f"{', '.join(list(observations.fit_keys)[:6])}. Give the variables and levels that were mapped."
        )
    if mapped is not None and fitted and "maps" in outdated_products(output):
        raise InputError(
            f"{output / Map.product} comes from another fit than {CLIMATOLOGY}. Move it away: "
            "the update then maps every month."
        )
    return observations


def _before_first_update(session: Session, observations: IngestedObservations) -> IngestedObservations:
    """With the fit's own groups, which have all their checkpoints, unless a covariate has grown or work/ is gone."""
    path = session.output / CLIMATOLOGY
    if not path.exists():
        raise InputError(f"{session.output} holds no finished fit. Run `argomle run` and `argomle map` first.")
    kept = keeping_fit(observations)
    try:
        observations = as_stored(session.config)
    except OtherSettings:
        return kept
    if missing_tiles(session, observations.groups) or read_keys(path) != observations.fit_keys:
        return kept
    with open_climatology(path) as stored:
        is_whole = bool(observations.config.fitted or stored.facts(observations.channels[0]))
    if not is_whole:  # an earlier release has written it
        run = Run(session, observations)
        run.prepare_product()
        run.write()
    return observations
