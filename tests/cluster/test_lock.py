import errno
import os
import subprocess
import sys
import threading

import pytest

from argomle.cluster import lease, lock, stop
from argomle.errors import InputError, Stopped

HOLDER = """
import sys
from argomle.cluster import lock
if sys.argv[2] == "lease":
    lock._flock = lambda *_: None
with lock.hold(sys.argv[1]):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.fixture(params=["flock", "lease"])
def kind(request, monkeypatch):
    """`lease` is a file system without flock, such as Lustre mounted without that option."""

    def unsupported(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(lock, "RETRY_SECONDS", 0.05)
    if request.param == "lease":
        monkeypatch.setattr(lock.fcntl, "flock", unsupported)
    return request.param


@pytest.fixture
def path(tmp_path, kind):
    return tmp_path / "out" / ".lock"


def test_a_second_run_is_refused_until_the_first_is_killed(path, kind):
    command = [sys.executable, "-c", HOLDER, path, kind]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"held\n"
        assert lock.is_held(path)
        with pytest.raises(InputError, match=f"in use by another argomle run .process {holder.pid} "), lock.hold(path):
            pass
        holder.kill()
    assert not lock.is_held(path)
    with lock.hold(path):
        assert lock.is_held(path)


def test_shared_holders_admit_each_other_and_no_sole_holder(path):
    with lock.hold(path, shared=True), lock.hold(path, shared=True):
        assert lock.is_held(path)
        with pytest.raises(InputError, match="in use"), lock.hold(path):
            pass
    with lock.hold(path), pytest.raises(InputError, match="in use"), lock.hold(path, shared=True):
        pass


def test_a_waiter_gets_the_lock_only_after_its_release(path):
    events = []

    def waiter():
        with lock.hold(path, wait=True):
            events.append("taken")

    thread = threading.Thread(target=waiter, daemon=True)
    with lock.hold(path):
        thread.start()
        thread.join(0.15)
        events.append("released")
    thread.join(120)
    assert events == ["released", "taken"]


def test_a_waiter_can_be_stopped(path):
    with stop.armed(), lock.hold(path):
        stop.request("by SIGTERM")
        with pytest.raises(Stopped), lock.hold(path, wait=True):
            pass


def test_asking_creates_nothing(path):
    assert not lock.is_held(path)
    assert not path.parent.exists()


def test_an_output_that_cannot_be_created_is_bad_input(path):
    path.parent.touch()
    with pytest.raises(InputError, match="cannot create"), lock.hold(path):
        pass


def test_the_lease_of_another_host_counts_until_it_goes_stale(tmp_path):
    marker = tmp_path / "lock.holders" / "alone 0 1 another-node"
    marker.parent.mkdir()
    marker.touch()
    assert lease.is_held(tmp_path / "lock")
    os.utime(marker, (0, marker.stat().st_mtime - lease.EXPIRY_SECONDS - 1))
    assert not lease.is_held(tmp_path / "lock")
