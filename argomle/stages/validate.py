"""The stage `validate`: scores of the fitted model and two simple ones, into validation.json and validation.nc."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from argomle.errors import InputError
from argomle.field.grid import Tile
from argomle.mapping.neighbourhood import Neighbourhood
from argomle.mapping.parameters import NONE, nearest_cells
from argomle.mapping.sample import Withheld
from argomle.products import validation
from argomle.products.validation import MODELS, SCHEMES, SCORES, Row
from argomle.runner.checkpoints import Result
from argomle.runner.compiling import compile_once
from argomle.runner.merging import join_rows
from argomle.runner.session import Session
from argomle.runner.tasks import Task
from argomle.stages.base import PARAMETERS, LevelStage, read_parameters, tile_tasks, usable_cells
from argomle.stages.fit import ensure_fits
from argomle.stages.levels import VariableLevel
from argomle.stages.mean import ensure_means
from argomle.stages.observations import IngestedObservations

RESULTS = "validation.nc"
_STAGE, _OWNERS, _UNSEEN = "validate", "owners", "unseen"
_NOT_REFITTED = "loo and lofo keep the mean and the parameters that were fitted to all the data"


class Validate(LevelStage):
    product, title = "validation.json", "Cross-validation of each observation"

    def __init__(self, session: Session, observations: IngestedObservations | None = None) -> None:
        super().__init__(session, observations)
        settings = self.config.validation
        count, seed = settings.folds or 0, settings.seed
        self.withheld = {
            "holdout": [Withheld(0, settings.holdout, seed)] if settings.holdout else [],
            "folds": [Withheld(fold / count, (fold + 1) / count, seed) for fold in range(count)],
        }
        shares = dict.fromkeys(which for parts in self.withheld.values() for which in parts)
        self.refits = [level.withholding(which) for level in self.levels for which in shares]
        self.closed_forms = SCHEMES[: 1 + (self.observations.counts["floats"] > 0)]
        self.rows: list[Row] = []
        for level in self.levels:
            self.discard_other_variants("holdout-*", level.work, [refit.work for refit in self.refits])

    def work(self) -> bool:
        session, levels = self.session, [*self.levels, *self.refits]
        with session.exclusive_lock():  # not shared out: each shard would need every other's fits before it could go on
            ensure_means(session, self.observations, self.refits)
            ensure_fits(session, self.refits, share=False)
        self.ensure_parameters(levels)
        with session.exclusive_lock():
            owners = [Task(level.derived(PARAMETERS), _OWNERS, _find_owners, (level,)) for level in levels]
            session.run("giving each observation its cell", "", owners)
        tasks = []
        for level in levels:
            schemes = (_UNSEEN,) if level.withheld else self.closed_forms
            tasks += tile_tasks(level, level.derived(_STAGE), validate_tile, schemes, load=load_tile)
        return session.run(_STAGE, "tiles", tasks, share=True, prepare=compile_once)

    def _scored(self) -> Iterator[tuple[VariableLevel, str, dict[str, np.ndarray], np.ndarray]]:
        """For each level and scheme: the observations' columns, and their scores (model, score, observation)."""
        for level in sorted(self.levels, key=lambda level: level.variable):
            if found := _read_scores(level):
                yield from ((level, scheme, found[0], found[1][n]) for n, scheme in enumerate(self.closed_forms))
            for scheme, shares in self.withheld.items():
                if parts := [found for which in shares if (found := _read_scores(level.withholding(which)))]:
                    columns = {name: np.concatenate([part[0][name] for part in parts]) for name in parts[0][0]}
                    yield level, scheme, columns, np.concatenate([part[1][0] for part in parts], axis=-1)

    def result(self, results: validation.Results | None = None) -> list[Row]:
        """The rows of validation.json. Each observation's scores go to `results`."""
        rows, variables = [], self.config.input.variables
        for level, scheme, columns, scores in self._scored():
            rows += validation.summarise(level.variable, level.vertical, scheme, scores)
            if results:
                results.append(variables.index(level.variable), level.vertical, scheme, columns, scores)
        if not rows:
            raise InputError("no observation lies in a cell with a fit, so there is nothing to validate.")
        return rows

    def write(self) -> None:
        attributes, verticals = self.attributes() | {"comment": _NOT_REFITTED}, [v.vertical for v in self.levels]
        with validation.open_results(self.path.with_name(RESULTS), verticals, attributes) as results:
            self.rows = self.result(results)
        validation.write_rows(self.path, self.rows)

    def summary(self) -> list[str]:
        refitted = " and ".join(scheme for scheme, shares in self.withheld.items() if shares)
        ending = f"; {refitted} fit them anew" if refitted else ". Set validate.folds or validate.holdout to refit them"
        return [*validation.table(self.rows), f"Note: {_NOT_REFITTED}{ending}.", f"The table is in {self.path}"]


def _find_owners(level: VariableLevel) -> Result:
    """The cell that scores each observation."""
    sample, usable = level.anomalies(), read_parameters(level)[1] != NONE
    cells = nearest_cells(level.grid, usable, sample.lat, sample.lon, level.reach_km)
    return Result({"lat": (("row",), sample.lat), "cell": (("row",), cells)})


def load_tile(level: VariableLevel, tile: Tile) -> tuple[Neighbourhood, np.ndarray]:
    """The observations about a tile, and the cell that scores each; −1 for none."""
    around = level.neighbourhood(tile)
    sample = around.sample
    stored, first = level.derived(PARAMETERS).read_rows(_OWNERS, sample.lat.min(), sample.lat.max())
    return around, np.where(sample.withheld == bool(level.withheld), stored["cell"][around.rows - first], -1)


def validate_tile(
    loaded: tuple[Neighbourhood, np.ndarray],
    level: VariableLevel,
    tile: Tile,
    parameters: np.ndarray,
    schemes: tuple[str, ...],
) -> Result:
    from argomle.mapping.validate import Trial

    (around, owners), rows, scores = loaded, [np.empty(0, int)], [np.empty((len(schemes), len(MODELS), len(SCORES), 0))]
    for cell in usable_cells(level, tile, parameters):
        if (own := owners == cell.number).any():
            around.interrupt()
            trial = Trial(around, around.window(cell.lat, cell.lon, withheld=True), own, schemes)
            rows.append(around.rows[trial.scored])
            scores.append(np.concatenate([trial.fitted(cell)[:, None], trial.rivals(cell.lat, cell.lon)], axis=1))
    found = (("scheme", "model", "score", "row"), np.concatenate(scores, axis=-1))
    return Result({"row": (("row",), np.concatenate(rows).astype(np.int32)), "scores": found})


def _read_scores(level: VariableLevel) -> tuple[dict[str, Any], np.ndarray] | None:
    """The observations that every model has scored, and the scores (scheme, model, score, observation)."""
    if not (found := join_rows(level.derived(_STAGE), level.tiles())):
        return None
    order = np.argsort(found["row"])
    order = order[np.isfinite(found["scores"]).all(axis=(0, 1, 2))[order]]
    sample = level.anomalies().take(found["row"][order])
    columns = {"time": sample.days, "lat": sample.lat, "lon": sample.lon, "float_id": sample.floats}
    return (columns | {"anomaly": sample.value}, found["scores"][..., order]) if sample.size else None
