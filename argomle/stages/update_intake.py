"""The first half of `update`: read what is new, judge it, and put it in observations.nc together with a plan."""

import contextlib
import dataclasses
import json
import shutil
from collections.abc import Iterator
from pathlib import Path

import netCDF4
import numpy as np

from argomle.argo.read_before import ReadBefore
from argomle.config import load_config
from argomle.config.fitted import STORED
from argomle.errors import InputError
from argomle.field import calendar
from argomle.files import atomic
from argomle.products.extend import read_provisional
from argomle.products.maps_file import read_layout
from argomle.runner.progress import Advance, Reporter
from argomle.runner.session import Session
from argomle.stages.freshness import EXCLUSIONS, Inputs, saved_stamps
from argomle.stages.levels import OBSERVATIONS
from argomle.stages.maps import Map, map_times
from argomle.stages.observations import IngestedObservations
from argomle.stages.up_to_date import READ_BEFORE, keeping_fit, read_changed_inputs
from argomle.stages.update_changes import Changes, compare, last_regular_day
from argomle.stages.update_plan import UPDATE, UPDATE_FOLDER, Schedule, UpdatePlan, UpdateWorkspace, schedule
from argomle.stages.update_skill import score_new_profiles

SETTLED_YEARS = 5  # a shorter record's mean still moves with each month, and is cheap to estimate again
_MOST_NAMED = 5
_TOLERATED_LOSS = 0.01  # of the profiles: a data centre withdraws a few every month
_MONTHS_TO_REANALYSIS = 12
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_REANALYSE = "It is time to fit again, with `argomle run --overwrite`."


class _OnlyProgress(Reporter):
    """Ingest would count the whole record again, where only what is new matters."""

    def __init__(self, reporter: Reporter) -> None:
        self.reporter = reporter

    @contextlib.contextmanager
    def stage(self, name: str, unit: str) -> Iterator[Advance]:
        with self.reporter.stage(name, unit) as advance:
            yield advance


