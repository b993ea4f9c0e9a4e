"""Tasks on MPI ranks. Each rank computes in one thread and talks in another, so rank 0 computes too."""

import contextlib
import queue
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from argomle.cluster import cray, stop
from argomle.cluster.dispatch import PATIENCE, TICK, Dispatcher
from argomle.cluster.last_word import exit_status
from argomle.cluster.launcher import OPEN_MPI, Launcher
from argomle.cluster.schedule import LARGE_JOB
from argomle.cluster.work import Outcome, Work, perform
from argomle.errors import ArgomleError, InputError, Stopped

# A blocking receive spins, so ranks poll, after pauses that grow from the shortest to a longest.
SHORTEST_PAUSE = 0.0002
DRIVER_PAUSE = 0.01
IDLE_PAUSE = 0.02
SWITCH_INTERVAL = 0.0005  # rank 0 waits this long for the GIL after each MPI call; Python's default is ten times it
STACK_BYTES = 64 * 2**20  # under `ulimit -s unlimited`, usual on clusters, a thread would get 2 MB


class Cancel(NamedTuple):
    """To a rank: give up your task."""


class Signalled(NamedTuple):
    """To the driver: this rank was told to stop."""

    why: str


class Finish(NamedTuple):
    """To a rank: the run is over. The rank sends it back as its last word."""

    status: int
    message: str


def library() -> Any:
    """mpi4py's module, with MPI loaded and not yet started."""
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            f"cannot load an MPI library ({str(error).strip().splitlines()[0]}). On a cluster, load the site's MPI "
            "module; elsewhere, `pip install mpich`. Or run without a launcher, with run.backend auto or local."
            + cray.advice()
        ) from None
    return MPI


def library_name(mpi: Any) -> str:
    return " ".join(
        mpi.Get_library_version().strip("\0").strip().splitlines()[0].split(",")[0].replace("Version:", "").split()
    )


def load(launcher: Launcher | None) -> Any:
    """Start MPI and return mpi4py's module, once it is clear that the library and the launcher belong together."""
    MPI = library()
    if not MPI.Is_initialized():
        if launcher and launcher.name == OPEN_MPI and MPI.get_vendor()[0] == "MPICH":  # which would abort as it starts
            raise _mismatch(MPI, f"{launcher.name} started this process")
        in_main = threading.current_thread() is threading.main_thread()
        MPI.Init_thread(MPI.THREAD_FUNNELED if in_main else MPI.THREAD_SERIALIZED)
    stop.catch_signals()  # again: some libraries take SIGUSR1 for themselves as they start
    if launcher and launcher.size > 1 and MPI.COMM_WORLD.size == 1:
        raise _mismatch(MPI, f"{launcher.name} started several processes, and each is rank 0 of 1")
    return MPI


def _mismatch(mpi: Any, symptom: str) -> InputError:
    return InputError(
        f"{symptom}: mpi4py has loaded another MPI ({library_name(mpi)}). Use that library's launcher (under srun, "
        "the right --mpi=), or install mpi4py against the site's MPI and `pip uninstall mpich`." + cray.advice()
    )


@contextlib.contextmanager
def open_world(mpi: Any) -> Iterator["Driver | None"]:
    """Yield the backend on rank 0. The other ranks serve it, and then end as it did."""
    rank = _Rank(mpi)
    if rank.number > 0:
        try:
            finish = rank.serve()
        except BaseException as error:
            abort_at_exit(exit_status(error))
            raise
        if finish.status:
            raise _echo(finish)
        yield None
        return
    driver, finish, interval = Driver(rank), Finish(0, ""), sys.getswitchinterval()
    sys.setswitchinterval(SWITCH_INTERVAL)
    try:
        yield driver
    except BaseException as error:
        finish = Finish(exit_status(error), str(error))
        raise
    finally:
        sys.setswitchinterval(interval)
        driver.finish(finish)


def _echo(finish: Finish) -> ArgomleError:
    """Rank 0's error, for another rank to end with and not to print."""
    kinds = {kind.exit_status: kind for kind in (ArgomleError, InputError, Stopped)}
    error = kinds.get(finish.status, ArgomleError)(finish.message)
    vars(error).update(exit_status=finish.status, silent=True)
    return error


def abort_at_exit(status: int) -> None:
    """End every rank when this one exits, after it has printed its error. MPI_Finalize would wait for ever."""
    from mpi4py.run import set_abort_status

    set_abort_status(status or 1)


