"""How long a set of tasks takes under the rule by which they are handed out."""

import heapq
from collections.abc import Iterable

LARGE_JOB = 128  # with more ranks than this, rank 0 does not compute: they would all queue for its GIL


def replay(costs: Iterable[float], ranks: int, estimates: Iterable[float] | None = None) -> float:
    """The time at which the last task ends, when each free rank takes the one with the highest estimate left.

    `estimates` defaults to the costs themselves. Equal estimates keep their order.
    """
    if ranks < 1:
        raise ValueError(f"ranks should be at least 1 (got {ranks})")
    costs = list(costs)
    tasks = sorted(zip(costs if estimates is None else estimates, costs, strict=True), key=lambda task: -float(task[0]))
    free_at = [0.0] * min(ranks - (ranks > LARGE_JOB), len(tasks))
    for _, cost in tasks:
        heapq.heapreplace(free_at, free_at[0] + float(cost))
    return max(free_at, default=0.0)
