"""A task on its way to another process, how it is done there, and what comes back."""

import pickle
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
from threadpoolctl import threadpool_limits

from argomle.cluster import stop
from argomle.errors import ArgomleError, Stopped


class Work(NamedTuple):
    """Parts travel pickled, so that one which cannot be loaded is a failed task and not a lost message."""

    stage: str  # the same for all tasks of one call of `run`
    function: bytes  # may be empty once the process has had a task of this stage
    number: int
    task: bytes


class Outcome(NamedTuple):
    number: int
    result: bytes = b""
    error: ArgomleError | None = None


_loaded: dict[str, Callable[[Any], Any]] = {}


def perform(work: Work, cancelled: Callable[[], bool], where: str) -> Outcome:
    """Do one task. Whatever goes wrong comes back in the outcome."""
    try:
        with stop.cancellable(cancelled):
            if work.stage not in _loaded:
                _loaded.clear()
                _loaded[work.stage] = pickle.loads(work.function)
                threadpool_limits(1)  # loading the function may have loaded a BLAS
            stop.check()
            return Outcome(work.number, cloudpickle.dumps(_loaded[work.stage](pickle.loads(work.task))))
    except ArgomleError as error:
        return Outcome(work.number, error=_portable(error))
    except KeyboardInterrupt:
        return Outcome(work.number, error=stop.stopped("by SIGINT"))
    except BaseException as error:
        return Outcome(work.number, error=explained(error, where))


def explained(error: BaseException, where: str) -> ArgomleError:
    """An unexpected exception as an error that names its place and carries its traceback as text."""
    cause = traceback.format_exception_only(error)[0].strip()
    trace = "".join(traceback.format_exception(error)).rstrip()
    return ArgomleError(f"a task failed in {where}: {cause}\n{trace}")


def _portable(error: ArgomleError) -> ArgomleError:
    """The error itself if it survives pickling, or else its message in the nearest class that does."""
    try:
        copy: ArgomleError = pickle.loads(pickle.dumps(error))
        if str(copy) == str(error):
            return copy
    except Exception:  # an __init__ with arguments of its own, or a local class
        pass
    base = next(kind for kind in type(error).__mro__ if kind.__module__ == Stopped.__module__)
    return base(str(error))
