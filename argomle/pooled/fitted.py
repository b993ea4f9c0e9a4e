"""What the pooled estimator has learnt: the parameters of each region, and the mean and errors at each node."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from argomle.pooled.lattice import REGIONS
from argomle.pooled.mean import MeanColumns
from argomle.pooled.settings import Band, Settings

_AMPLE = 3000.0  # observations: a region with fewer has less say between regions

Arrays = dict[str, tuple[tuple[str, ...], np.ndarray]]  # with the names of their dimensions


class RegionWeights(NamedTuple):
    """The four regions about each of some places."""

    rows: np.ndarray  # (place, 4)
    weights: np.ndarray  # (place, 4, band)

    def of(self, values: np.ndarray) -> np.ndarray:
        """From (region, band, …) to (place, band, …)."""
        return np.einsum("pcb,pcb...->pb...", self.weights, values[self.rows])

    def in_band(self, values: np.ndarray, band: int) -> np.ndarray:
        """From (region, band, parameter) to (place, parameter)."""
        return (self.weights[:, None, :, band] @ values[:, band][self.rows])[:, 0]


class Regions(NamedTuple):
    """A row for each region, by rising `point`; then an axis for the band."""

    point: np.ndarray  # in the lattice `REGIONS`
    z: np.ndarray  # (region, band, parameter): logarithms, with variances in units of each channel's own
    log_se: np.ndarray  # of those logarithms, once variances are in a channel's units
    prior_share: np.ndarray
    at_bound: np.ndarray
    n_obs: np.ndarray  # (region, band)
    n_eval: np.ndarray
    converged: np.ndarray
    interval_scale: np.ndarray  # (region, band, variable), of the Student t of a new measurement's error
    interval_tail: np.ndarray  # 1 over its degrees of freedom

    def weights(self, lat: np.ndarray, lon: np.ndarray) -> "RegionWeights":
        points, weights = REGIONS.corners(lat, lon)
        rows = np.minimum(np.searchsorted(self.point, points), len(self.point) - 1)
        weights = np.where(self.point[rows] == points, weights, 0) + 1e-12
        weights = weights[..., None] * (np.minimum(self.n_obs[rows], _AMPLE) + 1e-3)
        return RegionWeights(rows, weights / weights.sum(axis=1, keepdims=True))

    def at(self, name: str, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """One of the arrays as a smooth function of place, with a row for each place."""
        return self.weights(lat, lon).of(getattr(self, name))

    def arrays(self) -> Arrays:
        last = {"interval_scale": "variable", "interval_tail": "variable"}
        return {
            name: (("region", "band", last.get(name, "parameter"))[: values.ndim], values)
            for name, values in self._asdict().items()
        }

    @classmethod
    def joined(cls, parts: Sequence["Regions"]) -> "Regions":
        return cls(*map(np.concatenate, zip(*sorted(parts, key=lambda part: part.point[0]), strict=True)))


class Node(NamedTuple):
    """The fit of one window. From `sheet` on, the first axis is the channel, unless it is said otherwise."""

    point: int  # in the lattice of nodes. Where land parts the sea, a point has several nodes
    lat: float
    lon: float
    radius_km: float
    z: np.ndarray  # (band, parameter), from the regions
    sheet: np.ndarray  # channels with the same number share the mean's columns; −1 where there is no fit
    n_obs: np.ndarray
    n_years: np.ndarray
    n_own: np.ndarray  # observations that are nearer to this node than to any other …
    n_gross: np.ndarray  # … and how many of them were set aside
    n_spared: np.ndarray  # or were kept though as far out
    months: np.ndarray  # a bit for each month that the data cover
    first: np.ndarray  # these five are the `MeanColumns`
    last: np.ndarray
    has_trend: np.ndarray
    usual_covariates: np.ndarray  # (channel, covariate)
    covariate_scales: np.ndarray
    centre: np.ndarray  # a constant that the mean has beside its columns
    spread: np.ndarray  # the robust standard deviation about the mean
    score: np.ndarray  # minus the log density of the observations, each given the other floats
    scale_doubt: np.ndarray  # the variance of the logarithm of the channel's variance
    deviation: np.ndarray  # (channel, side): the root of its variance, in each of its two bands
    coefficients: np.ndarray  # (channel, side, column): β over `deviation`
    correlation: np.ndarray  # (channel, channel), of the errors
    roots: np.ndarray  # (root, column, column): in units of `deviation`, β's covariance is root·rootᵀ
    root: np.ndarray  # (channel, side): which of them is the channel's

    def sheets(self) -> Iterator[np.ndarray]:
        """The channels of each."""
        return (np.flatnonzero(self.sheet == number) for number in np.unique(self.sheet[self.sheet >= 0]))

    def columns(self, channel: int) -> MeanColumns:
        span = float(self.first[channel]), float(self.last[channel])
        covariates = self.usual_covariates[channel], self.covariate_scales[channel]
        return MeanColumns(self.radius_km, *span, bool(self.has_trend[channel]), *covariates)

    def in_band(self, settings: Settings, band: Band) -> "BandMean":
        """Of channels of one sheet."""
        sides = settings.sides[band.number, band.channels]
        deviation = self.deviation[band.channels, sides]
        coefficients = self.coefficients[band.channels, sides].T * deviation
        return BandMean(deviation, coefficients, self.roots[self.root[band.channels[0], sides[0]]].astype(float))

    def mean_coefficients(self, settings: Settings, channels: np.ndarray) -> np.ndarray:
        """(column, channel): β, blended between the bands."""
        weights = side_shares(settings)[channels] * self.deviation[channels]
        return np.einsum("cs,csp->pc", weights, self.coefficients[channels])

    def covers(self, channel: int, month: np.ndarray) -> np.ndarray:
        """`month` counts from 0."""
        return int(self.months[channel]) >> month & 1 > 0


class BandMean(NamedTuple):
    deviation: np.ndarray  # (channel,)
    coefficients: np.ndarray  # (column, channel)
    root: np.ndarray


def side_shares(settings: Settings) -> np.ndarray:
    """(channel, side): each channel's share in its two bands."""
    return np.column_stack([(settings.bands * (settings.sides == side)).sum(axis=0) for side in (0, 1)])