def _named(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    return ", ".join(names[:_MOST_NAMED]) + more


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"


def unreadable_files(observations: IngestedObservations) -> list[str]:
    skipped = observations.counts["skipped"]
    lines = [f"Warning: {name} is left out: {reason}." for name, reason in list(skipped.items())[:_MOST_NAMED]]
    if len(skipped) > _MOST_NAMED:
        lines.append(f"Warning: so are {len(skipped) - _MOST_NAMED:,} more files, named in {OBSERVATIONS}.")
    return lines + ["  If a download was cut short, fetch it again: the next update takes it in."] * bool(skipped)


def for_latest_months(observations: IngestedObservations) -> IngestedObservations:
    """The same under the mean that the fit has stored, if that serves. Then no window's whole record is worked on."""
    config = observations.config
    if config.mean.method != "local" or config.mean.covariates or not observations.estimator.stored_mean_serves_updates:
        return observations
    kept = observations if observations.kept_fit else keeping_fit(observations)
    with kept.workspace.fitted() as stored:
        if stored.use or not stored.facts(kept.channels[0]):  # its mean is of other data, or is not there
            return observations
        if min((last - first for first, last in stored.spans.values()), default=0) < SETTLED_YEARS * calendar.YEAR:
            return observations
    config = load_config(kept.config, [f"mean.method={STORED}"])
    return dataclasses.replace(kept, config=config, workspace=UpdateWorkspace(config), continues_record=True)


class Intake:
    """`before` has the observations in use, with the groups that can predict from them."""

    def __init__(self, session: Session, before: IngestedObservations, inputs: Inputs) -> None:
        self.session = session
        self.before = before
        self.inputs = inputs
        self.earlier_plan = UpdatePlan.of(before.record)
        stamps = saved_stamps(session.output)
        self.knows_files = stamps is not None  # earlier releases did not list them
        earlier = inputs.stamps if stamps is None else stamps
        self.gone = sorted(earlier.keys() - inputs.stamps.keys() - {EXCLUSIONS})
        self.new_files = sorted(inputs.stamps.keys() - earlier.keys() - {EXCLUSIONS})
        shared = sorted(earlier.keys() & inputs.stamps.keys() - {EXCLUSIONS})
        self.changed = [name for name in shared if earlier[name] != inputs.stamps[name]]
        self.shrunk = [name for name in self.changed if _size(inputs.stamps[name]) < _size(earlier[name])]

    def take_in(self) -> list[str]:
        """Returns what there is to say if no observation has changed. Otherwise that is in the plan."""
        before = self.before
        quiet = dataclasses.replace(self.session, reporter=_OnlyProgress(self.session.reporter))
        after = read_changed_inputs(before, self.inputs, quiet)
        if lacking := sorted(before.record["slabs"].keys() - after.record["slabs"].keys()):
            raise InputError(f"the input files no longer give {lacking[0]}. Set input.levels. Nothing was changed.")
        same_grid = self.earlier_plan or before.config.fitted or str(after.grid) == str(before.grid)
        if after.record["slabs"] == before.record["slabs"] and same_grid:
            self._commit(after, self.earlier_plan)
            return [self._files(), *self._cut_short()]
        kept = keeping_fit(after.under(self.session.config))
        self._commit(after, self._plan(kept))
        shutil.rmtree(self.session.output / UPDATE_FOLDER, ignore_errors=True)
        return []

    def _plan(self, after: IngestedObservations) -> UpdatePlan:
        changes = compare(self.before.path, after.path)
        times = self._schedule(after, changes)
        self._refuse_losses(after, changes, times)
        fitted_until = self.earlier_plan.fitted_until if self.earlier_plan else self.before.span[1]
        too_early = changes.count_before(times.first_redone)
        waiting = too_early + (self.earlier_plan.waiting if self.earlier_plan else 0)
        lines = [self._files(), _profiles(changes), *self._doubts(after, changes)]
        lines.append(
            f"Revisions of earlier months that wait for a reanalysis: {waiting:,}, of which {too_early:,} are new."
        )
        lines += self._skill(after, changes, fitted_until)
        times_asked = after.config.as_dict()["map"]["times"]
        days = times.days.tolist()
        return UpdatePlan(days, times.first_redone, times.first_provisional, times_asked, fitted_until, waiting, lines)

    def _schedule(self, after: IngestedObservations, changes: Changes) -> Schedule:
        path = self.session.output / Map.product
        last_before = last_regular_day(changes.before)
        last = last_regular_day(changes.after)
        if path.exists():
            return schedule(after.config, read_layout(path).days, read_provisional(path), last_before, last)
        days = map_times(after.config, (after.span[0], last))
        times = schedule(after.config, days, np.zeros(len(days), bool), last_before, last)
        return times._replace(first_redone=float(times.days[0]))

    def _refuse_losses(self, after: IngestedObservations, changes: Changes, times: Schedule) -> None:
        """A few profiles may go. Many, with a file, are more likely a failed disk or download."""
        unreadable = [name for name in after.counts["skipped"] if name not in self.before.counts["skipped"]]
        causes = {"gone": self.gone, "unreadable": unreadable, "shorter than before": self.shrunk}
        if self.session.overwrite or (self.knows_files and not any(causes.values())):
            return
        for start, which in ((-np.inf, "profiles"), (times.first_redone, "profiles of the months to revise")):
            lost = int((changes.withdrawn >= start).sum())
            held = int((changes.before >= start).sum())
            if lost > _TOLERATED_LOSS * held:
                files = "; ".join(f"{how}: {_named(names)}" for how, names in causes.items() if names)
                files = files or "gone or changed"
                raise InputError(
                    f"{lost:,} of the {held:,} {which} would be lost with input files that are {files}. Nothing was "
                    "changed. Put the files back or fetch them again. If it is meant, give --overwrite."
                )

    def _files(self) -> str:
        opened = ReadBefore.load(self.session.output / READ_BEFORE).opened
        held = len(self.inputs.stamps.keys() - {EXCLUSIONS})
        if not self.knows_files:
            return f"Files: opened {opened:,} of {held:,}."
        return (
            f"Files: {len(self.new_files):,} new, {len(self.changed):,} changed, {len(self.gone):,} gone. "
            f"Opened {opened:,} of {held:,}."
        )

    def _cut_short(self) -> list[str]:
        """A table has no length to check, but its last line should be whole."""
        folder = self.session.config.folder
        tables = [name for name in (*self.new_files, *self.changed) if name.lower().endswith(_TEXT_SUFFIXES)]
        cut = [name for name in tables if not _ends_a_line(folder / name)]
        return [
            f"Warning: the last line of {_named(cut)} has no end. If the download was cut short, fetch it again."
        ] * bool(cut)

    def _doubts(self, after: IngestedObservations, changes: Changes) -> list[str]:
        lines = self._cut_short()
        if self.gone and len(changes.withdrawn):
            lines.append(
                f"Warning: gone from the input: {_named(self.gone)}. The months that are final stay as they are."
            )
        if len(strays := changes.after[changes.after > last_regular_day(changes.after)]):
            dates = ", ".join(map(str, calendar.to_times(np.sort(strays)).astype("datetime64[D]")))
            lines.append(
                f"Warning: no month is added for profiles that come long after the rest. Check their dates: {dates}."
            )
        if changes.without_id and after.config.model.build().needs_floats:
            lines.append(
                f"Warning: {_count(changes.without_id, 'new profile')} without a float id: each counts as a float of "
                "its own. If there are ids, give their column the name that it has in the other files."
            )
        return lines

    def _skill(self, after: IngestedObservations, changes: Changes, fitted_until: float) -> list[str]:
        skills = score_new_profiles(self.session, for_latest_months(self.before), after.path, changes.rows)
        lines = ["The model's predictions of the new profiles, from the earlier ones:"] * bool(skills)
        lines += [f"  {skill}" for skill in skills]
        months = int(calendar.month_number(last_regular_day(changes.after)) - calendar.month_number(fitted_until))
        if poor := [skill.variable for skill in skills if skill.is_poor]:
            lines.append(
                f"Warning: the model predicts {', '.join(poor)} worse than it should. "
                f"If `argomle floats` finds no faulty float, the ocean has moved on. {_REANALYSE}"
            )
        elif months > _MONTHS_TO_REANALYSIS:
            lines.append(f"Warning: the data now reach {months} months beyond the fit. {_REANALYSE}")
        return lines

    def _commit(self, after: IngestedObservations, plan: UpdatePlan | None) -> None:
        with atomic(self.session.output / OBSERVATIONS) as partial:
            after.path.replace(partial)
            if plan:
                with netCDF4.Dataset(partial, "a") as file:
                    file.setncattr(UPDATE, json.dumps(plan._asdict()))
        self.inputs.save(self.session.output)
        self.session.note_progress("update")


def _profiles(changes: Changes) -> str:
    added = f"{len(changes.added):,} new"
    if len(changes.added):
        first, last = calendar.to_times([changes.added.min(), changes.added.max()]).astype("datetime64[D]")
        floats = f", of {_count(changes.floats, 'float')}" * bool(changes.floats)
        added += f" ({first} to {last}{floats})"
    return f"Profiles: {added}, {len(changes.revised):,} revised, {len(changes.withdrawn):,} withdrawn."


def _size(stamp: str) -> int:
    return int(stamp.partition(":")[0])


def _ends_a_line(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            file.seek(-1, 2)
            return file.read() in b"\n\r\0\x1a"
    except OSError:
        return True
