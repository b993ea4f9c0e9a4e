"""Choosing a backend, starting it and ending it."""

import contextlib
import time
from collections.abc import Iterator

from argomle.cluster import stop
from argomle.cluster.backend import Backend
from argomle.cluster.launcher import find_launcher
from argomle.cluster.threads import one_thread
from argomle.errors import InputError

NAMES = ("auto", "mpi", "dask", "local")


def launcher_rank() -> int:
    """This process's rank according to its launcher, or 0 without one. MPI is not imported."""
    launcher = find_launcher()
    return launcher.rank if launcher else 0


def leave_to_rank_0(error: InputError) -> None:
    """Every rank meets a fault of the settings, before MPI has started. Rank 0 alone is to tell of it."""
    if launcher_rank() > 0 and not hasattr(error, "silent"):
        vars(error)["silent"] = True
        time.sleep(2)  # some launchers kill all ranks at the first exit: let rank 0 speak first


@contextlib.contextmanager
def open_backend(
    name: str,
    workers: int | None,
    scheduler: str | None = None,
    time_limit: float | None = None,
    started: float | None = None,
) -> Iterator[Backend | None]:
    """Yield a backend in the driver.

    The other MPI ranks serve tasks until the driver leaves the block. They then get None, or the driver's error with
    `silent = True`. `time_limit` is in seconds from `started`, a `time.time()` that defaults to now.
    """
    with stop.armed(time_limit, started), one_thread(preload=launcher_rank() == 0), contextlib.ExitStack() as stack:
        try:
            opening = _choose(name, workers, scheduler)
        except InputError as error:
            leave_to_rank_0(error)
            raise
        yield stack.enter_context(opening)


def check_choice(name: str, workers: int | None, scheduler: str | None) -> None:
    """Refuse the settings under `run` unless they suit each other and the way that this process was started."""
    if name not in NAMES:
        raise InputError(f"run.backend: `{name}` is not one of {', '.join(NAMES)}.")
    if workers is not None and workers < 1:
        raise InputError(f"run.workers: should be at least 1 (got {workers}).")
    if scheduler and name != "dask":
        raise InputError("run.scheduler is the address of a Dask scheduler. Set run.backend to dask, or remove it.")
    launcher = find_launcher()
    if name in ("local", "dask") and launcher and launcher.size > 1:
        raise InputError(
            f"run.backend is {name}, but {launcher.name} started several processes, and each would do the whole run. "
            "Set run.backend to auto or mpi, or start argomle without the launcher."
        )


def uses_mpi(name: str, workers: int | None) -> bool:
    """Under `auto`, a launcher's only rank runs the `workers` that are asked for, as local processes."""
    launcher = find_launcher()
    if name != "auto" or launcher is None:
        return name == "mpi"
    return not (launcher.is_alone and (workers or 1) > 1)


def _choose(name: str, workers: int | None, scheduler: str | None) -> contextlib.AbstractContextManager[Backend | None]:
    check_choice(name, workers, scheduler)
    if uses_mpi(name, workers):
        from argomle.cluster import mpi

        return mpi.open_world(mpi.load(find_launcher()))
    if name == "dask":
        from argomle.cluster.dask import open_dask

        return open_dask(workers, scheduler)
    from argomle.cluster.local import Local

    return contextlib.closing(Local(workers))
