"""The checkpoints of `validate`: each tile's scores, and joining them by profile."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from argomle.field.grid import Tile
from argomle.mapping.conditioned import Conditioned, Scores
from argomle.mapping.sample import positions_in
from argomle.mapping.scales import absolute_scores, relative_scores
from argomle.products.tile import Variables
from argomle.products.validation import MODELS, SCORES
from argomle.runner.checkpoints import Result
from argomle.stages.groups import FitGroup
from argomle.stages.levels import ChannelInputs
from argomle.stages.observations import IngestedObservations

_MOST_VALUES = 1_500_000  # profiles × channels in a tile


class StoredScores(NamedTuple):
    """Of one channel. `scores` is (scheme, model, score, profile), and `order` puts the profiles by latitude."""

    profile: np.ndarray
    scores: np.ndarray
    order: np.ndarray


class ChannelScores(NamedTuple):
    """The observations that every model has scored, as validation.nc has them."""

    columns: dict[str, np.ndarray]
    scores: np.ndarray  # (scheme, model, score, observation)


def score_arrays(models: Sequence[Scores], channel: int, inputs: ChannelInputs) -> Variables:
    """For a checkpoint, from some models' scores of the same profiles."""
    models = [Scores(model.profile, *(part[..., channel] for part in model[1:])) for model in models]
    if inputs.is_logarithmic:
        models = [relative_scores(model) for model in models]
    scores = np.array([[getattr(model, name) for name in SCORES] for model in models])
    return {
        "row": (("row",), models[0].profile.astype(np.int32)),
        "scores": (("scheme", "model", "score", "row"), scores.transpose(2, 0, 1, 3)),
    }


def tiles_to_score(observations: IngestedObservations, group: FitGroup) -> dict[Tile, float]:
    if len(group.inputs) == 1:
        return group.tiles()
    return split_for_scores(group.tiles(), observations.profiles_in_cells, len(group.inputs))


def split_for_scores(tiles: Mapping[Tile, float], counts: np.ndarray, channels: int) -> dict[Tile, float]:
    """Tiles with their costs. Scores take memory for every value, so one whose cells hold many profiles is cut."""
    costs = {}
    left = list(tiles.items())
    while left:
        tile, cost = left.pop()
        held = counts[tile.cells].sum()
        if held * channels <= _MOST_VALUES or tile.shape == (1, 1):
            costs[tile] = cost
        else:
            left += [(half, cost * counts[half.cells].sum() / held + 1e-3) for half in _halves(tile)]
    return dict(sorted(costs.items()))


def _halves(tile: Tile) -> tuple[Tile, Tile]:
    if tile.height >= tile.width:
        half = tile.height // 2
        return tile._replace(height=half), tile._replace(row=tile.row + half, height=tile.height - half)
    half = tile.width // 2
    return tile._replace(width=half), tile._replace(column=tile.column + half, width=tile.width - half)


def score_tile(conditioned: Conditioned, group: FitGroup, schemes: Sequence[str]) -> Result:
    models = [scores for scores in conditioned.scores(schemes) if scores is not None]
    by_channel = [score_arrays(models, channel, inputs) for channel, inputs in enumerate(group.inputs)]
    del models
    return group.packed(by_channel)


def joined_scores(inputs: ChannelInputs, parts: Sequence[StoredScores]) -> ChannelScores | None:
    """From `parts` that hold the MODELS between them. The last one gives the order. A lone part is overwritten."""
    profile = parts[-1].profile[parts[-1].order]
    places = [*(positions_in(part.profile, profile) for part in parts[:-1]), parts[-1].order]
    whole = np.ones(len(profile), bool)
    for part, place in zip(parts, places, strict=True):
        whole &= (place >= 0) & np.isfinite(part.scores).all(axis=(0, 1, 2))[place]
    if not whole.any():
        return None
    models = [
        (model, place[whole]) for part, place in zip(parts, places, strict=True) for model in part.scores.swapaxes(0, 1)
    ]
    shape = len(parts[0].scores), len(MODELS), len(SCORES), int(whole.sum())
    scores = parts[0].scores[..., : shape[-1]] if len(parts) == 1 else np.empty(shape)
    for number, (model, place) in enumerate(models):
        for scheme, score in np.ndindex(model.shape[:2]):  # one at a time, since a global level's fill hundreds of MB
            scores[scheme, number, score] = model[scheme, score][place]
    observed = inputs.observed()
    rows = positions_in(observed.profile, profile[whole])
    if inputs.is_logarithmic:
        residual, log_score, _ = np.moveaxis(scores, 2, 0)
        absolute_scores(residual, log_score, observed.value[rows])
    places_of_all = {"time": observed.days, "lat": observed.lat, "lon": observed.lon, "float_id": observed.floats}
    columns = {name: column[rows] for name, column in places_of_all.items()}
    columns["anomaly"] = scores[0, MODELS.index("mean"), list(SCORES).index("residual")]
    return ChannelScores(columns, scores)
