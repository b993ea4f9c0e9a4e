"""Real processes, real MPI and real signals."""

import contextlib
import os
import resource
import signal
import time

import pytest
import xarray as xr
from pipeline.project import MPIEXEC, Project

from argomle.cluster import lock

WIDE = {"input": {"paths": ["floats.csv"], "levels": [10, 300]}, "run": {"workers": 2}}
WIDE["grid"] = {"lat": [19.5, 20], "lon": [174, 186], "step": 0.25, "mask_land": False}  # three tiles a level
needs_mpi = pytest.mark.skipif(not MPIEXEC.exists(), reason="needs mpiexec: install argomle[local-mpi]")


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, table):
    project = Project(tmp_path_factory.mktemp("undisturbed"), table, **WIDE)
    project.do("run", "run.workers=1")
    assert len(project.stamps()) >= 4
    return project.load()


@pytest.fixture
def project(tmp_path, table):
    return Project(tmp_path, table, **WIDE)


def wait_for_progress(project, process, pattern):
    before = project.stamps(pattern)
    while process.poll() is None:
        with contextlib.suppress(FileNotFoundError):
            if project.stamps(pattern).items() - before.items():
                return
        time.sleep(0.005)


@needs_mpi
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_any_number_of_ranks_gives_the_local_fields(project, undisturbed, ranks):
    status, text = project.spawn("run", ranks=ranks)
    assert (status, text.count("The product is")) == (0, 1), text
    xr.testing.assert_equal(project.load(), undisturbed)


@needs_mpi
def test_kills_in_every_stage_change_nothing(project, undisturbed):
    moments = [
        "work/spool/*",
        "work/slabs/*/mean/box*",
        "work/slabs/*/mean/anomalies.nc",
        "tiles/*/*.nc",
        ".clim*.part",
    ]
    for pattern, ranks in zip(moments, [None, 2, None, 3, None], strict=True):
        with project.start("run", ranks=ranks, start_new_session=True) as process:
            wait_for_progress(project, process, pattern)
            assert process.poll() is None, process.stdout.read()
            os.killpg(process.pid, signal.SIGKILL)
        while lock.is_held(project.out / ".lock"):  # MPI's ranks outlive their launcher by a moment
            time.sleep(0.05)
    assert project.spawn("run")[0] == 0
    xr.testing.assert_equal(project.load(), undisturbed)
    assert not list(project.out.rglob("*.part"))


def test_a_signal_or_the_time_limit_stops_with_75_and_a_second_run_is_refused(project, undisturbed):
    status, text = project.spawn("run", "run.time_limit=0.01s")
    assert (status, "time limit" in text) == (75, True), text
    with project.start("run") as process:
        wait_for_progress(project, process, "tiles/*/*.nc")
        process.send_signal(signal.SIGSTOP)
        status, text = project.spawn("run")
        process.send_signal(signal.SIGTERM)
        process.send_signal(signal.SIGCONT)
        assert (status, "in use" in text) == (2, True), text
        assert process.wait(120) == 75
    kept = project.stamps()
    project.do("run")
    assert kept.items() <= project.stamps().items()
    xr.testing.assert_equal(project.load(), undisturbed)


def test_a_full_disk_leaves_no_half_written_product(finished):
    (finished.out / "climatology.nc").unlink()
    status, text = finished.spawn("merge", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000,) * 2))
    assert (status, "free disk space" in text) == (1, True), text
    assert not list(finished.out.glob("*climatology*"))
