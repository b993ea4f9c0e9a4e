"""Tasks on dask.distributed: a cluster on this machine, or a scheduler that is already running."""

import contextlib
import logging
import os
import queue
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from typing import Any

import dask
import distributed

from argomle.cluster import stop
from argomle.cluster.dispatch import TICK, Dispatcher, lost_worker
from argomle.cluster.local import start_trackers, usable_cores
from argomle.cluster.threads import environment
from argomle.cluster.work import Outcome, Work, perform
from argomle.errors import ArgomleError, InputError

CONNECT_SECONDS = 20.0
WORKER_WAIT_SECONDS = 1800.0  # a scheduler's workers may be waiting in a batch queue
ROLL_CALL_SECONDS = 1.0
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
    settings = {
        "distributed.worker.multiprocessing-method": "loky",  # which does not import the caller's script again
        "distributed.scheduler.allowed-failures": 0,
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
        stack.enter_context(cluster)
        client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        client.run(stop.catch_signals)
        yield client


class Dask(Dispatcher):
    """Each task is tied to a worker that has no other, so the order is ours and a worker's death is seen."""

    name = "dask"

    def __init__(self, client: Any) -> None:
        super().__init__()
        self._client = client
        self._running: dict[str, tuple[Work, Any]] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._workers: set[str] = set()
        self._called_at = self._staffed_at = time.monotonic()
        self.size = 1
        self._call_roll()
        if not self._workers:
            log.warning("The Dask scheduler has no workers yet; waiting for one.")

    def _call_roll(self) -> None:
        self._called_at = time.monotonic()
        try:
            if self._client.status != "running":
                raise OSError("the connection is closed")
            self._workers = set(self._client.nthreads())
        except (OSError, RuntimeError) as error:
            self._abandon()
            if why := stop.requested():
                raise stop.stopped(why) from None
            raise ArgomleError(f"lost the Dask scheduler ({error}). Start it, and run again to go on.") from None
        if self._workers:
            self.size, self._staffed_at = len(self._workers), self._called_at

    def has_room(self) -> bool:
        if not self._running and time.monotonic() > self._called_at + ROLL_CALL_SECONDS:
            self._call_roll()
        if not self._workers and time.monotonic() > self._staffed_at + WORKER_WAIT_SECONDS:
            raise ArgomleError(
                f"the Dask scheduler has had no workers for {WORKER_WAIT_SECONDS / 60:.0f} minutes. "
                "Start some, and run again to go on."
            )
        return bool(self._workers - self._running.keys())

    def hand(self, work: Work) -> None:
        worker = min(self._workers - self._running.keys())
        key = f"argomle-{work.stage}-{work.number}"
        future = self._client.submit(_perform, *work, key=key, workers=[worker])
        self._running[worker] = (work, future)
        future.add_done_callback(self._finished.put)

    def collect(self) -> list[Outcome]:
        with contextlib.suppress(queue.Empty):
            self._finished.get(timeout=TICK)
        if time.monotonic() > self._called_at + ROLL_CALL_SECONDS:
            self._call_roll()
        outcomes = []
        for worker, (work, future) in list(self._running.items()):
            if future.done() or worker not in self._workers:
                del self._running[worker]
                outcomes.append(self._outcome(worker, work.number, future))
                future.release()
        return outcomes

    def _outcome(self, worker: str, number: int, future: Any) -> Outcome:
        try:
            if future.done():
                return Outcome(*future.result(timeout=CONNECT_SECONDS))
        except (distributed.KilledWorker, OSError):
            pass
        except Exception as error:
            self._call_roll()
            message = f"Dask worker {worker} could not run a task ({error!r}). It needs this same version of argomle."
            return Outcome(number, error=ArgomleError(message))
        return lost_worker(number, f"Dask worker {worker}")

    def cancel(self) -> None:
        if stages := {work.stage for work, _ in self._running.values()}:
            with contextlib.suppress(OSError, RuntimeError):  # the roll call reports what is lost
                self._client.run(_cancel, stages, on_error="ignore")

    def abandon(self) -> None:
        self._running.clear()


_cancelled: set[str] = set()
_one_at_a_time = threading.Lock()  # someone else's workers may have many threads, and netCDF4 is not thread-safe


def _cancel(stages: set[str]) -> None:
    _cancelled.update(stages)


def _perform(stage: str, function: bytes, number: int, task: bytes) -> tuple[Any, ...]:
    where = f"Dask worker {os.getpid()} on {socket.gethostname()}"
    with _one_at_a_time:
        return tuple(perform(Work(stage, function, number, task), lambda: stage in _cancelled, where))
