"""A program that uses a backend as the pipeline does, with no `__main__` guard: driver.py BACKEND SCENARIO FOLDER."""

import atexit
import functools
import gc
import json
import os
import signal
import sys
import time
from pathlib import Path

from threadpoolctl import threadpool_info

from argomle.cluster import dispatch, mpi, stop
from argomle.cluster.launch import open_backend
from argomle.errors import ArgomleError, InputError

gc.set_threshold(50_000)  # as the command line does
atexit.register(gc.freeze)
name, scenario, folder = sys.argv[1], sys.argv[2], Path(sys.argv[3])
scheduler = sys.argv[4] if len(sys.argv) > 4 else None


def say(**fields):
    print(json.dumps(fields), flush=True)


def meet(count):
    """Return once `count` processes are here at the same time."""
    (folder / f"pid-{os.getpid()}").touch()
    while len(list(folder.glob("pid-*"))) < count:
        stop.check()
        time.sleep(0.01)


def forever(heed=True):
    while True:
        if heed:
            stop.check()
        time.sleep(0.01)


def square(count, offset, task):
    import numpy  # noqa: F401

    meet(count)
    return task**2 + offset, os.getpid(), max(pool["num_threads"] for pool in threadpool_info())


def endless(task):
    if task >= 3:
        meet(2)
        forever()


def failing(how, task):
    meet(2)
    if task == 1 and how != "killed":
        forever(heed=how != "stuck")
    if how == "input":
        raise InputError("floats.csv: no column `temp`.")
    if how == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    return 1 / 0


def fatal_once(task):
    if task == 3 and not (folder / "killed").exists():
        (folder / "killed").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return task**2


def slow_first(task):
    """Task 0 outlasts task 1, and ends once the driver has seen that one."""
    while task == 0 and not (folder / "seen").exists():
        stop.check()
        time.sleep(0.01)


def drive(backend):
    if scenario == "squares":
        for offset in (0, 100):
            results = backend.run(functools.partial(square, backend.size, offset), range(12))
            say(name=backend.name, size=backend.size, results=sorted(results))
        for _ in backend.run(slow_first, range(2 if backend.size > 1 else 0)):
            break
        say(after_leaving=sorted(result for _, result in backend.run(abs, [-1, -2, -3])))
        say(empty=list(backend.run(endless, [])), mpi_imported="mpi4py" in sys.modules)
    elif scenario == "endless":
        for task, _ in backend.run(endless, range(9)):
            say(done=task)
    elif scenario in ("limit", "grace"):
        stop.GRACE = 600 if scenario == "limit" else 0.2
        for task, _ in backend.run(slow_first, range(9)):
            stop.made_progress()
            say(done=task)
            if scenario == "limit":
                (folder / "seen").touch()
    elif scenario == "lost":
        say(results=sorted(backend.run(fatal_once, range(9))))
    elif scenario == "backlog":
        for task, _ in backend.run(time.sleep, [0] + [1] * 600):
            stop.made_progress()
            say(done=task)
    elif scenario == "large":
        list(backend.run(meet, [1] * 6))
    elif scenario == "driver-error":
        for _ in backend.run(slow_first, range(2)):
            raise InputError("floats.csv: no column `temp`.")
    else:
        dispatch.PATIENCE = 0.5 if scenario == "stuck" else 600
        list(backend.run(functools.partial(failing, scenario), range(9)))


if scenario == "large":
    mpi.LARGE_JOB = 1
time_limit = 1.0 if scenario in ("limit", "grace", "backlog") else None
try:
    with open_backend(name, 2, scheduler, time_limit, time.time() - 5) as backend:
        if backend is not None:
            (folder / "driver").write_text(str(os.getpid()))
            drive(backend)
except ArgomleError as error:
    if not getattr(error, "silent", False):
        say(error=type(error).__name__, message=str(error))
    sys.exit(error.exit_status)
