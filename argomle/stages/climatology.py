"""The stage `run`: from the inputs, through the mean and the fit, to climatology.nc."""

import json
from collections.abc import Mapping
from typing import Any

import netCDF4
import numpy as np

from argomle.errors import InputError
from argomle.field.seasons import STORED_ROWS, SeasonalMean
from argomle.gp.status import Status
from argomle.mapping.fit import Fields
from argomle.mapping.intervals import Intervals
from argomle.products.fields import fit_fields, interval_fields, mean_fields
from argomle.products.gridfile import Field
from argomle.runner.compiling import compile_ahead
from argomle.runner.session import Session
from argomle.stages.base import GridStage
from argomle.stages.fit import ensure_fits, missing_tiles, read_fits
from argomle.stages.levels import COUNTS, MEANS, VariableLevel
from argomle.stages.mean import ensure_means
from argomle.stages.observations import IngestedObservations, current, stored
from argomle.stages.prior import ensure_learnt, read_learnt
from argomle.stages.verdict import LEFT_OUT, verdict


class Run(GridStage):
    """`data`, a DataFrame or a Dataset, takes the place of the input files."""

    product, title, always_works = "climatology.nc", "Locally fitted space-time covariance parameters", True

    def __init__(self, session: Session, observations: IngestedObservations | None = None, data: Any = None) -> None:
        if observations is None:  # reading the input hides the wait
            compile_ahead(session.config)
        with session.exclusive_lock():
            super().__init__(session, observations or current(session, data))
        self.has_mean, self.unfinished = self.config.mean.method != "none", False

    def keys(self) -> dict[str, str]:
        return {name: "part of " * self.unfinished + key for name, key in self.observations.fit_keys.items()}

    def work(self) -> bool:
        with self.session.exclusive_lock():
            ensure_means(self.session, self.observations, self.levels)
        return ensure_fits(self.session, self.levels)

    def attributes(self) -> dict[str, Any]:
        counted = {level.name: found.attributes for level in self.levels if (found := level.mean.find(COUNTS))}
        screen = {name: {key: int(found[key]) for key in LEFT_OUT} for name, found in counted.items()}
        recorded = {"argomle_ingest": self.observations.counts, "argomle_screen": screen}
        return super().attributes() | {name: json.dumps(value) for name, value in recorded.items()}

    def axes(self) -> dict[str, np.ndarray]:
        return {"month": np.arange(1, 13, dtype=np.int32)} if self.has_mean else {}

    def describe(self, source: Mapping[str, Any]) -> list[Field]:
        mean = mean_fields(source, self.config, [covariate.units for covariate in self.levels[0].files.covariates])
        return fit_fields(source, self.config) + mean + interval_fields(source) * self.config.model.calibrate

    def fields(self, level: VariableLevel) -> Fields:
        found = read_fits(level, self.unfinished)[0]
        if self.config.mean.joint and level.files.mean:  # the joint mean is what the user's climatology leaves
            given = _mean_fields(level, found["_status"])
            found |= {name: found[name] + given[name] for name in ("_mean", "_monthly_mean")}
        elif self.has_mean and not self.config.mean.joint:
            found |= _mean_fields(level, found["_status"])
        if self.config.model.calibrate:
            fitted = np.where(np.isfinite(found["_nll"]), 1, np.nan)
            learnt = (np.isfinite(fitted).any() and read_learnt(level).intervals) or [np.nan] * len(Intervals._fields)
            found |= {
                field.suffix: value * fitted
                for field, value in zip(interval_fields({"long_name": ""}), learnt, strict=True)
            }
        return found

    def summary(self) -> list[str]:
        with netCDF4.Dataset(self.path) as product:
            product.set_auto_mask(False)
            return [*verdict(self.levels, product), f"The product is {self.path}"]


def _mean_fields(level: VariableLevel, status: np.ndarray) -> Fields:
    found = level.mean.find(MEANS) if (status == Status.PENDING).any() else level.mean.read(MEANS)
    rows = found.arrays["curve"] if found else np.full((STORED_ROWS, *status.shape), np.nan)
    rows[:, np.isin(status, (Status.LAND, Status.TOO_SHALLOW, Status.TOO_FEW_OBSERVATIONS))] = np.nan
    mean = SeasonalMean.from_array(rows)
    return {"_mean": mean.level, "_trend": mean.trend, "_monthly_mean": mean.monthly()}


def ingest(session: Session, data: Any = None) -> None:
    observations = current(session, data)
    session.reporter.say(f"{observations.counts['kept']:,} profiles are in {observations.path}")


def fit(session: Session) -> None:
    whole = Run(session).work()
    session.reporter.say("Every tile is done: `argomle merge` writes the product." if whole else "This shard is done.")


def merge(session: Session, partial: bool = False) -> None:
    stage = Run(session, stored(session.config))
    if missing := missing_tiles(session, stage.levels):
        if not partial:
            raise InputError(f"{session.output}: {missing}. Finish with `argomle run`, or merge with --partial.")
        stage.unfinished = True
    else:
        ensure_learnt(session, stage.levels)
    stage.write()
    session.reporter.say(*stage.summary())
