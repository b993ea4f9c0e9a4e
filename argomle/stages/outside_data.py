"""Times before or after a variable's observations: which they are, and how the error grows there.

Every estimator's trend stops where its data do, and so does its error. The ocean does not. So the variance gains that
of a drift, made of the fitted trend, which may have gone on, and of one standard error a decade, which a record cannot
rule out. It is added when the tiles are merged, by this one rule.
"""

from typing import NamedTuple

import numpy as np

from argomle.field import calendar
from argomle.field.grid import Grid
from argomle.field.seasons import DECADE
from argomle.model.channel import Channel
from argomle.stages import own_units
from argomle.stages.observations import IngestedObservations


def _months_with_data(observations: IngestedObservations, variable: str) -> np.ndarray | None:
    """The data behind a stored mean count too."""
    slabs = observations.record["slabs"]
    spans = [slabs[channel.name][1:] for channel in observations.channels if channel.variable == variable]
    days = [day for span in spans if any(span) for day in span]
    return _whole_months(days + observations.span_of_stored_mean.get(variable, []))


def _whole_months(days: list[float]) -> np.ndarray | None:
    """The day on which the first one's month begins, and that on which the last one's ends."""
    if not days:
        return None
    return calendar.month_start(calendar.month_number(np.array([min(days), max(days)])) + np.array([0, 1]))


def is_outside(observations: IngestedObservations, variable: str, days: np.ndarray) -> np.ndarray:
    span = _months_with_data(observations, variable)
    return np.isfinite(days) if span is None else (days < span[0]) | (days >= span[1])


def outside_times(observations: IngestedObservations, days: np.ndarray) -> dict[str, np.ndarray]:
    """Of the variables for which some of `days` are outside the data, which those are."""
    flags = {variable: is_outside(observations, variable, days) for variable in observations.verticals}
    return {variable: outside for variable, outside in flags.items() if outside.any()}


def describe_outside(observations: IngestedObservations, days: np.ndarray, what: str, consequence: str) -> list[str]:
    """For a summary. `what` names the things that are at `days`, in the plural."""
    variables_by_case: dict[tuple[int, str], list[str]] = {}
    for variable, outside in outside_times(observations, days).items():
        span = _months_with_data(observations, variable)
        months = "none" if span is None else "{} to {}".format(*calendar.to_times(span - [0, 1]).astype("M8[M]"))
        variables_by_case.setdefault((int(outside.sum()), months), []).append(variable)
    return [
        f"Note: {count:,} of {len(days):,} {what} lie outside the data of {', '.join(variables)} ({months}). "
        + consequence
        for (count, months), variables in variables_by_case.items()
    ]


class Growth(NamedTuple):
    """The two arrays broadcast with the errors that are to grow."""

    decades: np.ndarray  # from the nearer end of the data; 0 within them
    trend: np.ndarray  # a decade; 0 where none was fitted

    def at(self, grid: Grid, lat: np.ndarray, lon: np.ndarray) -> "Growth":
        """From a trend on the grid, for a place at each time."""
        row, column, _ = grid.locate(lat, lon)
        return self._replace(trend=self.trend[row, column])

    def added_deviation(self, error: np.ndarray) -> np.ndarray:
        return np.asarray(np.hypot(self.trend, error) * self.decades)

    def undone(self, grown: np.ndarray) -> np.ndarray:
        """The errors from which these have grown."""
        return np.asarray(np.sqrt(np.maximum(grown**2 - (self.trend * self.decades) ** 2, 0) / (1 + self.decades**2)))

    def of_members(self, errors: np.ndarray, seed: int, first: int = 0) -> np.ndarray:
        """Drawn `errors` (member, …) with the grown variance. In a member, every cell's trend goes on alike.

        `first` is the number of the first of these members.
        """
        shares = np.random.default_rng(seed).standard_normal(first + len(errors))[first:]
        shares = shares.reshape(-1, *[1] * (errors.ndim - 1))
        return np.asarray(errors * np.hypot(1, self.decades) + shares * self.trend * self.decades)


def growth_of(observations: IngestedObservations, channel: Channel, days: np.ndarray) -> Growth | None:
    """With `decades` on (time,) and `trend` on (lat, lon). None if no error grows."""
    span = _whole_months(observations.span_of_stored_mean.get(channel.variable, []))  # where its trend stops
    span = _months_with_data(observations, channel.variable) if span is None else span
    if span is None or not ((days < span[0]) | (days >= span[1])).any():
        return None
    decades = np.abs(days - np.clip(days, *span)) / DECADE
    trend = _fitted_trend(observations, channel)
    return Growth(decades, np.zeros(observations.grid.shape) if trend is None else np.nan_to_num(trend))


def _fitted_trend(observations: IngestedObservations, channel: Channel) -> np.ndarray | None:
    if not observations.config.fitted:
        return own_units.climatology(observations.group_of[channel], channel, unfinished=False).get("_trend")
    with observations.workspace.fitted() as stored:
        return stored.field(channel, "_trend", own_units=True) if f"{channel.prefix}_trend" in stored.dataset else None


def growth_on_grid(observations: IngestedObservations, channel: Channel, days: np.ndarray) -> Growth | None:
    """For errors on (time, lat, lon)."""
    growth = growth_of(observations, channel, days)
    return growth and growth._replace(decades=growth.decades[:, None, None])
