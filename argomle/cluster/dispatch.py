"""The driver's loop, the same on every backend: hand out, collect, wind down."""

import abc
import math
import pickle
import time
import uuid
from collections.abc import Callable, Iterator, Sequence

import cloudpickle

from argomle.cluster import stop
from argomle.cluster.backend import Result, Task
from argomle.cluster.work import Outcome, Work
from argomle.errors import ArgomleError, Stopped

TICK = 0.1  # the longest that `collect` waits, in seconds
PATIENCE = 15.0  # seconds for a cancelled task to notice, before its process is ended


class Dispatcher(abc.ABC):
    """A backend whose tasks run in other processes. A subclass says how they get there and back."""

    name: str
    size: int

    def __init__(self) -> None:
        self._flying: set[int] = set()
        self._abandon_at = math.inf
        self.own_seconds = 0.0  # of the processor, spent on handing out tasks and unpacking their results

    @abc.abstractmethod
    def has_room(self) -> bool:
        """Whether another task can be handed over."""

    @abc.abstractmethod
    def hand(self, work: Work) -> None:
        """Start a task on a free process."""

    @abc.abstractmethod
    def collect(self) -> list[Outcome]:
        """What has finished, after waiting at most TICK for something to."""

    @abc.abstractmethod
    def cancel(self) -> None:
        """Make `stop.check` raise in the tasks in flight."""

    @abc.abstractmethod
    def abandon(self) -> None:
        """Do without the tasks in flight, which have not answered."""

    def hold_back(self) -> set[int]:
        """Withdraw the tasks that were handed over and have not started, and return their numbers."""
        return set()

    def run(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[tuple[Task, Result]]:
        self.settle()
        stage, pickled = uuid.uuid4().hex, cloudpickle.dumps(function)
        handed = finished = 0
        errors: list[ArgomleError] = []
        try:
            while finished < len(tasks):
                winding_down = errors or stop.wind_down_reason()
                if winding_down:
                    self._flying -= self.hold_back()
                    if not self._flying:
                        raise _cause(errors)
                started = time.thread_time()
                while not winding_down and handed < len(tasks) and self.has_room():
                    self.hand(Work(stage, pickled, handed, cloudpickle.dumps(tasks[handed])))
                    self._flying.add(handed)
                    handed += 1
                self.own_seconds += time.thread_time() - started
                for outcome in self._step(give_up=bool(errors or stop.give_up_reason())):
                    if outcome.error is None:
                        finished += 1
                        started = time.thread_time()
                        result = pickle.loads(outcome.result)
                        self.own_seconds += time.thread_time() - started
                        yield tasks[outcome.number], result
                    else:
                        errors.append(outcome.error)
        except KeyboardInterrupt:
            self._abandon()
            raise
        finally:
            self.settle()

    def settle(self) -> None:
        """Bring back whatever is in flight, as when the caller has left its loop over the results early."""
        while self._flying:
            self._step(give_up=True)
        self._abandon_at = math.inf

    def _step(self, give_up: bool) -> list[Outcome]:
        if give_up and self._abandon_at == math.inf:
            self._abandon_at = time.monotonic() + PATIENCE
            self._flying -= self.hold_back()
            self.cancel()
        outcomes = self.collect()
        self._flying -= {outcome.number for outcome in outcomes}
        if time.monotonic() > self._abandon_at:
            self._abandon()
        return outcomes

    def _abandon(self) -> None:
        if self._flying:
            self._flying.clear()
            self.abandon()


def _cause(errors: list[ArgomleError]) -> ArgomleError:
    """A failure outranks a stop, and the driver's reason to stop outranks a worker's."""
    failure = next((error for error in errors if not isinstance(error, Stopped)), None)
    why = stop.wind_down_reason()
    return failure or (stop.stopped(why) if why else errors[0])


def lost_worker(number: int, which: str) -> Outcome:
    """The outcome of a task whose process died."""
    if why := stop.requested():  # the signal that stops us may have reached it too
        return Outcome(number, error=stop.stopped(why))
    return Outcome(
        number,
        error=ArgomleError(
            f"{which} died in the middle of a task. The usual cause is lack of memory: "
            "use fewer workers (run.workers) or more memory, and run again to go on."
        ),
    )
