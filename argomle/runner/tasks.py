"""A unit of work, which ends in a checkpoint."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from argomle.cluster.memory import keep_freed_memory
from argomle.runner.checkpoints import Result, Store


@dataclass(frozen=True)
class Task:
    """`function(*arguments)` returns the checkpoint `name`, or a list of them if `name` is a tuple.

    A task on part of the data has a `load`, which reads that part and gives the function its first argument. That is
    the only place where it may read checkpoints, so it can be sent to another process even when they are in memory.
    """

    store: Store
    name: str | tuple[str, ...]
    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    cost: float = 1.0  # about seconds
    load: Callable[[], Any] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,) if isinstance(self.name, str) else self.name

    def is_done(self) -> bool:
        return all(map(self.store.has, self.names))

    def keep(self, found: Result | list[Result]) -> None:
        for name, result in zip(self.names, found if isinstance(found, list) else [found], strict=True):
            self.store.write(name, result)


class Order:
    """A task on its way to a process. On disk that process keeps the result; in memory it sends it back."""

    def __init__(self, task: Task, in_memory: bool) -> None:
        self.task = task
        self.in_memory = in_memory
        self.function = task.function
        self.arguments = task.arguments
        self.load = task.load

    def __getstate__(self) -> dict[str, Any]:
        if not self.in_memory or not self.load:
            return vars(self)
        return {"function": self.function, "arguments": (self.load(), *self.arguments), "load": None, "in_memory": True}


def carry_out(order: Order) -> tuple[dict[str, float], Result | list[Result] | None]:
    """The task's seconds, on the clock and of the processor; and its result unless that has been kept."""
    keep_freed_memory()
    started = time.perf_counter()
    used = time.thread_time()
    found = order.function(*([order.load()] if order.load else []), *order.arguments)
    if not order.in_memory:
        order.task.keep(found)
    times = {"seconds": round(time.perf_counter() - started, 4), "cpu": round(time.thread_time() - used, 4)}
    return times, found if order.in_memory else None
