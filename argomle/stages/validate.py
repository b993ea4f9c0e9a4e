"""The stage `validate`: scores of the fitted model and two baselines, into validation.json and validation.nc."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from argomle.errors import InputError
from argomle.estimators.cellwise.baselines import baseline_tasks, prepare_baselines, read_baselines
from argomle.field.grid import Tile
from argomle.files import atomic
from argomle.mapping.conditioned import UNSEEN
from argomle.mapping.sample import Withheld
from argomle.model.channel import Channel
from argomle.products import validation
from argomle.products.pieces import Piece
from argomle.products.validation import SCHEMES, Row
from argomle.runner.merging import fill, join_rows
from argomle.runner.session import Session
from argomle.runner.tasks import Task
from argomle.stages import sizes
from argomle.stages.base import LevelStage, tile_tasks
from argomle.stages.groups import FitGroup, Use
from argomle.stages.observations import IngestedObservations
from argomle.stages.scores import ChannelScores, StoredScores, joined_scores, score_tile, tiles_to_score

RESULTS = "validation.nc"


class Scored(NamedTuple):
    """One channel, by one scheme."""

    scheme: str
    columns: dict[str, np.ndarray]
    scores: np.ndarray  # (model, score, observation)


class Validate(LevelStage):
    product = "validation.json"
    title = "Cross-validation of each observation"

    def __init__(self, session: Session, observations: IngestedObservations | None = None) -> None:
        super().__init__(session, observations)
        settings = self.config.validation
        folds = settings.folds or 0
        self.withheld = {
            "holdout": [Withheld(0, settings.holdout, settings.seed)] if settings.holdout else [],
            "folds": [Withheld(fold / folds, (fold + 1) / folds, settings.seed) for fold in range(folds)],
        }
        shares = dict.fromkeys(share for of_scheme in self.withheld.values() for share in of_scheme)
        self.refits = [group.withholding(share) for group in self.groups for share in shares]
        self.closed_forms = SCHEMES[: 1 + (self.observations.counts["floats"] > 0)]
        self.caveat = f"loo and lofo keep {self.estimator.kept_in_closed_forms} that were fitted to all the data"
        self.rows: list[Row] = []
        self.tiles: dict[Path, dict[Tile, float]] = {}  # by each group's folder, once its fit is prepared
        for group in self.groups:
            self.discard_other_variants("holdout-*", group.work, [refit.work for refit in self.refits])

    def work(self) -> bool:
        session = self.session
        settings = self.config.validation
        schemes = len(self.closed_forms) + settings.holdout + bool(settings.folds)
        sizes.check_validation(session, self.observations, schemes)
        groups = [*self.groups, *self.refits]
        baselines = [inputs for group in groups if not group.scores_baselines for inputs in group.inputs]
        with session.exclusive_lock():  # not shared out: each shard would need every other's fits before it could go on
            if self.refits:
                self.estimator.fit(session, self.refits, share=False)
            self.estimator.prepare(session, groups, Use.SCORES)
            prepare_baselines(session, self.observations, baselines)
        self.tiles = {group.work: tiles_to_score(self.observations, group) for group in groups}
        tasks = [task for group in groups for task in self._tasks(group)]
        tasks += [task for inputs in baselines for task in baseline_tasks(inputs, self._schemes(inputs.withheld))]
        return session.run("validate", "tiles", tasks, share=True, uses_engine=True)

    def _schemes(self, withheld: Withheld | None) -> tuple[str, ...]:
        return (UNSEEN,) if withheld else self.closed_forms

    def _tasks(self, group: FitGroup) -> list[Task]:
        arguments = group, self._schemes(group.withheld)
        tiles = self.tiles[group.work]
        return tile_tasks(group, Use.SCORES, group.scores_store(), tiles, score_tile, lambda _: arguments)

    def _scored(self, channel: Channel) -> Iterator[Scored]:
        group = self.group_of[channel]
        if closed := self.read_scores(group, channel):
            for scheme, scores in zip(self.closed_forms, closed.scores, strict=True):
                yield Scored(scheme, closed.columns, scores)
        for scheme, shares in self.withheld.items():
            if parts := [part for share in shares if (part := self.read_scores(group.withholding(share), channel))]:
                columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns}
                yield Scored(scheme, columns, np.concatenate([part.scores[0] for part in parts], axis=-1))

    def read_scores(self, group: FitGroup, channel: Channel) -> ChannelScores | None:
        """None if no observation has been scored by every model."""
        joined = join_rows(group.reader(group.scores_store(), channel), self.tiles[group.work])
        if not joined:
            return None
        inputs = group.inputs_of(channel)
        fitted = StoredScores(group.profile_ids(joined["row"]), joined["scores"], np.argsort(joined["row"]))
        if group.scores_baselines:
            return joined_scores(inputs, [fitted])
        baselines = read_baselines(inputs)
        return joined_scores(inputs, [fitted, baselines]) if baselines else None

    def _summarise(self, channel: Channel) -> list[Row]:
        rows = []
        for scored in self._scored(channel):
            rows += validation.summarise(channel.variable, channel.level, scored.scheme, scored.scores)
        return rows

    def _rows(self) -> dict[Channel, list[Row]]:
        rows = dict(self.session.each("", self._summarise, self.channels))
        if not any(rows.values()):
            raise InputError("no observation lies in a cell with a fit, so there is nothing to validate.")
        return {channel: rows[channel] for channel in sorted(self.channels, key=lambda channel: channel.variable)}

    def result(self) -> list[Row]:
        """The rows of validation.json."""
        return [row for rows in self._rows().values() for row in rows]

    def _pieces(self, names: list[str], placed: tuple[Channel, int]) -> Iterator[Piece]:
        channel, first = placed
        variable = self.config.input.variables.index(channel.variable)
        for scheme, columns, scores in self._scored(channel):
            pieces = validation.result_pieces(first, variable, channel.level, scheme, columns, scores)
            yield from (piece for piece in pieces if piece.variable in names)
            first += scores.shape[-1]

    def write(self) -> None:
        by_channel = self._rows()
        attributes = self.attributes() | {"comment": self.caveat}
        counts = [sum(row["n"] for row in rows) // len(validation.MODELS) for rows in by_channel.values()]
        placed = [(channel, sum(counts[:number])) for number, channel in enumerate(by_channel)]
        with atomic(self.path.with_name(RESULTS)) as path:
            names = validation.create_results(path, [channel.level for channel in self.channels], attributes)
            fill(self.session, RESULTS, path, partial(self._pieces, names), placed)
        self.rows = [row for rows in by_channel.values() for row in rows]
        validation.write_rows(self.path, self.rows)

    def summary(self) -> list[str]:
        refitted = " and ".join(scheme for scheme, shares in self.withheld.items() if shares)
        ending = f"; {refitted} fit them anew" if refitted else ". Set validate.folds or validate.holdout to refit them"
        return [*validation.table(self.rows), f"Note: {self.caveat}{ending}.", f"The table is in {self.path}"]
