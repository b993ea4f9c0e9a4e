"""Tasks on dask.distributed: a cluster on this machine, or a scheduler that is already running."""

import contextlib
import itertools
import logging
import os
import queue
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import dask
import distributed
from loky.backend.popen_loky_posix import Popen

from argomle.cluster import stop
from argomle.cluster.dispatch import TICK, Dispatcher, lost_worker
from argomle.cluster.local import start_trackers, usable_cores
from argomle.cluster.threads import environment
from argomle.cluster.work import Outcome, Work, perform
from argomle.errors import ArgomleError, InputError

CONNECT_SECONDS = 20.0
WORKER_WAIT_SECONDS = 1800.0  # a scheduler's workers may be waiting in a batch queue
ROLL_CALL_SECONDS = 1.0
FETCH_SECONDS = 5.0
BACKLOG = 2000  # tasks that Dask has beyond those being run; an adaptive cluster grows to meet them
_LOOPBACK = "127.0.0.1"

log = logging.getLogger(__name__)


@contextlib.contextmanager
def open_dask(workers: int | None, scheduler: str | None) -> Iterator["Dask"]:
    with _connect(scheduler) if scheduler else _start(workers or usable_cores()) as client:
        backend = Dask(client)
        try:
            yield backend
        finally:
            backend.settle()


def _connect(scheduler: str) -> Any:
    try:
        return distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"run.scheduler: no Dask scheduler answers at {scheduler} ({error}). "
            "Give the address that it printed, such as tcp://host:8786."
        ) from None


@contextlib.contextmanager
def _start(workers: int) -> Iterator[Any]:
    start_trackers()
    if not hasattr(Popen, "kill"):  # which Dask calls on a worker that is slow to close
        Popen.kill = _kill
    settings = {
        "distributed.worker.multiprocessing-method": "loky",  # which does not import the caller's script again
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.limit": "1h",
    }
    # Dask puts these into our own environment for its workers, and would leave them there.
    inherited = {"PYTHONHASHSEED": 6640, **dask.config.get("distributed.nanny.pre-spawn-environ", {})}
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(settings))
        stack.enter_context(environment({name: str(value) for name, value in inherited.items() if value is not None}))
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="argomle-dask-", ignore_cleanup_errors=True))
        with stop.signals_held():
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                host=_LOOPBACK,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},  # its HTTP server listens regardless
                memory_limit=0,
                local_directory=folder,
                silence_logs=logging.CRITICAL,
            )
        stack.callback(_close_cluster, cluster)
        client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        client.register_plugin(_CatchSignals())
        yield client


def _kill(process: Any) -> None:
    if process.returncode is None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(process.pid, signal.SIGKILL)


def _close_cluster(cluster: Any) -> None:
    """The work is done, and the workers end with this process. Dask asserts if it meets one that is being restarted."""
    with contextlib.suppress(TimeoutError, AssertionError):
        cluster.close()


class _CatchSignals(distributed.WorkerPlugin):
    """For our own workers, and for those that replace them."""

    def setup(self, worker: Any) -> None:
        stop.catch_signals()


