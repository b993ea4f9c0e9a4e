"""An estimator whose one group holds every channel. It has classic's numbers, by the stages' path for such groups."""

import dataclasses
from pathlib import Path

import numpy as np

from argomle.estimators.base import Estimator
from argomle.estimators.cellwise.estimator import Cellwise
from argomle.estimators.cellwise.group import CellwiseGroup
from argomle.mapping.cellwise.ensemble_ocean import SmoothParameters
from argomle.mapping.cellwise.neighbourhood import Neighbourhood
from argomle.mapping.conditioned import DrawnErrors, Mapped, Predicted, Scores, Validation
from argomle.stages.groups import FitGroup, Use, holdout_folder


def side_by_side(kind, results):
    return kind(*(np.concatenate(arrays, axis=-1) for arrays in zip(*results, strict=True)))


@dataclasses.dataclass
class Columns:
    parts: list
    ids: list  # of each part's anomalies

    def map(self, *arguments):
        return side_by_side(Mapped, [part.map(*arguments) for part in self.parts])

    def predict(self, *arguments):
        return side_by_side(Predicted, [part.predict(*arguments) for part in self.parts])

    def scores(self, schemes):
        each = [part.scores(schemes).fitted for part in self.parts]
        scored = [ids[scores.profile] for ids, scores in zip(self.ids, each, strict=True)]
        profile = np.unique(np.concatenate(scored))
        arrays = np.full((4, len(schemes), len(profile), len(each)), np.nan)
        for channel, (ids, scores) in enumerate(zip(scored, each, strict=True)):
            arrays[:, :, np.searchsorted(profile, ids), channel] = np.array(scores[1:])[..., 0]
        return Validation(Scores(profile, *arrays))

    def withholding(self, floats):
        return Columns([part.withholding(floats) for part in self.parts], self.ids)

    def draw_errors(self, *arguments):
        by_cell = list(zip(*(part.draw_errors(*arguments) for part in self.parts), strict=True))
        rows, columns = np.hstack([cell[0][:2] for cell in by_cell])
        errors, of_chance = np.hstack([np.concatenate([drawn[3:] for drawn in cell], axis=-1) for cell in by_cell])
        yield DrawnErrors(rows, columns, by_cell[0][0].members, errors, of_chance)


def of_its_part(name):
    def method(self, channel, *arguments):
        return getattr(self.parts[self.channels.index(channel)], name)(channel, *arguments)

    return method


class AllChannels(FitGroup):
    describe = of_its_part("describe")
    climatology = of_its_part("climatology")
    closed_cells = of_its_part("closed_cells")
    sources = of_its_part("sources")
    variance_doubt = of_its_part("variance_doubt")

    @property
    def parts(self):
        return [CellwiseGroup((inputs,)) for inputs in self.inputs]

    @property
    def work(self):
        return holdout_folder(Path("work", "together"), self.withheld)

    @property
    def fit(self):
        return self.inputs[0].workspace.store(self.work / "fit", {"parts": [part.key for part in self.parts]})

    def finished_tiles(self):
        return [is_whole for part in self.parts for is_whole in part.finished_tiles()]

    def model(self):
        raise NotImplementedError

    def tiles(self):
        return dict.fromkeys(self.grid.blocks(2), 0.1)

    def load(self, tile):
        return Columns([self._whole(part, tile) for part in self.parts], [part.profile_ids(...) for part in self.parts])

    def _whole(self, part, tile):
        """With what every method needs."""
        level = part.level
        smooth = SmoothParameters(self.config, self.grid, part.survey(level.channel)["logs"][1])
        wider = Neighbourhood(self.config, level.variable, level.observed())
        owners = part.loaders([tile], Use.SCORES, None)[0]().owners
        return dataclasses.replace(part.load(tile), owners=owners, smooth=smooth, wider=wider)


class Together(Estimator):
    def groups(self):
        return [AllChannels(tuple(self.observations.levels))]

    def fit(self, session, groups, share=True):
        return Cellwise(self.observations).fit(session, [part for group in groups for part in group.parts], share)

    def prepare(self, session, groups, use):
        Cellwise(self.observations).prepare(session, [part for group in groups for part in group.parts], Use.SCORES)

    def measure(self, session, land, days):
        raise NotImplementedError
