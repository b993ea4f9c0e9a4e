"""The checkpoints of `validate`: each tile's scores, and joining them by profile."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from argomle.mapping.conditioned import Conditioned, Scores
from argomle.mapping.sample import positions_in
from argomle.mapping.scales import absolute_scores, relative_scores
from argomle.products.tile import Variables
from argomle.products.validation import MODELS, SCORES
from argomle.runner.checkpoints import Result
from argomle.stages.groups import FitGroup
from argomle.stages.levels import ChannelInputs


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


def score_tile(conditioned: Conditioned, group: FitGroup, schemes: Sequence[str]) -> Result:
    models = [scores for scores in conditioned.scores(schemes) if scores is not None]
    return group.packed([score_arrays(models, channel, inputs) for channel, inputs in enumerate(group.inputs)])


def joined_scores(inputs: ChannelInputs, parts: Sequence[StoredScores]) -> ChannelScores | None:
    """From `parts` that hold the MODELS between them. The last one gives the order."""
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
    scores = np.empty((len(parts[0].scores), len(MODELS), len(SCORES), int(whole.sum())))
    for number, (model, place) in enumerate(models):  # one at a time, since a global level's fill hundreds of MB
        scores[:, number] = model[..., place]
    observed = inputs.observed()
    sample = observed.take(positions_in(observed.profile, profile[whole]))
    if inputs.is_logarithmic:
        residual, log_score, _ = np.moveaxis(scores, 2, 0)
        absolute_scores(residual, log_score, sample.value)
    columns = {"time": sample.days, "lat": sample.lat, "lon": sample.lon, "float_id": sample.floats}
    columns["anomaly"] = scores[0, MODELS.index("mean"), list(SCORES).index("residual")]
    return ChannelScores(columns, scores)
