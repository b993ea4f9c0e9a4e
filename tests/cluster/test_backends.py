"""The backends, with real processes, a real mpiexec, real Dask on loopback and real signals."""

import os
import signal
import socket
from importlib import metadata

import pytest

from argomle.cluster import stop
from argomle.cluster.launch import open_backend
from argomle.errors import ArgomleError, InputError, Stopped

needs_mpich = pytest.mark.skipif(
    "MPIEXEC" in os.environ or not any(metadata.distributions(name="mpich")), reason="needs the mpich wheel"
)
every_backend = pytest.mark.parametrize("backend", ["local", "mpi", "dask"])
quick_backends = pytest.mark.parametrize("backend", ["local", "mpi"])  # Dask shares their loop, and is slow to start


@every_backend
def test_two_processes_share_each_stage_with_one_blas_thread_each(start, backend):
    run = start(backend, "squares", env={"OPENBLAS_NUM_THREADS": "2"})
    assert run.finish() == 0, run.stderr
    assert run.said("name") == [backend] * 2
    for offset, results in zip((0, 100), run.said("results"), strict=True):
        assert [(task, value) for task, (value, _, _) in results] == [(task, task**2 + offset) for task in range(12)]
        assert {threads for _, (_, _, threads) in results} == {1}
    assert len(run.workers) == 2
    assert (run.driver in run.workers) == (backend == "mpi")  # rank 0 computes too
    assert run.said("empty") == [[]]
    assert run.said("after_leaving") == [[1, 2, 3]]
    assert run.said("mpi_imported") == [backend == "mpi"]


@every_backend
def test_an_exception_in_one_task_ends_the_run_with_its_cause_told_once(start, backend):
    run = start(backend, "exception")
    assert run.finish() == 1
    (message,) = run.said("message")
    assert "ZeroDivisionError" in message.splitlines()[0] and "in failing" in message
    assert {"local": "worker process", "mpi": "rank 1", "dask": "Dask worker"}[backend] in message


@quick_backends
@pytest.mark.parametrize("scenario", ["input", "driver-error"])
def test_bad_input_keeps_exit_status_2_whether_a_task_or_the_driver_finds_it(start, backend, scenario):
    run = start(backend, scenario)
    assert run.finish() == 2
    assert run.said("message") == ["floats.csv: no column `temp`."]


@quick_backends
def test_a_task_that_ignores_cancellation_does_not_hang_a_failed_run(start, backend):
    run = start(backend, "stuck")
    assert run.finish() == 1
    assert "ZeroDivisionError" in run.said("message")[0]


def test_dask_runs_again_the_task_of_a_lost_worker(start, tmp_path):
    run = start("dask", "lost")
    assert run.finish() == 0, run.stderr
    assert (tmp_path / "killed").exists()
    assert run.said("results") == [[[task, task**2] for task in range(9)]]


def test_at_the_time_limit_dask_finishes_what_it_has_started_and_drops_its_backlog(start):
    run = start("dask", "backlog")
    assert run.finish() == 75, run.stderr
    assert 2 <= len(run.said("done")) < 30


