"""The stage `validate`: scores of the fitted model and two simple ones, into validation.json and validation.nc."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from argomle.errors import InputError
from argomle.field.grid import Tile
from argomle.files import atomic
from argomle.mapping.counts import cut
from argomle.mapping.neighbourhood import Neighbourhood
from argomle.mapping.parameters import NONE, Learnt, nearest_cells
from argomle.mapping.sample import Sample, Withheld
from argomle.products import validation
from argomle.products.pieces import Piece
from argomle.products.validation import SCHEMES, Row
from argomle.runner.checkpoints import Result
from argomle.runner.merging import fill, join_rows
from argomle.runner.session import Session
from argomle.runner.tasks import Task
from argomle.stages.base import PARAMETERS, LevelStage, read_parameters, tile_tasks, usable_cells
from argomle.stages.fit import ensure_fits
from argomle.stages.levels import VariableLevel
from argomle.stages.mean import ensure_means
from argomle.stages.observations import IngestedObservations

if TYPE_CHECKING:
    import pandas

RESULTS = "validation.nc"
_STAGE, _OWNERS, _UNSEEN = "validate", "owners", "unseen"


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
        kept = "the parameters" if self.config.mean.joint else "the mean and the parameters"
        self.caveat = f"loo and lofo keep {kept} that were fitted to all the data"
        self.rows: list[Row] = []
        for level in self.levels:
            self.discard_other_variants("holdout-*", level.work, [refit.work for refit in self.refits])

    def work(self) -> bool:
        session, levels = self.session, [*self.levels, *self.refits]
        rivals = [rival for level in levels if (rival := level.rivals()) is not level]
        with session.exclusive_lock():  # not shared out: each shard would need every other's fits before it could go on
            ensure_means(session, self.observations, self.refits)
            ensure_means(session, self.observations, rivals)
            ensure_fits(session, self.refits, share=False)
        self.ensure_parameters(levels)
        with session.exclusive_lock():
            owners = [Task(level.derived(PARAMETERS), _OWNERS, _find_owners, (level,)) for level in levels + rivals]
            session.run("giving each observation its cell", "", owners)
        tasks = []
        for level in levels:
            tasks += tile_tasks(level, level.derived(_STAGE), validate_tile, self._schemes(level), load=load_tile)
        for level in rivals:
            store, schemes = level.derived(_STAGE), self._schemes(level)
            for tile, cost in _rival_tiles(level).items():
                tasks.append(
                    Task(
                        store,
                        tile.name,
                        rivals_tile,
                        (level, tile, schemes),
                        cost / 10,
                        partial(load_tile, level, tile),
                    )
                )
        return session.run(_STAGE, "tiles", tasks, share=True, uses_engine=True)

    def _schemes(self, level: VariableLevel) -> tuple[str, ...]:
        return (_UNSEEN,) if level.withheld else self.closed_forms

    def _scored(self, level: VariableLevel) -> Iterator[tuple[str, dict[str, np.ndarray], np.ndarray]]:
        """For each scheme: the observations' columns, and their scores (model, score, observation)."""
        if found := read_scores(level):
            yield from ((scheme, found[0], found[1][n]) for n, scheme in enumerate(self.closed_forms))
        for scheme, shares in self.withheld.items():
            if parts := [found for which in shares if (found := read_scores(level.withholding(which)))]:
                columns = {name: np.concatenate([part[0][name] for part in parts]) for name in parts[0][0]}
                yield scheme, columns, np.concatenate([part[1][0] for part in parts], axis=-1)

    def _summarise(self, level: VariableLevel) -> list[Row]:
        found = self._scored(level)
        return [
            row for s, _, scores in found for row in validation.summarise(level.variable, level.vertical, s, scores)
        ]

    def _rows(self) -> list[tuple[VariableLevel, list[Row]]]:
        found = {level.name: rows for level, rows in self.session.each("", self._summarise, self.levels)}
        if not any(found.values()):
            raise InputError("no observation lies in a cell with a fit, so there is nothing to validate.")
        return [(level, found[level.name]) for level in sorted(self.levels, key=lambda level: level.variable)]

    def result(self) -> list[Row]:
        """The rows of validation.json."""
        return [row for _, rows in self._rows() for row in rows]

    def _pieces(self, names: list[str], placed: tuple[VariableLevel, int]) -> Iterator[Piece]:
        level, first = placed
        variable = self.config.input.variables.index(level.variable)
        for scheme, columns, scores in self._scored(level):
            pieces = validation.result_pieces(first, variable, level.vertical, scheme, columns, scores)
            yield from (piece for piece in pieces if piece.variable in names)
            first += scores.shape[-1]

    def write(self) -> None:
        found, attributes = self._rows(), self.attributes() | {"comment": self.caveat}
        sizes = [sum(row["n"] for row in rows) // len(validation.MODELS) for _, rows in found]
        placed = [(level, sum(sizes[:number])) for number, (level, _) in enumerate(found)]
        with atomic(self.path.with_name(RESULTS)) as path:
            names = validation.create_results(path, [level.vertical for level in self.levels], attributes)
            fill(self.session, RESULTS, path, partial(self._pieces, names), placed)
        self.rows = [row for _, rows in found for row in rows]
        validation.write_rows(self.path, self.rows)

    def summary(self) -> list[str]:
        refitted = " and ".join(scheme for scheme, shares in self.withheld.items() if shares)
        ending = f"; {refitted} fit them anew" if refitted else ". Set validate.folds or validate.holdout to refit them"
        return [*validation.table(self.rows), f"Note: {self.caveat}{ending}.", f"The table is in {self.path}"]


def _rival_cells(level: VariableLevel) -> np.ndarray:
    """The cells that the classic estimator would fit, so that the same observations are scored; failing those, any."""
    counts = level.counts()
    return counts.enough(level.config) if counts.enough(level.config).any() else counts.n_obs > 0


def _rival_tiles(level: VariableLevel) -> dict[Tile, float]:
    return cut(level.grid, np.where(_rival_cells(level), level.counts().cost / 10, 0))


def _find_owners(level: VariableLevel) -> Result:
    """The cell that scores each observation."""
    sample, usable = level.anomalies(), _rival_cells(level) if level.for_rivals else read_parameters(level)[1] != NONE
    cells = nearest_cells(level.grid, usable, sample.lat, sample.lon, level.reach_km)
    return Result({"lat": (("row",), sample.lat), "cell": (("row",), cells)})


def load_tile(level: VariableLevel, tile: Tile) -> tuple[Neighbourhood, np.ndarray]:
    """The observations about a tile, and the cell that scores each; −1 for none."""
    around = level.neighbourhood(tile)
    sample = around.sample
    stored, first = level.derived(PARAMETERS).read_rows(_OWNERS, sample.lat.min(), sample.lat.max())
    return around, np.where(sample.withheld == bool(level.withheld), stored["cell"][around.rows - first], -1)


def validate_tile(
    loaded: tuple[Neighbourhood, np.ndarray], level: VariableLevel, tile: Tile, learnt: Learnt, schemes: tuple[str, ...]
) -> Result:
    """The fitted model's scores, and those of the two simple ones if they predict from the same anomalies."""
    from argomle.mapping.validate import Trial

    (around, owners), with_rivals, rows, scores = loaded, level.rivals() is level, [], []
    for cell in usable_cells(level, tile, learnt):
        if (own := owners == cell.number).any():
            around.interrupt()
            trial = Trial(around, cell.lat, cell.lon, own, schemes)
            rows.append(around.rows[trial.scored])
            scores.append(
                np.concatenate([trial.fitted(cell)[:, None], *([trial.rivals()] if with_rivals else [])], axis=1)
            )
    return _as_result(rows, scores)


def rivals_tile(
    loaded: tuple[Neighbourhood, np.ndarray], level: VariableLevel, tile: Tile, schemes: tuple[str, ...]
) -> Result:
    from argomle.mapping.validate import Trial

    (around, owners), (lat, lon), rows, scores = loaded, level.grid.centres(tile), [], []
    for i, j in tile.walk():
        if (own := owners == (tile.row + i) * level.grid.n_lon + tile.column + j).any():
            around.interrupt()
            trial = Trial(around, lat[i, j], lon[i, j], own, schemes)
            rows.append(around.rows[trial.scored])
            scores.append(trial.rivals())
    return _as_result(rows, scores)


def _as_result(rows: list[np.ndarray], scores: list[np.ndarray]) -> Result:
    if not rows:
        return Result({})
    found = (("scheme", "model", "score", "row"), np.concatenate(scores, axis=-1))
    return Result({"row": (("row",), np.concatenate(rows).astype(np.int32)), "scores": found})


def read_scores(level: VariableLevel) -> tuple[dict[str, Any], np.ndarray] | None:
    """The observations that every model has scored, and the scores (scheme, model, score, observation)."""
    rivals = level.rivals()
    found = join_rows(rivals.derived(_STAGE), level.tiles() if rivals is level else _rival_tiles(rivals))
    if not found:
        return None
    order, sample = np.argsort(found["row"]), rivals.anomalies()
    rows, models = found["row"][order], [(found["scores"], order)]  # each with where it has those rows, or −1
    if rivals is not level:
        if not (found := join_rows(level.derived(_STAGE), level.tiles())):
            return None
        place = _identities(level.anomalies())[found["row"]].get_indexer(_identities(sample)[rows])
        models.insert(0, (found["scores"], place))
    whole = np.all([(place >= 0) & np.isfinite(own).all(axis=(0, 1, 2))[place] for own, place in models], axis=0)
    sample, each = (
        sample.take(rows[whole]),
        [(model, place[whole]) for own, place in models for model in own.swapaxes(0, 1)],
    )
    scores = np.empty((len(each[0][0]), len(each), 3, sample.size))
    for number, (model, place) in enumerate(each):  # one at a time, since a global level's fill hundreds of MB
        scores[:, number] = model[..., place]
    columns = {"time": sample.days, "lat": sample.lat, "lon": sample.lon, "float_id": sample.floats}
    return (columns | {"anomaly": sample.value}, scores) if sample.size else None


def _identities(sample: Sample) -> "pandas.Index":
    """What finds an observation again among other anomalies: its place, time and float, and which copy it is."""
    import pandas

    table = pandas.DataFrame({"lat": sample.lat, "lon": sample.lon, "days": sample.days, "floats": sample.floats})
    hashes = pandas.util.hash_pandas_object(table, index=False)
    return pandas.Index(hashes + hashes.groupby(hashes).cumcount().astype("u8"))
