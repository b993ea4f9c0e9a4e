"""`argomle doctor`. Hosts that disagree about a folder or a lock are for scripts/multihost-trial."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from argomle.cluster import lock, memory
from argomle.cluster.doctor import Plan, examine
from argomle.errors import InputError


def findings(output, cache=None, **run):
    return {finding.topic: finding for finding in examine(lambda: Plan(output, **run), lambda: cache)}


def verdicts(*arguments, **run):
    return {topic: finding.verdict for topic, finding in findings(*arguments, **run).items()}


def test_a_sound_machine_passes_and_nothing_is_left_behind(tmp_path):
    found = verdicts(tmp_path / "new" / "out", tmp_path, backend="local", workers=1)
    assert found.pop("output") != "FAULT"  # this disk may be short of room
    assert found == dict.fromkeys(["cores", "memory", "compile cache", "locks"], "ok")
    assert not list(tmp_path.iterdir())


def test_each_trouble_is_named_with_its_mend(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(lock.fcntl, "flock", unsupported)
    found = findings(tmp_path, None, backend="local", workers=4096)
    mends = {"cores": "run.workers", "memory": "job.memory_gb", "compile cache": "NUMBA_CACHE_DIR", "locks": "90 s"}
    for topic, words in mends.items():
        assert found[topic].verdict == "warning" and words in found[topic].mend


def test_a_failure_to_compile_is_a_warning_until_there_is_code(tmp_path):
    for name, verdict in {"failure.log": "warning", "engine.o": "ok"}.items():
        (tmp_path / name).touch()
        assert verdicts(tmp_path, tmp_path, backend="local")["compile cache"] == verdict


def test_an_output_under_a_file_and_settings_that_cannot_work_are_faults(tmp_path):
    (tmp_path / "file").touch()
    assert verdicts(tmp_path / "file" / "out", backend="local")["output"] == "FAULT"
    assert verdicts(tmp_path, backend="local", scheduler="somewhere") == {"settings": "FAULT"}


def test_a_launcher_of_another_mpi_on_the_path_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr("argomle.cluster.mpi.library_name", lambda _: "MPICH")
    monkeypatch.setattr("argomle.cluster.mpi.library", lambda: type("MPI", (), {"get_vendor": lambda: ("MPICH", ())}))
    monkeypatch.setenv("PATH", str(tmp_path))
    for answer, verdict in {"mpiexec (Open MPI) 5.0.3": "warning", "HYDRA build details:": "ok"}.items():
        (tmp_path / "mpiexec").write_text(f"#!/bin/sh\necho '{answer}'")
        (tmp_path / "mpiexec").chmod(0o755)
        assert verdicts(tmp_path)["MPI"] == verdict


def test_no_mpi_is_a_fault_only_for_the_backend_mpi(tmp_path, monkeypatch):
    def missing():
        raise InputError("cannot load an MPI library")

    monkeypatch.setattr("argomle.cluster.mpi.library", missing)
    assert [verdicts(tmp_path, backend=backend)["MPI"] for backend in ("auto", "mpi")] == ["warning", "FAULT"]


@pytest.mark.parametrize(
    ("line", "file"), [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/job/memory.limit_in_bytes")]
)
def test_the_memory_limit_of_a_batch_job_counts(tmp_path, monkeypatch, line, file):
    (tmp_path / "own").write_text(f"7:cpu:/\n{line}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.host_memory() == 123456


@pytest.mark.parametrize(("output", "status"), [("out", 0), ("config.yaml/out", 2)])
def test_under_mpiexec_rank_0_alone_speaks_and_leaves_word_for_the_job_script(tmp_path, output, status):
    if not (mpiexec := os.environ.get("MPIEXEC", shutil.which("mpiexec", path=Path(sys.executable).parent))):
        pytest.skip("needs an MPI: pip install mpich, or set MPIEXEC")
    (tmp_path / "config.yaml").write_text(f"input: {{paths: floats}}\noutput: {output}")
    command = [*mpiexec.split(), "-n", "2", sys.executable, "-m", "argomle", "doctor", tmp_path / "config.yaml"]
    env = os.environ | {"ARGOMLE_STATUS_FILE": str(tmp_path / "status")}
    result = subprocess.run(command, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=180)
    assert result.returncode == status, result.stderr
    assert result.stdout.count("2 ranks on 1 host") == 1
    assert result.stderr.count("a run would fail") == bool(status)
    assert (tmp_path / "status").read_text() == f"{status}\n"