@every_backend
def test_a_task_that_always_kills_its_worker_ends_the_run(start, backend):
    run = start(backend, "killed", env={"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "1"})
    status = run.finish()
    if backend == "mpi":  # the launcher reports it
        assert status not in (0, 75)
    else:
        assert status == 1
        assert "died in the middle of a task" in run.said("message")[0]


@every_backend
def test_a_killed_driver_leaves_no_workers(start, backend, tmp_path):
    run = start(backend, "endless", env={"TMPDIR": str(tmp_path)})
    run.wait_until_busy()
    os.kill(run.driver, signal.SIGKILL)
    assert run.finish() not in (0, 75)


@pytest.mark.parametrize(
    ("backend", "name", "target"),
    [
        ("local", "SIGTERM", "driver"),
        ("local", "SIGUSR1", "group"),
        ("local", "SIGINT", "group"),
        ("dask", "SIGTERM", "group"),
        ("mpi", "SIGTERM", "other rank"),
        ("mpi", "SIGUSR1", "launcher"),
    ],
)
def test_a_signal_stops_the_run_with_status_75_and_keeps_what_was_done(start, backend, name, target):
    run = start(backend, "endless")
    run.wait_until_busy()
    other = next(pid for pid in run.workers if pid != run.driver)
    pids = {"driver": run.driver, "group": -run.process.pid, "launcher": run.process.pid, "other rank": other}
    os.kill(pids[target], signal.Signals[name])
    assert run.finish() == 75, run.stderr
    assert sorted(run.said("done")) == [0, 1, 2]
    (message,) = run.said("message")
    assert f"stopped by {name}" in message
    assert "Traceback" not in run.stderr


@quick_backends
def test_at_the_time_limit_tasks_in_flight_finish_and_no_more_start(start, backend):
    run = start(backend, "limit")
    assert run.finish() == 75
    assert run.said("done") == [1, 0]
    assert "at the time limit" in run.said("message")[0]


@quick_backends
def test_a_task_that_outlasts_the_grace_after_the_time_limit_is_given_up(start, backend):
    run = start(backend, "grace")
    assert run.finish() == 75
    assert run.said("done") == [1]


def test_in_a_large_job_rank_0_only_hands_out_tasks(start):
    run = start("mpi", "large")
    assert run.finish() == 0, run.stderr
    assert len(run.workers) == 1 and run.driver not in run.workers


@needs_mpich
def test_the_mpich_wheel_is_refused_under_open_mpis_launcher(start):
    variables = {"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "2"}
    run = start("auto", "squares", env=variables)
    assert run.finish() == 2
    assert "pip uninstall mpich" in run.said("message")[0]


@needs_mpich
def test_several_copies_of_rank_0_are_refused(start):
    run = start("auto", "squares", env={"SLURM_STEP_ID": "0", "SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4"})
    assert run.finish() == 2
    assert "srun started several processes, and each is rank 0 of 1" in run.said("message")[0]


@pytest.mark.parametrize(
    ("arguments", "env", "complaint"),
    [
        (("local", 2), {"PMI_RANK": "0", "PMI_SIZE": "4"}, "each would do the whole run"),
        (("threads", 2), {}, "not one of auto, mpi"),
        (("local", 0), {}, "at least 1"),
        (("local", 2, "scheduler"), {}, "Set run.backend to dask"),
    ],
)
def test_a_backend_that_cannot_work_is_refused(monkeypatch, arguments, env, complaint):
    for name, value in env.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=complaint), open_backend(*arguments):
        pass


def test_one_worker_runs_in_this_process_and_explains_a_failure():
    with open_backend("local", 1) as backend:
        assert list(backend.run(lambda _: os.getpid(), "ab")) == [("a", os.getpid()), ("b", os.getpid())]
        with pytest.raises(ArgomleError, match="the main process: ZeroDivisionError"):
            list(backend.run(lambda task: 1 / task, [0]))


def test_a_run_that_is_out_of_time_from_the_start_still_does_one_task():
    done = []
    with pytest.raises(Stopped, match="time limit"), open_backend("local", 1, time_limit=0) as backend:
        for task, _ in backend.run(abs, range(5)):
            done.append(task)
            stop.made_progress()
    assert done == [0]


def test_a_running_dask_scheduler_is_used_and_left_running(start, tmp_path):
    import distributed

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, local_directory=tmp_path, **loopback) as cluster:
        run = start("dask", "squares", cluster.scheduler_address)
        assert run.finish(workers_too=False) == 0, run.stderr
        assert [value for _, (value, _, _) in run.said("results")[0]] == [task**2 for task in range(12)]
        with distributed.Client(cluster, set_as_default=False) as client:
            assert [client.submit(os.getpid).result()] == run.workers


def test_a_dask_scheduler_that_does_not_answer_is_bad_input(monkeypatch):
    monkeypatch.setattr("argomle.cluster.dask.CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match="no Dask scheduler answers"), open_backend("dask", None, address):
            pass
