"""Vecchia's approximation for a block with too many observations to factorise whole.

The block is cut into compact groups by repeated halving, and each group is conditioned on the nearest observations of
the groups before it. Since log p(group | near) = log p(near, group) − log p(near), the result is a signed sum of small
exact likelihoods, and so are its gradient and information. Every observation is used.
"""

from collections.abc import Iterator

import numpy as np

GROUP = 96
NEIGHBOURS = 160
_CANDIDATE_GROUPS = 14


def _groups(u: np.ndarray, index: np.ndarray) -> list[np.ndarray]:
    """Halve along the widest axis until the groups are small."""
    count = -(-len(index) // GROUP)
    if count == 1:
        return [np.sort(index)]
    here = u[index]
    ordered = index[np.argsort(here[:, np.argmax(here.var(axis=0))], kind="stable")]
    cut = count // 2 * GROUP
    return _groups(u, ordered[:cut]) + _groups(u, ordered[cut:])


def pieces(u: np.ndarray) -> tuple[list[np.ndarray], list[int]]:
    """Index sets and their signs, for coordinates `u` (n, 3) in units of the ranges."""
    u = u - u.mean(axis=0)
    groups = _groups(u, np.arange(len(u)))
    centres = np.array([u[group].mean(axis=0) for group in groups])
    members, signs = [], []
    for rank, group in enumerate(groups):
        near = group[:0]
        if rank:
            closest = np.argsort(np.square(centres[:rank] - centres[rank]).sum(axis=1), kind="stable")
            near = np.concatenate([groups[other] for other in closest[:_CANDIDATE_GROUPS]])
            a, b = u[near], u[group]
            distance = (np.square(b).sum(axis=1) - 2 * a @ b.T).min(axis=1) + np.square(a).sum(axis=1)
            near = np.sort(near[np.argsort(distance, kind="stable")[:NEIGHBOURS]])
            members.append(near)
            signs.append(-1)
        members.append(np.concatenate([near, group]))
        signs.append(1)
    return members, signs


def neighbourhoods(observed: np.ndarray, targets: np.ndarray, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Compact groups of targets, each after the indices of at most `count` observations near it.

    Both are (…, 3) in units of the ranges. Each target gets at least its own `count // 3` nearest.
    """
    from scipy.spatial import KDTree

    nearest = KDTree(observed).query(targets, k=count // 3)[1]
    waiting = [np.arange(len(targets))]
    while waiting:
        group = waiting.pop()
        near = np.unique(nearest[group])
        if len(near) <= count:
            yield near, group
        else:
            ordered = group[np.argsort(targets[group, np.argmax(targets[group].var(axis=0))], kind="stable")]
            waiting += np.array_split(ordered, 2)
