"""What every way of running tasks looks like to the pipeline."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

from argomle.cluster import stop
from argomle.cluster.work import explained
from argomle.errors import ArgomleError

Task = TypeVar("Task")
Result = TypeVar("Result")


class Backend(Protocol):
    name: str
    size: int

    def run(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[tuple[Task, Result]]:
        """Hand out `tasks` in order, on demand, and yield each with its result as it finishes."""
        ...


class Serial:
    """Runs every task in this process."""

    name = "local"
    size = 1

    def run(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[tuple[Task, Result]]:
        for task in tasks:
            if why := stop.wind_down_reason():
                raise stop.stopped(why)
            try:
                result = function(task)
            except ArgomleError:
                raise
            except Exception as error:
                raise explained(error, "the main process") from error
            yield task, result
