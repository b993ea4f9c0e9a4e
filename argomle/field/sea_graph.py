"""The coast of a mask of open water, and a graph of waypoints about 50 km apart that leads round it.

Each function takes `afloat`, a band (rows, COLUMNS) of the lattice that is true where a path may pass.
"""

from functools import reduce

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from argomle.field.sea_mask import COLUMNS, NODE_KM, place_of
from argomle.field.sphere import EARTH_RADIUS_KM, chord, unit_vectors

BLOCK = 5  # nodes from south to north in the block that a waypoint serves
_WIDEST_BLOCK = 120  # columns, so that the step from a node to its waypoint fits in a byte
_LEG_KM = 135.0  # the longest edge: about 16 directions from each waypoint


def node_vectors(nodes: np.ndarray, first_row: int = 0) -> np.ndarray:
    """The unit vectors of nodes given by their flat index."""
    row, column = np.divmod(nodes, COLUMNS)
    return unit_vectors(*place_of(row + first_row, column))


def coast(afloat: np.ndarray, first_row: int) -> np.ndarray:
    """The sides of squares that part open from closed, as (sides, 2 ends, 3) unit vectors from south to north.

    Seen from the water, each side runs from left to right.
    """
    sides = []
    for closed_beyond, ends in (
        (np.pad(~afloat[1:], ((0, 1), (0, 0))), ((1, 0), (1, 1))),
        (np.roll(~afloat, -1, axis=1), ((1, 1), (0, 1))),
        (np.pad(~afloat[:-1], ((1, 0), (0, 0))), ((0, 1), (0, 0))),
        (np.roll(~afloat, 1, axis=1), ((0, 0), (1, 0))),
    ):
        sides.append(np.argwhere(afloat & closed_beyond)[:, None] + np.array(ends))
    corners = np.concatenate(sides)
    corners = corners[np.argsort(corners[:, 0, 0], kind="stable")]
    return unit_vectors(*place_of(corners[..., 0] + first_row - 0.5, corners[..., 1] % COLUMNS - 0.5))


def waypoints(afloat: np.ndarray, first_row: int) -> tuple[np.ndarray, np.ndarray]:
    """The flat index of the waypoint of each node (−1 if closed), and those of all waypoints in rising order.

    Each connected piece of water in a block has one at its middle, so the two sides of an isthmus never share one.
    A piece has a second one off its sharpest cape, where shortest paths turn.
    """
    from scipy import ndimage

    owner, found = np.full(afloat.shape, -1, np.int32), [np.zeros(0, np.intp)]
    closed = (~afloat).astype(np.int8)
    touching, around = (_box_sums(closed, side) for side in (3, 5))
    for top in range(0, len(afloat), BLOCK):
        strip = afloat[top : top + BLOCK]
        row, column = np.nonzero(strip)
        if not len(row):
            continue
        shrink = np.cos(np.radians(place_of(np.array(first_row + top + BLOCK // 2), column)[0]))
        blocks = max(round(COLUMNS * shrink / BLOCK), COLUMNS // _WIDEST_BLOCK)
        spaced = column + column * blocks // COLUMNS  # with an empty column between blocks
        apart = np.zeros((BLOCK, COLUMNS + blocks), bool)
        apart[row, spaced] = True
        piece = ndimage.label(apart)[0][row, spaced] - 1
        north, east = (x - (np.bincount(piece, x) / np.bincount(piece))[piece] for x in (row, column))
        nodes = (row + top) * COLUMNS + column
        middles = _least(piece, (100 * (north**2 + (shrink * east) ** 2)).astype(np.int64), nodes)
        owner.flat[nodes] = middles[piece]
        cape = (touching.flat[nodes] > 0) & (around.flat[nodes] < 8)  # off a straight coast, 10 of the 25 are closed
        found += [middles, _least(piece[cape], around.flat[nodes[cape]].astype(np.int64), nodes[cape])]
    return owner, np.unique(np.concatenate(found)).astype(np.int32)


def _box_sums(values: np.ndarray, side: int) -> np.ndarray:
    rows = np.pad(values, ((side // 2, side // 2), (0, 0)), mode="edge")
    total = reduce(np.add, (rows[shift : shift + len(values)] for shift in range(side)))
    return reduce(np.add, (np.roll(total, shift - side // 2, axis=1) for shift in range(side)))


def _least(group: np.ndarray, score: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The node with the least score in each group that has any."""
    none = np.iinfo(np.int64).max
    best = np.full(group.max(initial=-1) + 1, none)
    np.minimum.at(best, group, score << 32 | nodes)
    return best[best < none] & 0xFFFFFFFF


def legs(
    afloat: np.ndarray, first_row: int, owner: np.ndarray, nodes: np.ndarray, shore: np.ndarray
) -> sparse.csr_array:
    """The km between waypoints that are in sight of each other, or whose pieces of water touch."""
    vectors = node_vectors(nodes, first_row)
    start, end = KDTree(vectors, balanced_tree=False).query_pairs(chord(_LEG_KM), output_type="ndarray").T
    reach = chord(_LEG_KM / 2 + 2 * NODE_KM)
    coastal = np.isfinite(KDTree(shore[:, 0], balanced_tree=False).query(vectors, distance_upper_bound=reach)[0])
    usable = ~(coastal[start] | coastal[end])
    usable[~usable] = _in_sight(afloat, nodes[start[~usable]], nodes[end[~usable]])
    starts, ends = [start[usable]], [end[usable]]

    # A winding strait has no straight leg through it. These edges keep whatever the mask connects connected.
    number = np.zeros(afloat.size, np.int32)
    number[nodes] = np.arange(len(nodes))
    for here, there in ((owner[:-1], owner[1:]), (owner, np.roll(owner, 1, axis=1))):
        touch = (here != there) & (here >= 0) & (there >= 0)
        start, end = number[here[touch]], number[there[touch]]
        needed = coastal[start] | coastal[end]
        starts.append(start[needed])
        ends.append(end[needed])

    pairs = np.concatenate(starts + ends).astype(np.int32), np.concatenate(ends + starts).astype(np.int32)
    graph = sparse.csr_array((np.ones(len(pairs[0]), bool), pairs), shape=(len(nodes), len(nodes)))
    steps = vectors.repeat(np.diff(graph.indptr), axis=0) - vectors.take(graph.indices, axis=0)
    km = EARTH_RADIUS_KM * np.sqrt(np.einsum("ij,ij->i", steps, steps))
    return sparse.csr_array((km.astype(np.float32), graph.indices, graph.indptr), shape=graph.shape)


def _in_sight(afloat: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Whether the line between each pair of nodes stays afloat, walked a node at a time."""
    (row, column), (last_row, last_column) = np.divmod(start, COLUMNS), np.divmod(end, COLUMNS)
    north, east = last_row - row, (last_column - column + COLUMNS // 2) % COLUMNS - COLUMNS // 2
    steps = np.maximum(np.abs(north), np.abs(east))
    clear, walking = np.ones(len(start), bool), np.arange(len(start))
    i, j, step = row, column, 0
    while len(walking):
        step += 1
        part = step / steps[walking]
        next_i = row[walking] + np.rint(north[walking] * part).astype(np.intp)
        next_j = (column[walking] + np.rint(east[walking] * part).astype(np.intp)) % COLUMNS
        clear[walking] = passed = afloat[next_i, next_j] & (afloat[i, next_j] | afloat[next_i, j])
        going = passed & (part < 1)
        walking, i, j = walking[going], next_i[going], next_j[going]
    return clear
