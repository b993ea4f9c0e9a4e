"""What an update has settled. It is kept in observations.nc, so that one rename replaces both."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from argomle.config import Config
from argomle.field import calendar
from argomle.runner.checkpoints import Store, Workspace
from argomle.runner.recipes import Recipe

UPDATE = "argomle_update"  # the attribute, which is read as an entry of the record
UPDATE_FOLDER = Path("work", "update")
_SHARED_WITH_THE_FIT = (Path("work"), Path("work", "sea"))  # land and the ways by sea


class UpdatePlan(NamedTuple):
    """Times are in days since 1950."""

    days: list[float]  # of the product, once it is extended
    first_redone: float
    first_provisional: float
    times_asked: list[str] | None  # map.times, as it was then
    fitted_until: float  # the last observation that the model was fitted to
    waiting: int  # revisions since the fit that are too early to be mapped
    lines: list[str]  # what to tell of the new profiles

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "UpdatePlan | None":
        """None if the observations are those that were fitted."""
        return cls(**record[UPDATE]) if UPDATE in record else None

    @property
    def days_of_product(self) -> np.ndarray:
        return np.array(self.days)

    @property
    def days_redone(self) -> np.ndarray:
        return np.array([day for day in self.days if day >= self.first_redone])


class UpdateWorkspace(Workspace):
    """The checkpoints of the kept model with the newest observations. Those of the fit itself stay as they are."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.within = UPDATE_FOLDER / f"{config.mean.method}-mean"

    def store(self, folder: Path, recipe: Recipe) -> Store:
        return super().store(folder if folder in _SHARED_WITH_THE_FIT else self.within / folder, recipe)


class Schedule(NamedTuple):
    days: np.ndarray
    first_redone: float
    first_provisional: float


def schedule(
    config: Config, published: np.ndarray, provisional: np.ndarray, last_before: float, last: float
) -> Schedule:
    """From the `published` days, which of them are `provisional`, and the last observation before and after.

    The months that lose their mark keep their values. But if updates were missed, those that they would have revised
    are revised now.
    """
    last_month = int(calendar.month_number(max(last, last_before)))
    month_before = int(calendar.month_number(last_before))
    months = np.arange(month_before + 1, last_month + 1)
    months = months[np.isin(months % 12 + 1, config.input.months or range(1, 13))]
    asked = calendar.to_days(np.array(config.map.times)) if config.map.times else np.empty(0)
    days = np.union1d(published, asked[asked > published.max(initial=-np.inf)])
    days = np.union1d(days, calendar.mid_month(np.setdiff1d(months, calendar.month_number(days))))

    first_provisional = last_month + 1 - config.update.revise_months
    first_redone = min(first_provisional, month_before + 1)
    if provisional.any():
        first_redone = min(first_redone, int(calendar.month_number(published[provisional][0])) + 1)
    first_new = np.setdiff1d(days, published).min(initial=np.inf)
    start = min(float(calendar.month_start(first_redone)), float(first_new))
    return Schedule(days, start, float(calendar.month_start(first_provisional)))
