"""The stage `run`: from the inputs, through the estimator's fit, to climatology.nc."""

import json
from collections.abc import Iterator
from typing import Any

import netCDF4
import numpy as np

from argomle.config.fitted import STORED
from argomle.errors import InputError
from argomle.model.channel import Channel
from argomle.model.fitted import MODEL_FACTS
from argomle.model.stored import CLIMATOLOGY, SPANS, USE, climatology_at
from argomle.products.extend import copy_with
from argomle.products.fields import Fields
from argomle.products.gridfile import Field
from argomle.products.tile import Variables
from argomle.runner.compiling import compile_ahead
from argomle.runner.session import Session
from argomle.stages import own_units, sizes
from argomle.stages.base import GridStage, missing_tiles
from argomle.stages.given_model import describe_use, require_near_mean
from argomle.stages.groups import Use
from argomle.stages.observations import IngestedObservations
from argomle.stages.up_to_date import current, stored
from argomle.stages.verdict import verdict


class Run(GridStage):
    """`data`, a DataFrame or a Dataset, takes the place of the input files.

    Under `fitted` the groups only take in the observations, and the product is a copy of that file.
    """

    product = CLIMATOLOGY
    title = "Locally fitted space-time covariance parameters"
    always_works = True

    def __init__(self, session: Session, observations: IngestedObservations | None = None, data: Any = None) -> None:
        if observations is None:  # reading the input hides the wait
            compile_ahead(session.config)
        with session.exclusive_lock():
            super().__init__(session, observations or current(session, data))
        self.unfinished = False

    def keys(self) -> dict[str, str]:
        return {name: "part of " * self.unfinished + key for name, key in self.observations.fit_keys.items()}

    def work(self) -> bool:
        if not self.config.fitted:
            sizes.check_climatology(self.session, self.observations, self.describe(self.channels[0]))
        elif self.config.mean.method == STORED:
            require_near_mean(self.observations)
        if not self.estimator.fit(self.session, self.groups):
            return False
        self.prepare_product()
        return True

    def prepare_product(self) -> None:
        self.prepare(self.groups, Use.MAP if self.config.fitted else Use.CLIMATOLOGY)
        if transformed := [group for group in self.groups if any(inputs.is_logarithmic for inputs in group.inputs)]:
            self.prepare(transformed, Use.MAP)

    def attributes(self) -> dict[str, Any]:
        left_out = {channel.name: self.group_of[channel].left_out(channel) for channel in self.channels}
        recorded = {
            "argomle_ingest": self.observations.counts,
            SPANS: self.observations.spans,
            "argomle_screen": {name: counts._asdict() for name, counts in left_out.items() if counts},
        }
        if not self.unfinished:
            recorded[MODEL_FACTS] = {channel.name: self.group_of[channel].facts(channel) for channel in self.channels}
        return super().attributes() | {name: json.dumps(value) for name, value in recorded.items()}

    def axes(self) -> dict[str, np.ndarray]:
        is_monthly = any(field.leading == "month" for field in self.describe(self.channels[0]))
        return {"month": np.arange(1, 13, dtype=np.int32)} if is_monthly else {}

    def describe(self, channel: Channel) -> list[Field]:
        return own_units.describe_climatology(self.group_of[channel], channel)

    def fields(self, channel: Channel) -> Fields:
        return own_units.climatology(self.group_of[channel], channel, self.unfinished)

    def tables(self) -> Iterator[Variables]:
        for group in () if self.unfinished else self.groups:
            yield from group.tables()

    def write(self) -> None:
        if not self.config.fitted:
            super().write()
            return
        attributes = {
            "argomle_keys": json.dumps(self.keys()),
            USE: json.dumps(self.config.as_dict(), sort_keys=True),
            "comment": f"A copy of {self.config.fitted}, which was fitted to other observations.",
        }
        copy_with(climatology_at(self.config.resolve(self.config.fitted)), self.path, attributes)

    def summary(self) -> list[str]:
        if self.config.fitted:
            return [*describe_use(self.observations, self.config.fitted), f"A copy of the model is {self.path}"]
        with netCDF4.Dataset(self.path) as product:
            product.set_auto_mask(False)
            return [*verdict(self.observations, product), f"The product is {self.path}"]


def ingest(session: Session, data: Any = None) -> None:
    observations = current(session, data)
    session.reporter.say(f"{observations.counts['kept']:,} profiles are in {observations.path}")


def fit(session: Session) -> None:
    whole = Run(session).work()
    session.reporter.say("Every tile is done: `argomle merge` writes the product." if whole else "This shard is done.")


def merge(session: Session, partial: bool = False) -> None:
    stage = Run(session, stored(session.config, session))
    if stage.observations.kept_fit:
        session.reporter.say(f"{stage.path} stays as it is: `argomle update` maps with it.")
        return
    if missing := missing_tiles(session, stage.groups):
        if not partial or stage.config.fitted:
            raise InputError(f"{session.output}: {missing}. Finish with `argomle run`, or merge with --partial.")
        stage.unfinished = True
    else:
        stage.prepare_product()
    stage.write()
    session.reporter.say(*stage.summary())