_SINGLE = ("point", "lat", "lon", "radius_km")
_NODE_DIMS = {
    **dict.fromkeys(_SINGLE, ()),
    "z": ("band", "parameter"),
    "usual_covariates": ("channel", "covariate"),
    "covariate_scales": ("channel", "covariate"),
    "deviation": ("channel", "side"),
    "root": ("channel", "side"),
    "coefficients": ("channel", "side", "column"),
    "correlation": ("channel", "other_channel"),
}
_OF_EVERY_NODE = tuple(name for name in Node._fields if name != "roots")


def node_arrays(nodes: Sequence[Node]) -> Arrays:
    """With a row for each node; but `roots` has `n_roots` rows for each."""
    if not nodes:
        return {}
    arrays: Arrays = {
        name: (("node", *_NODE_DIMS.get(name, ("channel",))), np.array([getattr(node, name) for node in nodes]))
        for name in _OF_EVERY_NODE
    }
    arrays["point"] = ("node",), arrays["point"][1].astype(float)
    arrays["n_roots"] = ("node",), np.array([len(node.roots) for node in nodes], np.int32)
    arrays["roots"] = ("matrix", "column", "other_column"), np.concatenate([node.roots for node in nodes])
    return {name: (dims, values) for name, (dims, values) in arrays.items() if values.size}


def nodes_from(arrays: Mapping[str, np.ndarray]) -> list[Node]:
    """From `node_arrays`, which leaves out those that are empty."""
    if "point" not in arrays:
        return []
    count, channels = arrays["sheet"].shape
    edges = np.cumsum([0, *arrays["n_roots"]])
    empty = {
        "usual_covariates": np.empty((count, channels, 0)),
        "covariate_scales": np.empty((count, channels, 0)),
        "coefficients": np.empty((count, channels, 2, 0)),
        "roots": np.empty((edges[-1], 0, 0)),
    }
    whole = empty | dict(arrays)
    nodes = []
    for row in range(count):
        parts = {name: whole[name][row] for name in _OF_EVERY_NODE}
        parts |= {name: float(parts[name]) for name in _SINGLE} | {"point": int(parts["point"])}
        nodes.append(Node(**parts, roots=whole["roots"][edges[row] : edges[row + 1]]))
    return nodes


def with_channels(node: Node, channels: np.ndarray) -> Node:
    """The same fit, for some of its channels."""
    by_channel = [name for name in _OF_EVERY_NODE if _NODE_DIMS.get(name, ("channel",))[:1] == ("channel",)]
    parts = {name: getattr(node, name)[channels] for name in by_channel}
    parts["correlation"] = parts["correlation"][:, channels]
    return node._replace(**parts)
