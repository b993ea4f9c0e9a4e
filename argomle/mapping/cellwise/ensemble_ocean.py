"""An ocean, and floats' errors, drawn from the fitted covariance."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from argomle.config import Config
from argomle.field import calendar
from argomle.field.grid import Grid
from argomle.field.sphere import EARTH_RADIUS_KM, KM_PER_DEGREE, unit_vectors, wrap
from argomle.gp.kernels import KERNELS, Parameter, Term, gaussian
from argomle.gp.model import NOISES
from argomle.mapping.cellwise.large_scales import DAYS, WIDTHS
from argomle.mapping.cellwise.neighbourhood import window_of
from argomle.mapping.random_field import RandomFields
from argomle.mapping.sample import Sample

_NEIGHBOURS = 48  # cells in each average
_RANGES = {"distance": (0.01, 5000.0), "duration": (0.01, 2000.0)}  # km and days; a weak fit may go far beyond
# The names of these noises, after those of the terms.
_WHITE = 50
_SHARED = 60

Values = Mapping[str, float] | Mapping[str, np.ndarray]  # parameters by name, of one place or of many


def _nodes(config: Config, grid: Grid) -> tuple[np.ndarray, np.ndarray, int]:
    """The rows and columns at which smoothed parameters are kept, about three to a window's radius; and their step."""
    stride = max(1, int(config.window.radius_km / 3 / KM_PER_DEGREE / grid.step))
    return np.arange(0, grid.n_lat, stride), np.arange(0, grid.n_lon, stride), stride


