"""The report's check of the covariance: pairs of anomalies, beside what the model expects of them."""

from collections.abc import Sequence

import numpy as np

from argomle.estimators.pooled.group import PooledGroup
from argomle.field.grid import Tile
from argomle.field.sphere import unit_vectors
from argomle.gp.left_out import Covariance
from argomle.gp.solvers.plain import own_covariances
from argomle.model.channel import Channel
from argomle.pooled.mean import FreshSheet
from argomle.products.report.of_fits import CellCorrelation, Lags
from argomle.products.report.parts import number

MOST_BLOCKS, MOST_POINTS = 24, 500  # of a window, and of each block
_BINS, _FEWEST_PAIRS = 12, 10


def pairs_of(points: np.ndarray, anomalies: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """A column for each pair: its distance, lag, product, mean square and expected correlation."""
    north, east, days = points[:3]
    i, j = np.triu_indices(len(anomalies), 1)
    distance = np.hypot(north[i] - north[j], east[i] - east[j])
    square = (anomalies[i] ** 2 + anomalies[j] ** 2) / 2
    return np.array([distance, abs(days[i] - days[j]), anomalies[i] * anomalies[j], square, correlation[i, j]])


def lags_of(pairs: Sequence[np.ndarray], units: str, has_time: bool) -> list[Lags]:
    distance, lag, *moments = np.concatenate(pairs, axis=1)
    if not has_time or not len(lag):
        return [_binned(f"distance ({units})", distance, *moments)] * (1 + has_time)
    soon, near = np.quantile(lag, 0.15), np.quantile(distance, 0.1)
    return [
        _binned(f"{units} apart, within {number(soon, 2)} days", *(v[lag <= soon] for v in (distance, *moments))),
        _binned(f"days apart, within {number(near, 2)} {units}", *(v[distance <= near] for v in (lag, *moments))),
    ]


def _binned(label: str, lag: np.ndarray, product: np.ndarray, square: np.ndarray, fitted: np.ndarray) -> Lags:
    """Bins are narrowest at short lags, and end before the few pairs that span the whole window."""
    edges = (np.quantile(lag, 0.85) if len(lag) else 0) * np.linspace(0, 1, _BINS + 1)[1:] ** 1.5
    bins = np.searchsorted(edges, lag)
    sums = np.array([np.bincount(bins, v, _BINS + 1)[:_BINS] for v in (None, lag, product, square, fitted)])
    count, lag, product, square, fitted = sums[:, (sums[0] >= _FEWEST_PAIRS) & (sums[3] > 0)]
    return Lags(label, lag / count, product / square, fitted / count)


def correlation_at_node(group: PooledGroup, channel: Channel, cell: Tile) -> CellCorrelation | None:
    """In the window of the node nearest to a cell, about that node's mean, and without gross errors."""
    place = group.channels.index(channel)
    conditioned = group.load(cell)
    fit = next((fit for fit in conditioned.fits if any(node.sheet[place] >= 0 for node in fit.nodes)), None)
    if fit is None:
        return None
    settings = fit.settings
    centre = unit_vectors(*(axis.ravel() for axis in group.grid.centres(cell)))
    nodes = [node for node in fit.nodes if node.sheet[place] >= 0]
    vectors = unit_vectors(np.array([node.lat for node in nodes]), np.array([node.lon for node in nodes]))
    node = nodes[np.linalg.norm(vectors - centre, axis=1).argmin()]

    surroundings = conditioned.observed.surroundings(settings)
    window = surroundings.window(node.lat, node.lon, node.radius_km)
    only = np.where(np.arange(settings.n_channels) == place, 0, -1)
    sheet = next(iter(surroundings.sheets(window, only)), None)
    if sheet is None:  # a model that is given may have nodes where these data have no profile
        return None
    z = settings.typical(node.z, sheet.channels)
    kept = FreshSheet(settings, sheet, node.radius_km, z).cleaned.observed[:, 0]
    basis = node.columns(place).at(settings, sheet.layout.points, sheet.covariates)
    anomalies = (sheet.values - node.centre[place] - basis @ node.mean_coefficients(settings, sheet.channels))[:, 0]

    pairs = []
    for block in sheet.layout.blocks[-MOST_BLOCKS:]:
        if len(rows := block.start + np.flatnonzero(kept[block])):
            points = np.ascontiguousarray(sheet.layout.points[:, rows])
            covariance = own_covariances(*Covariance.of(settings.model, z), points)
            pairs.append(pairs_of(points, anomalies[rows], covariance / covariance[0, 0]))
    return CellCorrelation(node.lat, node.lon, int(kept.sum()), lags_of(pairs, "km", True)) if pairs else None