class _Rank:
    """One rank's mail, and its computing thread, whose outcomes arrive as mail from itself."""

    def __init__(self, mpi: Any) -> None:
        self._mpi = mpi
        self._comm = mpi.COMM_WORLD.Dup()
        self._status = mpi.Status()
        self._sending: list[Any] = []
        self._pause = SHORTEST_PAUSE
        self._todo: queue.SimpleQueue[Work | None] = queue.SimpleQueue()
        self._done: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
        self._cancelled = threading.Event()
        self.number: int = self._comm.rank
        self.size: int = self._comm.size
        usual = threading.stack_size(STACK_BYTES)
        threading.Thread(target=self._compute, name="argomle-compute", daemon=True).start()
        threading.stack_size(usual)

    def _compute(self) -> None:
        where = f"rank {self.number} on {socket.gethostname()}"
        while (work := self._todo.get()) is not None:
            self._done.put(perform(work, self._cancelled.is_set, where))

    def send(self, rank: int, message: Work | Outcome | Cancel | Signalled | Finish) -> None:
        self._pause = SHORTEST_PAUSE
        if rank != self.number:
            self._sending.append(self._comm.isend(message, rank))
        elif isinstance(message, Work):
            self._cancelled.clear()
            self._todo.put(message)
        elif isinstance(message, Cancel):
            self._cancelled.set()

    def receive(self, longest_pause: float) -> list[tuple[int, Any]]:
        """The messages that have come, each with its sender; if none has, after one pause."""
        if self._sending and self._mpi.Request.Testall(self._sending):
            self._sending.clear()
        mail = []
        # A probe may only move a message along, for the next one to find: so ask twice.
        while self._comm.Iprobe(status=self._status) or self._comm.Iprobe(status=self._status):
            sender = self._status.Get_source()
            mail.append((sender, self._comm.recv(source=sender)))
        with contextlib.suppress(queue.Empty):
            mail.append((self.number, self._done.get(timeout=0 if mail else self._pause)))
        self._pause = min(1.5 * self._pause, longest_pause)
        return mail

    def serve(self) -> Finish:
        """Do as rank 0 says until it has finished."""
        busy = reported = False
        while True:
            if not reported and (why := stop.requested()):
                self.send(0, Signalled(why))
                reported = True
            for _, message in self.receive(TICK if busy else IDLE_PAUSE):
                if isinstance(message, Finish):
                    self.send(0, message)
                    self.close()
                    return message
                busy = not isinstance(message, Outcome) and (busy or isinstance(message, Work))
                self.send(0 if isinstance(message, Outcome) else self.number, message)

    def close(self) -> None:
        self._todo.put(None)
        self._mpi.Request.Waitall(self._sending)
        self._comm.Free()


class Driver(Dispatcher):
    name = "mpi"

    def __init__(self, rank: _Rank) -> None:
        super().__init__()
        self.size = rank.size
        self._rank = rank
        self._computing = frozenset(range(self.size > LARGE_JOB, self.size))
        self._idle = set(self._computing)
        self._stages: dict[int, str] = {}
        self._abandoned = False

    def has_room(self) -> bool:
        if self._abandoned:
            raise ArgomleError("an MPI rank is stuck in an earlier task. Run again to go on.")
        return bool(self._idle)

    def hand(self, work: Work) -> None:
        rank = max(self._idle)  # rank 0 comes last: it has other work
        self._rank.send(rank, work._replace(function=b"") if self._stages.get(rank) == work.stage else work)
        self._idle.remove(rank)
        self._stages[rank] = work.stage

    def collect(self) -> list[Outcome]:
        outcomes = []
        for sender, message in self._rank.receive(DRIVER_PAUSE):
            if isinstance(message, Signalled):
                stop.request(message.why)
            else:
                self._idle.add(sender)
                outcomes.append(message)
        return outcomes

    def cancel(self) -> None:
        for rank in self._computing - self._idle:
            self._rank.send(rank, Cancel())

    def abandon(self) -> None:
        self._abandoned = True

    def finish(self, finish: Finish) -> None:
        """Pass the outcome to every rank, and see that each has it."""
        waiting = set(range(1, self.size))
        clean = False
        try:
            self.settle()
            if not self._abandoned:
                for rank in waiting:
                    self._rank.send(rank, finish)
                deadline = time.monotonic() + 4 * PATIENCE
                while waiting and time.monotonic() < deadline:
                    waiting -= {rank for rank, word in self._rank.receive(DRIVER_PAUSE) if isinstance(word, Finish)}
                clean = not waiting
        finally:
            if clean:
                self._rank.close()
            else:
                abort_at_exit(finish.status)