def smooth_parameters(config: Config, grid: Grid, values: np.ndarray) -> np.ndarray:
    """The model's parameters, averaged over half a window's radius and carried across land and gaps.

    `values` is (parameter, lat, lon), with the model's own first. Ranges are averaged as logarithms, and so kept.
    """
    rows, columns, stride = _nodes(config, grid)
    parameters = config.model.build().parameters
    i, j = np.nonzero(np.isfinite(values[0]))
    first = np.unique(i // stride * grid.n_lon + j // stride, return_index=True)[1]
    i = i[first]
    j = j[first]
    unit = KM_PER_DEGREE if config.model.metric == "degrees" else 1.0
    nodes = unit_vectors(*np.meshgrid(grid.lat[rows], grid.lon[columns], indexing="ij"))
    chords, near = KDTree(unit_vectors(grid.lat[i], grid.lon[j])).query(nodes, range(1, min(_NEIGHBOURS, len(i)) + 1))
    squares = np.square(chords * EARTH_RADIUS_KM / (config.window.radius_km / 2))
    weights = np.exp(-0.5 * (squares - squares[..., :1]))

    def averaged(parameter: Parameter, field: np.ndarray) -> np.ndarray:
        if parameter.kind in _RANGES:
            limits = np.divide(_RANGES[parameter.kind], unit if parameter.kind == "distance" else 1)
            return np.average(np.log(np.clip(field, *limits))[near], axis=-1, weights=weights)
        power = 2 if parameter.kind == "deviation" else 1
        return np.log(np.average(field[near] ** power, axis=-1, weights=weights)) / power

    return np.array([averaged(parameter, field[i, j]) for parameter, field in zip(parameters, values, strict=False)])


@dataclass(frozen=True)
class SmoothParameters:
    """The parameters as continuous functions of place. `logs` comes from `smooth_parameters`.

    `shared` holds the shares of the large scales, from `shared_error`. `loadings` tie the channel's random numbers to
    those of the others: they are its row of the Cholesky factor of the channels' correlation.
    """

    config: Config
    grid: Grid
    logs: np.ndarray
    shared: tuple[float, ...] = ()
    loadings: tuple[float, ...] = (1.0,)

    def at(self, lat: np.ndarray, lon: np.ndarray) -> dict[str, np.ndarray]:
        grid = self.grid
        stride = _nodes(self.config, self.grid)[2]
        half = (grid.n_lon - 1) * grid.step / 2
        place = np.array([lat - grid.lat[0], wrap(lon - grid.lon[0] - half) + half]) / (grid.step * stride)
        names = [parameter.name for parameter in self.config.model.build().parameters]
        values = (np.exp(map_coordinates(logs, place, order=1, mode="nearest")) for logs in self.logs)
        return dict(zip(names, values, strict=True))


def _deviation(parameter: Parameter, values: Values) -> np.ndarray:
    return np.asarray(values[parameter.name]) ** (0.5 if parameter.kind == "variance" else 1)


def effective_noise(config: Config, values: Values) -> np.ndarray:
    """The white noise's deviation. For heavy tails, that of the Gaussian noise which leaves as much information."""
    noise = NOISES[config.model.noise]
    if noise.white is None:
        return np.zeros(())
    if noise.freedom is None:
        return _deviation(noise.white, values)
    nu = values[noise.freedom.name] if isinstance(noise.freedom, Parameter) else noise.freedom
    return _deviation(noise.white, values) * np.sqrt((nu + 3) / (nu + 1))


class Draws(NamedTuple):
    """Each part of the covariance at some points, at variance 1: (n, members) for each."""

    parts: list[np.ndarray]

    def combined(self, deviations: list[np.ndarray], rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Their sum at `rows`. A deviation is one number, or one for each of the rows."""
        scaled = (
            part[rows] * deviation.astype(np.float32)[..., None]
            for part, deviation in zip(self.parts, deviations, strict=False)
        )
        total = next(scaled)
        for part in scaled:
            total += part
        return total


class SimulatedOcean:
    """Some members' anomalies, and what floats would measure of them.

    The ranges are those of each place. The variances are left to the caller, so a window can use its own throughout.
    """

    def __init__(self, smooth: SmoothParameters, members: range) -> None:
        self.smooth = smooth
        self.config = smooth.config
        self.random = RandomFields(self.config.ensemble.seed, members, smooth.loadings)
        self.members = len(members)
        self._kernel = KERNELS[self.config.model.kernel]
        self._noise = NOISES[self.config.model.noise]

    def deviations(self, values: Values, errors: np.ndarray) -> list[np.ndarray]:
        """Of the parts of `measured`, whose first are those of `field`. `errors` counts under noise "known"."""
        white = errors if self._noise.known else effective_noise(self.config, values)
        return [*(_deviation(term.amplitude, values) for term in self._kernel + self._noise.terms), white]

    def _ranges(self, term: Term, lat: np.ndarray, values: Values) -> np.ndarray:
        """(n, 3) in degrees and days."""
        ranges = np.column_stack([values.get(p.name, 0 * lat) if p else np.full(len(lat), np.inf) for p in term.ranges])
        if self.config.model.metric == "km":
            ranges[:, :2] /= KM_PER_DEGREE * np.column_stack([np.ones(len(lat)), np.cos(np.radians(lat)) + 1e-9])
        return ranges

    def _field(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray, values: Values) -> Iterator[np.ndarray]:
        when = days if self.config.model.time else calendar.month_number(days)  # a range of 0 then parts the months
        for name, term in enumerate(self._kernel):
            yield self.random.correlated(
                name, term.correlation, np.column_stack([lat, lon, when]), self._ranges(term, lat, values)
            )

    def field(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> Draws:
        return Draws(list(self._field(lat, lon, days, self.smooth.at(lat, lon))))

    def shared(self, lat: float, lon: float, days: np.ndarray) -> np.ndarray:
        """(time, member) at one place: the error that its basin shares, at variance 1."""
        where = np.column_stack(np.broadcast_arrays(lat, lon, days))
        shares = self.smooth.shared
        error = np.zeros((len(days), self.members))
        degrees = window_of(self.config).reach_km / KM_PER_DEGREE
        for number in np.flatnonzero(shares).tolist():
            north = WIDTHS[number] * degrees
            ranges = np.broadcast_to([north, north / (np.cos(np.radians(lat)) + 1e-9), DAYS], where.shape)
            error += np.sqrt(shares[number] / sum(shares)) * self.random.correlated(
                _SHARED + number, gaussian, where, ranges
            )
        return error

    def measured(self, sample: Sample) -> Draws:
        """The field, the error along each float, and white noise."""
        values = self.smooth.at(sample.lat, sample.lon)
        where = np.column_stack(sample[:3])
        parts = list(self._field(*sample[:3], values))
        alone = sample.floats < 0
        for term in self._noise.terms:
            ranges = np.where(alone[:, None], 0.0, self._ranges(term, sample.lat, values))
            parts.append(self.random.correlated(len(parts), term.correlation, where, ranges, sample.floats))
        return Draws([*parts, self.random.white(_WHITE, where, sample.floats)])
