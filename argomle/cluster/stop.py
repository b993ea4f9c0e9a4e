"""Stopping cleanly, on a signal or at the time limit."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import FrameType

from argomle.errors import Stopped

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
GRACE = 30.0  # seconds that tasks in flight may go on after the time limit
INSIST_AFTER = 3.0  # an earlier second SIGINT is a launcher's copy of the first
TIME_LIMIT = "at the time limit"


@dataclass
class _State:
    """Times are on the monotonic clock."""

    deadline: float = math.inf
    first_progress: float = math.inf
    request: str | None = None
    requested_at: float = math.inf


_states = [_State()]
_cancellations: list[Callable[[], bool]] = []


def check() -> None:
    """Raise Stopped if this process should give up what it is doing. It costs under a microsecond."""
    if why := give_up_reason():
        raise stopped(why)
    if _cancellations and any(cancelled() for cancelled in _cancellations):
        raise stopped("by the driver")


def made_progress() -> None:
    """Say that durable work was added. Until then the time limit does not count, so that every run gets somewhere."""
    state = _states[-1]
    state.first_progress = min(state.first_progress, time.monotonic())


def request(why: str) -> None:
    """Make this process give up. `why` completes "stopped ..."; the first reason given is kept."""
    state = _states[-1]
    if state.request is None:
        state.request, state.requested_at = why, time.monotonic()


def requested() -> str | None:
    return _states[-1].request


def wind_down_reason() -> str | None:
    """Why no new task should start, if so."""
    return _reason(0.0)


def give_up_reason() -> str | None:
    """Why tasks in flight should be given up, if so."""
    return _reason(GRACE)


def _reason(grace: float) -> str | None:
    state = _states[-1]
    overdue = time.monotonic() >= max(state.deadline, state.first_progress) + grace
    return state.request or (TIME_LIMIT if overdue else None)


def stopped(why: str) -> Stopped:
    return Stopped(f"stopped {why}. Finished work is kept: run the same command again to go on.")


@contextlib.contextmanager
def cancellable(cancelled: Callable[[], bool]) -> Iterator[None]:
    """Inside the block, `check` also raises once `cancelled()` is true."""
    _cancellations.append(cancelled)
    try:
        yield
    finally:
        _cancellations.remove(cancelled)


@contextlib.contextmanager
def armed(time_limit: float | None = None, started: float | None = None) -> Iterator[None]:
    """Catch the stop signals and keep a time limit, counted from the `time.time()` in `started`."""
    state = _State()
    if time_limit is not None:
        state.deadline = time.monotonic() + time_limit - (0.0 if started is None else time.time() - started)
    previous = {number: signal.getsignal(number) for number in SIGNALS}
    _states.append(state)
    caught = catch_signals()
    try:
        yield
    finally:
        if caught:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _states[:] = [other for other in _states if other is not state]


def catch_signals() -> bool:
    """Turn the stop signals into a request. Python allows that only in the main thread."""
    if threading.current_thread() is not threading.main_thread():
        return False
    for number in SIGNALS:
        signal.signal(number, _on_signal)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
    return True


def _on_signal(number: int, _frame: FrameType | None) -> None:
    if number == signal.SIGINT and time.monotonic() > _states[-1].requested_at + INSIST_AFTER:
        raise KeyboardInterrupt
    request(f"by {signal.Signals(number).name}")


@contextlib.contextmanager
def signals_held() -> Iterator[None]:
    """Children started in the block inherit the stop signals blocked, so none dies of one while it starts up."""
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)
