"""The tasks that measure the error which wide regions share."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from argomle.estimators.pooled.group import SHARES, PooledGroup
from argomle.mapping.pooled import PooledConditioned
from argomle.pooled.shared import MonthlyErrors, shared_error
from argomle.runner.checkpoints import Result
from argomle.runner.merging import join_rows
from argomle.runner.session import Session
from argomle.runner.tasks import Task

_NO_ROWS = np.empty((len(MonthlyErrors._fields), 0), np.float32)


def ensure_shared_errors(session: Session, groups: Sequence[PooledGroup]) -> None:
    left = [group for group in groups if not group.shared.has(SHARES)]
    tasks = [
        Task(group.shared, tile.name, _measure, (), cost, partial(group.load, tile))
        for group in left
        for tile, cost in group.tiles().items()
    ]
    session.run("measuring the errors that basins share", "tiles", tasks, uses_engine=True)
    joins = [Task(group.shared, SHARES, _join, (group,)) for group in left]
    session.run("finishing the errors that basins share", "", joins)
    for group in groups:
        group.shared.remove_parts("[0-9]*")


def _measure(conditioned: PooledConditioned) -> Result:
    rows = np.hstack([_NO_ROWS, *conditioned.monthly_errors()], dtype=np.float32)
    return Result({"errors": (("column", "row"), rows)})


def _join(group: PooledGroup) -> Result:
    errors = MonthlyErrors(*join_rows(group.shared.read, group.tiles()).get("errors", _NO_ROWS).astype(float))
    settings = group.fits(np.empty(0))[0].settings
    bands = [shared_error(errors, band, settings.window.reach_km) for band in range(len(settings.bands))]
    shares, days = map(np.array, zip(*bands, strict=True))
    return Result({"shares": (("band", "width"), shares), "days": (("band",), days)})
