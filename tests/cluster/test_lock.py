import errno
import fcntl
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


@pytest.fixture
def failing(monkeypatch):
    """Append to it once for each coming flock that is to fail with ENOLCK, as when an NFS lock service restarts."""
    faults, flock = [], fcntl.flock

    def unreliable(*arguments):
        if faults:
            faults.pop()
            raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))
        flock(*arguments)

    monkeypatch.setattr(lock, "RETRY_SECONDS", 0.05)
    monkeypatch.setattr(lock, "FAULT_PAUSES", (0, 0))
    monkeypatch.setattr(fcntl, "flock", unreliable)
    return faults


def test_one_failure_of_flock_does_not_hide_a_holder_that_has_no_marker(tmp_path, failing):
    with (tmp_path / "lock").open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        failing.append(1)
        with pytest.raises(InputError, match="in use"), lock.hold(tmp_path / "lock"):
            pass


@pytest.mark.parametrize("shared", [(False, False), (True, False), (False, True)])
@pytest.mark.parametrize("faults", [(0, 1000), (1000, 0)])
def test_a_holder_with_flock_and_one_without_keep_each_other_out(tmp_path, failing, faults, shared):
    path = tmp_path / "lock"
    failing[:] = range(faults[0])
    with lock.hold(path, shared[0]):
        failing[:] = range(faults[1])
        assert lock.is_held(path)
        with pytest.raises(InputError, match="in use"), lock.hold(path, shared[1]):
            pass
    assert not lock.is_held(path)


def test_rivals_whose_flock_fails_at_random_never_hold_the_lock_together(tmp_path):
    rival = """
import errno, fcntl, os, random, sys, time
from argomle.cluster import lock
draw, flock, lock.FAULT_PAUSES = random.Random(sys.argv[2]), fcntl.flock, ()
def unreliable(descriptor, how):
    if how != fcntl.LOCK_UN and draw.random() < 0.5:
        raise OSError(errno.ENOLCK, "No locks available")
    flock(descriptor, how)
fcntl.flock = unreliable
for _ in range(15):
    with lock.hold(sys.argv[1] + "/lock", wait=True):
        os.mkdir(sys.argv[1] + "/inside")  # fails if another is inside
        time.sleep(0.01)
        os.rmdir(sys.argv[1] + "/inside")
"""
    rivals = [subprocess.Popen([sys.executable, "-c", rival, tmp_path, seed]) for seed in "123"]
    assert [process.wait(120) for process in rivals] == [0, 0, 0]


def test_a_holder_lost_with_its_host_delays_nobody_who_has_flock_and_leaves_nothing(tmp_path):
    marker = tmp_path / "lock.holders" / "alone+flock 0 1 another-node"
    marker.parent.mkdir()
    marker.touch()
    (tmp_path / "lock").touch()
    assert not lock.is_held(tmp_path / "lock")
    with lock.hold(tmp_path / "lock"):
        pass
    assert not list(marker.parent.iterdir())
