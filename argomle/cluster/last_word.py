"""Telling a job script how argomle ended, past a launcher whose own exit status cannot be trusted.

Cray's PALS signals the other ranks at the first exit that is not 0, and returns the highest status: 75 becomes 143.
So rank 0 writes `running`, and in the end its exit status, into the file that the script names in ARGOMLE_STATUS_FILE.
It does so before MPI is shut down, which the other ranks wait for.
"""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from pathlib import Path

from argomle.cluster.launcher import find_launcher
from argomle.errors import Stopped

VARIABLE = "ARGOMLE_STATUS_FILE"


def exit_status(error: BaseException) -> int:
    """The status with which an exception ends the program."""
    if isinstance(error, SystemExit):
        return error.code if isinstance(error.code, int) else int(error.code is not None)
    return Stopped.exit_status if isinstance(error, KeyboardInterrupt) else getattr(error, "exit_status", 1)


@contextlib.contextmanager
def recorded() -> Iterator[None]:
    """Record how the block ends. It should be the whole of the program."""
    launcher, path, status = find_launcher(), os.environ.pop(VARIABLE, ""), 0

    def write(word: object) -> None:
        if path and not (launcher and launcher.rank > 0):
            with contextlib.suppress(OSError):  # the script then goes by the launcher
                Path(path).write_text(f"{word}\n")  # in place: another host may remember the file that has this name

    write("running")
    try:
        yield
    except BaseException as error:
        status = exit_status(error)
        raise
    finally:
        if launcher and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.SIG_IGN)  # we are leaving anyway, and with a status that says more
        write(status)
