import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

PATIENCE = 180  # seconds; reached only when something hangs


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Run:
    """driver.py, running in a session of its own."""

    def __init__(self, command, folder, env):
        self.folder = folder
        with (folder / "stdout").open("w") as stdout, (folder / "stderr").open("w") as stderr:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr, env=env, start_new_session=True
            )

    @property
    def workers(self):
        """The processes that have been in a task."""
        return [int(path.name.removeprefix("pid-")) for path in self.folder.glob("pid-*")]

    @property
    def driver(self):
        return int((self.folder / "driver").read_text())

    @property
    def stderr(self):
        return (self.folder / "stderr").read_text()

    def said(self, key):
        lines = (self.folder / "stdout").read_text().splitlines()
        return [fields[key] for line in lines if line.startswith("{") and key in (fields := json.loads(line))]

    def wait_until_busy(self):
        wait_for(lambda: len(self.workers) == 2 or self.process.poll() is not None)
        assert self.process.poll() is None, self.stderr

    def finish(self, workers_too=True):
        """The exit status, once no worker is left either."""
        status = self.process.wait(PATIENCE)
        wait_for(lambda: not (workers_too and any(map(is_alive, self.workers))))
        return status

    def kill(self):
        if self.process.poll() is None:
            for process in [*psutil.Process(self.process.pid).children(recursive=True), self.process]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
            self.process.wait()


@pytest.fixture
def start(tmp_path):
    """Start a scenario of driver.py. Backend `mpi` gets two ranks, from $MPIEXEC or this environment's mpiexec."""
    runs = []

    def start(backend, scenario, *more, env=None):
        launcher = []
        if backend == "mpi":
            own = shutil.which("mpiexec", path=Path(sys.executable).parent)
            if not (mpiexec := os.environ.get("MPIEXEC", own)):
                pytest.skip("needs an MPI: pip install mpich, or set MPIEXEC")
            launcher, backend = [*mpiexec.split(), "-n", "2"], "auto"
        command = [*launcher, sys.executable, Path(__file__).with_name("driver.py"), backend, scenario, tmp_path, *more]
        runs.append(Run(command, tmp_path, os.environ | (env or {})))
        return runs[-1]

    yield start
    for run in runs:
        run.kill()
