"""Tasks on a pool of processes on this machine."""

import atexit
import gc
import math
import multiprocessing
import multiprocessing.resource_tracker
import os
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from multiprocessing.connection import Connection, wait

import loky
import loky.backend.resource_tracker

from argomle.cluster import stop
from argomle.cluster.backend import Result, Serial, Task
from argomle.cluster.dispatch import TICK, Dispatcher, lost_worker
from argomle.cluster.work import Outcome, Work, perform


def usable_cores() -> int:
    """The cores that this process may use, given its affinity and its control group."""
    return int(loky.cpu_count())


def start_trackers() -> None:
    """Start the helpers that clean up semaphores, with SIGUSR1 blocked: sent to the group, it would kill them."""
    for tracker in (multiprocessing.resource_tracker, loky.backend.resource_tracker):
        with stop.signals_held():
            tracker.ensure_running()


class _Pool:
    """Workers and two pipes to them. Nothing is written: closing one cancels, and closing the other kills."""

    def __init__(self, size: int) -> None:
        self.size = size
        cancel_end, self.cancel_line = multiprocessing.Pipe(duplex=False)
        life_end, self._life_line = multiprocessing.Pipe(duplex=False)
        self._ends = (cancel_end, life_end)
        start_trackers()
        self.executor = loky.ProcessPoolExecutor(size, initializer=_start_worker, initargs=self._ends)

    def close(self, kill: bool) -> None:
        self.executor.shutdown(kill_workers=kill)
        for end in (*self._ends, self.cancel_line, self._life_line):
            end.close()


class Local(Dispatcher):
    """The pool starts when a stage first needs it, and serves the later stages too."""

    name = "local"

    def __init__(self, workers: int | None) -> None:
        super().__init__()
        self.size = workers or usable_cores()
        self._wanted = 0
        self._pool: _Pool | None = None
        self._futures: dict[futures.Future[Outcome], int] = {}

    def run(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[tuple[Task, Result]]:
        self.settle()
        self._wanted = min(self.size, len(tasks))
        if self._wanted <= 1:
            return Serial().run(function, tasks)
        if self._pool and (self._pool.size < self._wanted or self._pool.cancel_line.closed):
            self.close()
        return super().run(function, tasks)

    def has_room(self) -> bool:
        return len(self._futures) < self._wanted

    def hand(self, work: Work) -> None:
        self._pool = self._pool or _Pool(self._wanted)
        try:
            with stop.signals_held():  # the first task starts the processes
                future = self._pool.executor.submit(_perform, work)
        except loky.BrokenProcessPool as error:
            future = futures.Future()
            future.set_exception(error)
        self._futures[future] = work.number

    def collect(self) -> list[Outcome]:
        outcomes = []
        for future in futures.wait(self._futures, TICK, futures.FIRST_COMPLETED).done:
            number = self._futures.pop(future)
            if error := future.exception():
                codes = re.search(r"exit codes of the workers are \{(.+?)\}", str(error))
                outcomes.append(lost_worker(number, f"a worker process{f' ({codes[1]})' if codes else ''}"))
                self.cancel()
            else:
                outcomes.append(future.result())
        return outcomes

    def cancel(self) -> None:
        if self._pool:
            self._pool.cancel_line.close()

    def abandon(self) -> None:
        self._futures.clear()
        self.close(kill=True)

    def close(self, kill: bool = False) -> None:
        self.settle()
        pool, self._pool = self._pool, None
        if pool:
            pool.close(kill)


_cancelled = threading.Event()


def _start_worker(cancel_end: Connection, life_end: Connection) -> None:
    def watch() -> None:
        wait([cancel_end, life_end])
        _cancelled.set()
        wait([life_end])
        os._exit(1)

    # loky would take our caches for a leak, and replace the worker with a warning.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = math.inf
    # Looking for garbage among the libraries' objects, as they load and as Python ends, is a third of a worker's start.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    threading.Thread(target=watch, daemon=True).start()
    stop.catch_signals()


def _perform(work: Work) -> Outcome:
    return perform(work, _cancelled.is_set, f"worker process {os.getpid()}")
