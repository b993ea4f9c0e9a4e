"""One number for each profile: the offset of a sensor that best explains its residuals at the deep levels.

A faulty sensor adds the same at every level, while the ocean's own anomalies change with depth and, in salinity, mostly
come with anomalies of temperature. Generalised least squares tells the two apart. The covariance between the channels
is that of other floats' residuals nearby, since the relation of salinity to temperature changes from place to place.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from argomle.argo.readers.names import usual_name
from argomle.field.levels import Layer, deepest
from argomle.floats.residuals import Profiles, Residuals
from argomle.model.channel import Channel

_DEEP_DBAR = 1000.0
_MOST_LEVELS = 8  # closer ones add little, and each is another row of a covariance to estimate
_NEIGHBOURS = 400  # profiles from which that covariance is estimated
_PATCH = 0.1  # Earth radii, about 600 km: a float's profiles within one patch share their neighbours
_WILD = 3.0  # a neighbour's residuals count for no more than this many times the usual size
_LEAST_EIGENVALUE = 0.02  # of the correlation between channels: no combination of them is trusted beyond this


class ChosenChannels(NamedTuple):
    """Columns of the residuals."""

    measured: list[int]  # the variable's own deep levels
    given: list[int]  # for salinity, temperature at those levels


class Offsets(NamedTuple):
    """Each is (profile,), in the variable's units, with NaN where no deep level was measured."""

    value: np.ndarray
    error: np.ndarray


def channels_to_check(channels: Sequence[Channel]) -> list[Channel]:
    """Each variable's deep levels; and its shallowest, for the gross errors of floats that do not go deep."""
    columns = set()
    for variable in {channel.variable for channel in channels}:
        columns |= {_downwards(channels, variable)[0], *choose_channels(channels, variable).measured}
    return [channels[column] for column in sorted(columns)]


def _downwards(channels: Sequence[Channel], variable: str) -> list[int]:
    columns = [column for column, channel in enumerate(channels) if channel.variable == variable]
    return sorted(columns, key=lambda column: deepest(channels[column].level))


def choose_channels(channels: Sequence[Channel], variable: str) -> ChosenChannels:
    """The levels from 1,000 dbar down, or the deeper half of a shallower run. Of layers, the deepest alone."""
    columns = _downwards(channels, variable)
    bottom = channels[columns[-1]].level
    if isinstance(bottom, Layer):
        measured = columns[-1:]
    else:
        top = min(_DEEP_DBAR, deepest(bottom) / 2)
        deep = [column for column in columns if deepest(channels[column].level) >= top]
        places = np.linspace(0, len(deep) - 1, min(len(deep), _MOST_LEVELS))
        measured = [deep[round(place)] for place in places]
    temperatures = [channel.variable for channel in channels if _is_temperature(channel.variable)]
    if not temperatures or not _is_salinity(variable):
        return ChosenChannels(measured, [])
    wanted = [Channel(temperatures[0], channels[column].level) for column in measured]
    return ChosenChannels(measured, [column for column, channel in enumerate(channels) if channel in wanted])


def _is_salinity(variable: str) -> bool:
    return variable == "sa" or usual_name(variable) == "psal"


def _is_temperature(variable: str) -> bool:
    return variable == "ct" or usual_name(variable) == "temp"


def profile_offsets(
    profiles: Profiles, floats: np.ndarray, residuals: Residuals, chosen: ChosenChannels, trusted: np.ndarray
) -> Offsets:
    """`floats` numbers each profile's float from 0. Only `trusted` profiles teach the covariance between channels.

    The residuals that are marked as gross are left out.
    """
    columns = np.array([*chosen.measured, *chosen.given])
    is_measured = np.arange(len(columns)) < len(chosen.measured)
    is_known = np.isfinite(residuals.value) & (residuals.variance > 0) & ~residuals.gross
    usable = is_known[:, chosen.measured].any(axis=1)

    def deviations(rows: np.ndarray) -> np.ndarray:
        entries = np.ix_(rows, columns)
        return np.sqrt(np.where(is_known[entries], residuals.variance[entries], np.nan), dtype=float)

    def scaled(rows: np.ndarray) -> np.ndarray:
        return np.asarray(residuals.value[np.ix_(rows, columns)] / deviations(rows))

    places = _on_unit_sphere(profiles.lat, profiles.lon)
    teachers = np.flatnonzero(usable & trusted)
    tree = KDTree(places[teachers])
    own_teachers = np.bincount(floats[teachers], minlength=floats.max() + 1)
    offsets = Offsets(np.full(len(floats), np.nan), np.full(len(floats), np.nan))
    for rows in _patches(places, floats, np.flatnonzero(usable)):
        number = floats[rows[0]]
        count = min(_NEIGHBOURS + own_teachers[number], len(teachers))
        nearest = teachers[np.atleast_1d(tree.query(places[rows].mean(axis=0), count)[1])] if count else teachers
        others = nearest[floats[nearest] != number][:_NEIGHBOURS]
        effect = is_measured / deviations(rows)  # of an offset of 1, on what is scaled
        offsets.value[rows], offsets.error[rows] = least_squares(scaled(rows), effect, covariance(scaled(others)))
    return offsets


def _on_unit_sphere(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    north = np.radians(lat)
    east = np.radians(lon)
    return np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def _patches(places: np.ndarray, floats: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of one float in one patch at a time."""
    if len(rows):
        keys = np.column_stack([floats[rows], np.floor(places[rows] / _PATCH).astype(int)])
        patch = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        yield from np.split(rows[np.argsort(patch, kind="stable")], np.cumsum(np.bincount(patch))[:-1])


def covariance(scaled: np.ndarray) -> np.ndarray:
    """Of scaled residuals (profile, channel) that have gaps and outliers. Without any, the channels are independent."""
    count = scaled.shape[1]
    present = np.isfinite(scaled)
    values = np.where(present, scaled, 0.0)
    if not values.any():
        return np.eye(count)
    size = np.sqrt((values**2).sum(axis=1) / present.sum(axis=1))
    limit = _WILD * np.median(size[size > 0])
    values *= (limit / np.maximum(size, limit))[:, None]
    pairs = present.T.astype(float) @ present
    one_more = np.mean(values[present] ** 2) * np.eye(count)  # a made-up profile, for the channels that none has
    moments = (values.T @ values + one_more) / (pairs + 1)
    spread = np.sqrt(np.outer(np.diag(moments), np.diag(moments)))
    eigenvalues, vectors = np.linalg.eigh(moments / spread)
    floor = max(_LEAST_EIGENVALUE, -eigenvalues[0], min(count / len(scaled), 1))  # gaps and few profiles make it rough
    return np.asarray(spread * ((vectors * np.maximum(eigenvalues, floor)) @ vectors.T))


def least_squares(scaled: np.ndarray, effect: np.ndarray, between_channels: np.ndarray) -> Offsets:
    """Each profile's multiple of `effect`, from the channels that it has."""
    present = np.isfinite(scaled)
    both = present[:, :, None] & present[:, None, :]
    effect = np.where(present, effect, 0.0)
    weights = np.linalg.solve(np.where(both, between_channels, np.eye(scaled.shape[1])), effect[..., None])[..., 0]
    precision = (weights * effect).sum(axis=1)
    return Offsets((weights * np.where(present, scaled, 0.0)).sum(axis=1) / precision, precision**-0.5)