class Dask(Dispatcher):
    """Dask gets the tasks with their order as a priority. It places them, and runs again those of a lost worker."""

    name = "dask"

    def __init__(self, client: Any) -> None:
        super().__init__()
        self._client = client
        self._futures: dict[int, Any] = {}
        self._finished: queue.SimpleQueue[tuple[str, int]] = queue.SimpleQueue()
        self._due: set[int] = set()  # finished, and not yet fetched
        self._stage = self._held_back = ""
        self._called_at = self._staffed_at = time.monotonic()
        self.size = 1
        if not self._call_roll():
            log.warning("The Dask scheduler has no workers yet; waiting for one.")

    def _call_roll(self) -> int:
        """The number of workers."""
        self._called_at = time.monotonic()
        try:
            if self._client.status != "running":
                raise OSError("the connection is closed")
            workers = len(self._client.nthreads())
        except (OSError, RuntimeError) as error:
            self._abandon()
            if why := stop.requested():
                raise stop.stopped(why) from None
            raise ArgomleError(f"lost the Dask scheduler ({error}). Start it, and run again to go on.") from None
        if workers:
            self.size, self._staffed_at = workers, self._called_at
        elif self._called_at > self._staffed_at + WORKER_WAIT_SECONDS:
            self._abandon()
            raise ArgomleError(
                f"the Dask scheduler has had no workers for {WORKER_WAIT_SECONDS / 60:.0f} minutes. "
                "Start some, and run again to go on."
            )
        return workers

    def has_room(self) -> bool:
        return len(self._futures) < BACKLOG + self.size

    def hand(self, work: Work) -> None:
        if work.stage != self._stage:
            self._stage, self._staffed_at = work.stage, time.monotonic()
        name = (work.stage, work.number)
        future = self._client.submit(_perform, *work, key=f"argomle-{work.stage}-{work.number}", priority=-work.number)
        future.add_done_callback(lambda _: self._finished.put(name))
        self._futures[work.number] = future

    def collect(self) -> list[Outcome]:
        with contextlib.suppress(queue.Empty):
            for turn in itertools.count():
                stage, number = self._finished.get(timeout=0 if turn else TICK)
                if stage == self._stage:
                    self._due.add(number)
        if time.monotonic() > self._called_at + ROLL_CALL_SECONDS:
            self._call_roll()
        outcomes = [self._outcome(number) for number in sorted(self._due & self._futures.keys())]
        self._forget(outcome.number for outcome in outcomes if outcome)
        self._due &= self._futures.keys()
        return [outcome for outcome in outcomes if outcome]

    def _outcome(self, number: int) -> Outcome | None:
        """None if the result went down with its worker, so that Dask is making it again."""
        future = self._futures[number]
        try:
            return Outcome(*future.result(timeout=FETCH_SECONDS)) if future.done() else None
        except TimeoutError:
            return None
        except distributed.KilledWorker as error:
            return lost_worker(number, f"one Dask worker after another (the last was {error.last_worker.address})")
        except Exception as error:
            self._call_roll()
            message = f"a Dask worker could not run a task ({error!r}). It needs this same version of argomle."
            return Outcome(number, error=ArgomleError(message))

    def hold_back(self) -> set[int]:
        if self._held_back == self._stage or not self._futures:
            return set()
        self._held_back = self._stage
        waiting = self._futures.keys() - set().union(*self._tell_workers(_close))
        self._forget(waiting)
        return waiting

    def cancel(self) -> None:
        self._tell_workers(_cancel)

    def abandon(self) -> None:
        self._forget(list(self._futures))

    def _forget(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            self._futures.pop(number).release()

    def _tell_workers(self, function: Callable[[str], Any]) -> list[Any]:
        with contextlib.suppress(OSError, RuntimeError):  # the roll call reports what is lost
            return list(self._client.run(function, self._stage, on_error="ignore").values())
        return []


# What a worker knows of the stages.
_started: dict[str, set[int]] = {}
_closed: set[str] = set()
_cancelled: set[str] = set()
_one_at_a_time = threading.Lock()  # someone else's workers may have many threads, and netCDF4 is not thread-safe


def _close(stage: str) -> set[int]:
    """Start no more of the stage's tasks. Returns those that have been started here."""
    _closed.add(stage)
    return set(_started.get(stage, ()))


def _cancel(stage: str) -> None:
    _cancelled.add(stage)


def _perform(stage: str, function: bytes, number: int, task: bytes) -> tuple[Any, ...]:
    where = f"Dask worker {os.getpid()} on {socket.gethostname()}"
    with _one_at_a_time:
        if stage not in _started:
            _started.clear()
        _started.setdefault(stage, set()).add(number)
        if stage in _closed:
            return tuple(Outcome(number, error=stop.stopped("by the driver")))
        return tuple(perform(Work(stage, function, number, task), lambda: stage in _cancelled, where))
