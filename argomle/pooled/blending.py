"""Joining what the nodes say into one field without seams."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from argomle.field.seaways import Seaways
from argomle.pooled.fitted import Node, Regions
from argomle.pooled.kriging import NodeKriging, Targets
from argomle.pooled.lattice import node_lattice
from argomle.pooled.scales import t_quantile
from argomle.pooled.settings import Settings
from argomle.pooled.windows import Surroundings

LEAST_WEIGHT = 0.05  # that the fitted nodes must have at a place, for anything to be said of it
_CLEAR = 2.1  # spacings: no place further from a node has a share in it
_VALUES_AT_ONCE = 4_000_000  # targets × channels, at one node


class Fit(NamedTuple):
    """All the regions, and the nodes that some places need."""

    settings: Settings
    regions: Regions
    nodes: Sequence[Node]


class Say(NamedTuple):
    """The places in which one node has a say."""

    node: Node
    places: np.ndarray  # rising
    weights: np.ndarray  # (channel, place)


def says(fit: Fit, seas: Sequence[Seaways], lat: np.ndarray, lon: np.ndarray) -> Iterator[Say]:
    """A node's weight falls smoothly to 0 at its neighbours, and with the detour by sea."""
    lattice = node_lattice(fit.settings.window.reach_km)
    by_point: dict[int, list[Node]] = {}
    for node in fit.nodes:
        by_point.setdefault(node.point, []).append(node)
    for point, places, weights in lattice.shares(lat, lon):
        for node in by_point.get(point, ()):
            reach = np.ones((max(len(seas), 1), len(places)))
            for number, sea in enumerate(seas):
                if not sea.is_open_within(node.lat, node.lon, _CLEAR * lattice.north_km):
                    distinct, which = np.unique(lat[places] + 1j * lon[places], return_inverse=True)
                    reach[number] = lattice.reach(node.lat, node.lon, distinct.real, distinct.imag, sea)[which]
            reached = reach.any(axis=0)
            if reached.any():
                by_channel = (reach * weights)[:, reached][fit.settings.seas] * (node.sheet >= 0)[:, None]
                yield Say(node, places[reached], by_channel)


def in_parts(say: Say) -> Iterator[Say]:
    """So that memory does not grow with the number of targets."""
    step = max(_VALUES_AT_ONCE // len(say.weights), 1)
    for start in range(0, len(say.places), step):
        yield Say(say.node, say.places[start : start + step], say.weights[:, start : start + step])


def normalised(totals: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """In place; NaN where there is too little weight."""
    totals *= np.divide(1, weight, out=np.full(weight.shape, np.nan), where=weight > LEAST_WEIGHT)
    return totals


class LocalTails(NamedTuple):
    """Of the Student t of a new measurement's error, (place, channel)."""

    scale: np.ndarray
    freedom: np.ndarray


def tails_at(fit: Fit, lat: np.ndarray, lon: np.ndarray) -> LocalTails:
    settings = fit.settings
    regions = fit.regions
    of_variable = settings.variables == np.arange(regions.interval_scale.shape[2])[:, None]
    shares = (settings.bands[:, None] * of_variable).reshape(-1, settings.n_channels)
    weights = regions.weights(lat, lon)
    scale = weights.of(regions.interval_scale).reshape(len(lat), len(shares)) @ shares
    tail = weights.of(regions.interval_tail).reshape(len(lat), len(shares)) @ shares
    return LocalTails(scale, 1 / tail)


def widening(fit: Fit, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """(place, channel): the factor on the errors with which ±1.96 of them holds 95% of the floats that are left out."""
    places, which = np.unique(lat + 1j * lon, return_inverse=True)
    scale, freedom = tails_at(fit, places.real, places.imag)
    return (scale * t_quantile(freedom, 0.975) / 1.96)[which]


class Prediction(NamedTuple):
    """Each is (target, channel), as in `Kriged`."""

    mean: np.ndarray
    anomaly: np.ndarray
    error: np.ndarray
    new_error: np.ndarray


def predict(fit: Fit, surroundings: Surroundings, targets: Targets) -> Prediction:
    shape = len(targets.days), fit.settings.n_channels
    totals = np.zeros((len(Prediction._fields), *shape))
    weight = np.zeros(shape)
    for whole in says(fit, surroundings.seas, targets.lat, targets.lon):
        for say in in_parts(whole):
            kriged = NodeKriging(surroundings, say.node, targets.take(say.places)).predict()
            weights = say.weights * kriged.known
            weight[say.places] += weights.T
            for total, name in zip(totals, Prediction._fields, strict=True):
                total[say.places] += (weights * getattr(kriged, name)).T
    prediction = Prediction(*normalised(totals, weight))
    prediction.error[:] *= widening(fit, targets.lat, targets.lon)
    return prediction


def error_correlation(fit: Fit, seas: Sequence[Seaways], lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """(place, channel, channel). A channel that no node has there is independent of the others."""
    count = fit.settings.n_channels
    total = np.tile(1e-12 * np.eye(count), (len(lat), 1, 1))
    for say in says(fit, seas, lat, lon):
        roots = np.sqrt(say.weights.T)
        total[say.places] += roots[:, :, None] * say.node.correlation * roots[:, None, :]
    deviations = np.sqrt(np.einsum("pcc->pc", total))
    return total / deviations[:, :, None] / deviations[:, None, :]
