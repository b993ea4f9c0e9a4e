"""The coarse lattice of windows from which the prior and the intervals are learnt. It depends on the data alone."""

import numpy as np

from argomle.field.seaways import Seaways
from argomle.field.sphere import KM_PER_DEGREE, unit_vectors
from argomle.field.windows import Places, Window

_REGION_NORTH_KM = 800.0
_REGION_EAST_KM = 2000.0
_MOST_NODES = 700
REACH_KM = 3000.0  # no node has a say in the prior further away
_CELL_REACH = 2.5  # spacings


def choose_nodes(lat: np.ndarray, lon: np.ndarray, radius_km: float) -> tuple[np.ndarray, float]:
    """The observations on which the lattice's windows are centred, and its spacing in km.

    The globe is cut into squares as wide as the windows' radius, or wider if the data fill too many. Each square with
    data gives the observation that is nearest their middle, which is sure to be at sea.
    """
    spacing = radius_km
    while True:
        rows = np.floor(lat * KM_PER_DEGREE / spacing)
        round_km = 360 * KM_PER_DEGREE * np.cos(np.radians(np.clip((rows + 0.5) * spacing / KM_PER_DEGREE, -90, 90)))
        columns = np.floor((lon % 360) / 360 * np.ceil(round_km / spacing + 1e-9))
        squares, square = np.unique(rows * 1e7 + columns, return_inverse=True)
        if len(squares) <= _MOST_NODES:
            break
        spacing *= 1.25
    vectors = unit_vectors(lat, lon)
    middles = np.array([np.bincount(square, axis) for axis in vectors.T]).T
    order = np.lexsort((-(vectors * middles[square]).sum(axis=1), square))
    return order[np.searchsorted(square[order], np.arange(len(squares)))], spacing


def nearness(lat: np.ndarray, lon: np.ndarray, sea: Seaways | None) -> tuple[np.ndarray, np.ndarray]:
    """For each pair of nodes: a weight that reaches further east and west, as the ocean's regimes do, and the km."""
    nodes = Places(lat, lon)
    km = np.full((len(lat), len(lat)), np.inf)
    for node, centre in enumerate(zip(lat, lon, strict=True)):
        index = nodes.select(Window(REACH_KM), *centre)
        km[node, index] = nodes.distances(index, *centre, REACH_KM, sea)
    north = np.minimum(np.abs(lat[:, None] - lat) * KM_PER_DEGREE, km)
    return np.exp(-0.5 * ((north / _REGION_NORTH_KM) ** 2 + (km**2 - north**2) / _REGION_EAST_KM**2)), km


def spread_out(
    lat: np.ndarray,
    lon: np.ndarray,
    spacing: float,
    values: np.ndarray,
    elsewhere: np.ndarray,
    cells: Places,
    sea: Seaways | None,
) -> np.ndarray:
    """(k, cells): smooth means of the nodes' `values` (m, k), which tend to `elsewhere` (k,) far from every node."""
    reach = min(_CELL_REACH * spacing, REACH_KM)
    weights = np.full(len(cells.lat), 1e-3)
    sums = np.outer(elsewhere, weights)
    for centre, of_node in zip(zip(lat, lon, strict=True), values, strict=True):
        index = cells.select(Window(reach), *centre)
        weight = np.maximum(1 - (cells.distances(index, *centre, reach, sea) / reach) ** 2, 0) ** 6
        weights[index] += weight
        sums[:, index] += np.outer(of_node, weight)
    return sums / weights
